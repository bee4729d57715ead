"""The depths of many candidates."""

import contextlib
import numbers
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np

from depthmodel.analysis.candidates import is_labelled, listed
from depthmodel.analysis.keywords import takes_notion
from depthmodel.analysis.running import DepthFunction, UnknownOptionError, in_parallel, progress_bar
from depthmodel.errors import DepthError, EvaluationError, InputError
from depthmodel.inputs import notices, tables
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import one_of
from depthmodel.reports.result import Result
from depthmodel.typing import Array, Candidate, Notion

# What a function that hands its options on to `evaluate` must keep from the notion.
OWN_KEYWORDS = ("full", "n_jobs", "progress", "errors")
_Listed = Array | Sequence[Candidate]
_NAMED_FAILURES = 5  # In the message. The exception holds them all.


class NoCandidateError(EvaluationError, InputError):
    """Every candidate failed for one reason, which lies in the input."""


@overload
def evaluate(
    notion: Notion, candidates: _Listed, *data: object, full: Literal[False] = False, **options: object
) -> Array: ...
@overload
def evaluate(
    notion: Notion, candidates: _Listed, *data: object, full: Literal[True], **options: object
) -> list[Result]: ...
@overload
def evaluate(notion: Notion, candidates: Mapping, *data: object, **options: object) -> dict: ...
@overload
def evaluate(notion: Notion, candidates: Iterable, *data: object, **options: object) -> Collection: ...
@takes_notion()  # type: ignore[misc]  # The overloads leave the other keywords to **options.
def evaluate(
    notion: Notion,
    candidates: Iterable[Candidate] | Mapping,
    *data: object,
    full: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    errors: str = "raise",
    solve_options: Mapping[str, object] | None = None,
    **options: object,
) -> Collection:
    """Compute the depth of each candidate.

    Each gets the depth that a solve of its own would give, whatever the number of workers.

    Parameters
    ----------
    notion : callable
        ``notion(candidate, *data, **options) -> Problem``.
    candidates : iterable, mapping, frame or Series
        The rows of an array or a frame are candidates.
    *data
        For the notion.
    full : bool
        Return each `Result`, and not only its value.
    n_jobs : int, optional
        Workers, as joblib counts them. ``joblib.parallel_config`` chooses the backend.
    progress : bool, optional
        By default a bar appears after two seconds.
    errors : {"raise", "warn"}
        Either way all candidates are tried. ``"warn"`` returns NaN or None for those that fail.
    solve_options : dict, optional
        For `Problem.solve`. It reaches an option whose name the notion has taken.
    **options
        For the notion if it names them, and else for `Problem.solve` if that does. The rest go to the notion.

    Returns
    -------
    ndarray, list, dict, Series or DataArray
        An array of depths or a list of results; labelled candidates keep their labels.

    Raises
    ------
    EvaluationError
        Names the candidates that failed, and holds the results of the others.

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> centres = {"mean": stars.mean(axis=0), "median": np.median(stars, axis=0)}
    >>> depths = dm.evaluate(dm.catalog.halfspace, centres, stars)
    >>> {name: round(47 * depth) for name, depth in depths.items()}
    {'mean': 9, 'median': 17}
    """
    one_of(errors, "errors", ("raise", "warn"))
    depth = DepthFunction(notion, data, options, solve_options)
    labels, members = listed(candidates)
    depths = np.full(len(members), np.nan)
    sweep: Any = getattr(notion, "sweep", None)
    if getattr(sweep, "notion", None) is notion:
        # If either step fails, each candidate gets its own solve, and the notion says why in its own words.
        with contextlib.suppress(DepthError):
            depth.data = tuple(map(checked, data))
        is_plain = not (depth.options or full or depth.settings.verbose)
        if is_plain and depth.settings.method in ("auto", "exact"):
            swept = _swept(sweep, candidates, members, depth.data, progress)
            depths[: len(swept)] = swept

    keys = {index: _identity(members[index], index) for index in np.flatnonzero(np.isnan(depths)).tolist()}
    tasks = {key: (depth, members[index], full) for index, key in keys.items()}
    outcomes = dict(zip(tasks, list(in_parallel(_outcome, list(tasks.values()), n_jobs, "depths", progress))))
    values: Any = [None] * len(members) if full else depths
    failures, reasons = {}, {}
    for index, key in keys.items():
        if isinstance(outcomes[key], Exception):
            failures[index] = outcomes[key]
        else:
            values[index], reasons[index] = outcomes[key]

    results = _labelled(values, candidates)
    if warned := [reason for reason in reasons.values() if reason]:
        notices.warn(f"For {len(warned)} of {len(members)} candidates: {warned[0]}")
    if failures:
        named = [f"candidate {labels[index]!r}: {error}" for index, error in failures.items()]
        message = f"{len(failures)} of {len(labels)} candidates failed. {'; '.join(named[:_NAMED_FAILURES])}"
        cause, first = _common_cause(depth, failures, members), failures[min(failures)]
        if errors == "warn":
            notices.warn(cause or message)
        elif cause:
            raise NoCandidateError(cause, failures, results) from first
        else:
            raise EvaluationError(f"{message} (.results has the others)", failures, results) from first
    return results


def _common_cause(depth: DepthFunction, failures: dict[int, Exception], members: list[Any]) -> str | None:
    """Say why, if all of several candidates failed for one reason."""
    if len(failures) < max(len(members), 2):
        return None
    if all(isinstance(member, numbers.Number) or getattr(member, "ndim", 1) == 0 for member in members):
        with contextlib.suppress(Exception):
            depth.declare(np.array(members, dtype=float))  # Does the notion take them as one vector?
            return (
                f"candidates is one vector, so each of its {len(members)} numbers was taken as a candidate. "
                "To evaluate a single candidate, pass it in a list: [candidate]."
            )
    reasons = {str(error) for error in failures.values()}
    return f"No candidate could be evaluated: {reasons.pop()}" if len(reasons) == 1 else None


def _outcome(depth: DepthFunction, candidate: Any, full: bool) -> Any:
    try:
        result = depth.solve(depth.declare(candidate))
    except UnknownOptionError:
        raise
    except Exception as error:
        return error
    return result if full else result.value, result.warning


def _identity(candidate: Any, index: int) -> Any:
    """Return a key that equal plain arrays share, so that repeated rows are solved once."""
    is_plain = type(candidate) is np.ndarray and candidate.dtype.kind in "biuf"
    return (candidate.dtype.str, candidate.shape, candidate.tobytes()) if is_plain else index


def _labelled(values: Any, candidates: Any) -> Any:
    if tables.is_pandas(candidates):
        return sys.modules["pandas"].Series(values, index=candidates.index, name="depth")
    if tables.is_xarray(candidates):
        rows = next(iter(candidates.sizes))
        if rows not in candidates.indexes or isinstance(values, list):
            return values
        return sys.modules["xarray"].DataArray(values, candidates[rows].coords, [rows], "depth")
    return dict(zip(candidates, values)) if isinstance(candidates, Mapping) else values


def _swept(sweep: Any, candidates: Any, members: list, data: tuple, progress: bool | None) -> list[float]:
    """Return the depths of the first candidates, as far as a notion's sweep gives them."""
    if not is_labelled(candidates):
        # One array of all members would lose their own labels, masks and precisions.
        precisions = {getattr(member, "dtype", None) for member in members}
        if len(precisions) > 1 or any(is_labelled(member) or np.ma.is_masked(member) for member in members):
            return []
        candidates = members
    depths: list[float] = []
    with contextlib.suppress(DepthError), progress_bar(len(members), "depths", progress) as bar:
        for part in sweep(checked(candidates, "candidates", ndim=2), *data):
            depths += part.tolist()
            bar.update(len(part))
    return depths

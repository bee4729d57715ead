"""The depths of many candidates."""

import contextlib
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import is_labelled, listed
from depthmodel.analysis.keywords import takes_notion
from depthmodel.analysis.running import Notion, UnknownOptionError, in_parallel, progress_bar, solved
from depthmodel.batching import is_batched
from depthmodel.errors import DepthError, EvaluationError, InputError
from depthmodel.inputs import notices, tables
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import one_of
from depthmodel.inputs.settings import Settings
from depthmodel.problem import Problem
from depthmodel.solvers.proofs.planar_batch import planar_depths

# What a function that hands its options on to `evaluate` must keep from the notion.
OWN_KEYWORDS = ("full", "n_jobs", "progress", "errors")


class NoCandidateError(EvaluationError, InputError):
    """Every candidate failed for one reason, which lies in the input."""


@takes_notion()
def evaluate(
    notion: Callable[..., Problem],
    candidates: Any,
    *data: Any,
    full: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    errors: str = "raise",
    solve_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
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
    """
    one_of(errors, "errors", ("raise", "warn"))
    settings = Settings.take_from(options, solve_options)
    task = Notion(notion, _converted(data) if is_batched(notion) else data, options)
    labels, members = listed(candidates)
    outcomes: list[Any] = [None] * len(members)
    is_plain = not options and not full and not settings.verbose and settings.method != "alternating"
    if is_batched(notion) and is_plain:
        for index, depth in enumerate(_swept(task, candidates, members, progress)):
            outcomes[index] = None if np.isnan(depth) else (depth, None)
    keys = {index: _identity(members[index], index) for index, done in enumerate(outcomes) if done is None}
    distinct = {key: members[index] for index, key in keys.items()}
    tasks = [(task, candidate, settings, full) for candidate in distinct.values()]
    computed = dict(zip(distinct, list(in_parallel(_outcome, tasks, n_jobs, "depths", progress))))
    outcomes = [computed[keys[index]] if index in keys else done for index, done in enumerate(outcomes)]

    failures = {index: outcome for index, outcome in enumerate(outcomes) if isinstance(outcome, Exception)}
    values = [
        (None if full else np.nan) if i in failures else outcome[0] for i, outcome in enumerate(outcomes)
    ]
    results = _labelled(values if full else np.array(values, dtype=float), candidates)
    if reasons := [outcome[1] for outcome in outcomes if isinstance(outcome, tuple) and outcome[1]]:
        notices.warn(f"For {len(reasons)} of {len(members)} candidates: {reasons[0]}")
    if failures:
        cause = _common_cause(task, failures, members)
        message = cause or _listed_failures(failures, labels)
        if errors == "raise":
            first = failures[min(failures)]
            if cause is None:
                raise EvaluationError(f"{message} (.results has the others)", failures, results) from first
            raise NoCandidateError(cause, failures, results) from first
        notices.warn(message)
    return results


def _common_cause(notion: Notion, failures: dict[int, Exception], members: list[Any]) -> str | None:
    """Say why, if all of several candidates failed for one reason."""
    if len(failures) < max(len(members), 2):
        return None
    if _is_one_candidate(notion, members):
        return (
            f"candidates is one vector, so each of its {len(members)} numbers was taken as a candidate. "
            "To evaluate a single candidate, pass it in a list: [candidate]."
        )
    reasons = {str(error) for error in failures.values()}
    return f"No candidate could be evaluated: {reasons.pop()}" if len(reasons) == 1 else None


def _is_one_candidate(notion: Notion, members: list[Any]) -> bool:
    """Tell whether the members are numbers that the notion accepts as one vector."""
    if not all(isinstance(member, numbers.Number) or getattr(member, "ndim", 1) == 0 for member in members):
        return False
    try:
        notion(np.array(members, dtype=float))
    except Exception:
        return False
    return True


def _listed_failures(failures: dict[int, Exception], labels: list[Any]) -> str:
    named = "; ".join(f"candidate {labels[i]!r}: {error}" for i, error in list(failures.items())[:5])
    return f"{len(failures)} of {len(labels)} candidates failed. {named}"


def _outcome(notion: Notion, candidate: Any, settings: Settings, full: bool) -> Any:
    try:
        result = solved(notion(candidate), settings)
    except UnknownOptionError:
        raise
    except Exception as error:
        return error
    return result if full else result.value, result.warning


def _identity(candidate: Any, index: int) -> Any:
    """Return a key that equal plain arrays share, so that repeated rows are solved once."""
    is_plain = type(candidate) is np.ndarray and candidate.dtype.kind in "biuf"
    return (candidate.dtype.str, candidate.shape, candidate.tobytes()) if is_plain else index


def _converted(data: tuple[Any, ...]) -> tuple[Any, ...]:
    """Check the data once for all candidates. If that fails, the notion will say why in its own words."""
    with contextlib.suppress(DepthError):
        return tuple(map(checked, data))
    return data


def _labelled(values: Any, candidates: Any) -> Any:
    if tables.is_pandas(candidates):
        return sys.modules["pandas"].Series(values, index=candidates.index, name="depth")
    if tables.is_xarray(candidates):
        rows = next(iter(candidates.sizes))
        if rows not in candidates.indexes or isinstance(values, list):
            return values
        return sys.modules["xarray"].DataArray(values, candidates[rows].coords, [rows], "depth")
    return dict(zip(candidates, values)) if isinstance(candidates, Mapping) else values


def _swept(notion: Notion, candidates: Any, members: list[Any], progress: bool | None) -> Array:
    """Return the depths of planar problems. Where it returns none, each candidate gets its own solve."""
    influences, depths = notion.function.batch_influences, []  # type: ignore[attr-defined]
    if not is_labelled(candidates):
        # One array of all members would lose their own labels, masks and precisions.
        if any(is_labelled(member) or np.ma.is_masked(member) for member in members):
            return np.zeros(0)
        if len({getattr(member, "dtype", None) for member in members}) > 1:
            return np.zeros(0)
        candidates = members
    with contextlib.suppress(DepthError):
        points = checked(candidates, "candidates", ndim=2)
        _, dimension, count = influences(points[:1], *notion.data).shape
        step = max(16_000 // count, 1)
        with progress_bar(len(points), "depths", progress if dimension == 2 else False) as bar:
            for start in range(0, len(points), step) if dimension == 2 else ():
                depths.append(planar_depths(influences(points[start : start + step], *notion.data)))
                bar.update(len(depths[-1]))
    return np.concatenate([np.zeros(0), *depths])

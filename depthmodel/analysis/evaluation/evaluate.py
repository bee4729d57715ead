"""The depths of many candidates."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np

from depthmodel.analysis.candidates import labelled_like, listed
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.evaluation.candidate_list import Candidates
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import EvaluationError, InputError
from depthmodel.inputs import notices
from depthmodel.inputs.options import one_of
from depthmodel.problem.result import Result
from depthmodel.typing import Array, Candidate, Notion

# What a function that hands its options on to `evaluate` must keep from the notion.
OWN_KEYWORDS: tuple[str, ...] = ("full", "n_jobs", "progress", "errors")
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

    By default each gets the depth that a solve of its own would give. ``method="joint"`` tries only the
    quickest proofs. It searches the candidates together, which is far faster, and shares their witnesses.
    ``method="batched"`` does the same without the sharing, so that no depth depends on the other candidates.
    Short of a time limit, no result depends on the number of workers.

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

    The corners of a cube have the depth 1/16, and its centre 1/2.

    >>> cube = np.indices([2, 2, 2, 2]).reshape(4, -1).T
    >>> dm.evaluate(dm.catalog.halfspace, [cube[0], cube.mean(axis=0)], cube, method="joint").tolist()
    [0.0625, 0.5]
    """
    one_of(errors, "errors", ("raise", "warn"))
    depth = DepthFunction(notion, data, options, solve_options, takes_many=True)
    labels, members = listed(candidates)
    outcomes = Candidates(depth, candidates, members, full, n_jobs, progress).solve()
    failures = {index: one for index, one in enumerate(outcomes) if isinstance(one, Exception)}
    solved = [None if isinstance(one, Exception) else one for one in outcomes]
    values: Any = [one and one.result for one in solved]
    if not full:
        values = np.array([np.nan if one is None else one.value for one in solved])

    results = labelled_like(values, candidates, "depth")
    if warned := [one.warning for one in solved if one and one.warning]:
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

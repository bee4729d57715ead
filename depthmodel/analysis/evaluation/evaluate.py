"""`evaluate`: compute the depths of many candidates under one notion.

This module is the public face of the package. It reads the candidates out of their container and hands them
to `CandidateList`, which solves them. It then gives the depths the candidates' labels, and gathers the
warnings and the failures of all candidates into one message each.
"""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np

from depthmodel.analysis.candidates import labelled_like, names_and_candidates
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.evaluation.candidate_list import CandidateList
from depthmodel.analysis.keywords import takes_notion
from depthmodel.errors import EvaluationError, InputError
from depthmodel.inputs import notices
from depthmodel.inputs.options import one_of
from depthmodel.problem.result import Result
from depthmodel.typing import Array, Candidate, Notion

# These keywords belong to `evaluate`. A function that passes its options on must keep them from the notion.
EVALUATE_KEYWORDS: tuple[str, ...] = ("full", "n_jobs", "progress", "errors")
# An error message names at most this many failed candidates. The exception holds them all.
_MAX_NAMED_FAILURES = 5

_Unlabelled = Array | Sequence[Candidate]


class NoCandidateError(EvaluationError, InputError):
    """Every candidate failed for one reason, which lies in the input."""


@overload
def evaluate(
    notion: Notion, candidates: _Unlabelled, *data: object, full: Literal[False] = False, **options: object
) -> Array: ...
@overload
def evaluate(
    notion: Notion, candidates: _Unlabelled, *data: object, full: Literal[True], **options: object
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

    By default each candidate gets the depth that a separate solve would give. ``method="joint"`` tries only
    the quickest proofs. It searches the candidates together, which is far faster, and shares their witnesses.
    ``method="batched"`` does the same without the sharing, so that no depth depends on the other candidates.
    Unless there is a time limit, no result depends on the number of workers.

    Parameters
    ----------
    notion : callable
        ``notion(candidate, *data, **options) -> Problem``.
    candidates : iterable, mapping, frame or Series
        The rows of an array or a frame are candidates.
    *data
        The notion's arguments after the candidate.
    full : bool
        Return each `Result`, and not only its value.
    n_jobs : int, optional
        The number of workers, as in joblib. ``joblib.parallel_config`` chooses the backend.
    progress : bool, optional
        By default a bar appears after two seconds.
    errors : {"raise", "warn"}
        Either way all candidates are tried. ``"warn"`` returns NaN or None for those that fail.
    solve_options : dict, optional
        Keywords for `Problem.solve`. Use it for an option whose name the notion also has.
    **options
        A keyword goes to the notion if the notion names it, and else to `Problem.solve` if that names it.
        Any other keyword goes to the notion.

    Returns
    -------
    ndarray, list, dict, Series or DataArray
        An array of depths or a list of results; labelled candidates keep their labels.

    Raises
    ------
    EvaluationError
        If any candidates fail. It names them, and holds the results of the others.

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
    names, members = names_and_candidates(candidates)
    outcomes = CandidateList(depth, candidates, members, full, n_jobs, progress).solve()

    failures: dict[int, Exception] = {}
    warnings = []
    values: Any = [None] * len(members)
    if not full:
        values = np.full(len(members), np.nan)
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, Exception):
            failures[index] = outcome
            continue
        values[index] = outcome.result if full else outcome.value
        if outcome.warning:
            warnings.append(outcome.warning)

    results = labelled_like(values, candidates, "depth")
    if warnings:
        notices.warn(f"For {len(warnings)} of {len(members)} candidates: {warnings[0]}")
    if failures:
        message = _describe_failures(failures, names)
        cause = _common_cause(depth, failures, members)
        first = failures[min(failures)]
        if errors == "warn":
            notices.warn(cause or message)
        elif cause:
            raise NoCandidateError(cause, failures, results) from first
        else:
            raise EvaluationError(f"{message} (.results has the others)", failures, results) from first
    return results


def _describe_failures(failures: dict[int, Exception], names: list[Any]) -> str:
    """Say how many candidates failed, and give the names and the errors of the first few."""
    lines = [f"candidate {names[index]!r}: {error}" for index, error in failures.items()]
    return f"{len(failures)} of {len(names)} candidates failed. {'; '.join(lines[:_MAX_NAMED_FAILURES])}"


def _common_cause(depth: DepthFunction, failures: dict[int, Exception], candidates: list[Any]) -> str | None:
    """Return the reason if there are several candidates and all failed for the same one, and else None."""
    if len(failures) < max(len(candidates), 2):
        return None
    if all(isinstance(one, numbers.Number) or getattr(one, "ndim", 1) == 0 for one in candidates):
        # If the notion accepts the numbers as one vector, the user probably meant them as one candidate.
        with contextlib.suppress(Exception):
            depth.declare(np.array(candidates, dtype=float))
            return (
                f"candidates is one vector, so each of its {len(candidates)} numbers was taken as a "
                "candidate. To evaluate a single candidate, pass it in a list: [candidate]."
            )
    reasons = {str(error) for error in failures.values()}
    if len(reasons) == 1:
        return f"No candidate could be evaluated: {reasons.pop()}"
    return None

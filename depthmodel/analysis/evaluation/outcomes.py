"""What a worker of `depthmodel.evaluate` does with one candidate, or with a block of them.

Each function here declares its candidates and solves them, alone or together. The *outcome* of a candidate is
a `CandidateDepth`, or else the exception that its declaration or its solve raised. An exception is returned
and not raised, so that one failure does not lose the other depths. Only `UnknownOptionError` is raised at
once, since it would be the same for every candidate.

A *block* is the candidates that one worker gets at a time. A *batch* is those of their compiled problems that
wait to be solved together, by one sweep or one *joint search*. Under ``method="joint"`` they also try each
other's witnesses. `full` says whether the user wants each whole `Result`, and not only its depth.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from depthmodel.analysis.depth_function import DepthFunction, UnknownOptionError
from depthmodel.errors import DepthError
from depthmodel.problem.joint_solve import Member, is_full, member_of, solve_together
from depthmodel.problem.result import Result
from depthmodel.solvers.method import Method
from depthmodel.solvers.task import Task
from depthmodel.typing import Array

# A candidate tries only this many witnesses of other candidates if each try takes a solve by CVXPY.
_MAX_CVXPY_WITNESSES = 4


class CandidateDepth(NamedTuple):
    """The depth of one candidate.

    Attributes
    ----------
    value : float
    result : Result or None
        It is kept only if the user asked for full results.
    warning : str or None
        The warning of the solve.
    direction : ndarray or None
        The witness, which other candidates may try. It is kept only if the candidate was searched alone and
        its depth is not proven.
    """

    value: float
    result: Result | None = None
    warning: str | None = None
    direction: Array | None = None


class JointSearch(Method):
    """A method that keeps the warm start as it is, because the joint search has already found it."""

    def run(self, task: Task) -> None:
        """Do nothing more. The solve counts the start, and verifies it."""


def solve_alone(depth: DepthFunction, candidate: Any, full: bool, witness: Array | None = None) -> Any:
    """Return the outcome of one candidate. If a `witness` is given, it is only counted and verified."""
    try:
        problem = depth.declare(candidate)
        if witness is None:
            return _depth_with_witness(depth.solve(problem), full)
        problem.compile().assign(witness)
        return _depth_of(depth.solve(problem, method=JointSearch(), warm_start=True), full)
    except UnknownOptionError:
        raise
    except Exception as error:
        return error


def solve_block(
    depth: DepthFunction, candidates: dict[int, Any], full: bool, may_solve_alone: bool = True
) -> Iterator[tuple[int, Any]]:
    """Yield the index and the outcome of each candidate, not necessarily in order.

    The candidates whose problems allow it are collected into batches and solved together. The others are
    solved alone if `may_solve_alone` is true, and are otherwise left out.
    """
    batch: dict[int, Member] = {}
    for index, candidate in candidates.items():
        try:
            problem = depth.declare(candidate)
            # This is the compiled problem, ready for a batch, or None if the problem is better solved alone.
            member = member_of(problem, depth.settings, may_search=depth.joint_method is not None)
            if member:
                batch[index] = member
            elif may_solve_alone:
                yield index, _depth_with_witness(depth.solve(problem), full)
        except UnknownOptionError:
            raise
        except Exception as error:
            yield index, error
        if batch and is_full(list(batch.values())):  # The batch has reached its limit on memory.
            yield from _solve_batch(depth, candidates, batch, full)
            batch = {}
    yield from _solve_batch(depth, candidates, batch, full)


def solve_batchable(depth: DepthFunction, candidates: dict[int, Any], full: bool) -> list[tuple[int, Any]]:
    """Return the indices and the outcomes of only those candidates that can be solved together."""
    return list(solve_block(depth, candidates, full, may_solve_alone=False))


def _solve_batch(
    depth: DepthFunction, candidates: dict[int, Any], batch: dict[int, Member], full: bool
) -> Iterator[tuple[int, Any]]:
    """Solve a batch, and yield its indices and outcomes. A candidate without a result is solved alone."""
    try:
        results = solve_together(list(batch.values()), shares_witnesses=depth.joint_method == "joint")
    except (DepthError, np.linalg.LinAlgError):
        results = [None] * len(batch)  # The separate solves will show which candidate is at fault.
    for index, result in zip(batch, results):
        if result is None:
            yield index, solve_alone(depth, candidates[index], full)
        else:
            yield index, _depth_of(result, full)


def improve_with_witnesses(
    depth: DepthFunction, candidate: Any, full: bool, value: float, witnesses: list[Array]
) -> CandidateDepth | None:
    """Try the witnesses of other candidates, and search on from the best if it gives a depth below `value`.

    The most promising witnesses come first in the list. Return None if the depth is not lowered.
    """
    if not witnesses:
        return None
    try:
        problem = depth.declare(candidate)
        compiled = problem.compile(solver=depth.settings.solver, shortcuts=depth.settings.shortcuts)
        if compiled.uses_cvxpy:
            witnesses = witnesses[:_MAX_CVXPY_WITNESSES]
        directions = np.array(witnesses)
        with np.errstate(all="ignore"):
            counts = compiled.counts(directions)
        if not counts.min() / compiled.total < value:
            return None
        compiled.assign(directions[counts.argmin()])
        result = depth.solve(problem, method="alternating", warm_start=True)
    except DepthError:  # The candidate has a depth already, so this is no failure.
        return None
    if result.depth < value:
        return _depth_with_witness(result, full)
    return None


def _depth_of(result: Result, full: bool) -> CandidateDepth:
    """Return the depth of a result, and keep the result itself only if `full` is true."""
    return CandidateDepth(result.depth, result if full else None, result.warning)


def _depth_with_witness(result: Result, full: bool) -> CandidateDepth:
    """Return the depth of a result, with its witness unless the depth is proven."""
    outcome = _depth_of(result, full)
    if result.status == "exact":
        return outcome
    return outcome._replace(direction=result.direction)

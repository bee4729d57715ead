"""The solves of some candidates among many, as a worker does them."""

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

_COSTLY_TRIES = 4  # A candidate tries so many witnesses of others, where each takes a solve by CVXPY.


class Outcome(NamedTuple):
    """A depth. It has its `result` only if that was asked for.

    It has its `direction` only if it was searched alone and is unproven, so that others may gain from it.
    """

    value: float
    result: Result | None = None
    warning: str | None = None
    direction: Array | None = None


class JointSearch(Method):
    """Leaves the warm start as it is, which the joint search has found."""

    def run(self, task: Task) -> None:
        """Do nothing more. The solve counts the start, and verifies it."""


def own_outcome(depth: DepthFunction, candidate: Any, full: bool, witness: Array | None = None) -> Any:
    """Solve, or only verify a witness. Return any exception."""
    try:
        problem = depth.declare(candidate)
        if witness is None:
            return _outcome(depth.solve(problem), full)
        problem.compile().assign(witness)
        result = depth.solve(problem, method=JointSearch(), warm_start=True)
        return Outcome(result.value, result if full else None, result.warning)
    except UnknownOptionError:
        raise
    except Exception as error:
        return error


def block_outcomes(
    depth: DepthFunction, candidates: dict[int, Any], full: bool, solves_alone: bool = True
) -> Iterator[tuple[int, Any]]:
    """Yield each candidate's index with its outcome. Those that allow it are solved together.

    The others are solved alone, or else left out.
    """
    waiting: dict[int, Member] = {}
    for index, candidate in candidates.items():
        try:
            problem = depth.declare(candidate)
            member = member_of(problem, depth.settings, may_search=depth.together is not None)
            if member:
                waiting[index] = member
            elif solves_alone:
                yield index, _outcome(depth.solve(problem), full)
        except UnknownOptionError:
            raise
        except Exception as error:
            yield index, error
        if waiting and is_full(list(waiting.values())):
            yield from _batch_outcomes(depth, candidates, waiting, full)
            waiting = {}
    yield from _batch_outcomes(depth, candidates, waiting, full)


def batched_outcomes(depth: DepthFunction, candidates: dict[int, Any], full: bool) -> list[tuple[int, Any]]:
    """Return the outcomes of the candidates that can be solved together."""
    return list(block_outcomes(depth, candidates, full, solves_alone=False))


def _batch_outcomes(
    depth: DepthFunction, candidates: dict[int, Any], members: dict[int, Member], full: bool
) -> Iterator[tuple[int, Any]]:
    try:
        results = solve_together(list(members.values()), shares=depth.together == "joint")
    except (DepthError, np.linalg.LinAlgError):
        results = [None] * len(members)  # Each candidate's own solve then shows whom that concerns.
    for index, result in zip(members, results):
        if result is None:
            yield index, own_outcome(depth, candidates[index], full)
        else:
            yield index, Outcome(result.value, result if full else None, result.warning)


def shared_outcome(
    depth: DepthFunction, candidate: Any, full: bool, value: float, witnesses: list[Array]
) -> Any:
    """Search on from the best of some witnesses, the likeliest first, if one is below `value`."""
    if not witnesses:
        return None
    try:
        problem = depth.declare(candidate)
        compiled = problem.compile(solver=depth.settings.solver, shortcuts=depth.settings.shortcuts)
        pool = np.array(witnesses[:_COSTLY_TRIES] if compiled.uses_cvxpy else witnesses)
        with np.errstate(all="ignore"):
            counts = compiled.counts(pool)
        if not counts.min() / compiled.total < value:
            return None
        compiled.assign(pool[counts.argmin()])
        result = depth.solve(problem, method="alternating", warm_start=True)
    except DepthError:  # The candidate has its own witness already.
        return None
    return _outcome(result, full) if result.value < value else None


def _outcome(result: Result, full: bool) -> Outcome:
    direction = None if result.status == "exact" else result.direction
    return Outcome(result.value, result if full else None, result.warning, direction)

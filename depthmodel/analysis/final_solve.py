"""The final solve of an estimate that a search has chosen."""

import math
import time

from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result


def seconds_until(deadline: float) -> float:
    """Return the time that is left on the clock of ``time.time``."""
    return max(deadline - time.time(), 0)


def solve_plainly(depth: DepthFunction, problem: Problem, seconds: float | None) -> Result:
    """Solve from a cold start at the normal effort, with a cheap proof unless the user wants none."""
    method = "alternating" if depth.settings.method == "alternating" else "auto"
    return depth.solve(problem, method=method, effort="normal", time_limit=seconds, warm_start=False)


def solve_by(depth: DepthFunction, problem: Problem, deadline: float, **settings: object) -> Result:
    """Solve from the directions' values, within the time that is left."""
    return depth.solve(problem, time_limit=seconds_until(deadline), warm_start=True, **settings)


def settle(depth: DepthFunction, problem: Problem, deadline: float, plain: Result | None = None) -> Result:
    """Solve from the directions' values, and search harder unless that proves the depth.

    A search for the deepest candidate favours those whose depth it overstates. So the one that is reported
    gets the solve that a user would make of it, whole and from a cold start, even past the deadline.
    If it has had that solve already, `plain` is the result.
    """
    results, settings = [solve_by(depth, problem, deadline)], depth.settings
    if results[0].status == "exact" or not isinstance(settings.method, str):
        return results[0]
    results.append(plain or solve_plainly(depth, problem, None))
    if results[1].status == "exact":
        return results[1]
    if time.time() < deadline:
        problem.compile().assign(min(results, key=lambda result: result.count).direction)
        effort = "normal" if settings.effort == "fast" and deadline == math.inf else "thorough"
        results.append(
            solve_by(depth, problem, deadline, method="alternating", effort=effort, seed=settings.seed + 1)
        )
    return min(results, key=lambda result: result.count)

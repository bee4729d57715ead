"""Confirm the depth of an estimate that a search has chosen.

Unless it is proven, a solved depth is only an upper bound. A search for the deepest candidate therefore
favours the candidates whose depth it overstates. `depthmodel.deepest` and `depthmodel.tukey_median` correct
for that with `confirm_depth`, which solves the chosen candidate up to three times and keeps the least count.
A solve from a *warm* start begins at a known witness, and one from a *cold* start does not. The searches use
both kinds too. Every deadline is a value of ``time.time``.

The argument `depth` is a `DepthFunction`: a notion with its data and the user's settings for its solves.
"""

import math
import time

from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result


def seconds_until(deadline: float) -> float:
    """Return the seconds that are left until a deadline, or 0 if it has passed."""
    return max(deadline - time.time(), 0)


def solve_from_cold_start(depth: DepthFunction, problem: Problem, seconds: float | None) -> Result:
    """Solve as a plain ``solve()`` would: at the normal effort, and with a proof if that is cheap.

    No proof is tried if the user has asked for ``method="alternating"``.
    """
    method = "auto"
    if depth.settings.method == "alternating":
        method = "alternating"
    return depth.solve(problem, method=method, effort="normal", time_limit=seconds, warm_start=False)


def solve_from_warm_start(
    depth: DepthFunction, problem: Problem, deadline: float, **settings: object
) -> Result:
    """Solve from the values that the problem's directions hold, within the time that is left."""
    return depth.solve(problem, time_limit=seconds_until(deadline), warm_start=True, **settings)


def confirm_depth(
    depth: DepthFunction, problem: Problem, deadline: float, cold_result: Result | None = None
) -> Result:
    """Solve a problem until its depth is proven, or three times, and return the best result.

    The first solve starts from the values that the directions hold. It is the only one if the user has passed
    a `Method`. The second is the solve that a user would make, from a cold start, and it runs to its end even
    past the deadline. If the problem has had that solve already, pass its result as `cold_result`. The third
    is a harder search from the best witness so far, and runs only if time is left.
    """
    settings = depth.settings
    warm_result = solve_from_warm_start(depth, problem, deadline)
    if warm_result.status == "exact" or not isinstance(settings.method, str):
        return warm_result
    cold_result = cold_result or solve_from_cold_start(depth, problem, None)
    if cold_result.status == "exact":
        return cold_result

    best = min(warm_result, cold_result, key=lambda result: result.count)
    if time.time() < deadline:
        problem.compile().assign(best.direction)
        # A time limit bounds this search anyway, so "fast" lowers its effort only if there is none.
        effort = "thorough"
        if settings.effort == "fast" and deadline == math.inf:
            effort = "normal"
        harder_result = solve_from_warm_start(
            depth, problem, deadline, method="alternating", effort=effort, seed=settings.seed + 1
        )
        best = min(best, harder_result, key=lambda result: result.count)
    if best.status != "exact":
        # The last note of an unproven result says why. Only the cold solve is sure to have tried the proofs.
        best.notes[-1] = cold_result.notes[-1]
    return best

"""Leave out the directions along which a defending slack is unbounded, since there every sample counts."""

from dataclasses import replace

import numpy as np

from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import SUM_ROUNDING

_SURE_WIDTH = 1e-2  # A cone this wide is much the same for rays that are off by a conic solver's error.
_MAX_PROBED_SIZE = 200  # Up to here each axis of a direction gets two solves, to show the rays.


class AvoidRays(Reduction):
    """Cuts the directions down to the cone in which no known ray raises the margins."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a defending slack."""
        return problem.defends

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the problem on that cone. Unless `phi` is monotone, high margins are no defence."""
        form, oracle = problem.form, problem.oracle
        assert oracle is not None
        # No cone cuts a limited set, so its search keeps off the rays by other means.
        if form.objective.monotone and not form.space.limits:
            form = replace(form, space=_avoiding(problem, oracle.rays))
        return [problem.derive(form=form, known_rays=len(oracle.rays), preconditioner=None)]


def look_for_rays(problem: Subproblem) -> None:
    """Have CVXPY show the rays of a defending slack. A closed form knows its own."""
    oracle, space = problem.oracle, problem.form.space
    if oracle is None or problem.is_cheap or not problem.defends or not problem.form.objective.monotone:
        return
    probe = space.probes(1)
    is_unbounded = oracle.explore(oracle.slack.costs(np.vstack([probe, -probe])))[1].any()
    if is_unbounded and space.size <= _MAX_PROBED_SIZE:
        oracle.explore(oracle.slack.costs(np.vstack([np.eye(space.size), -np.eye(space.size)])))


def is_curved_and_unbounded(problem: Subproblem) -> bool:
    """Tell whether a defending slack has rays that no finite list exhausts."""
    oracle = problem.oracle
    if oracle is None or not problem.defends:
        return False
    if problem.is_cheap:
        return isinstance(oracle, SemidefiniteOracle)
    return len(oracle.rays) > 0 and not oracle.is_polyhedral


def has_sure_cone(problem: Subproblem) -> bool:
    """Tell whether the directions that are left are all that matter, in spite of any error in the rays."""
    oracle, space = problem.oracle, problem.form.space
    if oracle is None or not problem.defends or len(oracle.rays) == len(oracle.exact_rays):
        return True
    if space.dimension < _avoiding(problem.declared, oracle.exact_rays).dimension:
        return False
    if not len(space.cone):
        return True
    found = nearest_in_hull(unit_rows(space.project_scaled(space.cone * space.scale)))
    return found is not None and bool(row_norms(found[1]) > _SURE_WIDTH)


def _avoiding(problem: Subproblem, rays: Array) -> InfluenceSpace:
    slack, space = problem.form.slack, problem.form.space
    if slack is None or not len(rays):
        return space
    shifts = slack.shifts(rays)
    shifts[np.abs(shifts) <= [slack.shift_sizes(SUM_ROUNDING * np.abs(ray)) for ray in rays]] = 0
    return space.with_inequalities(-shifts)

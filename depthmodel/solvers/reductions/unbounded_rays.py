"""`AvoidRays`: leave out the directions along which a defending slack is unbounded.

A *ray* of the slack set is a direction in which the slack can go to infinity. If a ray's shift has a positive
inner product with a direction, a defending slack raises all margins without bound, and every sample counts.
Such a direction is never needed for the minimum. So each ray adds the inequality ``shift @ direction <= 0``
to the influence space. See "A polyhedron" in ``docs/mathematics.md``.

A product of intervals and balls lists its rays at the outset, unless they are too many. CVXPY and a
semidefinite cone reveal theirs one at a time, so `Task.reduced` applies this reduction again whenever new
ones have been found. Below, ``problem.is_cheap`` means that the slack step is in closed form.
"""

from dataclasses import replace

import numpy as np

from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import SUM_ROUNDING

# A cone that holds a direction this far inside all its unit inequalities hardly changes if its rays are off
# by a conic solver's error.
_MIN_RELIABLE_CONE_WIDTH = 1e-2
# Rays are sought along every axis only if a direction has at most this many entries. Each takes two solves.
_MAX_EXPLORED_AXES = 200


class AvoidRays(Reduction):
    """Restricts the directions to the cone in which no known ray raises the margins."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem with a defending slack."""
        return problem.defends

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return the problem on that cone, and note how many rays were known.

        Two kinds of problem keep all their directions. If `phi` is not monotone, high margins need not raise
        the depth. A limited direction takes no inequalities, so its search penalises the rays instead.
        """
        form = problem.form
        oracle = problem.oracle
        assert oracle is not None
        if form.objective.monotone and not form.space.limits:
            form = replace(form, space=_space_avoiding(problem, oracle.rays))
        return [problem.with_changes(form=form, known_rays=len(oracle.rays), preconditioner=None)]


def look_for_rays(problem: Subproblem) -> None:
    """Have CVXPY look for rays of a defending slack, which the oracle then remembers.

    It tries one random direction and its opposite. Only if those show a ray does it try every axis.
    """
    oracle = problem.oracle
    space = problem.form.space
    if oracle is None or problem.is_cheap or not problem.defends or not problem.form.objective.monotone:
        return
    direction = space.random_vectors(1)
    _, rays = oracle.explore(oracle.slack.costs(np.vstack([direction, -direction])))
    if rays.any() and space.size <= _MAX_EXPLORED_AXES:
        axes = np.eye(space.size)
        oracle.explore(oracle.slack.costs(np.vstack([axes, -axes])))


def is_curved_and_unbounded(problem: Subproblem) -> bool:
    """Tell whether a defending slack has rays and a curved set, so that no finite list need hold them all."""
    oracle = problem.oracle
    if oracle is None or not problem.defends:
        return False
    if problem.is_cheap:
        return isinstance(oracle, SemidefiniteOracle)
    return len(oracle.rays) > 0 and not oracle.is_polyhedral


def has_reliable_cone(problem: Subproblem) -> bool:
    """Tell whether a proof may rely on the directions that `AvoidRays` has left.

    It may if all rays are exact. A ray from a conic solver is slightly off, and could cut away directions
    that matter. Such rays must therefore remove no dimension, and must leave a wide cone.
    """
    oracle = problem.oracle
    space = problem.form.space
    if oracle is None or not problem.defends or len(oracle.rays) == len(oracle.exact_rays):
        return True
    if space.dimension < _space_avoiding(problem.declared, oracle.exact_rays).dimension:
        return False
    if not len(space.cone):
        return True
    # The width of a cone is the distance from the origin to the convex hull of its unit normals.
    nearest = nearest_in_hull(unit_rows(space.project_scaled(space.cone * space.scale)))
    return nearest is not None and bool(row_norms(nearest[1]) > _MIN_RELIABLE_CONE_WIDTH)


def _space_avoiding(problem: Subproblem, rays: Array) -> InfluenceSpace:
    """Return the part of the problem's influence space in which none of some rays raises the margins."""
    slack = problem.form.slack
    space = problem.form.space
    if slack is None or not len(rays):
        return space
    shifts = slack.shifts(rays)
    rounding_errors = [slack.shift_sizes(SUM_ROUNDING * np.abs(ray)) for ray in rays]
    shifts[np.abs(shifts) <= rounding_errors] = 0
    return space.with_inequalities(-shifts)

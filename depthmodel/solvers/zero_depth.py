"""Two special cases in which the depth is as low as it can be whatever the candidate.

If a slack that works against the candidate is unbounded, it can make every margin negative. If there are no
more samples than dimensions, the influences are usually linearly independent, and one direction makes every
margin negative. Both are found here by linear algebra, before any search. Both usually mean that the problem
is not the one that was meant, so each leaves a warning.

The slack is unbounded along a direction if some ray of its set adds a shift whose inner product with that
direction is negative.
"""

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, lsqr

from depthmodel.solvers.method import Method
from depthmodel.solvers.reductions.fixed_slack import slack_free_problem, with_central_slack
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.subproblem import NONLINEAR_FEATURES, NONLINEAR_REFUSAL, Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

UNBOUNDED = (
    "The slack is unbounded, so it can make every margin as negative as it likes and the depth is at its "
    'least whatever the data. Bound the slack, or use slack="max", in which it defends the candidate.'
)
_INDEPENDENT = (
    "The depth is 0 because the {count} influences are linearly independent in their {size} dimensions, "
    "so one direction makes every margin negative. Any generic candidate has depth 0 here. Use more "
    "samples, fewer parameters, or a smooth phi."
)
_MAX_LSQR_ITERATIONS = 500  # This only ends a hopeless solve, since whitened influences need far fewer.


class UnboundedSlack(Method):
    """Finds a direction along which a slack against the candidate lowers every margin without end."""

    role = "structure"
    description = "a check for an unbounded slack"

    def refusal(self, task: Task) -> str | None:
        """Require a shared slack under ``"min"``."""
        oracle = task.declared.oracle
        if oracle is None or task.declared.defends or oracle.is_known_bounded:
            return 'it has no unbounded, shared slack under "min"'
        return None if task.declared.form.objective.monotone else "its phi is not monotone"

    def run(self, task: Task) -> None:
        """Offer the directions along which the slack may be unbounded."""
        for direction in _unbounded_directions(task.declared):
            task.offer(direction, flat=True)
            if task.is_solved or task.incumbent.is_unbounded:
                task.warning = UNBOUNDED
                return


class IndependentInfluences(Method):
    """Solves ``margins = -1``, which has a solution if the influences are linearly independent."""

    role = "structure"
    description = "a check for linearly independent influences"

    def refusal(self, task: Task) -> str | None:
        """Require a 0-1 depth with no more samples than dimensions."""
        form = task.declared.form
        if np.count_nonzero(form.weights) > form.space.dimension:
            return "it has more samples than dimensions"
        if task.features & NONLINEAR_FEATURES:
            return NONLINEAR_REFUSAL
        if form.space.limits:
            return "its direction must be sparse or of a low rank"
        return None if form.objective.depends_only_on_signs else "it is not a 0-1 count"

    def run(self, task: Task) -> None:
        """Offer the solution, among the directions on which a defending slack cannot act."""
        declared = task.declared
        count = np.count_nonzero(declared.form.weights)
        # A defending slack is avoided by keeping to the directions along which all slacks give the same
        # margins. Any other shared slack is fixed at one feasible point.
        if declared.defends:
            problem = slack_free_problem(declared)
        elif declared.oracle:
            problem = preconditioned(with_central_slack(declared))
        else:
            problem = task.reduced
        # A sample that cannot matter in these coordinates has the gain 0, and its margin cannot be set to -1.
        if not problem or np.count_nonzero(problem.coordinates.gain) < count:
            return
        if count <= problem.coordinates.dimension and task.offer(_all_negative(problem), flat=True) == 0:
            task.warning = _INDEPENDENT.format(count=count, size=declared.form.space.dimension)


def _unbounded_directions(problem: Subproblem) -> list[Array]:
    """Return admissible directions along which a ray of the slack set may lower the margins without end."""
    oracle = problem.oracle
    space = problem.form.space
    assert oracle is not None
    # A generic direction or its opposite has a negative inner product with any given ray.
    generic = space.project(space.random_vectors(1))
    trials = np.vstack([generic, -generic])
    _, rays = oracle.explore(oracle.slack.costs(trials))
    is_unbounded = rays.any(axis=1)
    if not (len(space.cone) or space.limits) or not is_unbounded.any():
        return list(trials[is_unbounded])
    # Not every direction is admissible here. If any has a negative inner product with a ray, then so has
    # the projection of the opposite of that ray onto the cone.
    # The projections are made in the coordinates ``direction / space.scale``, which even out the units.
    cone = unit_rows(space.project_scaled(space.cone * space.scale))
    targets = -unit_rows(space.project_scaled(oracle.slack.shifts(oracle.rays) * space.scale))
    if len(cone):
        targets = np.array([target + scipy.optimize.nnls(cone.T, -target)[0] @ cone for target in targets])
    return [point * space.scale for point in targets if np.linalg.norm(point) > NEGLIGIBLE]


def _all_negative(problem: Subproblem) -> Array:
    """Solve ``margins(u) = -1`` by least squares, iteratively if the influences are not written out."""
    coordinates = problem.coordinates
    target = np.where(coordinates.gain > 0, -1.0, 0.0)
    if coordinates.basis is not None:
        return problem.lift(np.linalg.lstsq(coordinates.rows(), target)[0])

    def margins(direction: Array) -> Array:
        problem.budget.check()
        return coordinates.margins(direction[None])[0]

    def adjoint(weights: Array) -> Array:
        return coordinates.adjoint(weights[None])[0]

    operator = LinearOperator((len(target), coordinates.size), margins, adjoint, dtype=float)
    # A residual below 1 in norm leaves every margin negative.
    limit = 0.5 / np.linalg.norm(target)
    solution = lsqr(operator, target, atol=0, btol=limit, iter_lim=_MAX_LSQR_ITERATIONS)[0]
    return problem.lift(solution[None])[0]

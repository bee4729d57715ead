"""Depths that are 0 for a structural reason, found without a search."""

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, lsqr

from depthmodel.solvers.method import Method
from depthmodel.solvers.reductions.fixed_slack import slack_free_problem, with_central_slack
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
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
_LSQR_STEPS = 500  # Whitened influences need far fewer.
_TIE_SAMPLE = 64  # Rows that are looked at for ties.
_TIED_SHARE = 0.5  # A coordinate is discrete if this share of its values repeat another.


class UnboundedSlack(Method):
    """Finds a direction along which a slack against the candidate lowers every margin without end."""

    role = "structure"

    def refusal(self, task: Task) -> str | None:
        """Require a shared slack under ``"min"``."""
        oracle = task.declared.oracle
        if oracle is None or task.declared.defends or oracle.is_surely_bounded:
            return 'it has no unbounded, shared slack under "min"'
        return None if task.declared.form.objective.monotone else "its phi is not monotone"

    def run(self, task: Task) -> None:
        """Offer the directions that meet a ray."""
        for direction in _unbounded_directions(task.declared):
            task.offer(direction, flat=True)
            if task.is_solved or task.incumbent.is_unbounded:
                task.warning = UNBOUNDED
                return


class IndependentInfluences(Method):
    """Solves ``margins = -1``, which has a solution if the influences are linearly independent."""

    role = "structure"

    def refusal(self, task: Task) -> str | None:
        """Require a count of no more samples than dimensions."""
        form = task.declared.form
        if np.count_nonzero(form.weights) > form.space.dimension:
            return "it has more samples than dimensions"
        if form.space.limits:
            return "its direction is limited"
        return None if form.objective.ignores_scale else "it is not a 0-1 count"

    def run(self, task: Task) -> None:
        """Offer the solution, among the directions on which a defending slack cannot act."""
        declared, count = task.declared, np.count_nonzero(task.declared.form.weights)
        if declared.defends:
            problem = slack_free_problem(declared)
        else:
            problem = preconditioned(with_central_slack(declared)) if declared.oracle else task.reduced
        if not problem or np.count_nonzero(problem.coordinates.gain) < count:
            return
        if count <= problem.coordinates.dimension and task.offer(_all_negative(problem), flat=True) == 0:
            task.warning = _INDEPENDENT.format(count=count, size=declared.form.space.dimension)


@cached_on_problem
def has_ties(problem: Subproblem) -> bool:
    """Tell whether some entry of the influences is discrete, which spoils their general position."""
    influences = problem.form.influences
    if problem.coordinates.basis is None:
        return False
    rows = np.sort(influences.dense(slice(None, None, 1 + influences.count // _TIE_SAMPLE)), axis=0)
    repeats = (rows[1:] == rows[:-1]).sum(axis=0)
    return bool(((repeats >= _TIED_SHARE * len(rows)) & rows.any(axis=0)).any())


def _unbounded_directions(problem: Subproblem) -> list[Array]:
    oracle, space = problem.oracle, problem.form.space
    assert oracle is not None
    probe = space.project(space.probes(1))
    probes = np.vstack([probe, -probe])
    unbounded = oracle.explore(oracle.slack.costs(probes))[1].any(axis=1)
    if not (len(space.cone) or space.limits) or not unbounded.any():
        return list(probes[unbounded])
    # The member that is nearest to the opposite of a ray meets the ray, if any member does.
    cone = unit_rows(space.project_scaled(space.cone * space.scale))
    targets = -unit_rows(space.project_scaled(oracle.slack.shifts(oracle.rays) * space.scale))
    if len(cone):
        targets = np.array([target + scipy.optimize.nnls(cone.T, -target)[0] @ cone for target in targets])
    return [point * space.scale for point in targets if np.linalg.norm(point) > NEGLIGIBLE]


def _all_negative(problem: Subproblem) -> Array:
    """Solve ``margins(u) = -1`` by least squares."""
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
    solution = lsqr(operator, target, atol=0, btol=limit, iter_lim=_LSQR_STEPS)[0]
    return problem.lift(solution[None])[0]

"""Split a problem with a polyhedral slack set into one without a slack per vertex."""

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.solvers.coordinates.choice import influence_coordinates
from depthmodel.solvers.precision import IMPRECISE_SLACK, samples_sensitive_to_slack_error
from depthmodel.solvers.reductions.fixed_slack import FixSlack
from depthmodel.solvers.reductions.polyhedron import Polyhedron, inner_polyhedron, polyhedron
from depthmodel.solvers.reductions.preconditioning import thinnest_spread
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.reductions.scales import outlying_magnitudes
from depthmodel.solvers.reductions.unbounded_rays import is_curved_and_unbounded
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT, WIDEST_TIE

_WORK_PER_PART = 1e-3  # Nominal seconds.
_MOSTLY = 0.5  # A defence whose error swamps this share of the samples is of no use.


@cached_on_problem
def vertices_of(problem: Subproblem) -> Polyhedron | None:
    """Return every vertex of a shared slack that matters, or None. A defending slack can spare any."""
    assert problem.oracle is not None
    shifts = Shifts(problem.oracle, problem.coordinates)
    if is_curved_and_unbounded(problem):
        return inner_polyhedron(shifts)
    found = polyhedron(shifts, problem.budget)
    if found is None or problem.defends:
        return found
    is_resolved = found.resolution * np.median(problem.coordinates.gain) <= WIDEST_TIE * thinnest_spread(
        problem
    )
    return found if is_resolved else None


class SplitByVertex(Reduction):
    """Gives each vertex, and each ray, the cone of the directions for which it is the slack's best answer."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a shared slack."""
        return problem.oracle is not None

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return one part per vertex and ray."""
        oracle, found = problem.oracle, vertices_of(problem)
        if oracle is None or found is None:
            raise NotProvableError("its slack set is not a small polyhedron")
        points, rays = found.points, found.rays
        if problem.defends:
            if not oracle.defences:
                oracle.defences.extend(points)
            points = np.array(
                [p for p in oracle.defences if samples_sensitive_to_slack_error(problem, p).mean() < _MOSTLY]
            )
            rays = rays[:0]
            if not len(points):
                raise NotProvableError(IMPRECISE_SLACK)
        problem.budget.spend(_WORK_PER_PART * (len(points) + len(rays)))
        parts = [_vertex_part(problem, oracle, points, index) for index in range(len(points))]
        # Along a ray every margin is negative, so all that counts is whether some direction meets it.
        ignored, errors = np.ones(len(problem.form.weights), dtype=bool), np.full(1, AGREEMENT)
        return parts + [
            problem.derive(step=None, inequalities=(ray[None], errors), ignored=ignored) for ray in rays
        ]


def _vertex_part(problem: Subproblem, oracle: Oracle, points: Array, index: int) -> Subproblem:
    """Each part has coordinates and errors of its own, since one vertex can be far larger than another."""
    form, slack, point = problem.form, oracle.slack, points[index]
    (fixed,) = FixSlack(point).apply(problem)
    # Half-weight ties could lie on a wall, so there each part is all directions.
    others = np.delete(points, index, axis=0) if form.objective.tie == 1 else points[:0]
    inequalities = form.sign * (slack.shifts(point[None]) - slack.shifts(others))
    uncertainty = oracle.uncertainty(point) + oracle.uncertainty(others)
    errors = np.reshape([slack.shift_sizes(entries) for entries in uncertainty], inequalities.shape)
    # A sample that the bound leaves out must not shape the coordinates, in which it could hide the others.
    is_odd = np.isin(np.arange(len(form.weights)), outlying_magnitudes(fixed).rows)
    coordinates = influence_coordinates(fixed.form, is_odd)
    errors = (
        errors @ np.abs(coordinates.basis).T + np.abs(inequalities) @ form.space.noise(coordinates.basis).T
    )
    bounded = coordinates.lower(inequalities), row_norms(errors)
    ignored = samples_sensitive_to_slack_error(problem, point) | is_odd
    return fixed.derive(preconditioner=coordinates, inequalities=bounded, ignored=ignored)


def add_defending_point(oracle: Oracle, point: Array, uncertainty: Array) -> bool:
    """Add a slack that defeats a direction which the vertices so far did not, and tell whether it is new."""
    if not oracle.defences or (np.abs(oracle.defences - point) <= 2 * uncertainty).all(axis=1).any():
        return False
    oracle.defences.append(point)
    return True

"""`SplitByVertex`: split a problem with a polyhedral slack set into one problem without a slack per vertex.

The best shared slack minimises or maximises a linear function, so some vertex is best unless a ray makes that
function unbounded. The directions for which a given vertex is best form a cone, with one inequality for each
other vertex, and these cones cover all directions. Within one cone the slack can be fixed at its vertex. The
least count is therefore the least over these parts, and over one more part for each ray that can lower the
margins. See "A polyhedron" in ``docs/mathematics.md``.

For a defending slack, any feasible points can take the place of the vertices and still give a lower bound.
These are the *defending points*. A proof uses that for a curved set: it starts from a few points, and adds
more by `add_defending_point`.

A part states its cone in `inequalities`, as rows ``A`` with their error bounds. Only the directions with
``A @ u < 0`` belong to it. Its bound does not count the samples that are marked in `ignored`.
"""

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.solvers.coordinates.choice import influence_coordinates
from depthmodel.solvers.precision import IMPRECISE_SLACK, samples_sensitive_to_slack_error
from depthmodel.solvers.reductions.fixed_slack import FixSlack
from depthmodel.solvers.reductions.polyhedron import Polyhedron, enumerate_polyhedron, inner_polyhedron
from depthmodel.solvers.reductions.preconditioning import thinnest_spread
from depthmodel.solvers.reductions.reduction import Reduction
from depthmodel.solvers.reductions.scales import outlying_magnitudes
from depthmodel.solvers.reductions.unbounded_rays import is_curved_and_unbounded
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, WIDEST_TIE

# Setting up one part is charged this many nominal seconds.
_WORK_PER_PART = 1e-3
# A bound must leave out the samples whose signs a slack point's error could change. A defending point is of
# no use, and is dropped, if they are this share of all samples or more.
_MAX_SENSITIVE_SHARE = 0.5


@cached_on_problem
def vertices_of(problem: Subproblem) -> Polyhedron | None:
    """Return the polyhedron by which a problem with a shared slack can be split, or None if there is none.

    Under ``"min"`` a missed vertex would make a bound wrong, so the vertices must be resolved finely enough
    for the influences. Under ``"max"`` it would only make the bound weaker.
    """
    assert problem.oracle is not None
    shifts = Shifts(problem.oracle, problem.coordinates)
    if is_curved_and_unbounded(problem):
        return inner_polyhedron(shifts)
    polyhedron = enumerate_polyhedron(shifts, problem.budget)
    if polyhedron is None or problem.defends:
        return polyhedron
    # A vertex within `resolution` of another may have been missed. It must move a typical margin by less than
    # a proof may read as a tie, which is `WIDEST_TIE`. That tolerance shrinks if a large slack has squeezed
    # the influences in these coordinates, which `thinnest_spread` measures.
    scaled_resolution = polyhedron.resolution * np.median(problem.coordinates.gain)
    if scaled_resolution <= WIDEST_TIE * thinnest_spread(problem):
        return polyhedron
    return None


class SplitByVertex(Reduction):
    """Gives each vertex and each ray the cone of the directions for which it is the best slack."""

    def accepts(self, problem: Subproblem) -> bool:
        """Accept a problem with a shared slack."""
        return problem.oracle is not None

    def apply(self, problem: Subproblem) -> list[Subproblem]:
        """Return one part per vertex, and under ``"min"`` also one per ray."""
        oracle = problem.oracle
        polyhedron = vertices_of(problem)
        if oracle is None or polyhedron is None:
            raise NotProvableError("its slack set is not a small polyhedron")
        points = polyhedron.points
        rays = polyhedron.rays
        if problem.defends:
            points = _usable_defending_points(problem, oracle, points)
            rays = rays[:0]  # `AvoidRays` has already left out the directions on which they act.
        problem.budget.spend(_WORK_PER_PART * (len(points) + len(rays)))
        parts = [_vertex_part(problem, oracle, points, index) for index in range(len(points))]

        # A ray that lowers the margins makes all of them negative. So its part counts no sample, and only
        # asks whether there is a direction on which the ray acts in that way.
        all_samples = np.ones(len(problem.form.weights), dtype=bool)
        errors = np.full(1, AGREEMENT_RTOL)
        for ray in rays:
            parts.append(
                problem.with_changes(step=None, inequalities=(ray[None], errors), ignored=all_samples)
            )
        return parts


def _usable_defending_points(problem: Subproblem, oracle: Oracle, vertices: Array) -> Array:
    """Return the oracle's defending points that are precise enough. At first those are the vertices."""
    if not oracle.defending_points:
        oracle.defending_points.extend(vertices)
    points = [
        point
        for point in oracle.defending_points
        if samples_sensitive_to_slack_error(problem, point).mean() < _MAX_SENSITIVE_SHARE
    ]
    if not points:
        raise NotProvableError(IMPRECISE_SLACK)
    return np.array(points)


def _vertex_part(problem: Subproblem, oracle: Oracle, points: Array, index: int) -> Subproblem:
    """Return the problem with its slack fixed at ``points[index]``, on the cone where that point is best.

    Each part has coordinates and error bounds of its own, since one vertex can be far larger than another.
    """
    form = problem.form
    slack = oracle.slack
    point = points[index]
    (fixed,) = FixSlack(point).apply(problem)

    if form.objective.tie == 1:
        others = np.delete(points, index, axis=0)
    else:
        # With half-weight ties the best direction could lie on the boundary between two cones, which a proof
        # would miss. So each part keeps all directions.
        others = points[:0]
    # `sign` is 1 if the slack lowers the margins and -1 if it raises them. So a row is negative along the
    # directions for which this point is a better slack than the other.
    inequalities = form.sign * (slack.shifts(point[None]) - slack.shifts(others))
    uncertainties = oracle.uncertainty(point) + oracle.uncertainty(others)
    entry_errors = np.reshape([slack.shift_sizes(one) for one in uncertainties], inequalities.shape)

    # A sample is outlying if it has a huge or a tiny entry, so that some of its entries are lost beside the
    # others. The bound leaves it out. It must not shape the coordinates either, in which it could hide the
    # other samples.
    is_outlying = np.isin(np.arange(len(form.weights)), outlying_magnitudes(fixed).rows)
    coordinates = influence_coordinates(fixed.form, is_outlying)
    errors_from_points = entry_errors @ np.abs(coordinates.basis).T
    # `noise` bounds how far rounding has moved each basis vector away from an admissible direction.
    errors_from_basis = np.abs(inequalities) @ form.space.noise(coordinates.basis).T
    errors = row_norms(errors_from_points + errors_from_basis)
    return fixed.with_changes(
        preconditioner=coordinates,
        inequalities=(coordinates.lower(inequalities), errors),
        ignored=samples_sensitive_to_slack_error(problem, point) | is_outlying,
    )


def add_defending_point(oracle: Oracle, point: Array, uncertainty: Array) -> bool:
    """Add a feasible slack to the points by which the next split is made, and tell whether it was added.

    A proof calls this with the best slack of a direction against which the points so far defend too weakly.
    The slack is not added if no split has been made yet, or if it equals a known point up to its uncertainty.
    """
    if not oracle.defending_points:
        return False
    is_known = (np.abs(oracle.defending_points - point) <= 2 * uncertainty).all(axis=1).any()
    if is_known:
        return False
    oracle.defending_points.append(point)
    return True

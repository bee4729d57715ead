"""Branch and bound under a shared slack whose set is bounded, and is known only through its oracle.

This serves a curved set, such as a ball, and a polytope with too many vertices for one proof each. The slack
adds a *slack term* ``<v, a(s)>`` to every margin, where ``v`` is the direction and ``a(s)`` the shift.

Under ``slack="min"`` the least slack term is a concave and positively homogeneous function of ``v``. So a
sample that counts at all generators of a cone, each with its own best slack, counts throughout the cone.

Under ``slack="max"`` the best slack counts at least as much as any fixed feasible slack, under which the
margins are linear. A cone is therefore bounded with the best known slack for its centre, and also with the
centre of the slack set, which is one fixed feasible point. See "A curved set" on the manual's page "The
mathematics".
"""

from typing import Any

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.precision import IMPRECISE_SLACK
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, Rows, Target
from depthmodel.solvers.proofs.cone_search import ConeSearch, EdgeEnds
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch
from depthmodel.solvers.proofs.linear import LinearCones
from depthmodel.solvers.proofs.proof import PartBounds, Proof
from depthmodel.solvers.reductions.polyhedron import UNBOUNDED_AND_LARGE
from depthmodel.solvers.reductions.preconditioning import thinnest_spread
from depthmodel.solvers.reductions.vertices import vertices_of
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import WIDEST_TIE

# A cone is stuck once more than this many splits for each dimension have not raised its bound.
_STUCK_SPLITS_PER_DIMENSION = 15
# The search gives up after this many stuck cones, which are a sign of ties that no splitting resolves.
_MAX_STUCK_CONES = 2_000_000
# The cache of slack steps is cleared once it has more entries than this, which limits its memory.
_MAX_CACHED_STEPS = 200_000
# The nominal seconds to bound one sample at one generator, under slack="min".
_WORK_PER_MARGIN_UNDER_MIN = 2e-9
# The nominal seconds to bound one sample at one generator under slack="max", where two slacks are tried.
_WORK_PER_MARGIN_UNDER_MAX = 5e-9


class CurvedCones(LinearCones):
    """Branch and bound over cones of directions, for a slack set that is curved or has too many vertices."""

    description = "branch and bound over cones of directions with a convex slack set"
    speciality = "shared slack"
    handles = {"cone", "shared slack", "defending slack"}
    needs_vertices = False

    def refusal(self, task: Task) -> str | None:
        """Require a shared slack, and at most 12 dimensions."""
        if task.declared.oracle is None:
            return "it has no slack that all samples share"
        if task.reduced.coordinates.size <= 2:
            # `LinearCones` leaves the plane to a sweep, but no sweep handles a curved slack set.
            return Proof.refusal(self, task)
        return super().refusal(task)

    def bounds_by_part(self, task: Task, problem: Subproblem, target: Target) -> list[PartBounds]:
        """Search the whole problem as one part.

        A slack set with few vertices is left to the proofs that take each vertex in turn, unless the user has
        asked for this very method.
        """
        if vertices_of(problem) is not None and task.settings.method is not self:
            raise NotProvableError("the proof that takes each vertex of its slack set in turn did not finish")
        assert problem.oracle is not None
        shifts = Shifts(problem.oracle, problem.coordinates)
        sign = problem.form.sign
        search = CurvedSearch(Rows.of(problem), shifts, sign, thinnest_spread(problem), target, task.budget)
        return [(problem, search.run())]


class CurvedSearch(ConeSearch):
    """The branch and bound for a convex slack set. It stores a slack term for each generator of a cone.

    These terms are a cone's `evaluations`. Under ``slack="min"`` each is the least term or a lower bound on
    it. Under ``slack="max"`` the bounds of the cones do not use them. A sample's margin is its row times the
    direction, plus the slack term times the row's *shift factor*, which is that sample's gain.

    Parameters
    ----------
    rows : Rows
        The influences without the slack, and the inequalities.
    slack : Shifts
        The oracle of the slack set, with the linear map from a slack to its shift in the same coordinates.
    sign : {1, -1}
        It is 1 under ``slack="min"``, and -1 under ``slack="max"``.
    least_spread : float
        The spread of the influences along their thinnest axis. Only a margin far below it may be a tie.
    target : Target
    budget : Budget
    """

    def __init__(
        self, rows: Rows, slack: Shifts, sign: int, least_spread: float, target: Target, budget: Budget
    ) -> None:
        self._max_tolerance = WIDEST_TIE * least_spread
        if self._max_tolerance < ROW_ROUNDING:
            raise NotProvableError(IMPRECISE_SLACK)
        # A tolerance is capped in proportion to its row's size. The influences have been scaled to a common
        # size already, but the row of an inequality, whose shift factor is 0, can have any norm.
        sizes = np.where(rows.shift_factors > 0, 1.0, row_norms(rows.vectors))
        rows = rows._replace(tolerance=np.minimum(rows.tolerance, self._max_tolerance * sizes))
        order = np.argsort(-rows.weights, kind="stable")
        self.rows = Rows(*(array[order] for array in rows))
        self.slack = slack
        self.sign = sign
        super().__init__(rows.vectors.shape[1], self.rows.weights, target, budget, MAX_BYTES)
        self._reduce_batch_size()
        self._lowers_margins = sign == 1
        self._has_closed_form = isinstance(slack.oracle, ClosedFormOracle)
        self._cached_terms: dict[bytes, float] = {}

    def _slack_terms(self, points: Array, directions: Array) -> Array:
        """Return the slack term of each slack point along its direction, adjusted by the point's error.

        An error that is small enough to pass for a tie is added, so that the tie counts. A larger error is
        subtracted, so that the bound does not rely on it.
        """
        errors = self.slack.errors(points)
        is_small = errors * self.rows.shift_factors.max() <= self._max_tolerance
        return (self.slack.shifts(points) * directions).sum(axis=-1) + np.where(is_small, errors, -errors)

    def _best_known_points(self, directions: Array) -> Array:
        """Return a good feasible slack for each direction, without a call to CVXPY."""
        # The slack term is linear in the slack, and `costs` gives its coefficients.
        return self.slack.oracle.estimate(self.slack.costs(self.sign * directions))

    def _optimal_terms(self, directions: Array) -> Array:
        """Return the slack term of the best slack for each direction. Answers from CVXPY are cached."""
        if self._has_closed_form:
            return self._solve_slack_steps(directions)
        if len(self._cached_terms) > _MAX_CACHED_STEPS:
            self._cached_terms.clear()
        keys = [direction.tobytes() for direction in directions]
        missing = {
            key: direction for key, direction in zip(keys, directions) if key not in self._cached_terms
        }
        terms = self._solve_slack_steps(np.reshape(list(missing.values()), (-1, self.size)))
        self._cached_terms.update(zip(missing, terms))
        return np.array([self._cached_terms[key] for key in keys])

    def _solve_slack_steps(self, directions: Array) -> Array:
        """Ask the oracle for the best slack of each direction, and return the slack terms."""
        self.budget.spend(len(directions) * self.slack.oracle.solve_work)
        points, rays = self.slack.oracle.minimise(self.slack.costs(self.sign * directions))
        if rays.any():
            raise NotProvableError(UNBOUNDED_AND_LARGE)
        return self._slack_terms(points, directions)

    def _is_counted(self, directions: Array, terms: Array) -> Array:
        """Tell which rows count along each direction, given its slack term. The rows are the last axis."""
        margins = directions @ self.rows.vectors.T + self.rows.tolerance
        margins += terms[..., None] * self.rows.shift_factors
        return margins >= 0

    def _weigh(self, is_counted: Any) -> Array:
        return self.bitsets.weigh(self.bitsets.pack(is_counted))

    def _counts(self, directions: Array, terms: Array) -> Array:
        return self._weigh(self._is_counted(directions, terms))

    def _evaluate(self, directions: Array, lower_bounds: Array | None = None) -> Array:
        """Return each direction's slack term, or a lower bound on it, and report the best direction.

        Without `lower_bounds` every term is solved for. With them, CVXPY is called only for the directions at
        which its answer could matter. Under ``slack="min"`` they must be lower bounds on the slack terms.
        Under ``slack="max"`` their values are not used.
        """
        if self._has_closed_form or lower_bounds is None:
            terms = self._optimal_terms(directions)
            counts = self._counts(directions, terms)
        else:
            known_terms = self._slack_terms(self._best_known_points(directions), directions)
            if self._lowers_margins:
                # The true term lies between the bound and the known term. If both count alike, so does it.
                terms = np.array(lower_bounds)
                counts = self._counts(directions, terms)
                needs_solve = counts < self._counts(directions, known_terms)
            else:
                # The true count is at least the known one, so it matters only below the target.
                terms = known_terms
                counts = self._counts(directions, terms)
                needs_solve = self.target.is_above(counts)
            if needs_solve.any():
                terms[needs_solve] = self._optimal_terms(directions[needs_solve])
                counts[needs_solve] = self._counts(directions[needs_solve], terms[needs_solve])
        self.target.improve(counts.min(), directions[counts.argmin()])
        return terms

    def _bounds(self, cones: ConeBatch) -> Array:
        """Return the weight of the rows that count throughout each cone."""
        generators = cones.generators
        n_margins = generators.size / self.size * len(self.rows.weights)
        if self._lowers_margins:
            self.budget.spend(n_margins * _WORK_PER_MARGIN_UNDER_MIN)
            return self._weigh(self._is_counted(generators, cones.evaluations).all(axis=0))
        self.budget.spend(n_margins * _WORK_PER_MARGIN_UNDER_MAX)
        # The best slack raises all margins most, so it counts every row that either of these slacks counts.
        best_known = self._best_known_points(unit_rows(generators.sum(axis=0)))
        central = self.slack.oracle.centre[None]
        with_best_known = self._is_counted(generators, self._slack_terms(best_known, generators)).all(axis=0)
        with_central = self._is_counted(generators, self._slack_terms(central, generators)).all(axis=0)
        return self._weigh(with_best_known | with_central)

    def _split(self, cones: ConeBatch, ends: EdgeEnds, midpoints: Array) -> tuple[Array, Array]:
        """Evaluate the midpoints, and bound the two halves of each cone."""
        every_cone = np.arange(len(midpoints))
        first = ends[0], every_cone
        second = ends[1], every_cone
        # Under slack="min", by concavity, the term at the sum of two generators is at least the sum of
        # their terms. A midpoint is that sum divided by its length.
        lengths = np.linalg.norm(cones.generators[first] + cones.generators[second], axis=1)
        terms = self._evaluate(midpoints, (cones.evaluations[first] + cones.evaluations[second]) / lengths)
        bounds = []
        for replaced in (first, second):
            half = cones.take(every_cone)
            half.generators[replaced] = midpoints
            half.evaluations[replaced] = terms
            bounds.append(self._bounds(half))
        return terms, np.array(bounds)

    def _tighten_stalled_bounds(self, cones: ConeBatch) -> None:
        """Solve for the slack terms at the generators of stalled cones, which may have been only bounded."""
        self._give_up_if_stuck(cones, _STUCK_SPLITS_PER_DIMENSION * self.size, _MAX_STUCK_CONES)
        # This is done once in a stall, after 2 * size splits without a gain.
        stalled = np.flatnonzero(cones.stalled_splits == 2 * self.size)
        if self._lowers_margins and not self._has_closed_form and len(stalled):
            generators = cones.generators[:, stalled].reshape(-1, self.size)
            cones.evaluations[:, stalled] = self._evaluate(generators).reshape(self.size, -1)

"""The cone search under a bounded slack set that is known only through its oracle."""

from typing import Any

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.precision import IMPRECISE_SLACK
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, Rows, Target
from depthmodel.solvers.proofs.cone_search import ConeSearch
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch
from depthmodel.solvers.proofs.linear import LinearCones
from depthmodel.solvers.proofs.proof import Proof, Prover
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

_STUCK_AGE, _MAX_STUCK_CONES = 15, 2_000_000  # Splits per dimension without a gain, and how often to bear it.
_MAX_KNOWN = 200_000  # Slack steps that are remembered.
_WORK_PER_MARGIN = {1: 2e-9, -1: 5e-9}  # Nominal seconds: against the candidate, and for it.


class CurvedCones(LinearCones):
    """Branch and bound over cones of directions, under a slack set that has too many vertices."""

    handles = {"cone", "shared slack", "defending slack"}
    needs_vertices = False

    def refusal(self, task: Task) -> str | None:
        """Require a shared slack, in up to 12 dimensions."""
        if task.declared.oracle is None:
            return "it has no shared slack"
        return super().refusal(task) if task.reduced.coordinates.size > 2 else Proof.refusal(self, task)

    def provers(self, task: Task, problem: Subproblem, target: Target) -> list[Prover]:
        """Search the whole problem at once."""
        if vertices_of(problem) is not None and task.settings.method is not self:
            raise NotProvableError("a proof by its vertices has failed")
        assert problem.oracle is not None
        shifts, sign = Shifts(problem.oracle, problem.coordinates), problem.form.sign
        search = CurvedSearch(Rows.of(problem), shifts, sign, thinnest_spread(problem), target, task.budget)
        return [(problem, search.run())]


class CurvedSearch(ConeSearch):
    """Marks each generator with a number that is no more than what the slack adds there.

    Against the candidate, the slack's part of a margin is concave, so its values at the generators
    bound it on the cone. For the candidate, any feasible slack point gives a linear bound.

    `thinnest_spread` is the least spread of the influences in these coordinates, which sets the widest tie.
    """

    def __init__(
        self, rows: Rows, slack: Shifts, sign: int, thinnest_spread: float, target: Target, budget: Budget
    ) -> None:
        self._widest = WIDEST_TIE * thinnest_spread
        if self._widest < ROW_ROUNDING:
            raise NotProvableError(IMPRECISE_SLACK)
        sizes = np.where(rows.gain > 0, 1.0, row_norms(rows.vectors))
        rows = rows._replace(tolerance=np.minimum(rows.tolerance, self._widest * sizes))
        order = np.argsort(-rows.weights, kind="stable")
        self.rows, self.slack, self.sign = Rows(*(part[order] for part in rows)), slack, sign
        super().__init__(rows.vectors.shape[1], self.rows.weights, target, budget, MAX_BYTES)
        self.frontier.batch_size = max(self.frontier.batch_size // (4 * self.size), 8)
        self._is_cheap = isinstance(slack.oracle, ClosedFormOracle)
        self._known: dict[bytes, float] = {}

    def _leeway(self, points: Array) -> Array:
        """Return each point's own error: added where it is small enough for a tie, and else subtracted."""
        errors = self.slack.errors(points)
        return np.where(errors * self.rows.gain.max() <= self._widest, errors, -errors)

    def _added(self, points: Array, directions: Array) -> Array:
        """Return what slack points add to the unscaled margins of their directions."""
        return (self.slack.shifts(points) * directions).sum(axis=-1) + self._leeway(points)

    def _best_known(self, directions: Array) -> Array:
        return self.slack.oracle.estimate(self.slack.costs(self.sign * directions))

    def _support(self, directions: Array) -> Array:
        """Solve the slack step, and return what it adds to each unscaled margin."""
        if self._is_cheap:
            return self._solved(directions)
        if len(self._known) > _MAX_KNOWN:
            self._known.clear()
        keys = [direction.tobytes() for direction in directions]
        fresh = {key: direction for key, direction in zip(keys, directions) if key not in self._known}
        self._known.update(zip(fresh, self._solved(np.reshape(list(fresh.values()), (-1, self.size)))))
        return np.array([self._known[key] for key in keys])

    def _solved(self, directions: Array) -> Array:
        self.budget.spend(len(directions) * self.slack.oracle.solve_work)
        points, rays = self.slack.oracle.minimise(self.slack.costs(self.sign * directions))
        if rays.any():
            raise NotProvableError(UNBOUNDED_AND_LARGE)
        return self._added(points, directions)

    def _counted(self, directions: Array, added: Array) -> Array:
        margins = directions @ self.rows.vectors.T + self.rows.tolerance
        margins += added[..., None] * self.rows.gain
        return margins >= 0

    def _weigh(self, counted: Any) -> Array:
        return self.bitsets.weigh(self.bitsets.pack(counted))

    def _marks(self, directions: Array, at_least: Array | None = None) -> Array:
        if self._is_cheap or at_least is None:
            added = self._support(directions)
            counts = self._weigh(self._counted(directions, added))
        else:
            # Solve only where the pool's guess could beat the target, or decides a sample differently.
            guess = self._added(self._best_known(directions), directions)
            added = np.array(at_least if self.sign == 1 else guess)
            counts = self._weigh(self._counted(directions, added))
            if self.sign == 1:
                doubtful = counts < self._weigh(self._counted(directions, guess))
            else:
                doubtful = self.target.is_above(counts)
            if doubtful.any():
                added[doubtful] = self._support(directions[doubtful])
                counts[doubtful] = self._weigh(self._counted(directions[doubtful], added[doubtful]))
        self.target.improve(counts.min(), directions[counts.argmin()])
        return added

    def _bounds(self, cones: ConeBatch) -> Array:
        generators = cones.generators
        self.budget.spend(generators.size / self.size * len(self.rows.gain) * _WORK_PER_MARGIN[self.sign])
        if self.sign == 1:
            return self._weigh(self._counted(generators, cones.marks).all(axis=0))
        points = self._best_known(unit_rows(generators.sum(axis=0))), self.slack.oracle.centre[None]
        decided = [self._counted(generators, self._added(point, generators)).all(axis=0) for point in points]
        return self._weigh(decided[0] | decided[1])

    def _split(self, cones: ConeBatch, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        every = np.arange(len(middles))
        lengths = np.linalg.norm(cones.generators[ends[0], every] + cones.generators[ends[1], every], axis=1)
        marks = self._marks(middles, (cones.marks[ends[0], every] + cones.marks[ends[1], every]) / lengths)
        bounds = []
        for end in ends:
            half = cones.take(every)
            half.generators[end, every], half.marks[end, every] = middles, marks
            bounds.append(self._bounds(half))
        return marks, np.array(bounds)

    def _treat_stalled(self, cones: ConeBatch) -> None:
        """Replace marks that were only bounds, where they hold a cone open."""
        self._count_stuck(cones, _STUCK_AGE * self.size, _MAX_STUCK_CONES)
        stalled = np.flatnonzero(cones.ages == 2 * self.size)
        if self.sign == 1 and not self._is_cheap and len(stalled):
            generators = cones.generators[:, stalled].reshape(-1, self.size)
            cones.marks[:, stalled] = self._marks(generators).reshape(self.size, -1)

"""The cone search under a bounded slack set that is known only through its oracle."""

from typing import Any

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms, unit_rows
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, Target
from depthmodel.solvers.proofs.cones import ConeSearch
from depthmodel.solvers.proofs.frontier import MAX_BYTES, Cones
from depthmodel.solvers.proofs.pieces import Rows
from depthmodel.solvers.proofs.precision import BLURRED, MAX_TOLERANCE
from depthmodel.solvers.search.landscapes import FrameSlack
from depthmodel.solvers.slack.oracles import ClosedFormOracle

_MAX_STUCK_CONES = 2_000_000


class CurvedSearch(ConeSearch):
    """Marks each generator with a number that is no more than what the slack adds there.

    Against the candidate, the slack's part of a margin is concave, so its values at the generators
    bound it on the cone. For the candidate, any feasible slack point gives a linear bound.

    `squeeze` is the least spread of the influences in these coordinates, which sets the widest tie.
    """

    def __init__(
        self, rows: Rows, slack: FrameSlack, sign: int, squeeze: float, target: Target, meter: Meter
    ) -> None:
        self._widest = MAX_TOLERANCE * squeeze
        if self._widest < ROW_ROUNDING:
            raise NotProvableError(BLURRED)
        sizes = np.where(rows.gain > 0, 1.0, row_norms(rows.vectors))
        rows = rows._replace(tolerance=np.minimum(rows.tolerance, self._widest * sizes))
        order = np.argsort(-rows.weights, kind="stable")
        self.rows, self.slack, self.sign = Rows(*(part[order] for part in rows)), slack, sign
        super().__init__(rows.vectors.shape[1], self.rows.weights, target, meter, MAX_BYTES)
        self.frontier.batch_size = max(self.frontier.batch_size // (4 * self.size), 8)
        self._is_cheap = isinstance(slack.oracle, ClosedFormOracle)
        self._known: dict[bytes, float] = {}
        self._stuck = 0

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
        keys = [] if self._is_cheap else [direction.tobytes() for direction in directions]
        if len(self._known) > 200_000:
            self._known.clear()
        fresh = {key: direction for key, direction in zip(keys, directions) if key not in self._known}
        asked = directions if self._is_cheap else np.array(list(fresh.values())).reshape(-1, self.size)
        self.meter.spend(len(asked) * self.slack.oracle.solve_work)
        points, rays = self.slack.oracle.minimise(self.slack.costs(self.sign * asked))
        if rays.any():
            raise NotProvableError("its slack set is both unbounded and not a small polyhedron")
        values = self._added(points, asked)
        self._known.update(zip(fresh, values))
        return values if self._is_cheap else np.array([self._known[key] for key in keys])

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
            added[doubtful] = self._support(directions[doubtful])
            counts[doubtful] = (
                self._weigh(self._counted(directions[doubtful], added[doubtful])) if doubtful.any() else 0
            )
        self.target.improve(counts.min(), directions[counts.argmin()])
        return added

    def _bounds(self, cones: Cones) -> Array:
        generators = cones.generators
        self.meter.spend(
            generators.size / self.size * len(self.rows.gain) * (2e-9 if self.sign == 1 else 5e-9)
        )
        if self.sign == 1:
            return self._weigh(self._counted(generators, cones.marks).all(axis=0))
        points = self._best_known(unit_rows(generators.sum(axis=0))), self.slack.oracle.centre[None]
        decided = [self._counted(generators, self._added(point, generators)).all(axis=0) for point in points]
        return self._weigh(decided[0] | decided[1])

    def _split(self, cones: Cones, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        every = np.arange(len(middles))
        lengths = np.linalg.norm(cones.generators[ends[0], every] + cones.generators[ends[1], every], axis=1)
        marks = self._marks(middles, (cones.marks[ends[0], every] + cones.marks[ends[1], every]) / lengths)
        bounds = []
        for end in ends:
            half = cones.take(every)
            half.generators[end, every], half.marks[end, every] = middles, marks
            bounds.append(self._bounds(half))
        return marks, np.array(bounds)

    def _treat_stalled(self, cones: Cones) -> None:
        """Replace marks that were only bounds, where they hold a cone open."""
        self._stuck += int(np.count_nonzero(cones.ages > 15 * self.size))
        if self._stuck > _MAX_STUCK_CONES:
            raise NotProvableError(
                "its ties lie along a whole face of directions that splitting cannot close"
            )
        stalled = np.flatnonzero(cones.ages == 2 * self.size)
        if self.sign == 1 and not self._is_cheap and len(stalled):
            cones.marks[:, stalled] = self._marks(
                cones.generators[:, stalled].reshape(-1, self.size)
            ).reshape(self.size, -1)

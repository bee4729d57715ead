"""The exact least count of margins that are linear in the direction, under any ties.

`least_count` solves one `Arrangement`. In the plane it sorts the rows by angle. In more dimensions it runs
the branch and bound of `cone_search`, in which a sample that counts at all generators of a cone counts
throughout the cone. Call such a sample *decided*. Call a sample *undecided* if it counts at some generators
and not at others.

A cone's bound is the arrangement's `base` plus the weight of its decided samples.

Around a direction at which many margins vanish, no splitting decides those samples, and the bound stalls. Two
further arguments then raise it:

- The undecided samples add at least their own least count along any direction. If they all vanish at one
  direction, they span fewer dimensions, and a smaller proof finds that count.
- Samples that only nearly tie have full rank. Their least count within the cone is found by the enumeration
  in `degenerate_cones`.

See "The circle", "Cones" and "Ties" on the manual's page "The mathematics".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs.arrangement import Arrangement, Target, arrange, row_span
from depthmodel.solvers.proofs.cone_search import ConeSearch, EdgeEnds, dimension_refusal, expected_work
from depthmodel.solvers.proofs.degenerate_cones import covering_cones, enumeration_work, least_in_cone
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch, put_per_cone, take_per_cone
from depthmodel.solvers.proofs.proof import PartBounds, Proof, arrangements, as_first_order, counted_samples
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.angular_sweep import sweep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices, nearest_in_hull, unit_rows

# The least counts of at most this many sets of tied rows are tried on every cone. Each set costs another
# weighing of every cone, so only those that have discarded the most cones are kept.
_MAX_CUTS = 8
# The cache of examined sets of rows is cleared once it has more entries than this.
_MAX_CACHED_SETS = 100_000
# The cache of examined sets of rows is also cleared once its keys take more bytes than this.
_MAX_CACHED_BYTES = 10**7
# The nominal seconds to find the span of a set of rows.
_SPAN_WORK = 4e-5
# The nominal seconds to set up the smaller proof for a set of tied rows.
_SUBPROOF_WORK = 4e-4
# The share of `MAX_BYTES` that such a smaller proof may use, while the main search keeps its own cones.
_SUBPROOF_MEMORY_SHARE = 1 / 8
# Margins are computed in blocks of this many entries, which stay within the processor's cache.
_BLOCK_ENTRIES = 2**15
# A block holds at least this many directions, so that it is still a product of matrices.
_MIN_BLOCK_DIRECTIONS = 4
# A margin that is negative by this many times its tolerance is certainly not a tie.
_CLEARLY_NEGATIVE_FACTOR = 1e3
# A stalled cone is due for enumeration if its undecided rows all vanish at one direction, up to this share of
# its width.
_NEAR_TIE_RTOL = 1e-3
# A cone is also due for enumeration once this many splits for each dimension have not raised its bound.
_MAX_STALLED_SPLITS_PER_DIMENSION = 10
# Enumerating single cones may take at most this many times the work of the rest of the search.
_MAX_ENUMERATION_WORK_RATIO = 20


class LinearCones(Proof):
    """Branch and bound over cones of directions, once for each vertex if there is a polyhedral slack set."""

    description = "branch and bound over cones of directions"

    def refusal(self, task: Task) -> str | None:
        """Require from 3 to 12 dimensions."""
        return dimension_refusal(task.reduced.coordinates.size) or super().refusal(task)

    def cost(self, task: Task) -> float:
        """Estimate the work as if the influences were normally distributed."""
        size = as_first_order(task.reduced).coordinates.size
        if size <= 2:
            return 0.0
        return expected_work(size, len(task.weights), counted_samples(task))

    def bounds_by_part(self, task: Task, problem: Subproblem, target: Target) -> list[PartBounds]:
        """Search each part, with an equal share of the memory."""
        parts = arrangements(problem)
        max_bytes = MAX_BYTES / max(len(parts), 1)
        return [(part, least_count(rows, target, task.budget, max_bytes)) for part, rows in parts]


class Sweep(LinearCones):
    """The same proof on a circle of directions, where one sort by angle takes the place of the cones."""

    description = "an angular sweep in rescaled coordinates"

    def refusal(self, task: Task) -> str | None:
        """Require two dimensions at most."""
        if task.reduced.coordinates.size > 2:
            return "it has more than two dimensions"
        return Proof.refusal(self, task)


def least_count(
    arrangement: Arrangement, target: Target, budget: Budget, max_bytes: float = MAX_BYTES
) -> Iterator[float]:
    """Lower the target to the arrangement's least count, if that is below it, and yield bounds on the way.

    Each bound is at most the lesser of the target's count and the arrangement's least count. The last bound
    is that lesser count itself.
    """
    if target.is_above(arrangement.base):
        if len(arrangement.basis) > 2:
            yield from LinearSearch(arrangement, target, budget, max_bytes).run()
        else:
            _solve_in_plane(arrangement, target)
    yield target.count


def _solve_in_plane(arrangement: Arrangement, target: Target) -> None:
    """Report the best direction of an arrangement with at most two dimensions to the target."""
    rows = arrangement.rows
    basis = arrangement.basis
    size = len(basis)
    if size == 2:
        (count,), (angle,) = sweep(
            rows[None, :, 0], rows[None, :, 1], arrangement.weights, arrangement.tolerance
        )
        target.improve(arrangement.base + count, np.array([np.cos(angle), np.sin(angle)]) @ basis)
    elif size == len(rows) == 0:
        # No row is left, so an arbitrary direction is as good as any.
        target.improve(arrangement.base, np.cos(np.arange(basis.shape[1])))
    elif size == len(rows) == 1:
        target.improve(arrangement.base, -rows[0] @ basis)
    else:
        # Several rows lie on one line within their tolerances, but were too far apart to be merged.
        for direction in np.vstack([np.ones(size), -np.ones(size)]):
            target.improve(arrangement.count(direction), direction @ basis)


@dataclass(frozen=True, eq=False)
class _TiedRows:
    """A set of rows of less than full rank, which therefore all vanish at some direction.

    `span` holds orthonormal axes of their span. `count` is the least count of these rows alone, and
    `direction` attains it.
    """

    span: Array
    count: float
    direction: Array


@dataclass
class _TiedRowsCut:
    """The fact that a set of tied rows adds at least `count` along every direction, for use in any cone.

    `other_rows` is the bitset of the rows outside the set. `n_discarded` is the number of cones that the cut
    has discarded so far.
    """

    other_rows: Array
    count: float
    n_discarded: int = 0


class LinearSearch(ConeSearch):
    """The branch and bound for an arrangement. It stores the bitset of the rows that count at a generator."""

    def __init__(self, arrangement: Arrangement, target: Target, budget: Budget, max_bytes: float) -> None:
        order = np.argsort(-arrangement.weights, kind="stable")
        self.arrangement = Arrangement(
            arrangement.rows[order],
            arrangement.tolerance[order],
            arrangement.weights[order],
            arrangement.base,
            arrangement.basis,
        )
        super().__init__(len(arrangement.basis), self.arrangement.weights, target, budget, max_bytes)
        # Each direction gets a last coordinate of 1, so that one product gives margin plus tolerance. The
        # columns that only fill up the last word then give -1, and never count.
        self._columns = np.zeros((self.size + 1, 64 * self.bitsets.n_words))
        self._columns[-1] = -1
        self._columns[:, : len(order)] = np.vstack([self.arrangement.rows.T, self.arrangement.tolerance])
        self._examined_sets: dict[bytes, tuple[_TiedRows | None, float]] = {}
        self._cuts: list[_TiedRowsCut] = []
        self._full_enumeration_work = (self.size + 1) * enumeration_work(len(order), self.size)
        self._work_at_start = budget.work
        self._work_on_enumeration = 0.0

    def _evaluate(self, directions: Array) -> Array:
        """Return the bitset of the rows that count along each direction, and report the best direction."""
        padded = np.ones((len(directions), self.size + 1))
        padded[:, :-1] = directions
        is_counted = np.empty((len(directions), self._columns.shape[1]), dtype=bool)
        block_size = max(_BLOCK_ENTRIES // is_counted.shape[1], _MIN_BLOCK_DIRECTIONS)
        for block in block_slices(len(padded), block_size):
            np.greater_equal(padded[block] @ self._columns, 0, out=is_counted[block])
        counted = self.bitsets.pack(is_counted)
        counts = self.bitsets.weigh(counted)
        best = counts.argmin()
        self.target.improve(self.arrangement.base + counts[best], directions[best] @ self.arrangement.basis)
        return counted

    def _bounds(self, cones: ConeBatch) -> Array:
        return self._bounds_from_decided(np.bitwise_and.reduce(cones.evaluations, axis=0))

    def _split(self, cones: ConeBatch, ends: EdgeEnds, midpoints: Array) -> tuple[Array, Array]:
        at_midpoints = self._evaluate(midpoints)
        # Each half keeps one end of the edge. The halves share the midpoint and all the other generators.
        at_remaining_end = np.array([take_per_cone(cones.evaluations, end) for end in ends[::-1]])
        at_shared = cones.evaluations.copy()
        for end in ends:
            put_per_cone(at_shared, end, at_midpoints)
        decided = at_remaining_end & np.bitwise_and.reduce(at_shared, axis=0)
        return at_midpoints, self._bounds_from_decided(decided)

    def _bounds_from_decided(self, decided: Array) -> Array:
        """Return each cone's bound, given the bitset of the rows that count throughout it."""
        bounds = self.arrangement.base + self.bitsets.weigh(decided)
        for cut in self._cuts:
            # The least count of the tied rows takes the place of those among them that are decided.
            with_cut = self.arrangement.base + self.bitsets.weigh(decided & cut.other_rows) + cut.count
            cut.n_discarded += int(np.sum(self.target.is_above(bounds) & ~self.target.is_above(with_cut)))
            bounds = np.maximum(bounds, with_cut)
        return bounds

    def _tighten_stalled_bounds(self, cones: ConeBatch) -> None:
        """Add the least count of a stalled cone's undecided rows to the weight of its decided rows."""
        # This costs far more than a split, so it is done only after every 2 * size splits without a gain.
        splits = cones.stalled_splits
        stalled = np.flatnonzero((splits > self.size) & (splits % (2 * self.size) == 0))
        if not len(stalled):
            return
        counted = cones.evaluations[:, stalled]
        decided = np.bitwise_and.reduce(counted, axis=0)
        undecided_sets = np.bitwise_or.reduce(counted, axis=0) & ~decided
        decided_counts = self.arrangement.base + self.bitsets.weigh(decided)
        tried = set()
        for index, undecided, decided_count in zip(stalled, undecided_sets, decided_counts):
            if not self.target.is_above(cones.bounds[index]):
                continue
            generators = cones.generators[:, index]
            tied, thickness = self._examine_rows(undecided)
            if tied is not None:
                cones.bounds[index] = max(cones.bounds[index], decided_count + tied.count)
                # If the cone is still open, a better direction may lie right beside the tie.
                key = undecided.tobytes(), decided_count
                if self.target.is_above(cones.bounds[index]) and key not in tried:
                    tried.add(key)
                    self._try_direction_beside_tie(tied, generators.sum(axis=0))
            is_long_stalled = splits[index] >= _MAX_STALLED_SPLITS_PER_DIMENSION * self.size
            is_degenerate = is_long_stalled or thickness < _NEAR_TIE_RTOL * np.ptp(generators, axis=0).max()
            if is_degenerate and self.target.is_above(cones.bounds[index]):
                undecided_count = self._enumerate_if_affordable(undecided, generators)
                cones.bounds[index] = max(cones.bounds[index], decided_count + undecided_count)

    def _enumerate_if_affordable(self, bitset: Array, generators: Array) -> float:
        """Return the least count of a set of rows within a cone, or 0 if that would be too much work yet."""
        members = self.bitsets.members(bitset)
        work = enumeration_work(len(members), self.size)
        other_work = self.budget.work - self._work_at_start - self._work_on_enumeration
        if not len(members) or self._work_on_enumeration + work > _MAX_ENUMERATION_WORK_RATIO * other_work:
            return 0.0
        self._work_on_enumeration += work
        return self._enumerate(members, generators)

    def _finish_if_cheaper(self) -> bool:
        """Enumerate all cells, once the search has already done as much work as that enumeration needs.

        So the proof ends even under ties that stall every split.
        """
        if self.budget.work - self._work_at_start < self._full_enumeration_work:
            return False
        for generators in covering_cones(self.size):
            self._enumerate(np.arange(len(self.arrangement.rows)), generators)
        return True

    def _enumerate(self, members: Array, generators: Array) -> float:
        """Return the least count of the rows with these indices within a cone, and report where it lies."""
        arrangement = self.arrangement
        count, direction = least_in_cone(
            arrangement.rows[members],
            arrangement.tolerance[members],
            arrangement.weights[members],
            generators,
            self.budget,
        )
        if self.target.is_above(arrangement.count(direction)):
            direction = self._centre_in_cell(direction)
            self.target.improve(arrangement.count(direction), direction @ arrangement.basis)
        return count

    def _centre_in_cell(self, direction: Array) -> Array:
        """Move a direction away from the hyperplanes of its negative rows, so that it survives rounding.

        The direction is returned as it is if no centre is found, or if the centre has a higher count.
        """
        arrangement = self.arrangement
        is_negative = arrangement.rows @ direction < -arrangement.tolerance
        if not is_negative.any():
            return direction
        found = nearest_in_hull(arrangement.rows[is_negative])
        if found is None:
            return direction
        _, nearest = found
        # The opposite of the hull's nearest point makes the largest margin of these rows as low as possible.
        return min(-unit_rows(nearest), direction, key=arrangement.count)

    def _examine_rows(self, bitset: Array) -> tuple[_TiedRows | None, float]:
        """Return a set of rows as `_TiedRows`, or None if it is empty or has full rank, and its thickness.

        The thickness is the largest size of any row along the axis of their span on which they spread least.
        The answer is cached, since many cones surround the same tie.
        """
        key = bitset.tobytes()
        if key in self._examined_sets:
            return self._examined_sets[key]
        n_cached = len(self._examined_sets)
        if n_cached * len(key) > _MAX_CACHED_BYTES or n_cached > _MAX_CACHED_SETS:
            self._examined_sets.clear()

        members = self.bitsets.members(bitset)
        self.budget.spend(_SPAN_WORK)
        tied = None
        thickness = np.inf
        if len(members):
            rows = self.arrangement.rows[members]
            tolerance = self.arrangement.tolerance[members]
            span, thickness = row_span(rows, tolerance)
            if 0 < len(span) < self.size:
                tied = self._solve_tied_rows(span, rows, tolerance, self.arrangement.weights[members])
                # Rows that vanish on a plane or more stall cones all along it, so their count is reused.
                if tied.count > 0 and len(span) < self.size - 1:
                    self._cuts.sort(key=lambda cut: -cut.n_discarded)
                    self._cuts[_MAX_CUTS - 1 :] = [_TiedRowsCut(~bitset, tied.count)]
        self._examined_sets[key] = tied, thickness
        return tied, thickness

    def _solve_tied_rows(self, span: Array, rows: Array, tolerance: Array, weights: Array) -> _TiedRows:
        """Find the least count of some rows of less than full rank, by a proof within their span."""
        if len(span) == len(rows):
            # The rows are independent, so some direction gives each the margin -1.
            return _TiedRows(span, 0.0, -np.linalg.pinv(rows).sum(axis=1))
        self.budget.spend(_SUBPROOF_WORK)
        target = Target(math.inf, count_rounding=self.target.count_rounding)
        arrangement = arrange(rows @ span.T, tolerance, weights)
        for _ in least_count(arrangement, target, self.budget, _SUBPROOF_MEMORY_SHARE * MAX_BYTES):
            pass
        assert target.direction is not None
        return _TiedRows(span, target.count, target.direction @ span)

    def _try_direction_beside_tie(self, tied: _TiedRows, centre: Array) -> None:
        """Report the direction that lies just off the tie nearest to `centre`, in the tied rows' best cell.

        The step off the tie goes at most half of the way to where a negative row would begin to count.
        """
        arrangement = self.arrangement
        on_tie = unit_rows(centre - tied.span @ centre @ tied.span)
        away = unit_rows(tied.direction)
        margins = arrangement.rows @ on_tie
        slopes = arrangement.rows @ away
        is_blocking = (margins < -_CLEARLY_NEGATIVE_FACTOR * arrangement.tolerance) & (slopes > 0)
        max_step = (-margins[is_blocking] / slopes[is_blocking]).min(initial=1.0)
        direction = unit_rows(on_tie + max_step / 2 * away)
        self.target.improve(arrangement.count(direction), direction @ arrangement.basis)

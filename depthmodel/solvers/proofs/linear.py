"""The exact least count of an arrangement, in any dimension and under any ties."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import nearest_in_hull, unit_rows
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.planar import sweep
from depthmodel.solvers.proofs.arrangement import Arrangement, Target, arrange, row_span
from depthmodel.solvers.proofs.cones import ConeSearch
from depthmodel.solvers.proofs.crowded import covering_cones, finishing_work, least_in_cone
from depthmodel.solvers.proofs.frontier import MAX_BYTES, Cones, pick, place

_MAX_CUTS = 8
_MAX_FLATS = 20_000
# Rows are crowded if they miss a common direction by this much less than the width of their cone,
_CROWDED = 1e-3
# or if this many splits per dimension have not raised the bound.
_OLD_AGE = 10
# Finishing cones may take this many times the work of splitting them.
_FINISHING_SHARE = 20


def least_count(
    problem: Arrangement, target: Target, meter: Meter, max_bytes: float = MAX_BYTES
) -> Iterator[float]:
    """Lower the target to the least count if that is below it, yielding lower bounds on the way."""
    rows, size = problem.rows, len(problem.basis)
    if not target.is_above(problem.base):
        pass
    elif size > 2:
        yield from LinearSearch(problem, target, meter, max_bytes).run()
    elif size == 2:
        (count,), (angle,) = sweep(rows[None, :, 0], rows[None, :, 1], problem.weights, problem.tolerance)
        target.improve(problem.base + count, np.array([np.cos(angle), np.sin(angle)]) @ problem.basis)
    elif size == len(rows):
        direction = -rows[0] @ problem.basis if size else np.cos(np.arange(problem.basis.shape[1]))
        target.improve(problem.base, direction)
    else:
        for direction in np.vstack([np.ones(size), -np.ones(size)]):
            target.improve(problem.count(direction), direction @ problem.basis)
    yield target.count


@dataclass(frozen=True, eq=False)
class _Flat:
    """Rows of less than full rank: their span, their own least count, and a direction that attains it."""

    span: Array
    count: float
    direction: Array


class LinearSearch(ConeSearch):
    """Keeps one bit per sample and generator.

    Around a tie, splitting never decides the tied rows. They have less than full rank, so their own
    least count comes from a search in fewer dimensions, and adds to the rows that are decided.
    Rows that only nearly tie have full rank, and their cone is finished by enumeration.
    """

    def __init__(self, problem: Arrangement, target: Target, meter: Meter, max_bytes: float) -> None:
        order = np.argsort(-problem.weights, kind="stable")
        self.problem = problem = Arrangement(
            problem.rows[order], problem.tolerance[order], problem.weights[order], problem.base, problem.basis
        )
        super().__init__(len(problem.basis), problem.weights, target, meter, max_bytes)
        # A last coordinate of 1 adds the tolerance within the product, and keeps the padding unset.
        self._columns = np.zeros((self.size + 1, 64 * self.bitsets.words))
        self._columns[-1] = -1
        self._columns[:, : len(order)] = np.vstack([problem.rows.T, problem.tolerance])
        self._flats: dict[bytes, tuple[_Flat | None, float]] = {}
        self._cuts: list[list] = []
        self._work_of_all = (self.size + 1) * finishing_work(len(order), self.size)
        self._began, self._finishing = meter.work, 0.0

    def _marks(self, directions: Array) -> Array:
        padded = np.ones((len(directions), self.size + 1))
        padded[:, :-1] = directions
        members = np.empty((len(directions), self._columns.shape[1]), dtype=bool)
        step = max(2**15 // members.shape[1], 4)  # keeps the products within the cache
        for start in range(0, len(padded), step):
            np.greater_equal(
                padded[start : start + step] @ self._columns, 0, out=members[start : start + step]
            )
        marks = self.bitsets.pack(members)
        counts = self.bitsets.weigh(marks)
        self.target.improve(
            self.problem.base + counts.min(), directions[counts.argmin()] @ self.problem.basis
        )
        return marks

    def _bounds(self, cones: Cones) -> Array:
        return self._bound_of(np.bitwise_and.reduce(cones.marks, axis=0))

    def _split(self, cones: Cones, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        marks = self._marks(middles)
        kept = np.stack([pick(cones.marks, end) for end in ends[::-1]])
        shared = cones.marks.copy()
        for end in ends:
            place(shared, end, marks)
        decided = kept & np.bitwise_and.reduce(shared, axis=0)
        return marks, self._bound_of(decided)

    def _bound_of(self, decided: Array) -> Array:
        bounds = self.problem.base + self.bitsets.weigh(decided)
        for cut in self._cuts:
            # A flat's least count holds for every direction, so it can replace its decided rows anywhere.
            raised = self.problem.base + self.bitsets.weigh(decided & cut[1]) + cut[2]
            cut[0] += np.count_nonzero(self.target.is_above(bounds) & ~self.target.is_above(raised))
            bounds = np.maximum(bounds, raised)
        return bounds

    def _treat_stalled(self, cones: Cones) -> None:
        stalled = np.flatnonzero((cones.ages > self.size) & (cones.ages % (2 * self.size) == 0))
        if not len(stalled):
            return
        marks = cones.marks[:, stalled]
        decided = np.bitwise_and.reduce(marks, axis=0)
        undecided = np.bitwise_or.reduce(marks, axis=0) & ~decided
        counts = self.problem.base + self.bitsets.weigh(decided)
        tried = set()
        for index, words, count in zip(stalled, undecided, counts):
            if not self.target.is_above(cones.bounds[index]):
                continue
            generators, (flat, thickness) = cones.generators[:, index], self._flat(words)
            if flat is not None:
                cones.bounds[index] = max(cones.bounds[index], count + flat.count)
                if (
                    self.target.is_above(cones.bounds[index])
                    and (key := (words.tobytes(), count)) not in tried
                ):
                    tried.add(key)
                    self._try_beside(flat, generators.sum(axis=0))
            if not self.target.is_above(cones.bounds[index]):
                continue
            if (
                thickness < _CROWDED * np.ptp(generators, axis=0).max()
                or cones.ages[index] >= _OLD_AGE * self.size
            ):
                cones.bounds[index] = max(cones.bounds[index], count + self._finish(words, generators))

    def _finish(self, words: Array, generators: Array) -> float:
        """Return the least count of some rows within a cone, or 0 if that would be too much work as yet."""
        members = self.bitsets.members(words)
        work = finishing_work(len(members), self.size)
        splitting = self.meter.work - self._began - self._finishing
        if not len(members) or self._finishing + work > _FINISHING_SHARE * splitting:
            return 0.0
        self._finishing += work
        return self._enumerate(members, generators)

    def _finish_all(self) -> bool:
        """Enumerate everything once the search has taken as long as that will, so no tie can stall it."""
        if self.meter.work - self._began < self._work_of_all:
            return False
        for generators in covering_cones(self.size):
            self._enumerate(np.arange(len(self.problem.rows)), generators)
        return True

    def _enumerate(self, members: Array, generators: Array) -> float:
        problem = self.problem
        rows, tolerance, weights = problem.rows[members], problem.tolerance[members], problem.weights[members]
        count, direction = least_in_cone(rows, tolerance, weights, generators, self.meter)
        if self.target.is_above(problem.count(direction)):
            # It lies on an edge of its cell. The middle survives rounding, where it can be found.
            is_negative = problem.rows @ direction < -problem.tolerance
            if is_negative.any() and (found := nearest_in_hull(problem.rows[is_negative])):
                direction = min(-unit_rows(found[1]), direction, key=problem.count)
            self.target.improve(problem.count(direction), direction @ problem.basis)
        return count

    def _flat(self, words: Array) -> tuple[_Flat | None, float]:
        """Return the flat of some rows, if they have one, and their least spread within their own span."""
        if (key := words.tobytes()) in self._flats:
            return self._flats[key]
        if len(self._flats) * len(key) > _MAX_FLATS * 512 or len(self._flats) > 5 * _MAX_FLATS:
            self._flats.clear()
        members, flat = self.bitsets.members(words), None
        rows, tolerance = self.problem.rows[members], self.problem.tolerance[members]
        self.meter.spend(4e-5)
        span, thickness = row_span(rows, tolerance) if len(members) else (rows, np.inf)
        if 0 < len(span) < self.size:
            flat = self._solve_flat(span, rows, tolerance, self.problem.weights[members])
            if flat.count > 0 and len(span) < self.size - 1:
                self._cuts = [
                    *sorted(self._cuts, key=lambda cut: -cut[0])[: _MAX_CUTS - 1],
                    [0, ~words, flat.count],
                ]
        self._flats[key] = flat, thickness
        return flat, thickness

    def _solve_flat(self, span: Array, rows: Array, tolerance: Array, weights: Array) -> _Flat:
        if len(span) == len(rows):
            return _Flat(span, 0.0, -np.linalg.pinv(rows).sum(axis=1))
        self.meter.spend(4e-4)
        own = Target(math.inf, slop=self.target.slop)
        for _ in least_count(arrange(rows @ span.T, tolerance, weights), own, self.meter, MAX_BYTES / 8):
            pass
        assert own.direction is not None
        return _Flat(span, own.count, own.direction @ span)

    def _try_beside(self, flat: _Flat, centre: Array) -> None:
        """Step from the tie nearest to `centre` into the flat's best cell, as far as the other rows allow."""
        problem = self.problem
        on_tie, away = unit_rows(centre - flat.span @ centre @ flat.span), unit_rows(flat.direction)
        margins, slopes = problem.rows @ on_tie, problem.rows @ away
        closing = (margins < -1e3 * problem.tolerance) & (slopes > 0)
        direction = unit_rows(on_tie + (-margins[closing] / slopes[closing]).min(initial=1.0) / 2 * away)
        self.target.improve(problem.count(direction), direction @ problem.basis)

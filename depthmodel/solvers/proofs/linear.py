"""The exact least count of an arrangement, in any dimension and under any ties."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs.arrangement import Arrangement, Target, arrange, row_span
from depthmodel.solvers.proofs.cone_search import MAX_DIMENSION, ConeSearch, expected_work
from depthmodel.solvers.proofs.degenerate_cones import covering_cones, finishing_work, least_in_cone
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch, pick, place
from depthmodel.solvers.proofs.proof import Proof, Prover, arrangements, counted_samples, first_order
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.angular_sweep import sweep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, unit_rows

_MAX_CUTS = 8  # Flats whose counts are tried on every cone. The most useful ones are kept.
_MAX_FLATS, _MAX_FLAT_BYTES = 100_000, 10**7  # The memory of solved flats is cleared beyond these.
_SPAN_WORK, _FLAT_WORK = 4e-5, 4e-4  # Nominal seconds to find a flat, and to begin solving it.
_CACHED_ENTRIES = 2**15  # Products of this size stay within the cache.
_CLEAR = 1e3  # Times its tolerance, a margin is plainly negative.
# Rows are crowded if they miss a common direction by this much less than the width of their cone,
_CROWDED = 1e-3
# or if this many splits per dimension have not raised the bound.
_OLD_AGE = 10
# Finishing cones may take this many times the work of splitting them.
_FINISHING_SHARE = 20


class LinearCones(Proof):
    """Branch and bound over cones of directions, in each part of a polyhedral slack set."""

    def refusal(self, task: Task) -> str | None:
        """Require from 3 to 12 dimensions."""
        if not 2 < task.reduced.coordinates.size <= MAX_DIMENSION:
            return f"it has {task.reduced.coordinates.size} dimensions, and cones serve 3 to {MAX_DIMENSION}"
        return super().refusal(task)

    def cost(self, task: Task) -> float:
        """Estimate the work as for a normal sample."""
        size = first_order(task.reduced).coordinates.size
        return expected_work(size, len(task.weights), counted_samples(task)) if size > 2 else 0.0

    def provers(self, task: Task, problem: Subproblem, target: Target) -> list[Prover]:
        """Search each part, in its share of the memory."""
        parts = arrangements(problem)
        memory = MAX_BYTES / max(len(parts), 1)
        return [(part, least_count(rows, target, task.budget, memory)) for part, rows in parts]


class Sweep(LinearCones):
    """On a circle of directions, one sort by angle takes the place of the cones."""

    def refusal(self, task: Task) -> str | None:
        """Require two dimensions at most."""
        is_planar = task.reduced.coordinates.size <= 2
        return Proof.refusal(self, task) if is_planar else "it has more than two dimensions"


def least_count(
    problem: Arrangement, target: Target, budget: Budget, max_bytes: float = MAX_BYTES
) -> Iterator[float]:
    """Lower the target to the least count if that is below it, yielding lower bounds on the way."""
    rows, size = problem.rows, len(problem.basis)
    if not target.is_above(problem.base):
        pass
    elif size > 2:
        yield from LinearSearch(problem, target, budget, max_bytes).run()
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


@dataclass
class _Cut:
    """The rows outside a flat, the flat's least count, and how many cones that has closed."""

    others: Array
    count: float
    closed: int = 0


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

    def __init__(self, problem: Arrangement, target: Target, budget: Budget, max_bytes: float) -> None:
        order = np.argsort(-problem.weights, kind="stable")
        rows, tolerance, weights = problem.rows[order], problem.tolerance[order], problem.weights[order]
        self.problem = problem = Arrangement(rows, tolerance, weights, problem.base, problem.basis)
        super().__init__(len(problem.basis), problem.weights, target, budget, max_bytes)
        # A last coordinate of 1 adds the tolerance within the product, and keeps the padding unset.
        self._columns = np.zeros((self.size + 1, 64 * self.bitsets.words))
        self._columns[-1] = -1
        self._columns[:, : len(order)] = np.vstack([problem.rows.T, problem.tolerance])
        self._flats: dict[bytes, tuple[_Flat | None, float]] = {}
        self._cuts: list[_Cut] = []
        self._work_of_all = (self.size + 1) * finishing_work(len(order), self.size)
        self._began, self._finishing = budget.work, 0.0

    def _marks(self, directions: Array) -> Array:
        padded = np.ones((len(directions), self.size + 1))
        padded[:, :-1] = directions
        members = np.empty((len(directions), self._columns.shape[1]), dtype=bool)
        step = max(_CACHED_ENTRIES // members.shape[1], 4)
        for start in range(0, len(padded), step):
            run = slice(start, start + step)
            np.greater_equal(padded[run] @ self._columns, 0, out=members[run])
        marks = self.bitsets.pack(members)
        counts = self.bitsets.weigh(marks)
        best = counts.argmin()
        self.target.improve(self.problem.base + counts[best], directions[best] @ self.problem.basis)
        return marks

    def _bounds(self, cones: ConeBatch) -> Array:
        return self._bound_of(np.bitwise_and.reduce(cones.marks, axis=0))

    def _split(self, cones: ConeBatch, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        marks = self._marks(middles)
        kept = np.array([pick(cones.marks, end) for end in ends[::-1]])
        shared = cones.marks.copy()
        for end in ends:
            place(shared, end, marks)
        decided = kept & np.bitwise_and.reduce(shared, axis=0)
        return marks, self._bound_of(decided)

    def _bound_of(self, decided: Array) -> Array:
        bounds = self.problem.base + self.bitsets.weigh(decided)
        for cut in self._cuts:
            # A flat's least count holds for every direction, so it can replace its decided rows anywhere.
            raised = self.problem.base + self.bitsets.weigh(decided & cut.others) + cut.count
            cut.closed += int(np.sum(self.target.is_above(bounds) & ~self.target.is_above(raised)))
            bounds = np.maximum(bounds, raised)
        return bounds

    def _treat_stalled(self, cones: ConeBatch) -> None:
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
                if self.target.is_above(cones.bounds[index]) and (words.tobytes(), count) not in tried:
                    tried.add((words.tobytes(), count))
                    self._try_beside(flat, generators.sum(axis=0))
            is_old = cones.ages[index] >= _OLD_AGE * self.size
            is_crowded = is_old or thickness < _CROWDED * np.ptp(generators, axis=0).max()
            if is_crowded and self.target.is_above(cones.bounds[index]):
                cones.bounds[index] = max(cones.bounds[index], count + self._finish(words, generators))

    def _finish(self, words: Array, generators: Array) -> float:
        """Return the least count of some rows within a cone, or 0 if that would be too much work as yet."""
        members = self.bitsets.members(words)
        work = finishing_work(len(members), self.size)
        splitting = self.budget.work - self._began - self._finishing
        if not len(members) or self._finishing + work > _FINISHING_SHARE * splitting:
            return 0.0
        self._finishing += work
        return self._enumerate(members, generators)

    def _finish_all(self) -> bool:
        """Enumerate everything once the search has taken as long as that will, so no tie can stall it."""
        if self.budget.work - self._began < self._work_of_all:
            return False
        for generators in covering_cones(self.size):
            self._enumerate(np.arange(len(self.problem.rows)), generators)
        return True

    def _enumerate(self, members: Array, generators: Array) -> float:
        problem = self.problem
        rows, tolerance, weights = problem.rows[members], problem.tolerance[members], problem.weights[members]
        count, direction = least_in_cone(rows, tolerance, weights, generators, self.budget)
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
        if len(self._flats) * len(key) > _MAX_FLAT_BYTES or len(self._flats) > _MAX_FLATS:
            self._flats.clear()
        members, flat = self.bitsets.members(words), None
        rows, tolerance = self.problem.rows[members], self.problem.tolerance[members]
        self.budget.spend(_SPAN_WORK)
        span, thickness = row_span(rows, tolerance) if len(members) else (rows, np.inf)
        if 0 < len(span) < self.size:
            flat = self._solve_flat(span, rows, tolerance, self.problem.weights[members])
            if flat.count > 0 and len(span) < self.size - 1:
                self._cuts.sort(key=lambda cut: -cut.closed)
                self._cuts[_MAX_CUTS - 1 :] = [_Cut(~words, flat.count)]
        self._flats[key] = flat, thickness
        return flat, thickness

    def _solve_flat(self, span: Array, rows: Array, tolerance: Array, weights: Array) -> _Flat:
        if len(span) == len(rows):
            return _Flat(span, 0.0, -np.linalg.pinv(rows).sum(axis=1))
        self.budget.spend(_FLAT_WORK)
        own = Target(math.inf, count_rounding=self.target.count_rounding)
        for _ in least_count(arrange(rows @ span.T, tolerance, weights), own, self.budget, MAX_BYTES / 8):
            pass
        assert own.direction is not None
        return _Flat(span, own.count, own.direction @ span)

    def _try_beside(self, flat: _Flat, centre: Array) -> None:
        """Step from the tie nearest to `centre` into the flat's best cell, as far as the other rows allow."""
        problem = self.problem
        on_tie, away = unit_rows(centre - flat.span @ centre @ flat.span), unit_rows(flat.direction)
        margins, slopes = problem.rows @ on_tie, problem.rows @ away
        closing = (margins < -_CLEAR * problem.tolerance) & (slopes > 0)
        direction = unit_rows(on_tie + (-margins[closing] / slopes[closing]).min(initial=1.0) / 2 * away)
        self.target.improve(problem.count(direction), direction @ problem.basis)

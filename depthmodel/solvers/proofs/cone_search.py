"""Branch and bound over simplicial cones of directions.

A margin that is concave and positively homogeneous, and nonnegative at every generator of a cone, is
nonnegative on the whole cone. So the samples that count at all generators bound the cone from below.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.precision import TOO_THIN
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.bitsets import Bitsets
from depthmodel.solvers.proofs.frontier import ConeBatch, Frontier, pick, place
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import SUM_ROUNDING

MAX_DIMENSION = 12  # The search starts from 2**dimension orthants.
_BATCH_ENTRIES, _BATCH_RANGE = 2**20, (8, 4096)  # Cones times samples in one step, and the cones alone.
_STEP_WORK = 1.5e-4  # Nominal seconds of a step, whatever its size.
_SHARE_OF_CONES = 0.2  # About this share of the cones in `expected_work` is ever opened.
_EDGE_BITS = 127  # Enough to number the 66 edges of the largest cone.
_SHORTEST_EDGE = 1e-29  # Squared. A narrower cone holds no cell that could be verified.


def expected_work(size: int, samples: int, counted: float) -> float:
    """Return the order of a cone search's work, where k samples count at the depth.

    The count stays near its least within an angle of about ``1 / sqrt(k)``. There a cone closes once it cuts
    about one sample, and so has a width of about ``1 / (k * size)``.
    """
    cones = (size * math.sqrt(max(counted, 1))) ** (size - 1)
    return _SHARE_OF_CONES * cones * _work_per_cone(size, samples)


def _work_per_cone(size: int, samples: int) -> float:
    return 6.5e-8 * size + 1.1e-9 * samples


class ConeSearch(ABC):
    """Halves cones until none can hold a count below the target's."""

    def __init__(self, size: int, weights: Array, target: Target, budget: Budget, max_bytes: float) -> None:
        self.size, self.target, self.budget = size, target, budget
        self.bitsets = Bitsets(weights)
        self.frontier = Frontier(int(np.clip(_BATCH_ENTRIES // len(weights), *_BATCH_RANGE)), max_bytes)
        self._first, self._second = np.triu_indices(size, 1)
        self._stuck = 0

    @abstractmethod
    def _marks(self, directions: Array) -> Array:
        """Return what is kept of new generators, and report any of them that beats the target."""

    @abstractmethod
    def _bounds(self, cones: ConeBatch) -> Array:
        """Bound whole cones."""

    @abstractmethod
    def _split(self, cones: ConeBatch, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        """Return the marks of the middles, and the bounds of the two halves that lack each end in turn."""

    def _treat_stalled(self, cones: ConeBatch) -> None:  # noqa: B027
        """Raise the bounds that splitting does not."""

    def _count_stuck(self, cones: ConeBatch, age: int, limit: int) -> None:
        """Give up once more than `limit` cones have been seen past an `age`."""
        self._stuck += int(np.count_nonzero(cones.ages > age))
        if self._stuck > limit:
            raise NotProvableError("its ties lie along a whole face, which splitting cannot close")

    def _finish_all(self) -> bool:
        """Settle the whole problem by other means if that has become the cheaper way, and say if it was."""
        return False

    def _roots(self) -> tuple[Array, Array]:
        """Return the first generators and their marks: those of the orthants."""
        # Turned at random, so that no generator lies on a tie of gridded data.
        axes = np.linalg.qr(np.random.default_rng(0).normal(size=(self.size, self.size))).Q
        signed = np.vstack([axes, -axes])
        sides = np.array(list(itertools.product((0, self.size), repeat=self.size))).T
        orthants = sides + np.arange(self.size)[:, None]
        return signed[orthants], self._marks(signed)[orthants]

    def _middles(self, sums: Array) -> Array:
        """Return the new generators, given the sums of the two ends of each edge."""
        return sums / np.sqrt(np.square(sums) @ np.ones(self.size))[:, None]

    def run(self) -> Iterator[float]:
        """Yield proven lower bounds, the last of which is the target's count."""
        generators, marks = self._roots()
        count = generators.shape[1]
        roots = ConeBatch(generators, marks, np.zeros(count), np.zeros(count, dtype=int))
        self.frontier.push(roots._replace(bounds=self._bounds(roots)))
        while self.target.is_above(self.frontier.lower_bound) and not self._finish_all():
            yield self.frontier.lower_bound
            self._step()
        yield self.target.count

    def _step(self) -> None:
        cones = self.frontier.pop()
        self._treat_stalled(cones)
        if not (is_open := self.target.is_above(cones.bounds)).all():
            cones = cones.take(np.flatnonzero(is_open))
        count = len(cones.bounds)
        samples = self.bitsets.count + self.bitsets.tabled
        self.budget.spend(_STEP_WORK + count * _work_per_cone(self.size, samples))
        if not count:
            return
        coordinates = cones.generators.transpose(0, 2, 1).copy()
        lengths = np.empty((len(self._first), count))
        for edge, (i, j) in enumerate(zip(self._first, self._second)):
            difference = coordinates[i] - coordinates[j]
            np.einsum("jc,jc->c", difference, difference, out=lengths[edge])
        # With each edge's number in the low bits of its length, one maximum finds both.
        longest = (lengths.view(np.int64) & ~_EDGE_BITS | np.arange(len(lengths))[:, None]).max(axis=0)
        ends = self._first.take(longest & _EDGE_BITS), self._second.take(longest & _EDGE_BITS)
        middles = self._middles(pick(cones.generators, ends[0]) + pick(cones.generators, ends[1]))
        marks, bounds = self._split(cones, ends, middles)
        bounds, is_wide = np.maximum(bounds, cones.bounds), longest.view(float) > _SHORTEST_EDGE
        halves, bounds = np.flatnonzero(self.target.is_above(bounds) & is_wide), bounds.ravel()
        batches = [halves]
        if len(halves) > self.frontier.batch_size:
            halves = halves[bounds[halves].argsort(kind="stable")]
            batches = np.array_split(halves, math.ceil(len(halves) / self.frontier.batch_size))
        for part in batches:
            parents, lost = part % count, np.concatenate(ends)[part]
            children = cones.take(parents)
            place(children.generators, lost, middles.take(parents, axis=0))
            place(children.marks, lost, marks.take(parents, axis=0))
            ages = np.where(bounds[part] > children.bounds, 0, children.ages + 1)
            self.frontier.push(children._replace(bounds=bounds[part], ages=ages))


def target_of(task: Task, lift: Callable[[Array], Array]) -> Target:
    """Return the best count so far as a target, which offers every better point that it is told of."""

    def offer(point: Array) -> None:
        task.offer(lift(point), flat=True)

    total = task.declared.form.total
    return Target(min(task.count, 2 * total), offer, count_rounding=SUM_ROUNDING * total)


def conclude(task: Task, bounds: Iterable[float]) -> None:
    """Claim rising bounds, and raise unless the last meets the witness."""
    for bound in bounds:
        task.prove(bound)
    if not task.is_solved:
        raise NotProvableError(TOO_THIN)

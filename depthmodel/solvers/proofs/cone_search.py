"""Branch and bound over simplicial cones of directions.

A simplicial cone in d dimensions consists of the nonnegative combinations of d generators. Let a margin be
linear in the direction, or at least concave and positively homogeneous. If it is nonnegative at every
generator, it is nonnegative throughout the cone. So the weight of the samples that count at all generators
is a lower bound on the count throughout the cone.

The search starts from the orthants. It discards a cone whose bound has reached the best known count, and
splits any other in two at the midpoint of its longest edge, where an *edge* joins two generators. With each
split it also tries a direction of the cone as a witness, usually that midpoint. When no cone is left, the
best known count is the least count. Until then, the least bound of the remaining cones is a proven bound. See
"Cones" on the manual's page "The mathematics".

`ConeSearch` does the branching. Its subclasses, in `linear`, `convex_slack`, `slack_budget` and
`quadratic_cone_search`, say how a cone is bounded.

The *frontier* is the queue of the open cones, which hands them out in batches, with the lowest bound first
while memory allows. Each cone carries an *evaluation* for each generator. That is whatever the subclass
computes there, such as the set of the samples that count, which `Bitsets` packs into bits.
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
from depthmodel.solvers.proofs.frontier import ConeBatch, Frontier, put_per_cone, take_per_cone
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array

# The most dimensions that are attempted, since the search starts from 2**dimension orthants.
MAX_DIMENSION = 12
# One step handles about this many pairs of a cone and a sample. More would use more memory, and fewer would
# spend more of the time in Python.
_BATCH_ENTRIES = 2**20
# The fewest cones in a full batch, however many samples there are.
_MIN_BATCH_SIZE = 8
# The most cones in a full batch, however few samples there are.
_MAX_BATCH_SIZE = 4096
# The nominal seconds of one step, whatever its size.
_WORK_PER_STEP = 1.5e-4
# The nominal seconds that splitting a cone takes for each dimension.
_WORK_PER_DIMENSION = 6.5e-8
# The nominal seconds that splitting a cone takes for each sample.
_WORK_PER_SAMPLE = 1.1e-9
# About this share of the cones that the formula in `expected_work` counts is ever examined.
_EXAMINED_SHARE = 0.2
# A mask of the seven lowest bits, which are enough to number the 66 edges of a cone in 12 dimensions.
_EDGE_MASK = 127
# A cone whose longest edge has a smaller squared length is dropped. It holds no cell that could be verified.
_MIN_SQUARED_EDGE = 1e-29

# For each cone of a batch, the positions among its generators of the two ends of the edge that is split.
EdgeEnds = tuple[Array, Array]


def expected_work(size: int, samples: int, counted: float) -> float:
    """Estimate the nominal seconds of a search in `size` dimensions, up to its order of magnitude.

    Let k be the number of samples that are `counted` along the best direction. The count stays near its least
    within an angle of about ``1 / sqrt(k)``. There a cone is discarded once only about one sample changes its
    sign inside, which happens at a width of about ``1 / (k * size)``. The ratio of the two angles, to the
    power ``size - 1``, is the number of cones.
    """
    cones = (size * math.sqrt(max(counted, 1))) ** (size - 1)
    return _EXAMINED_SHARE * cones * _work_per_cone(size, samples)


def _work_per_cone(size: int, samples: int) -> float:
    return _WORK_PER_DIMENSION * size + _WORK_PER_SAMPLE * samples


def dimension_refusal(size: int) -> str | None:
    """Return the refusal for a number of dimensions outside the range from 3 to `MAX_DIMENSION`."""
    if 2 < size <= MAX_DIMENSION:
        return None
    noun = "dimension" if size == 1 else "dimensions"
    return f"it has {size} {noun}, and branch and bound handles 3 to {MAX_DIMENSION}"


class ConeSearch(ABC):
    """Splits cones until none can hold a direction whose count is below the target's.

    Parameters
    ----------
    size : int
        The length of a direction, which is also the number of a cone's generators.
    weights : ndarray
        The weights of the samples, in descending order.
    target : Target
        The best known count, which the search lowers when it finds a better direction.
    budget : Budget
        The limits on time and work.
    max_bytes : float
        The memory for open cones.
    """

    def __init__(self, size: int, weights: Array, target: Target, budget: Budget, max_bytes: float) -> None:
        self.size = size
        self.target = target
        self.budget = budget
        self.bitsets = Bitsets(weights)
        batch_size = int(np.clip(_BATCH_ENTRIES // len(weights), _MIN_BATCH_SIZE, _MAX_BATCH_SIZE))
        self.frontier = Frontier(batch_size, max_bytes)
        # Edge e joins the generators at the positions _first_ends[e] and _second_ends[e].
        self._first_ends, self._second_ends = np.triu_indices(size, 1)
        self._n_stuck_cones = 0

    def run(self) -> Iterator[float]:
        """Yield a proven lower bound before each step, and finally the target's count."""
        generators, evaluations = self._initial_cones()
        n_cones = generators.shape[1]
        cones = ConeBatch(generators, evaluations, np.zeros(n_cones), np.zeros(n_cones, dtype=int))
        self.frontier.push(cones._replace(bounds=self._bounds(cones)))
        while self.target.is_above(self.frontier.lower_bound) and not self._finish_if_cheaper():
            yield self.frontier.lower_bound
            self._step()
        yield self.target.count

    @abstractmethod
    def _evaluate(self, directions: Array) -> Array:
        """Return the `ConeBatch.evaluations` of new generators, and report any that improves the target."""

    @abstractmethod
    def _bounds(self, cones: ConeBatch) -> Array:
        """Return a lower bound on the count throughout each cone."""

    @abstractmethod
    def _split(self, cones: ConeBatch, ends: EdgeEnds, midpoints: Array) -> tuple[Array, Array]:
        """Return the evaluations at the midpoints, and the bounds of the halves with the shape (2, cones).

        Half ``k`` of a cone has the midpoint in place of its generator at the position ``ends[k]``.
        """

    def _tighten_stalled_bounds(self, cones: ConeBatch) -> None:  # noqa: B027
        """Raise, in place, bounds that splitting has failed to raise. By default this does nothing."""

    def _finish_if_cheaper(self) -> bool:
        """Solve the whole problem by other means if that has become cheaper, and tell whether it did."""
        return False

    def _initial_cones(self) -> tuple[Array, Array]:
        """Return the generators of the orthants, and the evaluations at them."""
        # The axes are rotated at random, so that no generator lies on a tie of data from a grid.
        axes = np.linalg.qr(np.random.default_rng(0).normal(size=(self.size, self.size))).Q
        signed_axes = np.vstack([axes, -axes])
        # Column c of `orthants` indexes the generators of one orthant: for each axis, it or its opposite.
        offsets = np.array(list(itertools.product((0, self.size), repeat=self.size))).T
        orthants = offsets + np.arange(self.size)[:, None]
        return signed_axes[orthants], self._evaluate(signed_axes)[orthants]

    def _midpoints(self, sums: Array) -> Array:
        """Return the new generators, given the sum of the two ends of each edge. They are unit vectors."""
        return sums / np.sqrt(np.square(sums) @ np.ones(self.size))[:, None]

    def _reduce_batch_size(self) -> None:
        """Take fewer cones a step, in a search that holds a float for each sample at each generator."""
        self.frontier.batch_size = max(self.frontier.batch_size // (4 * self.size), _MIN_BATCH_SIZE)

    def _give_up_if_stuck(self, cones: ConeBatch, max_splits: int, max_cones: int) -> None:
        """Raise `NotProvableError` once the search has met more than `max_cones` stuck cones in all.

        A cone is *stuck* if more than `max_splits` splits in a row have failed to raise its bound.
        """
        self._n_stuck_cones += int(np.count_nonzero(cones.stalled_splits > max_splits))
        if self._n_stuck_cones > max_cones:
            raise NotProvableError(
                "its ties lie along a whole face of a cone of directions, "
                "which branch and bound cannot resolve"
            )

    def _step(self) -> None:
        """Take a batch of cones from the frontier, split each, and put back the halves that stay open."""
        cones = self.frontier.pop()
        self._tighten_stalled_bounds(cones)
        is_open = self.target.is_above(cones.bounds)
        if not is_open.all():
            cones = cones.take(np.flatnonzero(is_open))
        n_cones = len(cones.bounds)
        # A sample that is heavier than the lightest takes a look-up in a table too, and so is priced twice.
        samples = self.bitsets.n_samples + self.bitsets.n_heavier
        self.budget.spend(_WORK_PER_STEP + n_cones * _work_per_cone(self.size, samples))
        if not n_cones:
            return

        ends, squared_lengths = self._longest_edges(cones.generators)
        midpoints = self._midpoints(
            take_per_cone(cones.generators, ends[0]) + take_per_cone(cones.generators, ends[1])
        )
        evaluations, bounds = self._split(cones, ends, midpoints)
        bounds = np.maximum(bounds, cones.bounds)

        # Half k of cone c has the index k * n_cones + c.
        open_halves = np.flatnonzero(self.target.is_above(bounds) & (squared_lengths > _MIN_SQUARED_EDGE))
        bounds = bounds.ravel()
        for halves in self._batches_by_bound(open_halves, bounds):
            parents = halves % n_cones
            replaced = np.concatenate(ends)[halves]
            children = cones.take(parents)
            put_per_cone(children.generators, replaced, midpoints.take(parents, axis=0))
            put_per_cone(children.evaluations, replaced, evaluations.take(parents, axis=0))
            stalled_splits = np.where(bounds[halves] > children.bounds, 0, children.stalled_splits + 1)
            self.frontier.push(children._replace(bounds=bounds[halves], stalled_splits=stalled_splits))

    def _longest_edges(self, generators: Array) -> tuple[EdgeEnds, Array]:
        """Return the ends of each cone's longest edge, and its squared length."""
        coordinates = generators.transpose(0, 2, 1).copy()
        squared_lengths = np.empty((len(self._first_ends), generators.shape[1]))
        for edge, (i, j) in enumerate(zip(self._first_ends, self._second_ends)):
            difference = coordinates[i] - coordinates[j]
            np.einsum("jc,jc->c", difference, difference, out=squared_lengths[edge])
        # Positive floats sort as their bit patterns do. With each edge's number in the lowest bits of its
        # length, one maximum therefore finds both the length and the number.
        edge_numbers = np.arange(len(squared_lengths))[:, None]
        longest = (squared_lengths.view(np.int64) & ~_EDGE_MASK | edge_numbers).max(axis=0)
        edges = longest & _EDGE_MASK
        return (self._first_ends.take(edges), self._second_ends.take(edges)), longest.view(float)

    def _batches_by_bound(self, indices: Array, bounds: Array) -> list[Array]:
        """Divide some indices into batches that are not too large, with similar `bounds` in each batch."""
        if len(indices) <= self.frontier.batch_size:
            return [indices]
        indices = indices[bounds[indices].argsort(kind="stable")]
        return np.array_split(indices, math.ceil(len(indices) / self.frontier.batch_size))


def target_of(task: Task, lift: Callable[[Array], Array]) -> Target:
    """Return the task's best count as a target, which lifts each better point and offers it to the task."""

    def offer(point: Array) -> None:
        task.offer(lift(point), flat=True)

    total = task.declared.form.total
    # Before any witness is known, the target is a finite number above every count.
    return Target(min(task.count, 2 * total), offer, count_rounding=task.incumbent.count_rounding)


def prove_bounds(task: Task, bounds: Iterable[float]) -> None:
    """Report rising bounds to the task, and raise `NotProvableError` unless the last meets the witness."""
    for bound in bounds:
        task.prove(bound)
    if not task.is_solved:
        raise NotProvableError(TOO_THIN)

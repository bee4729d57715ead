"""`Family`: the interface for the problems of many candidates that are solved without their declarations.

A *family* holds the problems of many candidates as arrays. The candidates *share their rows* if the
influences of all come from one matrix with a row per sample. In halfspace depth, for example, candidate j has
the influences ``rows - centres[j]``.

In very few dimensions a family proves all its depths at once, by an angular sweep. In more dimensions a
family whose candidates share their rows anneals them as a stack (`search.joint_search`). That search runs in
float32, so the family counts each witness again in float64, with error bounds.

Directions here are rows in the user's coordinates, and values are depths, not counts. A depth of NaN means
that the batch has no reliable answer, and that the candidate needs a solve of its own.

The kinds of family are in `location_family` and `arrangement_family`, and `family_choice` picks one.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from depthmodel.compiler import declaration
from depthmodel.compiler.influences import summation_rtol
from depthmodel.compiler.lowering import lower
from depthmodel.inputs.data import Data
from depthmodel.inputs.settings import Settings
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner
from depthmodel.language.objective import Depth
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs.planar_batch import planar_counts
from depthmodel.solvers.search.joint_search import anneal_stacks, disagrees_with_score
from depthmodel.solvers.search.surrogates import DirectionStep
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.statistics import Projection
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices, unit_rows

# This many margins in float64, or twice as many in float32, stay in the processor's cache.
_CACHED_MARGINS = 2**16
# One planar sweep takes this many samples over all its candidates, so that it stays in the cache too.
_SAMPLES_PER_SWEEP = 16_000
# An array with one number per candidate and sample has about this many entries at most, which take 16 MB.
MAX_BATCH_ENTRIES = 2**21
# A search gets at least this many candidates, however large the sample is.
_MIN_SEARCH_BATCH = 8
# A search gets at most this many candidates. They repay its set-up, and leave blocks for several workers.
_MAX_SEARCH_BATCH = 512
# A stack has at least this many candidates if the search has as many. With fewer, Python's overhead shows.
_MIN_STACK_SIZE = 32
# A stack has at most this many candidates. The last stack is filled with copies, so more would waste work.
_MAX_STACK_SIZE = 128


class AttainedDepths(NamedTuple):
    """One depth per candidate, each of which is attained along its row of `directions`."""

    values: Array
    directions: Array

    def minimum(self, other: "AttainedDepths") -> "AttainedDepths":
        """Return the lower of the two depths for each candidate, with its direction."""
        is_lower = other.values < self.values
        values = np.where(is_lower, other.values, self.values)
        return AttainedDepths(values, np.where(is_lower[:, None], other.directions, self.directions))


class Family(ABC):
    """The problems of `count` candidates, each with `samples` influences of one `dimension`."""

    def __init__(self, count: int, samples: int, dimension: int) -> None:
        self.count = count
        self.samples = samples
        self.dimension = dimension

    @property
    def is_provable(self) -> bool:
        """Whether `exact_depths` applies. Its proofs then cost little more than a search."""
        return self.dimension <= 2

    def proof_batch_size(self, total: int) -> int:
        """Return how many of `total` such candidates to prove at once, or 0 if separate solves are faster."""
        return max(_SAMPLES_PER_SWEEP // self.samples, 1)

    @abstractmethod
    def exact_depths(self) -> Array:
        """Return the proven depth of each candidate, or NaN where the proof does not close."""

    @property
    def search_batch_size(self) -> int:
        """How many such candidates to search at once, or 0 if each needs a problem of its own."""
        return 0


class ExplicitFamily(Family):
    """Counts whose influences are written out, in the shape ``(candidates, dimension, n)``."""

    def __init__(self, influences: Data) -> None:
        super().__init__(len(influences), influences.shape[2], influences.shape[1])
        self._influences = influences

    def exact_depths(self) -> Array:
        """Sort each candidate's influences by angle, and sweep the circle of directions."""
        return planar_counts(self._influences)[0] / self.samples


class SharedRowsFamily(Family):
    """Problems that share their rows, and so can be searched in the same coordinates.

    A subclass defines `_depths_along` and `_direction_step`.

    Attributes
    ----------
    task : Task
        One compiled problem on those rows, which supplies the coordinates.
    """

    task: Task

    @property
    def search_batch_size(self) -> int:
        """How many such candidates to search at once, or 0 if each needs a problem of its own."""
        coordinates = self.task.reduced.coordinates
        if self.samples <= self.dimension or coordinates.basis is None or not coordinates.size:
            return 0
        return _nearest_power_of_two(MAX_BATCH_ENTRIES / self.samples, _MIN_SEARCH_BATCH, _MAX_SEARCH_BATCH)

    def search(self, effort: str, seed: int, shares_witnesses: bool) -> AttainedDepths:
        """Anneal a direction for each candidate, and return the depth that it attains.

        If `shares_witnesses` is true, the candidates also try each other's witnesses. Otherwise no depth
        depends on the other candidates. If the depth in float64 is far from the annealer's own value in
        float32, its *score*, the result is NaN unless some direction attains the depth 0.
        """
        steps = [self._direction_step(indices) for indices in self._stack_indices()]
        outcomes = anneal_stacks(steps, effort, seed, shares_witnesses)
        directions, scores = next(outcomes)
        found = self._evaluate(directions[: self.count])

        objective = steps[0].objective
        counts = found.values * objective.total
        is_unreliable = disagrees_with_score(counts, scores[: self.count], objective.total / self.samples)

        for directions in self._extra_directions():
            found = found.minimum(self._evaluate(directions))
        for directions, _ in outcomes:  # There is a second outcome only if witnesses are shared.
            found = found.minimum(self._evaluate(directions[: self.count]))
        values = np.where(is_unreliable & (found.values > 0), np.nan, found.values)
        return AttainedDepths(values, found.directions)

    def _stack_indices(self) -> Array:
        """Return the candidates' indices, with one row per stack.

        The last stack is filled up with copies of the last candidate. A smaller matrix product could round
        differently, and a depth would then depend on the number of candidates.
        """
        size = _nearest_power_of_two(2 * _CACHED_MARGINS / self.samples, _MIN_STACK_SIZE, _MAX_STACK_SIZE)
        size = min(size, self.search_batch_size)
        padding = -self.count % size
        return np.arange(self.count + padding).clip(max=self.count - 1).reshape(-1, size)

    def _evaluate(self, directions: Array) -> AttainedDepths:
        """Return the depth of each candidate along its row of directions, or infinity for a row of zeros."""
        directions = unit_rows(directions)
        parts = block_slices(self.count, _CACHED_MARGINS // self.samples)
        values = np.concatenate([self._depths_along(directions[part], part) for part in parts])
        return AttainedDepths(np.where(directions.any(axis=1), values, np.inf), directions)

    def _attained_bounds(self, bounds: Array, witnesses: Array, total: float) -> AttainedDepths:
        """Return the depths whose lower bound is attained by a witness, and NaN for the others.

        `bounds` are counts out of `total`. `witnesses` holds two directions per candidate, in the shape
        ``(2, count, size)``. In two dimensions only the first of them is needed.
        """
        found = self._evaluate(witnesses[0])
        if self.dimension > 2:
            found = found.minimum(self._evaluate(witnesses[1]))
        is_attained = np.abs(found.values * total - bounds) <= self.task.incumbent.count_rounding
        return AttainedDepths(np.where(is_attained, found.values, np.nan), found.directions)

    def _share_counted(self, margins: Array, errors: Array) -> Array:
        """Return the share of each row of margins that is not below zero by more than its error."""
        return (self.samples - np.count_nonzero(margins < -errors, axis=1)) / self.samples

    def _extra_directions(self) -> list[Array]:
        """Return promising directions that the search would miss, in arrays with one row per candidate."""
        return []

    @abstractmethod
    def _depths_along(self, directions: Array, part: slice) -> Array:
        """Return the depths that a slice of the candidates attain along their unit directions, in float64."""

    @abstractmethod
    def _direction_step(self, indices: Array) -> DirectionStep:
        """Return the direction step for the stack of the candidates with these indices."""


def compile_task(rows: Data, statistic: Projection | None = None) -> Task:
    """Compile the depth whose influences are `rows`, with all directions admissible."""
    depth = Depth(inner(Direction(rows.shape[1]), rows), statistic=statistic)
    return Task(Subproblem(lower(declaration.check(depth, [])), None, Budget()), Settings())


def inner_product_errors(array: Data) -> Array:
    """Bound what each entry adds to the error of its row's inner product, per unit of a direction's entry."""
    return array.error + summation_rtol(array.shape[1]) * np.abs(array.value)


def _nearest_power_of_two(size: float, least: int, most: int) -> int:
    """Return the power of two that is nearest to a size, between two limits.

    With powers of two, a full block of candidates splits into whole stacks.
    """
    return 2 ** round(np.log2(np.clip(size, least, most)))

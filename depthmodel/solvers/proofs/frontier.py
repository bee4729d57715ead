"""The cones that a branch and bound has yet to examine, stored in batches and in bounded memory.

`ConeSearch` handles up to thousands of cones in each NumPy operation, so cones are stored and handed out as a
`ConeBatch`. The `Frontier` is the queue of those batches. It hands out the lowest bound first, and changes to
depth-first order while it is over its limit of memory.
"""

import math
from typing import NamedTuple

import numpy as np

from depthmodel.utilities.array_types import Array

# The memory, in bytes, for all open cones of one proof. Beyond it the search goes depth first.
MAX_BYTES = 200 * 2**20


class ConeBatch(NamedTuple):
    """Simplicial cones, each of which consists of the nonnegative combinations of its generators.

    Attributes
    ----------
    generators : ndarray of shape (generators, cones, size)
    evaluations : ndarray of shape (generators, cones, ...)
        What the search has computed at each generator, such as the set of samples that count there.
    bounds : ndarray of shape (cones,)
        No direction in the cone has a lower count.
    stalled_splits : ndarray of shape (cones,)
        The number of splits since the cone's bound last rose.
    """

    generators: Array
    evaluations: Array
    bounds: Array
    stalled_splits: Array

    def take(self, indices: Array) -> "ConeBatch":
        """Return a copy of the cones with these indices."""
        return ConeBatch(
            self.generators.take(indices, axis=1),
            self.evaluations.take(indices, axis=1),
            self.bounds[indices],
            self.stalled_splits[indices],
        )

    @staticmethod
    def join(batches: list["ConeBatch"]) -> "ConeBatch":
        """Return the cones of several batches as one batch."""
        if len(batches) == 1:
            return batches[0]
        return ConeBatch(*(np.hstack(arrays) for arrays in zip(*batches)))


def take_per_cone(array: Array, positions: Array) -> Array:
    """Return ``array[positions[c], c]`` for each cone ``c``: the entry of one chosen generator."""
    n_cones = array.shape[1]
    return array.reshape(-1, *array.shape[2:]).take(positions * n_cones + np.arange(n_cones), axis=0)


def put_per_cone(array: Array, positions: Array, entries: Array) -> None:
    """Set ``array[positions[c], c] = entries[c]`` for each cone ``c``. The array must be contiguous."""
    n_cones = array.shape[1]
    # Viewed as opaque records, whole entries are copied at once, which is several times faster.
    record = np.dtype((np.void, array.itemsize * math.prod(array.shape[2:])))
    array.ravel().view(record).put(positions * n_cones + np.arange(n_cones), entries.ravel().view(record))


class Frontier:
    """The queue of open cones. It hands out the lowest bounds first, which raises the overall bound soonest.

    While its cones take more than `max_bytes`, it hands out the newest instead. That finishes subtrees, and
    so frees memory. `batch_size` is about the number of cones that a search handles in one step.
    """

    def __init__(self, batch_size: int, max_bytes: float) -> None:
        self.batch_size = batch_size
        self.max_bytes = max_bytes
        self._batches: list[ConeBatch] = []
        self._least_bounds: list[float] = []
        self._bytes = 0

    @property
    def lower_bound(self) -> float:
        """The least bound of any open cone."""
        return min(self._least_bounds, default=math.inf)

    def push(self, cones: ConeBatch) -> None:
        """Add a batch, unless it is empty."""
        if len(cones.bounds):
            self._batches.append(cones)
            self._least_bounds.append(float(cones.bounds.min()))
            self._bytes += _bytes_of(cones)

    def pop(self) -> ConeBatch:
        """Remove and return whole batches, until they hold over half of `batch_size` or none is left."""
        taken: list[ConeBatch] = []
        is_depth_first = self._bytes > self.max_bytes
        while self._batches and sum(len(cones.bounds) for cones in taken) <= self.batch_size // 2:
            if is_depth_first:
                index = -1
            else:
                index = self._least_bounds.index(self.lower_bound)
            self._least_bounds.pop(index)
            taken.append(self._batches.pop(index))
            self._bytes -= _bytes_of(taken[-1])
        return ConeBatch.join(taken)


def _bytes_of(cones: ConeBatch) -> int:
    return cones.generators.nbytes + cones.evaluations.nbytes

"""The open cones of a branch and bound, in batches and in bounded memory."""

import math
from typing import NamedTuple

import numpy as np

from depthmodel.utilities.array_types import Array

MAX_BYTES = 200 * 2**20  # For all open cones of a proof.


class ConeBatch(NamedTuple):
    """Simplicial cones. The cone is the second axis of the first two arrays.

    Attributes
    ----------
    generators : ndarray
        Unit vectors.
    marks : ndarray
        What the search knows at each generator.
    bounds : ndarray
        No direction in the cone has a lower count.
    ages : ndarray
        The number of splits since the bound last rose.
    """

    generators: Array
    marks: Array
    bounds: Array
    ages: Array

    def take(self, indices: Array) -> "ConeBatch":
        """Copy some of the cones."""
        generators, marks = self.generators.take(indices, axis=1), self.marks.take(indices, axis=1)
        return ConeBatch(generators, marks, self.bounds[indices], self.ages[indices])

    @staticmethod
    def join(batches: list["ConeBatch"]) -> "ConeBatch":
        """Put batches together."""
        if len(batches) == 1:
            return batches[0]
        generators, marks, bounds, ages = zip(*batches)
        return ConeBatch(np.hstack(generators), np.hstack(marks), np.hstack(bounds), np.hstack(ages))


def pick(array: Array, generators: Array) -> Array:
    """Return the entry of one chosen generator of each cone."""
    count = array.shape[1]
    return array.reshape(-1, *array.shape[2:]).take(generators * count + np.arange(count), axis=0)


def place(array: Array, generators: Array, entries: Array) -> None:
    """Overwrite the entry of one chosen generator of each cone."""
    # As opaque records, whole entries are copied at once, several times faster than by rows.
    count, record = array.shape[1], np.dtype((np.void, array.itemsize * math.prod(array.shape[2:])))
    array.ravel().view(record).put(generators * count + np.arange(count), entries.ravel().view(record))


class Frontier:
    """Hands out the lowest bounds first, which raises the overall bound soonest.

    Once memory is short it hands out the newest cones, which finishes subtrees and frees it.
    """

    def __init__(self, batch_size: int, max_bytes: float) -> None:
        self.batch_size, self.max_bytes = batch_size, max_bytes
        self._batches: list[ConeBatch] = []
        self._bounds: list[float] = []
        self._bytes = 0

    @property
    def lower_bound(self) -> float:
        """The least bound of any open cone."""
        return min(self._bounds, default=math.inf)

    def push(self, cones: ConeBatch) -> None:
        """Add a batch."""
        if len(cones.bounds):
            self._batches.append(cones)
            self._bounds.append(float(cones.bounds.min()))
            self._bytes += cones.generators.nbytes + cones.marks.nbytes

    def pop(self) -> ConeBatch:
        """Remove about one batch's worth of cones."""
        taken: list[ConeBatch] = []
        newest_first = self._bytes > self.max_bytes
        while self._batches and sum(len(cones.bounds) for cones in taken) < self.batch_size // 2 + 1:
            index = -1 if newest_first else self._bounds.index(min(self._bounds))
            self._bounds.pop(index)
            taken.append(self._batches.pop(index))
            self._bytes -= taken[-1].generators.nbytes + taken[-1].marks.nbytes
        return ConeBatch.join(taken)

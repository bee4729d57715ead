"""Count the samples over a regular grid of directions in a cone, with one bit for each sample.

A cone in which hundreds of samples change sides would need hundreds of splits. One matrix product tells on
which side each sample is at every node of a grid, and that decides most of the grid's cells at once.
"""

import itertools
import math
from functools import cache

import numpy as np

from depthmodel.typing import Array
from depthmodel.utilities.tolerances import FLOAT32_ROUNDING

_MIN_SAMPLES = 128  # With fewer samples that change sides, splitting a cone is as fast as a grid.
_MAX_SAMPLES = 2000  # With more, the finest grid leaves most cells undecided, so the cone is split first.
_SAMPLES_PER_STEP = 8  # An edge of the cone gets one step of the grid for this many samples.
_MAX_STEPS = {2: 64, 3: 32, 4: 13}  # By dimension. Beyond these, a fine enough grid has too many cells.
_WORD = 64  # Bits.


def is_faster(sample_counts: Array, dimension: int) -> Array:
    """Tell for which cones a grid is faster than splitting, by how many samples change sides in each."""
    return (dimension in _MAX_STEPS) & (sample_counts >= _MIN_SAMPLES) & (sample_counts <= _MAX_SAMPLES)


class Grid:
    """The sides of some samples at the nodes of a grid, as far as float32 tells them for certain.

    Parameters
    ----------
    margins : ndarray
        One row for each generator of a simplicial cone, and one column for each sample.
    tolerances, weights : ndarray
        One entry for each sample. The weights are whole numbers.

    Attributes
    ----------
    nodes : ndarray
        One row for each node, with the shares of the generators in it. The interior nodes come first.
    cells : ndarray
        One column for each cell, with the positions of its nodes.
    """

    def __init__(self, margins: Array, tolerances: Array, weights: Array) -> None:
        dimension, count = margins.shape
        steps = min(math.ceil(count / _SAMPLES_PER_STEP), _MAX_STEPS[dimension])
        self.nodes, self.cells, self._interior = _subdivision(dimension, steps)
        width = math.ceil(count / _WORD) * _WORD

        # Each column is scaled so that a margin beyond 1 is neither a tie nor a rounding error.
        scaled = np.zeros((dimension, width), dtype=np.float32)
        scaled[:, :count] = margins / (tolerances + FLOAT32_ROUNDING * np.abs(margins).max(axis=0))
        at_nodes = self.nodes.astype(np.float32) @ scaled
        self._above = _packed(at_nodes > 1)
        self._below = _packed(at_nodes < -1)
        self._count = count

        whole = np.zeros(width, dtype=int)
        whole[:count] = weights
        digits = np.arange(int(whole.max()).bit_length())
        self._digits = _packed(whole >> digits[:, None] & 1)

    def least_node(self) -> tuple[Array, float]:
        """Return the interior node at which the fewest samples may count, and how many those are."""
        counts = self._weight(~self._below[:, : self._interior])
        return self.nodes[counts.argmin()], counts.min()

    def open_cells(self, missing: float) -> tuple[Array, Array, Array]:
        """Find the cells in which fewer than `missing` samples are certain to count throughout.

        Returns the nodes of each, how many samples it still lacks, and which samples are undecided in it.
        """
        above = np.bitwise_and.reduce(self._above.take(self.cells, axis=1), axis=1)
        lacking = missing - self._weight(above)
        is_open = lacking > 0
        cells = self.cells[:, is_open]
        below = np.bitwise_and.reduce(self._below.take(cells, axis=1), axis=1)
        undecided = np.ascontiguousarray(~(above[:, is_open] | below).T)
        is_undecided = np.unpackbits(undecided.view(np.uint8), axis=1, count=self._count).view(bool)
        return self.nodes[cells.T], lacking[is_open], is_undecided

    def _weight(self, sets: Array) -> Array:
        """Return the weight of each column's set of samples, one binary digit of the weights at a time."""
        total = np.zeros(sets.shape[1], dtype=int)
        for digit, has_digit in enumerate(self._digits.T):
            total += np.bitwise_count(sets & has_digit[:, None]).sum(axis=0, dtype=int) << digit
        return total


def _packed(flags: Array) -> Array:
    """Pack each row of flags into a column of words."""
    return np.ascontiguousarray(np.packbits(flags).view(np.uint64).reshape(len(flags), -1).T)


@cache
def _subdivision(dimension: int, steps: int) -> tuple[Array, Array, int]:
    """Return the nodes and cells of Freudenthal's subdivision of a simplex, and how many nodes are interior.

    The simplex is the set of points whose coordinates rise from 0 to `steps`. A cell starts at a whole
    point, and takes one step along each axis, in some order.
    """
    axes = dimension - 1
    starts = np.array(list(itertools.combinations_with_replacement(range(steps), axes)))
    orders = np.array(list(itertools.permutations(range(axes))))
    paths = orders[:, None, :] < np.arange(dimension)[:, None]
    corners = (starts[:, None, None] + paths).reshape(-1, dimension, axes)
    shares = np.diff(corners, axis=2, prepend=0, append=steps)
    shares = shares[(shares >= 0).all(axis=(1, 2))].reshape(-1, dimension)
    is_on_boundary = (shares == 0).any(axis=1)
    rows, cells = np.unique(np.c_[is_on_boundary, shares], axis=0, return_inverse=True)
    return rows[:, 1:] / steps, cells.reshape(-1, dimension).T.copy(), int((rows[:, 0] == 0).sum())

"""Count the samples over a regular grid of directions in a cone, with one bit for each sample.

To show that a vertex is deep enough, `vertex_depths` splits a cone of directions until enough samples count
throughout each part. If the margins of hundreds of samples change sign within the cone, that takes hundreds
of splits. A grid makes them all at once. It is Freudenthal's subdivision of the cone into small simplices,
whose corners are the grid's *nodes*.

The cone consists of the nonnegative combinations of its *generators*, of which there are as many as
dimensions. Only signs matter, so the grid covers the simplex of their convex combinations. In three
dimensions that is a triangle, and with k steps on each edge it falls into ``k**2`` small triangles.

One matrix product gives the sign of every margin at every node. A sample counts throughout a simplex if its
margin is positive at all the nodes of that simplex. With the signs packed into bits, that is a bitwise "and".
Most simplices then have enough samples, and only the others go back to `vertex_depths`.
"""

import itertools
import math
from functools import cache

import numpy as np

from depthmodel.typing import Array
from depthmodel.utilities.tolerances import FLOAT32_ROUNDING

# If fewer samples than this change sign within a cone, splitting it is as fast as a grid.
_MIN_SAMPLES = 128
# If more samples than this do, the finest grid leaves most simplices undecided, so the cone is split first.
_MAX_SAMPLES = 2000
# An edge of the cone gets one step of the grid for this many samples.
_SAMPLES_PER_STEP = 8
# An edge has at most this many steps, by dimension. In more dimensions a fine enough grid is too large.
_MAX_STEPS = {2: 64, 3: 32, 4: 13}
# The signs are packed into words of this many bits.
_WORD_BITS = 64


def is_faster(sample_counts: Array, dimension: int) -> Array:
    """Tell for which cones a grid is faster than splitting, by how many samples change sign in each."""
    return (dimension in _MAX_STEPS) & (sample_counts >= _MIN_SAMPLES) & (sample_counts <= _MAX_SAMPLES)


class DirectionGrid:
    """The signs of some samples' margins at the nodes of a grid, as far as float32 tells them for certain.

    Parameters
    ----------
    margins : ndarray
        One row for each generator of a simplicial cone, and one column for each sample.
    tolerances, weights : ndarray
        One entry for each sample. The weights are whole numbers.

    Attributes
    ----------
    nodes : ndarray
        One row for each node, with its coefficients as a convex combination of the generators. The interior
        nodes come first.
    simplices : ndarray
        One column for each simplex, with the positions of its nodes.
    """

    def __init__(self, margins: Array, tolerances: Array, weights: Array) -> None:
        dimension, sample_count = margins.shape
        steps = min(math.ceil(sample_count / _SAMPLES_PER_STEP), _MAX_STEPS[dimension])
        self.nodes, self.simplices, self._interior_count = _subdivision(dimension, steps)
        self._sample_count = sample_count
        padded_count = math.ceil(sample_count / _WORD_BITS) * _WORD_BITS

        # Each column is scaled so that a margin beyond 1 is neither a tie nor a rounding error.
        scaled = np.zeros((dimension, padded_count), dtype=np.float32)
        scaled[:, :sample_count] = margins / (tolerances + FLOAT32_ROUNDING * np.abs(margins).max(axis=0))
        at_nodes = self.nodes.astype(np.float32) @ scaled
        self._positive = _pack_bits(at_nodes > 1)
        self._negative = _pack_bits(at_nodes < -1)

        # Column j of this array is the set of samples whose weight has a 1 as its binary digit j.
        whole_weights = np.zeros(padded_count, dtype=int)
        whole_weights[:sample_count] = weights
        digits = np.arange(int(whole_weights.max()).bit_length())
        self._weight_digits = _pack_bits(whole_weights >> digits[:, None] & 1)

    def lightest_node(self) -> tuple[Array, float]:
        """Return the interior node at which the samples that may count weigh least, and that weight.

        The cone's boundary is left out, because samples that the caller has dropped may count there.
        """
        weights = self._total_weights(~self._negative[:, : self._interior_count])
        return self.nodes[weights.argmin()], weights.min()

    def open_simplices(self, missing: float) -> tuple[Array, Array, Array]:
        """Find the simplices in which the samples that certainly count throughout weigh less than `missing`.

        Returns
        -------
        nodes : ndarray of shape (simplices, dimension, dimension)
            The nodes of each such simplex, as rows.
        still_missing : ndarray of shape (simplices,)
            The weight that each still lacks.
        is_undecided : ndarray of shape (simplices, samples)
            Which samples have no certain sign throughout each.
        """
        positive = np.bitwise_and.reduce(self._positive.take(self.simplices, axis=1), axis=1)
        still_missing = missing - self._total_weights(positive)
        is_open = still_missing > 0
        simplices = self.simplices[:, is_open]
        negative = np.bitwise_and.reduce(self._negative.take(simplices, axis=1), axis=1)
        undecided = np.ascontiguousarray(~(positive[:, is_open] | negative).T)
        is_undecided = np.unpackbits(undecided.view(np.uint8), axis=1, count=self._sample_count).view(bool)
        return self.nodes[simplices.T], still_missing[is_open], is_undecided

    def _total_weights(self, sets: Array) -> Array:
        """Return the weight of each column's set of samples, one binary digit of the weights at a time."""
        total = np.zeros(sets.shape[1], dtype=int)
        for digit, has_digit in enumerate(self._weight_digits.T):
            total += np.bitwise_count(sets & has_digit[:, None]).sum(axis=0, dtype=int) << digit
        return total


def _pack_bits(flags: Array) -> Array:
    """Pack each row of flags into a column of 64-bit words."""
    return np.ascontiguousarray(np.packbits(flags).view(np.uint64).reshape(len(flags), -1).T)


@cache
def _subdivision(dimension: int, steps: int) -> tuple[Array, Array, int]:
    """Return Freudenthal's subdivision of a simplex with `dimension` corners, with `steps` on each edge.

    The three values are the `nodes` and the `simplices` of a `DirectionGrid`, and the number of interior
    nodes. The large simplex is taken as the set of points whose coordinates ascend from 0 to `steps`. A small
    simplex starts at a point with whole coordinates, and takes one step along each axis, in some order.
    """
    axis_count = dimension - 1
    starts = np.array(list(itertools.combinations_with_replacement(range(steps), axis_count)))
    orders = np.array(list(itertools.permutations(range(axis_count))))
    paths = orders[:, None, :] < np.arange(dimension)[:, None]
    corners = (starts[:, None, None] + paths).reshape(-1, dimension, axis_count)
    # The differences of a corner's coordinates are its shares of the generators, times `steps`. A small
    # simplex with a negative share lies outside the large one.
    shares = np.diff(corners, axis=2, prepend=0, append=steps)
    shares = shares[(shares >= 0).all(axis=(1, 2))].reshape(-1, dimension)
    # With this flag as their first entry, the interior nodes are sorted to the front.
    is_on_boundary = (shares == 0).any(axis=1)
    nodes, positions = np.unique(np.c_[is_on_boundary, shares], axis=0, return_inverse=True)
    interior_count = int((nodes[:, 0] == 0).sum())
    return nodes[:, 1:] / steps, positions.reshape(-1, dimension).T.copy(), interior_count

"""The fixed part of the margins, as a linear operator with a bound on its rounding error.

`Influences` maps directions to margins. It is a sum of terms, each of which acts on some coordinates of the
direction. A `DenseTerm` stores its influences as a matrix. An `OuterTerm` stores only the two factors of the
influences ``left[i] right[i]^T``, which saves memory and time in a regression with many responses.

A margin within its error bound counts as a tie. That bound adds three parts: the error that the data already
carry, the usual forward error of an inner product in floating point, and the error that the direction has
from its projection onto the influence space.

In all methods, `directions` has one flat direction per row, and the margins come back in the shape
``(directions, samples)``. The argument `rows` selects samples, and `direction_errors` bounds the error of
each entry of `directions`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.inputs.data import Data
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices
from depthmodel.utilities.tolerances import EPSILON

# The value of `rows` that selects all samples.
EVERY_ROW = slice(None)
# Large products are computed in chunks of about this many entries, which fit in the processor's cache.
_CHUNK_ENTRIES = 2**18
# A chunk has at least this many samples, so that the loop over the chunks stays short.
_MIN_CHUNK_SAMPLES = 256
# Influences with at most this many coordinates are small enough to be multiplied out.
_MAX_DENSE_COORDINATES = 200
# Influences with at most this many entries in all are small enough to be multiplied out.
_MAX_DENSE_ENTRIES = 10**6
# Larger influences stay as their terms if one dense matrix would take more than this many times the memory.
_MAX_DENSE_GROWTH = 4


def summation_rtol(length: int) -> float:
    """Bound the rounding error of an inner product of this length, relative to the summed absolute terms."""
    # The textbook bound is `length` unit roundoffs. A few more allow for the operations around the product.
    return (length + 4) * EPSILON / 2


def _entry_errors(array: Data, rows: Any, magnitudes: Array) -> Any:
    """Bound the error of each entry in some rows of an array, given the absolute values of those entries."""
    atol = array.atol
    if np.ndim(atol) >= 2:
        atol = np.broadcast_to(atol, array.shape)[rows]
    return array.rtol * magnitudes + atol


def _has_atol(array: Data) -> bool:
    """Tell whether an array may have an absolute error. To save time, an array of errors is not scanned."""
    return isinstance(array.atol, np.ndarray) or array.atol != 0


def _absolute_errors(array: Data, sizes: Array, rows: Any) -> Array:
    """Bound what the absolute errors of some rows add to the margins. `sizes` is ``abs(directions)``."""
    if np.ndim(array.atol) < 2:
        return (sizes * array.atol).sum(axis=1, keepdims=True)
    return sizes @ np.broadcast_to(array.atol, array.shape)[rows].T


@dataclass(frozen=True, eq=False)
class DenseTerm:
    """Influences that are stored as a matrix, with one row per sample.

    Attributes
    ----------
    columns : slice
        The coordinates of the flat direction on which the term acts. The methods take only these.
    array : Data
        The influences, with their error bound.
    width : int
        How many temporary numbers `margins` needs for each sample and direction.
    """

    columns: slice
    array: Data
    width = 1

    @property
    def entries_per_sample(self) -> int:
        """How many numbers are stored for each sample."""
        return self.array.shape[1]

    def dense(self, rows: Any) -> Array:
        """Return the influences of some samples as a matrix."""
        return self.array.value[rows]

    def margins(self, directions: Array, rows: Any) -> Array:
        """Return the inner products of the directions with the influences of some samples."""
        return directions @ self.array.value[rows].T

    def adjoint(self, weights: Array) -> Array:
        """Return the weighted sum of the influences for each row of `weights`."""
        return weights @ self.array.value

    def errors(self, directions: Array, direction_errors: Array, rows: Any) -> Array:
        """Bound the error of `margins`."""
        array = self.array
        sizes = np.abs(directions)
        rtol = array.rtol + summation_rtol(array.shape[1])
        errors = (rtol * sizes + direction_errors) @ np.abs(array.value[rows]).T
        if _has_atol(array):
            errors += _absolute_errors(array, sizes, rows)
        return errors

    def sizes(self) -> Array:
        """Return the typical size of the influences in each coordinate."""
        return column_sizes(self.array.value)


@dataclass(frozen=True, eq=False)
class OuterTerm:
    """The influences ``left[i] right[i]^T``, stored as their factors. The methods are those of `DenseTerm`.

    The factors have the shapes ``(n, p)`` and ``(n, m)``, and `columns` selects a flattened ``(p, m)`` matrix
    from the direction. The case ``m == 1``, a regression with one response, has faster code.
    """

    columns: slice
    left: Data
    right: Data

    @property
    def entries_per_sample(self) -> int:
        """How many numbers are stored for each sample."""
        return self.left.shape[1] + self.right.shape[1]

    @property
    def width(self) -> int:
        """How many temporary numbers `margins` or `errors` needs for each sample and direction."""
        if self.right.shape[1] == 1:
            return 1
        return max(self.left.shape[1], self.right.shape[1])

    def dense(self, rows: Any) -> Array:
        """Return the influences of some samples as a matrix, by multiplying out their factors."""
        left = self.left.value[rows]
        right = self.right.value[rows]
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    def margins(self, directions: Array, rows: Any) -> Array:
        """Return the inner products of the directions with the influences of some samples."""
        return _bilinear_forms(self.left.value[rows], directions, self.right.value[rows])

    def adjoint(self, weights: Array) -> Array:
        """Return the weighted sum of the influences for each row of `weights`."""
        left = self.left.value
        right = self.right.value
        if right.shape[1] == 1:
            return (weights * right.T) @ left
        return np.array([(left.T @ (right * row[:, None])).ravel() for row in weights])

    def errors(self, directions: Array, direction_errors: Array, rows: Any) -> Array:
        """Bound the error of `margins`.

        In ``left @ V @ right``, the error of `right` is multiplied by ``abs(left @ V)``, and likewise for
        `left`. Where terms cancel, that is much smaller than ``abs(left) @ abs(V)``.
        """
        left = self.left.value[rows]
        right = self.right.value[rows]
        left_size = np.abs(left)
        right_size = np.abs(right)
        sizes = np.abs(directions)
        rounding = summation_rtol(left.shape[1] + right.shape[1]) * sizes + direction_errors
        if right.shape[1] == 1:
            # One matrix product covers both the rounding and the relative error of the left factor.
            errors = (rounding + self.left.rtol * sizes) @ left_size.T
            if _has_atol(self.left):
                errors += _absolute_errors(self.left, sizes, rows)
            errors *= right_size.T
            if self.right.rtol or _has_atol(self.right):
                errors += np.abs(directions @ left.T) * _entry_errors(self.right, rows, right_size).T
            return errors

        step = max(_CHUNK_ENTRIES // (len(left) * self.width or 1), 1)
        if len(directions) > step:
            chunks = block_slices(len(directions), step)
            return np.vstack([self.errors(directions[part], direction_errors[part], rows) for part in chunks])
        left_errors = _entry_errors(self.left, rows, left_size)
        right_errors = _entry_errors(self.right, rows, right_size)
        errors = _bilinear_forms(left_size, rounding, right_size)
        matrices = directions.reshape(-1, left.shape[1], right.shape[1])
        errors += (np.abs(right @ matrices.swapaxes(1, 2)) * left_errors).sum(axis=2)
        return errors + (np.abs(left @ matrices) * right_errors).sum(axis=2)

    def sizes(self) -> Array:
        """Return the typical size of the influences in each coordinate."""
        return np.outer(column_sizes(self.left.value), column_sizes(self.right.value)).ravel()


def _bilinear_forms(left: Array, directions: Array, right: Array) -> Array:
    """Return ``left[i] @ V @ right[i]`` for each sample ``i`` and each direction, read as a matrix ``V``."""
    if right.shape[1] == 1:
        return (directions @ left.T) * right.T
    return np.einsum("knm,nm->kn", left @ directions.reshape(-1, left.shape[1], right.shape[1]), right)


@dataclass(frozen=True, eq=False)
class Influences:
    """The fixed influences of all samples: the sum of the `terms`, plus a part that all samples share.

    Attributes
    ----------
    count : int
        The number of samples.
    size : int
        The number of coordinates of a flat direction.
    terms : list
        The parts that differ from sample to sample. There is at least one.
    shared, shared_error : ndarray
        The shared part and the bound on its error, each of length `size`.
    """

    count: int
    size: int
    terms: list[DenseTerm | OuterTerm]
    shared: Array
    shared_error: Array

    @property
    def is_better_factored(self) -> bool:
        """Whether the influences are large, and would take much more memory as one dense matrix."""
        stored = sum(term.entries_per_sample for term in self.terms)
        is_wide = self.size > max(_MAX_DENSE_GROWTH * stored, _MAX_DENSE_COORDINATES)
        return is_wide and self.count * self.size > _MAX_DENSE_ENTRIES

    def chunks(self, direction_count: int) -> Iterator[slice]:
        """Cut the samples into slices whose margins for so many directions take a few megabytes of memory."""
        width = max(term.width for term in self.terms)
        per_sample = max(direction_count * width, min(self.size, _MAX_DENSE_COORDINATES))
        step = max(_CHUNK_ENTRIES // per_sample, _MIN_CHUNK_SAMPLES)
        return block_slices(self.count, step)

    def _fits_in_cache(self, direction_count: int) -> bool:
        return self.count * direction_count * self.size <= _CHUNK_ENTRIES

    def dense(self, rows: Any = EVERY_ROW) -> Array:
        """Return the influences of some samples, by default of all, as one matrix."""
        blocks = [term.dense(rows) for term in self.terms]
        result = self.shared[None].repeat(len(blocks[0]), axis=0)
        for term, block in zip(self.terms, blocks):
            result[:, term.columns] += block
        return result

    def margins(self, directions: Array, rows: Any = None) -> Array:
        """Return the margins of some samples, by default of all, without any slack."""
        if rows is None:
            if not self._fits_in_cache(len(directions)):
                chunks = self.chunks(len(directions))
                return np.hstack([self.margins(directions, chunk) for chunk in chunks])
            rows = EVERY_ROW
        first, *others = self.terms
        total = first.margins(directions[:, first.columns], rows)
        if np.count_nonzero(self.shared):
            total += (directions @ self.shared)[:, None]
        for term in others:
            total += term.margins(directions[:, term.columns], rows)
        return total

    def errors(self, directions: Array, direction_errors: Array, rows: Any = None) -> Array:
        """Bound the error of `margins`."""
        if rows is None:
            if not self._fits_in_cache(len(directions)):
                chunks = self.chunks(len(directions))
                return np.hstack([self.errors(directions, direction_errors, chunk) for chunk in chunks])
            rows = EVERY_ROW
        total, *others = (
            term.errors(directions[:, term.columns], direction_errors[:, term.columns], rows)
            for term in self.terms
        )
        for errors in others:
            total += errors
        if np.count_nonzero(self.shared) or np.count_nonzero(self.shared_error):
            shared_size = np.abs(self.shared)
            shared_error = self.shared_error + summation_rtol(self.size) * shared_size
            total += (np.abs(directions) @ shared_error + direction_errors @ shared_size)[:, None]
        return total

    def plus_rows(self, rows: Array, errors: Array) -> "Influences":
        """Return these influences with one flat row added to each, which has these error bounds."""
        term = DenseTerm(slice(0, self.size), Data(rows, 0.0, errors, (None, None), "the slack"))
        return replace(self, terms=[*self.terms, term])

    def entry_errors(self, rows: Any = None, columns: Any = EVERY_ROW) -> Array:
        """Bound the error of some entries of `dense`, which are the margins along the coordinate axes."""
        axes = 1.0 * (np.arange(self.size)[columns, None] == np.arange(self.size))
        return self.errors(axes, 0 * axes, rows).T

    def adjoint(self, weights: Array) -> Array:
        """Return the weighted sum of the influences for each row of `weights`: the adjoint of `margins`."""
        total = np.outer(weights.sum(axis=1), self.shared)
        for term in self.terms:
            total[:, term.columns] += term.adjoint(weights)
        return total

    def sizes(self) -> Array:
        """Return the typical size of the influences in each coordinate."""
        sizes = np.abs(self.shared)
        for term in self.terms:
            sizes[term.columns] = np.maximum(sizes[term.columns], term.sizes())
        return sizes

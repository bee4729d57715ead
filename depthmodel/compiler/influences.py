"""The fixed part of the margins, as a linear operator with a bound on its rounding error.

Directions are stacked as rows of flat real vectors, and margins come back as one row per direction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.inputs.data import Data
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

EVERY_ROW = slice(None)
_CHUNK_ENTRIES, _LEAST_CHUNK = 2**18, 256  # A run of samples stays within the cache.
_WIDE = 200  # Coordinates. Fewer are always written out,
_FEW_ENTRIES = 10**6  # and so is an array this small.


def summation_rtol(length: int) -> float:
    """Bound the rounding of an inner product, relative to the summed sizes of its terms."""
    return (length + 4) * EPSILON / 2


def _entry_error(array: Data, rows: Any, magnitude: Array) -> Any:
    atol = array.atol if np.ndim(array.atol) < 2 else np.broadcast_to(array.atol, array.shape)[rows]
    return array.rtol * magnitude + atol


def _has_atol(array: Data) -> bool:
    """Tell whether there may be an absolute error, without reading an array of them."""
    return isinstance(array.atol, np.ndarray) or array.atol != 0


def _absolute_errors(array: Data, sizes: Array, rows: Any) -> Array:
    """Return what the absolute errors of some rows add to their products with directions of these sizes."""
    if np.ndim(array.atol) < 2:
        return (sizes * array.atol).sum(axis=1, keepdims=True)
    return sizes @ np.broadcast_to(array.atol, array.shape)[rows].T


@dataclass(frozen=True, eq=False)
class DenseTerm:
    """Influences that are written out, on the coordinates `columns`."""

    columns: slice
    array: Data
    width = 1  # The working memory per sample and direction.

    @property
    def stored(self) -> int:
        """The numbers that are held per sample."""
        return self.array.shape[1]

    def dense(self, rows: Any) -> Array:
        """Write some influences out."""
        return self.array.value[rows]

    def margins(self, directions: Array, rows: Any) -> Array:
        """Project some influences."""
        return directions @ self.array.value[rows].T

    def adjoint(self, weights: Array) -> Array:
        """Return weighted sums of the influences."""
        return weights @ self.array.value

    def errors(self, directions: Array, noise: Array, rows: Any) -> Array:
        """Bound the error of `margins`, where each direction is uncertain by `noise`."""
        array, sizes = self.array, np.abs(directions)
        rtol = array.rtol + summation_rtol(array.shape[1])
        errors = (rtol * sizes + noise) @ np.abs(array.value[rows]).T
        if _has_atol(array):
            errors += _absolute_errors(array, sizes, rows)
        return errors

    def sizes(self) -> Array:
        """Return the typical size of each coordinate."""
        return column_sizes(self.array.value)


@dataclass(frozen=True, eq=False)
class OuterTerm:
    """The influences ``left[i] right[i]^T``, with the methods of `DenseTerm`."""

    columns: slice
    left: Data
    right: Data

    @property
    def stored(self) -> int:
        """The numbers that are held per sample."""
        return self.left.shape[1] + self.right.shape[1]

    @property
    def width(self) -> int:
        """The working memory per sample and direction."""
        return 1 if self.right.shape[1] == 1 else max(self.left.shape[1], self.right.shape[1])

    def dense(self, rows: Any) -> Array:
        """Write some influences out."""
        left, right = self.left.value[rows], self.right.value[rows]
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    def margins(self, directions: Array, rows: Any) -> Array:
        """Project some influences."""
        return self._bilinear(self.left.value[rows], directions, self.right.value[rows])

    def adjoint(self, weights: Array) -> Array:
        """Return weighted sums of the influences."""
        left, right = self.left.value, self.right.value
        if right.shape[1] == 1:
            return (weights * right.T) @ left
        return np.array([(left.T @ (right * row[:, None])).ravel() for row in weights])

    def errors(self, directions: Array, noise: Array, rows: Any) -> Array:
        """Bound the error of `margins`. An error in one factor meets the other after it has cancelled."""
        left, right = self.left.value[rows], self.right.value[rows]
        left_size, right_size = np.abs(left), np.abs(right)
        sizes = np.abs(directions)
        rounding = summation_rtol(left.shape[1] + right.shape[1]) * sizes + noise
        if right.shape[1] == 1:
            # One product serves the rounding and the relative error of the left factor.
            errors = (rounding + self.left.rtol * sizes) @ left_size.T
            if _has_atol(self.left):
                errors += _absolute_errors(self.left, sizes, rows)
            errors *= right_size.T
            if self.right.rtol or _has_atol(self.right):
                errors += np.abs(directions @ left.T) * _entry_error(self.right, rows, right_size).T
            return errors
        if len(directions) > (step := max(_CHUNK_ENTRIES // (len(left) * self.width or 1), 1)):
            runs = [slice(start, start + step) for start in range(0, len(directions), step)]
            return np.vstack([self.errors(directions[run], noise[run], rows) for run in runs])
        left_error = _entry_error(self.left, rows, left_size)
        right_error = _entry_error(self.right, rows, right_size)
        errors = self._bilinear(left_size, rounding, right_size)
        matrices = directions.reshape(-1, left.shape[1], right.shape[1])
        errors += (np.abs(right @ matrices.swapaxes(1, 2)) * left_error).sum(axis=2)
        return errors + (np.abs(left @ matrices) * right_error).sum(axis=2)

    def sizes(self) -> Array:
        """Return the typical size of each coordinate."""
        return np.outer(column_sizes(self.left.value), column_sizes(self.right.value)).ravel()

    @staticmethod
    def _bilinear(left: Array, directions: Array, right: Array) -> Array:
        if right.shape[1] == 1:
            return (directions @ left.T) * right.T
        return np.einsum("knm,nm->kn", left @ directions.reshape(-1, left.shape[1], right.shape[1]), right)


@dataclass(frozen=True, eq=False)
class Influences:
    """The sum of all terms: sample ``i`` has the fixed influence ``t_i + offset``."""

    count: int
    size: int
    terms: list[DenseTerm | OuterTerm]
    offset: Array
    offset_error: Array

    @property
    def is_better_factored(self) -> bool:
        """Whether writing the influences out would take much more memory than they do now."""
        stored = sum(term.stored for term in self.terms)
        return self.size > max(4 * stored, _WIDE) and self.count * self.size > _FEW_ENTRIES

    def chunks(self, directions: int) -> Iterator[slice]:
        """Cut the samples into runs whose working memory is a few megabytes."""
        per_row = max(directions * max(term.width for term in self.terms), min(self.size, _WIDE))
        step = max(_CHUNK_ENTRIES // per_row, _LEAST_CHUNK)
        return (slice(start, start + step) for start in range(0, self.count, step))

    def _fits_the_cache(self, directions: int) -> bool:
        return self.count * directions * self.size <= _CHUNK_ENTRIES

    def dense(self, rows: Any = EVERY_ROW) -> Array:
        """Write some influences out."""
        blocks = [term.dense(rows) for term in self.terms]
        result = self.offset[None].repeat(len(blocks[0]), axis=0)
        for term, block in zip(self.terms, blocks):
            result[:, term.columns] += block
        return result

    def margins(self, directions: Array, rows: Any = None) -> Array:
        """Project the influences of some samples, by default of all."""
        if rows is None:
            if not self._fits_the_cache(len(directions)):
                return np.hstack([self.margins(directions, run) for run in self.chunks(len(directions))])
            rows = EVERY_ROW
        first, *others = self.terms
        total = first.margins(directions[:, first.columns], rows)
        if np.count_nonzero(self.offset):
            total += (directions @ self.offset)[:, None]
        for term in others:
            total += term.margins(directions[:, term.columns], rows)
        return total

    def errors(self, directions: Array, noise: Array, rows: Any = None) -> Array:
        """Bound the error of `margins`, where each direction is uncertain by `noise`."""
        if rows is None:
            if not self._fits_the_cache(len(directions)):
                return np.hstack(
                    [self.errors(directions, noise, run) for run in self.chunks(len(directions))]
                )
            rows = EVERY_ROW
        total, *others = (
            term.errors(directions[:, term.columns], noise[:, term.columns], rows) for term in self.terms
        )
        for errors in others:
            total += errors
        if np.count_nonzero(self.offset) or np.count_nonzero(self.offset_error):
            offset_size = np.abs(self.offset)
            shared_error = self.offset_error + summation_rtol(self.size) * offset_size
            total += (np.abs(directions) @ shared_error + noise @ offset_size)[:, None]
        return total

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        total = np.outer(weights.sum(axis=1), self.offset)
        for term in self.terms:
            total[:, term.columns] += term.adjoint(weights)
        return total

    def sizes(self) -> Array:
        """Return the typical size of each coordinate."""
        sizes = np.abs(self.offset)
        for term in self.terms:
            sizes[term.columns] = np.maximum(sizes[term.columns], term.sizes())
        return sizes

"""The margins of many problems at once, in whitened coordinates and in float32.

Directions have the shape ``(problems, starts, size)``. Each problem has influences of its own, or else all
share their rows, and one matrix product then serves them all.
"""

import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import TINY
from depthmodel.utilities.whitening import whitener

_WHITENED_ROWS_PER_AXIS = 25  # Where each problem needs its own whitening, a rough one has to do.
_NEAR = 1e-6  # A sample this near its candidate, beside their distances from the middle, is lost in float32.
_FAR = 1e12  # Samples are pulled in to this norm, whose square float32 still holds. No median feels that.


class OwnRows(MarginMap):
    """Each problem has its own `basis`, and its own `columns` of influences in that basis."""

    def __init__(self, basis: Array, columns: Array, gain: Array) -> None:
        self.basis = basis
        self.columns = columns
        self.gain = gain
        self.problems = (len(basis),)
        self.size = self.dimension = basis.shape[1]

    @classmethod
    def stacked(cls, members: list[Coordinates]) -> "OwnRows":
        """Put together the dense coordinates of some problems."""
        basis = np.array([member.basis for member in members])
        columns = np.array([member.columns for member in members])
        return cls(basis, columns, np.array([member.gain for member in members])[:, None])

    @classmethod
    def whitened(cls, basis: Array, columns: Array) -> "OwnRows":
        """Whiten the influences of 0-1 counts, given as the margins along each vector of their bases."""
        _, size, samples = columns.shape
        stride = max(samples // (_WHITENED_ROWS_PER_AXIS * size), 1)
        matrix = whitener(columns[:, :, ::stride].mT, rounds=3, may_be_flat=True)
        columns = matrix @ columns
        gain = np.sqrt(size) / np.maximum(row_norms(columns.mT), TINY)[:, None]
        columns *= gain
        return cls(matrix @ basis, columns.astype(np.float32), gain)

    def margins(self, directions: Array) -> Array:
        """Return the scaled margins."""
        return directions @ self.columns

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return weights @ self.columns.mT


class SharedRows(MarginMap):
    """All problems have the same `basis` and `columns`, each column times any factor of the problem's own."""

    def __init__(self, basis: Array, columns: Array, count: int, factors: Array | None = None) -> None:
        self.basis = basis
        self.columns = columns
        self.problems = (count,)
        self.size = self.dimension = len(basis)
        self._factors = None if factors is None else factors.astype(columns.dtype)[:, None]

    def margins(self, directions: Array) -> Array:
        """Return the scaled margins."""
        margins = _one_product(directions, self.columns)
        if self._factors is not None:
            margins *= self._factors
        return margins

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        if self._factors is not None:
            weights *= self._factors
        return _one_product(weights, self.columns.T)


class ShiftedRows(SharedRows):
    """Each problem has the same rows less a centre of its own, which a last coordinate subtracts."""

    def __init__(self, basis: Array, columns: Array, centres: Array, factors: Array | None = None) -> None:
        super().__init__(basis, columns, len(centres), factors)
        self._centres = centres.astype(np.float32)[:, None]

    @classmethod
    def of_counts(cls, basis: Array, rows: Array, centres: Array) -> "ShiftedRows":
        """Scale every difference of a row and a centre to one norm. All are in the coordinates of `basis`."""
        rows = _pulled_in(rows)
        centres = _pulled_in(centres)
        sums_of_squares = np.vecdot(centres, centres)[:, None] + np.vecdot(rows, rows)
        squares = sums_of_squares - 2 * centres @ rows.T
        is_apart = squares > _NEAR**2 * sums_of_squares
        factors = is_apart * np.sqrt(len(basis) / np.maximum(squares, _FAR**-2))
        return cls(basis, _with_ones(rows), centres, factors)

    @classmethod
    def of_statistics(cls, basis: Array, rows: Array, centres: Array) -> "ShiftedRows":
        """Keep the differences at their lengths."""
        return cls(basis, _with_ones(_pulled_in(rows)), _pulled_in(centres))

    def margins(self, directions: Array) -> Array:
        """Return the scaled margins."""
        offsets = np.vecdot(directions, self._centres)[..., None]
        return super().margins(np.concatenate([directions, -offsets], axis=-1))

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        sums = super().adjoint(weights)
        return sums[..., :-1] - sums[..., -1:] * self._centres


def _one_product(stack: Array, matrix: Array) -> Array:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)


def _with_ones(rows: Array) -> Array:
    columns = np.ones((rows.shape[1] + 1, len(rows)), dtype=np.float32)
    columns[:-1] = rows.T
    return columns


def _pulled_in(rows: Array) -> Array:
    return rows / np.maximum(row_norms(rows) / _FAR, 1)[:, None]

"""The margins of a stack of problems, which the annealer searches at once.

Directions have the shape ``(problems, starts, size)``, and margins the shape ``(problems, starts, n)``. The
influences are stored as columns, and for a count they are whitened and in float32.

`SeparateRows` holds the influences of each problem, and serves any problems of one shape (`joint_search`).
`SharedRows` and `ShiftedRows` hold one matrix for all problems, so that a single matrix product gives all
margins. They serve the candidates of a `Batch`, which differ only in a simple way (`batching.family`).
"""

import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import TINY
from depthmodel.utilities.whitening import whitener

# Each problem is whitened from about this many samples per dimension. That is rough, but it is paid for once
# per problem.
_WHITENING_SAMPLES_PER_DIMENSION = 25
# Float32 cannot tell a row from a centre if their distance is below this share of their norms.
_FLOAT32_DISTANCE_RTOL = 1e-6
# Longer rows are shortened to this norm, whose square still fits in float32. A typical row has a norm near 1,
# so they remain far outliers.
_MAX_NORM = 1e12


class SeparateRows(MarginMap):
    """A stack in which each problem has its own basis, and its own influences in that basis.

    The shapes are ``(problems, size, flat size)`` for `basis`, ``(problems, size, n)`` for `columns`, and
    ``(problems, 1, n)`` for `gain`.
    """

    def __init__(self, basis: Array, columns: Array, gain: Array) -> None:
        self.basis = basis
        self.columns = columns
        self.gain = gain
        self.problems = (len(basis),)
        self.size = self.dimension = basis.shape[1]

    @classmethod
    def stacked(cls, members: list[Coordinates]) -> "SeparateRows":
        """Stack the dense coordinates of some problems."""
        basis = np.array([member.basis for member in members])
        columns = np.array([member.columns for member in members])
        gain = np.array([member.gain for member in members])[:, None]
        return cls(basis, columns, gain)

    @classmethod
    def whitened(cls, basis: Array, columns: Array) -> "SeparateRows":
        """Whiten and normalise the influences of a stack of counts, given as columns in terms of `basis`."""
        _, size, samples = columns.shape
        stride = max(samples // (_WHITENING_SAMPLES_PER_DIMENSION * size), 1)
        matrix = whitener(columns[:, :, ::stride].mT, rounds=3, may_be_flat=True)
        columns = matrix @ columns
        gain = np.sqrt(size) / np.maximum(row_norms(columns.mT), TINY)[:, None]
        columns *= gain
        return cls(matrix @ basis, columns.astype(np.float32), gain)

    def margins(self, directions: Array) -> Array:
        """Return the fixed margins times their gains."""
        return directions @ self.columns

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return weights @ self.columns.mT


class SharedRows(MarginMap):
    """A stack of `count` problems that all have the same `basis` and the same `columns` of influences.

    If `factors` of shape ``(count, n)`` are given, each problem multiplies the influences by its row of them.
    """

    def __init__(self, basis: Array, columns: Array, count: int, factors: Array | None = None) -> None:
        self.basis = basis
        self.columns = columns
        self.problems = (count,)
        self.size = self.dimension = len(basis)
        self._factors = None
        if factors is not None:
            self._factors = factors.astype(columns.dtype)[:, None]

    def margins(self, directions: Array) -> Array:
        """Return the margins times the factors."""
        margins = multiply_stack(directions, self.columns)
        if self._factors is not None:
            margins *= self._factors
        return margins

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`. It overwrites the weights."""
        if self._factors is not None:
            weights *= self._factors
        return multiply_stack(weights, self.columns.T)


class ShiftedRows(SharedRows):
    """A stack in which problem ``j`` has the influences ``rows - centres[j]``.

    The differences are never formed. Each column has a 1 appended, and each direction ``u`` has
    ``-u @ centres[j]`` appended, so their product is the margin.
    """

    def __init__(self, basis: Array, columns: Array, centres: Array, factors: Array | None = None) -> None:
        super().__init__(basis, columns, len(centres), factors)
        self._centres = centres.astype(np.float32)[:, None]

    @classmethod
    def for_count(cls, basis: Array, rows: Array, centres: Array) -> "ShiftedRows":
        """Scale all differences of a row and a centre to one norm. Both are given in terms of `basis`."""
        rows = _with_capped_norms(rows)
        centres = _with_capped_norms(centres)
        sums_of_squares = np.vecdot(centres, centres)[:, None] + np.vecdot(rows, rows)
        squared_distances = sums_of_squares - 2 * centres @ rows.T
        is_distinct = squared_distances > _FLOAT32_DISTANCE_RTOL**2 * sums_of_squares
        # A row that coincides with the centre gets the factor 0, which makes it a tie in every direction.
        factors = is_distinct * np.sqrt(len(basis) / np.maximum(squared_distances, _MAX_NORM**-2))
        return cls(basis, _columns_with_ones(rows), centres, factors)

    @classmethod
    def for_statistic(cls, basis: Array, rows: Array, centres: Array) -> "ShiftedRows":
        """Do not normalise the differences, since a statistic depends on their lengths. Only cap them."""
        return cls(basis, _columns_with_ones(_with_capped_norms(rows)), _with_capped_norms(centres))

    def margins(self, directions: Array) -> Array:
        """Return the margins times the factors."""
        offsets = np.vecdot(directions, self._centres)[..., None]
        return super().margins(np.concatenate([directions, -offsets], axis=-1))

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        sums = super().adjoint(weights)
        return sums[..., :-1] - sums[..., -1:] * self._centres


def multiply_stack(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` by one large matrix product, which is faster than many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)


def _columns_with_ones(rows: Array) -> Array:
    """Return the rows as columns in float32, each with a 1 appended."""
    columns = np.ones((rows.shape[1] + 1, len(rows)), dtype=np.float32)
    columns[:-1] = rows.T
    return columns


def _with_capped_norms(rows: Array) -> Array:
    return rows / np.maximum(row_norms(rows) / _MAX_NORM, 1)[:, None]

"""Spaces of matrices: those of one rank, the semidefinite ones, and those of determinant one.

They are the parameter spaces of reduced-rank regression, of scatter depth and of Tyler's shape depth. Each
chart has as many coordinates as its space has dimensions, so that no step is wasted on a change that leaves
the matrix as it is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import data
from depthmodel.spaces.base import Chart, Space, add_step
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement
from depthmodel.utilities.tolerances import (
    AGREEMENT_RTOL,
    EPSILON,
    PRODUCT_ROUNDING,
    ROUNDING,
    SCATTER_ROUNDING,
)

# A singular value counts as zero if it is below this many times the norm of the rows' rounding errors.
_RANK_ERROR_FACTOR = 4
# One step changes the logarithm of an axis's variance by at most this, so that the matrix stays positive
# definite in float64.
_MAX_LOG_STRETCH = 10


@dataclass(frozen=True)
class FixedRank(Space[Array]):
    """Matrices of one rank.

    Parameters
    ----------
    rank : int

    Examples
    --------
    >>> chart = dm.spaces.FixedRank(1).chart(np.ones((3, 2)))
    >>> chart.dimension, int(np.linalg.matrix_rank(chart.move(np.ones(4)), 1e-9))
    (4, 1)
    """

    rank: int

    def chart(self, candidate: Array) -> Chart[Array]:
        """Return the chart that moves the two factors of the candidate's singular value decomposition.

        The left factor moves freely. The right factor moves only out of its row space, since the left factor
        can already make any change within it.
        """
        left, singular_values, right = np.linalg.svd(candidate)
        rank = self.rank
        rows, columns = candidate.shape

        def move(step: Array) -> Array:
            left_factor = left[:, :rank] * singular_values[:rank] + step[: rows * rank].reshape(rows, rank)
            # Dividing by the singular values gives both parts of the step the units of the matrix.
            tilt = step[rows * rank :].reshape(rank, columns - rank) / singular_values[:rank, None]
            return left_factor @ (right[:rank] + tilt @ right[rank:])

        return Chart(rank * (rows + columns - rank), move)

    def admit(self, candidate: Array) -> Array:
        """Drop the singular values beyond the rank, and refuse a matrix whose rank is lower."""
        rank = self.rank
        if np.ndim(candidate) != 2 or rank > min(np.shape(candidate)):
            raise InputError(f"start has shape {np.shape(candidate)}. Pass a matrix of rank {rank}.")
        left, values, right = np.linalg.svd(candidate, full_matrices=False)
        if rank and not values[rank - 1] > EPSILON * values[0]:
            raise InputError(f"start has a rank below {rank}. Pass a matrix of that rank.")
        if (values[rank:] <= PRODUCT_ROUNDING * values[0]).all():
            return candidate
        return (left[:, :rank] * values[:rank]) @ right[:rank]


class Semidefinite(Space[Array]):
    """Scatter matrices: symmetric and positive semidefinite, in any units.

    Parameters
    ----------
    within : array_like of shape (n, d), optional
        Allow only matrices whose columns lie in the span of these rows. Pass the centred data if their
        columns are dependent, as when one is the total of others.

    Examples
    --------
    >>> dm.spaces.Semidefinite().admit(np.array([[1.0, 3.0], [3.0, 1.0]])).round(9).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    >>> dm.spaces.Semidefinite(within=[[2, 1], [4, 2]]).admit(4 * np.eye(2)).round(9).tolist()
    [[4.0, 2.0], [2.0, 1.0]]
    """

    def __init__(self, within: ArrayLike | None = None) -> None:
        self._within = None
        if within is not None:
            self._within = data(within, "within", ndim=2)

    @cached_property
    def _column_dependence(self) -> tuple[Array, Array] | None:
        """The positions of independent columns of `within`, and the matrix that takes them to all columns.

        It is None if `within` restricts nothing, or is zero up to its rounding. A pivoted QR decomposition
        chooses the columns.
        """
        if self._within is None or not self._within.value.any():
            return None
        column_scales = nonzero_median(np.abs(self._within.value))
        column_scales[column_scales == 0] = 1
        rows = self._within.value / column_scales
        errors = self._within.error / column_scales
        # Long rows are shortened, since beside one outlier the other rows would seem to be zero.
        lengths = np.maximum(row_norms(rows), 1)[:, None]
        rows = rows / lengths
        errors = errors / lengths
        tolerance = _RANK_ERROR_FACTOR * np.linalg.norm(errors + ROUNDING * np.abs(rows))
        rank = np.linalg.matrix_rank(rows, tolerance)
        if not 0 < rank < rows.shape[1]:
            return None
        independent = np.sort(scipy.linalg.qr(rows, mode="r", pivoting=True)[1][:rank])
        coefficients = np.linalg.lstsq(rows[:, independent], rows)[0]
        coefficients[np.abs(coefficients) < AGREEMENT_RTOL] = 0
        coefficients[:, independent] = np.eye(rank)
        return independent, coefficients * column_scales / column_scales[independent, None]

    def _free_block(self, matrix: Array) -> Array:
        """Return the rows and columns of a scatter matrix that belong to the independent columns."""
        if self._column_dependence is None:
            return matrix
        independent, _ = self._column_dependence
        return matrix[np.ix_(independent, independent)]

    def _from_free_block(self, block: Array) -> Array:
        """Return the scatter matrix of all columns, given that of the independent columns."""
        if self._column_dependence is None:
            return block
        _, coefficients = self._column_dependence
        matrix = coefficients.T @ block @ coefficients
        return (matrix + matrix.T) / 2

    def chart(self, candidate: Array) -> Chart[Array]:
        """Return the chart that adds the step to the lower triangle, and mirrors it.

        Under `within`, only the block of the independent columns has coordinates. A step can give a negative
        eigenvalue, which `admit` removes.
        """
        block = self._free_block(candidate)
        rows, columns = np.tril_indices(len(block))

        def move(step: Array) -> Array:
            moved = np.zeros(block.shape)
            moved[rows, columns] = moved[columns, rows] = add_step(block[rows, columns], step)
            return self._from_free_block(moved)

        return Chart(len(rows), move, is_flat=True)

    def admit(self, candidate: Array) -> Array:
        """Make a matrix symmetric, and drop the negative eigenvalues of its correlation matrix."""
        if np.ndim(candidate) != 2 or candidate.shape != candidate.T.shape:
            raise InputError(f"start has shape {np.shape(candidate)}. Pass a square matrix.")
        if self._within is not None and len(candidate) != self._within.shape[1]:
            raise InputError(f"start has shape {candidate.shape}. Pass one row for each column of within.")
        symmetric = self._free_block(candidate + candidate.T) / 2
        scales = np.sqrt(np.abs(symmetric.diagonal()))
        scales[scales == 0] = scales.max() or 1
        eigenvalues, eigenvectors = np.linalg.eigh(symmetric / scales / scales[:, None])
        if eigenvalues[0] >= -PRODUCT_ROUNDING:
            return self._from_free_block(symmetric)
        root = scales[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        return self._from_free_block(root @ root.T)


class UnitDeterminant(Space[Array]):
    """Shapes: symmetric, positive definite matrices of determinant one.

    Examples
    --------
    >>> dm.spaces.UnitDeterminant().admit(np.diag([2.0, 8.0])).round(9).tolist()
    [[0.5, 0.0], [0.0, 2.0]]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Return the chart ``L expm(S) L'``, where ``L L'`` is the candidate.

        The step holds the coordinates of ``S``, a symmetric matrix of trace 0. So the determinant stays 1.
        """
        cholesky = np.linalg.cholesky(candidate)
        rows, columns = np.tril_indices(len(candidate))
        traceless_basis = span_and_complement(np.eye(len(candidate))[None, rows, columns])[1]

        def move(step: Array) -> Array:
            lower_triangle = np.zeros(cholesky.shape)
            lower_triangle[rows, columns] = step @ traceless_basis
            # eigh reads only the lower triangle, so this is the decomposition of S.
            log_stretches, axes = np.linalg.eigh(lower_triangle)
            shortening = max(np.abs(log_stretches).max() / _MAX_LOG_STRETCH, 1)
            root = cholesky @ axes * np.exp(log_stretches / shortening / 2)
            return root @ root.T

        return Chart(len(traceless_basis), move)

    def admit(self, candidate: Array) -> Array:
        """Scale a symmetric, positive definite matrix to determinant 1, and refuse any other matrix."""
        error = InputError("start is not symmetric and positive definite. Pass one such as np.cov(X.T).")
        if np.ndim(candidate) != 2 or candidate.shape != candidate.T.shape:
            raise error
        symmetric = (candidate + candidate.T) / 2
        try:
            mean_log_eigenvalue = 2 * np.log(np.linalg.cholesky(symmetric).diagonal()).mean()
        except np.linalg.LinAlgError:
            raise error from None
        scales = np.sqrt(symmetric.diagonal())
        if not np.abs((candidate - symmetric) / scales / scales[:, None]).max() <= SCATTER_ROUNDING:
            raise error
        if abs(mean_log_eigenvalue) <= AGREEMENT_RTOL:
            return symmetric
        return symmetric / np.exp(mean_log_eigenvalue)

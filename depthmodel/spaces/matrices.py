"""Spaces of matrices: of one rank, semidefinite, or of one determinant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import data
from depthmodel.spaces.base import Chart, Space, added
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement
from depthmodel.utilities.tolerances import AGREEMENT, PRODUCT_ROUNDING, ROUNDING, SCATTER_ROUNDING

_FLAT = 4  # Times the rounding of the rows: a singular value that is smaller is none.
_LONGEST_LOG = 10  # Of the stretch of an axis in one step, so that the matrix stays definite in float64.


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
        """Move the two factors, leaving out the changes that cancel between them."""
        left, values, right = np.linalg.svd(candidate)
        rank, (rows, columns) = self.rank, candidate.shape

        def move(step: Array) -> Array:
            loadings = left[:, :rank] * values[:rank] + step[: rows * rank].reshape(rows, rank)
            turn = step[rows * rank :].reshape(rank, columns - rank) / values[:rank, None]
            return loadings @ (right[:rank] + turn @ right[rank:])

        return Chart(rank * (rows + columns - rank), move)

    def admit(self, candidate: Array) -> Array:
        """Drop the smallest singular values."""
        rank = self.rank
        if np.ndim(candidate) != 2 or rank > min(np.shape(candidate)):
            raise InputError(f"start has shape {np.shape(candidate)}. Pass a matrix of rank {rank}.")
        left, values, right = np.linalg.svd(candidate, full_matrices=False)
        if rank and not values[rank - 1] > np.finfo(float).eps * values[0]:
            raise InputError(f"start has a rank below {rank}. Pass a matrix of that rank.")
        if (values[rank:] <= PRODUCT_ROUNDING * values[0]).all():
            return candidate
        return (left[:, :rank] * values[:rank]) @ right[:rank]


class Semidefinite(Space[Array]):
    """Scatter matrices: symmetric and positive semidefinite, in any units.

    Parameters
    ----------
    within : array_like of shape (n, d), optional
        Keep to the span of these rows, such as the deviations of data with a column of totals.

    Examples
    --------
    >>> dm.spaces.Semidefinite().admit(np.array([[1.0, 3.0], [3.0, 1.0]])).round(9).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    >>> dm.spaces.Semidefinite(within=[[2, 1], [4, 2]]).admit(4 * np.eye(2)).round(9).tolist()
    [[4.0, 2.0], [2.0, 1.0]]
    """

    def __init__(self, within: ArrayLike | None = None) -> None:
        self._within = None if within is None else data(within, "within", ndim=2)

    @cached_property
    def _mixture(self) -> tuple[Array, Array] | None:
        """Independent columns of the rows, and the map from those to all. None if that is all of them."""
        if self._within is None or not self._within.value.any():
            return None
        units = nonzero_median(np.abs(self._within.value))
        units[units == 0] = 1
        rows, errors = self._within.value / units, self._within.error / units
        lengths = np.maximum(row_norms(rows), 1)[:, None]  # Lest one outlier make the rest look flat.
        rows, errors = rows / lengths, errors / lengths
        noise = _FLAT * np.linalg.norm(errors + ROUNDING * np.abs(rows))
        rank = np.linalg.matrix_rank(rows, noise)
        if not 0 < rank < rows.shape[1]:
            return None
        kept = np.sort(scipy.linalg.qr(rows, mode="r", pivoting=True)[1][:rank])
        mixture = np.linalg.lstsq(rows[:, kept], rows)[0]
        mixture[np.abs(mixture) < AGREEMENT] = 0
        mixture[:, kept] = np.eye(rank)
        return kept, mixture * units / units[kept, None]

    def _free_part(self, candidate: Array) -> Array:
        return candidate if self._mixture is None else candidate[np.ix_(self._mixture[0], self._mixture[0])]

    def _whole(self, part: Array) -> Array:
        if self._mixture is None:
            return part
        whole = self._mixture[1].T @ part @ self._mixture[1]
        return (whole + whole.T) / 2

    def chart(self, candidate: Array) -> Chart[Array]:
        """Add the step to the lower triangle, and mirror it."""
        part = self._free_part(candidate)
        rows, columns = np.tril_indices(len(part))

        def move(step: Array) -> Array:
            moved = np.zeros(part.shape)
            moved[rows, columns] = moved[columns, rows] = added(part[rows, columns], step)
            return self._whole(moved)

        return Chart(len(rows), move, is_flat=True)

    def admit(self, candidate: Array) -> Array:
        """Make it symmetric, and drop the negative eigenvalues in the units of its diagonal."""
        if np.ndim(candidate) != 2 or candidate.shape != candidate.T.shape:
            raise InputError(f"start has shape {np.shape(candidate)}. Pass a square matrix.")
        if self._within is not None and len(candidate) != self._within.shape[1]:
            raise InputError(f"start has shape {candidate.shape}. Pass one row for each column of within.")
        symmetric = self._free_part(candidate + candidate.T) / 2
        sizes = np.sqrt(np.abs(symmetric.diagonal()))
        sizes[sizes == 0] = sizes.max() or 1
        values, axes = np.linalg.eigh(symmetric / sizes / sizes[:, None])
        root = sizes[:, None] * axes * np.sqrt(np.maximum(values, 0))
        return self._whole(symmetric if values[0] >= -PRODUCT_ROUNDING else root @ root.T)


class UnitDeterminant(Space[Array]):
    """Shapes: symmetric, positive definite matrices of determinant one.

    Examples
    --------
    >>> dm.spaces.UnitDeterminant().admit(np.diag([2.0, 8.0])).round(9).tolist()
    [[0.5, 0.0], [0.0, 2.0]]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Stretch the candidate's own axes, by the exponential of a symmetric matrix without a trace."""
        factor, (rows, columns) = np.linalg.cholesky(candidate), np.tril_indices(len(candidate))
        basis = span_and_complement(np.eye(len(candidate))[None, rows, columns])[1]

        def move(step: Array) -> Array:
            lower = np.zeros(factor.shape)
            lower[rows, columns] = step @ basis
            logs, axes = np.linalg.eigh(lower)
            root = factor @ axes * np.exp(logs / max(np.abs(logs).max() / _LONGEST_LOG, 1) / 2)
            return root @ root.T

        return Chart(len(basis), move)

    def admit(self, candidate: Array) -> Array:
        """Divide by the root of the determinant."""
        refusal = InputError("start is not symmetric and positive definite. Pass one such as np.cov(X.T).")
        if np.ndim(candidate) != 2 or candidate.shape != candidate.T.shape:
            raise refusal
        symmetric = (candidate + candidate.T) / 2
        try:
            log_size = 2 * np.log(np.linalg.cholesky(symmetric).diagonal()).mean()
        except np.linalg.LinAlgError:
            raise refusal from None
        sizes = np.sqrt(symmetric.diagonal())
        if not np.abs((candidate - symmetric) / sizes / sizes[:, None]).max() <= SCATTER_ROUNDING:
            raise refusal
        return symmetric if abs(log_size) <= AGREEMENT else symmetric / np.exp(log_size)

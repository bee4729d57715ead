"""Read the support or the rank off an estimate that another tool returned."""

from __future__ import annotations

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import Data, distances_from_median
from depthmodel.inputs.options import number, whole_number
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING

__all__ = ["RANK_TOL", "ZERO_TOL", "drop_near_zeros", "spread", "truncate_rank"]

ZERO_TOL = 1e-6  # What a solver leaves of a zero, beside the largest effect.
RANK_TOL = 1e-6  # The same, for a singular value.
_MAX_TRUNCATION = 1e-2  # A singular value above this share of the largest is never rounding.
_MAX_TYPED_DIGITS = 7  # With more, the rounding is below RANK_TOL.
_MAX_TYPING_ERROR = 0.006  # Just above that of three digits. Shorter numbers were meant exactly.
_WHOLE_ATOL = 1e-7  # A typed number is this near a whole multiple of its last digit.


def spread(columns: Array | Data) -> Array:
    """Return a positive size for each column that neither an offset nor an outlier moves.

    Parameters
    ----------
    columns : ndarray or Data
        A vector, or a matrix with one row per sample.

    Returns
    -------
    ndarray
        The median of the nonzero distances from the median, or the size of a constant column. A distance
        within the entries' rounding error counts as zero.

    Examples
    --------
    >>> dm.estimates.spread(np.array([[1.0, 7.0], [2.0, 7.0], [3.0, 7.0], [4.0, 7.0], [900.0, 7.0]]))
    array([1., 7.])
    """
    size = nonzero_median(distances_from_median(columns))
    size = np.where(size > 0, size, np.abs(np.asarray(columns)).max(axis=0))
    return np.where(size > 0, size, 1.0)


def drop_near_zeros(
    coefficients: Array, X: Array, response_size: Array | float, zero_tol: float = ZERO_TOL
) -> Array:
    """Set a solver's near-zeros to zero.

    Parameters
    ----------
    coefficients : ndarray
        One entry, or one row, per column of `X`. The effect of an entry is its size times the
        `spread` of that column.
    X : ndarray
    response_size : float or ndarray
        The spread of what ``X @ coefficients`` predicts.
    zero_tol : float
        An effect below this fraction of the largest effect, or of `response_size`, is zero.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> X = dm.datasets.stars().values
    >>> dm.estimates.drop_near_zeros(np.array([1.5, 3e-11]), X, response_size=1.0)
    array([1.5, 0. ])
    """
    zero_tol = number(zero_tol, "zero_tol", at_least=0, below=1)
    effects = (np.abs(coefficients).T * spread(X)).T
    # An intercept or a rare dummy moves few differences of the response, so it sets no scale.
    varying = np.median(distances_from_median(X), axis=0) > 0
    reference = np.maximum(effects[varying].max(axis=0, initial=0), response_size)
    return np.where(effects <= zero_tol * reference, 0.0, coefficients)


def truncate_rank(
    B: Array, X: Array, Y: Array, rank: int | None = None, rank_tol: float | None = None
) -> tuple[Array, int]:
    """Remove the singular values of a coefficient matrix that are only rounding.

    Parameters
    ----------
    B, X, Y : ndarray
        The fit ``Y ~ X @ B``. Singular values are compared in the units of the columns' `spread`.
    rank : int, optional
        The rank to use, in place of the one found.
    rank_tol : float, optional
        A singular value below this fraction of the largest is zero. The default is `RANK_TOL`, or
        the rounding error if the entries of `B` have from 3 to 7 digits.

    Returns
    -------
    B : ndarray
    rank : int

    Examples
    --------
    >>> X = dm.datasets.stars().values
    >>> B = np.outer([1, np.pi], [1, np.e]) + 1e-10 * np.eye(2)
    >>> cleaned, rank = dm.estimates.truncate_rank(B, X, X @ B)
    >>> rank
    1
    """
    units = spread(X)[:, None] / spread(Y)
    left, values, right = np.linalg.svd(B * units, full_matrices=False)
    tolerance = RANK_TOL if rank_tol is None else number(rank_tol, "rank_tol", at_least=0, below=1)
    found = int((values > max(tolerance, PRODUCT_ROUNDING) * values[0]).sum())
    if rank_tol is None and (noise := _typing_noise(B)):
        typed = np.linalg.svd(B, full_matrices=False)
        if (noise < typed.S).sum() < found:
            (left, values, right), units, found = typed, np.ones(B.shape), int((noise < typed.S).sum())
    is_rounding = values <= PRODUCT_ROUNDING * values[0]
    if rank is None:
        rank = found
    elif whole_number(rank, "rank") > len(values) or (rank > 0 and is_rounding[rank - 1]):
        raise InputError(f"rank={rank} is above the rank of B, which is {found}. Lower it or leave it out.")
    elif rank < found and values[rank] > _MAX_TRUNCATION * values[0]:
        raise InputError(
            f"B has rank {found} and is far from rank={rank}. Truncate it first, or leave rank out."
        )
    if rank == len(values) or is_rounding[rank]:
        return B, rank
    return (left[:, :rank] * values[:rank]) @ right[:rank] / units, rank


def _typing_noise(B: Array) -> float:
    """Bound the spectral norm of the error, if `B` was rounded to between 3 and 7 digits."""
    entries = B[B != 0]
    if not len(entries) or (entries == np.rint(entries)).all():
        return 0.0
    decades = 10.0 ** np.floor(np.log10(np.abs(entries)))

    def step(units: Array) -> Array:
        for digits in range(_MAX_TYPED_DIGITS):
            multiples = entries / units * 10.0**digits
            if np.abs(multiples - np.rint(multiples)).max() < _WHOLE_ATOL and np.abs(multiples).min() > 0.5:
                return units / 10.0**digits
        return 0 * units

    error = np.maximum(step(decades), step(np.full_like(decades, decades.max()))) / 2
    if error.max() > _MAX_TYPING_ERROR * decades.max():
        return 0.0
    return float(min(np.linalg.norm(error), error.max() * np.sqrt(B.shape).sum()))

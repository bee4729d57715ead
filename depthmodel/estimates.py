"""Find the support or the rank of an estimate that another tool returned.

The depth of a sparse or low-rank fit depends on exactly which coefficients or singular values are zero. An
iterative solver leaves tiny numbers in their place, and an estimate copied from a table has lost digits. The
sparse and low-rank notions therefore clean their candidate with `drop_near_zeros` or `truncate_rank`.

Both functions measure a coefficient by its effect on the fit, using the `spread` of the columns, so that the
result does not depend on the units of the data. Only the lost digits of a matrix are judged in the units in
which it was written. These rules are this package's own.
"""

from __future__ import annotations

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import Data, distances_from_median
from depthmodel.inputs.options import number, whole_number
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING

__all__ = ["RANK_TOL", "ZERO_TOL", "drop_near_zeros", "spread", "truncate_rank"]

# A coefficient whose effect is below this fraction of the largest effect is taken for a solver's near-zero.
ZERO_TOL = 1e-6
# A singular value below this fraction of the largest is taken for a solver's near-zero.
RANK_TOL = 1e-6
# ``rank=`` may not remove a singular value above this fraction of the largest, unless it counts as zero.
_MAX_TRUNCATION = 1e-2
# Rounding to at most this many digits is detected. With more digits, its error is below RANK_TOL.
_MAX_TYPED_DIGITS = 7
# The largest rounding error that is assumed, relative to the leading decimal place of the largest entry. It
# is just above the error of three digits, since shorter numbers were probably meant exactly.
_MAX_ROUNDING_ERROR = 0.006
# A rounded number, divided by the place value of its last digit, is within this distance of an integer.
_INTEGER_ATOL = 1e-7


def spread(columns: Array | Data) -> Array:
    """Return a positive measure of each column's spread, which is robust to offsets and outliers.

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
        The predictors, with one row per sample.
    response_size : float or ndarray
        The spread of what ``X @ coefficients`` predicts.
    zero_tol : float
        An effect below this fraction of the largest effect, or of `response_size`, is zero.

    Returns
    -------
    ndarray
        A copy of the coefficients, with exact zeros.

    Examples
    --------
    >>> X = dm.datasets.stars().values
    >>> dm.estimates.drop_near_zeros(np.array([1.5, 3e-11]), X, response_size=1.0)
    array([1.5, 0. ])
    """
    zero_tol = number(zero_tol, "zero_tol", at_least=0, below=1)
    effects = (np.abs(coefficients).T * spread(X)).T
    # An intercept or a rare dummy variable is constant for most samples. Its effect says little about how the
    # response varies, so it does not count as the largest effect.
    is_varying = np.median(distances_from_median(X), axis=0) > 0
    reference = np.maximum(effects[is_varying].max(axis=0, initial=0), response_size)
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
        The matrix without those singular values.
    rank : int
        Its rank.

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
    tolerance = RANK_TOL
    if rank_tol is not None:
        tolerance = number(rank_tol, "rank_tol", at_least=0, below=1)
    found = int((values > max(tolerance, PRODUCT_ROUNDING) * values[0]).sum())

    if rank_tol is None:
        # Rounding to a few digits acts on B as it was written, so its error is judged without the units.
        decimal_error = _decimal_rounding_error(B)
        if decimal_error:
            unscaled = np.linalg.svd(B, full_matrices=False)
            rank_above_error = int((decimal_error < unscaled.S).sum())
            if rank_above_error < found:
                left, values, right = unscaled
                units = np.ones(B.shape)
                found = rank_above_error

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


def _decimal_rounding_error(B: Array) -> float:
    """Estimate the spectral norm of the error in `B`. It is 0 unless `B` looks rounded to 3 to 7 digits."""
    entries = B[B != 0]
    if not len(entries) or (entries == np.rint(entries)).all():
        return 0.0
    leading_places = 10.0 ** np.floor(np.log10(np.abs(entries)))
    # The entries may have a fixed number of significant digits, or a fixed number of decimals.
    by_significant_digits = _last_digit_places(entries, leading_places)
    by_decimals = _last_digit_places(entries, np.full_like(leading_places, leading_places.max()))
    errors = np.maximum(by_significant_digits, by_decimals) / 2
    if errors.max() > _MAX_ROUNDING_ERROR * leading_places.max():
        return 0.0
    # The Frobenius norm always bounds the spectral norm. For independent errors, the spectral norm is also
    # about their size times sqrt(rows) + sqrt(columns) at most.
    return float(min(np.linalg.norm(errors), errors.max() * np.sqrt(B.shape).sum()))


def _last_digit_places(entries: Array, leading_places: Array) -> Array:
    """Return the place value of each entry's last digit, or zeros if the entries do not look rounded.

    All entries are taken to end the same number of digits after their `leading_places`.
    """
    for digits in range(_MAX_TYPED_DIGITS):
        multiples = entries / leading_places * 10.0**digits
        if np.abs(multiples - np.rint(multiples)).max() < _INTEGER_ATOL and np.abs(multiples).min() > 0.5:
            return leading_places / 10.0**digits
    return 0 * leading_places

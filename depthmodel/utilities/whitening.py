"""Linear changes of coordinates that make a set of rows about isotropic.

If all influences are multiplied by one invertible matrix, the directions can be transformed so that every
margin stays the same. So a 0-1 depth does not change, and the solver may work in the coordinates that suit
it. Searches and proofs are fastest where the influences spread equally in all directions.

`whitener` finds such a matrix robustly. `informative_axes` is used before it, to remove the directions in
which the rows hold nothing but rounding errors, since whitening would magnify those. See "Coordinates" on the
manual's page "The mathematics".
"""

from collections.abc import Callable

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import EPSILON, PRODUCT_ROUNDING, SUM_ROUNDING, TINY

# A scatter matrix is estimated from at least this many rows, if there are so many. More would add little.
_MIN_SCATTER_ROWS = 3000
# In many dimensions, a scatter matrix is estimated from at least this many rows for each axis.
_MIN_SCATTER_ROWS_PER_AXIS = 30
# Whitening stops once the least variance is above this share of the largest.
_ISOTROPIC_VARIANCE_RATIO = 0.5
# The iterations of `spread_whitener`. They are enough for rows that were already whitened about the origin.
_SPREAD_ROUNDS = 2
# An eigenvalue of a normalised Gram matrix that is above this is far from being mere rounding.
_MIN_REAL_EIGENVALUE = 1e-10


def whitening_stride(count: int, axes: int) -> int:
    """Return k such that every k-th of `count` rows is enough to whiten so many `axes`."""
    return max(count // max(_MIN_SCATTER_ROWS, _MIN_SCATTER_ROWS_PER_AXIS * axes), 1)


def whitener(rows: Array, rounds: int = 5, may_be_flat: bool = False) -> Array:
    """Return a matrix ``W`` such that the normalised rows of ``rows @ W.T`` are about isotropic.

    This alternates between normalising the rows and whitening them, so that a long row has no more effect
    than a short one. That is the iteration of Tyler (1987), "A distribution-free M-estimator of multivariate
    scatter".

    Parameters
    ----------
    rows : ndarray of shape (..., n, size)
        Any leading axes number separate sets of rows, each of which gets its own matrix.
    rounds : int
        The most iterations.
    may_be_flat : bool
        Whether the rows may lie in a subspace. An axis that holds only their rounding is then not stretched.
    """
    # With each coordinate contiguous, scaling many short rows is several times faster.
    rows = unit_rows(np.ascontiguousarray(rows.mT).mT)
    identity = np.eye(rows.shape[-1])
    matrix = identity
    if not may_be_flat:
        # Scaling the columns first removes their units, which could otherwise hide an axis in the rounding.
        column_norms = row_norms(rows.mT)[..., None, :]
        column_norms[column_norms == 0] = 1
        matrix = identity / column_norms
        rows = unit_rows(rows / column_norms)
    is_isotropic = np.zeros(rows.shape[:-2], dtype=bool)
    for _ in range(rounds):
        variances, axes = np.linalg.eigh(rows.mT @ rows)
        # A variance below the rounding of the largest is unknown so far, and a later round resolves it.
        ratios = np.maximum(variances / np.maximum(variances[..., -1:], TINY), PRODUCT_ROUNDING)
        if may_be_flat:
            ratios[ratios < _MIN_REAL_EIGENVALUE] = 1
        step = np.where(is_isotropic[..., None, None], identity, axes.mT / np.sqrt(ratios)[..., None])
        matrix = step @ matrix
        is_isotropic |= ratios.min(axis=-1) > _ISOTROPIC_VARIANCE_RATIO
        if is_isotropic.all():
            break
        rows = unit_rows((step @ rows.mT).mT)
    return matrix


def spread_whitener(rows: Array) -> Array:
    """Return a `whitener` for the spread of the rows about their columns' medians, not about the origin."""
    return whitener(rows - np.median(rows, axis=0), _SPREAD_ROUNDS, may_be_flat=True)


def inverse_root(gram: Array) -> Array:
    """Return ``W`` with ``W @ gram @ W.T = I``, except that axes of mere rounding are not stretched."""
    eigenvalues, axes = np.linalg.eigh(gram)
    return axes.T / np.sqrt(safe_divisors(eigenvalues))[:, None]


def safe_divisors(squares: Array) -> Array:
    """Return squared sizes that are safe to divide by.

    Each that is only rounding beside the largest is replaced by the largest, or by 1 if none is positive.
    """
    largest = squares.max()
    return np.where(squares > SUM_ROUNDING * largest, squares, max(largest, 0) or 1)


def informative_axes(
    rows: Array, errors: Array, errors_along: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Split the space into axes along which the rows exceed their errors, and axes along which they do not.

    Parameters
    ----------
    rows, errors : ndarray of shape (n, size)
        The rows, and the error of each entry. An entry that is within its error must be zero.
    errors_along : callable
        Given axes of shape (k, size), it returns the error of each row along each axis, with shape (k, n).

    Returns
    -------
    informative, null : ndarray
        The two sets of axes, as rows. If there are no null axes, the others are the coordinate axes.
    """
    size = rows.shape[1]
    norms = row_norms(rows)
    is_nonzero = norms > 0
    n_nonzero = np.count_nonzero(is_nonzero)
    if not n_nonzero:
        return np.zeros((0, size)), np.eye(size)
    if n_nonzero < len(rows):
        rows = rows[is_nonzero]
        errors = errors[is_nonzero]
        norms = norms[is_nonzero]

    # The rows are normalised and then the columns, so that no choice of units decides the rank.
    rows = rows / norms[:, None]
    errors = errors / norms[:, None]
    column_norms = row_norms(rows.T)
    column_norms[column_norms == 0] = 1
    rows /= column_norms
    errors /= column_norms
    # The usual case is settled without an SVD: even the least spread exceeds all the errors together.
    if np.linalg.eigvalsh(rows.T @ rows)[0] > max(_MIN_REAL_EIGENVALUE, np.square(errors).sum()):
        return np.eye(size), np.zeros((0, size))

    # Each row is divided by its error, so that one noisy row cannot hide what the precise rows show.
    row_errors = row_norms(errors) + 4 * EPSILON * row_norms(rows)
    _, singular_values, axes = np.linalg.svd(rows / row_errors[:, None], full_matrices=len(rows) < size)
    axes = axes / column_norms
    singular_values = np.pad(singular_values, (0, size - len(singular_values)))
    # An axis is informative if its singular value exceeds what the errors and the SVD's rounding could give.
    from_errors = row_norms(errors_along(axes)[:, is_nonzero] / norms / row_errors)
    is_informative = singular_values > from_errors + 8 * EPSILON * singular_values[0]
    if is_informative.all():
        # The scaling below would all but remove the axis of a row that is exact, such as an inequality.
        return np.eye(size), np.zeros((0, size))
    # Dividing each axis by its singular value makes the weighted rows spread equally along all of them.
    relative_values = singular_values[is_informative, None] / singular_values[0]
    return axes[is_informative] / relative_values, axes[~is_informative]

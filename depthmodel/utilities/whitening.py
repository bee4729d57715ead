"""Linear changes of coordinates that leave every sign, and so every 0-1 depth, as it is."""

from collections.abc import Callable

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import EPSILON, PRODUCT_ROUNDING, SUM_ROUNDING, TINY

_WHITENED_ROWS, _ROWS_PER_AXIS = 3000, 30  # The larger of the two is enough samples to estimate a scatter.
_ROUND_ENOUGH = 0.5  # The ratio of the least variance to the largest at which whitening stops.
_SPREAD_ROUNDS = 2  # Enough for rows that were whitened about the origin before.
_FULL_RANK = 1e-10  # A least eigenvalue above this is far from the rounding of a Gram matrix.


def whitening_stride(count: int, axes: int) -> int:
    """Return the step through `count` rows that takes enough of them to whiten so many axes."""
    return max(count // max(_WHITENED_ROWS, _ROWS_PER_AXIS * axes), 1)


def whitener(rows: Array, rounds: int = 5, may_be_flat: bool = False) -> Array:
    """Return ``W`` such that the normalised rows of ``rows @ W.T`` are about isotropic.

    This alternates normalising and whitening, as the estimator of scatter of Tyler (1987),
    "A distribution-free M-estimator of multivariate scatter", does. Any axes before the last two number
    separate samples. If the rows `may_be_flat`, an axis that holds only their rounding keeps its size.
    """
    # With each coordinate contiguous, scaling many short rows is several times faster.
    rows = unit_rows(np.ascontiguousarray(rows.mT).mT)
    identity = matrix = np.eye(rows.shape[-1])
    if not may_be_flat:
        sizes = row_norms(rows.mT)[..., None, :]
        sizes[sizes == 0] = 1
        matrix = identity / sizes
        rows = unit_rows(rows / sizes)
    is_round = np.zeros(rows.shape[:-2], dtype=bool)
    for _ in range(rounds):
        variances, axes = np.linalg.eigh(rows.mT @ rows)
        # Variances below the rounding of the largest are only resolved by a later round.
        shares = np.maximum(variances / np.maximum(variances[..., -1:], TINY), PRODUCT_ROUNDING)
        if may_be_flat:
            shares[shares < _FULL_RANK] = 1
        step = np.where(is_round[..., None, None], identity, axes.mT / np.sqrt(shares)[..., None])
        matrix = step @ matrix
        is_round |= shares.min(axis=-1) > _ROUND_ENOUGH
        if is_round.all():
            break
        rows = unit_rows((step @ rows.mT).mT)
    return matrix


def spread_whitener(rows: Array) -> Array:
    """Whiten rows about their middle, and not about the origin."""
    return whitener(rows - np.median(rows, axis=0), _SPREAD_ROUNDS, may_be_flat=True)


def inverse_root(gram: Array) -> Array:
    """Return ``W`` with ``W @ gram @ W.T = I``, but leave the axes of mere rounding as small as they are."""
    values, axes = np.linalg.eigh(gram)
    return axes.T / np.sqrt(above_rounding(values))[:, None]


def above_rounding(squares: Array) -> Array:
    """Put the largest in place of each that is only its rounding."""
    return np.where(squares > SUM_ROUNDING * squares.max(), squares, max(squares.max(), 0) or 1)


def informative_axes(
    rows: Array, errors: Array, errors_along: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Split the space into axes along which some row exceeds its error, and axes along which none does.

    Parameters
    ----------
    rows, errors : ndarray
        The rows, and the error of each entry. An entry within its error must be zero.
    errors_along : callable
        Gives the error of each row (as columns) along each of some axes (as rows).
    """
    size, norms = rows.shape[1], row_norms(rows)
    kept = norms > 0
    if not np.count_nonzero(kept):
        return np.zeros((0, size)), np.eye(size)
    if np.count_nonzero(kept) < len(kept):
        rows, errors, norms = rows[kept], errors[kept], norms[kept]
    rows, errors = rows / norms[:, None], errors / norms[:, None]
    sizes = row_norms(rows.T)
    sizes[sizes == 0] = 1
    rows /= sizes
    errors /= sizes
    if np.linalg.eigvalsh(rows.T @ rows)[0] > max(_FULL_RANK, np.square(errors).sum()):
        return np.eye(size), np.zeros((0, size))
    # In units of its own error, one noisy row cannot drown what the precise rows show.
    noise = row_norms(errors) + 4 * EPSILON * row_norms(rows)
    _, values, axes = np.linalg.svd(rows / noise[:, None], full_matrices=len(rows) < size)
    axes, values = axes / sizes, np.pad(values, (0, size - len(values)))
    limits = row_norms(errors_along(axes)[:, kept] / norms / noise) + 8 * EPSILON * values[0]
    acting = values > limits
    if acting.all():  # Axes scaled by the errors would flatten the one that an exact wall lies along.
        return np.eye(size), np.zeros((0, size))
    return axes[acting] / (values[acting, None] / values[0]), axes[~acting]

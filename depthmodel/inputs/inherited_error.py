"""Estimate the rounding error that influences took on before they reached us."""

from dataclasses import replace

import numpy as np

from depthmodel.inputs.arrays import FEW_ROWS, column_sizes
from depthmodel.inputs.data import STORED_RTOL, Data
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import ROUNDING, TINY

CURVED_RTOL = 1e-10  # On a manifold the coordinates share one unit, and influences cancel across them.
NOISE_RANGE = (1e-20, 1e-13)  # Where the noise of a vanishing residual lies, relative to the median row.
GAP_END = 1e-9  # Such noise is believed only if no row lies between it and this.
NOISE_FACTOR = 32  # Rows that leave a subspace by this many errors of a large row only do so by noise.
LARGE_ROW = 0.9  # The quantile of the errors that stands for a large row.
FLATNESS = 1e-3  # The subspace counts only if the entries of most rows cancel to this share.
FINE_GRID = 1e-3  # Numbers on a coarser binary grid, relative to their size, were meant to lie on it.
DECIMAL_GRID = 1e-4  # A coarser binary grid lies near short decimals by chance.
MAX_EXAMINED_RANK = 400  # A larger matrix would cost more to examine than to search.
TYPED_DIGITS = 8  # Numbers with no more digits than this were typed, or computed from typed ones.


def with_estimated_error(rows: Data, curved: bool) -> tuple[Data, Array]:
    """Give a matrix of unknown history an error bound; also return the rows read as zero."""
    value = rows.value
    rtol = max(rows.rtol, COMPUTED_RTOL) if rows.rtol else 0.0
    atol = CURVED_RTOL * np.abs(value).max(axis=1, keepdims=True) if curved else _decimal_cancellation(value)
    atol = np.maximum(atol, rows.atol) if np.count_nonzero(rows.atol) else atol
    units = column_sizes(value)
    # Beside a column that is mostly a fill value such as 1e20, every ordinary row would look like noise.
    is_filled = units > 1 / COMPUTED_RTOL
    if np.count_nonzero(is_filled):
        is_filled &= units >= (1 - GAP_END) * np.abs(value).max(axis=0)
    units[is_filled | (units == 0)] = 1
    noise = _noise_rows(np.abs(value) @ (1 / units))
    if len(noise):
        value = value.copy()
        value[noise] = 0
    return Data(value, rtol, atol, rows.labels, rows.name), noise


def may_have_rounded_ties(rows: Data) -> bool:
    """Tell whether rows may be tied within their estimated error, and not within that of their storage.

    Such ties come from two rows on one line, or from short decimals that arithmetic has moved.
    """
    if not rows.rtol:
        return False
    head = rows.value[:FEW_ROWS]
    sizes = np.abs(head).max(axis=0)
    sizes[sizes == 0] = 1
    last_digit = 10.0 ** (np.floor(np.log10(np.minimum(np.maximum(sizes, 1e-290), 1e290))) + 1 - TYPED_DIGITS)
    distances = np.abs(head - np.rint(head / last_digit) * last_digit)
    atol = np.asarray(rows.atol)[:FEW_ROWS] if np.ndim(rows.atol) == 2 else rows.atol
    are_near = distances <= rows.rtol * sizes + 2 * atol
    are_moved = distances > STORED_RTOL * np.abs(head)
    if (are_near.all(axis=0) & are_moved.any(axis=0)).any():
        return True
    return rows.shape[1] > 1 and _has_nearly_parallel_rows(rows.value / sizes, 4 * rows.rtol)


def _has_nearly_parallel_rows(rows: Array, tolerance: float) -> bool:
    """Sort the rows' lines by their height along one direction, which puts near ones side by side."""
    heights = rows @ np.cos(np.arange(1, rows.shape[1] + 1)) / np.maximum(row_norms(rows), TINY)
    ordered = np.sort(np.abs(heights))
    close = np.flatnonzero(ordered[1:] - ordered[:-1] <= tolerance * rows.shape[1])
    if not len(close):
        return False
    order = np.abs(heights).argsort()
    first, second = order[close], order[close + 1]
    signs = np.sign(heights[first] * heights[second])[:, None]
    distances = np.abs(unit_rows(rows[first]) - signs * unit_rows(rows[second])).max(axis=1)
    return bool(((distances > STORED_RTOL) & (distances <= tolerance)).any())


def with_visible_noise(rows: Data, is_tracked: bool) -> tuple[Data, int, list[int]]:
    """Widen the error of rows that lie in a subspace up to noise.

    Softmax gradients sum to zero. A small one misses that by the rounding of the probabilities, which
    is far more than the rounding of its own entries. How far it misses shows its true error.
    Also return the number of dimensions that are only noise, and the rows that are largely noise.
    """
    count, size = rows.shape
    if not 1 < min(count, size) <= MAX_EXAMINED_RANK or not (rows.rtol or np.count_nonzero(rows.atol)):
        return rows, 0, []
    if _is_clearly_of_full_rank(rows.value[:: max(count // (4 * size), 1)]):
        return rows, 0, []
    units = column_sizes(rows.value)
    if not units.any():
        return rows, 0, []
    units[units == 0] = 1
    scaled = rows.value / units
    norms, errors = row_norms(scaled), row_norms(rows.error / units)
    if not is_tracked and (steps := _binary_step(rows.value) / units)[scaled.any(axis=0)].max() < FINE_GRID:
        # Differences lie on the binary grid of their larger operands, and are no more precise than that.
        errors = np.maximum(errors, np.linalg.norm(steps[scaled.any(axis=0)]))
    # A column of exact zeros, or one that its error swamps, has no unit of its own.
    errors = np.minimum(errors, FLATNESS * norms / NOISE_FACTOR)
    noise = NOISE_FACTOR * np.maximum(errors, np.quantile(errors, LARGE_ROW))
    if not 0 < noise.min() <= noise.max() < np.inf:
        return rows, 0, []
    _, values, axes = np.linalg.svd(scaled / noise[:, None], full_matrices=False)
    axes = axes[values < np.sqrt(count)]
    along = scaled @ axes.T
    # Noise is what a cancellation leaves. Entries that are merely small beside other columns are real.
    relative = np.abs(along) / (np.abs(scaled) @ np.abs(axes).T + TINY)
    is_noise = (np.abs(along) <= noise[:, None]).all(axis=0)
    is_noise &= np.median(relative[norms > 0], axis=0) <= FLATNESS
    off = row_norms(along[:, is_noise])
    # A row whose entries do not cancel plainly points elsewhere, as an ordinary row does among fill values.
    points_elsewhere = (relative[:, is_noise] > FLATNESS).any(axis=1)
    if is_tracked:  # Its error is known well enough to trust it.
        off = np.where(points_elsewhere, 0, off)
    if not (off > errors / 4).any():  # The errors cover it already, with room to spare.
        return rows, 0, []
    shares = np.linalg.norm(axes[is_noise], axis=0) * units
    unsure = np.flatnonzero(points_elsewhere & (off > 0)).tolist()
    return replace(rows, atol=rows.atol + 2 * np.outer(off, shares)), int(is_noise.sum()), unsure


def _is_clearly_of_full_rank(rows: Array) -> bool:
    """Look at a few rows, cheaply. No noise that could matter leaves them this well conditioned."""
    rows = rows / (np.abs(rows).max(axis=0) + TINY)
    variances = np.linalg.eigvalsh(rows.T @ rows if len(rows) >= rows.shape[1] else rows @ rows.T)
    return bool(variances[0] > FLATNESS**2 * variances[-1])


def _noise_rows(sizes: Array) -> Array:
    if np.count_nonzero(sizes > NOISE_RANGE[1] * sizes.max()) == np.count_nonzero(sizes):
        return np.empty(0, dtype=int)
    relative = sizes / np.median(sizes[sizes > 0])
    small = (sizes > 0) & (relative < GAP_END) & (sizes < FLATNESS)  # It is small in every column, too.
    isolated = ((relative[small] > NOISE_RANGE[0]) & (relative[small] < NOISE_RANGE[1])).all()
    return np.flatnonzero(small & isolated)


def _decimal_cancellation(value: Array) -> Array:
    """Bound, by column, the error that subtracting decimals of a larger size has left.

    Such differences lie on the coarse binary grid of their operands, within a step or two of
    short decimals. Other data has one of these marks at most.
    """
    error = np.zeros(value.shape[1])
    head = value[:FEW_ROWS]
    # This is the finest binary grid that is coarser than the rounding of a column's own entries.
    finest = np.ldexp(1.0, np.frexp(ROUNDING * np.abs(head).max(axis=0))[1])
    is_coarse = ~np.fmod(head, finest).any(axis=0)
    if not np.count_nonzero(is_coarse):
        return error
    for column in np.flatnonzero(is_coarse & (_binary_step(head) < DECIMAL_GRID)):
        entries = value[:, column]
        grid = float(_binary_step(entries))
        for digits in range(1, int(-np.log10(grid)) - 2):
            distance = np.abs(entries - np.round(entries, digits)).max()
            if distance <= 2 * grid:
                error[column] = distance
                break
    return error


def _binary_step(value: Array) -> Array:
    """Return the largest power of two that divides every entry of each column."""
    mantissa, exponent = np.frexp(value)
    bits = (mantissa * 2.0**53).astype(np.int64)
    return np.where(value == 0, np.inf, np.ldexp((bits & -bits).astype(float), exponent - 53)).min(axis=0)

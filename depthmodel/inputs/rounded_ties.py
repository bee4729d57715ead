"""Find the entries of an array that differ only by the rounding of an earlier computation.

A column that was computed, such as a difference of two times, holds several numbers where one was meant:
0.3 beside 0.30000000000000027, or 6e-17 for the cosine of a right angle. They can be further apart than
their stored precision explains. Such numbers form tight clusters with wide gaps between them, which
measurements hardly ever do. That they are one value remains a guess, so a solve checks whether it matters.
"""

import zlib

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

# A number of unknown history may carry the error of some thousand roundings.
COMPUTED_RTOL = 5e-13
# A short computation is off by at most this many units in the last place.
_LAST_PLACES = 16
# A larger difference is data, even in a column that also holds a fill value such as 1e20.
_LARGEST_ROUNDING = 1e-9
# Even the product of two rounded zeros is a larger share of its column than this.
_SMALLEST_ROUNDING = 1e-40
# The gaps between the clusters must be this many times as wide as the widest cluster.
_SEPARATION = 1e3
# The error of a merged value is this many widths of its cluster, which covers a mean of its members.
_ERROR_IN_WIDTHS = 4

# A smaller array is sorted in about the time that it takes to look it up.
_MIN_REMEMBERED_ENTRIES = 2**13
_MAX_REMEMBERED_ARRAYS = 64
_KNOWN_GAPS: dict[tuple, Array] = {}


def merge_rounded(value: Array, epsilon: Array | float) -> tuple[Array, Array] | None:
    """Give each cluster of rounded entries one value.

    Parameters
    ----------
    value : ndarray
        Real numbers, with the samples along the first axis.
    epsilon : ndarray or float
        The machine epsilon of the type that each column was stored in.

    Returns
    -------
    pair of ndarray, or None
        The merged values and their further errors. None if there is no cluster.
    """
    columns = value.reshape(len(value), -1)
    rtol = _computed_rtol(epsilon)
    suspects = np.flatnonzero(_narrowest_gaps(columns) <= rtol)
    if not len(suspects):
        return None

    epsilon = np.broadcast_to(epsilon, columns.shape[1])
    rows = np.flatnonzero(~_are_small_samples(columns, epsilon))
    merged = columns.copy()
    errors = np.zeros(columns.shape)
    for column in suspects:
        merged[rows, column], errors[rows, column] = _merge_column(columns[rows, column], epsilon[column])
    if not errors.any():
        return None

    # The clusters show that the array was computed, so its other entries are no more precise.
    errors = _ERROR_IN_WIDTHS * errors + rtol * np.minimum(np.abs(merged), np.ptp(merged, axis=0))
    return merged.reshape(value.shape), errors.reshape(value.shape)


def _are_small_samples(columns: Array, epsilon: Array) -> Array:
    """Tell the rows that are tiny in every column, and yet no rounded zeros. They keep their directions.

    The entries of such a row pass for rounded zeros only if their columns hold zeros in other rows too.
    """
    sizes = np.abs(columns)
    largest = sizes.max(axis=0)
    is_tiny = (sizes <= _computed_rtol(epsilon) * largest).all(axis=1)
    if columns.shape[1] == 1:
        # A vector can also be a point in mixed units. So it needs more evidence: a true zero, or a repeat.
        is_zero = sizes <= _LAST_PLACES * EPSILON * largest
        has_other_zeros = len(np.unique(np.append(sizes[is_zero], 0))) <= is_zero.sum()
    else:
        is_zero = sizes <= _LAST_PLACES * epsilon * largest
        has_other_zeros = is_zero[~is_tiny].any(axis=0)
    is_rounded = ((sizes == 0) | (is_zero & has_other_zeros)).all(axis=1)
    return is_tiny & ~is_rounded


def _computed_rtol(epsilon: Array | float) -> Array:
    """Return how much of its column's size a computation can have moved an entry of some type."""
    return np.maximum(COMPUTED_RTOL, _LAST_PLACES * epsilon)


def _narrowest_gaps(columns: Array) -> Array:
    """Return the least difference between two distinct entries of each column, relative to its largest."""
    # A search reads the same data for each of its candidates, and a checksum costs far less than a sort.
    checksum = None
    if columns.size >= _MIN_REMEMBERED_ENTRIES:
        checksum = columns.shape, columns.strides, zlib.crc32(columns.ravel(order="K").data)
        if (known := _KNOWN_GAPS.get(checksum)) is not None:
            return known
    # Zero takes part in each column, so that a single rounded zero forms a cluster with it.
    ordered = np.zeros((columns.shape[1], len(columns) + 1))
    ordered[:, 1:] = columns.T
    ordered.sort()
    largest = np.maximum(-ordered[:, 0], ordered[:, -1])
    with np.errstate(all="ignore"):
        gaps = ordered[:, 1:] - ordered[:, :-1]
        gaps[gaps == 0] = np.inf
        narrowest = gaps.min(axis=1) / largest
    if checksum:
        if len(_KNOWN_GAPS) >= _MAX_REMEMBERED_ARRAYS:
            _KNOWN_GAPS.clear()
        _KNOWN_GAPS[checksum] = narrowest
    return narrowest


def _merge_column(column: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the value of each entry's cluster, and the width of that cluster."""
    unchanged = column, np.zeros(len(column))
    distinct = np.unique(np.append(column, 0.0))
    largest = np.abs(distinct).max()
    allowed = min(_computed_rtol(epsilon) * largest, max(_LARGEST_ROUNDING, _LAST_PLACES * epsilon))
    allowed = np.maximum(allowed, _LAST_PLACES * epsilon * np.abs(distinct))
    gaps = np.diff(distinct)
    is_wide = gaps > allowed[1:]
    if is_wide.all() or not is_wide.any():
        return unchanged

    starts = np.flatnonzero(np.append(True, is_wide))
    lows = distinct[starts]
    highs = distinct[np.append(starts[1:], len(distinct)) - 1]
    widths = highs - lows
    if (widths > allowed[starts]).any() or gaps[is_wide].min() < _SEPARATION * widths.max():
        return unchanged

    # Weights and densities come in every size down to zero. Rounded zeros lie far below all other entries.
    at_zero = np.searchsorted(lows, 0, side="right") - 1
    is_at_zero = (distinct >= lows[at_zero]) & (distinct <= highs[at_zero])
    sizes = np.abs(distinct)
    is_too_small = ((sizes > 0) & (sizes < _SMALLEST_ROUNDING * largest)).any()
    if is_too_small or widths[at_zero] > np.sqrt(epsilon) * sizes[~is_at_zero].min():
        return unchanged

    centres = lows.copy()
    for cluster in np.flatnonzero(widths):
        centres[cluster] = _shortest_decimal(lows[cluster], highs[cluster])
    clusters = np.searchsorted(lows, column, side="right") - 1
    return centres[clusters], widths[clusters]


def _shortest_decimal(low: float, high: float) -> float:
    """Return the number with the fewest digits that lies in an interval, or within its width of it."""
    if low <= 0 <= high:
        return 0.0
    middle = low + (high - low) / 2
    for digits in range(1, 17):
        rounded = float(f"{middle:.{digits}g}")
        if abs(rounded - middle) <= 1.5 * (high - low):
            return rounded
    return middle


def has_tiny_entry(point: Array) -> bool:
    """Tell, cheaply, whether a point can have `rounded_zeros`."""
    return bool(((point != 0) & (np.abs(point) < _LARGEST_ROUNDING)).any())


def rounded_zeros(point: Array, rows: Array) -> Array:
    """Tell which entries of a point are rounded zeros, beside columns of `rows` that hold a true zero."""
    sizes = np.abs(point)
    units = column_sizes(rows)
    allowed = np.minimum(_LAST_PLACES * EPSILON * units, _LARGEST_ROUNDING)
    return (sizes > _SMALLEST_ROUNDING * units) & (sizes <= allowed) & (rows == 0).any(axis=0)

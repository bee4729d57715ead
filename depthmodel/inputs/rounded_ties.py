"""Find the entries of an array that differ only by the rounding of an earlier computation.

A column that was computed, such as a difference of two times, can hold several numbers where one was meant:
0.3 beside 0.30000000000000027, or 0 beside 6e-17 for the cosine of a right angle. They can be further apart
than their stored precision explains. Such numbers form tight clusters with wide gaps between them, which
measurements hardly ever do. `merge_rounded` gives each cluster one value, and `depthmodel.data` calls it.

That the members of a cluster are one value remains a guess, so a solve checks whether it matters. The rules
are this package's own. See "Guesses about rounding" in ``docs/limits.md``.
"""

import zlib

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

# The relative error of a number of unknown history, which may have been rounded some thousand times.
COMPUTED_RTOL = 5e-13
# A short computation is off by at most this many units in the last place.
_MAX_LAST_PLACE_UNITS = 16
# In float64, the rounding that an entry may inherit from larger entries of its column is capped at this. A
# huge value such as 1e20 would otherwise make all ordinary entries look equal.
_MAX_ABSOLUTE_ROUNDING = 1e-9
# An entry below this share of its column's size is real. Even the product of two rounded zeros is larger.
_MIN_RELATIVE_ROUNDING = 1e-40
# The gaps between the clusters must be at least this many times as wide as the widest cluster.
_MIN_GAP_IN_WIDTHS = 1e3
# The error of a merged value is this many widths of its cluster, which also covers a mean of its members.
_ERROR_IN_WIDTHS = 4
# A cluster's merged value may lie this many widths from its midpoint, and so one width outside the cluster.
_MAX_SHIFT_IN_WIDTHS = 1.5

# The gaps of an array are cached only if it has this many entries. A smaller array is sorted about as fast.
_MIN_CACHED_ENTRIES = 2**13
# The cache is cleared once it holds the gaps of this many arrays.
_MAX_CACHED_ARRAYS = 64
# The results of `_narrowest_gaps`, by the shape, the layout and the checksum of the array.
_CACHED_GAPS: dict[tuple, Array] = {}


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
        The merged values, and the errors to add to their stored errors. It is None if there is no cluster.
    """
    columns = value.reshape(len(value), -1)
    rtol = _computed_rtol(epsilon)
    columns_with_close_entries = np.flatnonzero(_narrowest_gaps(columns) <= rtol)
    if not len(columns_with_close_entries):
        return None

    epsilon = np.broadcast_to(epsilon, columns.shape[1])
    rows = np.flatnonzero(~_is_tiny_real_sample(columns, epsilon))
    merged = columns.copy()
    widths = np.zeros(columns.shape)
    for column in columns_with_close_entries:
        merged[rows, column], widths[rows, column] = _merge_column(columns[rows, column], epsilon[column])
    if not widths.any():
        return None

    # The clusters show that the array was computed, so every entry also gets the error of a computed number.
    # That is relative to the entry, or to its column's range if that is smaller.
    errors = _ERROR_IN_WIDTHS * widths + rtol * np.minimum(np.abs(merged), np.ptp(merged, axis=0))
    return merged.reshape(value.shape), errors.reshape(value.shape)


def _is_tiny_real_sample(columns: Array, epsilon: Array) -> Array:
    """Tell for each row whether it is tiny in every column, and yet does not consist of rounded zeros.

    Such a row has a direction that matters, so it is not merged. Its entries are taken for rounded zeros
    only if their columns hold zeros in other rows too.
    """
    sizes = np.abs(columns)
    largest = sizes.max(axis=0)
    is_tiny = (sizes <= _computed_rtol(epsilon) * largest).all(axis=1)
    if columns.shape[1] == 1:
        # A vector can also be a point in mixed units. So it needs more evidence: an exact zero, or a repeat.
        is_near_zero = sizes <= _MAX_LAST_PLACE_UNITS * EPSILON * largest
        has_other_zeros = len(np.unique(np.append(sizes[is_near_zero], 0))) <= is_near_zero.sum()
    else:
        is_near_zero = sizes <= _MAX_LAST_PLACE_UNITS * epsilon * largest
        has_other_zeros = is_near_zero[~is_tiny].any(axis=0)
    is_rounded_zero = ((sizes == 0) | (is_near_zero & has_other_zeros)).all(axis=1)
    return is_tiny & ~is_rounded_zero


def _computed_rtol(epsilon: Array | float) -> Array:
    """Return by what share of its column's size a computation can move an entry with this machine epsilon."""
    return np.maximum(COMPUTED_RTOL, _MAX_LAST_PLACE_UNITS * epsilon)


def _narrowest_gaps(columns: Array) -> Array:
    """Return the least difference between two distinct entries of each column, relative to its largest."""
    # An analysis reads the same data for each of its candidates, and a checksum costs far less than a sort.
    key = None
    if columns.size >= _MIN_CACHED_ENTRIES:
        key = columns.shape, columns.strides, zlib.crc32(columns.ravel(order="K").data)
        cached = _CACHED_GAPS.get(key)
        if cached is not None:
            return cached
    # Each column gets an extra zero, so that a single rounded zero forms a cluster with it.
    ordered = np.zeros((columns.shape[1], len(columns) + 1))
    ordered[:, 1:] = columns.T
    ordered.sort()
    largest = np.maximum(-ordered[:, 0], ordered[:, -1])
    with np.errstate(all="ignore"):
        gaps = ordered[:, 1:] - ordered[:, :-1]
        gaps[gaps == 0] = np.inf
        narrowest = gaps.min(axis=1) / largest
    if key:
        if len(_CACHED_GAPS) >= _MAX_CACHED_ARRAYS:
            _CACHED_GAPS.clear()
        _CACHED_GAPS[key] = narrowest
    return narrowest


def _merge_column(column: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the merged value of each entry, and the width of its cluster.

    Unless the whole column falls into tight clusters that lie far apart, it is returned with widths of zero.
    """
    unchanged = column, np.zeros(len(column))
    distinct = np.unique(np.append(column, 0.0))
    sizes = np.abs(distinct)
    largest = sizes.max()
    # Rounding may be a share of the column's largest entry, up to a cap, or a share of the entry itself.
    short_rtol = _MAX_LAST_PLACE_UNITS * epsilon
    column_tolerance = min(_computed_rtol(epsilon) * largest, max(_MAX_ABSOLUTE_ROUNDING, short_rtol))
    tolerance = np.maximum(column_tolerance, short_rtol * sizes)
    gaps = np.diff(distinct)
    is_wide = gaps > tolerance[1:]
    if is_wide.all() or not is_wide.any():
        return unchanged

    # The wide gaps separate the clusters, each of which runs from its low to its high.
    starts = np.flatnonzero(np.append(True, is_wide))
    lows = distinct[starts]
    highs = distinct[np.append(starts[1:], len(distinct)) - 1]
    widths = highs - lows
    if (widths > tolerance[starts]).any() or gaps[is_wide].min() < _MIN_GAP_IN_WIDTHS * widths.max():
        return unchanged

    # Real weights and densities come in every size down to zero, and must not be merged with it. So the
    # cluster around zero must lie far below all other entries, and yet hold nothing too small for rounding.
    zero_cluster = np.searchsorted(lows, 0, side="right") - 1
    is_in_zero_cluster = (distinct >= lows[zero_cluster]) & (distinct <= highs[zero_cluster])
    has_too_small_entry = ((sizes > 0) & (sizes < _MIN_RELATIVE_ROUNDING * largest)).any()
    if has_too_small_entry or widths[zero_cluster] > np.sqrt(epsilon) * sizes[~is_in_zero_cluster].min():
        return unchanged

    merged_values = lows.copy()
    for cluster in np.flatnonzero(widths):
        merged_values[cluster] = _shortest_decimal(lows[cluster], highs[cluster])
    cluster_of_entry = np.searchsorted(lows, column, side="right") - 1
    return merged_values[cluster_of_entry], widths[cluster_of_entry]


def _shortest_decimal(low: float, high: float) -> float:
    """Return the number with the fewest digits that lies in an interval, or within its width of it."""
    if low <= 0 <= high:
        return 0.0
    middle = low + (high - low) / 2
    # With 17 significant digits any float64 is reproduced exactly.
    for digits in range(1, 17):
        rounded = float(f"{middle:.{digits}g}")
        if abs(rounded - middle) <= _MAX_SHIFT_IN_WIDTHS * (high - low):
            return rounded
    return middle


def has_tiny_entry(point: Array) -> bool:
    """Tell cheaply whether a point has an entry that is small enough to be one of its `rounded_zeros`."""
    return bool(((point != 0) & (np.abs(point) < _MAX_ABSOLUTE_ROUNDING)).any())


def rounded_zeros(point: Array, rows: Array) -> Array:
    """Tell for each entry of a point whether it seems to be a rounded zero.

    It must be within rounding of zero beside its column of `rows`, and that column must hold an exact zero.
    """
    sizes = np.abs(point)
    units = column_sizes(rows)
    tolerance = np.minimum(_MAX_LAST_PLACE_UNITS * EPSILON * units, _MAX_ABSOLUTE_ROUNDING)
    return (sizes > _MIN_RELATIVE_ROUNDING * units) & (sizes <= tolerance) & (rows == 0).any(axis=0)

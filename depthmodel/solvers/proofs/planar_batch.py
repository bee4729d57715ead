"""Many 0-1 depths in the plane at once, each with influences of its own."""

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.inputs.data import Data
from depthmodel.utilities.angular_sweep import Arcs, least_on_arcs, line_angles, sweep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT, EPSILON, ROUNDING, SUM_ROUNDING, WIDEST_TIE


def planar_counts(influences: Data, weights: Array | None = None) -> tuple[Array, Array]:
    """Return the least counts of influences of shape ``(problems, 1 or 2, n)``, and a witness of each.

    Any `weights` have a row for each problem. A count is NaN where it is not proven, and that problem needs
    a solve of its own.
    """
    count, dimension, samples = influences.shape
    if dimension == 1:
        counts, witnesses = planar_counts(influences * np.array([[1], [0]]), weights)
        return counts, witnesses[:, :1]
    if weights is None or not np.count_nonzero(weights != 1):
        weights = np.ones((count, samples), dtype=np.int8)
        total = np.full(count, samples)
    else:
        total = weights.sum(axis=1)
    units = column_sizes(influences.value.reshape(-1, samples).T).reshape(count, 2, 1)
    units[units == 0] = 1
    with np.errstate(all="ignore"):
        points = influences.value / units
        rtol = influences.rtol + 4 * EPSILON
        atol = influences.atol / units
        x, y = points[:, 0], points[:, 1]
        acting = weights * ((x != 0) | (y != 0))
        acting_total = _sums(acting)
        always = total - acting_total  # A zero influence counts along every direction.

        # The first sweep takes the stored numbers as they are, so its count is a bound under any ties.
        angles, sides = line_angles(x, y)
        arcs = Arcs(angles, 1.5 * ROUNDING, steps=sides * acting)
        counts, angles = least_on_arcs(arcs, acting_total)
        counts += always
        witnesses = _directions(angles)
        # One error for all samples overstates most of theirs, so a witness that passes is safe.
        errors = 2 * (rtol * np.abs(points).max(axis=(1, 2)) + atol.max(axis=(1, 2)))
        left_out = _weight_left_out(points, weights, witnesses, errors[:, None, None])
        is_proven = np.abs(total - left_out - counts) <= SUM_ROUNDING * total

        if len(tied := (~is_proven).nonzero()[0]):
            errors = rtol * np.abs(points[tied]) + atol[tied]
            tolerance = _angle_errors(points[tied], errors)
            counts[tied], angles = sweep(x[tied], y[tied], acting[tied], tolerance)
            counts[tied] += always[tied]
            witnesses[tied] = _directions(angles)
            errors = np.abs(witnesses[tied, None]) @ errors
            left_out[tied] = _weight_left_out(points[tied], weights[tied], witnesses[tied], errors)
            is_proven = np.abs(total - left_out - counts) <= SUM_ROUNDING * total
            is_proven[tied] &= tolerance.max(axis=1) <= WIDEST_TIE

        if len(close := (arcs.widths.min(axis=1) < AGREEMENT).nonzero()[0]):
            # An angle cannot show an entry that is this far below the other.
            sizes = np.abs(points[close])
            is_hidden = (sizes > atol[close]) & (sizes < AGREEMENT * sizes[:, ::-1])
            is_proven[close[is_hidden.any(axis=(1, 2))]] = False
        return np.where(is_proven, counts, np.nan), witnesses / units[:, :, 0]


def _directions(angles: Array) -> Array:
    return np.array([np.cos(angles), np.sin(angles)]).T


def _weight_left_out(points: Array, weights: Array, witnesses: Array, errors: Array) -> Array:
    """Return the weight of the margins that are negative beyond their errors."""
    return _sums(weights * (witnesses[:, None] @ points < -errors)[:, 0])


def _sums(weights: Array) -> Array:
    return weights.sum(axis=1, dtype=np.promote_types(weights.dtype, np.int32))


def _angle_errors(points: Array, errors: Array) -> Array:
    norms = np.hypot(points[:, 0], points[:, 1])
    norms[norms == 0] = 1
    return (np.abs(points[:, ::-1] / norms[:, None]) * errors).sum(axis=1) / norms

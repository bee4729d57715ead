"""Many 0-1 depths in the plane at once, each with influences of its own."""

import numpy as np

from depthmodel.inputs.arrays import EPSILON, column_sizes
from depthmodel.inputs.data import Data
from depthmodel.sweep import Arcs, least_on_arcs, line_angles, sweep
from depthmodel.tolerances import AGREEMENT, ROUNDING, SUM_ROUNDING, WIDEST_TIE
from depthmodel.typing import Array


def planar_counts(influences: Data, weights: Array | None = None) -> tuple[Array, Array]:
    """Return the least counts of influences of shape ``(problems, 1 or 2, n)``, and a witness of each.

    Any `weights` have a row for each problem. A count is NaN where it is not proven, and that problem needs
    a solve of its own.
    """
    count, dimension, samples = influences.shape
    if dimension == 1:
        counts, witnesses = planar_counts(influences * np.array([[1], [0]]), weights)
        return counts, witnesses[:, :1]
    if weights is None:
        weights = np.ones((count, samples), dtype=np.int8)
    units = column_sizes(influences.value.reshape(-1, samples).T).reshape(count, 2, 1)
    units[units == 0] = 1
    with np.errstate(all="ignore"):
        points = influences.value / units
        rtol = influences.rtol + 4 * EPSILON
        atol = np.atleast_3d(influences.atol / units)
        x, y = points[:, 0], points[:, 1]
        acting = weights * ((x != 0) | (y != 0))
        always = (weights - acting).sum(axis=1)  # A zero influence counts along every direction.

        # The first sweep takes the stored numbers as they are, so its count is a bound under any ties.
        angles, sides = line_angles(x, y)
        arcs = Arcs(angles, 1.5 * ROUNDING)
        counts, angles = least_on_arcs(arcs, arcs.in_order(sides * acting))
        counts += always
        # One error for all samples overstates most of theirs, so a witness that passes is safe.
        largest = np.maximum(points.max(axis=(1, 2)), -points.min(axis=(1, 2)))
        errors = 2 * (rtol * largest + atol.max(axis=(1, 2)))
        is_proven = _attains(counts, points, weights, angles, errors[:, None, None])

        if len(tied := np.flatnonzero(~is_proven)):
            errors = rtol * np.abs(points[tied]) + atol[tied]
            tolerance = _angle_errors(points[tied], errors)
            counts[tied], angles[tied] = sweep(x[tied], y[tied], acting[tied], tolerance)
            counts[tied] += always[tied]
            is_proven[tied] = _attains(counts[tied], points[tied], weights[tied], angles[tied], errors)
            is_proven[tied] &= tolerance.max(axis=1) <= WIDEST_TIE

        if len(close := np.flatnonzero(arcs.widths.min(axis=1) < AGREEMENT)):
            # An angle cannot show an entry that is this far below the other.
            sizes = np.abs(points[close])
            is_hidden = (sizes > atol[close]) & (sizes < AGREEMENT * sizes[:, ::-1])
            is_proven[close[is_hidden.any(axis=(1, 2))]] = False
        return np.where(is_proven, counts, np.nan), _directions(angles) / units[:, :, 0]


def _directions(angles: Array) -> Array:
    return np.array([np.cos(angles), np.sin(angles)]).T


def _attains(counts: Array, points: Array, weights: Array, angles: Array, errors: Array) -> Array:
    """Tell whether each direction has its count, when a margin within its error is a tie."""
    witnesses = _directions(angles)[:, None]
    if errors.shape[1] > 1:
        errors = np.abs(witnesses) @ errors
    is_left_out = (witnesses @ points < -errors)[:, 0]
    attained = (weights * ~is_left_out).sum(axis=1)
    return np.abs(attained - counts) <= SUM_ROUNDING * weights.sum(axis=1)


def _angle_errors(points: Array, errors: Array) -> Array:
    norms = np.hypot(points[:, 0], points[:, 1])
    norms[norms == 0] = 1
    return (np.abs(points[:, ::-1] / norms[:, None]) * errors).sum(axis=1) / norms

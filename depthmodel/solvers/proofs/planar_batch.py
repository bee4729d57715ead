"""Many planar 0-1 depths at once."""

import numpy as np

from depthmodel.inputs.arrays import EPSILON, column_sizes
from depthmodel.inputs.data import Data
from depthmodel.solvers.planar import sweep
from depthmodel.tolerances import AGREEMENT, ROUNDING, WIDEST_TIE
from depthmodel.typing import Array


def planar_depths(influences: Data) -> Array:
    """Return the exact depths of influences of shape ``(problems, 2, n)``.

    A depth is NaN where it is not proven, and that problem needs a solve of its own.
    """
    units = column_sizes(influences.value.reshape(-1, influences.shape[2]).T).reshape(-1, 2, 1)
    units[units == 0] = 1
    with np.errstate(all="ignore"):
        points, rtol = influences.value / units, influences.rtol + 4 * EPSILON
        atol = np.broadcast_to(influences.atol / units, points.shape)
        counts, angles, narrowest = _least_of_all_arcs(points[:, 0], points[:, 1])
        # One error for all samples overstates most of theirs, so a witness that passes is safe.
        compact = atol[:, :, :1] if atol.strides[2] == 0 else atol
        largest = np.maximum(points.max(axis=(1, 2)), -points.min(axis=(1, 2)))
        errors = 2 * (rtol * largest + compact.max(axis=(1, 2)))
        counts[_attained(points, angles, errors[:, None, None]) != counts] = np.nan
        if (tied := np.isnan(counts)).any():
            counts[tied] = _least_beyond_ties(points[tied], rtol * np.abs(points[tied]) + atol[tied])
        if len(close := np.flatnonzero(narrowest < AGREEMENT)):
            # An angle cannot show an entry that is this far below the other.
            sizes = np.abs(points[close])
            is_hidden = (sizes > compact[close]) & (sizes < AGREEMENT * sizes[:, ::-1])
            counts[close[is_hidden.any(axis=(1, 2))]] = np.nan
    return counts / points.shape[2]


def _attained(points: Array, angles: Array, errors: Array) -> Array:
    witnesses = np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, None]
    errors = errors if errors.shape[1] == 1 else np.abs(witnesses) @ errors
    return points.shape[2] - (witnesses @ points < -errors).sum(axis=(1, 2))


def _least_of_all_arcs(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Do what `sweep` does for unit weights and no tolerance, but faster. Give the narrowest arcs too."""
    angles, nonzero = np.arctan2(y, x), (x != 0) | (y != 0)
    below = np.signbit(angles)
    angles += np.pi * below
    # Each point's step, -1, 0 or 1, rides in the two lowest bits of its angle, so a plain sort will do.
    keys = angles.view(np.int64)
    keys &= ~3
    keys |= (1 - 2 * below.view(np.int8)) * nonzero + 1
    keys.sort(axis=1)
    turned = (keys.astype(np.int32) & 3) - 1
    turned.cumsum(axis=1, out=turned)
    turned = 2 * turned - turned[:, -1:]
    gaps = np.diff(angles, axis=1, append=angles[:, :1] + np.pi)
    best = np.arange(len(x)), (np.abs(turned) * (gaps > 3 * ROUNDING)).argmax(axis=1)
    counts = x.shape[1] - (nonzero.sum(axis=1) + np.abs(turned[best])) / 2
    witnesses = angles[best] + gaps[best] / 2 + np.where(turned[best] > 0, np.pi / 2, -np.pi / 2)
    return counts, witnesses, gaps.min(axis=1)


def _least_beyond_ties(points: Array, errors: Array) -> Array:
    x, y = points[:, 0], points[:, 1]
    norms = np.hypot(x, y)
    nonzero = norms > 0
    norms[~nonzero] = 1
    tolerance = (np.abs(x / norms) * errors[:, 1] + np.abs(y / norms) * errors[:, 0]) / norms
    counts, angles = sweep(x, y, nonzero.astype(float), tolerance)
    counts += (~nonzero).sum(axis=1)
    is_proven = (_attained(points, angles, errors) == counts) & (tolerance.max(axis=1) <= WIDEST_TIE)
    return np.where(is_proven, counts, np.nan)

"""Many planar 0-1 depths in one sweep."""

import numpy as np

from depthmodel.inputs.arrays import EPSILON, Array, column_sizes
from depthmodel.inputs.data import Data
from depthmodel.solvers.planar import sweep


def planar_depths(influences: Data) -> Array:
    """Return the exact depths of influences of shape ``(problems, 2, n)``.

    A depth is NaN where its witness did not attain it, and that problem needs a solve of its own.
    """
    value = influences.value
    units = column_sizes(value[0].T)[:, None]
    units[units == 0] = 1
    with np.errstate(all="ignore"):
        scaled = value / units
        sizes = np.abs(scaled)
        errors = (influences.rtol + 4 * EPSILON) * sizes + influences.atol / units
        x, y, squares = scaled[:, 0], scaled[:, 1], sizes[:, 0] ** 2 + sizes[:, 1] ** 2
        nonzero = squares > 0
        tolerance = (sizes[:, 0] * errors[:, 1] + sizes[:, 1] * errors[:, 0]) / (squares + ~nonzero)
        counts, angles = sweep(x, y, 1.0 * nonzero, tolerance)
        counts += x.shape[1] - np.count_nonzero(nonzero, axis=1)
        witnesses = np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, None]
        attained = np.count_nonzero(~(witnesses @ scaled < -np.abs(witnesses) @ errors), axis=(1, 2))
    return np.where((attained == counts) & (tolerance.max(axis=1) < 1e-3), counts / x.shape[1], np.nan)

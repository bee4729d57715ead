"""Many 0-1 depths in the plane at once, each with its own influences.

Each influence counts on a half circle of directions, so a sort by angle and a running sum give the count of
every cell (see `utilities/angular_sweep.py`). The least of those counts is a lower bound. It is proven to be
the depth if the direction in the middle of its cell attains it, with every tie counted.

A fast first sweep takes the stored numbers as exact. Where its direction fails that check, because the cell
is narrower than the errors, a second sweep leaves out such cells. `DirectSweep` and the batches of
`solvers/batching/` call `planar_counts`.
"""

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.inputs.data import Data
from depthmodel.utilities.angular_sweep import Arcs, least_on_arcs, line_angles, sweep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, EPSILON, ROUNDING, SUM_ROUNDING, WIDEST_TIE

# The error of a computed angle, in radians. The sort overwrites its two lowest bits, which adds to its
# ordinary rounding.
_ANGLE_ROUNDING = 1.5 * ROUNDING
# The relative error that scaling an influence and computing its margin add.
_MARGIN_RTOL = 4 * EPSILON


def planar_counts(influences: Data, weights: Array | None = None) -> tuple[Array, Array]:
    """Return the least count of each of many problems in one or two dimensions, and a witness of each.

    Parameters
    ----------
    influences : Data of shape (problems, dimension, n)
    weights : ndarray of shape (problems, n), optional

    Returns
    -------
    counts : ndarray of shape (problems,)
        A count is NaN where it is not proven. That problem needs a solve of its own.
    witnesses : ndarray of shape (problems, dimension)
    """
    n_problems, dimension, n_samples = influences.shape
    if dimension == 1:
        # A line is treated as a plane in which every second coordinate is zero.
        counts, witnesses = planar_counts(influences * np.array([[1], [0]]), weights)
        return counts, witnesses[:, :1]
    if weights is None or not np.count_nonzero(weights != 1):
        # Weights of this type select a faster sort.
        weights = np.ones((n_problems, n_samples), dtype=np.int8)
        total = np.full(n_problems, n_samples)
    else:
        total = weights.sum(axis=1)
    # Each coordinate is put in units of its typical entry, so that neither is lost in the angles.
    units = column_sizes(influences.value.reshape(-1, n_samples).T).reshape(n_problems, 2, 1)
    units[units == 0] = 1
    with np.errstate(all="ignore"):
        rtol = influences.rtol + _MARGIN_RTOL
        counts, witnesses = _proven_counts(
            influences.value / units, rtol, influences.atol / units, weights, total
        )
        return counts, witnesses / units[:, :, 0]


def _proven_counts(
    points: Array, rtol: float, atol: Array, weights: Array, total: Array
) -> tuple[Array, Array]:
    """Do the work of `planar_counts` for influences of shape (problems, 2, n) with entries of about 1.

    The error of each entry is at most ``rtol * abs(points) + atol``, and `total` is the sum of the weights.
    """
    x = points[:, 0]
    y = points[:, 1]
    # A zero influence counts along every direction, so it is set aside.
    active_weights = weights * ((x != 0) | (y != 0))
    active_total = _row_sums(active_weights)
    weight_of_zeros = total - active_total

    # The first sweep takes the stored numbers as they are, so its count is a bound under any ties.
    # Each point gives the angle of its line, from 0 to pi, and a side, which is 1 above the x-axis and -1
    # below. As the sweep passes that angle, the count changes by the point's weight, signed by its side.
    angles, sides = line_angles(x, y)
    arcs = Arcs(angles, _ANGLE_ROUNDING, steps=sides * active_weights)
    counts, angles = least_on_arcs(arcs, active_total)
    counts += weight_of_zeros
    witnesses = _unit_vectors(angles)
    # One error bound for all samples overstates most of their errors, so a witness that passes is safe.
    errors = 2 * (rtol * np.abs(points).max(axis=(1, 2)) + atol.max(axis=(1, 2)))
    negative_weight = _negative_weight(points, weights, witnesses, errors[:, None, None])
    is_proven = np.abs(total - negative_weight - counts) <= SUM_ROUNDING * total

    tied = (~is_proven).nonzero()[0]
    if len(tied):
        # The second sweep gives each angle its own tolerance, and skips the arcs that lie within those.
        errors = rtol * np.abs(points[tied]) + atol[tied]
        tolerance = _angle_errors(points[tied], errors)
        counts[tied], angles = sweep(x[tied], y[tied], active_weights[tied], tolerance)
        counts[tied] += weight_of_zeros[tied]
        witnesses[tied] = _unit_vectors(angles)
        errors = np.abs(witnesses[tied, None]) @ errors
        negative_weight[tied] = _negative_weight(points[tied], weights[tied], witnesses[tied], errors)
        is_proven = np.abs(total - negative_weight - counts) <= SUM_ROUNDING * total
        # A wider tolerance could have skipped a real cell.
        is_proven[tied] &= tolerance.max(axis=1) <= WIDEST_TIE

    with_equal_angles = (arcs.widths.min(axis=1) < AGREEMENT_RTOL).nonzero()[0]
    if len(with_equal_angles):
        # An entry that is far smaller than the other entry of its point is lost in the angle. Two angles
        # that look equal may then have a cell between them.
        sizes = np.abs(points[with_equal_angles])
        is_lost = (sizes > atol[with_equal_angles]) & (sizes < AGREEMENT_RTOL * sizes[:, ::-1])
        is_proven[with_equal_angles[is_lost.any(axis=(1, 2))]] = False
    return np.where(is_proven, counts, np.nan), witnesses


def _unit_vectors(angles: Array) -> Array:
    return np.array([np.cos(angles), np.sin(angles)]).T


def _negative_weight(points: Array, weights: Array, witnesses: Array, errors: Array) -> Array:
    """Return for each problem the weight of the samples whose margins are negative beyond their errors."""
    return _row_sums(weights * (witnesses[:, None] @ points < -errors)[:, 0])


def _row_sums(weights: Array) -> Array:
    """Sum each problem's weights, in a type that is wide enough even if they are single bytes."""
    return weights.sum(axis=1, dtype=np.promote_types(weights.dtype, np.int32))


def _angle_errors(points: Array, errors: Array) -> Array:
    """Bound the error of each point's angle to first order, given the errors of its two entries."""
    norms = np.hypot(points[:, 0], points[:, 1])
    norms[norms == 0] = 1
    return (np.abs(points[:, ::-1] / norms[:, None]) * errors).sum(axis=1) / norms

"""The least count over a circle of directions, by one sort. Many circles are swept at once.

The sweep is that of Rousseeuw and Ruts (1996), "Bivariate location depth".
"""

import numpy as np

from depthmodel.tolerances import PRODUCT_ROUNDING, ROUNDING
from depthmodel.typing import Array


def sweep(x: Array, y: Array, weights: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Minimise the weight of the nonzero points with ``x cos(t) + y sin(t) >= 0`` over ``t``.

    Parameters
    ----------
    x, y : ndarray
        One row of points per circle.
    weights : ndarray
        Broadcast against them. A point at the origin must have weight 0.
    tolerance : ndarray or float
        The uncertainty of each point's angle. An arc that is no wider than its two ends' is a tie.

    Returns
    -------
    counts, angles : ndarray
        For each circle the least weight, and the middle of the widest arc that attains it.
    """
    circles, size = x.shape
    angles = np.arctan2(y, x)
    signed = np.copysign(weights, angles)
    angles += np.where(np.signbit(angles), np.pi, 0)
    order = angles.argsort(axis=1)
    order += size * np.arange(circles)[:, None]
    angles = angles.ravel().take(order)
    gaps = np.empty_like(angles)
    np.subtract(angles[:, 1:], angles[:, :-1], out=gaps[:, :-1])
    gaps[:, -1] = angles[:, 0] + np.pi - angles[:, -1]
    before = after = tolerance + ROUNDING
    if np.ndim(before):
        before = np.broadcast_to(before, x.shape).ravel().take(order)
        after = np.roll(before, -1, axis=1)
    widths = gaps - before - after
    # Half the total, less the weight on the left of a line, as the line turns past each point.
    turned = signed.ravel().take(order).cumsum(axis=1)
    turned -= turned[:, -1:] / 2
    imbalance = np.where(widths > 0, np.abs(turned), -1.0)
    total = np.abs(signed).sum(axis=1)
    widths[imbalance < imbalance.max(axis=1, keepdims=True) - PRODUCT_ROUNDING * total[:, None]] = -np.inf
    best = np.arange(circles), widths.argmax(axis=1)
    line = angles[best] + np.broadcast_to(before, x.shape)[best] + widths[best] / 2
    counts = np.where(widths[best] > 0, total / 2 - imbalance[best], total)
    return counts, line + np.where(turned[best] > 0, np.pi / 2, -np.pi / 2)

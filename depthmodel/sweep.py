"""The angular sweep: sort the angles at which a count changes, and add up its steps around the circle.

It is that of Rousseeuw and Ruts (1996), "Bivariate location depth". The points of one circle lie along the
last axis of each array. Any axes before it number the circles, which are all swept at once.
"""

import math

import numpy as np

from depthmodel.tolerances import PRODUCT_ROUNDING, ROUNDING
from depthmodel.typing import Array


def line_angles(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the angle of the line through each point, from 0 to pi, and its side: 1 above, and -1 below."""
    angles = np.arctan2(y, x)
    is_below = np.signbit(angles)
    angles += np.pi * is_below
    return angles, 1 - 2 * is_below.view(np.int8)


class Arcs:
    """The arcs into which some angles cut a circle. Arc j follows the j-th angle in ascending order.

    Parameters
    ----------
    angles : ndarray
    tolerance : ndarray or float
        The uncertainty of each angle. It is cut off the arcs on both sides.
    period : float
        The last arc ends at the first angle plus this.

    Attributes
    ----------
    order : ndarray
        The positions of the angles, in ascending order.
    starts, widths : ndarray
        An arc without a positive width is a tie.
    """

    def __init__(self, angles: Array, tolerance: Array | float, period: float = np.pi) -> None:
        self.order = angles.argsort(axis=-1)
        circles = np.arange(math.prod(angles.shape[:-1])).reshape(*angles.shape[:-1], 1)
        self._flat_order = self.order + angles.shape[-1] * circles
        ends = self.starts = self.in_order(angles)
        if np.ndim(tolerance):
            tolerance = self.in_order(np.broadcast_to(tolerance, angles.shape))
            self.starts = ends + tolerance
            ends = ends - tolerance
        self.widths = np.empty(angles.shape)
        np.subtract(ends[..., 1:], self.starts[..., :-1], out=self.widths[..., :-1])
        self.widths[..., -1] = ends[..., 0] + period - self.starts[..., -1]
        if not np.ndim(tolerance):
            self.starts += tolerance
            self.widths -= 2 * tolerance

    def in_order(self, values: Array) -> Array:
        """Sort an array that has the shape of the angles as they are sorted."""
        return values.ravel().take(self._flat_order)

    def widest(self, is_allowed: Array) -> tuple[tuple, Array]:
        """Return the index of each circle's widest allowed arc, and the angle in its middle."""
        chosen = (self.widths * is_allowed).argmax(axis=-1)
        index = (*np.indices(chosen.shape, sparse=True), chosen)
        starts = np.broadcast_to(self.starts, is_allowed.shape)
        widths = np.broadcast_to(self.widths, is_allowed.shape)
        return index, starts[index] + widths[index] / 2


def imbalances(steps: Array) -> Array:
    """Return the weight on the right of a line less that on its left, as it turns past each point.

    The `steps` are the points' weights times their sides, in the order of their angles.
    """
    passed = steps.cumsum(axis=-1, dtype=np.promote_types(steps.dtype, np.int32))
    return 2 * passed - passed[..., -1:]


def least_on_arcs(arcs: Arcs, steps: Array) -> tuple[Array, Array]:
    """Return the least weight on one side of a line, and the angle of a direction that points to that side.

    The `steps` are as for `imbalances`. They may have further axes before those of the arcs.
    """
    total = np.abs(steps).sum(axis=-1)
    imbalance = imbalances(steps)
    is_open = arcs.widths > 0
    sizes = np.abs(imbalance) * is_open
    least_size = sizes.max(axis=-1)
    if steps.dtype.kind == "f":
        least_size = least_size - PRODUCT_ROUNDING * total
    best, line = arcs.widest(sizes >= least_size[..., None])
    counts = np.where(is_open.any(axis=-1), (total - sizes[best]) / 2, total)
    return counts, line + np.where(imbalance[best] > 0, np.pi / 2, -np.pi / 2)


def sweep(x: Array, y: Array, weights: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Minimise the weight of the nonzero points with ``x cos(t) + y sin(t) >= 0`` over ``t``.

    Parameters
    ----------
    x, y : ndarray
    weights : ndarray
        They are broadcast against the points. A point at the origin must have weight 0.
    tolerance : ndarray or float
        The uncertainty of each point's angle.

    Returns
    -------
    counts, angles : ndarray
        For each circle the least weight, and the middle of the widest arc that attains it.
    """
    angles, sides = line_angles(x, y)
    arcs = Arcs(angles, tolerance + ROUNDING)
    return least_on_arcs(arcs, arcs.in_order(sides * weights))

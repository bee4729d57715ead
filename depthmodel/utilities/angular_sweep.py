"""The angular sweep: sort the angles at which a count changes, and add up its steps around the circle.

It is that of Rousseeuw and Ruts (1996), "Bivariate location depth". The points of one circle lie along the
last axis of each array. Any axes before it number the circles, which are all swept at once.
"""

from functools import cached_property
from typing import Any

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, ROUNDING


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
    steps : ndarray, optional
        What a count gains at each angle.

    Attributes
    ----------
    starts, widths : ndarray
        An arc without a positive width is a tie.
    steps : ndarray
        The steps, in the order of the arcs.
    """

    def __init__(
        self, angles: Array, tolerance: Array | float, period: float = np.pi, steps: Array | None = None
    ) -> None:
        self._angles = angles
        self.steps: Any = None
        is_uniform = not isinstance(tolerance, np.ndarray)
        if steps is not None and steps.dtype == np.int8 and is_uniform:
            ordered, self.steps = _sorted_with_unit_steps(angles, steps)
        else:
            ordered = self.in_order(angles)
            if steps is not None:
                self.steps = self.in_order(steps)
        if not is_uniform:
            tolerance = self.in_order(np.broadcast_to(tolerance, angles.shape))
        self.starts = ordered + tolerance
        ordered -= tolerance
        self.widths = np.empty(angles.shape)
        np.subtract(ordered[..., 1:], self.starts[..., :-1], out=self.widths[..., :-1])
        self.widths[..., -1] = ordered[..., 0] + period - self.starts[..., -1]

    @cached_property
    def order(self) -> Array:
        """The positions of each circle's angles, in ascending order."""
        return self._angles.argsort(axis=-1)

    @cached_property
    def _flat_order(self) -> Array:
        shape = self._angles.shape
        return self.order + np.arange(0, self._angles.size, shape[-1]).reshape(*shape[:-1], 1)

    def in_order(self, values: Array) -> Array:
        """Sort an array that has the shape of the angles as they are sorted."""
        return values.ravel().take(self._flat_order)

    def widest(self, is_allowed: Array) -> tuple[Array, Array]:
        """Return the flat index of each circle's widest allowed arc, and the angle in its middle."""
        chosen = (self.widths * is_allowed).argmax(axis=-1)
        chosen = chosen + np.arange(0, self.widths.size, self._angles.shape[-1]).reshape(chosen.shape)
        return chosen, self.starts.take(chosen) + self.widths.take(chosen) / 2


def _sorted_with_unit_steps(angles: Array, steps: Array) -> tuple[Array, Array]:
    """Sort angles that are not negative, and with them steps of -1, 0 or 1.

    Each step rides in the two lowest bits of its angle. A plain sort is several times faster than `argsort`.
    """
    keys = angles.view(np.int64) & ~3
    keys |= steps + 1
    keys.sort(axis=-1)
    return keys.view(float), (keys.astype(np.int8) & 3) - 1


def imbalances(steps: Array) -> Array:
    """Return the weight on the right of a line less that on its left, as it turns past each point.

    The `steps` are the points' weights times their sides, in the order of their angles.
    """
    passed = steps.cumsum(axis=-1, dtype=np.promote_types(steps.dtype, np.int32))
    return 2 * passed - passed[..., -1:]


def least_on_arcs(arcs: Arcs, total: Array) -> tuple[Array, Array]:
    """Return the least weight on one side of a line, and the angle of a direction that points to that side.

    The arcs' steps are the points' weights times their sides, and `total` is the sum of those weights.
    """
    imbalance = imbalances(arcs.steps)
    sizes = np.abs(imbalance)
    sizes *= arcs.widths > 0
    enough = sizes.max(axis=-1)
    if sizes.dtype.kind == "f":
        enough = enough - PRODUCT_ROUNDING * total
    best, line = arcs.widest(sizes >= enough[..., None])
    counts = np.where(arcs.widths.take(best) > 0, (total - sizes.take(best)) / 2, total)
    return counts, line + np.copysign(np.pi / 2, imbalance.take(best))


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
    steps = sides * np.asarray(weights, dtype=float)
    return least_on_arcs(Arcs(angles, tolerance + ROUNDING, steps=steps), np.abs(steps).sum(axis=-1))

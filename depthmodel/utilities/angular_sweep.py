"""The angular sweep: find the line through the origin that has the least weight of points on one side.

As a line turns about the origin, the weight on one of its sides changes only when it passes a point, and then
by that point's weight. So one sort of the points' angles and a running sum give the weight for every position
of the line, in time n log n. The method is that of Rousseeuw and Ruts (1996), "Bivariate location depth". The
proofs that sort by angle are built on it.

A line is back in its place after half a turn, so the angles run from 0 to pi, and each point has a *side*
that says on which half of its line it lies. The points of one circle lie along the last axis of each array.
Any axes before it number separate circles, which are all swept at once.
"""

from functools import cached_property
from typing import Any

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, ROUNDING


def line_angles(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the angle of the line through each point, from 0 to pi, and the point's side.

    The side is 1 above the x-axis, and -1 below it.
    """
    angles = np.arctan2(y, x)
    is_below = np.signbit(angles)
    angles += np.pi * is_below
    return angles, 1 - 2 * is_below.view(np.int8)


class Arcs:
    """The arcs into which some angles cut a circle. Arc j follows the j-th angle in ascending order.

    Parameters
    ----------
    angles : ndarray of shape (..., n)
    tolerance : ndarray or float
        A bound on the error of each angle. The arcs on both sides of the angle are shortened by it.
    period : float
        The last arc ends at the first angle plus this.
    steps : ndarray, optional
        The amount by which a count changes at each angle.

    Attributes
    ----------
    starts, widths : ndarray of shape (..., n)
        An arc whose width is not positive lies between two angles that are tied.
    steps : ndarray or None
        The steps, in the order of the arcs.
    """

    def __init__(
        self, angles: Array, tolerance: Array | float, period: float = np.pi, steps: Array | None = None
    ) -> None:
        self._angles = angles
        self.steps: Any = None
        has_one_tolerance = not isinstance(tolerance, np.ndarray)
        if steps is not None and steps.dtype == np.int8 and has_one_tolerance:
            ordered, self.steps = _sorted_with_unit_steps(angles, steps)
        else:
            ordered = self.in_order(angles)
            if steps is not None:
                self.steps = self.in_order(steps)
        if not has_one_tolerance:
            tolerance = self.in_order(np.broadcast_to(tolerance, angles.shape))
        self.starts = ordered + tolerance
        ordered -= tolerance
        self.widths = np.empty(angles.shape)
        np.subtract(ordered[..., 1:], self.starts[..., :-1], out=self.widths[..., :-1])
        self.widths[..., -1] = ordered[..., 0] + period - self.starts[..., -1]

    @cached_property
    def order(self) -> Array:
        """The indices that sort each circle's angles."""
        return self._angles.argsort(axis=-1)

    @cached_property
    def _flat_order(self) -> Array:
        """The same indices, into the flattened array of all circles."""
        shape = self._angles.shape
        return self.order + np.arange(0, self._angles.size, shape[-1]).reshape(*shape[:-1], 1)

    def in_order(self, values: Array) -> Array:
        """Rearrange values, of which there is one for each angle, into the order of the arcs."""
        return values.ravel().take(self._flat_order)

    def widest(self, is_allowed: Array) -> tuple[Array, Array]:
        """Return each circle's widest allowed arc, as an index into the flattened arcs, and its midpoint."""
        chosen = (self.widths * is_allowed).argmax(axis=-1)
        chosen = chosen + np.arange(0, self.widths.size, self._angles.shape[-1]).reshape(chosen.shape)
        return chosen, self.starts.take(chosen) + self.widths.take(chosen) / 2


def _sorted_with_unit_steps(angles: Array, steps: Array) -> tuple[Array, Array]:
    """Sort angles that are not negative, and return them with their steps, which are -1, 0 or 1.

    Such floats sort as their bit patterns do. Each step is stored in the two lowest bits of its angle, which
    changes the angle only by rounding, and allows a plain sort. That is several times faster than `argsort`.
    """
    keys = angles.view(np.int64) & ~3
    keys |= steps + 1
    keys.sort(axis=-1)
    return keys.view(float), (keys.astype(np.int8) & 3) - 1


def imbalances(steps: Array) -> Array:
    """Return the weight on the right of a line less that on its left, after it has passed each point.

    The `steps` are the points' weights times their sides, in the order of their angles.
    """
    passed = steps.cumsum(axis=-1, dtype=np.promote_types(steps.dtype, np.int32))
    return 2 * passed - passed[..., -1:]


def least_on_arcs(arcs: Arcs, total: Array) -> tuple[Array, Array]:
    """Return the least weight on one side of a line, and the angle of a direction that points to that side.

    The arcs' steps are the points' weights times their sides, and `total` is the sum of those weights.
    """
    imbalance = imbalances(arcs.steps)
    # The lighter side has the weight (total - abs(imbalance)) / 2, so the largest imbalance is the best.
    sizes = np.abs(imbalance)
    sizes *= arcs.widths > 0
    threshold = sizes.max(axis=-1)
    if sizes.dtype.kind == "f":
        threshold = threshold - PRODUCT_ROUNDING * total
    # Of the arcs that are equally good, the widest gives the direction that is furthest from a tie.
    best, line_angle = arcs.widest(sizes >= threshold[..., None])
    # If the tolerances leave no arc with any width, every point is tied and counts.
    counts = np.where(arcs.widths.take(best) > 0, (total - sizes.take(best)) / 2, total)
    return counts, line_angle + np.copysign(np.pi / 2, imbalance.take(best))


def sweep(x: Array, y: Array, weights: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Minimise the weight of the nonzero points with ``x cos(t) + y sin(t) >= 0`` over ``t``.

    Parameters
    ----------
    x, y : ndarray of shape (..., n)
    weights : ndarray
        They are broadcast against the points. A point at the origin must have weight 0.
    tolerance : ndarray or float
        A bound on the error of each point's angle.

    Returns
    -------
    counts, angles : ndarray
        For each circle the least weight, and the ``t`` in the middle of the widest arc that attains it.
    """
    angles, sides = line_angles(x, y)
    steps = sides * np.asarray(weights, dtype=float)
    return least_on_arcs(Arcs(angles, tolerance + ROUNDING, steps=steps), np.abs(steps).sum(axis=-1))

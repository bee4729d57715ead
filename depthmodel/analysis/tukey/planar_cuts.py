"""The cuts of all regions of a planar sample at once, from one sort by angle around each point."""

from functools import lru_cache

import numpy as np

from depthmodel.analysis.tukey.cuts import Cuts
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.typing import Array
from depthmodel.utilities.angular_sweep import Arcs
from depthmodel.utilities.linear_algebra import unit_rows

MOST_POINTS = 1500  # Up to here the table of all pairs takes as long as a few regions by cutting.


def planar_cuts(cloud: Cloud, level: int) -> Cuts:
    """Return the lines through two points with under `level` samples beyond, but not with those on them."""
    beyond = _beyond(np.c_[cloud.points, cloud.weights, cloud.tolerances].tobytes())
    first, second = np.divmod(np.flatnonzero((beyond[0] < level) & (level <= beyond[1])), len(cloud.points))
    normals = unit_rows(cloud.points[second] - cloud.points[first])[:, ::-1] * [-1, 1]
    rests = np.where(cloud.tolerances[first] <= cloud.tolerances[second], first, second)
    return Cuts(normals, (normals * cloud.points[rests]).sum(axis=1), cloud.tolerances[rests])


@lru_cache(maxsize=1)  # By content, since in a user's loop over the levels each call has a new cloud.
def _beyond(key: bytes) -> Array:
    """Return the weight to the left of the line from each point to each other, without and with the line."""
    x, y, weights, tolerances = np.frombuffer(key).reshape(-1, 4).T
    total = int(weights.sum())
    left, right = np.full((2, len(x), len(x)), total, dtype=np.int32)  # No line joins a point to itself.
    for first in range(len(x)):
        distances = np.hypot(x - x[first], y - y[first])
        seen = np.flatnonzero(distances > tolerances + tolerances[first])
        angles = np.arctan2(y[seen] - y[first], x[seen] - x[first])
        doubt = (tolerances[seen] + tolerances[first]) / distances[seen]
        left[first, seen], right[first, seen] = _beside(angles, doubt, weights[seen])
    # Seen from a far outlier, all other points are nearly in line. So the more accurate end decides.
    is_better = tolerances[:, None] <= tolerances
    return np.stack([np.where(is_better, left, right.T), total - np.where(is_better, right, left.T)])


def _beside(angles: Array, doubt: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weight that is surely to the left of the ray at each angle, and that to its right."""
    # A point is to the left of the rays whose angle is up to a half turn less than its own.
    left_ends = [angles - np.pi + doubt, angles - doubt]
    right_ends = [angles + doubt, angles + np.pi - doubt]
    events = np.array([angles, *left_ends, *right_ends])
    events -= 2 * np.pi * np.floor(events / (2 * np.pi))
    arcs = Arcs(events.ravel(), 0.0, period=2 * np.pi)
    is_ray = arcs.order < len(angles)
    sides = np.empty((2, len(angles)))
    for side, (enters, leaves) in enumerate([(1, 2), (3, 4)]):
        steps = np.zeros(events.shape)
        steps[enters] = weights
        steps[leaves] = -weights
        at_zero = weights @ (events[leaves] < events[enters])
        sides[side, arcs.order[is_ray]] = at_zero + arcs.in_order(steps).cumsum()[is_ray]
    return sides[0], sides[1]

"""The cuts of all regions of a planar sample at once, from one sort by angle around each point.

In the plane, an edge of the region of count k lies on a line through two samples. Fewer than k samples are
strictly beyond that line, and at least k are beyond it or on it. So a table of the weight on each side of
every such line gives the cuts for any count.

The table takes one angular sweep around each sample, as in Rousseeuw and Ruts (1996), "Bivariate location
depth". Its size is the square of the number of distinct samples, so `cutting_planes` uses it only for a
small cloud.
"""

from functools import lru_cache

import numpy as np

from depthmodel.analysis.tukey.cuts import Cuts, cuts_through
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.typing import Array
from depthmodel.utilities.angular_sweep import Arcs
from depthmodel.utilities.linear_algebra import unit_rows

# Up to this many distinct points, the table takes no longer than a few regions by the cutting-plane method.
MAX_PLANAR_POINTS = 1500


def planar_cuts(cloud: PointCloud, count: int) -> Cuts:
    """Return all cuts for the region of a `count` whose lines pass through two distinct samples."""
    table = np.c_[cloud.points, cloud.weights, cloud.tolerances]
    strictly_left, left_or_on = _weights_left_of_lines(table.tobytes())
    is_cut = (strictly_left < count) & (count <= left_or_on)
    first, second = np.divmod(np.flatnonzero(is_cut), len(cloud.points))
    # Each normal points to the left of its line, and the more accurate of the two samples gives the offset.
    normals = unit_rows(cloud.points[second] - cloud.points[first])[:, ::-1] * [-1, 1]
    pivots = np.where(cloud.tolerances[first] <= cloud.tolerances[second], first, second)
    return cuts_through(cloud, normals, pivots)


@lru_cache(maxsize=1)
def _weights_left_of_lines(table: bytes) -> tuple[Array, Array]:
    """Return the weight to the left of the line from point i to point j, as entry (i, j) of two matrices.

    The first matrix leaves out the points on the line, and the second includes them. `table` has a row for
    each point, with its coordinates, weight and tolerance. It is passed as bytes so that the result is cached
    by content: in a user's loop over the levels, each call has a new cloud.
    """
    x, y, weights, tolerances = np.frombuffer(table).reshape(-1, 4).T
    total = int(weights.sum())
    # A pair of points that coincide keeps these values, and so gives no cut.
    left = np.full((len(x), len(x)), total, dtype=np.int32)
    right = left.copy()
    for first in range(len(x)):
        distances = np.hypot(x - x[first], y - y[first])
        others = np.flatnonzero(distances > tolerances + tolerances[first])
        angles = np.arctan2(y[others] - y[first], x[others] - x[first])
        angle_errors = (tolerances[others] + tolerances[first]) / distances[others]
        left[first, others], right[first, others] = _weights_beside(angles, angle_errors, weights[others])

    # Seen from a far outlier, all other points are nearly in line. So a line's more accurate end decides. The
    # left of the line from i to j is the right of the line from j to i.
    is_first_better = tolerances[:, None] <= tolerances
    return np.where(is_first_better, left, right.T), total - np.where(is_first_better, right, left.T)


def _weights_beside(angles: Array, angle_errors: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weight that is certainly to the left of the ray at each angle, and that to its right."""
    # A point is to the left of the rays whose angle is up to a half turn less than its own. As a ray turns,
    # the point so enters and leaves each side once. Those four angles are sorted together with the rays.
    left_interval = [angles - np.pi + angle_errors, angles - angle_errors]
    right_interval = [angles + angle_errors, angles + np.pi - angle_errors]
    events = np.array([angles, *left_interval, *right_interval])
    events -= 2 * np.pi * np.floor(events / (2 * np.pi))
    arcs = Arcs(events.ravel(), 0.0, period=2 * np.pi)
    is_ray = arcs.order < len(angles)  # `order` sorts the events, of which the rays were the first row.

    sides = np.empty((2, len(angles)))
    for side, (entry_row, exit_row) in enumerate([(1, 2), (3, 4)]):
        changes = np.zeros(events.shape)
        changes[entry_row] = weights
        changes[exit_row] = -weights
        # The sweep starts at the angle 0, with the points whose interval wraps around it.
        initial = weights @ (events[exit_row] < events[entry_row])
        sides[side, arcs.order[is_ray]] = initial + arcs.in_order(changes).cumsum()[is_ray]
    return sides[0], sides[1]

"""Find the greatest halfspace count by the central cutting-plane method.

Suppose that the best point so far has the count k. Any deeper point lies within all cuts for the count k + 1.
The search solves the depth at the centre of those cuts. Either that point is deeper, or its witness gives a
new cut that excludes it. When the cuts leave nothing, it is proven that no point is deeper than k.

A sample counts at its own position in every direction, so with ties a sample can be deeper than all points
around it. The search therefore also tries the most promising samples. `median` runs the search, and then asks
it for the deepest region. Points are in the local coordinates of a `PointCloud`, unless stated otherwise.

References
----------
Elzinga, J. and Moore, T. G. (1975). A central cutting plane algorithm for the convex programming problem.
*Mathematical Programming*, 8, 134-145.
"""

import bisect
import time

import numpy as np

from depthmodel import catalog
from depthmodel.analysis.depth_function import DepthFunction, progress_bar
from depthmodel.analysis.final_solve import solve_from_warm_start
from depthmodel.analysis.tukey.cuts import cuts_along, no_cuts, rotated_cuts
from depthmodel.analysis.tukey.cutting_planes import box_normals, compute_region
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.polytope import Polytope, intersection
from depthmodel.analysis.tukey.region import TukeyRegion
from depthmodel.analysis.tukey.snapping import snap_to_planes
from depthmodel.analysis.tukey.vertex_depths import RegionWorkLimit
from depthmodel.inputs.data import Data
from depthmodel.inputs.settings import Settings
from depthmodel.problem.result import Result
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows

# One trial point in this many is a sample, as long as any sample may be deeper than the best point.
_SAMPLE_TRIAL_PERIOD = 3
# Up to this dimension a fast search seldom overstates a count. Beyond it, a new best point is searched twice.
_MAX_RELIABLE_DIMENSION = 3
# The best point gets a full solve at most this many times. If that lowers its count, the trials go on.
_MAX_CONFIRMATIONS = 12
# The spatial median is only a start, so this many steps of Weiszfeld's iteration are enough.
_WEISZFELD_STEPS = 20
# In that iteration a distance is taken as at least this, so that no one sample takes all the weight.
_MIN_WEISZFELD_DISTANCE = 0.1


def _spatial_median(cloud: PointCloud) -> Array:
    """Return a rough spatial median. In many dimensions it is a far deeper start than any sample."""
    median = np.zeros(cloud.dimension)
    for _ in range(_WEISZFELD_STEPS):
        weights = cloud.weights / np.maximum(row_norms(cloud.points - median), _MIN_WEISZFELD_DISTANCE)
        median = weights @ cloud.points / weights.sum()
    return median


class MedianSearch:
    """The points that have been tried as the median, and the normals of the cuts that are known.

    The first two points are the central sample, which is the local origin, and a spatial median.

    Attributes
    ----------
    counts : ndarray
        The least count that is known for each point that was tried.
    is_best_exact : bool
        Whether the highest of those counts is proven to be its point's true count.
    solves : int
        The number of depths that were computed.
    deadline : float
        The value of ``time.time`` after which no further point is tried.
    """

    def __init__(self, cloud: PointCloud, settings: Settings, deadline: float) -> None:
        self.cloud = cloud
        self.deadline = deadline
        self.solves = 0
        self.is_best_exact = False
        samples = Data(cloud.points, 0.0, cloud.tolerances[:, None] / 2, (None, None), "X")
        weights = cloud.weights if cloud.weights.max() > 1 else None
        self._depth = DepthFunction(catalog.halfspace, (samples,), {"weights": weights}, vars(settings))

        spatial_median = _spatial_median(cloud)
        self._points = np.array([0 * spatial_median, spatial_median])
        # For each tried point, `_polytopes` has the polytope of which it is the centre, or None for a sample.
        # If that polytope is flat, `best_point` keeps the point on its planes.
        no_planes = no_cuts(cloud.dimension)
        self._polytopes = [None, Polytope(spatial_median, np.eye(cloud.dimension), no_planes, no_planes)]
        self._normals = box_normals(cloud)
        # These are upper bounds on the counts of the samples themselves, from the normals that are known.
        self._sample_counts = cloud.count_bounds(cloud.points, self._normals)
        self.counts = cloud.count_bounds(self._points, self._normals)

    @property
    def best_count(self) -> int:
        """The count of the best point, or an upper bound on it."""
        return int(self.counts.max())

    def run(self, max_trials: int, progress: bool | None) -> None:
        """Try points by fast searches, and repeat until a full solve confirms the count of the best."""
        for index in range(len(self._points)):
            self._solve_point(index, method="alternating", effort="fast")
        with progress_bar(None, "median", progress) as bar:
            for _ in range(_MAX_CONFIRMATIONS):
                while time.time() < self.deadline and self._try_next_point(max_trials):
                    bar.update()
                count_before = self.best_count
                result = self._solve_point(int(self.counts.argmax()))
                self.is_best_exact = result.status == "exact" and result.count == self.best_count
                if result.count >= count_before or time.time() > self.deadline:
                    return

    def _try_next_point(self, max_trials: int) -> bool:
        """Try one more point that may be deeper than the best, and tell whether there was one.

        After `max_trials` points, only samples are tried, and at most as many again.
        """
        target = self.best_count + 1
        tried = len(self._points)
        if tried >= 2 * max_trials:
            return False
        sample = self._sample_counts.argmax()
        is_turn_of_samples = tried % _SAMPLE_TRIAL_PERIOD == 0 or tried >= max_trials
        if is_turn_of_samples and self._sample_counts[sample] >= target:
            polytope = None
            point = self.cloud.points[sample]
        elif tried >= max_trials:
            return False
        else:
            polytope = self._outer_polytope(target)
            if polytope is None:
                return False
            point = polytope.centre

        self._points = np.vstack([self._points, point])
        self._polytopes.append(polytope)
        self.counts = np.r_[self.counts, 0]  # If Ctrl-C prevents the solve, the point must not seem deep.
        result = self._solve_point(tried, method="alternating", effort="fast")
        if result.count >= target and self.cloud.dimension > _MAX_RELIABLE_DIMENSION:
            self._solve_point(tried, method="alternating", effort="normal")
        return True

    def _solve_point(self, index: int, **settings: str) -> Result:
        """Solve the depth of the tried point at `index`, and add two normals.

        One is the witness. The other is that of the witness's cut, rotated until samples fix its plane.
        """
        point = self._points[index]
        problem = self._depth.declare(point)
        problem.directions[0].value = self._tightest_normal(point)
        result = solve_from_warm_start(self._depth, problem, self.deadline, **settings)
        self.counts[index] = result.count
        self.solves += 1
        witness = unit_rows(result.direction[None])
        target = min(self.best_count + 1, self.cloud.total)
        rotated = rotated_cuts(self.cloud, witness, target, point[None])
        self._add_normals(np.vstack([witness, rotated.normals]))
        return result

    def _add_normals(self, normals: Array) -> None:
        """Keep more normals, and use them to tighten the counts of all tried points and all samples."""
        counts = self.cloud.count_bounds(np.vstack([self._points, self.cloud.points]), normals)
        self.counts = np.minimum(self.counts, counts[: len(self._points)])
        self._sample_counts = np.minimum(self._sample_counts, counts[len(self._points) :])
        self._normals = np.vstack([self._normals, normals])

    def _tightest_normal(self, point: Array) -> Array:
        """Return the known normal along which the count of a point is least."""
        cloud = self.cloud
        influences = (cloud.points - point).T
        counts = [cloud.weights[normal @ influences >= -cloud.tolerances].sum() for normal in self._normals]
        return self._normals[np.argmin(counts)]

    def _outer_polytope(self, count: int) -> Polytope | None:
        """Return the intersection of the known cuts for a count, which holds its region, or None if empty."""
        if count > self.cloud.total:
            return None
        return intersection(cuts_along(self.cloud, self._normals, count).loosen_remote())

    def upper_bound(self) -> int:
        """Return the highest count that the known cuts do not rule out, and `best_count` at least."""
        if self._outer_polytope(self.best_count + 1) is None:
            return self.best_count
        # The polytopes shrink as the count rises, so a bisection finds the first that is empty.
        higher = range(self.best_count + 1, self.cloud.total + 1)
        possible = bisect.bisect(higher, False, key=lambda count: self._outer_polytope(count) is None)
        return self.best_count + possible

    def deepest_region(self, work_limit: RegionWorkLimit) -> TukeyRegion:
        """Return the first region that is not empty, going down from the upper bound."""
        count = self.upper_bound()
        polytope = self._outer_polytope(count)
        # If the cuts leave a single point, and some point is proven to have the count, it is the region.
        if polytope and not polytope.dimension and self.is_best_exact and self.best_count == count:
            return TukeyRegion(self.cloud, count, polytope)
        while True:
            polytope, self._normals = compute_region(self.cloud, count, self._normals, work_limit)
            if polytope is not None:
                return TukeyRegion(self.cloud, count, polytope)
            count -= 1

    def best_point(self) -> Array:
        """Return the best point that was tried, in the data's coordinates."""
        best = self.counts.argmax()
        point = self._points[best]
        polytope = self._polytopes[best]
        if polytope is None:
            sample = np.abs(self.cloud.points - point).sum(axis=1).argmin()
            return self.cloud.rows[sample].copy()
        return snap_to_planes(self.cloud, point[None], polytope.equalities)[0]

    def witness_at(self, estimate: Array) -> Array | None:
        """Return the tightest known direction at an estimate, both in the data's coordinates.

        There is none if all samples coincide.
        """
        dimension = self.cloud.dimension
        if not dimension:
            return None
        normal = self._tightest_normal(self.cloud.local_coordinates(estimate)[:dimension])
        return unit_rows(self.cloud.to_local[:, :dimension] @ normal)

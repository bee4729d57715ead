"""Close in on the greatest halfspace depth: try a point, and cut off what its witness rules out."""

import bisect
import time

import numpy as np

from depthmodel import catalog
from depthmodel.analysis.depth_function import DepthFunction, progress_bar
from depthmodel.analysis.final_solve import solve_by
from depthmodel.analysis.tukey.cuts import cuts_along, no_cuts, resting_cuts
from depthmodel.analysis.tukey.cutting_planes import box, enclosed
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.polytope import Polytope, intersection
from depthmodel.analysis.tukey.region import TukeyRegion
from depthmodel.analysis.tukey.snapping import landed
from depthmodel.analysis.tukey.vertex_depths import Allowance
from depthmodel.inputs.data import Data
from depthmodel.inputs.settings import Settings
from depthmodel.problem.result import Result
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows

_ROW_EVERY = 3  # A sample counts at its own place, so every third trial is the most promising row.
_SURE_DIMENSION = 3  # Up to here a fast search seldom overstates a count.
_CONFIRMATIONS = 12  # Of a best point by a full solve, after each of which the trials may go on.
_REWEIGHTINGS, _LEAST_DISTANCE = 20, 0.1  # For a rough spatial median, in local coordinates.


def _spatial_median(cloud: Cloud) -> Array:
    """Return a deep point to start from. In many dimensions every row is shallow."""
    middle = np.zeros(cloud.dimension)
    for _ in range(_REWEIGHTINGS):
        weights = cloud.weights / np.maximum(row_norms(cloud.points - middle), _LEAST_DISTANCE)
        middle = weights @ cloud.points / weights.sum()
    return middle


class Trials:
    """Tries the centre of the points that may yet be deeper than the best, until there are none.

    Attributes
    ----------
    counts : ndarray
        The least count that is known for each point that was tried.
    is_proven : bool
        Whether the best of those is exact.

    References
    ----------
    Elzinga, J. and Moore, T. G. (1975). A central cutting plane algorithm for the convex programming
    problem. *Mathematical Programming*, 8, 134-145.
    """

    def __init__(self, cloud: Cloud, settings: Settings, deadline: float) -> None:
        self.cloud, self.deadline, self.solves, self.is_proven = cloud, deadline, 0, False
        samples = Data(cloud.points, 0.0, cloud.tolerances[:, None] / 2, (None, None), "X")
        weights = cloud.weights if cloud.weights.max() > 1 else None
        self._depth = DepthFunction(catalog.halfspace, (samples,), {"weights": weights}, vars(settings))
        self._normals, middle = box(cloud), _spatial_median(cloud)
        self._points, none = np.array([0 * middle, middle]), no_cuts(cloud.dimension)
        # What each point is the centre of, unless it is a row.
        self._homes = [None, Polytope(middle, np.eye(cloud.dimension), none, none)]
        self._row_counts = cloud.counts(cloud.points, self._normals)
        self.counts = cloud.counts(self._points, self._normals)

    @property
    def best(self) -> int:
        """The count of the best point, or a bound on it."""
        return int(self.counts.max())

    def run(self, most: int, progress: bool | None) -> None:
        """Try points by a fast search, and confirm the best by a full solve, until that holds."""
        for start in range(len(self._points)):
            self._measure(start, method="alternating", effort="fast")
        with progress_bar(None, "median", progress) as bar:
            for _ in range(_CONFIRMATIONS):
                while time.time() < self.deadline and self._try(most):
                    bar.update()
                before = self.best
                result = self._measure(int(self.counts.argmax()))
                self.is_proven = result.status == "exact" and result.count == self.best
                if result.count >= before or time.time() > self.deadline:
                    return

    def _try(self, most: int) -> bool:
        """Try one more point, unless none can be deeper. After `most` trials, as many rows may follow."""
        level, row, done = self.best + 1, self._row_counts.argmax(), len(self._points)
        is_rows_turn = self._row_counts[row] >= level and (done % _ROW_EVERY == 0 or done >= most)
        home = None if is_rows_turn or done >= most else self._allowed(level)
        if done >= 2 * most or not (home or is_rows_turn):
            return False
        point = home.centre if home else self.cloud.points[row]
        self._points, self._homes = np.vstack([self._points, point]), [*self._homes, home]
        self.counts = np.r_[self.counts, 0]  # Until it is measured, which Ctrl-C may prevent.
        result = self._measure(done, method="alternating", effort="fast")
        if result.count >= level and self.cloud.dimension > _SURE_DIMENSION:
            self._measure(done, method="alternating", effort="normal")
        return True

    def _measure(self, index: int, **settings: str) -> Result:
        """Solve a point's depth, and learn the cut that its witness gives for a deeper one."""
        point, problem = self._points[index], self._depth.declare(self._points[index])
        problem.directions[0].value = self._tightest(point)
        result = solve_by(self._depth, problem, self.deadline, **settings)
        self.counts[index], self.solves = result.count, self.solves + 1
        normals, level = unit_rows(result.direction[None]), min(self.best + 1, self.cloud.total)
        self._learn(np.vstack([normals, resting_cuts(self.cloud, normals, level, point[None]).normals]))
        return result

    def _learn(self, normals: Array) -> None:
        counts = self.cloud.counts(np.vstack([self._points, self.cloud.points]), normals)
        self.counts = np.minimum(self.counts, counts[: len(self._points)])
        self._row_counts = np.minimum(self._row_counts, counts[len(self._points) :])
        self._normals = np.vstack([self._normals, normals])

    def _tightest(self, point: Array) -> Array:
        heights = (self.cloud.points - point).T
        counts = [
            self.cloud.weights[normal @ heights >= -self.cloud.tolerances].sum() for normal in self._normals
        ]
        return self._normals[np.argmin(counts)]

    def _allowed(self, level: int) -> Polytope | None:
        """Return what the cuts so far leave of the region of a count."""
        if level > self.cloud.total:
            return None
        return intersection(cuts_along(self.cloud, self._normals, level).loosened())

    def upper_bound(self) -> int:
        """Return the highest count for which the cuts leave any room."""
        if not self._allowed(self.best + 1):
            return self.best
        levels = range(self.best + 1, self.cloud.total + 1)
        return self.best + bisect.bisect(levels, False, key=lambda level: self._allowed(level) is None)

    def deepest_region(self, allowance: Allowance) -> TukeyRegion:
        """Return the first region that is not empty, from the upper bound down."""
        level = self.upper_bound()
        polytope = self._allowed(level)
        if polytope and not polytope.dimension and self.is_proven and self.best == level:
            return TukeyRegion(self.cloud, level, polytope)
        while True:
            polytope, self._normals = enclosed(self.cloud, level, self._normals, allowance)
            if polytope:
                return TukeyRegion(self.cloud, level, polytope)
            level -= 1

    def estimate(self) -> Array:
        """Return the best point in the data's coordinates."""
        point, home = self._points[self.counts.argmax()], self._homes[self.counts.argmax()]
        if home is None:
            return self.cloud.rows[np.abs(self.cloud.points - point).sum(axis=1).argmin()].copy()
        return landed(self.cloud, point[None], home.equalities)[0]

    def witness(self, estimate: Array) -> Array | None:
        """Return the tightest known direction at an estimate, both in the data's coordinates."""
        size = self.cloud.dimension
        if not size:
            return None
        return unit_rows(self.cloud.to_local[:, :size] @ self._tightest(self.cloud.local(estimate)[:size]))

"""The Tukey median, with a bound on the depth of every point.

The median is the centroid of the deepest region of halfspace depth. It is computed in three stages.
`MedianSearch` finds a deep point, and cuts that bound the depth of all points. From those cuts it computes
the deepest region, if the effort allows. Last, the depth of the estimate is solved on the user's own data, so
that the reported depth has a verified witness.

`tukey_median` is the public function. `depthmodel.deepest` and the bagplot call `median_of_cloud`.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from depthmodel import catalog
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.final_solve import confirm_depth
from depthmodel.analysis.tukey.median_search import MedianSearch
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.region import TukeyRegion
from depthmodel.analysis.tukey.vertex_depths import RegionTooCostly, RegionWorkLimit
from depthmodel.errors import SolverError
from depthmodel.inputs import notices
from depthmodel.inputs.data import data
from depthmodel.inputs.settings import Settings
from depthmodel.problem.result import Result
from depthmodel.typing import Array, ArrayLike

# The search tries at most this many centres of cuts, by effort. Each takes a solve.
_MAX_TRIALS = {"fast": 60, "normal": 300, "thorough": 2000}
# In more than two dimensions, the work on the deepest region may compute this many margins, by effort. About
# 2 × 10⁷ take a second.
_MAX_REGION_MARGINS = {"fast": 1e7, "normal": 1e8, "thorough": 3e9}
# The search may take this share of a time limit. The rest is for the region and the final solve.
_SEARCH_TIME_SHARE = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class TukeyMedian(Deepest):
    """A `Deepest` with the deepest region. Its start is the sample nearest the coordinatewise median.

    Attributes
    ----------
    region : TukeyRegion or None
        The deepest region, of which `estimate` is the centroid. It is None if the region could not be
        computed, and `estimate` is then the deepest point that was found.
    """

    estimate: Array
    region: TukeyRegion | None = None

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        title, facts = super()._facts()
        if self.region is None:
            region = "out of reach, so the estimate is not its centroid"
        elif len(self.region.vertices) > 1:
            region = f"{len(self.region.vertices)} vertices in dimension {self.region.dimension}"
        else:
            region = "one point"
        facts = [fact for fact in facts if fact[0] != "depth of the start"]
        facts.insert(-1, ("region", region))
        return title.replace("Deepest estimate", "Tukey median"), facts


def tukey_median(
    X: ArrayLike,
    *,
    effort: str = "normal",
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> TukeyMedian:
    """Compute the centroid of the points of greatest halfspace depth, and prove that none is deeper.

    If the proof would take too much work, the greatest depth lies between ``result.lower_bound`` and
    ``upper_bound``.

    Parameters
    ----------
    X : array_like of shape (n, d)
    effort : {"fast", "normal", "thorough"}
        How many points are tried, and how much work the proofs and the region get.
    seed : int
    time_limit : float, optional
        Seconds, as for `deepest`.
    progress : bool, optional
        By default a bar appears after two seconds.

    Returns
    -------
    TukeyMedian

    Examples
    --------
    >>> median = dm.tukey_median([[0, 0], [0, 3], [6, 0], [6, 3], [90, 90]])
    >>> median.result.count, median.is_maximum, median.region.dimension
    (2.0, True, 2)
    """
    began = time.time()
    settings = Settings(effort=effort, seed=seed, time_limit=time_limit)
    median = median_of_cloud(PointCloud(data(X, "X", ndim=2)), settings, began, progress)
    if median.result.warning:
        notices.warn(median.result.warning)
    return median


def median_of_cloud(
    cloud: PointCloud, settings: Settings, began: float, progress: bool | None
) -> TukeyMedian:
    """Return the median of a cloud. Any time limit counts from `began`, a value of ``time.time``."""
    limit = settings.time_limit
    if limit is None:
        limit = math.inf
    deadline = began + limit
    # Data are coarse if their rounding is not small beside their spread, so that ties may be misread.
    cloud.warn_if_coarse()
    search = MedianSearch(cloud, settings, began + _SEARCH_TIME_SHARE * limit)
    region = None
    stopped = None
    try:
        if cloud.dimension > 1:  # On a line, the two cuts that the search starts with are all there are.
            search.run(_MAX_TRIALS[settings.effort], progress)
        region = _try_deepest_region(search, settings.effort, deadline)
    except KeyboardInterrupt:
        stopped = "interrupted"
        deadline = began
    if region is None and time.time() > search.deadline:
        stopped = stopped or "time_limit"

    if region is None:
        estimate = search.best_point()
        result = _solve_on_data(search, estimate, settings, deadline)
        max_count = search.upper_bound()
    else:
        estimate = region.centroid
        result = _solve_on_data(search, estimate, settings, deadline)
        max_count = region.count
        if result.count < max_count:
            # The region rests on samples that are only nearly tied, so its centroid is not as deep as it.
            region = None
            best_point = search.best_point()
            best_point_result = _solve_on_data(search, best_point, settings, deadline)
            if best_point_result.count > result.count:
                estimate = best_point
                result = best_point_result

    return TukeyMedian(
        estimate,
        result,
        # The first point that the search tried is its start.
        start_depth=min(search.counts[0], result.count) / cloud.total,
        solves=search.solves + 1,
        seconds=time.time() - began,
        upper_bound=max(max_count / cloud.total, result.lower_bound),
        stopped=stopped,
        region=region,
    )


def _try_deepest_region(search: MedianSearch, effort: str, deadline: float) -> TukeyRegion | None:
    """Return the deepest region, or None if it takes too much work or rounding prevents it.

    In more than two dimensions it is not even tried unless the count of the search's best point is proven.
    """
    work_limit = RegionWorkLimit(deadline=deadline)
    if search.cloud.dimension > 2:
        if not search.is_best_exact:  # A region is much harder to prove than one depth.
            return None
        work_limit.margins = _MAX_REGION_MARGINS[effort]
    try:
        return search.deepest_region(work_limit)
    except (RegionTooCostly, SolverError):
        return None


def _solve_on_data(search: MedianSearch, estimate: Array, settings: Settings, deadline: float) -> Result:
    """Solve the depth of an estimate on the user's own data, starting from the best known direction."""
    cloud = search.cloud
    depth = DepthFunction(catalog.halfspace, (cloud.X,), {"weights": cloud.repeats}, vars(settings))
    problem = depth.declare(estimate)
    problem.directions[0].value = search.witness_at(estimate)
    return confirm_depth(depth, problem, deadline)

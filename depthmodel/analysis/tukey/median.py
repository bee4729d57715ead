"""The Tukey median, with a bound on the depth of every point."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import dataclass

from depthmodel import catalog
from depthmodel.analysis.deepest_result import Deepest
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.final_solve import settle
from depthmodel.analysis.tukey.median_search import Trials
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.region import TukeyRegion
from depthmodel.analysis.tukey.vertex_depths import Allowance, OutOfReach
from depthmodel.errors import SolverError
from depthmodel.inputs import notices
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.settings import Settings
from depthmodel.problem.result import Result
from depthmodel.typing import Array, ArrayLike

# The most points that are tried, and the most margins for the deepest region: about a second for 2 × 10⁷.
_EFFORTS = {"fast": (60, 1e7), "normal": (300, 1e8), "thorough": (2000, 3e9)}
_SEARCH_SHARE = 0.7  # Of a time limit. The rest is for the region and the final solve.


@dataclass(frozen=True, eq=False, repr=False)
class TukeyMedian(Deepest):
    """A `Deepest` with the deepest region. Its start is the sample nearest the coordinatewise median.

    Attributes
    ----------
    region : TukeyRegion or None
        The deepest region, of which `estimate` is the centroid. It is None if it was out of reach, and
        `estimate` is then the deepest point that was found.
    """

    estimate: Array
    region: TukeyRegion | None = None

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        title, facts = super()._facts()
        place = "out of reach, so the estimate is not its centroid"
        if self.region is not None:
            count = len(self.region.vertices)
            place = f"{count} vertices in dimension {self.region.dimension}" if count > 1 else "one point"
        facts = [fact for fact in facts if fact[0] != "depth of the start"]
        return title.replace("Deepest estimate", "Tukey median"), [*facts[:-1], ("region", place), facts[-1]]


def tukey_median(
    X: ArrayLike,
    *,
    effort: str = "normal",
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> TukeyMedian:
    """Compute the centroid of the points of greatest halfspace depth, and prove that none is deeper.

    Where the proof is out of reach, the greatest depth lies between ``result.lower_bound`` and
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
    began, settings = time.time(), Settings(effort=effort, seed=seed, time_limit=time_limit)
    median = median_in(Cloud(checked(X, "X", ndim=2)), settings, began, progress)
    if median.result.warning:
        notices.warn(median.result.warning)
    return median


def median_in(cloud: Cloud, settings: Settings, began: float, progress: bool | None) -> TukeyMedian:
    """Return the median of a cloud. Any time limit counts from `began`, on the clock of ``time.time``."""
    limit = math.inf if settings.time_limit is None else settings.time_limit
    most_trials, most_margins = _EFFORTS[settings.effort]
    cloud.warn_if_coarse()
    trials = Trials(cloud, settings, began + _SEARCH_SHARE * limit)
    allowance = Allowance(most_margins if cloud.dimension > 2 else math.inf, began + limit)
    region, stopped = None, None
    try:
        if cloud.dimension > 1:
            trials.run(most_trials, progress)
        if trials.is_proven or cloud.dimension <= 2:
            with contextlib.suppress(OutOfReach, SolverError):
                region = trials.deepest_region(allowance)
    except KeyboardInterrupt:
        stopped = "interrupted"
    if region is None and time.time() > trials.deadline:
        stopped = stopped or "time_limit"

    depth = DepthFunction(catalog.halfspace, (cloud.X,), {"weights": cloud.repeats}, vars(settings))
    deadline = began if stopped == "interrupted" else began + limit

    def solved(estimate: Array) -> Result:
        problem = depth.declare(estimate)
        problem.directions[0].value = trials.witness(estimate)
        return settle(depth, problem, deadline)

    estimate = trials.estimate() if region is None else region.centroid
    result, upper = solved(estimate), trials.upper_bound() if region is None else region.count
    if region is not None and result.count < upper:  # The region rests on ties that are only near ones.
        region, other = None, solved(trials.estimate())
        estimate, result = (trials.estimate(), other) if other.count > result.count else (estimate, result)
    start_depth, bound = min(trials.counts[0], result.count) / cloud.total, upper / cloud.total
    work = trials.solves + 1, time.time() - began
    return TukeyMedian(estimate, result, start_depth, *work, max(bound, result.lower_bound), stopped, region)

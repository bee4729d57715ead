"""The parts of a bagplot, the boxplot of two variables. `depthmodel.plot.bagplot` draws them.

The *bag* is a polygon around the Tukey median that holds about half the samples. It is interpolated, along
the rays from the median, between the deepest region that holds more than half the samples and the next deeper
region. The *fence* is the bag inflated about the median, and the samples outside the fence are the outliers.
The *loop* is the convex hull of the bag and the samples that are not outliers.

With many ties the bag can be so narrow that ordinary samples fall outside the fence. The last functions of
this module detect that, and warn.

References
----------
Rousseeuw, P. J., Ruts, I. and Tukey, J. W. (1999). The bagplot: a bivariate boxplot. *The American
Statistician*, 53(4).
"""

from __future__ import annotations

import time
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from depthmodel.analysis.candidates import labelled_like
from depthmodel.analysis.tukey.median import median_of_cloud
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.radial_polygons import MedianRays
from depthmodel.analysis.tukey.region import region_of_cloud
from depthmodel.analysis.tukey.vertex_depths import RegionWorkLimit
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.groups import categories_of, rows_by_group
from depthmodel.inputs.options import number
from depthmodel.inputs.settings import Settings
from depthmodel.typing import Array, ArrayLike

# The search for the bag starts at this depth, whose region holds half of a bivariate normal distribution.
_NORMAL_HALF_LEVEL = 0.12

# Ties call for a warning if many samples lie on one line, and many outliers are at an ordinary distance.
# The samples on one line are many if they are at least this share of all samples.
_MIN_TIED_SHARE = 0.2
# However small the data, fewer samples on a line than this are not many.
_MIN_TIED_SAMPLES = 5
# The outliers at an ordinary distance are many if they are more than this share of all samples.
_MAX_ORDINARY_OUTLIER_SHARE = 0.05
# An ordinary distance is at most this many median deviations, or four standard deviations of normal data.
_MAX_ORDINARY_DISTANCE = 6
# Only outliers beyond this multiple of the bag are counted. A smaller fence leaves out many samples of any
# data, so it says nothing about ties.
_USUAL_FACTOR = 3.0
# Samples are on one line if their whitened angles differ by less than this, which allows for float32.
_ANGLE_TOLERANCE = 1e-5

# Both warnings about ties end with this advice.
_TIE_REMEDY = (
    "If the values are counts or are rounded, add uniform noise of up to half a unit. If one value stands "
    "apart, such as zero, leave out the rows that have it."
)


class Bag(NamedTuple):
    """The median, the vertices of the bag, the loop and the fence, and which rows are outside the fence."""

    median: Array
    bag: Array
    loop: Array
    fence: Array
    is_outlier: Array


def bagplot_outliers(
    X: ArrayLike, *, factor: float = 3.0, groups: Collection[Hashable] | None = None
) -> Collection:
    """Tell which rows `depthmodel.plot.bagplot` marks as outliers.

    Parameters
    ----------
    X : array_like of shape (n, 2)
    factor : float
        How much larger than the bag the fence is. At least 1.
    groups : sequence, optional
        One label per row. Each row is then judged by the bagplot of its own group.

    Returns
    -------
    ndarray of bool, of shape (n,)
        For a pandas frame, a Series with its index.

    Warns
    -----
    DepthWarning
        If ties make the bag so narrow that ordinary samples are marked, as with small counts.

    Examples
    --------
    >>> np.flatnonzero(dm.bagplot_outliers(dm.datasets.stars().values)).tolist()
    [10, 19, 29, 33]
    """
    table = data(X, "X", ndim=2)
    if table.shape[1] != 2:
        raise InputError(
            f"X has {table.shape[1]} columns. A bagplot takes 2; for more, use DepthOutlierDetector."
        )
    is_outlier = np.zeros(len(table), dtype=bool)
    for rows, parts in bags_by_group(table, factor, groups).values():
        is_outlier[rows] = parts.is_outlier
    return labelled_like(is_outlier, X, "outlier")


def bags_by_group(X: Data, factor: float, groups: Any) -> dict[Any, tuple[Array, Bag]]:
    """Return, under each group's name, the positions of its rows and the parts of their bagplot.

    Without groups, all rows form one group, whose name is None.
    """
    if groups is None:
        return {None: (np.arange(len(X)), bag_of(X, factor))}
    rows_of = rows_by_group(groups, len(X), X.labels[0])
    bags = {}
    for name in categories_of(groups) or rows_of:
        if name not in rows_of:
            continue
        rows = rows_of[name]
        with notices.collecting() as messages:
            bags[name] = np.array(rows), bag_of(X[rows], factor)
        for message in messages:
            notices.warn(f'In the group "{name}": {message}')
    return bags


def bag_of(X: Data, factor: float) -> Bag:
    """Compute the parts of the bagplot of two columns, with a fence that is `factor` times the bag."""
    factor = number(factor, "factor", at_least=1)
    cloud = PointCloud(X)
    deepest = median_of_cloud(cloud, Settings(), time.time(), progress=False)
    median = deepest.estimate

    outer, inner = _neighbouring_regions(cloud, round(deepest.result.count))
    rays = MedianRays(cloud, median)
    if inner is None:  # With ties, even the deepest region can hold more than half.
        bag = outer.vertices
    else:
        share = (cloud.total / 2 - inner.sample_count) / (outer.sample_count - inner.sample_count)
        bag = rays.convex_hull(_interpolate(rays, inner.vertices, outer.vertices, share))

    fence = median + factor * (bag - median)
    is_outlier = rays.are_outside(bag, factor, cloud.samples)
    loop = rays.convex_hull(np.vstack([bag, cloud.samples[~is_outlier]]))
    _warn_of_ties(cloud, rays, bag, is_outlier)
    return Bag(median, bag, loop, fence, is_outlier)


class _Contour(NamedTuple):
    """The vertices of a Tukey region, and the number of samples that it holds."""

    vertices: Array
    sample_count: int


def _neighbouring_regions(cloud: PointCloud, max_count: int) -> tuple[_Contour, _Contour | None]:
    """Return the deepest region that holds more than half the samples, and the next deeper region.

    The second is None if the first is the region of `max_count`, the count of the median.
    """
    half = cloud.total / 2
    outer = None
    inner = None
    low = 0  # This is the greatest count whose region is known to hold more than half.
    high = max_count + 1  # This is the least count whose region is known to hold no more than half.
    count = round(_NORMAL_HALF_LEVEL * cloud.total)
    last_count = 0
    last_inside = cloud.total
    while high - low > 1:
        count = min(max(count, low + 1), high - 1)
        region = region_of_cloud(cloud, count, RegionWorkLimit())
        inside = int(region.contains(cloud.X).sum())
        if inside > half:
            low = count
            outer = _Contour(region.vertices, inside)
        else:
            high = count
            inner = _Contour(region.vertices, inside)

        # The secant method needs few regions. Bisection takes over where ties leave it no slope to follow.
        guess = (low + high) / 2
        if inside != last_inside:
            secant = count + (half - inside) * (count - last_count) / (inside - last_inside)
            if low <= secant <= high:
                guess = secant
        last_count = count
        last_inside = inside
        count = round(guess)
    assert outer is not None  # The region of count 1 holds every sample.
    return outer, inner


def _interpolate(rays: MedianRays, inner: Array, outer: Array, share: float) -> Array:
    """Return points a `share` of the way from one polygon to the other, on the rays through all vertices.

    Between two such rays the interpolated boundary bends inwards, so these points span its convex hull.
    """
    # Take a vertex to be at distance 1 from the median, and let its ray leave the other polygon at e.
    # An inner vertex moves to ``1 - share + share * e``, and an outer one to ``share + (1 - share) * e``.
    outer_exits = rays.exit_distances(outer, inner)
    outer_exits[np.isinf(outer_exits)] = 1  # A vertex at the median has no ray.
    growth = 1 - share + share * np.maximum(outer_exits, 1)
    shrinkage = share + (1 - share) * np.minimum(rays.exit_distances(inner, outer), 1)
    scales = np.r_[growth, shrinkage]
    return rays.median + scales[:, None] * (np.vstack([inner, outer]) - rays.median)


def _warn_of_ties(cloud: PointCloud, rays: MedianRays, bag: Array, is_outlier: Array) -> None:
    """Warn if samples are outliers because ties make the bag narrow, and not because they are far away."""
    samples = cloud.samples
    # For each outlier, this is the share of the way from the median to it that lies within the bag.
    exits = rays.exit_distances(bag, samples[is_outlier])
    if (exits == 0).any():
        notices.warn(
            "So many samples are tied that the median is on the edge of the bag. The fence has no width "
            f"there, and every sample beyond it is an outlier, however near. {_TIE_REMEDY}"
        )
        return

    is_ordinary_outlier = _is_ordinary(samples)[is_outlier] & (_USUAL_FACTOR * exits < 1)
    if is_ordinary_outlier.sum() <= _MAX_ORDINARY_OUTLIER_SHARE * len(samples):
        return
    tied = int(cloud.weights.max())  # If all samples are on one line, only repeated rows are ties.
    if cloud.dimension == 2:
        tied = _most_on_a_line(rays, samples[~is_outlier])
    if tied >= max(_MIN_TIED_SHARE * len(samples), _MIN_TIED_SAMPLES):
        notices.warn(
            f"{tied} of the {len(samples)} samples are tied on one line or point, which makes the bag "
            f"narrow. So the {is_outlier.sum()} outliers may include ordinary samples. {_TIE_REMEDY}"
        )


def _is_ordinary(samples: Array) -> Array:
    """Tell which samples are near the medians of both columns. Zero deviations are left out of the spread."""
    is_ordinary = np.ones(len(samples), dtype=bool)
    for column in samples.T:
        deviations = np.abs(column - np.quantile(column, 0.5, method="lower"))
        if deviations.any():
            is_ordinary &= deviations <= _MAX_ORDINARY_DISTANCE * np.median(deviations[deviations > 0])
    return is_ordinary


def _most_on_a_line(rays: MedianRays, samples: Array) -> int:
    """Return the most samples that share the value of a column, or lie on one line through the median."""
    x, y = rays.vectors_to(samples).T
    angles = np.sort(np.arctan2(y, x) % np.pi)
    ends = np.searchsorted(np.r_[angles, angles + np.pi], angles + _ANGLE_TOLERANCE)
    in_line = ends - np.arange(len(angles))
    in_columns = [np.unique(column, return_counts=True)[1] for column in samples.T]
    return int(np.concatenate([in_line, *in_columns]).max(initial=0))

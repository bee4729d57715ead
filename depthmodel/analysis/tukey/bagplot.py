"""The parts of a bagplot."""

from __future__ import annotations

import time
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from depthmodel.analysis.candidates import labelled_like
from depthmodel.analysis.tukey.median import median_in
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.radial_polygons import Rays
from depthmodel.analysis.tukey.region import region_in
from depthmodel.analysis.tukey.vertex_depths import Allowance
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.data import Data
from depthmodel.inputs.data import data as checked
from depthmodel.inputs.options import number
from depthmodel.inputs.settings import Settings
from depthmodel.typing import Array, ArrayLike

_NORMAL_LEVEL = 0.12  # The region of this level holds half of a normal law.
_USUAL_FACTOR = 3.0  # A smaller fence leaves out many samples of any data, so it says nothing about ties.

# Ties call for a warning if many samples lie on one line, and many outliers are at an ordinary distance.
_MANY_TIED = 0.2  # As a share of the samples.
_MIN_TIED = 5  # Fewer samples than this are not many, however small the data.
_MANY_OUTLIERS = 0.05  # As a share of the samples.
_ORDINARY_DISTANCE = 6  # In median deviations, which is four standard deviations of a normal law.
_SAME_ANGLE = 1e-5  # In whitened coordinates. It allows for data in float32.
_TIE_REMEDY = (
    "If the values are counts or are rounded, add uniform noise of up to half a unit. If one value stands "
    "apart, such as zero, leave out the rows that have it."
)


class Bag(NamedTuple):
    """The median, the vertices of three polygons around it, and which rows are outside the last."""

    median: Array
    bag: Array
    loop: Array
    fence: Array
    is_outlier: Array


def bagplot_outliers(X: ArrayLike, *, factor: float = 3.0) -> Collection:
    """Tell which rows `depthmodel.plot.bagplot` marks as outliers.

    Parameters
    ----------
    X : array_like of shape (n, 2)
    factor : float
        How much larger than the bag the fence is. At least 1.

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
    table = checked(X, "X", ndim=2)
    if table.shape[1] != 2:
        raise InputError(
            f"X has {table.shape[1]} columns. A bagplot takes 2; for more, use DepthOutlierDetector."
        )
    return labelled_like(bag_of(table, factor).is_outlier, X, "outlier")


def bag_of(X: Data, factor: float) -> Bag:
    """Find the bag that holds half the rows, and inflate it about the median."""
    factor = number(factor, "factor", at_least=1)
    cloud = Cloud(X)
    deepest = median_in(cloud, Settings(), time.time(), progress=False)
    median = deepest.estimate

    outer, inner = _neighbouring_regions(cloud, round(deepest.result.count))
    rays = Rays(cloud, median)
    if inner is None:  # With ties, even the deepest region can hold more than half.
        bag = outer.vertices
    else:
        share = (cloud.total / 2 - inner.held) / (outer.held - inner.held)
        bag = rays.hull(_interpolated(rays, inner.vertices, outer.vertices, share))

    fence = median + factor * (bag - median)
    is_outlier = rays.are_beyond(bag, factor, cloud.samples)
    loop = rays.hull(np.vstack([bag, cloud.samples[~is_outlier]]))
    _warn_of_ties(cloud, rays, bag, is_outlier)
    return Bag(median, bag, loop, fence, is_outlier)


class _Contour(NamedTuple):
    """The vertices of a Tukey region, and the number of samples that it holds."""

    vertices: Array
    held: int


def _neighbouring_regions(cloud: Cloud, max_count: int) -> tuple[_Contour, _Contour | None]:
    """Return the deepest region that holds more than half the samples, and the next, unless that is empty."""
    half = cloud.total / 2
    outer = None
    inner = None
    low = 0  # The greatest count that is known to hold more than half.
    high = max_count + 1  # The least count that is known not to.
    count = round(_NORMAL_LEVEL * cloud.total)
    last_count = 0
    last_held = cloud.total
    while high - low > 1:
        count = min(max(count, low + 1), high - 1)
        region = region_in(cloud, count, Allowance())
        held = int(region.contains(cloud.X).sum())
        if held > half:
            low = count
            outer = _Contour(region.vertices, held)
        else:
            high = count
            inner = _Contour(region.vertices, held)

        # The secant method needs few regions. Bisection takes over where ties leave it no slope to follow.
        guess = (low + high) / 2
        if held != last_held:
            secant = count + (half - held) * (count - last_count) / (held - last_held)
            if low <= secant <= high:
                guess = secant
        last_count = count
        last_held = held
        count = round(guess)
    assert outer is not None  # The region of count 1 holds every sample.
    return outer, inner


def _interpolated(rays: Rays, inner: Array, outer: Array, share: float) -> Array:
    """Return points a `share` of the way from one polygon to the other, on the rays through all vertices.

    Between two such rays the interpolated boundary bends inwards, so these points span its convex hull.
    """
    outer_reach = rays.reach(outer, inner)
    outer_reach[np.isinf(outer_reach)] = 1  # A vertex at the median has no ray.
    growth = 1 - share + share * np.maximum(outer_reach, 1)
    shrinkage = share + (1 - share) * np.minimum(rays.reach(inner, outer), 1)
    scales = np.r_[growth, shrinkage]
    return rays.median + scales[:, None] * (np.vstack([inner, outer]) - rays.median)


def _warn_of_ties(cloud: Cloud, rays: Rays, bag: Array, is_outlier: Array) -> None:
    """Warn if samples are outliers because ties make the bag narrow, and not because they are far away."""
    samples = cloud.samples
    reach = rays.reach(bag, samples[is_outlier])
    if (reach == 0).any():
        notices.warn(
            "So many samples are tied that the median is on the edge of the bag. The fence has no width "
            f"there, and every sample beyond it is an outlier, however near. {_TIE_REMEDY}"
        )
        return

    is_doubtful = _is_ordinary(samples)[is_outlier] & (_USUAL_FACTOR * reach < 1)
    if is_doubtful.sum() <= _MANY_OUTLIERS * len(samples):
        return
    tied = int(cloud.weights.max())  # If all samples are on one line, only repeated rows are ties.
    if cloud.dimension == 2:
        tied = _most_on_a_line(rays, samples[~is_outlier])
    if tied >= max(_MANY_TIED * len(samples), _MIN_TIED):
        notices.warn(
            f"{tied} of the {len(samples)} samples are tied on one line or point, which makes the bag "
            f"narrow. So the {is_outlier.sum()} outliers may include ordinary samples. {_TIE_REMEDY}"
        )


def _is_ordinary(samples: Array) -> Array:
    """Tell which samples are near the middle of both columns, by a spread that leaves out the ties there."""
    is_ordinary = np.ones(len(samples), dtype=bool)
    for column in samples.T:
        deviations = np.abs(column - np.quantile(column, 0.5, method="lower"))
        if deviations.any():
            is_ordinary &= deviations <= _ORDINARY_DISTANCE * np.median(deviations[deviations > 0])
    return is_ordinary


def _most_on_a_line(rays: Rays, samples: Array) -> int:
    """Return the most samples that share the value of a column, or lie on one line through the median."""
    x, y = rays.towards(samples).T
    angles = np.sort(np.arctan2(y, x) % np.pi)
    ends = np.searchsorted(np.r_[angles, angles + np.pi], angles + _SAME_ANGLE)
    in_line = ends - np.arange(len(angles))
    in_columns = [np.unique(column, return_counts=True)[1] for column in samples.T]
    return int(np.concatenate([in_line, *in_columns]).max(initial=0))

"""The regions of halfspace depth, as a user sees them.

`tukey_region` turns each level into a count, and has `cutting_planes` compute the region of that count. The
result is a `Polytope` in the local coordinates of a `PointCloud`. `TukeyRegion` presents that polytope in the
coordinates of the data, and computes its vertices, facets, volume and centroid only when they are asked for.

Rounding in that change of coordinates could move a vertex off the planes through samples on which it lies,
and so lower its depth. `snap_to_planes` therefore corrects each vertex, and the centroid, towards its planes.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np

from depthmodel.analysis.tukey.cutting_planes import box_normals, compute_region
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.polytope import Polytope
from depthmodel.analysis.tukey.snapping import snap_to_planes
from depthmodel.analysis.tukey.vertex_depths import RegionTooCostly, RegionWorkLimit
from depthmodel.errors import InputError, NotProvableError
from depthmodel.inputs.data import data
from depthmodel.inputs.options import number
from depthmodel.typing import Array, ArrayLike
from depthmodel.utilities.display import Facts, brief
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement
from depthmodel.utilities.tolerances import NEGLIGIBLE


class TukeyRegion(Facts):
    """The points whose halfspace depth is at least some level: a convex polytope, or nothing.

    Coordinates follow the order of the data's columns.

    Attributes
    ----------
    count : int
        Every closed halfspace that contains a point of the region holds at least this many samples.
    level : float
        That count over n.
    dimension : int
        Less than the number of columns if the region is flat, 0 for one point, and -1 if it is empty.
    """

    def __init__(self, cloud: PointCloud, count: int, polytope: Polytope | None) -> None:
        if polytope is not None:
            polytope.check_extent()
        self._cloud = cloud
        self._polytope = polytope
        self._column_count = len(cloud.origin)
        self.count = count
        self.level = count / cloud.total
        self.dimension = -1 if polytope is None else polytope.dimension

    @cached_property
    def vertices(self) -> Array:
        """One row per vertex. The vertices of a polygon go round it, anticlockwise in the plane."""
        polytope = self._polytope
        if polytope is None:
            return np.zeros((0, self._column_count))
        points, facets, incidence = polytope.faces
        vertices = snap_to_planes(self._cloud, points, polytope.equalities, facets, incidence)
        if self.dimension != 2:
            return vertices[np.lexsort(vertices.T[::-1])]
        x, y = ((points - points.mean(axis=0)) @ polytope.basis.T).T
        if self._column_count == 2 and np.linalg.slogdet(polytope.basis @ self._cloud.from_local).sign < 0:
            y = -y  # The map to the data's coordinates mirrors the polygon.
        return vertices[np.arctan2(y, x).argsort()]

    @cached_property
    def halfspaces(self) -> Array:
        """One row ``[a, b]`` per facet, with ``a @ z + b <= 0`` inside and ``a`` of length 1, as in SciPy.

        A flat region also has an opposite pair for each dimension that it lacks. An empty one has the
        single row ``[0, 1]``.
        """
        if self._polytope is None:
            return np.eye(1, self._column_count + 1, self._column_count)
        normals, offsets = self._local_halfspaces
        normals = normals @ self._cloud.to_local.T
        return np.c_[normals, -offsets - normals @ self._cloud.origin] / row_norms(normals)[:, None]

    @cached_property
    def _local_halfspaces(self) -> tuple[Array, Array]:
        """The normals and the offsets of the `halfspaces`, in all local coordinates of the cloud."""
        assert self._polytope is not None
        facets = self._polytope.faces.facets
        # The zeros stand for the local coordinates that lead out of the data's affine hull.
        padding = [(0, 0), (0, self._column_count - self._cloud.dimension)]
        _, orthogonal = span_and_complement(np.pad(self._polytope.basis, padding))
        heights = orthogonal[:, : self._cloud.dimension] @ self._polytope.centre
        normals = np.vstack([np.pad(facets.normals, padding), orthogonal, -orthogonal])
        return normals, np.r_[facets.offsets, heights, -heights]

    @property
    def volume(self) -> float:
        """The volume in all columns' dimensions, and so 0 for a flat region."""
        if self._polytope is None or self.dimension < self._column_count:
            return 0.0
        local_volume, _ = self._polytope.volume_and_centroid
        return local_volume * float(abs(np.linalg.det(self._cloud.from_local)))

    @cached_property
    def centroid(self) -> Array:
        """The centre of mass, within the region's own dimensions. It is NaN for an empty region."""
        if self._polytope is None:
            return np.full(self._column_count, np.nan)
        _, local_centroid = self._polytope.volume_and_centroid
        return snap_to_planes(self._cloud, local_centroid[None], self._polytope.equalities)[0]

    def contains(self, points: ArrayLike) -> Array:
        """Tell which points lie in the region or, up to rounding, on its boundary.

        Parameters
        ----------
        points : array_like of shape (m, d) or (d,)
            Labels are matched to the data's columns by name.

        Returns
        -------
        ndarray of bool
            One entry per row, or a single one for a single point.
        """
        given = data(points, "points")
        # If the data has one column, a vector is several points, and only a number is a single one.
        is_single = given.ndim < min(self._column_count, 2)
        rows = data(given, ndim=2)
        if is_single:
            rows = rows.T
        rows = rows.match(1, self._cloud.X, 1)
        is_inside = np.full(len(rows), self._polytope is not None)
        if self._polytope is not None:
            local = self._cloud.local_coordinates(rows.value)
            tolerances = self._cloud.tolerances_of(rows.value, rows.error) + self._cloud.tolerances.min()
            for normal, offset in zip(*self._local_halfspaces):
                is_inside &= local @ normal - offset <= tolerances
        if is_single:
            return is_inside[0]
        return is_inside

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [("count", f"at least {self.count} of {self._cloud.total}")]
        if self._polytope is None:
            return f"Tukey region of level {self.level:.6g}, which is empty", facts
        facts += [
            ("dimension", f"{self.dimension} of {self._column_count}"),
            ("vertices", str(len(self.vertices))),
            ("volume", f"{self.volume:.6g}"),
            ("centroid", brief(self.centroid)),
        ]
        return f"Tukey region of level {self.level:.6g}", facts


@overload
def tukey_region(X: ArrayLike, level: float, *, time_limit: float | None = None) -> TukeyRegion: ...
@overload
def tukey_region(
    X: ArrayLike, level: Sequence[float] | Array, *, time_limit: float | None = None
) -> list[TukeyRegion]: ...
def tukey_region(
    X: ArrayLike, level: float | Sequence[float] | Array, *, time_limit: float | None = None
) -> TukeyRegion | list[TukeyRegion]:
    """Compute the set of points whose halfspace depth is at least `level`, with ties read up to rounding.

    Parameters
    ----------
    X : array_like of shape (n, d)
    level : float or sequence of float
        A fraction of n, above 0 and up to 1.
    time_limit : float, optional
        In seconds.

    Returns
    -------
    TukeyRegion, or a list with one for each level
        It is empty above the depth of the median.

    Raises
    ------
    NotProvableError
        If the time runs out, or a region has too many vertices, as most do beyond five dimensions.
    SolverError
        If a region reaches an outlier that is over 1e7 times the data's spread away.

    Examples
    --------
    >>> hexagon = [[2, 0], [1, 2], [-1, 2], [-2, 0], [-1, -2], [1, -2]]
    >>> regions = dm.tukey_region(hexagon, [1 / 6, 2 / 6, 3 / 6, 4 / 6])
    >>> [(region.dimension, round(region.volume, 9)) for region in regions]
    [(2, 12.0), (2, 4.0), (0, 0.0), (-1, 0.0)]
    >>> regions[1].contains([[1, 0], [1.1, 0]]).tolist()
    [True, False]
    """
    seconds = math.inf
    if time_limit not in (None, math.inf):
        seconds = number(time_limit, "time_limit", at_least=0)
    work_limit = RegionWorkLimit(deadline=time.time() + seconds)
    cloud = PointCloud(data(X, "X", ndim=2))
    cloud.warn_if_coarse()
    levels = data(level, "level")
    # A level that was rounded upwards, as in float32, must not ask for one more sample.
    lowest_levels = data(levels, ndim=1).value * (1 - levels.rtol)
    counts = [_count_of_level(float(one), cloud.total) for one in lowest_levels]

    regions = {}
    is_empty = False
    for count in sorted(set(counts)):
        if is_empty:  # The regions are nested, so all deeper ones are empty too.
            regions[count] = TukeyRegion(cloud, count, None)
        else:
            regions[count] = region_of_cloud(cloud, count, work_limit)
            is_empty = regions[count].dimension < 0
    if not levels.ndim:
        return regions[counts[0]]
    return [regions[count] for count in counts]


def region_of_cloud(cloud: PointCloud, count: int, work_limit: RegionWorkLimit) -> TukeyRegion:
    """Return a cloud's region of a count, or raise `NotProvableError` if it takes too much work."""
    try:
        polytope, _ = compute_region(cloud, count, box_normals(cloud), work_limit)
        return TukeyRegion(cloud, count, polytope)
    except RegionTooCostly as reason:
        raise NotProvableError(
            f"The region of count {count} takes {reason}. Try fewer columns or another level; "
            "dm.evaluate(dm.catalog.halfspace, points, X) tells whether given points are in it."
        ) from None


def _count_of_level(level: float, total: int) -> int:
    """Return the least count whose share of the `total` reaches a level, up to rounding."""
    if not 0 < level <= 1:
        raise InputError(
            f"level={level:.6g} is out of range. Pass a fraction of the {total} samples, above 0 and up to 1."
        )
    return max(math.ceil(level * total - NEGLIGIBLE), 1)

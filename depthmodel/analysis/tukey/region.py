"""The regions of halfspace depth."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np

from depthmodel.analysis.tukey.cutting_planes import box, enclosed
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.polytope import Polytope
from depthmodel.analysis.tukey.snapping import landed
from depthmodel.analysis.tukey.vertex_depths import Allowance, OutOfReach
from depthmodel.errors import InputError, NotProvableError
from depthmodel.inputs.data import data as checked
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
        The fewest samples that a closed halfspace around one of its points holds.
    level : float
        That count over n.
    dimension : int
        Less than the number of columns if the region is flat, 0 for one point, and -1 if it is empty.
    """

    def __init__(self, cloud: Cloud, count: int, polytope: Polytope | None) -> None:
        if polytope is not None:
            polytope.check_length()
        self._cloud, self._polytope, self._size = cloud, polytope, len(cloud.origin)
        self.count, self.level = count, count / cloud.total
        self.dimension = -1 if polytope is None else polytope.dimension

    @cached_property
    def vertices(self) -> Array:
        """One row per vertex. Those of a polygon go round it, anticlockwise in the plane."""
        if self._polytope is None:
            return np.zeros((0, self._size))
        points, facets, touches = self._polytope.faces
        vertices = landed(self._cloud, points, self._polytope.equalities, facets, touches)
        if self.dimension != 2:
            return vertices[np.lexsort(vertices.T[::-1])]
        x, y = ((points - points.mean(axis=0)) @ self._polytope.basis.T).T
        is_mirrored = (
            self._size == 2 and np.linalg.slogdet(self._polytope.basis @ self._cloud.from_local)[0] < 0
        )
        return vertices[np.arctan2(-y if is_mirrored else y, x).argsort()]

    @cached_property
    def halfspaces(self) -> Array:
        """One row ``[a, b]`` per facet, with ``a @ z + b <= 0`` inside and ``a`` of length 1, as in SciPy.

        A flat region also has an opposite pair for each dimension that it lacks. An empty one has the
        single row ``[0, 1]``.
        """
        if self._polytope is None:
            return np.eye(1, self._size + 1, self._size)
        normals, offsets = self._local_halfspaces
        normals = normals @ self._cloud.to_local.T
        return np.c_[normals, -offsets - normals @ self._cloud.origin] / row_norms(normals)[:, None]

    @cached_property
    def _local_halfspaces(self) -> tuple[Array, Array]:
        assert self._polytope is not None
        facets, padding = self._polytope.faces[1], [(0, 0), (0, self._size - self._cloud.dimension)]
        across = span_and_complement(np.pad(self._polytope.basis, padding))[1]
        heights = across[:, : self._cloud.dimension] @ self._polytope.centre
        normals = np.vstack([np.pad(facets.normals, padding), across, -across])
        return normals, np.r_[facets.offsets, heights, -heights]

    @property
    def volume(self) -> float:
        """The volume in all columns' dimensions, and so 0 for a flat region."""
        if self._polytope is None or self.dimension < self._size:
            return 0.0
        return self._polytope.mass[0] * float(abs(np.linalg.det(self._cloud.from_local)))

    @cached_property
    def centroid(self) -> Array:
        """The centre of mass, within the region's own dimensions. It is NaN for an empty region."""
        if self._polytope is None:
            return np.full(self._size, np.nan)
        return landed(self._cloud, self._polytope.mass[1][None], self._polytope.equalities)[0]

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
        given = checked(points, "points")
        is_single = given.ndim < min(self._size, 2)
        rows = (checked(given, ndim=2).T if is_single else checked(given, ndim=2)).match(1, self._cloud.X, 1)
        inside = np.full(len(rows), self._polytope is not None)
        if self._polytope is not None:
            local, allowed = self._cloud.local(rows.value), self._cloud.tolerances_of(rows.value, rows.error)
            for normal, offset in zip(*self._local_halfspaces):
                inside &= local @ normal - offset <= allowed + self._cloud.tolerances.min()
        return inside[0] if is_single else inside

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [("count", f"at least {self.count} of {self._cloud.total}")]
        if self._polytope is None:
            return f"Tukey region of level {self.level:.6g}, which is empty", facts
        facts += [
            ("dimension", f"{self.dimension} of {self._size}"),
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
    seconds = math.inf if time_limit in (None, math.inf) else number(time_limit, "time_limit", at_least=0)
    allowance, cloud = Allowance(deadline=time.time() + seconds), Cloud(checked(X, "X", ndim=2))
    cloud.warn_if_coarse()
    levels = checked(level, "level")
    counts = [_count(float(one), cloud.total) for one in checked(levels, ndim=1).value * (1 - levels.rtol)]
    regions, is_empty = {}, False
    for count in sorted(set(counts)):
        regions[count] = TukeyRegion(cloud, count, None) if is_empty else region_in(cloud, count, allowance)
        is_empty = regions[count].dimension < 0
    return [regions[count] for count in counts] if levels.ndim else regions[counts[0]]


def region_in(cloud: Cloud, count: int, allowance: Allowance) -> TukeyRegion:
    """Return a cloud's region of a count, or refuse one that is out of reach."""
    try:
        return TukeyRegion(cloud, count, enclosed(cloud, count, box(cloud), allowance)[0])
    except OutOfReach as reason:
        raise NotProvableError(
            f"The region of count {count} takes {reason}. Try fewer columns or another level; "
            "dm.evaluate(dm.catalog.halfspace, points, X) tells whether given points are in it."
        ) from None


def _count(level: float, total: int) -> int:
    if not 0 < level <= 1:
        raise InputError(
            f"level={level:.6g} is out of range. Pass a fraction of the {total} samples, above 0 and up to 1."
        )
    return max(math.ceil(level * total - NEGLIGIBLE), 1)

"""Convex polygons around the median of a planar sample, as seen along the rays from it.

The bagplot interpolates between two polygons along those rays, and inflates the result about the median. So
it needs to know where a ray leaves a polygon, and which samples lie outside an inflated polygon.

With tied data a polygon may be a segment or a point, and the median may lie on its edge. To cover these
cases, a polygon is described by lines that touch it and enclose it. Distances are compared in whitened
coordinates and up to rounding, so that the answers do not depend on the units of the columns.
"""

from collections.abc import Iterator

import numpy as np
import scipy.spatial

from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE


class MedianRays:
    """Measures polygons from the median, in the cloud's whitened coordinates.

    Points are given and returned in the data's coordinates. A polygon is the list of its vertices, in their
    order round it. It may be a segment or a point, and the median may be on its edge.
    """

    def __init__(self, cloud: PointCloud, median: Array) -> None:
        self.median = median
        self._to_local = cloud.to_local
        rounding = cloud.tolerances_of(median[None], np.spacing(np.abs(median))[None])[0]
        self._tolerance = NEGLIGIBLE + cloud.tolerances.min() + rounding

    def vectors_to(self, points: Array) -> Array:
        """Return the whitened vector from the median to each point."""
        return (points - self.median) @ self._to_local

    def convex_hull(self, points: Array) -> Array:
        """Return the convex hull of some points, as a polygon."""
        vectors = self.vectors_to(points)
        vectors -= vectors.mean(axis=0)
        axes = np.linalg.eigh(vectors.T @ vectors).eigenvectors
        across, along = (vectors @ axes).T  # These are the coordinates on the minor and the major axis.
        if np.ptp(along) <= self._tolerance:
            return points[:1]
        if np.ptp(across) <= self._tolerance + NEGLIGIBLE * np.ptp(along):
            return points[[along.argmin(), along.argmax()]]
        return points[scipy.spatial.ConvexHull(vectors).vertices]

    def exit_distances(self, polygon: Array, targets: Array) -> Array:
        """Return where the ray through each target leaves a polygon, in units of the target's distance.

        The result is infinite for a target at the median.
        """
        vectors = self.vectors_to(targets)
        # A ray that approaches a line more slowly than this is taken to be parallel to it.
        min_heights = self._tolerance * (1 + row_norms(vectors))
        exits = np.full(len(targets), np.inf)
        for normal, distance in self._supporting_lines(polygon):
            heights = vectors @ normal
            crosses = heights > min_heights
            exits[crosses] = np.minimum(exits[crosses], distance / heights[crosses])
        return exits

    def are_outside(self, polygon: Array, factor: float, points: Array) -> Array:
        """Tell which points are outside a polygon that is inflated by `factor`, by more than rounding."""
        vectors = self.vectors_to(points)
        tolerances = self._tolerance * (1 + row_norms(vectors))
        are_outside = np.zeros(len(points), dtype=bool)
        for normal, distance in self._supporting_lines(polygon):
            are_outside |= vectors @ normal > factor * distance + tolerances
        return are_outside

    def _supporting_lines(self, polygon: Array) -> Iterator[tuple[Array, float]]:
        """Yield the normal and the distance from the median of lines that touch a polygon and enclose it."""
        vertices = self.vectors_to(polygon)
        sides = unit_rows(np.roll(vertices, 1, axis=0) - vertices)
        normals = sides[:, ::-1] * [1, -1]
        if len(vertices) < 3:  # A segment or a point also needs lines at its ends.
            normals = np.vstack([normals, sides, np.eye(2)])
        # Both signs are used, since whitening may mirror the polygon.
        for normal in np.vstack([normals, -normals]):
            distance = (vertices @ normal).max()
            if distance <= self._tolerance:  # The median is on this edge.
                distance = 0.0
            yield normal, distance

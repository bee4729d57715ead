"""Convex polygons around the median of a planar sample, as seen along the rays from it."""

from collections.abc import Iterator

import numpy as np
import scipy.spatial

from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE


class Rays:
    """Measures polygons from the median, in the cloud's whitened coordinates.

    Points are given and returned in the data's coordinates. A polygon is the list of its vertices, in their
    order round it. It may be a segment or a point, and the median may be on its edge.
    """

    def __init__(self, cloud: Cloud, median: Array) -> None:
        self.median = median
        self._to_local = cloud.to_local
        rounding = cloud.tolerances_of(median[None], np.spacing(np.abs(median))[None])[0]
        self._tolerance = NEGLIGIBLE + cloud.tolerances.min() + rounding

    def towards(self, points: Array) -> Array:
        """Return the whitened vector from the median to each point."""
        return (points - self.median) @ self._to_local

    def hull(self, points: Array) -> Array:
        """Return the convex hull of some points, as a polygon."""
        vectors = self.towards(points)
        vectors -= vectors.mean(axis=0)
        axes = np.linalg.eigh(vectors.T @ vectors).eigenvectors
        across, along = (vectors @ axes).T
        if np.ptp(along) <= self._tolerance:
            return points[:1]
        if np.ptp(across) <= self._tolerance + NEGLIGIBLE * np.ptp(along):
            return points[[along.argmin(), along.argmax()]]
        return points[scipy.spatial.ConvexHull(vectors).vertices]

    def reach(self, polygon: Array, targets: Array) -> Array:
        """Return where the ray through each target leaves a polygon, in units of the target's distance."""
        vectors = self.towards(targets)
        least_height = self._tolerance * (1 + row_norms(vectors))  # A lower ray runs along the edge.
        reach = np.full(len(targets), np.inf)
        for normal, distance in self._edges(polygon):
            heights = vectors @ normal
            leaves = heights > least_height
            reach[leaves] = np.minimum(reach[leaves], distance / heights[leaves])
        return reach

    def are_beyond(self, polygon: Array, factor: float, points: Array) -> Array:
        """Tell which points are outside a polygon that is inflated by `factor`, by more than rounding."""
        vectors = self.towards(points)
        allowed = self._tolerance * (1 + row_norms(vectors))
        are_beyond = np.zeros(len(points), dtype=bool)
        for normal, distance in self._edges(polygon):
            are_beyond |= vectors @ normal > factor * distance + allowed
        return are_beyond

    def _edges(self, polygon: Array) -> Iterator[tuple[Array, float]]:
        """Yield the normals of lines that touch a polygon and enclose it, with their distances."""
        vertices = self.towards(polygon)
        sides = unit_rows(np.roll(vertices, 1, axis=0) - vertices)
        normals = sides[:, ::-1] * [1, -1]
        if len(vertices) < 3:
            normals = np.vstack([normals, sides, np.eye(2)])
        for normal in np.vstack([normals, -normals]):  # Both signs, since whitening may mirror the polygon.
            distance = (vertices @ normal).max()
            if distance <= self._tolerance:  # The median is on this edge.
                distance = 0.0
            yield normal, distance

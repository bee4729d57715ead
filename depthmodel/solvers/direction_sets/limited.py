"""`LimitedSet`: the directions that are sparse or of low rank.

Its members are the *points* of `FactorCoordinates`, which lie on a product of spheres and always have the
right rank. `coordinates.factors` describes them and their *blocks*.

The sparse vectors form no manifold. A gradient keeps at most one entry outside the support of each sparse
block, and after a step only the largest entries are kept, as in iterative hard thresholding.
"""

import numpy as np

from depthmodel.language.geometry.limits import SparsityLimit
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.utilities.array_types import Array


class LimitedSet(DirectionSet):
    """The points of a product of spheres whose sparse blocks have no more nonzeros than allowed."""

    coordinates: FactorCoordinates

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        assert isinstance(coordinates, FactorCoordinates)
        # This lists each sparse block with its place in a point, which can differ from that in a flat vector.
        self._sparse_blocks = []
        for where, limit in coordinates.form.space.limits:
            if isinstance(limit, SparsityLimit):
                start, stop = np.searchsorted(coordinates.unfactored, [where.start, where.stop])
                self._sparse_blocks.append((slice(start, stop), limit))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` normal vectors, which `admit` then brings into the set."""
        return rng.normal(size=(count, self.coordinates.size))

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Keep the largest entries of each sparse block, and put each part of a point on its sphere."""
        directions = directions.copy()
        for where, limit in self._sparse_blocks:
            directions[:, where] = limit.nearest(directions[:, where])
        return self.coordinates.on_spheres(directions)

    def tangent(self, members: Array, vectors: Array) -> Array:
        """Project each vector onto the tangent space of every sphere at its member.

        Outside the support of a sparse block, only the largest entry is kept. The many others would take up
        the whole length of a step, and then be truncated.
        """
        vectors = vectors - members * self.coordinates.sums_by_sphere(members * vectors)
        for where, _ in self._sparse_blocks:
            on_support = vectors[:, where] * (members[:, where] != 0)
            vectors[:, where] = on_support + SparsityLimit(1).nearest(vectors[:, where] - on_support)
        return vectors

    def admit(self, directions: Array, dtype: type) -> Array:
        """Convert directions of any length to a floating-point type, and project them into the set."""
        return self.project(directions.astype(dtype))

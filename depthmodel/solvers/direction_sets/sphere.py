"""`DirectionSet`: the interface of a set of directions, and its simplest case, the whole unit sphere.

The annealer moves many directions at once. To pymanopt they are the columns of one point on the oblique
manifold, the product of as many spheres. `DirectionSet.manifold` returns that manifold, with a retraction
that projects each column back into the set. So a subclass for a part of the sphere mainly overrides
`project`, and the steps of a pymanopt optimizer then stay within that part.

A *retraction* is pymanopt's map from a point and a tangent step back onto the manifold.
"""

import math

import numpy as np
from pymanopt.manifolds import Oblique

from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


class DirectionSet:
    """All unit directions of some coordinates, stacked as rows. A subclass is a part of the sphere.

    For a stack of problems, the directions have a leading axis that numbers the problems, and the
    inequalities may have one too.

    Attributes
    ----------
    coordinates : MarginMap
    inequalities : ndarray
        Unit rows with ``inequalities @ u >= 0`` for every member ``u``. The whole sphere has none.
    projects_roughly : bool
        Whether `project` can return points outside the set, which must be admitted before they are scored.
    """

    projects_roughly = False

    def __init__(self, coordinates: MarginMap) -> None:
        self.coordinates = coordinates
        self.inequalities = np.zeros((0, coordinates.size))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` normal vectors, which `admit` then brings into the set."""
        coordinates = self.coordinates
        directions = rng.normal(size=(count, coordinates.size))
        # `size` counts the coordinates, and `dimension` the independent ones among them.
        if coordinates.size == coordinates.dimension:
            return directions
        assert isinstance(coordinates, Coordinates)
        # Remove the part that lifts to zero, which would otherwise take up some of a direction's unit norm.
        return coordinates.lower(coordinates.lift(directions))

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return members of the set near some directions, in the same floating-point type.

        A subclass may return approximate projections, unless `precise` asks for the nearest members.
        """
        return directions / np.sqrt(np.vecdot(directions, directions))[..., None]

    def tangent(self, members: Array, vectors: Array) -> Array:
        """Project each vector onto the sphere's tangent space at the corresponding member."""
        return vectors - members * np.vecdot(members, vectors)[..., None]

    def admit(self, directions: Array, dtype: type) -> Array:
        """Convert directions of any length to a floating-point type, and project them into the set."""
        directions = unit_rows(directions).astype(dtype)
        if self.inequalities.size:
            return self.project(directions)
        return directions

    def manifold(self, count: int) -> Oblique:
        """Return the pymanopt manifold whose points have `count` members per problem as their columns."""
        return _ObliqueWithinSet(self, count)


class _ObliqueWithinSet(Oblique):
    """The oblique manifold, with the tangent projection and the retraction of a `DirectionSet`."""

    def __init__(self, directions: DirectionSet, count: int) -> None:
        coordinates = directions.coordinates
        super().__init__(coordinates.size, math.prod(coordinates.problems) * count)
        self._directions = directions
        self._shape = (*coordinates.problems, count, coordinates.size)
        # The exact projection is too slow for more than one direction.
        self._is_single_direction = self._shape[:-1] == (1,)

    def projection(self, point: Array, vector: Array) -> Array:
        return self._directions.tangent(point.T, vector.T).T

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        moved = (point + tangent_vector).T.reshape(self._shape)
        members = self._directions.project(moved, precise=self._is_single_direction)
        return members.reshape(point.shape[::-1]).T

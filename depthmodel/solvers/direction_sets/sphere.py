"""The interface of a direction set, and its plainest kind: the whole unit sphere."""

import math

import numpy as np
from pymanopt.manifolds import Oblique

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.solvers.coordinates.choice import choose_coordinates
from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


class DirectionSet:
    """All unit directions of some coordinates, stacked as rows. A subclass is a part of the sphere.

    For a stack of problems, directions and walls have a first axis that numbers the problems.

    Attributes
    ----------
    walls : ndarray
        Unit rows with ``walls @ u >= 0`` throughout the set.
    """

    def __init__(self, coordinates: MarginMap) -> None:
        self.coordinates = coordinates
        self.inequalities = np.zeros((0, coordinates.size))

    @staticmethod
    def precondition(form: CanonicalForm, oracle: Oracle | None, seconds: float) -> Coordinates:
        """Choose among the changes of coordinates that keep this kind of set: here, any linear map."""
        return choose_coordinates(form, oracle, seconds)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw normal vectors, which `project` brings into the set."""
        coordinates = self.coordinates
        directions = rng.normal(size=(count, coordinates.size))
        if coordinates.size == coordinates.dimension:
            return directions
        assert isinstance(coordinates, Coordinates)
        # Some coordinates lift to nothing, and they must not take up norm.
        return coordinates.lower(coordinates.lift(directions))

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return members near some directions, in the same precision. `precise` asks for the nearest."""
        return directions / np.sqrt(np.vecdot(directions, directions))[..., None]

    def tangent(self, members: Array, vectors: Array) -> Array:
        """Remove from each vector its part along its member."""
        return vectors - members * np.vecdot(members, vectors)[..., None]

    def admit(self, directions: Array, dtype: type) -> Array:
        """Project directions of any length, after rounding them to a working precision."""
        directions = unit_rows(directions).astype(dtype)
        return self.project(directions) if self.inequalities.size else directions

    def manifold(self, count: int) -> Oblique:
        """Return the pymanopt manifold whose points have `count` members per problem as columns."""
        return _Members(self, count)


class _Members(Oblique):
    """Unit columns, whose retraction keeps them in a set."""

    def __init__(self, directions: DirectionSet, count: int) -> None:
        coordinates = directions.coordinates
        super().__init__(coordinates.size, math.prod(coordinates.problems) * count)
        self._directions = directions
        self._shape = (*coordinates.problems, count, coordinates.size)

    def projection(self, point: Array, vector: Array) -> Array:
        return self._directions.tangent(point.T, vector.T).T

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        moved = (point + tangent_vector).T.reshape(self._shape)
        members = self._directions.project(moved, precise=self._shape[:-1] == (1,))
        return members.reshape(point.shape[::-1]).T

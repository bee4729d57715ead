"""The directions that are sparse or of a low rank."""

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.language.geometry.limits import Sparse
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.coordinates.structure_preserving import KeptCoordinates
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.utilities.array_types import Array


class LimitedSet(DirectionSet):
    """A product of spheres: one for each factor of a low-rank block, and one for the amplitudes.

    A sparse block is no manifold. After each step it keeps its largest entries.
    """

    coordinates: FactorCoordinates

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        assert isinstance(coordinates, FactorCoordinates)
        self._sparse = [
            (slice(*np.searchsorted(coordinates.plain, [where.start, where.stop])), limit)
            for where, limit in coordinates.form.space.limits
            if isinstance(limit, Sparse)
        ]

    @staticmethod
    def precondition(form: CanonicalForm, oracle: Oracle | None, seconds: float) -> Coordinates:
        """Whiten by the maps that keep the limits."""
        return KeptCoordinates(form)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw normal vectors, which `project` brings into the set."""
        return rng.normal(size=(count, self.coordinates.size))

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Truncate the sparse blocks, and put each part on its sphere."""
        directions = directions.copy()
        for where, limit in self._sparse:
            directions[:, where] = limit.nearest(directions[:, where])
        return self.coordinates.on_spheres(directions)

    def tangent(self, members: Array, vectors: Array) -> Array:
        """Remove what lies along each sphere's member. Off a support, keep only the strongest entry.

        The many others would take up the whole length of a step, and then be truncated.
        """
        vectors = vectors - members * self.coordinates.by_sphere(members * vectors)
        for where, _ in self._sparse:
            inside = vectors[:, where] * (members[:, where] != 0)
            vectors[:, where] = inside + Sparse(1).nearest(vectors[:, where] - inside)
        return vectors

    def admit(self, directions: Array, dtype: type) -> Array:
        """Project directions of any length."""
        return self.project(directions.astype(dtype))

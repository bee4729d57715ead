"""`OrthantSection`: the unit directions in which some coordinates have a given sign, as under ``v >= 0``.

The nearest point of such a cone has a closed form: each entry of the wrong sign is set to zero. That holds
only in coordinates that rescale the entries one by one, such as `orthant_coordinates`.
"""

import numpy as np

from depthmodel.solvers.coordinates.maps import MarginMap
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.utilities.array_types import Array


class OrthantSection(DirectionSet):
    """The part of the sphere on which ``inequalities @ u >= 0``, if each of those rows has one nonzero."""

    def __init__(self, coordinates: MarginMap, inequalities: Array) -> None:
        super().__init__(coordinates)
        self.inequalities = np.sign(inequalities)
        self._signs = np.sign(self.inequalities.sum(axis=0)).astype(np.float32)

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return the nearest members. A direction that would vanish is reflected into the cone instead."""
        clipped = np.where(directions * self._signs < 0, 0, directions)
        return super().project(np.where(clipped.any(axis=-1, keepdims=True), clipped, -directions))

    def tangent(self, members: Array, vectors: Array) -> Array:
        """Project gradients onto the sphere, without the entries whose descent would leave the cone."""
        tangents = super().tangent(members, vectors)
        return np.where((members == 0) & (tangents * self._signs > 0), 0, tangents)

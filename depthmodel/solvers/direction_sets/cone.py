"""The unit directions within a polyhedral cone."""

import numpy as np
from scipy.optimize import nnls

from depthmodel.compiler.influence_space import strictly_inside
from depthmodel.linear_algebra import row_norms, unit_rows
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.tolerances import AGREEMENT, DEPENDENCE
from depthmodel.typing import Array

_DUAL_STEPS = 12  # A rough projection will do, since the last step moves inside in any case.
_FLOAT32_CLEARANCE = 1e-6  # Keeps a direction inside through its rounding.


def walls_of(coordinates: Coordinates) -> Array:
    """Return the cone's inequalities in some coordinates, without those that vanish there."""
    cone = coordinates.form.space.cone
    if not len(cone):
        return np.zeros((0, coordinates.size))
    walls = coordinates.lower(cone)
    if coordinates.basis is None:
        return walls
    return walls[row_norms(walls) > DEPENDENCE * row_norms(np.abs(cone) @ np.abs(coordinates.basis).T)]


class ConeSection(DirectionSet):
    """The part of the sphere with ``walls @ u >= 0``. Any linear map keeps a cone."""

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        if len(walls := walls_of(coordinates)):
            inside, is_strict = strictly_inside(unit_rows(walls))
            self.walls, self._interior = unit_rows(walls[is_strict]), unit_rows(inside)
            self._gram = self.walls @ self.walls.T
            self._rate = 1 / np.abs(self._gram).sum(axis=1)

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return unit directions just inside the cone, near the given ones."""
        if not len(self.walls):
            return super().project(directions)
        if precise:
            multipliers = np.array([nnls(self.walls.T, -u)[0] for u in directions.astype(float)])
        else:
            multipliers = self._rough_multipliers(directions)
        moved = directions + multipliers @ self.walls
        clearance = AGREEMENT if directions.dtype == float else _FLOAT32_CLEARANCE
        shortfall = ((clearance - moved @ self.walls.T) / (self.walls @ self._interior)).max(axis=1).clip(0)
        return unit_rows(moved + shortfall[:, None] * self._interior).astype(directions.dtype)

    def _rough_multipliers(self, directions: Array) -> Array:
        """Take some accelerated gradient steps on the dual of the projection."""
        heights = directions @ self.walls.T
        multipliers = ahead = np.zeros(heights.shape)
        if heights.min() < 0:
            for step in range(_DUAL_STEPS if len(self.walls) > 1 else 1):
                updated = np.maximum(ahead - self._rate * (heights + ahead @ self._gram), 0)
                multipliers, ahead = updated, updated + step / (step + 3) * (updated - multipliers)
        return multipliers

"""The unit directions within a polyhedral cone."""

import numpy as np
from scipy.optimize import nnls

from depthmodel.compiler.influence_space import strictly_inside
from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, DEPENDENCE

_DUAL_STEPS = 12  # A rough projection will do, since the last step moves inside in any case.
_FLOAT32_CLEARANCE = 1e-6  # Keeps a direction inside through its rounding.


def cone_inequalities(coordinates: Coordinates) -> Array:
    """Return the cone's inequalities in some coordinates, without those that vanish there."""
    cone = coordinates.form.space.cone
    if not len(cone):
        return np.zeros((0, coordinates.size))
    inequalities = coordinates.lower(cone)
    if coordinates.basis is None:
        return inequalities
    return inequalities[
        row_norms(inequalities) > DEPENDENCE * row_norms(np.abs(cone) @ np.abs(coordinates.basis).T)
    ]


def cone_of(coordinates: Coordinates) -> tuple[Array, Array]:
    """Return the walls and the interior of a problem's `ConeSection`."""
    inequalities = unit_rows(cone_inequalities(coordinates))
    if not len(inequalities):
        return inequalities, np.zeros((1, coordinates.size))
    inside, is_strict = strictly_inside(inequalities)
    return inequalities[is_strict], unit_rows(inside)[None]


class ConeSection(DirectionSet):
    """The part of the sphere with ``walls @ u >= 0``. Any linear map keeps a cone.

    The `inequalities` are unit rows, and the `interior` is one unit row that is strictly inside them.
    """

    def __init__(self, coordinates: MarginMap, inequalities: Array, interior: Array) -> None:
        super().__init__(coordinates)
        self.inequalities = inequalities
        self.interior = interior
        self._gram = inequalities @ inequalities.mT
        self._rate = 1 / np.abs(self._gram).sum(axis=-2, keepdims=True)
        self._interior_heights = interior @ inequalities.mT

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return unit directions just inside the cone, near the given ones."""
        if not self.inequalities.size:
            return super().project(directions)
        if precise:
            multipliers = np.array([nnls(self.inequalities.T, -u)[0] for u in directions.astype(float)])
        else:
            multipliers = self._rough_multipliers(directions)
        moved = directions + multipliers @ self.inequalities
        clearance = AGREEMENT if directions.dtype == float else _FLOAT32_CLEARANCE
        shortfalls = (clearance - moved @ self.inequalities.mT) / self._interior_heights
        moved += shortfalls.max(axis=-1, keepdims=True, initial=0) * self.interior
        return unit_rows(moved).astype(directions.dtype)

    def _rough_multipliers(self, directions: Array) -> Array:
        """Take some accelerated gradient steps on the dual of the projection."""
        heights = directions @ self.inequalities.mT
        if heights.shape[-1] == 1 or heights.min() >= 0:
            return np.maximum(-heights, 0)
        multipliers = ahead = np.zeros(heights.shape)
        for step in range(_DUAL_STEPS):
            updated = np.maximum(ahead - self._rate * (heights + ahead @ self._gram), 0)
            ahead = updated + step / (step + 3) * (updated - multipliers)
            multipliers = updated
        return multipliers

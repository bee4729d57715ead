"""`ConeSection`: the unit directions within a polyhedral cone, ``inequalities @ u >= 0``.

The search projects into the cone after every step. The projection of ``u`` is ``u + m @ inequalities``, where
the multipliers ``m >= 0`` minimise the norm of that sum. This is a nonnegative least-squares problem. A
search with a single start solves it exactly after each step. Otherwise all directions together get a few
steps of accelerated projected gradient descent (Nesterov's method). Either way, a last move towards an
interior point removes any violation that remains.
"""

import numpy as np
from scipy.optimize import nnls

from depthmodel.compiler.influence_space import strictly_inside
from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, DEPENDENCE_RTOL

# An approximate projection takes this many gradient steps. Few will do, since it then moves inside anyway.
_PROJECTION_STEPS = 12
# A direction in float32 is put this far inside each inequality, so that it stays inside when it is rounded.
_FLOAT32_CLEARANCE = 1e-6


def cone_inequalities(coordinates: Coordinates) -> Array:
    """Return the inequalities of a problem's cone in its coordinates, without those that vanish there."""
    cone = coordinates.form.space.cone
    if not len(cone):
        return np.zeros((0, coordinates.size))
    inequalities = coordinates.lower(cone)
    if coordinates.basis is None:
        return inequalities
    norms_without_cancellation = row_norms(np.abs(cone) @ np.abs(coordinates.basis).T)
    return inequalities[row_norms(inequalities) > DEPENDENCE_RTOL * norms_without_cancellation]


def inequalities_and_interior(coordinates: Coordinates) -> tuple[Array, Array]:
    """Return the two arrays that define the `ConeSection` of a problem in its coordinates.

    An inequality that no direction meets strictly is left out.
    """
    inequalities = unit_rows(cone_inequalities(coordinates))
    if not len(inequalities):
        return inequalities, np.zeros((1, coordinates.size))
    inside, is_strict = strictly_inside(inequalities)
    return inequalities[is_strict], unit_rows(inside)[None]


class ConeSection(DirectionSet):
    """The part of the unit sphere on which ``inequalities @ u >= 0``.

    Parameters
    ----------
    coordinates : MarginMap
    inequalities : ndarray of shape (..., m, size)
        Unit rows. A leading axis gives each problem of a stack its own.
    interior : ndarray of shape (..., 1, size)
        A unit row that meets all inequalities strictly.
    """

    def __init__(self, coordinates: MarginMap, inequalities: Array, interior: Array) -> None:
        super().__init__(coordinates)
        self.inequalities = inequalities
        self.interior = interior
        self._gram = inequalities @ inequalities.mT
        # By Gershgorin's theorem, these step sizes are short enough for the multipliers to converge.
        self._step_sizes = 1 / np.abs(self._gram).sum(axis=-2, keepdims=True)
        self._interior_values = interior @ inequalities.mT

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return unit directions just inside the cone, near the given ones."""
        if not self.inequalities.size:
            return super().project(directions)
        if precise:
            multipliers = np.array([nnls(self.inequalities.T, -u)[0] for u in directions.astype(float)])
        else:
            multipliers = self._approximate_multipliers(directions)
        moved = directions + multipliers @ self.inequalities
        clearance = AGREEMENT_RTOL if directions.dtype == float else _FLOAT32_CLEARANCE
        # Each inequality asks for a step along the interior direction, and the longest satisfies them all.
        needed_steps = (clearance - moved @ self.inequalities.mT) / self._interior_values
        moved += needed_steps.max(axis=-1, keepdims=True, initial=0) * self.interior
        return unit_rows(moved).astype(directions.dtype)

    def _approximate_multipliers(self, directions: Array) -> Array:
        """Return multipliers near those of the projection, with one row per direction."""
        values = directions @ self.inequalities.mT
        if values.shape[-1] == 1 or values.min() >= 0:
            return np.maximum(-values, 0)  # This is exact for one inequality, and if none is violated.
        multipliers = extrapolated = np.zeros(values.shape)
        for step in range(_PROJECTION_STEPS):
            gradient = values + extrapolated @ self._gram
            updated = np.maximum(extrapolated - self._step_sizes * gradient, 0)
            extrapolated = updated + step / (step + 3) * (updated - multipliers)
            multipliers = updated
        return multipliers

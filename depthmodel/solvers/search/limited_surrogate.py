"""Any objective of order 1 as a function of a sparse or a low-rank direction."""

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.search.surrogates import DirectionStep, Surrogate
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import FLOAT32_ROUNDING, TINY

_LEAST_SIZE = 1e-15  # Of the margins of a null direction. Its square still fits in float32.
_WALL_SLOPE = 5  # Going this share of the way through a wall costs as much as all the samples.
_MAX_WALL_ENTRIES = 10**6  # More are left to the searches within the best supports and spans.


class LimitedSurrogate(Surrogate):
    """The margins are divided by a norm: the user's, unless the objective ignores it.

    For a count it is their own root mean square: no map whitens all supports at once, and a direction with
    small margins would look good to a softened count. A cone and the rays of a defending slack are walls
    that cost in proportion to how far a direction is beyond them.
    """

    coordinates: FactorCoordinates

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        problem = step.problem
        assert problem is not None
        self.form = problem.form
        self.dtype, self._is_count = self.coordinates.dtype, isinstance(self.objective, Count)
        self._unit = self.form.weights.mean() if self._is_count else 1.0  # That of the surrogate.
        sizes = self.coordinates.sizes
        self._sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        inequalities = self.form.space.cone
        if problem.oracle and problem.defends and self.objective.monotone:
            inequalities = np.vstack([inequalities, -problem.oracle.slack.shifts(problem.oracle.rays)])
        self._walls = unit_rows(
            self.coordinates.lower(inequalities[: _MAX_WALL_ENTRIES // inequalities.shape[1]])
        )

    def _margins(self, points: Array) -> tuple[Array, Array, Array | None]:
        """Return the margins under the best slack, the norms that they were divided by, and the shifts."""
        margins, norms, shifts = self.coordinates.margins(points), np.ones((len(points), 1)), None
        if not self.objective.ignores_length:
            norms = row_norms(self.coordinates.lift(points))[:, None] + TINY
            margins /= norms
        if self.slack:
            flat = self.coordinates.flat(points) / norms
            shifts = self.best_shifts(points, flat, margins)
            margins += np.vecdot(shifts, flat)[:, None] * self.coordinates.gain
        if self._is_count:
            norms = np.sqrt(np.vecdot(margins, margins) / margins.shape[1])[:, None] + _LEAST_SIZE
            margins /= norms
        return margins, norms, shifts

    def _breaches(self, points: Array) -> Array:
        """Return how far each point is beyond each wall."""
        return np.maximum(-self.coordinates.flat(points) @ self._walls.T, 0)

    def _penalty(self, points: Array) -> Array:
        return _WALL_SLOPE * self.objective.total * self._breaches(points).sum(axis=1)

    def score(self, directions: Array) -> Array:
        """Return the objective, and the cost of the walls."""
        margins = self._margins(directions)[0]
        if isinstance(self.objective, Count):
            return self.objective.weigh(margins >= -FLOAT32_ROUNDING) + self._penalty(directions)
        return self.objective.value(margins) + self._penalty(directions)

    def cost(self, directions: Array) -> Array:
        """Return the objective's surrogate, and the cost of the walls."""
        margins = self._margins(directions)[0]
        if self._is_count:
            values = self.objective.surrogate(margins / self.temperature - self.offset, 1) / 2
            return values + self._penalty(directions) / self._unit
        return self.objective.surrogate(margins, self._widths) + self._penalty(directions)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`."""
        if not self.objective.has_slopes:
            return self.differences(directions)
        margins, norms, shifts = self._margins(directions)
        flat_gradient: Array | float = 0.0
        if self._is_count:
            slopes = self.objective.slopes(margins / self.temperature - self.offset, 1)
            slopes -= margins * (np.vecdot(slopes, margins) / margins.shape[1])[:, None]
            slopes *= 1 / (2 * self.temperature)
        else:
            slopes = self.objective.slopes(margins.copy(), self._widths).astype(float)
            if not self.objective.ignores_length:
                growth = self.coordinates.lower(self.coordinates.lift(directions)) / norms**2
                flat_gradient = -np.vecdot(slopes, margins)[:, None] * growth
        slopes /= norms
        if shifts is not None:
            flat_gradient = flat_gradient + (slopes @ self.coordinates.gain)[:, None] * shifts
        if len(self._walls):
            pushes = (self._breaches(directions) > 0) @ self._walls
            flat_gradient = flat_gradient - _WALL_SLOPE * self.objective.total / self._unit * pushes
        return self.coordinates.gradient(directions, slopes, flat_gradient)

    @property
    def _widths(self) -> Array | float:
        return self.temperature if self.objective.ignores_length else self.temperature * self._sizes

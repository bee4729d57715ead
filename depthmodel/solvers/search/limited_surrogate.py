"""The surrogate for a sparse or low-rank direction, under any objective of order 1.

It takes *points* of `FactorCoordinates`, in which a low-rank direction is held as its factors. There `flat`
multiplies the factors out, and `lift` goes on to map the product to the declared coordinates. The
`directions` that the methods below take are such points. The search descends `cost`, which is smoothed, and
compares its points by `score`, which is not. This surrogate differs from those on the whole sphere in two
ways.

First, the margins are usually divided by a norm. An objective that depends on the direction's length uses the
norm that the user declared. A count uses the root mean square of the margins themselves: no change of
coordinates whitens all supports at once, and a direction whose margins are all small would look good to a
smoothed count.

Second, there is no cheap projection onto the part of a limited set that lies in a cone. So the inequalities
of the cone, and those that keep a defending slack bounded, enter as a penalty in proportion to their
violation.
"""

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.search.surrogates import DirectionStep, Surrogate
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import FLOAT32_ROUNDING, TINY

# This is added to the root mean square of the margins, which is zero along a null direction. Its square still
# fits in float32.
_MIN_MARGIN_SIZE = 1e-15
# The penalty per unit of violation is this multiple of the total weight. So a violation of a fifth costs as
# much as counting all samples.
_PENALTY_SLOPE = 5
# The penalised inequalities have at most this many entries, since every step multiplies by them. Any further
# inequalities do not steer the search, but still apply when a direction is offered.
_MAX_INEQUALITY_ENTRIES = 10**6


class LimitedSurrogate(Surrogate):
    """An objective of the normalised margins of a limited direction, plus a penalty on inequalities."""

    coordinates: FactorCoordinates

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        problem = step.problem
        assert problem is not None
        self.dtype = self.coordinates.dtype
        self._is_count = isinstance(self.objective, Count)
        # A smoothed count is in units of the mean weight, and the penalty in `cost` must match it.
        self._cost_unit = 1.0
        if self._is_count:
            self._cost_unit = problem.form.weights.mean()
        # These are the typical sizes of the samples' margins, which set the widths of a smooth objective.
        sizes = self.coordinates.margin_sizes
        self._margin_sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)

        inequalities = problem.form.space.cone
        if problem.oracle and problem.defends and self.objective.monotone:
            # A ray whose shift has a positive product with the direction would raise all margins without end.
            ray_shifts = problem.oracle.slack.shifts(problem.oracle.rays)
            inequalities = np.vstack([inequalities, -ray_shifts])
        max_inequalities = _MAX_INEQUALITY_ENTRIES // inequalities.shape[1]
        self._inequalities = unit_rows(self.coordinates.lower(inequalities[:max_inequalities]))

    def _margins(self, points: Array) -> tuple[Array, Array, Array | None]:
        """Return three arrays, each with one row per point.

        They are the normalised margins under the best slack, the norm that they were divided by, and the
        shift of that slack, which is None if the problem has no slack.
        """
        margins = self.coordinates.margins(points)
        norms = np.ones((len(points), 1))
        shifts = None
        if not self.objective.ignores_length:
            norms = row_norms(self.coordinates.lift(points))[:, None] + TINY
            margins /= norms
        if self.slack:
            flat = self.coordinates.flat(points) / norms
            shifts = self.best_shifts(points, flat, margins)
            margins += np.vecdot(shifts, flat)[:, None] * self.coordinates.gain
        if self._is_count:
            norms = np.sqrt(np.vecdot(margins, margins) / margins.shape[1])[:, None] + _MIN_MARGIN_SIZE
            margins /= norms
        return margins, norms, shifts

    def _violations(self, points: Array) -> Array:
        """Return by how much each point violates each inequality."""
        return np.maximum(-self.coordinates.flat(points) @ self._inequalities.T, 0)

    def _penalty(self, points: Array) -> Array:
        return _PENALTY_SLOPE * self.objective.total * self._violations(points).sum(axis=1)

    def score(self, directions: Array) -> Array:
        """Return the objective plus the penalty."""
        margins = self._margins(directions)[0]
        if isinstance(self.objective, Count):
            return self.objective.weigh(margins >= -FLOAT32_ROUNDING) + self._penalty(directions)
        return self.objective.value(margins) + self._penalty(directions)

    def cost(self, directions: Array) -> Array:
        """Return the smoothed objective plus the penalty. A count is smoothed as in `CountSurrogate`."""
        margins = self._margins(directions)[0]
        if self._is_count:
            values = self.objective.surrogate(margins / self.temperature - self.leeway, 1) / 2
            return values + self._penalty(directions) / self._cost_unit
        return self.objective.surrogate(margins, self._widths) + self._penalty(directions)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of `cost`.

        It has two parts: `slopes`, the derivative in each sample's margin, and `flat_gradient`, the gradient
        of the terms that depend on the flat direction itself.
        """
        if not self.objective.has_slopes:
            return self.finite_difference_gradient(directions)
        margins, norms, shifts = self._margins(directions)
        flat_gradient: Array | float = 0.0
        if self._is_count:
            slopes = self.objective.slopes(margins / self.temperature - self.leeway, 1)
            # The division by the root mean square cancels the part of the slopes along the margins.
            slopes -= margins * (np.vecdot(slopes, margins) / margins.shape[1])[:, None]
            slopes *= 1 / (2 * self.temperature)
        else:
            slopes = self.objective.slopes(margins.copy(), self._widths).astype(float)
            if not self.objective.ignores_length:
                # The division by the norm adds ``-(slopes @ margins)`` times the gradient of its logarithm.
                log_norm_gradient = self.coordinates.lower(self.coordinates.lift(directions)) / norms**2
                flat_gradient = -np.vecdot(slopes, margins)[:, None] * log_norm_gradient
        slopes /= norms
        if shifts is not None:
            flat_gradient = flat_gradient + (slopes @ self.coordinates.gain)[:, None] * shifts
        if len(self._inequalities):
            violated_normals = (self._violations(directions) > 0) @ self._inequalities
            penalty_slope = _PENALTY_SLOPE * self.objective.total / self._cost_unit
            flat_gradient = flat_gradient - penalty_slope * violated_normals
        return self.coordinates.gradient(directions, slopes, flat_gradient)

    @property
    def _widths(self) -> Array | float:
        """The width over which each margin is smoothed, for an objective other than a count."""
        if self.objective.ignores_length:
            return self.temperature
        return self.temperature * self._margin_sizes

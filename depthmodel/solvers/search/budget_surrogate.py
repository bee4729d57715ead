"""The count that is left after an allowance has been spent, as a function of the direction."""

import numpy as np

from depthmodel.solvers.reductions.budget_coordinates import slack_budget_of
from depthmodel.solvers.search.surrogates import DirectionStep, Surrogate
from depthmodel.solvers.slack.slack_budget import affordable
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

_LEAST_RAMP, _MOST_RAMP = 1e-3, 1e6  # In temperatures. The first is as good as a step, and the last as flat.


class SpendingSurrogate(Surrogate):
    """If the last sample could be paid for in part, each would count along a ramp from 0 to its weight.

    The ramp ends where the sample costs the going price. The surrogate softens those ramps.
    """

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        assert step.problem is not None
        self._allowance = slack_budget_of(step.problem)
        self._rows = step.problem.coordinates.rows()
        self._gain = np.where(self.coordinates.gain > 0, self.coordinates.gain, 1.0)

    def _costs(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return the scaled margins, their reach, and what the slack's entries add."""
        effects = self._allowance.effects(directions)
        return directions @ self._rows.T, self._allowance.reach(effects) * self._gain + TINY, effects

    def score(self, directions: Array) -> Array:
        """Return the count, less a little for what is left to spend."""
        margins, reach, _ = self._costs(directions)
        weights = self.objective.weights
        paid, _, share = affordable(margins / reach * (1 + NEGLIGIBLE), weights)
        counts = ((margins >= 0) & ~paid) @ weights
        return np.maximum(counts - share * weights[weights > 0].min() / 2, 0)

    def cost(self, directions: Array) -> Array:
        """Return the score. Only the gradient is softened."""
        return self.score(directions)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of the softened ramps, at the going price."""
        (margins, reach, effects), weights = self._costs(directions), self.objective.weights
        price = affordable(margins / reach, weights)[1][:, None].clip(max=1 / TINY)
        ramps = np.clip(price * weights * reach / self.temperature, _LEAST_RAMP, _MOST_RAMP)
        heights = margins / self.temperature - self.offset
        slopes = weights * (np.tanh(heights) - np.tanh(heights - ramps)) / (2 * ramps * self.temperature)
        # A sample on its ramp also gets cheaper as its reach grows.
        pulls = slopes * np.clip(margins, 0, ramps * self.temperature) / reach * self._gain
        pulls = pulls if effects.shape[1] > 1 else pulls.sum(axis=1, keepdims=True)
        moves, maps = pulls[:, :, None] * self._allowance.steepest(effects), self._allowance.maps
        return slopes @ self._rows - moves.reshape(len(moves), -1) @ maps.reshape(-1, maps.shape[2])

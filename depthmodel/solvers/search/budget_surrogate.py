"""The surrogate of a count under a slack budget.

To make a positive margin negative costs a share of the budget: the margin divided by its *reach*, which is
how far the whole budget could move it. The slack step pays for the samples with the least cost per weight
first (see `slack.slack_budget`), and the others still count.

For a gradient, that knapsack is relaxed, so that a sample may be paid for in part. Let the *price* be the
cost per weight of the first sample that the budget cannot pay for. Up to a constant, each sample then adds
``weight * clip(margin / (price * weight * reach), 0, 1)`` to the count, which is a ramp in its margin. The
surrogate rounds the two corners of each ramp with ``tanh``. This construction is the package's own.

A defending budget pays for negative margins instead. That is the same problem for the negated margins, in
which the samples that remain are those that do not count.
"""

import numpy as np

from depthmodel.solvers.reductions.budget_coordinates import slack_budget_of
from depthmodel.solvers.search.surrogates import DirectionStep, Surrogate
from depthmodel.solvers.slack.slack_budget import spend_greedily
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

# A ramp is at least this many temperatures wide. That is as good as a step, and keeps its slope finite.
_MIN_RAMP_WIDTH = 1e-3
# A ramp is at most this many temperatures wide, which is as good as flat.
_MAX_RAMP_WIDTH = 1e6


class SlackBudgetSurrogate(Surrogate):
    """The count that remains after the slack budget has been spent, as a function of the direction."""

    def __init__(self, step: DirectionStep) -> None:
        super().__init__(step)
        assert step.problem is not None
        self._slack_budget = slack_budget_of(step.problem)
        self._rows = step.problem.coordinates.rows()
        self._gain = np.where(self.coordinates.gain > 0, self.coordinates.gain, 1.0)

    def _margins_and_reach(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return three arrays, each with one row per direction.

        They are the scaled margins, the reach of each margin on the same scale, and what each entry of a
        sample's slack adds to its margin (`SlackBudget.effects`). A defending budget gets negated margins.
        """
        effects = self._slack_budget.effects(directions)
        margins = directions @ self._rows.T
        if self.slack:
            margins += np.vecdot(self.slack.lowest(-directions), directions)[:, None] * self._gain
        reach = self._slack_budget.largest_changes(effects) * self._gain + TINY
        return self.sign * margins, reach, effects

    def score(self, directions: Array) -> Array:
        """Return the count. A part of one sample for unspent budget breaks ties between equal counts."""
        margins, reach, _ = self._margins_and_reach(directions)
        weights = self.objective.weights
        spending = spend_greedily(margins / reach * (1 + NEGLIGIBLE), weights)
        remaining = ((margins >= 0) & ~spending.is_paid) @ weights
        bonus = spending.leftover_share * weights[weights > 0].min() / 2
        if self.sign == -1:
            return self.objective.total - remaining + bonus
        return np.maximum(remaining - bonus, 0)

    def cost(self, directions: Array) -> Array:
        """Return the score. Only the gradient is smoothed."""
        return self.score(directions)

    def gradient(self, directions: Array) -> Array:
        """Return the gradient of the smoothed ramps, with the price held fixed."""
        margins, reach, effects = self._margins_and_reach(directions)
        weights = self.objective.weights
        price = spend_greedily(margins / reach, weights).price[:, None].clip(max=1 / TINY)

        # The widths of the ramps, the positions on them and the leeway are in multiples of the temperature.
        widths = np.clip(price * weights * reach / self.temperature, _MIN_RAMP_WIDTH, _MAX_RAMP_WIDTH)
        positions = margins / self.temperature - self.sign * self.leeway
        slopes = weights * (np.tanh(positions) - np.tanh(positions - widths))
        slopes = slopes / (2 * widths * self.temperature)

        # A sample on its ramp also gets cheaper as its reach grows.
        reach_slopes = slopes * np.clip(margins, 0, widths * self.temperature) / reach * self._gain
        if effects.shape[1] <= 1:  # All samples have the same map, and so the same reach.
            reach_slopes = reach_slopes.sum(axis=1, keepdims=True)
        # `steepest` is the slack of norm 1 that raises a margin the most, and so the gradient of the unscaled
        # reach in the effects. `maps` holds the matrices that take a direction to those effects.
        effect_slopes = reach_slopes[:, :, None] * self._slack_budget.steepest(effects)
        maps = self._slack_budget.maps
        through_reach = effect_slopes.reshape(len(effect_slopes), -1) @ maps.reshape(-1, maps.shape[2])
        gradient = slopes @ self._rows - self.sign * through_reach
        if self.slack:
            gradient += (slopes @ self._gain)[:, None] * self.slack.lowest(-directions)
        return gradient

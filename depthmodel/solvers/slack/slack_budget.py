"""The slack step under an allowance: sort the margins by what it costs to make them negative, and spend."""

import numpy as np
from scipy.optimize import LinearConstraint, milp

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.slack_budget import SlackBudget
from depthmodel.solvers.slack.shared import SlackChoice, SlackStep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT, PRODUCT_ROUNDING, SUM_ROUNDING, TINY

_OVERSHOOT = 2  # What is left over moves the chosen samples up to this many times as far, clear of any tie.
_MAX_NODES = 200  # Of a knapsack. Its best choice so far holds wherever it stops.


def affordable(costs: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Spend 1 on each row of costs, the cheapest weight first. A cost below zero needs nothing.

    Returns
    -------
    paid : ndarray
        Which samples were paid for.
    price, share : ndarray
        The cost per weight of the first that was not, and the share of its cost that is left.
    """
    prices = np.where((costs >= 0) & (weights > 0), costs / np.maximum(weights, TINY), np.inf)
    order, rows = prices.argsort(axis=1), np.arange(len(costs))
    rising = np.take_along_axis(np.where(np.isinf(prices), np.inf, costs), order, axis=1)
    spent = rising.cumsum(axis=1)
    paid = np.zeros(costs.shape, dtype=bool)
    paid[rows[:, None], order] = spent <= 1
    first = paid.sum(axis=1).clip(max=costs.shape[1] - 1)
    left = 1 - np.where(paid, costs, 0).sum(axis=1)
    return paid, prices[rows, order[rows, first]], (left / np.maximum(rising[rows, first], TINY)).clip(0, 1)


class SlackBudgetStep(SlackStep):
    """Exact for equal weights. For others it is a knapsack, which HiGHS solves."""

    convex = None
    features = {"slack per sample": "its slack differs by sample"}

    def __init__(self, form: CanonicalForm, allowance: SlackBudget) -> None:
        super().__init__(form)
        self.slack_budget, self.centre = allowance, np.zeros(self.slack.layout.size)

    def __str__(self) -> str:
        return f"in closed form, over {self.slack_budget}"

    def uncertainty(self, point: Array) -> Array:
        """Bound the rounding of a point."""
        return SUM_ROUNDING * np.abs(point)

    def __call__(self, direction: Array) -> SlackChoice:
        """Move the samples that can be paid for to below zero, beyond their errors."""
        form, allowance = self.form, self.slack_budget
        margins, errors = form.influences.margins(direction[None])[0], form.errors(direction[None])[0]
        effects = allowance.effects(direction[None])[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            costs = (margins * (1 + 10 * AGREEMENT) + 3 * errors) / allowance.reach(effects)
        costs = np.where(
            margins < -errors, -1.0, np.nan_to_num(costs, nan=np.inf, posinf=np.inf) + PRODUCT_ROUNDING
        )
        paid = affordable(costs[None], form.weights)[0][0]
        if np.ptp(form.weights[form.weights > 0]):
            paid = _best_knapsack(costs, form.weights, paid)
        costs = np.where(paid, costs, 0)
        point = self.point(-costs[:, None] / max(costs.sum(), 1 / _OVERSHOOT) * allowance.steepest(effects))
        return SlackChoice(point, self.uncertainty(point))

    def point(self, moves: Array) -> Array:
        """Return the flat slack of the allowance's own ``y``."""
        point = np.zeros(len(self.centre))
        point[self.slack_budget.indices] = moves * self.slack_budget.units
        return point


def _best_knapsack(costs: Array, weights: Array, greedy: Array) -> Array:
    items = np.flatnonzero((costs >= 0) & (costs <= 1) & (weights > 0))
    if greedy[items].all():
        return greedy
    gains, limit = -weights[items] / weights[items].mean(), LinearConstraint(costs[items], ub=1)
    options = {"node_limit": _MAX_NODES, "mip_rel_gap": 0}
    solution = milp(gains, constraints=limit, integrality=1, bounds=(0, 1), options=options)
    paid = np.zeros(len(costs), dtype=bool)
    paid[items] = False if solution.x is None else solution.x > 0.5
    return paid if costs[paid].sum() <= 1 and weights[paid].sum() > weights[greedy].sum() else greedy

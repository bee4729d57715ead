"""`SlackBudgetStep`: the slack step under one bound on the sum of the norms of the samples' own slacks.

Let the budget be 1. The *reach* of a sample is how far the whole budget could move its margin, which is a
dual norm of the direction. To make a nonnegative margin negative then costs just over ``margin / reach``. The
best slack removes as much weight from the count as the budget can pay for, which is a knapsack problem.

With equal weights it is solved exactly by paying for the cheapest samples first. With unequal weights HiGHS
tries to improve on that greedy choice. See "A budget across the samples" in ``docs/mathematics.md``.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, milp

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.slack_budget import SlackBudget
from depthmodel.solvers.slack.shared import SlackChoice, SlackStep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, PRODUCT_ROUNDING, SUM_ROUNDING, TINY

# A margin is moved below zero by this share of itself, so that the rounding of the move leaves no tie.
_CLEARANCE_RTOL = 10 * AGREEMENT_RTOL
# A margin is also moved below zero by this multiple of its error bound.
_CLEARANCE_ERROR_FACTOR = 3
# Budget that is left over moves the chosen samples further from a tie, up to this multiple of the least move.
_MAX_OVERSHOOT = 2
# HiGHS explores at most this many nodes of a knapsack problem. Its best choice so far is feasible even then.
_MAX_KNAPSACK_NODES = 200


class GreedySpending(NamedTuple):
    """The outcome of `spend_greedily`. Each array has one entry or one row for each row of costs.

    Attributes
    ----------
    is_paid : ndarray of bool
        Which samples the budget pays for.
    price : ndarray
        The cost per weight of the first sample that it cannot pay for, or of the last if it pays for all.
    leftover_share : ndarray
        The share of that sample's cost that the rest of the budget would cover.
    """

    is_paid: Array
    price: Array
    leftover_share: Array


def spend_greedily(costs: Array, weights: Array) -> GreedySpending:
    """Spend a budget of 1 on each row of costs, beginning with the sample of the least cost per weight.

    A negative cost marks a sample that does not count anyway. Like one without weight, it is not paid for.
    """
    rows = np.arange(len(costs))
    prices = np.where((costs >= 0) & (weights > 0), costs / np.maximum(weights, TINY), np.inf)
    order = prices.argsort(axis=1)
    sorted_costs = np.take_along_axis(np.where(np.isinf(prices), np.inf, costs), order, axis=1)
    is_paid = np.zeros(costs.shape, dtype=bool)
    is_paid[rows[:, None], order] = sorted_costs.cumsum(axis=1) <= 1

    first_unpaid = is_paid.sum(axis=1).clip(max=costs.shape[1] - 1)
    price = prices[rows, order[rows, first_unpaid]]
    leftover = 1 - np.where(is_paid, costs, 0).sum(axis=1)
    leftover_share = (leftover / np.maximum(sorted_costs[rows, first_unpaid], TINY)).clip(0, 1)
    return GreedySpending(is_paid, price, leftover_share)


class SlackBudgetStep(SlackStep):
    """Spends a slack budget on the samples that are cheapest to remove from the count."""

    features = {"slack per sample": "its slack differs by sample"}

    def __init__(self, form: CanonicalForm, slack_budget: SlackBudget) -> None:
        super().__init__(form)
        self.slack_budget = slack_budget
        self.centre = np.zeros(self.slack.layout.size)

    def __str__(self) -> str:
        return f"in closed form, over {self.slack_budget}"

    def uncertainty(self, point: Array) -> Array:
        """Bound the rounding error of each entry of a flat slack."""
        return SUM_ROUNDING * np.abs(point)

    def __call__(self, direction: Array) -> SlackChoice:
        """Return a slack that moves the margins which it can pay for below zero, beyond their errors."""
        weights = self.form.weights
        # The effects say what a unit of each entry of a sample's slack adds to that sample's margin.
        effects = self.slack_budget.effects(direction[None])[0]
        costs = self._costs(direction, effects)
        is_paid = spend_greedily(costs[None], weights).is_paid[0]
        if np.ptp(weights[weights > 0]):
            is_paid = _improve_by_knapsack(costs, weights, is_paid)
        costs = np.where(is_paid, costs, 0)
        # Each chosen sample gets its cost, scaled up to use what is left of the budget. It is spent on the
        # unit slack that moves the sample's margin most, which `steepest` gives.
        amounts = costs[:, None] / max(costs.sum(), 1 / _MAX_OVERSHOOT)
        point = self.slack_budget.flat_slack(-amounts * self.slack_budget.steepest(effects))
        return SlackChoice(point, self.uncertainty(point))

    def _costs(self, direction: Array, effects: Array) -> Array:
        """Return the share of the budget that makes each margin clearly negative, or -1 if it is already."""
        margins = self.form.influences.margins(direction[None])[0]
        errors = self.form.errors(direction[None])[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = margins * (1 + _CLEARANCE_RTOL) + _CLEARANCE_ERROR_FACTOR * errors
            costs = distances / self.slack_budget.largest_changes(effects)
        # A margin that the slack cannot move costs infinitely much, and even an exact zero costs a little.
        costs = np.nan_to_num(costs, nan=np.inf, posinf=np.inf) + PRODUCT_ROUNDING
        return np.where(margins < -errors, -1.0, costs)


def _improve_by_knapsack(costs: Array, weights: Array, greedy_choice: Array) -> Array:
    """Tell which samples to pay for: those that HiGHS picks if they weigh more, and else the greedy ones."""
    items = np.flatnonzero((costs >= 0) & (costs <= 1) & (weights > 0))
    if greedy_choice[items].all():
        return greedy_choice
    solution = milp(
        -weights[items] / weights[items].mean(),
        constraints=LinearConstraint(costs[items], ub=1),
        integrality=1,
        bounds=(0, 1),
        options={"node_limit": _MAX_KNAPSACK_NODES, "mip_rel_gap": 0},
    )
    choice = np.zeros(len(costs), dtype=bool)
    if solution.x is not None:
        choice[items] = solution.x > 0.5
    # HiGHS meets the budget only up to its tolerance, so its choice is checked.
    if costs[choice].sum() <= 1 and weights[choice].sum() > weights[greedy_choice].sum():
        return choice
    return greedy_choice

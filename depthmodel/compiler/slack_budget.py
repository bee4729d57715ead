"""Recognise a slack per sample whose set is one allowance on the sum of the samples' norms."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler.slack import Slack
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import AffAtom, nodes_of
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT

_NORM_ATOMS = (cp.Pnorm, cp.norm1, cp.norm_inf, cp.abs)  # Beside affine maps, they look alike at any scale.
_DUAL_ORDERS = {2.0: 2.0, 1.0: np.inf, np.inf: 1.0}
_DENSITIES = np.array([1, 1, 1, 0.5, 0.2, 0.05])  # The share of each trial point that is not zero.
_MAX_WRITTEN, _MAX_PRICED = 2 * 10**7, 5000  # Entries of the maps, and those that get a probe of their own.


@dataclass(frozen=True, eq=False)
class SlackBudget:
    """Sample ``i`` gains ``y[i] @ maps[i]``, and the norms of all ``y[i]`` add up to 1 at most.

    The slack's entries `indices` are ``y * units``. If all samples have one map, `maps` holds only that.
    """

    indices: Array
    units: Array
    maps: Array
    order: float

    def __str__(self) -> str:
        return f"a budget on the sum of {len(self.indices)} {self.order:g}-norms"

    def effects(self, directions: Array) -> Array:
        """Return what each entry of ``y`` adds to its sample's margin, for each direction."""
        return (directions @ self.maps.reshape(-1, self.maps.shape[2]).T).reshape(-1, *self.maps.shape[:2])

    def reach(self, effects: Array) -> Array:
        """Return how far the whole allowance can move each margin."""
        return np.linalg.norm(effects, _DUAL_ORDERS[self.order], axis=-1)

    def steepest(self, effects: Array) -> Array:
        """Return the ``y[i]`` of norm 1 that raise the margins so far."""
        if self.order == 1:
            largest = np.abs(effects).argmax(axis=-1, keepdims=True)
            return np.sign(effects) * (np.arange(effects.shape[-1]) == largest)
        return unit_rows(effects) if self.order == 2 else np.sign(effects)


def read_slack_budget(slack: Slack) -> SlackBudget | None:
    """Return that reading of the slack if the constraint's own values bear it out, and else None."""
    layout, rules = slack.layout, slack.constraints
    if len(rules) != 1 or not isinstance(rules[0], cp.constraints.Inequality) or rules[0].size != 1:
        return None
    spent, limit = rules[0].args
    atoms = [node for node in nodes_of([spent]) if node.args and node.variables()]
    if not trees.is_fixed(limit) or not all(isinstance(atom, (AffAtom, *_NORM_ATOMS)) for atom in atoms):
        return None
    attributes = [value for variable in layout.variables for value in variable.attributes.values()]
    if any(value is not None and value is not False for value in attributes):
        return None
    budget, indices = trees.evaluate(limit).item(), _entries_by_sample(slack)
    if indices is None or not 0 < budget < np.inf:
        return None

    def cost(point: Array) -> float:
        return trees.evaluate(spent, layout.split(point)).item()

    prices = np.full(layout.size, cost(np.eye(1, layout.size)[0]))
    if (order := _order(cost, prices, indices)) is None and layout.size <= _MAX_PRICED:
        prices = np.array([cost(np.eye(1, layout.size, index)[0]) for index in range(layout.size)])
        order = _order(cost, prices, indices)
    if order is None:
        return None
    assert slack.per_sample is not None
    entries, maps = slack.per_sample.tocoo(), np.zeros((layout.size, slack.size))
    maps[entries.col, entries.row % slack.size] = entries.data * budget / prices[entries.col]
    maps = maps[indices]
    return SlackBudget(
        indices, budget / prices[indices], maps[:1] if (maps == maps[0]).all() else maps, order
    )


def _entries_by_sample(slack: Slack) -> Array | None:
    """Return each sample's entries, if each entry moves one sample and all samples have equally many."""
    size = slack.layout.size
    if slack.per_sample is None or size * slack.size > _MAX_WRITTEN:
        return None
    if slack.shifts(np.random.default_rng(0).normal(size=(1, size))).any():
        return None
    entries, count = slack.per_sample.tocoo(), slack.per_sample.shape[0] // slack.size
    owners = np.full(size, -1)
    owners[entries.col] = entries.row // slack.size
    if size % count or (owners[entries.col] != entries.row // slack.size).any():
        return None
    indices = owners.argsort(kind="stable").reshape(count, -1)
    return indices if (owners[indices] == np.arange(count)[:, None]).all() else None


def _order(cost: Callable[[Array], float], prices: Array, indices: Array) -> float | None:
    """Return the norm under which the cost is the sum of the samples' priced norms, at all trial points."""
    if not (prices > 0).all():
        return None
    rng, shape = np.random.default_rng(0), (len(_DENSITIES), len(prices))
    trials = rng.standard_cauchy(shape) * (rng.random(shape) < _DENSITIES[:, None])
    costs = [cost(trial / prices) for trial in trials]
    for order in _DUAL_ORDERS:
        if np.allclose(np.linalg.norm(trials[:, indices], order, axis=2).sum(axis=1), costs, AGREEMENT, 0):
            return order
    return None

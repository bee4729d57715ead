"""Recognise a slack budget: a slack for each sample, with one bound on the sum of their norms.

For such a set the slack step has a closed form, since the best slack spends the budget on the samples that
are cheapest to move. The manual gives the argument under "A budget across the samples".

CVXPY can state that bound in many ways, so `read_slack_budget` does not look for a pattern in the expression.
It evaluates the constrained function at coordinate vectors, which gives the *price* of each entry of the
slack. It then checks at random points that the function is the sum over the samples of the 1-norm, the 2-norm
or the maximum norm of the entries times their prices.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler.expression_trees import evaluate, is_fixed
from depthmodel.compiler.slack import Slack
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import AffAtom, nodes_of
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# The constraint may hold only these atoms and affine ones. They behave alike at every scale, so a check at a
# few points says something about all.
_NORM_ATOMS = (cp.Pnorm, cp.norm1, cp.norm_inf, cp.abs)
# The order of each norm that is recognised, with the order of its dual norm.
_DUAL_ORDERS = {2.0: 2.0, 1.0: np.inf, np.inf: 1.0}
# There is one trial point for each of these numbers, which is the share of its entries that are not zero.
_TRIAL_DENSITIES = np.array([1, 1, 1, 0.5, 0.2, 0.05])
# The most entries that the samples' maps may have together, since they are stored densely.
_MAX_MAP_ENTRIES = 2 * 10**7
# Unequal prices are looked for only in a slack of at most this many entries. Each takes one evaluation.
_MAX_PRICED_ENTRIES = 5000


@dataclass(frozen=True, eq=False)
class SlackBudget:
    """A slack budget, restated in a rescaled slack ``y`` whose budget is 1.

    The influence of sample ``i`` gains ``y[i] @ maps[i]``, and the norms of all ``y[i]`` add up to 1 at most.

    Attributes
    ----------
    indices, units : ndarray
        The flat slack has ``s[indices] == y * units``. All three have one row per sample.
    maps : ndarray
        The matrix of each sample. If all samples have the same matrix, the first axis has length 1.
    order : float
        The order of the norm: 1, 2 or infinity.
    """

    indices: Array
    units: Array
    maps: Array
    order: float

    def __str__(self) -> str:
        return f"a budget on the sum of {len(self.indices)} {self.order:g}-norms"

    def effects(self, directions: Array) -> Array:
        """Return how much a unit of each entry of ``y`` adds to its sample's margin.

        The shape is ``(directions, len(maps), entries of one sample)``.
        """
        return (directions @ self.maps.reshape(-1, self.maps.shape[2]).T).reshape(-1, *self.maps.shape[:2])

    def largest_changes(self, effects: Array) -> Array:
        """Return how far the whole budget could move each margin, which is the dual norm of its `effects`."""
        return np.linalg.norm(effects, _DUAL_ORDERS[self.order], axis=-1)

    def steepest(self, effects: Array) -> Array:
        """Return, for each sample, the ``y[i]`` of norm 1 that raises its margin the most."""
        if self.order == 1:
            largest = np.abs(effects).argmax(axis=-1, keepdims=True)
            return np.sign(effects) * (np.arange(effects.shape[-1]) == largest)
        if self.order == 2:
            return unit_rows(effects)
        return np.sign(effects)

    def flat_slack(self, sample_slacks: Array) -> Array:
        """Return the user's flat slack, given one row ``y[i]`` per sample."""
        point = np.zeros(self.indices.size)
        point[self.indices] = sample_slacks * self.units
        return point


def read_slack_budget(slack: Slack, may_be_zero: bool = False) -> SlackBudget | None:
    """Return the slack as a `SlackBudget`, or None if it does not have that form."""
    if not _has_one_bound_on_norms(slack):
        return None
    layout = slack.layout
    spending, bound = slack.constraints[0].args
    budget = evaluate(bound).item()
    indices = _entries_by_sample(slack)
    if indices is None or not 0 <= budget < np.inf or (budget == 0 and not may_be_zero):
        return None

    def spending_at(point: Array) -> float:
        return evaluate(spending, layout.split(point)).item()

    # Usually all entries have the same price, which takes one evaluation to find.
    prices = np.full(layout.size, spending_at(np.eye(1, layout.size)[0]))
    order = _order(spending_at, prices, indices)
    if order is None and layout.size <= _MAX_PRICED_ENTRIES:
        prices = np.array([spending_at(np.eye(1, layout.size, index)[0]) for index in range(layout.size)])
        order = _order(spending_at, prices, indices)
    if order is None:
        return None

    assert slack.per_sample is not None
    # `per_sample` has a column for each entry of the slack, and `slack.size` consecutive rows for each
    # sample. That size is the length of an influence, and `layout.size` is the length of the slack.
    entries = slack.per_sample.tocoo()
    maps = np.zeros((layout.size, slack.size))
    maps[entries.col, entries.row % slack.size] = entries.data * budget / prices[entries.col]
    maps = maps[indices]
    if (maps == maps[0]).all():
        maps = maps[:1]
    return SlackBudget(indices, budget / prices[indices], maps, order)


def _has_one_bound_on_norms(slack: Slack) -> bool:
    """Tell whether all that restricts the slack is a constant bound on one expression of norms."""
    if len(slack.constraints) != 1:
        return False
    (constraint,) = slack.constraints
    if not isinstance(constraint, cp.constraints.Inequality) or constraint.size != 1:
        return False
    expression, bound = constraint.args
    atoms = [node for node in nodes_of([expression]) if node.args and node.variables()]
    if not is_fixed(bound) or not all(isinstance(atom, (AffAtom, *_NORM_ATOMS)) for atom in atoms):
        return False
    attributes = [value for variable in slack.layout.variables for value in variable.attributes.values()]
    return all(value is None or value is False for value in attributes)


def _entries_by_sample(slack: Slack) -> Array | None:
    """Return the indices of each sample's entries of the slack, with one row per sample.

    Return None unless each entry affects exactly one sample and all samples have equally many entries. Also
    return None if the maps would be too large.
    """
    size = slack.layout.size
    if slack.per_sample is None or size * slack.size > _MAX_MAP_ENTRIES:
        return None
    count = slack.per_sample.shape[0] // slack.size
    sample_of_entry = slack.moved_samples
    if slack.has_shared_part or size % count or sample_of_entry is None:
        return None
    indices = sample_of_entry.argsort(kind="stable").reshape(count, -1)
    if (sample_of_entry[indices] == np.arange(count)[:, None]).all():
        return indices
    return None


def _order(spending_at: Callable[[Array], float], prices: Array, indices: Array) -> float | None:
    """Return the order of the norm for which the spending is the sum of the samples' norms, or else None.

    The norms are taken of ``prices * s``. They are compared with the spending at a few random points.
    """
    if not (prices > 0).all():
        return None
    rng = np.random.default_rng(0)
    shape = (len(_TRIAL_DENSITIES), len(prices))
    trials = rng.standard_cauchy(shape) * (rng.random(shape) < _TRIAL_DENSITIES[:, None])
    spendings = [spending_at(trial / prices) for trial in trials]
    for order in _DUAL_ORDERS:
        sums_of_norms = np.linalg.norm(trials[:, indices], order, axis=2).sum(axis=1)
        if np.allclose(sums_of_norms, spendings, rtol=AGREEMENT_RTOL, atol=0):
            return order
    return None

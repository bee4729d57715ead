"""`Defence`: the best value of a slack that moves each sample on its own, under ``slack="max"``.

A slack that defends less well than it could would give a depth below the true one. So only two kinds of set
are taken, for which the best slack is known:

- With *separate sets* and a `phi` that never falls, each sample raises its own margin as far as it can. That
  is one linear program, or a closed form, and each margin gains the support function of its set.
- Under one *budget* on the sum of the samples' norms, a count with equal weights is highest if the budget
  brings the cheapest negative margins up to zero first.

The *centre* is one feasible slack. `with_defence` adds it to the influences, so a defence only adds the
difference between its slack and the centre. An *effect* is what a unit of one entry of the slack adds to the
margin of its sample.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import scipy.sparse

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.own_slack import has_separate_sets, inexact_defence, sample_of_each_entry
from depthmodel.compiler.simple_sets import SimpleSet
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.slack_budget import SlackBudget, read_slack_budget
from depthmodel.language.printing import describe
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.oracles import ClosedFormOracle, CvxpyOracle, Oracle
from depthmodel.solvers.slack.slack_budget import spend_greedily
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, SUM_ROUNDING, TINY

# CVXPY first solves along this many random directions and their opposites. A search picks from those answers.
_N_EXPLORED_DIRECTIONS = 8


class Defence(ABC):
    """Chooses the samples' own slacks. Directions, slacks and margins are stacked as rows.

    Attributes
    ----------
    slack : Slack
    centre : ndarray
    samples : ndarray
        The sample that each entry of the slack moves, or -1.
    convex : ConvexSet or None
        None if the defence is in closed form.
    solve_work : float
        The nominal seconds that CVXPY takes for each direction.
    """

    features = {"defending slack per sample": 'its slack differs by sample, under slack="max"'}
    convex: ConvexSet | None = None
    solve_work = 0.0

    def __init__(self, slack: Slack, centre: Array) -> None:
        assert slack.per_sample is not None
        self.slack = slack
        self.centre = centre
        self.samples = sample_of_each_entry(slack)
        entries = slack.per_sample.tocoo()
        n_entries = len(centre)
        n_samples = slack.per_sample.shape[0] // slack.size
        # Row e is what a unit of entry e adds to the influence of its sample.
        positions = (entries.col, entries.row % slack.size)
        self.moves = scipy.sparse.csr_array((entries.data, positions), shape=(n_entries, slack.size))
        acting = np.flatnonzero(self.samples >= 0)
        self._membership = scipy.sparse.csr_array(
            (np.ones(len(acting)), (self.samples[acting], acting)), shape=(n_samples, n_entries)
        )

    def effects(self, directions: Array) -> Array:
        """Return the effect of each entry of the slack along each direction."""
        return (self.moves @ directions.T).T

    def sum_by_sample(self, values: Array) -> Array:
        """Add up the numbers in each row over the entries of each sample."""
        return (self._membership @ values.T).T

    def added_margins(self, directions: Array, points: Array) -> Array:
        """Return what each slack adds to the margins along its direction, beyond what the centre does."""
        return self.sum_by_sample(self.effects(directions) * (points - self.centre))

    def errors(self, directions: Array, points: Array) -> Array:
        """Bound the error of `added_margins`."""
        uncertainty = self.uncertainty(points) + SUM_ROUNDING * np.abs(self.centre)
        return self.sum_by_sample((abs(self.moves) @ np.abs(directions).T).T * uncertainty)

    def uncertainty(self, points: Array) -> Array:
        """Bound the error of each entry of some slacks."""
        return SUM_ROUNDING * np.abs(points)

    def defend(self, directions: Array, margins: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Return the best slack for each direction, and the margins and their errors under that slack."""
        points = self.best_points(directions, margins, errors)
        defended_margins = margins + self.added_margins(directions, points)
        return points, defended_margins, errors + self.errors(directions, points)

    @abstractmethod
    def best_points(self, directions: Array, margins: Array, errors: Array) -> Array:
        """Return the best slack for each direction, given its margins without this slack and their errors."""

    @abstractmethod
    def least_margins(
        self, middles: Array, corners: Array, margins: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Return margins whose count is a lower bound in each triangle, and the error of the slack in them.

        Parameters
        ----------
        middles : ndarray of shape (k, size)
            A direction in each triangle.
        corners : ndarray of shape (3, k, size)
        margins : ndarray of shape (3, k, n)
            The margins at the corners without this slack. They must be concave within a triangle.
        errors : ndarray of shape (k, n)
        """


class SeparateDefence(Defence):
    """Raises each margin as far as the sample's own set allows."""

    def __init__(self, oracle: Oracle) -> None:
        super().__init__(oracle.slack, oracle.centre)
        self.oracle = oracle
        self._units = np.ones(len(self.centre))
        self._pool = self.centre[None]
        if isinstance(oracle, CvxpyOracle):
            self.convex = oracle.convex
            self.solve_work = oracle.solve_work
            self._units = oracle.convex.units

    def __str__(self) -> str:
        return f"for each sample in its own set, {self.oracle}"

    def uncertainty(self, points: Array) -> Array:
        """Return the oracle's bound on the error of each entry."""
        return self.oracle.uncertainty(points)

    def costs(self, directions: Array) -> Array:
        """Return the costs that the best slacks minimise.

        Each sample's part has the norm 1, so that no sample is lost in the tolerance of a solver.
        """
        effects = self.effects(directions)
        norms = np.sqrt(self.sum_by_sample(np.square(effects * self._units)))
        return -effects / (norms[:, self.samples] + TINY)

    def best_points(
        self, directions: Array, margins: Array | None = None, errors: Array | None = None
    ) -> Array:
        """Return the slack that raises every margin most. The margins themselves do not matter."""
        points, rays = self.oracle.minimise(self.costs(directions))
        if rays.any():
            raise _unbounded(self.slack)
        if self.convex:
            self._pool = np.vstack([self._pool, points])
        return points

    def good_points(self, directions: Array) -> Array:
        """Return good slacks at once. Without a closed form, each sample takes its best known move."""
        effects = self.effects(directions)
        if self.convex is None:
            return self.oracle.estimate(-effects)
        gains = np.array([self.sum_by_sample(effects * point) for point in self._pool])
        return self._pool[gains.argmax(axis=0)[:, self.samples], np.arange(len(self.centre))]

    def least_margins(
        self, middles: Array, corners: Array, margins: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Fix each sample's slack at the middle's best one, or at the centre if that gives a higher bound."""
        points = self.best_points(middles)
        added = np.array([self.added_margins(directions, points) for directions in corners])
        added_errors = np.min([self.errors(directions, points) for directions in corners], axis=0)
        return np.maximum((margins + added).min(axis=0), margins.min(axis=0)), added_errors


class BudgetDefence(Defence):
    """Spends one budget on the negative margins that are cheapest to bring up to zero."""

    def __init__(self, slack: Slack, slack_budget: SlackBudget, weights: Array) -> None:
        super().__init__(slack, np.zeros(slack.layout.size))
        self.slack_budget = slack_budget
        self._weights = weights

    def __str__(self) -> str:
        return f"in closed form, over {self.slack_budget}"

    def best_points(self, directions: Array, margins: Array, errors: Array) -> Array:
        """Return slacks that turn the margins which they can pay for into ties."""
        effects = self.slack_budget.effects(directions)
        amounts = self._amounts(margins, errors, self.slack_budget.largest_changes(effects))
        moves = amounts[..., None] * self.slack_budget.steepest(effects)
        return np.array([self.slack_budget.flat_slack(move) for move in moves])

    def least_margins(
        self, middles: Array, corners: Array, margins: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Spend the budget as if each sample had its least margin, and the least effect of a fixed move."""
        steepest = self.slack_budget.steepest(self.slack_budget.effects(middles))
        changes = np.min([np.vecdot(self.slack_budget.effects(z), steepest) for z in corners], axis=0)
        least = margins.min(axis=0)
        return np.where(self._amounts(least, errors, changes.clip(0)) > 0, 0.0, least), np.zeros(least.shape)

    def _amounts(self, margins: Array, errors: Array, largest_changes: Array) -> Array:
        """Return the share of the budget that each sample gets.

        A budget that is exactly enough must not fall short by rounding. So a margin is only raised to within
        half its error, and the sum of the shares may exceed 1 by a rounding error.
        """
        with np.errstate(all="ignore"):
            costs = np.where(margins < -errors, -(margins + errors / 2) / largest_changes, -1.0)
        is_paid = spend_greedily(costs / (1 + AGREEMENT_RTOL), self._weights).is_paid
        return np.where(is_paid, costs, 0.0)


def with_defence(
    form: CanonicalForm, budget: Budget, solver: str | None, simple: SimpleSet | None, rescale: bool
) -> tuple[CanonicalForm, Defence]:
    """Return the form with the centre of its samples' own slack added, and the defence by that slack.

    `simple` is the set of that slack in closed form, if that may be used.
    """
    slack = form.own_slack
    assert slack is not None
    if not form.objective.monotone:
        raise inexact_defence("phi is not monotone, so the highest margin need not be the best")
    samples = sample_of_each_entry(slack)
    slack_budget = read_slack_budget(slack, may_be_zero=True)
    defence: Defence
    if simple and has_separate_sets(simple, samples):
        is_bounded = np.isfinite(simple.lower) & np.isfinite(simple.upper)
        if simple.cones or not is_bounded[samples >= 0].all():
            raise _unbounded(slack)
        defence = SeparateDefence(ClosedFormOracle(slack, simple))
    elif slack_budget and form.influences.count > 1:
        _check_that_cheapest_is_best(form)
        defence = BudgetDefence(slack, slack_budget, form.weights)
    else:
        convex = ConvexSet(slack, solver, rescale=rescale)
        if not has_separate_sets(convex.cones, samples):
            constraints = ", ".join(map(describe, slack.constraints))
            raise inexact_defence(
                f"the set {constraints} ties the samples together, and is not a plain budget, which "
                "allows no other constraint and no attribute such as nonneg"
            )
        defence = SeparateDefence(CvxpyOracle(convex, budget))
        # These solves also reveal a set that is unbounded.
        directions = form.space.random_vectors(_N_EXPLORED_DIRECTIONS)
        for direction in [*directions, *-directions]:
            defence.best_points(direction[None])
    if defence.centre.any():
        rows = slack.rows_and_errors(defence.centre, SUM_ROUNDING * np.abs(defence.centre))
        form = replace(form, influences=form.influences.plus_rows(*rows))
    return form, defence


def _check_that_cheapest_is_best(form: CanonicalForm) -> None:
    """Refuse a budget unless every sample that it pays for adds the same to the depth."""
    if not form.objective.depends_only_on_signs or form.objective.tie != 1:
        raise inexact_defence("under one budget, only the plain indicator as phi has a known best slack")
    if np.ptp(form.weights[form.weights > 0]):
        raise inexact_defence("under one budget, unequal weights make the best slack a knapsack problem")


def _unbounded(slack: Slack) -> Exception:
    names = ", ".join(map(describe, slack.layout.variables))
    return inexact_defence(f"the set of the slack {names} is unbounded")

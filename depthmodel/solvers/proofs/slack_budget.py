"""Branch and bound under a slack budget, for samples of equal weight.

Each sample has its own slack, which works against the candidate, and one budget bounds the sum of their
norms. Making a positive margin negative *costs* that margin divided by a dual norm of the direction. Costs
are measured here as shares of the budget. The best slack pays for the cheapest samples first, and the samples
that it cannot pay for count.

A cost is at least ``t > 0`` where ``margin >= t * dual_norm``, and those directions form a convex cone. So if
a sample's margin is positive at all generators of a cone, its least cost in the cone is at a generator.
Spending the budget on those least costs bounds the count throughout the cone.

If all samples have the same dual norm, the sum of the k least costs is a concave function divided by that
norm. By the same argument it is least at a generator, which gives a tighter bound. See "A budget across the
samples" on the manual's page "The mathematics".
"""

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.direction_sets.cone import cone_inequalities
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.cone_search import (
    MAX_DIMENSION,
    ConeSearch,
    EdgeEnds,
    expected_work,
    prove_bounds,
    target_of,
)
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch, put_per_cone
from depthmodel.solvers.proofs.proof import counted_samples
from depthmodel.solvers.reductions.budget_coordinates import in_slack_budget_coordinates, slack_budget_of
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

# The nominal seconds to sort and add up the cost of one sample at one direction.
_WORK_PER_COST = 2e-8


class SpendingCones(Method):
    """Branch and bound that spends the slack budget on each sample's least cost in a cone."""

    description = "branch and bound over cones of directions with a slack budget"
    role = "proof"
    speciality = "slack per sample"
    handles = {"slack per sample", "cone"}

    def refusal(self, task: Task) -> str | None:
        """Require a slack budget, equal weights, and at most 12 dimensions."""
        if "slack per sample" not in task.features:
            return "it has no slack that differs by sample"
        if not isinstance(task.declared.step, SlackBudgetStep):
            return (
                "its slack differs by sample, and the only such set with a proof "
                "is a single bound on the sum of the samples' norms"
            )
        if np.ptp(task.weights[task.weights > 0]):
            return "it has both a slack that differs by sample and unequal weights"
        size = task.declared.form.space.dimension
        if size > MAX_DIMENSION:
            return f"it has {size} dimensions, and branch and bound handles up to {MAX_DIMENSION}"
        return None

    def cost(self, task: Task) -> float:
        """Estimate the work as that for a plain count, times the square of the dimension."""
        size = task.declared.form.space.dimension
        return size**2 * expected_work(size, len(task.weights), counted_samples(task))

    @built_in
    def run(self, task: Task) -> None:
        """Run the branch and bound, and report its bounds."""
        problem = in_slack_budget_coordinates(task.declared)
        search = _SlackBudgetConeSearch(problem, target_of(task, problem.lift), task.budget)
        prove_bounds(task, search.run())


class _SlackBudgetConeSearch(ConeSearch):
    """Stores at each generator the samples' costs, followed by the values of the inequalities.

    An inequality on the direction is met where its value is not negative. Each margin is lowered by its
    error bound, so a margin that may be tied costs nothing. Costs that are too low keep the bound valid.
    """

    def __init__(self, problem: Subproblem, target: Target, budget: Budget) -> None:
        form = problem.form
        basis = problem.coordinates.basis
        super().__init__(len(basis), np.ones(len(form.weights)), target, budget, MAX_BYTES)
        self._reduce_batch_size()
        self._columns = form.influences.margins(basis) * (form.weights > 0)
        self._errors = form.errors(basis)
        self._sample_weight = form.weights.max()
        self._slack_budget = slack_budget_of(problem)
        self._inequalities = cone_inequalities(problem.coordinates)

    def _counts(self, costs: Array) -> Array:
        """Return the weight of the samples that the slack budget cannot pay for, given their costs."""
        self.budget.spend(_WORK_PER_COST * costs.size)
        cumulative_costs = np.sort(np.maximum(costs, 0), axis=-1).cumsum(axis=-1)
        # A sum that equals the slack budget up to rounding leaves its last sample tied, and a tie counts.
        return self._sample_weight * np.count_nonzero(cumulative_costs >= 1 - NEGLIGIBLE, axis=-1)

    def _evaluate(self, directions: Array) -> Array:
        margins = directions @ self._columns - np.abs(directions) @ self._errors
        # This is the most by which the whole slack budget can change each sample's margin.
        dual_norms = self._slack_budget.largest_changes(self._slack_budget.effects(directions))
        costs = margins / (dual_norms + TINY)
        inequality_values = directions @ self._inequalities.T
        counts = np.where((inequality_values >= 0).all(axis=1), self._counts(costs), np.inf)
        self.target.improve(counts.min(), directions[counts.argmin()])
        return np.hstack([costs, inequality_values])

    def _bounds(self, cones: ConeBatch) -> Array:
        return self._bounds_from_evaluations(cones.evaluations)

    def _bounds_from_evaluations(self, evaluations: Array) -> Array:
        """Return each cone's bound. It is infinite if all of the cone violates some inequality."""
        costs, inequality_values = np.split(evaluations, [self._columns.shape[1]], axis=2)
        least_costs = costs.min(axis=0)
        is_infeasible = (inequality_values.max(axis=0) < 0).any(axis=1)
        if len(self._slack_budget.maps) > 1:
            # Each sample's slack acts through a matrix of its own, so their dual norms differ. Each sample is
            # therefore taken at its own cheapest generator.
            bounds = self._counts(least_costs)
        else:
            # The budget is spent at each generator, and the lowest of those counts is the bound. A sample is
            # taken to cost nothing unless its margin is positive at every generator.
            bounds = self._counts(np.where(least_costs > 0, costs, 0)).min(axis=0)
        return np.where(is_infeasible, np.inf, bounds)

    def _split(self, cones: ConeBatch, ends: EdgeEnds, midpoints: Array) -> tuple[Array, Array]:
        at_midpoints = self._evaluate(midpoints)
        bounds = []
        for end in ends:
            half = cones.evaluations.copy()
            put_per_cone(half, end, at_midpoints)
            bounds.append(self._bounds_from_evaluations(half))
        return at_midpoints, np.array(bounds)

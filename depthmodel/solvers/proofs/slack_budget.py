"""Branch and bound under an allowance that the samples share.

What it costs to make a margin negative is that margin over a norm of the direction. So where it is positive
at all generators of a cone, its least cost in the cone is at one of them. If all samples have one norm, the
same holds for the sum of the k least costs.
"""

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.direction_sets.cone import cone_inequalities
from depthmodel.solvers.method import Method, built_in
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.cone_search import (
    MAX_DIMENSION,
    ConeSearch,
    conclude,
    expected_work,
    target_of,
)
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch, place
from depthmodel.solvers.reductions.budget_coordinates import movable, slack_budget_of
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

_WORK_PER_COST = 2e-8  # Nominal seconds for one sample in one cone.


class SpendingCones(Method):
    """Spends the allowance on each sample's least cost in a cone."""

    role, speciality = "proof", "slack per sample"
    handles = {"slack per sample", "cone"}

    def refusal(self, task: Task) -> str | None:
        """Require an allowance and equal weights, in few dimensions."""
        if not isinstance(task.declared.step, SlackBudgetStep):
            return "its slack is not one per sample under a budget on the sum of their norms, in closed form"
        if np.ptp(task.weights[task.weights > 0]):
            return "its slack differs by sample, and its weights differ too"
        size = task.declared.form.space.dimension
        return (
            f"it has {size} dimensions, and cones serve up to {MAX_DIMENSION}"
            if size > MAX_DIMENSION
            else None
        )

    def cost(self, task: Task) -> float:
        """Take the work of linear cones once for each cost of each generator."""
        size, count = task.declared.form.space.dimension, len(task.weights)
        return size**2 * expected_work(size, count, min(task.count / task.weights.mean(), count / 2))

    @built_in
    def run(self, task: Task) -> None:
        """Search the cones."""
        problem = movable(task.declared)
        conclude(task, _SpendingSearch(problem, target_of(task, problem.lift), task.budget).run())


class _SpendingSearch(ConeSearch):
    """Marks each generator with the samples' costs, and its height over each wall.

    A margin that may be tied costs nothing.
    """

    def __init__(self, problem: Subproblem, target: Target, budget: Budget) -> None:
        form, basis = problem.form, problem.coordinates.basis
        super().__init__(len(basis), np.ones(len(form.weights)), target, budget, MAX_BYTES)
        self.frontier.batch_size = max(self.frontier.batch_size // (4 * self.size), 8)
        self._columns = form.influences.margins(basis) * (form.weights > 0)
        self._errors, self._weight = form.errors(basis), form.weights.max()
        self._allowance, self._walls = slack_budget_of(problem), cone_inequalities(problem.coordinates)

    def _counts(self, costs: Array) -> Array:
        """Spend the allowance. A sum that is within rounding of it leaves a tie, which counts."""
        self.budget.spend(_WORK_PER_COST * costs.size)
        spent = np.sort(np.maximum(costs, 0), axis=-1).cumsum(axis=-1)
        return self._weight * np.count_nonzero(spent >= 1 - NEGLIGIBLE, axis=-1)

    def _marks(self, directions: Array) -> Array:
        margins = directions @ self._columns - np.abs(directions) @ self._errors
        costs = margins / (self._allowance.reach(self._allowance.effects(directions)) + TINY)
        heights = directions @ self._walls.T
        counts = np.where((heights >= 0).all(axis=1), self._counts(costs), np.inf)
        self.target.improve(counts.min(), directions[counts.argmin()])
        return np.hstack([costs, heights])

    def _bounds(self, cones: ConeBatch) -> Array:
        return self._least(cones.marks)

    def _least(self, marks: Array) -> Array:
        costs, heights = np.split(marks, [self._columns.shape[1]], axis=2)
        least, is_outside = costs.min(axis=0), (heights.max(axis=0) < 0).any(axis=1)
        if len(self._allowance.maps) > 1:
            return np.where(is_outside, np.inf, self._counts(least))
        return np.where(is_outside, np.inf, self._counts(np.where(least > 0, costs, 0)).min(axis=0))

    def _split(self, cones: ConeBatch, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        marks, bounds = self._marks(middles), []
        for end in ends:
            half = cones.marks.copy()
            place(half, end, marks)
            bounds.append(self._least(half))
        return marks, np.array(bounds)

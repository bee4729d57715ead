"""`PerSampleStep`: the slack step for a slack that differs by sample, in any convex set.

The slack moves each margin by its own amount, and the objective is not convex in those amounts. So CVXPY
solves a sequence of convex problems that stand in for it. Each pushes the margins towards some targets:

- For a count, it minimises a weighted sum of hinges, ``max(margin - target, 0)``, with targets just below
  zero. A first solve ranks the samples by how nearly they became negative. A search then finds the longest
  run at the top of that ranking whose margins can all be made negative together.
- For a smooth `phi`, it starts from two such solves and runs projected gradient descent on the margins. Each
  step finds the slack whose margins are nearest, in least squares, to those after a gradient step. The step
  is kept only if it lowers the sum of `phi`.

Both are heuristics, and can miss the best slack. A slack per sample always works against the candidate, so
any feasible one still gives an upper bound on the depth.

The *centre* is one feasible slack, deep inside the set if possible, and the *central margins* are those under
it. A *clearance* is the distance of a target below zero, which keeps the margin negative in spite of rounding
and the solver's error. The *scale* of a `phi` is the size of the margins over which it changes.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.errors import SolverError
from depthmodel.solvers.budget import Budget, OutOfTime
from depthmodel.solvers.slack.convex_set import CONTRADICTION, ConvexSet, Infeasible, Unbounded
from depthmodel.solvers.slack.shared import SlackChoice, SlackStep, seconds_to_finish
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import TINY

# One solve takes this many nominal seconds, whatever its size.
_SOLVE_WORK = 3e-3
# One solve also takes this many nominal seconds per entry of the slack.
_WORK_PER_ENTRY = 2e-5
# CVXPY compiles parameters in time and memory that grow with their number times that of the variables. Past
# this product, it is quicker to compile each solve afresh from its numbers.
_MAX_PARAMETRISED_SIZE = 10**7

# With the simplex method, a margin's target lies below zero by this share of how far the slack can typically
# move it. The margin then stays negative in spite of the solver's error.
_SIMPLEX_CLEARANCE = 1e-7
# A solver other than the simplex method is less accurate, and gets this in place of `_SIMPLEX_CLEARANCE`.
_CONIC_CLEARANCE = 3e-6
# A hinge is weighted by the inverse of its margin's distance from the target. This share of the median margin
# is added to each distance, so that the weight of a tie stays moderate.
_MIN_RELATIVE_DISTANCE = 1e-4
# Samples whose hinges agree to this many decimals are ranked by their margins, and not by the solver's error.
_HINGE_DECIMALS = 6

# The first solves for a smooth `phi` aim this many of its scales below zero, where it is nearly flat.
_TARGET_SCALES = 3
# The descent for a smooth `phi` takes at most this many steps, each of which is one solve.
_MAX_DESCENT_STEPS = 12
# The descent ends once a step changes the depth by less than this.
_MIN_DEPTH_CHANGE = 1e-8
# The slope of `phi` is a central difference, with a step of at most this share of its scale.
_DIFFERENCE_STEP = 1e-3


class _SolveParameters(NamedTuple):
    """What changes from one solve to the next, either as arrays or as the CVXPY parameters that hold them.

    Attributes
    ----------
    direction
        The flat direction.
    cost
        What each scaled entry of the slack adds to all margins, through the part that the samples share.
    margins
        The margins without the slack, less their targets.
    weights
        The weight of each sample's hinge.
    """

    direction: Any
    cost: Any
    margins: Any
    weights: Any


class PerSampleStep(SlackStep):
    """Chooses a good slack for a direction, by several solves of CVXPY.

    Attributes
    ----------
    problem : cp.Problem
        The minimisation of the weighted hinges, with parameters for all that depends on the direction.
    """

    convex: ConvexSet
    features = {"slack per sample": "its slack differs by sample"}

    def __init__(self, form: CanonicalForm, convex: ConvexSet, budget: Budget) -> None:
        super().__init__(form, budget)
        slack = convex.slack
        count = form.influences.count
        assert slack.per_sample is not None
        self.convex = convex
        self.centre = convex.centre * convex.units
        self._previous_choice = self.centre

        # CVXPY's variable `convex.flat` is the scaled slack, whose entries are divided by `convex.units`.
        # This expression has one row per sample: what the slack adds to that sample's influence alone.
        scaled_map = slack.per_sample @ scipy.sparse.diags_array(convex.units)
        self._added_influences = cp.reshape(scaled_map @ convex.flat, (count, slack.size), order="C")
        self._parameters = _SolveParameters(
            cp.Parameter(slack.size, name="direction", value=np.zeros(slack.size)),
            cp.Parameter(convex.flat.size, name="cost", value=np.zeros(convex.flat.size)),
            cp.Parameter(count, name="margins", value=np.zeros(count)),
            cp.Parameter(count, name="weights", nonneg=True, value=np.ones(count)),
        )
        self.problem = self._make_problem(self._parameters, is_hinge=True)
        self._least_squares_problem = self._make_problem(self._parameters, is_hinge=False)
        parameter_count = sum(parameter.size for parameter in self._parameters)
        self._is_parametrised = parameter_count * (convex.flat.size + count) <= _MAX_PARAMETRISED_SIZE

    @property
    def work(self) -> float:
        """The nominal seconds of all solves so far."""
        return self.convex.solves * (_SOLVE_WORK + _WORK_PER_ENTRY * len(self.centre))

    def __str__(self) -> str:
        return f"by CVXPY: reweighted convex majorants of phi, in {len(self.centre)} variables"

    def uncertainty(self, point: Array) -> Array:
        """Bound the solver's error in each entry of a flat slack."""
        return self.convex.uncertainty(point)

    def __call__(self, direction: Array) -> SlackChoice:
        """Return the best slack that is found for a direction.

        Any feasible slack bounds the depth. So when the time is up, it returns the best one at hand.
        """
        # The private methods below all refer to these four attributes.
        self._direction = direction
        self._fixed_margins = self.form.influences.margins(direction[None])[0]
        # This is about how far one unit of the slack's entries can move a margin.
        self._margin_unit = float(self.slack.errors(direction, self.convex.units).max()) or 1.0
        self._feasible_points = [self.centre, self._previous_choice]
        try:
            if self.form.objective.depends_only_on_signs:
                point = self._minimise_count()
            else:
                point = self._minimise_smooth_sum()
        except OutOfTime:
            point = min(self._feasible_points, key=self._objective_at)
        self._previous_choice = point
        return SlackChoice(point, self.convex.uncertainty(point))

    def _make_problem(self, parameters: _SolveParameters, is_hinge: bool) -> cp.Problem:
        """Return the problem that minimises the weighted hinges of the margins, or else their squares."""
        count = self.form.influences.count
        # One variable stands for the shared part, which would otherwise fill every sample's row.
        shared = cp.Variable(name="shared")
        defines_shared = shared == parameters.cost @ self.convex.flat
        margins = self._added_influences @ parameters.direction + parameters.margins + shared
        if is_hinge:
            excess = cp.Variable(count, name="excess", nonneg=True)
            return self.convex.problem(parameters.weights @ excess, excess >= margins, defines_shared)
        residuals = cp.Variable(count)
        squared_distance = cp.sum_squares(cp.multiply(np.sqrt(self.form.weights), residuals))
        return self.convex.problem(squared_distance, residuals == margins, defines_shared)

    def _solve(self, targets: Array, hinge_weights: Array | None = None) -> Array:
        """Return the slack that brings the margins nearest to some targets.

        With `hinge_weights`, only the excess of a margin over its target is penalised. Without them, the
        weighted sum of the squared differences is.
        """
        seconds = seconds_to_finish(self.budget)
        is_hinge = hinge_weights is not None
        weights = np.ones(len(targets))
        if hinge_weights is not None:
            weights = hinge_weights / (hinge_weights.max() or 1)
        values = _SolveParameters(
            direction=self._direction / self._margin_unit,
            cost=self.slack.costs(self._direction[None])[0] * self.convex.units / self._margin_unit,
            margins=(self._fixed_margins - targets) / self._margin_unit,
            weights=weights,
        )
        if self._is_parametrised:
            for parameter, value in zip(self._parameters, values):
                parameter.value = value
            problem = self.problem if is_hinge else self._least_squares_problem
        else:
            problem = self._make_problem(values, is_hinge)
        try:
            point = self.convex.solve(problem, is_linear=is_hinge, seconds=seconds) * self.convex.units
        except (Infeasible, Unbounded) as error:
            raise SolverError(CONTRADICTION) from error
        self._feasible_points.append(point)
        return point

    def _margins_at(self, point: Array) -> Array:
        return self._fixed_margins + self.slack.margins(self._direction, point)

    def _objective_at(self, point: Array) -> float:
        """Return the objective under a slack, with a margin within its error bound taken as a tie."""
        margins = self._margins_at(point)
        errors = self.form.errors(self._direction[None])[0]
        errors += self.slack.errors(self._direction, self.uncertainty(point))
        return float(self.form.objective.value(self.form.objective.with_exact_ties(margins, errors)))

    def _minimise_count(self) -> Array:
        """Return a slack that makes many margins negative."""
        weights = self.form.weights
        central_margins = self._margins_at(self.centre)
        relative_clearance = _CONIC_CLEARANCE
        if self.convex.is_polyhedral and not self.convex.solver:
            relative_clearance = _SIMPLEX_CLEARANCE
        clearance = 2 * self.form.errors(self._direction[None])[0] + self._margin_unit * relative_clearance

        # Divided by its distance, a hinge is about 1 while its margin has not moved, like the count itself.
        sizes = np.abs(central_margins)
        distances = sizes + clearance + _MIN_RELATIVE_DISTANCE * np.median(sizes)
        best = self._solve(-clearance, weights / distances)

        # Rank the samples that have a weight by the hinge that remains, and then by their margin per weight.
        excess = np.maximum(self._margins_at(best) + clearance / 2, 0)
        hinges = np.round(excess / distances, _HINGE_DECIMALS)
        order = np.lexsort((central_margins / np.maximum(weights, TINY), hinges, weights == 0))
        order = order[: np.count_nonzero(weights)]

        # Find how many of the first samples can be negative together, by doubling steps and then bisection.
        most_feasible = int((excess[order] == 0).sum())
        least_infeasible = len(order) + 1
        step = 1
        while most_feasible + 1 < least_infeasible and self.budget.remaining > 0:
            trial_count = min(most_feasible + step, (most_feasible + least_infeasible) // 2)
            is_chosen = np.isin(np.arange(len(weights)), order[:trial_count])
            point = self._solve(-clearance, np.where(is_chosen, 1 / distances, 0))
            if (self._margins_at(point) < -clearance / 2)[is_chosen].all():
                most_feasible = trial_count
                step *= 2
            else:
                least_infeasible = trial_count
            best = min(best, point, key=self._objective_at)
        return best

    def _minimise_smooth_sum(self) -> Array:
        """Return a slack near a local minimum of the sum of a smooth `phi`."""
        phi = self.form.objective.phi
        weights = self.form.weights
        central_margins = self._margins_at(self.centre)
        width = min(phi.scale, self._margin_unit)

        # Start from the best of the centre and of two hinge solutions, one of which favours steep samples.
        steepness = weights * np.abs(phi(central_margins + width) - phi(central_margins - width))
        targets = np.full(len(weights), -_TARGET_SCALES * phi.scale)
        starts = [self.centre, self._solve(targets, steepness), self._solve(targets, weights)]
        best = min(starts, key=self._objective_at)

        step_size = self._margin_unit
        for _ in range(_MAX_DESCENT_STEPS):
            margins = self._margins_at(best)
            slopes = phi(margins + _DIFFERENCE_STEP * width) - phi(margins - _DIFFERENCE_STEP * width)
            if not slopes.any() or self.budget.remaining < 0:
                break
            point = self._solve(margins - step_size * slopes / np.abs(slopes).max())
            decrease = self._objective_at(best) - self._objective_at(point)
            if decrease > 0:
                best = point
                step_size = 2 * step_size
            else:
                step_size = step_size / 4
            if abs(decrease) < _MIN_DEPTH_CHANGE * weights.sum():
                break
        return best

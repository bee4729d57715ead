"""The slack step for a slack that differs by sample: CVXPY minimises convex majorants of `phi`."""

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

_SOLVE_WORK, _WORK_PER_ENTRY = 3e-3, 2e-5  # Nominal seconds.
_SIMPLEX_GAP, _CONIC_GAP = 1e-7, 3e-6  # How far below zero a margin is pushed, to outlast the solver's error.
_HINGE_FLOOR = 1e-4  # Of the median margin. It keeps the weight of a tie finite.
_LEVEL_DIGITS = 6  # Samples whose hinges agree to this many digits are ordered by their margins.
_TAIL = 3  # Scales of `phi` below zero, where a first hinge aims.
_DESCENTS, _LEAST_GAIN = 12, 1e-8  # A descent ends after this many solves, or on so small a gain in depth.
_DIFFERENCE = 1e-3  # The step of a numerical slope, in scales of `phi`.
# CVXPY compiles parameters in time and memory of their number times that of the variables. Past this
# product, it is quicker to compile each solve afresh from its numbers.
_MAX_PARAMETRISED = 10**7


class _Inputs(NamedTuple):
    """What changes from one solve to the next, as arrays or as the parameters that stand for them."""

    direction: Any
    cost: Any
    margins: Any
    weights: Any


class PerSampleStep(SlackStep):
    """Chooses a good slack for a direction. The choice is a search, so it gives an upper bound."""

    convex: ConvexSet
    features = {"slack per sample": "its slack differs by sample"}

    def __init__(self, form: CanonicalForm, convex: ConvexSet, budget: Budget) -> None:
        super().__init__(form, budget)
        slack, count = convex.slack, form.influences.count
        assert slack.per_sample is not None
        self.convex = convex
        self.centre = convex.centre * convex.units
        self._latest = self.centre
        own = slack.per_sample @ scipy.sparse.diags_array(convex.units)
        self._own = cp.reshape(own @ convex.flat, (count, slack.size), order="C")
        self._parameters = _Inputs(
            cp.Parameter(slack.size, name="direction", value=np.zeros(slack.size)),
            cp.Parameter(convex.flat.size, name="cost", value=np.zeros(convex.flat.size)),
            cp.Parameter(count, name="margins", value=np.zeros(count)),
            cp.Parameter(count, name="weights", nonneg=True, value=np.ones(count)),
        )
        self.problem = self._problem(self._parameters, is_linear=True)
        self._nearest = self._problem(self._parameters, is_linear=False)
        parameter_count = sum(parameter.size for parameter in self._parameters)
        self._is_parametrised = parameter_count * (convex.flat.size + count) <= _MAX_PARAMETRISED

    @property
    def work(self) -> float:
        """The nominal seconds of all solves so far."""
        return self.convex.solves * (_SOLVE_WORK + _WORK_PER_ENTRY * len(self.centre))

    def __str__(self) -> str:
        return f"by CVXPY: reweighted convex majorants of phi, in {len(self.centre)} variables"

    def uncertainty(self, point: Array) -> Array:
        """Return the solver's error."""
        return self.convex.uncertainty(point)

    def __call__(self, direction: Array) -> SlackChoice:
        """Return the best slack found for this direction.

        Any feasible slack bounds the depth. So when the time is up, the best of those at hand is taken.
        """
        self._fixed, self._current = self.form.influences.margins(direction[None])[0], direction
        self._unit = float(self.slack.errors(direction, self.convex.units).max()) or 1.0
        self._at_hand = [self.centre, self._latest]
        try:
            point = self._flip_most() if self.form.objective.ignores_scale else self._descend()
        except OutOfTime:
            point = min(self._at_hand, key=self._value)
        self._latest = point
        return SlackChoice(point, self.convex.uncertainty(point))

    def _problem(self, inputs: _Inputs, is_linear: bool) -> cp.Problem:
        """Minimise the weighted hinges of the moved margins, or else their squares."""
        count = self.form.influences.count
        # One variable stands for the shared part, which would else fill every sample's row.
        shared = cp.Variable(name="shared")
        link = shared == inputs.cost @ self.convex.flat
        moved = self._own @ inputs.direction + inputs.margins + shared
        if is_linear:
            excess = cp.Variable(count, name="excess", nonneg=True)
            return self.convex.problem(inputs.weights @ excess, excess >= moved, link)
        gaps = cp.Variable(count)
        distance = cp.sum_squares(cp.multiply(np.sqrt(self.form.weights), gaps))
        return self.convex.problem(distance, gaps == moved, link)

    def _solve(self, targets: Array, weights: Array | None = None) -> Array:
        """Push the margins below their targets under some weights, or without any as near as possible."""
        seconds = seconds_to_finish(self.budget)
        is_linear = weights is not None
        inputs = _Inputs(
            self._current / self._unit,
            self.slack.costs(self._current[None])[0] * self.convex.units / self._unit,
            (self._fixed - targets) / self._unit,
            np.ones(len(targets)) if weights is None else weights / (weights.max() or 1),
        )
        if self._is_parametrised:
            for parameter, value in zip(self._parameters, inputs):
                parameter.value = value
            problem = self.problem if is_linear else self._nearest
        else:
            problem = self._problem(inputs, is_linear)
        try:
            point = self.convex.solve(problem, is_linear, seconds=seconds) * self.convex.units
        except (Infeasible, Unbounded) as error:
            raise SolverError(CONTRADICTION) from error
        self._at_hand.append(point)
        return point

    def _margins_at(self, point: Array) -> Array:
        return self._fixed + self.slack.margins(self._current, point)

    def _value(self, point: Array) -> float:
        margins, errors = self._margins_at(point), self.form.errors(self._current[None])[0]
        errors += self.slack.errors(self._current, self.uncertainty(point))
        return float(self.form.objective.value(self.form.objective.tied(margins, errors)))

    def _flip_most(self) -> Array:
        """Push margins just below zero: first all under a hinge, then only the most promising."""
        weights, start = self.form.weights, self._margins_at(self.centre)
        solver_gap = _SIMPLEX_GAP if self.convex.is_polyhedral and not self.convex.solver else _CONIC_GAP
        gap = 2 * self.form.errors(self._current[None])[0] + self._unit * solver_gap
        distances = np.abs(start) + gap + _HINGE_FLOOR * np.median(np.abs(start))
        best = self._solve(-gap, weights / distances)
        left = np.maximum(self._margins_at(best) + gap / 2, 0)
        hinges = np.round(left / distances, _LEVEL_DIGITS)
        order = np.lexsort((start / np.maximum(weights, TINY), hinges, weights == 0))
        order = order[: np.count_nonzero(weights)]
        reached, refused, stride = int((left[order] == 0).sum()), len(order) + 1, 1
        while reached + 1 < refused and self.budget.remaining > 0:
            trying = min(reached + stride, (reached + refused) // 2)
            chosen = np.isin(np.arange(len(start)), order[:trying])
            point = self._solve(-gap, np.where(chosen, 1 / distances, 0))
            if (self._margins_at(point) < -gap / 2)[chosen].all():
                reached, stride = trying, 2 * stride
            else:
                refused = trying
            best = min(best, point, key=self._value)
        return best

    def _descend(self) -> Array:
        """Minimise quadratic majorants, starting from the best of a few hinge solutions."""
        phi, weights, start = self.form.objective.phi, self.form.weights, self._margins_at(self.centre)
        width = min(phi.scale, self._unit)
        slopes = weights * np.abs(phi(start + width) - phi(start - width))
        targets = np.full(len(start), -_TAIL * phi.scale)
        trials = [self._solve(targets, slopes), self._solve(targets, weights)]
        best, stride = min([self.centre, *trials], key=self._value), self._unit
        for _ in range(_DESCENTS):
            margins = self._margins_at(best)
            slopes = phi(margins + _DIFFERENCE * width) - phi(margins - _DIFFERENCE * width)
            if not slopes.any() or self.budget.remaining < 0:
                break
            point = self._solve(margins - stride * slopes / np.abs(slopes).max())
            gain = self._value(best) - self._value(point)
            best, stride = (point, 2 * stride) if gain > 0 else (best, stride / 4)
            if abs(gain) < _LEAST_GAIN * weights.sum():
                break
        return best

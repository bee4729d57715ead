"""The slack step for a slack that differs by sample: CVXPY minimises convex majorants of `phi`."""

from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.errors import SolverError
from depthmodel.inputs.arrays import Array
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.slack.convex_set import ConvexSet, Infeasible, Unbounded
from depthmodel.solvers.slack.shared import SlackChoice


class PerSampleStep:
    """Chooses a good slack for a direction. The choice is a search, so it gives an upper bound."""

    def __init__(self, form: CanonicalForm, convex: ConvexSet, meter: Meter) -> None:
        slack, count = convex.slack, form.influences.count
        assert slack.per_sample is not None
        self.form, self.convex, self.slack, self.meter = form, convex, slack, meter
        units, flat = convex.units, convex.flat
        self.centre = convex.centre * units
        self._direction = cp.Parameter(slack.size, name="direction", value=np.zeros(slack.size))
        self._margins = cp.Parameter(count, name="margins", value=np.zeros(count))
        self._weights = cp.Parameter(count, name="weights", nonneg=True, value=np.ones(count))
        own = slack.per_sample @ scipy.sparse.diags_array(units)
        moved = cp.reshape(own @ flat, (count, slack.size), order="C") @ self._direction + self._margins
        self._shared_cost = cp.Parameter(flat.size, name="cost", value=np.zeros(flat.size))
        # One variable stands for the shared part, which would else fill every sample's row.
        shared = cp.Variable(name="shared")
        self._moved, self._link = moved + shared, shared == self._shared_cost @ flat
        excess = cp.Variable(count, name="excess", nonneg=True)
        self.problem = convex.problem(self._weights @ excess, excess >= self._moved, self._link)

    @property
    def work(self) -> float:
        """The nominal seconds of all solves so far."""
        return self.convex.solves * (3e-3 + 2e-5 * len(self.centre))

    def __str__(self) -> str:
        return f"by CVXPY: reweighted convex majorants of phi, in {len(self.centre)} variables"

    def __call__(self, direction: Array) -> SlackChoice:
        """Return the best slack found for this direction."""
        units = self.convex.units
        self._fixed, self._current = self.form.influences.margins(direction[None])[0], direction
        self._unit = float(self.slack.errors(direction, units).max()) or 1.0
        self._direction.value = direction / self._unit
        self._shared_cost.value = self.slack.costs(direction[None])[0] * units / self._unit
        point = self._flip_most() if self.form.is_counting else self._descend()
        return SlackChoice(point, self.convex.uncertainty(point))

    @cached_property
    def _nearest(self) -> cp.Problem:
        gaps = cp.Variable(self.form.influences.count)
        return self.convex.problem(
            cp.sum_squares(cp.multiply(np.sqrt(self.form.weights), gaps)), gaps == self._moved, self._link
        )

    def _solve(self, problem: cp.Problem, targets: Array) -> Array:
        self._margins.value = (self._fixed - targets) / self._unit
        try:
            return self.convex.solve(problem, is_linear=problem is self.problem) * self.convex.units
        except (Infeasible, Unbounded) as error:
            raise SolverError("The solvers contradict each other on the slack set. Rescale it.") from error

    def _push_below(self, targets: Array, weights: Array) -> Array:
        self._weights.value = weights / (weights.max() or 1)
        return self._solve(self.problem, targets)

    def _margins_at(self, point: Array) -> Array:
        return self._fixed + self.slack.margins(self._current, point)

    def _value(self, point: Array) -> float:
        return self.form.tally(self._current, point, self.convex.uncertainty(point)).count

    def _flip_most(self) -> Array:
        """Push margins just below zero: first all under a hinge, then only the most promising."""
        weights, start = self.form.weights, self._margins_at(self.centre)
        gap = 2 * self.form.errors(self._current[None])[0] + self._unit * (
            1e-7 if self.convex.is_polyhedral and not self.convex.solver else 3e-6
        )
        distances = np.abs(start) + gap + 1e-4 * np.median(np.abs(start))
        best = self._push_below(-gap, weights / distances)
        left = np.maximum(self._margins_at(best) + gap / 2, 0)
        order = np.lexsort((start / np.maximum(weights, 1e-300), np.round(left / distances, 6), weights == 0))
        order = order[: np.count_nonzero(weights)]
        reached, refused, stride = int((left[order] == 0).sum()), len(order) + 1, 1
        while reached + 1 < refused and self.meter.remaining > 0:
            trying = min(reached + stride, (reached + refused) // 2)
            chosen = np.isin(np.arange(len(start)), order[:trying])
            point = self._push_below(-gap, chosen / distances)
            if (self._margins_at(point) < -gap / 2)[chosen].all():
                reached, stride = trying, 2 * stride
            else:
                refused = trying
            best = min(best, point, key=self._value)
        return best

    def _descend(self) -> Array:
        """Minimise quadratic majorants, starting from the best of a few hinge solutions."""
        phi, weights, start = self.form.phi, self.form.weights, self._margins_at(self.centre)
        width = min(phi.scale, self._unit)
        slopes = weights * np.abs(phi(start + width) - phi(start - width))
        trials = [self._push_below(0 * start - 3 * phi.scale, w) for w in (slopes, weights)]
        best, stride = min([self.centre, *trials], key=self._value), self._unit
        for _ in range(12):
            margins = self._margins_at(best)
            slopes = phi(margins + 1e-3 * width) - phi(margins - 1e-3 * width)
            if not slopes.any() or self.meter.remaining < 0:
                break
            point = self._solve(self._nearest, margins - stride * slopes / np.abs(slopes).max())
            gain = self._value(best) - self._value(point)
            best, stride = (point, 2 * stride) if gain > 0 else (best, stride / 4)
            if abs(gain) < 1e-8 * weights.sum():
                break
        return best

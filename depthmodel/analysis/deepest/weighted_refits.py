"""Solve the estimating equation robustly when the weights move with the candidate.

The equation says that the influences, each divided by its norm, have a weighted mean of zero. Under score
weights that is a score equation in which no sample has more leverage than another. Its solution is usually
deep, and unlike a count the equation has a slope far from the data.

The influences alone may have no slope, since under score weights they only jump. So `Differences` multiplies
each by a *size* that does move: its weight, or its distance from its response if `depthmodel.Scores` has
those. A refit holds fixed the factors that turn these products back into the terms of the equation, and takes
one step of Newton's method. For a smooth score that is Newton's method itself. For a quantile it is
iteratively reweighted least squares.
"""

import numpy as np

from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.estimating_equation import MIN_SHARE_OF_MEDIAN
from depthmodel.analysis.deepest.finite_differences import (
    DIFFERENCE_RTOL,
    ROUGH_DIFFERENCE_RATIO,
    Differences,
)
from depthmodel.analysis.deepest.linearisation import MAX_AXES
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

# A Newton step is halved at most this many times. From afar, a step in a log-rate can be 1,000 times too
# long.
_MAX_HALVINGS = 12
# The weakest steps are taken only if they leave less than this share of the mean that is left without them.
_MIN_SHRINKAGE_BY_WEAK_STEPS = 0.5
# A refit that changes the influences by less than this share of their size ends the sequence.
_CONVERGED_CHANGE = 0.02


def robust_fit(start: DeclaredCandidate, max_refits: int) -> tuple[DeclaredCandidate, Array]:
    """Refit until the fit settles. Return it, and how much each coordinate changed the last equation."""
    fit = start
    sensitivities = np.zeros(start.chart().dimension)
    for _ in range(max_refits):
        if not fit.chart().dimension:
            break
        equation = _WeightedEquation(fit)
        sensitivities = equation.sensitivities
        fit, change = equation.newton_step()
        if change < _CONVERGED_CHANGE:
            break
    return fit, sensitivities


class _WeightedEquation:
    """The estimating equation, linearised at a `base`.

    Attributes
    ----------
    sensitivities : ndarray
        How much a unit of each coordinate of the chart changes the equation.
    """

    def __init__(self, base: DeclaredCandidate) -> None:
        self._base = base
        self._chart = base.chart()
        axes = base.compiled.axes(max(MAX_AXES, 2 * self._chart.dimension))
        self._differences = Differences(base, self._chart, axes)

        # These factors turn the sized influences into the terms of the equation.
        n_rows = len(self._differences.influences)
        factors = 1 / _raised(row_norms(base.compiled.fixed_margins(axes).T[:n_rows]))
        scores = base.problem.objective.scores
        if scores is not None and scores.distances is not None:
            factors *= base.compiled.weights()[:n_rows] / _raised(scores.distances)
        self._factors = factors / (factors.max() or 1)

        changes = []
        self._lengths = np.empty(self._chart.dimension)
        for index in range(self._chart.dimension):
            difference = self._differences.along(index, ROUGH_DIFFERENCE_RATIO)
            changes.append(self._factors @ difference.change)
            self._lengths[index] = difference.length
        self._changes = np.nan_to_num(np.array(changes), posinf=0, neginf=0)
        self.sensitivities = row_norms(self._changes) / np.abs(self._lengths)

    def newton_step(self) -> tuple[DeclaredCandidate, float]:
        """Take Newton's step. Return the new candidate and the relative change of its influences.

        The errors of the finite differences can give a slope to a step that changes nothing, such as a shift
        of all classes. So the weakest steps are left out, unless they shrink the mean much further, as they
        do for strongly correlated columns.
        """
        cautious_step = self._step(DIFFERENCE_RTOL)
        fit, mean_norm = self._line_search(cautious_step)
        full_step = self._step(NEGLIGIBLE)
        if not np.array_equal(full_step, cautious_step):
            full_fit, full_mean_norm = self._line_search(full_step)
            if full_mean_norm < _MIN_SHRINKAGE_BY_WEAK_STEPS * mean_norm:
                fit = full_fit
        before = self._differences.influences
        changes = row_norms(self._differences.influences_of(fit) - before)
        return fit, float(self._factors @ changes / (self._factors @ row_norms(before) + TINY))

    def _step(self, rtol: float) -> Array:
        """Solve the linearised equation, without the steps whose effect is under `rtol` of the strongest."""
        mean = self._factors @ self._differences.influences
        # Each coordinate is scaled to a unit change first, so that least squares ignores their units.
        scaled_step = np.linalg.lstsq(unit_rows(self._changes).T, -mean, rcond=rtol)[0]
        return scaled_step * self._lengths / (row_norms(self._changes) + TINY)

    def _line_search(self, step: Array) -> tuple[DeclaredCandidate, float]:
        """Halve a step until it shrinks the weighted mean. Return its end, or the base, with that norm."""
        before = self._differences.influences
        base_norm = float(row_norms(self._factors @ before))
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            self._base.context.check_time()
            trial = self._base.declare_other(self._chart.move(share * step))
            if trial is None:
                continue
            after = self._differences.influences_of(trial)
            if after.shape == before.shape and row_norms(self._factors @ after) < base_norm:
                return trial, float(row_norms(self._factors @ after))
        return self._base, base_norm


def _raised(numbers: Array) -> Array:
    """Raise the smallest of some nonnegative numbers to a share of their median, so that all are positive."""
    return np.maximum(numbers, MIN_SHARE_OF_MEDIAN * nonzero_median(numbers) or 1.0)

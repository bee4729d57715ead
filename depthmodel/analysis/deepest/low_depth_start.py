"""Get away from a start whose depth is 0 or nearly 0.

Far from the data the count is the same all around, so it does not show which way to go. But where the mean of
the influences is zero, they surround the origin. Such a candidate has a positive depth, however far outliers
have moved it. This move comes after the robust refits have failed, and heads for such a candidate in two
ways.

1. It minimises the norm of the mean by nonlinear least squares, first plain and then studentised.
2. It takes random steps of all sizes, and keeps those that lower Hotelling's T² of the influences. That
   statistic is measured by Wilks' lambda, ``1 / (1 + T² / n)``, which is 1 if the mean is zero and tiny from
   afar.

Robust refits follow each of the two.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.linearisation import MAX_AXES
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.analysis.deepest.random_steps import max_failures, random_neighbour
from depthmodel.analysis.deepest.refits import try_refits
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

# A depth is low if it is that of at most this many samples, which can count by chance for any candidate.
_MAX_CHANCE_SAMPLES = 4
# However many samples there are, a depth of up to this is low.
_ALWAYS_LOW_DEPTH = 0.05
# However few samples there are, a depth above this is not low.
_MAX_LOW_DEPTH = 0.15
# The norm of the mean must fall, or Wilks' lambda must rise, by this factor to count as clear progress.
_MIN_PROGRESS_FACTOR = 1.2

# Least squares is run at most this many times, each in a new chart, since a curved chart is only good nearby.
_MAX_LEAST_SQUARES_RUNS = 3
# Each run evaluates the mean at most this many times, apart from the evaluations for its derivative.
_MAX_EVALUATIONS = 12
# Least squares is not tried with more unknowns than this, since each iteration declares a candidate for each.
_MAX_UNKNOWNS = 60
# Nor is it tried with more equations than this, which are the entries of an influence.
_MAX_EQUATIONS = 400

# At most this many random steps are taken in all.
_MAX_RANDOM_STEPS = 600
# The decimal logarithm of a step's relative length lies in this range, so it is up to thirty times the size
# of the candidate.
_LOG_LENGTH_RANGE = (-2, 1.5)
# If the lambda of single coordinates is below this, the influences are so alike that whitening them would
# magnify their rounding errors.
_MIN_RELIABLE_LAMBDA = 1e-4


def has_low_depth(search: LocalSearch) -> bool:
    """Tell whether so few samples count for the incumbent that they say little about where to go."""
    compiled = search.best.compiled
    chance_depth = _MAX_CHANCE_SAMPLES / len(compiled.weights())
    low_depth = float(np.clip(chance_depth, _ALWAYS_LOW_DEPTH, _MAX_LOW_DEPTH))
    return search.best_count <= low_depth * compiled.total


def leave_low_depth(search: LocalSearch) -> None:
    """While the incumbent's depth is low, head for a candidate whose influences have mean zero."""
    _try_least_squares(search, search.best)
    _try_random_steps(search)


def _try_least_squares(search: LocalSearch, start: DeclaredCandidate) -> None:
    """Try plain and then studentised least squares from a start, as long as the depth is low.

    Either can fail. The plain mean can vanish through a scale that grows without end, and the studentised
    mean is nearly constant far from the data of a regression.
    """
    for is_studentised in (False, True):
        if not has_low_depth(search):
            return
        fit = _minimise_mean(search, start, is_studentised)
        if fit is not None:
            search.try_candidate(fit, search.best_count)
            try_refits(search, fit)


def _minimise_mean(
    search: LocalSearch, start: DeclaredCandidate, is_studentised: bool
) -> DeclaredCandidate | None:
    """Return a candidate whose influences have a small mean, or None if least squares is not tried."""
    unknowns = start.chart().dimension
    if not unknowns:
        return None
    if start.compiled.size > _MAX_EQUATIONS or unknowns > _MAX_UNKNOWNS:
        search.notes.add(
            f"with over {_MAX_UNKNOWNS} unknowns or {_MAX_EQUATIONS} equations, the search did not try "
            "least squares to leave a depth near 0"
        )
        return None

    mean_of = partial(_mean_influence, is_studentised=is_studentised)
    fit = start
    for _ in range(_MAX_LEAST_SQUARES_RUNS):
        norm_before = np.linalg.norm(mean_of(fit))
        fit = _run_least_squares(search, fit, mean_of, is_studentised)
        # Another run is worth while only if this one has made clear progress, and has not yet reached zero.
        if not NEGLIGIBLE * norm_before < np.linalg.norm(mean_of(fit)) < norm_before / _MIN_PROGRESS_FACTOR:
            break
    return fit


def _mean_influence(declared: DeclaredCandidate, is_studentised: bool) -> Array:
    """Return the weighted mean of the influences. Studentising divides each entry by its deviation."""
    entries = declared.compiled.fixed_margins(np.eye(declared.compiled.size))  # It has a column per sample.
    if is_studentised:
        entries = unit_rows(entries)  # Otherwise the squares of tiny entries would underflow.
        deviations = np.where(np.ptp(entries, axis=1) > 0, entries.std(axis=1), np.inf)
        entries = entries / deviations[:, None]
    weights = declared.compiled.weights()
    return entries @ (weights / weights.sum())


def _run_least_squares(
    search: LocalSearch,
    base: DeclaredCandidate,
    mean_of: Callable[[DeclaredCandidate], Array],
    is_studentised: bool,
) -> DeclaredCandidate:
    """Minimise the norm of a mean in the chart at `base`. Return the base if the solution is refused."""
    chart = base.chart()
    base_mean = mean_of(base)
    base_norm = np.linalg.norm(base_mean) or 1
    step_unit = 1
    if chart.is_flat:
        step_unit = np.abs(flattened(base.candidate)).max() or 1
        if is_studentised:
            step_unit *= max(base_norm, 1)  # The solution is that many standard deviations away.

    def residuals(step: Array) -> Array:
        search.check_time()
        trial = search.best.declare_other(chart.move(step_unit * step))
        if trial is None:
            return 2 * base_mean / base_norm  # A refused candidate is made to look worse than the base.
        return mean_of(trial) / base_norm

    solution = scipy.optimize.least_squares(residuals, np.zeros(chart.dimension), max_nfev=_MAX_EVALUATIONS)
    return search.best.declare_other(chart.move(step_unit * solution.x)) or base


def _try_random_steps(search: LocalSearch) -> None:
    """While the depth is low, take random steps of all sizes, and keep those that raise Wilks' lambda."""
    if not has_low_depth(search):
        return
    current = search.best
    current_lambda = _wilks_lambda(current)
    failures_left = max_failures(search)
    for _ in range(_MAX_RANDOM_STEPS):
        if not failures_left or not has_low_depth(search):
            break
        failures_left -= 1
        count_before = search.best_count
        trial = random_neighbour(search, current, _LOG_LENGTH_RANGE)
        if trial is not None:
            search.try_candidate(trial, count_before)
            trial_lambda = _wilks_lambda(trial)
            if trial_lambda > current_lambda:
                if trial_lambda > _MIN_PROGRESS_FACTOR * current_lambda:
                    failures_left = max_failures(search)
                current = trial
                current_lambda = trial_lambda
        if search.best_count > count_before:
            try_refits(search, search.best)
    if has_low_depth(search):
        try_refits(search, current)
        _try_least_squares(search, current)


def _wilks_lambda(declared: DeclaredCandidate) -> float:
    """Return Wilks' lambda for the hypothesis that the influences have mean zero."""
    by_coordinate = _coordinatewise_lambda(declared)
    if by_coordinate < _MIN_RELIABLE_LAMBDA:
        # Rounding would swamp the joint lambda, which is at most that of any one coordinate. The square
        # stands in for it: it is smaller too, and it still ranks candidates that are far from the data.
        return by_coordinate**2
    # Lambda is the mean squared residual of the regression of a constant 1 on the influences. They are taken
    # in whitened coordinates, and projected onto `MAX_AXES` random directions if they have more dimensions.
    influences = declared.compiled.fixed_margins(declared.compiled.axes(MAX_AXES)).T
    coefficients = np.linalg.lstsq(influences, np.ones(len(influences)))[0]
    return float(np.mean((1 - influences @ coefficients) ** 2))


def _coordinatewise_lambda(declared: DeclaredCandidate) -> float:
    """Return the geometric mean of Wilks' lambda over single coordinates, which needs no whitening."""
    size = declared.compiled.size
    entries = declared.compiled.fixed_margins(np.eye(min(size, MAX_AXES), size))
    entries = unit_rows(entries[np.ptp(entries, axis=1) > 0])
    # For one coordinate, lambda is the variance over the mean square, and a unit row has mean square 1 / n.
    lambdas = entries.shape[1] * entries.var(axis=1)
    if not len(lambdas):
        return 0.0
    return float(np.exp(np.log(lambdas).mean()))

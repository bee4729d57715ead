"""Get out of a region of depth 0, or nearly 0, where the counts show no way."""

import numpy as np
import scipy.optimize

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.linearisation import MAX_AXES
from depthmodel.analysis.deepest.local_search import Climb
from depthmodel.analysis.deepest.refits import follow_refits, patience, random_neighbour
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

_SHALLOW = (0.05, 0.15)  # Depths: one below the first is shallow, and one above the second is not.
_HANDFUL = 4  # Samples. Between those depths, so few can count by chance wherever the candidate is.
_LEAP_DECADES = (-2, 1.5)  # The lengths of random steps, up to thirty times the candidate.
_MOST_LEAPS, _CLEAR_GAIN = 600, 1.2  # In all; and the factor on the balance that renews the patience.
_FAR_OUT = 1e-4  # A balance. Below it the influences are so alike that whitening them magnifies rounding.
_CHARTS, _ITERATIONS = 3, 12  # Of least squares. A curved chart is only good near its base.
_MOST_UNKNOWNS, _MOST_EQUATIONS = 60, 400  # For that, since each iteration declares a candidate per unknown.


def is_shallow(climb: Climb) -> bool:
    """Tell whether the incumbent is so far out that its few counts show little of the way."""
    compiled = climb.best.compiled
    share = float(np.clip(_HANDFUL / len(compiled.weights()), *_SHALLOW))
    return climb.incumbent.bound <= share * compiled.total


def leave(climb: Climb) -> None:
    """Head for a solution of the estimating equation. It has depth, however much outliers have moved it."""
    _solve_equation(climb, climb.best)
    _leap(climb)


def _solve_equation(climb: Climb, start: Probe) -> None:
    for is_studentised in (False, True):
        if is_shallow(climb) and (probe := _least_squares(climb, start, is_studentised)):
            climb.measure(probe, climb.incumbent.bound)
            follow_refits(climb, probe)


def _least_squares(climb: Climb, probe: Probe, is_studentised: bool) -> Probe | None:
    """Make the mean of the influences small: in their declared units, or over their standard deviations.

    The first can be met by a scale that grows without end. The second is level far from a regression.
    """
    size, shares = probe.compiled.size, probe.compiled.weights() / probe.compiled.weights().sum()

    def mean(trial: Probe) -> Array:
        columns = trial.compiled.fixed_margins(np.eye(size))
        if is_studentised:
            columns = unit_rows(columns)  # Lest the squares of tiny entries vanish.
            columns = columns / np.where(np.ptp(columns, axis=1) > 0, columns.std(axis=1), np.inf)[:, None]
        return columns @ shares

    def improved(base: Probe) -> Probe:
        chart, entries = climb.search.space.chart(base.candidate), np.abs(flattened(base.candidate))
        scale = (entries.max() or 1) if chart.is_flat else 1
        unit = np.linalg.norm(first := mean(base)) or 1
        if is_studentised and chart.is_flat:
            scale *= max(unit, 1)  # The solution is that many standard deviations away.

        def residuals(step: Array) -> Array:
            climb.check_time()
            trial = climb.best.neighbour(chart.move(scale * step))
            return (mean(trial) if trial else 2 * first) / unit

        found = scipy.optimize.least_squares(residuals, np.zeros(chart.dimension), max_nfev=_ITERATIONS)
        return climb.best.neighbour(chart.move(scale * found.x)) or base

    unknowns = climb.search.space.chart(probe.candidate).dimension
    if not unknowns:
        return None
    if size > _MOST_EQUATIONS or unknowns > _MOST_UNKNOWNS:
        climb.notes.add(
            f"with over {_MOST_UNKNOWNS} unknowns or {_MOST_EQUATIONS} equations, the search did not try "
            "least squares to leave a depth near 0"
        )
        return None
    for _ in range(_CHARTS):
        before, probe = np.linalg.norm(mean(probe)), improved(probe)
        if not NEGLIGIBLE * before < np.linalg.norm(mean(probe)) < before / _CLEAR_GAIN:
            break
    return probe


def _leap(climb: Climb) -> None:
    """While the incumbent is shallow, take random steps of all sizes that balance the influences better."""
    if not is_shallow(climb):
        return
    probe, balance, left = climb.best, _balance(climb.best), patience(climb)
    for _ in range(_MOST_LEAPS):
        if not left or not is_shallow(climb):
            break
        left, before = left - 1, climb.incumbent.bound
        if trial := random_neighbour(climb, probe, _LEAP_DECADES):
            climb.measure(trial, before)
            if (reached := _balance(trial)) > balance:
                left = patience(climb) if reached > _CLEAR_GAIN * balance else left
                probe, balance = trial, reached
        if climb.incumbent.bound > before:
            follow_refits(climb, climb.best)
    if is_shallow(climb):
        follow_refits(climb, probe)
        _solve_equation(climb, probe)


def _balance(probe: Probe) -> float:
    """Return 1 / (1 + Hotelling's T² / n) of the influences: 1 if their mean is zero, and tiny from afar."""
    if (apart := _balance_apart(probe)) < _FAR_OUT:
        return apart**2  # It falls as the joint balance would, if rounding did not swamp that.
    influences = probe.compiled.fixed_margins(probe.compiled.axes(MAX_AXES)).T
    return float(np.mean((1 - influences @ np.linalg.lstsq(influences, np.ones(len(influences)))[0]) ** 2))


def _balance_apart(probe: Probe) -> float:
    """Return the geometric mean of the balances of single coordinates, which needs no whitening."""
    columns = probe.compiled.fixed_margins(np.eye(min(probe.compiled.size, MAX_AXES), probe.compiled.size))
    columns = unit_rows(columns[np.ptp(columns, axis=1) > 0])
    balances = columns.shape[1] * columns.var(axis=1)
    return float(np.exp(np.log(balances).mean())) if len(balances) else 0.0

"""Fits through samples, for a score-weighted depth whose loss has kinks.

A sample on a kink has a row for each one-sided slope, so one of them counts in every direction. If the
responses are discrete, a fit can lie on the kinks of many samples at once, and is then deeper than any fit
nearby. No random step would hit it. But the samples' distances from their responses vanish there, and are
linear in the candidate. So `ties` can find such fits, as it does for the plain depth.
"""

import numpy as np

from depthmodel.analysis.deepest import ties
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.local_search import LocalSearch

# Each row has one predictor, so its influence vanishes where its product with one direction does. A second
# direction is a spare.
_AXES = 2
# The fits are chosen from this many random sets of samples.
_RANDOM_SETS = 200
# No fit is further away than this, where a step of length 1 changes a typical residual by its own size.
_MAX_DISTANCE = 2.0
# Two steps that agree to this many decimals lead to the same fit.
_STEP_DECIMALS = 5
# At most this many fits are tried, by effort.
_MAX_FITS = {"fast": 10, "normal": 30, "thorough": 100}


def try_fits_through_samples(search: LocalSearch) -> None:
    """Try an exact fit, and then the fits near the incumbent that pass through most samples."""
    base = search.best
    scores = base.problem.objective.scores
    if scores is None or not base.chart().dimension:
        return
    equations = ties.try_exact_fit(search, _AXES)
    if equations is None or scores.distances is None:
        return

    sets, steps = equations.draw_sets(_MAX_DISTANCE, _RANDOM_SETS, search.rng)
    _, places = np.unique(steps.round(_STEP_DECIMALS), axis=0, return_index=True)
    n_fitted = [equations.count_met(steps[place]) for place in places]
    # Of the fits through equally many samples, the nearest comes first.
    order = np.lexsort((np.linalg.norm(steps[places], axis=1), np.negative(n_fitted)))
    for place in places[order][: _MAX_FITS[search.settings.effort]]:
        search.check_time()
        fit = equations.declare_fit(sets[place], steps[place])
        if fit is not None:
            if not _is_on_kink(fit):
                return  # The loss is smooth, so a fit through samples gains nothing.
            search.try_candidate(fit, search.best_count)


def _is_on_kink(declared: DeclaredCandidate) -> bool:
    scores = declared.problem.objective.scores
    return scores is not None and scores.n_kinks > 0

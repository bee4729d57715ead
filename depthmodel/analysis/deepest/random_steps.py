"""A random search, for the effects of a candidate that a linearisation cannot predict.

A linearisation models only the margins. But a candidate may also enter a cone of directions, a curvature or a
statistic. `acts_outside_margins` detects that, and `random_search` then tries steps of random
direction and of widely varying length, without any model. `low_depth_start` draws its steps here too.
"""

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import unit_rows

# A random search ends after this many failed steps in a row for each coordinate of the candidate. It can
# afford many, since few of them get as far as a solve.
_FAILURES_PER_DIMENSION = 40
# However many coordinates there are, it ends after this many failed steps in a row.
_MAX_FAILURES = 400
# The decimal logarithm of a step's relative length lies in this range, so it is up to five times the size of
# the candidate.
_LOG_LENGTH_RANGE = (-2.5, 0.7)
# This many steps that change no influence are tried, to see whether they change a count all the same.
_NULL_STEP_TRIALS = 8
# Their lengths run from the norm of the candidate divided by this, up to that norm.
_NULL_STEP_LENGTH_RATIO = 100
# Two candidates are compared along this many of the latest witnesses.
_COMPARED_WITNESSES = 8


def max_failures(search: LocalSearch) -> int:
    """Return how many random steps in a row may gain nothing."""
    dimension = search.best.chart().dimension
    return min(_FAILURES_PER_DIMENSION * dimension, _MAX_FAILURES)


def random_neighbour(
    search: LocalSearch, base: DeclaredCandidate, log_length_range: tuple[float, float]
) -> DeclaredCandidate | None:
    """Declare the candidate at the end of a random step, or return None if it is refused.

    The decimal logarithm of the step's relative length is uniform on the given range. Half of the steps are
    relative to the norm of the candidate. The others are relative to each entry if the chart has one
    coordinate for each entry, and are else in the units of the chart.
    """
    search.check_time()
    chart = base.chart()
    entries = np.abs(flattened(base.candidate))
    scales = np.full(chart.dimension, np.linalg.norm(entries) or 1)
    if search.rng.random() < 0.5:
        if len(entries) == chart.dimension:
            scales = np.where(entries > 0, entries, scales)
        else:
            scales = np.ones(chart.dimension)
    length = 10 ** search.rng.uniform(*log_length_range)
    direction = unit_rows(search.rng.normal(size=chart.dimension))
    return search.best.declare_other(chart.move(scales * length * direction))


def random_search(search: LocalSearch) -> None:
    """Try random steps from the incumbent until they stop helping.

    The search also moves on to a candidate that is only as deep, so that it can cross a plateau.
    """
    current = search.best
    failures_left = max_failures(search)
    while failures_left:
        count_before = search.best_count
        trial = random_neighbour(search, current, _LOG_LENGTH_RANGE)
        if trial is not None and _have_different_counts(search, trial, current):
            # The count to beat is just below the incumbent's, so that an equally deep trial is solved too.
            count, _ = search.try_candidate(trial, count_before - 2 * search.min_gain)
            if count >= search.best_count:
                current = trial
        if search.best_count > count_before:
            failures_left = max_failures(search)
        else:
            failures_left -= 1


def acts_outside_margins(search: LocalSearch) -> bool:
    """Tell whether the candidate may change the count otherwise than through the margins.

    That is assumed under inequalities on the direction or order 2, and if the margins do not depend on the
    candidate at all. Otherwise it is tested, along the steps that change no influence.
    """
    best = search.best
    if search.context.needs_secants:  # Secants of the counts see every effect of the candidate.
        return False
    if {"cone", "convex constraint", "order 2"} & best.compiled.features:
        return True
    linearisation = search.linearise(best)
    if linearisation is None:
        return True
    null_steps = linearisation.null_steps
    if not len(null_steps):
        return False

    # The rounding errors of such steps can break ties. So the margins are held fixed, unless there is a slack
    # through which the candidate may really change them.
    margins = None
    if not best.problem.slacks:
        margins = best.compiled.margins(search.witnesses[-_COMPARED_WITNESSES:])
    size = np.linalg.norm(flattened(best.candidate)) or 1
    for length in np.geomspace(size / _NULL_STEP_LENGTH_RATIO, size, _NULL_STEP_TRIALS):
        step = length * unit_rows(search.rng.normal(size=len(null_steps))) @ null_steps
        trial = best.declare_other(linearisation.chart.move(step))
        if trial is not None and _have_different_counts(search, trial, best, margins):
            return True
    return False


def _have_different_counts(
    search: LocalSearch, first: DeclaredCandidate, second: DeclaredCandidate, margins: Array | None = None
) -> bool:
    """Tell whether two candidates differ along the latest witnesses, and if so set ``search.has_moved``.

    That flag records that the candidate affects the problem. `deepest` warns if it is never set.

    If `margins` are given, both candidates are counted at those, and not at their own.
    """
    witnesses = search.witnesses[-_COMPARED_WITNESSES:]
    changes = first.compiled.counts(witnesses, margins) - second.compiled.counts(witnesses, margins)
    are_different = bool(np.abs(changes).max() > search.min_gain)
    search.has_moved |= are_different
    return are_different

"""Two moves for a problem that is too large to be linearised in all coordinates of the candidate.

The ascent of a large problem moves along only a few steps at a time, so it misses two things that a full
linearisation would find. Each of them needs only a small linearisation. `try_multiples` searches along the
one step that scales the candidate. `fit_through_samples` linearises in all coordinates, but projects the
influences onto very few directions, called *axes*. To make one sample's influence vanish, a step must
meet some number ``r`` of equations, in regression one for each response. The projection onto ``r`` generic
axes already vanishes only where the whole influence does, and one more axis is kept as a spare.
"""

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest import ties
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.linearisation import Linearisation, is_large
from depthmodel.analysis.deepest.local_search import LocalSearch
from depthmodel.typing import Array

# These multiples of a candidate are considered. They run from 1/1000 to 1000, and are densest near 1.
_FACTORS = 2 ** np.sinh(np.linspace(-3, 3, 61))
# At most this many multiples are solved. Each gives a witness that corrects the choice of the next.
_MAX_MULTIPLES = 4
# The counts of the multiples are first predicted from this many witnesses, and from their opposites. They are
# the *tightest* of the recent ones, which give the candidate the least counts.
_INITIAL_WITNESSES = 4
# The Jacobian of a fit through samples has at most this many entries (32 MB), or twice as many as the
# influences if that is more.
_MAX_JACOBIAN_ENTRIES = 4 * 10**6


def try_multiples(search: LocalSearch, base: DeclaredCandidate) -> None:
    """Try multiples of a candidate. A robust fit of a scatter matrix, for one, has the wrong scale."""
    basis = _doubling_step(base)
    if not basis.any():
        return
    linearisation = Linearisation(base, basis)
    if not linearisation.dimension:
        return
    # In the one coordinate of the basis, f times the candidate lies at f - 1. `to_chart` is the 1 by 1 matrix
    # that takes a step of the linearisation to that coordinate.
    steps = (_FACTORS[:, None] - 1) / linearisation.to_chart
    witnesses = base.tightest_witnesses(search.witnesses, _INITIAL_WITNESSES)
    linearisation.add_witnesses(np.vstack([witnesses, -witnesses]))
    for _ in range(_MAX_MULTIPLES):
        # A solve of a large problem is slow, so the count must gain more than its standard error.
        to_beat = search.best_count + search.standard_error
        counts = linearisation.predict_counts(steps, to_beat)
        if counts.max() <= to_beat:
            return
        trial = linearisation.declare_step(steps[counts.argmax()])
        if trial is None:
            return
        _, witness = search.try_candidate(trial, search.best_count)
        linearisation.add_witnesses(witness[None])


def _doubling_step(base: DeclaredCandidate) -> Array:
    """Return as a row the step that doubles the candidate. A curved chart or a zero candidate has none."""
    chart = base.chart()
    entries = flattened(base.candidate)
    if not chart.is_flat or not entries.any():
        return np.zeros((0, chart.dimension))
    length = np.abs(entries).max()
    step = np.zeros(chart.dimension)
    for index in range(chart.dimension):
        # Project the candidate onto the change that this coordinate makes.
        moved = flattened(chart.move(length * np.eye(1, chart.dimension, index)[0]))
        axis = (moved - entries) / length
        step[index] = axis @ entries / (axis @ axis or 1)
    return step[None]


def fit_through_samples(search: LocalSearch) -> None:
    """Try a fit near the incumbent through as many samples as possible. Those count in every direction."""
    base = search.best
    if not is_large(base) or not base.counts_signs or search.has_full_depth or search.context.needs_secants:
        return
    equation = search.equation_valid_at(base)
    sample_count = len(base.compiled.weights())
    max_entries = max(_MAX_JACOBIAN_ENTRIES, 2 * sample_count * base.compiled.size)
    max_axes = max_entries // (sample_count * equation.chart.dimension)
    # `sample_rank` is the number of equations under which a typical sample's influence vanishes.
    if equation.sample_rank is None or equation.sample_rank >= max_axes:
        search.notes.add("the search did not try fits through single samples, since each sets many equations")
        return
    # Two fits are tried: one through half of the samples, if they lie on one exact fit, and then a greedy
    # one, which moves to the nearest further sample until no more can be fitted with the earlier ones.
    tie_equations = ties.try_exact_fit(search, equation.sample_rank + 1)
    if tie_equations is None:
        return
    search.check_time()
    if not search.has_full_depth:
        nearest = tie_equations.declare_fit(*tie_equations.greedy_set())
        if nearest is not None:
            search.try_candidate(nearest, search.best_count)

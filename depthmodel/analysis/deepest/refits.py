"""Approach a deep candidate by solving the estimating equation robustly, again and again.

The estimating equation says that the influences, each divided by its norm, have mean zero. Its solution is
usually deep, since the influences then surround the origin. Unlike a count, the equation also has a slope far
from the data, where the depth is 0 all around, and it needs no witnesses.

A *refit* linearises the influences at the current candidate and solves the linear equation, so a sequence of
refits is a form of Newton's method. The search starts with such a sequence, and other moves use one to
improve a rough candidate.
"""

from collections.abc import Iterator

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest import large_problems, proposals, ties, weighted_refits
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.linearisation import is_large
from depthmodel.analysis.deepest.local_search import LocalSearch

# A full sequence has at most this many refits. From afar, each may do no more than halve the distance.
_MAX_REFITS = 12
# After a jump only this many refits are made, since there are many jumps and most lead nowhere.
_MAX_BRIEF_REFITS = 3
# A refit whose step is shorter than this, in the linearisation's units, was accurate and ends the sequence.
_CONVERGED_LENGTH = 0.1
# A step shorter than 1 also ends it, if it covers more than this share of the previous step's distance. The
# refits have then stalled, because the space or a slack holds them back.
_STALL_RATIO = 0.8
# If the notion refuses the end of a step, the step is divided by this and tried once more.
_REFUSED_STEP_DIVISOR = 4
# A refit with moving weights reweights the samples only once, so this many are allowed in place of one.
_WEIGHTED_REFITS_PER_REFIT = 4


def refit_sequence(
    search: LocalSearch, current: DeclaredCandidate, max_refits: int
) -> Iterator[DeclaredCandidate]:
    """Yield approximate solutions of the estimating equation, each from a linearisation at the one before."""
    if search.context.needs_secants:
        fit, _ = weighted_refits.robust_fit(current, _WEIGHTED_REFITS_PER_REFIT * max_refits)
        yield fit
        return
    previous_distance = np.inf
    for _ in range(max_refits):
        # There is no memory for a full linearisation, so only the mean of the influences is linearised.
        if is_large(current):
            current, may_improve = search.robust_fit(search.new_equation(current))
            yield current
            if not may_improve:
                return
            continue

        linearisation = search.linearise(current)
        if linearisation is None:
            return
        # If half of the samples seem to lie on one fit, go straight to it. Refits would only creep up to it,
        # until rounding errors spoil the linearisation.
        exact = None
        if current.counts_signs:
            exact = ties.exact_fit(ties.TieEquations(linearisation))
        if exact is not None:
            yield exact
            if np.array_equal(flattened(exact.candidate), flattened(current.candidate)):
                return  # The fit did not move, so another round would find it again.
            current = exact
            continue

        step = proposals.robust_fit_step(linearisation)
        moved = linearisation.declare_step(step) or linearisation.declare_step(step / _REFUSED_STEP_DIVISOR)
        if moved is None:
            return
        current = moved
        yield current
        # Each linearisation has other units, so two steps are compared by their distances in the chart.
        length = float(np.linalg.norm(step))
        distance = float(np.linalg.norm(linearisation.to_chart @ step))
        has_stalled = length < 1 and distance > _STALL_RATIO * previous_distance
        if length < _CONVERGED_LENGTH or has_stalled:
            return
        previous_distance = distance


def refit_briefly(search: LocalSearch, start: DeclaredCandidate) -> DeclaredCandidate:
    """Return the last of a few refits, or the start if there is none. No depth is solved."""
    return [start, *refit_sequence(search, start, _MAX_BRIEF_REFITS)][-1]


def try_refits(search: LocalSearch, start: DeclaredCandidate) -> None:
    """Try each candidate of a full sequence of refits as the incumbent."""
    for fit in refit_sequence(search, start, _MAX_REFITS):
        search.try_candidate(fit, search.best_count)
        # A robust fit of a scatter matrix has the wrong overall scale, so its multiples are tried too.
        if is_large(fit) and not search.context.needs_secants:
            large_problems.try_multiples(search, fit)

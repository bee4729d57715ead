"""Steps that need no witness: robust refits, and random ones."""

from collections.abc import Iterator

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest import large_problems as large
from depthmodel.analysis.deepest import proposals, ties
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.linearisation import is_large
from depthmodel.analysis.deepest.local_search import Climb
from depthmodel.utilities.linear_algebra import unit_rows

# Refits in a row. From afar, each may do no more than halve the distance.
_MOST_REFITS = {"jump": 3, "plateau": 12}
_SETTLED = 0.1  # In the surrogate's units: a refit this short was within its linearisation.
_STALLED = 0.8  # Of the last refit. A short one that is no shorter is held back by the space or a slack.
_MISSES_PER_DIMENSION, _MOST_MISSES = 40, 400  # Random steps in a row. Few of them get as far as a solve.


def refits(climb: Climb, probe: Probe, most: int) -> Iterator[Probe]:
    """Yield ever better solutions of the estimating equation, each from a linearisation at the last."""
    previous = np.inf
    for _ in range(most):
        if is_large(probe):
            probe, may_improve = climb.robust_fit(climb.equation(probe))
            yield probe
            if not may_improve:
                return
            continue
        if not (surrogate := climb.surrogate(probe)):
            return
        if probe.is_counting and (exact := ties.exact_fit(ties.Ties(surrogate))):
            yield exact  # Refits only creep up to it, until rounding blinds the surrogate.
            if np.array_equal(flattened(exact.candidate), flattened(probe.candidate)):
                return  # The fit did not move, so another round would find it again.
            probe = exact
            continue
        step = proposals.refit(surrogate)
        if not (moved := surrogate.probe(step) or surrogate.probe(step / 4)):
            return
        yield (probe := moved)
        length = float(np.linalg.norm(step))
        distance = float(np.linalg.norm(surrogate.to_chart @ step))
        if length < _SETTLED or (length < 1 and distance > _STALLED * previous):
            return
        previous = distance


def refitted(climb: Climb, probe: Probe) -> Probe:
    """Return the last of a few `refits`."""
    return [probe, *refits(climb, probe, _MOST_REFITS["jump"])][-1]


def follow_refits(climb: Climb, start: Probe) -> None:
    """Follow the estimating equation, which has a slope where the depth has none."""
    for probe in refits(climb, start, _MOST_REFITS["plateau"]):
        climb.measure(probe, climb.incumbent.bound)
        if is_large(probe):
            large.rescale(climb, probe)


def patience(climb: Climb) -> int:
    """Return how many random steps in a row may gain nothing."""
    return min(_MISSES_PER_DIMENSION * climb.search.space.chart(climb.best.candidate).dimension, _MOST_MISSES)


def random_neighbour(climb: Climb, probe: Probe, decades: tuple[float, float]) -> Probe | None:
    """Take a random step in proportion to the candidate, or else to each entry or to the chart's unit."""
    climb.check_time()
    chart, entries = climb.search.space.chart(probe.candidate), np.abs(flattened(probe.candidate))
    sizes = np.full(chart.dimension, np.linalg.norm(entries) or 1)
    if climb.rng.random() < 0.5:
        is_by_entry = len(entries) == chart.dimension
        sizes = np.where(entries > 0, entries, sizes) if is_by_entry else np.ones(chart.dimension)
    step = sizes * 10 ** climb.rng.uniform(*decades) * unit_rows(climb.rng.normal(size=chart.dimension))
    return climb.best.neighbour(chart.move(step))

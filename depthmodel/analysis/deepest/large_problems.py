"""Moves for a problem that is too large for a surrogate in all coordinates of the candidate."""

import numpy as np

from depthmodel.analysis.deepest import ties
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.estimating_equation import scaling_step
from depthmodel.analysis.deepest.linearisation import Surrogate, is_large
from depthmodel.analysis.deepest.local_search import Climb

_FACTORS = 2 ** np.sinh(np.linspace(-3, 3, 61))  # From 1/1000 to 1000, and closest together near 1.
_RESCALINGS = 4  # Each learns a witness that corrects the factor of the next.
_WITNESSES = 4  # Tight ones, that rate the factors together with their opposites.
_MAX_SLOPES = 4 * 10**6  # Of the samples' ties (32 MB), unless the influences themselves take more.


def rescale(climb: Climb, probe: Probe) -> None:
    """Try multiples of a candidate. The estimating equation of a scatter matrix gives it the wrong size."""
    step = scaling_step(climb.search.space.chart(probe.candidate), probe)
    if not step.any() or not (surrogate := Surrogate(probe, step)).dimension:
        return
    steps = (_FACTORS[:, None] - 1) / surrogate.to_chart
    witnesses = probe.tightest(climb.witnesses, _WITNESSES)
    surrogate.add(np.vstack([witnesses, -witnesses]))
    for _ in range(_RESCALINGS):
        to_beat = climb.incumbent.bound + climb.standard_error
        counts = surrogate.counts(steps, to_beat)
        if counts.max() <= to_beat or not (trial := surrogate.probe(steps[counts.argmax()])):
            return
        _, witness = climb.measure(trial, climb.incumbent.bound)
        surrogate.add(witness[None])


def fit_through_samples(climb: Climb) -> None:
    """Move to a nearby fit through as many samples as possible. Those count along every direction."""
    base = climb.best
    if not is_large(base) or not base.is_counting or climb.is_at_top:
        return
    equation = climb.equation_for(base)
    count = len(base.compiled.weights())
    most_axes = max(_MAX_SLOPES, 2 * count * base.compiled.size) // (count * equation.chart.dimension)
    if equation.sample_rank is None or equation.sample_rank >= most_axes:
        climb.notes.add("the search did not try fits through single samples, since each sets many equations")
        return
    surrogate = Surrogate(base, axes=equation.sample_rank + 1)
    if not surrogate.dimension or not len((family := ties.Ties(surrogate)).normals):
        return
    if exact := ties.exact_fit(family):
        climb.measure(exact, climb.incumbent.bound)
    climb.check_time()
    if not climb.is_at_top and (vertex := family.reach(*family.nearest_vertex())):
        climb.measure(vertex, climb.incumbent.bound)

"""Change a sparse or a low-rank candidate wholesale, as far as a witness of the same kind points.

A limited witness says which entries, or which rows and columns, the fit is missing. So join those to the
candidate's own, fit robustly there, keep the largest, and fit again.
"""

from dataclasses import replace

import numpy as np

from depthmodel import spaces
from depthmodel.analysis.deepest import proposals
from depthmodel.analysis.deepest import refits as steps
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.linearisation import Surrogate, is_large
from depthmodel.analysis.deepest.local_search import Climb
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

_MISSES = {"fast": 2, "normal": 4, "thorough": 12}  # Exchanges in a row that gain nothing.


class _Subspace(spaces.Space[Array]):
    """The arrays that some flat, orthonormal rows span."""

    def __init__(self, basis: Array) -> None:
        self._basis = basis

    def chart(self, candidate: Array) -> spaces.Chart[Array]:
        def move(step: Array) -> Array:
            return candidate + (step @ self._basis).reshape(candidate.shape)

        return spaces.Chart(len(self._basis), move, is_flat=True)


def applies(probe: Probe) -> bool:
    """Tell whether the first direction is limited as the candidate is, and has its shape."""
    space, features = probe.search.space, probe.compiled.features
    is_sparse = type(space) in (spaces.Sparse, spaces.Nonnegative) and "sparse direction" in features
    is_low_rank = type(space) is spaces.FixedRank and "low-rank direction" in features
    return (is_sparse or is_low_rank) and probe.problem.directions[0].size == probe.candidate.size


def exchange(climb: Climb) -> None:
    """Exchange until that stops helping. It goes on from a shallower candidate too, for its new witness."""
    probe, misses = climb.best, 0
    while misses < _MISSES[climb.settings.effort]:
        climb.check_time()
        before, witness = climb.incumbent.bound, climb.witness(probe)
        if not (trial := _exchanged(climb, probe, witness[: probe.candidate.size])):
            return
        probe = steps.refitted(climb, trial)
        climb.measure(probe, before)
        misses = 0 if climb.incumbent.bound > before else misses + 1


def _exchanged(climb: Climb, probe: Probe, witness: Array) -> Probe | None:
    candidate, space = probe.candidate, climb.search.space
    if isinstance(space, spaces.FixedRank):
        pair = [unit_rows(flat).reshape(candidate.shape) for flat in (candidate.ravel(), witness)]
        columns, rows = (
            span_and_complement(side, NEGLIGIBLE)[0] for side in (np.hstack(pair).T, np.vstack(pair))
        )
        basis = np.kron(columns, rows)
    else:
        joined = np.union1d(np.flatnonzero(candidate), np.flatnonzero(witness))
        basis = (joined[:, None] == np.arange(candidate.size)).astype(float)
    if not (base := replace(climb.search, space=_Subspace(basis)).probe(candidate)):
        return None
    wide: Probe | None
    if is_large(base):
        equation = climb.equation(base)
        wide = climb.robust_fit(equation)[0]
        sensitivities = equation.sensitivities
    else:
        surrogate = Surrogate(base)
        wide = surrogate.probe(proposals.refit(surrogate)) if surrogate.dimension else None
        sensitivities = surrogate.sensitivities
    if wide is None:
        return None
    fit = np.array(wide.candidate)
    if isinstance(space, spaces.Sparse):
        effects = np.abs(space.admit(fit).flat[joined]) * sensitivities
        fit.flat[joined[effects.argsort()[::-1][np.count_nonzero(candidate) :]]] = 0
    return climb.best.neighbour(fit)

"""The estimator's own optimum, on the right faces, to compare a solver's estimate with."""

import contextlib

import numpy as np

from depthmodel.compiler.expression_trees import evaluate
from depthmodel.derivation.active_set import Settled, least_step, settle
from depthmodel.derivation.estimator import is_opaque
from depthmodel.derivation.failures import Failure
from depthmodel.derivation.model import Model, Solution
from depthmodel.derivation.noise_thresholds import DOUBT, NOISE
from depthmodel.derivation.sparse_arrays import normalised
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import SUM_ROUNDING

_WEAK_TOLERANCES = (10 * DOUBT, DOUBT, DOUBT / 10)  # How far a precise solve can stay from a weak face.
_SOLVER_GAP = 1e-7  # Ten times Clarabel's default.


class Optimiser:
    """Solves an estimator, of which the samples' `weights` are a part."""

    def __init__(self, model: Model, units: Array, weights: Array | None) -> None:
        self.model, self.units, self.weights = model, units, weights
        self._imbalances: dict[Settled, tuple[Array, float]] = {}

    def _solve_on(self, settled: Settled) -> Solution | None:
        """Return the optimum on the faces of a settled point, or None if the solver fails."""
        unknowns = self.model.unknowns
        faces = normalised(settled.faces)
        on_faces = faces @ unknowns.average @ unknowns.layout.flat == faces @ settled.point
        return self.model.solve(self.weights, on_faces)

    def sharpened(self, solution: Solution, settled: Settled) -> Settled:
        """Put the optimum on the faces that it only touches, as a lasso does where a coefficient enters.

        Their multipliers are at a bound, so a solver stays off them by the root of its tolerance. A face is
        one of those if the best point on it is as good.
        """
        nearest = min(verdict.nearest for _, verdict in settled.verdicts + settled.sample_verdicts[:1])
        tried = settled.faces.shape[0]
        enough = self._value(settled.point, solution.value) + SUM_ROUNDING * self._typical_change(settled)
        for tolerance in (tolerance for tolerance in _WEAK_TOLERANCES if nearest <= tolerance):
            with contextlib.suppress(Failure):
                forced = settle(self.model, settled.point, self.units, tolerance, is_given=True)
                is_new, tried = forced.faces.shape[0] != tried, forced.faces.shape[0]
                if is_new and (best := self._solve_on(forced)):
                    sharp = settle(self.model, best.point, self.units, NOISE, is_given=False)
                    if self._value(sharp.point, best.value) <= enough:
                        return sharp
        return settled

    def is_as_good(self, point: Array, optimum: Settled) -> bool:
        """Tell whether a solver could have stopped at a point, to judge by the objective."""
        gap = self._value(point, np.inf) - self._value(optimum.point, 0)
        return abs(gap) <= _SOLVER_GAP * self._typical_change(optimum)

    def _typical_change(self, settled: Settled) -> float:
        """Return about how much the losses change over one unit. No constant and no outlier adds to that."""
        assert settled.influences is not None
        changes = (self.model.unknowns.in_free(np.abs(settled.influences.values)) * self.units).max(axis=1)
        return len(changes) * float(nonzero_median(changes))

    def _value(self, point: Array, otherwise: float) -> float:
        """Return the objective, unless that needs a solve."""
        estimator, unknowns = self.model.estimator, self.model.unknowns
        if estimator.auxiliary or is_opaque(estimator.penalty):
            return otherwise
        values = unknowns.layout.split(unknowns.expansion @ point)
        return float(evaluate(estimator.objective(self.weights), values).item())

    def imbalance(self, settled: Settled) -> tuple[Array, float]:
        """Return the objective's gradient along the faces, over all entries, and its relative size."""
        if settled not in self._imbalances:
            self._imbalances[settled] = self._imbalance(settled)
        return self._imbalances[settled]

    def _imbalance(self, settled: Settled) -> tuple[Array, float]:
        unknowns, units = self.model.unknowns, self.units
        if settled.influences is None:
            return np.zeros(unknowns.layout.size), np.inf
        values, own = settled.influences.values, settled.penalty.gradient
        weights = np.ones(len(values)) if self.weights is None else self.weights / self.weights.mean()
        gradient = (unknowns.in_free(weights @ values) + own) * units
        sizes = (unknowns.in_free(weights @ np.abs(values)) + np.abs(own)) * units

        def across(vector: Array) -> Array:
            return least_step(settled.faces, settled.faces @ (vector * units), units, units)[0] / units

        # Each entry is judged by its own terms and those that a face links to it, and not by an outlier's.
        sizes = np.maximum(sizes + np.abs(across(sizes)), self._typical_change(settled) or sizes.max() or 1)
        gradient -= across(gradient)
        return unknowns.in_all(gradient / units), float((np.abs(gradient) / sizes).max())

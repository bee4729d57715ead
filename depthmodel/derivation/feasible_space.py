"""The feasible set of an estimator, as a space that knows the kinks of its penalty."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from depthmodel.compiler.expression_trees import evaluate
from depthmodel.derivation.derivation import whole
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.failures import Failure
from depthmodel.derivation.model import Model
from depthmodel.derivation.model_cache import model_of
from depthmodel.derivation.noise_thresholds import NOISE
from depthmodel.spaces import Chart, Convex
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import borrowed
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, ROUNDING

_RELEASE = 0.1  # In units: how far a jump goes off a face. It is little, so that the climb decides on it.
_REFIT_CHANCE = 0.6  # A refit can change many faces at once, and so is tried more often.
_LEAST_KEPT = 0.6  # The share of the samples, those of least loss, that a refit keeps at least.


class Faces(Convex):
    """A chart stays on the candidate's kinks and active constraints, since the slack changes off them.

    A jump leaves one of those, or fits the estimator to the samples that the candidate suits best.
    """

    def __init__(self, estimator: Estimator, units: Array) -> None:
        super().__init__(whole(estimator.variables), estimator.constraints, auxiliary=estimator.auxiliary)
        self._estimator, self._sizes = estimator, units
        self._parameters = estimator.parameters
        self._cached.append("_model")

    @cached_property
    def _model(self) -> Model:
        with borrowed([]):
            return model_of(self._estimator)

    def _normals(self, candidate: Any) -> Array:
        """Return the unit normals of the faces, in the coordinates of the whole set's chart."""
        average, rows = self._model.unknowns.average, np.zeros((0, self._layout.size))
        with contextlib.suppress(Failure), borrowed([]):
            derivative = self._model.penalty_at(average @ self._flat(candidate), self._sizes, NOISE)
            rows = (derivative.free @ average).toarray()
        normals = unit_rows(rows) @ self._basis.T
        return unit_rows(normals[np.linalg.norm(normals, axis=1) > NEGLIGIBLE])

    def _is_plain_regression(self, flat: Array) -> bool:
        """Tell an even, piecewise quadratic loss with no penalty. The search needs no jumps for that."""
        model = self._model
        with borrowed([]):
            if not all(step.atom.is_piecewise_quadratic for step in model.loss_tape.steps):
                return False
            return model.has_linear_penalty and model.is_even(model.unknowns.average @ flat)

    def chart(self, candidate: Any) -> Chart:
        """Move along the faces."""
        wide = super().chart(candidate)
        basis = span_and_complement(self._normals(candidate), NEGLIGIBLE)[1]
        basis[np.abs(basis) < ROUNDING] = 0

        def excess(step: Array) -> Array:
            return np.zeros(0) if wide.excess is None else wide.excess(step @ basis)

        return Chart(len(basis), lambda step: wide.move(step @ basis), is_flat=True, excess=excess)

    def jump(self, candidate: Any, rng: np.random.Generator, pull: Array | None) -> Any:
        """Go to another face."""
        self._follow_parameters()
        flat = self._flat(candidate)
        if self._is_plain_regression(flat):
            return None
        normals = self._normals(candidate)
        if self._model.is_quick_to_solve and (not len(normals) or rng.random() < _REFIT_CHANCE):
            losses = evaluate(self._estimator.losses, self._layout.split(flat))
            is_kept = losses <= np.quantile(losses, rng.uniform(_LEAST_KEPT, 1))
            refit = self._estimator.optimum(np.where(is_kept, rng.uniform(0.5, 1.5, len(losses)), 0))
            return refit and self._shaped(self._flat(whole(refit[0])), candidate)
        if not len(normals):
            return None
        off = np.linalg.pinv(normals, rcond=NEGLIGIBLE)[:, rng.integers(len(normals))] @ self._basis
        step = _RELEASE * off / np.abs(self._model.unknowns.average @ off / self._sizes).max()
        step *= rng.choice([-1, 1])
        ahead = self.admit(self._shaped(flat + step, candidate))
        is_blocked = (self._flat(ahead) - flat) @ step < step @ step / 2
        return self.admit(self._shaped(flat - step, candidate)) if is_blocked else ahead

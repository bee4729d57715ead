"""The space in which `depthmodel.deepest` moves the candidate of a derived problem.

The space is the estimator's feasible set. But the slack's set changes abruptly when the candidate leaves a
kink of the penalty or an active constraint, and so can the depth. So, as for the zeros of a sparse fit, a
chart moves only along the tangents of the candidate's current faces. A jump leaves them, by a short step or
by a *refit*, which solves the estimator on part of the samples. `derive` gives each problem such a space.
"""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from depthmodel.compiler.expression_trees import evaluate
from depthmodel.derivation.derivation import single_or_tuple
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.failures import DerivationFailure
from depthmodel.derivation.model import Model
from depthmodel.derivation.model_cache import model_of
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE
from depthmodel.spaces import Chart, Convex
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import borrowed
from depthmodel.utilities.linear_algebra import span_and_complement, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, ROUNDING

# A jump off a face goes this many units. The step is short, so that the local search decides how far to go.
_STEP_OFF_FACE = 0.1
# Where both kinds of jump are possible, a jump is a refit with this probability. A refit can change many
# faces at once, so it is tried more often.
_REFIT_PROBABILITY = 0.6
# A refit uses the samples of least loss. Their share is drawn uniformly between this and 1.
_MIN_REFIT_SHARE = 0.6
# A refit gives those samples weights drawn uniformly from this range, so that no two refits are the same.
_REFIT_WEIGHT_RANGE = (0.5, 1.5)


class FeasibleSpace(Convex):
    """The feasible set of an `estimator`, whose free entries have these `units`."""

    def __init__(self, estimator: Estimator, units: Array) -> None:
        super().__init__(
            single_or_tuple(estimator.variables), estimator.constraints, auxiliary=estimator.auxiliary
        )
        self._estimator = estimator
        self._candidate_units = units
        self._parameters = estimator.parameters
        self._cached.append("_model")  # `Convex` then drops the model when a parameter changes.

    @cached_property
    def _model(self) -> Model:
        with borrowed([]):
            return model_of(self._estimator)

    def _face_normals(self, candidate: Any) -> Array:
        """Return the unit normals of the candidate's faces, as rows in the coordinates of `Convex.chart`.

        There are none if the penalty cannot be differentiated at the candidate.
        """
        # `averaging` takes all entries to the free ones, and the rows of `_basis` are the axes of that chart.
        averaging = self._model.unknowns.averaging
        rows = np.zeros((0, self._layout.size))
        with contextlib.suppress(DerivationFailure), borrowed([]):
            point = averaging @ self._flatten(candidate)
            subgradients = self._model.penalty_subgradients(point, self._candidate_units, DEFAULT_TOLERANCE)
            rows = (subgradients.free_rows @ averaging).toarray()
        normals = unit_rows(rows) @ self._basis.T
        return unit_rows(normals[np.linalg.norm(normals, axis=1) > NEGLIGIBLE])

    def _is_plain_regression(self, flat: Array) -> bool:
        """Tell whether the loss is even and piecewise quadratic, with no constraint or nonlinear penalty."""
        model = self._model
        with borrowed([]):
            if not all(step.atom.is_piecewise_quadratic for step in model.loss_tape.steps):
                return False
            return model.has_linear_penalty and model.has_even_losses(model.unknowns.averaging @ flat)

    def chart(self, candidate: Any) -> Chart:
        """Return coordinates that move along the candidate's kinks and active constraints."""
        whole_chart = super().chart(candidate)
        tangents = span_and_complement(self._face_normals(candidate), NEGLIGIBLE)[1]
        tangents[np.abs(tangents) < ROUNDING] = 0

        def move(step: Array) -> Any:
            return whole_chart.move(step @ tangents)

        # A chart's excess gives the constraints' values after a step. None is positive within the space.
        def excess(step: Array) -> Array:
            if whole_chart.excess is None:
                return np.zeros(0)
            return whole_chart.excess(step @ tangents)

        return Chart(len(tangents), move, is_flat=True, excess=excess)

    def jump(self, candidate: Any, rng: np.random.Generator, pull: Array | None) -> Any:
        """Return a candidate on other faces, from a refit or from a step off one face; or None."""
        self._follow_parameters()
        flat = self._flatten(candidate)
        if self._is_plain_regression(flat):  # The deepest search needs no jumps for that.
            return None
        normals = self._face_normals(candidate)
        if self._model.is_quick_to_solve and (not len(normals) or rng.random() < _REFIT_PROBABILITY):
            return self._refit(candidate, flat, rng)
        if not len(normals):
            return None
        return self._step_off_face(candidate, flat, normals, rng)

    def _refit(self, candidate: Any, flat: Array, rng: np.random.Generator) -> Any:
        """Fit the estimator to the samples that the candidate fits best. Return None if the solver fails."""
        losses = evaluate(self._estimator.losses, self._layout.split(flat))
        is_used = losses <= np.quantile(losses, rng.uniform(_MIN_REFIT_SHARE, 1))
        weights = np.where(is_used, rng.uniform(*_REFIT_WEIGHT_RANGE, len(losses)), 0)
        solved = self._estimator.solve(weights)
        if solved is None:
            return None
        values, _ = solved
        return self._unflatten(self._flatten(single_or_tuple(values)), candidate)

    def _step_off_face(self, candidate: Any, flat: Array, normals: Array, rng: np.random.Generator) -> Any:
        """Step off one face at random, to a side that the constraints allow."""
        # A column of the pseudoinverse leaves one face and, if the normals are independent, keeps the others.
        direction = np.linalg.pinv(normals, rcond=NEGLIGIBLE)[:, rng.integers(len(normals))] @ self._basis
        length_in_units = np.abs(self._model.unknowns.averaging @ direction / self._candidate_units).max()
        step = _STEP_OFF_FACE * direction / length_in_units
        step *= rng.choice([-1, 1])
        ahead = self.admit(self._unflatten(flat + step, candidate))
        # If the projection onto the feasible set has undone more than half of the step, try the other side.
        if (self._flatten(ahead) - flat) @ step < step @ step / 2:
            return self.admit(self._unflatten(flat - step, candidate))
        return ahead

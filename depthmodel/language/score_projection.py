"""Recover the scores of a loss from its gradient.

If a sample's loss depends on the candidate only through some predictors, then by the chain rule its gradient
is a combination of theirs. The coefficients are the scores, the derivatives of the loss in the predictors. So
they follow by least squares, and any residual shows that the loss does not go through those predictors.

Both `depthmodel.derive` and automatic differentiation give gradients, and get their scores here.
"""

import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import column_sizes
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL, TINY

# A residual is rounding if it is below this share of the gradient's norm. A derivation's gradients can come
# from a conic solver, which gives no more digits.
_MAX_RESIDUAL_RTOL = 1e-6


class PredictorGradients:
    """The gradients of the samples' predictors, an array of shape (samples, predictors, entries).

    Attributes
    ----------
    values : ndarray
    dependent : ndarray of int
        The samples whose predictors have linearly dependent gradients, or one of zero. A gradient of the loss
        does not determine their scores.
    """

    def __init__(self, values: Array) -> None:
        self.values = values
        # Each entry is measured in its typical size, so that the residuals do not depend on the units.
        sizes = column_sizes(values.reshape(-1, values.shape[2]))
        self._units = np.where(sizes > 0, sizes, 1.0)
        scaled = values / self._units
        self._norms = row_norms(scaled)
        self._unit_gradients = unit_rows(scaled)
        self._gram = self._unit_gradients @ self._unit_gradients.mT
        self.dependent = np.flatnonzero(np.linalg.eigvalsh(self._gram)[:, 0] < DEPENDENCE_RTOL)

    def scores(self, gradients: Array, samples: Array, errors: Array | float = 0.0) -> Array:
        """Return the coefficients of each row of `gradients` on the predictors of its sample in `samples`.

        Raise `DeclarationError` if more is left over than the gradients' `errors` explain.
        """
        scaled = gradients / self._units
        unit_gradients = self._unit_gradients[samples]
        coefficients = np.linalg.solve(self._gram[samples], unit_gradients @ scaled[:, :, None])
        residuals = scaled - (coefficients.mT @ unit_gradients)[:, 0]
        scaled_errors = np.broadcast_to(errors / self._units, scaled.shape)
        allowed = _MAX_RESIDUAL_RTOL * row_norms(scaled) + row_norms(scaled_errors)
        is_left_over = row_norms(residuals) > allowed + TINY
        if is_left_over.any():
            raise DeclarationError(
                f"The loss of sample {samples[is_left_over][0]} does not go through the predictor: its "
                "gradient is no multiple of the predictor's. Pass the whole expression in which the loss is "
                "written, with any intercept, and move other terms to the penalty."
            )
        return coefficients[:, :, 0] / self._norms[samples]

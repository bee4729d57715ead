"""The weighted sum of any discrepancy that is not a 0-1 indicator.

A user's `phi` comes without a derivative, and may have kinks or flat parts. So the surrogate is its moving
average over the window ``margin - width`` to ``margin + width``. The derivative of that average is the
difference of `phi` at the two ends, divided by the length of the window.
"""

import numpy as np

from depthmodel.compiler.objectives.objective import Objective
from depthmodel.utilities.array_types import Array

# Gauss-Legendre quadrature on [-1, 1]. Five nodes are enough for a window that covers a whole step of `phi`.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


class SmoothSum(Objective):
    """The weighted sum of `phi` over the margins."""

    depends_only_on_signs = False

    @property
    def features(self) -> dict[str, str]:
        """The feature of a smooth `phi`."""
        return {"smooth phi": f"its phi, {type(self.phi).__name__}, is not a 0-1 indicator"}

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return the average of `value` over the window, by quadrature."""
        values = [self.value(margins + node * widths) for node in _NODES]
        return np.tensordot(_NODE_WEIGHTS, values, 1) / 2

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivative of the exact average over the window."""
        return (self.phi(margins + widths) - self.phi(margins - widths)) * (self.weights / (2 * widths))

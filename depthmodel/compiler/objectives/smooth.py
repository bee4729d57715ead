"""The sum of any other discrepancy."""

import numpy as np

from depthmodel.compiler.objectives.objective import Objective
from depthmodel.utilities.array_types import Array

_NODES, _SHARES = np.polynomial.legendre.leggauss(5)  # Enough for a window over a whole step of `phi`.


class SmoothSum(Objective):
    """The weighted sum of `phi`. Its surrogate averages `phi` over a window, and needs no derivative."""

    ignores_scale = False

    @property
    def features(self) -> dict[str, str]:
        """A smooth `phi`."""
        return {"smooth phi": f"its phi, {type(self.phi).__name__}, is not a 0-1 indicator"}

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Average over ``margins +- widths``, by Gauss-Legendre quadrature."""
        values = [self.value(margins + node * widths) for node in _NODES]
        return np.tensordot(_SHARES, values, 1) / 2

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivative of the window's average, which is a difference of `phi`."""
        return (self.phi(margins + widths) - self.phi(margins - widths)) * (self.weights / (2 * widths))

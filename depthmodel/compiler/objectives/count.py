"""The 0-1 count of Tukey (1975), "Mathematics and the picturing of data".

This is the objective of most depths, and the searches spend most of their time in it. So its methods use
comparisons in place of `phi`, skip the weights when they are equal, and work in place where they can. The
surrogate replaces the step at zero by a hyperbolic tangent.
"""

from functools import cached_property

import numpy as np

from depthmodel.compiler.objectives.objective import Objective
from depthmodel.utilities.array_types import Array


class Count(Objective):
    """The weight of the samples whose margin is positive, plus `tie` times the weight of the ties.

    `tie` is 1, or 0.5 under half-weight ties.
    """

    depends_only_on_signs = True
    ignores_length = True

    @property
    def features(self) -> dict[str, str]:
        """The feature of half-weight ties, unless ties count in full."""
        if self.tie == 1:
            return {}
        return {"half-weight ties": "it has half-weight ties"}

    @cached_property
    def _float32_weights(self) -> Array | None:
        """The weights over their mean, in the searches' precision of float32, or None if they are equal."""
        if self.relative_weights is None:
            return None
        return self.relative_weights.astype(np.float32)

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the count of each row of margins."""
        if self.tie != 1:
            return super().value(margins)
        return np.vecdot(~np.less(margins, 0), self.weights)  # A comparison is much faster than `phi`.

    def counted(self, margins: Array, direction: Array) -> Array:
        """Return the indices of the samples that have a positive weight and a margin that is not negative."""
        return np.logical_and(margins >= 0, self.weights).nonzero()[0]

    def weigh(self, is_counted: Array) -> Array:
        """Return the total weight of the samples that are true, for each row of booleans."""
        if self._float32_weights is None:
            return is_counted.sum(axis=-1, dtype=np.int32) * self.weights[..., 0]
        return np.vecdot(is_counted, self.weights)

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return the sum of ``1 + tanh(margin / width)``, under weights whose mean is 1."""
        steps = 1 + np.tanh(margins / widths)
        if self._float32_weights is None:
            return steps.sum(axis=-1)
        return np.vecdot(steps, self._float32_weights)

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivative of `surrogate`. For the width 1, the result overwrites `margins`."""
        if isinstance(widths, np.ndarray) or widths != 1:
            return self.slopes(margins / widths, 1) / widths
        slopes = np.square(np.tanh(margins, out=margins), out=margins)
        np.subtract(1, slopes, out=slopes)
        if self._float32_weights is not None:
            np.multiply(slopes, self._float32_weights, out=slopes)
        return slopes

"""The 0-1 count of Tukey (1975), "Mathematics and the picturing of data"."""

from functools import cached_property

import numpy as np

from depthmodel.compiler.objectives.objective import Objective
from depthmodel.utilities.array_types import Array


class Count(Objective):
    """The weight of the samples whose margin is not negative."""

    ignores_scale = ignores_length = True

    @property
    def features(self) -> dict[str, str]:
        """Half-weight ties, if it has them."""
        return {} if self.tie == 1 else {"half-weight ties": "it has half-weight ties"}

    @cached_property
    def _relative(self) -> Array | None:
        """The `relative_weights` in the search's precision."""
        return None if self.relative_weights is None else self.relative_weights.astype(np.float32)

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the count of each row of margins. A comparison is much faster than `phi`."""
        if self.tie != 1:
            return super().value(margins)
        return np.vecdot(~np.less(margins, 0), self.weights)

    def counted(self, margins: Array, direction: Array) -> Array:
        """Return the samples that have a weight, and a margin that is not negative."""
        return np.logical_and(margins >= 0, self.weights).nonzero()[0]

    def weigh(self, counted: Array) -> Array:
        """Return the count of each row of booleans. With equal weights that is only a count."""
        if self._relative is None:
            return counted.sum(axis=-1, dtype=np.int32) * self.weights[..., 0]
        return np.vecdot(counted, self.weights)

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Soften each step to ``1 + tanh(margin / width)``, and sum in units of the mean weight."""
        levels = 1 + np.tanh(margins / widths)
        return levels.sum(axis=-1) if self._relative is None else np.vecdot(levels, self._relative)

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivative of `surrogate`, in place: a search spends most of its time here."""
        if isinstance(widths, np.ndarray) or widths != 1:
            return self.slopes(margins / widths, 1) / widths
        slopes = np.square(np.tanh(margins, out=margins), out=margins)
        np.subtract(1, slopes, out=slopes)
        return slopes if self._relative is None else np.multiply(slopes, self._relative, out=slopes)

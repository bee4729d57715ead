"""The count of order 2, which takes the signs of the curvatures as well as those of the margins.

It is defined by She, Tang and Liu, *On Generalization and Computation of Tukey's Depth: Part II*, Section
2.1. Along a direction, one count is over the samples whose margin is not negative, with ties at half weight.
The other is over the samples whose curvature is not negative. The objective is either the product of the two
counts, or the count of the samples that meet both conditions.

With the signs of the curvatures held fixed, both are weighted counts of the margins. The code uses that, and
finds the weights in `SecondOrderCount.weights_given`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from depthmodel.compiler.objectives.objective import Objective
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


@dataclass(frozen=True, eq=False)
class Hessians:
    """The curvatures of the samples, as quadratic forms in a basis of the influence space.

    Sample ``i`` has the curvature ``c @ forms[i] @ c``, where ``c = to_coefficients @ direction``. The
    rounding error of that number is at most ``errors[i] * (c @ c)``.
    """

    forms: Array
    to_coefficients: Array
    errors: Array

    @cached_property
    def eigenvalue_ranges(self) -> Array:
        """The least and the greatest eigenvalue of each form, plus its error, in the shape ``(2, n)``."""
        return np.linalg.eigvalsh(self.forms).T[[0, -1]] + self.errors

    def signs(self, direction: Array) -> Array:
        """Tell for each sample whether its curvature along a direction is nonnegative, up to rounding."""
        coefficients = self.to_coefficients @ direction
        values = self.forms @ coefficients @ coefficients
        return values >= -self.errors * (coefficients @ coefficients)

    def in_basis(self, basis: Array) -> Array:
        """Return the forms in the coordinates of another `basis`, whose rows are flat directions.

        Each form has its error added, so that it is nonnegative where `signs` is true. It is then scaled so
        that its entries are about 1.
        """
        change = basis @ self.to_coefficients.T
        forms = change @ self.forms @ change.T + self.errors[:, None, None] * (change @ change.T)
        return unit_rows(forms.reshape(len(forms), -1)).reshape(forms.shape) * len(basis)


@dataclass(frozen=True, eq=False)
class SecondOrderCount(Objective):
    """The count of the margins, combined with the count of the curvatures.

    `surrogate` and `slopes` take two arrays stacked along a first axis: the margins, and the curvatures.

    Attributes
    ----------
    hessians : Hessians
        The curvatures.
    is_product : bool
        Whether the two counts are multiplied. Otherwise the two indicators are multiplied in each sample.
    """

    hessians: Hessians
    is_product: bool
    depends_only_on_signs = True
    ignores_length = True

    @property
    def features(self) -> dict[str, str]:
        """The features of order 2 and of half-weight ties, which order 2 always has."""
        return {"order 2": "it is of order 2", "half-weight ties": "it has half-weight ties"}

    @cached_property
    def total(self) -> float:
        """The sum of the weights, squared for a product of counts."""
        total_weight = float(self.weights.sum())
        if self.is_product:
            return total_weight**2
        return total_weight

    def weights_given(self, indicators: Array) -> Array:
        """Return the samples' weights in one of the two counts, given their `indicators` in the other.

        An indicator is between 0 and 1, and may be smoothed.
        """
        if self.is_product:
            return self.weights * (indicators @ self.weights)[..., None]
        return self.weights * indicators

    def weights_along(self, directions: Array | None) -> Array:
        """Return the weights of the margins, given the curvatures along each direction."""
        assert directions is not None
        return self.weights_given(np.array([self.hessians.signs(direction) for direction in directions]))

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return the count with both indicators replaced by ``(1 + tanh(t / width)) / 2``."""
        margin_steps, curvature_steps = (1 + np.tanh(margins / widths)) / 2
        return np.vecdot(margin_steps, self.weights_given(curvature_steps))

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivatives of `surrogate` in the margins and in the curvatures, stacked."""
        steps = (1 + np.tanh(margins / widths)) / 2
        # A step s has the derivative ``2 * s * (1 - s) / width``. Its weight comes from the other step.
        return 2 / widths * steps * (1 - steps) * self.weights_given(steps[::-1])

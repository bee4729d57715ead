"""The order-2 count of She, Tang and Liu, "On generalization and computation of Tukey's depth: Part II"."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from depthmodel.compiler.objectives.objective import Objective
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


@dataclass(frozen=True, eq=False)
class Hessians:
    """Sample ``i`` has the curvature ``c @ forms[i] @ c``, where ``c = to_coefficients @ direction``."""

    forms: Array
    to_coefficients: Array
    errors: Array

    @cached_property
    def ranges(self) -> Array:
        """The least eigenvalue of each form, and the greatest, both with its error added."""
        return np.linalg.eigvalsh(self.forms).T[[0, -1]] + self.errors

    def signs(self, direction: Array) -> Array:
        """Return which curvatures are not negative beyond their rounding."""
        coefficients = self.to_coefficients @ direction
        values = self.forms @ coefficients @ coefficients
        return values >= -self.errors * (coefficients @ coefficients)

    def in_basis(self, basis: Array) -> Array:
        """Return forms with the same signs in other coordinates, scaled so that their entries are about 1."""
        change = basis @ self.to_coefficients.T
        forms = change @ self.forms @ change.T + self.errors[:, None, None] * (change @ change.T)
        return unit_rows(forms.reshape(len(forms), -1)).reshape(forms.shape) * len(basis)


@dataclass(frozen=True, eq=False)
class SecondOrderCount(Objective):
    """Joins the count of the margins with that of the curvatures: as a product, or sample by sample.

    The margins that its surrogate takes are a stack of two: the margins proper, and the curvatures.
    """

    hessians: Hessians
    is_product: bool
    ignores_scale = ignores_length = True

    @property
    def features(self) -> dict[str, str]:
        """Order 2, which always has half-weight ties."""
        return {"order 2": "it is of order 2", "half-weight ties": "it has half-weight ties"}

    @cached_property
    def total(self) -> float:
        """The sum of the weights, squared for a product of counts."""
        return float(self.weights.sum()) ** (2 if self.is_product else 1)

    def weights_given(self, levels: Array) -> Array:
        """Return the weights of one of the two counts, given how much each sample adds to the other."""
        return self.weights * ((levels @ self.weights)[..., None] if self.is_product else levels)

    def weights_along(self, directions: Array | None) -> Array:
        """Return the weights of the margins, given the curvatures along each direction."""
        assert directions is not None
        return self.weights_given(np.array([self.hessians.signs(direction) for direction in directions]))

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Soften both steps by ``tanh``."""
        first, second = (1 + np.tanh(margins / widths)) / 2
        return np.vecdot(first, self.weights_given(second))

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivatives in the margins and in the curvatures."""
        levels = (1 + np.tanh(margins / widths)) / 2
        return 2 / widths * levels * (1 - levels) * self.weights_given(levels[::-1])

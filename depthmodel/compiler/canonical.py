"""The one form that every solver works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.influences import Influences
from depthmodel.compiler.slack import Slack
from depthmodel.errors import InputError
from depthmodel.inputs.arrays import Array
from depthmodel.phi import Discrepancy, counts_signs


@dataclass(frozen=True, eq=False)
class Hessians:
    """Sample ``i`` has the curvature ``c @ forms[i] @ c``, where ``c = to_coefficients @ direction``."""

    forms: Array
    to_coefficients: Array
    errors: Array

    def signs(self, direction: Array) -> Array:
        """Return which curvatures are not negative beyond their rounding."""
        coefficients = self.to_coefficients @ direction
        values = self.forms @ coefficients @ coefficients
        return values >= -self.errors * (coefficients @ coefficients)


@dataclass(frozen=True, eq=False)
class Tally:
    """The objective at one direction and slack, before its division by `CanonicalForm.total`."""

    count: float
    margins: Array
    errors: Array
    contributions: Array


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    """Minimise ``sum_i weights[i] * phi(<z, t_i + a_i(s)>)`` over unit ``z`` in `space`.

    Attributes
    ----------
    sense : {"min", "max"}
        What is done over the slack ``s`` for each ``z``.
    unsure_rows : list of int
        Samples that are not zero, but which noise has left without a sure direction.
    notes, warnings : list of str
        What was adjusted in the input, and what in it is probably not what the user meant.
    """

    influences: Influences
    space: InfluenceSpace
    slack: Slack | None
    sense: str
    phi: Discrepancy
    weights: Array
    hessians: Hessians | None
    combine: str
    unsure_rows: list[int]
    notes: list[str]
    warnings: list[str]

    @cached_property
    def is_counting(self) -> bool:
        """Whether only the signs of the margins matter."""
        return counts_signs(self.phi)

    @cached_property
    def tie(self) -> float:
        """What a zero margin counts."""
        return float(self.phi(np.zeros(1))[0])

    @cached_property
    def total(self) -> float:
        """What a count is divided by to give the depth."""
        return float(self.weights.sum()) ** (2 if self.hessians and self.combine == "product" else 1)

    def errors(self, directions: Array, rows: object = None) -> Array:
        """Bound the rounding error of the fixed margins."""
        return self.influences.errors(directions, self.space.noise(directions), rows)

    def tally(self, direction: Array, point: Array | None = None, uncertainty: Array | None = None) -> Tally:
        """Evaluate the objective in float64. A margin within its own error of zero is zero."""
        margins = self.influences.margins(direction[None])[0]
        errors = self.errors(direction[None])[0]
        if self.slack is not None and point is not None and uncertainty is not None:
            margins += self.slack.margins(direction, point)
            errors += self.slack.errors(direction, uncertainty)
        if not np.isfinite(errors).all():
            raise InputError("The margins overflow float64. Express the data in larger units.")
        margins[np.abs(margins) <= errors] = 0
        contributions = self.phi(margins)
        factor = 1.0
        if self.hessians and self.combine == "product":
            factor = float(self.weights @ self.hessians.signs(direction))
        elif self.hessians:
            contributions = contributions * self.hessians.signs(direction)
        return Tally(factor * float(self.weights @ contributions), margins, errors, contributions)

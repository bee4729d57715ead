"""`Objective`, the interface through which the solvers see what is minimised.

An objective maps the margins along a direction to one number, the count. A search cannot follow the gradient
of a step function, so an objective also has a smooth *surrogate*. The surrogate smooths over margins within a
given *width*, and comes closer to the count as the search shrinks that width.

To add an objective, subclass `Objective`, set `depends_only_on_signs`, and define `features`, `surrogate` and
`slopes`. Override `value` unless the count is the weighted sum of `phi`. Then choose the new class in
`_objective_class` and `_build_objective` of `depthmodel.compiler.lowering`. A new discrepancy needs none of
this: see `depthmodel.phi`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from depthmodel.phi import Discrepancy
from depthmodel.utilities.array_types import Array


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """A count as a function of the margins. Its least value, divided by `total`, is the depth.

    The methods take margins with one row per direction and one column per sample. For a stack of problems,
    the margins have a further leading axis, and the weights have the shape ``(problems, 1, n)``.

    Attributes
    ----------
    phi : Discrepancy
        How much a sample counts, given its margin.
    weights : ndarray
        The weight of each sample.
    depends_only_on_signs : bool
        Whether only the signs of the margins matter. A solver may then scale each influence on its own, and
        whiten the influences.
    ignores_length : bool
        Whether the value stays the same when all margins are multiplied by one positive number, so that the
        length of the direction does not matter. That too allows whitening.
    has_slopes : bool
        Whether `slopes` is defined.
    """

    phi: Discrepancy
    weights: Array
    depends_only_on_signs: ClassVar[bool]
    ignores_length: ClassVar[bool] = False
    has_slopes: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """A short description of the objective, for messages."""
        return f"phi = {type(self.phi).__name__}"

    @property
    def monotone(self) -> bool:
        """Whether the count never falls as a margin rises."""
        return self.phi.monotone

    @property
    def scale(self) -> float:
        """The size of the margins over which `phi` says that it changes. For a statistic it is 0."""
        return self.phi.scale

    @property
    @abstractmethod
    def features(self) -> dict[str, str]:
        """The ways in which this differs from a plain count. A proof must declare that it handles each.

        Each key names a feature. Its value is the reason that a proof without it gives for its refusal.
        """

    @cached_property
    def total(self) -> float:
        """The number by which a count is divided to give the depth."""
        return float(self.weights.sum())

    @cached_property
    def relative_weights(self) -> Array | None:
        """The weights divided by their mean, or None if they are all equal."""
        weights = self.weights
        if not np.count_nonzero(weights != weights[..., :1]):
            return None
        return weights / weights.mean(axis=-1, keepdims=True)

    @property
    def floor(self) -> float:
        """A lower bound on the count of every direction."""
        return self.phi.infimum * self.total

    @cached_property
    def tie(self) -> float:
        """How much a sample of weight 1 counts if its margin is zero."""
        return float(self.phi(np.zeros(1))[0])

    def weights_along(self, directions: Array | None) -> Array:
        """Return the weight of each sample. If that depends on the direction, there is a row for each."""
        return self.weights

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the count of each row of margins. Only order 2 needs the flat `directions` behind them."""
        return np.vecdot(self.phi(margins), self.weights_along(directions))

    def peak(self, margins: Array) -> Array | None:
        """Return, for each row, the number that maximises the count when it is added to all the margins.

        The count must rise towards that number from both sides. Return None if no such number is known.
        """
        return None

    def tie_tolerances(self, margins: Array, errors: Array) -> Array:
        """Return the tolerances for `with_exact_ties`. By default they are the margins' error bounds."""
        return errors

    def with_exact_ties(self, margins: Array, errors: Array) -> Array:
        """Return the margins with their ties made exact. By default, those within `errors` become zero."""
        return np.where(np.abs(margins) <= errors, 0.0, margins)

    def counted(self, margins: Array, direction: Array) -> Array:
        """Return the indices of the samples that add to the count, given the margins of one direction."""
        return np.flatnonzero(self.phi(margins) * self.weights_along(direction[None]))

    @abstractmethod
    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return a smooth approximation to a positive multiple of `value`, for each row of margins."""

    @abstractmethod
    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivative of `surrogate` in each margin. This may overwrite `margins`."""

"""The interface of an objective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from depthmodel.phi import Discrepancy
from depthmodel.utilities.array_types import Array


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """A count, given a row of margins per direction. Divided by `total`, its least value is the depth.

    For a stack of problems, the weights have the shape ``(problems, 1, n)``, and the margins one more axis.

    Attributes
    ----------
    ignores_scale : bool
        Whether only the signs of the margins matter. Each may then be scaled on its own, and the
        directions whitened.
    ignores_length : bool
        Whether a common positive factor of the margins changes nothing. Then too they may be whitened.
    has_slopes : bool
        Whether `slopes` is defined.
    """

    phi: Discrepancy
    weights: Array
    ignores_scale: ClassVar[bool]
    ignores_length: ClassVar[bool] = False
    has_slopes: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The objective, in words."""
        return f"phi = {type(self.phi).__name__}"

    @property
    def monotone(self) -> bool:
        """Whether it never falls as a margin rises."""
        return self.phi.monotone

    @property
    def scale(self) -> float:
        """The size of the margins over which it changes, or 0 if it has none."""
        return self.phi.scale

    @property
    @abstractmethod
    def features(self) -> dict[str, str]:
        """What a proof must handle beyond a plain count, each with the words that refuse it."""

    @cached_property
    def total(self) -> float:
        """What a count is divided by."""
        return float(self.weights.sum())

    @cached_property
    def relative_weights(self) -> Array | None:
        """The weights at a mean of 1, or None if they are equal."""
        weights = self.weights
        if not np.count_nonzero(weights != weights[..., :1]):
            return None
        return weights / weights.mean(axis=-1, keepdims=True)

    @property
    def floor(self) -> float:
        """A bound on every count."""
        return self.phi.infimum * self.total

    @cached_property
    def tie(self) -> float:
        """What a zero margin counts."""
        return float(self.phi(np.zeros(1))[0])

    def weights_along(self, directions: Array | None) -> Array:
        """Return the weight of each sample, in one row per direction if it depends on that."""
        return self.weights

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the count of each row of margins. Only order 2 needs their flat directions."""
        return np.vecdot(self.phi(margins), self.weights_along(directions))

    def peak(self, margins: Array) -> Array | None:
        """Return for each row the common shift towards which the value rises from both sides, if known."""
        return None

    def widened(self, margins: Array, errors: Array) -> Array:
        """Return the errors within which `tied` is to read ties."""
        return errors

    def tied(self, margins: Array, errors: Array) -> Array:
        """Return the margins with their ties made exact: here, zero for those within their errors."""
        return np.where(np.abs(margins) <= errors, 0.0, margins)

    def counted(self, margins: Array, direction: Array) -> Array:
        """Return the samples that add to the value along one direction."""
        return np.flatnonzero(self.phi(margins) * self.weights_along(direction[None]))

    @abstractmethod
    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return a smooth stand-in for a multiple of `value`. It sharpens as the widths shrink."""

    @abstractmethod
    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the derivative of `surrogate` in each margin. It may overwrite the margins."""

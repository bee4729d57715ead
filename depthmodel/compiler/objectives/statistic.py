"""Any function of all the margins, and the three of `depthmodel.statistics`, whose slopes are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel import statistics
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.errors import InputError
from depthmodel.utilities.array_types import Array

_NOISE = 30  # Times their errors, margins are those of a null direction that rounding has turned a little.
_CLEAR = 1e9  # Times the errors. Beside such a median, a MAD within the errors is as good as 0.
_LEAST_WIDTH = 1e-30  # Keeps a kernel finite in float32 where the margins have no spread.


@dataclass(frozen=True, eq=False)
class Statistic(Objective):
    """A user's function, of which nothing is assumed. Its value is the depth, so its total is 1."""

    function: Any
    is_weighted: bool
    ignores_scale, has_slopes = False, False
    total, floor, scale, monotone = 1.0, -np.inf, 0.0, False

    @property
    def name(self) -> str:
        """The statistic, in words."""
        return f"statistic = {statistics.name_of(self.function)}"

    @property
    def features(self) -> dict[str, str]:
        """A statistic."""
        return {"statistic": f"it has a statistic, {statistics.name_of(self.function)}"}

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the statistic of each row of margins."""
        options = {"weights": self.weights.copy()} if self.is_weighted else {}
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(np.array(margins, dtype=float), **options))
        if values.shape != np.shape(margins)[:-1]:
            raise InputError(
                f"The statistic returned the shape {values.shape} for margins of shape {np.shape(margins)}. "
                "It must give one number for each row: reduce along axis=-1."
            )
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(
                "The statistic returned NaN, infinity or no real number. Define it for all margins, as where "
                "a spread is zero."
            )
        return values.astype(float)

    def counted(self, margins: Array, direction: Array) -> Array:
        """Return all samples that have a weight."""
        return np.flatnonzero(self.weights)

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return the statistic itself. Only the slopes are smoothed."""
        return self.value(margins)

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Refuse: the search takes differences instead."""
        raise NotImplementedError


class _Known(Statistic):
    """Its slopes are smoothed over `widths` times the spread of the margins, and lack a positive factor."""

    ignores_length, has_slopes, floor = True, True, 0.0

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the statistic of each row of margins."""
        return self.function(margins, self.relative_weights)

    def widened(self, margins: Array, errors: Array) -> Array:
        """Tie the margins together if they are mostly noise, of which a ratio could be anything."""
        size, error = (self._size(part) for part in (margins, errors))
        return np.where(size <= _NOISE * error, _NOISE * np.maximum(errors, size), errors)

    def _size(self, margins: Array) -> Array:
        """Return the size of each row that the statistic divides by."""
        return (np.abs(margins) @ self.weights / self.weights.sum())[..., None]

    def _weighted(self, slopes: Array) -> Array:
        return slopes if self.relative_weights is None else slopes * self.relative_weights


class ProjectionStatistic(_Known):
    """Each median moves with the samples that a kernel finds near it."""

    def _size(self, margins: Array) -> Array:
        centre, mad = statistics.median_and_mad(margins, self.relative_weights)
        return (np.abs(centre) + mad)[..., None]

    def peak(self, margins: Array) -> Array:
        """Return the shift that brings the median to zero."""
        return -statistics.median_and_mad(margins, self.relative_weights)[0]

    def tied(self, margins: Array, errors: Array) -> Array:
        """Also make the margins equal that differ from the median only by errors, so that a MAD can be 0."""
        margins = super().tied(margins, errors)
        centre = statistics.median_and_mad(margins, self.relative_weights)[0][..., None]
        is_clear = np.abs(centre) > _CLEAR * errors
        return np.where(is_clear & (np.abs(margins - centre) <= 2 * errors), centre, margins)

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return those of ``-abs(median) / MAD``."""
        margins = (margins / np.abs(margins).max(axis=-1, keepdims=True).clip(_LEAST_WIDTH)).astype(
            np.float32
        )
        centre, mad = (part[..., None] for part in statistics.median_and_mad(margins, self.relative_weights))
        deviations = (margins - centre) / np.maximum(mad, _LEAST_WIDTH)
        by_centre = self._kernel(deviations, widths)
        by_mad = self._kernel(np.abs(deviations) - 1, widths) * np.sign(deviations)
        by_mad -= by_mad.sum(axis=-1, keepdims=True) * by_centre
        slopes = np.abs(centre) * by_mad - np.copysign(mad, centre) * by_centre
        return slopes / (mad + np.abs(centre) + _LEAST_WIDTH)

    def _kernel(self, distances: Array, widths: Array | float) -> Array:
        """Return shares that add up to 1. The kernel's tails reach a sample however narrow it is."""
        shares = self._weighted(np.square(1 / (1 + np.square(distances / widths))))
        return shares / (shares.sum(axis=-1, keepdims=True) + _LEAST_WIDTH)


class ExpectileStatistic(_Known):
    """Never falls as a margin rises."""

    monotone = True

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Weigh the positive margins by one minus the level, and the others by the level."""
        level = self.value(margins)[:, None]
        return self._weighted(level + (1 - 2 * level) * _soft_step(margins, widths))


class ZonoidStatistic(_Known):
    """Never falls as a margin rises."""

    monotone = True

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Weigh the margins of the top share alone."""
        order = np.argsort(-margins, axis=1)
        whole = self.weights[order].cumsum(axis=1) < self.value(margins)[:, None] * self.weights.sum()
        rows, last = np.arange(len(margins)), whole.sum(axis=1).clip(max=margins.shape[1] - 1)
        return self._weighted(_soft_step(margins - margins[rows, order[rows, last], None], widths))


def _soft_step(margins: Array, widths: Array | float) -> Array:
    spread = np.median(np.abs(margins), axis=1, keepdims=True)
    return (1 + np.tanh(margins / np.maximum(widths * spread, _LEAST_WIDTH))) / 2


def kind_of(function: Any) -> type[Statistic]:
    """Return the objective of a statistic. A subclass of a known one may compute anything."""
    known = {
        statistics.Projection: ProjectionStatistic,
        statistics.Expectile: ExpectileStatistic,
        statistics.Zonoid: ZonoidStatistic,
    }
    return known.get(type(function), Statistic)

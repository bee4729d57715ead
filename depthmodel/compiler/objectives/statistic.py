"""Objectives that are a function of all the margins together, from ``Depth(statistic=...)``.

`StatisticObjective` wraps any function that a user gives, and assumes nothing about it. The search then takes
finite differences. Each of the three statistics in `depthmodel.statistics` has a subclass that also gives
slopes.

Those three depend on the order or the signs of the margins, so their exact derivatives are zero for most
samples, or jump. The slopes here are smoothed over `widths` times the spread of the margins. They are right
only up to a positive factor for each direction. That smoothing is this package's own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from depthmodel import statistics
from depthmodel.compiler.objectives.objective import Objective
from depthmodel.errors import InputError
from depthmodel.utilities.array_types import Array

# Margins whose size is within this many error bounds are all ties. They belong to a direction that is
# orthogonal to the influences, up to rounding.
_NOISE_FACTOR = 30
# Margins are tied to their median only if it exceeds this many error bounds. Beside such a median, a MAD
# within the errors is as good as 0.
_MIN_MEDIAN_OVER_ERROR = 1e9
# Divisors are kept above this, so that the slopes stay finite in float32 where the margins have no spread.
_MIN_DIVISOR = 1e-30


@dataclass(frozen=True, eq=False)
class StatisticObjective(Objective):
    """A function of the margins of which nothing is assumed. Its value is the depth, so its `total` is 1.

    Attributes
    ----------
    function : callable
        The statistic.
    is_weighted : bool
        Whether the user gave weights, which are then passed to the function.
    """

    function: Any
    is_weighted: bool
    depends_only_on_signs = False
    has_slopes = False
    total = 1.0
    floor = -np.inf
    scale = 0.0
    monotone = False

    @property
    def name(self) -> str:
        """A short description of the statistic, for messages."""
        return f"statistic = {statistics.name_of(self.function)}"

    @property
    def features(self) -> dict[str, str]:
        """The feature of a statistic."""
        return {"statistic": f"it has a statistic, {statistics.name_of(self.function)}"}

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the statistic of each row of margins. The function gets copies, which it may change."""
        options = {}
        if self.is_weighted:
            options["weights"] = self.weights.copy()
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
        """Return the indices of all samples that have a positive weight."""
        return np.flatnonzero(self.weights)

    def surrogate(self, margins: Array, widths: Array | float) -> Array:
        """Return the statistic itself, without smoothing. The subclasses smooth only their `slopes`."""
        return self.value(margins)

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Raise `NotImplementedError`. Since `has_slopes` is false, the search takes differences instead."""
        raise NotImplementedError


class _BuiltInStatistic(StatisticObjective):
    """A statistic of `depthmodel.statistics`. It is nonnegative, and ignores the length of the direction."""

    ignores_length = True
    has_slopes = True
    floor = 0.0

    def value(self, margins: Array, directions: Array | None = None) -> Array:
        """Return the statistic of each row of margins."""
        return self.function(margins, self.relative_weights)

    def tie_tolerances(self, margins: Array, errors: Array) -> Array:
        """Return wider tolerances for a row of margins that is mostly noise, so that its margins tie.

        These statistics are ratios, and a ratio of rounding errors could have any value.
        """
        size = self._typical_size(margins)
        error = self._typical_size(errors)
        return np.where(size <= _NOISE_FACTOR * error, _NOISE_FACTOR * np.maximum(errors, size), errors)

    def _typical_size(self, margins: Array) -> Array:
        """Return the size of each row, as a column. It is measured as the statistic's denominator is."""
        return (np.abs(margins) @ self.weights / self.weights.sum())[..., None]

    def _times_weights(self, slopes: Array) -> Array:
        if self.relative_weights is None:
            return slopes
        return slopes * self.relative_weights


class ProjectionStatistic(_BuiltInStatistic):
    """The objective of projection depth, ``1 / (1 + abs(median) / MAD)``."""

    def _typical_size(self, margins: Array) -> Array:
        median, mad = statistics.median_and_mad(margins, self.relative_weights)
        return (np.abs(median) + mad)[..., None]

    def peak(self, margins: Array) -> Array:
        """Return the shift that brings the median of each row to zero."""
        return -statistics.median_and_mad(margins, self.relative_weights)[0]

    def with_exact_ties(self, margins: Array, errors: Array) -> Array:
        """Also set the margins to their median where they differ from it only by rounding.

        Without that, the MAD could never be exactly 0.
        """
        margins = super().with_exact_ties(margins, errors)
        median = statistics.median_and_mad(margins, self.relative_weights)[0][..., None]
        is_median_large = np.abs(median) > _MIN_MEDIAN_OVER_ERROR * errors
        return np.where(is_median_large & (np.abs(margins - median) <= 2 * errors), median, margins)

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return the smoothed slopes of ``-abs(median) / MAD``, which rises and falls with the statistic.

        The exact derivative of a median is 1 for the middle sample. Here a kernel spreads that 1 over the
        samples near the middle, both for the median and for the MAD.
        """
        largest = np.abs(margins).max(axis=-1, keepdims=True).clip(_MIN_DIVISOR)
        margins = (margins / largest).astype(np.float32)
        median, mad = (part[..., None] for part in statistics.median_and_mad(margins, self.relative_weights))
        deviations = (margins - median) / np.maximum(mad, _MIN_DIVISOR)
        median_slopes = self._kernel_weights(deviations, widths)
        mad_slopes = self._kernel_weights(np.abs(deviations) - 1, widths) * np.sign(deviations)
        # The deviations are measured from the median, which moves too.
        mad_slopes -= mad_slopes.sum(axis=-1, keepdims=True) * median_slopes
        # This is the quotient rule without its positive denominator, the square of the MAD.
        slopes = np.abs(median) * mad_slopes - np.copysign(mad, median) * median_slopes
        return slopes / (mad + np.abs(median) + _MIN_DIVISOR)

    def _kernel_weights(self, distances: Array, widths: Array | float) -> Array:
        """Return weights that fall with the distance and add up to 1 in each row.

        The kernel has heavy tails, so that some sample gets a weight however small the width is.
        """
        kernel = self._times_weights(np.square(1 / (1 + np.square(distances / widths))))
        return kernel / (kernel.sum(axis=-1, keepdims=True) + _MIN_DIVISOR)


class ExpectileStatistic(_BuiltInStatistic):
    """The objective of expectile depth, ``sum(max(m, 0)) / sum(abs(m))``."""

    monotone = True

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return ``1 - value`` for positive margins and ``value`` for negative ones, with a smooth step."""
        value = self.value(margins)[:, None]
        return self._times_weights(value + (1 - 2 * value) * _smooth_step(margins, widths))


class ZonoidStatistic(_BuiltInStatistic):
    """The objective of zonoid depth: the largest share of the top margins whose mean is not negative."""

    monotone = True

    def slopes(self, margins: Array, widths: Array | float) -> Array:
        """Return 1 for the margins within that top share and 0 for the others, with a smooth step."""
        order = np.argsort(-margins, axis=1)
        is_in_share = self.weights[order].cumsum(axis=1) < self.value(margins)[:, None] * self.weights.sum()
        last_taken = is_in_share.sum(axis=1).clip(max=margins.shape[1] - 1)
        rows = np.arange(len(margins))
        cutoffs = margins[rows, order[rows, last_taken], None]
        return self._times_weights(_smooth_step(margins - cutoffs, widths))


def _smooth_step(margins: Array, widths: Array | float) -> Array:
    """Rise from 0 to 1 around zero, over `widths` times the median absolute margin of each row."""
    spread = np.median(np.abs(margins), axis=1, keepdims=True)
    return (1 + np.tanh(margins / np.maximum(widths * spread, _MIN_DIVISOR))) / 2


def class_for_statistic(function: Any) -> type[StatisticObjective]:
    """Return the class of objective that suits a statistic.

    A subclass of a built-in statistic may compute something else, so it is treated as any other function.
    """
    built_in = {
        statistics.Projection: ProjectionStatistic,
        statistics.Expectile: ExpectileStatistic,
        statistics.Zonoid: ZonoidStatistic,
    }
    return built_in.get(type(function), StatisticObjective)

"""Statistics: functions of all the margins together, for ``dm.Depth(margin, statistic=...)``.

Some depths are not the least share of the samples on one side, but the least value of another summary of the
projected data. This module has the summaries that give projection, expectile and zonoid depth.

A statistic takes margins of shape ``(..., n)`` and optional weights of shape ``(n,)``, and returns an array
of shape ``(...)``. In the three statistics here, an integer weight counts as that many copies of its sample,
and the value does not depend on the length of the direction.

Any function with that signature can be passed as ``statistic=``. To add a statistic to the package itself,
list its class in ``__all__`` and in ``_BY_NAME``. If its derivative is known, an objective in
``depthmodel/compiler/objectives/statistic.py`` lets the search use it.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.options import one_of
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import SUM_ROUNDING

__all__ = ["Expectile", "Projection", "Zonoid"]


@dataclass(frozen=True)
class Projection:
    """The statistic ``1 / (1 + abs(median) / MAD)``, whose least value is projection depth.

    The medians are NumPy's, and the MAD has no consistency factor. Where the MAD is zero, the value is 1
    if the median is zero too, and else 0.

    References
    ----------
    Zuo, Y. (2003). Projection-based depth functions and associated medians. *Annals of Statistics* 31.

    Examples
    --------
    >>> dm.statistics.Projection()([[1, 2, 4], [2, 2, 4], [0, 0, 4]]).round(3)
    array([0.333, 0.   , 1.   ])
    """

    def __call__(self, margins: Array, weights: Array | None = None) -> Array:
        """Return the statistic of each row of `margins`, under any `weights`."""
        centre, mad = median_and_mad(np.asarray(margins, dtype=float), weights)
        return _ratio(mad, mad + np.abs(centre), if_zero=1.0)


@dataclass(frozen=True)
class Expectile:
    """The statistic ``sum(max(m, 0)) / sum(abs(m))``, whose least value is expectile depth.

    It is the level at which the upper expectile of the margins ``m`` is zero. If all margins are zero, it
    is 1/2.

    References
    ----------
    Cascos, I. and Ochoa, M. (2021). Expectile depth: theory and computation for bivariate datasets.
    *Journal of Multivariate Analysis* 184.

    Examples
    --------
    >>> dm.statistics.Expectile()([[-2, -1, 1], [0, 0, 0]])
    array([0.25, 0.5 ])
    """

    def __call__(self, margins: Array, weights: Array | None = None) -> Array:
        """Return the statistic of each row of `margins`, under any `weights`."""
        margins = np.asarray(margins, dtype=float)
        if weights is None:
            weights = np.ones(margins.shape[-1])
        return _ratio(np.maximum(margins, 0) @ weights, np.abs(margins) @ weights, if_zero=0.5)


@dataclass(frozen=True)
class Zonoid:
    """The largest share of the top margins whose mean is not negative. Its least value is zonoid depth.

    The last sample of the share can be taken in part.

    References
    ----------
    Koshevoy, G. and Mosler, K. (1997). Zonoid trimming for multivariate distributions. *Annals of
    Statistics* 25.

    Examples
    --------
    >>> dm.statistics.Zonoid()([[1, -2, -3, -4], [-1, -1, -1, -1]])
    array([0.375, 0.   ])
    """

    def __call__(self, margins: Array, weights: Array | None = None) -> Array:
        """Return the statistic of each row of `margins`, under any `weights`."""
        # Samples are taken from the largest margin down, as long as their weighted sum is not negative. A
        # sample's deficit is its negated margin, so the deficits are sorted upwards.
        deficits, sorted_weights = _sort_with_weights(-np.asarray(margins, dtype=float), weights)
        weighted_deficits = deficits * sorted_weights
        sum_of_earlier_margins = weighted_deficits - weighted_deficits.cumsum(axis=-1)
        # A weight w of a negative margin fits as long as ``sum_of_earlier_margins - w * deficit >= 0``.
        weights_that_fit = np.clip(_ratio(sum_of_earlier_margins, deficits, if_zero=0.0), 0, sorted_weights)
        taken_weights = np.where(deficits > 0, weights_that_fit, sorted_weights)
        return taken_weights.sum(axis=-1) / sorted_weights.sum(axis=-1)


# The strings that ``statistic=`` accepts.
_BY_NAME = {"projection": Projection, "expectile": Expectile, "zonoid": Zonoid}

#: One of `depthmodel.statistics`, its class or its name, or a function of the margins.
Statistic: TypeAlias = str | Callable[..., Any]


def as_statistic(statistic: Statistic, is_weighted: bool) -> Any:
    """Return the function that a name, a class or a function stands for.

    If the depth `is_weighted`, raise `DeclarationError` unless the function takes the keyword ``weights``.
    """
    function: Any = statistic
    if not callable(statistic):
        function = _BY_NAME[one_of(statistic, "statistic", _BY_NAME)]
    if isinstance(function, type):
        function = function()
    if is_weighted:
        try:
            inspect.signature(function).bind(None, weights=None)
        except (TypeError, ValueError):
            raise DeclarationError(
                f"The statistic {name_of(function)} takes no weights. Give it a keyword weights, or leave "
                "weights= out."
            ) from None
    return function


def name_of(statistic: Any) -> str:
    """Return the name of a function, or of an object's class."""
    return getattr(statistic, "__name__", type(statistic).__name__)


def median_and_mad(margins: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the median of each row, and the median of the distances from it."""
    centre = _median(margins, weights)
    return centre, _median(np.abs(margins - centre[..., None]), weights)


def _median(values: Array, weights: Array | None) -> Array:
    """Return the weighted median of each row, which is the mean of its lower and its upper median."""
    if weights is None:
        count = values.shape[-1]
        values = np.sort(values, axis=-1)  # Sorting is faster than np.median.
        return (values[..., (count - 1) // 2] + values[..., count // 2]) / 2
    values, sorted_weights = _sort_with_weights(values, weights)
    excess_over_half = sorted_weights.cumsum(axis=-1) / np.sum(weights) - 0.5
    lower = (excess_over_half > -SUM_ROUNDING).argmax(axis=-1)
    upper = (excess_over_half > SUM_ROUNDING).argmax(axis=-1)
    return np.take_along_axis(values, np.stack([lower, upper], axis=-1), axis=-1).mean(axis=-1)


def _sort_with_weights(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Sort each row, and return it together with the weights in that order. The default weights are 1."""
    if weights is None:
        return np.sort(values, axis=-1), np.ones(values.shape)
    order = values.argsort(axis=-1)
    return np.take_along_axis(values, order, axis=-1), np.asarray(weights, dtype=float)[order]


def _ratio(numerator: Array, denominator: Array, if_zero: float) -> Array:
    """Divide entry by entry, and return `if_zero` where the denominator is zero."""
    with np.errstate(over="ignore"):
        return np.where(denominator == 0, if_zero, numerator / np.where(denominator == 0, 1, denominator))

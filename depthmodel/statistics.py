"""Statistics: functions of all the margins together, for ``dm.Depth(margin, statistic=...)``.

Each takes margins of shape ``(..., n)`` and any weights of shape ``(n,)``, and returns the shape ``(...)``.
A whole weight counts as that many copies of its sample. None depends on the length of the direction.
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
        return _share(mad, mad + np.abs(centre), if_zero=1.0)


@dataclass(frozen=True)
class Expectile:
    """The statistic ``sum(max(m, 0)) / sum(abs(m))``, whose least value is expectile depth.

    It is the level at which the upper expectile of the margins ``m`` is zero, and 1/2 if they all are.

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
        weights = np.ones(margins.shape[-1]) if weights is None else weights
        return _share(np.maximum(margins, 0) @ weights, np.abs(margins) @ weights, if_zero=0.5)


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
        falling, shares = _in_order(-np.asarray(margins, dtype=float), weights)
        # The positive margins pay for the negative ones, the cheapest first.
        costs = falling * shares
        left = costs - costs.cumsum(axis=-1)
        taken = np.where(falling > 0, np.clip(_share(left, falling, if_zero=0.0), 0, shares), shares)
        return taken.sum(axis=-1) / shares.sum(axis=-1)


#: One of `depthmodel.statistics`, its class or its name, or a function of the margins.
Statistic: TypeAlias = str | Callable[..., Any]


def as_statistic(statistic: Statistic, is_weighted: bool) -> Any:
    """Resolve a name or a class, and see that a function takes the weights if there are any."""
    named = {"projection": Projection, "expectile": Expectile, "zonoid": Zonoid}
    function: Any = statistic if callable(statistic) else named[one_of(statistic, "statistic", named)]
    function = function() if isinstance(function, type) else function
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
    if weights is None:
        count, values = values.shape[-1], np.sort(values, axis=-1)  # A sort beats NumPy's median.
        return (values[..., (count - 1) // 2] + values[..., count // 2]) / 2
    values, shares = _in_order(values, weights)
    excess = shares.cumsum(axis=-1) / np.sum(weights) - 0.5
    middle = np.stack([(excess > limit).argmax(axis=-1) for limit in (-SUM_ROUNDING, SUM_ROUNDING)], axis=-1)
    return np.take_along_axis(values, middle, axis=-1).mean(axis=-1)


def _in_order(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Sort each row, and its weights with it."""
    if weights is None:
        return np.sort(values, axis=-1), np.ones(values.shape)
    order = values.argsort(axis=-1)
    return np.take_along_axis(values, order, axis=-1), np.asarray(weights, dtype=float)[order]


def _share(part: Array, whole: Array, if_zero: float) -> Array:
    with np.errstate(over="ignore"):
        return np.where(whole == 0, if_zero, part / np.where(whole == 0, 1, whole))

"""Discrepancies: how much a sample counts, given its margin.

A depth is the least mean of ``phi(margin)`` over the directions. With the default, `Indicator`, that is the
share of the samples whose margin is not negative, as in Tukey's depth. A smooth discrepancy such as `Sigmoid`
also responds to the sizes of the margins. Smooth discrepancies come from She, Tang and Liu, *On
Generalization and Computation of Tukey's Depth: Part I*.

Pass a discrepancy, or its name, as ``dm.Depth(margin, phi=...)``. To write your own, wrap a function in
`Custom` or subclass `Discrepancy`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.special

from depthmodel.errors import InputError
from depthmodel.inputs.options import number, resolve
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

__all__ = [
    "Custom",
    "Discrepancy",
    "HalfIndicator",
    "Indicator",
    "NormalCDF",
    "Ramp",
    "Redescending",
    "Sigmoid",
]

# A user's discrepancy is checked at margins of these sizes, in units of its `scale`. They reach from the
# steepest part of a typical discrepancy to its flat tails.
_TRIAL_SIZES = np.geomspace(1e-3, 30, 60)


class Discrepancy:
    """The base class of the discrepancies: a function of the margins, applied entry by entry.

    A subclass must define ``__call__``, which takes an array of margins of any shape and returns finite
    numbers in the same shape. It needs no derivative. The subclass may also set the attributes below, whose
    defaults assume nothing. `Depth` checks `monotone` and `infimum` on a grid of margins.

    Pass an instance as ``phi=``; it needs no registration. To add a discrepancy to the package itself, define
    it in this module and list it in ``__all__``. An entry in ``_BY_NAME`` lets users select it by a string,
    and exempts it from the check on the grid.

    Attributes
    ----------
    monotone : bool
        Whether the function never decreases. The best shared slack then takes a single convex solve. The
        default is False.
    infimum : float
        A lower bound on the function's values, and so on the depth. The default is ``-inf``.
    scale : float
        The size of the margins over which the function changes. It only guides the search. The default is 1.

    Examples
    --------
    >>> class Hinge(dm.phi.Discrepancy):
    ...     monotone = True
    ...     infimum = 0.0
    ...     def __call__(self, margins):
    ...         return np.maximum(1 + margins, 0)
    >>> Hinge()(np.array([-1.0, 0.0, 1.0]))
    array([0., 1., 2.])
    """

    scale = 1.0
    monotone = False
    infimum = -np.inf

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        raise NotImplementedError


@dataclass(frozen=True)
class Indicator(Discrepancy):
    """The 0-1 discrepancy: 1 for ``t >= 0``, and 0 otherwise.

    Examples
    --------
    >>> dm.phi.Indicator()(np.array([-1.0, 0.0, 1.0]))
    array([0., 1., 1.])
    """

    monotone = True
    infimum = 0.0
    tie = 1.0  # This is what a margin of zero counts.

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        return np.heaviside(margins, self.tie)


class HalfIndicator(Indicator):
    """The 0-1 discrepancy in which a zero margin counts one half.

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Examples
    --------
    >>> dm.phi.HalfIndicator()(np.array([-1.0, 0.0, 1.0]))
    array([0. , 0.5, 1. ])
    """

    tie = 0.5


@dataclass(frozen=True)
class _ScaledDiscrepancy(Discrepancy):
    """A discrepancy that is a function of ``margin / scale``, with values between 0 and 1."""

    scale: float = 1.0
    monotone = True
    infimum = 0.0

    def __post_init__(self) -> None:
        number(self.scale, "scale", above=0)


class Sigmoid(_ScaledDiscrepancy):
    """The logistic function ``1 / (1 + exp(-t / scale))``.

    Parameters
    ----------
    scale : float
        Positive, and in the units of the margins.

    Examples
    --------
    >>> dm.phi.Sigmoid(scale=1.0)(np.array([-1.0, 0.0, 1.0])).round(3)
    array([0.269, 0.5  , 0.731])
    """

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        return scipy.special.expit(np.asarray(margins) / self.scale)


class NormalCDF(_ScaledDiscrepancy):
    """The distribution function of a centred normal with standard deviation ``scale``.

    Parameters
    ----------
    scale : float
        Positive, and in the units of the margins.

    Examples
    --------
    >>> dm.phi.NormalCDF(scale=1.0)(np.array([-1.0, 0.0, 1.0])).round(3)
    array([0.159, 0.5  , 0.841])
    """

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        return scipy.special.ndtr(np.asarray(margins) / self.scale)


class Ramp(_ScaledDiscrepancy):
    """A linear rise from 0 at ``-scale`` to 1 at 0, which is never below the indicator.

    Parameters
    ----------
    scale : float
        Positive, and in the units of the margins.

    Examples
    --------
    >>> dm.phi.Ramp(scale=2.0)(np.array([-1.0, 0.0, 1.0]))
    array([0.5, 1. , 1. ])
    """

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        return np.clip(1 + np.asarray(margins) / self.scale, 0, 1)


class Redescending(_ScaledDiscrepancy):
    """The positive part of Tukey's biweight, with peak 1: zero outside ``0 < t < scale``.

    Parameters
    ----------
    scale : float
        Positive, and in the units of the margins.

    Examples
    --------
    >>> dm.phi.Redescending(scale=2.0)(np.array([-1.0, 1.0, 3.0])).round(3)
    array([0.   , 0.983, 0.   ])
    """

    monotone = False

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        t = np.clip(np.asarray(margins) / self.scale, 0, 1)
        # The last factor scales the peak, which is at t = 1 / sqrt(5), to 1.
        return t * (1 - t**2) ** 2 * (25 * np.sqrt(5) / 16)


@dataclass(frozen=True)
class Custom(Discrepancy):
    """A discrepancy that a user gives as a function. It needs no derivative.

    Parameters
    ----------
    function : callable
        Maps an array of margins to an array of the same shape.
    monotone : bool
        Pass True if the function never decreases.
    infimum : float
        A number that the function is never below.
    scale : float
        The size of the margins over which the function changes. It only guides the search.

    Examples
    --------
    >>> dm.phi.Custom(np.tanh, monotone=True, infimum=-1)(np.array([-1.0, 0.0, 1.0])).round(3)
    array([-0.762,  0.   ,  0.762])
    """

    function: Callable[[Array], Array]
    monotone: bool = False
    infimum: float = -np.inf
    scale: float = 1.0

    def __call__(self, margins: Array) -> Array:
        """Return the discrepancy of each margin."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(np.ravel(margins)), dtype=float)
        if values.shape != (np.size(margins),) or not np.isfinite(values).all():
            raise InputError(
                f"phi ({getattr(self.function, '__name__', 'function')}) returned NaN, infinity or the wrong "
                "shape. It must return one finite number for each margin in the array it gets."
            )
        return values.reshape(np.shape(margins))


# The strings that ``phi=`` accepts.
_BY_NAME = {
    "indicator": Indicator,
    "half": HalfIndicator,
    "sigmoid": Sigmoid,
    "normal": NormalCDF,
    "ramp": Ramp,
    "redescending": Redescending,
}


def counts_signs(phi: Discrepancy) -> bool:
    """Tell whether `phi` is a 0-1 indicator in which a tie counts between one half and 1.

    The least count is then attained away from the ties, which every proof assumes. The reason is that of two
    small opposite steps off the ties, one counts at most half the weight of the ties that it breaks. A
    subclass of `Indicator` that overrides ``__call__`` may compute something else, so it is treated as any
    other function.
    """
    return isinstance(phi, Indicator) and type(phi).__call__ is Indicator.__call__ and 0.5 <= phi.tie <= 1


def check_declared_properties(phi: Discrepancy) -> None:
    """Raise `InputError` if a user's discrepancy contradicts its `monotone` or its `infimum` on a grid."""
    if type(phi) in _BY_NAME.values() or (not phi.monotone and phi.infimum == -np.inf):
        return
    sizes = phi.scale * _TRIAL_SIZES
    try:
        values = phi(np.r_[-sizes[::-1], 0, sizes])
    except InputError:  # The function need not be defined beyond the margins that it will get.
        return
    rounding = AGREEMENT_RTOL * np.abs(values)
    if phi.monotone and (np.diff(values) < -rounding[1:]).any():
        raise InputError("phi says that it is monotone, but it decreases somewhere. Set monotone=False.")
    if (values < phi.infimum - rounding).any():
        raise InputError(f"phi reaches {values.min():g}, which is below its infimum. Lower the infimum.")


#: A discrepancy, its class or its name, or a function of an array of margins.
Phi: TypeAlias = Discrepancy | type[Discrepancy] | str | Callable[[np.ndarray], npt.ArrayLike]


def as_discrepancy(phi: Phi | None) -> Discrepancy:
    """Return the discrepancy that a name, a class or a function stands for. None stands for `Indicator`."""
    if phi is None:
        phi = "indicator"
    return resolve(phi, "phi", Discrepancy, _BY_NAME, Custom)

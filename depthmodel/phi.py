"""Discrepancies: how much a sample counts, given its margin."""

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
from depthmodel.utilities.tolerances import AGREEMENT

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

_TRIAL_SIZES = np.geomspace(1e-3, 30, 60)  # In scales: from the steepest part of a phi to its flat tails.


class Discrepancy:
    """A function of the margins, applied entry by entry. Subclasses define ``__call__``.

    Attributes
    ----------
    monotone : bool
        Whether it never decreases. The step of a shared slack is then one convex solve.
    infimum : float
        A lower bound on its values.
    scale : float
        The size of the margins over which it changes.

    Examples
    --------
    >>> class Hinge(dm.phi.Discrepancy):
    ...     monotone, infimum = True, 0.0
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
    tie = 1.0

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
class _Scaled(Discrepancy):
    scale: float = 1.0
    monotone = True
    infimum = 0.0

    def __post_init__(self) -> None:
        number(self.scale, "scale", above=0)


class Sigmoid(_Scaled):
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


class NormalCDF(_Scaled):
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


class Ramp(_Scaled):
    """Rises linearly from 0 at ``-scale`` to 1 at 0, so it is never below the indicator.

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


class Redescending(_Scaled):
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
        return t * (1 - t**2) ** 2 * (25 * np.sqrt(5) / 16)  # The peak is at 1 / sqrt(5).


@dataclass(frozen=True)
class Custom(Discrepancy):
    """A user's own discrepancy. It needs no derivative.

    Parameters
    ----------
    function : callable
        Maps an array of margins to an array of the same shape.
    monotone : bool
        Promise that it never decreases.
    infimum : float
        Promise that it is never below this.
    scale : float
        The size of the margins over which it changes. It only guides the search.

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


_NAMED = {
    "indicator": Indicator,
    "half": HalfIndicator,
    "sigmoid": Sigmoid,
    "normal": NormalCDF,
    "ramp": Ramp,
    "redescending": Redescending,
}


def counts_signs(phi: Discrepancy) -> bool:
    """Tell a 0-1 indicator whose least count lies off the ties, as every proof assumes.

    A subclass may compute something else, and is then treated as any other function.
    """
    return isinstance(phi, Indicator) and type(phi).__call__ is Indicator.__call__ and 0.5 <= phi.tie <= 1


def check_promises(phi: Discrepancy) -> None:
    """Try a user's discrepancy on a grid, to see that it is as monotone and as bounded as it says."""
    if type(phi) in _NAMED.values() or (not phi.monotone and phi.infimum == -np.inf):
        return
    sizes = phi.scale * _TRIAL_SIZES
    try:
        values = phi(np.r_[-sizes[::-1], 0, sizes])
    except InputError:  # It need not be defined beyond the margins that it will get.
        return
    rounding = AGREEMENT * np.abs(values)
    if phi.monotone and (np.diff(values) < -rounding[1:]).any():
        raise InputError("phi says that it is monotone, but it decreases somewhere. Set monotone=False.")
    if (values < phi.infimum - rounding).any():
        raise InputError(f"phi reaches {values.min():g}, which is below its infimum. Lower the infimum.")


#: A discrepancy, its class or its name, or a function of an array of margins.
Phi: TypeAlias = Discrepancy | type[Discrepancy] | str | Callable[[np.ndarray], npt.ArrayLike]


def as_discrepancy(phi: Phi | None) -> Discrepancy:
    """Resolve None, a name, a class or a function to a discrepancy."""
    return resolve("indicator" if phi is None else phi, "phi", Discrepancy, _NAMED, Custom)

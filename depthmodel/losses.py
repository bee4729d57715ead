"""Losses of a linear predictor ``eta`` and a response ``y``, for the regression notions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.special

from depthmodel.errors import InputError
from depthmodel.estimates import spread
from depthmodel.inputs.arrays import convert, position
from depthmodel.inputs.data import Data
from depthmodel.inputs.options import number, optional_module, resolve
from depthmodel.inputs.stored_values import repeated_as_stored
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

__all__ = ["Custom", "Huber", "Logistic", "Loss", "Poisson", "Squared", "as_loss"]

_LEAST_MEAN = 1e-150  # A fitted mean keeps its sign, and its square does not underflow.


class Loss:
    """A loss, applied entry by entry. Subclasses define `derivative`.

    Attributes
    ----------
    lipschitz : float or None
        A bound on the second derivative.
    asymmetry : str or None
        Why the derivative is not symmetric about zero under the loss's own model, if it is not.

    Examples
    --------
    >>> class Absolute(dm.losses.Loss):
    ...     def derivative(self, eta, y):
    ...         return np.sign(eta - y)
    >>> round(dm.catalog.regression(1.0, [1, 2, 3, 4], [2, 1, 5, 3], Absolute()).solve(), 2)
    0.5
    """

    lipschitz: float | None = None
    asymmetry: str | None = None

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return the derivative in ``eta``."""
        raise NotImplementedError

    def check(self, y: Data) -> None:
        """Raise `InputError` for responses that the loss is not defined for."""

    def predictor_size(self, y: Array) -> Array | float:
        """Return the size by which ``eta`` typically varies."""
        return spread(y)

    @repeated_as_stored
    def residuals(self, eta: Data, y: Data) -> Data:
        """Return the derivative with its error bound. One that is zero up to rounding is zero."""
        self.check(y)
        blur = eta.error + 2 * EPSILON * np.abs(eta.value)
        values = [self._checked(eta.value + side * blur, y.value - side * y.error) for side in (0, -1, 1)]
        error = np.abs(values[2] - values[1])
        value = np.where(np.sign(values[1]) != np.sign(values[2]), 0.0, values[0])
        return replace(eta, value=value, rtol=4 * EPSILON, atol=error, name="the residuals")

    def _checked(self, eta: Array, y: Array) -> Array:
        with np.errstate(all="ignore"):
            values = convert(self.derivative(eta, y), f"The derivative of the loss {self._name}").value
        if values.shape != eta.shape:
            raise InputError(
                f"The loss {self._name} returned shape {values.shape}. "
                f"Return one number per response, {eta.shape}."
            )
        return values

    @cached_property
    def _name(self) -> str:
        return type(self).__name__


def _refuse(y: Data, is_wrong: Array, need: str) -> None:
    if is_wrong.any():
        first = tuple(np.argwhere(is_wrong)[0])
        raise InputError(f"{y.name} is {y.value[first]:g}{position(first, y.labels)}, but {need}.")


@dataclass(frozen=True)
class Squared(Loss):
    """``(eta - y)**2 / 2``.

    Examples
    --------
    >>> dm.losses.Squared().derivative(np.array([0.5, 3.0]), np.array([1.0, 1.0]))
    array([-0.5,  2. ])
    """

    lipschitz = 1.0

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``eta - y``."""
        return eta - y

    def residuals(self, eta: Data, y: Data) -> Data:
        """Return ``eta - y`` with its error bound."""
        return eta - y


@dataclass(frozen=True)
class Huber(Loss):
    """Squared within ``delta`` of the response, and linear beyond.

    Parameters
    ----------
    delta : float
        In the units of the response.

    References
    ----------
    Huber, P. J. (1964). Robust estimation of a location parameter. *Annals of Mathematical Statistics* 35,
    73-101.

    Examples
    --------
    >>> dm.losses.Huber(1.0).derivative(np.array([0.5, 3.0]), np.array([1.0, 1.0]))
    array([-0.5,  1. ])
    """

    delta: float = 1.345
    lipschitz = 1.0

    def __post_init__(self) -> None:
        number(self.delta, "delta", above=0)

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``eta - y``, clipped to ``delta``."""
        return np.clip(eta - y, -self.delta, self.delta)


@dataclass(frozen=True)
class Logistic(Loss):
    """``log(1 + exp(eta)) - y * eta``, for labels 0 and 1.

    Examples
    --------
    >>> dm.losses.Logistic().derivative(np.array([0.0, 0.0]), np.array([0.0, 1.0]))
    array([ 0.5, -0.5])
    """

    lipschitz = 0.25
    asymmetry = "the residual of a binary response is skewed"

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``expit(eta) - y``. Its sign survives even where it would underflow."""
        sign = 1 - 2 * np.rint(y)
        return sign * np.maximum(scipy.special.expit(sign * eta), _LEAST_MEAN)

    def check(self, y: Data) -> None:
        """Refuse labels other than 0 and 1."""
        _refuse(y, (y.value != 0) & (y.value != 1), "the logistic loss needs labels 0 and 1. Recode them")

    def predictor_size(self, y: Array) -> Array | float:
        """Return 1, since log-odds have no unit."""
        return 1.0


@dataclass(frozen=True)
class Poisson(Loss):
    """``exp(eta) - y * eta``, for nonnegative responses.

    Examples
    --------
    >>> dm.losses.Poisson().derivative(np.array([0.0, 0.0]), np.array([0.0, 3.0]))
    array([ 1., -2.])
    """

    asymmetry = "the residual of a count is skewed"

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``exp(eta) - y``."""
        return np.maximum(np.exp(eta), _LEAST_MEAN) - y

    def check(self, y: Data) -> None:
        """Refuse negative counts."""
        _refuse(y, y.value < 0, "the Poisson loss needs counts. Remove the negative ones, or change the loss")

    def predictor_size(self, y: Array) -> Array | float:
        """Return 1, since log-rates have no unit."""
        return 1.0


class Custom(Loss):
    """A user's own loss, from its values or its derivative.

    Parameters
    ----------
    function : callable, optional
        ``function(eta, y)``, entry by entry, written with ``autograd.numpy``.
    derivative : callable, optional
        Its derivative in ``eta``, in plain NumPy. Give this or `function`.
    lipschitz, asymmetry
        As in `Loss`.

    Examples
    --------
    >>> cauchy = dm.losses.Custom(derivative=lambda eta, y: 2 * (eta - y) / (1 + (eta - y) ** 2))
    >>> cauchy.derivative(np.array([1.0, 3.0]), np.array([0.0, 0.0]))
    array([1. , 0.6])
    """

    def __init__(
        self,
        function: Callable[[Array, Array], Array] | None = None,
        *,
        derivative: Callable[[Array, Array], Array] | None = None,
        lipschitz: float | None = None,
        asymmetry: str | None = None,
    ) -> None:
        if (function is None) == (derivative is None):
            raise InputError("A custom loss needs its function or its derivative. Pass exactly one.")
        self._function, self._derivative = function, derivative
        self.lipschitz, self.asymmetry = lipschitz, asymmetry
        self._name = getattr(function or derivative, "__name__", "Custom")

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return the given derivative, or differentiate the function."""
        if self._derivative is not None:
            return self._derivative(eta, y)
        assert self._function is not None
        values = convert(self._function(eta, y), f"The loss {self._name}").value
        if values.shape != eta.shape:
            return values
        return optional_module("autograd", "autodiff").elementwise_grad(self._function)(eta, y)


_NAMED = {"squared": Squared, "huber": Huber, "logistic": Logistic, "poisson": Poisson}


#: A loss, its class or its name, or a function ``(eta, y)`` of its values.
LossLike: TypeAlias = Loss | type[Loss] | str | Callable[[np.ndarray, np.ndarray], np.ndarray]


def as_loss(loss: LossLike | None) -> Loss:
    """Resolve a notion's ``loss`` argument.

    Parameters
    ----------
    loss : Loss, str, callable or None
        None is `Squared`, and a function is `Custom`.

    Returns
    -------
    Loss

    Examples
    --------
    >>> dm.losses.as_loss("huber")
    Huber(delta=1.345)
    """
    return resolve("squared" if loss is None else loss, "loss", Loss, _NAMED, Custom)

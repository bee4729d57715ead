"""Losses of a linear predictor ``eta`` and a response ``y``, for the regression notions.

In a regression, ``eta = x @ beta``, and the influence of a sample is ``x`` times the derivative of its loss
in ``eta``. That derivative is called the *score*, or the *residual*, since for the squared loss it is
``eta - y``. A depth therefore needs only the derivative of a loss, and never its values.

Pass a loss, or its name, as ``loss=`` to a regression notion. To write your own, wrap a function in `Custom`
or subclass `Loss`.
"""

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
from depthmodel.inputs.options import flag, number, optional_module, resolve
from depthmodel.inputs.stored_values import repeated_as_stored
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.jumps import has_jump
from depthmodel.utilities.tolerances import EPSILON

__all__ = ["Custom", "Huber", "Logistic", "Loss", "Poisson", "Quantile", "Squared", "as_loss"]

# A fitted probability or rate is raised to at least this, so that neither it nor its square underflows to 0.
_MIN_FITTED_MEAN = 1e-150
# One-sided slopes are taken at least this far from the predictor, even if that has no rounding error.
_MIN_STEP = 1e-300


class Loss:
    """The base class of the losses, which are applied entry by entry.

    A subclass must define `derivative`. Everything else has a default:

    - Override `check` if the loss is not defined for all responses.
    - Override `predictor_size` if ``eta`` is not in the units of ``y``, as under a logit or a log link.
    - Override `distances` if the derivative levels off far from the response.
    - Set the attributes below if they apply.

    Pass an instance as ``loss=``; it needs no registration. To add a loss to the package itself, define it in
    this module and list it in ``__all__``. To let users select it by a string, enter it in ``_BY_NAME``, and
    add that string to the list of names in the docstring of `as_loss`.

    Attributes
    ----------
    lipschitz : float or None
        A bound on the second derivative in ``eta``, if there is one. `catalog.sparse_regression` takes its
        default ``rho``, the inverse of a step size, from it.
    asymmetry : str or None
        The reason why the residuals are not symmetric about zero under the loss's model, or None if they
        are. If there is a reason, a depth without score weights gets a note that quotes it, and the
        sign-flip test refuses that depth.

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
        """Return the derivative of the loss in ``eta``, as finite numbers in the shape of ``eta``."""
        raise NotImplementedError

    def check(self, y: Data) -> None:
        """Raise `InputError` if the loss is not defined for some of the responses ``y.value``."""

    def predictor_size(self, y: Array) -> Array | float:
        """Return the size by which ``eta`` typically varies. The default is the spread of the responses.

        A coefficient whose effect on ``eta`` is tiny beside this size is treated as zero.
        """
        return spread(y)

    def distances(self, eta: Array, y: Array) -> Array | None:
        """Return how far each fit is from its response, or None if the size of `derivative` shows that.

        They lead the search for the deepest score-weighted fit to the data. No depth depends on them.
        """
        return None

    # `dm.data` may guess that an entry such as 6e-17 stands for 0. The decorator then also computes the
    # residuals from the numbers as they were stored, so that a solve can check whether the guess mattered.
    @repeated_as_stored
    def residuals(self, eta: Data, y: Data) -> Data:
        """Return `derivative` with a bound on its rounding error. A subclass need not override this.

        The derivative is also evaluated with ``eta`` and ``y`` moved by their errors, once each way. The
        difference of the two is the error bound. Where the two differ in sign, the residual is set to zero.
        A jump at a kink of the loss is no error, and so is left out of the bound.
        """
        self.check(y)
        middle = self._checked_derivative(eta.value, y.value)
        below, above = self._slopes_around(eta, y)
        error = np.where(self._is_on_kink(eta, y, below, above), 0.0, np.abs(above - below))
        value = np.where(np.sign(below) != np.sign(above), 0.0, middle)
        return replace(eta, value=value, rtol=4 * EPSILON, atol=error, name="the residuals")

    def one_sided_slopes(self, eta: Data, y: Data) -> tuple[Data, Data]:
        """Return the derivatives from the left and from the right. Both are `residuals`, except on a kink.

        A sample is on a kink if the derivative jumps within the rounding errors of ``eta`` and ``y``.

        :meta private:
        """
        residuals = self.residuals(eta, y)
        below, above = self._slopes_around(eta, y, min_step=_MIN_STEP)
        is_kink = self._is_on_kink(eta, y, below, above)
        left = replace(residuals, value=np.where(is_kink, below, residuals.value))
        right = replace(residuals, value=np.where(is_kink, above, residuals.value))
        return left, right

    def _is_on_kink(self, eta: Data, y: Data, below: Array, above: Array) -> Array:
        """Tell where the derivative jumps between the slopes `below` and `above` from `_slopes_around`."""
        return has_jump(below, above, lambda factor: self._slopes_around(eta, y, factor, _MIN_STEP))

    def _slopes_around(
        self, eta: Data, y: Data, factor: float = 1, min_step: float = 0
    ) -> tuple[Array, Array]:
        """Return the derivative with ``eta - y`` lowered, and then raised, by a multiple of its error."""
        eta_step = factor * (eta.error + 2 * EPSILON * np.abs(eta.value) + min_step)
        y_step = factor * y.error
        below = self._checked_derivative(eta.value - eta_step, y.value + y_step)
        above = self._checked_derivative(eta.value + eta_step, y.value - y_step)
        return below, above

    def _checked_derivative(self, eta: Array, y: Array) -> Array:
        """Call `derivative`, and raise `InputError` unless it returns one finite number per response."""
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


def _refuse_responses(y: Data, is_wrong: Array, requirement: str) -> None:
    """Raise `InputError` for the first response that `is_wrong`, if there is one."""
    if is_wrong.any():
        first = tuple(np.argwhere(is_wrong)[0])
        raise InputError(f"{y.name} is {y.value[first]:g}{position(first, y.labels)}, but {requirement}.")


@dataclass(frozen=True)
class Squared(Loss):
    """The squared loss ``(eta - y)**2 / 2``.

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
    """Huber's loss, which is quadratic within ``delta`` of the response and linear beyond.

    Parameters
    ----------
    delta : float
        The value of ``|eta - y|`` at which the loss turns linear, in the units of the response.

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

    def distances(self, eta: Array, y: Array) -> Array:
        """Return ``abs(eta - y)``."""
        return np.abs(eta - y)


@dataclass(frozen=True)
class Quantile(Loss):
    """The check loss ``max((1 - level) * (eta - y), level * (y - eta))`` of quantile regression.

    Use it with ``score_weighted=True``. A plain count sees only the signs of the residuals, and so prefers
    the median fit at every level.

    Parameters
    ----------
    level : float
        Between 0 and 1.

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. *Econometrica* 46, 33-50.

    Examples
    --------
    >>> dm.losses.Quantile(0.75).derivative(np.array([0.5, 1.0, 3.0]), np.array([1.0, 1.0, 1.0]))
    array([-0.75,  0.  ,  0.25])
    """

    level: float = 0.5

    def __post_init__(self) -> None:
        if number(self.level, "level", above=0, below=1) != 0.5:
            # The class is frozen, so an ordinary assignment would fail.
            object.__setattr__(
                self, "asymmetry", "the residual of a quantile other than the median is skewed"
            )

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``1 - level`` where the fit is above the response, ``-level`` below it, and 0 on it."""
        return (eta > y) * (1 - self.level) - (eta < y) * self.level

    def distances(self, eta: Array, y: Array) -> Array:
        """Return ``abs(eta - y)``."""
        return np.abs(eta - y)


@dataclass(frozen=True)
class Logistic(Loss):
    """The logistic loss ``log(1 + exp(eta)) - y * eta``, for labels 0 and 1.

    Examples
    --------
    >>> dm.losses.Logistic().derivative(np.array([0.0, 0.0]), np.array([0.0, 1.0]))
    array([ 0.5, -0.5])
    """

    lipschitz = 0.25
    asymmetry = "the residual of a binary response is skewed"

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``expit(eta) - y``. The result keeps its sign even where it would underflow."""
        # For y = 1 the result is -expit(-eta), which avoids the cancellation in expit(eta) - 1.
        sign = 1 - 2 * np.rint(y)
        return sign * np.maximum(scipy.special.expit(sign * eta), _MIN_FITTED_MEAN)

    def check(self, y: Data) -> None:
        """Refuse labels other than 0 and 1."""
        _refuse_responses(
            y, (y.value != 0) & (y.value != 1), "the logistic loss needs labels 0 and 1. Recode them"
        )

    def predictor_size(self, y: Array) -> Array | float:
        """Return 1, since log-odds have no unit."""
        return 1.0


@dataclass(frozen=True)
class Poisson(Loss):
    """The Poisson loss ``exp(eta) - y * eta``, for nonnegative responses.

    Parameters
    ----------
    bounded : bool
        Use the derivative ``(P(Y > y) - P(Y < y)) / 2`` instead, where ``Y`` is Poisson with the mean
        ``exp(eta)``. It has mean zero under that model, and lies between -1/2 and 1/2. So one huge count
        cannot take most of the weight in a score-weighted depth. The responses must be whole numbers.

    Examples
    --------
    >>> eta, y = np.zeros(3), np.array([0.0, 3.0, 100.0])
    >>> dm.losses.Poisson().derivative(eta, y)
    array([  1.,  -2., -99.])
    >>> dm.losses.Poisson(bounded=True).derivative(eta, y).round(3)
    array([ 0.316, -0.45 , -0.5  ])
    """

    bounded: bool = False
    asymmetry = "the residual of a count is skewed"

    def __post_init__(self) -> None:
        flag(self.bounded, "bounded")

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return ``exp(eta) - y``, or the bounded derivative."""
        mean = np.maximum(np.exp(eta), _MIN_FITTED_MEAN)
        if not self.bounded:
            return mean - y
        counts = np.rint(y)
        above = scipy.special.pdtrc(counts, mean)
        below = np.where(counts > 0, scipy.special.pdtr(np.maximum(counts - 1, 0), mean), 0.0)
        return (above - below) / 2

    def distances(self, eta: Array, y: Array) -> Array:
        """Return the distance between ``log(1 + exp(eta))`` and ``log(1 + y)``."""
        return np.abs(np.logaddexp(0, eta) - np.log1p(y))

    def check(self, y: Data) -> None:
        """Refuse negative counts, and for the bounded derivative any that are not whole."""
        _refuse_responses(
            y, y.value < 0, "the Poisson loss needs counts. Remove the negative ones, or change the loss"
        )
        if self.bounded:
            requirement = "the bounded Poisson loss needs whole counts. For rates, use Poisson()"
            _refuse_responses(y, np.abs(y.value - np.rint(y.value)) > y.error, requirement)

    def predictor_size(self, y: Array) -> Array | float:
        """Return 1, since log-rates have no unit."""
        return 1.0


class Custom(Loss):
    """A loss that a user gives as a function, or as the derivative of one.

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
        self._function = function
        self._derivative = derivative
        self.lipschitz = lipschitz
        self.asymmetry = asymmetry
        self._name = getattr(function or derivative, "__name__", "Custom")

    def derivative(self, eta: Array, y: Array) -> Array:
        """Return the given derivative, or differentiate the function."""
        if self._derivative is not None:
            return self._derivative(eta, y)
        assert self._function is not None
        values = convert(self._function(eta, y), f"The loss {self._name}").value
        if values.shape != eta.shape:
            return values  # `residuals` then reports the wrong shape.
        return optional_module("autograd", "autodiff").elementwise_grad(self._function)(eta, y)


# The strings that ``loss=`` accepts. The docstring of `as_loss` lists them too.
_BY_NAME = {"squared": Squared, "huber": Huber, "logistic": Logistic, "poisson": Poisson}


#: A loss, its class or its name, or a function ``(eta, y)`` of its values.
LossLike: TypeAlias = Loss | type[Loss] | str | Callable[[np.ndarray, np.ndarray], np.ndarray]


def as_loss(loss: LossLike | None) -> Loss:
    """Return the loss that a notion's ``loss`` argument stands for.

    Parameters
    ----------
    loss : Loss, str, callable or None
        None stands for `Squared`, and a function is wrapped in `Custom`. The names are ``"squared"``,
        ``"huber"``, ``"logistic"`` and ``"poisson"``.

    Returns
    -------
    Loss

    Examples
    --------
    >>> dm.losses.as_loss("huber")
    Huber(delta=1.345)
    """
    if isinstance(loss, str) and loss == "quantile":
        raise InputError('loss="quantile" lacks its level. Pass dm.losses.Quantile(level).')
    if loss is None:
        loss = "squared"
    return resolve(loss, "loss", Loss, _BY_NAME, Custom)

"""Sparsity penalties. ``lam`` is on the scale of the summed loss: scikit-learn's ``alpha`` times n."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import cvxpy as cp
import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import Data, data, read_weights
from depthmodel.inputs.labels import are_same_names, order_of
from depthmodel.inputs.options import number
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT, ROUNDING

__all__ = [
    "L0",
    "MCP",
    "SCAD",
    "Bridge",
    "ElasticNet",
    "GroupL0",
    "GroupLasso",
    "HardRidge",
    "Lasso",
    "Nuclear",
    "Penalty",
    "Thresholding",
]

_UNBOUNDED = 1e300  # A few more doublings would overflow.
_BISECTIONS = 120  # Twice the bits of float64, for a root that is far below its bracket.


@dataclass(frozen=True)
class Penalty:
    """A penalty on each coefficient's size. Subclasses define `slope`.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.1.

    Examples
    --------
    >>> class Logarithmic(dm.penalties.Penalty):
    ...     def slope(self, sizes):
    ...         return self.lam / (1 + sizes)
    >>> Logarithmic(3.0).gradient(np.array([0.0, 0.5, -2.0, 5.0]))
    array([ 0. ,  2. , -1. ,  0.5])
    """

    lam: float
    _limits: ClassVar[dict[str, dict[str, float]]] = {}  # The ranges of a subclass's own parameters.

    def __post_init__(self) -> None:
        number(self.lam, "lam", at_least=0)
        for name, limits in self._limits.items():
            number(getattr(self, name), name, **limits)

    @property
    def threshold(self) -> float:
        """The largest gradient that leaves a coefficient at zero."""
        return self.lam

    def slope(self, sizes: Array) -> Array:
        """Return the derivative at positive sizes."""
        raise NotImplementedError

    def gradient(self, beta: Array) -> Array:
        """Return gamma: the penalty's gradient on the support, and zero off it."""
        gamma, support = np.zeros(beta.shape), beta != 0
        if support.any():
            gamma[support] = np.sign(beta[support]) * self.slope(np.abs(beta[support]))
        return gamma

    def matched_to(self, X: Data) -> Penalty:
        """Return this penalty with anything that is labelled in the order of the columns of `X`."""
        return self

    def slack_set(self, slack: cp.Expression, beta: Array) -> list[cp.Constraint]:
        """Return the constraints on the slack at `beta`."""
        return [cp.multiply(slack, np.where(beta != 0, 1.0, 0.0)) == 0, cp.abs(slack) <= self.threshold]


class Lasso(Penalty):
    """``lam * abs(t)``.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.

    References
    ----------
    Tibshirani, R. (1996). Regression shrinkage and selection via the lasso. *Journal of the Royal Statistical
    Society B* 58, 267-288.

    Examples
    --------
    >>> dm.penalties.Lasso(1.0).gradient(np.array([0.0, 0.5, -2.0, 5.0]))
    array([ 0.,  1., -1.,  1.])
    """

    def slope(self, sizes: Array) -> Array:
        """Return ``lam``."""
        return np.full(sizes.shape, float(self.lam))


class Nuclear(Lasso):
    """``lam`` times the sum of the singular values, for `catalog.reduced_rank_regression`.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.

    References
    ----------
    She, Y. (2013). Reduced rank vector generalized linear models for feature extraction. *Statistics and Its
    Interface* 6, 197-209.

    Examples
    --------
    >>> dm.penalties.Nuclear(2.0).gradient(np.array([3.0, 0.5, 0.0]))
    array([2., 2., 0.])
    """


class L0(Penalty):
    """``lam**2 / 2`` for each nonzero coefficient.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.

    References
    ----------
    She, Y. (2012). An iterative algorithm for fitting nonconvex penalized generalized linear models with
    grouped predictors. *Computational Statistics & Data Analysis* 56, 2976-2990.

    Examples
    --------
    >>> penalty = dm.penalties.L0(1.5)
    >>> penalty.threshold, penalty.gradient(np.array([0.0, 2.0]))
    (1.5, array([0., 0.]))
    """

    def slope(self, sizes: Array) -> Array:
        """Return zero."""
        return np.zeros(sizes.shape)


@dataclass(frozen=True)
class _WithRidge(Penalty):
    eta: float
    _limits = {"eta": {"at_least": 0}}


class ElasticNet(_WithRidge):
    """``lam * abs(t) + eta * t**2 / 2``.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
    eta : float
        The weight of the ridge term.

    References
    ----------
    Zou, H. and Hastie, T. (2005). Regularization and variable selection via the elastic net. *Journal of the
    Royal Statistical Society B* 67, 301-320.

    Examples
    --------
    >>> dm.penalties.ElasticNet(1.0, 0.5).gradient(np.array([0.0, 0.5, -2.0, 5.0]))
    array([ 0.  ,  1.25, -2.  ,  3.5 ])
    """

    def slope(self, sizes: Array) -> Array:
        """Return ``lam + eta * t``."""
        return self.lam + self.eta * sizes


class HardRidge(_WithRidge):
    """``eta * t**2 / 2``, plus ``lam**2 / (2 + 2 * eta)`` for each nonzero coefficient.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
    eta : float
        The weight of the ridge term.

    References
    ----------
    She, Y. (2012). An iterative algorithm for fitting nonconvex penalized generalized linear models with
    grouped predictors. *Computational Statistics & Data Analysis* 56, 2976-2990.

    Examples
    --------
    >>> dm.penalties.HardRidge(1.0, 0.5).gradient(np.array([0.0, 0.5, -2.0, 5.0]))
    array([ 0.  ,  0.25, -1.  ,  2.5 ])
    """

    def slope(self, sizes: Array) -> Array:
        """Return ``eta * t``."""
        return self.eta * sizes


@dataclass(frozen=True)
class SCAD(Penalty):
    """The lasso up to ``lam``, flattening to a constant at ``a * lam``.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
    a : float
        Above 2.

    References
    ----------
    Fan, J. and Li, R. (2001). Variable selection via nonconcave penalized likelihood and its oracle
    properties. *Journal of the American Statistical Association* 96, 1348-1360.

    Examples
    --------
    >>> dm.penalties.SCAD(1.0, a=3.0).gradient(np.array([0.0, 0.5, -2.0, 5.0]))
    array([ 0. ,  1. , -0.5,  0. ])
    """

    a: float = 3.7
    _limits = {"a": {"above": 2}}

    def slope(self, sizes: Array) -> Array:
        """Return ``(a * lam - t) / (a - 1)``, kept between 0 and ``lam``."""
        return np.clip((self.a * self.lam - sizes) / (self.a - 1), 0, self.lam)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty, constant from ``gamma * lam`` on.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
    gamma : float
        At least 1.

    References
    ----------
    Zhang, C.-H. (2010). Nearly unbiased variable selection under minimax concave penalty. *The Annals of
    Statistics* 38, 894-942.

    Examples
    --------
    >>> dm.penalties.MCP(1.0, gamma=4.0).gradient(np.array([0.0, 0.5, -2.0, 5.0]))
    array([ 0.   ,  0.875, -0.5  ,  0.   ])
    """

    gamma: float = 3.0
    _limits = {"gamma": {"at_least": 1}}

    def slope(self, sizes: Array) -> Array:
        """Return the positive part of ``lam - t / gamma``."""
        return np.maximum(self.lam - sizes / self.gamma, 0)


@dataclass(frozen=True)
class Bridge(Penalty):
    """``lam * abs(t)**r``, for ``0 < r < 1``.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
    r : float
        The exponent.

    References
    ----------
    Frank, I. E. and Friedman, J. H. (1993). A statistical view of some chemometrics regression tools.
    *Technometrics* 35, 109-135.

    Examples
    --------
    >>> penalty = dm.penalties.Bridge(1.0, r=0.5)
    >>> penalty.threshold, penalty.gradient(np.array([0.0, 4.0]))
    (1.5, array([0.  , 0.25]))
    """

    r: float = 0.5
    _limits = {"r": {"above": 0, "below": 1}}

    @property
    def threshold(self) -> float:
        """Where the penalty's proximal map jumps from zero."""
        return (2 - self.r) / (2 - 2 * self.r) * (2 * self.lam * (1 - self.r)) ** (1 / (2 - self.r))

    def slope(self, sizes: Array) -> Array:
        """Return ``lam * r * t**(r - 1)``."""
        return self.lam * self.r * sizes ** (self.r - 1)


@dataclass(frozen=True)
class Thresholding(Penalty):
    """The penalty that a thresholding rule induces.

    Parameters
    ----------
    lam : float
    rule : callable
        ``rule(t, lam)`` for one number ``t >= 0``. It must never decrease, stay between 0 and ``t``,
        and grow without bound.

    References
    ----------
    She, Y. (2012). An iterative algorithm for fitting nonconvex penalized generalized linear models with
    grouped predictors. *Computational Statistics & Data Analysis* 56, 2976-2990.

    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.1.

    Examples
    --------
    Soft thresholding induces the lasso.

    >>> soft = dm.penalties.Thresholding(1.0, lambda t, lam: max(t - lam, 0))
    >>> soft.gradient(np.array([0.0, 0.5, -2.0, 5.0])).round(9)
    array([ 0.,  1., -1.,  1.])
    """

    rule: Callable[[float, float], float]

    @property
    def threshold(self) -> float:
        """The largest input that the rule sends to zero."""
        return self._inverse(0.0)

    def slope(self, sizes: Array) -> Array:
        """Return the rule's inverse at each size, less the size."""
        excess = np.array([self._inverse(size) - size for size in sizes])
        return np.where(excess <= ROUNDING * sizes, 0.0, excess)

    def _inverse(self, size: float) -> float:
        """Return ``sup {t : rule(t) <= size}`` by bisection."""
        low, high = size, 2 * max(size, self.lam) or 1.0
        while self._apply(high) <= size:
            low, high = high, 2 * high
            if high > _UNBOUNDED:
                raise InputError(f"The thresholding rule never exceeds {size:g}. It must grow without bound.")
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._apply(middle) <= size else (low, middle)
        return low

    def _apply(self, t: float) -> float:
        value = float(data(self.rule(np.float64(t), self.lam), "The thresholding rule's value", ndim=0).value)
        if not 0 <= value <= t * (1 + AGREEMENT):
            raise InputError(f"The thresholding rule maps {t:g} to {value:g}. It must shrink towards zero.")
        return value


@dataclass(frozen=True, eq=False)
class _Grouped(Penalty):
    """A penalty on the Euclidean norm of each group of coefficients, or of rows of a matrix."""

    groups: Sequence[Hashable | Sequence[int]]
    weights: Sequence[float] | None = None

    def matched_to(self, X: Data) -> Penalty:
        """Match labelled groups to the columns, and labelled weights to the groups."""
        groups = tables.as_list(self.groups)
        if any(np.ndim(label) for label in groups):
            return self
        weights = None if self.weights is None else read_weights(self.weights)
        names = tuple(dict.fromkeys(groups))
        # Weights without the groups' names go with the groups in the order in which they were given.
        is_named = weights is not None and are_same_names(weights.labels[0], names)
        if tables.is_table(self.groups) and len(groups) == X.shape[1]:
            own = tables.labels_of(self.groups)[0]
            # An index that only counts the rows names no columns.
            if own is not None and (list(own) != list(range(len(own))) or are_same_names(own, X.labels[1])):
                order = order_of(own, X.labels[1], f"groups and {X.name}")
                groups = groups if order is None else [groups[place] for place in order]
        if weights is None or len(weights) != len(names):
            return replace(self, groups=groups)
        by_name = dict(zip(weights.labels[0] if is_named else names, weights.value))
        return replace(self, groups=groups, weights=[by_name[name] for name in dict.fromkeys(groups)])

    def _members(self, count: int) -> list[tuple[Array, float]]:
        """Return the indices and the weight of each group."""
        labels: list = list(self.groups)
        if labels and all(np.ndim(label) == 1 for label in labels):
            members = [np.asarray(group, dtype=int) for group in labels]
        else:
            members = [np.flatnonzero([label == key for label in labels]) for key in dict.fromkeys(labels)]
        if sorted(index for group in members for index in group) != list(range(count)):
            raise InputError(
                f"groups does not cover the {count} coefficients once each. Pass one label per column of X, "
                "or lists of column positions that do not overlap."
            )
        size = len(members)
        weights = np.ones(size) if self.weights is None else read_weights(self.weights).value
        if len(weights) != size or (weights < 0).any():
            raise InputError(f"weights does not fit. Pass one nonnegative number for each of {size} groups.")
        return list(zip(members, weights))

    def gradient(self, beta: Array) -> Array:
        """Return gamma: the gradient in the nonzero groups."""
        gamma = np.zeros(beta.shape)
        for group, weight in self._members(len(beta)):
            if size := np.linalg.norm(beta[group]):
                gamma[group] = weight * self.slope(np.array([size]))[0] * beta[group] / size
        return gamma

    def slack_set(self, slack: cp.Expression, beta: Array) -> list[cp.Constraint]:
        """Return a ball for each zero group, and no slack for the others."""
        return [
            slack[group] == 0
            if beta[group].any()
            else cp.norm(cp.vec(slack[group], order="C")) <= weight * self.lam
            for group, weight in self._members(len(beta))
        ]


class GroupLasso(_Grouped):
    """``lam`` times the sum of the groups' Euclidean norms.

    Parameters
    ----------
    lam : float
    groups : sequence
        A label for each column of ``X``, or a list of column positions for each group. A Series is
        matched to the columns by name.
    weights : sequence of float, optional
        A factor on ``lam`` for each group, in order of first appearance, or a Series by group.

    References
    ----------
    Yuan, M. and Lin, Y. (2006). Model selection and estimation in regression with grouped variables. *Journal
    of the Royal Statistical Society B* 68, 49-67.

    Examples
    --------
    >>> dm.penalties.GroupLasso(1.0, ["a", "a", "b"]).gradient(np.array([3.0, 4.0, 0.0]))
    array([0.6, 0.8, 0. ])
    """

    slope = Lasso.slope


class GroupL0(_Grouped):
    """``lam**2 / 2`` for each nonzero group.

    Parameters
    ----------
    lam, groups, weights
        As for `GroupLasso`.

    References
    ----------
    She, Y. (2012). An iterative algorithm for fitting nonconvex penalized generalized linear models with
    grouped predictors. *Computational Statistics & Data Analysis* 56, 2976-2990.

    Examples
    --------
    >>> penalty = dm.penalties.GroupL0(1.5, [[0, 1], [2]])
    >>> penalty.threshold, penalty.gradient(np.array([3.0, 4.0, 0.0]))
    (1.5, array([0., 0., 0.]))
    """

    slope = L0.slope

"""Sparsity penalties, for the depth of a penalised regression.

A penalised fit ``beta`` solves the estimating equation ``sum(loss gradients) + gamma + s = 0``. Here
``gamma`` is the gradient of the penalty at the nonzero coefficients. The slack ``s`` is zero there, and at
each zero coefficient it may take any value up to a threshold. `catalog.penalized_regression` builds its depth
from that equation, as in She, Tang and Liu, *On Generalization and Computation of Tukey's Depth: Part II*,
Section 3.1. So a penalty supplies a gradient and a set for the slack, and never its own values.

``lam`` is on the scale of the summed loss, so it is scikit-learn's ``alpha`` times n. In the formulas below,
``t`` is one coefficient. To write your own penalty, subclass `Penalty` or give a rule to `Thresholding`.
"""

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
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, ROUNDING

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

# The bracket for the inverse of a thresholding rule stops growing at this size, just short of overflow.
_MAX_BRACKET = 1e300
# The bisection takes this many steps. That is about twice the bits of float64, so that a root far below the
# top of its bracket still gets full precision.
_BISECTION_STEPS = 120


@dataclass(frozen=True)
class Penalty:
    """The base class of the penalties: a sum of one function of each coefficient's absolute value.

    A subclass must define `slope`, the derivative of that function. Everything else has a default:

    - Override `threshold` if the bound on the slack at a zero coefficient is not ``lam``.
    - Override `gradient` and `slack_set` if the penalty is not a sum over single coefficients.
    - Override `matched_to` if the penalty holds labelled values for the columns of ``X``.
    - For further parameters, decorate the subclass with ``@dataclass(frozen=True)`` and add them as fields,
      as `SCAD` does.

    Pass an instance to `catalog.penalized_regression`; it needs no registration. To add a penalty to the
    package itself, define it in this module, list it in ``__all__``, and give the valid ranges of its further
    parameters in ``_parameter_ranges``.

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
    # For each further parameter of a subclass, the bounds that `depthmodel.inputs.options.number` checks.
    _parameter_ranges: ClassVar[dict[str, dict[str, float]]] = {}

    def __post_init__(self) -> None:
        number(self.lam, "lam", at_least=0)
        for name, bounds in self._parameter_ranges.items():
            number(getattr(self, name), name, **bounds)

    @property
    def threshold(self) -> float:
        """The bound on the slack: the largest gradient of the loss at which a coefficient stays zero."""
        return self.lam

    def slope(self, sizes: Array) -> Array:
        """Return the derivative of the penalty at each of the `sizes`, which are positive absolute values."""
        raise NotImplementedError

    def gradient(self, beta: Array) -> Array:
        """Return the gradient of the penalty at the nonzero entries of `beta`, and zero at the others."""
        gradient = np.zeros(beta.shape)
        support = beta != 0
        if support.any():
            gradient[support] = np.sign(beta[support]) * self.slope(np.abs(beta[support]))
        return gradient

    def matched_to(self, X: Data) -> Penalty:
        """Return this penalty with its labelled values, if it has any, in the order of the columns of `X`."""
        return self

    def slack_set(self, slack: cp.Expression, beta: Array) -> list[cp.Constraint]:
        """Return the CVXPY constraints on a slack that has the shape of `beta`.

        By default the slack is zero where `beta` is not, and at most `threshold` in absolute value.
        """
        return [cp.multiply(slack, np.where(beta != 0, 1.0, 0.0)) == 0, cp.abs(slack) <= self.threshold]


class Lasso(Penalty):
    """The lasso, ``lam * abs(t)``.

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
    """The nuclear norm: ``lam`` times the sum of the singular values, for `catalog.reduced_rank_regression`.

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
    """The penalty of hard thresholding, ``lam**2 / 2`` for each nonzero coefficient.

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
    """A penalty that includes the ridge term ``eta * t**2 / 2``."""

    eta: float
    _parameter_ranges = {"eta": {"at_least": 0}}


class ElasticNet(_WithRidge):
    """The elastic net, ``lam * abs(t) + eta * t**2 / 2``.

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
    """The ridge term ``eta * t**2 / 2``, plus ``lam**2 / (2 + 2 * eta)`` for each nonzero coefficient.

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
    """The smoothly clipped absolute deviation: the lasso up to ``lam``, and constant from ``a * lam`` on.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
    a : float
        The multiple of ``lam`` at which the penalty becomes constant. It must be above 2.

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
    _parameter_ranges = {"a": {"above": 2}}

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
        The multiple of ``lam`` at which the penalty becomes constant. It must be at least 1.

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
    _parameter_ranges = {"gamma": {"at_least": 1}}

    def slope(self, sizes: Array) -> Array:
        """Return the positive part of ``lam - t / gamma``."""
        return np.maximum(self.lam - sizes / self.gamma, 0)


@dataclass(frozen=True)
class Bridge(Penalty):
    """The bridge penalty ``lam * abs(t)**r``, for ``0 < r < 1``.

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
    _parameter_ranges = {"r": {"above": 0, "below": 1}}

    @property
    def threshold(self) -> float:
        """The input at which the penalty's proximal map jumps away from zero."""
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
        Not negative. It is passed to the rule.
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
        """Return the rule's inverse at each size, minus that size. A difference within rounding is zero."""
        # The rule is the penalty's proximal map, so it maps ``size + slope(size)`` to ``size``.
        excess = np.array([self._inverse(size) - size for size in sizes])
        return np.where(excess <= ROUNDING * sizes, 0.0, excess)

    def _inverse(self, size: float) -> float:
        """Return ``sup {t : rule(t) <= size}`` by bisection."""
        low = size
        high = 2 * max(size, self.lam) or 1.0
        while self._apply_rule(high) <= size:
            low = high
            high = 2 * high
            if high > _MAX_BRACKET:
                raise InputError(f"The thresholding rule never exceeds {size:g}. It must grow without bound.")
        for _ in range(_BISECTION_STEPS):
            middle = (low + high) / 2
            if self._apply_rule(middle) <= size:
                low = middle
            else:
                high = middle
        return low

    def _apply_rule(self, t: float) -> float:
        """Return the rule's value at `t`, after checking that it lies between 0 and `t`."""
        value = float(data(self.rule(np.float64(t), self.lam), "The thresholding rule's value", ndim=0).value)
        if not 0 <= value <= t * (1 + AGREEMENT_RTOL):
            raise InputError(f"The thresholding rule maps {t:g} to {value:g}. It must shrink towards zero.")
        return value


@dataclass(frozen=True, eq=False)
class _GroupPenalty(Penalty):
    """A penalty on the Euclidean norm of each group of coefficients, or of each group of rows of a matrix.

    A subclass defines `slope` as the derivative in that norm. `GroupLasso` describes the parameters.
    """

    groups: Sequence[Hashable | Sequence[int]]
    weights: Sequence[float] | None = None

    def matched_to(self, X: Data) -> Penalty:
        """Match labelled groups to the columns of `X`, and labelled weights to the groups."""
        groups = tables.as_list(self.groups)
        if any(np.ndim(label) for label in groups):
            return self  # The groups are lists of positions, which have no labels to match.
        weights = None
        if self.weights is not None:
            weights = read_weights(self.weights)
        # Weights that lack the names of the groups go with the groups in the order in which those were given.
        names = tuple(dict.fromkeys(groups))
        weight_names = names
        if weights is not None and are_same_names(weights.labels[0], names):
            weight_names = weights.labels[0]

        groups = self._in_column_order(groups, X)
        if weights is None or len(weights) != len(names):
            return replace(self, groups=groups)
        by_name = dict(zip(weight_names, weights.value))
        return replace(self, groups=groups, weights=[by_name[name] for name in dict.fromkeys(groups)])

    def _in_column_order(self, groups: list, X: Data) -> list:
        """Put the group labels in the order of the columns of `X`, if they came indexed by column names."""
        if not tables.is_table(self.groups) or len(groups) != X.shape[1]:
            return groups
        index = tables.labels_of(self.groups)[0]
        if index is None:
            return groups
        # The default index 0, 1, 2, ... names no columns, unless the columns have those very names.
        if list(index) == list(range(len(index))) and not are_same_names(index, X.labels[1]):
            return groups
        order = order_of(index, X.labels[1], f"groups and {X.name}")
        if order is None:
            return groups
        return [groups[position] for position in order]

    def _indices_and_weights(self, count: int) -> list[tuple[Array, float]]:
        """Return the indices and the weight of each group. The groups must partition `count` coefficients."""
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
        if self.weights is None:
            weights = np.ones(size)
        else:
            weights = read_weights(self.weights).value
        if len(weights) != size or (weights < 0).any():
            raise InputError(f"weights does not fit. Pass one nonnegative number for each of {size} groups.")
        return list(zip(members, weights))

    def gradient(self, beta: Array) -> Array:
        """Return the gradient of the penalty in the nonzero groups of `beta`, and zero in the others."""
        gradient = np.zeros(beta.shape)
        for group, weight in self._indices_and_weights(len(beta)):
            norm = np.linalg.norm(beta[group])
            if norm:
                gradient[group] = weight * self.slope(np.array([norm]))[0] * beta[group] / norm
        return gradient

    def slack_set(self, slack: cp.Expression, beta: Array) -> list[cp.Constraint]:
        """Return constraints that make the slack zero in each nonzero group, and bound its norm elsewhere."""
        constraints = []
        for group, weight in self._indices_and_weights(len(beta)):
            if beta[group].any():
                constraints.append(slack[group] == 0)
            else:
                constraints.append(cp.norm(cp.vec(slack[group], order="C")) <= weight * self.lam)
        return constraints


class GroupLasso(_GroupPenalty):
    """The group lasso: ``lam`` times the sum of the groups' Euclidean norms.

    Parameters
    ----------
    lam : float
        Not negative, and on the scale of the summed loss.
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


class GroupL0(_GroupPenalty):
    """The penalty of hard thresholding by groups, ``lam**2 / 2`` for each nonzero group.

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

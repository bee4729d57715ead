"""Evaluate CVXPY's expression trees, and recognise a few patterns in them.

CVXPY evaluates an expression at the values that are stored in its variables. `evaluate` takes the values as
an argument instead, so nothing here changes a user's variable. The other functions recognise constants,
comparisons and bounds on norms. CVXPY does not document how it builds its trees, so a recognised pattern
counts only as a guess until it has been compared with the values of the tree.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.errors import InputError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import Promote, broadcast_to, is_nonpositivity
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.tolerances import AGREEMENT_RTOL

# The values of some CVXPY variables, by their ids.
Values = dict[int, Any]

# The name of the norm that each of these atoms computes. The 2-norm is recognised separately.
_NORM_OF_ATOM = {
    cp.abs: "abs",
    cp.sigma_max: "spectral",
    cp.normNuc: "nuclear",
    cp.norm1: "1",
    cp.norm_inf: "inf",
}
# The argument ``ord`` with which np.linalg.norm computes each norm.
_NUMPY_ORDERS: dict[str, Any] = {"abs": 1, "1": 1, "2": 2, "inf": np.inf, "spectral": 2, "nuclear": "nuc"}


def evaluate(expression: cp.Expression, values: Values | None = None, finite: bool = False) -> Array:
    """Return the value of an expression. A variable that is missing from `values` is taken as zero.

    If `finite` is true, infinite constants are taken as zero too.
    """
    with np.errstate(all="ignore"):
        return dense(_evaluate(expression, values or {}, finite)).reshape(expression.shape)


def _evaluate(node: cp.Expression, values: Values, finite: bool) -> Any:
    """Evaluate a tree by recursion. The value of a leaf may be sparse."""
    if isinstance(node, cp.Variable):
        if node.id in values:
            return values[node.id]
        return np.zeros(node.shape)
    if not node.args:
        value = node.value
        if finite and not scipy.sparse.issparse(value):
            return np.where(np.isinf(value), 0, value)
        return value
    if not node.size:
        return np.zeros(node.shape)
    return dense(node.numeric([_evaluate(arg, values, finite) for arg in node.args])).reshape(node.shape)


def check_no_nan(constraint: cp.Constraint) -> None:
    """Raise `InputError` if a constant or a parameter in a constraint holds NaN."""
    if any(np.isnan(evaluate(leaf)).any() for leaf in [*constraint.constants(), *constraint.parameters()]):
        raise InputError(f"The constraint {describe(constraint)} holds NaN. Replace it.")


def is_fixed(node: cp.Expression) -> bool:
    """Tell whether an expression is free of variables."""
    return not node.variables()


def has_coefficients(node: cp.Expression) -> bool:
    """Tell whether an expression or a constraint holds a nonzero constant or parameter."""
    return any(evaluate(leaf).any() for leaf in [*node.constants(), *node.parameters()])


def scalar_value(node: cp.Expression) -> float | None:
    """Return the value of a real scalar constant, even if it is broadcast, and None for anything else."""
    while isinstance(node, Promote | broadcast_to):
        node = node.args[0]
    if node.size == 1 and is_fixed(node) and not node.is_complex():
        return float(evaluate(node).item())
    return None


class ZeroComparison(NamedTuple):
    """A constraint in the form ``expression == 0`` or ``expression <= 0``, as its `operator` says."""

    operator: str
    expression: cp.Expression


def relation(constraint: cp.Constraint) -> ZeroComparison | None:
    """Restate an equality or an inequality as a comparison with zero. Return None for any other cone."""
    kinds = cp.constraints
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return ZeroComparison("==", constraint.expr)
    if isinstance(constraint, kinds.Inequality) or is_nonpositivity(constraint):
        return ZeroComparison("<=", constraint.expr)
    if isinstance(constraint, kinds.NonNeg):
        return ZeroComparison("<=", -constraint.expr)
    return None


@dataclass(frozen=True)
class NormBound:
    """A constraint of the form ``norm(argument) <= radius``, which describes one ball or several.

    Attributes
    ----------
    kind : {"abs", "1", "2", "inf", "spectral", "nuclear"}
        The norm. With ``"abs"``, each entry has a ball of its own.
    argument : cp.Expression
        The affine expression inside the norm.
    axis : int or None
        The axis along which the norm is taken, or None for a norm of the whole argument.
    radius : ndarray
        The radius of each ball.
    """

    kind: str
    argument: cp.Expression
    axis: int | None
    radius: Array

    def group_by_ball(self, array: Array) -> Array:
        """Rearrange an array of the argument's shape so that its first axis runs over the balls."""
        if self.kind == "abs":
            return array.reshape(-1, 1)
        if self.kind in ("spectral", "nuclear"):
            return array[None]
        if self.axis is None:
            return array.reshape(1, -1)
        return np.moveaxis(array, self.axis, -1).reshape(-1, array.shape[self.axis])

    def matches(self, atom: cp.Expression, divisor: float | None) -> bool:
        """Tell whether an atom equals this norm at a random argument.

        With a `divisor`, the atom must equal the squared norm divided by it.
        """
        trial = np.random.default_rng(0).normal(size=self.argument.shape)
        balls = self.group_by_ball(trial)
        expected = np.linalg.norm(balls, _NUMPY_ORDERS[self.kind], axis=1 if balls.ndim == 2 else (1, 2))
        if divisor is not None:
            expected = expected**2 / divisor
        actual = np.ravel(atom.numeric([trial, *map(evaluate, atom.args[1:])]))
        return actual.shape == expected.shape and np.allclose(actual, expected, rtol=AGREEMENT_RTOL, atol=0)


def norm_bound(constraint: cp.Constraint) -> NormBound | None:
    """Recognise a constant bound on one of the norms that `NormBound` lists, or else return None."""
    if not isinstance(constraint, cp.constraints.Inequality):
        return None
    atom, bound = constraint.args
    if not is_fixed(bound) or not atom.args:
        return None
    bound_value = evaluate(bound).astype(float)
    if type(atom) is cp.max and atom.axis is None and atom.args[0].args and bound_value.size == 1:
        atom = atom.args[0]  # A bound on the largest of several norms is a bound on each of them.

    kind = _NORM_OF_ATOM.get(type(atom))
    divisor = None
    if isinstance(atom, cp.quad_over_lin):  # This is how CVXPY represents a sum of squares.
        divisor = scalar_value(atom.args[1])
    if (isinstance(atom, cp.Pnorm) and atom.p == 2) or (divisor is not None and divisor > 0):
        kind = "2"
    axis = getattr(atom, "axis", None)
    if kind is None or not atom.args[0].is_affine() or isinstance(axis, tuple):
        return None
    if bound_value.size > 1 and bound_value.shape != atom.shape:
        return None
    if kind in ("spectral", "nuclear") and atom.args[0].ndim != 2:
        return None

    radius = bound_value
    if divisor is not None:
        # Solve ``norm**2 / divisor <= bound`` for the norm. A negative bound gives a negative radius.
        radius = np.sign(bound_value) * np.sqrt(np.abs(bound_value * divisor))
    guess = NormBound(kind, atom.args[0], axis, np.broadcast_to(radius.ravel(), atom.size))
    if guess.matches(atom, divisor):
        return guess
    return None

"""Evaluate CVXPY's expression trees, and recognise a few shapes in them.

Nothing here changes a user's variable or patches CVXPY. Whatever is recognised is only a guess, which
its caller compares with the value of the tree.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import Promote, broadcast_to, is_nonpositivity
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.tolerances import AGREEMENT

Values = dict[int, Any]


def evaluate(expression: cp.Expression, values: Values | None = None, finite: bool = False) -> Array:
    """Evaluate at the given variable values, and the others at 0. `finite` reads infinite constants as 0."""
    with np.errstate(all="ignore"):
        return dense(_evaluate(expression, values or {}, finite)).reshape(expression.shape)


def _evaluate(node: cp.Expression, values: Values, finite: bool) -> Any:
    if isinstance(node, cp.Variable):
        return values[node.id] if node.id in values else np.zeros(node.shape)
    if not node.args:
        value = node.value
        return np.where(np.isinf(value), 0, value) if finite and not scipy.sparse.issparse(value) else value
    if not node.size:
        return np.zeros(node.shape)
    return dense(node.numeric([_evaluate(arg, values, finite) for arg in node.args])).reshape(node.shape)


def is_fixed(node: cp.Expression) -> bool:
    """Tell whether an expression is free of variables."""
    return not node.variables()


def has_coefficients(node: cp.Expression) -> bool:
    """Tell whether an expression or a constraint holds any number but zero."""
    return any(evaluate(leaf).any() for leaf in [*node.constants(), *node.parameters()])


def scalar(node: cp.Expression) -> float | None:
    """Return the value of a real scalar constant, also if it was promoted to an array."""
    while isinstance(node, Promote | broadcast_to):
        node = node.args[0]
    is_scalar = node.size == 1 and is_fixed(node) and not node.is_complex()
    return float(evaluate(node).item()) if is_scalar else None


def relation(constraint: cp.Constraint) -> tuple[str, Any] | None:
    """Read a constraint as ``expression == 0`` or ``expression <= 0``; None for a cone."""
    kinds = cp.constraints
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return "==", constraint.expr
    if isinstance(constraint, kinds.Inequality) or is_nonpositivity(constraint):
        return "<=", constraint.expr
    return ("<=", -constraint.expr) if isinstance(constraint, kinds.NonNeg) else None


@dataclass(frozen=True)
class NormBound:
    """A constraint that looks like ``norm(argument) <= radius``, along `axis` or over the whole argument."""

    kind: str
    argument: cp.Expression
    axis: int | None
    radius: Array

    def grouped(self, array: Array) -> Array:
        """Arrange an array of the argument's shape with one ball along the first axis after another."""
        if self.kind == "abs":
            return array.reshape(-1, 1)
        if self.kind in ("spectral", "nuclear"):
            return array[None]
        if self.axis is None:
            return array.reshape(1, -1)
        return np.moveaxis(array, self.axis, -1).reshape(-1, array.shape[self.axis])

    def is_faithful(self, atom: cp.Expression, divisor: float | None) -> bool:
        """See at a random argument that an atom is this norm, or its square over any `divisor`."""
        trial = np.random.default_rng(0).normal(size=self.argument.shape)
        order: Any = {"abs": 1, "1": 1, "2": 2, "inf": np.inf, "spectral": 2, "nuclear": "nuc"}[self.kind]
        balls = self.grouped(trial)
        norms = np.linalg.norm(balls, order, axis=1 if balls.ndim == 2 else (1, 2))
        expected = norms if divisor is None else norms**2 / divisor
        found = np.ravel(atom.numeric([trial, *map(evaluate, atom.args[1:])]))
        return found.shape == expected.shape and np.allclose(found, expected, rtol=AGREEMENT, atol=0)


_NORMS = {cp.abs: "abs", cp.sigma_max: "spectral", cp.normNuc: "nuclear", cp.norm1: "1", cp.norm_inf: "inf"}


def norm_bound(constraint: cp.Constraint) -> NormBound | None:
    """Recognise a bound on one of the norms whose balls have a closed form."""
    if not isinstance(constraint, cp.constraints.Inequality):
        return None
    atom, bound = constraint.args
    if not is_fixed(bound) or not atom.args:
        return None
    limit = evaluate(bound).astype(float)
    if type(atom) is cp.max and atom.axis is None and atom.args[0].args and limit.size == 1:
        atom = atom.args[0]
    kind, divisor, axis = _NORMS.get(type(atom)), None, getattr(atom, "axis", None)
    if isinstance(atom, cp.quad_over_lin):
        divisor = scalar(atom.args[1])
    if (isinstance(atom, cp.Pnorm) and atom.p == 2) or (divisor is not None and divisor > 0):
        kind = "2"
    if kind is None or not atom.args[0].is_affine() or isinstance(axis, tuple):
        return None
    needs_matrix = kind in ("spectral", "nuclear")
    if (limit.size > 1 and limit.shape != atom.shape) or (needs_matrix and atom.args[0].ndim != 2):
        return None
    radius = limit if divisor is None else np.sign(limit) * np.sqrt(np.abs(limit * divisor))
    reading = NormBound(kind, atom.args[0], axis, np.broadcast_to(radius.ravel(), atom.size))
    return reading if reading.is_faithful(atom, divisor) else None

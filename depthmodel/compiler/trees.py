"""All reading of CVXPY expression trees.

Nothing here changes a user's variable or patches CVXPY. A node that is not recognised is handled
numerically, through its own ``numeric`` method, so an upgrade can slow this module but not break it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression

from depthmodel.compiler.variables import VariableLayout
from depthmodel.inputs.arrays import Array

Values = dict[int, Any]


def evaluate(expression: Any, values: Values | None = None, finite: bool = False) -> Array:
    """Evaluate at the given variable values, and the others at 0. `finite` reads infinite constants as 0."""
    with np.errstate(all="ignore"):
        return _dense(_evaluate(expression, values or {}, finite)).reshape(expression.shape)


def _evaluate(node: Any, values: Values, finite: bool) -> Any:
    if isinstance(node, cp.Variable):
        return values[node.id] if node.id in values else np.zeros(node.shape)
    if not node.args:
        value = node.value
        return np.where(np.isinf(value), 0, value) if finite and not scipy.sparse.issparse(value) else value
    if not node.size:
        return np.zeros(node.shape)
    return _dense(node.numeric([_evaluate(arg, values, finite) for arg in node.args])).reshape(node.shape)


def _dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _is_fixed(node: Any) -> bool:
    return not node.variables()


def _scalar(node: Any) -> float | None:
    """Return the value of a real scalar constant, also if it was promoted to an array."""
    while isinstance(node, Promote | broadcast_to):
        node = node.args[0]
    is_scalar = node.size == 1 and _is_fixed(node) and not node.is_complex()
    return float(evaluate(node).item()) if is_scalar else None


def summands(node: Any, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
    """Split a sum into scalar multiples of expressions, undoing broadcasts along the first axis."""
    if isinstance(node, AddExpression) and all(arg.shape == node.shape for arg in node.args):
        for arg in node.args:
            yield from summands(arg, factor)
    elif isinstance(node, NegExpression):
        yield from summands(node.args[0], -factor)
    elif isinstance(node, DivExpression) and (divisor := _scalar(node.args[1])):
        yield from summands(node.args[0], factor / divisor)
    elif isinstance(node, cp.multiply) and (scalar := _scalar(node.args[0])) is not None:
        yield from summands(node.args[1], factor * scalar)
    elif isinstance(node, cp.multiply) and (scalar := _scalar(node.args[1])) is not None:
        yield from summands(node.args[0], factor * scalar)
    elif isinstance(node, broadcast_to) and node.args[0].shape == node.shape[1:]:
        yield factor, node.args[0]
    else:
        yield factor, node


def linear_values(expression: Any, layout: VariableLayout, points: Any) -> Iterator[Array]:
    """Evaluate an affine expression, less its constant, at each flat point."""
    constant = evaluate(expression, finite=True)
    # At a point this far out, the constant cannot round the linear part.
    exponent = int(np.frexp(np.abs(constant).max(initial=0))[1])
    far = 2.0 ** min(max(exponent, 0) + 120, 900) if constant.any() else 1.0
    for point in points:
        yield (evaluate(expression, layout.split(point * far), finite=True) - constant) / far


@dataclass(frozen=True)
class LinearMap:
    """A real-linear map from flat variables to arrays, and its adjoint. Both act on stacks."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def then(self, forward: Callable[[Array], Array], adjoint: Callable[[Array], Array]) -> "LinearMap":
        """Compose with a further map."""
        return LinearMap(lambda s: forward(self.forward(s)), lambda z: self.adjoint(adjoint(z)))

    @staticmethod
    def sum(maps: list["LinearMap"]) -> "LinearMap":
        """Add maps with one range."""
        return LinearMap(
            lambda s: np.sum([m.forward(s) for m in maps], axis=0),
            lambda z: np.sum([m.adjoint(z) for m in maps], axis=0),
        )


def linear_map(node: Any, layout: VariableLayout) -> LinearMap:
    """Return the linear part of an affine expression, without a matrix where its structure allows."""
    free = [arg for arg in node.args if not _is_fixed(arg)]
    if node.is_complex() or any(arg.shape != node.shape for arg in free) and type(node) is not MulExpression:
        return _probed_map(node, layout)
    if isinstance(node, cp.Variable):
        return _variable_map(node, layout)
    if isinstance(node, AddExpression):
        return LinearMap.sum([linear_map(arg, layout) for arg in free])
    if isinstance(node, NegExpression):
        return linear_map(free[0], layout).then(np.negative, np.negative)
    if not isinstance(node, MulExpression | DivExpression | cp.multiply) or len(free) != 1:
        return _probed_map(node, layout)
    on_left = node.args[1] is free[0]
    fixed = evaluate(node.args[0 if on_left else 1])
    if type(node) is not MulExpression:
        factor = 1 / fixed if isinstance(node, DivExpression) else fixed
        return linear_map(free[0], layout).then(lambda a: a * factor, lambda z: z * factor)
    if fixed.ndim != 2 or free[0].ndim not in (1, 2):
        return _probed_map(node, layout)
    if on_left and free[0].ndim == 2:
        return linear_map(free[0], layout).then(lambda a: fixed @ a, lambda z: fixed.T @ z)
    right = fixed.T if on_left else fixed
    return linear_map(free[0], layout).then(lambda a: a @ right, lambda z: z @ right.T)


def _variable_map(variable: cp.Variable, layout: VariableLayout) -> LinearMap:
    where, coordinates = layout.slices[variable.id], layout.coordinates[variable.id]

    def adjoint(arrays: Array) -> Array:
        flat = np.zeros((len(arrays), layout.size))
        flat[:, where] = coordinates.flatten(arrays)
        return flat

    return LinearMap(lambda flat: coordinates.restore(flat[:, where]), adjoint)


def _probed_map(node: Any, layout: VariableLayout) -> LinearMap:
    indices = layout.indices(node)
    rows, columns, entries = [], [], []
    units = (np.eye(1, layout.size, index)[0] for index in indices)
    for index, image in zip(indices, linear_values(node, layout, units)):
        rows.append(np.flatnonzero(image))
        columns.append(np.full(len(rows[-1]), index))
        entries.append(image.ravel()[rows[-1]])
    places = (np.concatenate(rows), np.concatenate(columns))
    matrix = scipy.sparse.csr_array((np.concatenate(entries), places), shape=(node.size, layout.size))
    transpose = matrix.conj().T
    return LinearMap(
        lambda flat: (matrix @ flat.T).T.reshape(len(flat), *node.shape),
        lambda arrays: (transpose @ arrays.reshape(len(arrays), -1).T).T.real,
    )


def relation(constraint: cp.Constraint) -> tuple[str, Any] | None:
    """Read a constraint as ``expression == 0`` or ``expression <= 0``; None for a cone."""
    kinds = cp.constraints
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return "==", constraint.expr
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return "<=", constraint.expr
    return ("<=", -constraint.expr) if isinstance(constraint, kinds.NonNeg) else None


def sides(constraint: cp.Constraint) -> list[Any]:
    """Return the expressions whose values decide a constraint."""
    read = relation(constraint)
    return [read[1]] if read else list(constraint.args)


@dataclass(frozen=True)
class NormBound:
    """A constraint ``norm(argument) <= radius``, taken along `axis` or over the whole argument."""

    kind: str
    argument: Any
    axis: int | None
    radius: Array


def norm_bound(constraint: cp.Constraint) -> NormBound | None:
    """Recognise a bound on one of the norms whose balls have a closed form."""
    if not isinstance(constraint, cp.constraints.Inequality):
        return None
    atom, bound = constraint.args
    if not _is_fixed(bound) or not atom.args:
        return None
    radius = evaluate(bound).astype(float)
    if isinstance(atom, cp.max) and atom.axis is None and atom.args[0].args and radius.size == 1:
        atom = atom.args[0]
    if radius.size > 1 and radius.shape != atom.shape or not atom.args[0].is_affine():
        return None
    radius, axis = np.broadcast_to(radius.reshape(atom.shape if radius.size > 1 else ()), atom.shape), None
    kind: str | None
    if isinstance(atom, cp.abs):
        kind = "abs"
    elif isinstance(atom, cp.sigma_max | cp.normNuc):
        kind = "spectral" if isinstance(atom, cp.sigma_max) else "nuclear"
    elif isinstance(atom, cp.quad_over_lin) and not atom.shape and (divisor := _scalar(atom.args[1])):
        kind, radius = "2", np.sign(radius) * np.sqrt(np.abs(radius * divisor))
    else:
        kind = "1" if isinstance(atom, cp.norm1) else "inf" if isinstance(atom, cp.norm_inf) else None
        kind = "2" if isinstance(atom, cp.Pnorm) and atom.p == 2 else kind
        axis = getattr(atom, "axis", None)
    return NormBound(kind, atom.args[0], axis, radius) if kind and not isinstance(axis, tuple) else None


Substitution = dict[int, tuple[cp.Variable, float]]


def in_units(constraint: cp.Constraint, substitution: Substitution) -> cp.Constraint:
    """Restate a constraint with each variable as ``unit * fresh``, and every node of size about 1."""
    args = _in_common_unit([_in_units(arg, substitution) for arg in constraint.args])[0]
    # The last datum of a constraint is its id, which the copy must not share.
    return type(constraint)(*args, *constraint.get_data()[:-1])


def _in_units(node: Any, substitution: Substitution) -> tuple[Any, float]:
    if isinstance(node, cp.Variable):
        return substitution[node.id]
    if _is_fixed(node):
        value = _evaluate(node, {}, False)
        entries = np.abs(value.data if scipy.sparse.issparse(value) else np.asarray(value))
        unit = float(entries[np.isfinite(entries)].max(initial=0))
        if 0.1 <= unit <= 10 and not node.parameters():
            return node, 1.0
        return cp.Constant(value / (unit or 1)), unit
    parts = [_in_units(arg, substitution) for arg in node.args]
    args = [arg for arg, _ in parts]
    degrees = [_degree(node, args, [position]) for position in range(len(args))]
    if all(degrees):
        return node.copy(args), float(np.prod([unit**degree for (_, unit), degree in zip(parts, degrees)]))
    if _degree(node, args, list(range(len(args)))) == 1:
        args, unit = _in_common_unit(parts)
        return node.copy(args), unit
    return node.copy([_times(*part) for part in parts]), 1.0


def _in_common_unit(parts: list[tuple[Any, float]]) -> tuple[list[Any], float]:
    common = max(unit for _, unit in parts) or 1.0
    return [_times(arg, unit / common) for arg, unit in parts], common


def _times(node: Any, factor: float) -> Any:
    if factor == 1:
        return node
    return cp.Constant(node.value * (factor or 1)) if _is_fixed(node) and not factor else factor * node


def _degree(node: Any, args: list[Any], positions: list[int]) -> float:
    """Return the atom's degree of homogeneity in some arguments jointly, or 0 if it has none."""
    rng = np.random.default_rng(0)
    trial = []
    for arg in args:
        value = arg.value if _is_fixed(arg) else rng.uniform(1, 2, arg.shape)
        if not _is_fixed(arg) and arg.ndim == 2 and arg.shape[0] == arg.shape[1]:
            value = value @ value.T + np.eye(len(value))
        trial.append(value)

    def scaled(factor: float) -> Array:
        return _dense(node.numeric([v * factor if i in positions else v for i, v in enumerate(trial)]))

    with np.errstate(all="ignore"):
        base, large, small = scaled(1.0), scaled(2.0**12), scaled(2.0**-12)
        degree = float(np.round(np.log2(np.abs(large).max() / np.abs(base).max()) / 12, 10))
        pairs = ((large, 2.0 ** (12 * degree)), (small, 2.0 ** (-12 * degree)))
        holds = np.isfinite(degree) and all(np.allclose(v / f, base, rtol=1e-8, atol=0) for v, f in pairs)
    return degree if holds else 0.0


def describe(item: Any) -> str:
    """Print an expression or a constraint on one short line."""
    text = " ".join(str(item).split())
    return text if len(text) <= 110 else f"{text[:50]} ... {text[-55:]}"

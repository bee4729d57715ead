"""The linear part of a CVXPY affine expression, as a map on flat vectors.

Reading the tree saves time and memory. Each reading is compared with the expression's own values, and
where they differ the map is found from those values alone.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import (
    MAX_COEFFICIENTS,
    atom_matrix,
    fixed_arguments,
    is_affine_atom,
    is_input,
)
from depthmodel.compiler.expression_trees import evaluate, has_coefficients, scalar
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import InputError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import (
    AddExpression,
    DivExpression,
    MulExpression,
    NegExpression,
    broadcast_to,
)
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.linear_algebra import ArrayLayout, consecutive_slices
from depthmodel.utilities.tolerances import ROUNDING

MAX_PROBED_ENTRIES = 10**10  # Probing evaluates once per entry of the variables. This many take a minute.
_FEW_PROBES = 40  # Up to this many cost no more than looking for a selection.
_READING_RTOL = 1e-11  # A reading and the tree round differently, but by less than this.
_FAR_BITS = 120  # A point this far beyond a constant is out of reach of its rounding.
_MAX_BITS = 900  # This leaves the coefficients room below overflow.

Multiple = tuple[float, cp.Expression]  # A number times an expression.


@dataclass(frozen=True)
class LinearMap:
    """A real-linear map from flat variables to arrays, and its adjoint. Both act on stacks."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def then(self, forward: Callable[[Array], Array], adjoint: Callable[[Array], Array]) -> "LinearMap":
        """Compose with a further map."""
        return LinearMap(lambda s: forward(self.forward(s)), lambda z: self.adjoint(adjoint(z)))

    def times(self, factor: float) -> "LinearMap":
        """Multiply by a number."""
        return self.then(lambda a: a * factor, lambda z: z * factor)

    @staticmethod
    def sum(maps: list["LinearMap"]) -> "LinearMap":
        """Add maps with one range."""
        if len(maps) == 1:
            return maps[0]
        return LinearMap(
            lambda s: np.sum([m.forward(s) for m in maps], axis=0),
            lambda z: np.sum([m.adjoint(z) for m in maps], axis=0),
        )


def linear_values(
    expression: cp.Expression, layout: VariableLayout, points: Iterable[Array]
) -> Iterator[Array]:
    """Evaluate an affine expression, less its constant, at each flat point."""
    constant = evaluate(expression, finite=True)
    exponent = int(np.frexp(np.abs(constant).max(initial=0))[1])
    far = 2.0 ** min(max(exponent, 0) + _FAR_BITS, _MAX_BITS)
    for point in points:
        values = evaluate(expression, layout.split(point * far), finite=True) - constant
        # Terms that cancel out there take the constant with them, which leaves only its negative.
        yield np.where(np.abs(values) <= 4 * np.abs(constant), 0, values) / far


def summands(node: cp.Expression, layout: VariableLayout | None, has_samples: bool) -> list[Multiple]:
    """Split a sum into scalar multiples of expressions, undoing broadcasts along any sample axis."""
    parts = list(_read_summands(node, 1.0, has_samples))
    if parts[0][1] is node:
        return parts
    values = None if layout is None else layout.split(trial_point(layout))
    whole, pieces = evaluate(node, values), [factor * evaluate(part, values) for factor, part in parts]
    agrees = np.abs(sum(pieces) - whole) <= _READING_RTOL * sum(map(np.abs, pieces))
    return parts if agrees.all() else [(1.0, node)]


def _read_summands(node: cp.Expression, factor: float, has_samples: bool) -> Iterator[Multiple]:
    if isinstance(node, AddExpression) and all(arg.shape == node.shape for arg in node.args):
        for arg in node.args:
            yield from _read_summands(arg, factor, has_samples)
    elif isinstance(node, NegExpression):
        yield from _read_summands(node.args[0], -factor, has_samples)
    elif has_samples and isinstance(node, broadcast_to) and node.args[0].shape == node.shape[1:]:
        yield factor, node.args[0]
    elif (multiple := _as_multiple(node)) is not None and multiple[1].shape == node.shape:
        yield from _read_summands(multiple[1], factor * multiple[0], has_samples)
    else:
        yield factor, node


def _as_multiple(node: cp.Expression) -> Multiple | None:
    if isinstance(node, DivExpression) and (divisor := scalar(node.args[1])):
        return 1 / divisor, node.args[0]
    if isinstance(node, cp.multiply):
        for constant, rest in (node.args, node.args[::-1]):
            if (factor := scalar(constant)) is not None:
                return factor, rest
    return None


def linear_map(node: cp.Expression, layout: VariableLayout) -> LinearMap:
    """Return the linear part of an affine expression, without a matrix where its structure allows."""
    reading = _read_map(node, layout)
    if isinstance(node, cp.Variable) or _is_faithful(reading, node, layout):
        return reading
    return _probed_map(node, layout)


def trial_point(layout: VariableLayout) -> Array:
    """Return a point at which two different linear maps almost surely differ."""
    return np.random.default_rng(0).uniform(1, 2, layout.size)


def _is_faithful(reading: LinearMap, node: cp.Expression, layout: VariableLayout) -> bool:
    """Compare a map and its adjoint with the expression at a random point."""
    point = trial_point(layout)
    (image,) = linear_values(node, layout, [point])
    weights = np.random.default_rng(1).normal(size=node.shape)
    try:
        forward, costs = reading.forward(point[None])[0], reading.adjoint(weights[None])[0]
    except ValueError:
        return False
    allowed = _READING_RTOL * np.abs(image).max()
    return bool(
        forward.shape == image.shape
        and np.abs(forward - image).max() <= allowed
        and abs(costs @ point - np.vdot(weights, image).real) <= allowed * node.size
    )


def _read_map(node: cp.Expression, layout: VariableLayout) -> LinearMap:
    """Compose the maps of the atoms. A subtree is probed if its first atom cannot be read."""
    if any(part.is_complex() for part in [node, *node.args]):
        return _probed_map(node, layout)
    if isinstance(node, cp.Variable):
        return block_map(layout.layouts[node.id], layout.slices[node.id], layout.size)
    free = [arg for arg in node.args if is_input(arg)]
    if not free or not is_affine_atom(node):
        return _probed_map(node, layout)
    terms = [(factor, part) for factor, part in _read_summands(node, 1.0, False) if is_input(part)]
    if terms and terms[0][1] is not node:
        return LinearMap.sum([_read_map(part, layout).times(factor) for factor, part in terms])
    fixed = fixed_arguments(node)
    factors = [value for value in fixed if value is not None and value.ndim == 2]
    if type(node) is MulExpression and factors and free[0].ndim in (1, 2):
        return _product_map(node, dense(factors[0]), layout)
    matrix = atom_matrix(node, fixed)
    if matrix is None:
        return _probed_map(node, layout)
    maps = []
    for arg, columns in zip(free, consecutive_slices([arg.size for arg in free])):
        block = matrix if len(free) == 1 else matrix[:, columns]
        step = _matrix_map(block, arg.shape, node.shape)
        maps.append(_read_map(arg, layout).then(step.forward, step.adjoint))
    return LinearMap.sum(maps)


def _product_map(node: cp.Expression, factor: Array, layout: VariableLayout) -> LinearMap:
    """Read a matrix product. Its own matrix would repeat the factor for each column of the other side."""
    left, right = node.args
    if is_input(left):
        return _read_map(left, layout).then(lambda a: a @ factor, lambda z: z @ factor.T)
    if right.ndim == 2:
        return _read_map(right, layout).then(lambda a: factor @ a, lambda z: factor.T @ z)
    return _read_map(right, layout).then(lambda a: a @ factor.T, lambda z: z @ factor)


def block_map(layout: ArrayLayout, where: slice, size: int) -> LinearMap:
    """Return the map from flat vectors to the array that lies in some of their entries."""

    def adjoint(arrays: Array) -> Array:
        flat = np.zeros((len(arrays), size))
        flat[:, where] = layout.flatten(arrays)
        return flat

    return LinearMap(lambda flat: layout.restore(flat[:, where]), adjoint)


def selection(expression: cp.Expression, layout: VariableLayout) -> tuple[Array, Array] | None:
    """Write each entry of the linear part as ``slope * s[index]``, if it depends on one variable at most."""
    point = trial_point(layout)
    slopes, numbered = linear_values(expression, layout, [np.ones(layout.size), np.arange(layout.size)])
    indices = np.rint((numbered / np.where(slopes == 0, 1, slopes)).real).clip(0, layout.size - 1).astype(int)
    # However small its share, any other variable shows once an entry's own is set to zero. Two
    # variables differ in some bit of their numbers, so a few halves stand in for all pairs.
    used = np.unique(indices[slopes != 0])
    numbers = np.zeros(layout.size, dtype=int)
    numbers[used] = np.arange(1, len(used) + 1)
    bits = [numbers & (1 << bit) > 0 for bit in range(max(len(used), 1).bit_length())]
    halves = [*bits, *map(np.logical_not, bits)] if has_coefficients(expression) else [numbers >= 0]
    images = linear_values(expression, layout, (np.where(half, point, 0) for half in halves))
    for half, image in zip(halves, images):
        kept = np.where(half[indices], slopes, 0)
        if not (np.abs(image - kept * point[indices]) <= ROUNDING * np.abs(kept)).all():
            return None
    return indices, slopes


def matrix_by_rows(linear: LinearMap, shape: tuple[int, ...]) -> csr_array | None:
    """Return the matrix of a map to real arrays, if each variable moves one row of them at most.

    That takes a few adjoints, in place of one image per variable.
    """
    count, width = shape[0], math.prod(shape[1:])
    weights = np.random.default_rng(0).uniform(1, 2, (count, width))

    def adjoint(array: Array) -> Array:
        return linear.adjoint(array.reshape(1, *shape))[0]

    # Two rows differ in some bit of their numbers, so a variable that moves both shows in both halves.
    owners = np.zeros(len(adjoint(weights)), dtype=int)
    for bit in range((count - 1).bit_length()):
        half = np.arange(count)[:, None] & (1 << bit) > 0
        is_in_half = adjoint(weights * half) != 0
        if (is_in_half & (adjoint(weights * ~half) != 0)).any():
            return None
        owners[is_in_half] += 1 << bit
    rows, columns, entries = [], [], []
    for place in range(width):
        slopes = adjoint(np.eye(1, width, place).repeat(count, axis=0))
        acting = np.flatnonzero(slopes)
        rows.append(owners[acting] * width + place)
        columns.append(acting)
        entries.append(slopes[acting])
    places = np.concatenate(rows), np.concatenate(columns)
    return csr_array((np.concatenate(entries), places), (count * width, len(owners)))


def _matrix_map(matrix: csr_array, source: tuple[int, ...], target: tuple[int, ...]) -> LinearMap:
    """Return the map of a matrix, from real arrays of one shape to arrays of another."""
    transpose = matrix.conj(copy=False).T

    def multiply(factor: csr_array, arrays: Array, shape: tuple[int, ...]) -> Array:
        rows = arrays.reshape(len(arrays), factor.shape[1])
        return (factor @ rows.T).T.reshape(len(arrays), *shape)

    return LinearMap(lambda a: multiply(matrix, a, target), lambda z: multiply(transpose, z, source).real)


def _probed_map(node: cp.Expression, layout: VariableLayout) -> LinearMap:
    return _matrix_map(probed_matrix(node, layout), (layout.size,), node.shape)


def probed_matrix(node: cp.Expression, layout: VariableLayout) -> csr_array:
    """Return the matrix of the linear part, from the expression's values alone."""
    indices, shape = layout.indices(node), (node.size, layout.size)
    if len(indices) > _FEW_PROBES and (selected := selection(node, layout)):
        chosen, slopes = map(np.ravel, selected)
        return csr_array((slopes, (np.arange(node.size), chosen)), shape)
    if len(indices) * max(shape) > MAX_PROBED_ENTRIES:
        raise _too_large(node)
    rows, columns, entries, count = [], [], [], 0
    units = (np.eye(1, layout.size, index)[0] for index in indices)
    for index, image in zip(indices, linear_values(node, layout, units)):
        rows.append(np.flatnonzero(image))
        columns.append(np.full(len(rows[-1]), index))
        entries.append(image.ravel()[rows[-1]])
        if (count := count + len(rows[-1])) > MAX_COEFFICIENTS:
            raise _too_large(node)
    places = np.concatenate(rows), np.concatenate(columns)
    return csr_array((np.concatenate(entries), places), shape)


def _too_large(node: cp.Expression) -> InputError:
    return InputError(
        f"{describe(node)} mixes so many entries that it is past the size limit. "
        "Write it with matrix products, or use a smaller variable."
    )

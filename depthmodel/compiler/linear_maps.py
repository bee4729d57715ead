"""The linear part of an affine CVXPY expression, as a map on flat vectors.

A slack enters the margins through an affine expression, and the solvers apply that map and its adjoint very
often. There are two ways to obtain the map.

- *Reading* walks the expression tree and composes the maps of its atoms. It is fast, and it applies
  ``A @ S`` as that product, without a matrix over all entries of ``S``. But it relies on how CVXPY builds its
  trees.
- *Probing* evaluates the expression at each coordinate vector, and collects the results as a sparse matrix.
  It works for any affine expression, but takes one evaluation per coordinate.

`linear_map` reads first, compares the result with the expression's own value at a random point, and probes if
the two differ. `selection` and `matrix_by_rows` find two common kinds of sparse matrix with far fewer
evaluations than probing takes.

A *flat* vector here is that of a `VariableLayout`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, issparse

from depthmodel.compiler.affine_atoms import (
    MAX_COEFFICIENTS,
    atom_matrix,
    fixed_arguments,
    is_affine_atom,
    is_input,
)
from depthmodel.compiler.expression_trees import evaluate, has_coefficients, scalar_value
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

# Probing may compute this many entries over all its evaluations, which takes about a minute.
MAX_PROBED_ENTRIES = 10**10
# Up to this many coordinates, probing each one costs no more than calling `selection` first.
_MAX_DIRECT_PROBES = 40
# A map that was read rounds differently from the expression, but by less than this relative error.
_READING_RTOL = 1e-11
# In `linear_values`, points are scaled to this many bits above the expression's constant, to drown it out.
_MAGNIFICATION_BITS = 120
# Points are scaled by at most this many bits, so that their products with the coefficients do not overflow.
_MAX_MAGNIFICATION_BITS = 900
# At such a point, a result within this multiple of the constant is left over from the constant, and is zero.
_LEFTOVER_FACTOR = 4

# A pair that stands for a number times an expression.
Multiple = tuple[float, cp.Expression]


@dataclass(frozen=True)
class LinearMap:
    """A linear map from flat real vectors to arrays, together with its adjoint.

    Both functions take a stack of arguments along the first axis. For complex arrays, the adjoint belongs to
    the real part of the Hermitian inner product.
    """

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def then(self, forward: Callable[[Array], Array], adjoint: Callable[[Array], Array]) -> "LinearMap":
        """Return the map that applies this one and then `forward`, whose adjoint is `adjoint`."""
        return LinearMap(lambda s: forward(self.forward(s)), lambda z: self.adjoint(adjoint(z)))

    def times(self, factor: float | Array) -> "LinearMap":
        """Return this map multiplied by a number."""
        return self.then(lambda a: a * factor, lambda z: z * factor)

    @staticmethod
    def sum(maps: list["LinearMap"]) -> "LinearMap":
        """Return the sum of some maps whose results have the same shape."""
        if len(maps) == 1:
            return maps[0]
        return LinearMap(
            lambda s: np.sum([m.forward(s) for m in maps], axis=0),
            lambda z: np.sum([m.adjoint(z) for m in maps], axis=0),
        )


def linear_map(node: cp.Expression, layout: VariableLayout) -> LinearMap:
    """Return the linear part of an affine expression, as a map of the flat vector that `layout` describes."""
    linear = _read_map(node, layout)
    if isinstance(node, cp.Variable) or _matches_expression(linear, node, layout):
        return linear
    return _probed_map(node, layout)


def linear_values(
    expression: cp.Expression, layout: VariableLayout, points: Iterable[Array]
) -> Iterator[Array]:
    """Yield the value of the linear part of an affine expression at each of some flat points.

    Subtracting a large constant would lose the small coefficients to rounding. So each point is multiplied by
    a huge power of two, beside which the constant vanishes, and the result is divided by it again.
    """
    constant = evaluate(expression, finite=True)
    exponent = int(np.frexp(np.abs(constant).max(initial=0))[1])
    magnification = 2.0 ** min(max(exponent, 0) + _MAGNIFICATION_BITS, _MAX_MAGNIFICATION_BITS)
    for point in points:
        values = evaluate(expression, layout.split(point * magnification), finite=True) - constant
        # Huge terms that cancel absorb the constant, so the subtraction leaves its negative in place of zero.
        yield np.where(np.abs(values) <= _LEFTOVER_FACTOR * np.abs(constant), 0, values) / magnification


def trial_point(layout: VariableLayout) -> Array:
    """Return a fixed random point, at which two different linear maps almost surely differ."""
    return np.random.default_rng(0).uniform(1, 2, layout.size)


def summands(node: cp.Expression, layout: VariableLayout | None, has_samples: bool) -> list[Multiple]:
    """Split an expression into a sum of scalar multiples of expressions.

    If it `has_samples` along its first axis, a summand that was broadcast along that axis is returned without
    the axis. The split is checked at a random point, and the expression is left whole if that check fails.
    """
    multiples = list(_read_summands(node, 1.0, has_samples))
    if multiples[0][1] is node:
        return multiples
    values = None
    if layout is not None:
        values = layout.split(trial_point(layout))
    whole = evaluate(node, values)
    terms = [factor * evaluate(part, values) for factor, part in multiples]
    if (np.abs(sum(terms) - whole) <= _READING_RTOL * sum(map(np.abs, terms))).all():
        return multiples
    return [(1.0, node)]


def _read_summands(node: cp.Expression, factor: float, has_samples: bool) -> Iterator[Multiple]:
    """Yield the summands of ``factor * node`` as `summands` does, but without the check."""
    if isinstance(node, AddExpression) and all(arg.shape == node.shape for arg in node.args):
        for arg in node.args:
            yield from _read_summands(arg, factor, has_samples)
    elif isinstance(node, NegExpression):
        yield from _read_summands(node.args[0], -factor, has_samples)
    elif has_samples and isinstance(node, broadcast_to) and node.args[0].shape == node.shape[1:]:
        yield factor, node.args[0]
    else:
        inner_factor, rest = _split_off_scalar(node)
        if rest is not node and rest.shape == node.shape:
            yield from _read_summands(rest, factor * inner_factor, has_samples)
        else:
            yield factor, node


def _split_off_scalar(node: cp.Expression) -> Multiple:
    """Write a product or a quotient with a scalar as a multiple. Any other node is 1 times itself."""
    if isinstance(node, DivExpression):
        divisor = scalar_value(node.args[1])
        if divisor:
            return 1 / divisor, node.args[0]
    if isinstance(node, cp.multiply):
        for constant, rest in (node.args, node.args[::-1]):
            factor = scalar_value(constant)
            if factor is not None:
                return factor, rest
    return 1.0, node


def _matches_expression(linear: LinearMap, node: cp.Expression, layout: VariableLayout) -> bool:
    """Tell whether a map and its adjoint agree with the linear part of an expression at a random point."""
    point = trial_point(layout)
    (expected,) = linear_values(node, layout, [point])
    weights = np.random.default_rng(1).normal(size=node.shape)
    try:
        image = linear.forward(point[None])[0]
        adjoint_image = linear.adjoint(weights[None])[0]
    except ValueError:
        return False
    tolerance = _READING_RTOL * np.abs(expected).max()
    return bool(
        image.shape == expected.shape
        and np.abs(image - expected).max() <= tolerance
        and abs(adjoint_image @ point - np.vdot(weights, expected).real) <= tolerance * node.size
    )


def _read_map(node: cp.Expression, layout: VariableLayout) -> LinearMap:
    """Compose the maps of the atoms in a tree. A subtree is probed if the atom at its root cannot be read."""
    if any(part.is_complex() for part in [node, *node.args]):
        return _probed_map(node, layout)
    if isinstance(node, cp.Variable):
        return block_map(layout.layouts[node.id], layout.slices[node.id], layout.size)
    inputs = [arg for arg in node.args if is_input(arg)]
    if not inputs or not is_affine_atom(node):
        return _probed_map(node, layout)

    # A sum or a scalar multiple needs no matrix.
    terms = [(factor, part) for factor, part in _read_summands(node, 1.0, False) if is_input(part)]
    if terms and terms[0][1] is not node:
        return LinearMap.sum([_read_map(part, layout).times(factor) for factor, part in terms])

    # `fixed` has the value of each argument that is not an input, and None for each input.
    fixed = fixed_arguments(node)
    fixed_matrices = [value for value in fixed if value is not None and value.ndim == 2]
    if type(node) is MulExpression and issparse(fixed[0]) and inputs[0].ndim == 1 and node.ndim == 1:
        product = _matrix_map(csr_array(fixed[0]), inputs[0].shape, node.shape)
        return _read_map(inputs[0], layout).then(product.forward, product.adjoint)
    if type(node) is MulExpression and fixed_matrices and inputs[0].ndim in (1, 2):
        return _product_map(node, dense(fixed_matrices[0]), layout)

    matrix = atom_matrix(node, fixed)
    if matrix is None:
        return _probed_map(node, layout)
    maps = []
    for arg, columns in zip(inputs, consecutive_slices([arg.size for arg in inputs])):
        block = matrix if len(inputs) == 1 else matrix[:, columns]
        atom_map = _matrix_map(block, arg.shape, node.shape)
        maps.append(_read_map(arg, layout).then(atom_map.forward, atom_map.adjoint))
    return LinearMap.sum(maps)


def _product_map(node: cp.Expression, factor: Array, layout: VariableLayout) -> LinearMap:
    """Return the map of a matrix product with a fixed `factor`, and apply that factor directly.

    The matrix of the whole product would repeat the factor for each row or column of the other side.
    """
    left, right = node.args
    if is_input(left):
        return _read_map(left, layout).then(lambda a: a @ factor, lambda z: z @ factor.T)
    if right.ndim == 2:
        return _read_map(right, layout).then(lambda a: factor @ a, lambda z: factor.T @ z)
    return _read_map(right, layout).then(lambda a: a @ factor.T, lambda z: z @ factor)


def block_map(layout: ArrayLayout, where: slice, size: int) -> LinearMap:
    """Return the map that takes the entries `where` of a flat vector of length `size`, as an array."""

    def adjoint(arrays: Array) -> Array:
        flat = np.zeros((len(arrays), size))
        flat[:, where] = layout.flatten(arrays)
        return flat

    return LinearMap(lambda flat: layout.restore(flat[:, where]), adjoint)


def selection(expression: cp.Expression, layout: VariableLayout) -> tuple[Array, Array] | None:
    """Return ``indices, slopes`` such that the linear part of an expression is ``slopes * s[indices]``.

    Both have the shape of the expression. Return None if some entry depends on more than one coordinate of
    the flat vector ``s``.
    """
    # If the map has that form, the point (1, 1, ...) reveals the slopes, and (0, 1, 2, ...) the indices.
    slopes, numbered = linear_values(expression, layout, [np.ones(layout.size), np.arange(layout.size)])
    indices = np.rint((numbered / np.where(slopes == 0, 1, slopes)).real).clip(0, layout.size - 1).astype(int)

    if has_coefficients(expression):
        # A second coordinate with a tiny coefficient shows only when the entry's main coordinate is zero. So
        # number the main coordinates, and switch them on and off by each bit of their number. Any two
        # numbers differ in some bit, so this separates every pair.
        used = np.unique(indices[slopes != 0])
        numbers = np.zeros(layout.size, dtype=int)
        numbers[used] = np.arange(1, len(used) + 1)
        has_bit = [numbers & (1 << bit) > 0 for bit in range(max(len(used), 1).bit_length())]
        masks = [*has_bit, *map(np.logical_not, has_bit)]
    else:
        # Without constants no coefficient is tiny, so one trial of all the coordinates is enough.
        masks = [np.ones(layout.size, dtype=bool)]

    point = trial_point(layout)
    images = linear_values(expression, layout, (np.where(mask, point, 0) for mask in masks))
    for mask, image in zip(masks, images):
        active_slopes = np.where(mask[indices], slopes, 0)
        if not (np.abs(image - active_slopes * point[indices]) <= ROUNDING * np.abs(active_slopes)).all():
            return None
    return indices, slopes


def matrix_by_rows(linear: LinearMap, shape: tuple[int, ...]) -> csr_array | None:
    """Return the matrix of a map to real arrays of this `shape`, if each coordinate affects one row at most.

    Otherwise return None. This suits a slack of which each sample has its own entries. It applies the adjoint
    a few times, where probing would apply the map once for each coordinate.
    """
    count = shape[0]
    width = math.prod(shape[1:])
    weights = np.random.default_rng(0).uniform(1, 2, (count, width))

    def adjoint(array: Array) -> Array:
        return linear.adjoint(array.reshape(1, *shape))[0]

    # Find the row of each coordinate one bit at a time. Two rows differ in some bit of their numbers, so a
    # coordinate that affects both shows up among the rows with that bit and among those without it.
    row_of_coordinate = np.zeros(len(adjoint(weights)), dtype=int)
    for bit in range((count - 1).bit_length()):
        has_bit = np.arange(count)[:, None] & (1 << bit) > 0
        affects_rows_with_bit = adjoint(weights * has_bit) != 0
        affects_other_rows = adjoint(weights * ~has_bit) != 0
        if (affects_rows_with_bit & affects_other_rows).any():
            return None
        row_of_coordinate[affects_rows_with_bit] += 1 << bit

    rows = []
    columns = []
    entries = []
    for position in range(width):
        slopes = adjoint(np.eye(1, width, position).repeat(count, axis=0))
        nonzero = np.flatnonzero(slopes)
        rows.append(row_of_coordinate[nonzero] * width + position)
        columns.append(nonzero)
        entries.append(slopes[nonzero])
    return _assemble(rows, columns, entries, (count * width, len(row_of_coordinate)))


def _matrix_map(matrix: csr_array, source: tuple[int, ...], target: tuple[int, ...]) -> LinearMap:
    """Return the map of a matrix, from real arrays of the shape `source` to arrays of the shape `target`."""
    transpose = matrix.conj(copy=False).T

    def multiply(factor: csr_array, arrays: Array, shape: tuple[int, ...]) -> Array:
        rows = arrays.reshape(len(arrays), factor.shape[1])
        return (factor @ rows.T).T.reshape(len(arrays), *shape)

    return LinearMap(lambda a: multiply(matrix, a, target), lambda z: multiply(transpose, z, source).real)


def _probed_map(node: cp.Expression, layout: VariableLayout) -> LinearMap:
    return _matrix_map(probed_matrix(node, layout), (layout.size,), node.shape)


def probed_matrix(node: cp.Expression, layout: VariableLayout) -> csr_array:
    """Return the matrix of the linear part of an affine expression, using only the expression's values."""
    indices = layout.indices(node)
    shape = (node.size, layout.size)
    if len(indices) > _MAX_DIRECT_PROBES:
        selected = selection(node, layout)
        if selected is not None:
            selected_indices, slopes = map(np.ravel, selected)
            return csr_array((slopes, (np.arange(node.size), selected_indices)), shape)
    if len(indices) * max(shape) > MAX_PROBED_ENTRIES:
        raise _size_error(node)

    rows = []
    columns = []
    entries = []
    count = 0
    coordinate_vectors = (np.eye(1, layout.size, index)[0] for index in indices)
    for index, image in zip(indices, linear_values(node, layout, coordinate_vectors)):
        nonzero = np.flatnonzero(image)
        rows.append(nonzero)
        columns.append(np.full(len(nonzero), index))
        entries.append(image.ravel()[nonzero])
        count += len(nonzero)
        if count > MAX_COEFFICIENTS:
            raise _size_error(node)
    return _assemble(rows, columns, entries, shape)


def _assemble(rows: list, columns: list, entries: list, shape: tuple[int, int]) -> csr_array:
    """Build a sparse matrix from batches of its nonzero entries, with their row and column numbers."""
    return csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), shape)


def _size_error(node: cp.Expression) -> InputError:
    return InputError(
        f"{describe(node)} mixes so many entries that it is past the size limit. "
        "Write it with matrix products, or use a smaller variable."
    )

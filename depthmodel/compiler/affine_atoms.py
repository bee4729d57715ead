"""The matrix of one affine CVXPY atom. A reading is used only if it gives the atom's own values.

An atom is seen as a function of flat *inputs*, which are its arguments with variables, end to end. The list
`fixed` has None for each of those, and the value of each other argument.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.compiler.expression_trees import evaluate, is_fixed
from depthmodel.inputs.arrays import check_size
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import AddExpression, AffAtom, MulExpression, Sum
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.linear_algebra import consecutive_slices
from depthmodel.utilities.tolerances import AGREEMENT, TINY

MAX_COEFFICIENTS = 25 * 10**6  # With their indices they take about a gigabyte to gather.


def is_affine_atom(node: cp.Expression) -> bool:
    """Tell whether a node is affine in its own arguments."""
    # CVXPY also calls a quadratic form affine if its matrix is below a tolerance.
    return isinstance(node, AffAtom) and node.is_atom_affine()


def is_input(argument: cp.Expression) -> bool:
    """Tell whether an argument has entries that depend on a variable."""
    return argument.size > 0 and not is_fixed(argument)


def fixed_arguments(atom: cp.Expression) -> list:
    """Return the list `fixed` of an atom. Only the factor of a matrix product stays sparse."""
    fixed: list = []
    for argument in atom.args:
        if is_input(argument):
            fixed.append(None)
        elif type(atom) is MulExpression and not argument.args and scipy.sparse.issparse(argument.value):
            fixed.append(argument.value)
        else:
            fixed.append(evaluate(argument).astype(float, copy=False))
    return fixed


def apply(atom: cp.Expression, fixed: list, inputs: Array) -> Array:
    """Return the flat value of an atom."""
    return np.ravel(dense(atom.numeric(arguments(atom, fixed, inputs)))).astype(float)


def arguments(atom: cp.Expression, fixed: list, inputs: Array) -> list:
    """Return the value of each argument."""
    free = [arg for arg, value in zip(atom.args, fixed) if value is None]
    places = consecutive_slices([arg.size for arg in free])
    values = (inputs[where].reshape(arg.shape) for arg, where in zip(free, places))
    return [next(values) if value is None else value for value in fixed]


def atom_matrix(atom: cp.Expression, fixed: list) -> csr_array | None:
    """Return the matrix that acts on the inputs, or None if no reading gives the atom's values."""
    size = sum(arg.size for arg, value in zip(atom.args, fixed) if value is None)
    if apply(atom, fixed, np.zeros(size)).any():  # Its fixed arguments are added, and are no factors.
        fixed = [None if value is None else np.zeros(np.shape(value)) for value in fixed]
    point = np.random.default_rng(0).uniform(1, 2, size)
    image = apply(atom, fixed, point)
    for matrix in _readings(atom, fixed, size):
        fits = matrix.shape == (atom.size, size)
        if fits and (np.abs(matrix @ point - image) <= AGREEMENT * (abs(matrix) @ point)).all():
            return matrix
    return None


def entries_by_output(atom: cp.Expression) -> Array:
    """Return a row for each output of an atom along some axes, with the entries that it is made of."""
    shape = atom.args[0].shape
    kept_shape = np.zeros(shape).sum(axis=atom.axis, keepdims=True).shape
    outputs = np.broadcast_to(np.arange(atom.size).reshape(kept_shape), shape)
    return outputs.argsort(axis=None, kind="stable").reshape(atom.size, -1)


def sums(places: Array, size: int, slopes: Array | float = 1.0) -> csr_array:
    """Return the matrix that takes `size` entries ``x`` to ``(slopes * x[places]).sum(axis=1)``."""
    entries = np.full(places.shape, slopes, dtype=float).ravel()
    starts = np.arange(len(places) + 1) * places.shape[1]
    return csr_array((entries, places.flatten(), starts), shape=(len(places), size))


def _readings(atom: cp.Expression, fixed: list, size: int) -> Iterator[csr_array]:
    if isinstance(atom, AddExpression):
        numbered = arguments(atom, fixed, np.arange(size))
        terms = [np.broadcast_to(part, atom.shape) for part, value in zip(numbered, fixed) if value is None]
        yield sums(np.stack(terms, axis=-1).reshape(atom.size, -1), size)
    elif isinstance(atom, Sum):
        yield sums(entries_by_output(atom), size)
    elif type(atom) is MulExpression and all(arg.ndim in (1, 2) for arg in atom.args):
        yield _matrix_product(atom, *fixed)
    # Most other atoms move each entry to another place, perhaps times a number.
    slopes = apply(atom, fixed, np.ones(size))
    indices = np.rint(apply(atom, fixed, np.arange(size, dtype=float)) / np.where(slopes == 0, TINY, slopes))
    matrix = sums(np.nan_to_num(indices).clip(0, size - 1).astype(int)[:, None], size, slopes[:, None])
    matrix.eliminate_zeros()
    yield matrix


def _matrix_product(atom: cp.Expression, left: Array | None, right: Array | None) -> csr_array:
    factor = right if left is None else left
    assert factor is not None
    matrix = factor.T if left is None else factor
    matrix = csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix)
    copies = atom.size // matrix.shape[0]
    check_size((matrix.nnz, copies), f"The matrix of {describe(atom)}", MAX_COEFFICIENTS)
    if copies == 1:
        return matrix
    identity = scipy.sparse.eye_array(copies)
    pair = (identity, matrix) if left is None else (matrix, identity)
    return csr_array(scipy.sparse.kron(*pair, format="csr"))

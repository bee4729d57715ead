"""The sparse matrix of one affine CVXPY atom.

`linear_maps` and the derivation of a depth both need the matrix by which an atom, such as a sum or an index,
acts on its arguments. `atom_matrix` proposes a matrix from the type of the atom, and accepts it only if it
gives the atom's own value at a random point.

An atom is treated as a function of its flat *inputs*, which are the entries of those arguments that contain
variables, end to end. The other arguments are passed around in a list called `fixed`. That list has one item
per argument: None for an input, and the value for any other argument.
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
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, TINY

# The most nonzeros that the matrix of an expression may have. Building it then takes about a gigabyte.
MAX_COEFFICIENTS = 25 * 10**6


def is_affine_atom(node: cp.Expression) -> bool:
    """Tell whether a node is affine in its own arguments."""
    # CVXPY also calls a quadratic form affine if its matrix is below a tolerance, so check the class too.
    return isinstance(node, AffAtom) and node.is_atom_affine()


def is_input(argument: cp.Expression) -> bool:
    """Tell whether an argument has entries that depend on a variable."""
    return argument.size > 0 and not is_fixed(argument)


def fixed_arguments(atom: cp.Expression) -> list:
    """Return the list `fixed` of an atom. Only a sparse factor of a matrix product stays sparse."""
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
    """Return the flat value of an atom at the given flat inputs."""
    return np.ravel(dense(atom.numeric(arguments(atom, fixed, inputs)))).astype(float)


def arguments(atom: cp.Expression, fixed: list, inputs: Array) -> list:
    """Return the value of each argument of an atom, taken from `fixed` or cut from the flat inputs."""
    values = []
    start = 0
    for argument, value in zip(atom.args, fixed):
        if value is None:
            value = inputs[start : start + argument.size].reshape(argument.shape)
            start += argument.size
        values.append(value)
    return values


def atom_matrix(atom: cp.Expression, fixed: list) -> csr_array | None:
    """Return the matrix of an atom's linear part, or None if no proposed matrix gives the atom's values."""
    size = sum(arg.size for arg, value in zip(atom.args, fixed) if value is None)
    if apply(atom, fixed, np.zeros(size)).any():
        # The fixed arguments add a constant and are not factors, so the linear part has them at zero.
        fixed = [None if value is None else np.zeros(np.shape(value)) for value in fixed]
    point = np.random.default_rng(0).uniform(1, 2, size)
    image = apply(atom, fixed, point)
    for matrix in _proposed_matrices(atom, fixed, size):
        has_shape = matrix.shape == (atom.size, size)
        if has_shape and (np.abs(matrix @ point - image) <= AGREEMENT_RTOL * (abs(matrix) @ point)).all():
            return matrix
    return None


def entries_by_output(atom: cp.Expression) -> Array:
    """Return which entries make up each output of an atom that reduces along some axes, as a sum does.

    Row ``k`` holds the flat positions, in the atom's first argument, of the entries behind output ``k``.
    """
    shape = atom.args[0].shape
    reduced_shape = np.zeros(shape).sum(axis=atom.axis, keepdims=True).shape
    outputs = np.broadcast_to(np.arange(atom.size).reshape(reduced_shape), shape)
    return outputs.argsort(axis=None, kind="stable").reshape(atom.size, -1)


def summing_matrix(positions: Array, size: int, slopes: Array | float = 1.0) -> csr_array:
    """Return the matrix that maps a vector ``x`` of length `size` to ``(slopes * x[positions]).sum(1)``."""
    entries = np.full(positions.shape, slopes, dtype=float).ravel()
    row_starts = np.arange(len(positions) + 1) * positions.shape[1]
    return csr_array((entries, positions.flatten(), row_starts), shape=(len(positions), size))


def _proposed_matrices(atom: cp.Expression, fixed: list, size: int) -> Iterator[csr_array]:
    """Yield the matrices that an atom with `size` inputs may have, the most likely one first."""
    if isinstance(atom, AddExpression):
        numbered = arguments(atom, fixed, np.arange(size))
        terms = [np.broadcast_to(part, atom.shape) for part, value in zip(numbered, fixed) if value is None]
        yield summing_matrix(np.stack(terms, axis=-1).reshape(atom.size, -1), size)
    elif isinstance(atom, Sum):
        yield summing_matrix(entries_by_output(atom), size)
    elif type(atom) is MulExpression and all(arg.ndim in (1, 2) for arg in atom.args):
        yield _matrix_of_product(atom, *fixed)
    # In most other atoms, each output is one input times a slope. Inputs of 1 then reveal the slopes, and the
    # inputs 0, 1, 2, ... reveal which input each output takes.
    slopes = apply(atom, fixed, np.ones(size))
    indices = np.rint(apply(atom, fixed, np.arange(size, dtype=float)) / np.where(slopes == 0, TINY, slopes))
    matrix = summing_matrix(
        np.nan_to_num(indices).clip(0, size - 1).astype(int)[:, None], size, slopes[:, None]
    )
    matrix.eliminate_zeros()
    yield matrix


def _matrix_of_product(atom: cp.Expression, left: Array | None, right: Array | None) -> csr_array:
    """Return the matrix of ``left @ right``, as a function of the side that is None.

    It is a Kronecker product of the fixed side and an identity matrix.
    """
    if left is None:
        assert right is not None
        factor = right.T
    else:
        factor = left
    if factor.ndim == 1:
        factor = factor.reshape(1, -1)
    matrix = csr_array(factor)
    copies = atom.size // matrix.shape[0]
    if matrix.nnz * copies > MAX_COEFFICIENTS:  # Printing the atom is slow, so it waits for an error.
        check_size((matrix.nnz, copies), f"The matrix of {describe(atom)}", MAX_COEFFICIENTS)
    if copies == 1:
        return matrix
    identity = scipy.sparse.eye_array(copies)
    if left is None:
        return csr_array(scipy.sparse.kron(identity, matrix, format="csr"))
    return csr_array(scipy.sparse.kron(matrix, identity, format="csr"))

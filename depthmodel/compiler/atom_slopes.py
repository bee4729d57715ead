"""The values and the slopes of one CVXPY atom, at many inputs at once.

A search checks the constraints on its directions at every step and for every start, and CVXPY evaluates an
atom at only one point at a time. So the common atoms have formulas here, and an elementwise atom is called on
a whole stack. Such a shortcut is used only if it gives the atom's own values at some random inputs. Any other
atom is evaluated point by point, and differentiated by finite differences.

The *inputs* of an atom are the entries of those arguments that hold variables, end to end. Each function
takes them as rows, and returns an `Evaluation`.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from depthmodel.compiler.affine_atoms import apply, atom_matrix, fixed_arguments, is_affine_atom, is_input
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import Elementwise, QuadForm
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, TINY

# A finite difference moves an input by this share of its size.
_DIFFERENCE_RTOL = 1e-7
# An input below this share of the largest in its row is moved as if it had that size.
_MIN_RELATIVE_SIZE = 1e-4


class Evaluation(NamedTuple):
    """The outputs of a function at some points, with one row for each point.

    `pull_back` takes one row of weights per point, and returns the gradient of each weighted sum of outputs.
    """

    outputs: Array
    pull_back: Callable[[Array], Array]


StackedFunction = Callable[[Array], Evaluation]


def stacked_atom(atom: cp.Expression) -> StackedFunction:
    """Return an atom with real arguments as a function of rows of inputs."""
    fixed = fixed_arguments(atom)
    if is_affine_atom(atom):
        matrix = atom_matrix(atom, fixed)
        if matrix is not None:
            return affine_function(matrix.toarray(), apply(atom, fixed, np.zeros(matrix.shape[1])))
    one_by_one = point_by_point(partial(apply, atom, fixed), atom.size)
    shortcut = partial(_elementwise if isinstance(atom, Elementwise) else _by_formula, atom, fixed)
    n_inputs = sum(argument.size for argument in atom.args if is_input(argument))
    trials = np.random.default_rng(0).uniform(-1, 2, (4, n_inputs))
    trials[:2] = np.abs(trials[:2])  # Some atoms are defined only for positive inputs.
    if atom.args[0].ndim == 2 and isinstance(atom, cp.lambda_max):
        squares = trials.reshape(-1, *atom.args[0].shape)
        trials = (squares + squares.mT).reshape(trials.shape)
    with contextlib.suppress(NotImplementedError, ValueError, TypeError, IndexError):
        expected = one_by_one(trials).outputs
        if np.allclose(shortcut(trials).outputs, expected, rtol=AGREEMENT_RTOL, atol=0, equal_nan=True):
            return shortcut
    return one_by_one


def affine_function(matrix: Array, constant: Array) -> StackedFunction:
    """Return the function ``matrix @ inputs + constant``."""
    return lambda inputs: Evaluation(inputs @ matrix.T + constant, lambda weights: weights @ matrix)


def point_by_point(function: Callable[[Array], Array], n_outputs: int) -> StackedFunction:
    """Turn a function of one vector into a function of rows. It is NaN wherever it fails."""

    def outputs_at(inputs: Array) -> Array:
        outputs = np.full((len(inputs), n_outputs), np.nan)
        for row, point in zip(outputs, inputs):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                row[:] = np.ravel(function(point))
        return outputs

    def evaluate(inputs: Array) -> Evaluation:
        outputs = outputs_at(inputs)

        def pull_back(weights: Array) -> Array:
            gradients = np.zeros(inputs.shape)
            steps = _difference_steps(inputs)
            for row in np.flatnonzero(weights.any(axis=1)):
                changes = outputs_at(inputs[row] + np.diag(steps[row])) - outputs[row]
                gradients[row] = _finite(changes) @ weights[row] / steps[row]
            return gradients

        return Evaluation(outputs, pull_back)

    return evaluate


def _difference_steps(inputs: Array) -> Array:
    sizes = np.abs(inputs)
    largest = sizes.max(axis=1, keepdims=True)
    return _DIFFERENCE_RTOL * np.maximum(sizes, _MIN_RELATIVE_SIZE * np.where(largest > 0, largest, 1))


def _finite(slopes: Array) -> Array:
    """Replace the slopes outside an atom's domain by zero. The domain is a constraint of its own."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _elementwise(atom: cp.Expression, fixed: list, inputs: Array) -> Evaluation:
    """Evaluate an elementwise atom whose inputs all have its own shape, in one call for all rows."""

    def outputs_at(rows: Array) -> Array:
        parts = iter(rows.reshape(len(rows), -1, *atom.shape).swapaxes(0, 1))
        values = [next(parts) if value is None else value for value in fixed]
        return dense(atom.numeric(values)).reshape(len(rows), atom.size)

    if inputs.shape[1] != atom.size * sum(value is None for value in fixed):
        raise NotImplementedError
    outputs = outputs_at(inputs)

    def pull_back(weights: Array) -> Array:
        if isinstance(atom, cp.abs):
            return weights * np.sign(inputs)
        steps = _difference_steps(inputs)
        gradients = np.empty(inputs.shape)
        for start in range(0, inputs.shape[1], atom.size):
            argument = slice(start, start + atom.size)
            moved = inputs.copy()
            moved[:, argument] += steps[:, argument]
            gradients[:, argument] = weights * _finite(outputs_at(moved) - outputs) / steps[:, argument]
        return gradients

    return Evaluation(outputs, pull_back)


def _by_formula(atom: cp.Expression, fixed: list, inputs: Array) -> Evaluation:
    """Evaluate an atom that reduces its first argument along some axes, or raise `NotImplementedError`."""
    argument = inputs.reshape(len(inputs), *atom.args[0].shape)
    axis = getattr(atom, "axis", None)
    if axis is None:
        axes = tuple(range(1, argument.ndim))
    else:
        axes = (1 + axis % (argument.ndim - 1),)
    values, slopes = _values_and_slopes(atom, fixed, argument, {"axis": axes, "keepdims": True})

    def pull_back(weights: Array) -> Array:
        return (weights.reshape(values.shape) * slopes).reshape(inputs.shape)

    return Evaluation(values.reshape(len(inputs), atom.size), pull_back)


def _values_and_slopes(
    atom: cp.Expression, fixed: list, x: Array, along: dict[str, Any]
) -> tuple[Array, Array]:
    """Return an atom's values with the reduced axes kept, and a subgradient in the shape of `x`."""
    if any(value is None for value in fixed[1:]):
        raise NotImplementedError
    if isinstance(atom, cp.norm1):
        return np.abs(x).sum(**along), np.sign(x)
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        values = np.sqrt(np.square(x).sum(**along))
        return values, x / (values + TINY)
    if isinstance(atom, cp.Pnorm) and atom.p >= 1:
        power = float(atom.p)
        values = (np.abs(x) ** power).sum(**along) ** (1 / power)
        return values, np.sign(x) * (np.abs(x) / (values + TINY)) ** (power - 1)
    if isinstance(atom, cp.norm_inf):
        values, shares = _largest(np.abs(x), along)
        return values, shares * np.sign(x)
    if isinstance(atom, cp.max):
        return _largest(x, along)
    if isinstance(atom, cp.quad_over_lin):
        return np.square(x).sum(**along) / fixed[1], 2 * x / fixed[1]
    if isinstance(atom, QuadForm):
        products = (x.reshape(len(x), -1) @ fixed[1]).reshape(x.shape)
        return (x * products).sum(**along), 2 * products
    if isinstance(atom, cp.lambda_max):
        eigenvalues, vectors = np.linalg.eigh(x)
        return eigenvalues[:, -1:, None], vectors[..., -1:] @ vectors[..., -1:].mT
    if isinstance(atom, cp.sigma_max | cp.normNuc):
        left, singular_values, right = np.linalg.svd(x, full_matrices=False)
        rank = 1 if isinstance(atom, cp.sigma_max) else None
        return singular_values[:, :rank].sum(axis=1)[:, None, None], left[..., :rank] @ right[:, :rank]
    raise NotImplementedError


def _largest(x: Array, along: dict[str, Any]) -> tuple[Array, Array]:
    """Return the maxima, and slopes that the entries which attain a maximum share equally."""
    values = x.max(**along)
    is_largest = x == values
    return values, is_largest / is_largest.sum(**along)

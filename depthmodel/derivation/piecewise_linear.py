"""The subgradients, in closed form, of atoms that are sums of maxima of their inputs.

These atoms are ``abs``, ``maximum``, ``minimum``, ``max``, ``min``, ``norm1`` and ``norm_inf``. For example,
``norm1(x)`` is the sum over ``j`` of ``max(x[j], -x[j])``. Each argument of a maximum is a *piece*.

The subdifferential of a maximum is the convex hull of the slopes of its greatest pieces. So `local_steps`
needs neither a search for the kinks of these atoms nor a linear program.

The subgradients are returned as a `Face`. Its multipliers are the weights of the pieces at each kink, none of
which may be negative. For ``abs(x)`` at 0 those are ``f`` and ``w - f``, where ``f`` is the free multiplier
and ``w`` the weight on the output.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import apply, arguments, entries_by_output, summing_matrix
from depthmodel.derivation.faces import Face, ValuesWithUnits, relative_gaps
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, PRODUCT_ROUNDING


class LinearPieces(NamedTuple):
    """The convex function ``(signs * numbers[positions]).max(axis=2).sum(axis=1)``.

    Here ``numbers`` holds the atom's inputs and then the `constants`. A concave atom is the negative of such
    a function.

    Attributes
    ----------
    positions : ndarray of shape (outputs, maxima per output, pieces per maximum)
    signs : ndarray of shape (pieces per maximum,)
    constants : ndarray
    """

    positions: Array
    signs: Array
    constants: Array

    def values(self, inputs: Array) -> Array:
        """Return the value of each piece, in the shape of `positions`."""
        return self.signs * np.concatenate([inputs, self.constants])[self.positions]


def pieces_of(node: cp.Expression, fixed: list, n_inputs: int, sign: int) -> LinearPieces | None:
    """Return an atom's pieces, or None unless they are known and give CVXPY's values at a random point.

    `fixed` holds the value of each constant argument, and None for each other one. `sign` is 1 for a convex
    atom, and -1 for a concave one.
    """
    pieces = _pieces_by_type(node, fixed, n_inputs, sign)
    if pieces is None or not np.isfinite(pieces.constants).all():
        return None
    inputs = np.random.default_rng(0).normal(size=n_inputs)
    outputs = sign * pieces.values(inputs).max(axis=2).sum(axis=1)
    expected = apply(node, fixed, inputs)
    if outputs.shape == expected.shape and np.allclose(outputs, expected, AGREEMENT_RTOL, 0):
        return pieces
    return None


def _pieces_by_type(node: cp.Expression, fixed: list, n_inputs: int, sign: int) -> LinearPieces | None:
    """Return the pieces that an atom of this type should have, or None for a type that is not listed."""
    if type(node) in (cp.maximum, cp.minimum):
        return _elementwise_extremum(node, fixed, n_inputs, sign)
    if type(node) is cp.abs:
        positions = np.arange(n_inputs)[:, None, None]
    elif type(node) is cp.norm1:
        positions = entries_by_output(node)[:, :, None]
    elif type(node) in (cp.max, cp.min, cp.norm_inf):
        positions = entries_by_output(node)[:, None, :]
    else:
        return None
    count = positions.shape[2]
    if type(node) in (cp.max, cp.min):
        return LinearPieces(positions, np.full(count, float(sign)), np.zeros(0))
    # An absolute value has each input as a piece twice, once with each sign.
    return LinearPieces(np.tile(positions, 2), np.repeat([1.0, -1.0], count), np.zeros(0))


def _elementwise_extremum(node: cp.Expression, fixed: list, n_inputs: int, sign: int) -> LinearPieces:
    """Return the pieces of ``maximum`` or ``minimum``. All constant arguments together make one piece."""
    positions = []
    signed_constants = []
    for argument, value in zip(arguments(node, fixed, np.arange(n_inputs)), fixed):
        entries = np.broadcast_to(argument, node.shape).ravel()
        if value is None:
            positions.append(entries)
        else:
            signed_constants.append(sign * entries)
    constants = np.zeros(0)
    if signed_constants:
        constants = sign * np.max(signed_constants, axis=0)
        positions.append(n_inputs + np.arange(node.size))
    signs = np.full(len(positions), float(sign))
    return LinearPieces(np.stack(positions, axis=1)[:, None], signs, constants)


class PiecePosition:
    """Which piece of each maximum is the greatest at some inputs, and how near the others are to it.

    Attributes
    ----------
    shortfalls : ndarray of shape (maxima, pieces per maximum)
        How far each piece is below the greatest. The entry of the greatest piece itself is infinity.
    gaps : ndarray
        The shortfalls in the units of the inputs. A shortfall within the rounding error has the gap 0.
    """

    def __init__(self, pieces: LinearPieces, inputs: ValuesWithUnits) -> None:
        self._n_outputs, self._maxima_per_output, n_pieces = pieces.positions.shape
        self._n_inputs = len(inputs.values)
        self._signs = pieces.signs
        self._positions = pieces.positions.reshape(-1, n_pieces)
        values = pieces.values(inputs.values).reshape(-1, n_pieces)
        self._greatest = values.argmax(axis=1)
        at_greatest = (np.arange(len(values)), self._greatest)
        self._maxima = values[at_greatest]
        self.shortfalls = self._maxima[:, None] - values
        self.shortfalls[at_greatest] = np.inf

        for_constants = np.zeros(len(pieces.constants))
        input_errors = np.concatenate([inputs.errors, for_constants])[self._positions]
        errors = input_errors + PRODUCT_ROUNDING * np.abs(values)
        errors += errors[at_greatest][:, None]
        units = np.concatenate([inputs.units, for_constants])[self._positions]
        self.gaps = relative_gaps(self.shortfalls, errors, _fill_missing_units(units, values))

    def slopes(self) -> csr_array:
        """Return the Jacobian that results if each maximum follows its greatest piece."""
        entries, columns = self._slopes_of(np.arange(len(self._greatest)), self._greatest)
        shape = (self._n_outputs, self._maxima_per_output)
        return summing_matrix(columns.reshape(shape), self._n_inputs, entries.reshape(shape))

    def _slopes_of(self, maxima: Array, pieces: Array) -> tuple[Array, Array]:
        """Return the slope of some pieces, and the input that each acts on. A constant has the slope 0."""
        positions = self._positions[maxima, pieces]
        is_input = positions < self._n_inputs
        return self._signs[pieces] * is_input, positions * is_input

    def face(self, threshold: float) -> Face | None:
        """Return the subgradients with every gap up to `threshold` taken as zero, or None off all kinks.

        Each piece that ties with the greatest gets a free multiplier, which is its weight in the convex
        combination. The greatest piece gets the rest of the weight of its output.
        """
        maxima, pieces = np.nonzero(self.gaps <= threshold)
        n_tied = len(maxima)
        if not n_tied:
            return None
        tied_slopes, tied_inputs = self._slopes_of(maxima, pieces)
        greatest_slopes, greatest_inputs = self._slopes_of(maxima, self._greatest[maxima])
        # Moving weight to a tied piece adds its slope, and takes away that of the greatest piece.
        free_rows = summing_matrix(
            np.column_stack([tied_inputs, greatest_inputs]),
            self._n_inputs,
            np.column_stack([tied_slopes, -greatest_slopes]),
        )

        # The multipliers are the weights of the tied pieces, and then those of the greatest pieces.
        tied = np.arange(n_tied)
        kinked_maxima, maximum_of_tied = np.unique(maxima, return_inverse=True)
        n_kinked = len(kinked_maxima)
        rows = np.concatenate([tied, n_tied + maximum_of_tied, n_tied + np.arange(n_kinked)])
        free_columns = self._n_outputs + tied
        columns = np.concatenate([free_columns, free_columns, kinked_maxima // self._maxima_per_output])
        entries = np.repeat([1.0, -1.0, 1.0], [n_tied, n_tied, n_kinked])
        shape = (n_tied + n_kinked, self._n_outputs + n_tied)
        return Face(
            slopes=self.slopes(),
            free_rows=free_rows,
            multiplier_map=csr_array((entries, (rows, columns)), shape=shape),
            nonnegative=np.arange(shape[0]),
            cones=[],
            shortfalls=self.shortfalls[maxima, pieces],
            tangent_values=self._maxima.reshape(self._n_outputs, self._maxima_per_output).sum(axis=1),
        )


def _fill_missing_units(units: Array, values: Array) -> Array:
    """Give a unit to each piece whose unit is zero, as that of a constant is.

    It gets the least positive unit of its maximum, or else the largest absolute value of that maximum's
    pieces. Both arrays have a row for each maximum.
    """
    if units.all():
        return units
    least = np.where(units > 0, units, np.inf).min(axis=1, keepdims=True)
    least = np.where(np.isfinite(least), least, np.abs(values).max(axis=1, keepdims=True))
    return np.where(units > 0, units, least)

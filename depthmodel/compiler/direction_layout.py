"""One flat real vector for all the directions of a problem, and their constraints as matrices.

A problem can have several directions, and a direction on a ``Product`` manifold has several factors. Each
factor takes up one *block* of consecutive coordinates in the flat direction. A complex factor has its real
parts first, and then its imaginary parts. `DirectionLayout` converts between the flat direction, on which the
solvers work, and the values of the user's variables.

If the margin has an offset, the flat direction ends with one more coordinate, the *length*. It equals the
norm of the other coordinates, and the offset is its influence. The margins are then linear in the flat
direction, as they are without an offset, in the manner of homogeneous coordinates.
"""

import cvxpy as cp
import numpy as np

from depthmodel.compiler.expression_trees import check_no_nan, evaluate, relation
from depthmodel.compiler.linear_maps import linear_map
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.inputs.arrays import check_size
from depthmodel.language.direction import Direction, join_value, split_value
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices

# The most entries that the constraints on the directions may have, either as a dense matrix or as the square
# matrix that compares their rows in pairs.
MAX_CONSTRAINT_ENTRIES = 25 * 10**6


class DirectionLayout:
    """The place of each factor of each direction in the flat vector.

    Attributes
    ----------
    slices : dict
        The coordinates of each block, under the key ``(direction.id, number of the factor)``.
    blocks : list of (slice, TangentSpace)
        The coordinates and the tangent space of each block, in order.
    size : int
        The number of coordinates of the flat vector.
    length : Direction or None
        The last coordinate, if the margin has an offset.
    """

    def __init__(self, directions: list[Direction], has_offset: bool = False) -> None:
        self.directions = directions
        self.length = None
        if has_offset:
            self.length = Direction()
            directions = [*directions, self.length]
        keys = [(d.id, part) for d in directions for part in range(len(d.tangent_spaces))]
        tangents = [space for direction in directions for space in direction.tangent_spaces]
        slices = consecutive_slices([tangent.layout.size for tangent in tangents])
        self.slices = dict(zip(keys, slices))
        self.blocks = list(zip(slices, tangents))
        self.size = slices[-1].stop

    def split(self, flat: Array) -> dict[int, Array]:
        """Return each direction's value, by its id. Any axes of `flat` before the last are preserved."""
        values = {}
        for direction in self.directions:
            slices = [self.slices[direction.id, part] for part in range(len(direction.tangent_spaces))]
            values[direction.id] = join_value(direction, [flat[..., where] for where in slices])
        return values

    def join(self, values: dict[int, Array]) -> Array:
        """Return the flat vector that holds the directions' values, which are given by id."""
        return self._joined(values, length=1.0)

    def _joined(self, values: dict[int, Array], length: float) -> Array:
        parts = [part for d in self.directions for part in split_value(d, values[d.id])]
        if self.length is not None:
            parts.append(np.array([length]))
        return np.concatenate(parts)

    def sort_constraints(self, constraints: list) -> tuple[Array, Array, list[cp.Constraint]]:
        """State the homogeneous linear constraints as ``equalities @ z == 0`` and ``cone @ z >= 0``.

        Return those two matrices, and the other constraints.
        """
        if not constraints:
            return np.zeros((0, self.size)), np.zeros((0, self.size)), []
        self.check_constraint_size(sum(constraint.size for constraint in constraints))
        rows = {"==": [np.zeros((0, self.size))], "<=": [np.zeros((0, self.size))]}
        others = []
        for constraint in constraints:
            if not constraint.size:
                continue
            check_no_nan(constraint)
            comparison = relation(constraint)
            if comparison and comparison.expression.is_affine() and not evaluate(comparison.expression).any():
                rows[comparison.operator].append(self.matrix_of(comparison.expression))
            else:
                others.append(constraint)
        return np.vstack(rows["=="]), -np.vstack(rows["<="]), others

    def check_constraint_size(self, n_rows: int) -> None:
        """Raise `InputError` if a matrix of constraints with so many rows would be too large."""
        shape = (n_rows, max(n_rows, self.size))
        check_size(shape, "The matrix of the direction's constraints", MAX_CONSTRAINT_ENTRIES)

    def matrix_of(self, expression: cp.Expression) -> Array:
        """Return the matrix that maps the flat direction to the real coordinates of a linear expression."""
        variables = VariableLayout(self.directions)
        unit_arrays = np.eye(expression.size).reshape(expression.size, *expression.shape)
        if expression.is_complex():
            unit_arrays = np.concatenate([unit_arrays, 1j * unit_arrays])
        # The adjoint maps each unit array to one row of the matrix. The row is then rearranged, since
        # `variables` treats a complex ``Product`` as one array and not factor by factor.
        gradients = linear_map(expression, variables).adjoint(unit_arrays)
        return np.array([self._joined(variables.split(row), length=0.0) for row in gradients])

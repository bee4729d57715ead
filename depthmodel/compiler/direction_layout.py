"""One flat real vector for all directions, and their constraints as matrices."""

import numpy as np

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler.linear_maps import linear_map
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.data import data
from depthmodel.language.direction import Direction, join_value, split_value
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices

MAX_CONSTRAINT_ENTRIES = 25 * 10**6  # The constraints are held densely, and their rows are compared in pairs.


class DirectionLayout:
    """Where each factor of each direction lies in the flat vector."""

    def __init__(self, directions: list[Direction]) -> None:
        self.directions = directions
        keys = [(d.id, part) for d in directions for part in range(len(d.tangent_spaces))]
        tangents = [space for direction in directions for space in direction.tangent_spaces]
        slices = consecutive_slices([tangent.layout.size for tangent in tangents])
        self.slices = dict(zip(keys, slices))
        self.blocks = list(zip(slices, tangents))
        self.size = slices[-1].stop

    def split(self, flat: Array) -> dict[int, Array]:
        """Return each direction's value, by its id. Any axes before the last are kept."""
        return {
            d.id: join_value(d, [flat[..., self.slices[d.id, part]] for part in range(len(d.tangent_spaces))])
            for d in self.directions
        }

    def join(self, values: dict[int, Array]) -> Array:
        """Invert `split`."""
        return np.concatenate([part for d in self.directions for part in split_value(d, values[d.id])])

    def constraint_rows(self, constraints: list) -> tuple[Array, Array]:
        """Return the matrices of ``equalities @ z == 0`` and ``cone @ z >= 0``."""
        if not constraints:
            return np.zeros((0, self.size)), np.zeros((0, self.size))
        rows = {"==": [np.zeros((0, self.size))], "<=": [np.zeros((0, self.size))]}
        count = sum(constraint.size for constraint in constraints)
        shape = (count, max(count, self.size))
        check_size(shape, "The matrix of the direction's constraints", MAX_CONSTRAINT_ENTRIES)
        for constraint in constraints:
            read = trees.relation(constraint)
            assert read is not None
            kind, expression = read
            if not expression.size:
                continue
            name = f"The constraint {describe(constraint)}"
            if data(trees.evaluate(expression), name).value.any():
                raise DeclarationError(
                    f"{name} has a constant term. Directions lie in a cone: compare with 0, as in A @ v >= 0."
                )
            variables = VariableLayout(self.directions)
            units = np.eye(expression.size).reshape(expression.size, *expression.shape)
            units = np.concatenate([units, 1j * units]) if expression.is_complex() else units
            gradients = linear_map(expression, variables).adjoint(units)
            rows[kind].append(np.array([self.join(variables.split(row)) for row in gradients]))
        return np.vstack(rows["=="]), -np.vstack(rows["<="])

"""One flat real vector for a list of CVXPY variables."""

import cvxpy as cp
import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import ArrayLayout, consecutive_slices


class VariableLayout:
    """Where each variable's real coordinates lie in the flat vector."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables = variables
        self.layouts = {v.id: ArrayLayout(tuple(v.shape), v.is_complex()) for v in variables}
        slices = consecutive_slices([layout.size for layout in self.layouts.values()])
        self.slices = dict(zip(self.layouts, slices))
        self.size = slices[-1].stop

    @property
    def flat(self) -> cp.Expression:
        """The flat vector as an expression in the variables."""
        parts = [[cp.real(v), cp.imag(v)] if v.is_complex() else [v] for v in self.variables]
        return cp.hstack([cp.reshape(part, (part.size,), order="C") for own in parts for part in own])

    def values(self, flat: Array) -> list[Array]:
        """Return the variables' values, in their order."""
        return list(self.split(flat).values())

    def split(self, flat: Array) -> dict[int, Array]:
        """Return each variable's value, by its id."""
        return {key: self.layouts[key].restore(flat[where]) for key, where in self.slices.items()}

    def indices(self, expression: cp.Expression) -> Array:
        """Return the coordinates of the variables that occur in an expression."""
        slices = [self.slices[variable.id] for variable in expression.variables()]
        return np.concatenate([np.arange(where.start, where.stop) for where in slices])

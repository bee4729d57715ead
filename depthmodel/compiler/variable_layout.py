"""One flat real vector for a list of CVXPY variables.

A problem can have several slack variables of any shapes, and the solvers treat them as one vector. The
variables follow each other in that vector. Each has its entries in C order, and a complex variable has its
real parts first and then its imaginary parts.
"""

import cvxpy as cp
import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import ArrayLayout, consecutive_slices


class VariableLayout:
    """The place of each variable's real coordinates in the flat vector.

    Attributes
    ----------
    layouts, slices : dict
        For the id of each variable: its layout as an array, and its coordinates in the flat vector.
    size : int
        The length of the flat vector.
    """

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables = variables
        self.layouts = {v.id: ArrayLayout(tuple(v.shape), v.is_complex()) for v in variables}
        slices = consecutive_slices([layout.size for layout in self.layouts.values()])
        self.slices = dict(zip(self.layouts, slices))
        self.size = slices[-1].stop

    @property
    def flat(self) -> cp.Expression:
        """The flat vector as a CVXPY expression in the variables."""
        parts = []
        for variable in self.variables:
            if variable.is_complex():
                parts += [cp.real(variable), cp.imag(variable)]
            else:
                parts.append(variable)
        return cp.hstack([cp.reshape(part, (part.size,), order="C") for part in parts])

    def values(self, flat: Array) -> list[Array]:
        """Split a flat vector into the variables' values, as a list in the order of the variables."""
        return list(self.split(flat).values())

    def split(self, flat: Array) -> dict[int, Array]:
        """Split a flat vector into the variables' values, as a dict by their ids."""
        return {key: self.layouts[key].restore(flat[where]) for key, where in self.slices.items()}

    def indices(self, expression: cp.Expression) -> Array:
        """Return the coordinates of the variables that occur in an expression."""
        slices = [self.slices[variable.id] for variable in expression.variables()]
        return np.concatenate([np.arange(where.start, where.stop) for where in slices])

"""Lay the estimator's variables out as one vector of free entries.

Most variables have as many free entries as entries. A symmetric variable has only its upper triangle free,
and a diagonal or sparse one only the entries that may be nonzero. A derivation moves and differentiates in
the free entries, and calls a vector of them a *point*. The influences and the slack that it reports cover
*all entries*, since a direction has the full shape of its variable. `Unknowns` converts between the two.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.derivation.sparse_arrays import diagonal, selection_matrix
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import sparse_entries


class Unknowns:
    """The free entries of some CVXPY variables.

    Attributes
    ----------
    variables : list of cp.Variable
    layout : VariableLayout
        The positions of all entries, with the variables end to end.
    size : int
        The number of free entries.
    expansion : csr_array of shape (layout.size, size)
        Takes the free entries to all entries.
    averaging : csr_array of shape (size, layout.size)
        Takes all entries to the nearest free ones, by averaging the entries that must be equal.
    structure_rows : csr_array
        ``structure_rows @ entries`` is zero exactly if the variables are symmetric, diagonal or sparse as
        declared. There are no rows if all entries are free.
    """

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables = variables
        self.layout = VariableLayout(variables)
        n_entries = self.layout.size
        sources_by_variable = []
        for variable in variables:
            within = _source_entries(variable).ravel()
            start = self.layout.slices[variable.id].start
            sources_by_variable.append(np.where(within < 0, -1, within + start))
        sources = np.concatenate(sources_by_variable)
        is_free = sources == np.arange(n_entries)
        self.size = int(is_free.sum())

        copying = selection_matrix(np.maximum(sources, 0), n_entries, sources >= 0)
        copying.eliminate_zeros()
        self.expansion = copying[:, np.flatnonzero(is_free)]
        self.averaging = csr_array(diagonal(1 / self.expansion.sum(axis=0)) @ self.expansion.T)
        self.structure_rows = (diagonal(np.ones(n_entries)) - copying)[np.flatnonzero(~is_free)]
        variable_sizes = list(map(len, sources_by_variable))
        self._variable_of_entry = np.repeat(np.arange(len(variables)), variable_sizes)[is_free]

    @property
    def has_structure(self) -> bool:
        """Whether some entry is not free."""
        return self.structure_rows.shape[0] > 0

    def to_point(self, values: list[Array]) -> Array:
        """Return the point that is nearest to these `values`, of which there is one for each variable."""
        return self.averaging @ np.concatenate([np.ravel(value) for value in values])

    def to_values(self, point: Array) -> list[Array]:
        """Return the value of each variable at a point."""
        return self.layout.values(self.expansion @ point)

    def in_free_entries(self, gradients: Array) -> Array:
        """Convert gradients over all entries, one to a row, to gradients over the free entries."""
        if self.has_structure:
            return gradients @ self.expansion
        return gradients

    def in_all_entries(self, gradients: Any) -> Any:
        """Convert dense or sparse gradients over the free entries to gradients over all entries."""
        if self.has_structure:
            return gradients @ self.averaging
        return gradients

    def largest_in_variable(self, point: Array) -> Array:
        """Return, for each entry of a point, the largest absolute entry of the same variable."""
        largest = np.zeros(len(self.variables))
        np.maximum.at(largest, self._variable_of_entry, np.abs(point))
        return largest[self._variable_of_entry]


def _source_entries(variable: cp.Variable) -> Array:
    """Return, for each entry, the flat position of the free entry that it equals; -1 if it is always 0."""
    positions = np.arange(variable.size).reshape(variable.shape)
    if variable.attributes["diag"]:
        return np.where(np.eye(len(positions), dtype=bool), positions, -1)
    nonzero = sparse_entries(variable)
    if nonzero is not None:
        sources = np.full(variable.shape, -1)
        sources[nonzero] = positions[nonzero]
        return sources
    if variable.ndim > 1 and variable.is_symmetric():
        return np.minimum(positions, positions.mT)
    return positions

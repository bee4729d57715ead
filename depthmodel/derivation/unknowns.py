"""The estimator's variables as one vector of free entries."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.derivation.sparse_arrays import diagonal, picking
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_internals import sparse_entries


class Unknowns:
    """A symmetric, diagonal or sparse variable has fewer free entries than entries.

    Attributes
    ----------
    expansion : csr_array
        Takes the free entries to all entries.
    average : csr_array
        Takes all entries to the nearest free ones, and a gradient in the free entries to one in all.
    normals : csr_array
        Rows that vanish on exactly the arrays of that structure.
    owners : ndarray
        The position of each free entry's variable.
    """

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.variables, self.layout = variables, VariableLayout(variables)
        size = self.layout.size
        starts = [self.layout.slices[variable.id].start for variable in variables]
        sources = [_sources(variable).ravel() for variable in variables]
        source = np.concatenate([np.where(own < 0, -1, own + start) for own, start in zip(sources, starts)])
        is_free = source == np.arange(size)
        self.size = int(is_free.sum())
        copies = picking(np.maximum(source, 0), size, source >= 0)
        copies.eliminate_zeros()
        self.expansion = copies[:, np.flatnonzero(is_free)]
        self.average = csr_array(diagonal(1 / self.expansion.sum(axis=0)) @ self.expansion.T)
        self.normals = (diagonal(np.ones(size)) - copies)[np.flatnonzero(~is_free)]
        self.owners = np.repeat(np.arange(len(variables)), list(map(len, sources)))[is_free]

    def free(self, values: list[Array]) -> Array:
        """Return the free entries that are nearest to a value for each variable."""
        return self.average @ np.concatenate([np.ravel(value) for value in values])

    def values(self, point: Array) -> list[Array]:
        """Return each variable's value."""
        return self.layout.values(self.expansion @ point)

    def in_free(self, gradients: Array) -> Array:
        """Return gradients over all entries as gradients in the free ones."""
        return gradients @ self.expansion if self.normals.shape[0] else gradients

    def in_all(self, gradients: Any) -> Any:
        """Return dense or sparse gradients in the free entries as gradients over all."""
        return gradients @ self.average if self.normals.shape[0] else gradients

    def largest(self, entries: Array) -> Array:
        """Return, for each free entry, the largest absolute one of its variable."""
        largest = np.zeros(len(self.variables))
        np.maximum.at(largest, self.owners, np.abs(entries))
        return largest[self.owners]


def _sources(variable: cp.Variable) -> Array:
    """Return the position of the entry that each entry copies, or -1 if it is always zero."""
    positions = np.arange(variable.size).reshape(variable.shape)
    if variable.attributes["diag"]:
        return np.where(np.eye(len(positions), dtype=bool), positions, -1)
    if (filled := sparse_entries(variable)) is not None:
        sources = np.full(variable.shape, -1)
        sources[filled] = positions[filled]
        return sources
    if variable.ndim > 1 and variable.is_symmetric():
        return np.minimum(positions, positions.mT)
    return positions

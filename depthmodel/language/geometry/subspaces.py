"""Two linear spaces of arrays that need no manifold: the symmetric matrices, and one support.

Both have the interface of `TangentSpace`, and projections that land in the space exactly. `Symmetric` is the
space of ``Direction(symmetric=True)``. `Support` lets a solver replace a sparse direction by one choice of
its nonzero entries.
"""

from functools import cached_property

import numpy as np

from depthmodel.inputs.arrays import check_size
from depthmodel.language.geometry.tangent import MAX_BASIS_ENTRIES, TangentSpace
from depthmodel.utilities.array_types import Array


class _LinearSubspace(TangentSpace):
    """A subspace of a `whole` space of real arrays, from which it takes its point and its labels."""

    has_ambient_metric = True
    projects_orthogonally = True
    has_exact_projection = True

    def __init__(self, whole: TangentSpace, dimension: int) -> None:
        super().__init__(whole.layout, whole.manifold, whole.point)
        self.labelled_point = whole.labelled_point
        self.dimension = dimension
        self.is_full = dimension == whole.layout.size


class Symmetric(_LinearSubspace):
    """The symmetric matrices."""

    def __init__(self, whole: TangentSpace) -> None:
        self._order = whole.layout.shape[0]
        super().__init__(whole, self._order * (self._order + 1) // 2)

    def project(self, vectors: Array) -> Array:
        """Average each matrix with its transpose."""
        matrices = vectors.reshape(-1, self._order, self._order)
        return ((matrices + matrices.mT) / 2).reshape(vectors.shape)

    def compatible_units(self, sizes: Array) -> Array:
        """Give the entries ``(i, j)`` and ``(j, i)`` the same unit, so that scaling preserves symmetry."""
        return super().compatible_units(2 * self.project(sizes))

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis, with one row for each entry of the upper triangle."""
        check_size((self.dimension, self.layout.size), "A basis of the symmetric matrices", MAX_BASIS_ENTRIES)
        i, j = np.triu_indices(self._order)
        entries = np.where(i == j, 1, np.sqrt(0.5))
        basis = np.zeros((self.dimension, *self.layout.shape))
        basis[np.arange(len(i)), i, j] = entries
        basis[np.arange(len(i)), j, i] = entries
        return basis.reshape(self.dimension, -1)


class Support(_LinearSubspace):
    """The arrays that are zero outside the given `positions`, which index the flattened array."""

    def __init__(self, whole: TangentSpace, positions: Array) -> None:
        super().__init__(whole, len(positions))
        self._positions = np.sort(np.asarray(positions, dtype=int))

    def project(self, vectors: Array) -> Array:
        """Set the entries outside the support to zero."""
        result = np.zeros_like(vectors)
        result[:, self._positions] = vectors[:, self._positions]
        return result

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis, with one row for each position."""
        return (self._positions[:, None] == np.arange(self.layout.size)).astype(float)

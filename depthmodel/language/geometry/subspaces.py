"""Linear spaces of arrays that need no manifold: the symmetric matrices, and one support."""

from functools import cached_property

import numpy as np

from depthmodel.inputs.arrays import check_size
from depthmodel.language.geometry.tangent import MAX_BASIS_ENTRIES, TangentSpace
from depthmodel.utilities.array_types import Array


class _Subspace(TangentSpace):
    """A part of a `whole` space of real arrays, whose point and labels it keeps."""

    has_ambient_metric = projects_orthogonally = is_exact = True

    def __init__(self, whole: TangentSpace, dimension: int) -> None:
        super().__init__(whole.layout, whole.manifold, whole.point)
        self.labelled_point = whole.labelled_point
        self.dimension, self.is_full = dimension, dimension == whole.layout.size


class Symmetric(_Subspace):
    """The symmetric matrices."""

    def __init__(self, whole: TangentSpace) -> None:
        self._order = whole.layout.shape[0]
        super().__init__(whole, self._order * (self._order + 1) // 2)

    def project(self, vectors: Array) -> Array:
        """Average each matrix with its transpose."""
        matrices = vectors.reshape(-1, self._order, self._order)
        return ((matrices + matrices.mT) / 2).reshape(vectors.shape)

    def units(self, sizes: Array) -> Array:
        """Give mirrored entries one size."""
        return super().units(2 * self.project(sizes))

    @cached_property
    def basis(self) -> Array:
        """One row for each entry of the upper triangle."""
        check_size((self.dimension, self.layout.size), "A basis of the symmetric matrices", MAX_BASIS_ENTRIES)
        (i, j), basis = np.triu_indices(self._order), np.zeros((self.dimension, *self.layout.shape))
        basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, np.sqrt(0.5))
        return basis.reshape(self.dimension, -1)


class Support(_Subspace):
    """The arrays that are zero outside some flat `positions`."""

    def __init__(self, whole: TangentSpace, positions: Array) -> None:
        super().__init__(whole, len(positions))
        self._positions = np.sort(np.asarray(positions, dtype=int))

    def project(self, vectors: Array) -> Array:
        """Set the other entries to zero."""
        kept = np.zeros_like(vectors)
        kept[:, self._positions] = vectors[:, self._positions]
        return kept

    @cached_property
    def basis(self) -> Array:
        """One row for each position."""
        return (self._positions[:, None] == np.arange(self.layout.size)).astype(float)

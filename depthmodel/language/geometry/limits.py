"""Limits on a direction: a bound on its number of nonzeros, or on its rank.

Each of these sets is a union of linear subspaces, so it is not convex. Its nearest member is still easy to
find: keep the largest entries (hard thresholding), or the largest singular values (the Eckart-Young theorem).
``Direction(nonzeros=...)`` and ``Direction(rank=...)`` attach a limit to the direction's space, and the
searches use it to project their steps.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

# Up to this many largest entries are found one at a time, because np.argpartition is slow among many zeros.
_MAX_ARGMAX_PASSES = 20
# The relative rounding error of each term in an entry of a low-rank matrix. It comes from multiplying the
# factors and from normalising the direction.
_PRODUCT_RTOL = 4 * EPSILON


class Limit(ABC):
    """A set of arrays that contains every multiple of its members.

    The methods take flattened arrays, stacked as the rows of `vectors`.

    Attributes
    ----------
    feature : str
        The name under which a proof declares that it can handle this limit.
    """

    feature: ClassVar[str]

    @abstractmethod
    def nearest(self, vectors: Array) -> Array:
        """Return the member of the set that is nearest to each row."""

    def compatible_units(self, sizes: Array) -> Array:
        """Return a unit near `sizes` for each entry, such that dividing by the units preserves the set."""
        return sizes

    def rounding_errors(self, vectors: Array) -> Array:
        """Bound how far rounding leaves each entry of a result of `nearest` from an exact member."""
        return np.zeros(vectors.shape)


@dataclass(frozen=True)
class SparsityLimit(Limit):
    """The arrays in which at most `count` entries differ from zero."""

    count: int
    feature = "sparse direction"

    def __str__(self) -> str:
        return f"nonzeros={self.count}"

    def support(self, vectors: Array) -> Array:
        """Return the positions of the `count` entries of each row that are largest in absolute value."""
        sizes = np.abs(vectors)
        if self.count > _MAX_ARGMAX_PASSES:
            return np.argpartition(sizes, -self.count, axis=1)[:, -self.count :]
        rows = np.arange(len(vectors))
        positions = []
        for _ in range(self.count):
            positions.append(sizes.argmax(axis=1))
            sizes[rows, positions[-1]] = -1
        return np.transpose(positions)

    def nearest(self, vectors: Array) -> Array:
        """Keep the largest entries of each row, and set the others to zero."""
        rows = np.arange(len(vectors))[:, None]
        support = self.support(vectors)
        result = np.zeros_like(vectors)
        result[rows, support] = vectors[rows, support]
        return result


@dataclass(frozen=True)
class RankLimit(Limit):
    """The matrices of a given `shape` whose rank is at most `rank`, and which may have to be symmetric."""

    rank: int
    shape: tuple[int, ...]
    is_symmetric: bool
    feature = "low-rank direction"

    def __str__(self) -> str:
        return f"rank={self.rank}"

    def factors(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Return the stacks ``left, values, right`` of the truncated decompositions of the matrices.

        The nearest member of each matrix is ``left.T @ diag(values) @ right``, where `left` and `right` have
        orthonormal rows. The values are singular values, or eigenvalues for symmetric matrices.
        """
        matrices = vectors.reshape(-1, *self.shape)
        if not self.is_symmetric:
            left, values, right = np.linalg.svd(matrices, full_matrices=False)
            return left.mT[:, : self.rank], values[:, : self.rank], right[:, : self.rank]
        values, axes = np.linalg.eigh((matrices + matrices.mT) / 2)
        largest = np.arange(len(values))[:, None], np.argsort(-np.abs(values))[:, : self.rank]
        return axes.mT[largest], values[largest], axes.mT[largest]

    def nearest(self, vectors: Array) -> Array:
        """Keep the largest singular values. A row or a column of zeros stays exactly zero."""
        left, values, right = self.factors(vectors)
        is_nonzero = vectors.reshape(-1, *self.shape) != 0
        left = left * is_nonzero.any(axis=2)[:, None]
        right = right * is_nonzero.any(axis=1)[:, None]
        return (left.mT * values[:, None] @ right).reshape(vectors.shape)

    def compatible_units(self, sizes: Array) -> Array:
        """Return a power of two for each row times one for each column, since that preserves the rank."""
        if not sizes.any():
            return sizes
        sizes = sizes.reshape(self.shape)
        if self.is_symmetric:
            row_units = _powers_of_two(np.sqrt(sizes.diagonal()), np.sqrt(sizes.max()))
            column_units = row_units
        else:
            row_units = _powers_of_two(sizes.max(axis=1), np.sqrt(sizes.max()))
            column_units = _powers_of_two((sizes / row_units[:, None]).max(axis=0), 1.0)
        return np.outer(row_units, column_units).ravel()

    def rounding_errors(self, vectors: Array) -> Array:
        """Bound the rounding error of each entry. At rank 1 no terms cancel, so the error is relative."""
        sizes = np.abs(vectors)
        if self.rank == 1:
            return _PRODUCT_RTOL * sizes
        return _PRODUCT_RTOL * (self.rank * sizes.max(axis=1, keepdims=True))


def _powers_of_two(sizes: Array, default: float) -> Array:
    """Return the next power of two above each size.

    A size of zero is first replaced by the largest size, or by `default` if all sizes are zero.
    """
    positive = np.where(sizes > 0, sizes, sizes.max() or default)
    return np.ldexp(1.0, np.frexp(positive)[1])

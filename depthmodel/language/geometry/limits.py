"""Sets of directions that are unions of subspaces: sparse arrays, and matrices of a low rank."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

_FEW_ENTRIES = 20  # So many are found sooner one by one: a partition is slow among many zeros.
_PRODUCT_RTOL = 4 * EPSILON  # Of each term of an entry, from the product of the factors and the norm.


class Limit(ABC):
    """A set of flat arrays, stacked as rows, that holds every multiple of its members."""

    feature: ClassVar[str]

    @abstractmethod
    def nearest(self, vectors: Array) -> Array:
        """Return the nearest members."""

    def units(self, sizes: Array) -> Array:
        """Return sizes near the given ones, such that dividing the entries by them keeps the set."""
        return sizes

    def noise(self, vectors: Array) -> Array:
        """Bound how far rounding leaves each entry of `nearest` from a true member."""
        return np.zeros(vectors.shape)


@dataclass(frozen=True)
class Sparse(Limit):
    """At most `count` entries differ from zero."""

    count: int
    feature = "sparse direction"

    def __str__(self) -> str:
        return f"nonzeros={self.count}"

    def support(self, vectors: Array) -> Array:
        """Return the positions of the largest entries of each row."""
        sizes, rows, positions = np.abs(vectors), np.arange(len(vectors)), []
        if self.count > _FEW_ENTRIES:
            return np.argpartition(sizes, -self.count, axis=1)[:, -self.count :]
        for _ in range(self.count):
            positions.append(sizes.argmax(axis=1))
            sizes[rows, positions[-1]] = -1
        return np.transpose(positions)

    def nearest(self, vectors: Array) -> Array:
        """Keep the largest entries."""
        kept, places = np.zeros_like(vectors), (np.arange(len(vectors))[:, None], self.support(vectors))
        kept[places] = vectors[places]
        return kept


@dataclass(frozen=True)
class LowRank(Limit):
    """Matrices of one `shape` and at most one `rank`."""

    rank: int
    shape: tuple[int, ...]
    is_symmetric: bool
    feature = "low-rank direction"

    def __str__(self) -> str:
        return f"rank={self.rank}"

    def factors(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Return the nearest members as ``left.T @ diag(values) @ right``, with orthonormal rows in both."""
        matrices = vectors.reshape(-1, *self.shape)
        if not self.is_symmetric:
            left, values, right = np.linalg.svd(matrices, full_matrices=False)
            return left.mT[:, : self.rank], values[:, : self.rank], right[:, : self.rank]
        values, axes = np.linalg.eigh((matrices + matrices.mT) / 2)
        largest = np.arange(len(values))[:, None], np.argsort(-np.abs(values))[:, : self.rank]
        return axes.mT[largest], values[largest], axes.mT[largest]

    def nearest(self, vectors: Array) -> Array:
        """Keep the largest singular values. A row or a column of zeros stays so."""
        (left, values, right), is_used = self.factors(vectors), vectors.reshape(-1, *self.shape) != 0
        left, right = left * is_used.any(axis=2)[:, None], right * is_used.any(axis=1)[:, None]
        return (left.mT * values[:, None] @ right).reshape(vectors.shape)

    def units(self, sizes: Array) -> Array:
        """Return a power of two for each row, times one for each column."""
        if not sizes.any():
            return sizes
        sizes = sizes.reshape(self.shape)
        rows = _powers(np.sqrt(sizes.diagonal()) if self.is_symmetric else sizes.max(axis=1), sizes.max())
        columns = rows if self.is_symmetric else _powers((sizes / rows[:, None]).max(axis=0), 1.0)
        return np.outer(rows, columns).ravel()

    def noise(self, vectors: Array) -> Array:
        """Bound the rounding of each entry. At rank 1 no terms cancel, so it is relative."""
        sizes = np.abs(vectors)
        return _PRODUCT_RTOL * (sizes if self.rank == 1 else self.rank * sizes.max(axis=1, keepdims=True))


def _powers(sizes: Array, otherwise: float) -> Array:
    """Round to powers of two, and give a size of zero the largest."""
    return np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, sizes.max() or np.sqrt(otherwise)))[1])

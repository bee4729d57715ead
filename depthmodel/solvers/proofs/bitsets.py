"""Sets of samples, stored with one bit for each sample in rows of 64-bit words.

Branch and bound needs the weight of the samples that count at all generators of a cone, for millions of
cones. With bitsets that intersection is a bitwise AND, and under equal weights its weight is a count of bits.
What some samples weigh beyond the least weight is looked up in a table, eight samples at a time.
"""

import numpy as np

from depthmodel.utilities.array_types import Array

# Float32 holds every whole number below this exactly, so it can add up counts of so many bits.
_MAX_FLOAT32_COUNT = 2**24


class Bitsets:
    """Packs sets of samples into words, and weighs them. The `weights` must be in descending order.

    Attributes
    ----------
    n_samples : int
    n_words : int
        The number of words in one set.
    n_heavier : int
        The number of samples that weigh more than the lightest, and so need the table.
    """

    def __init__(self, weights: Array) -> None:
        self.n_samples = len(weights)
        self.n_words = (len(weights) + 63) // 64
        self._least_weight = float(weights[-1])
        # Most samples usually share the least weight, so the table is short.
        excess = weights[weights > self._least_weight] - self._least_weight
        self.n_heavier = len(excess)
        excess_by_byte = np.pad(excess, (0, -len(excess) % 8)).reshape(-1, 8)
        bits_of_each_byte = (np.arange(256) >> np.arange(8)[:, None]) & 1
        # Entry 256 * j + b is the excess weight in byte j of a set, if that byte has the value b.
        self._table = (excess_by_byte @ bits_of_each_byte).ravel()
        self._offsets = 256 * np.arange(len(excess_by_byte))
        self._ones = np.ones(self.n_words, dtype=np.float32 if self.n_samples < _MAX_FLOAT32_COUNT else float)

    def pack(self, is_member: Array) -> Array:
        """Turn booleans of shape ``(..., n_samples)`` into sets of shape ``(..., n_words)``."""
        leading_shape = is_member.shape[:-1]
        padding = 64 * self.n_words - is_member.shape[-1]
        if padding:
            is_member = np.concatenate([is_member, np.zeros((*leading_shape, padding), dtype=bool)], axis=-1)
        return np.packbits(is_member, bitorder="little").view(np.uint64).reshape(*leading_shape, -1)

    def members(self, words: Array) -> Array:
        """Return the indices of the samples in one set."""
        return np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little"))

    def sizes(self, words: Array) -> Array:
        """Return the number of samples in each set."""
        return np.bitwise_count(words).astype(self._ones.dtype) @ self._ones

    def weigh(self, words: Array) -> Array:
        """Return the weight of each set."""
        total = self._least_weight * self.sizes(words).astype(float)
        if len(self._offsets):
            leading_bytes = np.ascontiguousarray(words).view(np.uint8)[..., : len(self._offsets)]
            total += self._table.take(leading_bytes + self._offsets).sum(axis=-1)
        return total

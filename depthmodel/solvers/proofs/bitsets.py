"""Sets of samples as rows of 64-bit words."""

import numpy as np

from depthmodel.utilities.array_types import Array


class Bitsets:
    """Packs and weighs sets of samples. The samples must come heaviest first."""

    def __init__(self, weights: Array) -> None:
        self.count, self.words = len(weights), -(-len(weights) // 64)
        self._least = float(weights[-1])
        # Most samples usually share the least weight, and only the others need a table.
        extra = weights[weights > self._least] - self._least
        self.tabled = len(extra)
        extra = np.pad(extra, (0, -len(extra) % 8)).reshape(-1, 8)
        self._table = (extra @ ((np.arange(256) >> np.arange(8)[:, None]) & 1)).ravel()
        self._offsets = 256 * np.arange(len(extra))
        self._ones = np.ones(self.words, dtype=np.float32 if self.count < 2**24 else float)

    def pack(self, members: Array) -> Array:
        """Pack rows of booleans."""
        if missing := 64 * self.words - members.shape[-1]:
            members = np.concatenate([members, np.zeros((*members.shape[:-1], missing), dtype=bool)], axis=-1)
        return np.packbits(members, bitorder="little").view(np.uint64).reshape(*members.shape[:-1], -1)

    def members(self, words: Array) -> Array:
        """Return the indices in one set."""
        return np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little"))

    def sizes(self, words: Array) -> Array:
        """Return the number of samples in each set."""
        return np.bitwise_count(words).astype(self._ones.dtype) @ self._ones

    def weigh(self, words: Array) -> Array:
        """Return the weight of each set."""
        total = self._least * self.sizes(words).astype(float)
        if len(self._offsets):
            octets = np.ascontiguousarray(words).view(np.uint8)[..., : len(self._offsets)]
            total += self._table.take(octets + self._offsets).sum(axis=-1)
        return total

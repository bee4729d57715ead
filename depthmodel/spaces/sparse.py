"""Spaces of arrays with zeros, whose places may change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from depthmodel.spaces.base import Chart, Space, added
from depthmodel.utilities.array_types import Array

_ENTRY_SIZE = 0.1  # Of the median nonzero. A new entry starts small, so that a refit decides on it.
_GREED = 4  # A zero enters with a chance like this power of its pull, so mostly one of the strongest,
_EXPLORATION = 0.1  # and all zeros share this much more, so that none is ruled out.


@dataclass(frozen=True)
class Sparse(Space[Array]):
    """Arrays with zeros, whose places may change.

    Parameters
    ----------
    fixed_size : bool
        Whether the number of nonzero entries stays that of the start.

    Examples
    --------
    >>> jumped = dm.spaces.Sparse().jump(np.array([5.0, 0.0]), np.random.default_rng(0), None)
    >>> np.flatnonzero(jumped).tolist()
    [1]
    """

    fixed_size: bool = True
    _least = -np.inf

    def chart(self, candidate: Array) -> Chart[Array]:
        """Move the nonzero entries."""
        support = np.flatnonzero(candidate)

        def move(step: Array) -> Array:
            moved = np.array(candidate, dtype=float)
            moved.flat[support] = added(moved.flat[support], step)
            return np.maximum(moved, self._least)

        return Chart(len(support), move, is_flat=True)

    def jump(self, candidate: Array, rng: np.random.Generator, pull: Array | None) -> Array | None:
        """Swap an entry of the support for one outside it; without a fixed size, also add or drop one."""
        moved = np.array(candidate, dtype=float)
        inside, outside = np.flatnonzero(moved), np.flatnonzero(moved == 0)
        kind = "swap" if self.fixed_size else rng.choice(["swap", "add", "drop"])
        adds, drops = kind != "drop" and len(outside) > 0, kind != "add" and len(inside) > 0
        if not (adds or drops) or (self.fixed_size and adds != drops):
            return None
        if adds:
            pull = np.ones(moved.size) if pull is None else pull.ravel()
            strengths = np.abs(pull[outside])
            chances = (strengths / (strengths.max() or 1)) ** _GREED + _EXPLORATION / len(outside)
            entering = rng.choice(outside, p=chances / chances.sum())
            size = _ENTRY_SIZE * (np.median(np.abs(moved.flat[inside])) if len(inside) else 1.0)
            moved.flat[entering] = -size if pull[entering] < 0 and self._least < 0 else size
        if drops:
            moved.flat[rng.choice(inside)] = 0
        return moved

    def admit(self, candidate: Array) -> Array:
        """Raise any entry that is below the least allowed."""
        return np.maximum(candidate, self._least)

    def keeps(self, candidate: Array, start: Array) -> bool:
        """Compare the sizes of the supports."""
        return not self.fixed_size or np.count_nonzero(candidate) == np.count_nonzero(start)


@dataclass(frozen=True)
class Nonnegative(Sparse):
    """Arrays without negative entries.

    Parameters
    ----------
    fixed_size : bool
        Whether the number of positive entries stays that of the start.

    Examples
    --------
    >>> dm.spaces.Nonnegative().chart(np.array([1.0, 0.0, 2.0])).move(np.array([-3.0, 1.0])).tolist()
    [0.0, 0.0, 3.0]
    """

    fixed_size: bool = False
    _least = 0.0

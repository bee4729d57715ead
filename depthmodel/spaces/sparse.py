"""Spaces of arrays with zeros, whose places may change.

A depth with a slack can change abruptly when a coefficient becomes zero or stops being zero. So each support,
or set of nonzero entries, is a separate piece of the space. A chart moves the nonzero entries, and a jump
adds, drops or swaps one entry of the support, as stepwise variable selection does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from depthmodel.spaces.base import Chart, Space, add_step
from depthmodel.utilities.array_types import Array

# An entry that joins the support starts at this share of the median absolute nonzero entry. It starts small,
# so that a refit decides on its size.
_NEW_ENTRY_SHARE = 0.1
# The *pull* of a zero says how strongly the data would move it. The zero that joins the support is drawn with
# a weight of its pull over the strongest pull, to this power.
_PULL_EXPONENT = 4
# All zeros share this much further weight equally, so that each of them has some chance.
_UNIFORM_WEIGHT = 0.1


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
    _lower_bound = -np.inf  # The least value of an entry. `Nonnegative` sets it to 0.

    def chart(self, candidate: Array) -> Chart[Array]:
        """Return the chart that moves the nonzero entries."""
        support = np.flatnonzero(candidate)

        def move(step: Array) -> Array:
            moved = np.array(candidate, dtype=float)
            moved.flat[support] = add_step(moved.flat[support], step)
            return np.maximum(moved, self._lower_bound)

        return Chart(len(support), move, is_flat=True)

    def jump(self, candidate: Array, rng: np.random.Generator, pull: Array | None) -> Array | None:
        """Swap an entry of the support for one outside it; without a fixed size, also add or drop one."""
        moved = np.array(candidate, dtype=float)
        support = np.flatnonzero(moved)
        zeros = np.flatnonzero(moved == 0)
        kind = "swap"
        if not self.fixed_size:
            kind = rng.choice(["swap", "add", "drop"])
        will_add = kind != "drop" and len(zeros) > 0
        will_drop = kind != "add" and len(support) > 0
        if not (will_add or will_drop) or (self.fixed_size and will_add != will_drop):
            return None
        if will_add:
            if pull is None:
                pull = np.ones(moved.size)
            pull = pull.ravel()
            strengths = np.abs(pull[zeros])
            weights = (strengths / (strengths.max() or 1)) ** _PULL_EXPONENT + _UNIFORM_WEIGHT / len(zeros)
            entering = rng.choice(zeros, p=weights / weights.sum())
            value = _NEW_ENTRY_SHARE
            if len(support):
                value *= np.median(np.abs(moved.flat[support]))
            if pull[entering] < 0 and self._lower_bound < 0:
                value = -value
            moved.flat[entering] = value
        if will_drop:
            moved.flat[rng.choice(support)] = 0
        return moved

    def admit(self, candidate: Array) -> Array:
        """Return the candidate, with any negative entry set to zero if the space is `Nonnegative`."""
        return np.maximum(candidate, self._lower_bound)

    def keeps(self, candidate: Array, start: Array) -> bool:
        """Tell whether the candidate has as many nonzeros as the start, if that number is fixed."""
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
    _lower_bound = 0.0

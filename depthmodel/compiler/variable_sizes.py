"""Estimate how far each variable of a conic set reaches, by passing bounds from row to row.

Too large an estimate costs precision, which is accounted for. Too small a one would let a solver stop
short and call it optimal, so a doubt is settled upwards.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from depthmodel.compiler.conic_form import ConicSet
from depthmodel.utilities.array_types import Array

_LINEAR_CAP = 100  # The simplex method is exact at far vertices, so its sizes stay near the influences'.
_FREE_ROUNDS = 4  # Around a cycle of constraints estimates can grow without end, so few rounds are free.
_LARGE_FACTOR = 30  # After those, an estimate changes only if it is off by this much.
_LATE_ROUNDS = 24  # The number of such late changes.
_MAX_ROUNDS = 60  # The longest chain of constraints along which a bound is passed.


def variable_sizes(
    cones: ConicSet, matrix: csr_array, target: Array, powers: csr_array, natural: Array
) -> Array:
    """Return a size for each variable.

    Parameters
    ----------
    matrix, target
        The rows of `cones`, with the second-order ones turned.
    powers
        For each row, the powers of the rows whose product limits it; or 1 for itself.
    natural
        The size at which each variable rivals the influences, or 0.
    """
    limits, size = _Limits(cones, matrix, target, powers), matrix.shape[1]
    cap = np.where((natural > 0) & cones.is_polyhedral, _LINEAR_CAP * natural, np.inf)
    # Row 0 is how far each variable goes up, and row 1 how far down.
    reach = np.zeros((2, size))
    for turn in range(_MAX_ROUNDS):
        bounds = limits.tightest(reach)
        bounds = np.where(np.isinf(bounds), np.inf, np.minimum(bounds, cap))
        is_news = (turn < _FREE_ROUNDS) | (reach == 0) | np.isinf(bounds)
        before, reach = reach, np.where(is_news, bounds, reach)
        if np.array_equal(before, reach):
            break
    is_open = np.isinf(reach)
    sizes = np.where(is_open, natural, reach).max(axis=0)
    # What is still without a size is pinned at 0, or never meets the influences.
    for fallback in (natural, 1.0):
        for _ in range(_MAX_ROUNDS):
            rivals = limits.rivals(sizes)
            if not (is_new := (sizes == 0) & np.isfinite(rivals)).any():
                break
            sizes[is_new] = np.minimum(rivals, cap)[is_new]
        sizes = np.where(sizes > 0, sizes, fallback)
    is_guessed = ~np.where(is_open, 0, reach).any(axis=0)
    for turn in range(_LATE_ROUNDS):
        bounds = limits.tightest(np.where((reach > 0) | is_guessed, sizes, 0))
        finite = np.minimum(np.where(np.isinf(bounds), 0, bounds).max(axis=0), cap)
        is_off = finite > _LARGE_FACTOR * sizes
        if turn < _LATE_ROUNDS / 2:
            is_off |= ~reach.any(axis=0) & (finite > 0) & (finite < sizes / _LARGE_FACTOR)
        if not is_off.any():
            break
        sizes[is_off] = finite[is_off]
    return sizes


class _Limits:
    """A conic set as limits ``terms @ z <= room``. A *head* row limits others, which are its *tails*."""

    def __init__(self, cones: ConicSet, matrix: csr_array, target: Array, powers: csr_array) -> None:
        self.constants, self.powers, self.size = np.abs(target), powers, matrix.shape[1]
        self.is_tail = powers.diagonal() == 0
        has_floor, has_ceiling = np.ones(len(target), dtype=bool), self.is_tail.copy()
        self.exponential = cones.exponential.T
        has_floor[self.exponential[0]], has_ceiling[self.exponential[1]] = False, True
        has_ceiling[cones.zero] = True
        floors, ceilings = np.flatnonzero(has_floor), np.flatnonzero(has_ceiling)
        self.limited, self.floors = np.r_[floors, ceilings], len(floors)
        self.terms = vstack([matrix[floors], -matrix[ceilings]]).tocoo()
        self.entries = matrix.tocoo()

    def tightest(self, reach: Array) -> Array:
        """Return the least room that any limit leaves each variable, up and down, given the others' reach."""
        slopes, (up, down) = self.entries.data, reach[:, self.entries.col]
        highest = self._largest(np.abs(slopes) * np.where(slopes > 0, down, up))
        with np.errstate(all="ignore"):
            caps = np.nan_to_num(np.exp2(self.powers @ np.log2(highest)), nan=np.inf, posinf=np.inf)
        room = np.where(self.is_tail, caps, 0)[self.limited]
        # In y exp(x / y) <= z, y is at most a few times the larger of z and -x.
        x, y, z = self.exponential
        lowest = self._largest(np.abs(slopes) * np.where(slopes < 0, down, up))
        ceilings = self.floors + np.searchsorted(self.limited[self.floors :], y)
        room[ceilings] = np.maximum(highest[z], lowest[x])
        return self._least(reach, room, keep_zeros=True)

    def rivals(self, sizes: Array) -> Array:
        """Return the least size at which each variable meets a neighbour that has a size."""
        rows = self._largest(np.abs(self.entries.data) * sizes[self.entries.col])
        logarithms = np.log2(np.where(rows > 0, rows, 1))
        known, missing = self.powers @ logarithms, self.powers @ np.where(rows == 0, 1.0, 0.0)
        room = np.where(self.is_tail & (missing == 0), np.exp2(known), 0)
        # A head without a size needs the one that makes room for its tails.
        links = self.powers.tocoo()
        is_needed = (rows[links.row] > 0) & (rows[links.col] == 0)
        tails, heads = links.row[is_needed], links.col[is_needed]
        np.maximum.at(room, heads, np.exp2((logarithms[tails] - known[tails]) / missing[tails]))
        return self._least(np.stack([sizes, sizes]), room[self.limited], keep_zeros=False).min(axis=0)

    def _largest(self, values: Array) -> Array:
        """Return the largest of each row's constant and some values of its entries."""
        largest = self.constants.copy()
        np.maximum.at(largest, self.entries.row, values)
        return largest

    def _least(self, reach: Array, room: Array, keep_zeros: bool) -> Array:
        terms, sides = self.terms, np.where(self.terms.data < 0, 1, 0)
        weights = np.abs(terms.data)
        others = _largest_other(weights * reach[1 - sides, terms.col], terms.row, len(self.limited))
        bounds = np.maximum(np.maximum(room, self.constants[self.limited])[terms.row], others) / weights
        least = np.full((2, self.size), np.inf)
        np.minimum.at(least, (sides, terms.col), np.where(keep_zeros | (bounds > 0), bounds, np.inf))
        return least


def _largest_other(values: Array, groups: Array, count: int) -> Array:
    """Return, for each value, the largest of the others in its group."""
    first, second = np.zeros(count), np.zeros(count)
    np.maximum.at(first, groups, values)
    is_top = values == first[groups]
    np.maximum.at(second, groups[~is_top], values[~is_top])
    is_alone = is_top & (np.bincount(groups[is_top], minlength=count)[groups] == 1)
    return np.where(is_alone, second[groups], first[groups])

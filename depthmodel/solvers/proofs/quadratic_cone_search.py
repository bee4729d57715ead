"""Branch and bound for margins that are quadratic or bilinear in the generators of a cone.

A form ``u'Au`` is a sum, with nonnegative weights, of its *controls* ``g'Ah`` over all pairs of generators.
So it is nonnegative on the cone if they all are. The same holds for any form that is linear in each of
several cones.
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.cone_search import ConeSearch
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch, place
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, unit_rows
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, SUM_ROUNDING

_CACHED_ENTRIES = 2**16  # Controls of so many samples and cones stay within the cache.
_WORK_PER_CONTROL, _COVER_WORK = 1.5e-9, 2e-4  # Nominal seconds: for one sample, and to look for one cover.
_MAX_UNDECIDED, _MAX_COVERS = 60, 200  # In one stalled cone. With more, it is split further.
_FIRST_CREDIT, _REWARD = 50, 5  # Stalled cones that may be examined in vain: at first, and for each success.
_STUCK_AGE, _MAX_STUCK_CONES = 20, 300_000  # Splits per dimension without a gain, and how often to bear it.


class ControlSearch(ConeSearch):
    """Splits a product of cones, one in each of some spaces, whose generators lie end to end.

    Each space is given by its dimension, and whether a vector and its opposite give the same margins.
    The generators stay on the facets that they start from, so halving an edge keeps their sum of weights.
    """

    def __init__(
        self, spaces: list[tuple[int, bool]], weights: Array, target: Target, budget: Budget
    ) -> None:
        self.spaces, self.weights = spaces, weights
        owners = np.repeat(np.arange(len(spaces)), [size for size, _ in spaces])
        super().__init__(len(owners), np.ones(len(weights)), target, budget, MAX_BYTES)
        is_edge = owners[self._first] == owners[self._second]
        self._first, self._second = self._first[is_edge], self._second[is_edge]
        self.places = [np.flatnonzero(owners == index) for index in range(len(spaces))]
        self._dimension, self._credit = self.size - len(spaces), _FIRST_CREDIT

    @abstractmethod
    def _least(self, generators: Array) -> Array:
        """Return the count that holds throughout each cone."""

    @abstractmethod
    def _visit(self, points: Array) -> None:
        """Report the best of some points if it beats the target."""

    @abstractmethod
    def _is_settled(self, generators: Array) -> bool:
        """Tell whether one cone reaches the target, with what its undecided samples must add together."""

    def part(self, generators: Array, space: int) -> Array:
        """Return the generators of one space, with the shape (cones, generators, entries)."""
        own = slice(self.places[space][0], self.places[space][-1] + 1)
        return generators[own, :, own].swapaxes(0, 1)

    def nonnegative(self, controls: Array, columns: Array) -> Array:
        """Tell for each cone which samples have no negative control. The last row of `columns` is added."""
        cones, count, size = controls.shape
        self.budget.spend(cones * count * columns.shape[1] * _WORK_PER_CONTROL)
        holds = np.empty((cones, columns.shape[1]), dtype=bool)
        step = max(_CACHED_ENTRIES // (count * columns.shape[1]), 1)
        for start in range(0, cones, step):
            run = controls[start : start + step].swapaxes(0, 1).reshape(-1, size)
            least = (run @ columns[:-1]).reshape(count, -1, columns.shape[1]).min(axis=0)
            np.greater_equal(least, -columns[-1], out=holds[start : start + step])
        return holds

    def must_reach(self, controls: Array, value: Callable[[Array], float]) -> bool:
        """Tell whether every point of a cone reaches the target, given its `value` for the rows that count.

        Every point counts a member of each *cover*: a set with a mixture that has no negative control.
        """
        rows, calls = unit_rows(controls), itertools.count()
        is_possible, inequalities = controls.max(axis=1) >= 0, -np.eye(rows.shape[1])

        def reaches(is_counted: Array) -> bool:
            if not self.target.is_above(value(is_counted)):
                return True
            members = np.flatnonzero(is_possible & ~is_counted)
            if not 0 < len(members) <= _MAX_UNDECIDED or next(calls) >= _MAX_COVERS:
                return False
            self.budget.spend(_COVER_WORK)
            found = nearest_in_hull(np.vstack([rows[members], inequalities]))
            shares = np.zeros(len(members)) if found is None else found[0][: len(members)]
            shares = np.where(shares > SUM_ROUNDING, shares, 0)
            if not shares.any() or (shares @ rows[members]).min() < -PRODUCT_ROUNDING * shares.sum():
                return False
            return all(reaches(is_counted | (np.arange(len(rows)) == one)) for one in members[shares > 0])

        return reaches(controls.min(axis=1) >= 0)

    def _roots(self) -> tuple[Array, Array]:
        axes, signs, rng = np.zeros((self.size, self.size)), [], np.random.default_rng(0)
        for own, (size, is_even) in zip(self.places, self.spaces):
            # Turned at random, so that no generator lies on a tie of gridded data.
            axes[np.ix_(own, own)] = np.linalg.qr(rng.normal(size=(size, size))).Q
            signs += [(1,) if is_even else (1, -1), *[(1, -1)] * (size - 1)]
        generators = np.array(list(itertools.product(*signs))).T[:, :, None] * axes[:, None]
        return np.ascontiguousarray(generators), np.zeros(generators.shape[:2], dtype=bool)

    def _middles(self, sums: Array) -> Array:
        return sums / 2

    def _marks(self, directions: Array) -> Array:
        return np.zeros(len(directions), dtype=bool)

    def _bounds(self, cones: ConeBatch) -> Array:
        return self._least(cones.generators)

    def _split(self, cones: ConeBatch, ends: tuple[Array, Array], middles: Array) -> tuple[Array, Array]:
        self._visit(cones.generators.sum(axis=0))
        bounds = []
        for end in ends:
            half = cones.generators.copy()
            place(half, end, middles)
            bounds.append(self._least(half))
        return self._marks(middles), np.array(bounds)

    def _treat_stalled(self, cones: ConeBatch) -> None:
        self._count_stuck(cones, _STUCK_AGE * self._dimension, _MAX_STUCK_CONES)
        is_stalled = (cones.ages > 0) & (cones.ages % (3 * self._dimension) == 0)
        self._credit += 1
        for index in np.flatnonzero(is_stalled & self.target.is_above(cones.bounds)):
            if self._credit <= 0:
                return
            self.budget.spend(_COVER_WORK)
            if self._is_settled(cones.generators[:, [index]]):
                cones.bounds[index], self._credit = self.target.count, self._credit + _REWARD
            else:
                self._credit -= 1

"""Branch and bound for margins that are quadratic or bilinear in the direction's coordinates.

Write a point of a cone as ``u = sum_k c_k g_k``, with generators ``g_k`` and ``c_k >= 0``. A quadratic form
is then ``u'Au = sum_kl c_k c_l g_k'A g_l``. We call the numbers ``g_k'A g_l`` the form's *coefficients* on
the cone. (They are its Bernstein coefficients on the simplex of the generators.) If none is negative, the
form is not negative anywhere in the cone, and its sample counts throughout. The same holds for a form such as
``u'Aw``, which is linear in each of several vectors that range over cones of their own.

Where ties keep samples from passing that test, covers help. Here a *cover* is a set of forms of which some
mixture has no negative coefficient, so that one of them counts at each point of the cone.

`rank_one` and `second_order` build on this module. See "Rank one and order 2" on the manual's page "The
mathematics".
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.cone_search import ConeSearch, EdgeEnds
from depthmodel.solvers.proofs.frontier import MAX_BYTES, ConeBatch, put_per_cone
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices, nearest_in_hull, unit_rows
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, SUM_ROUNDING

# Coefficients are computed in blocks of this many, which stay within the processor's cache.
_BLOCK_ENTRIES = 2**16
# The nominal seconds to compute one coefficient of one sample.
_WORK_PER_COEFFICIENT = 1.5e-9
# The nominal seconds to look for one cover.
_WORK_PER_COVER = 2e-4
# A form is *undecided* on a cone if it is not known to count there, but has a coefficient that is not
# negative. Covers are sought only among this many such forms or fewer. A cone with more is split further.
_MAX_UNDECIDED = 60
# At most this many covers are sought in one cone, since the cases that they lead to multiply.
_MAX_COVERS = 200
# Covers may be tried in vain on this many stalled cones at first. Each step of the search allows one more.
_INITIAL_FAILURES_ALLOWED = 50
# Each cone that covers discard allows this many more failures, so they are tried for as long as they help.
_FAILURES_ALLOWED_PER_SUCCESS = 5
# Covers are tried on a cone each time that this many splits for each dimension have not raised its bound.
_COVER_SPLITS_PER_DIMENSION = 3
# A cone is stuck once more than this many splits for each dimension have not raised its bound.
_STUCK_SPLITS_PER_DIMENSION = 20
# The search gives up after this many stuck cones, which are a sign of ties that no splitting resolves.
_MAX_STUCK_CONES = 300_000


class FactorSpace(NamedTuple):
    """The space of one of the vectors on which the forms depend.

    If `ignores_sign` is true, the vector and its opposite need not both be searched.
    """

    size: int
    ignores_sign: bool


class QuadraticConeSearch(ConeSearch):
    """Branch and bound over products of cones, with one cone in each of some `spaces`.

    A *point* holds one vector from each space, end to end. A generator is a point that is zero outside its
    own space, and only edges within one space are split. New generators are plain averages and are not
    normalised, so they stay on the simplex that they start from. Nothing is stored at the generators, since
    the coefficients belong to pairs of them.
    """

    def __init__(self, spaces: list[FactorSpace], weights: Array, target: Target, budget: Budget) -> None:
        self.spaces = spaces
        self.weights = weights
        space_of_entry = np.repeat(np.arange(len(spaces)), [space.size for space in spaces])
        # This search never uses the weighted counts of the base class, so it passes dummy weights.
        super().__init__(len(space_of_entry), np.ones(len(weights)), target, budget, MAX_BYTES)
        # The base class lists each edge of a cone by the positions of the two generators at its ends. Only
        # the edges whose ends lie in one space are kept.
        is_within_space = space_of_entry[self._first_ends] == space_of_entry[self._second_ends]
        self._first_ends = self._first_ends[is_within_space]
        self._second_ends = self._second_ends[is_within_space]
        self._entries_by_space = [np.flatnonzero(space_of_entry == index) for index in range(len(spaces))]
        # The length of each vector does not matter, which takes one dimension from each space.
        self._dimension = self.size - len(spaces)
        self._failures_allowed = _INITIAL_FAILURES_ALLOWED

    @abstractmethod
    def _bounds_from_generators(self, generators: Array) -> Array:
        """Return each cone's bound from the samples that have no negative coefficient on it."""

    @abstractmethod
    def _try_points(self, points: Array) -> None:
        """Count at some points, and report the best to the target."""

    @abstractmethod
    def _can_discard_by_covers(self, generators: Array) -> bool:
        """Tell whether covers show that a single cone holds no count below the target's."""

    def generators_in_space(self, generators: Array, space: int) -> Array:
        """Return the generators of the space with this index, in the shape (cones, generators, entries)."""
        entries = self._entries_by_space[space]
        block = slice(entries[0], entries[-1] + 1)
        return generators[block, :, block].swapaxes(0, 1)

    def has_no_negative_coefficient(self, vectors: Array, columns: Array) -> Array:
        """Tell for each cone and each sample whether no coefficient is negative beyond its tolerance.

        Parameters
        ----------
        vectors : ndarray of shape (cones, coefficients, size)
            For each coefficient, the vector whose product with a sample's column gives it.
        columns : ndarray of shape (size + 1, samples)
            Each sample's flattened form, followed by its tolerance.
        """
        n_cones, n_coefficients, size = vectors.shape
        n_samples = columns.shape[1]
        self.budget.spend(n_cones * n_coefficients * n_samples * _WORK_PER_COEFFICIENT)
        holds = np.empty((n_cones, n_samples), dtype=bool)
        for block in block_slices(n_cones, _BLOCK_ENTRIES // (n_coefficients * n_samples)):
            stacked = vectors[block].swapaxes(0, 1).reshape(-1, size)
            least = (stacked @ columns[:-1]).reshape(n_coefficients, -1, n_samples).min(axis=0)
            np.greater_equal(least, -columns[-1], out=holds[block])
        return holds

    def covers_reach_target(self, coefficients: Array, count_of: Callable[[Array], float]) -> bool:
        """Tell whether covers show that every point of one cone has at least the target's count.

        Some member of a cover is nonnegative at each point. So it is enough to show the claim once for each
        member, on the assumption that this member is nonnegative. Each such case may need a further cover.

        Parameters
        ----------
        coefficients : ndarray of shape (forms, coefficients)
            The coefficients of each form on the cone, with its tolerance added.
        count_of : callable
            Returns the count, given a mask of the forms that are nonnegative.
        """
        rows = unit_rows(coefficients)
        may_count = coefficients.max(axis=1) >= 0
        # A mixture of forms has no negative coefficient exactly if adding multiples of the negative axes can
        # make it zero. So a cover is found by looking for the origin in the hull of the forms and those axes.
        negative_axes = -np.eye(rows.shape[1])
        attempts = itertools.count()

        def reaches_target(is_counted: Array) -> bool:
            """Tell whether the claim holds wherever the forms in this mask are nonnegative."""
            if not self.target.is_above(count_of(is_counted)):
                return True
            undecided = np.flatnonzero(may_count & ~is_counted)
            if not 0 < len(undecided) <= _MAX_UNDECIDED or next(attempts) >= _MAX_COVERS:
                return False
            self.budget.spend(_WORK_PER_COVER)
            found = nearest_in_hull(np.vstack([rows[undecided], negative_axes]))
            if found is None:
                return False
            shares = found[0][: len(undecided)]
            shares = np.where(shares > SUM_ROUNDING, shares, 0)
            if not shares.any() or (shares @ rows[undecided]).min() < -PRODUCT_ROUNDING * shares.sum():
                return False
            cover = undecided[shares > 0]
            return all(reaches_target(is_counted | (np.arange(len(rows)) == member)) for member in cover)

        return reaches_target(coefficients.min(axis=1) >= 0)

    def _initial_cones(self) -> tuple[Array, Array]:
        """Return the products of the spaces' orthants, with half of them where the sign does not matter."""
        rng = np.random.default_rng(0)
        axes = np.zeros((self.size, self.size))
        signs_by_axis: list[tuple[int, ...]] = []
        for entries, space in zip(self._entries_by_space, self.spaces):
            # The axes are rotated at random, so that no generator lies on a tie of data from a grid.
            axes[np.ix_(entries, entries)] = np.linalg.qr(rng.normal(size=(space.size, space.size))).Q
            signs_by_axis.append((1,) if space.ignores_sign else (1, -1))
            signs_by_axis += [(1, -1)] * (space.size - 1)
        signs = np.array(list(itertools.product(*signs_by_axis))).T
        generators = signs[:, :, None] * axes[:, None]
        return np.ascontiguousarray(generators), np.zeros(generators.shape[:2], dtype=bool)

    def _midpoints(self, sums: Array) -> Array:
        return sums / 2

    def _evaluate(self, directions: Array) -> Array:
        """Return a placeholder for each generator, since this search stores nothing there."""
        return np.zeros(len(directions), dtype=bool)

    def _bounds(self, cones: ConeBatch) -> Array:
        return self._bounds_from_generators(cones.generators)

    def _split(self, cones: ConeBatch, ends: EdgeEnds, midpoints: Array) -> tuple[Array, Array]:
        # A generator is zero outside its own space, and so is no witness. The centre of each cone is tried.
        self._try_points(cones.generators.sum(axis=0))
        bounds = []
        for end in ends:
            half = cones.generators.copy()
            put_per_cone(half, end, midpoints)
            bounds.append(self._bounds_from_generators(half))
        return self._evaluate(midpoints), np.array(bounds)

    def _tighten_stalled_bounds(self, cones: ConeBatch) -> None:
        """Try to discard stalled cones by covers, for as long as that succeeds often enough."""
        self._give_up_if_stuck(cones, _STUCK_SPLITS_PER_DIMENSION * self._dimension, _MAX_STUCK_CONES)
        splits = cones.stalled_splits
        is_stalled = (splits > 0) & (splits % (_COVER_SPLITS_PER_DIMENSION * self._dimension) == 0)
        self._failures_allowed += 1
        for index in np.flatnonzero(is_stalled & self.target.is_above(cones.bounds)):
            if self._failures_allowed <= 0:
                return
            self.budget.spend(_WORK_PER_COVER)
            if self._can_discard_by_covers(cones.generators[:, [index]]):
                cones.bounds[index] = self.target.count
                self._failures_allowed += _FAILURES_ALLOWED_PER_SUCCESS
            else:
                self._failures_allowed -= 1

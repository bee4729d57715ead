"""Estimate the size of each variable of a conic set, as a unit for `depthmodel.compiler.scaling`.

The *rows* ``target - matrix @ z`` of the set must lie in some cones. `scaling` explains how each cone bounds
some rows, its *tails*, by a product of powers of its *heads*. In ``abs(x) <= sqrt(a * b)``, the rows ``a``
and ``b`` are heads with the power 1/2, and ``x`` is a tail.

The method is bound propagation, as in the presolve of a linear program, but only to an order of magnitude. In
an inequality, one term can be about as large as the constant, or as the largest term that can offset it. That
bounds each variable, given the *extents* of the others, which say how far each can go up and how far down.
For example, add ``a <= 100`` and ``b <= 4`` to the cone above. The first round finds that ``a`` and ``b`` can
go up by 100 and by 4, and cannot go down. The second finds that ``x`` can go ``sqrt(100 * 4) = 20`` each way.

The *natural size* of a variable is the size at which it has as much effect on the margins as the influences
do. It is given as 0 if the variable has no effect.

There are three stages. The first propagates extents from the constants. The second turns them into sizes, and
guesses a size where they give none. The third corrects sizes that are far from what the other sizes allow.
The details are this package's own.

Too large an estimate costs precision, which the error bounds account for. Too small an estimate could let a
solver stop early and call its point optimal. So the larger estimate is taken in case of doubt.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from depthmodel.compiler.conic_form import ConicSet
from depthmodel.utilities.array_types import Array

# In a polyhedron, a size is at most this multiple of the natural size. The simplex method is exact even at
# distant vertices, so it needs no larger unit.
_MAX_LINEAR_SIZE = 100
# Extents change freely in this many first rounds. After that, a positive extent can only become infinite,
# since around a cycle of constraints it could grow without end. An extent of zero can change in any round.
_UNRESTRICTED_ROUNDS = 4
# In the third stage, a size is corrected only if it is wrong by more than this factor.
_MIN_CORRECTION_FACTOR = 30
# The third stage has at most this many rounds. Only the first half of them may lower a size.
_MAX_CORRECTION_ROUNDS = 24
# A bound is passed along a chain of at most this many constraints.
_MAX_PROPAGATION_ROUNDS = 60


def variable_sizes(
    cones: ConicSet, matrix: csr_array, target: Array, powers: csr_array, natural_sizes: Array
) -> Array:
    """Return a positive size for each variable of a conic set.

    Parameters
    ----------
    cones : ConicSet
    matrix, target
        The coefficients and the constants of the rows of `cones`, with second-order cones in rotated form.
    powers
        Entry ``(i, j)`` is the power of head ``j`` in the bound on row ``i``. A head has 1 on the diagonal.
    natural_sizes
        The natural size of each variable.
    """
    inequalities = _ConicInequalities(cones, matrix, target, powers)
    max_sizes = np.where((natural_sizes > 0) & cones.is_polyhedral, _MAX_LINEAR_SIZE * natural_sizes, np.inf)
    extents = _propagate_extents(inequalities, max_sizes)
    sizes = _complete_sizes(inequalities, extents, natural_sizes, max_sizes)
    _correct_sizes(inequalities, sizes, extents, max_sizes)
    return sizes


def _propagate_extents(inequalities: "_ConicInequalities", max_sizes: Array) -> Array:
    """Return how far each variable can go up, in row 0, and how far down, in row 1.

    The extents start at zero, and grow as the constants of the inequalities are passed on.
    """
    extents = np.zeros((2, inequalities.variable_count))
    for round_number in range(_MAX_PROPAGATION_ROUNDS):
        bounds = inequalities.tightest_bounds(extents)
        bounds = np.where(np.isinf(bounds), np.inf, np.minimum(bounds, max_sizes))
        may_change = (round_number < _UNRESTRICTED_ROUNDS) | (extents == 0) | np.isinf(bounds)
        updated = np.where(may_change, bounds, extents)
        if np.array_equal(updated, extents):
            break
        extents = updated
    return extents


def _complete_sizes(
    inequalities: "_ConicInequalities", extents: Array, natural_sizes: Array, max_sizes: Array
) -> Array:
    """Return the larger extent of each variable as its size, and find a size for those that have none.

    An infinite extent counts as the natural size. That leaves two kinds of variable without a size: those
    that no constant has reached, as when ``x == y`` is the only constraint, and unbounded ones that have no
    effect on the margins. Each takes a size from a variable that shares a constraint with it, or else its
    natural size, or else 1.
    """
    sizes = np.where(np.isinf(extents), natural_sizes, extents).max(axis=0)
    for fallback in (natural_sizes, 1.0):
        for _ in range(_MAX_PROPAGATION_ROUNDS):
            suggested = inequalities.sizes_from_neighbours(sizes)
            is_new = (sizes == 0) & np.isfinite(suggested)
            if not is_new.any():
                break
            sizes[is_new] = np.minimum(suggested, max_sizes)[is_new]
        sizes = np.where(sizes > 0, sizes, fallback)
    return sizes


def _correct_sizes(
    inequalities: "_ConicInequalities", sizes: Array, extents: Array, max_sizes: Array
) -> None:
    """Replace, in place, each size that is far from the bound which the other sizes imply for it.

    Any size may be raised. Only the size of a variable whose extents are both zero may be lowered.
    """
    # If each extent of a variable is zero or infinite, its size is only a guess of the second stage.
    has_guessed_size = ~np.where(np.isinf(extents), 0, extents).any(axis=0)
    for round_number in range(_MAX_CORRECTION_ROUNDS):
        # The sizes serve as extents, but a side whose extent was zero stays closed: a nonnegative variable
        # cannot offset a term by going down. A guessed size is used on both sides, as the larger estimate.
        bounds = inequalities.tightest_bounds(np.where((extents > 0) | has_guessed_size, sizes, 0))
        implied = np.minimum(np.where(np.isinf(bounds), 0, bounds).max(axis=0), max_sizes)
        is_wrong = implied > _MIN_CORRECTION_FACTOR * sizes
        if round_number < _MAX_CORRECTION_ROUNDS / 2:
            is_wrong |= ~extents.any(axis=0) & (implied > 0) & (implied < sizes / _MIN_CORRECTION_FACTOR)
        if not is_wrong.any():
            break
        sizes[is_wrong] = implied[is_wrong]


class _ConicInequalities:
    """A conic set, approximated by linear inequalities on the rows ``target - matrix @ z``.

    A head is bounded below by zero. A tail is bounded on both sides by its heads, and an equality is bounded
    on both sides by zero. Each of these bounds is one inequality. The lower bounds come first.

    Attributes
    ----------
    entries : sparse matrix
        The matrix of the conic set, in coordinate format.
    constants : ndarray
        The absolute value of each row's constant.
    is_tail : ndarray
        Whether each row is a tail.
    exponential_rows : ndarray
        The row numbers ``x, y, z`` of the exponential cones, in the shape ``(3, cones)``.
    row_of_inequality : ndarray
        The row that each inequality bounds.
    lower_bound_count : int
        The number of inequalities that are lower bounds.
    coefficients : sparse matrix
        One row for each inequality, with the sign for which ``coefficients @ z`` is bounded above.
    """

    def __init__(self, cones: ConicSet, matrix: csr_array, target: Array, powers: csr_array) -> None:
        self.entries = matrix.tocoo()
        self.variable_count = matrix.shape[1]
        self.constants = np.abs(target)
        self.powers = powers
        self.is_tail = powers.diagonal() == 0
        self.exponential_rows = cones.exponential.T

        has_lower_bound = np.ones(len(target), dtype=bool)
        has_upper_bound = self.is_tail.copy()
        has_upper_bound[cones.zero] = True
        # In ``y * exp(x / y) <= z``, the tail x has no lower bound, and the head y has an upper bound.
        x, y, _ = self.exponential_rows
        has_lower_bound[x] = False
        has_upper_bound[y] = True
        bounded_below = np.flatnonzero(has_lower_bound)
        bounded_above = np.flatnonzero(has_upper_bound)
        self.row_of_inequality = np.r_[bounded_below, bounded_above]
        self.lower_bound_count = len(bounded_below)
        self.coefficients = vstack([matrix[bounded_below], -matrix[bounded_above]]).tocoo()

    def tightest_bounds(self, extents: Array) -> Array:
        """Return how far each variable can go up and down, given the `extents` of the other variables."""
        slopes = self.entries.data
        up, down = extents[:, self.entries.col]
        # A row is its constant minus its terms, so a variable with a positive slope raises it by going down.
        highest = self._row_maxima(np.abs(slopes) * np.where(slopes > 0, down, up))
        lowest = self._row_maxima(np.abs(slopes) * np.where(slopes < 0, down, up))
        # A tail is bounded by the product of ``highest[head] ** power``. Zero times infinity is infinite.
        with np.errstate(all="ignore"):
            head_products = np.nan_to_num(np.exp2(self.powers @ np.log2(highest)), nan=np.inf, posinf=np.inf)
        row_bounds = np.where(self.is_tail, head_products, 0)[self.row_of_inequality]

        # In ``y * exp(x / y) <= z``, y is at most a few times the larger of z and -x.
        x, y, z = self.exponential_rows
        bounded_above = self.row_of_inequality[self.lower_bound_count :]
        upper_bounds_on_y = self.lower_bound_count + np.searchsorted(bounded_above, y)
        row_bounds[upper_bounds_on_y] = np.maximum(highest[z], lowest[x])
        return self._variable_bounds(extents, row_bounds, keep_zeros=True)

    def sizes_from_neighbours(self, sizes: Array) -> Array:
        """Return the least size at which each variable is as large as another term in one of its constraints.

        Only terms that have a positive size are compared with. The result is infinite if there is none.
        """
        row_sizes = self._row_maxima(np.abs(self.entries.data) * sizes[self.entries.col])
        logs = np.log2(np.where(row_sizes > 0, row_sizes, 1))
        # In logarithms, a tight cone reads ``log(tail) = sum(power * log(head))``. If the heads without a
        # size all get one size h, this is ``log(tail) = known_logs + unknown_powers * log(h)``.
        known_logs = self.powers @ logs
        unknown_powers = self.powers @ np.where(row_sizes == 0, 1.0, 0.0)
        # If all its heads have a size, that equation gives the size of the tail.
        row_bounds = np.where(self.is_tail & (unknown_powers == 0), np.exp2(known_logs), 0)

        # If the tail has a size and some head has none, it gives h. In ``abs(x) <= sqrt(a * b)``, the sizes
        # 20 of x and 100 of a give b the size 4. A head with several tails takes the largest h.
        links = self.powers.tocoo()
        is_unknown_head = (row_sizes[links.row] > 0) & (row_sizes[links.col] == 0)
        tails = links.row[is_unknown_head]
        heads = links.col[is_unknown_head]
        np.maximum.at(row_bounds, heads, np.exp2((logs[tails] - known_logs[tails]) / unknown_powers[tails]))

        extents = np.stack([sizes, sizes])
        return self._variable_bounds(extents, row_bounds[self.row_of_inequality], keep_zeros=False).min(
            axis=0
        )

    def _row_maxima(self, values: Array) -> Array:
        """Return the largest of each row's constant and its `values`, of which there is one per entry."""
        largest = self.constants.copy()
        np.maximum.at(largest, self.entries.row, values)
        return largest

    def _variable_bounds(self, extents: Array, row_bounds: Array, keep_zeros: bool) -> Array:
        """Return the least bound that any inequality puts on each variable, up in row 0 and down in row 1.

        `row_bounds` says, for each inequality, how far from zero its cone lets its row go. Bounds of zero
        are ignored unless `keep_zeros` is true.
        """
        terms = self.coefficients
        slopes = np.abs(terms.data)
        # In ``2 * u - v <= c``, u is bounded upwards (side 0) and v downwards (side 1). On its other side a
        # variable makes room for the rest: u can go up by about ``max(abs(c), how far v can go up) / 2``.
        bounded_side = np.where(terms.data < 0, 1, 0)
        offsets = slopes * extents[1 - bounded_side, terms.col]
        largest_offsets = _largest_other(offsets, terms.row, len(self.row_of_inequality))
        right_sides = np.maximum(row_bounds, self.constants[self.row_of_inequality])
        bounds = np.maximum(right_sides[terms.row], largest_offsets) / slopes
        least = np.full((2, self.variable_count), np.inf)
        np.minimum.at(least, (bounded_side, terms.col), np.where(keep_zeros | (bounds > 0), bounds, np.inf))
        return least


def _largest_other(values: Array, groups: Array, group_count: int) -> Array:
    """Return, for each nonnegative value, the largest of the others in its group, or 0 if it is alone."""
    largest = np.zeros(group_count)
    np.maximum.at(largest, groups, values)
    is_largest = values == largest[groups]
    second_largest = np.zeros(group_count)
    np.maximum.at(second_largest, groups[~is_largest], values[~is_largest])
    is_only_largest = is_largest & (np.bincount(groups[is_largest], minlength=group_count)[groups] == 1)
    return np.where(is_only_largest, second_largest[groups], largest[groups])

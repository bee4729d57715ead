"""Lower bounds in any dimension, from covers: sets of rows whose convex hull holds the origin.

Some mixture of a cover's margins is zero, so they are not all negative, and every direction counts a member
of each cover. That gives two bounds.

`Packing` finds disjoint covers. Under unit weights m of them prove a count of at least m. With other weights
the covers may overlap. Each gets a share, such that the shares of the covers that hold a row add up to its
weight at most. The sum of the shares is then a bound.

`HittingSets` uses that the least count equals the least weight of a *hitting set*, which is a set of rows
that meets every cover. It has HiGHS find the lightest set that meets the covers known so far, whose weight is
a bound. If the rows outside that set hold no cover, a hyperplane separates them from the origin, and its
normal is a witness. Otherwise the new cover joins the list. Bremner and Chen (2009), "A Branch and Cut
Algorithm for the Halfspace Depth Problem", use the same sets as cuts in an integer program.

Both proofs may stop short of the depth.

See "Covers" on the manual's page "The mathematics".
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, milp

from depthmodel.errors import NotProvableError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.precision import IMPRECISE_SLACK, capped_tolerance
from depthmodel.solvers.proofs.arrangement import Arrangement, Rows, Target
from depthmodel.solvers.proofs.linear import least_count
from depthmodel.solvers.proofs.proof import PartBounds, Proof, arrangements, as_first_order, counted_samples
from depthmodel.solvers.reductions.polyhedron import enclosing_points
from depthmodel.solvers.reductions.preconditioning import thinnest_spread
from depthmodel.solvers.reductions.vertices import vertices_of
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, TINY, WIDEST_TIE

# HiGHS's dual bound may be too high by this much, both relatively and in units of the median weight.
_MIP_GAP = 1e-6
# HiGHS's dual bound may also be too high by this much for each variable, in units of the median weight.
_DUAL_TOLERANCE = 1e-7
# A common divisor of the weights is used only if it is at least the least weight over this number. With a
# finer divisor, rounding a bound up to a multiple of it gains nothing.
_MAX_DENOMINATOR = 1000
# The most nodes that HiGHS explores in one integer program. Its dual bound holds wherever it stops.
_MAX_NODES = 500
# The nominal seconds for each node that HiGHS explores.
_WORK_PER_NODE = 1e-3
# The range of the time limit that HiGHS is given, in seconds, which keeps that limit positive and finite.
_TIME_LIMIT_RANGE = (0.01, 1e9)
# Hitting sets are tried for at most this many rows. For more, they add next to nothing to the packing.
_MAX_ROWS = 3000
# With at most this many rows, hitting sets give a better bound than the packing at any depth.
_MAX_ROWS_AT_ANY_DEPTH = 100
# The nominal seconds after which covers have usually given a bound that is of use.
_FIRST_BOUND_WORK = 0.05
# The nominal seconds that hitting sets get. If they have not met the witness by then, they rarely do.
_MAX_HITTING_SET_WORK = 20.0
# The largest exponent in the estimate of the work, which keeps a hopeless estimate finite.
_MAX_EXPONENT = 50
# One search for a cover changes its working set of rows at most this often, so that it cannot cycle for ever.
_MAX_EXCHANGES = 100


class HittingSets(Proof):
    """Finds the lightest set that meets ever more covers, which proves a small count in any dimension."""

    description = "an integer program over sets of samples that surround the candidate"
    role = "bound"

    def cost(self, task: Task) -> float:
        """Estimate the work, which grows exponentially with the count.

        It is infinite in the plane, where a sweep is better, and for too many rows. For a small problem of
        which any bound is wanted, it is only the work until a first useful bound.
        """
        size = as_first_order(task.reduced).coordinates.size
        if size <= 2 or len(task.weights) > _MAX_ROWS:
            return math.inf
        if task.settings.wants_bound and len(task.weights) <= _MAX_ROWS_AT_ANY_DEPTH:
            return _FIRST_BOUND_WORK
        exponent = min((counted_samples(task) - 1) / 2, _MAX_EXPONENT)
        return (size + 1) ** exponent / 2

    def bounds_by_part(self, task: Task, problem: Subproblem, target: Target) -> list[PartBounds]:
        """Bound each part by a packing, and then by hitting sets."""
        return _hitting_bounds_by_part(problem, target, _MAX_HITTING_SET_WORK)


class Packing(Proof):
    """Packs disjoint covers. A cover usually has d + 1 members, so the bound is about n / (d + 1) at most."""

    description = "a packing of disjoint sets of samples that surround the candidate"
    role = "bound"
    needs_vertices = False

    def cost(self, task: Task) -> float:
        """Return a finite cost only if a bound is asked for, since a packing seldom meets the depth."""
        size = as_first_order(task.reduced).coordinates.size
        if size <= 2 or not task.settings.wants_bound:
            return math.inf
        return _FIRST_BOUND_WORK

    def bounds_by_part(self, task: Task, problem: Subproblem, target: Target) -> list[PartBounds]:
        """Pack each part, which is one for each vertex if there is a slack set with few vertices.

        A defending slack is instead fixed at the centre of its set. For any other set, one packing is made
        that holds for all its shifts at once.
        """
        oracle = problem.oracle
        if oracle is None or (not problem.defends and vertices_of(problem) is not None):
            return _hitting_bounds_by_part(problem, target, max_work=0.0)
        slack = Shifts(oracle, problem.coordinates)
        rows = Rows.of(problem)
        error = float(slack.errors(oracle.centre))
        if problem.form.objective.tie != 1:
            raise NotProvableError("it has half-weight ties and a slack set that is not a small polyhedron")
        # A row takes the slack's shift times its entry of `shift_factors`. The error that this adds must be
        # within the largest angle that a proof may read as a tie. Whitening with a large slack shrinks the
        # influences along some axis, so that angle is scaled by their least spread.
        if error * rows.shift_factors.max() > WIDEST_TIE * thinnest_spread(problem):
            raise NotProvableError(IMPRECISE_SLACK)
        if problem.defends:
            # The best defending slack counts at least as much as any one point of its set.
            shifts = slack.shifts(oracle.centre[None])
        else:
            # Every shift is a mixture of these points.
            shifts = enclosing_points(slack)
        return [(problem, packing_bounds(rows, shifts, error, task.budget))]


def _hitting_bounds_by_part(problem: Subproblem, target: Target, max_work: float) -> list[PartBounds]:
    parts = arrangements(problem)
    return [(part, hitting_bounds(rows, target, part.budget, max_work)) for part, rows in parts]


class CoverFinder:
    """Finds covers among unit rows, each of which may be off by its `tolerance`.

    It finds the point nearest to the origin in the hull of a small working set of rows. If that point is not
    the origin, its opposite is a direction along which all of the working set is negative. The rows that are
    most positive along that direction then take the place of those that the point did not use.

    Attributes
    ----------
    separator : ndarray
        The last such direction. If `find` fails because there is no cover, all the rows that it was allowed
        are negative along it.
    """

    def __init__(self, rows: Array, tolerance: Array, budget: Budget) -> None:
        self.rows = rows
        self.tolerance = tolerance + PRODUCT_ROUNDING
        self.budget = budget
        self.separator = np.zeros(rows.shape[1])

    def find(self, allowed: Array) -> Array | None:
        """Return the indices of a cover among the `allowed` indices, or None. Earlier ones are preferred."""
        size = self.rows.shape[1]
        # So many random rows usually hold a cover.
        working_set = allowed[: 4 * size + 20]
        if not len(working_set):
            return None
        for _ in range(_MAX_EXCHANGES):
            self.budget.spend(_exchange_work(len(working_set), len(allowed), size))
            found = nearest_in_hull(self.rows[working_set])
            if found is None:
                return None
            shares, nearest = found
            if row_norms(nearest) <= shares @ self.tolerance[working_set]:
                return working_set[shares > 0]
            self.separator = -unit_rows(nearest)
            margins = self.rows[allowed] @ self.separator
            most_positive = np.argsort(-margins)[: min(2 * size, np.count_nonzero(margins >= 0))]
            entering = np.setdiff1d(allowed[most_positive], working_set)
            if not len(entering):
                return None
            working_set = np.r_[working_set[shares > 0], entering]
        return None


def _pack_covers(finders: list[CoverFinder], weights: Array, order: Array) -> Iterator[tuple[Array, float]]:
    """Yield sets of rows that hold a cover for every finder, each with its share of its members' weights.

    The rows are tried in the given `order`. A set's share is the least weight that any of its members has
    left, and is then taken from all of them.
    """
    weights_left = weights.copy()
    while True:
        order = order[weights_left[order] > 0]
        members = np.zeros(0, dtype=int)
        for finder in finders:
            allowed = order
            if len(members):
                # Trying the members first keeps the set small.
                allowed = np.r_[members, order[~np.isin(order, members)]]
            cover = finder.find(allowed)
            if cover is None:
                return
            members = np.union1d(members, cover)
        share = float(weights_left[members].min())
        weights_left[members] -= share
        yield members, share


def packing_bounds(rows: Rows, shifts: Array, error: float, budget: Budget) -> Iterator[float]:
    """Yield rising bounds that hold for every slack whose shift is a mixture of `shifts`, up to `error`.

    Each packed set holds a cover under each of the shifts. Along a given direction, one of the shifts lowers
    all margins at least as much as the mixture does. A member of the set counts even under that shift, and so
    also under the mixture.
    """
    finders = []
    for shift in shifts:
        vectors = rows.vectors + np.outer(rows.shift_factors, shift)
        tolerance = rows.tolerance + error * rows.shift_factors
        norms = np.maximum(row_norms(vectors), TINY)
        finders.append(CoverFinder(unit_rows(vectors), capped_tolerance(tolerance / norms), budget))
    order = np.random.default_rng(0).permutation(len(rows.weights))
    bound = 0.0
    for _, share in _pack_covers(finders, rows.weights, order):
        bound += share
        yield bound


def hitting_bounds(
    arrangement: Arrangement, target: Target, budget: Budget, max_work: float
) -> Iterator[float]:
    """Yield the bounds of a packing, and then those of hitting sets for about `max_work` nominal seconds."""
    if len(arrangement.basis) <= 1:
        yield from least_count(arrangement, target, budget)
        return
    finder = CoverFinder(arrangement.rows, arrangement.tolerance, budget)
    rng = np.random.default_rng(0)
    weights = arrangement.weights
    n_rows = len(weights)

    covers = []
    bound = arrangement.base
    yield bound
    for members, share in _pack_covers([finder], weights, rng.permutation(n_rows)):
        covers.append(members)
        bound = bound + share
        yield bound

    is_chosen = np.zeros(n_rows, dtype=bool)
    work_limit = budget.work + max_work
    while budget.work < work_limit and n_rows <= _MAX_ROWS:
        n_known = len(covers)
        _add_missed_covers(finder, covers, is_chosen, weights, rng)
        # The last search found no cover among the rows that are not chosen, so it may have left a witness.
        target.improve(arrangement.count(finder.separator), finder.separator @ arrangement.basis)
        if not covers or (is_chosen.any() and len(covers) == n_known):
            # Without a new cover the bound cannot rise, but the target may have come down to it.
            yield bound
            return
        # The work is counted in advance, since HiGHS cannot be stopped by a measure of work.
        n_chosen = (bound - arrangement.base) / np.median(weights)
        work = _integer_program_work(sum(map(len, covers)), n_chosen)
        if work > 2 * max_work:
            return
        budget.spend(work)
        needed_weight = target.count - target.count_rounding - arrangement.base
        is_chosen, least_weight = _lightest_hitting_set(covers, weights, needed_weight, budget)
        bound = max(bound, arrangement.base + least_weight)
        yield bound


def _add_missed_covers(
    finder: CoverFinder, covers: list[Array], is_chosen: Array, weights: Array, rng: np.random.Generator
) -> None:
    """Append the covers that the chosen rows miss, and choose a row of each, until no cover is left.

    Both `covers` and `is_chosen` are changed in place. The choice is greedy: it takes the row that lies in
    the most covers for its weight.
    """
    covers_per_row = np.bincount(np.concatenate([[], *covers]).astype(int), minlength=len(weights))
    while True:
        cover = finder.find(rng.permutation(np.flatnonzero(~is_chosen)))
        if cover is None:
            return
        covers.append(cover)
        covers_per_row[cover] += 1
        best = (covers_per_row[cover] / weights[cover]).argmax()
        is_chosen[cover[best]] = True


def _lightest_hitting_set(
    covers: list[Array], weights: Array, needed_weight: float, budget: Budget
) -> tuple[Array, float]:
    """Return a mask of a light set that meets every cover, and a lower bound on the weight of any such set.

    A bound of `needed_weight` would finish the proof, so extra work is spent if the bound only just misses.
    """
    cover_indices = np.repeat(np.arange(len(covers)), list(map(len, covers)))
    row_indices = np.concatenate(covers)
    incidence = scipy.sparse.csr_matrix(
        (np.ones(len(cover_indices)), (cover_indices, row_indices)), shape=(len(covers), len(weights))
    )
    meets_every_cover = LinearConstraint(incidence, lb=1)
    is_chosen, bound = _solve_integer_program(weights, [meets_every_cover], budget)
    divisor = _common_divisor(weights)
    if divisor:
        # The weight of any set is a multiple of the divisor, so the bound may be rounded up to one.
        return is_chosen, divisor * math.ceil(bound / divisor)
    weight = float(weights[is_chosen].sum())
    if weight >= needed_weight > bound:
        # The bound may fall short only by the solver's tolerance. Any other set either contains this one,
        # and is no lighter, or omits one of its rows. A second program bounds the sets of the second kind.
        omits_a_row = LinearConstraint(is_chosen[None].astype(float), ub=is_chosen.sum() - 1)
        _, bound_of_others = _solve_integer_program(weights, [meets_every_cover, omits_a_row], budget)
        bound = max(bound, min(weight, bound_of_others))
    return is_chosen, bound


def _solve_integer_program(weights: Array, constraints: list, budget: Budget) -> tuple[Array, float]:
    """Minimise the weight of a set of rows. Return the best set found, and the dual bound less its error."""
    unit = float(np.median(weights))
    options = {
        "node_limit": _MAX_NODES,
        "mip_rel_gap": 0,
        "time_limit": np.clip(budget.remaining, *_TIME_LIMIT_RANGE),
    }
    solution = milp(weights / unit, constraints=constraints, integrality=1, bounds=(0, 1), options=options)
    is_chosen = np.zeros(len(weights), dtype=bool)
    if solution.x is not None:
        is_chosen = solution.x > 0.5
    budget.spend(_WORK_PER_NODE * (solution.get("mip_node_count") or 0))
    dual_bound = solution.get("mip_dual_bound") or 0.0
    if not np.isfinite(dual_bound):
        return is_chosen, 0.0
    safe_bound = dual_bound * (1 - _MIP_GAP) - _MIP_GAP - _DUAL_TOLERANCE * len(weights)
    return is_chosen, unit * max(safe_bound, 0.0)


def _exchange_work(n_working: int, n_allowed: int, size: int) -> float:
    """Estimate the nominal seconds of one iteration of `CoverFinder.find`."""
    overhead = 1e-4
    least_squares = 2e-9 * n_working * size**2
    pass_over_rows = 1e-7 * n_allowed
    return overhead + least_squares + pass_over_rows


def _integer_program_work(n_nonzeros: int, n_chosen: float) -> float:
    """Estimate the nominal seconds of an integer program, from the sizes of its matrix and its solution."""
    overhead = 5e-3
    work_per_nonzero = 2e-5
    return overhead + work_per_nonzero * n_nonzeros * max(n_chosen / 2, 1) ** 2


def _common_divisor(weights: Array) -> float:
    """Return a number of which every weight is a multiple, or 0 if there is none of a useful size."""
    denominator = 1
    for ratio in np.unique(weights) / weights.min():
        fraction = Fraction(ratio).limit_denominator(_MAX_DENOMINATOR)
        denominator = math.lcm(denominator, fraction.denominator)
        if abs(float(fraction) - ratio) > PRODUCT_ROUNDING * ratio or denominator > _MAX_DENOMINATOR:
            return 0.0
    return float(weights.min() / denominator)

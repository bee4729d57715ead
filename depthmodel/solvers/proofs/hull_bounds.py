"""Lower bounds in any dimension, from subsets of rows whose hull holds the origin.

Every direction counts a member of each such cover. So disjoint covers bound the count from below, and
the least count is the lightest set of rows that meets every cover.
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
from depthmodel.solvers.proofs.proof import Proof, Prover, arrangements, counted_samples, first_order
from depthmodel.solvers.reductions.polyhedron import enclosing_points
from depthmodel.solvers.reductions.preconditioning import thinnest_spread
from depthmodel.solvers.reductions.vertices import vertices_of
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, TINY, WIDEST_TIE

# What HiGHS's bound may be off by: in all, and for each variable.
_MIP_GAP = 1e-6
_DUAL_TOLERANCE = 1e-7
_MAX_DENOMINATOR = 1000  # Weights with a finer common divisor gain nothing from rounding a bound up.
_MAX_NODES, _WORK_PER_NODE = 500, 1e-3  # Of one integer program. Its dual bound holds wherever it stops.
_MAX_ROWS = 3000  # Beyond this the packing is nearly all that covers can give.
_FEW_ROWS = 100  # Among these few, hitting sets beat the packing at any depth.
_FIRST_COVER_WORK = 0.05  # A bound is of use after about so many nominal seconds.
_MOST_WORK = 20.0  # After so many nominal seconds, hitting sets have rarely closed.
_MAX_EXPONENT = 50  # Keeps a hopeless estimate finite.
_MAX_EXCHANGES = 100  # Of rows in the working set of one search for a cover.


class HittingSets(Proof):
    """Finds the lightest set that meets ever more covers, which proves a small count in any dimension."""

    role = "bound"

    def cost(self, task: Task) -> float:
        """Estimate the work, which is exponential in the count."""
        size = first_order(task.reduced).coordinates.size
        if size <= 2 or len(task.weights) > _MAX_ROWS:
            return math.inf
        if task.settings.wants_bound and len(task.weights) <= _FEW_ROWS:
            return _FIRST_COVER_WORK
        return (size + 1) ** min((counted_samples(task) - 1) / 2, _MAX_EXPONENT) / 2

    def provers(self, task: Task, problem: Subproblem, target: Target) -> list[Prover]:
        """Bound each part."""
        return _hitting_provers(problem, target, _MOST_WORK)


class Packing(Proof):
    """Packs disjoint covers, which gives about n / (d + 1) at most, in any dimension."""

    role, needs_vertices = "bound", False

    def cost(self, task: Task) -> float:
        """Take part only if a bound is asked for, since a packing seldom meets the depth."""
        size = first_order(task.reduced).coordinates.size
        if size <= 2 or not task.settings.wants_bound:
            return math.inf
        return _FIRST_COVER_WORK

    def provers(self, task: Task, problem: Subproblem, target: Target) -> list[Prover]:
        """Pack each part, or the whole problem for all shifts that enclose its slack set."""
        oracle = problem.oracle
        if oracle is None or (not problem.defends and vertices_of(problem) is not None):
            return _hitting_provers(problem, target, 0.0)
        slack, rows = Shifts(oracle, problem.coordinates), Rows.of(problem)
        error = float(slack.errors(oracle.centre))
        if problem.form.objective.tie != 1 or error * rows.gain.max() > WIDEST_TIE * thinnest_spread(problem):
            raise NotProvableError(IMPRECISE_SLACK)
        # Any one point of a defending slack bounds it.
        shifts = slack.shifts(oracle.centre[None]) if problem.defends else enclosing_points(slack)
        return [(problem, packing_bounds(rows, shifts, error, task.budget))]


def _hitting_provers(problem: Subproblem, target: Target, work: float) -> list[Prover]:
    return [(part, hitting_bounds(rows, target, part.budget, work)) for part, rows in arrangements(problem)]


class CoverFinder:
    """Finds covers among unit rows. After a failure, `separator` makes the rows tried negative."""

    def __init__(self, rows: Array, tolerance: Array, budget: Budget) -> None:
        self.rows, self.tolerance, self.budget = rows, tolerance + PRODUCT_ROUNDING, budget
        self.separator = np.zeros(rows.shape[1])

    def find(self, allowed: Array) -> Array | None:
        """Return a cover within the allowed rows, preferring those that come first."""
        size = self.rows.shape[1]
        chosen = allowed[: 4 * size + 20]  # So many random rows usually hold a cover.
        if not len(chosen):
            return None
        for _ in range(_MAX_EXCHANGES):
            self.budget.spend(_hull_work(len(chosen), len(allowed), size))
            if (found := nearest_in_hull(self.rows[chosen])) is None:
                return None
            shares, nearest = found
            if row_norms(nearest) <= shares @ self.tolerance[chosen]:
                return chosen[shares > 0]
            self.separator = -unit_rows(nearest)
            margins = self.rows[allowed] @ self.separator
            worst = np.argsort(-margins)[: min(2 * size, np.count_nonzero(margins >= 0))]
            if not len(fresh := np.setdiff1d(allowed[worst], chosen)):
                return None
            chosen = np.r_[chosen[shares > 0], fresh]
        return None


def _pack(finders: list[CoverFinder], weights: Array, order: Array) -> Iterator[tuple[Array, float]]:
    """Yield sets that hold a cover for every finder, each with a weight that its members can all spare."""
    left = weights.copy()
    while True:
        order = order[left[order] > 0]
        members = np.zeros(0, dtype=int)
        for finder in finders:
            cover = finder.find(np.r_[members, order[~np.isin(order, members)]] if len(members) else order)
            if cover is None:
                return
            members = np.union1d(members, cover)
        share = float(left[members].min())
        left[members] -= share
        yield members, share


def packing_bounds(rows: Rows, shifts: Array, error: float, budget: Budget) -> Iterator[float]:
    """Yield bounds that hold for every slack whose shift is a mixture of `shifts`."""
    finders = []
    for shift in shifts:
        vectors, tolerance = rows.vectors + np.outer(rows.gain, shift), rows.tolerance + error * rows.gain
        norms = np.maximum(row_norms(vectors), TINY)
        finders.append(CoverFinder(unit_rows(vectors), capped_tolerance(tolerance / norms), budget))
    total, order = 0.0, np.random.default_rng(0).permutation(len(rows.weights))
    for _, share in _pack(finders, rows.weights, order):
        yield (total := total + share)


def hitting_bounds(problem: Arrangement, target: Target, budget: Budget, allowance: float) -> Iterator[float]:
    """Yield the packing bound, then those of hitting sets over ever more covers, for `allowance` of work."""
    if len(problem.basis) <= 1:
        yield from least_count(problem, target, budget)
        return
    finder, rng = CoverFinder(problem.rows, problem.tolerance, budget), np.random.default_rng(0)
    weights, count = problem.weights, len(problem.weights)
    covers, bound = [], problem.base
    yield bound
    for members, share in _pack([finder], weights, rng.permutation(count)):
        covers.append(members)
        yield (bound := bound + share)
    hit, last = np.zeros(count, dtype=bool), budget.work + allowance
    while budget.work < last and count <= _MAX_ROWS:
        known, uses = len(covers), np.bincount(np.concatenate([[], *covers]).astype(int), minlength=count)
        # Cover what the hitting set leaves, and grow the set greedily, until the rest is separable.
        while (cover := finder.find(rng.permutation(np.flatnonzero(~hit)))) is not None:
            covers.append(cover)
            uses[cover] += 1
            hit[cover[(uses[cover] / weights[cover]).argmax()]] = True
        target.improve(problem.count(finder.separator), finder.separator @ problem.basis)
        if not covers or (hit.any() and len(covers) == known):
            yield bound  # The target may have come down to it.
            return
        # Paid in advance, since HiGHS cannot be stopped by a measure of work.
        work = _program_work(sum(map(len, covers)), (bound - problem.base) / np.median(weights))
        if work > 2 * allowance:
            return
        budget.spend(work)
        hit, least = _lightest_hitting_set(
            covers, weights, target.count - target.count_rounding - problem.base, budget
        )
        yield (bound := max(bound, problem.base + least))


def _lightest_hitting_set(
    covers: list[Array], weights: Array, enough: float, budget: Budget
) -> tuple[Array, float]:
    """Return a light set that meets every cover, and a bound on the weight of any such set."""
    places = (np.repeat(np.arange(len(covers)), list(map(len, covers))), np.concatenate(covers))
    matrix = scipy.sparse.csr_matrix((np.ones(len(places[0])), places), shape=(len(covers), len(weights)))
    meets = LinearConstraint(matrix, lb=1)
    hit, bound = _solve_integer_program(weights, [meets], budget)
    weight = float(weights[hit].sum())
    if quantum := _common_divisor(weights):
        return hit, quantum * math.ceil(bound / quantum)
    if weight >= enough > bound:
        # Only the solver's tolerance is missing, which is harmless if every other set is plainly heavier.
        lacks_one = LinearConstraint(hit[None].astype(float), ub=hit.sum() - 1)
        bound = max(bound, min(weight, _solve_integer_program(weights, [meets, lacks_one], budget)[1]))
    return hit, bound


def _solve_integer_program(weights: Array, constraints: list, budget: Budget) -> tuple[Array, float]:
    """Return the best set found, and the solver's dual bound less its tolerance."""
    unit = float(np.median(weights))
    options = {"node_limit": _MAX_NODES, "mip_rel_gap": 0, "time_limit": np.clip(budget.remaining, 0.01, 1e9)}
    solution = milp(weights / unit, constraints=constraints, integrality=1, bounds=(0, 1), options=options)
    hit = np.zeros(len(weights), dtype=bool) if solution.x is None else solution.x > 0.5
    budget.spend(_WORK_PER_NODE * (solution.get("mip_node_count") or 0))
    dual = solution.get("mip_dual_bound") or 0.0
    if not np.isfinite(dual):
        return hit, 0.0
    return hit, unit * max(dual * (1 - _MIP_GAP) - _MIP_GAP - _DUAL_TOLERANCE * len(weights), 0.0)


def _hull_work(chosen: int, allowed: int, size: int) -> float:
    """Estimate the nominal seconds of one exchange: a least-squares solve, and a pass over the rows."""
    return 1e-4 + 2e-9 * chosen * size**2 + 1e-7 * allowed


def _program_work(entries: int, members: float) -> float:
    """Estimate the nominal seconds of an integer program, given how many members its solution has."""
    return 5e-3 + 2e-5 * entries * max(members / 2, 1) ** 2


def _common_divisor(weights: Array) -> float:
    """Return a number of which every weight is a multiple, or 0 if there is none of a useful size."""
    ratios, denominator = np.unique(weights) / weights.min(), 1
    for ratio in ratios:
        fraction = Fraction(ratio).limit_denominator(_MAX_DENOMINATOR)
        denominator = math.lcm(denominator, fraction.denominator)
        if abs(float(fraction) - ratio) > PRODUCT_ROUNDING * ratio or denominator > _MAX_DENOMINATOR:
            return 0.0
    return float(weights.min() / denominator)

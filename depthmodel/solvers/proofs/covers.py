"""Lower bounds in any dimension, from subsets of rows whose hull holds the origin.

Every direction counts a member of each such cover. So disjoint covers bound the count from below, and
the least count is the lightest set of rows that meets every cover.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import scipy.optimize
import scipy.sparse

from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.proofs.arrangement import Arrangement, Target
from depthmodel.solvers.proofs.pieces import Rows
from depthmodel.solvers.proofs.precision import capped

# What HiGHS's bound may be off by: in all, and for each variable.
_MIP_GAP = 1e-6
_DUAL_TOLERANCE = 1e-7
_MAX_DENOMINATOR = 1000


class CoverFinder:
    """Finds covers among unit rows. After a failure, `separator` makes the rows tried negative."""

    def __init__(self, rows: Array, tolerance: Array, meter: Meter) -> None:
        self.rows, self.tolerance, self.meter = rows, tolerance + 1e-14, meter
        self.separator = np.zeros(rows.shape[1])

    def find(self, allowed: Array) -> Array | None:
        """Return a cover within the allowed rows, preferring those that come first."""
        size = self.rows.shape[1]
        chosen = allowed[: 4 * size + 20]
        for _ in range(100 if len(chosen) else 0):
            self.meter.spend(5e-5 + 2e-9 * len(chosen) * size**2)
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
            if (
                cover := finder.find(
                    np.r_[members, order[~np.isin(order, members)]] if len(members) else order
                )
            ) is None:
                return
            members = np.union1d(members, cover)
        share = float(left[members].min())
        left[members] -= share
        yield members, share


def packing_bounds(rows: Rows, shifts: Array, error: float, meter: Meter) -> Iterator[float]:
    """Yield bounds that hold for every slack whose shift is a mixture of `shifts`."""
    finders = []
    for shift in shifts:
        moved = rows.shifted(shift, error)
        norms = np.maximum(row_norms(moved.vectors), 1e-300)
        finders.append(CoverFinder(unit_rows(moved.vectors), capped(moved.tolerance / norms), meter))
    total, order = 0.0, np.random.default_rng(0).permutation(len(rows.weights))
    for _, share in _pack(finders, rows.weights, order):
        yield (total := total + share)


def hitting_bounds(problem: Arrangement, target: Target, meter: Meter, allowance: float) -> Iterator[float]:
    """Yield the packing bound, then those of hitting sets over ever more covers, for `allowance` of work."""
    finder, rng = CoverFinder(problem.rows, problem.tolerance, meter), np.random.default_rng(0)
    weights, count = problem.weights, len(problem.weights)
    covers, bound = [], problem.base
    for members, share in _pack([finder], weights, rng.permutation(count)):
        covers.append(members)
        yield (bound := bound + share)
    hit = np.zeros(count, dtype=bool)
    # Beyond a few thousand rows the packing is nearly all that covers can give.
    while allowance > 0 and count <= 3000:
        known, allowance = len(covers), allowance + meter.work
        # Cover what the hitting set leaves, and grow the set greedily, until the rest is separable.
        while (cover := finder.find(rng.permutation(np.flatnonzero(~hit)))) is not None:
            covers.append(cover)
            hit[
                cover[(np.bincount(np.concatenate(covers), minlength=count)[cover] / weights[cover]).argmax()]
            ] = True
        target.improve(problem.count(finder.separator), finder.separator @ problem.basis)
        if not covers or hit.any() and len(covers) == known:
            return
        hit, least = _lightest_hitting_set(covers, weights, target.count - target.slop - problem.base, meter)
        allowance -= meter.work
        yield (bound := max(bound, problem.base + least))


def _lightest_hitting_set(
    covers: list[Array], weights: Array, enough: float, meter: Meter
) -> tuple[Array, float]:
    """Return a light set that meets every cover, and a bound on the weight of any such set."""
    places = (np.repeat(np.arange(len(covers)), list(map(len, covers))), np.concatenate(covers))
    matrix = scipy.sparse.csr_matrix((np.ones(len(places[0])), places), shape=(len(covers), len(weights)))
    meets = scipy.optimize.LinearConstraint(matrix, lb=1)
    hit, bound = _solve_integer_program(weights, [meets], meter)
    weight = float(weights[hit].sum())
    if quantum := _common_divisor(weights):
        return hit, quantum * math.ceil(bound / quantum)
    if weight >= enough > bound:
        # Only the solver's tolerance is missing, which is harmless if every other set is plainly heavier.
        lacks_one = scipy.optimize.LinearConstraint(hit[None].astype(float), ub=hit.sum() - 1)
        bound = max(bound, min(weight, _solve_integer_program(weights, [meets, lacks_one], meter)[1]))
    return hit, bound


def _solve_integer_program(weights: Array, constraints: list, meter: Meter) -> tuple[Array, float]:
    """Return the best set found, and the solver's dual bound less its tolerance."""
    unit = float(np.median(weights))
    solution = scipy.optimize.milp(
        weights / unit,
        constraints=constraints,
        integrality=np.ones(len(weights)),
        bounds=(0, 1),
        options={"node_limit": 500, "mip_rel_gap": 0, "time_limit": np.clip(meter.remaining, 0.01, 1e9)},
    )
    hit = np.zeros(len(weights), dtype=bool) if solution.x is None else solution.x > 0.5
    nodes, entries = solution.get("mip_node_count") or 0, constraints[0].A.nnz
    meter.spend(5e-3 + 4e-5 * entries * max(hit.sum() / 2, 1) ** 2 + 1e-3 * nodes)
    dual = solution.get("mip_dual_bound") or 0.0
    if not np.isfinite(dual):
        return hit, 0.0
    return hit, unit * max(dual * (1 - _MIP_GAP) - _MIP_GAP - _DUAL_TOLERANCE * len(weights), 0.0)


def _common_divisor(weights: Array) -> float:
    """Return a number of which every weight is a multiple, or 0 if there is none of a useful size."""
    ratios, denominator = np.unique(weights) / weights.min(), 1
    for ratio in ratios:
        fraction = Fraction(ratio).limit_denominator(_MAX_DENOMINATOR)
        denominator = math.lcm(denominator, fraction.denominator)
        if abs(float(fraction) - ratio) > 1e-14 * ratio or denominator > _MAX_DENOMINATOR:
            return 0.0
    return float(weights.min() / denominator)

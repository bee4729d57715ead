"""Minimise a linear cost over the slack set: by CVXPY for any set, in closed form for simple ones."""

import contextlib
import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from depthmodel.compiler.simple_sets import Balls, SimpleSet
from depthmodel.compiler.slack import Slack
from depthmodel.errors import SolverError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack.convex_set import CONTRADICTION, ConvexSet, Infeasible, Unbounded
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, CONIC_ACCURACY, DEPENDENCE, SUM_ROUNDING, TINY

_MAX_RAY_ENTRIES = 10**6  # More rays than fit in this are not listed.
_MAX_WRITTEN_ENTRIES = 3 * 10**7  # A larger map of the slack is not written out. This many take 240 MB.
_CAP, _LARGEST_CAP = 1e3, 1e7  # An unbounded problem is solved again within this many units of the centre.
_FAR = 1e6  # A ray must still be in the user's set after this many units.
_RUNAWAY = 1e8  # Units from the centre, beyond which a conic solver's optimum is not believed.
# Nominal seconds that CVXPY's one solve may take: under any time limit, and without one. A ball of
# matrices is a semidefinite cone of their two sizes summed, and costs the sixth power of that.
_LEAST_CHECK, _LONGEST_CHECK = 0.1, 3.0
WORK_PER_ENTRY = 2.5e-5  # Of any other slack.
_POOL_SIZE, _SAME_POINT = 1000, 1e-7  # The pool keeps this many points, each this far from the others.
_MAX_SPANNED, _OFF_SPAN = 100, 1e-5  # The shifts' span is found in this many dimensions, to this angle.


def is_too_long(work: float, time_limit: float) -> bool:
    """Tell whether a check of so many nominal seconds would dwarf the search, or take up the time limit."""
    return work > min(max(time_limit / 2, _LEAST_CHECK), _LONGEST_CHECK)


class Oracle(ABC):
    """Extreme points of a slack set. Costs and points are flat, in the user's units, stacked as rows.

    Attributes
    ----------
    centre : ndarray
        A feasible point.
    rays : ndarray
        The directions, known so far, in which the set is unbounded.
    exact_rays : ndarray
        Those of them that do not carry a conic solver's error.
    lists_rays : bool
        False if there are too many rays to list, so that a search cannot keep to the cone which they leave.
    solve_work : float
        The nominal seconds that `minimise` takes per cost.
    """

    slack: Slack
    centre: Array
    rays: Array
    exact_rays: Array
    solve_work: float
    is_polyhedral: bool
    is_surely_bounded = False
    lists_rays = True

    @cached_property
    def defences(self) -> list[Array]:
        """The points of a defending slack that proofs have split the directions by."""
        return []

    @abstractmethod
    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Return feasible points, and rays along which the cost falls. With a zero ray, the point is best."""

    @abstractmethod
    def estimate(self, costs: Array) -> Array:
        """Return good feasible points at little cost."""

    @abstractmethod
    def uncertainty(self, point: Array) -> Array:
        """Bound the error of each entry of a point."""

    @abstractmethod
    def project_off_slack(self, directions: Array) -> Array | None:
        """Project onto the directions on which the slack cannot act. None if they are unknown."""

    def explore(self, costs: Array) -> tuple[Array, Array]:
        """Minimise costs that only guide the search. Where the solvers fail, any feasible point will do."""
        return self.minimise(costs)

    def far_point(self, cost: Array, point: Array, ray: Array, amount: float) -> Array:
        """Return a feasible point whose cost is about `amount` or more below that of `point`."""
        return point + ray * (amount / -(cost @ ray))


class ClosedFormOracle(Oracle):
    """The oracle of a product of intervals and norm balls."""

    def __init__(self, slack: Slack, simple: SimpleSet) -> None:
        self.slack, self.simple = slack, simple
        self.centre = np.clip(0.0, simple.lower, simple.upper)
        self._lower = np.where(np.isinf(simple.lower), self.centre, simple.lower)
        self._upper = np.where(np.isinf(simple.upper), self.centre, simple.upper)
        self._open_below, self._open_above = np.isinf(simple.lower), np.isinf(simple.upper)
        self.is_polyhedral = all(b.kind == "1" or b.indices[0].size == 1 for b in simple.balls)
        self.solve_work = 2e-7 + 2e-6 * sum(b.indices.ndim == 3 for b in simple.balls)
        below, above = np.flatnonzero(self._open_below), np.flatnonzero(self._open_above)
        count = len(below) + len(above)
        self.rays = np.zeros((0, len(self.centre)))
        self.lists_rays = count * len(self.centre) <= _MAX_RAY_ENTRIES
        if self.lists_rays:
            self.rays = np.zeros((count, len(self.centre)))
            self.rays[np.arange(count), np.r_[below, above]] = np.repeat([-1, 1], [len(below), len(above)])
        self.exact_rays, self.is_surely_bounded = self.rays, not count

    def is_too_large_for_cvxpy(self, time_limit: float = np.inf) -> bool:
        """Tell whether one solve by CVXPY would dwarf the search, or take up the time limit."""
        orders = [sum(balls.indices.shape[1:]) for balls in self.simple.balls if balls.indices.ndim == 3]
        orders += map(len, self.simple.cones)
        work = WORK_PER_ENTRY * len(self.centre) + 2e-3 * len(self.slack.constraints)
        work += sum(5e-11 * order**6 for order in orders)
        return is_too_long(work, time_limit)

    def __str__(self) -> str:
        return f"in closed form, over {self.simple}"

    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Return the best points, and rays where the cost is unbounded."""
        rays = np.where(np.where(costs < 0, self._open_above, self._open_below), -np.sign(costs), 0.0)
        return self.estimate(costs), rays

    def estimate(self, costs: Array) -> Array:
        """Return the best points, with the unbounded coordinates at their finite end."""
        points = np.where(costs > 0, self._lower, np.where(costs < 0, self._upper, self.centre))
        for balls in self.simple.balls:
            points[..., balls.indices] = -_ball_maximisers(balls, costs[..., balls.indices])
        return points

    @property
    def shape(self) -> tuple:
        """What the sets of one stack have in common."""
        balls = [(one.kind, one.indices.shape, one.indices.tobytes()) for one in self.simple.balls]
        return len(self.centre), *balls

    @staticmethod
    def stacked(oracles: "list[ClosedFormOracle]") -> "ClosedFormOracle":
        """Return an oracle that only estimates, for costs of the shape ``(problems, k, entries)``."""
        stack = copy.copy(oracles[0])
        stack.centre = np.array([[oracle.centre] for oracle in oracles])
        stack._lower = np.array([[oracle._lower] for oracle in oracles])
        stack._upper = np.array([[oracle._upper] for oracle in oracles])
        by_kind = zip(*(oracle.simple.balls for oracle in oracles))
        balls = [replace(own[0], radii=np.array([[one.radii] for one in own])) for own in by_kind]
        stack.simple = replace(stack.simple, balls=balls)
        return stack

    def uncertainty(self, point: Array) -> Array:
        """Bound the rounding of a point and of the limits it came from."""
        return SUM_ROUNDING * np.abs(point)

    def project_off_slack(self, directions: Array) -> Array | None:
        """Project onto the directions on which the slack cannot act."""
        if self.slack.matrix is None and (gain := self._isometric_gain):
            shared = self.slack.shared
            rest = directions - shared.forward(shared.adjoint(directions) * self._movable) / gain
            return np.where(np.abs(rest) <= SUM_ROUNDING * np.abs(directions), 0.0, rest)
        return None if self._span is None else self._span.complement(directions)

    @cached_property
    def _movable(self) -> Array:
        movable = self.simple.lower < self.simple.upper
        for balls in self.simple.balls:
            movable[balls.indices[balls.radii > 0]] = True
        for indices in self.simple.cones:
            movable[indices] = True
        return movable

    @cached_property
    def _isometric_gain(self) -> float | None:
        """The squared factor by which the slack's map stretches every step, if it has one such factor.

        The large maps of the catalogue do, and so need not be written out.
        """
        probe = np.random.default_rng(0).normal(size=(1, len(self._movable))) * self._movable
        image = self.slack.shared.adjoint(self.slack.shared.forward(probe)) * self._movable
        gain = float((image * probe).sum() / max((probe**2).sum(), TINY))
        return gain if np.abs(image - gain * probe).max() <= 10 * DEPENDENCE * gain else None

    @cached_property
    def _span(self) -> "_ShiftSpan | None":
        entries = np.flatnonzero(self._movable)
        if len(entries) * max(self.slack.size, len(self._movable)) > _MAX_WRITTEN_ENTRIES:
            return None
        steps = np.zeros((len(entries), len(self._movable)))
        steps[np.arange(len(entries)), entries] = 1
        return _ShiftSpan(self.slack.shifts(steps))


def _ball_maximisers(balls: Balls, costs: Array) -> Array:
    if balls.kind == "2":
        return unit_rows(costs) * balls.radii[..., None]
    if balls.kind == "1":
        is_largest = np.arange(costs.shape[-1]) == np.abs(costs).argmax(axis=-1)[..., None]
        return np.where(is_largest, np.sign(costs), 0) * balls.radii[..., None]
    left, _, right = np.linalg.svd(costs, full_matrices=False)
    rank = 1 if balls.kind == "nuclear" else None
    return left[..., :rank] @ right[..., :rank, :] * balls.radii[..., None, None]


class _ShiftSpan:
    """The span of some shifts. A coordinate that lies in it is exactly zero in the complement."""

    def __init__(self, shifts: Array, tolerance: float = DEPENDENCE) -> None:
        # A shift along one coordinate needs no factorisation, and a box or an orthant has only those.
        is_single = np.count_nonzero(shifts, axis=1) == 1
        self._is_pinned = shifts[is_single].any(axis=0)
        others = unit_rows(shifts[~is_single]) * ~self._is_pinned
        _, values, axes = np.linalg.svd(others, full_matrices=False)
        self._axes = axes[values > tolerance] * others.any(axis=0)
        self._is_pinned |= (self._axes**2).sum(axis=0) > 1 - AGREEMENT

    def complement(self, directions: Array) -> Array:
        """Project directions onto the orthogonal complement."""
        return np.where(self._is_pinned, 0.0, directions - directions @ self._axes.T @ self._axes)


class CvxpyOracle(Oracle):
    """The oracle of any convex set: one DPP problem, and a pool of the points it has returned."""

    def __init__(self, convex: ConvexSet, budget: Budget) -> None:
        self.convex, self.slack, self.budget = convex, convex.slack, budget
        self._units, flat = convex.units, convex.flat
        self._cost, self._cap = cp.Parameter(flat.size, name="cost"), cp.Parameter(nonneg=True)
        self._cost.value = np.zeros(flat.size)
        self._problem = convex.problem(self._cost @ flat)
        self.centre = convex.centre * self._units
        self.pool = self.centre[None]
        self.rays = self.exact_rays = np.zeros((0, flat.size))
        self.is_polyhedral = convex.is_polyhedral
        self.solve_work = 2e-3 + flat.size * (5e-6 if self.is_polyhedral else 2e-6 * flat.size)

    def __str__(self) -> str:
        kind = "linear" if self.is_polyhedral else "conic"
        return f"by CVXPY: one {kind} program in {len(self.centre)} variables, with the cost as parameter"

    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Solve once per cost."""
        points, rays = np.empty(costs.shape), np.zeros(costs.shape)
        for row, cost in enumerate(costs):
            if row:
                self.budget.check()
            self._set_cost(cost)
            try:
                is_level = not self._cost.value.any()
                points[row] = self.centre if is_level else self._solve(self._problem, bounded=True)
            except (Unbounded, Infeasible):
                points[row], rays[row] = self._along_ray()
            except SolverError:
                # A cost can fall without end along a curve, and no solver has a certificate for that.
                if self.is_polyhedral:
                    raise
                points[row], rays[row] = self._along_ray()
            else:
                self._remember(points[row])
        return points, rays

    def explore(self, costs: Array) -> tuple[Array, Array]:
        """Solve once per cost, and fall back on the pool."""
        points, rays = self.estimate(costs), np.zeros(costs.shape)
        for row in range(len(costs)):
            if row:
                self.budget.check()
            with contextlib.suppress(SolverError):
                (points[row],), (rays[row],) = self.minimise(costs[row : row + 1])
        return points, rays

    def estimate(self, costs: Array) -> Array:
        """Take the best of the points seen so far."""
        return self.pool[(costs @ self.pool.T).argmin(axis=1)]

    def uncertainty(self, point: Array) -> Array:
        """Bound the solver's error."""
        return self.convex.uncertainty(point)

    def project_off_slack(self, directions: Array) -> Array | None:
        """Project off the span of the shifts, after widening it until no solve adds to it."""
        return None if self._moves is None else _ShiftSpan(self._moves, _OFF_SPAN).complement(directions)

    def far_point(self, cost: Array, point: Array, ray: Array, amount: float) -> Array:
        """Follow the ray, or widen the cap where a curved set bends away from it."""
        known = unit_rows(self.rays / self._units) * self._units
        for step in (ray, *known[np.argsort(known @ cost)[:3]]):
            if cost @ step < 0:
                far = super().far_point(cost, point, step, amount)
                if self.convex.is_feasible(far / self._units):
                    return far
        self._set_cost(cost)
        cap, far = _CAP, point
        while cost @ (point - far) < amount and cap < _LARGEST_CAP:
            self._cap.value = cap = 10 * cap
            far = self._solve(self._capped, bounded=False)
        if cost @ (point - far) < amount / 2:
            raise SolverError("The slack set is unbounded, but too nearly flat for the solvers. Bound it.")
        return far

    @cached_property
    def _moves(self) -> Array | None:
        if self.slack.size > _MAX_SPANNED:
            return None
        rng, noise = np.random.default_rng(0), 10 * self.slack.shift_sizes(self.uncertainty(self.centre))
        for _ in range(self.slack.size + 1):
            moves = self.slack.shifts(np.vstack([self.pool - self.centre, self.rays]))
            moves[np.abs(moves) <= noise] = 0
            probe = _ShiftSpan(moves, _OFF_SPAN).complement(rng.normal(size=(1, self.slack.size)))
            costs = self.slack.costs(np.vstack([probe, -probe]))
            points, rays = self.explore(costs)
            if not rays.any() and abs(costs[0] @ (points[0] - points[1])) <= np.abs(probe[0]) @ noise:
                break
        return moves

    @cached_property
    def _capped(self) -> cp.Problem:
        flat = self.convex.flat
        return self.convex.problem(self._cost @ flat, cp.abs(flat - self.convex.centre) <= self._cap)

    def _set_cost(self, cost: Array) -> None:
        # The cost of a fixed entry is a constant, which must not drown the others in the solver's tolerance.
        self._cost.value = unit_rows(cost * self._units * self.convex.movable)

    def _solve(self, problem: cp.Problem, bounded: bool) -> Array:
        cost = self._cost.value
        known = (self.pool / self._units @ cost).min() if bounded else np.inf
        if self.convex.has_own_solver:
            # A point can be feasible and yet not the best, which only a second solver shows.
            known = min(known, cost @ self.convex.solve(problem, without_own=True))

        def is_best(point: Array) -> bool:
            # A cost that falls as slowly as a logarithm looks level to a solver, once it is far enough out.
            if not self.is_polyhedral and np.abs(point - self.convex.centre).max() > _RUNAWAY:
                return False
            accuracy = max(CONIC_ACCURACY, self.convex.accuracy)
            return cost @ point <= known + accuracy * (np.abs(cost).sum() + abs(known))

        return self.convex.solve(problem, accept=is_best) * self._units

    @cached_property
    def _ray_problem(self) -> cp.Problem:
        return self.convex.ray_problem(self._cost @ self.convex.flat)

    def _along_ray(self) -> tuple[Array, Array]:
        """Find a ray along which the cost falls: exactly if a linear program has one."""
        step = self.convex.solve_for_ray(self._ray_problem)
        if not self.is_polyhedral and self._cost.value @ step > -CONIC_ACCURACY:
            return self._escape()
        self._check_descent(step)
        if not self.convex.is_feasible(self.convex.centre + _FAR * step):
            raise SolverError("A solver called the slack unbounded, and it is not. Rescale its constraints.")
        self._add_ray(step, is_exact=True)
        return self.centre, step * self._units

    def _check_descent(self, step: Array) -> None:
        if self._cost.value @ step >= 0:
            raise SolverError("The solvers found neither a best slack nor a ray. Pass another solver=.")

    def _add_ray(self, step: Array, is_exact: bool) -> None:
        known = self.exact_rays if is_exact else self.rays
        if not (unit_rows(known / self._units) @ unit_rows(step) > 1 - AGREEMENT).any():
            self.rays = np.vstack([self.rays, step * self._units])
            if is_exact:
                self.exact_rays = np.vstack([self.exact_rays, step * self._units])

    def _escape(self) -> tuple[Array, Array]:
        """Find where a curved set leads, as the difference of the best points under two caps."""
        points = []
        for cap in (_CAP, 2 * _CAP):
            self._cap.value = cap
            try:
                points.append(self._solve(self._capped, bounded=False))
            except (Unbounded, Infeasible) as error:
                raise SolverError(CONTRADICTION) from error
        step = (points[1] - points[0]) / self._units / _CAP
        step[np.abs(step) < 10 * self.convex.accuracy] = 0
        self._check_descent(step)
        # It can be unbounded for a cost and yet bend away from every such line.
        if self.convex.is_feasible(points[0] / self._units + _FAR * step):
            self._add_ray(step, is_exact=False)
        return points[0], step * self._units

    def _remember(self, point: Array) -> None:
        if (np.abs(self.pool - point) / self._units).max(axis=1).min() > _SAME_POINT:
            self.pool = np.vstack([self.pool[:1], self.pool[1:][-_POOL_SIZE:], point])

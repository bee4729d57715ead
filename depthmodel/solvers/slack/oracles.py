"""The oracles, which minimise a linear cost over the set of a shared slack.

That minimisation is all that a solver needs of the set, as in the Frank-Wolfe method. If the cost has no
least value, the oracle returns a *ray*: a direction in which the slack can go to infinity while the cost
falls.

`ClosedFormOracle` serves a product of intervals and norm balls, whose extreme points have formulas. It
answers many costs at once, and the module `semidefinite` extends it to semidefinite cones. `CvxpyOracle`
serves any other convex set, at one solve per cost. `SharedStep` uses an oracle for the slack step, and the
searches and the proofs use one through `Shifts`.

The *centre* is one feasible point, fixed at the outset. `CvxpyOracle` keeps the points that it has found in a
*pool*, from which it can answer roughly without a solve. It measures distances *in units*, with each entry of
the slack divided by its size in ``ConvexSet.units``. *CVXPY's check* is the solve by which `confirmation`
tests a closed form at the witness. ``slack.size`` is the length of a direction, not of the slack.
"""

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
from depthmodel.utilities.tolerances import (
    AGREEMENT_RTOL,
    CONIC_ACCURACY,
    DEPENDENCE_RTOL,
    SUM_ROUNDING,
    TINY,
)

# The rays of a closed form are listed only if they have at most this many entries in all, to save memory.
_MAX_RAY_ENTRIES = 10**6
# The slack's linear map is written out only if it has at most this many entries, which take 240 MB.
_MAX_WRITTEN_ENTRIES = 3 * 10**7
# A map counts as a multiple of an isometry if a random vector confirms that up to this relative error.
_ISOMETRY_RTOL = 10 * DEPENDENCE_RTOL

# A closed form takes this many nominal seconds per cost.
_CLOSED_FORM_WORK = 2e-7
# Each kind of matrix ball adds this many nominal seconds per cost, for its singular value decomposition.
_MATRIX_BALL_WORK = 2e-6

# CVXPY's check of a closed form may always take this many nominal seconds, however short the time limit is.
_MIN_CHECK_WORK = 0.1
# CVXPY's check is skipped if it would take more nominal seconds than this, which would dwarf the search.
_MAX_CHECK_WORK = 3.0
# CVXPY's check takes this many nominal seconds per entry of the slack.
CHECK_WORK_PER_ENTRY = 2.5e-5
# CVXPY's check takes this many nominal seconds per constraint.
_CHECK_WORK_PER_CONSTRAINT = 2e-3
# A semidefinite cone of n by n matrices adds ``n**6`` times this many nominal seconds to the check.
_CHECK_WORK_PER_SEMIDEFINITE_CONE = 5e-11

# A solve by CVXPY takes this many nominal seconds, whatever its size.
_SOLVE_WORK = 2e-3
# A linear program adds this many nominal seconds per entry of the slack.
_LINEAR_WORK_PER_ENTRY = 5e-6
# A program over a curved set adds this many nominal seconds per pair of the slack's entries.
_CONIC_WORK_PER_PAIR = 2e-6
# The pool keeps the centre and about this many of the latest points, which bounds the work of `estimate`.
_MAX_POOL_SIZE = 1000
# A point joins the pool only if it differs from each member by more than this many units in some entry.
_MIN_POOL_DISTANCE = 1e-7

# An unbounded problem on a curved set is solved again in a box of this radius, in units, about the centre.
_INITIAL_BOX_RADIUS = 1e3
# The box about the centre grows up to this radius, in units, in search of a point with a low enough cost.
_MAX_BOX_RADIUS = 1e7
# A ray is believed only if the point this many steps along it still meets the user's constraints.
_RAY_TEST_LENGTH = 1e6
# A conic solver's optimum is not believed if it lies more than this many units from the centre. A cost that
# falls as slowly as a logarithm looks level to a solver so far out.
_MAX_OPTIMUM_DISTANCE = 1e8
# To reach a far point, this many of the steepest known rays are tried after the given one.
_FALLBACK_RAYS = 3

# The span of the shifts is found by CVXPY only if a direction has at most this many entries. Each dimension
# can take two solves.
_MAX_SPAN_SIZE = 100
# Unit shifts from CVXPY span an axis only if their singular value along it exceeds this.
_SPAN_TOLERANCE = 1e-5
# An entry that is below this multiple of its error bound is the solver's error, and is set to zero.
_NONZERO_ERROR_FACTOR = 10


def is_check_too_slow(work: float, time_limit: float) -> bool:
    """Tell whether a check of so many nominal seconds would dwarf the search, or take half the time limit."""
    return work > min(max(time_limit / 2, _MIN_CHECK_WORK), _MAX_CHECK_WORK)


class Oracle(ABC):
    """Finds extreme points of a slack set.

    Costs, points and rays are flat vectors of the slack's entries in the user's units, stacked as rows.

    Attributes
    ----------
    slack : Slack
    centre : ndarray
        A feasible point.
    rays : ndarray
        The rays of the set that are known so far.
    exact_rays : ndarray
        The known rays that do not carry a conic solver's error.
    solve_work : float
        The nominal seconds that `minimise` takes per cost.
    is_polyhedral : bool
        Whether the set is a polyhedron.
    is_known_bounded : bool
        True if the set is known to have no rays. False means that it has some, or that this is unknown.
    lists_rays : bool
        False if there are too many rays to list. A search then cannot avoid the directions on which they act.
    """

    slack: Slack
    centre: Array
    rays: Array
    exact_rays: Array
    solve_work: float
    is_polyhedral: bool
    is_known_bounded = False
    lists_rays = True

    @cached_property
    def defending_points(self) -> list[Array]:
        """The points of a defending slack by which the proofs split the directions, in `SplitByVertex`.

        The best slack defends at least as well as any feasible point. So the count with the best of these
        points is a lower bound, and a proof adds points to raise it.
        """
        return []

    @abstractmethod
    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Return a feasible point and a ray for each cost.

        If the ray is zero, the point minimises the cost. Otherwise the cost is unbounded, and falls along the
        ray. A curved set can bend away from that ray, so only `far_point` should follow it.
        """

    @abstractmethod
    def estimate(self, costs: Array) -> Array:
        """Return a good feasible point for each cost, fast enough for every step of a search."""

    @abstractmethod
    def uncertainty(self, point: Array) -> Array:
        """Bound the error of each entry of a point."""

    @abstractmethod
    def project_off_slack(self, directions: Array) -> Array | None:
        """Project flat directions onto those along which all slacks give the same margins.

        Return None if that subspace is too costly to find.
        """

    def explore(self, costs: Array) -> tuple[Array, Array]:
        """Do what `minimise` does, but give any feasible point where the solvers fail.

        This is for costs that only guide the search.
        """
        return self.minimise(costs)

    def far_point(self, cost: Array, point: Array, ray: Array, amount: float) -> Array:
        """Return a feasible point whose cost is below that of `point` by `amount`, or at worst half as much.

        `point` and `ray` are what `minimise` returned for an unbounded cost.
        """
        return point + ray * (amount / -(cost @ ray))


class ClosedFormOracle(Oracle):
    """The oracle of a product of intervals and norm balls, which the compiler has recognised as `simple`."""

    def __init__(self, slack: Slack, simple: SimpleSet) -> None:
        self.slack = slack
        self.simple = simple
        self.centre = np.clip(0.0, simple.lower, simple.upper)
        self._is_unbounded_below = np.isinf(simple.lower)
        self._is_unbounded_above = np.isinf(simple.upper)
        # In these two, the centre stands in for an infinite end of an interval.
        self._lower = np.where(self._is_unbounded_below, self.centre, simple.lower)
        self._upper = np.where(self._is_unbounded_above, self.centre, simple.upper)
        # A `Balls` holds the balls of one shape and one norm, whose name is its `kind`, such as "1" or "2".
        self.is_polyhedral = all(balls.kind == "1" or balls.indices[0].size == 1 for balls in simple.balls)
        # `indices` has one row per ball of vectors, and one matrix per ball of matrices.
        matrix_ball_kinds = sum(balls.indices.ndim == 3 for balls in simple.balls)
        self.solve_work = _CLOSED_FORM_WORK + _MATRIX_BALL_WORK * matrix_ball_kinds

        # Each infinite end of an interval is one ray, along that entry's axis.
        below = np.flatnonzero(self._is_unbounded_below)
        above = np.flatnonzero(self._is_unbounded_above)
        count = len(below) + len(above)
        self.is_known_bounded = not count
        self.lists_rays = count * len(self.centre) <= _MAX_RAY_ENTRIES
        self.rays = np.zeros((0, len(self.centre)))
        if self.lists_rays:
            self.rays = np.zeros((count, len(self.centre)))
            self.rays[np.arange(count), np.r_[below, above]] = np.repeat([-1, 1], [len(below), len(above)])
        self.exact_rays = self.rays

    def is_too_large_for_cvxpy(self, time_limit: float = np.inf) -> bool:
        """Tell whether one solve by CVXPY would dwarf the search, or take up the time limit."""
        # For CVXPY, a ball of m by n matrices is a semidefinite cone with m + n rows.
        cone_rows = [sum(balls.indices.shape[1:]) for balls in self.simple.balls if balls.indices.ndim == 3]
        cone_rows += map(len, self.simple.cones)
        work = CHECK_WORK_PER_ENTRY * len(self.centre)
        work += _CHECK_WORK_PER_CONSTRAINT * len(self.slack.constraints)
        work += sum(_CHECK_WORK_PER_SEMIDEFINITE_CONE * rows**6 for rows in cone_rows)
        return is_check_too_slow(work, time_limit)

    def __str__(self) -> str:
        return f"in closed form, over {self.simple}"

    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Return the best points, and a ray for each cost that favours an infinite end of an interval."""
        is_unbounded = np.where(costs < 0, self._is_unbounded_above, self._is_unbounded_below)
        rays = np.where(is_unbounded, -np.sign(costs), 0.0)
        return self.estimate(costs), rays

    def estimate(self, costs: Array) -> Array:
        """Return the best points, except that an entry which should be infinite stays at the centre."""
        points = np.where(costs > 0, self._lower, np.where(costs < 0, self._upper, self.centre))
        for balls in self.simple.balls:
            points[..., balls.indices] = -_ball_maximisers(balls, costs[..., balls.indices])
        return points

    @property
    def stack_key(self) -> tuple:
        """A key that is equal for sets which differ only in their bounds and radii, and so can be stacked."""
        ball_keys = [(one.kind, one.indices.shape, one.indices.tobytes()) for one in self.simple.balls]
        return len(self.centre), *ball_keys

    @staticmethod
    def stacked(oracles: "list[ClosedFormOracle]") -> "ClosedFormOracle":
        """Return an oracle for a stack of problems, with costs of the shape ``(problems, k, entries)``.

        Only its `estimate` may be used.
        """
        stack = copy.copy(oracles[0])
        stack.centre = np.array([[oracle.centre] for oracle in oracles])
        stack._lower = np.array([[oracle._lower] for oracle in oracles])
        stack._upper = np.array([[oracle._upper] for oracle in oracles])
        stacked_balls = []
        for balls_by_problem in zip(*(oracle.simple.balls for oracle in oracles)):
            radii = np.array([[balls.radii] for balls in balls_by_problem])
            stacked_balls.append(replace(balls_by_problem[0], radii=radii))
        stack.simple = replace(stack.simple, balls=stacked_balls)
        return stack

    def uncertainty(self, point: Array) -> Array:
        """Bound the rounding error of a point, and of the bounds and radii from which it was computed."""
        return SUM_ROUNDING * np.abs(point)

    def project_off_slack(self, directions: Array) -> Array | None:
        """Project flat directions onto the orthogonal complement of all that the slack can shift."""
        # The slack has no `matrix` if its map is too large to write out.
        if self.slack.matrix is None and self._squared_stretch:
            # For a map with ``A.T @ A = c * I``, the projection onto its range is ``A @ A.T / c``.
            shared = self.slack.shared
            in_range = shared.forward(shared.adjoint(directions) * self._is_movable) / self._squared_stretch
            rest = directions - in_range
            return np.where(np.abs(rest) <= SUM_ROUNDING * np.abs(directions), 0.0, rest)
        if self._span is None:
            return None
        return self._span.complement(directions)

    @cached_property
    def _is_movable(self) -> Array:
        """Which entries of the slack can take more than one value."""
        is_movable = self.simple.lower < self.simple.upper
        for balls in self.simple.balls:
            is_movable[balls.indices[balls.radii > 0]] = True
        for indices in self.simple.cones:
            is_movable[indices] = True
        return is_movable

    @cached_property
    def _squared_stretch(self) -> float | None:
        """The ``c`` with ``A.T @ A = c * I`` for the slack's map on its movable entries, or None without one.

        The large maps of the catalogue have one, and so need not be written out.
        """
        vector = np.random.default_rng(0).normal(size=(1, len(self._is_movable))) * self._is_movable
        image = self.slack.shared.adjoint(self.slack.shared.forward(vector)) * self._is_movable
        factor = float((image * vector).sum() / max((vector**2).sum(), TINY))
        if np.abs(image - factor * vector).max() <= _ISOMETRY_RTOL * factor:
            return factor
        return None

    @cached_property
    def _span(self) -> "_ShiftSpan | None":
        """The span of the shifts of all movable entries, or None if that takes too much memory."""
        entries = np.flatnonzero(self._is_movable)
        if len(entries) * max(self.slack.size, len(self._is_movable)) > _MAX_WRITTEN_ENTRIES:
            return None
        unit_steps = np.zeros((len(entries), len(self._is_movable)))
        unit_steps[np.arange(len(entries)), entries] = 1
        return _ShiftSpan(self.slack.shifts(unit_steps))


def _ball_maximisers(balls: Balls, costs: Array) -> Array:
    """Return the point of each ball that has the greatest inner product with its part of a cost."""
    if balls.kind == "2":
        return unit_rows(costs) * balls.radii[..., None]
    if balls.kind == "1":
        is_largest = np.arange(costs.shape[-1]) == np.abs(costs).argmax(axis=-1)[..., None]
        return np.where(is_largest, np.sign(costs), 0) * balls.radii[..., None]
    # The nuclear norm takes the first pair of singular vectors, and the spectral norm all pairs.
    left, _, right = np.linalg.svd(costs, full_matrices=False)
    rank = 1 if balls.kind == "nuclear" else None
    return left[..., :rank] @ right[..., :rank, :] * balls.radii[..., None, None]


class _ShiftSpan:
    """The span of some shifts, given as rows. Singular values up to `tolerance` are taken for zero.

    If a coordinate axis lies in the span, that entry is exactly zero in the orthogonal complement. Even a
    rounding error there would let an unbounded slack act.
    """

    def __init__(self, shifts: Array, tolerance: float = DEPENDENCE_RTOL) -> None:
        # A shift along one axis needs no factorisation, and a box or an orthant often has only those.
        is_along_axis = np.count_nonzero(shifts, axis=1) == 1
        self._is_axis_in_span = shifts[is_along_axis].any(axis=0)
        others = unit_rows(shifts[~is_along_axis]) * ~self._is_axis_in_span
        _, values, vectors = np.linalg.svd(others, full_matrices=False)
        self._basis = vectors[values > tolerance] * others.any(axis=0)
        self._is_axis_in_span |= (self._basis**2).sum(axis=0) > 1 - AGREEMENT_RTOL

    def complement(self, directions: Array) -> Array:
        """Project directions onto the orthogonal complement of the span."""
        return np.where(self._is_axis_in_span, 0.0, directions - directions @ self._basis.T @ self._basis)


class CvxpyOracle(Oracle):
    """The oracle of any convex set: one CVXPY problem whose cost is a parameter, so that it compiles once.

    Attributes
    ----------
    pool : ndarray
        The centre and the points that `minimise` has returned. `estimate` picks from them, without a solve.
    """

    def __init__(self, convex: ConvexSet, budget: Budget) -> None:
        self.convex = convex
        self.slack = convex.slack
        self.budget = budget
        self._units = convex.units
        size = convex.flat.size
        self._cost = cp.Parameter(size, name="cost")
        self._cost.value = np.zeros(size)
        self._box_radius = cp.Parameter(nonneg=True)
        self._problem = convex.problem(self._cost @ convex.flat)

        self.centre = convex.centre * self._units
        self.pool = self.centre[None]
        self.rays = self.exact_rays = np.zeros((0, size))
        self.is_polyhedral = convex.is_polyhedral
        if self.is_polyhedral:
            self.solve_work = _SOLVE_WORK + size * _LINEAR_WORK_PER_ENTRY
        else:
            self.solve_work = _SOLVE_WORK + size * (_CONIC_WORK_PER_PAIR * size)

    def __str__(self) -> str:
        kind = "linear" if self.is_polyhedral else "conic"
        return f"by CVXPY: one {kind} program in {len(self.centre)} variables, with the cost as parameter"

    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Solve once per cost, and remember the points and the rays. The time is checked between costs."""
        points = np.empty(costs.shape)
        rays = np.zeros(costs.shape)
        for row, cost in enumerate(costs):
            if row:
                self.budget.check()
            self._set_cost(cost)
            try:
                if self._cost.value.any():
                    points[row] = self._solve(self._problem, is_whole_set=True)
                else:
                    points[row] = self.centre
            except (Unbounded, Infeasible):
                # The set has a centre, so "infeasible" can only be a solver's mistake for "unbounded".
                points[row], rays[row] = self._find_ray()
            except SolverError:
                # A cost can fall without end along a curve, and no solver has a certificate for that.
                if self.is_polyhedral:
                    raise
                points[row], rays[row] = self._find_ray()
            else:
                self._add_to_pool(points[row])
        return points, rays

    def explore(self, costs: Array) -> tuple[Array, Array]:
        """Solve once per cost, and take the best point of the pool where the solvers fail."""
        points = self.estimate(costs)
        rays = np.zeros(costs.shape)
        for row in range(len(costs)):
            if row:
                self.budget.check()
            with contextlib.suppress(SolverError):
                (points[row],), (rays[row],) = self.minimise(costs[row : row + 1])
        return points, rays

    def estimate(self, costs: Array) -> Array:
        """Return the best point of the pool for each cost."""
        return self.pool[(costs @ self.pool.T).argmin(axis=1)]

    def uncertainty(self, point: Array) -> Array:
        """Bound the solver's error in each entry of a point."""
        return self.convex.uncertainty(point)

    def project_off_slack(self, directions: Array) -> Array | None:
        """Project flat directions onto the orthogonal complement of all that the slack can shift."""
        if self._spanning_shifts is None:
            return None
        return _ShiftSpan(self._spanning_shifts, _SPAN_TOLERANCE).complement(directions)

    def far_point(self, cost: Array, point: Array, ray: Array, amount: float) -> Array:
        """Follow a ray far enough. If a curved set bends away from the rays, solve in ever larger boxes."""
        known_rays = unit_rows(self.rays / self._units) * self._units
        steepest_rays = known_rays[np.argsort(known_rays @ cost)[:_FALLBACK_RAYS]]
        for step in (ray, *steepest_rays):
            if cost @ step < 0:
                far = super().far_point(cost, point, step, amount)
                if self.convex.is_feasible(far / self._units):
                    return far

        self._set_cost(cost)
        radius = _INITIAL_BOX_RADIUS
        far = point
        while cost @ (point - far) < amount and radius < _MAX_BOX_RADIUS:
            radius = 10 * radius
            far = self._solve_in_box(radius)
        if cost @ (point - far) < amount / 2:
            raise SolverError("The slack set is unbounded, but too nearly flat for the solvers. Bound it.")
        return far

    @cached_property
    def _spanning_shifts(self) -> Array | None:
        """Shifts that span the differences between all shifts, or None if a direction has too many entries.

        Each round solves along a random direction orthogonal to the known shifts, and along its opposite. If
        the two costs agree, the span is complete. Otherwise the new points have enlarged it.
        """
        if self.slack.size > _MAX_SPAN_SIZE:
            return None
        rng = np.random.default_rng(0)
        errors = _NONZERO_ERROR_FACTOR * self.slack.shift_sizes(self.uncertainty(self.centre))
        for _ in range(self.slack.size + 1):
            shifts = self.slack.shifts(np.vstack([self.pool - self.centre, self.rays]))
            shifts[np.abs(shifts) <= errors] = 0
            direction = _ShiftSpan(shifts, _SPAN_TOLERANCE).complement(rng.normal(size=(1, self.slack.size)))
            costs = self.slack.costs(np.vstack([direction, -direction]))
            points, rays = self.explore(costs)
            if not rays.any() and abs(costs[0] @ (points[0] - points[1])) <= np.abs(direction[0]) @ errors:
                break
        return shifts

    def _set_cost(self, cost: Array) -> None:
        """Set the cost parameter, in the scaled entries and at norm 1."""
        # A fixed entry adds only a constant, which must not drown the other costs in the solver's tolerance.
        self._cost.value = unit_rows(cost * self._units * self.convex.is_movable)

    def _solve(self, problem: cp.Problem, is_whole_set: bool) -> Array:
        """Return the optimum for the current cost, in the user's units.

        An answer is rejected if a better point is known. If the problem is over the whole set, that includes
        the points of the pool.
        """
        cost = self._cost.value
        best_known = np.inf
        if is_whole_set:
            best_known = (self.pool / self._units @ cost).min()
        if self.convex.has_custom_solver:
            # A point can be feasible and yet not the best, which only a second solver shows.
            best_known = min(best_known, cost @ self.convex.solve(problem, skip_custom_solver=True))

        def is_optimal(point: Array) -> bool:
            if not self.is_polyhedral and np.abs(point - self.convex.centre).max() > _MAX_OPTIMUM_DISTANCE:
                return False
            accuracy = max(CONIC_ACCURACY, self.convex.accuracy)
            return cost @ point <= best_known + accuracy * (np.abs(cost).sum() + abs(best_known))

        return self.convex.solve(problem, accept=is_optimal) * self._units

    def _solve_in_box(self, radius: float) -> Array:
        """Return the optimum for the current cost within `radius` units of the centre in every entry."""
        self._box_radius.value = radius
        return self._solve(self._box_problem, is_whole_set=False)

    @cached_property
    def _box_problem(self) -> cp.Problem:
        flat = self.convex.flat
        return self.convex.problem(self._cost @ flat, cp.abs(flat - self.convex.centre) <= self._box_radius)

    @cached_property
    def _ray_problem(self) -> cp.Problem:
        return self.convex.ray_problem(self._cost @ self.convex.flat)

    def _find_ray(self) -> tuple[Array, Array]:
        """Return a feasible point, and a ray along which the current cost falls.

        The ray is exact if a linear program finds it, as it always does for a polyhedron.
        """
        step = self.convex.solve_for_ray(self._ray_problem)
        if not self.is_polyhedral and self._cost.value @ step > -CONIC_ACCURACY:
            return self._find_approximate_ray()
        self._check_descent(step)
        if not self.convex.is_feasible(self.convex.centre + _RAY_TEST_LENGTH * step):
            raise SolverError("A solver called the slack unbounded, and it is not. Rescale its constraints.")
        self._add_ray(step, is_exact=True)
        return self.centre, step * self._units

    def _find_approximate_ray(self) -> tuple[Array, Array]:
        """Return a point and a ray of a curved set, from the optima in a box and in one twice as large."""
        try:
            near = self._solve_in_box(_INITIAL_BOX_RADIUS)
            far = self._solve_in_box(2 * _INITIAL_BOX_RADIUS)
        except (Unbounded, Infeasible) as error:
            raise SolverError(CONTRADICTION) from error
        step = (far - near) / self._units / _INITIAL_BOX_RADIUS
        step[np.abs(step) < _NONZERO_ERROR_FACTOR * self.convex.accuracy] = 0
        self._check_descent(step)
        # A set such as a parabola can be unbounded for a cost, and yet bend away from every line along which
        # that cost falls. The step is then no true ray, and is not remembered.
        if self.convex.is_feasible(near / self._units + _RAY_TEST_LENGTH * step):
            self._add_ray(step, is_exact=False)
        return near, step * self._units

    def _check_descent(self, step: Array) -> None:
        if self._cost.value @ step >= 0:
            raise SolverError("The solvers found neither a best slack nor a ray. Pass another solver=.")

    def _add_ray(self, step: Array, is_exact: bool) -> None:
        """Remember a scaled step as a ray, unless an equally good one in its direction is known."""
        known = self.exact_rays if is_exact else self.rays
        if (unit_rows(known / self._units) @ unit_rows(step) > 1 - AGREEMENT_RTOL).any():
            return
        self.rays = np.vstack([self.rays, step * self._units])
        if is_exact:
            self.exact_rays = np.vstack([self.exact_rays, step * self._units])

    def _add_to_pool(self, point: Array) -> None:
        distances = (np.abs(self.pool - point) / self._units).max(axis=1)
        if distances.min() > _MIN_POOL_DISTANCE:
            self.pool = np.vstack([self.pool[:1], self.pool[1:][-_MAX_POOL_SIZE:], point])

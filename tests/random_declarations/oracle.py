"""An interval for a depth in two or three dimensions, from plain CVXPY and enumeration.

CVXPY alone says what the set of shifts is. Its extreme points span an inner polyhedron, and their supporting
planes cut out an outer one. Both are refined until the counts that they give have met.

`high` is attained with margins below `-blur`. `low` allows for an error of `blur` the other way. If the data
have ties, no noisy solver could settle them so, and `low` takes a margin above `-TIE` for a tie.
"""

import contextlib
import functools
import itertools
import warnings

import cvxpy as cp
import numpy as np
from scipy.spatial import ConvexHull

TIE = 1e-7
BOX = 300.0
ROUNDS = 60
ACCURACIES = [
    {
        f"{prefix}tol_{name}": tolerance
        for prefix, tolerance in [("", aim), ("reduced_", 1e-8)]
        for name in ("gap_abs", "gap_rel", "feas")
    }
    for aim in (1e-11, 1e-9, 1e-8)
]


class Unsupported(Exception):
    """CVXPY itself cannot handle the declaration, or contradicts itself about it."""


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def asking_cvxpy():
    """Any exception from within, other than a solver's failure, means that CVXPY cannot be asked."""
    try:
        yield
    except cp.SolverError:
        raise
    except Exception as error:
        raise Unsupported(f"{type(error).__name__}: {error}") from error


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def size(point):
    return max(1.0, np.linalg.norm(point))


# ---- Cells


def corners(rows, levels):
    """The unit vectors at which all but one dimension is used up by equations `row @ u == level`."""
    d = rows.shape[1]
    rows, levels = np.r_[rows, np.eye(d)], np.r_[levels, np.zeros(d)]
    norms = np.linalg.norm(rows, axis=1)
    keep = norms > np.abs(levels)
    rows, levels = rows[keep] / norms[keep, None], levels[keep] / norms[keep]
    if d == 2:
        feet, along = rows * levels[:, None], rows[:, ::-1] * [1, -1]
    else:
        i, j = np.triu_indices(len(rows), 1)
        along = np.cross(rows[i], rows[j] - np.sign(np.sum(rows[i] * rows[j], axis=1))[:, None] * rows[i])
        sines = np.linalg.norm(along, axis=1, keepdims=True)
        keep = sines[:, 0] > 1e-12
        i, j, along, sines = i[keep], j[keep], along[keep] / sines[keep], sines[keep]
        feet = np.cross(levels[i, None] * rows[j] - levels[j, None] * rows[i], along) / sines
    room = 1 - np.sum(feet**2, axis=1)
    feet, steps = feet[room >= 0], along[room >= 0] * np.sqrt(room[room >= 0, None])
    return np.r_[feet + steps, feet - steps]


def best_cell(rows, weights, walls, tolerance):
    """The least weight of rows with `row @ u > -tolerance`, over unit u with `walls @ u >= 0`.

    Also returns the middle of the cell that attains it, and the rows left out there.
    """
    points = corners(np.r_[rows, walls], np.r_[np.full(len(rows), -tolerance), np.zeros(len(walls))])
    points = points[np.all(points @ walls.T >= -1e-12 * np.linalg.norm(walls, axis=1), axis=1)]
    if not len(points):
        return np.inf, None, None
    counted = points @ rows.T > 1e-4 * abs(tolerance) - tolerance
    counts = counted @ weights
    best = counts.argmin()
    middle = points[~counted[:, ~counted[best]].any(axis=1)].mean(axis=0)
    norm = np.linalg.norm(middle)
    return counts[best], middle / norm if norm > 1e-6 else points[best], ~counted[best]


# ---- The set of shifts


def nodes_below(node):
    return [node, *(below for arg in node.args for below in nodes_below(arg))]


class Shifts:
    """The values that an affine expression takes under constraints."""

    def __init__(self, shift, constraints):
        self.shift, self.point = shift, cp.Variable(shift.size)
        self.constraints = [*constraints, self.point == shift]
        self.cost = cp.Parameter(shift.size)
        self.problem = cp.Problem(cp.Maximize(self.cost @ self.point), self.constraints)
        self.axes = np.r_[np.eye(shift.size), -np.eye(shift.size)]
        nodes = [node for rule in self.constraints for arg in rule.args for node in nodes_below(arg)]
        is_reshaped = [node.copy().shape != node.shape for node in nodes if getattr(node, "keepdims", False)]
        if any(is_reshaped) and any(node.is_complex() for node in nodes):
            raise Unsupported("CVXPY drops a keepdims beside complex numbers")

    def solve(self, problem):
        """Whether the problem has a solution of moderate size, which is then in the variables."""
        for accuracy in ACCURACIES:
            with contextlib.suppress(cp.SolverError), asking_cvxpy():
                problem.solve(solver="CLARABEL", warm_start=False, **accuracy)
                evaluated = self.shift.value
                break
        else:
            return False
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or size(self.point.value) > 30 * BOX:
            return False
        if np.abs(self.point.value - evaluated).max() > 1e-6 * size(self.point.value):
            raise Unsupported("CVXPY solves for another shift than it evaluates")
        return True

    def extreme(self, direction, boxed=False):
        """The farthest point along a direction, or None. In the box, it is merely some point of the set."""
        self.cost.value = direction
        return self.point.value.copy() if self.solve(self.boxed if boxed else self.problem) else None

    def far_point(self, direction):
        point = self.extreme(direction)
        return self.extreme(direction, boxed=True) if point is None else point

    @functools.cached_property
    def boxed(self):
        return cp.Problem(self.problem.objective, [*self.constraints, cp.abs(self.point) <= BOX])


class Outer:
    """A bounded intersection of halfspaces, kept as its vertices."""

    def __init__(self, axes, points):
        self.normals, self.levels = axes, np.sum(axes * points, axis=1) + 2e-9
        d = axes.shape[1]
        self.vertices = np.array(list(itertools.product(*zip(self.levels[:d], -self.levels[d:]))))

    def cut(self, normal, point):
        """Add the supporting plane at a point, and say whether it removed a vertex."""
        level = normal @ point + 2e-9
        outside = self.vertices @ normal > level + 5e-9
        if not outside.any():
            return False
        others = np.array(list(itertools.combinations(range(len(self.levels)), len(normal) - 1)))
        self.normals, self.levels = np.r_[self.normals, [normal]], np.r_[self.levels, level]
        planes = np.c_[others, np.full(len(others), -1)]
        planes = planes[np.abs(np.linalg.det(self.normals[planes])) > 1e-13]
        new = np.linalg.solve(self.normals[planes], self.levels[planes][..., None])[..., 0]
        new = new[np.all(new @ self.normals.T <= self.levels + 6e-9, axis=1)]
        self.vertices = np.r_[self.vertices[~outside], new]
        return True


def facet_towards(points, target):
    """The outward normal of the facet of the points' hull that the target is farthest beyond."""
    centre = points.mean(axis=0)
    _, spread, frame = np.linalg.svd(points - centre)
    span, flat = frame[spread > 1e-6], frame[spread <= 1e-6]
    within = (
        ConvexHull(points @ span.T, qhull_options="QJ").equations[:, :-1] @ span if len(span) > 1 else span
    )
    normals = np.r_[within, -span, flat, -flat]
    return normals[np.argmax(normals @ target - (normals @ points.T).max(axis=1))]


# ---- The two senses


class Oracle:
    """The least count of `rows + shift` over directions with `walls @ u >= 0`."""

    def __init__(self, rows, weights, walls, sense, shift=None, constraints=(), tied=False, blur=1e-5):
        self.rows, self.weights, self.walls, self.sense = rows, weights, walls, sense
        self.shifts = None if shift is None else Shifts(shift, constraints)
        self.blur, self.doubt = blur, TIE if tied else -blur

    def interval(self):
        with quietly():
            if self.shifts is None:
                low, high = (self.cell(0, tolerance)[0] for tolerance in (self.doubt, self.blur))
            else:
                low, high = self.against() if self.sense == "min" else self.defended()
        assert low <= high + 1e-9, f"the oracle contradicts itself: {low} > {high}"
        return float(low), float(high)

    def cell(self, point, tolerance, walls=None):
        walls = self.walls if walls is None else np.r_[self.walls, walls]
        return best_cell(self.rows + point, self.weights, walls, tolerance * size(point))

    def first_points(self):
        """A point along each axis, and whether all of them are extreme."""
        ends = [self.shifts.extreme(axis) for axis in self.shifts.axes]
        points = [
            self.shifts.extreme(a, boxed=True) if p is None else p for a, p in zip(self.shifts.axes, ends)
        ]
        points = [point for point in points if point is not None]
        if not points:
            raise Unsupported("CVXPY finds no point of the set")
        return points, all(end is not None for end in ends)

    def against(self):
        """Any point of the set gives an upper bound, and the outer vertices together give a lower one."""
        points, bounded = self.first_points()
        high = min(self.cell(point, self.blur)[0] for point in points)
        if not bounded:
            for direction in corners(self.walls, np.zeros(len(self.walls))):
                if high and (point := self.shifts.far_point(-direction)) is not None:
                    high = min(high, self.cell(point, self.blur)[0])
            return 0, high
        outer = Outer(self.shifts.axes, np.array(points))
        cell_at = functools.cache(lambda *vertex: self.cell(np.array(vertex), self.doubt))
        for _ in range(ROUNDS if high else 0):
            vertex = min(outer.vertices, key=lambda vertex: cell_at(*vertex.round(8))[0])
            low, middle, _ = cell_at(*vertex.round(8))
            progress = False
            for direction in (-middle, facet_towards(np.array(points), vertex)):
                if low < high and (point := self.shifts.extreme(direction)) is not None:
                    is_new = np.abs(point - points).max(axis=1).min() > 1e-7
                    if is_new:
                        points.append(point)
                        high = min(high, self.cell(point, self.blur)[0])
                    progress |= outer.cut(direction, point) or is_new
            if low >= high or not progress:
                break
        return low if high else 0, high

    def defended(self):
        """Inner points give a lower bound. The rows that it leaves out give an upper one, if CVXPY agrees."""
        points, _ = self.first_points()
        chosen = cp.Parameter(len(self.rows))
        mix = cp.Variable(len(self.rows), nonneg=True)
        gap = self.rows.T @ cp.multiply(chosen, mix) + self.shifts.point
        if len(self.walls):
            gap = gap - self.walls.T @ cp.Variable(len(self.walls), nonneg=True)
        rules = [*self.shifts.constraints, chosen @ mix == 1, mix <= 2]
        separation = cp.Problem(cp.Minimize(cp.norm_inf(gap)), rules)

        # A point answers for the directions in which it is the farthest, so its bound only ever rises.
        bounds, high, tried = [-1.0] * len(points), self.weights.sum(), set()
        for _ in range(ROUNDS):
            cells = {}
            while (k := int(np.argmin(bounds))) not in cells:
                cells[k] = self.cell(points[k], self.doubt, points[k] - np.array(points))
                bounds[k] = cells[k][0]
            low, middle, left_out = cells[k]
            if low >= high or tuple(left_out) in tried:
                break
            tried.add(tuple(left_out))
            chosen.value = left_out.astype(float)
            if self.shifts.solve(separation):
                points.append(self.shifts.point.value.copy())
                if separation.value > self.blur * size(points[-1]):
                    return low, low
            if (point := self.shifts.far_point(middle)) is not None:
                points.append(point)
            if (point := self.shifts.extreme(middle)) is not None:
                high = min(high, self.weights @ ((self.rows + point) @ middle > -self.blur * size(point)))
            bounds += [low] * (len(points) - len(bounds))
        return low, high

    def defended_count(self, direction):
        """A lower bound on the count along one unit direction, once the slack has done its best."""
        with quietly():
            point = self.shifts.far_point(direction)
        if point is None:
            return 0
        return self.weights @ ((self.rows + point) @ direction > self.blur * size(point))

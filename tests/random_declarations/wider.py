"""Convex constraints, offsets, defending slacks and means, drawn together with the older parts.

Each part is written twice: in CVXPY, and in NumPy as a function of many directions. The NumPy version counts
at the witness, which shows a depth that is too low. It also counts on a grid of admissible directions, which
shows a false lower bound.
"""

import itertools
import warnings

import cvxpy as cp
import numpy as np
from pymanopt.manifolds import Sphere
from scipy.linalg import null_space

import depthmodel as dm

from .verdicts import SLOP, place

DUALS = {1: np.inf, 2: 2, np.inf: 1}


def norms(rows, order):
    return np.linalg.norm(rows, order, axis=-1)


def draw_constraint(rng, v, inside):
    """A name, a constraint, and its excess. Most are met near the unit direction `inside`."""
    size = len(inside)
    A, a = rng.normal(size=(size, size)), rng.integers(-2, 3, size) + 0.0
    room = rng.choice([1.02, 1.2, 1.6, 0.9])
    kind = rng.choice(
        ["ball", "mapped ball", "quadratic", "cap", "cone", "wall", "exp", "log", "matrix", "level"]
    )
    if kind in ("ball", "mapped ball"):
        order = rng.choice([1, 2, np.inf])
        A = np.eye(size) if kind == "ball" else A * 10.0 ** rng.integers(-1, 2, size)
        radius = room * norms(A @ inside, order)
        bound = cp.Parameter(value=radius) if rng.random() < 0.3 else radius
        return f"{kind} {order}", cp.norm(A @ v, order) <= bound, lambda U: norms(U @ A.T, order) / radius - 1
    if kind == "quadratic":
        bound = room * norms(A @ inside, 2) ** 2
        return kind, cp.quad_form(v, A.T @ A) <= bound, lambda U: norms(U @ A.T, 2) ** 2 / bound - 1
    if kind == "cap":
        height = rng.choice([-0.5, 0.3, 0.8, 0.99])
        return kind, inside @ v >= height, lambda U: height - U @ inside
    if kind == "cone":
        slope = room * norms(A @ inside, 2)
        rule = (
            cp.SOC(slope * inside @ v, A @ v) if rng.random() < 0.5 else cp.norm(A @ v) <= slope * inside @ v
        )
        return kind, rule, lambda U: norms(U @ A.T, 2) - slope * U @ inside
    if kind == "exp":
        bound = room * np.exp(A @ inside).sum()
        return kind, cp.sum(cp.exp(A @ v)) <= bound, lambda U: np.exp(U @ A.T).sum(axis=1) / bound - 1
    if kind == "log":
        return kind, cp.log(inside @ v) >= -1, lambda U: np.exp(-1) - U @ inside
    if kind == "matrix":
        rule = cp.bmat([[inside @ v, A[0] @ v], [A[0] @ v, 1 + 0 * v[0]]]) >> 0
        return kind, rule, lambda U: (U @ A[0]) ** 2 - U @ inside
    if kind == "level":
        return kind, cp.abs(a @ v - a @ inside) <= 0.2, lambda U: np.abs(U @ a - a @ inside) - 0.2
    a *= np.sign(a @ inside) or 1
    return kind, a @ v >= 0, lambda U: -U @ a


def draw_own_slack(rng, v, n, size, unit):
    """A name, a margin, constraints, and the most that it can add to each margin."""
    kind = rng.choice(["balls", "boxes", "segments", "simplices", "offsets"])
    radii = unit * rng.integers(0, 4, n) / 4
    if kind == "balls":
        order, moves = rng.choice([1, 2, np.inf]), cp.Variable((n, size))
        rules = [cp.norm(moves, order, axis=1) <= radii]
        return kind, dm.inner(v, moves), rules, lambda U: np.outer(norms(U, DUALS[order]), radii)
    if kind == "boxes":
        lower, moves = unit * rng.integers(-2, 2, (n, size)) / 4, cp.Variable((n, size))
        upper = lower + radii[:, None]
        rules = [moves >= lower, moves <= upper]
        return kind, dm.inner(v, moves), rules, lambda U: U.clip(0) @ upper.T + U.clip(max=0) @ lower.T
    if kind == "segments":
        lines, shares = rng.integers(-2, 3, (n, size)) * radii[:, None], cp.Variable(n, bounds=[0, 1])
        return kind, dm.inner(v, cp.diag(shares) @ lines), [], lambda U: (U @ lines.T).clip(0)
    if kind == "simplices":
        moves = cp.Variable((n, size), nonneg=True)
        rules = [cp.sum(moves, axis=1) <= radii + unit / 8]
        return kind, dm.inner(v, moves), rules, lambda U: np.outer(U.max(axis=1).clip(0), radii + unit / 8)
    lifts = cp.Variable(n)
    return kind, lifts, [cp.abs(lifts) <= radii], lambda U: radii + 0 * U[:, :1]


class Part:
    """One random problem, with its count and the excess over its constraints in NumPy."""

    def __init__(self, rng):
        dimension = rng.choice([1, 2, 2, 2, 2, 3, 3])
        where = rng.choice(["free", "free", "free", "sphere", "equality"])
        size, n = dimension + (where != "free"), rng.integers(6, 30)
        unit = 2.0 ** rng.choice([0, 0, 0, -20, 20])
        is_discrete = rng.random() < 0.5
        rows = rng.integers(-3, 4, (n, size)) + 0.0 if is_discrete else rng.normal(size=(n, size))
        self.rows = unit * rows * 2.0 ** rng.choice([0, 0, 0, 0, 7, -7], size)
        self.names = [f"{n} x {dimension}", where, f"unit {unit:g}", "discrete" * is_discrete]

        normal = np.linalg.qr(rng.normal(size=(size, 1))).Q[:, 0]
        self.v = v = dm.Direction(Sphere(size), at=normal) if where == "sphere" else dm.Direction(size)
        self.basis = np.eye(size) if where == "free" else null_space(normal[None]).T
        rules = [normal @ v == 0] * (where == "equality")
        inside = np.linalg.qr(rng.normal(size=(dimension, 1))).Q[:, 0] @ self.basis * rng.choice([-1, 1])
        self.excesses = []
        for _ in range(rng.choice([0, 0, 1, 1, 2])):
            name, rule, excess = draw_constraint(rng, v, inside)
            self.names.append(name)
            rules.append(rule)
            self.excesses.append(excess)

        margin, self.additions = dm.inner(v, self.rows), []
        sense = rng.choice(["min", "max", "max"])
        sign = 1 if sense == "max" else -1
        self.names.append(sense)
        if rng.random() < 0.4:
            offset = unit * rng.integers(-4, 5, rng.choice([None, n])) / 4
            margin = margin + offset
            self.add("offset", lambda U: offset)
        if rng.random() < 0.3:
            order, shift, radius = (
                rng.choice([1, 2, np.inf]),
                cp.Variable(size),
                unit * rng.integers(1, 4) / 8,
            )
            margin = margin + dm.inner(v, shift)
            rules.append(cp.norm(shift, order) <= radius)
            self.add(f"shared ball {order}", lambda U: sign * radius * norms(U, DUALS[order])[:, None])
        if rng.random() < 0.15:
            lift = cp.Variable(bounds=[-unit / 4, unit / 2])
            margin = margin - lift
            self.add("shared offset", lambda U: unit / 4 if sense == "max" else -unit / 2)

        self.weights, self.tie, self.budget, self.sign = np.ones(n), 1, None, sign
        own = rng.choice(
            ["none", "sets", "budget"], p=[0.4, 0.4, 0.2] if sense == "max" else [0.88, 0.04, 0.08]
        )
        if own == "budget":
            price, moves = rng.choice([1, 2, np.inf]), cp.Variable((n, size))
            self.budget = unit * rng.integers(1, 8) / 2, DUALS[price]
            margin = margin + dm.inner(v, moves)
            rules.append(cp.sum(cp.norm(moves, price, axis=1)) <= self.budget[0])
            self.names.append(f"budget {price}")
        elif rng.random() < 0.3:
            self.weights = rng.integers(0, 4, n) + np.eye(n)[0]
            self.names.append("weights")
        if own == "sets":
            name, moved, more_rules, highest = draw_own_slack(rng, v, n, size, unit)
            margin = margin + moved
            rules += more_rules
            # Each set of moves is fixed, so its lowest margin is minus its highest along the opposite
            # direction.
            self.add(f"own {name}", lambda U: sign * highest(sign * U))
        if own != "budget" and rng.random() < 0.25:
            self.tie = 0.5
            self.names.append("half")
        phi = "half" if self.tie == 0.5 else None
        self.problem = dm.Problem(dm.Depth(margin, phi, str(sense), weights=self.weights), rules)
        self.unit = unit

    def add(self, name, addition):
        self.names.append(name)
        self.additions.append(addition)

    def excess(self, U):
        return np.max([np.full(len(U), -1.0), *(excess(U) for excess in self.excesses)], axis=0)

    def depths(self, U, lift):
        """The depth along each direction, after raising the margins by `lift` times their size.

        Half-weight ties are made exact instead, since a lift would change what they count.
        """
        margins = U @ self.rows.T + sum(addition(U) for addition in self.additions)
        sizes = np.abs(self.rows).sum(axis=1) + self.unit
        if self.tie == 1:
            margins = margins + lift * sizes
        else:
            margins = np.where(np.abs(margins) <= 1e-11 * sizes, 0, margins)
        if self.budget is None:
            return np.heaviside(margins, self.tie) @ self.weights / self.weights.sum()
        available = self.budget[0] * norms(U, self.budget[1])[:, None]
        spent = np.sort((-self.sign * margins).clip(0), axis=1).cumsum(axis=1)
        if self.sign == 1:
            return (spent <= available).mean(axis=1)
        return (spent >= available).mean(axis=1)

    def least_on_grid(self):
        """An upper bound on the depth, which is infinite if no direction of the grid is admissible."""
        dimension = len(self.basis)
        whole = np.array([row for row in itertools.product(range(-3, 4), repeat=dimension) if any(row)])
        points = np.vstack([np.random.default_rng(0).normal(size=(7 * 14**dimension, dimension)), whole])
        U = points / norms(points, 2)[:, None] @ self.basis
        U = U[self.excess(U) < -1e-9]
        return self.depths(U, 1e-9).min(initial=np.inf) if len(U) else np.inf

    def faults(self, result):
        U = result.value_of(self.v)[None]
        if abs(norms(U @ self.basis.T, 2)[0] - 1) > 1e-9 or self.excess(U)[0] > 1e-9:
            yield "the witness is not admissible"
        if result.depth < self.depths(U, -1e-13)[0] - SLOP:
            yield "too low"


class WiderCase:
    """One part, or the mean or the minimum of two."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 1])
        self.kind = rng.choice(["single", "mean", "minimum"], p=[0.9, 0.05, 0.05])
        self.parts = [Part(rng) for _ in range(1 if self.kind == "single" else 2)]
        self.options = {"effort": "fast", "seed": seed, "shortcuts": bool(rng.random() < 0.9)}

    def __str__(self):
        parts = "; ".join(", ".join(filter(None, part.names)) for part in self.parts)
        return f"{self.kind}: {parts}; {self.options}"

    def combined(self, values):
        return np.average(values, weights=[1, 3]) if self.kind == "mean" else min(values)

    def declare(self):
        problems = [part.problem for part in self.parts]
        if self.kind == "single":
            return problems[0]
        return dm.mean(problems, [1, 3]) if self.kind == "mean" else dm.minimum(problems)


def judge_wider(case):
    """The verdict and a message."""
    on_grid = [part.least_on_grid() for part in case.parts]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", dm.DepthWarning)
        try:
            problem = case.declare()
            problem.solve(**case.options)
            is_verified = problem.result.verify()
        except dm.SolverError as error:
            return "refused", str(error)
        except Exception as error:
            if "set of allowed directions is empty" in str(error) and np.inf in on_grid:
                return "pass" if "not proven" not in str(error) else "empty by search", str(error)
            return "FAULT", f"{type(error).__name__}: {error} ({place(error)})"

    result, high = problem.result, case.combined(on_grid)
    results = getattr(result, "parts", [result])
    found = [fault for part, own in zip(case.parts, results) for fault in part.faults(own)]
    if abs(result.depth - case.combined([own.depth for own in results])) > SLOP:
        found.append("the parts do not give the depth")
    if result.lower_bound > high + SLOP:
        found.append("false lower bound")
    if not is_verified:
        found.append("verify() is False")
    numbers = f"depth {result.depth:g}, {result.status}, lower bound {result.lower_bound:g}, grid {high:g}"
    if found:
        return "FAULT", f"{'; '.join(found)} ({numbers})"
    if result.depth > high + SLOP:
        return "loose", numbers
    if result.status == "exact":
        return "pass", numbers
    is_planar = all(len(part.basis) <= 2 for part in case.parts)
    return "unproven in the plane" if is_planar else "unproven but equal", numbers

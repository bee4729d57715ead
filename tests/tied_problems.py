"""Small tied problems with every feature of a 0-1 count, each with its depth in rational arithmetic."""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import cvxpy as cp
import numpy as np
from oracles import circle_cells, least_count, least_count_on_faces

import depthmodel as dm

KINDS = [
    "plain",
    "weights",
    "cone",
    "half",
    "half cone",
    "min",
    "max",
    "weights cone min",
    "weights cone max",
    "half min",
    "half max",
    "sum weights",
    "product weights",
    "sum cone",
    "sum indefinite weights",
    "product indefinite",
    "few",
    "few min ray",
    "cone min ray",
    "max ray",
]


@dataclass
class Case:
    """Whole rows, and the words of `KINDS`. The problem is declared in tenths, so that its ties are rounded.

    The slack lies in a box, and with a "ray" its first entry has no upper limit. Sample i has the curvature
    ``(left[i] @ u) * (right[i] @ u)`` if that is "indefinite", and else ``signs[i] * (u @ u)``.
    """

    kind: str
    dimension: int
    seed: int = 0

    def __post_init__(self):
        words, size = self.kind.split(), self.dimension
        rng = np.random.default_rng([self.seed, size, *self.kind.encode()])
        count = size if "few" in words else [0, 9, 14, 14, 13][size]
        self.rows = rng.integers(-(reach := rng.choice([2, 4])), reach + 1, (count, size))
        self.weights = rng.choice([0, 0.25, 1, 1, 1, 3], count) if "weights" in words else np.ones(count)
        self.weights[0] = 1
        self.cone = np.triu(rng.integers(1, 3, (min(size, 2) if "cone" in words else 0, size)))
        self.sense = next((word for word in words if word in ("min", "max")), None)
        self.radii = rng.permutation([1, rng.integers(2), 0, 0][:size]) * bool(self.sense)
        self.combine = next((word for word in words if word in ("sum", "product")), None)
        self.tie, self.has_ray = 0.5 if "half" in words or self.combine else 1, "ray" in words
        self.signs, self.is_indefinite = rng.choice([1, 1, 1, 0, -1], count), "indefinite" in words
        self.left, self.right = rng.integers(-2, 3, (2, count, size))
        self.hessians = self.signs[:, None, None] * np.eye(size, dtype=int)
        if self.is_indefinite:
            self.hessians = self.left[:, :, None] * self.right[:, None]

    def problem(self):
        v, s, options = dm.Direction(self.dimension), cp.Variable(self.dimension), {}
        margin, rules = dm.inner(v, self.rows / 10), [wall @ v >= 0 for wall in self.cone]
        if self.sense:
            upper = np.r_[np.inf, self.radii[1:]] if self.has_ray else self.radii
            margin, options = margin + dm.inner(v, s), {"slack": self.sense}
            rules += [s >= -self.radii / 10, s <= upper / 10]
        if self.combine:
            options |= {"curvature": dm.quadratic(v, self.hessians), "combine": self.combine}
        elif self.tie != 1:
            options["phi"] = "half"
        return dm.Problem(dm.Depth(margin, weights=self.weights, **options), rules)

    def margins(self, directions):
        """Ten times the margins under the best slack. They are exact for whole directions."""
        sign = 1 if self.sense == "max" else -1
        added = sign * np.abs(directions) @ self.radii
        if self.has_ray:
            added = np.where(sign * directions[:, 0] > 0, sign * np.inf, added)
        return directions @ self.rows.T + added[:, None]

    def convex(self, directions):
        return np.einsum("kj,ijl,kl->ki", directions, self.hessians, directions) >= 0

    def counts(self, directions):
        first = np.heaviside(self.margins(directions), self.tie)
        if self.combine == "product":
            return (first @ self.weights) * (self.convex(directions) @ self.weights)
        return (first * self.convex(directions) if self.combine else first) @ self.weights

    @cached_property
    def depth(self):
        """The least count."""
        if self.is_indefinite:
            cells = circle_cells(np.vstack([self.rows, self.left, self.right]))
            return self.counts(cells).min()
        weights, is_convex = self.weights, self.signs >= 0
        if self.combine:
            weights = weights * (is_convex if self.combine == "sum" else is_convex @ weights)
        axes, walls, counts = np.eye(self.dimension, dtype=int), -self.cone, []
        if self.has_ray and self.sense == "max":
            walls, counts = np.vstack([walls, axes[0]]), [weights.sum()]
        elif self.has_ray and not least_count([], walls=np.vstack([walls, axes[0]])):
            return 0
        for vertex in itertools.product(*[{-radius, radius} for radius in self.radii]):
            # A defending vertex is the best answer only within its own orthant.
            own = np.vstack([walls, -np.diag(vertex)]) if self.sense == "max" else walls
            oracle = least_count if self.tie == 1 else least_count_on_faces
            counts.append(oracle(self.rows + vertex, weights, own, self.tie))
        return min(counts)

    def whole_directions(self, reach=2):
        """Those of a grid that are admissible. Many lie on ties."""
        grid = np.array(list(itertools.product(range(-reach, reach + 1), repeat=self.dimension)))
        return grid[grid.any(axis=1) & (grid @ self.cone.T >= 0).all(axis=1)]

    def random_directions(self, rng, count=200):
        directions = rng.normal(size=(count, self.dimension))
        return directions[(directions @ self.cone.T >= 0).all(axis=1)]


@cache
def cases(seed=0):
    """Every kind in 1 to 4 dimensions. The oracle knows indefinite curvatures only on a circle."""
    return [
        Case(kind, size, seed) for kind in KINDS for size in ([2] if "indefinite" in kind else [1, 2, 3, 4])
    ]

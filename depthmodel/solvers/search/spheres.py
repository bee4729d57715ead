"""A product of spheres cut by a cone, and the optimizer that moves all of its factors at once."""

import time
from typing import Any

import numpy as np
import scipy.optimize
from pymanopt.manifolds import Oblique
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import unit_rows


class Cone:
    """The directions with ``rows @ u >= 0``, given a point of its interior."""

    def __init__(self, rows: Array, interior: Array) -> None:
        self.rows, self.interior = unit_rows(rows), unit_rows(interior)
        self._clearance = self.rows @ self.interior
        self._gram = self.rows @ self.rows.T
        self._rate = 1 / np.abs(self._gram).sum(axis=1)

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return unit directions just inside the cone, near the given ones."""
        slacks = directions @ self.rows.T
        if precise:
            multipliers = np.array(
                [scipy.optimize.nnls(self.rows.T, -u.astype(float))[0] for u in directions]
            )
        else:
            multipliers = ahead = np.zeros(slacks.shape)
            for step in range(12 if len(self.rows) > 1 else 1) if slacks.min() < 0 else ():
                updated = np.maximum(ahead - self._rate * (slacks + ahead @ self._gram), 0)
                multipliers, ahead = updated, updated + step / (step + 3) * (updated - multipliers)
        moved = directions + multipliers @ self.rows
        floor = 1e-12 if directions.dtype == float else 1e-6
        shortfall = ((floor - moved @ self.rows.T) / self._clearance).max(axis=1).clip(0)
        return unit_rows(moved + shortfall[:, None] * self.interior).astype(directions.dtype)


class Spheres(Oblique):
    """Unit columns, whose retraction also keeps them in a cone if there is one."""

    def __init__(self, size: int, count: int, cone: Cone | None) -> None:
        super().__init__(size, count)
        self.cone, self.precise = cone, count == 1

    def projection(self, point: Array, vector: Array) -> Array:
        """Remove from each column its part along the point."""
        return vector - point * np.vecdot(point.T, vector.T)

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        """Step, then return to the spheres and the cone."""
        moved = point + tangent_vector
        if self.cone:
            return self.cone.project(moved.T, self.precise).T
        return moved / np.sqrt(np.vecdot(moved.T, moved.T))


class Momentum(Optimizer):
    """Heavy-ball descent on an oblique manifold, in which each column takes a step of one length.

    A line search on the summed cost would hold every start to the pace of the slowest.
    """

    def __init__(self, step_size: float, steps: int, momentum: float = 0.8) -> None:
        super().__init__(max_iterations=steps, verbosity=0)
        self.step_size, self.steps, self.momentum = step_size, steps, momentum

    def run(self, problem: Any, *, initial_point: Any = None, **_: Any) -> OptimizerResult:
        """Take the steps. The cost is never evaluated, and is reported as NaN."""
        started, manifold = time.time(), problem.manifold
        point = manifold.random_point() if initial_point is None else initial_point
        velocity = np.zeros_like(point)
        for _step in range(self.steps):
            gradient = problem.riemannian_gradient(point)
            velocity *= self.momentum
            velocity -= gradient * (self.step_size / np.sqrt(np.vecdot(gradient.T, gradient.T) + 1e-30))
            point = manifold.retraction(point, velocity)
        return OptimizerResult(point, np.nan, self.steps, "all steps taken", time.time() - started)

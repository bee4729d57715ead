"""The pymanopt optimizer that moves all starts at once."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from depthmodel.utilities.array_types import Array

_LEAST_SQUARE = 1e-30  # This keeps a division finite where a gradient vanishes, even in float32.


class GradientField(NamedTuple):
    """All that `HeavyBall` asks of a ``pymanopt.Problem``, which takes as long to build as several steps."""

    manifold: Manifold
    riemannian_gradient: Callable[[Array], Array]


class HeavyBall(Optimizer):
    """The heavy-ball descent of Polyak (1964) on an oblique manifold, with steps of one length per column.

    A line search on the summed cost would hold every start to the pace of the slowest. Each run goes on at
    the velocity with which the last one ended.
    """

    def __init__(self, momentum: float) -> None:
        super().__init__(verbosity=0)
        self.momentum = momentum
        self._velocity: Array | float = 0.0

    def run(
        self, problem: Any, *, initial_point: Any = None, step_sizes: Iterable[float] = (), **_: Any
    ) -> OptimizerResult:
        """Take the steps. The cost is never evaluated, and is reported as NaN.

        Each step size is read just before its step, so a generator of them can change the problem on the way.
        """
        started = time.time()
        point = initial_point
        steps = 0
        for step_size in step_sizes:
            gradient = problem.riemannian_gradient(point)
            gradient *= step_size / np.sqrt(np.vecdot(gradient.T, gradient.T) + _LEAST_SQUARE)
            self._velocity = self.momentum * self._velocity - gradient
            point = problem.manifold.retraction(point, self._velocity)
            steps += 1
        return OptimizerResult(point, np.nan, steps, "all steps taken", time.time() - started)

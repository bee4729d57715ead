"""`HeavyBall`: the pymanopt optimizer with which the annealer moves all starts at once.

It is gradient descent with momentum, the heavy-ball method of Polyak (1964). Each start is a column of a
point on the oblique manifold, the set of matrices with unit columns. For each column a step is::

    velocity = momentum * velocity - step_size * gradient / norm(gradient)
    point = retraction(point, velocity)

The step sizes are given in advance. A line search would need one step length for the summed cost of all
starts, and would so hold every start to the pace of the slowest.
"""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from depthmodel.utilities.array_types import Array

# This is added to a gradient's squared norm, so that a zero gradient can be divided by it, even in float32.
_MIN_SQUARED_NORM = 1e-30


class GradientField(NamedTuple):
    """The two attributes of a ``pymanopt.Problem`` that `HeavyBall` uses.

    A real ``pymanopt.Problem`` takes as long to build as several steps do.
    """

    manifold: Manifold
    riemannian_gradient: Callable[[Array], Array]


class HeavyBall(Optimizer):
    """Heavy-ball descent on an oblique manifold, in which each column's gradient is normalised.

    The velocity carries over from one call of `run` to the next.

    Parameters
    ----------
    momentum : float
        The share of the previous step that is added to the next.
    """

    def __init__(self, momentum: float) -> None:
        super().__init__(verbosity=0)
        self.momentum = momentum
        self._velocity: Array | float = 0.0

    def run(
        self, problem: Any, *, initial_point: Any = None, step_sizes: Iterable[float] = (), **_: Any
    ) -> OptimizerResult:
        """Take one step for each step size. The cost is never evaluated, and is reported as NaN.

        Each step size is read just before its step, so a generator of them can change the problem on the way.
        """
        started = time.time()
        point = initial_point
        steps = 0
        for step_size in step_sizes:
            gradient = problem.riemannian_gradient(point)
            gradient *= step_size / np.sqrt(np.vecdot(gradient.T, gradient.T) + _MIN_SQUARED_NORM)
            self._velocity = self.momentum * self._velocity - gradient
            point = problem.manifold.retraction(point, self._velocity)
            steps += 1
        return OptimizerResult(point, np.nan, steps, "all steps taken", time.time() - started)

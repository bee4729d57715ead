"""Run the pymanopt optimizer that a user passed as ``optimizer=``, for one stage of the annealer.

pymanopt's optimizers are made to run once and to convergence. They also print, warn, and draw from NumPy's
global random generator. The annealer needs many short runs that are silent and repeatable. So the optimizer
gets a wrapped problem that counts its evaluations, remembers the best point, and ends the run by an
exception.
"""

import contextlib
import copy
import io
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm

from depthmodel.solvers.budget import Budget
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.global_state import no_warnings, private_global_generator


class _StageOver(Exception):
    """The optimizer has used up its evaluations, or has reached a point that is not finite."""


def run_pymanopt_optimizer(
    optimizer: Any, problem: pymanopt.Problem, point: Array, max_evaluations: int, budget: Budget
) -> Array:
    """Run a copy of an optimizer from a point, and return the point of least cost that it evaluates.

    Every call of the cost, the gradient or the Hessian is one evaluation. It raises `OutOfTime` if the
    budget's time limit passes.
    """
    best_point = point.astype(float)
    best_cost = problem.cost(point.astype(float))
    evaluations = 0

    def evaluate(function: Any, *arguments: Array) -> Any:
        nonlocal evaluations
        budget.check()
        evaluations += 1
        # Where the surrogate is flat its gradient is zero, and some optimizers divide by that.
        if evaluations > max_evaluations or not all(np.isfinite(argument).all() for argument in arguments):
            raise _StageOver
        return function(*arguments)

    def cost(trial: Array) -> float:
        nonlocal best_point, best_cost
        value = evaluate(problem.cost, trial)
        if value < best_cost:
            best_point = trial.copy()
            best_cost = value
        return value

    for_pymanopt = pymanopt.function.numpy(problem.manifold)
    wrapped_problem = pymanopt.Problem(
        problem.manifold,
        for_pymanopt(cost),
        euclidean_gradient=for_pymanopt(lambda trial: evaluate(problem.euclidean_gradient, trial)),
        euclidean_hessian=for_pymanopt(
            lambda trial, vector: evaluate(problem.euclidean_hessian, trial, vector)
        ),
    )
    initial_point: Array | None = best_point
    if isinstance(optimizer, NelderMead | ParticleSwarm):
        initial_point = None  # These two start from a population, which they draw themselves.
    # A seed taken from the point follows from the solve's seed. It changes between two stages only if the
    # point's first entry has moved.
    seed = int(abs(point[0, 0]) * 2**31)
    with (
        private_global_generator(seed),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(_StageOver, ZeroDivisionError),
        no_warnings(),
    ):
        copy.deepcopy(optimizer).run(wrapped_problem, initial_point=initial_point)
    return best_point

"""Run any pymanopt optimizer on one stage: quietly, briefly, and on a private random generator."""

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
    pass


def run_stock(
    optimizer: Any, problem: pymanopt.Problem, point: Array, evaluations: int, budget: Budget
) -> Array:
    """Return the best point that the optimizer visits within a number of evaluations."""
    best, least = point.astype(float), problem.cost(point.astype(float))
    numpy = pymanopt.function.numpy(problem.manifold)

    def counted(function: Any, *arguments: Array) -> Any:
        nonlocal evaluations
        budget.check()
        evaluations -= 1
        # A flat stand-in has a zero gradient, by which some optimizers divide.
        if evaluations < 0 or not all(np.isfinite(argument).all() for argument in arguments):
            raise _StageOver
        return function(*arguments)

    def cost(trial: Array) -> float:
        nonlocal best, least
        if (value := counted(problem.cost, trial)) < least:
            best, least = trial.copy(), value
        return value

    watched = pymanopt.Problem(
        problem.manifold,
        numpy(cost),
        euclidean_gradient=numpy(lambda trial: counted(problem.euclidean_gradient, trial)),
        euclidean_hessian=numpy(lambda trial, vector: counted(problem.euclidean_hessian, trial, vector)),
    )
    # These two start from a population, which they draw themselves.
    start = None if isinstance(optimizer, NelderMead | ParticleSwarm) else best
    with (
        private_global_generator(int(abs(point[0, 0]) * 2**31)),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(_StageOver, ZeroDivisionError),
        no_warnings(),
    ):
        copy.deepcopy(optimizer).run(watched, initial_point=start)
    return best

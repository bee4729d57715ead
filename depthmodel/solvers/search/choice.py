"""Choose the surrogate of a problem, and the coordinates that it moves in."""

import numpy as np

from depthmodel.objectives.count import Count
from depthmodel.objectives.second_order import SecondOrderCount
from depthmodel.objectives.statistic import Statistic
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.coordinates.kept import KeptCoordinates
from depthmodel.solvers.search import surrogates
from depthmodel.solvers.search.limited_surrogate import LimitedSurrogate
from depthmodel.solvers.search.spending import SpendingSurrogate
from depthmodel.solvers.slack.spending import SpendingStep
from depthmodel.solvers.subproblem import Subproblem, once

_SURROGATES: dict[type, type[surrogates.Surrogate]] = {
    Count: surrogates.CountSurrogate,
    SecondOrderCount: surrogates.SecondOrderSurrogate,
    Statistic: surrogates.StatisticSurrogate,
}


@once
def searched(problem: Subproblem) -> Subproblem:
    """Return a preconditioned problem with any low-rank directions as their factors."""
    kept, shifts = problem.coordinates, np.zeros((1, problem.form.space.size))
    if not isinstance(kept, KeptCoordinates):
        return problem
    if oracle := problem.oracle:
        costs = oracle.slack.costs(problem.form.space.truncate(problem.form.space.probes(2)))
        shifts = oracle.slack.shifts(oracle.estimate(costs))
    return problem.derive(preconditioner=FactorCoordinates(kept, shifts))


def surrogate_of(problem: Subproblem) -> surrogates.Surrogate:
    """Return the surrogate of a `searched` problem."""
    step = surrogates.DirectionStep.of(problem)
    if problem.form.space.limits:
        return LimitedSurrogate(step)
    if isinstance(problem.step, SpendingStep):
        return SpendingSurrogate(step)
    return surrogate_for(step)


def surrogate_for(step: surrogates.DirectionStep) -> surrogates.Surrogate:
    """Return the surrogate of a step's objective. The smooth one serves any new objective."""
    kinds = (kind for base, kind in _SURROGATES.items() if isinstance(step.objective, base))
    return next(kinds, surrogates.SmoothSurrogate)(step)

"""Choose the surrogate of a problem, and the coordinates that it moves in."""

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.compiler.objectives.statistic import Statistic
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.coordinates.structure_preserving import KeptCoordinates
from depthmodel.solvers.search import surrogates
from depthmodel.solvers.search.budget_surrogate import SpendingSurrogate
from depthmodel.solvers.search.limited_surrogate import LimitedSurrogate
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem

_SURROGATES: dict[type, type[surrogates.Surrogate]] = {
    Count: surrogates.CountSurrogate,
    SecondOrderCount: surrogates.SecondOrderSurrogate,
    Statistic: surrogates.StatisticSurrogate,
}


@cached_on_problem
def in_search_coordinates(problem: Subproblem) -> Subproblem:
    """Return a preconditioned problem with any low-rank directions as their factors."""
    kept, shifts = problem.coordinates, np.zeros((1, problem.form.space.size))
    if not isinstance(kept, KeptCoordinates):
        return problem
    if oracle := problem.oracle:
        costs = oracle.slack.costs(problem.form.space.truncate(problem.form.space.probes(2)))
        shifts = oracle.slack.shifts(oracle.estimate(costs))
    return problem.derive(preconditioner=FactorCoordinates(kept, shifts))


def surrogate_of(problem: Subproblem) -> surrogates.Surrogate:
    """Return the surrogate of a `in_search_coordinates` problem."""
    step = surrogates.DirectionStep.of(problem)
    if problem.form.space.limits:
        return LimitedSurrogate(step)
    if isinstance(problem.step, SlackBudgetStep):
        return SpendingSurrogate(step)
    return surrogate_for(step)


def surrogate_for(step: surrogates.DirectionStep) -> surrogates.Surrogate:
    """Return the surrogate of a step's objective. The smooth one serves any new objective."""
    kinds = (kind for base, kind in _SURROGATES.items() if isinstance(step.objective, base))
    return next(kinds, surrogates.SmoothSurrogate)(step)

"""Choose the surrogate that the annealer descends, and the coordinates in which it moves.

A limited direction and a slack budget each have a surrogate of their own. For any other problem the class of
the objective decides. To give a new objective its own surrogate, subclass `Surrogate`, and add the pair to
`_SURROGATES`.
"""

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.compiler.objectives.statistic import StatisticObjective
from depthmodel.solvers.coordinates.factors import FactorCoordinates
from depthmodel.solvers.coordinates.structure_preserving import StructurePreservingCoordinates
from depthmodel.solvers.search import surrogates
from depthmodel.solvers.search.budget_surrogate import SlackBudgetSurrogate
from depthmodel.solvers.search.limited_surrogate import LimitedSurrogate
from depthmodel.solvers.slack.defence import BudgetDefence
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem

# An objective gets the surrogate of the first class here that it belongs to, and else `SmoothSurrogate`.
_SURROGATES: dict[type, type[surrogates.Surrogate]] = {
    Count: surrogates.CountSurrogate,
    SecondOrderCount: surrogates.SecondOrderSurrogate,
    StatisticObjective: surrogates.StatisticSurrogate,
}


@cached_on_problem
def in_search_coordinates(problem: Subproblem) -> Subproblem:
    """Return a preconditioned problem in the coordinates in which it is annealed.

    A problem with a limited direction gets `FactorCoordinates`. Any other is returned as it is.
    """
    coordinates = problem.coordinates
    if not isinstance(coordinates, StructurePreservingCoordinates):
        return problem
    space = problem.form.space
    oracle = problem.oracle
    typical_shifts = np.zeros((1, space.size))
    if oracle:
        # The best slacks of two random directions show how much the slack adds to the margins' sizes.
        costs = oracle.slack.costs(space.truncate(space.random_vectors(2)))
        typical_shifts = oracle.slack.shifts(oracle.estimate(costs))
    return problem.with_changes(preconditioner=FactorCoordinates(coordinates, typical_shifts))


def surrogate_of(problem: Subproblem) -> surrogates.Surrogate:
    """Return the surrogate of one problem, whose coordinates are those of `in_search_coordinates`."""
    step = surrogates.DirectionStep.of(problem)
    if problem.form.space.limits:
        return LimitedSurrogate(step)
    if isinstance(problem.step, SlackBudgetStep) or isinstance(problem.defence, BudgetDefence):
        return SlackBudgetSurrogate(step)
    return surrogate_for_objective(step)


def surrogate_for_objective(step: surrogates.DirectionStep) -> surrogates.Surrogate:
    """Return the surrogate that suits the objective of a direction step, for one problem or a stack."""
    for objective_class, surrogate_class in _SURROGATES.items():
        if isinstance(step.objective, objective_class):
            return surrogate_class(step)
    return surrogates.SmoothSurrogate(step)

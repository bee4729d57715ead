"""A problem under an allowance, in coordinates that keep the directions on which only the slack acts."""

from dataclasses import replace

from depthmodel.compiler.slack_budget import SlackBudget
from depthmodel.solvers.coordinates.choice import influence_coordinates
from depthmodel.solvers.coordinates.maps import DenseCoordinates
from depthmodel.solvers.reductions.fixed_slack import with_central_slack
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem


@cached_on_problem
def movable(problem: Subproblem) -> Subproblem:
    """Return the declared problem, with its slack step, in those coordinates."""
    form = with_central_slack(problem).form
    return problem.derive(preconditioner=DenseCoordinates(form, influence_coordinates(form).basis))


def slack_budget_of(problem: Subproblem) -> SlackBudget:
    """Return the allowance of a `movable` problem, in its coordinates."""
    assert isinstance(problem.step, SlackBudgetStep)
    allowance = problem.step.slack_budget
    return replace(allowance, maps=allowance.maps @ problem.coordinates.basis.T)

"""The coordinates of a problem with a slack budget, for both its search and its proof.

The usual coordinates leave out the directions on which no influence acts. Under a slack budget those
directions matter: all margins are zero along them, so an arbitrarily small slack can make them negative. The
coordinates here whiten the influences, and keep those directions too.
"""

from dataclasses import replace

from depthmodel.compiler.slack_budget import SlackBudget
from depthmodel.solvers.coordinates.choice import choose_coordinates, influence_coordinates
from depthmodel.solvers.coordinates.maps import DenseCoordinates
from depthmodel.solvers.reductions.fixed_slack import with_central_slack
from depthmodel.solvers.slack.defence import BudgetDefence
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem


@cached_on_problem
def in_slack_budget_coordinates(problem: Subproblem) -> Subproblem:
    """Return a problem with a slack budget in coordinates that keep all directions. Its slack step stays."""
    # The coordinates are chosen with the slack fixed at zero, so only the influences shape them.
    form = with_central_slack(problem).form
    if form.space.is_restricted:
        return problem.with_changes(preconditioner=choose_coordinates(form, None, problem.budget.remaining))
    return problem.with_changes(preconditioner=DenseCoordinates(form, influence_coordinates(form).basis))


def slack_budget_of(problem: Subproblem) -> SlackBudget:
    """Return the slack budget of a preconditioned problem in its coordinates. It may be a defending one."""
    spender = problem.defence or problem.step
    assert isinstance(spender, SlackBudgetStep | BudgetDefence)
    slack_budget = spender.slack_budget
    # Sample i's slack y adds ``y @ maps[i]`` to its influence, so the maps transform as influences do.
    maps = problem.coordinates.lower(slack_budget.maps.reshape(-1, slack_budget.maps.shape[2]))
    return replace(slack_budget, maps=maps.reshape(*slack_budget.maps.shape[:2], -1))

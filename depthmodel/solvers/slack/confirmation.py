"""Have CVXPY repeat the slack step at the reported witness, on the user's own constraints.

During a solve the slack step works on a closed form of the slack set, or on a rescaled copy of it. If that
version were wrong, the reported slack might not be the best, and under ``slack="max"`` the depth would be too
low. So `problem.driver` calls these functions once at the end. They return a sentence for the result's
account, or raise `Rejected`, on which the driver solves again by a slower path.

What a slack adds to a margin is linear in that slack. So each check states a *claim*, held in an `Optimum`:
that a given slack minimises a given linear *cost* over the slack set, or that this cost has no minimum. CVXPY
then minimises the same cost, and the sentence that says how that went is the *verdict*.
"""

import contextlib

import numpy as np

from depthmodel.compiler.slack import Slack
from depthmodel.compiler.slack_budget import SlackBudget
from depthmodel.errors import DeclarationError, SolverError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.defence import BudgetDefence, Defence, SeparateDefence
from depthmodel.solvers.slack.oracles import (
    CHECK_WORK_PER_ENTRY,
    ClosedFormOracle,
    CvxpyOracle,
    Oracle,
    is_check_too_slow,
)
from depthmodel.solvers.slack.shared import SharedStep, SlackChoice
from depthmodel.utilities.array_types import Array
from depthmodel.verifier.slack_step import OPTIMUM_RTOL, Optimum, confirm_optimum
from depthmodel.verifier.witness import Rejected

# The check on the user's constraints succeeded.
_AGREED = "CVXPY solved it at the witness, on your constraints, and agreed"
# The check gave no answer on the user's constraints, but succeeded on a rescaled copy of them.
_AGREED_RESCALED = "CVXPY solved it at the witness, on your constraints in units of about 1, and agreed"
# The check of a slack budget succeeded.
_BUDGET_AGREED = "CVXPY found how far your constraint lets the margins move at the witness, and agreed"
# There was nothing to check.
_NO_BUDGET = "the budget is 0, so no sample moves"
# The check was skipped, because it would take too long.
_TOO_LARGE = "CVXPY did not solve it, since so large a set would dwarf the search or use up the time limit"
# The check of a closed form gave no answer.
_UNDECIDED = "CVXPY gave no usable answer at the witness, so only the slack's feasibility was checked"
# The check gave no answer, but CVXPY itself took the step. This continues the sentence that says so.
_USER_UNITS_FAILED = "at the witness too, though in your own units its solver gave no usable answer"


def confirm_slack(
    step: SharedStep, direction: Array, choice: SlackChoice, time_limit: float
) -> tuple[str, Optimum | None]:
    """Check that `choice` is the best shared slack for a flat direction.

    If `phi` is not monotone, the best slack lies between two extreme points, and those are checked instead.

    Returns
    -------
    verdict : str
        What CVXPY did.
    optimum : Optimum or None
        The claim that was checked, so that a later check can repeat it. It is None if the check was skipped,
        or if `phi` is not monotone.

    Raises
    ------
    Rejected
        If CVXPY finds a better slack.
    """
    oracle = step.oracle
    slack = oracle.slack
    if isinstance(oracle, ClosedFormOracle) and oracle.is_too_large_for_cvxpy(time_limit):
        return _TOO_LARGE, None
    negligible_cost = OPTIMUM_RTOL * np.median(np.abs(step.form.influences.margins(direction[None])))
    is_monotone = step.form.objective.monotone
    if is_monotone:
        extremes = [(step.costs(direction)[0], choice)]
    else:
        extremes = step.extremes(direction)

    verdicts = []
    for cost, best in extremes:
        tolerance = float(negligible_cost + np.abs(cost) @ best.uncertainty)
        layout = slack.layout
        optimum = Optimum(layout.values(cost), layout.values(best.point), best.unbounded, tolerance)
        if confirm_optimum(layout.variables, slack.constraints, optimum):
            verdicts.append(_AGREED)
        elif isinstance(oracle, CvxpyOracle):
            verdicts.append(_USER_UNITS_FAILED)
        else:
            verdicts.append(_confirm_in_rescaled_units(oracle, cost, best.point, optimum))
    verdict = next((other for other in verdicts if other != _AGREED), _AGREED)
    if not is_monotone:
        return verdict, None
    return verdict, optimum


def confirm_defence(
    defence: Defence, direction: Array, point: Array, time_limit: float
) -> tuple[str, Optimum | None]:
    """Check that `point` is the best value of the samples' own slack. The rest is as for `confirm_slack`.

    With separate sets, a slack raises every margin most if it maximises one sum of them with positive
    weights.
    """
    slack = defence.slack
    if isinstance(defence, BudgetDefence):
        return confirm_slack_budget(slack, defence.slack_budget, direction, time_limit)
    assert isinstance(defence, SeparateDefence)
    if is_check_too_slow(CHECK_WORK_PER_ENTRY * slack.layout.size, time_limit):
        return _TOO_LARGE, None
    cost = defence.costs(direction[None])[0]
    tolerance = float(np.abs(cost) @ defence.uncertainty(point))
    optimum = Optimum(slack.layout.values(cost), slack.layout.values(point), False, tolerance)
    if confirm_optimum(slack.layout.variables, slack.constraints, optimum):
        return _AGREED, optimum
    return _UNDECIDED, optimum


def confirm_slack_budget(
    slack: Slack, slack_budget: SlackBudget, direction: Array, time_limit: float
) -> tuple[str, Optimum | None]:
    """Check the closed form of a slack budget at a flat direction. Return what CVXPY did, and the claim.

    A count is not convex, so CVXPY minimises a randomly weighted sum of the margins instead. By the closed
    form, the minimum spends the whole budget on the one sample whose weighted margin it moves furthest.

    Raises
    ------
    Rejected
        If CVXPY finds a lower sum.
    """
    if is_check_too_slow(CHECK_WORK_PER_ENTRY * slack.layout.size, time_limit):
        return _TOO_LARGE, None
    if not slack_budget.units.any():
        return _NO_BUDGET, None
    weights = np.random.default_rng(0).uniform(1, 2, (len(slack_budget.indices), 1))
    effects = weights * slack_budget.effects(direction[None])[0]
    is_best_sample = np.arange(len(weights)) == slack_budget.largest_changes(effects).argmax()
    # `flat_slack` multiplies by the units, and a cost must be divided by them.
    cost = slack_budget.flat_slack(effects / slack_budget.units**2)
    point = slack_budget.flat_slack(-slack_budget.steepest(effects) * is_best_sample[:, None])
    optimum = Optimum(slack.layout.values(cost), slack.layout.values(point), False, 0.0)
    if confirm_optimum(slack.layout.variables, slack.constraints, optimum):
        return _BUDGET_AGREED, optimum
    return _UNDECIDED, optimum


def _confirm_in_rescaled_units(
    oracle: Oracle, cost: Array, closed_form_point: Array, optimum: Optimum
) -> str:
    """Compare the point of a closed form with CVXPY's on a rescaled copy of the set, and return a verdict.

    `optimum` states that point's claim.
    """
    with contextlib.suppress(SolverError, DeclarationError):
        cvxpy_oracle = CvxpyOracle(ConvexSet(oracle.slack), Budget())
        (point,), (ray,) = cvxpy_oracle.minimise(cost[None])
        if optimum.is_unbounded:
            if ray.any():
                return _AGREED_RESCALED
            return _UNDECIDED
        if ray.any():
            # CVXPY disagrees. Follow its ray until the point is clearly better, if the set allows that.
            amount = 2 * (abs(cost @ (point - closed_form_point)) + optimum.cost_atol / OPTIMUM_RTOL)
            point = cvxpy_oracle.far_point(cost, point, ray, amount)
        saving = optimum.cost_saving(oracle.slack.layout.values(point))
        if abs(saving) <= np.abs(cost) @ cvxpy_oracle.uncertainty(point):
            return _AGREED_RESCALED
        if saving > 0:
            raise Rejected("CVXPY finds a better slack than the closed form")
    return _UNDECIDED

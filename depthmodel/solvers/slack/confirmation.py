"""Have CVXPY take the slack step again at the reported witness."""

import contextlib

import numpy as np

from depthmodel.errors import DeclarationError, SolverError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.oracles import (
    WORK_PER_ENTRY,
    ClosedFormOracle,
    CvxpyOracle,
    Oracle,
    is_too_long,
)
from depthmodel.solvers.slack.shared import SharedStep, SlackChoice
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.utilities.array_types import Array
from depthmodel.verifier.slack_step import OPTIMUM_RTOL, Optimum, confirm_optimum
from depthmodel.verifier.witness import Rejected

AGREED = "CVXPY solved it at the witness, on your constraints, and agreed"
AGREED_RESCALED = "CVXPY solved it at the witness, on your constraints in units of about 1, and agreed"
SPENT_ALIKE = "CVXPY found how far your constraint lets the margins move at the witness, and agreed"
TOO_LARGE = "CVXPY did not solve it, since so large a set would dwarf the search or use up the time limit"
UNDECIDED = "CVXPY gave no usable answer at the witness, so only the slack's feasibility was checked"
OWN_UNITS_FAILED = "at the witness too, though in your own units its solver gave no usable answer"


def confirm_slack(
    step: SharedStep, direction: Array, choice: SlackChoice, time_limit: float
) -> tuple[str, Optimum | None]:
    """Say what CVXPY did, and return the optimum that a later check can repeat.

    Raises
    ------
    Rejected
        If CVXPY finds a better slack.
    """
    oracle, slack = step.oracle, step.oracle.slack
    if isinstance(oracle, ClosedFormOracle) and oracle.is_too_large_for_cvxpy(time_limit):
        return TOO_LARGE, None
    negligible = OPTIMUM_RTOL * np.median(np.abs(step.form.influences.margins(direction[None])))
    is_monotone = step.form.objective.monotone
    extremes = [(step.costs(direction)[0], choice)] if is_monotone else step.extremes(direction)
    verdicts = []
    for cost, best in extremes:
        leeway = float(negligible + np.abs(cost) @ best.uncertainty)
        optimum = Optimum(slack.layout.values(cost), slack.layout.values(best.point), best.unbounded, leeway)
        if confirm_optimum(slack.layout.variables, slack.constraints, optimum):
            verdicts.append(AGREED)
        elif isinstance(oracle, CvxpyOracle):
            verdicts.append(OWN_UNITS_FAILED)
        else:
            verdicts.append(_second_opinion(oracle, cost, best.point, optimum))
    verdict = next((other for other in verdicts if other != AGREED), AGREED)
    return verdict, optimum if is_monotone else None


def confirm_slack_budget(step: SlackBudgetStep, direction: Array, time_limit: float) -> str:
    """Have CVXPY lower a random weighting of the margins as far as it can, and say what it did.

    Raises
    ------
    Rejected
        If it gets further than by spending the allowance on the one best sample.
    """
    slack, allowance = step.slack, step.slack_budget
    if is_too_long(WORK_PER_ENTRY * slack.layout.size, time_limit):
        return TOO_LARGE
    shares = np.random.default_rng(0).uniform(1, 2, (len(allowance.indices), 1))
    effects = shares * allowance.effects(direction[None])[0]
    is_best = np.arange(len(shares)) == allowance.reach(effects).argmax()
    cost, point = (
        step.point(effects / allowance.units**2),
        step.point(-allowance.steepest(effects) * is_best[:, None]),
    )
    optimum = Optimum(slack.layout.values(cost), slack.layout.values(point), False, 0.0)
    return SPENT_ALIKE if confirm_optimum(slack.layout.variables, slack.constraints, optimum) else UNDECIDED


def _second_opinion(oracle: Oracle, cost: Array, ours: Array, optimum: Optimum) -> str:
    """Compare a closed form with CVXPY's cones in units that suit a solver."""
    with contextlib.suppress(SolverError, DeclarationError):
        slow = CvxpyOracle(ConvexSet(oracle.slack), Budget())
        (point,), (ray,) = slow.minimise(cost[None])
        if optimum.is_unbounded:
            return AGREED_RESCALED if ray.any() else UNDECIDED
        if ray.any():
            amount = 2 * (abs(cost @ (point - ours)) + optimum.leeway / OPTIMUM_RTOL)
            point = slow.far_point(cost, point, ray, amount)
        gain = optimum.cost_saving(oracle.slack.layout.values(point))
        if abs(gain) <= np.abs(cost) @ slow.uncertainty(point):
            return AGREED_RESCALED
        if gain > 0:
            raise Rejected("CVXPY finds a better slack than the closed form")
    return UNDECIDED

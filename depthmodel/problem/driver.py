"""Solve, check the answer against what the user wrote, and take a slower path if it does not hold."""

import contextlib
from typing import Any

import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.lowering import lower
from depthmodel.compiler.noise_coefficients import noise_coefficient_warning
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.errors import DeclarationError, SolverError
from depthmodel.inputs.settings import Settings
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.result import Result
from depthmodel.problem.rounding_sensitivity import guess_warning
from depthmodel.solvers.budget import Budget, OutOfTime
from depthmodel.solvers.incumbent import Incumbent
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.slack.confirmation import confirm_slack, confirm_slack_budget
from depthmodel.solvers.slack.shared import SharedStep
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import ClosedForm, closed_form, with_slack_step
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.verifier.witness import Claim, Rejected, check_witness, unverified


def solve_and_verify(
    declaration: Declaration, settings: Settings, start: Array | None, details: dict[str, Any]
) -> Result:
    """Return the first result that the verifier accepts.

    The slack step is tried in closed form, then by CVXPY in units of about 1, then in the user's own.
    """
    budget, form = Budget(settings.time_limit), lower(declaration)
    simple = closed_form(form, settings)
    paths: list[tuple[str, ClosedForm | None, bool]] = [("the closed form", simple, True)] if simple else []
    paths.append(("the rescaled slack set", None, True))
    if form.slack:
        paths.append(("the slack set as written", None, False))
    failures: dict[str, Exception] = {}
    for name, shortcut, rescale in paths:
        try:
            task = Task(with_slack_step(form, budget, settings.solver, shortcut, rescale), settings)
            if settings.verbose:
                with contextlib.suppress(OutOfTime):
                    print(Compiled(task, declaration, details))
            notes = [f"{path} was switched off: {error}" for path, error in failures.items()]
            if start is not None and np.isinf(task.incumbent.offer(start)):
                notes.append("the warm start was not used: no admissible direction and slack came of it")
            (schedule := Schedule(task)).run()
            return verified_result(declaration, schedule, notes, details)
        except (Rejected, SolverError) as error:
            failures[name] = error
        except DeclarationError:
            if rescale:  # In the user's units, a solver can call any set empty.
                raise
    failure = failures["the rescaled slack set"]
    if isinstance(failure, SolverError):
        pin = form.slack and noise_coefficient_warning(
            form.slack, np.ones(form.slack.layout.size, dtype=bool)
        )
        raise SolverError(f"{failure} A likely cause: {pin}") if pin else failure
    raise unverified(failure)


def _claim(declaration: Declaration, incumbent: Incumbent) -> Claim:
    form, best = incumbent.form, incumbent.best
    assert best is not None
    values = DirectionLayout(declaration.directions).split(best.direction)
    if form.slack and best.slack:
        values |= form.slack.layout.split(best.slack.point)
    variables = [(leaf, values[leaf.id]) for leaf in declaration.directions + declaration.slacks]
    is_convex = None
    if isinstance(form.objective, SecondOrderCount):
        is_convex = form.objective.hessians.signs(best.direction)
    return Claim(
        variables,
        declaration.parameter_values(),
        best.margins,
        best.errors,
        is_convex,
        best.count / form.total,
    )


def verified_result(
    declaration: Declaration, schedule: Schedule, notes: list[str], details: dict[str, Any]
) -> Result:
    """Check a solve's witness, and write down what was done."""
    task, incumbent, problem = schedule.task, schedule.incumbent, schedule.task.declared
    form, step, best, claim = problem.form, problem.step, incumbent.best, _claim(declaration, incumbent)
    assert best is not None
    check_witness(declaration.objective, declaration.constraints, claim)
    account, warnings, optimum = {}, [task.warning, *form.warnings], None
    if step and best.slack:
        account["slack step"] = str(step)
        if isinstance(step, SharedStep):
            verdict, optimum = confirm_slack(step, best.direction, best.slack, task.budget.time_limit)
            account["slack step"] += f"; {verdict}"
        elif isinstance(step, SlackBudgetStep):
            account["slack step"] += f"; {confirm_slack_budget(step, best.direction, task.budget.time_limit)}"
        warnings.append(
            noise_coefficient_warning(step.slack, np.abs(best.slack.point) <= best.slack.uncertainty)
        )
        warnings.append(_defence_warning(task))
        failures = step.convex.failures if step.convex else {}
        notes = notes + [f"{name} gave {what}, so another solver was used" for name, what in failures.items()]
    account["direction step"] = f"{_direction_account(task)}; the witness is from {incumbent.finder}"
    if incumbent.prover:
        account["bound"] = f"proven by {incumbent.prover}"
    warnings.append(guess_warning(declaration, task))
    return Result(
        value=claim.depth,
        lower_bound=claim.depth if incumbent.is_solved else incumbent.lower / form.total,
        status="exact" if incumbent.is_solved else "upper_bound",
        count=incumbent.count,
        total=form.total,
        margins=claim.margins,
        counted=form.objective.counted(claim.margins, best.direction),
        history=incumbent.history,
        seconds=task.budget.elapsed,
        stopped=schedule.stopped,
        details=details,
        notes=form.notes + notes + schedule.notes,
        warning=" ".join(filter(None, warnings)) or None,
        account=account | schedule.account,
        _declaration=declaration,
        direction=best.direction,
        labels=form.labels,
        _claim=claim,
        _defence=optimum if problem.defends else None,
    )


def _defence_warning(task: Task) -> str | None:
    """Say so if the search has missed directions against an unbounded slack that defends the candidate."""
    oracle, incumbent = task.declared.oracle, task.incumbent
    if oracle is None or not task.declared.defends or incumbent.is_solved:
        return None
    if incumbent.is_unbounded:
        return (
            "The search found no direction along which the slack is bounded, so this value says nothing "
            "about the depth. If you know such a direction, give it as a warm start."
        )
    if not oracle.lists_rays:
        return (
            "The slack has too many unbounded entries to list, so only the directions on which it cannot act "
            "were searched well. The depth may be much lower. A warm start can supply other directions."
        )
    return None


def _direction_account(task: Task) -> str:
    if not task.has_annealed:
        return "pymanopt took no step" if isinstance(task.settings.method, str) else "by the chosen method"
    optimizer = type(task.settings.optimizer).__name__ if task.settings.optimizer else "our momentum method"
    return f"annealed on pymanopt's Oblique manifold by {optimizer}"

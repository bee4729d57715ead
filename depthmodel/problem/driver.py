"""The driver of a solve: compile the declaration, run the methods, and verify their answer.

`Problem.solve` calls `solve_and_verify`, which takes these steps.

1. `lower` compiles the declaration to its canonical form.
2. `with_slack_step` chooses how the best slack for a direction is found, and a `Task` holds the two.
3. `Schedule.run` runs the searches and the proofs, which leave the best witness in the task's incumbent.
4. `verified_result` has `check_witness` test that witness against the user's own objects, and returns the
   `Result`.

If the check fails and there is a slack, steps 2 to 4 are repeated with a slower slack step that rests on less
of our own code. When no attempt is left, the solve raises `SolverError`.

There are up to three *attempts*. The first uses the *closed form*, the formulas for the extreme points of a
simple slack set such as a box or a ball. The second has CVXPY solve over the set in better units, and the
third over the set as the user wrote it.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.lowering import lower
from depthmodel.compiler.noise_coefficients import noise_coefficient_warning
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.errors import DeclarationError, SolverError
from depthmodel.inputs.settings import Settings
from depthmodel.problem.compiled import Compiled
from depthmodel.problem.result import Result
from depthmodel.problem.rounding_sensitivity import rounding_warning
from depthmodel.solvers.budget import Budget, OutOfTime
from depthmodel.solvers.incumbent import Incumbent
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.slack.confirmation import confirm_defence, confirm_slack, confirm_slack_budget
from depthmodel.solvers.slack.shared import SharedStep
from depthmodel.solvers.slack.slack_budget import SlackBudgetStep
from depthmodel.solvers.subproblem import ClosedForm, closed_form, with_slack_step
from depthmodel.solvers.task import Task
from depthmodel.solvers.unproven import SEARCHED_ONLY, STOPPED
from depthmodel.utilities.array_types import Array
from depthmodel.verifier.slack_step import Optimum
from depthmodel.verifier.witness import Claim, Rejected, check_witness, verification_error

_RESCALED = "the rescaled slack set"  # Every problem has this attempt, so its failure is the one reported.


class _Attempt(NamedTuple):
    """One way to take the slack step: in closed form, or by CVXPY with or without a change of units."""

    name: str
    closed_form: ClosedForm | None
    is_rescaled: bool


def solve_and_verify(
    declaration: Declaration, settings: Settings, start: Array | None, details: dict[str, Any]
) -> Result:
    """Return the first result that the verifier accepts. Any `start` is a flat direction to try first."""
    budget = Budget(settings.time_limit)
    form = lower(declaration)
    failures: dict[str, Exception] = {}
    for attempt in _attempts(form, settings):
        try:
            problem = with_slack_step(form, budget, settings.solver, attempt.closed_form, attempt.is_rescaled)
            task = Task(problem, settings)
            if settings.verbose:
                with contextlib.suppress(OutOfTime):
                    print(Compiled(task, declaration, details))
            notes = [f"{name} was switched off: {error}" for name, error in failures.items()]
            if start is not None and np.isinf(task.incumbent.offer(start)):
                notes.append("the warm start was not used: no admissible direction and slack came of it")
            schedule = Schedule(task)
            schedule.run()
            return verified_result(declaration, schedule, notes, details)
        except (Rejected, SolverError) as error:
            failures[attempt.name] = error
        except DeclarationError:
            # In badly scaled units a solver can call any set empty, so only the other attempts are believed.
            if attempt.is_rescaled:
                raise
    raise _final_error(form, failures[_RESCALED])


def _attempts(form: CanonicalForm, settings: Settings) -> list[_Attempt]:
    """List the ways to take the slack step, the fastest first."""
    attempts = []
    simple_set = closed_form(form, settings)
    if simple_set:
        attempts.append(_Attempt("the closed form", simple_set, is_rescaled=True))
    attempts.append(_Attempt(_RESCALED, None, is_rescaled=True))
    if form.slack or form.own_slack:
        attempts.append(_Attempt("the slack set as written", None, is_rescaled=False))
    return attempts


def _final_error(form: CanonicalForm, failure: Exception) -> Exception:
    """Return the error for the user when every attempt has failed, with a likely cause if one is known."""
    if not isinstance(failure, SolverError):
        return verification_error(failure)
    if form.slack:
        every_entry = np.ones(form.slack.layout.size, dtype=bool)
        cause = noise_coefficient_warning(form.slack, every_entry)
        if cause:
            return SolverError(f"{failure} A likely cause: {cause}")
    return failure


def verified_result(
    declaration: Declaration, schedule: Schedule, notes: list[str], details: dict[str, Any]
) -> Result:
    """Check the witness of a finished schedule and return the result, or raise `Rejected`."""
    task = schedule.task
    incumbent = task.incumbent
    form = task.declared.form
    step = task.declared.step
    best = incumbent.best
    assert best is not None
    claim = _claim(declaration, incumbent)
    check_witness(declaration.objective, declaration.constraints, claim)

    notes = form.notes + notes
    warnings = [task.warning, *form.warnings]
    # The account has a line of text for each part of the solve, which says how that part was done.
    account = {}
    defending_optima = []
    if step and best.slack:
        account["slack step"], optimum = _confirm_slack_step(task)
        if optimum and task.declared.defends:
            defending_optima.append((step.slack.layout.variables, step.slack.constraints, optimum))
        is_zero = np.abs(best.slack.point) <= best.slack.uncertainty
        warnings.append(noise_coefficient_warning(step.slack, is_zero))
        warnings.append(_unbounded_slack_warning(task))
        if step.convex:
            for solver, outcome in step.convex.failures.items():
                notes.append(f"{solver} gave {outcome}, so another solver was used")
    defence = task.declared.defence
    if defence and best.own_slack is not None:
        verdict, optimum = confirm_defence(defence, best.direction, best.own_slack, task.budget.time_limit)
        account["step of the samples' slacks"] = f"{defence}; {verdict}"
        if optimum:
            defending_optima.append((defence.slack.layout.variables, defence.slack.constraints, optimum))
    account["direction step"] = f"{_describe_direction_step(task)}; the witness is from {incumbent.finder}"
    if incumbent.prover:
        account["bound"] = f"proven by {incumbent.prover}"
    warnings.append(rounding_warning(declaration, task))
    notes = [declaration.readable(note) for note in notes]
    warning = declaration.readable(" ".join(filter(None, warnings)))
    if warning:
        notes.append(warning)
    # The reason why a depth is not proven comes last, where `confirm_depth` in the analyses looks for it.
    notes += schedule.notes
    if not incumbent.is_solved and not schedule.notes:
        notes.append(STOPPED if schedule.stopped else SEARCHED_ONLY)

    return Result(
        depth=claim.depth,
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
        notes=notes,
        direction=best.direction,
        labels=form.labels,
        warning=warning or None,
        account=account | schedule.account,
        _declaration=declaration,
        _claim=claim,
        _defending_optima=defending_optima,
        _entry_labels=form.entry_labels,
    )


def _claim(declaration: Declaration, incumbent: Incumbent) -> Claim:
    """State the best witness as values of the user's own variables, which is what the verifier takes."""
    form = incumbent.form
    best = incumbent.best
    assert best is not None
    values = DirectionLayout(declaration.directions).split(best.direction)
    if form.slack and best.slack:
        values |= form.slack.layout.split(best.slack.point)
    if form.own_slack and best.own_slack is not None:
        values |= form.own_slack.layout.split(best.own_slack)
    variables = [(variable, values[variable.id]) for variable in declaration.directions + declaration.slacks]
    curvature_signs = None
    if isinstance(form.objective, SecondOrderCount):
        curvature_signs = form.objective.hessians.signs(best.direction)
    depth = best.count / form.total
    return Claim(variables, declaration.parameter_values(), best.margins, best.errors, curvature_signs, depth)


def _confirm_slack_step(task: Task) -> tuple[str, Optimum | None]:
    """Have CVXPY repeat the slack step at the witness. Return a description, and a shared slack's optimum."""
    step = task.declared.step
    best = task.incumbent.best
    assert best is not None and best.slack is not None
    if isinstance(step, SharedStep):
        verdict, optimum = confirm_slack(step, best.direction, best.slack, task.budget.time_limit)
        return f"{step}; {verdict}", optimum
    if isinstance(step, SlackBudgetStep):
        verdict, _ = confirm_slack_budget(
            step.slack, step.slack_budget, best.direction, task.budget.time_limit
        )
        return f"{step}; {verdict}", None
    return str(step), None


def _unbounded_slack_warning(task: Task) -> str | None:
    """Return a warning if an unbounded defending slack may have kept the search from the best directions."""
    oracle = task.declared.oracle
    if oracle is None or not task.declared.defends or task.incumbent.is_solved:
        return None
    if task.incumbent.is_unbounded:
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


def _describe_direction_step(task: Task) -> str:
    if not task.has_annealed:
        if isinstance(task.settings.method, str):
            return "pymanopt took no step"
        return "by the chosen method"
    optimizer = "our momentum method"
    if task.settings.optimizer:
        optimizer = type(task.settings.optimizer).__name__
    return f"annealed on pymanopt's Oblique manifold by {optimizer}"

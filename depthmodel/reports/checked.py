"""Solve, check the answer against what the user wrote, and take a slower path if it does not hold."""

import copy
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler.directions import DirectionLayout
from depthmodel.compiler.lowering import lower
from depthmodel.compiler.pins import noisy_pin
from depthmodel.compiler.rules import Declaration
from depthmodel.compiler.simple_sets import SimpleSet
from depthmodel.errors import DeclarationError, SolverError
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.data import Data
from depthmodel.inputs.settings import Settings
from depthmodel.isolation import no_warnings
from depthmodel.reports.compiled import Compiled
from depthmodel.reports.result import Result
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.plan import Plan, closed_form
from depthmodel.solvers.slack.confirmation import confirm_slack
from depthmodel.solvers.slack.shared import SharedStep
from depthmodel.solvers.strategy import Strategy
from depthmodel.verifier.witness import Claim, Rejected, check_witness


def checked_result(
    declaration: Declaration, settings: Settings, starts: list[Array], details: dict[str, Any]
) -> Result:
    """Return the first result that the verifier accepts.

    The slack step is tried in closed form, then by CVXPY in units of about 1, then in the user's own.
    """
    meter = Meter(settings.time_limit)
    form, solver = lower(declaration), settings.solver
    simple = closed_form(form, solver, settings.shortcuts)
    paths: list[tuple[str, SimpleSet | None, bool]] = [("the closed form", simple, True)] if simple else []
    paths.append(("the rescaled slack set", None, True))
    if form.slack:
        paths.append(("the slack set as written", None, False))
    failures: dict[str, Exception] = {}
    for name, shortcut, rescale in paths:
        try:
            strategy = _solved(Plan(form, meter, solver, shortcut, rescale), settings, starts)
            notes = [f"{path} was switched off: {error}" for path, error in failures.items()]
            return _result(declaration, strategy, notes, details)
        except (Rejected, SolverError) as error:
            failures[name] = error
        except DeclarationError:
            if rescale:  # In the user's units, a solver can call any set empty.
                raise
    failure = failures["the rescaled slack set"]
    if isinstance(failure, SolverError):
        pin = form.slack and noisy_pin(form.slack, np.ones(form.slack.layout.size, dtype=bool))
        raise SolverError(f"{failure} A likely cause: {pin}") if pin else failure
    raise SolverError(
        f"No depth is reported, because the answer could not be verified: {failure}. Restate that part of "
        "the declaration in units near 1, and check any manifold or function of your own against the manual."
    )


def _solved(plan: Plan, settings: Settings, starts: list[Array]) -> Strategy:
    if settings.verbose:
        print(Compiled(plan, []))
    judge = Judge(plan.form, plan.slack_step, plan.meter, settings.verbose)
    for direction in starts:
        judge.offer(direction)
    strategy = Strategy(plan, judge, settings)
    strategy.run()
    return strategy


def _claim(declaration: Declaration, judge: Judge) -> Claim:
    form, best = judge.form, judge.best
    assert best is not None
    values = DirectionLayout(declaration.directions).split(best.direction)
    if form.slack and best.slack:
        values |= form.slack.layout.split(best.slack.point)
    return Claim(
        variables=[
            (variable, values[variable.id]) for variable in declaration.directions + declaration.slacks
        ],
        parameters=[(parameter, _value_now(parameter)) for parameter in declaration.parameters],
        margins=best.tally.margins,
        errors=best.tally.errors,
        is_convex=form.hessians.signs(best.direction) if form.hessians else None,
        depth=judge.count / form.total,
    )


def _sample_labels(declaration: Declaration) -> Any:
    """Return the labels in whose order the margins are: those of the first labelled array."""
    objective, arrays = declaration.objective, list[Any]()
    for term in objective.margin.summands:
        arrays += term.summand.multipliers
        if not term.is_shared:
            arrays += [factor.content for factor in term.summand.factors]
    rows = [a.labels[0] for a in [*arrays, objective.weights] if isinstance(a, Data) and a.ndim]
    return next((labels for labels in rows if labels is not None), None)


def _value_now(parameter: cp.Parameter) -> Any:
    with no_warnings():  # CVXPY warns at each reading of a sparse one.
        return copy.copy(parameter.value)


def _result(
    declaration: Declaration, strategy: Strategy, notes: list[str], details: dict[str, Any]
) -> Result:
    """Check a solve's witness, and write down what was done."""
    plan, judge = strategy.plan, strategy.judge
    form, best, claim = plan.form, judge.best, _claim(declaration, judge)
    assert best is not None
    check_witness(declaration.objective, declaration.constraints, claim)
    account, warnings, optimum = {}, [strategy.warning, *form.warnings], None
    if form.slack and best.slack:
        account["slack step"] = str(plan.oracle or plan.slack_step)
        if isinstance(plan.slack_step, SharedStep):
            verdict, optimum = confirm_slack(
                plan.slack_step, best.direction, best.slack, plan.meter.time_limit
            )
            account["slack step"] += f"; {verdict}"
        warnings.append(noisy_pin(form.slack, np.abs(best.slack.point) <= best.slack.uncertainty))
    account["direction step"] = _direction_account(strategy)
    failures = plan.convex.failures if plan.convex else {}
    notes = notes + [f"{name} gave {what}, so another solver was used" for name, what in failures.items()]
    return Result(
        value=claim.depth,
        lower_bound=claim.depth if judge.is_closed else judge.lower / form.total,
        status="exact" if judge.is_closed else "upper_bound",
        count=judge.count,
        total=form.total,
        margins=claim.margins,
        counted=np.flatnonzero(best.tally.contributions * form.weights),
        history=judge.history,
        seconds=plan.meter.elapsed,
        stopped=strategy.stopped,
        details=details,
        notes=form.notes + notes + strategy.notes,
        warning=" ".join(filter(None, warnings)) or None,
        account=account,
        _declaration=declaration,
        direction=best.direction,
        labels=_sample_labels(declaration),
        _claim=claim,
        _defence=optimum if plan.defends else None,
    )


def _direction_account(strategy: Strategy) -> str:
    history = strategy.judge.history
    stage = next(step.stage for step in history if step.value == history[-1].value)
    finder = {"search": "the search", "proof": "the proof"}.get(stage, "a direct trial")
    if not strategy.has_annealed:
        return f"pymanopt took no step; the witness is from {finder}"
    optimizer = "our momentum method" if strategy.optimizer is None else type(strategy.optimizer).__name__
    return f"annealed on pymanopt's Oblique manifold by {optimizer}; the witness is from {finder}"

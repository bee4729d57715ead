"""Solve one case, and hold the result against the oracle and the user's own objects."""

import traceback
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

import depthmodel as dm

from .oracle import Unsupported, dense, quietly

SLOP = 1e-9


def violated(rule, largest):
    """Whether a constraint of the twin fails, each entry against its own size."""
    if isinstance(rule, cp.constraints.Inequality | cp.constraints.Equality):
        sizes = sum(np.abs(dense(side.value)) for side in rule.args)
    else:
        sizes = largest
    excess = np.abs(dense(rule.residual))
    return not np.all(np.isfinite(excess) & (excess <= 1e-5 * (1 + sizes) + 1e-13 * largest))


def slack_faults(declared, twin):
    """Put the slack into the twin's variables, where every unit is 1, and ask CVXPY about it."""
    largest = 1.0
    for (variable, unit), (copy, _) in zip(declared.kit.variables, twin.kit.variables):
        if variable.value is None:
            yield "infeasible witness: a slack has no value"
            return
        value = dense(variable.value) / unit
        largest = max(largest, np.abs(value).max())
        allowed = dense(copy.project(value))
        if not np.abs(allowed - value).max() <= 1e-5 * (1 + np.abs(value).max()):
            yield f"infeasible witness: {value.tolist()} breaks its attributes"
        copy.save_value(allowed)
    for rule in twin.rules + twin.kit.distant:
        if violated(rule, largest):
            yield f"infeasible witness: by {np.max(rule.violation()):.3g} in units of 1"


def witness_faults(case, declared, twin):
    v = np.concatenate([np.ravel(direction.value) for direction in declared.directions])
    clean = case.lens.T @ v
    room = 1e-6 * np.linalg.norm(clean) + 1e-14 * np.linalg.norm(np.abs(case.lens.T) @ np.abs(v))
    if not abs(np.linalg.norm(v) - 1) < 1e-6:
        yield "infeasible witness: the direction has no unit norm"
    if np.any(np.abs(case.equalities @ clean) > room) or np.any(case.walls @ clean < -room):
        yield "infeasible witness: the direction breaks its constraints"
    yield from slack_faults(declared, twin)

    shift = np.zeros(len(v)) if declared.shift is None else dense(declared.shift.value).ravel()
    sizes = (np.abs(case.influences) + np.abs(shift)) @ np.abs(v)
    margins = case.influences @ v + shift @ v
    # A tie may come out on either side of zero here, so only margins beyond doubt are counted.
    recount = twin.oracle.weights @ (margins >= 10 * np.finfo(case.influences.dtype).eps * sizes)
    if case.sets and case.sense == "max" and clean.any():
        direction = case.basis.T @ clean / np.linalg.norm(clean)
        recount = max(recount, twin.oracle.defended_count(direction))
    if recount > declared.problem.result.count + SLOP:
        yield f"recount: the witness counts {recount:g}"


def faults(case, declared, twin, low, high):
    result = declared.problem.result
    if result.count < low - SLOP:
        yield "too low"
    if result.status == "exact" and result.count > high + SLOP:
        yield "false proof"
    elif result.lower_bound * result.total > high + SLOP:
        yield "false lower bound"
    with quietly():
        yield from witness_faults(case, declared, twin)
    if not result.verify():
        yield "verify() is False"


def place(error):
    """Where an exception left the project's code, and where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if "site-packages" not in frame.filename]
    lines = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in (ours[-1], frames[-1])]
    return " > ".join(dict.fromkeys(lines))


def judge(case, interval=None):
    """The verdict, a message, and the oracle's interval, which is computed unless it is given."""
    try:
        twin = case.twin()
        low, high = interval = interval or twin.oracle.interval()
    except Unsupported as error:
        return "skipped", str(error), None

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", dm.DepthWarning)
        try:
            declared = case.declare()
            declared.problem.solve(**case.options)
            found = list(faults(case, declared, twin, low, high))
        except dm.NotProvableError as error:
            return "not provable", str(error), interval
        except dm.SolverError as error:
            return "refused", str(error), interval
        except Exception as error:
            return "FAULT", f"{type(error).__name__}: {error} ({place(error)})", interval

    result = declared.problem.result
    numbers = (
        f"count {result.count:g}, {result.status}, lower bound {result.lower_bound * result.total:g}, "
        f"oracle [{low:g}, {high:g}]"
    )
    if found:
        return "FAULT", f"{'; '.join(found)} ({numbers})", interval
    if result.count > high + SLOP:
        return "loose", numbers, interval
    return "pass" if result.status == "exact" else "unproven but equal", numbers, interval

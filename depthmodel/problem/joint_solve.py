"""Solve the problems of many candidates together, whatever their notion.

Each is declared and compiled by itself, and its witness is counted and verified as in a solve of its own.
Only the search, or the sweep in the plane, is shared.
"""

import contextlib
import inspect
from collections import defaultdict

import numpy as np

from depthmodel.compiler.lowering import lower
from depthmodel.errors import DepthError, InputError, SolverError
from depthmodel.inputs.settings import Settings
from depthmodel.phi import counts_signs
from depthmodel.problem.driver import verified_result
from depthmodel.problem.problem import Problem
from depthmodel.problem.result import Result
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.method import refusal_of
from depthmodel.solvers.methods import DIRECT_SWEEP
from depthmodel.solvers.proofs.direct_sweep import MOST_SPATIAL_SAMPLES
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.search.joint_search import can_be_stacked, search_together
from depthmodel.solvers.subproblem import closed_form, with_slack_step
from depthmodel.solvers.task import Task
from depthmodel.utilities.cvxpy_objects import assign, borrowed
from depthmodel.verifier.witness import Rejected

_MOST_ENTRIES = 2**21  # The influences of one batch take about 16 MB.
_TRIAL_SCALES = (1, 1e-3, 1e-6)  # A phi is tried on these multiples of some margins.


class Member:
    """A compiled problem that waits for the others of its batch.

    A notion may use one ``cp.Parameter`` or one array for all its candidates. So a member keeps the values of
    its parameters, and notices if its numbers or its ``phi`` have changed since.
    """

    def __init__(self, problem: Problem, task: Task, is_swept: bool) -> None:
        self.task = task
        self.is_swept = is_swept
        self._problem = problem
        self._declaration = problem.declaration
        self._details = problem.details
        self._parameters = self._declaration.parameter_values()
        self._checksum = self._current_checksum()
        form = task.declared.form
        self.entries = len(form.weights) * form.space.size

    @property
    def has_changed(self) -> bool:
        """Whether a later declaration has overwritten the influences, the weights, or what ``phi`` reads."""
        return self._current_checksum() != self._checksum

    def result(self) -> Result | None:
        """Verify the witness and leave the problem solved. Return None if the witness does not hold."""
        leaves = [parameter for parameter, _ in self._parameters]
        try:
            with borrowed(leaves) if leaves else contextlib.nullcontext():
                assign(self._parameters)
                result = verified_result(self._declaration, Schedule(self.task), [], self._details)
        except (Rejected, DepthError, SolverError):
            return None
        self._problem.publish(result)
        return result

    def _current_checksum(self) -> bytes:
        form = self.task.declared.form
        margins = form.influences.margins(form.space.scale[None])[0]
        sums = [margins @ margins, form.weights @ margins]
        if not form.objective.ignores_scale:
            # A steep phi shows its shape only on margins near zero.
            unit_margins = margins / np.linalg.norm(form.space.scale)
            with contextlib.suppress(InputError):  # It need not be defined for this direction.
                sums.extend(form.objective.value(np.outer(_TRIAL_SCALES, unit_margins)))
        return np.array(sums).tobytes()


def member_of(problem: Problem, settings: Settings, may_search: bool) -> Member | None:
    """Compile a problem for a batch, or return None if it is better solved alone."""
    has_own_needs = (
        settings.optimizer or settings.bound or settings.verbose or settings.time_limit is not None
    )
    if has_own_needs or settings.warm_start or settings.method not in ("auto", "exact"):
        return None
    if inspect.unwrap(type(problem).solve) is not Problem.solve:
        return None  # A user's subclass solves in a way of its own.
    declaration = problem.declaration
    depth = declaration.objective
    if depth.statistic is not None or depth.curvature or any(one.limit for one in declaration.directions):
        return None
    dimension = sum(space.dimension for one in declaration.directions for space in one.tangent_spaces)
    is_planar = dimension <= 2 and counts_signs(depth.phi) and not declaration.slacks
    if not (is_planar or may_search):
        return None
    form = lower(declaration)
    simple = closed_form(form, settings)
    if (form.slack and simple is None) or len(form.weights) * form.space.size > _MOST_ENTRIES:
        return None
    task = Task(with_slack_step(form, Budget(), None, simple), settings)
    if form.space.dimension <= 2 and refusal_of(DIRECT_SWEEP, task) is None:
        return Member(problem, task, is_swept=True)
    has_quick_proof = form.space.dimension <= 2 or (
        dimension == 3 and len(form.weights) <= MOST_SPATIAL_SAMPLES
    )
    if not may_search or (counts_signs(depth.phi) and has_quick_proof) or not can_be_stacked(task.declared):
        return None
    return Member(problem, task, is_swept=False)


def is_full(members: list[Member]) -> bool:
    """Tell whether a batch holds as many numbers as it should."""
    return len(members) * members[-1].entries >= _MOST_ENTRIES


def solve_together(members: list[Member], shares: bool) -> list[Result | None]:
    """Return the result of each member, or None for one that needs a solve of its own."""
    is_done = dict.fromkeys(members, False)
    intact = [member for member in members if not member.has_changed]
    planar = defaultdict(list)
    for member in intact:
        form = member.task.declared.form
        if member.is_swept:
            member.task.credit_to(DIRECT_SWEEP.name, DIRECT_SWEEP.role)
            planar[len(form.weights), form.space.dimension].append(member)
    with np.errstate(all="ignore"):
        for group in planar.values():
            DIRECT_SWEEP.run_together([member.task for member in group])
            is_done |= {member: member.task.is_solved for member in group}
        searched = [member for member in intact if not member.is_swept]
        doubts = search_together([member.task for member in searched], shares)
        is_done |= {member: not is_doubtful for member, is_doubtful in zip(searched, doubts)}
    return [member.result() if is_done[member] else None for member in members]

"""Solve the problems of many candidates together, whatever their notion.

`depthmodel.evaluate` declares one problem for each candidate. Most of the time of a small solve is the
overhead of NumPy calls, so problems of one shape are stacked and share those calls. Only the search, or the
sweep in the plane, is shared. Each problem is compiled by itself, and its witness is counted and verified
exactly as in a solve of its own.

A *batch* is a list of compiled problems, its *members*, that wait to be solved together. If they *share
witnesses*, each searched member also tries the best directions of the others, and its result then depends on
them.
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
from depthmodel.solvers.proofs.direct_sweep import MAX_SAMPLES_IN_3D
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.search.joint_search import can_be_stacked, search_together
from depthmodel.solvers.subproblem import closed_form, with_slack_step
from depthmodel.solvers.task import Task
from depthmodel.utilities.cvxpy_objects import assign, borrowed
from depthmodel.verifier.witness import Rejected

# The influences of one batch have at most this many entries, which take about 16 MB.
_MAX_BATCH_ENTRIES = 2**21
# The checksum evaluates a smooth phi at these multiples of some margins, to see both its tails and its
# middle.
_CHECKSUM_SCALES = (1, 1e-3, 1e-6)


class Member:
    """A compiled problem that waits for the others of its batch.

    A notion may use one ``cp.Parameter`` or one array for all its candidates. So a member keeps the values of
    its parameters, and a checksum by which it notices if its numbers or its ``phi`` have changed since.
    `is_swept` says that it goes to the sweep in the plane, and not to the search.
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
        parameters = [parameter for parameter, _ in self._parameters]
        try:
            with borrowed(parameters) if parameters else contextlib.nullcontext():
                assign(self._parameters)
                result = verified_result(self._declaration, Schedule(self.task), [], self._details)
        except (Rejected, DepthError, SolverError):
            return None
        self._problem.publish(result)
        return result

    def _current_checksum(self) -> bytes:
        """Summarise the influences, the weights and ``phi`` by a few sums along one fixed direction."""
        form = self.task.declared.form
        margins = form.influences.margins(form.space.scale[None])[0]
        sums = [margins @ margins, form.weights @ margins]
        if not form.objective.depends_only_on_signs:
            # A steep phi shows its shape only on margins near zero.
            unit_margins = margins / np.linalg.norm(form.space.scale)
            with contextlib.suppress(InputError):  # A user's phi need not be defined at these margins.
                sums.extend(form.objective.value(np.outer(_CHECKSUM_SCALES, unit_margins)))
        return np.array(sums).tobytes()


def member_of(problem: Problem, settings: Settings, may_search: bool) -> Member | None:
    """Compile a problem for a batch, or return None if it is better solved alone.

    Unless `may_search` is true, only a problem that the sweep in the plane can prove is taken.
    """
    needs_separate_solve = (
        settings.optimizer or settings.bound or settings.verbose or settings.time_limit is not None
    )
    if needs_separate_solve or settings.warm_start or settings.method not in ("auto", "exact"):
        return None
    if inspect.unwrap(type(problem).solve) is not Problem.solve or problem.plain_parts != [problem]:
        return None  # A user's subclass solves in a way of its own, and so does a mean or a minimum.
    declaration = problem.declaration
    depth = declaration.objective
    has_limit = any(direction.limit for direction in declaration.directions)
    if depth.statistic is not None or depth.curvature or has_limit or declaration.has_offset:
        return None
    dimension = sum(
        space.dimension for direction in declaration.directions for space in direction.tangent_spaces
    )
    is_planar = dimension <= 2 and counts_signs(depth.phi) and not declaration.slacks
    if not (is_planar or may_search):
        return None
    form = lower(declaration)
    simple = closed_form(form, settings)
    if (
        form.own_slack
        or (form.slack and simple is None)
        or len(form.weights) * form.space.size > _MAX_BATCH_ENTRIES
    ):
        return None
    task = Task(with_slack_step(form, Budget(), None, simple), settings)
    if form.space.dimension <= 2 and refusal_of(DIRECT_SWEEP, task) is None:
        return Member(problem, task, is_swept=True)
    has_quick_proof = form.space.dimension <= 2 or (dimension == 3 and len(form.weights) <= MAX_SAMPLES_IN_3D)
    if not may_search or (counts_signs(depth.phi) and has_quick_proof) or not can_be_stacked(task.declared):
        return None
    return Member(problem, task, is_swept=False)


def is_full(members: list[Member]) -> bool:
    """Tell whether a batch has reached its limit on memory, and should be solved."""
    return len(members) * members[-1].entries >= _MAX_BATCH_ENTRIES


def solve_together(members: list[Member], shares_witnesses: bool) -> list[Result | None]:
    """Return the result of each member, or None for one that needs a solve of its own."""
    is_done = dict.fromkeys(members, False)
    intact = [member for member in members if not member.has_changed]
    planar = defaultdict(list)
    for member in intact:
        form = member.task.declared.form
        if member.is_swept:
            member.task.credit_to(DIRECT_SWEEP.description, DIRECT_SWEEP.role)
            planar[len(form.weights), form.space.dimension].append(member)
    with np.errstate(all="ignore"):
        for group in planar.values():
            DIRECT_SWEEP.run_together([member.task for member in group])
            is_done |= {member: member.task.is_solved for member in group}
        searched = [member for member in intact if not member.is_swept]
        # A member is doubtful if it got no witness, or if its count disagrees with the search's own score.
        is_doubtful = search_together([member.task for member in searched], shares_witnesses)
        is_done |= {member: not doubtful for member, doubtful in zip(searched, is_doubtful)}
    return [member.result() if is_done[member] else None for member in members]

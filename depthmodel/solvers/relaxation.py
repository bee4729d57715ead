"""Bound a count from below by an easier problem, for which there are proofs in any dimension.

The *relaxation* of a problem leaves out its convex constraints. It lets an offset count with any factor that
is not negative, and fixes each sample's own defending slack at one feasible point. None of this can raise the
least count. If the relaxation's best direction has the same count in the problem itself, the depth is proven.

Where each entry of the defending slack has an interval of its own, as on the kinks of a derived loss, the
bound can be tightened. The best end of an interval depends only on the sign of one linear function of the
direction. So the directions are split by that sign, and each half has the entry fixed at its best end. This
is a branch and bound, which ends at the depth.
"""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from depthmodel.compiler.influence_space import InfluenceSpace
from depthmodel.compiler.restricted_space import RestrictedSpace
from depthmodel.solvers.slack.defence import SeparateDefence
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.shared import SharedStep
from depthmodel.solvers.subproblem import NONLINEAR_FEATURES, Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array

DESCRIPTION = "a relaxation to a linear problem"
# One relaxation takes this many nominal seconds, besides the work of its proofs.
_PART_WORK = 0.01


@dataclass(order=True)
class _Part:
    """Some of the directions, with a lower bound on their counts and a fixed value of the defending slack."""

    bound: float
    number: int
    space: InfluenceSpace = field(compare=False)
    point: Array = field(compare=False)
    is_split: Array = field(compare=False)  # This marks the entries that are fixed at their best ends.


def has_relaxation(task: Task) -> bool:
    """Tell whether a task is a count with a feature that the relaxation removes."""
    is_count = task.declared.form.objective.depends_only_on_signs
    return is_count and bool(task.features & NONLINEAR_FEATURES) and "slack per sample" not in task.features


def prove_by_relaxation(task: Task, solve: Callable[[Task], None], allowed_work: float) -> None:
    """Have `solve` work on relaxations of a task, and report their bounds and their best directions to it.

    No further relaxation is begun once they have taken `allowed_work`, which is in nominal seconds.
    """
    problem = task.declared
    space = problem.form.space
    if isinstance(space, RestrictedSpace):
        space = space.relaxed
        if "offset" in task.features:
            space = space.with_inequalities(np.eye(1, space.size, space.size - 1))
    point = problem.defence.centre if problem.defence else np.zeros(0)
    numbers = itertools.count()
    parts = [_Part(0.0, next(numbers), space, point, np.zeros(len(point), dtype=bool))]
    least_final_bound = np.inf
    wants_proof = task.settings.bound or task.settings.method == "exact"
    settings = replace(task.settings, method="auto", verbose=False, bound=wants_proof)
    end_of_work = task.budget.work + allowed_work
    while parts and not task.is_solved and task.budget.work < end_of_work:
        part = heapq.heappop(parts)
        task.budget.spend(_PART_WORK)
        relaxed = Task(_relaxed(problem, part), settings)
        solve(relaxed)
        best = relaxed.incumbent.best
        assert best is not None
        task.credit_to(DESCRIPTION, "proof")
        task.offer(best.direction, flat=True)
        bound = max(part.bound, relaxed.incumbent.lower)
        halves = []
        if relaxed.is_solved and bound < task.count - task.incumbent.count_rounding:
            halves = _split(problem, part, best.direction, best.margins)
        if not halves:
            least_final_bound = min(least_final_bound, bound)
        for half in halves:
            heapq.heappush(parts, replace(half, bound=bound, number=next(numbers)))
        task.prove(min([least_final_bound, *(other.bound for other in parts[:1])]))
        if parts and least_final_bound <= parts[0].bound:
            return  # No further split can raise the bound.


def _relaxed(problem: Subproblem, part: _Part) -> Subproblem:
    """Return the linear problem on the directions of a part."""
    form = replace(problem.form, space=part.space, own_slack=None)
    defence = problem.defence
    if defence and part.is_split.any():
        rows = defence.slack.rows_and_errors(part.point - defence.centre, defence.uncertainty(part.point))
        form = replace(form, influences=form.influences.plus_rows(*rows))
    step = None
    if problem.step:
        step = SharedStep(form, problem.step.oracle, problem.budget)
    return Subproblem(form, step, problem.budget)


def _split(problem: Subproblem, part: _Part, direction: Array, margins: Array) -> list[_Part]:
    """Split a part by an entry that could make one more sample count along a direction, if there is one."""
    defence = problem.defence
    if not isinstance(defence, SeparateDefence) or not isinstance(defence.oracle, ClosedFormOracle):
        return []
    box = defence.oracle.simple
    is_free = (box.lower < box.upper) & ~part.is_split & (defence.samples >= 0)
    effects = defence.effects(direction[None])[0]
    gains = np.where(is_free, effects * (np.where(effects > 0, box.upper, box.lower) - part.point), 0.0)
    phi = problem.form.objective.phi
    raised = margins + defence.sum_by_sample(gains[None])[0]
    would_rise = (phi(raised) > phi(margins)) & (problem.form.weights > 0)
    gains[~would_rise[defence.samples]] = 0
    entry = gains.argmax()
    if gains[entry] <= 0:
        return []

    halves = []
    is_entry = np.arange(len(gains)) == entry
    for sign, end in ((1, box.upper), (-1, box.lower)):
        space = part.space.with_inequalities(sign * defence.moves[[entry]].toarray())
        if space.dimension:
            point = np.where(is_entry, end, part.point)
            halves.append(replace(part, space=space, point=point, is_split=part.is_split | is_entry))
    return halves

"""Search many problems at once. Those of one shape are stacked, and annealed as one."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.smooth import SmoothSum
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.coordinates.stacks import OwnRows
from depthmodel.solvers.direction_sets.cone import ConeSection
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.search.annealer import BATCH_EFFORTS, Annealer, sized
from depthmodel.solvers.search.annealing import Annealing, anneal, passes
from depthmodel.solvers.search.surrogate_choice import surrogate_for
from depthmodel.solvers.search.surrogates import DirectionStep
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import runs, unit_rows

_STACKED_ENTRIES = 2**19  # The influences of one stack stay within the cache.
_SHARED_AT_ONCE = 8  # Each problem tries so many witnesses of others in one round.
_LEAST_HELPED = 0.02  # The rounds end once they help a smaller share of the problems.
# A search in float32 was blind to something if its count is off by more than these two together.
_DOUBTFUL_SHARE = 0.02
_DOUBTFUL_SAMPLES = 2.5


def can_be_stacked(problem: Subproblem) -> bool:
    """Tell whether a declared problem is a sum over samples, with a shared slack in closed form at most."""
    form, oracle = problem.form, problem.oracle
    if not isinstance(form.objective, Count | SmoothSum) or form.space.limits or form.space.basis is None:
        return False
    if form.influences.is_better_factored or not 1 < form.space.dimension < np.count_nonzero(form.weights):
        return False
    if problem.step is None:
        return True
    if type(oracle) is not ClosedFormOracle or not form.objective.monotone:
        return False
    return oracle.is_surely_bounded or (problem.defends and oracle.lists_rays)


def search_together(tasks: list[Task], shares: bool) -> list[bool]:
    """Offer a direction to each task. Tell which tasks need a search of their own all the same."""
    doubtful: set[Task] = set()
    for task in tasks:
        task.credit_to(Annealing.__name__, Annealing.role)
    for turn in itertools.zip_longest(*map(_passes, tasks)):
        groups = defaultdict(list)
        for task, planned in zip(tasks, turn):
            if planned is None:
                continue
            problem, effort = planned
            step = None if _is_plain(problem) else _own_step(problem)
            if step is not None and (step.coordinates.size <= 1 or step.coordinates.basis is None):
                anneal(task, problem, effort)
            else:
                groups[effort, task.incumbent.best is None, _shape(problem, step)].append(
                    (task, problem, step)
                )
        for (effort, *_), members in groups.items():
            doubtful.update(_search_group(members, effort, shares))
    return [task in doubtful or task.incumbent.best is None for task in tasks]


def anneal_stacks(
    steps: list[DirectionStep], effort: str, seed: int, shares: bool
) -> Iterator[tuple[Array, Array]]:
    """Yield the best direction of every problem of some stacks, in the user's coordinates, and its score.

    Then, if the problems share their witnesses, yield the same after each has tried those of others.
    """
    annealers = []
    for step in steps:
        plan = sized(BATCH_EFFORTS[effort], step.objective.weights.shape[-1], step.coordinates.size)
        annealer = Annealer(surrogate_for(step), plan, np.random.default_rng(seed), Budget())
        annealer.run()
        annealers.append(annealer)
    witnesses, scores = _best(annealers)
    yield witnesses, scores
    if shares and len(witnesses) > 1:
        for annealer in annealers:
            _share(annealer, witnesses)
        yield _best(annealers)


def is_doubtful(counts: Array, scores: Array, mean_weight: Array | float) -> Array:
    """Tell where the counts in float64 are too far from those that the search saw."""
    allowed = _DOUBTFUL_SHARE * np.abs(scores) + _DOUBTFUL_SAMPLES * mean_weight
    return ~(np.abs(counts - scores) <= allowed)


def _best(annealers: list[Annealer]) -> tuple[Array, Array]:
    directions = [one.surrogate.coordinates.lift(one.elite[:, :1].astype(float)) for one in annealers]
    return np.vstack(directions)[:, 0], np.concatenate([one.scores[:, 0] for one in annealers])


def _share(annealer: Annealer, witnesses: Array) -> None:
    """Let each problem try witnesses, from the nearest to its best direction on, while that helps some."""
    basis = annealer.surrogate.coordinates.basis
    units = np.abs(basis).max(axis=-2, keepdims=True)
    units[units == 0] = 1
    located = unit_rows(witnesses @ (np.linalg.pinv(basis / units) / units.mT))
    order = (-annealer.elite[:, :1] @ located.mT)[:, 0].argsort(axis=1)
    located = np.broadcast_to(located, (len(order), *located.shape[-2:]))
    for run in runs(len(witnesses), _SHARED_AT_ONCE):
        scores = annealer.scores[:, 0]
        annealer.consider(located[np.arange(len(order))[:, None], order[:, run]])
        if np.mean(annealer.scores[:, 0] < scores) < _LEAST_HELPED:
            return


def _is_plain(problem: Subproblem) -> bool:
    """Tell a count over a whole sphere that has no coordinates yet. Those are whitened together."""
    form = problem.form
    is_free = problem.step is None and not len(form.space.cone)
    return is_free and problem.preconditioner is None and isinstance(form.objective, Count)


def _passes(task: Task) -> Iterator[tuple[Subproblem, str]]:
    if _is_plain(task.declared):
        return iter([(task.declared, task.effort)])
    return passes(task)


def _own_step(problem: Subproblem) -> DirectionStep:
    return DirectionStep.of(problem if problem.preconditioner else preconditioned(problem))


def _shape(problem: Subproblem, step: DirectionStep | None) -> Hashable:
    """Return what the problems of one stack have in common."""
    form = problem.form
    phi = None if isinstance(form.objective, Count) else _name_of(form.objective.phi)
    common = phi, len(form.weights), form.space.size, form.objective.relative_weights is None
    if step is None:
        return common, form.space.dimension
    slack = problem.oracle and (form.sense, problem.oracle.shape)  # type: ignore[attr-defined]
    return common, step.directions.inequalities.shape, slack


def _name_of(phi: object) -> Any:
    """Return a key that equal discrepancies share. Only the package's own are compared by their fields."""
    if type(phi).__module__ != "depthmodel.phi":
        return id(phi)
    return type(phi), *(id(field) if callable(field) else field for field in vars(phi).values())


def _search_group(
    members: list[tuple[Task, Subproblem, DirectionStep | None]], effort: str, shares: bool
) -> list[Task]:
    """Anneal problems of one shape, and return the tasks whose outcome is doubtful."""
    tasks, problems, own_steps = zip(*members)
    form = problems[0].form
    parts = list(runs(len(members), _STACKED_ENTRIES // (len(form.weights) * form.space.dimension)))
    stacks = [_stacked(tasks[part], problems[part], own_steps[part]) for part in parts]
    *_, (directions, scores) = anneal_stacks(stacks, effort, tasks[0].settings.seed, shares)
    doubtful = []
    for task, problem, direction, score in zip(tasks, problems, directions, scores):
        task.has_annealed = True
        count = task.offer(direction, flat=True)
        objective = problem.form.objective
        is_same_objective = objective is task.declared.form.objective
        if is_same_objective and is_doubtful(count, score, objective.total / len(objective.weights)):
            doubtful.append(task)
    return doubtful


def _stacked(
    tasks: tuple[Task, ...], problems: tuple[Subproblem, ...], steps: tuple[Any, ...]
) -> DirectionStep:
    """Return one direction step for problems of one shape, given their own steps unless they are plain."""
    forms = [problem.form for problem in problems]
    objective = replace(forms[0].objective, weights=np.array([[form.weights] for form in forms]))
    if steps[0] is None:
        basis = np.array([form.space.basis for form in forms])
        columns = np.array([form.influences.margins(axes) for form, axes in zip(forms, basis)])
        coordinates = OwnRows.whitened(basis, columns)
        return DirectionStep(objective, coordinates, DirectionSet(coordinates))
    coordinates = OwnRows.stacked([step.coordinates for step in steps])
    directions = DirectionSet(coordinates)
    if steps[0].directions.inequalities.size:
        inequalities = np.array([step.directions.inequalities for step in steps])
        directions = ConeSection(
            coordinates, inequalities, np.array([step.directions.interior for step in steps])
        )
    slack = Shifts.stacked([step.slack for step in steps]) if steps[0].slack else None
    gram = None if steps[0].gram is None else np.array([step.gram for step in steps])
    guess = None
    if witnesses := [task.incumbent.best.direction for task in tasks if task.incumbent.best]:
        guess = unit_rows(np.array([[step.coordinates.locate(one)] for step, one in zip(steps, witnesses)]))
    return DirectionStep(objective, coordinates, directions, slack, gram, problems[0], guess)

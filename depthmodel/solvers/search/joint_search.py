"""Search many problems at once, for `evaluate` with ``method="joint"`` or ``"batched"``.

On a small problem, an annealing step spends most of its time in Python and not in arithmetic. So problems of
one shape are put in a *stack*: their arrays get a leading axis that numbers the problems, and one `Annealer`
moves the starts of all of them together.

`search_together` does that for tasks that were declared one by one. A *pass* is one annealing run on one
version of a problem. A *plain count*, which has no slack and no cone, gets a single pass. Any other problem
gets the passes of a single search (`annealing.search_passes`). `anneal_stacks` is the part that
`batching.family` uses too. A *score* is the objective's value as the annealer computes it, for a count in
float32.

If the problems may *share witnesses*, each of them afterwards tries the best directions of the others, since
nearby candidates often have similar witnesses. Its result then depends on which other problems were solved
with it. They share under ``"joint"``, and not under ``"batched"``.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.objectives.smooth import SmoothSum
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.coordinates.stacks import SeparateRows
from depthmodel.solvers.direction_sets.cone import ConeSection
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.search.annealer import BATCH_EFFORTS, Annealer, effort_for_size
from depthmodel.solvers.search.annealing import Annealing, anneal, search_passes
from depthmodel.solvers.search.surrogate_choice import surrogate_for_objective
from depthmodel.solvers.search.surrogates import DirectionStep
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices, unit_rows

# The influences of one stack have at most this many entries, so that they stay in the processor's cache.
_MAX_STACK_ENTRIES = 2**19
# When witnesses are shared, each problem tries this many of them in one round.
_WITNESSES_PER_ROUND = 8
# The sharing ends after a round that improves less than this share of a stack's problems.
_MIN_IMPROVED_SHARE = 0.02
# A count in float64 may differ from the search's score in float32 by this share of the score.
_SCORE_RTOL = 0.02
# On top of `_SCORE_RTOL`, a count may differ from the score by this many samples of mean weight.
_SCORE_ATOL_SAMPLES = 2.5


class _StackEntry(NamedTuple):
    """One problem of a stack, with the task that it serves.

    `step` is its `DirectionStep`, whereas ``problem.step`` is its slack step. `step` is None for a plain
    count, which gets its coordinates together with the rest of its stack.
    """

    task: Task
    problem: Subproblem
    step: Any


def can_be_stacked(problem: Subproblem) -> bool:
    """Tell whether a declared problem can be annealed in a stack.

    It must be a sum over the samples, over a linear cone and without an offset, with influences that can be
    written out, and with at least two dimensions and more samples than dimensions. A slack needs a monotone
    `phi`, and must be shared and lie in a product of intervals and balls. It must also be bounded, or else be
    a defending slack whose rays are all known.
    """
    form = problem.form
    if form.space.is_restricted or form.own_slack:
        return False
    if not isinstance(form.objective, Count | SmoothSum) or form.space.limits or form.space.basis is None:
        return False
    if form.influences.is_better_factored or not 1 < form.space.dimension < np.count_nonzero(form.weights):
        return False
    if problem.step is None:
        return True
    oracle = problem.oracle
    if type(oracle) is not ClosedFormOracle or not form.objective.monotone:
        return False
    return oracle.is_known_bounded or (problem.defends and oracle.lists_rays)


def search_together(tasks: list[Task], shares_witnesses: bool) -> list[bool]:
    """Anneal the problems of some tasks in stacks, and offer each task its best direction.

    If `shares_witnesses` is true, the problems share their witnesses. Return for each task whether it still
    needs a search of its own, because it got no witness or because its count disagrees with the search's
    score.
    """
    for task in tasks:
        task.credit_to(Annealing.description, Annealing.role)
    unreliable: set[Task] = set()
    # The first passes of all tasks run together, then the second passes, and so on.
    for current_passes in itertools.zip_longest(*map(_passes_of, tasks)):
        groups = defaultdict(list)
        for task, current_pass in zip(tasks, current_passes):
            if current_pass is None:
                continue
            problem, effort = current_pass
            step = _direction_step(problem)
            if step is not None and (step.coordinates.size <= 1 or step.coordinates.basis is None):
                anneal(task, problem, effort)  # This pass does not fit into a stack.
            else:
                key = effort, task.incumbent.best is None, _stack_key(problem, step)
                groups[key].append(_StackEntry(task, problem, step))
        for (effort, *_), entries in groups.items():
            unreliable.update(_search_group(entries, effort, shares_witnesses))
    return [task in unreliable or task.incumbent.best is None for task in tasks]


def anneal_stacks(
    steps: list[DirectionStep], effort: str, seed: int, shares_witnesses: bool
) -> Iterator[tuple[Array, Array]]:
    """Anneal some stacks, each given as one `DirectionStep`, and yield the outcome once or twice.

    An outcome is a pair: the best direction of every problem, as a row in the user's coordinates, and its
    score. If `shares_witnesses` is true, a second outcome follows after each problem has tried the others'
    witnesses.
    """
    annealers = []
    for step in steps:
        samples = step.objective.weights.shape[-1]
        stack_effort = effort_for_size(BATCH_EFFORTS[effort], samples, step.coordinates.size)
        rng = np.random.default_rng(seed)
        annealer = Annealer(surrogate_for_objective(step), stack_effort, rng, Budget())
        annealer.run()
        annealers.append(annealer)
    witnesses, scores = _best_directions_and_scores(annealers)
    yield witnesses, scores
    if shares_witnesses and len(witnesses) > 1:
        for annealer in annealers:
            _try_shared_witnesses(annealer, witnesses)
        yield _best_directions_and_scores(annealers)


def disagrees_with_score(counts: Array | float, scores: Array, mean_weight: Array | float) -> Array:
    """Tell where a count in float64 is NaN, or far from the score that the search computed in float32.

    The search has then missed some feature of the problem, and its direction may be poor.
    """
    tolerance = _SCORE_RTOL * np.abs(scores) + _SCORE_ATOL_SAMPLES * mean_weight
    return ~(np.abs(counts - scores) <= tolerance)


def _best_directions_and_scores(annealers: list[Annealer]) -> tuple[Array, Array]:
    """Return the best direction of every problem in the user's coordinates, and its score."""
    directions = []
    scores = []
    for annealer in annealers:
        best = annealer.best_directions[:, :1].astype(float)
        directions.append(annealer.surrogate.coordinates.lift(best))
        scores.append(annealer.scores[:, 0])
    return np.vstack(directions)[:, 0], np.concatenate(scores)


def _try_shared_witnesses(annealer: Annealer, witnesses: Array) -> None:
    """Let each problem of a stack try some witnesses, which are rows in the user's coordinates.

    Each problem begins with the witnesses nearest to its own best direction.
    """
    # Map the witnesses into each problem's coordinates. The basis is first brought to like units.
    basis = annealer.surrogate.coordinates.basis
    units = np.abs(basis).max(axis=-2, keepdims=True)
    units[units == 0] = 1
    trials = unit_rows(witnesses @ (np.linalg.pinv(basis / units) / units.mT))

    nearest_first = (-annealer.best_directions[:, :1] @ trials.mT)[:, 0].argsort(axis=1)
    problem_indices = np.arange(len(nearest_first))[:, None]
    trials = np.broadcast_to(trials, (len(nearest_first), *trials.shape[-2:]))
    for part in block_slices(len(witnesses), _WITNESSES_PER_ROUND):
        scores_before = annealer.scores[:, 0]
        annealer.consider(trials[problem_indices, nearest_first[:, part]])
        if np.mean(annealer.scores[:, 0] < scores_before) < _MIN_IMPROVED_SHARE:
            return


def _is_plain_count(problem: Subproblem) -> bool:
    """Tell whether a problem is a count without a slack or a cone, and has no coordinates yet.

    Such problems are whitened together, which is faster than preconditioning each.
    """
    form = problem.form
    if problem.step is not None or len(form.space.cone):
        return False
    return problem.preconditioner is None and isinstance(form.objective, Count)


def _passes_of(task: Task) -> Iterator[tuple[Subproblem, str]]:
    """Return the passes of a task. A plain count has a single one, which needs no preconditioning."""
    if _is_plain_count(task.declared):
        return iter([(task.declared, task.effort)])
    return search_passes(task)


def _direction_step(problem: Subproblem) -> DirectionStep | None:
    """Return the direction step of one problem, or None for a plain count."""
    if _is_plain_count(problem):
        return None
    return DirectionStep.of(preconditioned(problem))


def _stack_key(problem: Subproblem, step: DirectionStep | None) -> Hashable:
    """Return a key that is equal for problems which fit into one stack."""
    form = problem.form
    phi_key = None
    if not isinstance(form.objective, Count):
        phi_key = _phi_key(form.objective.phi)
    has_equal_weights = form.objective.relative_weights is None
    common_key = phi_key, len(form.weights), form.space.size, has_equal_weights
    if step is None:
        return common_key, form.space.dimension
    slack_key = None
    if problem.oracle:
        slack_key = form.sense, problem.oracle.stack_key  # type: ignore[attr-defined]
    return common_key, step.directions.inequalities.shape, slack_key


def _phi_key(phi: object) -> Any:
    """Return a key that is equal for equal discrepancies.

    The package's own are compared by their fields. A user's own is equal only to itself, and so is a
    function in a field.
    """
    if type(phi).__module__ != "depthmodel.phi":
        return id(phi)
    return type(phi), *(id(field) if callable(field) else field for field in vars(phi).values())


def _search_group(entries: list[_StackEntry], effort: str, shares_witnesses: bool) -> list[Task]:
    """Anneal problems of one shape, and return the tasks whose count disagrees with the search's score."""
    form = entries[0].problem.form
    problems_per_stack = _MAX_STACK_ENTRIES // (len(form.weights) * form.space.dimension)
    stacks = [_stacked_step(entries[part]) for part in block_slices(len(entries), problems_per_stack)]
    *_, (directions, scores) = anneal_stacks(stacks, effort, entries[0].task.settings.seed, shares_witnesses)

    unreliable = []
    for (task, problem, _step), direction, score in zip(entries, directions, scores):
        task.has_annealed = True
        count = task.offer(direction, flat=True)
        objective = problem.form.objective
        # A pass on another objective has scores that cannot be compared with the task's count.
        if objective is task.declared.form.objective:
            mean_weight = objective.total / len(objective.weights)
            if disagrees_with_score(count, score, mean_weight):
                unreliable.append(task)
    return unreliable


def _stacked_step(entries: list[_StackEntry]) -> DirectionStep:
    """Return one direction step for a stack of problems."""
    tasks, problems, steps = zip(*entries)
    forms = [problem.form for problem in problems]
    objective = replace(forms[0].objective, weights=np.array([[form.weights] for form in forms]))
    if steps[0] is None:
        basis = np.array([form.space.basis for form in forms])
        columns = np.array([form.influences.margins(axes) for form, axes in zip(forms, basis)])
        coordinates = SeparateRows.whitened(basis, columns)
        return DirectionStep(objective, coordinates, DirectionSet(coordinates))

    coordinates = SeparateRows.stacked([step.coordinates for step in steps])
    directions = DirectionSet(coordinates)
    if steps[0].directions.inequalities.size:
        inequalities = np.array([step.directions.inequalities for step in steps])
        interior = np.array([step.directions.interior for step in steps])
        directions = ConeSection(coordinates, inequalities, interior)
    slack = None
    if steps[0].slack:
        slack = Shifts.stacked([step.slack for step in steps])
    gram = None
    if steps[0].gram is not None:
        gram = np.array([step.gram for step in steps])
    # The tasks were grouped so that either all of them have a witness or none has.
    witnesses = [task.incumbent.best.direction for task in tasks if task.incumbent.best]
    guess = None
    if witnesses:
        located = [[step.coordinates.locate(witness)] for step, witness in zip(steps, witnesses)]
        guess = unit_rows(np.array(located))
    return DirectionStep(objective, coordinates, directions, slack, gram, problems[0], guess)

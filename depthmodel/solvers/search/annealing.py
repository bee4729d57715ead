"""The search: alternate the slack step and the direction step, while the temperature falls."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.phi import Indicator
from depthmodel.solvers.coordinates import choice
from depthmodel.solvers.method import Method
from depthmodel.solvers.reductions.fixed_slack import slack_free_problem, with_central_slack
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.reductions.scales import in_units, outlying_magnitudes
from depthmodel.solvers.reductions.unbounded_rays import is_curved_and_unbounded
from depthmodel.solvers.search.annealer import EFFORTS, Annealer, Effort, sized
from depthmodel.solvers.search.surrogate_choice import surrogate_of
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

_MAX_RESTARTS = 3  # After new rays of a defending slack.
_MAX_EXAMINED = 5000  # Samples. Among more, a look for entries of two sizes would slow every search.
_INWARD_STEPS = (0.03, 0.1, 0.3, 1, 3)  # From the rim of a curved cone towards its middle.


class Annealing(Method):
    """Anneals a population of directions on pymanopt's Oblique manifold, each with its best slack.

    The alternation is that of She, Tang and Liu, "On generalization and computation of Tukey's depth".
    It leaves to a `specialist` the problems which that one takes.
    """

    def __init__(self, specialist: Method | None = None) -> None:
        self._specialist = specialist

    def refusal(self, task: Task) -> str | None:
        """Require a slack that all samples share, if there is one, and directions without a limit."""
        if task.declared.form.space.limits:
            return "its direction is limited"
        if self._specialist and self._specialist.refusal(task) is None:
            return f"{self._specialist.name} serves it better"
        return task.declared.features.get("slack per sample")

    def run(self, task: Task) -> None:
        """Anneal each pass in turn."""
        for problem, effort in passes(task):
            anneal(task, problem, effort)


def passes(task: Task) -> Iterator[tuple[Subproblem, str]]:
    """Yield the simpler problems that often hold the best direction, and then the problem, with an effort."""
    declared, objective = task.declared, task.declared.form.objective
    if "half-weight ties" in task.features and task.reduced.coordinates.basis is not None:
        for direction in task.reduced.coordinates.null[:1]:
            task.offer(direction, flat=True)  # Where nothing acts, all margins are ties.
    if declared.defends and (kink := slack_free_problem(declared)):
        # Against a defending slack the best direction often lies where it cannot act.
        yield kink, task.effort
    if not objective.ignores_length:
        signs = replace(with_central_slack(declared).form, objective=Count(Indicator(), objective.weights))
        yield with_central_slack(declared).derive(form=signs), "fast"
    for _ in range(_MAX_RESTARTS):
        problem = task.reduced
        if problem.form.space.dimension and not task.is_solved:
            yield problem, task.effort
            task.budget.check()
            if other := _other_coordinates(problem, task.effort):
                yield other, task.effort
        if not problem.is_outdated:
            break


def _other_coordinates(problem: Subproblem, effort: str) -> Subproblem | None:
    """Return the problem in coordinates that show what its own hide, if they hide something."""
    if not problem.form.objective.ignores_length:
        coordinates = choice.tempered_coordinates(problem.form, problem.coordinates)
        return problem.derive(preconditioner=coordinates) if coordinates else None
    if effort != "fast" and len(problem.form.weights) <= _MAX_EXAMINED and outlying_magnitudes(problem).units:
        return in_units(
            problem, {axis: units[0] for axis, units in outlying_magnitudes(problem).units.items()}
        )
    return None


def anneal(task: Task, problem: Subproblem, effort: str | Effort, offers: int | None = None) -> Array:
    """Search one problem, from random starts and from the best so far. Offer and return its best."""
    if problem.preconditioner is None:
        problem = preconditioned(problem)
    coordinates = problem.coordinates
    if coordinates.size <= 1:
        both = problem.lift(np.vstack([np.eye(coordinates.size), -np.eye(coordinates.size)]))
        for direction in both:
            task.offer(direction, flat=True)
        return both
    if isinstance(effort, str):
        effort = EFFORTS[effort]
    effort = sized(effort, len(problem.form.weights), coordinates.size)
    annealer = Annealer(surrogate_of(problem), effort, task.rng, task.budget, task.settings.optimizer)
    task.has_annealed = True
    try:
        if task.incumbent.best and (warm := coordinates.locate(task.incumbent.best.direction)).any():
            annealer.consider(warm[None])
        annealer.run()
    finally:
        # Also when time has run out. The next best only matter if a score was not the true count.
        for direction, score in zip(annealer.elite[:offers], annealer.scores):
            count = _offer(task, problem, problem.lift(direction[None].astype(float))[0])
            if count <= score + NEGLIGIBLE * problem.form.total or task.budget.remaining < 0:
                break
    return problem.lift(annealer.elite.astype(float))


def _offer(task: Task, problem: Subproblem, direction: Array) -> float:
    """Offer a direction. The rays known of a curved cone allow too much, so also try further inside."""
    count = task.offer(direction, flat=True)
    if is_curved_and_unbounded(task.declared):
        for step in _INWARD_STEPS:
            if count >= problem.form.total:
                inward = step * unit_rows(problem.form.space.interior)
                count = task.offer(unit_rows(direction) + inward, flat=True)
    return count

"""Solve a problem with a limited direction within one subspace of that limit, as a problem of its own."""

from dataclasses import replace

from depthmodel.geometry.tangent import TangentSpace
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task


def limited_spaces(task: Task) -> list[tuple[slice, TangentSpace]]:
    """Return the blocks of the direction that have a limit."""
    return [(where, tangent) for where, tangent in task.declared.form.space.blocks if tangent.limit]


def part_of(task: Task, subspaces: list[TangentSpace]) -> Task:
    """Return the task with a subspace in place of each of its `limited_spaces`, and the same budget."""
    declared = task.declared
    if declared.oracle:
        declared.oracle.defences.clear()  # They were chosen for other directions.
    form = replace(declared.form, space=declared.form.space.within(subspaces))
    part = Task(Subproblem(form, declared.step, declared.budget), replace(task.settings, verbose=False))
    part.rng, part.incumbent.stage = task.rng, task.incumbent.stage
    return part


def hand_up(part: Task, task: Task) -> None:
    """Offer a part's best direction to the whole, with any reason why its depth is 0."""
    if part.incumbent.best is not None and part.count < task.count:
        task.offer(part.incumbent.best.direction, flat=True)
        if part.warning and task.is_solved:
            task.warning = part.warning

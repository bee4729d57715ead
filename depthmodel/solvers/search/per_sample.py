"""The search under a slack that differs by sample."""

import numpy as np

from depthmodel.solvers.incumbent import Witness
from depthmodel.solvers.method import Method
from depthmodel.solvers.reductions.budget_coordinates import movable
from depthmodel.solvers.reductions.fixed_slack import FixSlack
from depthmodel.solvers.reductions.preconditioning import Precondition
from depthmodel.solvers.reductions.reduction import reduce
from depthmodel.solvers.search.annealer import EFFORTS
from depthmodel.solvers.search.annealing import anneal
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows

_WORK_FACTOR = 10  # CVXPY gets this many times the work that it has for a shared slack.
_LEAST_GAIN = 1e-5  # In depth. A round that gains less has failed.
_SCREENED_MARGINS, _SCREENED_RANGE = 4e5, (50, 2000)  # Margins in one screening, and directions.
_DISTANCES = (0.01, 10)  # Of screened directions from the witness: from beside it to anywhere.
_PROMISING = 20  # Beside the best of a screening, one of its best twentieth is tried.


class PerSampleAlternation(Method):
    """Fixes the slack and the direction in turn, and escapes margins held just below zero by screening."""

    def refusal(self, task: Task) -> str | None:
        """Require a slack per sample."""
        return None if "slack per sample" in task.features else "it has no slack per sample"

    def run(self, task: Task) -> None:
        """Alternate until some rounds in a row have failed, or the work is spent."""
        incumbent, step = task.incumbent, task.declared.step
        form, effort = task.reduced.form, EFFORTS[task.effort]
        if not isinstance(step, PerSampleStep):  # A step in closed form is quick enough to anneal on.
            anneal(task, movable(task.declared), task.effort)
            return
        anneal(task, task.reduced, task.effort, offers=1)
        if incumbent.best is None:
            direction = form.space.any_direction()
            # `offer` ignores a failure of CVXPY. Evaluating the direction first lets that error be raised.
            incumbent.witness(direction)
            task.offer(direction, flat=True)
        patience = left = 1 + (len(effort.heats) - 1) // (1 if form.objective.ignores_scale else 2)
        while left and not task.is_solved and step.work < _WORK_FACTOR * effort.slack_work:
            task.budget.check()
            before = incumbent.count
            assert incumbent.best is not None and incumbent.best.slack is not None
            (fixed,) = reduce(task.declared, FixSlack(incumbent.best.slack.point), Precondition())
            anneal(task, fixed, "fast", offers=1)
            if form.objective.ignores_scale:
                for direction in _screened(task.reduced, incumbent.best, task.rng):
                    task.budget.check()
                    task.offer(direction, flat=True)
            left = patience if incumbent.count < before - _LEAST_GAIN * form.total else left - 1


def _screened(problem: Subproblem, best: Witness, rng: np.random.Generator) -> list[Array]:
    """Return the directions that would do best if the slack cut margins as it does at the witness."""
    influences, space, size = problem.form.influences, problem.form.space, problem.coordinates.size
    count = int(np.clip(_SCREENED_MARGINS // influences.count, *_SCREENED_RANGE))
    trials = space.project(rng.normal(size=(count, space.size)) * space.scale)
    if size:
        trials[::2] = problem.lift(rng.normal(size=(len(trials[::2]), size)))
    trials = unit_rows(best.direction + np.geomspace(*_DISTANCES, count)[:, None] * unit_rows(trials))
    trials = trials[(trials @ space.cone.T >= 0).all(axis=1)]
    if not len(trials):
        return []
    start = influences.margins(unit_rows(best.direction)[None])[0]
    cuts = np.where(start >= 0, np.maximum(start - best.margins / row_norms(best.direction), 0), 0)
    margins = np.sort(np.maximum(influences.margins(trials), 0), axis=1) / (cuts.max() or 1)
    cuts = cuts / (cuts.max() or 1)
    # The three models: a budget on the sum of the cuts, on their squares, and on each alone.
    models = (margins.cumsum(axis=1), cuts.sum()), ((margins**2).cumsum(axis=1), cuts @ cuts), (margins, 1)
    chosen = set()
    for used, allowed in models:
        flipped = (used <= allowed).sum(axis=1)
        following = used[np.arange(len(used)), np.minimum(flipped, used.shape[1] - 1)]
        order = np.lexsort((following, -flipped))
        chosen |= {order[0], rng.choice(order[: max(len(order) // _PROMISING, 1)])}
    return [trials[index] for index in sorted(chosen)]

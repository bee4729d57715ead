"""`PerSampleAlternation`: the search under a slack that differs by sample.

Here one slack step takes several solves by CVXPY (`slack.per_sample`), which is far too slow to repeat for
every start at every step. So the search alternates in whole rounds. A round fixes the slack of the best
witness, anneals the direction for that slack, and offers the outcome, which takes a new slack step.

For a count this alternation soon stalls: the slack holds many margins just below zero, so any move of the
direction makes some of them count again. Each round therefore also *screens* many random directions, with a
cheap model of what the slack could do along each, and offers the most promising. The screening is this
package's own.

A slack budget is the exception. Its slack step has a closed form, so it is annealed directly.
"""

import numpy as np

from depthmodel.solvers.incumbent import Witness
from depthmodel.solvers.method import Method
from depthmodel.solvers.reductions.budget_coordinates import in_slack_budget_coordinates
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

# One slack step takes many solves, so CVXPY gets this multiple of the work that it has for a shared slack.
_WORK_FACTOR = 10
# A round that lowers the depth by no more than this has failed.
_MIN_DEPTH_GAIN = 1e-5
# One screening computes about this many margins, which bounds its time and memory.
_SCREENED_MARGINS = 4e5
# One screening draws at least this many directions, however many samples there are.
_MIN_SCREENED_DIRECTIONS = 50
# One screening draws at most this many directions, however few samples there are.
_MAX_SCREENED_DIRECTIONS = 2000
# The shortest random step from the witness has this length, which stays right beside it.
_MIN_PERTURBATION = 0.01
# The longest random step from the witness has this length, which can lead anywhere.
_MAX_PERTURBATION = 10
# The models are rough. So besides its best direction, each model proposes a random one of its best 1 in 20.
_TOP_SHARE_DIVISOR = 20


class PerSampleAlternation(Method):
    """Optimises the slack and the direction in turn, and screens random directions to escape local minima."""

    description = "alternation between the direction and the samples' slacks"

    def refusal(self, task: Task) -> str | None:
        """Refuse a problem without a slack per sample."""
        if "slack per sample" not in task.features:
            return "it has no slack per sample"
        return None

    def run(self, task: Task) -> None:
        """Alternate until several rounds in a row have failed, or CVXPY has used up its work."""
        incumbent = task.incumbent
        step = task.declared.step
        form = task.reduced.form
        effort = EFFORTS[task.effort]
        if not isinstance(step, PerSampleStep):
            # The step of a slack budget is in closed form, and so fast enough to take while annealing.
            anneal(task, in_slack_budget_coordinates(task.declared), task.effort)
            return

        anneal(task, task.reduced, task.effort, max_offers=1)  # This fixes the slack at a central point.
        if incumbent.best is None:
            direction = form.space.any_direction()
            # `offer` ignores a failure of CVXPY. Evaluating the direction first lets that error be raised.
            incumbent.witness(direction)
            task.offer(direction, flat=True)

        # A count stops after as many failed rounds in a row as the effort has initial temperatures, and
        # another objective after about half as many.
        # The annealer cools once from each initial temperature, so their number measures the effort.
        retries = len(effort.initial_temperatures) - 1
        if not form.objective.depends_only_on_signs:
            retries //= 2
        failures = 0
        while failures <= retries and not task.is_solved and step.work < _WORK_FACTOR * effort.slack_work:
            task.budget.check()
            count_before = incumbent.count
            _run_round(task)
            if incumbent.count < count_before - _MIN_DEPTH_GAIN * form.total:
                failures = 0
            else:
                failures += 1


def _run_round(task: Task) -> None:
    """Anneal with the slack fixed at that of the best witness. For a count, then screen other directions."""
    incumbent = task.incumbent
    assert incumbent.best is not None and incumbent.best.slack is not None
    (fixed,) = reduce(task.declared, FixSlack(incumbent.best.slack.point), Precondition())
    anneal(task, fixed, "fast", max_offers=1)
    if task.reduced.form.objective.depends_only_on_signs:
        for direction in _screen_directions(task.reduced, incumbent.best, task.rng):
            task.budget.check()
            task.offer(direction, flat=True)


def _screen_directions(problem: Subproblem, best: Witness, rng: np.random.Generator) -> list[Array]:
    """Return a few flat directions along which the slack could probably make many margins negative.

    The slack set is known only through CVXPY. So it is modelled from the amounts by which the slack lowers
    the margins at the witness. The three models bound the sum of those amounts, the sum of their squares, and
    the largest of them. Each model proposes one or two directions.
    """
    trials = _perturbations(problem, best.direction, rng)
    if not len(trials):
        return []
    influences = problem.form.influences
    fixed_margins = influences.margins(unit_rows(best.direction)[None])[0]
    final_margins = best.margins / row_norms(best.direction)
    decreases = np.where(fixed_margins >= 0, np.maximum(fixed_margins - final_margins, 0), 0)
    unit = decreases.max() or 1
    decreases = decreases / unit
    margins = np.sort(np.maximum(influences.margins(trials), 0), axis=1) / unit

    # Each model is a pair: what it takes to remove the k smallest margins, and how much is available.
    models = [
        (margins.cumsum(axis=1), decreases.sum()),
        ((margins**2).cumsum(axis=1), decreases @ decreases),
        (margins, 1),
    ]
    chosen = set()
    for needed, available in models:
        removed = (needed <= available).sum(axis=1)
        # Of two directions that remove equally many margins, prefer the one that is nearer to one more.
        needed_for_next = needed[np.arange(len(needed)), np.minimum(removed, needed.shape[1] - 1)]
        order = np.lexsort((needed_for_next, -removed))
        top = order[: max(len(order) // _TOP_SHARE_DIVISOR, 1)]
        chosen |= {order[0], rng.choice(top)}
    return [trials[index] for index in sorted(chosen)]


def _perturbations(problem: Subproblem, direction: Array, rng: np.random.Generator) -> Array:
    """Return random unit directions within the cone, at growing distances from a flat direction."""
    space = problem.form.space
    size = problem.coordinates.size
    wanted = _SCREENED_MARGINS // problem.form.influences.count
    count = int(np.clip(wanted, _MIN_SCREENED_DIRECTIONS, _MAX_SCREENED_DIRECTIONS))
    # Half of the steps are drawn in the data's units, and half in the solver's coordinates.
    steps = space.project(rng.normal(size=(count, space.size)) * space.scale)
    if size:
        steps[::2] = problem.lift(rng.normal(size=(len(steps[::2]), size)))
    lengths = np.geomspace(_MIN_PERTURBATION, _MAX_PERTURBATION, count)
    trials = unit_rows(direction + lengths[:, None] * unit_rows(steps))
    return trials[(trials @ space.cone.T >= 0).all(axis=1)]

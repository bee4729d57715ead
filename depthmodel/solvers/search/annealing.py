"""`Annealing`, the general search, and `anneal`, on which the other searches build.

The search alternates two steps, as in She, Tang and Liu (2022), "On Generalization and Computation of Tukey's
Depth: Part II". The slack step gives each direction its best slack. The direction step moves the directions
down the gradient of a smooth surrogate, whose temperature falls as the search goes on.

This module decides what is annealed. A *pass* is one annealing run on one version of the problem.
`search_passes` lists them: simpler problems that often hold the best direction, then the problem itself, and
then the problem in rescaled coordinates if its entries differ hugely in size. `anneal` runs one pass with an
`Annealer`, and offers the outcome to the task.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from depthmodel.compiler.objectives.count import Count
from depthmodel.compiler.restricted_space import RestrictedSpace
from depthmodel.phi import Indicator
from depthmodel.solvers.coordinates.choice import (
    has_dominant_axes,
    orthant_coordinates,
    tempered_coordinates,
    whitened_restricted_coordinates,
)
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.method import Method
from depthmodel.solvers.reductions.fixed_slack import slack_free_problem, with_central_slack
from depthmodel.solvers.reductions.preconditioning import preconditioned
from depthmodel.solvers.reductions.scales import in_units, outlying_magnitudes
from depthmodel.solvers.reductions.unbounded_rays import is_curved_and_unbounded
from depthmodel.solvers.search.annealer import EFFORTS, Annealer, Effort, effort_for_size
from depthmodel.solvers.search.surrogate_choice import surrogate_of
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE

# A pass can reveal new rays of a defending slack, which exclude more directions. The problem is then reduced
# and searched again, up to this many times in all.
_MAX_ATTEMPTS = 3
# Outlying magnitudes are looked for among this many samples at most. With more, that would slow every search.
_MAX_SAMPLES_FOR_SCALE_CHECK = 5000
# A unit direction just outside a curved cone is moved towards the cone's middle by these lengths in turn.
_INWARD_STEPS = (0.03, 0.1, 0.3, 1, 3)


class Annealing(Method):
    """Anneals many directions at once on pymanopt's Oblique manifold, each with its best slack.

    Parameters
    ----------
    specialist : Method, optional
        Another search. This one refuses every problem that the specialist accepts.
    """

    description = "annealing from many starts"

    def __init__(self, specialist: Method | None = None) -> None:
        self._specialist = specialist

    def refusal(self, task: Task) -> str | None:
        """Refuse a limited direction, a problem that the specialist accepts, and a slack per sample."""
        if task.declared.form.space.limits:
            return "its direction is limited"
        if self._specialist and self._specialist.refusal(task) is None:
            return "a more specialised search serves it better"
        return task.declared.features.get("slack per sample")

    def run(self, task: Task) -> None:
        """Anneal each pass in turn."""
        for problem, effort in search_passes(task):
            anneal(task, problem, effort)


def search_passes(task: Task) -> Iterator[tuple[Subproblem, str]]:
    """Yield each problem to anneal, with the name of its effort.

    The caller must anneal one before it asks for the next, since later passes depend on the outcome.
    """
    declared = task.declared
    objective = declared.form.objective
    if "half-weight ties" in task.features and task.reduced.coordinates.basis is not None:
        # Along a null direction every margin is a tie and counts half. The coordinates leave those out.
        for direction in task.reduced.coordinates.null[:1]:
            task.offer(direction, flat=True)

    space = declared.form.space
    if isinstance(space, RestrictedSpace) and declared.is_cheap:
        # If the constraints leave only single directions, no descent leads from one to another.
        task.offer(space.with_length(space.known), flat=True)

    if declared.defends:
        # Against a defending slack, the best direction is often one on which the slack cannot act.
        slack_free = slack_free_problem(declared)
        if slack_free:
            yield slack_free, task.effort

    if not objective.ignores_length:
        # The best direction of the 0-1 count is cheap to find, and is a good start for a smooth `phi`.
        fixed = with_central_slack(declared)
        count_form = replace(fixed.form, objective=Count(Indicator(), objective.weights))
        yield fixed.with_changes(form=count_form), "fast"

    # Sign constraints have a closed form unless the influences are whitened, and that is not always needed.
    unwhitened = orthant_coordinates(declared.form)
    if unwhitened:
        yield declared.with_changes(preconditioner=unwhitened), task.effort
        if not has_dominant_axes(unwhitened):
            return

    for _ in range(_MAX_ATTEMPTS):
        problem = task.reduced
        if problem.form.space.dimension and not task.is_solved:
            yield problem, task.effort
            task.budget.check()
            rescaled = _in_other_coordinates(problem, task.effort)
            if rescaled:
                yield rescaled, task.effort
        # `task.reduced` is outdated, and is made anew, once the oracle has found a further ray.
        # A defence by CVXPY has also learnt better moves from the directions that were offered.
        if not problem.is_outdated and not (problem.defence and problem.defence.convex):
            break


def _in_other_coordinates(problem: Subproblem, effort: str) -> Subproblem | None:
    """Return the problem in coordinates that deserve a second pass, or None if there are none.

    For a smooth `phi` they even out badly scaled axes. For other objectives they show the entries that are
    far larger or smaller than the rest of their column. Under an offset or convex constraints the first
    coordinates suit the set of directions, and the second whiten the influences.
    """
    form = problem.form
    if form.space.is_restricted:
        return _with_coordinates(problem, whitened_restricted_coordinates(form, problem.oracle))
    if not form.objective.ignores_length:
        return _with_coordinates(problem, tempered_coordinates(form, problem.coordinates))
    if effort == "fast" or problem.defence or len(problem.form.weights) > _MAX_SAMPLES_FOR_SCALE_CHECK:
        return None
    units_by_axis = outlying_magnitudes(problem).units
    if not units_by_axis:
        return None
    # An axis can need several further units. The search tries only the largest of each.
    return in_units(problem, {axis: units[0] for axis, units in units_by_axis.items()})


def _with_coordinates(problem: Subproblem, coordinates: Coordinates | None) -> Subproblem | None:
    if coordinates is None:
        return None
    return problem.with_changes(preconditioner=coordinates)


def anneal(task: Task, problem: Subproblem, effort: str | Effort, max_offers: int | None = None) -> None:
    """Anneal one problem, and offer its best direction to the task.

    The task's best direction so far is scored first. As long as it stays among the annealer's best few, some
    of the annealer's restarts are made around it.

    Parameters
    ----------
    task : Task
    problem : Subproblem
        The task's problem, or one derived from it. It is preconditioned if it has no coordinates yet.
    effort : str or Effort
        A key of `EFFORTS`, or a schedule of the caller's own.
    max_offers : int, optional
        If the best direction counts more than the search estimated, the next best are offered too. This
        limits their total number, for a caller whose slack step is costly.
    """
    problem = preconditioned(problem)
    coordinates = problem.coordinates
    dimension = coordinates.size
    if "offset" in problem.features:
        dimension -= 1  # The offset's coordinate is not free.
    if dimension <= 1:
        # A line has only two directions.
        for direction in problem.lift(np.vstack([np.eye(coordinates.size), -np.eye(coordinates.size)])):
            task.offer(direction, flat=True)
        return

    if isinstance(effort, str):
        effort = EFFORTS[effort]
    effort = effort_for_size(effort, len(problem.form.weights), coordinates.size)
    annealer = Annealer(surrogate_of(problem), effort, task.rng, task.budget, task.settings.optimizer)
    task.has_annealed = True
    try:
        if task.incumbent.best:
            warm_start = coordinates.locate(task.incumbent.best.direction)
            if warm_start.any():
                annealer.consider(warm_start[None])
        annealer.run()
    finally:
        # What was found is also offered when the time has run out.
        for direction, score in zip(annealer.best_directions[:max_offers], annealer.scores):
            count = _offer(task, problem, problem.lift(direction[None].astype(float))[0])
            is_as_good_as_scored = count <= score + NEGLIGIBLE * problem.form.total
            if is_as_good_as_scored or task.budget.remaining < 0:
                break


def _offer(task: Task, problem: Subproblem, direction: Array) -> float:
    """Offer a flat direction, and return its count.

    A slack set that is not a polyhedron can have infinitely many rays, and only those found so far are
    avoided. So the search can end at a direction along which the slack is unbounded and every sample counts.
    Directions further inside the cone are then offered until one does better, and the last count is returned.
    """
    count = task.offer(direction, flat=True)
    if is_curved_and_unbounded(task.declared):
        for step in _INWARD_STEPS:
            if count >= problem.form.total:
                inward = step * unit_rows(problem.form.space.interior)
                count = task.offer(unit_rows(direction) + inward, flat=True)
    return count

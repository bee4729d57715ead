"""The depths of one compiled problem, under many changes of its influences' signs."""

from dataclasses import replace

import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influences import DenseTerm, Influences, OuterTerm
from depthmodel.inputs.data import Data
from depthmodel.inputs.settings import Settings
from depthmodel.solvers.batching.families import Signed
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import runs, unit_rows
from depthmodel.verifier.witness import Claim, Rejected, check_flips, unverified

_CHECKED_MARGINS = 2**16  # So many are verified at once, which stay within the cache.


def flipped_depths(
    declaration: Declaration, parameters: list, task: Task, signs: Array, settings: Settings, together: bool
) -> Array:
    """Find a witness for each row of signs, and verify the depth that it attains.

    The `parameters` are pairs of each ``cp.Parameter`` and the value at which the task was compiled.
    """
    form = task.declared.form
    with np.errstate(all="ignore"):
        directions = _witnesses(task, signs, settings, together)
    layout = DirectionLayout(declaration.directions)
    depths = np.empty(len(signs))
    for part in runs(len(signs), _CHECKED_MARGINS // signs.shape[1]):
        margins, errors = Signed(task, signs[part]).margins(directions[part])
        depths[part] = form.objective.value(margins) / form.total
        values = layout.split(directions[part])
        variables = [(direction, values[direction.id]) for direction in declaration.directions]
        claim = Claim(variables, parameters, margins, errors, None, depths[part])
        try:
            check_flips(declaration.objective, declaration.constraints, claim, signs[part])
        except Rejected as error:
            raise unverified(error) from None
    return depths


def _witnesses(task: Task, signs: Array, settings: Settings, together: bool) -> Array:
    """Solve in batches where those are proven or asked for, and otherwise one row of signs at a time."""
    form = task.declared.form
    depths = np.full(len(signs), np.nan)
    directions = np.zeros((len(signs), form.space.size))
    is_plain = settings.method in ("auto", "exact") and not (settings.verbose or settings.optimizer)
    first = Signed(task, signs[:1])
    if is_plain and first.is_provable:
        together = False
        if step := first.swept_at_once(len(signs)):
            for part in runs(len(signs), step):
                depths[part], directions[part] = Signed(task, signs[part]).proof()
    elif is_plain and together and not form.space.limits and (step := first.searched_at_once):
        for part in runs(len(signs), step):
            # A shared witness would make one draw depend on another, which the test's level does not allow.
            found = Signed(task, signs[part]).search(settings.effort, settings.seed, shares=False)
            depths[part], directions[part] = found
    if together and form.objective.ignores_scale:
        settings = replace(settings, method="alternating")
    is_found = ~np.isnan(depths)
    if form.space.is_whole and form.space.has_ambient_metric and not len(form.space.cone):
        directions = unit_rows(directions)
    else:
        for draw in np.flatnonzero(is_found):
            directions[draw] = form.space.admit(directions[draw])
    for draw in np.flatnonzero(~is_found):
        directions[draw] = _solved_alone(task, signs[draw], settings)
    return directions


def _solved_alone(task: Task, signs: Array, settings: Settings) -> Array:
    form = task.declared.form
    form = replace(form, influences=_flipped(form.influences, signs[:, None]))
    schedule = Schedule(Task(Subproblem(form, None, Budget(settings.time_limit)), settings))
    schedule.run()
    if schedule.stopped == "interrupted":
        raise KeyboardInterrupt
    assert schedule.incumbent.best is not None
    return schedule.incumbent.best.direction


def _flipped(influences: Influences, signs: Array) -> Influences:
    """Change the signs, which adds no error. A shared term becomes one of each sample."""
    terms: list[DenseTerm | OuterTerm] = []
    for term in influences.terms:
        if isinstance(term, DenseTerm):
            terms.append(replace(term, array=replace(term.array, value=signs * term.array.value)))
        else:
            terms.append(replace(term, right=replace(term.right, value=signs * term.right.value)))
    if influences.offset.any() or influences.offset_error.any():
        offset = Data(influences.offset[None], 0.0, influences.offset_error, (None, None), "the shared term")
        terms.append(DenseTerm(slice(0, influences.size), replace(offset, value=signs * offset.value)))
    nothing = np.zeros(influences.size)
    return replace(influences, terms=terms, offset=nothing, offset_error=nothing)

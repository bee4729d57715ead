"""The depths of one compiled problem under many changes of its influences' signs.

The sign-flip test compares the observed depth with those of influences whose signs were flipped at random
(see "The test" in ``docs/mathematics.md``). A flip does not move the hyperplane on which a sample's margin is
zero, so all flipped problems have the same cells and can use the same coordinates.

`flipped_depths` therefore proves or searches them in batches. A batch is a `SignFamily`: one compiled
problem, with a row of signs for each flip. A row is solved on its own only where no batch applies, or where
the batch gave no answer. Every witness then goes through the verifier.
"""

from dataclasses import replace

import numpy as np

from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influences import DenseTerm, Influences, OuterTerm
from depthmodel.inputs.data import Data
from depthmodel.inputs.settings import Settings
from depthmodel.solvers.batching.arrangement_family import SignFamily
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices, unit_rows
from depthmodel.verifier.witness import Claim, Rejected, check_flips, verification_error

# This many margins are verified at once, so that they stay in the processor's cache.
_VERIFIED_MARGINS = 2**16


def flipped_depths(
    declaration: Declaration, parameters: list, task: Task, signs: Array, settings: Settings, together: bool
) -> Array:
    """Find a witness for each row of signs, and return the verified depth that it attains.

    Parameters
    ----------
    declaration : Declaration
        What the user declared, against which the witnesses are verified.
    parameters : list
        Pairs of each ``cp.Parameter`` and the value at which the task was compiled.
    task : Task
        The compiled problem, which has no slack.
    signs : ndarray of shape (k, n)
        Each row multiplies the n influences.
    settings : Settings
    together : bool
        Whether the rows may be searched in stacks, if no batched proof applies.

    Returns
    -------
    ndarray of shape (k,)
    """
    form = task.declared.form
    with np.errstate(all="ignore"):
        directions = _find_witnesses(task, signs, settings, together)
    layout = DirectionLayout(declaration.directions)
    depths = np.empty(len(signs))
    for part in block_slices(len(signs), _VERIFIED_MARGINS // signs.shape[1]):
        margins, errors = SignFamily(task, signs[part]).margins(directions[part])
        depths[part] = form.objective.value(margins) / form.total
        values = layout.split(directions[part])
        variables = [(direction, values[direction.id]) for direction in declaration.directions]
        claim = Claim(variables, parameters, margins, errors, None, depths[part])
        try:
            check_flips(declaration.objective, declaration.constraints, claim, signs[part])
        except Rejected as error:
            raise verification_error(error) from None
    return depths


def _find_witnesses(task: Task, signs: Array, settings: Settings, together: bool) -> Array:
    """Return an admissible flat direction for each row of signs."""
    form = task.declared.form
    depths = np.full(len(signs), np.nan)
    directions = np.zeros((len(signs), form.space.size))
    allows_batches = settings.method in ("auto", "exact") and not (settings.verbose or settings.optimizer)
    first = SignFamily(task, signs[:1])
    has_batched_proof = allows_batches and first.is_provable

    if has_batched_proof:
        batch_size = first.proof_batch_size(len(signs))
        if batch_size:
            for part in block_slices(len(signs), batch_size):
                depths[part], directions[part] = SignFamily(task, signs[part]).exact_depths_with_witnesses()
    elif allows_batches and together and not form.space.limits and first.search_batch_size:
        for part in block_slices(len(signs), first.search_batch_size):
            # The rows do not try each other's best directions.
            # Shared witnesses would make the depths depend on each other, and could change the test's level.
            found = SignFamily(task, signs[part]).search(
                settings.effort, settings.seed, shares_witnesses=False
            )
            depths[part], directions[part] = found

    is_found = ~np.isnan(depths)
    # If every direction is admissible and the norm is the Euclidean one, scaling to norm 1 is all it takes.
    if form.space.is_whole and form.space.has_ambient_metric and not form.space.features:
        directions = unit_rows(directions)
    else:
        for row in np.flatnonzero(is_found):
            directions[row] = form.space.admit(directions[row])

    if together and not has_batched_proof and form.objective.depends_only_on_signs:
        # The caller asked for a search, so the remaining rows get no proof either.
        settings = replace(settings, method="alternating")
    for row in np.flatnonzero(~is_found):
        directions[row] = _solve_alone(task, signs[row], settings)
    return directions


def _solve_alone(task: Task, signs: Array, settings: Settings) -> Array:
    """Return the witness of an ordinary solve under one row of signs."""
    form = task.declared.form
    form = replace(form, influences=_with_signs(form.influences, signs[:, None]))
    schedule = Schedule(Task(Subproblem(form, None, Budget(settings.time_limit)), settings))
    schedule.run()
    if schedule.stopped == "interrupted":
        raise KeyboardInterrupt
    assert schedule.incumbent.best is not None
    return schedule.incumbent.best.direction


def _with_signs(influences: Influences, signs: Array) -> Influences:
    """Return the influences times a column of signs, which adds no rounding error.

    The influences are a sum of *terms*, each an array or the outer product of a left and a right factor, and
    of one vector that all samples share. With the signs that vector differs by sample, and so becomes a
    term of its own.
    """
    terms: list[DenseTerm | OuterTerm] = []
    for term in influences.terms:
        if isinstance(term, DenseTerm):
            terms.append(replace(term, array=replace(term.array, value=signs * term.array.value)))
        else:
            terms.append(replace(term, right=replace(term.right, value=signs * term.right.value)))
    if influences.shared.any() or influences.shared_error.any():
        shared = Data(influences.shared[None], 0.0, influences.shared_error, (None, None), "the shared term")
        terms.append(DenseTerm(slice(0, influences.size), replace(shared, value=signs * shared.value)))
    zeros = np.zeros(influences.size)
    return replace(influences, terms=terms, shared=zeros, shared_error=zeros)

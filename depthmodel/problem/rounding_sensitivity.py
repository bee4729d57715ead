"""Warn if a depth rests on a guess about rounding in the input.

A count changes when a margin of 1e-17 is read as 0. A plain array does not say how it was rounded, so the
compiler sometimes has to guess, for example that 6e-17 and 0 in one column are the same value. Likewise
`depthmodel.derive` may replace a solver's rough estimate by a precise one. Most guesses change nothing. To
find out, this module solves the problem again without the guess, and compares the two counts.

Each of the two problems is a *reading* of the input. If `derive` replaced the estimate, then
``declaration.replacement`` holds an explanation, and a function that declares the estimate as it was given.
"""

from dataclasses import replace

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm, Guesses
from depthmodel.compiler.declaration import Declaration
from depthmodel.compiler.lowering import lower
from depthmodel.errors import DepthError, SolverError
from depthmodel.inputs.inherited_error import may_have_rounded_ties
from depthmodel.solvers.schedule import Schedule
from depthmodel.solvers.subproblem import closed_form, with_slack_step
from depthmodel.solvers.task import Task

# A depth that is not a 0-1 count with fixed weights moves with every digit of the data and the candidate, so
# a smaller change gives no warning.
_MIN_DEPTH_CHANGE = 1e-4

_MERGED_ENTRIES = (
    "Entries of one column that nearly agree, such as 6e-17 and 0, were read as one value. Round the data if "
    "that was meant. Otherwise pass each array as dm.data(array, rtol=0), which takes it as it is stored."
)
_NOISY_DIRECTION = (
    "The influences nearly lie in a subspace, and were read as lying in it. Leave out the dependent column "
    "if that was meant. Otherwise pass them as dm.data(influences, rtol=0), or give dm.influences rtol=0."
)
_ROUNDED_FRAME = (
    "The frame was rounded, and the small influences along moves within its span were read as zero. Compute "
    "the influences at the direction's .point, or pass them as dm.data(influences) to keep them."
)
_UNKNOWN_ERROR = (
    "The influences are a plain array, so their rounding error is unknown. Near ties were read as ties, and "
    "very small rows as zero. Compute the influences from dm.data(X) to track their error, or pass "
    "dm.data(influences) to take them as they are. For dm.influences, pass rtol=0."
)


def rounding_warning(declaration: Declaration, task: Task) -> str | None:
    """Return a warning if the count of a finished solve rests on a guess."""
    form = task.declared.form
    if not form.objective.ignores_length and declaration.replacement is None:
        return None  # A smooth phi moves no more than the margins do.
    if declaration.replacement:
        explanation = declaration.replacement[0]
    else:
        explanation = _explanation(form.guesses)
    if not explanation:
        return None
    try:
        if declaration.replacement:
            other = lower(declaration.replacement[1]())
        else:
            other = lower(declaration, as_stored=True)
        other_depth = _other_depth(task, other)
    except (DepthError, SolverError):
        return f"A guess decides this depth, which cannot be solved without it. {explanation}"
    if other_depth is None:
        return None
    return (
        f"A guess decides this depth. It is {task.incumbent.count / form.total:.6g} with the "
        f"guess, and at most {other_depth:.6g} without it. {explanation}"
    )


def _explanation(guesses: Guesses) -> str:
    """Describe each guess that can have changed a count, with the way to be explicit."""
    sentences = []
    if guesses.has_merged_entries:
        sentences.append(_MERGED_ENTRIES)
    if guesses.has_noisy_direction:
        sentences.append(_NOISY_DIRECTION)
    if guesses.has_rounded_frame:
        sentences.append(_ROUNDED_FRAME)
    if guesses.has_noisy_rows or any(map(may_have_rounded_ties, guesses.plain_influences)):
        sentences.append(_UNKNOWN_ERROR)
    return " ".join(sentences)


def _other_depth(task: Task, form: CanonicalForm) -> float | None:
    """Solve another reading of the input, and return its depth if that differs from the task's."""
    ours = task.incumbent
    assert ours.best is not None
    method = "auto" if ours.is_solved or task.settings.method == "auto" else "alternating"
    settings = replace(task.settings, method=method, optimizer=None, verbose=False, bound=False)
    other = Task(with_slack_step(form, task.budget, settings.solver, closed_form(form, settings)), settings)
    other.incumbent.offer(ours.best.direction)
    Schedule(other).run()
    theirs = other.incumbent.best
    assert theirs is not None

    # Each reading gets both witnesses, so that the luck of a search does not pass for a difference.
    our_count = ours.count
    their_direction = ours.witness(theirs.direction)
    if their_direction is not None:
        our_count = min(our_count, their_direction.count)
    our_form = task.declared.form
    tolerance = _MIN_DEPTH_CHANGE
    if form.objective.depends_only_on_signs and np.array_equal(form.weights, our_form.weights):
        tolerance = ours.count_rounding / form.total
    their_depth = theirs.count / form.total
    if abs(their_depth - our_count / our_form.total) > tolerance:
        return their_depth
    return None

"""Separate the slack that moves each sample on its own from the slack that all samples share.

Under ``slack="max"`` the reported slack must be the very best, or the depth would be too low. The best shared
slack raises every margin as far as it can, whatever the samples' own slacks do. So if no constraint ties the
two kinds together, each can be chosen by itself. This module finds the two groups of variables, and tells
whether the samples' own slacks lie in *separate sets*, which means that no constraint ties two samples.
"""

import numpy as np
import scipy.sparse

from depthmodel.compiler.conic_form import ConicSet
from depthmodel.compiler.simple_sets import SimpleSet
from depthmodel.compiler.slack import Slack
from depthmodel.errors import DeclarationError
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_labels


def inexact_defence(cause: str) -> DeclarationError:
    """Return the error for a slack per sample whose best value under ``"max"`` cannot be found exactly."""
    return DeclarationError(
        'slack="max" must find the best slack exactly, or the depth would be too low, and it cannot here: '
        f"{cause}. A slack that differs by sample needs a bounded set for each sample, or one budget such as "
        "cp.sum(cp.norm(moves, 2, axis=1)) <= 1, with a constant only on its right side."
    )


def split_off_own_slack(slack: Slack) -> tuple[Slack | None, Slack | None]:
    """Return the shared part of a slack and the part that differs by sample. Either can be None."""
    assert slack.per_sample is not None
    variables = slack.layout.variables
    moves_a_sample = abs(slack.per_sample).sum(axis=0) > 0
    own_ids = {variable.id for variable in variables if moves_a_sample[slack.layout.indices(variable)].any()}
    # A variable belongs to the samples' own slack too if a chain of constraints ties it to one that does.
    ids_by_constraint = [{variable.id for variable in one.variables()} for one in slack.constraints]
    for _ in variables:
        own_ids = own_ids.union(*(ids for ids in ids_by_constraint if ids & own_ids))

    def part(is_own: bool) -> Slack | None:
        chosen = [variable for variable in variables if (variable.id in own_ids) == is_own]
        pairs = zip(slack.constraints, ids_by_constraint)
        constraints = [constraint for constraint, ids in pairs if bool(ids & own_ids) == is_own]
        return slack.part(chosen, constraints) if chosen else None

    own = part(is_own=True)
    if own and own.has_shared_part:
        names = ", ".join(map(describe, own.layout.variables))
        raise inexact_defence(
            f"the slack {names} moves single samples, and is tied to a shift of all samples"
        )
    return part(is_own=False), own


def sample_of_each_entry(slack: Slack) -> Array:
    """Return the `Slack.moved_samples` of a defending slack, which is refused if it has none."""
    if slack.moved_samples is None:
        names = ", ".join(map(describe, slack.layout.variables))
        raise inexact_defence(
            f"one entry of the slack {names} moves several samples, but not all samples equally"
        )
    return slack.moved_samples


def has_separate_sets(description: SimpleSet | ConicSet, samples: Array) -> bool:
    """Tell whether a slack set is a product of one set per sample. `samples` has each entry's sample."""
    if isinstance(description, SimpleSet):
        pieces = [indices for balls in description.balls for indices in balls.indices] + description.cones
        labels = np.arange(len(samples))
        for indices in pieces:
            labels[indices] = indices.min()
    else:
        labels = _independent_groups(description)
    pairs = np.unique(np.column_stack([labels, samples])[samples >= 0], axis=0)
    return len(pairs) == len(np.unique(pairs[:, 0]))


def _independent_groups(cones: ConicSet) -> Array:
    """Label the entries of a slack, so that no chain of constraints ties two labels together."""
    second_order = [cone for group in cones.second_order for cone in group]
    rows_by_cone = [*second_order, *cones.semidefinite, *cones.exponential, *cones.power]
    # Each entry of the slack is a combination of the conic variables, and so is one more row.
    stacked = scipy.sparse.csr_array(scipy.sparse.vstack([cones.matrix, cones.image]))
    row_labels, _ = block_labels(stacked, rows_by_cone)
    return row_labels[len(cones.target) :]

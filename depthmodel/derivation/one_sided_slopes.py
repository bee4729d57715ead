"""Give each sample on a kink of its loss all its subgradients, as a defending slack of its own.

Along a direction, the slope of a convex loss is the largest inner product with any of its subgradients. So
under ``slack="max"`` the margin of such a sample is its one-sided slope, and the margins add up to the slope
of the estimator's objective.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.derivation.kinks import KinkGroup
from depthmodel.derivation.sample_influences import SampleInfluences
from depthmodel.errors import SolverError
from depthmodel.utilities.array_types import Array


class SampleSubgradients(NamedTuple):
    """The subgradients ``values + moves`` of all samples, each of the shape ``(samples, entries)``.

    `errors` are those of the `values`. The variables in `moves` must meet the `constraints`.
    """

    values: Array
    errors: Array
    moves: cp.Expression
    constraints: list[cp.Constraint]


def all_subgradients(influences: SampleInfluences) -> SampleSubgradients | None:
    """Return all subgradients of the samples, or None if some sample's are unbounded or unknown."""
    groups = influences.kink_groups
    if not all(map(_is_bounded, groups)) or set(influences.kinked) & set(influences.unknown):
        return None
    values = influences.values.copy()
    errors = influences.errors.copy()
    n_entries = values.shape[1]
    matrices = []
    for group in groups:
        is_zero = np.abs(group.origins) <= group.origin_errors
        values[group.samples] = np.where(is_zero, 0.0, group.origins)
        errors[group.samples] = np.where(is_zero, 0.0, group.origin_errors)
        # Each row of the group goes to the entries of its sample, in the flattened array of all influences.
        entries = group.rows.tocoo()
        positions = group.samples[group.sample_of_row[entries.row]] * n_entries + entries.col
        shape = (values.size, group.rows.shape[0])
        matrices.append(scipy.sparse.csr_array((entries.data, (positions, entries.row)), shape=shape))

    sizes = [matrix.shape[1] for matrix in matrices]
    if not sum(sizes):
        return None
    multipliers = cp.Variable(sum(sizes), name="loss_multipliers")
    constraints = []
    for group, size, stop in zip(groups, sizes, np.cumsum(sizes)):
        if size:
            constraints += group.multipliers.constraints(multipliers[stop - size : stop])
    moves = cp.reshape(scipy.sparse.hstack(matrices, format="csr") @ multipliers, values.shape, order="C")
    return SampleSubgradients(values, errors, moves, constraints)


def _is_bounded(group: KinkGroup) -> bool:
    """Tell whether the subgradients are bounded. They are not at the edge of a loss's domain."""
    if group.multipliers.is_plainly_bounded:
        return True
    costs = group.rows @ np.random.default_rng(0).normal(size=group.rows.shape[1])
    try:
        return all(np.isfinite(group.least_sums(sign * costs)).all() for sign in (1, -1))
    except SolverError:
        return False

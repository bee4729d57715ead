"""The sets of subgradients of the samples that lie on a kink of their loss.

The chain rule gives all these sets at once, in terms of *free multipliers* that range over a convex set. This
module sorts the samples into groups whose multipliers can be chosen independently. `least_norm` then picks
one subgradient for each sample, and `predictor` finds the range of each score.

For example, the loss ``abs(x @ beta - y)`` at a zero residual has the subgradients ``(1 - 2 f) * x`` for a
multiplier ``f`` between 0 and 1. The shortest has ``f = 1/2``, and is zero.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Subgradients
from depthmodel.derivation.epigraph import PRECISE_OPTIONS
from depthmodel.derivation.multiplier_set import MultiplierSet
from depthmodel.derivation.sparse_arrays import row_of_entries, selection_matrix
from depthmodel.errors import SolverError
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.linear_algebra import block_labels
from depthmodel.utilities.tolerances import SUM_ROUNDING


class KinkGroup(NamedTuple):
    """Samples on kinks, no two of which share a multiplier.

    A sample's subgradients are its origin plus ``g[j] * rows[j]``, summed over its rows ``j``, for any ``g``
    in `multipliers`.

    Attributes
    ----------
    samples : ndarray of int
    multipliers : MultiplierSet
    origins, origin_errors : ndarray of shape (samples, entries)
        The subgradients at ``g = 0``, and the sizes of their errors.
    rows : csr_array
    sample_of_row : ndarray of int
        For each row, the position of its sample in `samples`.
    """

    samples: Array
    multipliers: MultiplierSet
    origins: Array
    origin_errors: Array
    rows: csr_array
    sample_of_row: Array

    def least_sums(self, costs: Array) -> Array:
        """Return, for each sample, the least sum of ``costs[j] * g[j]`` over its rows. It can be infinite."""
        multipliers = self.multipliers
        if multipliers.is_polyhedral and not len(multipliers.joint_inequalities[0]):
            best = np.select([costs > 0, costs < 0], [multipliers.lower, multipliers.upper], 0.0)
        else:
            best = self._cheapest_multipliers(costs)
        return np.bincount(self.sample_of_row, costs * best, minlength=len(self.samples))

    def _cheapest_multipliers(self, costs: Array) -> Array:
        """Return the multipliers ``g`` that minimise ``costs @ g``, as a solver finds them."""
        # Each sample's costs are scaled to an absolute sum of 1, so that all are solved equally precisely.
        sums = np.bincount(self.sample_of_row, np.abs(costs))[self.sample_of_row]
        scaled_costs = costs / np.where(sums > 0, sums, 1.0)
        g = cp.Variable(len(costs))
        self.minimise(scaled_costs @ g, g)
        return g.value

    def minimise(self, objective: cp.Expression, g: cp.Variable) -> None:
        """Minimise a function of the multipliers `g` with Clarabel, and leave the solution in `g`."""
        problem = cp.Problem(cp.Minimize(objective), self.multipliers.constraints(g))
        for options in (PRECISE_OPTIONS, {}):
            if solve_quietly(problem, solver=cp.CLARABEL, **options) == cp.OPTIMAL:
                return
        raise SolverError("Clarabel found no subgradient for a sample on a kink. Rescale the loss.")


def kink_groups(
    subgradients: Subgradients, free_rows: csr_array, influences: Array, errors: Array
) -> list[KinkGroup]:
    """Return the samples that lie on a kink, in groups.

    Parameters
    ----------
    subgradients : Subgradients
        With one function for each sample.
    free_rows : csr_array
        The free rows of `subgradients`, over all entries of the variables.
    influences, errors : ndarray of shape (samples, entries)
        The subgradients whose free multipliers are zero, and the sizes of their errors.
    """
    n_samples = subgradients.n_functions
    has_effect = np.diff(free_rows.indptr) > 0
    if not has_effect.any():
        return []
    # With the weights w on the samples and the free multipliers f, the constraints apply to on_samples @ w +
    # on_free @ f.
    on_samples = subgradients.multiplier_map[:, :n_samples]
    on_free = subgradients.multiplier_map[:, n_samples:]

    # The free multipliers fall into independent blocks. Find the blocks with an effect that each sample uses.
    row_blocks, free_blocks = block_labels(on_free, [cone.rows for cone in subgradients.cones])
    is_in_effective_block = np.isin(row_blocks, free_blocks[has_effect])
    block_of_row = selection_matrix(row_blocks, sum(on_free.shape), is_in_effective_block)
    uses_block = csr_array(abs(on_samples).T @ block_of_row)
    uses_block.eliminate_zeros()
    kinked = np.flatnonzero(np.diff(uses_block.indptr))

    # If no two samples share a block, all form one group. Otherwise each is a group of its own, so that each
    # can choose its own multipliers on a shared kink.
    if np.bincount(uses_block.indices, minlength=1).max() <= 1:
        sample_sets = [kinked]
    else:
        sample_sets = list(kinked[:, None])
    groups = []
    for samples in sample_sets:
        # Find the free multipliers that this group uses, and the position in the group of each one's sample.
        sample_of_block = np.full(uses_block.shape[1], -1)
        sample_of_block[uses_block[samples].indices] = row_of_entries(uses_block[samples])
        used = np.flatnonzero(sample_of_block[free_blocks] >= 0)
        sample_of_free = sample_of_block[free_blocks[used]]

        constant = on_samples[:, samples].sum(axis=1)
        scale = np.abs(constant).max(initial=0) or 1.0
        multipliers = MultiplierSet(
            constant / scale, on_free[:, used], subgradients.nonnegative, subgradients.cones, has_effect[used]
        )
        rows = scale * free_rows[used]
        # `multipliers` writes f as origin + g @ basis, and g[k] stands in the place of f[sources[k]]. So each
        # influence is moved to that origin.
        origins = csr_array(selection_matrix(sample_of_free, len(samples), multipliers.origin).T)
        at_origin = influences[samples] + (origins @ rows).toarray()
        term_sizes = np.abs(influences[samples]) + (abs(origins) @ abs(rows)).toarray()
        groups.append(
            KinkGroup(
                samples,
                multipliers,
                origins=at_origin,
                origin_errors=errors[samples] + SUM_ROUNDING * term_sizes,
                rows=csr_array(multipliers.basis @ rows),
                sample_of_row=sample_of_free[multipliers.sources],
            )
        )
    return groups

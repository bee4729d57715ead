"""Choose the subgradient of least norm for each sample that lies on a kink of its loss.

A depth needs one influence for each sample, but a sample on a kink has a whole set of subgradients. The
element of least norm is unique, and it is zero exactly if the candidate minimises that sample's loss.

Finding it is a constrained least-squares problem in the free multipliers. If their set is a polyhedron, it is
solved for each sample by bounded-variable least squares. A *joint* inequality, which holds several
multipliers and so is no bound, needs the method of multipliers on top of that. Any other set goes to
Clarabel, for all samples of a `KinkGroup` at once. `sample_influences` calls this module.
"""

import cvxpy as cp
import numpy as np
import scipy.optimize
from scipy.sparse import csr_array

from depthmodel.derivation.kinks import KinkGroup
from depthmodel.derivation.sparse_arrays import positions_by_label, row_of_entries, selection_matrix
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, CONIC_ACCURACY, ROUNDING

# The method of multipliers adds each joint inequality to the least squares as a row with this weight. Each of
# its rounds divides the error by about the square of the weight.
_INEQUALITY_WEIGHT = 100
# The method of multipliers takes this many rounds, which at that rate is enough to reach rounding.
_N_MULTIPLIER_ROUNDS = 5
# Bounded least squares may change its active set this often. SciPy's default is too few at a degenerate
# vertex of the polyhedron.
_MAX_ACTIVE_SET_CHANGES = 1000


def least_norm_subgradients(group: KinkGroup) -> tuple[Array, Array]:
    """Return each sample's subgradient of least norm, and the sizes of its errors."""
    solve = _least_norm_in_polyhedron if group.multipliers.is_polyhedral else _least_norm_in_cones
    subgradients, errors = solve(group)
    return subgradients, group.origin_errors + errors


def _least_norm_in_polyhedron(group: KinkGroup) -> tuple[Array, Array]:
    """Add to each origin the combination of its rows that makes it shortest. Also estimate the errors."""
    multipliers = group.multipliers
    sample_of_row = group.sample_of_row
    influences = group.origins.copy()
    errors = np.zeros(influences.shape)
    constants, inequalities = multipliers.joint_inequalities
    sample_of_inequality = sample_of_row[inequalities.indices[inequalities.indptr[:-1]]]
    for positions in positions_by_label(sample_of_row):
        sample = sample_of_row[positions[0]]
        steps = group.rows[positions].toarray()
        lower = multipliers.lower[positions]
        upper = multipliers.upper[positions]
        scale = np.abs(steps).max() or 1.0
        if len(positions) == 1:  # With one weight, the answer is the clipped least-squares coefficient.
            weights = np.clip(-(steps / scale) @ influences[sample] / np.sum(steps**2 / scale), lower, upper)
        else:
            relevant = np.flatnonzero(sample_of_inequality == sample)
            weights = _constrained_least_squares(
                steps.T / scale,
                -influences[sample] / scale,
                lower,
                upper,
                constants[relevant],
                inequalities[relevant][:, positions].toarray(),
            )
        influences[sample] += weights @ steps
        # The weights are scaled to size 1. So even a weight that should be zero has the rounding error of 1.
        errors[sample] = AGREEMENT_RTOL * max(np.abs(weights).max(), 1) * np.abs(steps).sum(axis=0)
    return influences, errors


def _constrained_least_squares(
    matrix: Array, target: Array, lower: Array, upper: Array, constants: Array, inequalities: Array
) -> Array:
    """Minimise ``norm(matrix @ x - target)`` within bounds, subject to ``constants + inequalities @ x >= 0``.

    SciPy handles only bounds. So each inequality becomes an equation with a nonnegative surplus variable, and
    the method of multipliers (the augmented Lagrangian method) enforces the equations.
    """
    n_inequalities = len(constants)
    penalty_rows = _INEQUALITY_WEIGHT * np.hstack([inequalities, -np.eye(n_inequalities)])
    system = np.vstack([np.hstack([matrix, np.zeros((len(matrix), n_inequalities))]), penalty_rows])
    bounds = (np.r_[lower, np.zeros(n_inequalities)], np.r_[upper, np.full(n_inequalities, np.inf)])
    penalty_target = -_INEQUALITY_WEIGHT * constants
    for _ in range(_N_MULTIPLIER_ROUNDS):
        fit = scipy.optimize.lsq_linear(
            system, np.r_[target, penalty_target], bounds, "bvls", ROUNDING, max_iter=_MAX_ACTIVE_SET_CHANGES
        )
        if not n_inequalities:
            break
        penalty_target = penalty_target - (penalty_rows @ fit.x + _INEQUALITY_WEIGHT * constants)
    return fit.x[: len(lower)]


def _least_norm_in_cones(group: KinkGroup) -> tuple[Array, Array]:
    """Do what `_least_norm_in_polyhedron` does, for any set of multipliers, by conic programs.

    Minimising the norms finds precisely which samples can reach zero. Minimising their squares is more
    precise for the other samples, so both programs are solved.
    """
    influences = group.origins
    rows = group.rows
    sample_of_row = group.sample_of_row
    n_samples, n_entries = influences.shape
    row_sizes = (selection_matrix(sample_of_row, n_samples).T @ abs(rows)).toarray()
    scales = np.maximum(row_norms(influences), row_norms(row_sizes))
    scales[scales == 0] = 1
    # Each row is scaled, and shifted to the columns of its sample in the flattened array of all influences.
    sample = sample_of_row[row_of_entries(rows)]
    entries = (rows.data / scales[sample], rows.indices + n_entries * sample, rows.indptr)
    weights = cp.Variable(len(sample_of_row))
    additions = csr_array(entries, (weights.size, influences.size)).T @ weights
    scaled = influences / scales[:, None] + cp.reshape(additions, influences.shape, "C")

    def minimiser(objective: cp.Expression) -> Array:
        group.minimise(objective, weights)
        return scaled.value

    is_zero = row_norms(minimiser(cp.sum(cp.norm(scaled, 2, axis=1)))) <= CONIC_ACCURACY
    if is_zero.all():
        shortest = 0 * influences
    else:
        shortest = minimiser(cp.sum_squares(scaled)) * scales[:, None]
    return np.where(is_zero[:, None], 0, shortest), np.where(is_zero[:, None], 0, CONIC_ACCURACY * row_sizes)

"""Find the general solution of sparse homogeneous linear equations, by Gaussian elimination.

`faces` has multipliers that must meet some equations, and also lie in cones. An orthonormal basis of the
solutions would mix the multipliers, and hide that their set is, say, a box. Elimination instead solves for
some of the unknowns, and leaves the others free as they are.

For example, take ``x[0] - x[1] - x[2] == 0`` with ``x[0]`` given. Solving for ``x[1]`` leaves ``x[2]`` free,
and the general solution is the matrix that takes ``(x[0], x[2])`` to ``(x[0], x[0] - x[2], x[2])``.

Each round first looks for pivots that can be read off the pattern of the nonzeros. If there are none, it
factorises each independent block of the equations by a dense QR decomposition with column pivoting.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from depthmodel.derivation.sparse_arrays import (
    diagonal,
    largest_terms,
    positions_by_label,
    pruned_product,
    row_of_entries,
    selection_matrix,
    stack_rows,
    used_columns,
)
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_labels
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL

# The equations are scaled to entries of about 1, and the following thresholds are absolute.
# A smaller entry than this is no safe pivot, and is left to the QR decomposition.
_MIN_PIVOT = 1e-3
# A smaller diagonal entry of the QR decomposition counts as zero. The coefficients are far more accurate,
# since `faces` refines a solver's solution by Newton's method.
_RANK_TOL = 1e-8
# The equations have no solution if an entry larger than this is left after the elimination.
_MAX_RESIDUAL = 10 * _RANK_TOL
# A smaller entry of an equation that the QR decomposition has solved is rounding, and is dropped.
_MIN_SOLVED_ENTRY = DEPENDENCE_RTOL / 100


def general_solution(system: csr_array, n_given: int, priority_to_stay_free: Array) -> csr_array | None:
    """Solve ``system @ vector == 0`` for any values of the first `n_given` entries of the vector.

    Return the matrix that takes the given entries, followed by the entries that stay free, to the whole
    vector. Return None if some given values have no solution. Where one equation can be solved for any of
    several entries that occur nowhere else, it is solved for the entry of least `priority_to_stay_free`.
    """
    size = system.shape[1]
    solution = diagonal(np.ones(size))
    is_eliminated = np.zeros(size, dtype=bool)
    while (on_unknowns := system[:, n_given:]).nnz:
        rows, columns = _singleton_pivots(on_unknowns, priority_to_stay_free[n_given:])
        if len(rows):
            columns = columns + n_given
            pivot_rows = diagonal(1 / system[rows, columns].ravel()) @ system[rows]
        else:
            columns, pivot_rows = _qr_pivots(system, n_given)
            if not len(columns):
                break
        # Each pivot row reads x[column] + rest = 0. The substitution replaces x[column] by -rest, and leaves
        # the other entries as they are.
        substitution = csr_array(diagonal(np.ones(size)) - selection_matrix(columns, size).T @ pivot_rows)
        is_eliminated[columns] = True
        substitution = substitution @ diagonal(~is_eliminated)
        system = pruned_product(system, substitution)
        solution = pruned_product(solution, substitution)
    if largest_terms(system).max(initial=0) > _MAX_RESIDUAL:
        return None
    return solution[:, np.flatnonzero(~is_eliminated)]


def _singleton_pivots(matrix: csr_array, priority_to_stay_free: Array) -> tuple[Array, Array]:
    """Return the rows and the columns of pivots that can all be eliminated at once.

    They are the entries that are alone in their row, or if there are none, those alone in their column. No
    two of them share a row or a column.
    """
    rows = row_of_entries(matrix)
    columns = matrix.indices
    is_large = np.abs(matrix.data) > _MIN_PIVOT
    chosen = np.flatnonzero(is_large & (np.diff(matrix.indptr)[rows] == 1))
    if len(chosen):
        chosen = chosen[np.unique(columns[chosen], return_index=True)[1]]
    else:
        chosen = np.flatnonzero(is_large & (np.bincount(columns)[columns] == 1))
        chosen = chosen[np.argsort(priority_to_stay_free[columns[chosen]], kind="stable")]
        chosen = chosen[np.unique(rows[chosen], return_index=True)[1]]
    return rows[chosen], columns[chosen]


def _qr_pivots(system: csr_array, n_given: int) -> tuple[Array, csr_array]:
    """Return the columns of the pivots, and for each an equation with 1 there and 0 at the other pivots."""
    pivots = [np.zeros(0, dtype=int)]
    pivot_rows = []
    row_blocks = block_labels(system[:, n_given:])[0]
    for rows in positions_by_label(row_blocks):
        block = system[rows]
        used = np.flatnonzero(used_columns(block))
        entries = block[:, used].toarray()
        unknown = np.flatnonzero(used >= n_given)
        if len(unknown):
            Q, R, order = scipy.linalg.qr(entries[:, unknown], mode="economic", pivoting=True)
            rank = int((np.abs(np.diag(R)) > _RANK_TOL).sum())
            solved = np.linalg.solve(R[:rank, :rank], Q[:, :rank].T @ entries)
            solved[np.abs(solved) < _MIN_SOLVED_ENTRY] = 0
            pivots.append(used[unknown[order[:rank]]])
            pivot_rows.append(csr_array(solved) @ selection_matrix(used, system.shape[1]))
    return np.concatenate(pivots), stack_rows(pivot_rows, system.shape[1])

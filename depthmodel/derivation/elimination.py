"""Solve sparse linear equalities for some unknowns, and leave the others free as they are."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from depthmodel.derivation.sparse_arrays import (
    components,
    diagonal,
    groups,
    largest_terms,
    picking,
    product,
    row_of_entries,
    stacked,
    used_columns,
)
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import DEPENDENCE

_LEAST_PIVOT = 1e-3  # A smaller one is left to the dense factorisation.
_RANK_TOL = 1e-8  # The rows have size 1, and a polished face is far more accurate than this.


def general_solution(system: csr_array, given: int, reluctance: Array) -> csr_array | None:
    """Solve ``system @ vector == 0``, whose first `given` entries are given.

    Return the matrix that takes those entries, and then the free ones, to the whole vector; or None if there
    is no solution. Entries of a higher `reluctance` are left free if there is a choice.
    """
    size = system.shape[1]
    solution, is_solved = diagonal(np.ones(size)), np.zeros(size, dtype=bool)
    while (unknown := system[:, given:]).nnz:
        rows, columns = _simple_pivots(unknown, reluctance[given:])
        if len(rows):
            columns = columns + given
            solved = diagonal(1 / system[rows, columns].ravel()) @ system[rows]
        else:
            columns, solved = _factorised(system, given)
            if not len(columns):
                break
        substitution = csr_array(diagonal(np.ones(size)) - picking(columns, size).T @ solved)
        is_solved[columns] = True
        substitution = substitution @ diagonal(~is_solved)
        system = product(system, substitution, DEPENDENCE)
        solution = product(solution, substitution, DEPENDENCE)
    if largest_terms(system).max(initial=0) > 10 * _RANK_TOL:
        return None
    return solution[:, np.flatnonzero(~is_solved)]


def _simple_pivots(unknown: csr_array, reluctance: Array) -> tuple[Array, Array]:
    """Return pivots that do not meet: from rows with one unknown, or else from unknowns in one row."""
    rows, columns, is_large = row_of_entries(unknown), unknown.indices, np.abs(unknown.data) > _LEAST_PIVOT
    chosen = np.flatnonzero(is_large & (np.diff(unknown.indptr)[rows] == 1))
    if len(chosen):
        chosen = chosen[np.unique(columns[chosen], return_index=True)[1]]
    else:
        chosen = np.flatnonzero(is_large & (np.bincount(columns)[columns] == 1))
        chosen = chosen[np.argsort(reluctance[columns[chosen]], kind="stable")]
        chosen = chosen[np.unique(rows[chosen], return_index=True)[1]]
    return rows[chosen], columns[chosen]


def _factorised(system: csr_array, given: int) -> tuple[Array, csr_array]:
    """Return pivots' columns and the reduced rows, from a pivoted QR of each independent block."""
    pivots, reduced = [np.zeros(0, dtype=int)], []
    for rows in groups(components(system[:, given:])[0]):
        block = system[rows]
        used = np.flatnonzero(used_columns(block))
        entries, unknown = block[:, used].toarray(), np.flatnonzero(used >= given)
        if len(unknown):
            turn, triangle, order = scipy.linalg.qr(entries[:, unknown], mode="economic", pivoting=True)
            rank = int((np.abs(np.diag(triangle)) > _RANK_TOL).sum())
            solved = np.linalg.solve(triangle[:rank, :rank], turn[:, :rank].T @ entries)
            solved[np.abs(solved) < DEPENDENCE / 100] = 0
            pivots.append(used[unknown[order[:rank]]])
            reduced.append(csr_array(solved) @ picking(used, system.shape[1]))
    return np.concatenate(pivots), stacked(reduced, system.shape[1])

"""Small operations on SciPy's sparse arrays, for all stages of a derivation.

A derivation builds many small matrices in compressed sparse row (CSR) form. SciPy's general functions for
stacking and indexing have a large overhead on each call, so most of these helpers work directly on the
arrays ``data``, ``indices`` and ``indptr`` of that form.
"""

import numpy as np
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import summing_matrix
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL


def selection_matrix(indices: Array, size: int, factors: Array | float = 1.0) -> csr_array:
    """Return the matrix that takes a vector of `size` entries to ``factors * vector[indices]``."""
    return summing_matrix(np.reshape(indices, (-1, 1)), size, np.reshape(factors, (-1, 1)))


def embed(matrix: csr_array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Return a matrix of `shape` that holds `matrix` at these `rows` and `columns`, and zeros elsewhere.

    The `rows` must be in increasing order.
    """
    if matrix.shape == shape and np.array_equal(columns, np.arange(shape[1])):
        return matrix
    counts = np.zeros(shape[0] + 1, dtype=int)
    counts[rows + 1] = np.diff(matrix.indptr)
    return csr_array((matrix.data.copy(), columns[matrix.indices], counts.cumsum()), shape=shape)


def diagonal(entries: Array) -> csr_array:
    """Return the diagonal matrix with these entries."""
    return selection_matrix(np.arange(len(entries)), len(entries), entries)


def stack_rows(blocks: list[csr_array], width: int) -> csr_array:
    """Put matrices below each other, and pad each on the right with zeros up to `width` columns."""
    if len(blocks) == 1 and blocks[0].shape[1] == width:
        return blocks[0]
    entries = np.concatenate([np.zeros(0), *(block.data for block in blocks)])
    columns = np.concatenate([np.zeros(0, dtype=np.int32), *(block.indices for block in blocks)])
    counts = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    return csr_array((entries, columns, counts.cumsum()), shape=(len(counts) - 1, width))


def row_of_entries(matrix: csr_array) -> Array:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_scaling(matrix: csr_array) -> csr_array:
    """Return the diagonal matrix that divides each nonzero row by its largest absolute entry."""
    largest = largest_terms(matrix)
    return diagonal(1 / np.where(largest > 0, largest, 1))


def normalise_rows(matrix: csr_array) -> csr_array:
    """Divide each nonzero row by its largest absolute entry."""
    return row_scaling(matrix) @ matrix


def largest_terms(matrix: csr_array, column_factors: Array | None = None) -> Array:
    """Return each row's largest absolute entry, after multiplying the columns by any `column_factors`."""
    terms = np.abs(matrix.data)
    if column_factors is not None:
        terms = terms * column_factors[matrix.indices]
    return row_maxima(matrix, terms)


def row_maxima(matrix: csr_array, terms: Array) -> Array:
    """Return the largest term in each row, given a term for each stored entry. An empty row gives 0."""
    largest = np.zeros(matrix.shape[0])
    has_entries = np.diff(matrix.indptr) > 0
    largest[has_entries] = np.maximum.reduceat(terms, matrix.indptr[:-1][has_entries])
    return largest


def used_columns(matrix: csr_array) -> Array:
    """Return a mask of the columns that have a nonzero entry."""
    return np.bincount(matrix.indices[matrix.data != 0], minlength=matrix.shape[1]) > 0


def pruned_product(left: csr_array, right: csr_array) -> csr_array:
    """Return ``left @ right``, without the entries whose terms cancel to within `DEPENDENCE_RTOL`."""
    result = left @ right
    return csr_array(result.multiply(abs(result) > DEPENDENCE_RTOL * (abs(left) @ abs(right))))


def positions_by_label(labels: Array) -> list[Array]:
    """Return the positions at which each distinct label occurs, in increasing order of the labels."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

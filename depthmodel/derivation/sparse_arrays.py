"""Small helpers for SciPy's sparse arrays."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import sums
from depthmodel.utilities.array_types import Array


def picking(indices: Array, size: int, slopes: Array | float = 1.0) -> csr_array:
    """Return the matrix that takes a vector of `size` entries to ``slopes * vector[indices]``."""
    return sums(np.reshape(indices, (-1, 1)), size, np.reshape(slopes, (-1, 1)))


def placed(matrix: csr_array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Move the rows and the columns of a matrix to their places in a larger one. The `rows` must rise."""
    if matrix.shape == shape and np.array_equal(columns, np.arange(shape[1])):
        return matrix
    counts = np.zeros(shape[0] + 1, dtype=int)
    counts[rows + 1] = np.diff(matrix.indptr)
    return csr_array((matrix.data.copy(), columns[matrix.indices], counts.cumsum()), shape=shape)


def diagonal(entries: Array) -> csr_array:
    """Return a diagonal matrix."""
    return picking(np.arange(len(entries)), len(entries), entries)


def stacked(blocks: list[csr_array], width: int) -> csr_array:
    """Put matrices below each other, with columns of zeros added up to `width`."""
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
    """Return the diagonal matrix that divides each row that is not zero by its largest absolute entry."""
    lengths = largest_terms(matrix)
    return diagonal(1 / np.where(lengths > 0, lengths, 1))


def normalised(matrix: csr_array) -> csr_array:
    """Apply a matrix's own `row_scaling`."""
    return row_scaling(matrix) @ matrix


def largest_terms(matrix: csr_array, sizes: Array | None = None) -> Array:
    """Return each row's largest absolute entry, with the columns times any `sizes`."""
    terms = np.abs(matrix.data) if sizes is None else np.abs(matrix.data) * sizes[matrix.indices]
    return row_maxima(matrix, terms)


def row_maxima(matrix: csr_array, terms: Array) -> Array:
    """Return the largest term in each row, given one for each stored entry. An empty row has 0."""
    largest, is_filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    largest[is_filled] = np.maximum.reduceat(terms, matrix.indptr[:-1][is_filled])
    return largest


def used_columns(matrix: csr_array) -> Array:
    """Tell which columns have a nonzero entry."""
    return np.bincount(matrix.indices[matrix.data != 0], minlength=matrix.shape[1]) > 0


def product(left: csr_array, right: csr_array, rtol: float) -> csr_array:
    """Multiply, and drop the entries whose terms cancel to within `rtol`."""
    result = left @ right
    return csr_array(result.multiply(abs(result) > rtol * (abs(left) @ abs(right))))


def groups(labels: Array) -> list[Array]:
    """Return the positions of each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []


def components(matrix: csr_array, bundles: Sequence[Array] = ()) -> tuple[Array, Array]:
    """Label the rows and the columns, such that a nonzero entry, or a bundle of rows, has one label."""
    count, size = matrix.shape
    first = np.arange(count)
    for rows in bundles:
        first[rows] = rows[0]
    links = stacked([csr_array((size, 0)), csr_array(picking(first, count).T @ abs(matrix))], count + size)
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return labels[size:][first], labels[:size]

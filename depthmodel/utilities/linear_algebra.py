"""Small pieces of linear algebra and convex geometry that many modules share.

Throughout the package, vectors are stacked as the rows of an array. This module flattens arrays into such
vectors (`ArrayLayout`), normalises them at any scale (`row_norms`, `unit_rows`), and finds their span. It
splits a sparse matrix into independent blocks. It also wraps two standard problems that SciPy solves: the
point of a convex hull that is nearest to the origin, by nonnegative least squares, and the Chebyshev centre
of a polyhedron, by a linear program.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph

from depthmodel.errors import SolverError
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL

# Norms between this number and its inverse have squares that are well within the range of float64.
_MAX_SAFE_NORM = np.float64(1e140)
# The iterations of nonnegative least squares for each row. This is ten times SciPy's default, which rows that
# nearly repeat can use up.
_NNLS_ITERATIONS_PER_ROW = 30


@dataclass(frozen=True)
class ArrayLayout:
    """Maps arrays of one shape to real vectors and back.

    The vector holds the real parts of the entries in C order, followed by any imaginary parts.
    """

    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def size(self) -> int:
        """The number of real coordinates."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def flatten(self, array: Array) -> Array:
        """Return the vector of an array. Any leading axes, which number several arrays, are kept."""
        array = np.asarray(array)
        flat = array.reshape(*array.shape[: array.ndim - len(self.shape)], math.prod(self.shape))
        if self.is_complex:
            return np.concatenate([flat.real, flat.imag], axis=-1)
        return flat.real

    def restore(self, flat: Array) -> Array:
        """Return the array of a vector, as the inverse of `flatten`. Autograd can differentiate this."""
        if self.is_complex:
            flat = flat[..., : self.size // 2] + 1j * flat[..., self.size // 2 :]
        return flat.reshape((*flat.shape[:-1], *self.shape))


def consecutive_slices(sizes: list[int]) -> list[slice]:
    """Return the slice of each block, if blocks of the given sizes lie end to end."""
    ends = itertools.accumulate(sizes)
    return [slice(end - size, end) for size, end in zip(sizes, ends)]


def block_slices(count: int, length: int) -> Iterator[slice]:
    """Yield slices that cut `count` items into consecutive blocks of `length` items, or of at least 1."""
    length = max(length, 1)
    return (slice(start, start + length) for start in range(0, count, length))


def block_labels(matrix: scipy.sparse.csr_array, linked_rows: Sequence[Array] = ()) -> tuple[Array, Array]:
    """Split a matrix into independent blocks, and return the block of each row and of each column.

    The blocks are the connected components of the graph in which a nonzero entry joins its row and its
    column. The rows of each array in `linked_rows`, such as those of one cone, share a block too.
    """
    n_rows, n_columns = matrix.shape
    # Linked rows are merged into the first of them. The graph's nodes are the columns and then the rows.
    merged_row = np.arange(n_rows)
    for rows in linked_rows:
        merged_row[rows] = rows[0]
    entry_rows, entry_columns = matrix.nonzero()
    edges = (n_columns + merged_row[entry_rows], entry_columns)
    n_nodes = n_columns + n_rows
    graph = scipy.sparse.csr_matrix((np.ones(len(entry_rows)), edges), shape=(n_nodes, n_nodes))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return labels[n_columns:][merged_row], labels[:n_columns]


def row_norms(rows: Array) -> Array:
    """Return Euclidean norms along the last axis, without overflow or underflow."""
    norms = _plain_norms(rows)
    if not rows.size or _are_safe(norms):
        return norms
    # A row whose squares may have overflowed or underflowed is first divided by its largest entry.
    norms = np.array(norms)
    is_unsafe = ~((norms > 1 / _MAX_SAFE_NORM) & (norms < _MAX_SAFE_NORM))
    unsafe_rows = rows[is_unsafe]
    if np.count_nonzero(unsafe_rows):
        sizes = np.abs(unsafe_rows).max(axis=-1)
        scaled = unsafe_rows / np.where(sizes > 0, sizes, 1)[:, None]
        norms[is_unsafe] = sizes * np.linalg.norm(scaled, axis=-1)
    return norms[()]


def unit_rows(rows: Array) -> Array:
    """Return the rows scaled to norm 1. A zero row stays zero."""
    norms = row_norms(rows)
    return rows / (norms + (norms == 0))[..., None]


def _plain_norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("...j,...j->...", rows, rows))


def _are_safe(norms: Array) -> bool:
    """Tell whether all norms lie in the range in which their squares neither overflow nor underflow."""
    # On short arrays `argmin` and `argmax` are several times faster than `min` and `max`.
    return norms.item(norms.argmin()) > 1 / _MAX_SAFE_NORM and norms.item(norms.argmax()) < _MAX_SAFE_NORM


def span_and_complement(rows: Array, tolerance: float = DEPENDENCE_RTOL) -> tuple[Array, Array]:
    """Return orthonormal bases, as rows, of the span of `rows` and of its orthogonal complement.

    A singular value of at most `tolerance` is taken to be zero, so the rows should have norms of about 1.
    """
    if not len(rows):
        return rows, np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = int((values > tolerance).sum())
    return vectors[:rank], vectors[rank:]


def random_normals(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the unit normals of `count` hyperplanes, each through some random rows."""
    points = rows[rng.integers(len(rows), size=(count, rows.shape[1]))]
    return np.linalg.qr((points[:, 1:] - points[:, :1]).mT, "complete").Q[..., -1]


def nearest_in_hull(rows: Array) -> tuple[Array, Array] | None:
    """Find the point of the rows' convex hull that is nearest to the origin, up to a positive factor.

    This minimises ``|shares @ rows|**2 + (sum(shares) - 1)**2`` over nonnegative shares. They add up to 1 if
    the hull holds the origin, and otherwise to less. Return the shares and the point ``shares @ rows``, or
    None if the solver gave only zeros.
    """
    size = rows.shape[1]
    system = np.vstack([rows.T, np.ones(len(rows))])
    right_side = np.zeros(size + 1)
    right_side[-1] = 1
    try:
        shares = scipy.optimize.nnls(system, right_side, maxiter=_NNLS_ITERATIONS_PER_ROW * len(rows))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        # Older versions of SciPy give up on rows that nearly repeat.
        shares = scipy.optimize.lsq_linear(system, right_side, (0, np.inf), method="bvls").x.clip(0)
    if not shares.any():
        return None
    return shares, shares @ rows


def chebyshev_centre(
    normals: Array, limits: Array, needs_clearance: Array | bool = True, reach: float | None = None
) -> tuple[Array, float, Array]:
    """Find the point that maximises the least *clearance* ``limits - normals @ point`` of some inequalities.

    For unit normals this is the centre of the largest ball inside the polyhedron. `SolverError` is raised if
    the linear program has no solution.

    Parameters
    ----------
    normals : ndarray of shape (inequalities, size)
    limits : ndarray of shape (inequalities,)
    needs_clearance : ndarray of bool, or bool
        Whether each inequality's clearance is to be maximised. The other inequalities only have to hold.
    reach : float, optional
        A bound on the absolute value of each entry of the point.

    Returns
    -------
    point : ndarray of shape (size,)
    clearance : float
        The least clearance at the point. It is negative if the inequalities cannot all hold.
    multipliers : ndarray of shape (inequalities,)
    """
    count, size = normals.shape
    # The unknowns are the point and then its least clearance.
    cost = np.r_[np.zeros(size), -1]
    rows = np.c_[normals, np.ones(count) * needs_clearance]
    bounds: list[tuple[float | None, float | None]] = [(None, None)] * (size + 1)
    if reach is not None:
        bounds[:size] = [(-reach, reach)] * size
    solution = scipy.optimize.linprog(cost, A_ub=rows, b_ub=limits, bounds=bounds)
    if not solution.success:
        raise SolverError(f"HiGHS found no centre of a region: {solution.message}")
    return solution.x[:-1], solution.x[-1], np.maximum(-solution.ineqlin.marginals, 0)

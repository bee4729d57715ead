"""Small linear algebra on vectors that are stacked as rows."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from depthmodel.errors import SolverError
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import DEPENDENCE

_SAFE_NORM = np.float64(1e140)  # Its square, and that of its inverse, are well within float64.
_NNLS_STEPS = 30  # For each row: ten times SciPy's default, which rows that nearly repeat can use up.


@dataclass(frozen=True)
class ArrayLayout:
    """The entries of an array in C order: the real parts, then any imaginary parts."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def size(self) -> int:
        """The number of real coordinates."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def flatten(self, array: Array) -> Array:
        """Return the coordinates of an array, or of a stack of them."""
        array = np.asarray(array)
        flat = array.reshape(*array.shape[: array.ndim - len(self.shape)], math.prod(self.shape))
        return np.concatenate([flat.real, flat.imag], axis=-1) if self.is_complex else flat.real

    def restore(self, flat: Array) -> Array:
        """Invert `flatten`. Autograd can trace this."""
        if self.is_complex:
            flat = flat[..., : self.size // 2] + 1j * flat[..., self.size // 2 :]
        return flat.reshape((*flat.shape[:-1], *self.shape))


def consecutive_slices(sizes: list[int]) -> list[slice]:
    """Lay blocks of the given sizes end to end."""
    ends = itertools.accumulate(sizes)
    return [slice(end - size, end) for size, end in zip(sizes, ends)]


def runs(count: int, length: int) -> Iterator[slice]:
    """Cut `count` items into consecutive runs of a length, which is taken as 1 at least."""
    length = max(length, 1)
    return (slice(start, start + length) for start in range(0, count, length))


def row_norms(rows: Array) -> Array:
    """Return Euclidean norms along the last axis, without overflow or underflow."""
    norms = _plain_norms(rows)
    if not rows.size or _are_safe(norms):
        return norms
    norms = np.array(norms)
    is_unsafe = ~((norms > 1 / _SAFE_NORM) & (norms < _SAFE_NORM))
    unsafe = rows[is_unsafe]
    if np.count_nonzero(unsafe):
        sizes = np.abs(unsafe).max(axis=-1)
        norms[is_unsafe] = sizes * np.linalg.norm(unsafe / np.where(sizes > 0, sizes, 1)[:, None], axis=-1)
    return norms[()]


def unit_rows(rows: Array) -> Array:
    """Scale each nonzero row to norm 1."""
    norms = row_norms(rows)
    return rows / (norms + (norms == 0))[..., None]


def _plain_norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("...j,...j->...", rows, rows))


def _are_safe(norms: Array) -> bool:
    """Tell that no square can have left the range of its type, and that no norm is zero."""
    # On short arrays `argmin` and `argmax` are several times faster than `min` and `max`.
    return norms.item(norms.argmin()) > 1 / _SAFE_NORM and norms.item(norms.argmax()) < _SAFE_NORM


def span_and_complement(rows: Array, tolerance: float = DEPENDENCE) -> tuple[Array, Array]:
    """Return orthonormal rows that span `rows`, and those that span the rest of the space."""
    if not len(rows):
        return rows, np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = int((values > tolerance).sum())
    return vectors[:rank], vectors[rank:]


def random_normals(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the unit normals of `count` hyperplanes, each through some random rows."""
    corners = rows[rng.integers(len(rows), size=(count, rows.shape[1]))]
    return np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT, "complete").Q[..., -1]


def nearest_in_hull(rows: Array) -> tuple[Array, Array] | None:
    """Return shares of the rows and their mixture, which is a multiple of the hull's shortest vector."""
    system, target = np.vstack([rows.T, np.ones(len(rows))]), np.eye(1, rows.shape[1] + 1, rows.shape[1])[0]
    try:
        shares = scipy.optimize.nnls(system, target, maxiter=_NNLS_STEPS * len(rows))[0]
    except (RuntimeError, np.linalg.LinAlgError):  # Older SciPy gives up on rows that nearly repeat.
        shares = scipy.optimize.lsq_linear(system, target, (0, np.inf), method="bvls").x.clip(0)
    return (shares, shares @ rows) if shares.any() else None


def chebyshev_centre(
    normals: Array, limits: Array, is_cleared: Array | bool = True, reach: float | None = None
) -> tuple[Array, float, Array]:
    """Find the point with the most room in the inequalities ``normals @ point <= limits``.

    For unit normals this is the centre of the largest ball inside. An inequality for which `is_cleared` is
    false only has to hold, and may have no room. No entry of the point is larger in size than `reach`.

    Return the point, its least room, and each inequality's multiplier. The room is negative if the
    inequalities cannot all hold. It raises `SolverError` if the linear program has no solution.
    """
    count, size = normals.shape
    # The unknowns are the point and then its room, which is to be maximised.
    cost = np.r_[np.zeros(size), -1]
    rows = np.c_[normals, np.ones(count) * is_cleared]
    bounds: list[tuple[float | None, float | None]] = [(None, None)] * (size + 1)
    if reach is not None:
        bounds[:size] = [(-reach, reach)] * size
    solution = scipy.optimize.linprog(cost, A_ub=rows, b_ub=limits, bounds=bounds)
    if not solution.success:
        raise SolverError(f"HiGHS found no centre of a region: {solution.message}")
    return solution.x[:-1], solution.x[-1], np.maximum(-solution.ineqlin.marginals, 0)

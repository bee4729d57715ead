"""The margins of a problem with a direction of rank one, written out as one small matrix for each sample.

This prepares the input of the proof in `rank_one`. The direction is ``a * u w'``, for two vectors and a
number ``a`` of either sign, and any other directions are gathered in ``c``. So each margin is a *form*,
bilinear in ``u`` and ``w``, plus a linear function of ``c``. The cost of that proof grows steeply with the
numbers of entries of ``u``, ``w`` and ``c``, so each is confined to the subspace on which some influence
acts. That changes no margin and keeps the rank.
"""

import math
from typing import NamedTuple

import numpy as np

from depthmodel.language.geometry.limits import RankLimit
from depthmodel.language.geometry.subspaces import Support
from depthmodel.solvers.coordinates.maps import DenseCoordinates
from depthmodel.solvers.coordinates.structure_preserving import StructurePreservingCoordinates
from depthmodel.solvers.precision import capped_tolerance, unrepresented_samples
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, row_span
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import WIDEST_TIE


class RankOneForms(NamedTuple):
    """The margins ``a * u @ matrices[i] @ w + other_rows[i] @ c`` of the samples with nonzero influences.

    A *point* holds ``u``, then ``w`` unless that is ``u``, then ``a`` and ``c``.

    Attributes
    ----------
    matrices : ndarray of shape (n, height, width)
    other_rows : ndarray of shape (n, len(c))
    tolerance : ndarray of shape (n,)
        A sample counts if its margin is at least ``-tolerance``. A negative tolerance marks a sample whose
        ties a bound must not count.
    weights : ndarray of shape (n,)
    base : float
        What the zero influences count along every direction.
    basis : ndarray
        The declared flat direction for each entry of a matrix, and then for each entry of ``c``, as rows.
    is_symmetric : bool
        Whether ``w`` is ``u``.
    """

    matrices: Array
    other_rows: Array
    tolerance: Array
    weights: Array
    base: float
    basis: Array
    is_symmetric: bool

    @property
    def point_size(self) -> int:
        """The length of a point."""
        _, height, width = self.matrices.shape
        factor_entries = height if self.is_symmetric else height + width
        return factor_entries + 1 + self.other_rows.shape[1]

    def multiply_out(self, points: Array) -> Array:
        """Return the entries of ``a * u w'`` and ``c`` for each point, with its parts scaled to 1-norm 1."""
        _, height, width = self.matrices.shape
        right_start = 0 if self.is_symmetric else height
        left = _with_unit_1_norm(points[:, :height])
        right = _with_unit_1_norm(points[:, right_start : right_start + width])
        rest = _with_unit_1_norm(points[:, right_start + width :])
        products = (rest[:, :1] * left)[:, :, None] * right[:, None]
        return np.hstack([products.reshape(len(points), -1), rest[:, 1:]])

    def lift(self, point: Array) -> Array:
        """Return the declared flat direction that a point stands for."""
        return self.multiply_out(point[None])[0] @ self.basis


def _with_unit_1_norm(rows: Array) -> Array:
    return rows / np.abs(rows).sum(axis=1, keepdims=True)


@cached_on_problem
def rank_one_forms(problem: Subproblem) -> RankOneForms:
    """Return the margins of a preconditioned problem whose only limit is a rank of 1."""
    form = problem.form
    matrix_entries, limit = form.space.limits[0]
    assert isinstance(limit, RankLimit)
    size = math.prod(limit.shape)
    basis = _matrix_first_basis(problem, matrix_entries.start, size)

    dense = DenseCoordinates(form, basis)
    # These coordinates give each nonzero row the norm sqrt(dense.size), and here it gets the norm 1. So each
    # of the `row_factors` is the inverse of an influence's length.
    scale = np.sqrt(dense.size)
    row_factors = dense.gain / scale
    rows = dense.rows() / scale
    errors = dense.tolerance / scale + ROW_ROUNDING
    # The bound counts no tie of a sample that these coordinates cannot represent.
    unrepresented = unrepresented_samples(problem.with_changes(preconditioner=dense))
    is_unrepresented = np.isin(np.arange(len(rows)), unrepresented)
    is_nonzero = rows.any(axis=1)
    base = form.objective.tie * float(form.weights[~is_nonzero & ~is_unrepresented].sum())
    rows = rows[is_nonzero]
    errors = errors[is_nonzero]
    row_factors = row_factors[is_nonzero]

    matrices = rows[:, :size].reshape(-1, *limit.shape)
    left_axes = _spanning_axes(matrices.mT, errors)
    right_axes = left_axes
    if not limit.is_symmetric:
        right_axes = _spanning_axes(matrices, errors)
    other_axes = np.zeros((0, 0))
    if len(basis) > size:
        other_axes = _spanning_axes(rows[:, None, size:], errors)
    matrices = left_axes @ matrices @ right_axes.T

    # The error of a gross outlier can exceed a typical influence, or the vector that all influences
    # share. What looks like a tie of such a sample may be none, so the bound does not count that tie.
    shared_size = float(row_norms(basis @ form.influences.shared)) or np.inf
    typical_size = np.median(1 / row_factors) if len(row_factors) else 0
    has_large_error = errors > WIDEST_TIE * row_factors * min(shared_size, typical_size)
    must_be_positive = is_unrepresented[is_nonzero] | has_large_error
    if limit.is_symmetric and form.objective.tie < 1:
        # A singular form can touch zero without changing sign, and count less there than on either side.
        must_be_positive |= np.abs(np.linalg.eigvalsh(matrices)).min(axis=1) <= errors
    return RankOneForms(
        matrices=matrices,
        other_rows=rows[:, size:] @ other_axes.T,
        tolerance=np.where(must_be_positive, -errors, capped_tolerance(errors)),
        weights=form.weights[is_nonzero],
        base=base,
        basis=np.vstack([np.kron(left_axes, right_axes) @ basis[:size], other_axes @ basis[size:]]),
        is_symmetric=limit.is_symmetric,
    )


def _matrix_first_basis(problem: Subproblem, start: int, size: int) -> Array:
    """Return flat directions: one for each entry of the matrix, and then a basis of the other directions.

    The matrix has `size` entries, of which the first is at the position `start` of a flat direction.
    """
    space = problem.form.space
    coordinates = problem.coordinates
    assert isinstance(coordinates, StructurePreservingCoordinates)
    # An empty support sets the matrix to zero, which leaves the space of the other directions.
    others = space.within([Support(tangent, np.zeros(0)) for _, tangent in space.blocks if tangent.limit])
    other_axes = np.zeros((0, coordinates.size))
    if others.dimension and others.basis is not None:
        other_axes = np.linalg.qr(np.array([coordinates.locate(axis) for axis in others.basis]).T).Q.T
    return coordinates.lift(np.vstack([np.eye(size, coordinates.size, start), other_axes]))


def _spanning_axes(matrices: Array, errors: Array) -> Array:
    """Return at least one orthonormal axis, such that the axes span the rows of all the samples' matrices.

    Each matrix may be off by its error. If the rows span everything, the coordinate axes are returned.
    """
    _, n_rows, size = matrices.shape
    axes, _ = row_span(matrices.reshape(-1, size), np.repeat(capped_tolerance(errors), n_rows))
    if 0 < len(axes) < size:
        return axes
    return np.eye(max(len(axes), 1), size)

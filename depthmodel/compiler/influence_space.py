"""The influence space: the set of admissible directions.

Each *block* of a flat direction (see `direction_layout`) must lie in the tangent space of its manifold, or in
a plain linear space that is treated as one. The user's constraints cut that space further, by linear
equalities and by the inequalities of a polyhedral cone. The tangent spaces and the equalities define a linear
subspace, which is called the *linear hull*.

A tangent space `is_full` if every vector is tangent. It `has_exact_projection` if rounding cannot leave its
projection outside it, as for a full space or for the symmetric matrices.

`InfluenceSpace` projects onto the linear hull by projecting each block, and then removing the components
along the normals of the equalities. To reach the cone, it moves a direction towards a fixed interior point.
It finds that point by least squares, or else by a linear program. The program also reveals the implicit
equalities, which are inequalities that no direction meets strictly.
"""

import copy
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize

from depthmodel.errors import SolverError
from depthmodel.inputs.arrays import check_size
from depthmodel.language.geometry.tangent import (
    EXTRA_RANDOM_VECTORS,
    MAX_BASIS_ENTRIES,
    MAX_THIN_DIMENSION,
    TangentSpace,
)
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL, EPSILON, NEGLIGIBLE, ROUNDING

# This opens the error for a problem without any admissible direction, so that a caller can recognise it.
EMPTY_SPACE = "The set of allowed directions is empty"
# Above this many coordinates, the linear hull has a `basis` only if its dimension is low.
MAX_BASIS_SIZE = 400
# The rounding error of a projection, relative to the largest entry of its result.
_PROJECTION_RTOL = 32 * EPSILON
# After the equalities are imposed, a constrained entry below this fraction of the largest is set to zero.
_ZERO_RTOL = 4 * EPSILON
# If the step into a cone leaves less than this of a unit direction, the rest is mostly rounding.
_MIN_REMAINDER = 1e-6
# Least squares aims at the value 1 in every inequality. If it reaches this, no linear program is needed.
_MIN_CLEARANCE = 0.01
# The number of times that rows and columns are scaled in turn, to balance the coefficients of a cone.
_BALANCING_ROUNDS = 10


class InfluenceSpace:
    """The admissible directions ``z``: tangent, with ``equalities @ z == 0`` and ``cone @ z >= 0``.

    Projections are made in the *scaled coordinates* ``z / scale``, which even out the data's units. The scale
    maps each tangent space onto itself. A projection is orthogonal in those coordinates, except that a large
    block in a problem without constraints uses its manifold's own projection, which may be oblique.

    Attributes
    ----------
    blocks : list of (slice, TangentSpace)
        The coordinates and the tangent space of each block.
    scale : ndarray
        The unit of each coordinate.
    equalities, cone : ndarray
        One row for each constraint. Implicit equalities are moved from `cone` to `equalities`, so the cone
        has an interior within the linear hull.
    interior : ndarray
        A direction strictly inside the cone, or zero if there is no cone.
    limits : list of (slice, Limit)
        The blocks that are confined further, to sets that are not convex. No constraint involves them.
    size, tangent_dimension, dimension : int
        The number of coordinates, the dimension of the tangent spaces together, and that of the linear hull.
    """

    # Whether the admissible directions are only a part of this cone, as in a `RestrictedSpace`.
    is_restricted = False

    def __init__(
        self, blocks: list[tuple[slice, TangentSpace]], scale: Array, equalities: Array, cone: Array
    ) -> None:
        self.blocks = blocks
        self.scale = scale
        self.size = len(scale)
        self.equalities = equalities
        self.cone = cone
        self.limits = [(where, tangent.limit) for where, tangent in blocks if tangent.limit]
        # These are the blocks that need a projection, because their tangent space is a proper subspace.
        self._subspace_blocks = [(where, tangent) for where, tangent in blocks if not tangent.is_full]
        self._is_constrained = self._occurs_in(equalities) | self._occurs_in(cone)
        # These orthonormal rows span the normals of the equalities, in the scaled coordinates.
        self._normals = np.zeros((0, self.size))
        self._add_equalities(equalities)
        self.interior = np.zeros(self.size)
        if len(cone):
            self.interior = self._reduce_cone_and_find_interior()
        self._is_in_equality = self._occurs_in(self.equalities)
        self.tangent_dimension = sum(tangent.dimension for _, tangent in blocks)
        self.dimension = self.tangent_dimension - len(self._normals)

    @property
    def is_whole(self) -> bool:
        """Whether the linear hull is all of the ambient space."""
        return self.dimension == self.size

    @property
    def is_orthant(self) -> bool:
        """Whether the only constraints are signs of single coordinates, and there is at least one."""
        return self.is_whole and len(self.cone) > 0 and bool((np.count_nonzero(self.cone, axis=1) == 1).all())

    @property
    def has_ambient_metric(self) -> bool:
        """Whether the norm of a direction is the Euclidean norm of its coordinates."""
        return all(tangent.has_ambient_metric for _, tangent in self.blocks)

    @property
    def features(self) -> dict[str, str]:
        """The properties that a proof must declare to handle this space, each with its text for a refusal."""
        features = {limit.feature: f"its direction has {limit}" for _, limit in self.limits}
        if len(self.cone):
            features["cone"] = "it has a cone of directions"
        return features

    def with_inequalities(self, rows: Array) -> "InfluenceSpace":
        """Return the part of this space in which also ``rows @ z >= 0``."""
        return InfluenceSpace(self.blocks, self.scale, self.equalities, np.vstack([self.cone, rows]))

    def within(self, subspaces: list[TangentSpace]) -> "InfluenceSpace":
        """Return this space with the blocks that have a limit replaced, in order, by linear `subspaces`."""
        remaining = iter(subspaces)
        blocks = []
        for where, tangent in self.blocks:
            if tangent.limit:
                tangent = next(remaining)
            blocks.append((where, tangent))
        return InfluenceSpace(blocks, self.scale, self.equalities, self.cone)

    def without_cone(self) -> "InfluenceSpace":
        """Return this space without its inequalities."""
        hull = copy.copy(self)
        hull.cone = self.cone[:0]
        hull.interior = np.zeros(self.size)
        return hull

    def project(self, directions: Array) -> Array:
        """Project each row onto the linear hull."""
        if self.is_whole:
            return directions
        return self.project_scaled(directions / self.scale) * self.scale

    def truncate(self, directions: Array) -> Array:
        """Give rows of the linear hull their declared nonzeros, rank and symmetry, as exactly as possible."""
        exact = [(where, tangent) for where, tangent in self._subspace_blocks if tangent.has_exact_projection]
        if self.limits or exact:
            directions = directions.copy()
        for where, limit in self.limits:
            directions[:, where] = limit.nearest(directions[:, where] / self.scale[where]) * self.scale[where]
        for where, tangent in exact:
            directions[:, where] = tangent.project(directions[:, where])
        return directions

    def project_scaled(self, scaled: Array) -> Array:
        """Project each row onto the linear hull. The rows and the result are in the scaled coordinates."""
        scaled = scaled.copy()
        for where, tangent in self._subspace_blocks:
            # The constraints are imposed by orthogonal projections, which an oblique projection would undo.
            is_oblique = self._is_constrained.any() and not tangent.projects_orthogonally
            if (tangent.layout.size <= MAX_BASIS_SIZE or is_oblique) and not tangent.has_exact_projection:
                scaled[:, where] = scaled[:, where] @ tangent.basis.T @ tangent.basis
            else:
                scaled[:, where] = tangent.project(scaled[:, where])
        if len(self._normals):
            scaled -= scaled @ self._normals.T @ self._normals
            rounding = _ZERO_RTOL * np.abs(scaled).max(axis=1, keepdims=True)
            scaled[(np.abs(scaled) < rounding) & self._is_constrained] = 0
        return scaled

    @cached_property
    def basis(self) -> Array | None:
        """Rows that span the linear hull and are orthonormal after scaling, or None if that is too large."""
        if self.size > MAX_BASIS_SIZE and self.dimension > MAX_THIN_DIMENSION:
            return None
        return self.full_basis()

    def full_basis(self) -> Array:
        """Return the rows of `basis`, however large they are."""
        if self.is_whole:
            return np.diag(self.scale)
        if not len(self._normals) and all(tangent.has_exact_projection for _, tangent in self.blocks):
            return scipy.linalg.block_diag(*(tangent.basis for _, tangent in self.blocks)) * self.scale
        # Project enough trial vectors to span the hull, and take the leading singular vectors of the result.
        if self.size <= MAX_BASIS_SIZE:
            trials = np.eye(self.size)
        elif len(self.blocks) == 1 and not len(self._normals) and self.dimension > MAX_THIN_DIMENSION:
            return self.blocks[0][1].basis * self.scale
        else:
            trials = np.random.default_rng(0).normal(size=(self.dimension + EXTRA_RANDOM_VECTORS, self.size))
        vectors = np.linalg.svd(self.project_scaled(trials), full_matrices=False).Vh[: self.dimension]
        return self.project_scaled(vectors) * self.scale

    def orthonormal_basis(self) -> Array | None:
        """Return a basis that is orthonormal in the manifolds' metrics. This assumes that `scale` is 1.

        For the Euclidean metric it is `basis`, which can be None.
        """
        if self.has_ambient_metric:
            return self.basis
        check_size((self.dimension, self.size), "A basis in the manifold's metric", MAX_BASIS_ENTRIES)
        basis = self.basis
        if basis is None:
            basis = self.full_basis()
        return np.linalg.solve(np.linalg.cholesky(self.gram(basis)), basis)

    def orthonormalise(self, basis: Array) -> Array:
        """Return rows that have the span of `basis` and are orthonormal in the scaled coordinates."""
        return np.linalg.qr((basis / self.scale).T).Q.T * self.scale

    def gram(self, directions: Array) -> Array:
        """Return the matrix of inner products between the rows, in the manifolds' metrics."""
        total = np.zeros((len(directions), len(directions)))
        for where, tangent in self.blocks:
            part = directions[:, where]
            if tangent.has_ambient_metric:
                total += part @ part.T
            else:
                total += tangent.gram(part)
        return total

    def admit(self, direction: Array) -> Array | None:
        """Move one nearly admissible direction into the space, and give it norm 1.

        Return None if almost nothing of the direction is left.
        """
        direction = self.project(unit_rows(direction / self.scale)[None] * self.scale)[0]
        if not self.is_whole:
            # Set the projection's rounding errors to zero, since an unbounded slack could magnify them.
            direction = direction * (np.abs(direction) > self.noise(direction[None])[0])
        if len(self.cone):
            # Add just enough of the interior direction to meet the most violated inequality.
            step = (-(self.cone @ direction) / (self.cone @ self.interior)).max()
            direction = direction + max(step, 0) * (1 + NEGLIGIBLE) * self.interior
            if row_norms(direction / self.scale) < _MIN_REMAINDER:
                direction = self.interior
        direction = self.truncate(direction[None])[0]
        if not row_norms(direction / self.scale) > NEGLIGIBLE:
            return None
        direction = unit_rows(direction)
        if self.has_ambient_metric:
            return direction
        return direction / np.sqrt(self.gram(direction[None]).item())

    def random_vectors(self, count: int) -> Array:
        """Return `count` Gaussian vectors in the units of `scale`. They are the same at every call."""
        return np.random.default_rng(0).normal(size=(count, self.size)) * self.scale

    def any_direction(self) -> Array:
        """Return one admissible direction, the same at every call."""
        if len(self.cone):
            direction = self.admit(self.interior)
        else:
            direction = self.admit(self.random_vectors(1)[0])
        assert direction is not None
        return direction

    def noise(self, directions: Array) -> Array:
        """Bound how far rounding can have moved each entry of each row away from an admissible direction."""
        errors = np.zeros(directions.shape)
        for where, tangent in self._subspace_blocks:
            if not tangent.has_exact_projection:
                largest = np.abs(directions[:, where] / self.scale[where]).max(axis=1, keepdims=True)
                errors[:, where] = _PROJECTION_RTOL * largest * self.scale[where]
        for where, limit in self.limits:
            scale = self.scale[where]
            errors[:, where] = limit.rounding_errors(directions[:, where] / scale) * scale
        if np.count_nonzero(self._is_constrained):
            # The inequalities add an error only to a direction that lies on the boundary of the cone.
            is_on_boundary = self._is_on_boundary(directions)[:, None]
            is_affected = np.where(is_on_boundary, self._is_constrained, self._is_in_equality)
            largest = np.abs(directions / self.scale).max(axis=1, keepdims=True)
            errors += _PROJECTION_RTOL * largest * self.scale * is_affected
        return errors

    def _occurs_in(self, rows: Array) -> Array:
        """Tell which coordinates occur in the constraints `rows`, or equal such a coordinate by symmetry."""
        if not len(rows):
            return np.zeros(self.size, dtype=bool)
        occurs = (rows != 0).any(axis=0)
        for where, tangent in self._subspace_blocks:
            if tangent.has_exact_projection:
                occurs[where] |= tangent.project(occurs[None, where].astype(float))[0] > 0
        return occurs

    def _is_on_boundary(self, directions: Array) -> Array:
        """Tell which directions meet some inequality of the cone with equality, up to rounding.

        An inequality whose terms are all zero does not count, since it has no rounding error.
        """
        rounding = _PROJECTION_RTOL * (np.abs(directions) @ np.abs(self.cone).T)
        return (np.abs(directions @ self.cone.T) < rounding).any(axis=1)

    def _add_equalities(self, rows: Array) -> None:
        """Extend the orthonormal normals so that the projection also imposes ``rows @ z == 0``."""
        if len(rows):
            rows = self.project_scaled(unit_rows(rows * self.scale))
            _, values, vectors = np.linalg.svd(np.vstack([self._normals, rows]), full_matrices=False)
            self._normals = vectors[values > DEPENDENCE_RTOL]

    def _reduce_cone_and_find_interior(self) -> Array:
        """Return a direction strictly inside the cone, after removing the inequalities that allow none.

        An inequality that is zero on the whole linear hull is dropped. An implicit equality is moved to the
        equalities.
        """
        rows = self.project_scaled(unit_rows(self.cone * self.scale))
        norms = row_norms(rows)
        is_nonzero = norms > DEPENDENCE_RTOL
        self.cone = self.cone[is_nonzero]
        rows = unit_rows(rows[is_nonzero])
        if not len(rows):
            return np.zeros(self.size)

        if self._subspace_blocks or len(self._normals):
            # After the rounding of the projection, two opposite inequalities would leave a thin wedge between
            # them. Working within the numerical span of the rows closes it.
            _, values, axes = np.linalg.svd(rows, full_matrices=False)
            span = axes[values > max(DEPENDENCE_RTOL, _PROJECTION_RTOL / norms[is_nonzero].min())]
            inside, is_strict = strictly_inside(rows @ span.T)
            inside = inside @ span
        else:
            inside, is_strict = strictly_inside(rows)

        if not is_strict.all() and not self._subspace_blocks:
            # HiGHS drops coefficients under 1e-9, so in the data's units a cone can seem to have no interior.
            balanced, is_strict_if_balanced = _inside_in_balanced_units(self.cone, self.equalities)
            if (is_strict_if_balanced > is_strict).any():
                inside = balanced / self.scale
                is_strict = is_strict_if_balanced

        if not is_strict.all():
            self.equalities = np.vstack([self.equalities, self.cone[~is_strict]])
            self._add_equalities(self.cone[~is_strict])
            self.cone = self.cone[is_strict]
        return unit_rows(self.project_scaled(inside[None]))[0] * self.scale


def _inside_in_balanced_units(cone: Array, equalities: Array) -> tuple[Array, Array]:
    """Call `strictly_inside` in units that bring the coefficients near to one size, and convert its result.

    The units come from geometric-mean scaling, which centres the logarithms of the nonzero coefficients by
    rows and by columns in turn.
    """
    rows = np.vstack([cone, equalities, -equalities])
    sizes = np.abs(rows)
    is_entry = sizes > ROUNDING * sizes.max(axis=1, keepdims=True)  # Scaling must not magnify a rounded zero.
    logs = np.log2(np.where(is_entry, sizes, 1))
    column_logs = np.zeros(rows.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        row_logs = ((logs - column_logs) * is_entry).sum(axis=1) / np.maximum(is_entry.sum(axis=1), 1)
        column_logs = ((logs - row_logs[:, None]) * is_entry).sum(axis=0) / np.maximum(
            is_entry.sum(axis=0), 1
        )
    units = np.exp2(-np.rint(column_logs))
    point, is_strict = strictly_inside(unit_rows(rows * is_entry * units))
    return point * units, is_strict[: len(cone)]


def strictly_inside(rows: Array) -> tuple[Array, Array]:
    """Return a point in the relative interior of the cone ``rows @ point >= 0``, and its strict inequalities.

    The second value has one boolean per row. The point meets each inequality strictly if any point does.
    """
    count, size = rows.shape
    # First try to solve ``rows @ point == 1``. If the rows are orthonormal, their sum does so.
    point = rows.sum(axis=0)
    if np.abs(rows @ point - 1).max() > NEGLIGIBLE:
        point = np.linalg.lstsq(rows, np.ones(count))[0]
    # Rows that are opposite up to rounding give a huge point, which is inside only by that rounding.
    if (rows @ point - DEPENDENCE_RTOL * np.abs(rows) @ np.abs(point)).min() > _MIN_CLEARANCE:
        return point, np.ones(count, dtype=bool)

    # Maximise sum(t) subject to ``rows @ point >= t`` and ``0 <= t <= 1``. A point of a cone can be scaled
    # up, so at the optimum t is 1 for each inequality that can be strict, and 0 for the others.
    solution = scipy.optimize.linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=np.hstack([-rows, np.eye(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    if not solution.success:
        raise SolverError(f"The cone of directions could not be analysed: {solution.message}")
    return solution.x[:size], solution.x[size:] > 0.5

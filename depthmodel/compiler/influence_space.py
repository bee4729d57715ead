"""The influence space: tangent spaces, cut by linear equalities and a polyhedral cone."""

import copy
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize

from depthmodel.errors import SolverError
from depthmodel.inputs.arrays import check_size
from depthmodel.language.geometry.tangent import (
    MAX_BASIS_ENTRIES,
    MAX_THIN_DIMENSION,
    SPARE_PROBES,
    TangentSpace,
)
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import DEPENDENCE, EPSILON, NEGLIGIBLE, ROUNDING

# Above this many coordinates, a subspace is held as a projection and not as a basis.
MAX_BASIS_SIZE = 400
_PROJECTION_RTOL = 32 * EPSILON
_CLEARANCE = 0.01  # A point this far inside every wall needs no linear program.
_BALANCING_ROUNDS = 10  # Rows and columns are scaled in turn this often.


class InfluenceSpace:
    """The admissible directions ``z``: tangent, with ``equalities @ z == 0`` and ``cone @ z >= 0``.

    Projections are orthogonal in the coordinates ``z / scale``, which evens out the data's units.
    Inequalities that can only hold with equality become equalities, so `cone` has an interior.
    The `limits` confine some blocks further, to sets that are not convex. No constraint holds those blocks.
    """

    def __init__(
        self, blocks: list[tuple[slice, TangentSpace]], scale: Array, equalities: Array, cone: Array
    ) -> None:
        self.blocks, self.scale, self.size = blocks, scale, len(scale)
        self.equalities, self.cone = equalities, cone
        self._curved = [(where, tangent) for where, tangent in blocks if not tangent.is_full]
        self.limits = [(where, tangent.limit) for where, tangent in blocks if tangent.limit]
        self._constrained = self._held_by(equalities) | self._held_by(cone)
        self._normals = np.zeros((0, self.size))
        self._add_equalities(equalities)
        self.interior = self._find_interior() if len(cone) else np.zeros(self.size)
        self._in_equalities = self._held_by(self.equalities)
        self.tangent_dimension = sum(tangent.dimension for _, tangent in blocks)
        self.dimension = self.tangent_dimension - len(self._normals)

    @property
    def is_whole(self) -> bool:
        """Whether the linear hull is all of the ambient space."""
        return self.dimension == self.size

    @property
    def has_ambient_metric(self) -> bool:
        """Whether the norm is the Euclidean one."""
        return all(tangent.has_ambient_metric for _, tangent in self.blocks)

    @property
    def features(self) -> dict[str, str]:
        """What a proof must handle beyond a whole sphere, each with the words that refuse it."""
        features = {limit.feature: f"its direction has {limit}" for _, limit in self.limits}
        return features | {"cone": "it has a cone of directions"} if len(self.cone) else features

    def with_inequalities(self, rows: Array) -> "InfluenceSpace":
        """Return the part of this space in which also ``rows @ z >= 0``."""
        return InfluenceSpace(self.blocks, self.scale, self.equalities, np.vstack([self.cone, rows]))

    def within(self, parts: list[TangentSpace]) -> "InfluenceSpace":
        """Return this space with each limited block replaced by a linear part of it."""
        remaining = iter(parts)
        blocks = [(where, next(remaining) if tangent.limit else tangent) for where, tangent in self.blocks]
        return InfluenceSpace(blocks, self.scale, self.equalities, self.cone)

    def without_cone(self) -> "InfluenceSpace":
        """Return the linear hull."""
        hull = copy.copy(self)
        hull.cone, hull.interior = self.cone[:0], np.zeros(self.size)
        return hull

    def project(self, directions: Array) -> Array:
        """Project rows onto the linear hull."""
        return directions if self.is_whole else self.project_scaled(directions / self.scale) * self.scale

    def truncate(self, directions: Array) -> Array:
        """Move rows of the linear hull onto their limits, and undo any rounding of the exact blocks."""
        exact = [(where, tangent) for where, tangent in self._curved if tangent.is_exact]
        directions = directions.copy() if self.limits or exact else directions
        for where, limit in self.limits:
            directions[:, where] = limit.nearest(directions[:, where] / self.scale[where]) * self.scale[where]
        for where, tangent in exact:
            directions[:, where] = tangent.project(directions[:, where])
        return directions

    def project_scaled(self, scaled: Array) -> Array:
        """Project rows that are given in the coordinates ``z / scale``."""
        scaled = scaled.copy()
        for where, tangent in self._curved:
            # Constraints are imposed by orthogonal projections, which an oblique one would undo.
            is_oblique = self._constrained.any() and not tangent.projects_orthogonally
            if (tangent.layout.size <= MAX_BASIS_SIZE or is_oblique) and not tangent.is_exact:
                scaled[:, where] = scaled[:, where] @ tangent.basis.T @ tangent.basis
            else:
                scaled[:, where] = tangent.project(scaled[:, where])
        if len(self._normals):
            scaled -= scaled @ self._normals.T @ self._normals
            noise = 4 * EPSILON * np.abs(scaled).max(axis=1, keepdims=True)
            scaled[(np.abs(scaled) < noise) & self._constrained] = 0
        return scaled

    @cached_property
    def basis(self) -> Array | None:
        """Rows that span the linear hull, orthonormal in ``z / scale``; None if that would be large."""
        if self.size > MAX_BASIS_SIZE and self.dimension > MAX_THIN_DIMENSION:
            return None
        return self._any_basis()

    def _any_basis(self) -> Array:
        if self.is_whole:
            return np.diag(self.scale)
        if not len(self._normals) and all(tangent.is_exact for _, tangent in self.blocks):
            return scipy.linalg.block_diag(*(tangent.basis for _, tangent in self.blocks)) * self.scale
        if self.size <= MAX_BASIS_SIZE:
            probes = np.eye(self.size)
        elif len(self.blocks) == 1 and not len(self._normals) and self.dimension > MAX_THIN_DIMENSION:
            return self.blocks[0][1].basis * self.scale
        else:
            probes = np.random.default_rng(0).normal(size=(self.dimension + SPARE_PROBES, self.size))
        vectors = np.linalg.svd(self.project_scaled(probes), full_matrices=False).Vh[: self.dimension]
        return self.project_scaled(vectors) * self.scale

    def orthonormal_basis(self) -> Array | None:
        """Return a basis that is orthonormal in the manifolds' own metrics, given a scale of 1."""
        if self.has_ambient_metric:
            return self.basis
        check_size((self.dimension, self.size), "A basis in the manifold's metric", MAX_BASIS_ENTRIES)
        basis = self._any_basis() if self.basis is None else self.basis
        return np.linalg.solve(np.linalg.cholesky(self.gram(basis)), basis)

    def unmixed(self, basis: Array) -> Array:
        """Return rows with the span of a basis that are orthonormal in ``z / scale``."""
        return np.linalg.qr((basis / self.scale).T).Q.T * self.scale

    def gram(self, directions: Array) -> Array:
        """Return inner products in the manifolds' own metrics."""
        total = np.zeros((len(directions), len(directions)))
        for where, tangent in self.blocks:
            part = directions[:, where]
            total += part @ part.T if tangent.has_ambient_metric else tangent.gram(part)
        return total

    def admit(self, direction: Array) -> Array | None:
        """Move a nearly admissible direction into the space, at norm 1. None if it vanishes."""
        direction = self.project(unit_rows(direction / self.scale)[None] * self.scale)[0]
        # An entry that the projection left at its own rounding is zero, which an unbounded slack can tell.
        if not self.is_whole:
            direction = direction * (np.abs(direction) > self.noise(direction[None])[0])
        if len(self.cone):
            shortfall = (-(self.cone @ direction) / (self.cone @ self.interior)).max()
            direction = direction + max(shortfall, 0) * (1 + NEGLIGIBLE) * self.interior
        direction = self.truncate(direction[None])[0]
        if not row_norms(direction / self.scale) > NEGLIGIBLE:
            return None
        direction = unit_rows(direction)
        if self.has_ambient_metric:
            return direction
        return direction / np.sqrt(self.gram(direction[None]).item())

    def probes(self, count: int) -> Array:
        """Return normal vectors in the data's units, the same at every call."""
        return np.random.default_rng(0).normal(size=(count, self.size)) * self.scale

    def any_direction(self) -> Array:
        """Return one admissible direction."""
        start = self.interior if len(self.cone) else self.probes(1)[0]
        direction = self.admit(start)
        assert direction is not None
        return direction

    def noise(self, directions: Array) -> Array:
        """Bound how far rounding can have moved each coordinate out of the space."""
        noise = np.zeros(directions.shape)
        for where, tangent in self._curved:
            if not tangent.is_exact:
                largest = np.abs(directions[:, where] / self.scale[where]).max(axis=1, keepdims=True)
                noise[:, where] = _PROJECTION_RTOL * largest * self.scale[where]
        for where, limit in self.limits:
            noise[:, where] = limit.noise(directions[:, where] / self.scale[where]) * self.scale[where]
        if np.count_nonzero(self._constrained):
            largest = np.abs(directions / self.scale).max(axis=1, keepdims=True)
            is_moved = np.where(self._on_a_wall(directions)[:, None], self._constrained, self._in_equalities)
            noise += _PROJECTION_RTOL * largest * self.scale * is_moved
        return noise

    def _held_by(self, rows: Array) -> Array:
        """Tell which coordinates occur in some constraints, or mirror one that does."""
        if not len(rows):
            return np.zeros(self.size, dtype=bool)
        is_held = (rows != 0).any(axis=0)
        for where, tangent in self._curved:
            if tangent.is_exact:
                is_held[where] |= tangent.project(is_held[None, where].astype(float))[0] > 0
        return is_held

    def _on_a_wall(self, directions: Array) -> Array:
        """Tell for which directions rounding leaves it open whether they are inside the cone."""
        rounding = _PROJECTION_RTOL * (np.abs(directions) @ np.abs(self.cone).T)
        return (np.abs(directions @ self.cone.T) < rounding).any(axis=1)

    def _add_equalities(self, rows: Array) -> None:
        if len(rows):
            rows = self.project_scaled(unit_rows(rows * self.scale))
            _, values, vectors = np.linalg.svd(np.vstack([self._normals, rows]), full_matrices=False)
            self._normals = vectors[values > DEPENDENCE]

    def _find_interior(self) -> Array:
        rows = self.project_scaled(unit_rows(self.cone * self.scale))
        norms = row_norms(rows)
        acting = norms > DEPENDENCE
        self.cone, rows = self.cone[acting], unit_rows(rows[acting])
        if not len(rows):
            return np.zeros(self.size)
        if self._curved or len(self._normals):
            # The projection's rounding would open a wedge between opposite walls, so keep to their span.
            _, values, axes = np.linalg.svd(rows, full_matrices=False)
            span = axes[values > max(DEPENDENCE, _PROJECTION_RTOL / norms[acting].min())]
            inside, is_strict = strictly_inside(rows @ span.T)
            inside = inside @ span
        else:
            inside, is_strict = strictly_inside(rows)
        if not is_strict.all() and not self._curved:
            # HiGHS drops coefficients under 1e-9, so in the data's units a cone can pass for a flat one.
            balanced, is_strict_there = _inside_in_balanced_units(self.cone, self.equalities)
            if (is_strict_there > is_strict).any():
                inside, is_strict = balanced / self.scale, is_strict_there
        if not is_strict.all():
            self.equalities = np.vstack([self.equalities, self.cone[~is_strict]])
            self._add_equalities(self.cone[~is_strict])
            self.cone = self.cone[is_strict]
        return unit_rows(self.project_scaled(inside[None]))[0] * self.scale


def _inside_in_balanced_units(cone: Array, equalities: Array) -> tuple[Array, Array]:
    """Do as `strictly_inside`, in the units that bring all coefficients nearest to one size."""
    rows = np.vstack([cone, equalities, -equalities])
    sizes = np.abs(rows)
    is_entry = sizes > ROUNDING * sizes.max(axis=1, keepdims=True)  # Scaling must not magnify a rounded zero.
    logs = np.log2(np.where(is_entry, sizes, 1))
    powers = np.zeros(rows.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        by_row = ((logs - powers) * is_entry).sum(axis=1) / np.maximum(is_entry.sum(axis=1), 1)
        powers = ((logs - by_row[:, None]) * is_entry).sum(axis=0) / np.maximum(is_entry.sum(axis=0), 1)
    units = np.exp2(-np.rint(powers))
    point, is_strict = strictly_inside(unit_rows(rows * is_entry * units))
    return point * units, is_strict[: len(cone)]


def strictly_inside(rows: Array) -> tuple[Array, Array]:
    """Return a point with ``rows @ point >= 0`` that is strict wherever any is, and where that is."""
    count, size = rows.shape
    point = rows.sum(axis=0)
    if np.abs(rows @ point - 1).max() > NEGLIGIBLE:  # Orthogonal walls need no solve.
        point = np.linalg.lstsq(rows, np.ones(count))[0]
    # Walls that are opposite up to rounding leave a far point, whose clearance is that rounding alone.
    if (rows @ point - DEPENDENCE * np.abs(rows) @ np.abs(point)).min() > _CLEARANCE:
        return point, np.ones(count, dtype=bool)
    solution = scipy.optimize.linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=np.hstack([-rows, np.eye(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    if not solution.success:
        raise SolverError(f"The cone of directions could not be analysed: {solution.message}")
    return solution.x[:size], solution.x[size:] > 0.5

"""Restate the set of the free multipliers in the simplest terms that it allows.

The chain rule describes that set by an affine map into cones. The subgradients of a 1-norm then look like a
general polyhedron, although they form a box. The solvers have closed forms for boxes, balls and semidefinite
cones, but need a solver call for anything else. So `MultiplierSet` changes coordinates, and recognises:

- an inequality on one multiplier as a bound;
- a second-order cone whose first entry is constant as a Euclidean ball;
- a matrix inequality as a semidefinite matrix, or as a ball of the spectral norm (see `spectral_ball`).

Other constraints stay as they are. These are the *joint* inequalities, each of which holds several
multipliers, and the *general* cones. `slack` uses this for the penalty, and `kinks` for the losses.
"""

from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.cones import Cone, SecondOrderCone, SemidefiniteCone
from depthmodel.derivation.sparse_arrays import diagonal, row_of_entries, selection_matrix, used_columns
from depthmodel.derivation.spectral_ball import as_spectral_ball
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL


class StandardSet(NamedTuple):
    """A ball or a semidefinite cone, in which some coordinates must lie.

    Attributes
    ----------
    positions : ndarray
        The positions of the coordinates, arranged as a vector or as a matrix.
    radius : float or None
        The bound on the vector's Euclidean norm, or on the matrix's spectral norm. None means that the matrix
        is positive semidefinite instead.
    """

    positions: Array
    radius: float | None

    def __str__(self) -> str:
        size = " x ".join(map(str, self.positions.shape))
        if self.radius is None:
            return f"semidefinite {size} cone"
        if self.positions.ndim == 2:
            return f"spectral {size} ball"
        return f"{size}-dimensional ball"


class MultiplierSet:
    """A set of free multipliers ``f``, written as ``origin + g @ basis`` in simpler coordinates ``g``.

    A multiplier has no coordinate if its bounds fix it, or if it has no effect and shares no constraint.

    Parameters
    ----------
    constant, matrix
        The set is that of the ``f`` for which ``constant + matrix @ f`` meets the next two arguments.
    nonnegative : ndarray
        The rows that must not be negative.
    cones : list of Cone
        The cones in which other rows must lie.
    has_effect : ndarray
        A mask of the multipliers that change the subgradient.

    Attributes
    ----------
    origin : ndarray
    basis : csr_array
    lower, upper : ndarray
        The bounds on ``g``, which may be infinite.
    sources : ndarray
        For each coordinate of ``g``, the position of the multiplier in whose place it stands.
    """

    def __init__(
        self, constant: Array, matrix: csr_array, nonnegative: Array, cones: list[Cone], has_effect: Array
    ) -> None:
        size = matrix.shape[1]
        terms_per_row = np.diff(matrix.indptr)
        self._joint_rows = nonnegative[terms_per_row[nonnegative] > 1]
        lower, upper = _bounds(constant, matrix, nonnegative[terms_per_row[nonnegative] == 1])
        # An interval is centred on zero, so that its midpoint goes to the fixed part of the subgradient.
        is_bounded = np.isfinite(lower) & np.isfinite(upper)
        self.origin = np.where(is_bounded, (lower + upper) / 2, 0.0)
        is_fixed = is_bounded & (upper - lower <= AGREEMENT_RTOL * np.abs(self.origin))
        lower = lower - self.origin
        upper = upper - self.origin

        # A cone can get new coordinates only if its multipliers occur in no other constraint.
        members_by_cone = [np.unique(matrix[cone.rows].indices) for cone in cones]
        occurrences = np.concatenate([matrix[self._joint_rows].indices, *members_by_cone])
        n_constraints = np.bincount(occurrences, minlength=size)
        is_in_one_constraint = (n_constraints == 1) & np.isinf(lower) & np.isinf(upper)
        basis = diagonal(np.ones(size))
        standard_sets = []
        self._general_cones: list[Cone] = []
        for cone, members in zip(cones, members_by_cone):
            if not len(members):
                continue
            restated = None
            if is_in_one_constraint[members].all():
                restated = _as_standard_set(
                    cone, constant[cone.rows], matrix[cone.rows][:, members].toarray()
                )
            if restated is None:
                self._general_cones.append(cone)
                continue
            cone_origin, cone_basis, standard = restated
            self.origin[members] = cone_origin
            standard_sets.append(StandardSet(members[standard.positions], standard.radius))
            selection = selection_matrix(members, size)
            basis = basis + selection.T @ csr_array(cone_basis - np.eye(len(members))) @ selection

        self.sources = np.flatnonzero(~is_fixed & (has_effect | (n_constraints > 0)))
        self.basis = csr_array(basis)[self.sources]
        self.lower = lower[self.sources]
        self.upper = upper[self.sources]
        self._standard_sets = [
            StandardSet(np.searchsorted(self.sources, positions), radius)
            for positions, radius in standard_sets
        ]
        # The rows of the joint inequalities and of the general cones are now `_constant + _matrix @ g`.
        self._constant = constant + matrix @ self.origin
        self._matrix = csr_array(matrix @ self.basis.T)

    @property
    def is_polyhedral(self) -> bool:
        """Whether the bounds and the `joint_inequalities` are the only constraints."""
        return not (self._standard_sets or self._general_cones)

    @property
    def is_plainly_bounded(self) -> bool:
        """Whether each coordinate has two finite bounds, or lies in a ball."""
        is_bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        for standard in self._standard_sets:
            is_bounded[standard.positions] = standard.radius is not None
        return bool(is_bounded.all())

    @property
    def joint_inequalities(self) -> tuple[Array, csr_array]:
        """The inequalities ``constants + rows @ g >= 0`` on several multipliers, as ``(constants, rows)``."""
        return self._constant[self._joint_rows], self._matrix[self._joint_rows]

    def __str__(self) -> str:
        cone_rows = np.array([row for cone in self._general_cones for row in cone.rows], dtype=int)
        is_in_curved_set = used_columns(self._matrix[cone_rows])
        for standard in self._standard_sets:
            is_in_curved_set[standard.positions] = True
        finite_bounds = np.count_nonzero(np.isfinite([self.lower, self.upper]), axis=0)
        kinds = [("line", "ray", "interval")[count] for count in finite_bounds[~is_in_curved_set]]
        kinds += map(str, self._standard_sets)
        kinds += [f"{cone.name} cone" for cone in self._general_cones]
        kinds += ["joint inequality"] * len(self._joint_rows)
        return ", ".join(f"{kind} ({count})" for kind, count in Counter(kinds).items())

    def constraints(self, g: cp.Expression) -> list[cp.Constraint]:
        """Return the CVXPY constraints that put the coordinates `g` in this set."""

        def affine_rows(rows: Array) -> cp.Expression:
            return self._constant[rows] + self._matrix[rows] @ g

        def coordinates_at(positions: Array) -> cp.Expression:
            return cp.reshape(g[positions.ravel()], positions.shape, order="C")

        constraints = []
        with_lower = np.flatnonzero(np.isfinite(self.lower))
        if len(with_lower):
            constraints.append(g[with_lower] >= self.lower[with_lower])
        with_upper = np.flatnonzero(np.isfinite(self.upper))
        if len(with_upper):
            constraints.append(g[with_upper] <= self.upper[with_upper])
        if len(self._joint_rows):
            constraints.append(affine_rows(self._joint_rows) >= 0)

        balls_by_dimension: dict[int, list[StandardSet]] = {}
        for standard in self._standard_sets:
            if standard.radius is None:
                constraints.append(coordinates_at(standard.positions) >> 0)
            elif standard.positions.ndim == 2:
                constraints.append(cp.sigma_max(coordinates_at(standard.positions)) <= standard.radius)
            else:
                balls_by_dimension.setdefault(len(standard.positions), []).append(standard)
        for balls in balls_by_dimension.values():
            positions, radii = map(np.array, zip(*balls))
            constraints.append(cp.norm(coordinates_at(positions), 2, axis=1) <= radii)
        return constraints + [cone.constraint(affine_rows(cone.rows)) for cone in self._general_cones]


def _bounds(constant: Array, matrix: csr_array, rows: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds on ``f`` that some `rows` of ``constant + matrix @ f >= 0`` imply.

    Each of these rows must have a single term.
    """
    terms = matrix[rows]
    limits = -constant[rows][row_of_entries(terms)] / terms.data + 0.0  # Adding zero turns -0.0 into 0.0.
    is_lower = terms.data > 0
    lower = np.full(matrix.shape[1], -np.inf)
    upper = np.full(matrix.shape[1], np.inf)
    np.maximum.at(lower, terms.indices[is_lower], limits[is_lower])
    np.minimum.at(upper, terms.indices[~is_lower], limits[~is_lower])
    return lower, upper


def _as_standard_set(cone: Cone, constant: Array, terms: Array) -> tuple[Array, Array, StandardSet] | None:
    """Write the ``f`` that put ``constant + terms @ f`` in a cone as ``origin + g @ basis``.

    Return the origin, the basis and the standard set of ``g``, or None if no standard set is recognised.
    """
    size = terms.shape[1]
    positions: Array = np.arange(size)
    identity = np.eye(size)
    # The constraint reads norm(constant[1:] + f) <= constant[0].
    if isinstance(cone, SecondOrderCone) and np.array_equal(terms, np.vstack([np.zeros(size), identity])):
        return -constant[1:], identity, StandardSet(positions, float(constant[0]))
    if not isinstance(cone, SemidefiniteCone):
        return None
    # Here constant + f is itself the triangle of a semidefinite matrix. The basis undoes the triangle's
    # factors of sqrt(2), so that g holds the plain entries.
    if np.array_equal(terms, identity):
        symmetric_positions = np.rint(cone.matrices(positions * cone.entry_factors)).astype(int)
        return -constant, np.diag(cone.entry_factors), StandardSet(symmetric_positions, None)
    ball = as_spectral_ball(cone.matrices(constant), cone.matrices(terms.T))
    if ball is None:
        return None
    origin, basis = ball
    # The spectral norm of a single row or column is its Euclidean norm, so that stays a vector.
    if min(basis.shape[:2]) > 1:
        positions = positions.reshape(basis.shape[:2])
    return origin, basis.reshape(size, size), StandardSet(positions, 1.0)

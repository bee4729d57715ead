"""The faces of the second-order, semidefinite, exponential and power cones, and the normals at each.

In a conic program, the multiplier of a cone constraint lies in the dual cone, and is orthogonal to the
constraint's residual (complementary slackness). So the multiplier is zero if the residual is inside the cone,
lies along the normals if it is on the boundary, and can be any point of the dual cone if it is at the apex.
`faces` uses this to describe subgradients.

In this file a *point* is a vector of the cone's own space, such as that residual. To tell which face a point
is on, each cone computes a few *levels*: a nondecreasing list of rough distances from ever smaller faces. For
the semidefinite cone they are the eigenvalues. The number of levels that are zero, `n_zeros`, identifies the
kind of face: 0 is the interior, 1 is the smooth part of the boundary, and all is the apex.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from depthmodel.compiler.conic_form import ConicSet, triangle_indices
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


@dataclass(frozen=True, eq=False)
class Cone(ABC):
    """A cone that is not polyhedral, in which the entries `rows` of some longer vector must lie.

    The `point` that the methods take holds only those entries.
    """

    rows: Array
    name: ClassVar[str]

    @abstractmethod
    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """Return the CVXPY constraint that a point lies in the cone."""

    @abstractmethod
    def levels(self, point: Array) -> Array:
        """Return rough distances to ever smaller faces. The first is negative outside the cone."""

    @abstractmethod
    def normals(self, point: Array, n_zeros: int) -> Array:
        """Return orthogonal columns that span the multipliers, when `n_zeros` levels are zero."""

    @abstractmethod
    def dual_interior_point(self) -> Array:
        """Return a vector whose inner product with every nonzero point of the cone is positive."""

    def project_on_normals(self, point: Array, n_zeros: int, multiplier: Array) -> Array:
        """Project a multiplier onto the span of the `normals`."""
        normals = unit_rows(self.normals(point, n_zeros).T)
        return normals @ multiplier @ normals

    def has_constant_normals(self, n_zeros: int) -> bool:
        """Tell whether the normals are the same at all nearby points with `n_zeros` zero levels."""
        return n_zeros != 1

    def has_conic_weights(self, n_zeros: int) -> bool:
        """Tell whether a multiplier's weights on the `normals` lie in a cone of this kind.

        Otherwise they need only be nonnegative. By default they lie in such a cone only at the apex, where
        all levels are zero.
        """
        return n_zeros == len(self.levels(self.dual_interior_point()))


# A cone, with the number of its levels that are zero at some point.
ConeFace = tuple[Cone, int]


class SecondOrderCone(Cone):
    """The points with ``point[0] >= norm(point[1:])``."""

    name = "second-order"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """Return the constraint as a bound on a norm."""
        return cp.norm(point[1:]) <= point[0]

    def levels(self, point: Array) -> Array:
        """Return ``point[0]`` minus and plus the norm, which vanish on the boundary and at the apex."""
        return point[0] + np.array([-1, 1]) * np.linalg.norm(point[1:])

    def normals(self, point: Array, n_zeros: int) -> Array:
        """Return the point's mirror image in the axis if it is on the boundary, or at the apex a basis."""
        if n_zeros == 1:
            return np.r_[1, -unit_rows(point[1:])][:, None]
        return np.eye(len(point))

    def dual_interior_point(self) -> Array:
        """Return the cone's axis."""
        return np.eye(1, len(self.rows))[0]


class SemidefiniteCone(Cone):
    """The positive semidefinite matrices.

    A point is the upper triangle of a matrix, with the entries off the diagonal multiplied by sqrt(2). The
    inner product of two points is then that of their matrices.
    """

    name = "semidefinite"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """Return the constraint as a matrix inequality."""
        basis = self.matrices(np.eye(len(self.rows)))
        return cp.reshape(point @ basis.reshape(len(basis), -1), basis.shape[1:], order="C") >> 0

    @property
    def entry_factors(self) -> Array:
        """The factor of each entry of the triangle: 1 on the diagonal, and sqrt(2) off it."""
        return _entry_factors(*triangle_indices(self.rows))

    def matrices(self, points: Array) -> Array:
        """Return the symmetric matrix of a point, or of each row of an array of points."""
        i, j = triangle_indices(self.rows)
        order = j[-1] + 1
        matrices = np.zeros((*points.shape[:-1], order, order))
        matrices[..., i, j] = matrices[..., j, i] = points / self.entry_factors
        return matrices

    def levels(self, point: Array) -> Array:
        """Return the eigenvalues."""
        return np.linalg.eigvalsh(self.matrices(point))

    def normals(self, point: Array, n_zeros: int) -> Array:
        """Return the matrix of the map from ``Z`` to ``N Z N'``, where ``N`` spans the null space.

        Both ``Z`` and the result are written as points.
        """
        matrix = self.matrices(point)
        if n_zeros < len(matrix):
            null = np.linalg.eigh(matrix)[1][:, :n_zeros]
        else:
            null = np.eye(n_zeros)
        i, j = triangle_indices(self.rows)
        k, m = np.triu_indices(n_zeros)
        # Entry (i, j) of N Z N' has the coefficient N[i, k] N[j, m] + N[i, m] N[j, k] on Z[k, m], halved if k
        # == m. The factors convert between entries of matrices and entries of points.
        products = null[i][:, k] * null[j][:, m] + null[i][:, m] * null[j][:, k]
        return products * np.outer(self.entry_factors, _entry_factors(k, m)) / 2

    def project_on_normals(self, point: Array, n_zeros: int, multiplier: Array) -> Array:
        """Project a multiplier by matrix products, which is cheaper than forming the `normals`."""
        null = np.linalg.eigh(self.matrices(point))[1][:, :n_zeros]
        i, j = triangle_indices(self.rows)
        return (null @ null.T @ self.matrices(multiplier) @ null @ null.T)[i, j] * self.entry_factors

    def dual_interior_point(self) -> Array:
        """Return the identity matrix."""
        return np.equal(*triangle_indices(self.rows)).astype(float)

    def has_constant_normals(self, n_zeros: int) -> bool:
        """Tell whether the face is the apex. Anywhere else the null space turns with the point."""
        order = triangle_indices(self.rows)[1][-1] + 1
        return n_zeros == order

    def has_conic_weights(self, n_zeros: int) -> bool:
        """Tell whether the null space has several dimensions, so that ``Z`` is more than one number."""
        return n_zeros > 1


class ExponentialCone(Cone):
    """The points with ``y * exp(x / y) <= z`` and ``y > 0``, and the flat side ``x <= 0, y = 0, z >= 0``."""

    name = "exponential"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """Return CVXPY's constraint for this cone."""
        return cp.ExpCone(point[0], point[1], point[2])

    def levels(self, point: Array) -> Array:
        """Return the distances to the boundary, to the flat side, to its edge ``z = 0``, and to the apex."""
        x, y, z = point
        # A tangent plane of a cone passes through the apex, so the distance from it is normal @ point. Where
        # there is no normal, the point is not inside the cone, and the level is at most zero.
        if y > 0 and (x < 0 or z > 0):
            to_boundary = self._boundary_normal(point) @ point
        else:
            to_boundary = min(-x, y, z)
        return np.maximum.accumulate([min(to_boundary, y), y, z, abs(x)])

    def normals(self, point: Array, n_zeros: int) -> Array:
        """Return the normals of the boundary, the flat side or its edge.

        At the apex, return the matrix that maps the cone onto its dual cone.
        """
        if n_zeros == 1:
            return self._boundary_normal(point)[:, None]
        if n_zeros == 4:
            return np.array([[0, -1, 0], [-1, 0, 0], [0, 0, np.exp(-1)]])
        return np.eye(3)[:, 1:n_zeros]

    def dual_interior_point(self) -> Array:
        """Return a point inside the dual cone."""
        return np.array([-1.0, 1.0, 1.0])

    @staticmethod
    def _boundary_normal(point: Array) -> Array:
        """Return the inward unit normal of the curved boundary near a point."""
        x, y, z = point
        # The two formulas agree on the boundary. Each is used where it is numerically stable.
        ratio = x / y if x < 0 else np.log(z / y)
        # The normal is (-exp(ratio), (ratio - 1) * exp(ratio), 1), scaled so that nothing overflows.
        return unit_rows(
            np.array([-1, ratio - 1, 0]) * np.exp(min(ratio, 0)) + [0, 0, np.exp(-max(ratio, 0))]
        )


@dataclass(frozen=True, eq=False)
class PowerCone(Cone):
    """The points with ``x**exponent * y**(1 - exponent) >= abs(z)``, ``x >= 0`` and ``y >= 0``."""

    exponent: float
    name = "power"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """Return CVXPY's constraint for this cone."""
        return cp.PowCone3D(point[0], point[1], point[2], self.exponent)

    def levels(self, point: Array) -> Array:
        """Return the distances to the boundary, to an edge along the x or y axis, and to the apex."""
        x, y, z = point
        # The first level is found as for the exponential cone.
        if min(x, y) > 0:
            to_boundary = self._boundary_normal(point) @ point
        else:
            to_boundary = min(x, y, -abs(z))
        return np.maximum.accumulate([to_boundary, max(min(x, y), abs(z)), max(x, y)])

    def normals(self, point: Array, n_zeros: int) -> Array:
        """Return the normal of the boundary or the edge.

        At the apex, return the matrix that maps the cone onto its dual cone.
        """
        if n_zeros == 3:
            return np.diag([self.exponent, 1 - self.exponent, 1])
        if n_zeros == 1:
            return self._boundary_normal(point)[:, None]
        return np.eye(3)[point[:2].argmin()][:, None]

    def dual_interior_point(self) -> Array:
        """Return a point inside the dual cone."""
        return np.array([1.0, 1.0, 0.0])

    def _boundary_normal(self, point: Array) -> Array:
        """Return the inward unit normal of the curved boundary near a point."""
        exponents = np.array([self.exponent, 1 - self.exponent])
        gradient = exponents * np.prod(point[:2] ** exponents) / point[:2]
        return unit_rows(np.r_[gradient, -np.sign(point[2])])


def _entry_factors(rows: Array, columns: Array) -> Array:
    return np.where(rows == columns, 1, np.sqrt(2))


def curved_cones(conic: ConicSet) -> list[Cone]:
    """List the cones of a conic set, apart from its linear equalities and inequalities."""
    cones: list[Cone] = [SecondOrderCone(rows) for same_size in conic.second_order for rows in same_size]
    cones += map(SemidefiniteCone, conic.semidefinite)
    cones += map(ExponentialCone, conic.exponential)
    cones += map(PowerCone, conic.power, conic.exponents)
    return cones

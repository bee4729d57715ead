"""The faces of the curved cones, and the multipliers that are complementary to each.

A cone has a few rising *levels*, such as eigenvalues. The number of them that are zero names the face.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from depthmodel.compiler.conic_form import ConicSet, triangle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


@dataclass(frozen=True, eq=False)
class Cone(ABC):
    """A curved cone that holds some `rows` of a vector."""

    rows: Array
    name: ClassVar[str]

    @abstractmethod
    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """State in CVXPY that a point lies in the cone."""

    @abstractmethod
    def levels(self, point: Array) -> Array:
        """Return the distances to ever smaller faces. The first is negative outside the cone."""

    @abstractmethod
    def normals(self, point: Array, zeros: int) -> Array:
        """Return orthogonal columns that span the multipliers, when that many levels are zero."""

    @abstractmethod
    def centre(self) -> Array:
        """Return a vector whose product with every other point of the cone than 0 is positive."""

    def project(self, point: Array, zeros: int, multiplier: Array) -> Array:
        """Project onto the span of the normals."""
        normals = unit_rows(self.normals(point, zeros).T)
        return normals @ multiplier @ normals

    def is_flat(self, zeros: int) -> bool:
        """Tell whether the normals are the same all over that face."""
        return zeros != 1

    def is_curved(self, zeros: int) -> bool:
        """Tell whether the normals' weights lie in a cone of this kind. Otherwise they are nonnegative."""
        return zeros == len(self.levels(self.centre()))


class SecondOrder(Cone):
    """``point[0] >= norm(point[1:])``."""

    name = "second-order"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """State the cone."""
        return cp.norm(point[1:]) <= point[0]

    def levels(self, point: Array) -> Array:
        """Return the distances to the boundary and to the apex."""
        return point[0] + np.array([-1, 1]) * np.linalg.norm(point[1:])

    def normals(self, point: Array, zeros: int) -> Array:
        """Return the reflected point, or at the apex the whole cone."""
        return np.r_[1, -unit_rows(point[1:])][:, None] if zeros == 1 else np.eye(len(point))

    def centre(self) -> Array:
        """Return the axis."""
        return np.eye(1, len(self.rows))[0]


class Semidefinite(Cone):
    """The upper triangles of semidefinite matrices, with the entries off the diagonal times sqrt(2)."""

    name = "semidefinite"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """State the cone."""
        basis = self.matrices(np.eye(len(self.rows)))
        return cp.reshape(point @ basis.reshape(len(basis), -1), basis.shape[1:], order="C") >> 0

    @property
    def lengths(self) -> Array:
        """What each entry of the triangle is multiplied by."""
        return _lengths(*triangle(self.rows))

    def matrices(self, points: Array) -> Array:
        """Write out a point, or each of a stack."""
        first, second = triangle(self.rows)
        square = np.zeros((*points.shape[:-1], second[-1] + 1, second[-1] + 1))
        square[..., first, second] = square[..., second, first] = points / self.lengths
        return square

    def levels(self, point: Array) -> Array:
        """Return the eigenvalues."""
        return np.linalg.eigvalsh(self.matrices(point))

    def normals(self, point: Array, zeros: int) -> Array:
        """Return the map from ``Z`` to ``N Z N'``, where ``N`` spans the null space."""
        matrix = self.matrices(point)
        null = np.linalg.eigh(matrix)[1][:, :zeros] if zeros < len(matrix) else np.eye(zeros)
        (i, j), (k, m) = triangle(self.rows), np.triu_indices(zeros)
        products = null[i][:, k] * null[j][:, m] + null[i][:, m] * null[j][:, k]
        return products * np.outer(self.lengths, _lengths(k, m)) / 2

    def project(self, point: Array, zeros: int, multiplier: Array) -> Array:
        """Project without writing the normals out."""
        null, (i, j) = np.linalg.eigh(self.matrices(point))[1][:, :zeros], triangle(self.rows)
        return (null @ null.T @ self.matrices(multiplier) @ null @ null.T)[i, j] * self.lengths

    def centre(self) -> Array:
        """Return the identity."""
        return np.equal(*triangle(self.rows)).astype(float)

    def is_flat(self, zeros: int) -> bool:
        """Tell the apex."""
        return zeros == triangle(self.rows)[1][-1] + 1

    def is_curved(self, zeros: int) -> bool:
        """Tell a null space of several dimensions."""
        return zeros > 1


class Exponential(Cone):
    """``y * exp(x / y) <= z``, with its flat side ``x <= 0, y = 0, z >= 0``."""

    name = "exponential"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """State the cone."""
        return cp.ExpCone(point[0], point[1], point[2])

    def levels(self, point: Array) -> Array:
        """Return the distances to the boundary, to the flat side, to its edge ``z = 0``, and to the apex."""
        x, y, z = point
        gap = self._normal(point) @ point if y > 0 and (x < 0 or z > 0) else min(-x, y, z)
        return np.maximum.accumulate([min(gap, y), y, z, abs(x)])

    def normals(self, point: Array, zeros: int) -> Array:
        """Return the normal of the boundary, those of the flat side, or the map onto the dual cone."""
        if zeros == 1:
            return self._normal(point)[:, None]
        return np.array([[0, -1, 0], [-1, 0, 0], [0, 0, np.exp(-1)]]) if zeros == 4 else np.eye(3)[:, 1:zeros]

    def centre(self) -> Array:
        """Return a point inside the dual cone."""
        return np.array([-1.0, 1.0, 1.0])

    @staticmethod
    def _normal(point: Array) -> Array:
        x, y, z = point
        ratio = x / y if x < 0 else np.log(z / y)  # They agree on the boundary, and each is stable here.
        return unit_rows(
            np.array([-1, ratio - 1, 0]) * np.exp(min(ratio, 0)) + [0, 0, np.exp(-max(ratio, 0))]
        )


@dataclass(frozen=True, eq=False)
class Power(Cone):
    """``x**exponent * y**(1 - exponent) >= abs(z)``."""

    exponent: float
    name = "power"

    def constraint(self, point: cp.Expression) -> cp.Constraint:
        """State the cone."""
        return cp.PowCone3D(point[0], point[1], point[2], self.exponent)

    def levels(self, point: Array) -> Array:
        """Return the distances to the boundary, to an edge, and to the apex."""
        x, y, z = point
        gap = self._normal(point) @ point if min(x, y) > 0 else min(x, y, -abs(z))
        return np.maximum.accumulate([gap, max(min(x, y), abs(z)), max(x, y)])

    def normals(self, point: Array, zeros: int) -> Array:
        """Return the normal of the boundary or of the edge, or the map onto the dual cone."""
        if zeros == 3:
            return np.diag([self.exponent, 1 - self.exponent, 1])
        return (self._normal(point) if zeros == 1 else np.eye(3)[point[:2].argmin()])[:, None]

    def centre(self) -> Array:
        """Return the axis."""
        return np.array([1.0, 1.0, 0.0])

    def _normal(self, point: Array) -> Array:
        shares = np.array([self.exponent, 1 - self.exponent])
        return unit_rows(np.r_[shares * np.prod(point[:2] ** shares) / point[:2], -np.sign(point[2])])


def _lengths(first: Array, second: Array) -> Array:
    return np.where(first == second, 1, np.sqrt(2))


def curved_cones(conic: ConicSet) -> list[Cone]:
    """List the cones of a set that are not linear."""
    cones: list[Cone] = [SecondOrder(rows) for stack in conic.second_order for rows in stack]
    cones += map(Semidefinite, conic.semidefinite)
    cones += map(Exponential, conic.exponential)
    return cones + list(map(Power, conic.power, conic.exponents))

"""`CurvedSection`: the unit directions along which a defending semidefinite slack cannot raise the margins.

Let a defending slack contain a matrix ``S`` that need only be positive semidefinite. Along a direction ``u``
it adds ``-trace(M(u) @ S)`` to every margin, where the symmetric matrix ``M(u)`` is linear in ``u``. Unless
``M(u)`` is positive semidefinite, ``S`` can raise the margins without bound, and every sample counts. So the
search keeps to the convex cone of the directions for which it is.

The exact projection onto that cone is a semidefinite program, too slow for every step. Instead a direction is
projected a few times onto the halfspace ``w @ M(u) @ w >= 0`` of the eigenvector ``w`` with the least
eigenvalue. Then it moves towards a central direction until it is inside.
"""

import cvxpy as cp
import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.direction_sets.cone import ConeSection, inequalities_and_interior
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import CONIC_ACCURACY, TINY
from depthmodel.utilities.whitening import inverse_root

# Each matrix gets this many projections onto a halfspace. Few will do, since the direction then moves inside.
_HALFSPACE_PROJECTIONS = 3
# The least eigenvalue is raised to at least this, so that a direction stays inside when rounded to float32.
_CLEARANCE = 2e-6
# A central direction must be at least this far inside, which is well above the error of the conic solver.
_MIN_CENTRE_CLEARANCE = 10 * CONIC_ACCURACY


class CurvedSection(ConeSection):
    """The part of a polyhedral cone in which some matrices, linear in the direction, are semidefinite.

    There is one matrix for each semidefinite cone of the oracle's set on which the direction acts.
    """

    def __init__(self, coordinates: Coordinates, oracle: SemidefiniteOracle) -> None:
        super().__init__(coordinates, *inequalities_and_interior(coordinates))
        # Row j is minus what each entry of the slack adds to the margins along coordinate j.
        costs = -oracle.slack.costs(coordinates.lift(np.eye(coordinates.size)))
        # Each map holds one matrix per coordinate, so that ``M(u) = np.tensordot(u, matrix_map, 1)``.
        self._matrix_maps = [
            matrix_map / np.abs(matrix_map).max() for matrix_map in oracle.matrices(costs) if matrix_map.any()
        ]
        # `AvoidRays` has made an inequality of each known ray, such as ``M(u)[i, i] >= 0``. If none of them
        # can hold strictly, the cone has no interior and so no centre.
        self._centre = None
        if len(self.inequalities):
            self._centre = self._find_centre()
        # For each matrix this holds an ``R`` with ``R.T @ M(centre) @ R = I``.
        self._inverse_roots = []
        if self._centre is not None:
            for matrix_map in self._matrix_maps:
                self._inverse_roots.append(inverse_root(np.tensordot(self._centre, matrix_map, 1)).T)

    def _find_centre(self) -> Array | None:
        """Return the direction furthest inside the cone, or None if the cone has no interior."""
        direction = cp.Variable(self.coordinates.size)
        clearance = cp.Variable()
        constraints = [self.inequalities @ direction >= clearance, cp.norm(direction) <= 1]
        for matrix_map in self._matrix_maps:
            entries = direction @ matrix_map.reshape(len(matrix_map), -1)
            matrix = cp.reshape(entries, matrix_map.shape[1:], order="C")
            constraints.append(matrix >> clearance * np.eye(matrix_map.shape[1]))
        status = solve_quietly(cp.Problem(cp.Maximize(clearance), constraints), solver=cp.CLARABEL)
        if status == cp.OPTIMAL and clearance.value > _MIN_CENTRE_CLEARANCE:
            return direction.value
        return None

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return unit directions near the given ones, which are inside the cone if it has an interior."""
        moved = directions.astype(float)
        for matrix_map in _HALFSPACE_PROJECTIONS * self._matrix_maps:
            values, vectors = np.linalg.eigh(np.tensordot(moved, matrix_map, 1))
            normals = np.einsum("jab,ka,kb->kj", matrix_map, vectors[..., 0], vectors[..., 0])
            squared_norms = (normals**2).sum(axis=1, keepdims=True) + TINY
            moved -= normals * (values[:, :1].clip(max=0) / squared_norms)
        # A direction opposite to the whole cone has been projected to zero, so it is restored.
        has_vanished = ~(np.abs(moved).max(axis=1) > _CLEARANCE)
        moved[has_vanished] = directions[has_vanished]

        moved = super().project(moved.astype(directions.dtype), precise).astype(float)

        for matrix_map, root in zip(self._matrix_maps, self._inverse_roots):
            # Adding a multiple of the centre raises all eigenvalues of ``R.T @ M @ R`` by that multiple. Once
            # they reach `_CLEARANCE` times the sum of the squares of ``R``, those of ``M`` reach
            # `_CLEARANCE`.
            least = np.linalg.eigvalsh(root.T @ np.tensordot(moved, matrix_map, 1) @ root)[:, :1]
            moved += (_CLEARANCE * np.square(root).sum() - least).clip(0) * self._centre
        return unit_rows(moved).astype(directions.dtype)

"""The unit directions along which a defending slack's semidefinite cones cannot raise the margins."""

import cvxpy as cp
import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.direction_sets.cone import ConeSection, cone_of
from depthmodel.solvers.slack.semidefinite import SemidefiniteOracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import CONIC_ACCURACY, TINY

_TANGENT_STEPS = 3  # A rough projection will do, since the last step moves inside in any case.
_CLEARANCE = 2e-6  # Keeps a direction inside through its rounding to float32.


class CurvedSection(ConeSection):
    """The part of a polyhedral cone in which some matrices, linear in the direction, are semidefinite."""

    def __init__(self, coordinates: Coordinates, oracle: SemidefiniteOracle) -> None:
        super().__init__(coordinates, *cone_of(coordinates))
        costs = -oracle.slack.costs(coordinates.lift(np.eye(coordinates.size)))
        self._forms = [forms / np.abs(forms).max() for forms in oracle.matrices(costs) if forms.any()]
        self._centre = self._find_centre() if len(self.inequalities) else None
        # With these roots the centre has the identity for each matrix.
        centre = self._centre
        self._roots = (
            [] if centre is None else [_inverse_root(np.tensordot(centre, f, 1)) for f in self._forms]
        )

    def _find_centre(self) -> Array | None:
        """Return the direction furthest inside, or None if the set has no interior."""
        u, room = cp.Variable(self.coordinates.size), cp.Variable()
        rules = [self.inequalities @ u >= room, cp.norm(u) <= 1]
        for forms in self._forms:
            matrix = cp.reshape(u @ forms.reshape(len(forms), -1), forms.shape[1:], order="C")
            rules.append(matrix >> room * np.eye(forms.shape[1]))
        status = solve_quietly(cp.Problem(cp.Maximize(room), rules), solver=cp.CLARABEL)
        return u.value if status == cp.OPTIMAL and room.value > 10 * CONIC_ACCURACY else None

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Step onto the tangent walls that are broken most, and then towards the centre."""
        moved = directions.astype(float)
        for forms in _TANGENT_STEPS * self._forms:
            values, axes = np.linalg.eigh(np.tensordot(moved, forms, 1))
            normals = np.einsum("jab,ka,kb->kj", forms, axes[..., 0], axes[..., 0])
            moved -= normals * (values[:, :1].clip(max=0) / ((normals**2).sum(axis=1, keepdims=True) + TINY))
        is_lost = ~(np.abs(moved).max(axis=1) > _CLEARANCE)  # It was opposite to the whole set.
        moved[is_lost] = directions[is_lost]
        moved = super().project(moved.astype(directions.dtype), precise).astype(float)
        for forms, root in zip(self._forms, self._roots):
            least = np.linalg.eigvalsh(root.T @ np.tensordot(moved, forms, 1) @ root)[:, :1]
            moved += (_CLEARANCE * np.square(root).sum() - least).clip(0) * self._centre
        return unit_rows(moved).astype(directions.dtype)


def _inverse_root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(values)

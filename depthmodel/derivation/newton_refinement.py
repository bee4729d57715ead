"""Newton's method on a curved face. A conic solver finds the face, but its normals only to five digits."""

import numpy as np
import scipy.linalg

from depthmodel.derivation.cones import Cone
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows

_MAX_STEPS = 30  # A regular face needs three or four.
_GOAL, _ENOUGH = 4e-15, 1e-11  # Residuals at which to stop, and to accept the end of all progress.
_INPUT_SHARE = 1e-3  # The inputs move only as far as nothing else can.
_DIFFERENCE = 1e-8  # For the turn of the normals, whose error only slows the last step.
_LEAST_DAMPING = 1e-13


def polished(
    matrix: Array,
    target: Array,
    z: Array,
    cost: Array,
    width: int,
    tight: Array,
    faces: list[tuple[Cone, int]],
) -> Array | None:
    """Return a ``z`` that lies exactly on a face and minimises the cost for its inputs; or None.

    Parameters
    ----------
    matrix, target, cost
        Of the conic program. The first `width` entries of ``z`` are inputs, which stay as near as they can.
    tight
        The linear rows that are zero.
    faces
        The curved cones, with the number of their levels that are zero.
    """
    start, own, multiplier = z[:width], matrix[:, width:], None
    best, least = z, np.inf
    for _ in range(_MAX_STEPS):
        slack = target - matrix @ z
        normals = _normals(slack, tight, faces)
        if multiplier is None:
            multiplier = normals @ np.linalg.lstsq(own.T @ normals, -cost[width:], rcond=1e-4)[0]
        multiplier = normals @ (normals.T @ multiplier)
        residual = np.r_[normals.T @ slack, own.T @ multiplier + cost[width:]]
        size = np.abs(residual).max() / max(np.abs(z).max(), np.abs(multiplier).max(), 1)
        is_stalled = size > least / 2 and least < _ENOUGH
        best, least = (z, size) if size < least else (best, least)
        if not size > _GOAL or is_stalled:
            break
        turn = _turn(slack, faces, multiplier) @ matrix
        corner = np.zeros((normals.shape[1],) * 2)
        jacobian = np.block([[-normals.T @ matrix, corner], [-own.T @ turn, own.T @ normals]])
        back = start - z[:width]
        wanted = -residual - jacobian[:, :width] @ back
        jacobian[:, :width] *= _INPUT_SHARE
        step = _damped_solve(jacobian, wanted, size)
        step[:width] = back + _INPUT_SHARE * step[:width]
        multiplier = multiplier + normals @ step[len(z) :] - turn @ step[: len(z)]
        z = z + step[: len(z)]
    return best if least < _ENOUGH else None


def _normals(slack: Array, tight: Array, faces: list[tuple[Cone, int]]) -> Array:
    """Return orthonormal columns that span the multipliers."""
    blocks = [np.eye(len(slack))[:, tight]]
    for cone, zeros in faces:
        normals = unit_rows(cone.normals(slack[cone.rows], zeros).T).T
        blocks.append(np.zeros((len(slack), normals.shape[1])))
        blocks[-1][cone.rows] = normals
    return np.hstack(blocks)


def _turn(slack: Array, faces: list[tuple[Cone, int]], multiplier: Array) -> Array:
    """Return how the multiplier turns as the slack moves."""
    turn = np.zeros((len(slack),) * 2)
    for cone, zeros in faces:
        if not cone.is_flat(zeros):
            point, own = slack[cone.rows], multiplier[cone.rows]
            length = _DIFFERENCE * np.abs(point).max()
            moved = [cone.project(point + step, zeros, own) for step in length * np.eye(len(point))]
            changes = moved - cone.project(point, zeros, own)
            turn[np.ix_(cone.rows, cone.rows)] = changes.T / length
    return turn


def _damped_solve(matrix: Array, wanted: Array, damping: float) -> Array:
    """Return a short solution, with no step along what is singular up to `damping`."""
    gram = matrix @ matrix.T
    gram[np.diag_indices_from(gram)] += damping**2 + _LEAST_DAMPING * gram.diagonal()
    return matrix.T @ scipy.linalg.lu_solve(scipy.linalg.lu_factor(gram, check_finite=False), wanted)

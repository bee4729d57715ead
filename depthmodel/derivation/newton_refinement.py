"""Refine the solution of a conic program by Newton's method, once its face is known.

A conic solver tells which face of each cone the solution is on, but gives the normals of a curved face only
to about five digits. The subgradients are built from those normals, so `faces` needs them to full precision.

Write ``r = target - matrix @ z`` for the conic residual, ``N`` for the normals of the face at ``r``, and
``y`` for the multiplier, which lies in their span. On a known face the optimality conditions are the
equations::

    N' r = 0          the residual lies on the face
    A' y + c = 0      stationarity

where ``A`` and ``c`` are the parts of the matrix and of the cost for the entries of ``z`` that are not
inputs. The equations can be singular, so each Newton step is damped as in the Levenberg-Marquardt method.

The program minimises an atom's value at given *inputs*, which are the first entries of ``z``. They may lie
slightly off the face, so they too may move, but as little as possible.
"""

import numpy as np
import scipy.linalg

from depthmodel.derivation.cones import ConeFace
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows

# Newton's method takes at most this many steps. A regular face needs three or four.
_MAX_STEPS = 30
# The iteration stops when the relative error of the equations is this small, which is about their rounding.
_TARGET_ERROR = 4e-15
# If the iteration gets no further, its best point is accepted with a relative error below this.
_MAX_ERROR = 1e-11
# The inputs' columns of the Jacobian are scaled by this, so that the inputs move only if nothing else can.
_INPUT_WEIGHT = 1e-3
# The relative step of the finite differences of the normals. Their error only slows the last Newton step.
_DIFFERENCE_STEP = 1e-8
# The damping adds at least this share to the diagonal of the normal equations, to keep them regular.
_MIN_DAMPING = 1e-13
# The first multiplier ignores singular values below this share of the largest, as the solver's normals have
# only about five digits.
_FIRST_MULTIPLIER_RCOND = 1e-4


def refine_on_face(
    matrix: Array,
    target: Array,
    z: Array,
    cost: Array,
    n_inputs: int,
    active_rows: Array,
    cone_faces: list[ConeFace],
) -> Array | None:
    """Return a ``z`` that meets the two equations nearly to rounding, or None if none was found.

    Parameters
    ----------
    matrix, target, cost : ndarray
        The conic program: minimise ``cost @ z`` with ``target - matrix @ z`` in some cones.
    z : ndarray
        The solver's solution.
    n_inputs : int
        The first so many entries of ``z`` are inputs. They stay as near to their values as they can.
    active_rows : ndarray
        The linear rows whose residual is zero on the face.
    cone_faces : list of pairs
        Each cone whose residual is on its boundary, with the number that identifies the face. For a
        semidefinite cone that is the number of zero eigenvalues. See `cones`.
    """
    given_inputs = z[:n_inputs]
    on_others = matrix[:, n_inputs:]
    multiplier = None
    best = z
    least_error = np.inf
    for _ in range(_MAX_STEPS):
        residual = target - matrix @ z
        normals = _orthonormal_normals(residual, active_rows, cone_faces)
        if multiplier is None:
            weights = np.linalg.lstsq(on_others.T @ normals, -cost[n_inputs:], _FIRST_MULTIPLIER_RCOND)[0]
            multiplier = normals @ weights
        multiplier = normals @ (normals.T @ multiplier)

        equations = np.r_[normals.T @ residual, on_others.T @ multiplier + cost[n_inputs:]]
        error = np.abs(equations).max() / max(np.abs(z).max(), np.abs(multiplier).max(), 1)
        has_stalled = error > least_error / 2 and least_error < _MAX_ERROR
        if error < least_error:
            best = z
            least_error = error
        if not error > _TARGET_ERROR or has_stalled:  # The negation also stops at NaN.
            break

        # The unknowns of a step are the change dz of z, and then the change dw of the weights on the normals.
        # The normals turn with z, so the multiplier changes by normals @ dw - rotation @ dz.
        rotation = _multiplier_derivative(residual, cone_faces, multiplier) @ matrix
        zeros = np.zeros((normals.shape[1],) * 2)
        jacobian = np.block([[-normals.T @ matrix, zeros], [-on_others.T @ rotation, on_others.T @ normals]])
        # The step takes the inputs back to their given values, and only a departure from those is penalised.
        to_given_inputs = given_inputs - z[:n_inputs]
        right_side = -equations - jacobian[:, :n_inputs] @ to_given_inputs
        jacobian[:, :n_inputs] *= _INPUT_WEIGHT
        step = _damped_solve(jacobian, right_side, error)
        step[:n_inputs] = to_given_inputs + _INPUT_WEIGHT * step[:n_inputs]
        multiplier = multiplier + normals @ step[len(z) :] - rotation @ step[: len(z)]
        z = z + step[: len(z)]
    if least_error < _MAX_ERROR:
        return best
    return None


def _orthonormal_normals(residual: Array, active_rows: Array, cone_faces: list[ConeFace]) -> Array:
    """Return orthonormal columns that span the multipliers of the face."""
    blocks = [np.eye(len(residual))[:, active_rows]]
    for cone, n_zeros in cone_faces:
        normals = unit_rows(cone.normals(residual[cone.rows], n_zeros).T).T
        block = np.zeros((len(residual), normals.shape[1]))
        block[cone.rows] = normals
        blocks.append(block)
    return np.hstack(blocks)


def _multiplier_derivative(residual: Array, cone_faces: list[ConeFace], multiplier: Array) -> Array:
    """Return the Jacobian, in the residual, of the multiplier's projection onto the normals.

    The normals of a curved face turn as the residual moves. The Jacobian comes from finite differences.
    """
    derivative = np.zeros((len(residual),) * 2)
    for cone, n_zeros in cone_faces:
        if cone.has_constant_normals(n_zeros):
            continue
        point = residual[cone.rows]
        cone_multiplier = multiplier[cone.rows]
        length = _DIFFERENCE_STEP * np.abs(point).max()
        steps = length * np.eye(len(point))
        moved = [cone.project_on_normals(point + step, n_zeros, cone_multiplier) for step in steps]
        changes = moved - cone.project_on_normals(point, n_zeros, cone_multiplier)
        derivative[np.ix_(cone.rows, cone.rows)] = changes.T / length
    return derivative


def _damped_solve(matrix: Array, right_side: Array, damping: float) -> Array:
    """Return the ridge solution of ``matrix @ x == right_side``.

    It has almost no component along singular vectors whose singular value is well below `damping`.
    """
    gram = matrix @ matrix.T
    gram[np.diag_indices_from(gram)] += damping**2 + _MIN_DAMPING * gram.diagonal()
    return matrix.T @ scipy.linalg.lu_solve(scipy.linalg.lu_factor(gram, check_finite=False), right_side)

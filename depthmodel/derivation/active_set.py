"""Move a point onto the kinks and the constraints that are within one tolerance of it, and derive there.

The subgradients belong to a point that lies exactly on its kinks and active constraints, and a solver's
estimate lies only near them. `move_onto_faces` repeats two steps until the point stops moving:

1. Differentiate, with everything within the tolerance taken as active. That gives linear equations which a
   step must meet to reach those faces.
2. Take the shortest step that meets them.

This is Newton's method for an underdetermined system of equations. `tolerance_choice` and `optimum` call it.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import ForwardPass, Subgradients
from depthmodel.derivation.failures import FaceNotFound
from depthmodel.derivation.model import Model
from depthmodel.derivation.names import LazyName
from depthmodel.derivation.noise_thresholds import (
    WARNING_DISTANCE,
    NoiseSplit,
    split_distances,
    split_sample_distances,
)
from depthmodel.derivation.sample_influences import SampleInfluences, sample_influences
from depthmodel.derivation.sparse_arrays import diagonal, largest_terms, stack_rows, used_columns
from depthmodel.derivation.tape import DenseOrSparse
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL, PRODUCT_ROUNDING, SUM_ROUNDING

# Newton's method takes at most this many steps. A flat face needs one, a curved or nested one two or three.
_MAX_NEWTON_STEPS = 8
# The point may move by this many times the tolerance, or by `WARNING_DISTANCE` if that is more, since a
# distance up to that may still be noise. Faces that meet at a small angle do so further from the point than
# each of them is.
_MAX_MOVE_RATIO = 30
# After the last step, a distance that was taken as zero may be at most this many units.
_MAX_REMAINING_DISTANCE = 1e-10
# A linear system is solved this many times in all, by iterative refinement. Each solve gains several digits.
_N_REFINEMENTS = 4
# A linear system with up to this many equations is faster to solve as a dense one.
_MAX_DENSE_EQUATIONS = 100


@dataclass(frozen=True, eq=False)
class PointOnFaces:
    """A point that lies exactly on its kinks and active constraints, with the derivatives there.

    Attributes
    ----------
    point : ndarray
    penalty : Subgradients
        The penalty's subdifferential plus the constraints' normal cone.
    normals : csr_array
        A row for each normal of the faces, including the faces of the losses' kinks.
    influences : SampleInfluences or None
        None if the estimator has no losses.
    penalty_splits : list of pairs
        The name of each atom of the penalty and of each constraint, and the split of its distances into
        noise and real ones.
    sample_splits : list of pairs
        The same for the samples: first for their distances from the kinks of their losses, and then for their
        distances from the minima. It is empty if the estimator has no losses.
    n_active : int
        The number of nonzero normals, plus the number of zeros in the influences. Of two nearby points, the
        one with the larger number is taken to lie on more kinks, constraints and minima of losses.
    """

    point: Array
    penalty: Subgradients
    normals: csr_array
    influences: SampleInfluences | None
    penalty_splits: list[tuple[LazyName, NoiseSplit]]
    sample_splits: list[tuple[LazyName, NoiseSplit]]
    n_active: int


def move_onto_faces(
    model: Model, start: Array, units: Array, tolerance: float, is_tolerance_fixed: bool
) -> PointOnFaces:
    """Move from `start` onto the kinks and constraints within `tolerance`, and differentiate there.

    With `is_tolerance_fixed`, the tolerance also decides which samples are on a kink or at a minimum of their
    loss. Otherwise a wide gap in their distances decides that (see `noise_thresholds`).

    This raises `FaceNotFound` if it finds no point on all the faces near the start, and another
    `DerivationFailure` if a point is infeasible or has no subgradient.
    """
    point = start
    kink_split = None
    last_length = np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        penalty = model.penalty_subgradients(point, units, tolerance)
        # This evaluates the losses' tape at the point, and measures how far each atom is from its kinks.
        forward = ForwardPass(model.loss_tape, point, units, tolerance)
        if kink_split is None:  # The threshold for the samples' kinks is chosen once, at the start.
            kink_split = split_sample_distances(forward.distances, tolerance, is_tolerance_fixed)
        # The equations are normals @ step == shortfalls. Samples on a kink of their loss add further rows.
        normals = penalty.free_rows
        shortfalls = penalty.shortfalls
        total_loss = None
        if not forward.is_smooth(kink_split.threshold):
            total_loss = forward.differentiate(model.total_loss, kink_split.threshold)
            normals = stack_rows([normals, total_loss.free_rows], len(point))
            shortfalls = np.concatenate([shortfalls, total_loss.shortfalls])

        step, is_consistent = minimum_norm_step(normals, shortfalls, units, np.abs(point))
        point = point + step
        # A step that should bring an entry to zero can leave a rounding error instead.
        point[used_columns(normals) & (np.abs(point) <= SUM_ROUNDING * units)] = 0
        if np.abs((point - start) / units).max() > max(WARNING_DISTANCE, _MAX_MOVE_RATIO * tolerance):
            break

        # The iteration has converged if the step is mere rounding, or is tiny and has stopped shrinking.
        length = np.abs(step / (units + np.abs(point))).max()
        has_converged = length <= PRODUCT_ROUNDING or last_length / 2 < length <= DEPENDENCE_RTOL
        last_length = length
        if not has_converged:
            continue
        if not (is_consistent and _has_reached_faces(penalty, tolerance)):
            break

        penalty_splits = [
            (name, split_distances(distances, tolerance)) for name, distances in penalty.distances
        ]
        n_active = np.count_nonzero(largest_terms(normals))
        influences = None
        sample_splits = []
        if model.estimator.losses is not None:
            influences = sample_influences(model, forward, kink_split.threshold, is_tolerance_fixed)
            sample_splits = [
                (LazyName("a kink of the loss"), kink_split),
                (LazyName("a sample's minimum"), influences.noise_split),
            ]
            n_active += np.count_nonzero(influences.values == 0)
        return PointOnFaces(point, penalty, normals, influences, penalty_splits, sample_splits, int(n_active))

    names = [*penalty.active_constraints, *penalty.kinks]
    if total_loss is not None:
        names += total_loss.kinks
    raise FaceNotFound(" and ".join(names))


def _has_reached_faces(penalty: Subgradients, tolerance: float) -> bool:
    """Tell whether the point is now on each of the penalty's kinks and constraints within the tolerance.

    That can fail. The centre of a tiny ball is within the tolerance of the boundary, but no step leads there.
    """
    distances = np.concatenate([np.zeros(0), *(distances for _, distances in penalty.distances)])
    return not ((distances > _MAX_REMAINING_DISTANCE) & (distances <= tolerance)).any()


def minimum_norm_step(
    rows: csr_array, targets: Array, units: Array, point_sizes: Array
) -> tuple[Array, bool]:
    """Return the step with ``rows @ step == targets`` that has the least norm of ``step / units``.

    Rows of zeros are ignored. The second result tells whether the step meets all the other equations, up to
    the rounding errors at a point whose absolute entries are `point_sizes`.
    """
    size = len(units)
    if not targets.any():
        return np.zeros(size), True
    row_sizes = largest_terms(rows, units)
    nonzero = np.flatnonzero(row_sizes)
    if not targets[nonzero].any():
        return np.zeros(size), True

    # From here on the step is in units, and each equation has a largest coefficient of 1.
    targets = targets[nonzero] / row_sizes[nonzero]
    scaled: DenseOrSparse
    if rows.shape[0] + size <= _MAX_DENSE_EQUATIONS:
        scaled = rows.toarray()[nonzero] / row_sizes[nonzero, None] * units
    else:
        scaled = diagonal(1 / row_sizes[nonzero]) @ rows[nonzero] @ diagonal(units)
    solve = _saddle_point_solver(scaled)
    step = np.zeros(size)
    for _ in range(_N_REFINEMENTS):
        step += solve(np.concatenate([0 * step, targets - scaled @ step]))[:size]
    is_met = np.abs(targets - scaled @ step) <= DEPENDENCE_RTOL * (abs(scaled) @ (1 + point_sizes / units))
    return step * units, bool(is_met.all())


def _saddle_point_solver(rows: DenseOrSparse) -> Callable[[Array], Array]:
    """Factorise ``[[I, rows.T], [rows, 0]]``, and return a function that solves a system with that matrix.

    These are the optimality conditions for the shortest vector that has given products with the rows.
    """
    n_rows, size = rows.shape
    # A tiny diagonal in place of the zeros allows dependent rows. Iterative refinement removes its effect.
    regularisation = np.full(n_rows, -PRODUCT_ROUNDING)
    if isinstance(rows, np.ndarray):
        factors = scipy.linalg.lu_factor(np.block([[np.eye(size), rows.T], [rows, np.diag(regularisation)]]))
        return functools.partial(scipy.linalg.lu_solve, factors, check_finite=False)
    blocks = [[diagonal(np.ones(size)), rows.T], [rows, diagonal(regularisation)]]
    return scipy.sparse.linalg.splu(scipy.sparse.block_array(blocks, format="csc")).solve

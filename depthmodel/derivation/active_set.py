"""Move a point onto the kinks and the constraints that are within one tolerance of it, and derive there."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Derivative, Reading
from depthmodel.derivation.failures import NoFace
from depthmodel.derivation.model import Model
from depthmodel.derivation.names import Name
from depthmodel.derivation.noise_thresholds import DOUBT, Verdict, judge, judge_samples
from depthmodel.derivation.sample_influences import SampleInfluences, sample_influences
from depthmodel.derivation.sparse_arrays import diagonal, largest_terms, stacked, used_columns
from depthmodel.derivation.tape import Rows
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import DEPENDENCE, PRODUCT_ROUNDING, SUM_ROUNDING

_MAX_MOVES = 8  # A flat face takes one, a curved or nested one two or three.
_MOVE_FACTOR = 30  # Faces that meet at a small angle are further from the point than each of them is.
_CLOSED = 1e-10  # What the steps can leave of a gap.
_REFINEMENTS = 4  # Of a linear solve. Each gains several digits.
_MAX_DENSE = 100  # A linear system of up to this many equations is faster to solve as a dense one.


@dataclass(frozen=True, eq=False)
class Settled:
    """A point on its faces.

    Attributes
    ----------
    penalty : Derivative
        Of the penalty and the constraints.
    faces : csr_array
        The normals of all faces, those of the losses' kinks too.
    influences : SampleInfluences or None
    verdicts, sample_verdicts : list of pairs
        What some distances are from, and how they were judged: in the penalty, and in the losses.
    held : int
        The number of faces that the point lies on, and of zeros in the influences.
    """

    point: Array
    penalty: Derivative
    faces: csr_array
    influences: SampleInfluences | None
    verdicts: list[tuple[Name, Verdict]]
    sample_verdicts: list[tuple[Name, Verdict]]
    held: int


def settle(model: Model, start: Array, units: Array, tolerance: float, is_given: bool) -> Settled:
    """Take Newton steps onto the faces, and read them afresh after each."""
    point, on_kinks, last = start, None, np.inf
    for _ in range(_MAX_MOVES):
        penalty = model.penalty_at(point, units, tolerance)
        losses = Reading(model.loss_tape, point, units, tolerance)
        on_kinks = on_kinks or judge_samples(losses.distances, tolerance, is_given)
        rows, misses = penalty.free, penalty.misses
        kinks = None
        if not losses.is_smooth(on_kinks.threshold):
            kinks = losses.derivative(model.total_loss, on_kinks.threshold)
            rows = stacked([rows, kinks.free], len(point))
            misses = np.concatenate([misses, kinks.misses])
        step, is_met = least_step(rows, misses, units, np.abs(point))
        point = point + step
        point[used_columns(rows) & (np.abs(point) <= SUM_ROUNDING * units)] = 0
        if np.abs((point - start) / units).max() > max(DOUBT, _MOVE_FACTOR * tolerance):
            break
        length = np.abs(step / (units + np.abs(point))).max()
        has_ended, last = length <= PRODUCT_ROUNDING or last / 2 < length <= DEPENDENCE, length
        if has_ended and not (is_met and _has_closed_gaps(penalty, tolerance)):
            break
        if has_ended:
            verdicts = [(name, judge(distances, tolerance)) for name, distances in penalty.distances]
            held, influences, on_samples = np.count_nonzero(largest_terms(rows)), None, []
            if model.estimator.losses is not None:
                influences = sample_influences(model, losses, on_kinks.threshold, is_given)
                on_samples = [
                    (Name("a kink of the loss"), on_kinks),
                    (Name("a sample's minimum"), influences.verdict),
                ]
                held += np.count_nonzero(influences.values == 0)
            return Settled(point, penalty, rows, influences, verdicts, on_samples, int(held))
    raise NoFace(" and ".join([*penalty.active, *penalty.kinks, *(kinks.kinks if kinks else [])]))


def _has_closed_gaps(penalty: Derivative, tolerance: float) -> bool:
    """Tell whether all that was taken as zero now is. A tiny ball's centre is never on its boundary."""
    gaps = np.concatenate([np.zeros(0), *(distances for _, distances in penalty.distances)])
    return not ((gaps > _CLOSED) & (gaps <= tolerance)).any()


def least_step(rows: csr_array, misses: Array, units: Array, sizes: Array) -> tuple[Array, bool]:
    """Return the shortest step, in the units, with ``rows @ step == misses``; and whether it meets all."""
    if not misses.any():
        return np.zeros(len(units)), True
    lengths = largest_terms(rows, units)
    acting = np.flatnonzero(lengths)
    if not misses[acting].any():
        return np.zeros(len(units)), True
    misses = misses[acting] / lengths[acting]
    scaled: Rows
    if rows.shape[0] + len(units) <= _MAX_DENSE:
        scaled = rows.toarray()[acting] / lengths[acting, None] * units
    else:
        scaled = diagonal(1 / lengths[acting]) @ rows[acting] @ diagonal(units)
    solve = _saddle_point_solver(scaled)
    step = np.zeros(len(units))
    for _ in range(_REFINEMENTS):
        step += solve(np.concatenate([0 * step, misses - scaled @ step]))[: len(units)]
    is_met = np.abs(misses - scaled @ step) <= DEPENDENCE * (abs(scaled) @ (1 + sizes / units))
    return step * units, bool(is_met.all())


def _saddle_point_solver(rows: Rows) -> Callable[[Array], Array]:
    """Factorise the optimality conditions of the shortest vector that has given products with some rows."""
    count, size = rows.shape
    # The small corner lets rows depend on each other, and the refinements remove its effect.
    corner = np.full(count, -PRODUCT_ROUNDING)
    if isinstance(rows, np.ndarray):
        factors = scipy.linalg.lu_factor(np.block([[np.eye(size), rows.T], [rows, np.diag(corner)]]))
        return functools.partial(scipy.linalg.lu_solve, factors, check_finite=False)
    blocks = [[diagonal(np.ones(size)), rows.T], [rows, diagonal(corner)]]
    return scipy.sparse.linalg.splu(scipy.sparse.block_array(blocks, format="csc")).solve

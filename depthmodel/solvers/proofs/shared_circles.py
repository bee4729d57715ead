"""Many 0-1 depths in two or three dimensions, whose influences are the same rows up to their signs.

In three dimensions a row's margin vanishes on a great circle of directions, of which the row is the *pole*.
That circle does not depend on the row's sign, so all the problems have the same cells. The least count lies
in an open cell, and every cell borders on an arc of some row's circle. The count beside an arc is the count
on the arc, with the rows that are parallel to the pole taken on their better side. So each circle is sorted
by angle once, and every problem reads its counts off that order. In two dimensions there is only one circle.

Only the angles from 0 to pi are sorted. The other half of a circle holds the *opposite* directions, at which
every margin has the opposite sign.

An *arc* is the part of a circle between two consecutive angles at which a margin changes its sign. Its
*imbalance* is the count on it less the count on the opposite arc. The two counts have the same mean for all
arcs of a circle, so the best arc is the one whose imbalance is largest in size, or its opposite. The
imbalances are running sums of the signed weights, in the order of the angles.

The problems may instead share their influences, and each have one inequality on the direction, as the
candidates of an angular depth do. An inequality leaves half of each circle.

`DirectSweep` and the batches of `solvers/batching/` call `least_counts`. See "One arrangement for many
problems" on the manual's page "The mathematics".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.inputs.data import Data
from depthmodel.utilities.angular_sweep import Arcs, imbalances, line_angles
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices, row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE, ROUNDING, TINY

# The least size of a nonzero entry of a unit row. The product of two smaller entries is lost in an angle.
_MIN_ENTRY = 1e-7
# The least ratio of the rows' smallest singular value to their largest. Thinner rows may lie in a plane up
# to noise, which only a full solve can tell.
_MIN_SINGULAR_VALUE_RATIO = 1e-6
# Counts are computed in blocks of about this many, which stay within the processor's cache.
_BLOCK_ENTRIES = 2**15
# Each circle's axes are rotated by one radian, which keeps rows from a grid away from the angle 0.
_ROTATION = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])


@dataclass(frozen=True, eq=False)
class _UnitRows:
    """Rows of norm 1 or 0, and a bound on the error of each."""

    rows: Array
    tolerance: Array

    @classmethod
    def of(cls, rows: Data, units: Array) -> "_UnitRows":
        """Divide the columns by their `units`, and normalise the rows. An entry within its error is zero."""
        errors = rows.error
        scaled = np.where(np.abs(rows.value) > errors, rows.value / units, 0.0)
        tolerance = row_norms(errors / units) / np.maximum(row_norms(scaled), TINY)
        return cls(unit_rows(scaled), tolerance + ROUNDING)

    @property
    def has_tiny_entry(self) -> Array:
        """For each row, whether it has a nonzero entry that is too small to show in an angle."""
        return ((self.rows != 0) & (np.abs(self.rows) < _MIN_ENTRY)).any(axis=1)

    @property
    def can_be_swept(self) -> bool:
        """Whether angles in floating point can be trusted to show all the cells of these rows."""
        singular_values = np.linalg.svd(self.rows, compute_uv=False)
        if len(singular_values) < self.rows.shape[1]:
            return False
        if singular_values[-1] <= _MIN_SINGULAR_VALUE_RATIO * singular_values[0]:
            return False
        return not self.has_tiny_entry.any()

    def sign_changes(self, frames: Array, frame_errors: Array) -> tuple[Array, Array, Array]:
        """Return where each row's margin changes its sign on each of some circles.

        The `frames` and `frame_errors` are those of `_GreatCircles`. The three results have the shape
        (circles, rows): the angle from 0 to pi, its tolerance, and the sign of the margin after that angle.
        All three are 0 for a row whose margin is zero on the whole circle.
        """
        x = frames[:, 0] @ self.rows.T
        y = frames[:, 1] @ self.rows.T
        norms = np.sqrt(x * x + y * y)
        errors = self.tolerance + frame_errors[:, None]
        # A smaller tolerance leaves more arcs, so capping the errors can only lower the bound. The witness is
        # later counted with the full errors.
        changes_sign = norms > np.minimum(errors, NEGLIGIBLE)
        tolerance = np.minimum(errors / np.maximum(norms, TINY), NEGLIGIBLE)
        angles, sides = line_angles(x, y)
        return angles * changes_sign, tolerance * changes_sign, sides * changes_sign


class _GreatCircles:
    """Some great circles, each with its angles from 0 to pi cut into arcs by the rows.

    Attributes
    ----------
    poles : ndarray of shape (circles, dimension)
        The unit normal of each circle's plane. It is zero in two dimensions.
    frames : ndarray of shape (circles, 2, dimension)
        Orthonormal axes of each plane. The direction at the angle t is ``[sin(t), -cos(t)] @ frame``.
    frame_errors : ndarray of shape (circles,)
        A bound on the error of those axes.
    arcs : Arcs
    """

    def __init__(self, rows: _UnitRows, poles: Array, frames: Array, frame_errors: Array) -> None:
        self.poles = poles
        self.frames = frames
        self.frame_errors = frame_errors
        angles, tolerance, sides = rows.sign_changes(frames, frame_errors)
        self.arcs = Arcs(angles, tolerance)
        self._sides = self.arcs.in_order(sides)
        # This is 1 for a row that points along a circle's pole, -1 for one against it, and otherwise 0.
        self._polar_signs = np.where(sides == 0, np.sign(poles @ rows.rows.T), 0)

    def counts(self, signed_weights: Array, total: float) -> tuple[Array, Array]:
        """Return the counts beside all arcs, as a `mean` for each circle and an `imbalance` for each arc.

        The count beside an arc is ``mean + imbalance / 2``, and beside the opposite arc it is
        ``mean - imbalance / 2``. The `signed_weights` have the shape (problems, rows). The results have the
        shapes (problems, circles) and (problems, circles, arcs).
        """
        steps = signed_weights.take(self.arcs.order, axis=1) * self._sides
        # A step off the circle makes the rows along its pole negative, or those against it. The step is
        # taken to the side that leaves out the greater weight.
        polar_rows = np.flatnonzero(self._polar_signs.any(axis=0))
        weights = signed_weights[:, polar_rows].astype(float)
        polar_signs = self._polar_signs[:, polar_rows].T
        polar_weight = np.abs(weights) @ np.abs(polar_signs)
        # The greater of two weights is half their sum plus half the size of their difference.
        weight_left_out = (polar_weight + np.abs(weights @ polar_signs)) / 2
        # Each row that changes its sign counts on exactly one of two opposite arcs.
        changing_weight = np.abs(steps).sum(axis=2, dtype=np.promote_types(steps.dtype, np.int32))
        return total - weight_left_out - changing_weight / 2, imbalances(steps)

    def directions(self, circles: Array, angles: Array) -> Array:
        """Return the direction at each angle, on the circle with the matching index."""
        frames = self.frames[circles]
        return np.sin(angles)[:, None] * frames[:, 0] - np.cos(angles)[:, None] * frames[:, 1]


class _BetterArcs(NamedTuple):
    """The indices of the problems whose best count some circles have lowered, and the best arc of each.

    An arc is given by its count, the index of its circle, and the angle of its midpoint.
    """

    problems: Array
    counts: Array
    circles: Array
    angles: Array


def _circles_in_blocks(rows: _UnitRows, block_size: int) -> Iterator[_GreatCircles]:
    """Yield all the circles that have to be swept, `block_size` at a time."""
    if rows.rows.shape[1] == 2:
        yield _GreatCircles(rows, np.zeros((1, 2)), _ROTATION[None], np.array([ROUNDING]))
        return
    # Equal rows have one circle, and a zero row has none.
    order = np.lexsort(rows.rows.T)
    is_new = np.diff(rows.rows[order], axis=0, prepend=np.nan).any(axis=1)
    distinct = order[is_new & rows.rows[order].any(axis=1)]
    poles = rows.rows[distinct]
    frames = _ROTATION @ np.linalg.qr(poles[:, :, None], mode="complete").Q.mT[:, 1:]
    for block in block_slices(len(poles), block_size):
        yield _GreatCircles(rows, poles[block], frames[block], rows.tolerance[distinct[block]])


def least_counts(
    rows: Data, signs: Array | None, inequalities: Data | None, weights: Array | None = None
) -> tuple[Array, Array]:
    """Bound the least count of each problem from below. Give either `signs` or `inequalities`.

    Parameters
    ----------
    rows : Data of shape (n, dimension)
        The dimension is 2 or 3.
    signs : ndarray of shape (problems, n), or None
        Problem ``k`` has the influences ``signs[k, i] * rows[i]``. A sign is -1, 0 or 1.
    inequalities : Data of shape (problems, dimension), or None
        Problem ``k`` has the influences `rows`, and only the directions with ``inequalities[k] @ u >= 0``.
    weights : ndarray of shape (n,), optional

    Returns
    -------
    bounds : ndarray of shape (problems,)
        A bound is NaN where angles in floating point might not show every cell.
    witnesses : ndarray of shape (2, problems, dimension)
        A direction on either side of the best arc. One of the two should attain the bound.
    """
    n_samples, dimension = rows.shape
    if signs is not None:
        n_problems = len(signs)
        signed_weights = signs.astype(np.int8)
    else:
        assert inequalities is not None
        n_problems = len(inequalities)
        signed_weights = np.ones((1, n_samples), np.int8)
    units = column_sizes(rows.value)
    units[units == 0] = 1
    scaled = _UnitRows.of(rows, units)
    if not scaled.can_be_swept:
        return np.full(n_problems, np.nan), np.zeros((2, n_problems, dimension))
    normals = None
    if inequalities is not None:
        normals = _UnitRows.of(inequalities, units)
    total = float(n_samples)
    # Unit weights stay integers, which are summed faster.
    if weights is not None and (weights != 1).any():
        signed_weights = signed_weights * weights
        total = weights.sum()

    bounds = np.full(n_problems, np.inf)
    on_best_arc = np.zeros((n_problems, dimension))
    poles = np.zeros((n_problems, dimension))
    for circles in _circles_in_blocks(scaled, _BLOCK_ENTRIES // (signed_weights.size + n_problems)):
        mean, imbalance = circles.counts(signed_weights, total)
        if normals is None:
            better = _better_arcs(circles.arcs, mean, imbalance, bounds)
        else:
            better = _better_feasible_arcs(circles, normals, mean[0], imbalance[0], bounds)
        bounds[better.problems] = better.counts
        on_best_arc[better.problems] = circles.directions(better.circles, better.angles)
        poles[better.problems] = circles.poles[better.circles]

    # The witnesses step off the circle by half the distance to the nearest other circle or inequality.
    distances = np.abs(on_best_arc @ scaled.rows.T)
    max_steps = distances.min(axis=1, where=distances > AGREEMENT_RTOL, initial=1.0)
    if normals is not None:
        max_steps = np.minimum(max_steps, np.abs(np.vecdot(on_best_arc, normals.rows)))
        bounds[normals.has_tiny_entry] = np.nan
    steps = max_steps[:, None] / 2 * poles
    # An inequality whose normal is zero has left no arc.
    bounds[np.isinf(bounds)] = np.nan
    return bounds, np.array([on_best_arc + steps, on_best_arc - steps]) / units


def _better_arcs(arcs: Arcs, mean: Array, imbalance: Array, bounds: Array) -> _BetterArcs:
    """Find the problems with an arc whose count is below their `bounds`, given `_GreatCircles.counts`."""
    has_width = arcs.widths > 0
    # Of an arc and its opposite, the better one has the count mean - abs(imbalance) / 2.
    sizes = np.abs(imbalance)
    sizes *= has_width
    counts = mean - sizes.max(axis=2) / 2
    problems = np.flatnonzero(counts.min(axis=1) < bounds)
    best_circles = counts[problems].argmin(axis=1)
    # Adding `has_width` prefers a real arc to a tie even where every imbalance is zero.
    best_arcs = (sizes[problems, best_circles] + has_width[best_circles]).argmax(axis=1)
    angles = arcs.starts[best_circles, best_arcs] + arcs.widths[best_circles, best_arcs] / 2
    is_opposite = imbalance[problems, best_circles, best_arcs] > 0
    return _BetterArcs(problems, counts[problems, best_circles], best_circles, angles + np.pi * is_opposite)


def _arcs_from_zero_to_pi(arcs: Arcs, mean: Array, imbalance: Array) -> tuple[Array, Array, Array]:
    """Return the starts, the ends and the counts of arcs that lie between the angles 0 and pi.

    The last of the given arcs runs past pi. It is cut there, and the opposite of its remainder becomes a new
    first arc. The starts and the ends have the shape (circles, arcs), and ascend along each circle. The
    counts have a leading axis for the two halves: 0 for these arcs, and 1 for their opposites. An arc without
    width has an infinite count.
    """
    ends = arcs.starts + arcs.widths
    ends = np.hstack([ends[:, -1:] - np.pi, np.minimum(ends, np.pi)])
    ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    starts = np.maximum.accumulate(np.hstack([np.zeros((len(ends), 1)), arcs.starts]), axis=1)
    imbalance = np.hstack([-imbalance[:, -1:], imbalance])
    counts = np.where(ends > starts, mean[:, None] + np.array([imbalance, -imbalance]) / 2, np.inf)
    return starts, ends, counts


def _better_feasible_arcs(
    circles: _GreatCircles, normals: _UnitRows, mean: Array, imbalance: Array, bounds: Array
) -> _BetterArcs:
    """Do what `_better_arcs` does, for problems that share their counts and each have one inequality.

    An inequality changes its sign at one angle between 0 and pi. After that angle one half of the circle is
    feasible, and before it the opposite half is. So running minima of the counts, from either end, give the
    least feasible count of every problem by two look-ups.
    """
    starts, ends, counts = _arcs_from_zero_to_pi(circles.arcs, mean, imbalance)
    n_circles, n_arcs = ends.shape
    # least_from[..., j] is the least count on the arcs from j on, and least_before[..., j] on those before j.
    padding = np.full((2, n_circles, 1), np.inf)
    least_from = np.minimum.accumulate(np.dstack([counts, padding])[..., ::-1], axis=2)[..., ::-1]
    least_before = np.minimum.accumulate(np.dstack([padding, counts]), axis=2)

    # The arrays of this step have the shape (circles, problems).
    angles, tolerance, sides = normals.sign_changes(circles.frames, circles.frame_errors)
    just_after = angles + tolerance
    just_before = angles - tolerance
    first_after = np.array([np.searchsorted(*pair, side="right") for pair in zip(ends, just_after)])
    n_before = np.array([np.searchsorted(*pair) for pair in zip(starts, just_before)])
    half_after = np.where(sides > 0, 0, 1)
    every_circle = np.arange(n_circles)[:, None]
    least_after = least_from[half_after, every_circle, first_after]
    least = np.minimum(least_after, least_before[1 - half_after, every_circle, n_before])
    # An inequality that vanishes on a whole circle holds strictly on none of its arcs.
    least[sides == 0] = np.inf

    problems = np.flatnonzero(least.min(axis=0) < bounds)
    best_circles = least[:, problems].argmin(axis=0)
    best = best_circles, problems
    is_after = least_after[best] == least[best]
    half = np.where(is_after, half_after[best], 1 - half_after[best])

    # The least count after an angle is on the next arc that no later arc beats, and likewise before it.
    indices = np.arange(n_arcs)
    next_best = np.where(counts == least_from[..., :-1], indices, n_arcs - 1)
    next_best = np.minimum.accumulate(next_best[..., ::-1], axis=2)[..., ::-1]
    previous_best = np.maximum.accumulate(np.where(counts == least_before[..., 1:], indices, 0), axis=2)
    best_arcs = np.where(
        is_after,
        next_best[half, best_circles, first_after[best].clip(max=n_arcs - 1)],
        previous_best[half, best_circles, n_before[best] - 1],
    )
    # The inequality may cut the best arc, and the witness must lie in the feasible part.
    start = np.maximum(starts[best_circles, best_arcs], np.where(is_after, just_after[best], 0))
    end = np.minimum(ends[best_circles, best_arcs], np.where(is_after, np.pi, just_before[best]))
    return _BetterArcs(problems, least[best], best_circles, (start + end) / 2 + np.pi * half)

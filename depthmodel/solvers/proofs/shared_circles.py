"""Many 0-1 depths in two or three dimensions, whose influences are the same rows up to their signs.

Each row splits the directions along one great circle, whatever its sign, so all problems share one
arrangement. The least count lies in an open cell, and every cell has an edge on some row's circle. So each
circle is sorted once, and every problem reads its counts off that order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from depthmodel.inputs.arrays import column_sizes
from depthmodel.inputs.data import Data
from depthmodel.utilities.angular_sweep import Arcs, imbalances, line_angles
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, runs, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE, ROUNDING, TINY

_HIDDEN = 1e-7  # The product of two entries this small beside their rows is lost in an angle.
_FLAT = 1e-6  # Rows this thin along some axis may lie in a plane up to noise, which a solve can tell.
_CACHED_ENTRIES = 2**15  # So many counts are computed at once, which stay within the cache.
# This turn keeps the rows of a grid away from the angle 0.
_TURN = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])


@dataclass(frozen=True, eq=False)
class _Lines:
    """Unit rows, and the error of each."""

    rows: Array
    tolerance: Array

    @classmethod
    def of(cls, rows: Data, units: Array) -> "_Lines":
        errors = rows.error
        scaled = np.where(np.abs(rows.value) > errors, rows.value / units, 0.0)
        tolerance = row_norms(errors / units) / np.maximum(row_norms(scaled), TINY)
        return cls(unit_rows(scaled), tolerance + ROUNDING)

    @property
    def hides_entries(self) -> Array:
        return ((self.rows != 0) & (np.abs(self.rows) < _HIDDEN)).any(axis=1)

    @property
    def is_resolved(self) -> bool:
        """Whether angles show all cells of the rows' arrangement."""
        spreads = np.linalg.svd(self.rows, compute_uv=False)
        is_flat = len(spreads) < self.rows.shape[1] or spreads[-1] <= _FLAT * spreads[0]
        return not (is_flat or self.hides_entries.any())

    def on(self, frames: Array, frame_errors: Array) -> tuple[Array, Array, Array]:
        """Return where each margin changes sign on half of each circle, how surely, and its sign beyond.

        The direction at the angle t is ``[sin(t), -cos(t)] @ frame``. A row across a circle has sign 0.
        """
        x = frames[:, 0] @ self.rows.T
        y = frames[:, 1] @ self.rows.T
        norms = np.sqrt(x * x + y * y)
        errors = self.tolerance + frame_errors[:, None]
        # A narrower tie can only lower the bound, and the witness is counted with the full errors.
        acts = norms > np.minimum(errors, NEGLIGIBLE)
        tolerance = np.minimum(errors / np.maximum(norms, TINY), NEGLIGIBLE)
        angles, sides = line_angles(x, y)
        return angles * acts, tolerance * acts, sides * acts


class _Circles:
    """Halves of some great circles, cut into arcs by the rows. The other halves are their mirror images."""

    def __init__(self, lines: _Lines, poles: Array, frames: Array, frame_errors: Array) -> None:
        self.poles = poles
        self.frames = frames
        self.frame_errors = frame_errors
        angles, tolerance, sides = lines.on(frames, frame_errors)
        self.arcs = Arcs(angles, tolerance)
        self._sides = self.arcs.in_order(sides)
        # For a row that is across a circle, this is the side of the circle on which it lies.
        self._across = np.where(sides == 0, np.sign(poles @ lines.rows.T), 0)

    def counts(self, signed_weights: Array, total: float) -> tuple[Array, Array]:
        """Return each problem's counts as ``middle + excess / 2``, and on the mirror image with a minus.

        The axes are the problems, the circles and the arcs. Rows across a circle count on their better side.
        """
        steps = signed_weights.take(self.arcs.order, axis=1) * self._sides
        rows = np.flatnonzero(self._across.any(axis=0))
        weights = signed_weights[:, rows].astype(float)
        across = self._across[:, rows].T
        weight_across = np.abs(weights) @ np.abs(across)
        spared = (weight_across + np.abs(weights @ across)) / 2
        on_circle = np.abs(steps).sum(axis=2, dtype=np.promote_types(steps.dtype, np.int32))
        return total - spared - on_circle / 2, imbalances(steps)

    def directions(self, circles: Array, angles: Array) -> Array:
        frames = self.frames[circles]
        return np.sin(angles)[:, None] * frames[:, 0] - np.cos(angles)[:, None] * frames[:, 1]


def _circles(lines: _Lines, at_once: int) -> Iterator[_Circles]:
    if lines.rows.shape[1] == 2:
        yield _Circles(lines, np.zeros((1, 2)), _TURN[None], np.array([ROUNDING]))
        return
    # Equal rows have one circle, and a zero row has none.
    order = np.lexsort(lines.rows.T)
    is_new = np.diff(lines.rows[order], axis=0, prepend=np.nan).any(axis=1)
    distinct = order[is_new & lines.rows[order].any(axis=1)]
    poles = lines.rows[distinct]
    frames = _TURN @ np.linalg.qr(poles[:, :, None], mode="complete").Q.mT[:, 1:]
    for run in runs(len(poles), at_once):
        yield _Circles(lines, poles[run], frames[run], lines.tolerance[distinct[run]])


def least_counts(
    rows: Data, signs: Array | None, inequalities: Data | None, weights: Array | None = None
) -> tuple[Array, Array]:
    """Bound the counts of ``signs[:, i] * rows[i]``, or of the rows within ``walls @ u >= 0``, from below.

    Also return two directions for each problem, of which one should attain its bound. The bound is NaN
    where angles cannot resolve the rows.
    """
    samples, dimension = rows.shape
    count = len(signs) if signs is not None else len(inequalities)  # type: ignore[arg-type]
    units = column_sizes(rows.value)
    units[units == 0] = 1
    lines = _Lines.of(rows, units)
    if not lines.is_resolved:
        return np.full(count, np.nan), np.zeros((2, count, dimension))
    limits = None if inequalities is None else _Lines.of(inequalities, units)
    signed_weights = np.ones((1, samples), np.int8) if signs is None else signs.astype(np.int8)
    total = float(samples)
    if weights is not None and (weights != 1).any():  # Whole numbers are summed faster.
        signed_weights = signed_weights * weights
        total = weights.sum()

    bounds = np.full(count, np.inf)
    edges = np.zeros((count, dimension))
    poles = np.zeros((count, dimension))
    for circles in _circles(lines, _CACHED_ENTRIES // (signed_weights.size + count)):
        middle, excess = circles.counts(signed_weights, total)
        if limits is None:
            better, counts, chosen, angles = _best_arcs(circles.arcs, middle, excess, bounds)
        else:
            better, counts, chosen, angles = _best_arcs_within(circles, limits, middle[0], excess[0], bounds)
        bounds[better] = counts
        edges[better] = circles.directions(chosen, angles)
        poles[better] = circles.poles[chosen]

    # Step off the circle to either side, by less than the distance to any other.
    distances = np.abs(edges @ lines.rows.T)
    lengths = distances.min(axis=1, where=distances > AGREEMENT, initial=1.0)
    if limits is not None:
        lengths = np.minimum(lengths, np.abs(np.vecdot(edges, limits.rows)))
        bounds[limits.hides_entries] = np.nan
    steps = lengths[:, None] / 2 * poles
    bounds[np.isinf(bounds)] = np.nan  # A wall of zeros leaves no arc.
    return bounds, np.array([edges + steps, edges - steps]) / units


def _best_arcs(arcs: Arcs, middle: Array, excess: Array, bounds: Array) -> tuple[Array, ...]:
    """Return the problems whose best arc is below their bounds, and its count, its circle and its angle."""
    is_open = arcs.widths > 0
    sizes = np.abs(excess)
    sizes *= is_open
    counts = middle - sizes.max(axis=2) / 2
    better = np.flatnonzero(counts.min(axis=1) < bounds)
    chosen = counts[better].argmin(axis=1)
    best = (sizes[better, chosen] + is_open[chosen]).argmax(axis=1)
    angles = arcs.starts[chosen, best] + arcs.widths[chosen, best] / 2
    is_mirrored = excess[better, chosen, best] > 0
    return better, counts[better, chosen], chosen, angles + np.pi * is_mirrored


def _best_arcs_within(
    circles: _Circles, inequalities: _Lines, middle: Array, excess: Array, bounds: Array
) -> tuple[Array, ...]:
    """Do the same where each problem has a wall, which leaves it half of each circle.

    Beyond a wall's angle that half holds the arcs of one side, and before it their mirror images.
    """
    # The last arc goes on past pi, so it is cut there, and the mirror image of its rest comes first.
    arcs = circles.arcs
    ends = arcs.starts + arcs.widths
    ends = np.hstack([ends[:, -1:] - np.pi, np.minimum(ends, np.pi)])
    ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    starts = np.maximum.accumulate(np.hstack([np.zeros((len(ends), 1)), arcs.starts]), axis=1)
    excess = np.hstack([-excess[:, -1:], excess])
    counts = np.where(ends > starts, middle[:, None] + np.array([excess, -excess]) / 2, np.inf)

    angles, tolerance, sides = inequalities.on(circles.frames, circles.frame_errors)
    lows = angles + tolerance
    highs = angles - tolerance
    first = np.array([np.searchsorted(*pair, side="right") for pair in zip(ends, lows)])
    stop = np.array([np.searchsorted(*pair) for pair in zip(starts, highs)])
    side = np.where(sides > 0, 0, 1)
    nothing = np.full((2, len(ends), 1), np.inf)
    from_here = np.minimum.accumulate(np.dstack([counts, nothing])[..., ::-1], axis=2)[..., ::-1]
    before_here = np.minimum.accumulate(np.dstack([nothing, counts]), axis=2)
    every_circle = np.arange(len(ends))[:, None]
    beyond = from_here[side, every_circle, first]
    least = np.minimum(beyond, before_here[1 - side, every_circle, stop])
    least[sides == 0] = np.inf

    better = np.flatnonzero(least.min(axis=0) < bounds)
    chosen = least[:, better].argmin(axis=0)
    at = chosen, better
    is_beyond = beyond[at] == least[at]
    half = np.where(is_beyond, side[at], 1 - side[at])
    # The least count beyond a wall is on the next arc that no later one beats, and likewise before it.
    places = np.arange(ends.shape[1])
    next_low = np.where(counts == from_here[..., :-1], places, places[-1])
    next_low = np.minimum.accumulate(next_low[..., ::-1], axis=2)[..., ::-1]
    last_low = np.maximum.accumulate(np.where(counts == before_here[..., 1:], places, 0), axis=2)
    best = np.where(
        is_beyond,
        next_low[half, chosen, first[at].clip(max=places[-1])],
        last_low[half, chosen, stop[at] - 1],
    )
    start = np.maximum(starts[chosen, best], np.where(is_beyond, lows[at], 0))
    end = np.minimum(ends[chosen, best], np.where(is_beyond, np.pi, highs[at]))
    return better, least[at], chosen, (start + end) / 2 + np.pi * half

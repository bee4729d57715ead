"""Finite differences of the influences, over steps whose length suits the units of each coordinate.

A notion is any Python function, so the only way to differentiate its influences is to declare a neighbouring
candidate and subtract. The coordinates of a candidate can be in very different units, and no one length of
step suits them all. `Differences.along` therefore rescales the step until the influences change by about a
fixed small share of their size. `Linearisation` and `EstimatingEquation` build their derivatives from these
forward differences.
"""

from typing import NamedTuple

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.spaces import Chart
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import DEPENDENCE_RTOL, TINY

# A step should change the influences by about this share: far above rounding, and yet nearly linear.
TARGET_CHANGE = 1e-4
# For Newton's method the change may be this many times larger or smaller, since later steps correct the error
# of a rough derivative.
ROUGH_DIFFERENCE_RATIO = 100
# A difference that is less than this share of the largest may come from curvature, and not from a slope.
DIFFERENCE_RTOL = 1e-3

# In a flat chart a step is at least this share of the candidate's entry. A shorter step gives mostly rounding
# errors.
_MIN_RELATIVE_STEP = 1e-10
# A step is rescaled at most this many times. It can then cross many orders of magnitude.
_MAX_RESCALINGS = 8
# One rescaling lengthens a step in a flat chart by at most this factor.
_MAX_GROWTH_FLAT = 1e8
# In a curved chart the factor is at most this, since a long step would leave the chart.
_MAX_GROWTH_CURVED = 100
# One rescaling multiplies a step by at least this, so that a step whose change overflowed does not become 0.
_MIN_RESCALING = 1e-30
# A step that the notion refuses is divided by this, and so is tried shorter and the other way.
_REFUSED_STEP_DIVISOR = -10
# A curved chart is in the units of its manifold. There, a step longer than this that changes nothing shows
# that the coordinate has no effect.
_LONG_CURVED_STEP = 10 * TARGET_CHANGE


class Difference(NamedTuple):
    """A finite difference along one coordinate.

    Attributes
    ----------
    neighbour : DeclaredCandidate
        The candidate at the end of the step.
    length : float
        The signed length of the step.
    change : ndarray of shape (n, axes)
        The neighbour's influences less those of the base.
    """

    neighbour: DeclaredCandidate
    length: float
    change: Array


class Differences:
    """Takes finite differences from a `base` along the coordinates of a `chart`, one at a time.

    The influences are measured by their inner products with the `axes`, which are flat directions in rows.

    Attributes
    ----------
    influences : ndarray of shape (n, axes)
        The influences of the base.
    influence_sizes : ndarray of shape (n,)
        What the change of each sample's influence is compared with: its norm, or the median if larger.
    candidate_sizes : ndarray
        The size of the candidate along each coordinate of the chart.
    """

    def __init__(self, base: DeclaredCandidate, chart: Chart, axes: Array) -> None:
        self.base = base
        self.chart = chart
        self._axes = axes
        self.influences = self.influences_of(base)
        norms = row_norms(self.influences)
        median_norm = np.median(norms[norms > 0]) if norms.any() else 1.0
        self.influence_sizes = np.maximum(norms, median_norm)
        self.candidate_sizes = candidate_sizes(base, chart)

    def influences_of(self, declared: DeclaredCandidate) -> Array:
        """Return a candidate's influences along the axes, with one row per sample.

        If the weights move with the candidate, each influence is multiplied by its size from `_row_sizes`.
        """
        influences = declared.compiled.fixed_margins(self._axes).T
        if not declared.context.needs_secants:
            return influences
        sizes = _row_sizes(declared)
        return sizes[:, None] * influences[: len(sizes)]

    def over(self, index: int, length: float) -> Difference | None:
        """Take the difference over a given step along one coordinate. Return None if the step is refused."""
        self.base.context.check_time()
        step = length * np.eye(1, self.chart.dimension, index)[0]
        neighbour = self.base.declare_other(self.chart.move(step), admit=False)
        if neighbour is None:
            return None
        influences = self.influences_of(neighbour)
        if influences.shape != self.influences.shape:  # The notion has other rows there.
            return None
        return Difference(neighbour, length, influences - self.influences)

    def along(self, index: int, max_ratio: float) -> Difference:
        """Take a difference along one coordinate, with a change within a factor `max_ratio` of the target.

        If no step achieves that, return the last difference that was taken, or else a difference of zero.
        """
        size = self.candidate_sizes[index]
        length = TARGET_CHANGE * (size or 1)
        if self.chart.is_flat:
            min_length = _MIN_RELATIVE_STEP * size
            max_growth = _MAX_GROWTH_FLAT
        else:
            min_length = 0.0
            max_growth = _MAX_GROWTH_CURVED

        latest = Difference(self.base, length, 0 * self.influences)
        for _ in range(_MAX_RESCALINGS):
            difference = self.over(index, length)
            if difference is None:
                length /= _REFUSED_STEP_DIVISOR
                continue
            latest = difference
            change = self._relative_change(difference)
            has_no_effect = (
                not self.chart.is_flat and abs(length) > _LONG_CURVED_STEP and change < DEPENDENCE_RTOL
            )
            if has_no_effect or TARGET_CHANGE / max_ratio < change < max_ratio * TARGET_CHANGE:
                break
            # The change is too large, but a shorter step would be lost in the rounding of the candidate.
            if change > TARGET_CHANGE and abs(length) <= min_length:
                break
            length *= np.clip(TARGET_CHANGE / max(change, TINY), _MIN_RESCALING, max_growth)
            length = np.copysign(max(abs(length), min_length), length)
        return latest

    def _relative_change(self, difference: Difference) -> float:
        """Return the median relative change of the influences that have changed noticeably."""
        changes = row_norms(difference.change) / self.influence_sizes
        noticeable = changes[changes > DIFFERENCE_RTOL * changes.mean()]
        if not len(noticeable):
            return 0.0
        return np.median(noticeable)


def _row_sizes(declared: DeclaredCandidate) -> Array:
    """Return factors that give the influences a slope, which under score weights they lack.

    They are the rows' weights, or their distances from their responses if the scores have those. The rows
    that kinks add are left out, since they come and go.
    """
    scores = declared.problem.objective.scores
    if scores is None:
        return declared.compiled.weights()
    if scores.distances is None:
        return declared.compiled.weights()[: scores.n_scores]
    return scores.distances


def candidate_sizes(base: DeclaredCandidate, chart: Chart) -> Array:
    """Return the candidate's absolute entries if a flat chart has one coordinate for each.

    Otherwise all coordinates get one size: the least nonzero entry in a flat chart, and else the median.
    """
    entries = np.abs(flattened(base.candidate))
    if chart.is_flat and len(entries) == chart.dimension:
        return entries
    if chart.is_flat and entries.any():
        return np.full(chart.dimension, entries[entries > 0].min())
    return np.full(chart.dimension, np.median(entries))

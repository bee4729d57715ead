"""The influences and the margins around a candidate, as linear functions of a step from it.

For a known witness and a sample, this model predicts

    margin(step) = margin(0) + slope @ step.

The least count of such margins over all witnesses then predicts an upper bound on the count at the end of the
step, without declaring that candidate. The model is exact for location and for least-squares regression. Its
slopes are finite differences, so it works for any notion. For each coordinate of the chart it declares one
*neighbour*, the candidate at the end of a short step along that coordinate, and compares it with the base.

A step has coordinates of its own, which are whitened: they change the influences by uncorrelated amounts, and
a step of length 1 changes a typical influence by about its own size. So the moves of the search do not depend
on the units of the candidate. Steps that change no influence are left out.

The influences are held as their inner products with some directions, called *axes*. These are a basis of the
solver's whitened coordinates, or random combinations of that basis if it is too large.
"""

from typing import Any

import numpy as np

from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.finite_differences import (
    DIFFERENCE_RTOL,
    TARGET_CHANGE,
    Difference,
    Differences,
)
from depthmodel.spaces import Chart
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, TINY

# A finite difference aims to change the influences by the share `TARGET_CHANGE` of their size. The actual
# change may be this many times larger or smaller.
_MAX_DIFFERENCE_RATIO = 10
# A predicted margin is a tie if it is below this share of the size of the two terms in the formula above.
# That allows for the rounding of the finite differences.
_MIN_TIE_RTOL = 1e-8
# That share is this large for a curved chart, and at most this large if the Jacobian is ill-conditioned.
_MAX_TIE_RTOL = 1e-4
# A sample's leverage is the norm of its relative changes along all coordinates. It is capped at this many
# times the median, so that a few samples do not set the scale of the steps.
_MAX_LEVERAGE = 5

# This many axes are asked for, or two for each coordinate if that is more. It bounds the Jacobian's size.
MAX_AXES = 80
# Fewer are asked for if the Jacobian would have more entries than this, but still two for each coordinate.
_MAX_JACOBIAN_ENTRIES = 2**19
# A problem is large if its linearisation would hold more numbers than this, which take 80 MB.
_MAX_ENTRIES = 10**7
# A problem with at most this many coordinates is never large: its memory is in proportion to the data.
_MAX_SMALL_DIMENSION = 8
# By the end of an ascent, a linearisation holds about this many witnesses for each coordinate.
_TYPICAL_WITNESSES_PER_DIMENSION = 10
# However many samples there are, a linearisation can hold this many witnesses for each coordinate.
_MIN_WITNESSES_PER_DIMENSION = 4


def is_large(declared: DeclaredCandidate) -> bool:
    """Tell whether a linearisation in all coordinates of a candidate would take too much memory."""
    dimension = declared.chart().dimension
    # For each coordinate and sample, it holds a neighbour's influence and a slope for each witness.
    per_sample = declared.compiled.size + _TYPICAL_WITNESSES_PER_DIMENSION * dimension
    entries = dimension * len(declared.compiled.weights()) * per_sample
    return dimension > _MAX_SMALL_DIMENSION and entries > _MAX_ENTRIES


def _restrict_chart(chart: Chart, basis: Array) -> Chart:
    """Return the chart whose coordinates move along the rows of `basis`."""
    restricted = Chart(len(basis), lambda step: chart.move(step @ basis), chart.is_flat)
    excess = chart.excess  # This maps a step to the values of the space's inequalities, or is None.
    if not excess:
        return restricted
    return restricted._replace(excess=lambda step: excess(step @ basis))


def linearise_constraints(chart: Chart, basis: Array) -> tuple[Array, Array]:
    """Return the space's inequalities as ``normals @ step <= limits``, in the rows of `basis`."""
    if not chart.excess:
        return np.zeros((0, len(basis))), np.zeros(0)
    at_base = chart.excess(np.zeros(chart.dimension))
    normals = np.reshape([chart.excess(step) - at_base for step in basis], (len(basis), len(at_base))).T
    return normals, np.maximum(-at_base, 0)


class Linearisation:
    """Predicts the influences, and the count along each known witness, after a step from a candidate.

    Parameters
    ----------
    base : DeclaredCandidate
        The candidate from which the steps are taken.
    basis : ndarray, optional
        Its rows are steps in the space's chart. The linearisation is restricted to their span.
    axis_count : int, optional
        If it is given, only the influences are predicted, along that many axes. No witness can be added then,
        which saves memory.

    Attributes
    ----------
    chart : Chart
        The space's chart at the base, restricted to any `basis`.
    is_restricted : bool
        Whether a `basis` was given.
    dimension : int
        The number of coordinates of a step. It is 0 if no step changes the influences.
    to_chart : ndarray of shape (chart.dimension, dimension)
        Maps a step to the chart's coordinates.
    influences, jacobian : ndarray of shapes (n, axes) and (n, axes, dimension)
        The whitened influences at the base, and their derivatives.
    margins, slopes : ndarray of shapes (witnesses, n) and (witnesses, n, dimension)
        The margins at the base, and their derivatives.
    weights : ndarray of shape (witnesses, n)
        The weights of the samples, which depend on the witness under order 2.
    sensitivities : ndarray of shape (chart.dimension,)
        The relative change of the influences per unit of each coordinate of the chart.
    tie_rtol : float
        A predicted value that is no more than this share of its terms may be a tie.
    constraint_normals, constraint_limits : ndarray
        To first order, a step stays in the space if ``constraint_normals @ step <= constraint_limits``.
    max_witnesses : int
        The most witnesses that it holds. Each further witness displaces the oldest.
    """

    def __init__(
        self, base: DeclaredCandidate, basis: Array | None = None, axis_count: int | None = None
    ) -> None:
        self.base = base
        self.is_restricted = basis is not None
        chart = base.chart()
        if basis is not None:
            chart = _restrict_chart(chart, basis)
        self.chart = chart

        slopes_per_axis = len(base.compiled.weights()) * chart.dimension
        self._takes_witnesses = axis_count is None
        if axis_count is None:
            axis_count = max(min(MAX_AXES, _MAX_JACOBIAN_ENTRIES // slopes_per_axis), 2 * chart.dimension)
        self.max_witnesses = max(
            _MAX_ENTRIES // slopes_per_axis, _MIN_WITNESSES_PER_DIMENSION * chart.dimension
        )

        self._differences = Differences(base, chart, base.compiled.axes(axis_count))
        self.influences = self._differences.influences
        differences = [
            self._drop_unneeded_neighbour(self._differences.along(index, _MAX_DIFFERENCE_RATIO))
            for index in range(chart.dimension)
        ]
        self._set_derivatives(differences)
        if self._is_ill_conditioned:
            longer = self._long_differences(differences)
            if longer:
                self._set_derivatives(longer)
        normals, self.constraint_limits = linearise_constraints(chart, np.diag(self._lengths))
        self.constraint_normals = normals @ self._whitening
        self.clear_witnesses()

    @property
    def max_chart_change(self) -> float:
        """The most that a step of length 1 can change a coordinate of the chart."""
        return float(row_norms(self.to_chart).max())

    @property
    def null_steps(self) -> Array:
        """Orthonormal rows that span the steps of the chart which change no influence."""
        return span_and_complement(unit_rows(self._jacobian_row_space))[1]

    def influences_of(self, declared: DeclaredCandidate) -> Array:
        """Return the true influences of a candidate, along the same axes as `influences`."""
        return self._differences.influences_of(declared)

    def clear_witnesses(self) -> None:
        """Drop all witnesses."""
        self._witnesses: list[Array] = []
        self.margins = self.weights = np.zeros((0, len(self.influences)))
        self.slopes = np.zeros((0, len(self.influences), self.dimension))

    def add_witnesses(self, witnesses: Array) -> None:
        """Linearise the margins along more witnesses, which are the rows of an array."""
        assert self._takes_witnesses
        margins = self.base.compiled.margins(witnesses)
        slopes = np.empty((*margins.shape, len(self._neighbours)))
        for index, neighbour in enumerate(self._neighbours):
            self.base.context.check_time()
            slopes[:, :, index] = neighbour.compiled.margins(witnesses) - margins
        slopes = slopes @ self._whitening
        latest = slice(-self.max_witnesses, None)
        self._witnesses = [*self._witnesses, *witnesses][latest]
        self.margins = np.vstack([self.margins, margins])[latest]
        self.slopes = np.vstack([self.slopes, slopes])[latest]
        self.weights = np.vstack([self.weights, self.base.compiled.weights(witnesses)])[latest]

    def predict_counts(self, steps: Array, to_beat: float = -np.inf) -> Array:
        """Return the least predicted count over the witnesses, for each row of `steps`.

        Once a step's count has fallen to `to_beat` or below, no further witness is tried on it.
        """
        counts = np.full(len(steps), np.inf)
        remaining = np.arange(len(steps))
        lengths = row_norms(steps)[:, None]
        # The last witnesses are the newest, or give the base its least counts, so they rule out most steps.
        for witness, margins, slopes in zip(self._witnesses[::-1], self.margins[::-1], self.slopes[::-1]):
            self.base.context.check_time()
            predicted = margins + steps[remaining] @ slopes.T
            term_sizes = np.abs(margins) + lengths[remaining] * np.abs(slopes).max(axis=1)
            predicted[np.abs(predicted) <= self.tie_rtol * term_sizes] = 0
            along_witness = self.base.compiled.counts(witness[None], predicted)
            counts[remaining] = np.minimum(counts[remaining], along_witness)
            remaining = remaining[counts[remaining] > to_beat]
            if not len(remaining):
                break
        return counts

    def declare_step(self, step: Array, start: Any = None) -> DeclaredCandidate | None:
        """Declare the candidate at the end of a step, or return None if it is refused.

        The step is taken from the base. In a flat chart it can also be taken from a plain candidate `start`.
        """
        chart = self.chart
        if start is not None:
            chart = self.base.context.space.chart(start)
        if chart.dimension != self.chart.dimension:
            return None
        return self.base.declare_other(chart.move(self.to_chart @ step))

    def _drop_unneeded_neighbour(self, difference: Difference) -> Difference:
        """Let go of a difference's neighbour, which holds a copy of the data, unless witnesses need it."""
        if self._takes_witnesses:
            return difference
        return difference._replace(neighbour=self.base)

    def _set_derivatives(self, differences: list[Difference]) -> None:
        """Choose the whitened coordinates of the steps, and set the Jacobian and the tolerance in them."""
        self._neighbours = [difference.neighbour for difference in differences]
        self._lengths = np.array([difference.length for difference in differences])
        changes = np.stack([difference.change for difference in differences], axis=2)
        scaled = self._scale_changes(changes)
        self.sensitivities = np.linalg.norm(scaled, axis=0) / np.abs(self._lengths)

        # A singular value within the noise belongs to a step that changes nothing, such as a rotation within
        # a subspace, or a step along dependent columns of a design.
        _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
        if self.chart.is_flat:
            noise = PRODUCT_ROUNDING * (1 + values[0] + self._cancellation())
        else:
            noise = DIFFERENCE_RTOL * values[0]
        has_effect = values > max(noise, TINY)
        # The weakest step is ill-determined if its effect is tiny beside the strongest, or is near the noise.
        self._is_ill_conditioned = values[-1] < max(TARGET_CHANGE * values[0], noise / TARGET_CHANGE)

        if not self.chart.is_flat:
            self.tie_rtol = _MAX_TIE_RTOL
        elif self._is_ill_conditioned:
            relative_noise = noise / values[has_effect].min(initial=np.inf)
            self.tie_rtol = float(np.clip(relative_noise, _MIN_TIE_RTOL, _MAX_TIE_RTOL))
        else:
            self.tie_rtol = _MIN_TIE_RTOL

        # The whitening maps a step to multiples of the finite differences' steps.
        self._whitening = vectors[has_effect].T / values[has_effect]
        self.dimension = self._whitening.shape[1]
        self.to_chart = self._lengths[:, None] * self._whitening
        self._jacobian_row_space = self._whitening.T / self._lengths
        self.jacobian = changes @ self._whitening

    def _scale_changes(self, changes: Array) -> Array:
        """Turn changes of shape (n, axes, coordinates) into a matrix with one column per coordinate.

        The norm of a column is the root mean square of the samples' relative changes. A sample's leverage is
        the norm of all its relative changes, and it is capped first.
        """
        relative = changes / self._differences.influence_sizes[:, None, None]
        leverages = row_norms(relative.reshape(len(relative), -1))
        max_leverage = _MAX_LEVERAGE * np.median(leverages) or np.inf
        relative /= np.maximum(leverages / max_leverage, 1)[:, None, None]
        return relative.reshape(-1, self.chart.dimension) / len(relative) ** 0.5

    def _cancellation(self) -> float:
        """Estimate the factor by which cancellation magnifies the rounding errors of an influence.

        For a residual ``y - x @ b``, it is about the size of the terms ``x[j] * b[j]`` over the residual's.
        """
        return self._differences.candidate_sizes @ self.sensitivities

    def _long_differences(self, differences: list[Difference]) -> list[Difference] | None:
        """Take the differences again over long steps, which rounding spoils less.

        That is valid only if the influences are linear in the candidate, so return None if they may not be.
        """
        # A long step could leave a space that has inequalities, and the best slack is not linear in the step.
        if not self.chart.is_flat or self.chart.excess or self.base.problem.slacks:
            return None
        # The terms of a fit may cancel, as for timestamps. A step then has to be as large as those terms.
        factor = max(self._cancellation(), 1) / TARGET_CHANGE
        longer = []
        for index, short in enumerate(differences):
            long = self._differences.over(index, factor * short.length)
            if long is None:
                return None
            nonlinearity = np.abs(long.change - factor * short.change).max()
            if nonlinearity > DIFFERENCE_RTOL * np.abs(long.change).max():
                return None
            longer.append(self._drop_unneeded_neighbour(long))
        return longer

"""The estimating equation of a large problem, and the few steps that it suggests among many.

The derivative of every influence in every coordinate of the candidate would not fit in memory. That of
their weighted mean does. It gives Newton's steps towards a robust fit, and the steps against a witness.
"""

import numpy as np

from depthmodel.analysis.candidates import flattened
from depthmodel.analysis.deepest.declared_candidate import Probe
from depthmodel.analysis.deepest.finite_differences import DIFFERENCE_ERROR, Differences
from depthmodel.spaces import Chart
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

_MAX_ENTRIES = 2**20  # In the derivative of the mean, and in the axes that whiten it: 8 MB.
_NORM_AXES = 16  # The size of an influence is measured along this many random axes.
_DIFFERENCE_AXES = 2  # These few are enough to choose the length of a difference.
_LEEWAY = 100  # In the length of a difference. Newton's steps correct the error of a rough derivative.
_LEAST_NORM = 0.2  # Of the median influence, lest a sample that is fitted exactly take all the weight.
_ORDINARY_MARGIN = 2  # Times the median. A sample with a larger margin loses weight.
_NEWTON_STEPS = 150  # Near an exact fit, each step removes about a fifth of what is left.
_HALVINGS = 8  # Of a step that does not shrink the mean, before the derivative is given up as outdated.
_CLEAR_CHANGE = 0.1  # A fit that changes the median influence by less needs no new derivative.
_NEARLY_EXACT = 1e-6  # Of the first influences. A fit through samples lands on an exact fit from there.
_CONVERGED = 1e-3  # The relative change of the median influence at which a fit has converged.


def robust_weights(probe: Probe, norms: Array, typical_norm: float) -> Array:
    """Return the weights under which the mean of the influences is that of their directions."""
    weights = probe.compiled.weights() / np.maximum(norms, _LEAST_NORM * typical_norm + TINY)
    return weights / weights.max()


class EstimatingEquation:
    """The robustly weighted mean of the influences, and its derivative at a `base`.

    Attributes
    ----------
    coordinates : ndarray
        Those of the chart in which the derivative is taken: all, or as many random ones as memory allows.
    sensitivities : ndarray
        How much each coordinate of the chart changes the mean.
    sample_rank : int or None
        How many equations make a typical sample's influence vanish: in regression, one for each response.
        It is None if they are too many for the candidate to meet those of two samples.
    """

    def __init__(self, base: Probe, rng: np.random.Generator) -> None:
        self.base = base
        self.chart = chart = base.search.space.chart(base.candidate)
        self._norm_axes = base.compiled.axes(_NORM_AXES)
        sketch = self._sketch(base)
        self._base_norm = _typical_norm(sketch)
        size = base.compiled.size
        self._axes = base.compiled.axes(size) if size**2 <= _MAX_ENTRIES else None
        self.coordinates = np.sort(rng.permutation(chart.dimension)[: max(_MAX_ENTRIES // size, 1)])

        # The first row of weights gives the mean, and the second the influence of a typical sample.
        typical = row_norms(sketch).argsort()[3 * len(sketch) // 4]
        weights = np.vstack([self._weights(sketch, self._base_norm), np.eye(1, len(sketch), typical)])
        differences = Differences(base, chart, base.compiled.axes(_DIFFERENCE_AXES))
        sums = np.empty((len(self.coordinates), 2, size))
        lengths = np.empty(len(self.coordinates))
        for place, index in enumerate(self.coordinates):
            neighbour, lengths[place], _ = differences.along(index, _LEEWAY)
            sums[place] = neighbour.compiled.sums(weights)
        sums = np.nan_to_num(sums - base.compiled.sums(weights), posinf=0, neginf=0)

        values = np.linalg.svd(sums[:, 1] @ self._norm_axes.T, compute_uv=False)
        rank = int((values > DIFFERENCE_ERROR * values[0]).sum())
        self.sample_rank = rank if 0 < rank < len(values) and 2 * rank <= chart.dimension else None
        changes = self._whitened(sums[:, 0])
        norms = row_norms(changes)
        self.sensitivities = np.zeros(chart.dimension)
        self.sensitivities[self.coordinates] = norms / np.abs(lengths)
        units = np.divide(lengths, norms, out=np.zeros(len(norms)), where=norms > 0)
        self._inverse = np.linalg.pinv(unit_rows(changes), rcond=NEGLIGIBLE) * units

    def holds_at(self, probe: Probe) -> bool:
        """Tell whether a step means the same from another candidate as from the base."""
        if probe is self.base:
            return True
        if not self.chart.is_flat or probe.search is not self.base.search:
            return False
        if probe.search.space.chart(probe.candidate).dimension != self.chart.dimension:
            return False
        # In a space of several pieces, the coordinates may be those of one support.
        entries = flattened(probe.candidate)
        is_same_support = np.array_equal(entries == 0, flattened(self.base.candidate) == 0)
        return is_same_support or probe.search.is_in_one_piece

    def solve(self, witnesses: Array) -> tuple[Probe, bool]:
        """Reweight and take Newton's steps. Return the fit, and whether a new derivative may improve it.

        In many dimensions, an outlier along one direction has an ordinary norm. The `witnesses` show such
        directions, so a sample also loses weight where it lies far out along one of them.
        """
        probe = self.base
        first = latest = self._sketch(probe)
        position = np.zeros(self.chart.dimension)
        is_outdated = False
        first_norm = typical_norm = _typical_norm(first)
        for _ in range(_NEWTON_STEPS):
            # Once half of the samples are fitted exactly, the last positive median lets the others follow.
            typical_norm = _typical_norm(latest) or typical_norm
            weights = self._weights(latest, typical_norm, _outlyingness(probe, witnesses))
            mean = self._means(probe, weights)
            step = -self._steps(mean)
            share, trial = self._line_search(position, step, weights, mean)
            is_outdated = share < 1
            if trial is None:
                break
            probe = trial
            position = position + share * step
            previous = latest
            latest = self._sketch(probe)
            if weights @ row_norms(latest - previous) < _CONVERGED * typical_norm:
                break
            if self.sample_rank and typical_norm < _NEARLY_EXACT * first_norm:
                return probe, False
        is_partial = len(self.coordinates) < self.chart.dimension
        has_moved = np.median(row_norms(latest - first)) > _CLEAR_CHANGE * typical_norm
        return probe, bool(has_moved and (is_outdated or is_partial))

    def _line_search(
        self, position: Array, step: Array, weights: Array, mean: Array
    ) -> tuple[float, Probe | None]:
        """Halve a step until it shrinks the weighted mean. Return the share that does, and its candidate."""
        for share in 0.5 ** np.arange(_HALVINGS):
            if self.base.search.is_out_of_time:  # The fit so far is still worth a solve.
                break
            trial = self.base.neighbour(self.chart.move(position + share * step))
            if trial and row_norms(self._means(trial, weights)) < row_norms(mean):
                return share, trial
        return 0.0, None

    def steps_against(self, probe: Probe, witnesses: Array) -> Array:
        """Return steps that raise the counts along the last witness, the last 2, the last 4, and so on.

        Each is the shortest mixture of the witnesses' gradients, as in a bundle method.
        """
        sketch = self._sketch(probe)
        weights = self._weights(sketch, _typical_norm(sketch) or self._base_norm)
        gradients = []
        for block in probe.blocks(witnesses[::-1]):
            signs = np.sign(probe.compiled.fixed_margins(block))
            signs -= np.average(signs, axis=1, weights=probe.compiled.weights())[:, None]
            gradients.append(self._means(probe, signs * weights))
        rows = unit_rows(np.vstack(gradients))
        sizes = 2 ** np.arange((len(rows) - 1).bit_length() + 1)
        mixtures = [found[1] for size in sizes if (found := nearest_in_hull(rows[:size]))]
        changes = unit_rows(np.reshape(mixtures, (-1, rows.shape[1])))
        is_new = row_norms(np.diff(changes, axis=0, prepend=0)) > DIFFERENCE_ERROR
        return self._steps(changes[is_new])

    def _sketch(self, probe: Probe) -> Array:
        """Return the influences along a few random axes, with one row per sample."""
        return probe.compiled.fixed_margins(self._norm_axes).T

    def _weights(self, sketch: Array, typical_norm: float, outlyingness: Array | float = 0.0) -> Array:
        """Return robust weights that add up to 1. Each norm is taken as `outlyingness` medians at least."""
        norms = np.maximum(row_norms(sketch), outlyingness * typical_norm)
        weights = robust_weights(self.base, norms, typical_norm)
        return weights / weights.sum()

    def _means(self, probe: Probe, weights: Array) -> Array:
        """Return the whitened sum of the influences under some weights, or under each row of them."""
        return self._whitened(probe.compiled.sums(np.atleast_2d(weights)).reshape(*weights.shape[:-1], -1))

    def _whitened(self, sums: Array) -> Array:
        """Return sums in whitened coordinates, or as they are if those would take too much memory."""
        return sums if self._axes is None else sums @ self._axes.T

    def _steps(self, changes: Array) -> Array:
        """Return the steps in the chart that come nearest to some changes of the mean."""
        steps = np.zeros((*changes.shape[:-1], self.chart.dimension))
        steps[..., self.coordinates] = changes @ self._inverse
        return steps


def _typical_norm(sketch: Array) -> float:
    """Return the median size of the influences."""
    return float(np.median(row_norms(sketch)))


def _outlyingness(probe: Probe, witnesses: Array) -> Array:
    """Return the largest of each sample's absolute margins, in units of an ordinary one."""
    sizes = np.abs(probe.compiled.fixed_margins(witnesses))
    ordinary = _ORDINARY_MARGIN * np.median(sizes, axis=1, keepdims=True)
    return (sizes / np.where(ordinary > 0, ordinary, np.inf)).max(axis=0)


def scaling_step(chart: Chart, probe: Probe) -> Array:
    """Return as a row the step that doubles the candidate. A curved chart or a zero candidate has none."""
    entries = flattened(probe.candidate)
    if not chart.is_flat or not entries.any():
        return np.zeros((0, chart.dimension))
    length = np.abs(entries).max()
    step = np.zeros(chart.dimension)
    for index in range(chart.dimension):
        axis = (flattened(chart.move(length * np.eye(1, chart.dimension, index)[0])) - entries) / length
        step[index] = axis @ entries / (axis @ axis or 1)
    return step[None]

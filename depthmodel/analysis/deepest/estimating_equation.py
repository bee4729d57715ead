"""The estimating equation of a large problem: its robust solution, and the steps that it suggests.

The estimating equation says that a weighted mean of the influences is zero. Each sample's weight is divided
by the norm of its influence, so that an outlier pulls no harder than any other sample. To save time, that
norm is estimated from a *sketch*: the influence's inner products with a few directions, called *axes*. The
axes come from `Compiled.axes`, and are a basis of the solver's whitened coordinates, or random combinations
of that basis.

In a large problem, the derivative of every influence in every coordinate of the candidate would not fit in
memory, so there is no full `Linearisation`. The derivative of the weighted mean does fit, and `LocalSearch`
uses it in two ways. `EstimatingEquation.solve` finds a robust fit by damped Newton steps, with new weights at
each step. `EstimatingEquation.steps_raising_counts` picks the few steps along which an ascent linearises.
"""

import numpy as np

from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate
from depthmodel.analysis.deepest.finite_differences import (
    DIFFERENCE_RTOL,
    ROUGH_DIFFERENCE_RATIO,
    Differences,
)
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

# The derivative of the mean, and the matrix that whitens it, each have at most this many entries (8 MB).
_MAX_ENTRIES = 2**20
# A sketch has at most this many axes.
_SKETCH_AXES = 16
# This many axes are enough to choose the length of a finite difference.
_DIFFERENCE_AXES = 2

# In a robust weight, a norm or a distance is taken as at least this share of the median. Otherwise a sample
# that is fitted exactly would take all the weight.
MIN_SHARE_OF_MEDIAN = 0.2
# A margin of up to this many times the median is ordinary. A sample with a larger margin loses weight.
_MAX_ORDINARY_MARGIN = 2

# A fit takes at most this many Newton steps. Near an exact fit, each removes about a fifth of what is left.
_MAX_NEWTON_STEPS = 150
# The line search tries this many lengths, each half of the last, before it gives the derivative up.
_MAX_LINE_SEARCH_STEPS = 8
# A fit has converged when a step changes the influences by less than this share of their median norm.
_CONVERGENCE_RTOL = 1e-3
# If `sample_rank` is known, a fit also stops when the median norm has fallen to this share of its first
# value. From there, `large_problems.fit_through_samples` can reach the exact fit.
_NEARLY_EXACT_RTOL = 1e-6
# A fit that changes the influences by less than this share of their median norm needs no new derivative.
_MIN_CHANGE_FOR_NEW_DERIVATIVE = 0.1


def robust_weights(declared: DeclaredCandidate, norms: Array, median_norm: float) -> Array:
    """Return the samples' weights divided by the `norms` of their influences, and scaled to a maximum of 1.

    Under these weights, the mean of the influences is in proportion to the mean of their unit vectors, except
    that a norm far below the median is raised first.
    """
    weights = declared.compiled.weights() / np.maximum(norms, MIN_SHARE_OF_MEDIAN * median_norm + TINY)
    return weights / weights.max()


class EstimatingEquation:
    """The robustly weighted mean of the influences, and its derivative at a `base`.

    Attributes
    ----------
    base : DeclaredCandidate
    chart : Chart
        The space's chart at the base. All steps are in its coordinates.
    coordinates : ndarray
        The coordinates in which the derivative is taken: all, or as many random ones as memory allows.
    sensitivities : ndarray
        How much a unit of each coordinate of the chart changes the mean. It is 0 outside `coordinates`.
    sample_rank : int or None
        How many equations make a typical sample's influence vanish: in regression, one for each response.
        It is None if that number is unknown, or if the candidate has too few coordinates to meet the
        equations of two samples.
    """

    def __init__(self, base: DeclaredCandidate, rng: np.random.Generator) -> None:
        self.base = base
        self.chart = base.chart()
        self._sketch_axes = base.compiled.axes(_SKETCH_AXES)
        sketch = self._sketch(base)
        self._base_norm = _median_norm(sketch)
        size = base.compiled.size
        self._whitening: Array | None = None
        if size**2 <= _MAX_ENTRIES:
            self._whitening = base.compiled.axes(size)
        self.coordinates = np.sort(rng.permutation(self.chart.dimension)[: max(_MAX_ENTRIES // size, 1)])

        # The first row of weights gives the mean. The second picks a typical sample, at the upper quartile of
        # the norms.
        typical = row_norms(sketch).argsort()[3 * len(sketch) // 4]
        weights = np.vstack([self._weights(sketch, self._base_norm), np.eye(1, len(sketch), typical)])
        changes, lengths = self._differences_of_sums(weights)
        self.sample_rank = self._rank_of_sample(changes[:, 1])

        mean_changes = self._whiten(changes[:, 0])
        norms = row_norms(mean_changes)
        self.sensitivities = np.zeros(self.chart.dimension)
        self.sensitivities[self.coordinates] = norms / np.abs(lengths)
        # Each coordinate is scaled to a unit change first, so that the pseudo-inverse ignores their units.
        units = np.divide(lengths, norms, out=np.zeros(len(norms)), where=norms > 0)
        self._inverse = np.linalg.pinv(unit_rows(mean_changes), rcond=NEGLIGIBLE) * units

    def _differences_of_sums(self, weights: Array) -> tuple[Array, Array]:
        """Take finite differences of the sum of the influences under each row of `weights`.

        Return the changes, of shape (coordinates, rows, size of a direction), and the length of each step.
        """
        compiled = self.base.compiled
        differences = Differences(self.base, self.chart, compiled.axes(_DIFFERENCE_AXES))
        sums = np.empty((len(self.coordinates), len(weights), compiled.size))
        lengths = np.empty(len(self.coordinates))
        for place, index in enumerate(self.coordinates):
            difference = differences.along(index, ROUGH_DIFFERENCE_RATIO)
            lengths[place] = difference.length
            sums[place] = difference.neighbour.compiled.sums(weights)
        return np.nan_to_num(sums - compiled.sums(weights), posinf=0, neginf=0), lengths

    def _rank_of_sample(self, changes: Array) -> int | None:
        """Return `sample_rank`, given the change of one sample's influence along each coordinate."""
        values = np.linalg.svd(changes @ self._sketch_axes.T, compute_uv=False)
        rank = int((values > DIFFERENCE_RTOL * values[0]).sum())
        if 0 < rank < len(values) and 2 * rank <= self.chart.dimension:
            return rank
        return None

    def is_valid_at(self, other: DeclaredCandidate) -> bool:
        """Tell whether a step means the same from another candidate as from the base."""
        if other is self.base:
            return True
        if not self.chart.is_flat or other.context is not self.base.context:
            return False
        return self.base.has_coordinates_of(other)

    def solve(self, witnesses: Array) -> tuple[DeclaredCandidate, bool]:
        """Reweight and take Newton's steps. Return the fit, and whether a new derivative may improve it.

        In many dimensions, an outlier along one direction has an ordinary norm. The `witnesses` show such
        directions, so a sample also loses weight if it lies far out along one of them.
        """
        fit = self.base
        position = np.zeros(self.chart.dimension)
        first_sketch = sketch = self._sketch(fit)
        first_norm = median_norm = _median_norm(first_sketch)
        is_outdated = False
        for _ in range(_MAX_NEWTON_STEPS):
            # Once half of the samples are fitted exactly, the last positive median lets the others follow.
            median_norm = _median_norm(sketch) or median_norm
            weights = self._weights(sketch, median_norm, _outlyingness(fit, witnesses))
            mean = self._weighted_sums(fit, weights)
            step = -self._steps_for(mean)
            share, trial = self._line_search(position, step, weights, mean)
            # If the full Newton step fails, the derivative at the base no longer describes this fit.
            is_outdated = share < 1
            if trial is None:
                break
            fit = trial
            position = position + share * step
            previous_sketch = sketch
            sketch = self._sketch(fit)
            if weights @ row_norms(sketch - previous_sketch) < _CONVERGENCE_RTOL * median_norm:
                break
            if self.sample_rank and median_norm < _NEARLY_EXACT_RTOL * first_norm:
                return fit, False
        # A new derivative helps only after a real move, and only if this one is outdated or lacks
        # coordinates.
        is_partial = len(self.coordinates) < self.chart.dimension
        has_moved = np.median(row_norms(sketch - first_sketch)) > _MIN_CHANGE_FOR_NEW_DERIVATIVE * median_norm
        return fit, bool(has_moved and (is_outdated or is_partial))

    def _line_search(
        self, position: Array, step: Array, weights: Array, mean: Array
    ) -> tuple[float, DeclaredCandidate | None]:
        """Halve a step until it shrinks the weighted `mean`.

        Return the share of the step that does so and its candidate, or else 0 and None.
        """
        for share in 0.5 ** np.arange(_MAX_LINE_SEARCH_STEPS):
            if self.base.context.is_out_of_time:  # Nothing is raised, since the fit so far is worth a solve.
                break
            trial = self.base.declare_other(self.chart.move(position + share * step))
            if trial and row_norms(self._weighted_sums(trial, weights)) < row_norms(mean):
                return share, trial
        return 0.0, None

    def steps_raising_counts(self, declared: DeclaredCandidate, witnesses: Array) -> Array:
        """Return steps, as rows, that should raise the counts along the last 1, 2, 4, ... witnesses.

        A count has no gradient. In its place, each witness gets the weighted sum of the influences, each
        times the sign of its margin less the mean of those signs. No term of that sum has a negative inner
        product with the witness, so a move of the mean influence along the sum should raise the margins. As
        in a bundle method, the shortest convex combination of these vectors serves several witnesses at once.
        The step is the one that moves the mean along it.
        """
        sketch = self._sketch(declared)
        weights = self._weights(sketch, _median_norm(sketch) or self._base_norm)
        gradient_blocks = []
        for block in declared.split_into_blocks(witnesses[::-1]):
            signs = np.sign(declared.compiled.fixed_margins(block))
            signs -= np.average(signs, axis=1, weights=declared.compiled.weights())[:, None]
            gradient_blocks.append(self._weighted_sums(declared, signs * weights))
        gradients = unit_rows(np.vstack(gradient_blocks))

        combinations = []
        for bundle_size in 2 ** np.arange((len(gradients) - 1).bit_length() + 1):
            # This gives the shares of the shortest convex combination and then the combination, or None.
            nearest = nearest_in_hull(gradients[:bundle_size])
            if nearest:
                combinations.append(nearest[1])
        changes = unit_rows(np.reshape(combinations, (-1, gradients.shape[1])))
        differs_from_previous = row_norms(np.diff(changes, axis=0, prepend=0)) > DIFFERENCE_RTOL
        return self._steps_for(changes[differs_from_previous])

    def _sketch(self, declared: DeclaredCandidate) -> Array:
        """Return the influences along a few random axes, with one row per sample."""
        return declared.compiled.fixed_margins(self._sketch_axes).T

    def _weights(self, sketch: Array, median_norm: float, outlyingness: Array | float = 0.0) -> Array:
        """Return robust weights that add up to 1. Each norm is taken as `outlyingness` medians at least."""
        norms = np.maximum(row_norms(sketch), outlyingness * median_norm)
        weights = robust_weights(self.base, norms, median_norm)
        return weights / weights.sum()

    def _weighted_sums(self, declared: DeclaredCandidate, weights: Array) -> Array:
        """Return the whitened sum of the influences under a vector of weights, or under each row of them."""
        sums = declared.compiled.sums(np.atleast_2d(weights))
        return self._whiten(sums.reshape(*weights.shape[:-1], -1))

    def _whiten(self, sums: Array) -> Array:
        """Return sums in whitened coordinates, or as they are if whitening would take too much memory."""
        if self._whitening is None:
            return sums
        return sums @ self._whitening.T

    def _steps_for(self, changes: Array) -> Array:
        """Return the steps in the chart that come nearest to making the given changes of the mean."""
        steps = np.zeros((*changes.shape[:-1], self.chart.dimension))
        steps[..., self.coordinates] = changes @ self._inverse
        return steps


def _median_norm(sketch: Array) -> float:
    """Return the median norm of the sketched influences."""
    return float(np.median(row_norms(sketch)))


def _outlyingness(declared: DeclaredCandidate, witnesses: Array) -> Array:
    """Return each sample's largest ratio of its absolute margin to the limit for an ordinary margin."""
    sizes = np.abs(declared.compiled.fixed_margins(witnesses))
    ordinary = _MAX_ORDINARY_MARGIN * np.median(sizes, axis=1, keepdims=True)
    return (sizes / np.where(ordinary > 0, ordinary, np.inf)).max(axis=0)

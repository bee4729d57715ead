"""The influence of each sample at a settled point, with its rounding error."""

from typing import NamedTuple

import numpy as np

from depthmodel.derivation.chain_rule import Reading
from depthmodel.derivation.gradients import Gradients, kink_distances
from depthmodel.derivation.least_norm import shorten
from depthmodel.derivation.model import Model
from depthmodel.derivation.noise_thresholds import Verdict, judge_samples
from depthmodel.inputs.arrays import check_size, nonzero_median
from depthmodel.inputs.data import PRODUCT_RTOL
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import WIDEST_TIE

_SHORT = 1e-7  # Of the sizes: the change at which the influences' sensitivity is measured.
_MAX_LEVERAGE = 10  # Times the median sensitivity.
_VISIBLE = 10  # A change of this many times a gradient's error is more than rounding.


class SampleInfluences(NamedTuple):
    """One row per sample, over all entries of the variables.

    Attributes
    ----------
    drift : ndarray
        In proportion to how far noise in the candidate moves each entry.
    kinked : list of int
        The samples on a kink of their loss.
    fitted : list of int
        Those that are so near their loss's minimum that some entries were read as zero.
    unknown : list of int
        Those whose gradient is lost to cancellation. Their rows are zero, but they need not be ties.
    verdict : Verdict
        On the distances from the losses' minima.
    kink_distances : ndarray or None
        How far each sample is from its nearest kink, if the losses are piecewise linear, or Huber's.
    """

    values: Array
    errors: Array
    drift: Array
    kinked: list[int]
    fitted: list[int]
    unknown: list[int]
    verdict: Verdict
    kink_distances: Array | None


def sample_influences(model: Model, losses: Reading, threshold: float, is_given: bool) -> SampleInfluences:
    """Differentiate each loss, with the kinks within `threshold` taken as met."""
    check_size((model.losses.matrix.shape[0], model.unknowns.layout.size), "The array of influences")
    gradients = Gradients(losses, model.losses, threshold)
    rounding = gradients.drift([step.inputs.errors for step in losses.steps])
    values, errors = _summed(gradients)
    errors += rounding
    kinked = []
    if not losses.is_smooth(threshold):
        derivative = losses.derivative(model.losses.matrix, threshold)
        kinked = shorten(derivative, model.unknowns.in_all(derivative.free), values, errors)
    is_smooth = np.ones((len(values), 1), dtype=bool)
    is_smooth[kinked] = False
    values[np.abs(values) <= errors] = 0

    # An entry is as far from zero as the step that would change it by its own size.
    drift = gradients.drift([_SHORT * step.inputs.sizes for step in losses.steps])
    # A sample of high leverage has a tiny residual at a fit, and yet a large influence.
    drift_in_reach = np.minimum(drift, _MAX_LEVERAGE * nonzero_median(drift))
    distances = np.where(values == 0, np.inf, _SHORT * np.abs(values) / drift_in_reach)

    # Near the minimum of its loss, a short step changes a gradient by far more than its rounding. Where
    # the step does not, the loss is only nearly flat, and a gradient that has cancelled is unknown.
    is_flat = is_smooth & (drift <= _VISIBLE * errors) & (np.abs(values) <= _VISIBLE / _SHORT * errors)
    if is_flat.any():
        is_flat &= gradients.meets_rounded_slope()[:, None]
    distances[is_flat] = np.inf
    is_lost = is_flat & (errors > WIDEST_TIE * np.abs(values))  # Too few digits are left to give a direction.

    verdict = judge_samples(distances.min(axis=1), losses.tolerance, is_given)
    is_noise = distances <= verdict.threshold
    values[is_noise] = 0
    errors[(values == 0) & ~is_lost] = 0
    is_fitted = is_noise.any(axis=1)
    is_unknown = is_lost.any(axis=1) & (is_lost | (values == 0)).all(axis=1)
    if gradients.has_cancelled_input():
        # Such an input can seem to be at a minimum or on a kink of its atom when it is only very near.
        is_unknown |= is_fitted | ~is_smooth[:, 0] | ~values.any(axis=1)
    errors[is_unknown] += np.abs(values[is_unknown])
    values[is_unknown] = 0
    fitted = np.flatnonzero(is_fitted & ~is_unknown).tolist()
    unknown = np.flatnonzero(is_unknown).tolist()
    from_kinks = kink_distances(losses, model.losses, threshold)
    return SampleInfluences(values, errors, drift, kinked, fitted, unknown, verdict, from_kinks)


def _summed(gradients: Gradients) -> tuple[Array, Array]:
    """Return the gradients with their errors. The slopes' limits cancel before any remainders are added."""
    if not gradients.has_remainders:
        return gradients.parts()[0], PRODUCT_RTOL * gradients.part_sizes()[0]
    limits, remainders = gradients.parts()
    limit_sizes, remainder_sizes = gradients.part_sizes()
    is_left = np.abs(limits) > PRODUCT_RTOL * limit_sizes
    return is_left * limits + remainders, PRODUCT_RTOL * (is_left * limit_sizes + remainder_sizes)

"""The influence of each sample, with the size of its error, at a point that lies on its faces.

An influence is the gradient of the sample's loss, or on a kink the subgradient of least norm. A 0-1 depth
counts a sample by a sign, however small its influence is. So most of this module decides what a tiny entry
means. There are three cases.

- The entry is within its rounding error, or a solver's noise in the candidate explains it. It becomes zero.
- The entry is what is left after large terms have cancelled, and has too few correct digits. If the sample
  has no better entry, its sign is unknown.
- Otherwise the entry is real, and stays.

The *sensitivity* of an entry is how much it changes when the atoms' inputs move a little. The entry over its
sensitivity gives its *distance* from zero: the move, in units, that would cancel it. For a squared loss that
is about the size of the residual, in units. A small distance is taken for a solver's noise if it is within
the user's tolerance. Without such a tolerance, a wide gap must also separate it from the larger distances of
the other samples, since among many residuals some are tiny by chance.

`active_set` calls `sample_influences` at the end of its move.
"""

from typing import NamedTuple

import numpy as np

from depthmodel.derivation.chain_rule import ForwardPass
from depthmodel.derivation.gradients import LossGradients, kink_distances
from depthmodel.derivation.kinks import KinkGroup, kink_groups
from depthmodel.derivation.least_norm import least_norm_subgradients
from depthmodel.derivation.model import Model
from depthmodel.derivation.noise_thresholds import NoiseSplit, split_sample_distances
from depthmodel.inputs.arrays import check_size, nonzero_median
from depthmodel.inputs.data import PRODUCT_RTOL
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import WIDEST_TIE

# The sensitivity of the influences is their change when the atoms' inputs move by this many units.
_SENSITIVITY_STEP = 1e-7
# A sensitivity is capped at this many times the median. A sample of high leverage has a tiny residual at a
# fit, and would pass for noise although its influence is large.
_MAX_SENSITIVITY_RATIO = 10
# A change in a gradient is more than rounding if it exceeds the gradient's error by this factor.
_MIN_CHANGE_OVER_ERROR = 10


class SampleInfluences(NamedTuple):
    """The influences of all samples, and what was decided about them.

    Attributes
    ----------
    values, errors : ndarray of shape (samples, entries)
        The influences over all entries of the variables, and estimates of the sizes of their errors.
    sensitivities : ndarray of shape (samples, entries)
        Numbers in proportion to how much noise in the candidate changes each entry.
    kinked : list of int
        The samples on a kink of their loss.
    kink_groups : list of KinkGroup
        All subgradients of those samples.
    fitted : list of int
        The samples that are so near their loss's minimum that some entries were set to zero.
    unknown : list of int
        The samples whose gradient is lost to cancellation. Their rows are zero, but they need not be ties.
    noise_split : NoiseSplit
        Which of the samples' distances from the minima of their losses were taken as noise.
    kink_distances : ndarray or None
        How far each sample is from its nearest kink, if the losses are piecewise linear or Huber's.
    """

    values: Array
    errors: Array
    sensitivities: Array
    kinked: list[int]
    kink_groups: list[KinkGroup]
    fitted: list[int]
    unknown: list[int]
    noise_split: NoiseSplit
    kink_distances: Array | None


def sample_influences(
    model: Model, forward: ForwardPass, threshold: float, is_tolerance_fixed: bool
) -> SampleInfluences:
    """Differentiate each sample's loss, given the `forward` pass of the model's loss tape.

    A sample within `threshold` of a kink is taken to be on it. With `is_tolerance_fixed`, the tolerance alone
    decides which entries are a solver's noise. Otherwise they must lie below a wide gap.
    """
    check_size((model.losses.matrix.shape[0], model.unknowns.layout.size), "The array of influences")
    gradients = LossGradients(forward, model.losses, threshold)
    errors_from_inputs = gradients.changes([local.inputs.errors for local in forward.local_steps])
    values, errors = _sum_of_parts(gradients)
    errors += errors_from_inputs
    groups = []
    if not forward.is_smooth(threshold):
        subgradients = forward.differentiate(model.losses.matrix, threshold)
        free_rows = model.unknowns.in_all_entries(subgradients.free_rows)
        groups = kink_groups(subgradients, free_rows, values, errors)
    kinked = []
    for group in groups:
        values[group.samples], errors[group.samples] = least_norm_subgradients(group)
        kinked += group.samples.tolist()
    is_smooth = np.ones((len(values), 1), dtype=bool)
    is_smooth[kinked] = False
    values[np.abs(values) <= errors] = 0

    steps = [_SENSITIVITY_STEP * local.inputs.units for local in forward.local_steps]
    sensitivities = gradients.changes(steps)
    capped_sensitivities = np.minimum(sensitivities, _MAX_SENSITIVITY_RATIO * nonzero_median(sensitivities))
    distances = np.where(values == 0, np.inf, _SENSITIVITY_STEP * np.abs(values) / capped_sensitivities)

    # Near the minimum of a loss, a short step changes the gradient by far more than its rounding error. If
    # the step does not, then a small gradient means only that the loss is nearly flat.
    is_flat = is_smooth & (sensitivities <= _MIN_CHANGE_OVER_ERROR * errors)
    # A larger entry would be more than one unit from zero even at that sensitivity, and needs no care.
    is_flat &= np.abs(values) <= _MIN_CHANGE_OVER_ERROR / _SENSITIVITY_STEP * errors
    if is_flat.any():
        is_flat &= gradients.may_lose_digits()[:, None]
    distances[is_flat] = np.inf
    is_lost = is_flat & (errors > WIDEST_TIE * np.abs(values))  # Too few digits are left to give a direction.

    noise_split = split_sample_distances(distances.min(axis=1), forward.tolerance, is_tolerance_fixed)
    is_noise = distances <= noise_split.threshold
    values[is_noise] = 0
    errors[(values == 0) & ~is_lost] = 0  # Such a zero is taken as exact.
    is_fitted = is_noise.any(axis=1)

    is_unknown = is_lost.any(axis=1) & (is_lost | (values == 0)).all(axis=1)
    if gradients.has_cancelled_input():
        # Some atom acts on a difference whose slopes nearly cancel, such as logistic(z) - z at a large z.
        # That input can seem to be at a minimum or on a kink of the atom when it is only very near.
        is_unknown |= is_fitted | ~is_smooth[:, 0] | ~values.any(axis=1)
    errors[is_unknown] += np.abs(values[is_unknown])
    values[is_unknown] = 0
    return SampleInfluences(
        values=values,
        errors=errors,
        sensitivities=sensitivities,
        kinked=kinked,
        kink_groups=groups,
        fitted=np.flatnonzero(is_fitted & ~is_unknown).tolist(),
        unknown=np.flatnonzero(is_unknown).tolist(),
        noise_split=noise_split,
        kink_distances=kink_distances(forward, model.losses, threshold),
    )


def _sum_of_parts(gradients: LossGradients) -> tuple[Array, Array]:
    """Return the gradients and their rounding errors.

    Where the limits in a gradient cancel up to rounding, they are dropped with their error, so that a tiny
    remainder survives. See `saturation`.
    """
    if not gradients.has_remainders:
        return gradients.parts()[0], PRODUCT_RTOL * gradients.term_sizes()[0]
    limits, remainders = gradients.parts()
    limit_sizes, remainder_sizes = gradients.term_sizes()
    has_limit = np.abs(limits) > PRODUCT_RTOL * limit_sizes
    return has_limit * limits + remainders, PRODUCT_RTOL * (has_limit * limit_sizes + remainder_sizes)

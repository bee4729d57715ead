"""Decide which small distances from a kink or a constraint are a solver's noise, and which are real.

All distances are in the units of the candidate (see `units`). For the penalty and the constraints, a distance
is noise if it is within the tolerance. That would not do for the samples: among many residuals, or in a close
fit, some are tiny by chance. So unless the user gives a tolerance, the samples' distances are noise only if a
wide gap separates them from all larger ones. The *odds* against a gap are one over the chance that distances
which are spread evenly would leave so wide a gap.

The thresholds are this package's own. The manual's section "Noise from a solver" lists what they do.
"""

from typing import NamedTuple

import numpy as np

from depthmodel.utilities.array_types import Array

# A point this near a kink or a constraint is on it, unless the user gives a tolerance.
DEFAULT_TOLERANCE = 1e-6
# A distance up to this that was not taken as noise may still be noise, and gets a warning.
WARNING_DISTANCE = 1e-4
# A solver at its default settings is assumed to stop within this distance of the optimum.
MAX_SOLVER_ERROR = 2e-3

# The search for a gap ignores the samples' distances from this size on, and ends the last gap here.
_MAX_RANKED_DISTANCE = 1e-2
# The distances below a gap are noise if the odds against so wide a gap are at least this.
_MIN_ODDS_FOR_NOISE = 1e4
# A gap with at least these odds against it, whose distances were not taken as noise, calls for a warning.
_MIN_ODDS_FOR_WARNING = 1e3
# The odds against a gap are the ratio of its ends to the power of the number of distances below it. That
# power is capped at this.
_MAX_ODDS_EXPONENT = 2
# The threshold for the samples is at most this many times the tolerance.
_MAX_THRESHOLD_RATIO = 10


class NoiseSplit(NamedTuple):
    """How some distances were split into noise and real ones.

    Attributes
    ----------
    threshold : float
        The distances up to this are noise.
    nearest : float
        The least of the real distances, or infinity if there is none. A split at a gap counts only those
        below `_MAX_RANKED_DISTANCE`.
    doubtful : float or None
        A distance that was taken as real but may be noise, if there is any.
    """

    threshold: float
    nearest: float
    doubtful: float | None


def split_distances(distances: Array, tolerance: float) -> NoiseSplit:
    """Split the distances from a penalty's kinks, or from constraints, at the tolerance."""
    nearest = float(distances[distances > tolerance].min(initial=np.inf))
    if nearest <= WARNING_DISTANCE:
        return NoiseSplit(tolerance, nearest, doubtful=nearest)
    return NoiseSplit(tolerance, nearest, doubtful=None)


def split_sample_distances(distances: Array, tolerance: float, is_tolerance_fixed: bool) -> NoiseSplit:
    """Split the samples' distances at a wide gap that starts within the tolerance, if there is one.

    With `is_tolerance_fixed`, as when the user gave the tolerance, they are split at the tolerance itself.
    """
    if is_tolerance_fixed:
        return split_distances(distances, tolerance)
    distances = np.sort(distances[(distances > 0) & (distances < _MAX_RANKED_DISTANCE)])
    # If distances are spread evenly near zero, then the chance that the k smallest are all below the next by
    # a given ratio is that ratio to the power of -k.
    ratios = np.r_[distances, _MAX_RANKED_DISTANCE][1:] / distances
    ranks = np.arange(1, len(distances) + 1)
    odds = ratios ** np.minimum(ranks, _MAX_ODDS_EXPONENT)
    below_wide_gap = np.flatnonzero((distances <= tolerance) & (odds >= _MIN_ODDS_FOR_NOISE))
    n_noise = 0
    threshold = 0.0
    if len(below_wide_gap):
        n_noise = below_wide_gap[-1] + 1
        # The threshold is in the middle of the gap, since the distances change a little as the point moves.
        middle_of_gap = distances[n_noise - 1] * np.sqrt(ratios[n_noise - 1])
        threshold = float(min(middle_of_gap, _MAX_THRESHOLD_RATIO * tolerance))
    nearest = float(distances[n_noise:].min(initial=np.inf))

    # A small real distance is doubtful if a fairly wide gap lies above it too.
    odds_among_real = ratios ** np.clip(ranks - n_noise, 0, _MAX_ODDS_EXPONENT)
    doubtful = distances[(distances <= WARNING_DISTANCE) & (odds_among_real >= _MIN_ODDS_FOR_WARNING)]
    if len(doubtful):
        return NoiseSplit(threshold, nearest, doubtful=float(doubtful[-1]))
    return NoiseSplit(threshold, nearest, doubtful=None)

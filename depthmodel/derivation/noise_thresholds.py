"""Tell a solver's noise from a distance that is meant. All distances are in the candidate's units."""

from typing import NamedTuple

import numpy as np

from depthmodel.utilities.array_types import Array

NOISE = 1e-6  # What is this near a kink or a constraint is on it, unless the user gives a tolerance.
DOUBT = 1e-4  # What is nearer than this, and is not taken to be on it, gets a warning.
ROUGH = 2e-3  # The most that a solver leaves at its default settings.
_FURTHEST = 1e-2  # Distances are not measured beyond this.
_SURE, _DOUBTFUL = 1e4, 1e3  # The odds against a gap that settle it, and that call for a warning.


class Verdict(NamedTuple):
    """Distances up to `threshold` are noise. `nearest` is the least other one, and `doubt` may be noise."""

    threshold: float
    nearest: float
    doubt: float | None


def judge(distances: Array, tolerance: float) -> Verdict:
    """Judge the distances from the kinks of a penalty, or from constraints."""
    nearest = float(distances[distances > tolerance].min(initial=np.inf))
    return Verdict(tolerance, nearest, nearest if nearest <= DOUBT else None)


def judge_samples(distances: Array, tolerance: float, is_given: bool) -> Verdict:
    """Judge the samples' distances. Unless the user gave the tolerance, noise must have a gap above it.

    Among many samples, or beside a close fit, some are near by chance.
    """
    if is_given:
        return judge(distances, tolerance)
    distances = np.sort(distances[(distances > 0) & (distances < _FURTHEST)])
    ratios = np.r_[distances, _FURTHEST][1:] / distances
    ranks = np.arange(1, len(distances) + 1)
    sure = np.flatnonzero((distances <= tolerance) & (ratios ** np.minimum(ranks, 2) >= _SURE))
    count = sure[-1] + 1 if len(sure) else 0
    odds = ratios ** np.clip(ranks - count, 0, 2)
    doubtful = distances[(distances <= DOUBT) & (odds >= _DOUBTFUL)]
    # Half way up the gap, since the distances change a little as the point is cleaned.
    threshold = min(distances[count - 1] * np.sqrt(ratios[count - 1]), 10 * tolerance) if count else 0.0
    nearest = distances[count:].min(initial=np.inf)
    return Verdict(float(threshold), float(nearest), float(doubtful[-1]) if len(doubtful) else None)

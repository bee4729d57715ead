"""Notions of location, whose influences are some points less the candidate. Their maxima lie on ties."""

import time
from dataclasses import replace

import numpy as np

from depthmodel import catalog, spaces
from depthmodel.analysis.candidates import short_decimals
from depthmodel.analysis.deepest.declared_candidate import Probe, Search
from depthmodel.analysis.tukey.cuts import no_cuts
from depthmodel.analysis.tukey.median import TukeyMedian, median_in
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.snapping import landed
from depthmodel.estimates import spread
from depthmodel.inputs.data import Data
from depthmodel.inputs.data import data as checked
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE, ROUNDING

_CHEAP_DIMENSION = 4  # Up to here even a fast search can afford the median's proof.
_TRIALS = 3  # Random steps that test whether the influences are the points less the candidate.
_TRIAL_OCTAVES = 4  # Each entry of such a step is doubled fewer times than this.
_RESOLUTION = 1000  # Other weights than whole numbers are rounded to this fraction of their mean.


class Span(spaces.Space[Array]):
    """The affine hull of a flat sample. Off it, every depth of location is as low as it gets."""

    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def chart(self, candidate: Array) -> spaces.Chart[Array]:
        """Move along the hull's axes."""
        axes = self._cloud.from_local[: self._cloud.dimension]
        return spaces.Chart(len(axes), lambda step: self.admit(candidate + step @ axes), is_flat=True)

    def admit(self, candidate: Array) -> Array:
        """Land on the hull, to the last digit."""
        cloud = self._cloud
        return landed(cloud, cloud.local(candidate)[None, : cloud.dimension], no_cuts(cloud.dimension))[0]


def is_halfspace_depth(search: Search) -> bool:
    """Tell the one notion for which the median's bound is a proof."""
    depth = search.depth
    return depth.notion is catalog.halfspace and not depth.options and type(search.space) is spaces.Euclidean


def points_of(probe: Probe) -> Data | None:
    """Return the candidate at which each sample's influence vanishes, if the notion is one of location."""
    search, compiled = probe.search, probe.compiled
    if is_halfspace_depth(search):
        return checked(search.depth.data[0], "X", ndim=2)
    is_free = type(search.space) is spaces.Euclidean and compiled.features <= {"smooth phi", "statistic"}
    if not is_free or np.shape(probe.candidate) != (compiled.size,):
        return None
    if compiled.free_dimension < compiled.size or (rough := _vanishing_points(probe)) is None:
        return None
    # From a start that is far off, the differences have lost their last digits.
    central = probe.neighbour(np.median(rough.value, axis=0))
    points = _vanishing_points(central) if central else None
    if points is None or (np.abs(points.value - rough.value) > rough.error / NEGLIGIBLE**0.5).any():
        return None
    rounded = short_decimals(points.value, np.median(np.abs(points.value), axis=0) + spread(points.value))
    return checked(rounded, "X") if (np.abs(rounded - points.value) <= points.error).all() else points


def _vanishing_points(probe: Probe) -> Data | None:
    """Solve for them as if one linear map took every step to the change of all influences."""
    candidate = probe.candidate
    influences = probe.compiled.influences
    lengths = 2 ** np.ceil(np.log2(np.maximum(np.abs(candidate), spread(influences))))  # These add exactly.
    # Most notions subtract the candidate or the points. A few steps show that, however many coordinates.
    trials = lengths * 2.0 ** np.random.default_rng(0).integers(_TRIAL_OCTAVES, size=(_TRIALS, len(lengths)))
    if (changes := _common_changes(probe, trials)) is None:
        return None
    sign = np.sign(changes[0, 0])
    if np.allclose(changes, sign * trials, rtol=AGREEMENT, atol=0):
        slopes = sign * np.diag(lengths)
    elif (changes := _common_changes(probe, np.diag(lengths))) is not None:
        slopes = changes
    else:
        return None
    try:
        inverse = lengths * np.linalg.inv(slopes)
    except np.linalg.LinAlgError:
        return None
    errors = ROUNDING * (np.abs(candidate) + np.abs(influences) @ np.abs(inverse))
    return Data(candidate - influences @ inverse, 0.0, errors, (None, None), "X")


def _common_changes(probe: Probe, steps: Array) -> Array | None:
    """Return what each step adds to the influences, if it adds the same to all and the time suffices."""
    influences = probe.compiled.influences
    common = []
    for step in steps:
        if probe.search.is_out_of_time or (moved := probe.neighbour(probe.candidate + step)) is None:
            return None
        changes = moved.compiled.influences - influences
        common.append(np.median(changes, axis=0))
        if (np.abs(changes - common[-1]) > NEGLIGIBLE * (np.abs(influences) + np.abs(common[-1]))).any():
            return None
    return np.array(common)


def median_of(cloud: Cloud, probe: Probe, seconds: float, progress: bool | None) -> TukeyMedian:
    """Return the Tukey median of a notion's points, under its weights or whole numbers in proportion."""
    began, weights, settings = time.time(), probe.compiled.weights(), probe.search.depth.settings
    if (weights != np.rint(weights)).any() or weights.mean() > _RESOLUTION:
        weights = np.rint(_RESOLUTION * weights / weights.mean())
    is_cheap = settings.effort == "fast" and cloud.X.shape[1] <= _CHEAP_DIMENSION
    effort = "normal" if is_cheap else settings.effort
    settings = replace(settings, method="auto", effort=effort, time_limit=seconds, verbose=False)
    return median_in(cloud if (weights == 1).all() else Cloud(cloud.X, weights), settings, began, progress)

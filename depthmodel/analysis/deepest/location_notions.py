"""Recognise a notion of location, so that the search can start from the Tukey median.

In a notion of location, the influence of sample i is ``x_i - candidate`` for some points ``x_i``, up to one
invertible linear map for all samples. Its 0-1 depth is then the halfspace depth among those points. The
maximum often lies on ties, which a general search may miss, whereas the method of `tukey` finds it.

A user's notion does not say that it is one of location, so `points_of` finds out by experiment. It moves the
candidate, checks that all influences change by the same vector, and solves for the candidate at which each
influence would vanish. `Shortlist.add_median` then tries the median of those points.

A *cloud* is a `PointCloud`. A *short decimal* is a number with few digits, such as 0.3, as a person would
type it.
"""

import time
from dataclasses import replace

import numpy as np

from depthmodel import catalog, spaces
from depthmodel.analysis.candidates import round_to_short_decimals
from depthmodel.analysis.deepest.declared_candidate import DeclaredCandidate, SearchContext
from depthmodel.analysis.tukey.cuts import no_cuts
from depthmodel.analysis.tukey.median import TukeyMedian, median_of_cloud
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.snapping import snap_to_planes
from depthmodel.estimates import spread
from depthmodel.inputs.data import Data, data
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE, ROUNDING

# Up to this dimension even a fast search can afford the normal effort for the median and its proof.
_MAX_CHEAP_MEDIAN_DIMENSION = 4
# This many random steps test whether the influences are the points less the candidate.
_TEST_STEPS = 3
# Each entry of such a step is doubled a random number of times, which is less than this.
_TEST_STEP_DOUBLINGS = 4
# The median needs whole weights. Weights that are not whole, or whose mean is above this, are scaled to this
# mean and rounded.
_MEAN_WHOLE_WEIGHT = 1000


class AffineHull(spaces.Space[Array]):
    """The affine hull of points that do not span their space. Off it, a depth of location is at its least."""

    def __init__(self, cloud: PointCloud) -> None:
        self._cloud = cloud

    def chart(self, candidate: Array) -> spaces.Chart[Array]:
        """Move along the axes of the hull."""
        axes = self._cloud.from_local[: self._cloud.dimension]
        return spaces.Chart(len(axes), lambda step: self.admit(candidate + step @ axes), is_flat=True)

    def admit(self, candidate: Array) -> Array:
        """Project a candidate onto the hull, to the last digit."""
        cloud = self._cloud
        projected = cloud.local_coordinates(candidate)[None, : cloud.dimension]
        return snap_to_planes(cloud, projected, no_cuts(cloud.dimension))[0]


def is_halfspace_depth(context: SearchContext) -> bool:
    """Tell whether the notion is plain halfspace depth over all points.

    The search for the Tukey median also bounds the greatest depth from above. Only for this notion is that
    bound a proof, since `points_of` tests any other at just a few candidates.
    """
    depth = context.depth
    return depth.notion is catalog.halfspace and not depth.options and type(context.space) is spaces.Euclidean


def points_of(start: DeclaredCandidate) -> Data | None:
    """Return the points of a notion of location, with one row per sample, or None for any other notion."""
    context = start.context
    compiled = start.compiled
    if is_halfspace_depth(context):
        return data(context.depth.data[0], "X", ndim=2)
    # The problem may have no slack, cone or other feature, apart from the function of the margins.
    is_plain = type(context.space) is spaces.Euclidean and compiled.features <= {"smooth phi", "statistic"}
    if not is_plain or context.needs_secants or np.shape(start.candidate) != (compiled.size,):
        return None
    if compiled.free_dimension < compiled.size:  # The directions are confined to a subspace.
        return None
    rough = _zeros_of_influences(start)
    if rough is None:
        return None

    # From a start that is far off, the differences have lost their last digits. So they are taken again from
    # the middle of the points. If the two results disagree, the influences are not linear.
    central = start.declare_other(np.median(rough.value, axis=0))
    if central is None:
        return None
    points = _zeros_of_influences(central)
    if points is None or (np.abs(points.value - rough.value) > rough.error / NEGLIGIBLE**0.5).any():
        return None

    # If the points are short decimals up to their errors, they were probably typed so, and have exact ties.
    sizes = np.median(np.abs(points.value), axis=0) + spread(points.value)
    rounded = round_to_short_decimals(points.value, sizes)
    if (np.abs(rounded - points.value) <= points.error).all():
        return data(rounded, "X")
    return points


def _zeros_of_influences(base: DeclaredCandidate) -> Data | None:
    """Return the candidate at which each sample's influence would vanish, with bounds on the rounding.

    This assumes that one invertible linear map takes a step to the change of every influence. Return None if
    the steps that are tried show otherwise.
    """
    candidate = base.candidate
    influences = base.compiled.influences
    # The lengths of the steps are powers of two, so that adding them causes as little rounding as possible.
    lengths = 2 ** np.ceil(np.log2(np.maximum(np.abs(candidate), spread(influences))))

    # In most notions the map is plus or minus the identity. A few steps show that, however many coordinates
    # there are. Any other map takes one step for each coordinate.
    doublings = np.random.default_rng(0).integers(_TEST_STEP_DOUBLINGS, size=(_TEST_STEPS, len(lengths)))
    test_steps = lengths * 2.0**doublings
    test_changes = _common_changes(base, test_steps)
    if test_changes is None:
        return None
    sign = np.sign(test_changes[0, 0])
    if np.allclose(test_changes, sign * test_steps, rtol=AGREEMENT_RTOL, atol=0):
        changes = sign * np.diag(lengths)
    else:
        changes = _common_changes(base, np.diag(lengths))
        if changes is None:
            return None

    try:
        # If a step adds ``step @ A`` to each influence g, then g vanishes at ``candidate - g @ inv(A)``.
        inverse = lengths * np.linalg.inv(changes)
    except np.linalg.LinAlgError:
        return None
    errors = ROUNDING * (np.abs(candidate) + np.abs(influences) @ np.abs(inverse))
    return Data(candidate - influences @ inverse, 0.0, errors, (None, None), "X")


def _common_changes(base: DeclaredCandidate, steps: Array) -> Array | None:
    """Return the vector that each step adds to all influences, with one row per step.

    Return None if a step changes the influences by different vectors, or is refused, or the time runs out.
    """
    influences = base.compiled.influences
    common_changes = []
    for step in steps:
        if base.context.is_out_of_time:
            return None
        moved = base.declare_other(base.candidate + step)
        if moved is None:
            return None
        changes = moved.compiled.influences - influences
        common = np.median(changes, axis=0)
        if (np.abs(changes - common) > NEGLIGIBLE * (np.abs(influences) + np.abs(common))).any():
            return None
        common_changes.append(common)
    return np.array(common_changes)


def median_of(
    cloud: PointCloud, start: DeclaredCandidate, seconds: float, progress: bool | None
) -> TukeyMedian:
    """Return the Tukey median of a notion's points, under its weights or whole numbers in proportion."""
    began = time.time()
    weights = start.compiled.weights()
    if (weights != np.rint(weights)).any() or weights.mean() > _MEAN_WHOLE_WEIGHT:
        weights = np.rint(_MEAN_WHOLE_WEIGHT * weights / weights.mean())
    if not (weights == 1).all():
        cloud = PointCloud(cloud.X, weights)

    settings = start.context.depth.settings
    effort = settings.effort
    if effort == "fast" and cloud.X.shape[1] <= _MAX_CHEAP_MEDIAN_DIMENSION:
        effort = "normal"
    settings = replace(settings, method="auto", effort=effort, time_limit=seconds, verbose=False)
    return median_of_cloud(cloud, settings, began, progress)

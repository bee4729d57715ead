"""Cuts: halfspaces that contain every point with a given halfspace count.

For a count k and a unit normal, the cut's plane passes through the k-th highest sample along that normal,
which is called its *pivot*. A point beyond the plane has fewer than k samples as high as itself, so its count
is below k. `cuts_along` returns these cuts.

There are infinitely many normals, but each facet of a region lies on a plane that is fixed by samples. So
`rotated_cuts` rotates a cut about its pivot until it meets another sample, then about both, and so on, as in
gift wrapping. Apart from rounding, only finitely many planes are fixed in that way, which is why the method
of `cutting_planes` ends. Everything here is in the local coordinates of a `PointCloud`.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from depthmodel.analysis.tukey.point_cloud import REMOTE_TOLERANCE, PointCloud
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import block_slices, row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE

# At most this many heights of points above planes are computed at once, so that the arrays stay in the cache.
_MAX_BLOCK_ENTRIES = 200_000
# A rotated cut can sometimes be lowered, and then passes through a single sample again. So the rotation is
# repeated, up to this many times in all.
_MAX_ROTATION_ROUNDS = 4
# In a large sample, a rotation is first tried among this many of the nearest samples below each plane.
_NEAR_SAMPLES = 128
# Each further try takes this many times as many samples.
_NEAR_SAMPLES_GROWTH = 4
# The distance of a sample below a plane is taken as at least this, to avoid a division by zero.
_MIN_DISTANCE_BELOW = 1e-200
# A plane is rotated towards a given point, which is first perturbed at random by this share of its distance.
# The rotation would otherwise have no direction if that point were straight above the pivot.
_PERTURBATION = NEGLIGIBLE**0.5


class Cuts(NamedTuple):
    """The halfspaces ``normals @ z <= offsets``. Each offset is accurate to its tolerance.

    The normals are rows of length 1.
    """

    normals: Array
    offsets: Array
    tolerances: Array

    def loosen_remote(self) -> "Cuts":
        """Move each cut through a remote sample outwards by its tolerance, so that it is certain to hold."""
        shifts = np.where(self.tolerances > REMOTE_TOLERANCE, self.tolerances, 0)
        return Cuts(self.normals, self.offsets + shifts, self.tolerances)

    def join(self, other: "Cuts") -> "Cuts":
        """Return these cuts, and then the others."""
        return Cuts(*map(np.concatenate, zip(self, other)))

    def select(self, which: Array) -> "Cuts":
        """Return the cuts at some positions, or under a boolean mask."""
        return Cuts(*(field[which] for field in self))


def no_cuts(dimension: int) -> Cuts:
    """Return an empty set of cuts, which leaves the whole space."""
    return Cuts(np.zeros((0, dimension)), np.zeros(0), np.zeros(0))


def row_blocks(row_count: int, width: int) -> list[slice]:
    """Divide the rows of an array of that shape into blocks that fit the cache. There is at least one."""
    return list(block_slices(max(row_count, 1), _MAX_BLOCK_ENTRIES // max(width, 1)))


def cuts_along(cloud: PointCloud, normals: Array, count: int) -> Cuts:
    """Return the cut for the region of a `count` along each row of `normals`."""
    return cuts_through(cloud, normals, _find_pivots(cloud, normals, count))


def _find_pivots(cloud: PointCloud, normals: Array, count: int) -> Array:
    """Return the position of the `count`-th highest sample along each normal."""
    blocks = row_blocks(len(normals), len(cloud.points))
    return np.concatenate([cloud.kth_highest(normals[block] @ cloud.points.T, count) for block in blocks])


def cuts_through(cloud: PointCloud, normals: Array, pivots: Array) -> Cuts:
    """Return the cuts whose planes pass through the samples at the positions `pivots`."""
    return Cuts(normals, (normals * cloud.points[pivots]).sum(axis=1), cloud.tolerances[pivots])


def rotated_cuts(cloud: PointCloud, normals: Array, count: int, excluded: Array) -> Cuts:
    """Return the cuts along `normals`, each rotated until it passes through enough samples to fix its plane.

    `excluded` has one point for each normal, which the cut excludes before the rotation, and still should
    after it. Repeated cuts are dropped, so the result may be shorter than `normals`, and in another order.
    """
    rotated = normals.copy()
    pivots = _find_pivots(cloud, normals, count)
    active = np.arange(len(normals))
    for _ in range(_MAX_ROTATION_ROUNDS):
        rotated[active] = _rotate(cloud, rotated[active], pivots[active], excluded[active], _NEAR_SAMPLES)
        # Samples that were above a plane may now be below it. Such a cut is lowered, and rotated again.
        before = cuts_through(cloud, rotated[active], pivots[active])
        pivots[active] = _find_pivots(cloud, rotated[active], count)
        after = cuts_through(cloud, rotated[active], pivots[active])
        active = active[after.offsets < before.offsets - after.tolerances]
        if not len(active):
            break
    cuts = cuts_through(cloud, rotated, pivots)

    # Rounding can spoil a rotation about an outlier. Such a cut keeps the normal that it came with.
    is_spoilt = (rotated * excluded).sum(axis=1) <= cuts.offsets
    if is_spoilt.any():
        cuts = cuts.select(~is_spoilt).join(cuts_along(cloud, normals[is_spoilt], count))
    repeats = scipy.spatial.KDTree(cuts.normals).query_pairs(AGREEMENT_RTOL, output_type="ndarray")[:, 1]
    return cuts.select(np.delete(np.arange(len(cuts.offsets)), repeats))


def _rotate(cloud: PointCloud, normals: Array, pivots: Array, excluded: Array, near_count: int) -> Array:
    """Return the normals of planes after they are rotated about their pivots.

    In a large sample a rotation is small, so only the `near_count` nearest samples below each plane are
    considered. A plane that turns far enough to meet any other sample is rotated anew, among more of them.
    """
    rotated = np.empty_like(normals)
    is_too_far = np.zeros(len(normals), dtype=bool)
    more = _NEAR_SAMPLES_GROWTH * near_count
    for block in row_blocks(len(normals), min(more, len(cloud.points))):
        near, safe_angles = _nearest_below(cloud, normals[block], pivots[block], near_count)
        rotated[block], angles = _rotate_among(cloud, near, normals[block], pivots[block], excluded[block])
        is_too_far[block] = angles >= safe_angles
    again = np.flatnonzero(is_too_far)
    if len(again):
        rotated[again] = _rotate(cloud, normals[again], pivots[again], excluded[again], more)
    return rotated


def _nearest_below(cloud: PointCloud, normals: Array, pivots: Array, near_count: int) -> tuple[Array, Array]:
    """Return the samples that each plane may meet first, and an angle within which it meets no other.

    The samples are given by their positions, in one row for each plane. In a small cloud they are all listed.
    """
    total = len(cloud.points)
    if _NEAR_SAMPLES_GROWTH * near_count >= total:
        return np.broadcast_to(np.arange(total), (len(normals), total)), np.full(len(normals), np.inf)
    near = np.empty((len(normals), near_count), dtype=int)
    safe_angles = np.empty(len(normals))
    lengths = np.linalg.norm(cloud.points, axis=1) + cloud.tolerances
    planes = cuts_through(cloud, normals, pivots)
    for block in row_blocks(len(normals), total):
        gaps = planes.offsets[block, None] - normals[block] @ cloud.points.T
        tolerances = cloud.tolerances + planes.tolerances[block].max()
        # To meet a sample, a plane turns by at least their gap over the sample's distance from the pivot.
        angles = (gaps - tolerances) / (lengths + lengths[pivots[block], None])
        angles += np.pi * (gaps < -tolerances)  # A sample above a plane stops no rotation, so it comes last.
        order = angles.argpartition(near_count, axis=1)
        near[block] = order[:, :near_count]
        safe_angles[block] = angles[np.arange(len(order)), order[:, near_count]]
    return near, safe_angles


def _rotate_among(
    cloud: PointCloud, near: Array, normals: Array, pivots: Array, excluded: Array
) -> tuple[Array, Array]:
    """Rotate each plane ``dimension - 1`` times, each time until it meets one more of its `near` samples.

    No sample may pass from below the plane to above it, or the cut would no longer be valid. Each rotation
    keeps the samples met so far on the plane, and goes the way that leaves the excluded point higher.

    Return the new normals, and for each plane the sum of the largest angles that were considered.
    """
    pivot_points = cloud.points[pivots]
    to_samples = cloud.points.take(near, axis=0) - pivot_points[:, None]
    to_excluded = excluded - pivot_points
    tolerances = cloud.tolerances[near] + cloud.tolerances[pivots, None]
    planes = np.arange(len(normals))
    rng = np.random.default_rng(0)

    def sample_heights(directions: Array) -> Array:
        return (to_samples @ directions[:, :, None])[:, :, 0]

    is_below = sample_heights(normals) <= tolerances
    # Each rotation adds an array here, with a vector in each plane. Later rotations keep those fixed.
    axes: list[Array] = []
    angles_tried = np.zeros(len(normals))
    for _ in range(cloud.dimension - 1):
        # A rotation by the angle t gives the normal cos(t) * normal + sin(t) * tangent.
        noise = _PERTURBATION * row_norms(to_excluded)[:, None] * rng.normal(size=to_excluded.shape)
        tangents = _orthonormalise(to_excluded + noise, [normals, *axes])

        # The plane meets a sample where cot(t) is the sample's distance ahead over its distance below.
        below = -sample_heights(normals)
        ahead = sample_heights(tangents)
        can_block = is_below & (np.maximum(below, np.abs(ahead)) > tolerances)
        cotangents = ahead / np.maximum(below, _MIN_DISTANCE_BELOW)
        forward_cotangents = np.where(can_block, cotangents, -np.inf)
        backward_cotangents = np.where(can_block, -cotangents, -np.inf)
        forward = np.arctan2(1, forward_cotangents.max(axis=1))
        backward = -np.arctan2(1, backward_cotangents.max(axis=1))
        angles_tried += np.maximum(forward, -backward)

        # Compare the heights of the excluded point after the two rotations.
        along_normal = (to_excluded * normals).sum(axis=1)
        along_tangent = (to_excluded * tangents).sum(axis=1)
        forward_height = along_normal * np.cos(forward) + along_tangent * np.sin(forward)
        backward_height = along_normal * np.cos(backward) + along_tangent * np.sin(backward)
        is_forward = forward_height >= backward_height
        met = np.where(is_forward, forward_cotangents.argmax(axis=1), backward_cotangents.argmax(axis=1))

        # If the samples below lie in an affine subspace with the excluded point, either rotation ends with
        # that point on the plane. The plane then stays as it is.
        is_rotated = (np.maximum(forward_height, backward_height) > cloud.tolerances[pivots])[:, None]
        angles = np.where(is_rotated, np.where(is_forward, forward, backward)[:, None], 0)
        normals = np.cos(angles) * normals + np.sin(angles) * tangents
        new_axes = np.where(is_rotated, to_samples[planes, met], tangents)
        axes.append(_orthonormalise(new_axes, [normals, *axes]))
    return normals, angles_tried


def _orthonormalise(vectors: Array, others: list[Array]) -> Array:
    """Make each row a unit vector that is orthogonal to the same row of each array in `others`."""
    for other in 2 * others:  # This is Gram-Schmidt. The second pass removes the rounding of the first.
        vectors = vectors - (vectors * other).sum(axis=1, keepdims=True) * other
    return unit_rows(vectors)

"""Halfspaces that hold every point of a given count."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from depthmodel.analysis.tukey.point_cloud import REMOTE_TOLERANCE, Cloud
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE

ENTRIES_AT_ONCE = 200_000  # Heights of points above planes, so that the arrays stay in the cache.
_TURNS = 4  # A turn can leave room to lower the cut, which then rests on one point again.
_NEAR_SAMPLES = 128  # A turn is first tried among this many samples below each plane.
_WIDENING = 4  # Each further try takes this many times as many.
_LEVEL = 1e-200  # Stands in for the depth below a plane of a point that lies on it.


class Cuts(NamedTuple):
    """The halfspaces ``normals @ z <= offsets``, each good to its tolerance. The normals have length 1."""

    normals: Array
    offsets: Array
    tolerances: Array

    def loosened(self) -> "Cuts":
        """Move each cut that rests on a remote sample out by its tolerance, so that it surely holds."""
        shifts = np.where(self.tolerances > REMOTE_TOLERANCE, self.tolerances, 0)
        return Cuts(self.normals, self.offsets + shifts, self.tolerances)

    def joined(self, other: "Cuts") -> "Cuts":
        """Return these cuts, and then the others."""
        return Cuts(*map(np.concatenate, zip(self, other)))

    def taken(self, places: Array) -> "Cuts":
        """Return some of the cuts."""
        return Cuts(*(part[places] for part in self))


def no_cuts(dimension: int) -> Cuts:
    """Return cuts that leave the whole space."""
    return Cuts(np.zeros((0, dimension)), np.zeros(0), np.zeros(0))


def blocks(count: int, width: int) -> list[slice]:
    """Divide the rows of an array of that width into blocks of a convenient size: one at least."""
    size = max(ENTRIES_AT_ONCE // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def cuts_along(cloud: Cloud, normals: Array, level: int) -> Cuts:
    """Cut at the `level`-th highest sample along each normal. A point beyond that has a lower count."""
    return _cuts_through(cloud, normals, _rests(cloud, normals, level))


def _rests(cloud: Cloud, normals: Array, level: int) -> Array:
    """Return the position of the `level`-th highest sample along each normal."""
    parts = blocks(len(normals), len(cloud.points))
    return np.concatenate([cloud.ranked(normals[part] @ cloud.points.T, level) for part in parts])


def _cuts_through(cloud: Cloud, normals: Array, rests: Array) -> Cuts:
    """Return the cuts whose planes pass through the samples at the positions `rests`."""
    return Cuts(normals, (normals * cloud.points[rests]).sum(axis=1), cloud.tolerances[rests])


def resting_cuts(cloud: Cloud, normals: Array, level: int, outside: Array) -> Cuts:
    """Turn each cut until it rests on enough points to fix it, and so that it still excludes its `outside`.

    There are finitely many such cuts, and the facets of a region are among them. Repeats are dropped.
    """
    turned = normals.copy()
    rests = _rests(cloud, normals, level)
    places = np.arange(len(normals))
    for _ in range(_TURNS):
        turned[places] = _turned(cloud, turned[places], rests[places], outside[places], _NEAR_SAMPLES)
        before = _cuts_through(cloud, turned[places], rests[places])
        rests[places] = _rests(cloud, turned[places], level)
        after = _cuts_through(cloud, turned[places], rests[places])
        places = places[after.offsets < before.offsets - after.tolerances]
        if not len(places):
            break
    cuts = _cuts_through(cloud, turned, rests)

    # Rounding can spoil a turn about an outlier. Such a cut keeps the normal that it came with.
    is_spoilt = (turned * outside).sum(axis=1) <= cuts.offsets
    if is_spoilt.any():
        cuts = cuts.taken(~is_spoilt).joined(cuts_along(cloud, normals[is_spoilt], level))
    repeats = scipy.spatial.KDTree(cuts.normals).query_pairs(AGREEMENT, output_type="ndarray")[:, 1]
    return cuts.taken(np.delete(np.arange(len(cuts.offsets)), repeats))


def _turned(cloud: Cloud, normals: Array, rests: Array, outside: Array, count: int) -> Array:
    """Turn planes about the samples that they rest on, each time until they meet one more from above.

    In a large sample a turn is small, so it is tried among the `count` nearest samples below each plane.
    A plane that turns far enough to meet any other sample is turned again, among more of them.
    """
    turned = np.empty_like(normals)
    is_too_far = np.zeros(len(normals), dtype=bool)
    for part in blocks(len(normals), min(_WIDENING * count, len(cloud.points))):
        near, safe_angles = _nearest_below(cloud, normals[part], rests[part], count)
        turned[part], angles = _turned_among(cloud, near, normals[part], rests[part], outside[part])
        is_too_far[part] = angles >= safe_angles
    again = np.flatnonzero(is_too_far)
    if len(again):
        turned[again] = _turned(cloud, normals[again], rests[again], outside[again], _WIDENING * count)
    return turned


def _nearest_below(cloud: Cloud, normals: Array, rests: Array, count: int) -> tuple[Array, Array]:
    """Return the samples that each plane may meet first, and an angle within which it meets no other."""
    total = len(cloud.points)
    if _WIDENING * count >= total:
        return np.broadcast_to(np.arange(total), (len(normals), total)), np.full(len(normals), np.inf)
    near = np.empty((len(normals), count), dtype=int)
    safe_angles = np.empty(len(normals))
    lengths = np.linalg.norm(cloud.points, axis=1) + cloud.tolerances
    planes = _cuts_through(cloud, normals, rests)
    for part in blocks(len(normals), total):
        gaps = planes.offsets[part, None] - normals[part] @ cloud.points.T
        tolerances = cloud.tolerances + planes.tolerances[part].max()
        # To meet a sample, a plane turns by at least their gap over the sample's distance from the pivot.
        angles = (gaps - tolerances) / (lengths + lengths[rests[part], None])
        angles += np.pi * (gaps < -tolerances)  # A sample above a plane stops no turn, so it comes last.
        order = angles.argpartition(count, axis=1)
        near[part] = order[:, :count]
        safe_angles[part] = angles[np.arange(len(order)), order[:, count]]
    return near, safe_angles


def _turned_among(
    cloud: Cloud, near: Array, normals: Array, rests: Array, outside: Array
) -> tuple[Array, Array]:
    """Return normals after turns that only their rows of `near` can stop, and the sum of the angles tried."""
    pivots = cloud.points[rests]
    spokes = cloud.points.take(near, axis=0) - pivots[:, None]
    tolerances = cloud.tolerances[near] + cloud.tolerances[rests, None]
    planes = np.arange(len(normals))

    def along(directions: Array) -> Array:
        return (spokes @ directions[:, :, None])[:, :, 0]

    targets, hinges, rng = outside - pivots, list[Array](), np.random.default_rng(0)
    is_below = along(normals) <= tolerances
    angles_tried = np.zeros(len(normals))
    for _ in range(cloud.dimension - 1):
        nudges = NEGLIGIBLE**0.5 * row_norms(targets)[:, None] * rng.normal(size=targets.shape)
        sideways = _orthogonal(targets + nudges, [normals, *hinges])
        depths, reaches = -along(normals), along(sideways)
        can_block = is_below & (np.maximum(depths, np.abs(reaches)) > tolerances)
        cotangents = reaches / np.maximum(depths, _LEVEL)
        rising, falling = np.where(can_block, cotangents, -np.inf), np.where(can_block, -cotangents, -np.inf)
        forward, backward = np.arctan2(1, rising.max(axis=1)), -np.arctan2(1, falling.max(axis=1))
        angles_tried += np.maximum(forward, -backward)
        height, reach = (targets * normals).sum(axis=1), (targets * sideways).sum(axis=1)
        ahead, behind = (height * np.cos(angle) + reach * np.sin(angle) for angle in (forward, backward))
        met = np.where(ahead >= behind, rising.argmax(axis=1), falling.argmax(axis=1))
        # Where the points below are flat and the target is in line with them, no turn excludes it.
        turns = (np.maximum(ahead, behind) > cloud.tolerances[rests])[:, None]
        angles = np.where(turns, np.where(ahead >= behind, forward, backward)[:, None], 0)
        normals = np.cos(angles) * normals + np.sin(angles) * sideways
        hinges.append(_orthogonal(np.where(turns, spokes[planes, met], sideways), [normals, *hinges]))
    return normals, angles_tried


def _orthogonal(vectors: Array, others: list[Array]) -> Array:
    """Make each row a unit vector that is orthogonal to the same row of the others."""
    for other in 2 * others:  # The second pass removes the rounding of the first.
        vectors = vectors - (vectors * other).sum(axis=1, keepdims=True) * other
    return unit_rows(vectors)

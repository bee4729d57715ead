"""Put points on planes through samples to the last digit, so that their depth is read with those ties."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from depthmodel.analysis.tukey.cuts import Cuts, blocks
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE, ROUNDING

_CORRECTIONS = 2  # The second removes what an acute vertex leaves of the first.
_FARTHEST = 1e-8  # Beyond a point's tolerance, in local coordinates. A longer correction is not of rounding.
_INDEPENDENT = 100  # Times the tolerance: how far a sample must be from the span of others, to add to it.


def landed(
    cloud: Cloud, points: Array, equalities: Cuts, facets: Cuts | None = None, touches: object = None
) -> Array:
    """Return local `points` in the data's coordinates, in the data's hull and on all `equalities`.

    The sparse matrix `touches` says on which of the `facets` each lies as well. A point of a region that
    is on a cut lies in the hull of the samples on that cut, and is corrected towards their span.
    """
    rows, size = cloud.restored(points), len(cloud.origin)
    cuts = equalities if facets is None else equalities.joined(facets)
    supports = _samples_on(cloud, cuts)
    on = scipy.sparse.coo_array(np.ones((len(rows), len(equalities.offsets))))
    on = on if facets is None else scipy.sparse.hstack([on, touches], format="coo")
    point, support = on.row, on.col
    if cloud.dimension < size:
        point, support = np.r_[point, np.arange(len(rows))], np.r_[support, np.full(len(rows), len(supports))]
        supports.append(np.arange(len(cloud.rows)))
    if len(point):
        frames = cloud.rows[[_frame(cloud, members) for members in supports]]
        rows = _corrected(cloud, rows, frames, point, support)
    distances, nearest = scipy.spatial.KDTree(cloud.local(cloud.rows)).query(cloud.local(rows))
    is_sample = distances <= cloud.tolerances[nearest]
    if facets is not None:  # An acute vertex is computed further off, but it has the sample's planes.
        planes = cuts.taken(on.col)
        samples = nearest[on.row]
        gaps = np.abs((planes.normals * cloud.points[samples]).sum(axis=1) - planes.offsets)
        is_off = gaps > cloud.tolerances[samples] + planes.tolerances
        is_sample |= np.bincount(on.row, is_off, len(rows)) == 0
    return np.where(is_sample[:, None], cloud.rows[nearest], _on_shared_values(cloud, rows))


def _samples_on(cloud: Cloud, cuts: Cuts) -> list[Array]:
    """Return the positions of the samples on the plane of each cut."""
    samples = []
    for part in blocks(len(cuts.offsets), len(cloud.points)):
        gaps = np.abs(cuts.normals[part] @ cloud.points.T - cuts.offsets[part, None])
        are_on = gaps <= cloud.tolerances + cuts.tolerances[part, None]
        samples += [np.flatnonzero(is_on) for is_on in are_on]
    return samples


def _frame(cloud: Cloud, members: Array) -> list[int]:
    """Return as many samples as the data has columns that span the members. The first fills it up."""
    size, first = len(cloud.origin), members[cloud.tolerances[members].argmin()]
    others = members[members != first]
    if len(members) > max(cloud.dimension, 1):
        edges = cloud.points[others] - cloud.points[first]
        edges /= np.maximum(row_norms(edges), 1)[:, None]
        pivots = scipy.linalg.qr(edges.T, mode="r", pivoting=True)[1]
        others = others[pivots[: min(cloud.dimension, size - 1)]]
    return [first, *others, *[first] * size][:size]


def _corrected(cloud: Cloud, rows: Array, frames: Array, point: Array, support: Array) -> Array:
    """Move each `point` onto the spans of its `support`, by Newton steps with residuals in long doubles."""
    size, tolerance = rows.shape[1], cloud.tolerances.min()
    edges = (frames[:, 1:] - frames[:, :1]) @ cloud.to_local
    lengths = np.maximum(row_norms(edges), tolerance)[:, None]
    inverses = np.linalg.pinv(unit_rows(edges), max(NEGLIGIBLE, _INDEPENDENT * tolerance)) / lengths
    projectors = (np.eye(size) - inverses @ edges)[support]
    offsets = ((rows[point] - frames[support, 0]) @ cloud.to_local)[:, None]
    allowed = _FARTHEST + cloud.tolerances_of(rows, 0 * rows)
    # A cut that only just misses a sample has too few on it, and their span is far from the point.
    is_far = row_norms(offsets @ projectors)[:, 0] > allowed[point] + AGREEMENT * row_norms(offsets)[:, 0]
    projectors[is_far] = 0
    summed = scipy.sparse.csr_array(
        (np.ones(len(point)), (point, np.arange(len(point)))), (len(rows), len(point))
    )
    systems = np.linalg.pinv((summed @ projectors.reshape(len(point), -1)).reshape(-1, size, size), AGREEMENT)
    shares = (offsets @ inverses[support])[:, 0]
    shares = np.c_[1 - shares.sum(axis=1), shares]
    moved = rows.astype(np.longdouble)
    for _ in range(_CORRECTIONS):
        gaps = (shares[:, :, None] * (frames[support] - moved[point, None])).sum(axis=1).astype(float)
        pulls = summed @ ((gaps @ cloud.to_local)[:, None] @ projectors)[:, 0]
        moved += (pulls[:, None] @ systems)[:, 0] @ cloud.from_local
    moved = moved.astype(float)
    is_near = row_norms((moved - rows) @ cloud.to_local) <= allowed
    return np.where(is_near[:, None], moved, rows)


def _on_shared_values(cloud: Cloud, rows: Array) -> Array:
    """Give an entry the value of a sample's, if only rounding parts them. A zero has no other tolerance."""
    rows = rows.copy()
    for column, values, unit in zip(rows.T, np.sort(cloud.rows, axis=0).T, cloud.units):
        nearest = values[np.searchsorted(values[:-1] / 2 + values[1:] / 2, column)]
        is_same = np.abs(column - nearest) <= ROUNDING * np.where(nearest == 0, unit, np.abs(nearest) / 4)
        column[is_same] = nearest[is_same]
    return rows

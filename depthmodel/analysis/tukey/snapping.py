"""Take points back to the data's coordinates, and keep them on their planes to the last digit.

A vertex of a Tukey region lies on planes through samples, and so does every point of a flat region. Those
samples are tied at the point, and count towards its depth. The map back from local coordinates rounds, which
can move the point off the planes. A user who then solved its depth would get a lower one.

`snap_to_planes` brings the point as near to the planes as float64 allows, if only rounding keeps it off them.
It describes each plane by samples that span it, in the data's own numbers, and corrects the point by
iterative refinement, with residuals in extended precision. A point that coincides with a sample, or shares a
coordinate with one, then gets exactly that sample's numbers.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from depthmodel.analysis.tukey.cuts import Cuts, row_blocks
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE, ROUNDING

# A point is corrected this many times. The second time removes what the first leaves at an acute vertex.
_CORRECTIONS = 2
# A correction may exceed the point's tolerance by this much, in local coordinates. A longer one would undo
# more than rounding, and is not made.
_MAX_CORRECTION = 1e-8
# A sample adds to the span of others only if it is more than this many tolerances away from that span.
_INDEPENDENCE_FACTOR = 100


def snap_to_planes(
    cloud: PointCloud, points: Array, equalities: Cuts, facets: Cuts | None = None, incidence: object = None
) -> Array:
    """Return local `points` in the data's coordinates, on the data's affine hull and on all `equalities`.

    The `equalities` are cuts on whose planes all the points should lie. If the points are vertices, pass the
    `facets` of their polytope too, with the sparse matrix `incidence` that says which vertex lies on which
    facet.

    A point of a region that is on the plane of a cut lies in the affine hull of the samples on that plane.
    So it is corrected towards that hull.
    """
    rows = cloud.data_coordinates(points)
    planes = equalities
    is_on_plane = scipy.sparse.coo_array(np.ones((len(rows), len(equalities.offsets))))
    if facets is not None:
        planes = equalities.join(facets)
        is_on_plane = scipy.sparse.hstack([is_on_plane, incidence], format="coo")

    # Each pair of a point and a set of samples says that the point belongs in the affine hull of that set.
    sample_sets = _samples_on_planes(cloud, planes)
    pair_points = is_on_plane.row
    pair_sets = is_on_plane.col
    if cloud.dimension < len(cloud.origin):  # Every point also belongs in the affine hull of all samples.
        pair_points = np.r_[pair_points, np.arange(len(rows))]
        pair_sets = np.r_[pair_sets, np.full(len(rows), len(sample_sets))]
        sample_sets.append(np.arange(len(cloud.rows)))
    if len(pair_points):
        bases = cloud.rows[[_affine_basis(cloud, samples) for samples in sample_sets]]
        rows = _project_onto_hulls(cloud, rows, bases, pair_points, pair_sets)

    tree = scipy.spatial.KDTree(cloud.local_coordinates(cloud.rows))
    distances, nearest = tree.query(cloud.local_coordinates(rows))
    is_sample = distances <= cloud.tolerances[nearest]
    if facets is not None:
        # An acute vertex is computed less accurately, so it may be a sample although it is further from it.
        is_sample |= _lie_on_all_planes(cloud, nearest, planes, is_on_plane)
    return np.where(is_sample[:, None], cloud.rows[nearest], _snap_entries(cloud, rows))


def _samples_on_planes(cloud: PointCloud, planes: Cuts) -> list[Array]:
    """Return the positions of the samples on each plane."""
    samples = []
    for block in row_blocks(len(planes.offsets), len(cloud.points)):
        gaps = np.abs(planes.normals[block] @ cloud.points.T - planes.offsets[block, None])
        are_on = gaps <= cloud.tolerances + planes.tolerances[block, None]
        samples += [np.flatnonzero(is_on) for is_on in are_on]
    return samples


def _lie_on_all_planes(
    cloud: PointCloud, samples: Array, planes: Cuts, is_on_plane: scipy.sparse.coo_array
) -> Array:
    """Tell for each point whether its entry of `samples` lies on all planes that the point lies on."""
    pair_planes = planes.select(is_on_plane.col)
    pair_samples = samples[is_on_plane.row]
    gaps = np.abs((pair_planes.normals * cloud.points[pair_samples]).sum(axis=1) - pair_planes.offsets)
    is_off = gaps > cloud.tolerances[pair_samples] + pair_planes.tolerances
    return np.bincount(is_on_plane.row, is_off, len(samples)) == 0


def _affine_basis(cloud: PointCloud, samples: Array) -> list[int]:
    """Choose among some `samples` a few that have the same affine hull, and return their positions.

    The list is as long as the data has columns. The most accurate sample comes first, and also pads the list.
    """
    size = len(cloud.origin)
    first = samples[cloud.tolerances[samples].argmin()]
    others = samples[samples != first]
    if len(samples) > max(cloud.dimension, 1):
        # A QR decomposition with pivoting picks the edges that are furthest from dependent.
        edges = cloud.points[others] - cloud.points[first]
        edges /= np.maximum(row_norms(edges), 1)[:, None]
        _, order = scipy.linalg.qr(edges.T, mode="r", pivoting=True)
        others = others[order[: min(cloud.dimension, size - 1)]]
    return [first, *others, *[first] * size][:size]


def _project_onto_hulls(
    cloud: PointCloud, rows: Array, bases: Array, pair_points: Array, pair_sets: Array
) -> Array:
    """Move each row onto the intersection of some affine hulls, if only rounding keeps it off them.

    `bases` has shape (sets, d, d), and holds the samples that span each hull. Row ``pair_points[i]`` belongs
    in hull ``pair_sets[i]``. Rows and bases are in the data's coordinates, and distances are measured in
    local coordinates.
    """
    size = rows.shape[1]
    tolerance = cloud.tolerances.min()
    edges = (bases[:, 1:] - bases[:, :1]) @ cloud.to_local
    lengths = np.maximum(row_norms(edges), tolerance)[:, None]
    inverses = np.linalg.pinv(unit_rows(edges), max(NEGLIGIBLE, _INDEPENDENCE_FACTOR * tolerance)) / lengths
    # For each pair, this projects onto the directions that are orthogonal to its hull.
    projectors = (np.eye(size) - inverses @ edges)[pair_sets]
    offsets = ((rows[pair_points] - bases[pair_sets, 0]) @ cloud.to_local)[:, None]

    # A plane that only just misses a sample has too few on it, and their hull is far from the point. Such a
    # pair is ignored.
    max_moves = _MAX_CORRECTION + cloud.tolerances_of(rows, 0 * rows)
    distances = row_norms(offsets @ projectors)[:, 0]
    projectors[distances > max_moves[pair_points] + AGREEMENT_RTOL * row_norms(offsets)[:, 0]] = 0

    # A row's move minimises the sum of its squared distances from its hulls. These are the normal equations.
    pair_count = len(pair_points)
    sum_by_point = scipy.sparse.csr_array(
        (np.ones(pair_count), (pair_points, np.arange(pair_count))), (len(rows), pair_count)
    )
    systems = (sum_by_point @ projectors.reshape(pair_count, -1)).reshape(-1, size, size)
    inverse_systems = np.linalg.pinv(systems, AGREEMENT_RTOL)

    # These barycentric coordinates give the point of each hull that is nearest to its row.
    shares = (offsets @ inverses[pair_sets])[:, 0]
    shares = np.c_[1 - shares.sum(axis=1), shares]
    moved = rows.astype(np.longdouble)
    for _ in range(_CORRECTIONS):
        to_hulls = (shares[:, :, None] * (bases[pair_sets] - moved[pair_points, None])).sum(axis=1)
        residuals = ((to_hulls.astype(float) @ cloud.to_local)[:, None] @ projectors)[:, 0]
        moved += ((sum_by_point @ residuals)[:, None] @ inverse_systems)[:, 0] @ cloud.from_local
    moved = moved.astype(float)
    is_near = row_norms((moved - rows) @ cloud.to_local) <= max_moves
    return np.where(is_near[:, None], moved, rows)


def _snap_entries(cloud: PointCloud, rows: Array) -> Array:
    """Replace each entry by a sample's value in the same column, if only rounding separates the two.

    A value of zero has no relative error, so its tolerance comes from the spread of the column.
    """
    rows = rows.copy()
    for column, values, unit in zip(rows.T, np.sort(cloud.rows, axis=0).T, cloud.units):
        midpoints = values[:-1] / 2 + values[1:] / 2
        nearest = values[np.searchsorted(midpoints, column)]
        # A quarter of `ROUNDING` is about one unit in the last place.
        is_same = np.abs(column - nearest) <= ROUNDING * np.where(nearest == 0, unit, np.abs(nearest) / 4)
        column[is_same] = nearest[is_same]
    return rows

"""Compute the region of a halfspace count by the cutting-plane method.

Any set of cuts gives a polytope that contains the region. The region is convex, so the two are equal if every
vertex of the polytope is deep enough. `compute_region` therefore repeats three steps: intersect the cuts,
find the vertices whose count is too low, and add a cut that excludes each of those. Each new cut is
first rotated until it passes through enough samples to fix its plane. There are only finitely many such
planes, so the loop ends.

A vertex is checked only along the directions in which it is the polytope's highest point, which form its
normal cone. That is enough, since these cones together hold all directions. A vertex that fails the check is
called *shallow*, and the direction along which it fails gives its cut.

`tukey_region` starts it from the cuts of a box, and the median from the cuts that its search has found.
"""

import numpy as np

from depthmodel.analysis.tukey.cuts import cuts_along, rotated_cuts
from depthmodel.analysis.tukey.planar_cuts import MAX_PLANAR_POINTS, planar_cuts
from depthmodel.analysis.tukey.point_cloud import PointCloud
from depthmodel.analysis.tukey.polytope import Polytope, intersection
from depthmodel.analysis.tukey.vertex_depths import RegionTooCostly, RegionWorkLimit, find_shallow_vertices
from depthmodel.errors import SolverError
from depthmodel.typing import Array

# A region may have this many dimensions. The first box already has two to this power vertices.
_MAX_DIMENSION = 10
# A region may have this many vertices. Qhull takes about a gigabyte for the volume of such a polytope.
_MAX_VERTICES = 200_000
# One round adds only so many cuts that the number of vertices should grow by at most this factor.
_MAX_VERTEX_GROWTH = 16
# Qhull's work on one vertex is priced as this many margins for each dimension.
_VERTEX_COST = 50


def box_normals(cloud: PointCloud) -> Array:
    """Return the local coordinate axes and their opposites, whose cuts enclose a bounded set."""
    return np.vstack([np.eye(cloud.dimension), -np.eye(cloud.dimension)])


def compute_region(
    cloud: PointCloud, count: int, normals: Array, work_limit: RegionWorkLimit
) -> tuple[Polytope | None, Array]:
    """Return the region of a count, or None if it is empty, and normals from which to start another region.

    The method starts from the cuts along `normals`, which must enclose a bounded set. It raises
    `RegionTooCostly` if the region has too many dimensions or vertices, or exceeds the `work_limit`.
    """
    if cloud.has_opposite_outliers:
        raise SolverError(
            "Two outliers lie on opposite sides of the data, so far away that rounding hides where the line "
            "between them passes. A region can rest on that line. Drop them if they stand for missing values."
        )
    # A small planar cloud gets all cuts at once. The count 1 gives the convex hull, which is left to the
    # loop.
    if cloud.dimension == 2 and count > 1 and len(cloud.points) <= MAX_PLANAR_POINTS:
        work_limit.spend(0)  # This only checks the deadline.
        cuts = planar_cuts(cloud, count).join(cuts_along(cloud, box_normals(cloud), count))
        # A cut through a remote sample is moved outwards by its tolerance, so that it is certain to hold.
        return intersection(cuts.loosen_remote(), np.zeros(2)), normals

    cuts = cuts_along(cloud, normals, count)
    polytope = intersection(cuts, np.zeros(cloud.dimension))
    checked: set[bytes] = set()
    # On a line, the two cuts of the box are all there are.
    while polytope is not None and cloud.dimension > 1:
        _check_size(polytope)
        # A vertex is listed once for each simplicial part of its cone of outward normals.
        vertices = polytope.vertex_cones.vertices
        work_limit.spend(_VERTEX_COST * cloud.dimension * len(vertices))
        keys = _cone_keys(polytope)
        unchecked = np.flatnonzero([key not in checked for key in keys])
        shallow, witnesses = find_shallow_vertices(cloud, polytope, unchecked, count, work_limit)
        if not len(shallow):
            break

        # The number of vertices grows like the number of cuts to the power of half the dimension.
        max_new_cuts = int(len(cuts.offsets) * (_MAX_VERTEX_GROWTH ** (1 / (cloud.dimension // 2)) - 1))
        order = np.random.default_rng(0).permutation(len(shallow))
        chosen = order[:max_new_cuts]
        postponed = shallow[order[max_new_cuts:]]
        # A vertex that gets its cut now is marked too, so that the loop ends even if rounding leaves it
        # there.
        checked.update(keys[index] for index in np.setdiff1d(unchecked, postponed))
        cuts = cuts.join(rotated_cuts(cloud, witnesses[chosen], count, vertices[shallow[chosen]]))
        polytope = intersection(cuts, polytope.centre)
    return polytope, cuts.normals


def _check_size(polytope: Polytope) -> None:
    """Raise `RegionTooCostly` if a polytope has too many dimensions or vertices."""
    if polytope.dimension > _MAX_DIMENSION:
        raise RegionTooCostly(f"more than {_MAX_DIMENSION} dimensions")
    if len(polytope.vertex_cones.vertices) > _MAX_VERTICES:
        raise RegionTooCostly(f"more than {_MAX_VERTICES:,} vertices")


def _cone_keys(polytope: Polytope) -> list[bytes]:
    """Return a key for the normal cone of each vertex, by which a later round can recognise it.

    A vertex is checked only over that cone, which depends on its inequalities and on the polytope's span.
    """
    span = polytope.basis.tobytes()
    generators = polytope.inequalities.normals[polytope.vertex_cones.inequalities]
    return [span + normals.tobytes() for normals in generators]

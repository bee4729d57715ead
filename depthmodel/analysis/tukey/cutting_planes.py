"""Cut a polytope down to the region of a count."""

import numpy as np

from depthmodel.analysis.tukey.cuts import cuts_along, resting_cuts
from depthmodel.analysis.tukey.planar_cuts import MOST_POINTS, planar_cuts
from depthmodel.analysis.tukey.point_cloud import Cloud
from depthmodel.analysis.tukey.polytope import Polytope, intersection
from depthmodel.analysis.tukey.vertex_depths import Allowance, OutOfReach, shallow_vertices
from depthmodel.errors import SolverError
from depthmodel.typing import Array

_MOST_DIMENSIONS = 10  # The first box has two to this power vertices, and each cut multiplies them.
_MOST_VERTICES = 200_000  # Qhull takes about a gigabyte for the volume of such a polytope.
_GROWTH = 16  # Of the vertices in one round. Their number goes like that of the cuts to half the dimension.
_VERTEX_COST = 50  # For each dimension: Qhull's work on a vertex, in margins.


def box(cloud: Cloud) -> Array:
    """Return normals whose cuts enclose a bounded set."""
    return np.vstack([np.eye(cloud.dimension), -np.eye(cloud.dimension)])


def enclosed(cloud: Cloud, level: int, normals: Array, allowance: Allowance) -> tuple[Polytope | None, Array]:
    """Return the region of a count, or None if it is empty, and the normals of all cuts that were used.

    The cuts along `normals` must enclose a bounded set. Vertices are cut off until all are deep enough.
    """
    if cloud.has_opposite_outliers:
        raise SolverError(
            "Two outliers lie on opposite sides of the data, so far away that rounding hides where the line "
            "between them passes. A region can rest on that line. Drop them if they stand for missing values."
        )
    if cloud.dimension == 2 and level > 1 and len(cloud.points) <= MOST_POINTS:
        allowance.spend(0)
        cuts = planar_cuts(cloud, level).joined(cuts_along(cloud, box(cloud), level))
        return intersection(cuts.loosened(), np.zeros(2)), normals
    cuts, checked, centre = cuts_along(cloud, normals, level), set[bytes](), np.zeros(cloud.dimension)
    while (polytope := intersection(cuts, centre)) and cloud.dimension > 1:
        if polytope.dimension > _MOST_DIMENSIONS:
            raise OutOfReach(f"more than {_MOST_DIMENSIONS} dimensions")
        (vertices, walls), centre = polytope.corners, polytope.centre
        if len(vertices) > _MOST_VERTICES:
            raise OutOfReach(f"more than {_MOST_VERTICES:,} vertices")
        allowance.spend(_VERTEX_COST * cloud.dimension * len(vertices))
        # A vertex answers for its own cone, so it is new if its walls are, or the span of the polytope.
        names = [polytope.basis.tobytes() + own.tobytes() for own in polytope.walls.normals[walls]]
        new = np.flatnonzero([name not in checked for name in names])
        shallow, directions = shallow_vertices(cloud, polytope, new, level, allowance)
        if not len(shallow):
            break
        most = int(len(cuts.offsets) * (_GROWTH ** (1 / (cloud.dimension // 2)) - 1))
        order = np.random.default_rng(0).permutation(len(shallow))
        checked.update(names[index] for index in np.setdiff1d(new, shallow[order[most:]]))
        chosen = order[:most]
        cuts = cuts.joined(resting_cuts(cloud, directions[chosen], level, vertices[shallow[chosen]]))
    return polytope, cuts.normals

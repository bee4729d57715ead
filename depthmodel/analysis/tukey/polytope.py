"""The intersection of some cuts: a polytope, which may have less than full dimension or be a single point.

With tied data, a Tukey region is often flat, and Qhull can handle only a polytope with an interior. So
`intersection` first finds the affine hull. A linear program gives the Chebyshev centre, which is the centre
of the largest ball inside the cuts. If the radius is zero, the program's multipliers show which cuts hold
with equality throughout, and the step is repeated within their planes. If the radius is negative, the
multipliers prove that the intersection is empty.

Within its affine hull, a `Polytope` gets its vertices from Qhull, as the facets of its polar polytope. The
facets, the volume and the centroid follow from the vertices. All points are in the local coordinates of a
`PointCloud`.

The *polar* polytope is the convex hull of the normals, each divided by its cut's distance from an interior
point. Qhull is the library that SciPy uses for convex hulls.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

from depthmodel.analysis.tukey.cuts import Cuts, no_cuts, row_blocks
from depthmodel.errors import SolverError
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import chebyshev_centre, row_norms
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE

# HiGHS is accurate to 1e-7. If the Chebyshev radius is below this share of the program's unit of length, the
# program is solved again around the centre, in a unit that is smaller by the same factor.
_REFINEMENT_FACTOR = 1e-5
# The program is solved at most this many times, which reaches below the precision of float64.
_MAX_REFINEMENTS = 4
# It is not solved again once its duality gap is below this.
_MAX_DUALITY_GAP = AGREEMENT_RTOL / 100
# For the sake of HiGHS's scaling, a cut further off than this many units is moved in to that distance.
# A polytope with a vertex further out than this is refused.
_MAX_DISTANCE = 1e7
# A cut is taken as an equality only if its multiplier exceeds this. One with less may be far from the
# polytope.
_MIN_MULTIPLIER = 1e-6
# A cut is constant on an affine subspace if its slope there is less than this many times the least tolerance.
# It then excludes the subspace if it is violated by this many times its own tolerance.
_PARALLEL_FACTOR = 100
# A guess serves as the centre if its distance from every cut is more than this share of the median distance.
_MIN_CENTRE_DISTANCE_SHARE = 1e-2
# A vertex is acute if its planes meet at small angles, which magnifies its error. It may be off one of them
# by at most this share of the plane's distance from the centre.
_ACUTE_VERTEX_RTOL = 1e-6

# This is the error for a polytope whose shape is lost in rounding, whichever step notices it.
_TOO_LONG_MESSAGE = (
    "The region reaches an outlier that is over 1e7 times the data's spread away, and float64 cannot hold "
    "its shape. Use a higher level, or drop the row if it stands for a missing value."
)


class VertexCones(NamedTuple):
    """The vertices of a polytope, each with a simplicial cone of outward normals.

    A vertex that lies on more planes than the polytope has dimensions is listed several times. Its cones
    then together make up its normal cone.

    Attributes
    ----------
    vertices : ndarray
        One row for each cone.
    inequalities : ndarray of shape (cones, dimension)
        The positions of the polytope's inequalities whose normals generate each cone, in ascending order.
    """

    vertices: Array
    inequalities: Array


class PolytopeFaces(NamedTuple):
    """The distinct vertices and facets of a polytope.

    `incidence` has a row for each vertex and a column for each facet, with a 1 where the two meet.
    """

    vertices: Array
    facets: Cuts
    incidence: scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class Polytope:
    """A bounded polytope that is not empty.

    Attributes
    ----------
    centre : ndarray
        A point well within its relative interior.
    basis : ndarray
        Orthonormal rows that span the directions of its affine hull.
    inequalities : Cuts
        The cuts that bound it within that hull. Some of them may be redundant.
    equalities : Cuts
        The cuts on whose planes all of it lies.
    """

    centre: Array
    basis: Array
    inequalities: Cuts
    equalities: Cuts

    @property
    def dimension(self) -> int:
        """The dimension of its affine hull."""
        return len(self.basis)

    @cached_property
    def vertex_cones(self) -> VertexCones:
        """The vertices as Qhull gives them, each with `dimension` inequalities whose planes meet there."""
        if not self.dimension:
            return VertexCones(self.centre[None], np.zeros((1, 0), dtype=int))
        distances = self.inequalities.offsets - self.inequalities.normals @ self.centre
        if len(distances) <= self.dimension:
            raise SolverError(_TOO_LONG_MESSAGE)

        # The polar polytope is the hull of the normals over their distances, and its facets correspond to the
        # vertices. It is whitened by a singular value decomposition, since a region can be very thin.
        polar_points = self.inequalities.normals @ self.basis.T / distances[:, None]
        whitened, values, axes = np.linalg.svd(polar_points, full_matrices=False)
        if self.dimension == 1:
            inequalities = np.array([[whitened.argmin()], [whitened.argmax()]])
            steps = 1 / whitened[inequalities[:, 0]]
        else:
            hull = _convex_hull(whitened)
            if not (hull.equations[:, -1] < 0).all():  # Up to rounding, the polytope is unbounded.
                raise SolverError(_TOO_LONG_MESSAGE)
            inequalities = hull.simplices
            # The polar's facet ``a @ p + b = 0`` belongs to the vertex at ``a / -b`` from the centre.
            steps = hull.equations[:, :-1] / -hull.equations[:, -1:]
        return VertexCones(self.centre + steps / values @ axes @ self.basis, np.sort(inequalities, axis=1))

    def check_extent(self) -> None:
        """Refuse a polytope that reaches so far out that its end near the data is lost in the rounding."""
        if not row_norms(self.vertex_cones.vertices).max() <= _MAX_DISTANCE:
            raise SolverError(_TOO_LONG_MESSAGE)

    @cached_property
    def faces(self) -> PolytopeFaces:
        """The vertices and the facets, without the repeats and the near repeats that Qhull gives."""
        vertices = self.vertex_cones.vertices
        planes = self.inequalities.select(np.unique(self.vertex_cones.inequalities))
        incidence = self._incidence(vertices, planes)
        # A true vertex lies on a maximal set of planes, and a true facet holds a maximal set of vertices.
        true_vertices = np.zeros(1, dtype=int)
        if self.dimension:
            true_vertices = _maximal_rows(incidence)
        incidence = incidence[true_vertices]
        facets = _maximal_rows(incidence.T.tocsr())
        return PolytopeFaces(vertices[true_vertices], planes.select(facets), incidence[:, facets])

    def _incidence(self, vertices: Array, planes: Cuts) -> scipy.sparse.csr_array:
        """Return a matrix with a 1 where the row's vertex lies on the column's plane, up to rounding."""
        from_centre = planes.offsets - planes.normals @ self.centre
        blocks = []
        for block in row_blocks(len(vertices), len(planes.offsets)):
            distances = planes.offsets - vertices[block] @ planes.normals.T
            norms = row_norms(vertices[block])[:, None]
            # An acute vertex is less accurate than the planes that meet there.
            vertex_errors = np.minimum(NEGLIGIBLE * (1 + norms), _ACUTE_VERTEX_RTOL * from_centre)
            tolerances = planes.tolerances + vertex_errors + AGREEMENT_RTOL * norms
            blocks.append(scipy.sparse.csr_array(distances <= tolerances, dtype=int))
        return scipy.sparse.vstack(blocks, format="csr")

    @cached_property
    def volume_and_centroid(self) -> tuple[float, Array]:
        """The volume within its affine hull, and the centroid.

        The polytope is divided into simplices, each of which joins the mean of the vertices to a simplex of
        the boundary.
        """
        vertices = self.faces.vertices
        if len(vertices) <= self.dimension:  # The polytope is so thin that some of its vertices have merged.
            vertices = self.vertex_cones.vertices
        apex = vertices.mean(axis=0)
        if not self.dimension:
            return 1.0, apex

        whitened, values, _ = np.linalg.svd((vertices - apex) @ self.basis.T, full_matrices=False)
        positions = np.arange(len(vertices))
        if len(vertices) <= self.dimension + 1:
            boundary = np.array([np.delete(positions, position) for position in positions])
        else:
            # Only with its option QJ, which perturbs the input, is Qhull certain to triangulate the facets
            # without overlap. The volumes are computed from the unperturbed points.
            boundary = scipy.spatial.ConvexHull(whitened, qhull_options="QJ").simplices
        # A simplex has the volume |det| / d!, and the product of the singular values undoes the whitening.
        determinants = np.abs(np.linalg.det(whitened[boundary]))
        volume = determinants.sum() * np.prod(values / np.arange(1, self.dimension + 1))
        # For each vertex, this is the share of the volume in the simplices that it belongs to.
        shares = np.bincount(boundary.ravel(), np.repeat(determinants, self.dimension), len(vertices))
        shares = shares / determinants.sum()
        return float(volume), apex + shares @ (vertices - apex) / (self.dimension + 1)


def intersection(cuts: Cuts, guess: Array | None = None) -> Polytope | None:
    """Return the polytope that the cuts enclose, or None if it is proven to be empty.

    If the point `guess` lies well inside, it becomes the centre, and no linear program is needed.
    """
    size = cuts.normals.shape[1]
    centre = np.zeros(size) if guess is None else guess
    basis = np.eye(size)
    equalities = no_cuts(size)
    while True:
        # The polytope lies in the affine subspace through `centre` along `basis`. Set aside the cuts that are
        # constant there: each excludes all of the subspace or none of it.
        slopes = cuts.normals @ basis.T
        distances = cuts.offsets - cuts.normals @ centre
        min_slope = np.maximum(NEGLIGIBLE, _PARALLEL_FACTOR * cuts.tolerances.min(initial=1))
        is_constant = row_norms(slopes) <= min_slope
        if (distances < -_PARALLEL_FACTOR * cuts.tolerances)[is_constant].any():
            return None
        equalities = equalities.join(cuts.select(is_constant & (distances <= cuts.tolerances)))
        cuts = cuts.select(~is_constant)
        slopes = slopes[~is_constant]
        distances = distances[~is_constant]
        if not len(basis) or (guess is not None and _is_well_inside(distances, cuts)):
            return Polytope(centre, basis, cuts, equalities)
        guess = None

        step, multipliers = _refined_chebyshev_centre(slopes, distances)
        centre = centre + step @ basis
        distances = distances - slopes @ step
        # Under the multipliers, the weighted mean of the distances from the cuts is the same at every point.
        # So it bounds the Chebyshev radius from above, even if the centre is inaccurate.
        radius = multipliers @ distances
        tolerance = multipliers @ cuts.tolerances
        if radius < -tolerance:
            return None
        if radius > tolerance and distances.min() > 0:
            return Polytope(centre, basis, cuts, equalities)

        # The radius is zero, so the cuts with a positive multiplier hold with equality. Go on within their
        # planes. Their slopes have a combination that is zero, so the rank is less than their number.
        is_tight = multipliers > _MIN_MULTIPLIER
        _, values, axes = np.linalg.svd(slopes[is_tight])
        rank = min(is_tight.sum() - 1, (values > NEGLIGIBLE).sum())
        basis = axes[rank:] @ basis
        equalities = equalities.join(cuts.select(is_tight))
        cuts = cuts.select(~is_tight)


def _is_well_inside(distances: Array, cuts: Cuts) -> bool:
    """Tell whether a point at these distances from the cuts can serve as the centre of their polytope."""
    least_allowed = np.maximum(_MIN_CENTRE_DISTANCE_SHARE * np.median(distances), cuts.tolerances)
    return bool((distances > least_allowed).all())


def _refined_chebyshev_centre(slopes: Array, distances: Array) -> tuple[Array, Array]:
    """Maximise the least entry of ``distances - slopes @ step``, more accurately than one solve would.

    Return the step, and the multipliers of the inequalities, which add up to 1.
    """
    step = np.zeros(slopes.shape[1])
    unit = 1.0
    for _ in range(_MAX_REFINEMENTS):
        limits = np.minimum((distances - slopes @ step) / unit, _MAX_DISTANCE)
        try:
            correction, radius, multipliers = chebyshev_centre(slopes, limits)
        except SolverError as error:
            raise SolverError(f"{error} Drop the far outliers.") from None
        step = step + unit * correction
        remaining = distances - slopes @ step
        duality_gap = multipliers @ remaining - remaining.min()
        if abs(radius) > _REFINEMENT_FACTOR or duality_gap <= _MAX_DUALITY_GAP:
            break
        unit *= _REFINEMENT_FACTOR
    return step, multipliers / multipliers.sum()


def _convex_hull(points: Array) -> scipy.spatial.ConvexHull:
    """Return Qhull's hull of the points, or of slightly perturbed points if it fails on them."""
    try:
        return scipy.spatial.ConvexHull(points)
    except scipy.spatial.QhullError:  # Qhull could not merge facets that nearly coincide.
        return scipy.spatial.ConvexHull(points, qhull_options="QJ")


def _maximal_rows(incidence: scipy.sparse.csr_array) -> Array:
    """Return the rows of a 0-1 matrix whose set of ones is not empty, and lies within no other row's.

    Of several equal rows, the first is returned.
    """
    sizes = incidence.sum(axis=1)
    overlaps = (incidence @ incidence.T).tocoo()
    is_subset = overlaps.data == sizes[overlaps.row]
    is_other_preferred = (sizes[overlaps.col] > sizes[overlaps.row]) | (overlaps.col < overlaps.row)
    return np.setdiff1d(np.flatnonzero(sizes), overlaps.row[is_subset & is_other_preferred])

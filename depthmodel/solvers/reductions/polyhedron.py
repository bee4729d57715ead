"""Find the vertices and the rays of the set of a shared slack's shifts, by asking only its oracle.

The slack may have many variables, but all that matters is the set of its shifts, which lies in the few
dimensions of the coordinates. `enumerate_polyhedron` grows an inner approximation of that set, by what is
known as the convex hull method for projecting a polyhedron:

1. Compute the facets of the convex hull of the shifts and the rays that are known.
2. For each new facet, ask the oracle for the shift that lies furthest outside it.
3. Add the shifts that do lie outside, and repeat. If there is none, and no new ray, the hull is the set.

The reduction `SplitByVertex` and some proofs use the result. For a set that is no small polyhedron,
`inner_polyhedron` and `enclosing_points` approximate it from the inside and from the outside.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from depthmodel.errors import NotProvableError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, NEGLIGIBLE, TINY

# This is the refusal of a proof that needs either a bounded slack set or its vertices.
UNBOUNDED_AND_LARGE = "its slack set is both unbounded and not a small polyhedron"

# With more points and rays than this, the hulls cost more than the proof for a curved set does.
_MAX_VERTICES = 300
# A hull in more dimensions than this costs more than the proof for a curved set does. The hull has one
# dimension more than the shifts.
_MAX_HULL_DIMENSION = 8
# The shifts of a curved set are enumerated only if they lie on a line, where they form an interval. Their
# hull then has this dimension.
_MAX_CURVED_HULL_DIMENSION = 2
# A point lies on a facet if it is within this multiple of a point's error. The factor allows for the errors
# of the facet's own vertices.
_FACET_ERROR_FACTOR = 16
# The points and rays span a dimension only if they extend into it by this multiple of a point's error.
_SPAN_ERROR_FACTOR = 4
# Two facets are the same if their normals agree to this many decimals. Qhull cuts a facet into simplices.
_FACET_DECIMALS = 9
# One convex hull is charged this many nominal seconds.
_HULL_WORK = 1e-3
# An inner polyhedron begins with the best known slacks of this many random directions.
_INNER_POLYHEDRON_DIRECTIONS = 8


class Polyhedron(NamedTuple):
    """A set of shifts, given as the convex hull of some points plus the nonnegative multiples of some rays.

    Attributes
    ----------
    points : ndarray
        The flat slacks whose shifts are the vertices, as rows.
    rays : ndarray
        The rays, as unit shifts in the solver's coordinates.
    resolution : float
        A vertex whose shift is within this distance of another's may have been missed.
    """

    points: Array
    rays: Array
    resolution: float


def enumerate_polyhedron(slack: Shifts, budget: Budget) -> Polyhedron | None:
    """Return the set of a slack's shifts, or None if it is not a polyhedron with few vertices."""
    oracle = slack.oracle
    size = slack.coordinates.size
    directions = np.random.default_rng(0).normal(size=(2, size))
    points, rays = oracle.minimise(slack.costs(np.vstack([directions, -directions])))
    points = np.vstack([oracle.centre, points[~rays.any(axis=1)]])
    # Shifts are measured in this unit: the size of the first ones, or else that of the smallest influence.
    unit = float(row_norms(slack.shifts(points)).max()) or 1 / slack.coordinates.gain.max(initial=TINY)
    checked_normals = np.zeros((0, size + 1))
    while True:
        tolerance = max(float(slack.errors(points).max()) / unit, AGREEMENT_RTOL)
        facet_tolerance = _FACET_ERROR_FACTOR * tolerance
        points = points[_is_first_occurrence(slack.shifts(points) / unit, tolerance)]
        rays = slack.shifts(oracle.rays)
        rays = unit_rows(rays[row_norms(rays) > slack.errors(oracle.rays)])

        # Each normal is a row ``(a, b)``, and stands for the inequality ``a @ shift / unit + b >= 0``.
        generators = _homogenise(slack.shifts(points) / unit, rays)
        normals = _inward_normals(generators, _SPAN_ERROR_FACTOR * tolerance, oracle.is_polyhedral)
        if normals is None or len(generators) > _MAX_VERTICES:
            return None
        is_on_facet = np.abs(generators[: len(points)] @ normals.T) <= facet_tolerance

        # Skip the facet at infinity, which holds only rays, and the facets that were checked before.
        normals = normals[row_norms(normals[:, :-1]) > NEGLIGIBLE]
        if len(checked_normals):
            normals = normals[
                scipy.spatial.distance.cdist(normals, checked_normals).min(axis=1) > AGREEMENT_RTOL
            ]
        budget.spend(_HULL_WORK + len(normals) * oracle.solve_work)
        checked_normals = np.vstack([checked_normals, normals])

        known_rays = len(oracle.rays)
        extreme_points = oracle.minimise(slack.costs(normals[:, :-1]))[0]
        shifts = slack.shifts(extreme_points) / unit
        distances_inside = np.vecdot(shifts, normals[:, :-1]) + normals[:, -1]
        is_outside = distances_inside < -facet_tolerance * (1 + row_norms(shifts))
        if not is_outside.any() and len(oracle.rays) == known_rays:
            return Polyhedron(points[_is_vertex(is_on_facet)], rays, tolerance * unit)
        points = np.vstack([points, extreme_points[is_outside]])


def inner_polyhedron(slack: Shifts) -> Polyhedron:
    """Return the convex hull of a few feasible slacks.

    A defending slack can do no better in that hull than in its whole set, so the hull gives a lower bound.
    """
    oracle = slack.oracle
    size = slack.coordinates.size
    directions = np.random.default_rng(0).normal(size=(_INNER_POLYHEDRON_DIRECTIONS, size))
    points = np.unique(np.vstack([oracle.centre, oracle.estimate(slack.costs(directions))]), axis=0)
    return Polyhedron(points, np.zeros((0, size)), np.inf)


def enclosing_points(slack: Shifts) -> Array:
    """Return the vertices of a cross-polytope that contains all shifts, as rows in the solver's coordinates.

    In d dimensions, a box lies in the cross-polytope whose half-diagonals are d times its half-widths. This
    takes the shifts' bounding box. An unbounded set raises `NotProvableError`.
    """
    axes = np.eye(slack.coordinates.size)
    points, rays = slack.oracle.minimise(slack.costs(np.vstack([axes, -axes])))
    if rays.any():
        raise NotProvableError(UNBOUNDED_AND_LARGE)
    minimisers, maximisers = np.split(slack.shifts(points), 2)
    low = np.diag(minimisers)
    high = np.diag(maximisers)
    half_diagonals = np.diag((high - low) / 2 * len(axes))
    return (low + high) / 2 + np.vstack([half_diagonals, -half_diagonals])


def _homogenise(points: Array, rays: Array) -> Array:
    """Return unit generators of a cone in one more dimension, of which the polyhedron is a slice.

    A point gets the last coordinate 1, and a ray 0. Points and rays can then be treated alike.
    """
    lifted_points = np.c_[points, np.ones(len(points))]
    lifted_rays = np.c_[rays, np.zeros(len(rays))]
    return unit_rows(np.r_[lifted_points, lifted_rays])


def _is_vertex(is_on_facet: Array) -> Array:
    """Tell which points are vertices, given for each point a row that says on which facets it lies.

    A point is a vertex unless another point lies on all of its facets and on more.
    """
    common_facets = is_on_facet.astype(float) @ is_on_facet.T
    facet_counts = np.diag(common_facets)
    is_dominated = (common_facets == facet_counts[:, None]) & (facet_counts > facet_counts[:, None])
    return ~is_dominated.any(axis=1)


def _is_first_occurrence(points: Array, tolerance: float) -> Array:
    """Tell which points have no earlier point within twice the tolerance."""
    is_close = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(points)) <= 2 * tolerance
    return is_close.argmax(axis=1) == np.arange(len(points))


def _inward_normals(generators: Array, tolerance: float, is_polyhedral: bool) -> Array | None:
    """Return unit rows such that the cone of some generators is the set on which ``normals @ x >= 0``.

    Each dimension that the generators do not span gives two opposite normals. Return None if they span too
    many dimensions, or if Qhull fails.
    """
    span, complement = span_and_complement(generators, tolerance * np.sqrt(len(generators)))
    normals = [complement, -complement]
    max_dimension = _MAX_HULL_DIMENSION if is_polyhedral else _MAX_CURVED_HULL_DIMENSION
    if len(span) > max_dimension:
        return None
    if len(span) > 1:
        # Qhull gets the generators whitened within their span, where the cone is not thin.
        whitened, values, axes = np.linalg.svd(generators @ span.T, full_matrices=False)
        try:
            facets = scipy.spatial.ConvexHull(np.vstack([np.zeros(len(span)), whitened])).equations
        except scipy.spatial.QhullError:
            return None
        # The facets of the cone are those of the hull that pass through the origin.
        outward = facets[np.abs(facets[:, -1]) < NEGLIGIBLE, :-1]
        rounded = outward.round(_FACET_DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
        outward = outward[np.unique(rounded, axis=0, return_index=True)[1]]
        normals.append(unit_rows(-outward / values @ axes @ span))
    return np.vstack(normals)

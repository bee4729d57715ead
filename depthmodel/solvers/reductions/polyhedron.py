"""Enumerate the vertices of a slack set's shifts, through its oracle alone."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from depthmodel.errors import NotProvableError
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack.shifts import Shifts
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, NEGLIGIBLE, TINY

UNBOUNDED_AND_LARGE = "its slack set is both unbounded and not a small polyhedron"
_MAX_VERTICES, _MAX_HULL_DIMENSION = 300, 8  # Beyond these, the hulls cost more than a curved search.
_ON_FACET = 16  # Times the error of a point: room for those of the facet's own vertices.
_HULL_WORK = 1e-3  # Nominal seconds of one round.
_INNER_PROBES = 8  # Directions whose defences begin an inner polyhedron.


class Polyhedron(NamedTuple):
    """Slacks whose shifts span all others: as mixtures of `points`, plus multiples of `rays`.

    The points are slacks, and the rays are shifts in the coordinates. A vertex within `resolution` of another
    may have been missed.
    """

    points: Array
    rays: Array
    resolution: float


def polyhedron(slack: Shifts, budget: Budget) -> Polyhedron | None:
    """Enumerate the shifts by asking the oracle across each facet. None if they are not few."""
    oracle, size = slack.oracle, slack.coordinates.size
    probes = np.random.default_rng(0).normal(size=(2, size))
    found, rays = oracle.minimise(slack.costs(np.vstack([probes, -probes])))
    found = np.vstack([oracle.centre, found[~rays.any(axis=1)]])
    unit = float(row_norms(slack.shifts(found)).max()) or 1 / slack.coordinates.gain.max(initial=TINY)
    asked = np.zeros((0, size + 1))
    while True:
        error = float(slack.errors(found).max())
        tolerance = max(error / unit, AGREEMENT)
        found = found[_are_distinct(slack.shifts(found) / unit, tolerance)]
        points = slack.shifts(found) / unit
        rays = slack.shifts(oracle.rays)
        rays = unit_rows(rays[row_norms(rays) > slack.errors(oracle.rays)])
        # A polyhedron is a slice of the cone that its points and rays generate one dimension higher.
        generators = unit_rows(np.r_[np.c_[points, np.ones(len(points))], np.c_[rays, np.zeros(len(rays))]])
        normals = _inward_normals(generators, 4 * tolerance, oracle.is_polyhedral)
        if normals is None or len(generators) > _MAX_VERTICES:
            return None
        on_facets = np.abs(generators[: len(points)] @ normals.T) <= _ON_FACET * tolerance
        normals = normals[row_norms(normals[:, :-1]) > NEGLIGIBLE]
        if len(asked):
            normals = normals[scipy.spatial.distance.cdist(normals, asked).min(axis=1) > AGREEMENT]
        budget.spend(_HULL_WORK + len(normals) * oracle.solve_work)
        asked, known_rays = np.vstack([asked, normals]), len(oracle.rays)
        answers = oracle.minimise(slack.costs(normals[:, :-1]))[0]
        shifts = slack.shifts(answers) / unit
        heights = np.vecdot(shifts, normals[:, :-1]) + normals[:, -1]
        beyond = heights < -_ON_FACET * tolerance * (1 + row_norms(shifts))
        if not beyond.any() and len(oracle.rays) == known_rays:
            return Polyhedron(found[_are_vertices(on_facets)], rays, tolerance * unit)
        found = np.vstack([found, answers[beyond]])


def inner_polyhedron(slack: Shifts) -> Polyhedron:
    """Return the hull of some known points. It defends less than the whole set, so it bounds from below."""
    oracle = slack.oracle
    probes = np.random.default_rng(0).normal(size=(_INNER_PROBES, slack.coordinates.size))
    found = np.unique(np.vstack([oracle.centre, oracle.estimate(slack.costs(probes))]), axis=0)
    return Polyhedron(found, np.zeros((0, slack.coordinates.size)), np.inf)


def enclosing_points(slack: Shifts) -> Array:
    """Return the vertices of a cross-polytope around all shifts."""
    axes = np.eye(slack.coordinates.size)
    points, rays = slack.oracle.minimise(slack.costs(np.vstack([axes, -axes])))
    if rays.any():
        raise NotProvableError(UNBOUNDED_AND_LARGE)
    low, high = (np.diag(half) for half in np.split(slack.shifts(points), 2))
    arms = np.diag((high - low) / 2 * len(axes))
    return (low + high) / 2 + np.vstack([arms, -arms])


def _are_vertices(on_facets: Array) -> Array:
    """Tell the vertices: no other point lies on all of their facets and on more."""
    shared = on_facets.astype(float) @ on_facets.T
    own = np.diag(shared)
    return ~((shared == own[:, None]) & (own > own[:, None])).any(axis=1)


def _are_distinct(points: Array, tolerance: float) -> Array:
    close = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(points)) <= 2 * tolerance
    return close.argmax(axis=1) == np.arange(len(points))


def _inward_normals(generators: Array, tolerance: float, is_polyhedral: bool) -> Array | None:
    span, complement = span_and_complement(generators, tolerance * np.sqrt(len(generators)))
    normals = [complement, -complement]
    # A curved set counts as a polyhedron only if its shifts lie on a line.
    if len(span) > (_MAX_HULL_DIMENSION if is_polyhedral else 2):
        return None
    if len(span) > 1:
        left, values, right = np.linalg.svd(generators @ span.T, full_matrices=False)
        try:
            facets = scipy.spatial.ConvexHull(np.vstack([np.zeros(len(span)), left])).equations
        except scipy.spatial.QhullError:
            return None
        facets = facets[np.abs(facets[:, -1]) < NEGLIGIBLE, :-1]
        facets = facets[np.unique(facets.round(9) + 0.0, axis=0, return_index=True)[1]]
        normals.append(unit_rows(-facets / values @ right @ span))
    return np.vstack(normals)

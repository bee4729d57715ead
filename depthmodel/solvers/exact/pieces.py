"""Split a problem with a polyhedral slack set into one arrangement per vertex."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.spatial

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.geometry.coordinates import row_norms, span_and_complement, unit_rows
from depthmodel.inputs.arrays import Array
from depthmodel.solvers.direction.landscapes import FrameSlack
from depthmodel.solvers.exact.arrangement import Arrangement, arrange
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.meter import Meter

MAX_VERTICES = 300
_MAX_HULL_DIMENSION = 8


class Rows(NamedTuple):
    """A frame's influences in float64. A shift by the slack enters each row times its `gain`."""

    vectors: Array
    tolerance: Array
    weights: Array
    gain: Array

    @classmethod
    def of(cls, form: CanonicalForm, frame: DenseFrame) -> "Rows":
        """Return the influences, and the cone as walls."""
        rows = cls(frame.precise_rows(), frame.tolerance, form.weights, frame.gain)
        cone = form.space.cone
        errors = row_norms(
            (np.abs(frame.basis) * 1e-15 + form.space.noise(frame.basis)).dot(np.abs(cone).T).T
        )
        return rows.with_walls(-frame.lower(cone), errors, 2 * form.total) if len(cone) else rows

    def with_walls(self, walls: Array, errors: Array, weight: float) -> "Rows":
        """Add rows so heavy that only directions with ``walls @ u < 0`` matter."""
        real = row_norms(walls) > errors
        added = walls[real], errors[real], np.full(real.sum(), weight), np.zeros(real.sum())
        return Rows(*(np.concatenate(pair) for pair in zip(self, added)))

    def shifted(self, shift: Array, error: float) -> "Rows":
        """Fix the slack."""
        return self._replace(
            vectors=self.vectors + np.outer(self.gain, shift), tolerance=self.tolerance + error * self.gain
        )

    def arranged(self, tie: float = 1.0) -> Arrangement:
        """Return the simplified arrangement."""
        return arrange(self.vectors, self.tolerance, self.weights, tie)


class Polyhedron(NamedTuple):
    """The shifts that a slack can make: mixtures of `points` plus multiples of `rays`."""

    points: Array
    rays: Array
    error: float


def polyhedron(slack: FrameSlack, meter: Meter) -> Polyhedron | None:
    """Enumerate the shifts by asking the oracle across each facet. None if they are not few."""
    oracle, size = slack.oracle, slack.frame.size
    probes = np.random.default_rng(0).normal(size=(2, size))
    found, rays = oracle.minimise(slack.costs(np.vstack([probes, -probes])))
    found = np.vstack([oracle.centre, found[~rays.any(axis=1)]])
    unit = float(row_norms(slack.shifts(found)).max()) or 1 / slack.frame.gain.max(initial=1e-300)
    asked = np.zeros((0, size + 1))
    while True:
        error = slack.errors(np.abs(found).max(axis=0))
        tolerance = max(error / unit, 1e-12)
        points = _distinct(slack.shifts(found) / unit, tolerance)
        rays = slack.shifts(oracle.rays)
        rays = unit_rows(rays[row_norms(rays) > np.array([slack.errors(ray) for ray in oracle.rays])])
        # A polyhedron is a slice of the cone that its points and rays generate one dimension higher.
        generators = unit_rows(
            np.block([[points, np.ones((len(points), 1))], [rays, np.zeros((len(rays), 1))]])
        )
        normals = _inward_normals(generators, 4 * tolerance, oracle.is_polyhedral)
        if normals is None or len(generators) > MAX_VERTICES:
            return None
        on_facets = np.abs(generators[: len(points)] @ normals.T) <= 16 * tolerance
        normals = normals[row_norms(normals[:, :-1]) > 1e-9]
        if len(asked):
            normals = normals[scipy.spatial.distance.cdist(normals, asked).min(axis=1) > 1e-12]
        meter.spend(1e-3 + len(normals) * oracle.solve_work)
        asked, known_rays = np.vstack([asked, normals]), len(oracle.rays)
        answers = oracle.minimise(slack.costs(normals[:, :-1]))[0]
        shifts = slack.shifts(answers) / unit
        beyond = (shifts * normals[:, :-1]).sum(axis=1) + normals[:, -1] < -16 * tolerance * (
            1 + row_norms(shifts)
        )
        if not beyond.any() and len(oracle.rays) == known_rays:
            return Polyhedron(points[_are_vertices(on_facets)] * unit, rays, error)
        found = np.vstack([found, answers[beyond]])


def inner_polyhedron(slack: FrameSlack) -> Polyhedron:
    """Return the hull of some known points. It defends less than the whole set, so it bounds from below."""
    oracle, probes = slack.oracle, np.random.default_rng(0).normal(size=(8, slack.frame.size))
    found = np.unique(oracle.estimate(slack.costs(probes)), axis=0)
    error = slack.errors(np.abs(found).max(axis=0))
    return Polyhedron(_distinct(slack.shifts(found), error), np.zeros((0, slack.frame.size)), error)


def _are_vertices(on_facets: Array) -> Array:
    """Tell the vertices: no other point lies on all of their facets and on more."""
    shared = 1.0 * on_facets @ on_facets.T
    own = np.diag(shared)
    return ~((shared == own[:, None]) & (own > own[:, None])).any(axis=1)


def _distinct(points: Array, tolerance: float) -> Array:
    close = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(points)) <= 2 * tolerance
    return points[close.argmax(axis=1) == np.arange(len(points))]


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
        facets = facets[np.abs(facets[:, -1]) < 1e-9, :-1]
        facets = facets[np.unique(facets.round(9) + 0.0, axis=0, return_index=True)[1]]
        normals.append(unit_rows(-facets / values @ right @ span))
    return np.vstack(normals)


def pieces(rows: Rows, shifts: Polyhedron, form: CanonicalForm) -> Iterator[Arrangement]:
    """Yield arrangements whose least count is that of the problem."""
    sign, heavy = 1 if form.sense == "min" else -1, 2 * form.total
    for index, point in enumerate(shifts.points):
        # The directions for which this vertex is the slack's best answer.
        walls = sign * (point - np.delete(shifts.points, index, axis=0))
        piece = rows.shifted(point, shifts.error)
        if form.tie == 1:
            piece = piece.with_walls(walls, np.full(len(walls), 2 * shifts.error), heavy)
        yield piece.arranged(form.tie)
    for ray in shifts.rays if sign == 1 else ():
        only_walls = rows._replace(weights=rows.weights * (rows.weights >= heavy))
        yield only_walls.with_walls(ray[None], np.full(1, 1e-12), heavy).arranged()

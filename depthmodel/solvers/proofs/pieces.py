"""Split a problem with a polyhedral slack set into one arrangement per vertex."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.spatial

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.errors import NotProvableError
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.preconditioning import influence_frame
from depthmodel.solvers.proofs.arrangement import Arrangement, arrange
from depthmodel.solvers.proofs.precision import false_zeros, swamped_rows
from depthmodel.solvers.search.landscapes import FrameSlack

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
        """Return the influences, and the cone as walls. A row that the frame has lost gets no weight."""
        weights = form.weights.copy()
        weights[false_zeros(form, frame)] = 0
        rows = cls(frame.precise_rows(), frame.tolerance, weights, frame.gain)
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
    """Slacks whose shifts span all others: as mixtures of `points`, plus multiples of `rays`.

    The points are slacks, and the rays are shifts in the frame. A vertex within `resolution` of another
    may have been missed.
    """

    points: Array
    rays: Array
    resolution: float


def polyhedron(slack: FrameSlack, meter: Meter) -> Polyhedron | None:
    """Enumerate the shifts by asking the oracle across each facet. None if they are not few."""
    oracle, size = slack.oracle, slack.frame.size
    probes = np.random.default_rng(0).normal(size=(2, size))
    found, rays = oracle.minimise(slack.costs(np.vstack([probes, -probes])))
    found = np.vstack([oracle.centre, found[~rays.any(axis=1)]])
    unit = float(row_norms(slack.shifts(found)).max()) or 1 / slack.frame.gain.max(initial=1e-300)
    asked = np.zeros((0, size + 1))
    while True:
        error = float(slack.errors(found).max())
        tolerance = max(error / unit, 1e-12)
        found = found[_are_distinct(slack.shifts(found) / unit, tolerance)]
        points = slack.shifts(found) / unit
        rays = slack.shifts(oracle.rays)
        rays = unit_rows(rays[row_norms(rays) > slack.errors(oracle.rays)])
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
            return Polyhedron(found[_are_vertices(on_facets)], rays, tolerance * unit)
        found = np.vstack([found, answers[beyond]])


def inner_polyhedron(slack: FrameSlack) -> Polyhedron:
    """Return the hull of some known points. It defends less than the whole set, so it bounds from below."""
    oracle, probes = slack.oracle, np.random.default_rng(0).normal(size=(8, slack.frame.size))
    found = np.unique(np.vstack([oracle.centre, oracle.estimate(slack.costs(probes))]), axis=0)
    return Polyhedron(found, np.zeros((0, slack.frame.size)), np.inf)


def enclosing_points(slack: FrameSlack) -> Array:
    """Return the vertices of a cross-polytope around all shifts."""
    axes = np.eye(slack.frame.size)
    points, rays = slack.oracle.minimise(slack.costs(np.vstack([axes, -axes])))
    if rays.any():
        raise NotProvableError("its slack set is both unbounded and not a small polyhedron")
    low, high = (np.diag(half) for half in np.split(slack.shifts(points), 2))
    arms = np.diag((high - low) / 2 * len(axes))
    return (low + high) / 2 + np.vstack([arms, -arms])


def _are_vertices(on_facets: Array) -> Array:
    """Tell the vertices: no other point lies on all of their facets and on more."""
    shared = 1.0 * on_facets @ on_facets.T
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
        facets = facets[np.abs(facets[:, -1]) < 1e-9, :-1]
        facets = facets[np.unique(facets.round(9) + 0.0, axis=0, return_index=True)[1]]
        normals.append(unit_rows(-facets / values @ right @ span))
    return np.vstack(normals)


def swamped_at(plan: Plan, point: Array) -> Array:
    """Tell which samples a slack point is too imprecise for."""
    assert plan.oracle is not None
    if not isinstance(plan.unshifted, DenseFrame):
        return np.ones(len(plan.form.weights), dtype=bool)
    slack = plan.oracle.slack
    errors = slack.shift_sizes(plan.oracle.uncertainty(point))
    return swamped_rows(plan.unshifted, slack.shifts(point[None])[0], errors)


def vertex_piece(
    plan: Plan, form: CanonicalForm, points: Array, index: int
) -> tuple[DenseFrame, Arrangement]:
    """Return the problem of the directions for which one of the points is the slack's best answer.

    Each piece has a frame and errors of its own, since one vertex can be far larger than another.
    """
    assert plan.oracle is not None
    slack, point = plan.oracle.slack, points[index]
    fixed = replace(plan.fixed_at(point), space=form.space)
    # Half-weight ties could lie on a wall, so there each piece is all directions.
    others = np.delete(points, index, axis=0) if form.tie == 1 else points[:0]
    walls = (slack.shifts(point[None]) - slack.shifts(others)) * (1 if form.sense == "min" else -1)
    uncertainty = plan.oracle.uncertainty(point) + plan.oracle.uncertainty(others)
    errors = np.reshape([slack.shift_sizes(entries) for entries in uncertainty], walls.shape)
    frame = influence_frame(fixed)
    rows = Rows.of(fixed, frame)
    rows.weights[: len(form.weights)][swamped_at(plan, point)] = 0
    wall_errors = row_norms(errors @ np.abs(frame.basis).T + np.abs(walls) @ form.space.noise(frame.basis).T)
    return frame, rows.with_walls(frame.lower(walls), wall_errors, 2 * form.total).arranged(form.tie)


def ray_piece(rows: Rows, ray: Array, form: CanonicalForm) -> Arrangement:
    """Return the problem of the directions along which a ray takes every margin below zero."""
    heavy = 2 * form.total
    only_walls = rows._replace(weights=rows.weights * (rows.weights >= heavy))
    return only_walls.with_walls(ray[None], np.full(1, 1e-12), heavy).arranged()

"""Choose the frame of a problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.compiler.influence_space import MAX_BASIS_SIZE
from depthmodel.inputs.arrays import EPSILON, Array
from depthmodel.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.solvers.frames import DenseFrame, Frame, OperatorFrame
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.solvers.whitening import informative_axes, whitener

# However short the time limit, a frame that takes fewer nominal seconds is built.
_NEGLIGIBLE_WORK = 0.1


def choose_frame(form: CanonicalForm, oracle: Oracle | None = None, seconds: float = np.inf) -> Frame:
    """Return a dense frame unless that would need a large basis, a large array, or most of the time left."""
    space, influences = form.space, form.influences
    is_hurried = not form.hessians and _dense_work(form) > max(seconds / 2, _NEGLIGIBLE_WORK)
    if not form.is_counting:
        factored = influences.is_better_factored and all(t.has_ambient_metric for _, t in space.blocks)
        basis = None if factored or is_hurried else space.orthonormal_basis()
        return OperatorFrame(form) if basis is None else DenseFrame(form, basis)
    basis = space.basis
    is_large = influences.is_better_factored and not form.hessians and space.dimension > MAX_BASIS_SIZE // 4
    if is_large or is_hurried:
        basis = None
    elif basis is None and space.is_whole and oracle is None and not len(space.cone):
        basis = _row_space(form)
    if basis is None:
        return OperatorFrame(form, None if oracle is None else _Actors(form, oracle).shifts)
    return whitened_frame(form, basis, oracle)


def _dense_work(form: CanonicalForm) -> float:
    """Return the nominal seconds of building a dense frame: products with all samples, and factorisations."""
    count, size = form.influences.count, form.space.size
    rank = min(form.space.dimension, count) if form.is_counting else form.space.dimension
    factored = sum(term.width - 1 for term in form.influences.terms)
    return size * (count * (2e-10 * rank + 3e-8) + 1.5e-9 * rank**2) + 2e-8 * count * rank * factored


def untouched_frame(form: CanonicalForm, restrict: Callable[[Array], Array]) -> Frame | None:
    """Return the frame of a slack-free form within the range of a projection, if that holds a direction."""
    space = form.space
    if (basis := space.basis) is None:
        probes = restrict(
            space.project(np.random.default_rng(0).normal(size=(108, space.size)) * space.scale)
        )
        _, values, vectors = np.linalg.svd(probes / space.scale, full_matrices=False)
        if values[-1] > 1e-9 * values[0] > 0:
            return OperatorFrame(form, restrict=restrict)
        basis = vectors[values > 1e-9 * values[0]] * space.scale
    else:
        basis = span_and_complement(((basis - restrict(basis)) / space.scale).T, 1e-7)[1] @ basis
    return whitened_frame(form, restrict(basis), None) if len(basis) else None


def tempered_frame(form: CanonicalForm, frame: Frame) -> DenseFrame | None:
    """Widen the valleys that influences in unequal units leave for a smooth `phi`, if there are any.

    Only the axes along which margins exceed the scale of `phi` are shrunk.
    """
    if not isinstance(frame, DenseFrame) or len(form.weights) < frame.size:
        return None
    rows = frame.precise_rows()
    norms = row_norms(rows)
    rows = unit_rows(rows) * np.minimum(norms, np.quantile(norms, 0.8))[:, None]
    _, spreads, axes = np.linalg.svd(rows / np.sqrt(len(rows)), full_matrices=False)
    shrinks = np.hypot(1, spreads / form.phi.scale)
    return DenseFrame(form, axes / shrinks[:, None] @ frame.basis) if shrinks[0] > 3 * shrinks[-1] else None


def _row_space(form: CanonicalForm) -> Array:
    scale = form.space.scale
    if form.influences.count >= form.space.size:
        return np.diag(scale)
    return np.linalg.qr(unit_rows(form.influences.dense() * scale).T).Q.T * scale


def whitened_frame(form: CanonicalForm, basis: Array, oracle: Oracle | None) -> DenseFrame:
    """Remove from a basis the directions on which nothing acts, and whiten the rest."""
    influences, actors = form.influences, _Actors(form, oracle)
    stride = max(influences.count // max(3000, 30 * len(basis)), 1)
    sample = slice(None) if stride == 1 else np.arange(0, influences.count, stride)

    def errors_along(axes: Array) -> Array:
        directions = axes @ basis
        return np.hstack([form.errors(directions, sample), np.abs(directions) @ actors.errors.T]) + (
            EPSILON * np.abs(axes) @ np.abs(rows).T
        )

    for _ in range(len(basis) + 1):
        own = influences.margins(basis, sample).T
        rows, errors = own, form.errors(basis, sample).T
        if len(actors.rows):
            rows = np.hstack([own.T, basis @ actors.rows.T]).T
            errors = np.hstack([errors.T, np.abs(basis) @ actors.errors.T]).T
        axes, null = informative_axes(rows, errors, errors_along)
        if not len(null):
            break
        if isinstance(sample, np.ndarray) and len(missed := _acting_rows(form, null @ basis, sample)):
            sample = np.union1d(sample, missed)
        elif not actors.probe(null @ basis):
            break
    rows = rows * (np.abs(rows) > errors)
    if not len(axes):
        return DenseFrame(form, axes @ basis, null=null @ basis)
    shifts = actors.shifts @ basis.T
    if len(shifts):
        rows[: len(own)] += shifts[np.arange(len(own)) % len(shifts)]
    axes = whitener(rows @ axes.T, 5 if len(axes) <= 200 else 2) @ axes
    sizes = np.sort(row_norms(shifts[shifts.any(axis=1)] @ axes.T))
    return DenseFrame(form, axes @ basis, float(sizes[len(sizes) // 4]) if len(sizes) else 0.0, null @ basis)


def influence_frame(form: CanonicalForm) -> DenseFrame:
    """Whiten the influences alone, and keep the other directions, on which a wall may yet act."""
    basis, scale = form.space.basis, form.space.scale
    assert basis is not None
    frame = whitened_frame(replace(form, space=form.space.without_cone()), basis, None)
    if not len(frame.null):
        return frame
    length = row_norms(frame.basis / scale).min() if frame.size else 1.0
    return DenseFrame(form, np.vstack([frame.basis, unit_rows(frame.null / scale) * scale * length]))


def _acting_rows(form: CanonicalForm, null: Array, sample: Array) -> Array:
    """Return some samples outside `sample` that act on directions which looked null within it."""
    probe = np.random.default_rng(0).normal(size=(1, len(null))) @ null
    acting = np.flatnonzero(np.abs(form.influences.margins(probe)[0]) > 8 * form.errors(probe)[0])
    acting = np.setdiff1d(acting, sample)
    return acting[:: max(len(acting) // 500, 1)]


class _Actors:
    """What acts on a direction besides the influences: the cone, the curvature and the slack."""

    def __init__(self, form: CanonicalForm, oracle: Oracle | None) -> None:
        self.oracle, self.rng = oracle, np.random.default_rng(0)
        space = form.space
        self.rows, self.shifts = space.cone, np.zeros((0, space.size))
        self.errors = 64 * EPSILON * np.abs(space.cone * space.scale).max(axis=1, keepdims=True) / space.scale
        if hessians := form.hessians:
            count, size, _ = hessians.forms.shape
            chosen = np.arange(max(count, min(count * size, 2000))) % count
            rows = np.einsum("ijk,ik->ij", hessians.forms[chosen], self.rng.normal(size=(len(chosen), size)))
            errors = np.outer(size * hessians.errors[chosen], np.abs(hessians.to_coefficients).sum(axis=0))
            self._add(rows @ hessians.to_coefficients, errors)
        if oracle:
            count = 12 if oracle.solve_work < 1e-3 and space.size <= MAX_BASIS_SIZE else 2
            self._solve_along(self.rng.normal(size=(count, space.size)) * space.scale)

    def probe(self, null: Array) -> bool:
        """Look for slack that acts on directions which seemed null, and say whether there is some."""
        if self.oracle is None:
            return False
        count = len(null) if self.oracle.solve_work < 1e-3 else 1
        directions, known = self.rng.normal(size=(count, len(null))) @ null, len(self.rows)
        self._solve_along(directions)
        return bool(
            (np.abs(self.rows[known:] @ directions.T) > 8 * self.errors[known:] @ np.abs(directions).T).any()
        )

    def _solve_along(self, directions: Array) -> None:
        assert self.oracle is not None
        slack = self.oracle.slack
        costs = slack.costs(np.vstack([directions, -directions]))
        points, rays = self.oracle.explore(costs)
        unbounded = rays.any(axis=1)
        points[unbounded] = self.oracle.estimate(costs[unbounded])
        self.shifts = np.vstack([self.shifts, slack.shifts(points)])
        moves = np.vstack([points, rays[unbounded]])
        self._add(
            slack.shifts(moves), np.array([slack.shift_sizes(self.oracle.uncertainty(m)) for m in moves])
        )

    def _add(self, rows: Array, errors: Array) -> None:
        self.rows, self.errors = np.vstack([self.rows, rows]), np.vstack([self.errors, errors])

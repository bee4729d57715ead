"""Choose the coordinates of a problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.influence_space import MAX_BASIS_SIZE
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.language.geometry.tangent import MAX_THIN_DIMENSION, SPARE_PROBES
from depthmodel.solvers.coordinates.maps import Coordinates, DenseCoordinates, FactoredCoordinates
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, span_and_complement, unit_rows
from depthmodel.utilities.tolerances import EPSILON, NEGLIGIBLE
from depthmodel.utilities.whitening import (
    informative_axes,
    spread_whitener,
    whitener,
    whitening_stride,
)

_NEGLIGIBLE_WORK = 0.1  # Nominal seconds that are spent on coordinates, however short the time limit.
_MANY_AXES = 200  # Beyond this, a third round of whitening costs more than it helps the search.
_ADDED_ROWS = 500  # Samples that join them when they have missed a direction.
_SURE = 8  # A margin of this many times its error acts.
_FRUITLESS_PROBES = 3  # If so many leave the null axes as they were, the slack only met their rounding.
_UNTOUCHED = 1e-7  # A direction that the slack moves by less is out of its reach.
_CLIPPED = 0.8  # The quantile of the influences' norms beyond which they are outliers.
_THINNEST = 1e-7  # An objective without a scale is whitened down to this share of the widest axis.
_VALLEY = 3  # Axes whose spreads differ by this factor slow a smooth search down.
_CHEAP_SOLVE = 1e-3  # Nominal seconds below which a slack step is in closed form,
_SLACK_PROBES = 12  # and is then asked along this many directions, in place of two.
_CURVATURE_ROWS = 2000  # Random products with the Hessians that stand in for all of them.


def choose_coordinates(form: CanonicalForm, oracle: Oracle | None, seconds: float) -> Coordinates:
    """Return dense coordinates, unless they need a large basis, a large array, or most of the time left."""
    space, influences = form.space, form.influences
    if not space.dimension:
        return DenseCoordinates(form, np.zeros((0, space.size)))
    needs_basis = isinstance(form.objective, SecondOrderCount)
    is_hurried = not needs_basis and _dense_work(form) > max(seconds / 2, _NEGLIGIBLE_WORK)
    if not form.objective.ignores_length:
        factored = influences.is_better_factored and space.has_ambient_metric
        basis = None if factored or is_hurried else space.orthonormal_basis()
        return FactoredCoordinates(form) if basis is None else DenseCoordinates(form, basis)
    basis = space.basis
    is_large = influences.is_better_factored and not needs_basis and space.dimension > MAX_THIN_DIMENSION
    if is_large or is_hurried:
        basis = None
    elif basis is None and space.is_whole and oracle is None and not len(space.cone):
        basis = _row_space(form)
    if basis is None:
        return FactoredCoordinates(form, None if oracle is None else _Actors(form, oracle).shifts)
    return whitened_coordinates(form, basis, oracle)


def _dense_work(form: CanonicalForm) -> float:
    """Return the nominal seconds of dense coordinates: products with all samples, and factorisations."""
    count, size = form.influences.count, form.space.size
    rank = min(form.space.dimension, count) if form.objective.ignores_length else form.space.dimension
    factored = sum(term.width - 1 for term in form.influences.terms)
    return size * (count * (2e-10 * rank + 3e-8) + 1.5e-9 * rank**2) + 2e-8 * count * rank * factored


def slack_free_coordinates(form: CanonicalForm, restrict: Callable[[Array], Any]) -> Coordinates | None:
    """Return coordinates for the range of a projection, if that holds a direction. There is no slack."""
    space = form.space
    if (basis := space.basis) is None:
        probes = restrict(space.project(space.probes(MAX_THIN_DIMENSION + SPARE_PROBES)))
        _, values, vectors = np.linalg.svd(probes / space.scale, full_matrices=False)
        if values[-1] > NEGLIGIBLE * values[0] > 0:
            return FactoredCoordinates(form, restrict=restrict)
        basis = vectors[values > NEGLIGIBLE * values[0]] * space.scale
    else:
        basis = span_and_complement(((basis - restrict(basis)) / space.scale).T, _UNTOUCHED)[1] @ basis
    return whitened_coordinates(form, restrict(basis), None) if len(basis) else None


def tempered_coordinates(form: CanonicalForm, coordinates: Coordinates) -> DenseCoordinates | None:
    """Widen the valleys that influences in unequal units leave for a smooth `phi`, if there are any.

    Only the axes along which margins exceed the scale of `phi` are shrunk.
    """
    if coordinates.basis is None or len(form.weights) < coordinates.size:
        return None
    rows = coordinates.rows()
    norms = row_norms(rows)
    rows = unit_rows(rows) * np.minimum(norms, np.quantile(norms, _CLIPPED))[:, None]
    _, spreads, axes = np.linalg.svd(rows / np.sqrt(len(rows)), full_matrices=False)
    shrinks = np.hypot(1, spreads / (form.objective.scale or _THINNEST * spreads[0] or 1))
    has_valley = shrinks[0] > _VALLEY * shrinks[-1]
    return DenseCoordinates(form, axes / shrinks[:, None] @ coordinates.basis) if has_valley else None


def _row_space(form: CanonicalForm) -> Array:
    scale = form.space.scale
    if form.influences.count >= form.space.size:
        return np.diag(scale)
    return np.linalg.qr(unit_rows(form.influences.dense() * scale).T).Q.T * scale


def whitened_coordinates(
    form: CanonicalForm, basis: Array, oracle: Oracle | None, left_out: Array | None = None
) -> DenseCoordinates:
    """Remove from a basis the directions on which nothing acts, and whiten the rest.

    The samples that are `left_out` have no say in either.
    """
    influences, actors = form.influences, _Actors(form, oracle)
    stride = whitening_stride(influences.count, len(basis))
    sample = slice(None) if stride == 1 else np.arange(0, influences.count, stride)

    def errors_along(axes: Array) -> Array:
        directions = axes @ basis
        errors = np.hstack([form.errors(directions, sample), np.abs(directions) @ actors.errors.T])
        return errors + EPSILON * np.abs(axes) @ np.abs(rows).T

    probed: list[int] = []
    for _ in range(len(basis) + 1):
        own = influences.margins(basis, sample).T
        if left_out is not None:
            own[left_out[sample]] = 0
        rows, errors = own, form.errors(basis, sample).T
        if len(actors.rows):
            rows = np.hstack([own.T, basis @ actors.rows.T]).T
            errors = np.hstack([errors.T, np.abs(basis) @ actors.errors.T]).T
        rows = np.where(np.abs(rows) > errors, rows, 0.0)
        axes, null = informative_axes(rows, errors, errors_along)
        if not len(null):
            break
        if isinstance(sample, np.ndarray) and len(missed := _acting_rows(form, null @ basis, sample)):
            sample = np.union1d(sample, missed)
        elif probed.count(len(null)) < _FRUITLESS_PROBES and actors.probe(null @ basis):
            probed.append(len(null))
        else:
            break
    if not len(axes):
        return DenseCoordinates(form, axes @ basis, null=null @ basis)
    shifts = actors.shifts @ basis.T
    if len(shifts):
        rows[: len(own)] += shifts[np.arange(len(own)) % len(shifts)]
    rounds = 5 if len(axes) <= _MANY_AXES else 2
    # Without null directions the axes are those of the basis.
    axes = whitener(rows @ axes.T, rounds) @ axes if len(null) else whitener(rows, rounds)
    if not form.objective.ignores_scale:
        # A statistic weighs the spread of the margins, and not their angles from the origin.
        axes = spread_whitener(own @ axes.T) @ axes
    return DenseCoordinates(form, axes @ basis, _slack_size(shifts, axes), null @ basis)


def _slack_size(shifts: Array, axes: Array) -> float:
    """Return the lower quartile of the norms of the nonzero shifts along some axes, or 0 if there is none."""
    if not np.count_nonzero(shifts):
        return 0.0
    sizes = np.sort(row_norms(shifts[shifts.any(axis=1)] @ axes.T))
    return float(sizes[len(sizes) // 4])


def influence_coordinates(form: CanonicalForm, left_out: Array | None = None) -> DenseCoordinates:
    """Whiten the influences alone, and keep the other directions, on which a wall may yet act."""
    basis, scale = form.space.basis, form.space.scale
    assert basis is not None
    coordinates = whitened_coordinates(replace(form, space=form.space.without_cone()), basis, None, left_out)
    if not len(coordinates.null):
        return coordinates
    length = row_norms(coordinates.basis / scale).min() if coordinates.size else 1.0
    null = unit_rows(coordinates.null / scale) * scale * length
    return DenseCoordinates(form, np.vstack([coordinates.basis, null]))


def _acting_rows(form: CanonicalForm, null: Array, sample: Array) -> Array:
    """Return some samples outside `sample` that act on directions which looked null within it."""
    probe = np.random.default_rng(0).normal(size=(1, len(null))) @ null
    acting = np.flatnonzero(np.abs(form.influences.margins(probe)[0]) > _SURE * form.errors(probe)[0])
    acting = np.setdiff1d(acting, sample)
    return acting[:: max(len(acting) // _ADDED_ROWS, 1)]


class _Actors:
    """What acts on a direction besides the influences: the cone, the curvature and the slack."""

    def __init__(self, form: CanonicalForm, oracle: Oracle | None) -> None:
        self.oracle, space = oracle, form.space
        self.rows, self.shifts = space.cone, np.zeros((0, space.size))
        self.errors = 64 * EPSILON * np.abs(space.cone * space.scale).max(axis=1, keepdims=True) / space.scale
        if isinstance(form.objective, SecondOrderCount):
            hessians = form.objective.hessians
            count, size, _ = hessians.forms.shape
            chosen = np.arange(max(count, min(count * size, _CURVATURE_ROWS))) % count
            rows = np.einsum("ijk,ik->ij", hessians.forms[chosen], self.rng.normal(size=(len(chosen), size)))
            errors = np.outer(size * hessians.errors[chosen], np.abs(hessians.to_coefficients).sum(axis=0))
            self._add(rows @ hessians.to_coefficients, errors)
        if oracle:
            count = _SLACK_PROBES if oracle.solve_work < _CHEAP_SOLVE and space.size <= MAX_BASIS_SIZE else 2
            self._solve_along(self.rng.normal(size=(count, space.size)) * space.scale)

    @cached_property
    def rng(self) -> np.random.Generator:
        """Made when first asked for, which a plain problem never does."""
        return np.random.default_rng(0)

    def probe(self, null: Array) -> bool:
        """Look for slack that acts on directions which seemed null, and say whether there is some."""
        if self.oracle is None:
            return False
        count = len(null) if self.oracle.solve_work < _CHEAP_SOLVE else 1
        directions, known = self.rng.normal(size=(count, len(null))) @ null, len(self.rows)
        self._solve_along(directions)
        noise = self.errors[known:] @ np.abs(directions).T
        return bool((np.abs(self.rows[known:] @ directions.T) > _SURE * noise).any())

    def _solve_along(self, directions: Array) -> None:
        assert self.oracle is not None
        slack = self.oracle.slack
        costs = slack.costs(np.vstack([directions, -directions]))
        points, rays = self.oracle.explore(costs)
        unbounded = rays.any(axis=1)
        points[unbounded] = self.oracle.estimate(costs[unbounded])
        self.shifts = np.vstack([self.shifts, slack.shifts(points)])
        moves = np.vstack([points, rays[unbounded]])
        errors = [slack.shift_sizes(self.oracle.uncertainty(move)) for move in moves]
        self._add(slack.shifts(moves), np.array(errors))

    def _add(self, rows: Array, errors: Array) -> None:
        self.rows, self.errors = np.vstack([self.rows, rows]), np.vstack([self.errors, errors])

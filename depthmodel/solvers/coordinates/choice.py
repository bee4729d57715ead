"""Choose the coordinates of a problem whose directions have no limit.

`choose_coordinates` is the entry point, which the reduction `Precondition` calls. It prefers
`DenseCoordinates`, and returns `FactoredCoordinates` if those would take too much memory or time.

If the objective ignores a direction's length, as a count does, the dense coordinates come from
`whitened_coordinates`, in two steps:

1. Remove the null directions. A direction is null if its inner product with every influence, every
   inequality of the cone, every row of a Hessian and every shift of the slack is within its error bound.
2. Whiten the influences along the other directions, by alternately normalising and whitening them
   (`utilities.whitening.whitener`). The cells are then about equally wide in all directions.

For any other objective, the dense coordinates have a basis that is orthonormal in the user's metric. The
remaining public functions make special coordinates for one annealing run, or for a reduction.

Below, ``space.size`` is the length of a flat direction, and ``space.scale`` holds the unit of each of its
entries. ``space.basis`` spans the admissible directions, and is None if it would be too large.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.influence_space import MAX_BASIS_SIZE
from depthmodel.compiler.objectives.second_order import SecondOrderCount
from depthmodel.compiler.restricted_space import RestrictedSpace
from depthmodel.language.geometry.tangent import EXTRA_RANDOM_VECTORS, MAX_THIN_DIMENSION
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

# Dense coordinates may always take this many nominal seconds, however short the time limit is.
_NEGLIGIBLE_WORK = 0.1
# The nominal seconds of dense coordinates, per entry of the influences and vector of the basis.
_PRODUCT_WORK = 2e-10
# The nominal seconds of dense coordinates, per entry of the influences.
_ENTRY_WORK = 3e-8
# The nominal seconds of factorising the basis, per entry of a direction and pair of basis vectors.
_FACTORISATION_WORK = 1.5e-9
# The nominal seconds per intermediate number when an outer product is multiplied with the basis.
_OUTER_PRODUCT_WORK = 2e-8

# The influences are normalised and whitened this many times.
_WHITENING_ROUNDS = 5
# With more axes than this, a further round of whitening costs more than it helps the search.
_MANY_AXES = 200
# With more than `_MANY_AXES` axes, the influences are normalised and whitened this many times.
_WHITENING_ROUNDS_FOR_MANY_AXES = 2
# If a subsample has missed a direction, it gains about this many of the samples that act on that direction.
_ADDED_SAMPLES = 500
# An inner product is clearly not zero if it exceeds this multiple of its error bound.
_NONZERO_ERROR_FACTOR = 8
# The search for shifts that act on the null directions is repeated at most this often while the number of
# those directions stays the same. Shifts that seem to act, but never lower that number, are put down to
# rounding.
_MAX_SLACK_CHECKS = 3
# An oracle that takes fewer nominal seconds per solve than this is in closed form, and can be asked often.
_CHEAP_SOLVE_WORK = 1e-3
# The typical shifts of a slack come from this many random directions, if its oracle is cheap.
_CHEAP_SLACK_DIRECTIONS = 12
# The typical shifts come from this many random directions if the oracle is costly or the space is large.
_COSTLY_SLACK_DIRECTIONS = 2
# In place of all rows of all Hessians, the test for null directions uses products of the Hessians with random
# vectors. It takes at most this many products, except that every sample gets at least one.
_MAX_HESSIAN_ROWS = 2000
# Each entry of an inequality is taken to be accurate to this share of its largest entry.
_INEQUALITY_RTOL = 64 * EPSILON

# From this many dimensions on, a search under sign constraints is faster if the influences are not whitened.
_MIN_ORTHANT_SIZE = 50
# A unit direction counts as free of the slack if no more than this of it lies in the span of the shifts.
_SLACK_FREE_TOL = 1e-7

# Before the spread along each axis is measured, the influences' norms are clipped at this quantile, so that
# outliers do not dominate it.
_CLIPPING_QUANTILE = 0.8
# An objective without a scale is whitened only along axes whose spread exceeds this share of the largest.
_MIN_RELATIVE_SPREAD = 1e-7
# Axes whose spreads differ by more than this factor slow down a descent.
_MAX_SPREAD_RATIO = 3


def choose_coordinates(form: CanonicalForm, oracle: Oracle | None, seconds: float) -> Coordinates:
    """Return dense coordinates, unless they need a large basis, a large array, or most of the time left.

    `oracle` is that of the shared slack, if there is one, and `seconds` is the time until the time limit.
    """
    space = form.space
    influences = form.influences
    if not space.dimension:
        return DenseCoordinates(form, np.zeros((0, space.size)))
    if isinstance(space, RestrictedSpace):
        return restricted_coordinates(form, space.axes, oracle)
    # The search of order 2 writes the Hessians out in the basis, so it gets one even if time is short.
    needs_basis = isinstance(form.objective, SecondOrderCount)
    is_short_of_time = not needs_basis and _dense_work(form) > max(seconds / 2, _NEGLIGIBLE_WORK)

    if not form.objective.ignores_length:
        # Factored coordinates measure a direction by the Euclidean norm of its entries. Unless time is short,
        # they are used only if that is the user's norm too (`has_ambient_metric`).
        if is_short_of_time or (influences.is_better_factored and space.has_ambient_metric):
            return FactoredCoordinates(form)
        basis = space.orthonormal_basis()
        if basis is None:
            return FactoredCoordinates(form)
        return DenseCoordinates(form, basis)

    basis = space.basis
    if form.own_slack:
        # The samples' own slacks can act along a direction on which no influence does, so all are kept.
        if basis is None:
            return FactoredCoordinates(form)
        return _coordinates_in(form, influence_coordinates(form).basis, oracle)
    # In up to `MAX_THIN_DIMENSION` dimensions, even very long influences are short once written in the basis.
    is_large = influences.is_better_factored and not needs_basis and space.dimension > MAX_THIN_DIMENSION
    if is_large or is_short_of_time:
        basis = None
    elif basis is None and space.is_whole and oracle is None and not len(space.cone):
        # Without constraints or a slack, only the span of the influences matters, and it may be small.
        basis = _basis_around_influences(form)
    if basis is not None:
        return whitened_coordinates(form, basis, oracle)
    if oracle is None:
        return FactoredCoordinates(form)
    return FactoredCoordinates(form, _NonInfluenceRows(form, oracle).shifts)


def restricted_coordinates(form: CanonicalForm, axes: Array, oracle: Oracle | None) -> DenseCoordinates:
    """Return coordinates along some axes of a `RestrictedSpace`, and one more for an offset.

    No null direction is left out, since it takes up some of the unit norm.
    """
    space = form.space
    assert isinstance(space, RestrictedSpace)
    basis = axes
    if space.has_offset:
        # In this unit, the last coordinate of a unit vector of coefficients is about 1.
        basis = scipy.linalg.block_diag(axes, np.sqrt(np.trace(space.linear.gram(axes)) / len(axes)))
    return _coordinates_in(form, basis, oracle)


def _coordinates_in(form: CanonicalForm, basis: Array, oracle: Oracle | None) -> DenseCoordinates:
    """Return the coordinates of a basis, with gains that allow for the shifts of a shared slack."""
    shift_size = 0.0
    if oracle:
        shift_size = _typical_shift_size(_NonInfluenceRows(form, oracle).shifts, basis)
    return DenseCoordinates(form, basis, shift_size)


def whitened_restricted_coordinates(form: CanonicalForm, oracle: Oracle | None) -> DenseCoordinates | None:
    """Return coordinates of a `RestrictedSpace` that whiten the influences, unless they are nearly white."""
    space = form.space
    assert isinstance(space, RestrictedSpace)
    axes = np.pad(space.orthonormal_axes, [(0, 0), (0, int(space.has_offset))])
    rows = form.influences.margins(axes).T
    spreads = np.linalg.svd(unit_rows(rows), compute_uv=False)
    if spreads[0] <= _MAX_SPREAD_RATIO * spreads[-1]:
        return None
    hull = space.hull_in_data_units()
    if hull.basis is None:
        return None
    axes = influence_coordinates(replace(form, space=hull)).basis
    return restricted_coordinates(form, axes[:, : space.linear.size], oracle)


def orthant_coordinates(form: CanonicalForm) -> DenseCoordinates | None:
    """Return coordinates that only rescale the entries, for a count under many sign constraints."""
    space = form.space
    if not space.is_orthant or space.size < _MIN_ORTHANT_SIZE or not form.objective.depends_only_on_signs:
        return None
    if form.slack or space.is_restricted or space.limits:
        return None
    if space.basis is None or form.influences.is_better_factored:
        return None  # Factored coordinates are used then, which keep the signs too.
    return DenseCoordinates(form, space.basis)


def has_dominant_axes(coordinates: Coordinates) -> bool:
    """Tell whether the influences spread far more along some axes than along most, as with factors."""
    spreads = np.linalg.svd(coordinates.rows(), compute_uv=False)
    return bool(spreads[0] > _MAX_SPREAD_RATIO * np.median(spreads))


def _dense_work(form: CanonicalForm) -> float:
    """Estimate the nominal seconds of dense coordinates: products with all samples, and factorisations."""
    count = form.influences.count
    rank = form.space.dimension
    if form.objective.ignores_length:
        rank = min(rank, count)
    work_per_entry = count * (_PRODUCT_WORK * rank + _ENTRY_WORK) + _FACTORISATION_WORK * rank**2
    # A term's `width` is the number of temporary values that one margin takes. It exceeds 1 only for an outer
    # product, where the direction is a matrix that is multiplied by one factor first.
    intermediates = sum(term.width - 1 for term in form.influences.terms)
    return form.space.size * work_per_entry + _OUTER_PRODUCT_WORK * count * rank * intermediates


def _basis_around_influences(form: CanonicalForm) -> Array:
    """Return a basis whose span contains the influences, with at most one vector per sample."""
    scale = form.space.scale
    if form.influences.count >= form.space.size:
        return np.diag(scale)
    return np.linalg.qr(unit_rows(form.influences.dense() * scale).T).Q.T * scale


def slack_free_coordinates(form: CanonicalForm, restrict: Callable[[Array], Any]) -> Coordinates | None:
    """Return coordinates for the directions on which a slack cannot act, or None if there are none.

    `restrict` projects rows onto those directions. The slack of `form` must already be fixed.
    """
    space = form.space
    basis = space.basis
    if basis is None:
        # The range of the projection is found from its images of random vectors, if it has few dimensions.
        images = restrict(space.project(space.random_vectors(MAX_THIN_DIMENSION + EXTRA_RANDOM_VECTORS)))
        _, values, vectors = np.linalg.svd(images / space.scale, full_matrices=False)
        has_full_rank = values[-1] > NEGLIGIBLE * values[0] > 0
        if has_full_rank:
            return FactoredCoordinates(form, restrict=restrict)
        basis = vectors[values > NEGLIGIBLE * values[0]] * space.scale
    else:
        # Keep the combinations of the basis vectors that the projection leaves unchanged.
        removed_parts = (basis - restrict(basis)) / space.scale
        basis = span_and_complement(removed_parts.T, _SLACK_FREE_TOL)[1] @ basis
    if not len(basis):
        return None
    return whitened_coordinates(form, restrict(basis), None)


def tempered_coordinates(form: CanonicalForm, coordinates: Coordinates) -> DenseCoordinates | None:
    """Return partly whitened coordinates for a smooth `phi`, or None if the given ones are to be kept.

    Influences in unequal units make the objective ill-conditioned, with narrow valleys. Each principal axis
    of the influences is therefore divided by ``sqrt(1 + (spread / scale)**2)``, where `scale` is that of
    `phi`. That whitens the axes along which the margins exceed the scale, and leaves the others alone.
    """
    # The principal axes need the influences written out. With fewer samples than coordinates they would not
    # span all directions.
    if coordinates.basis is None or len(form.weights) < coordinates.size:
        return None
    rows = coordinates.rows()
    norms = row_norms(rows)
    rows = unit_rows(rows) * np.minimum(norms, np.quantile(norms, _CLIPPING_QUANTILE))[:, None]
    _, spreads, axes = np.linalg.svd(rows / np.sqrt(len(rows)), full_matrices=False)
    # A statistic has no scale, which is given as 0.
    scale = form.objective.scale or _MIN_RELATIVE_SPREAD * spreads[0] or 1
    divisors = np.hypot(1, spreads / scale)
    if divisors[0] > _MAX_SPREAD_RATIO * divisors[-1]:
        return DenseCoordinates(form, axes / divisors[:, None] @ coordinates.basis)
    return None


def whitened_coordinates(
    form: CanonicalForm, basis: Array, oracle: Oracle | None, left_out: Array | None = None
) -> DenseCoordinates:
    """Remove the null directions from the span of a basis, and whiten the influences along the rest.

    Parameters
    ----------
    form : CanonicalForm
    basis : ndarray
        Flat directions, as rows.
    oracle : Oracle or None
        The oracle of the shared slack, if there is one.
    left_out : ndarray of bool, optional
        The samples that are to affect neither step.
    """
    others = _NonInfluenceRows(form, oracle)
    influence_rows, rows, axes, null = _split_off_null_axes(form, basis, others, left_out)
    if not len(axes):
        return DenseCoordinates(form, axes @ basis, null=null @ basis)

    # The margins that matter include the slack, so each influence gets one of its typical shifts.
    shifts = others.shifts @ basis.T
    if len(shifts):
        rows[: len(influence_rows)] += shifts[np.arange(len(influence_rows)) % len(shifts)]
    rounds = _WHITENING_ROUNDS
    if len(axes) > _MANY_AXES:
        rounds = _WHITENING_ROUNDS_FOR_MANY_AXES
    if len(null):
        axes = whitener(rows @ axes.T, rounds) @ axes
    else:
        axes = whitener(rows, rounds)  # Without null directions the axes are those of the basis.
    if not form.objective.depends_only_on_signs:
        # A statistic depends on the spread of the margins, and not on the influences' angles at the origin.
        axes = spread_whitener(influence_rows @ axes.T) @ axes
    return DenseCoordinates(form, axes @ basis, _typical_shift_size(shifts, axes), null @ basis)


def _split_off_null_axes(
    form: CanonicalForm, basis: Array, others: "_NonInfluenceRows", left_out: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Split the span of a basis into the null directions and the rest.

    A subsample of the influences and a few shifts of the slack are tried first. If some directions then look
    null, all samples and the slack are asked whether they act on them, and the split is repeated if they do.

    Returns
    -------
    influence_rows : ndarray
        The influences of the subsample. Like the other three results, they are rows in terms of `basis`.
    rows : ndarray
        Those influences followed by the rows of `others`, with zero for each entry within its error bound.
    axes : ndarray
        The axes on which some row acts.
    null : ndarray
        The axes on which none does.
    """
    influences = form.influences
    stride = whitening_stride(influences.count, len(basis))
    subsample: slice | Array = slice(None)
    if stride != 1:
        subsample = np.arange(0, influences.count, stride)

    def errors_along(axes: Array) -> Array:
        """Bound the error of each row along some axes.

        It is called only inside the loop below, and reads that round's `rows` and `subsample`.
        """
        directions = axes @ basis
        errors = np.hstack([form.errors(directions, subsample), np.abs(directions) @ others.errors.T])
        return errors + EPSILON * np.abs(axes) @ np.abs(rows).T

    checked_null_sizes: list[int] = []
    for _ in range(len(basis) + 1):
        influence_rows = influences.margins(basis, subsample).T
        if left_out is not None:
            influence_rows[left_out[subsample]] = 0
        rows = influence_rows
        errors = form.errors(basis, subsample).T
        if len(others.rows):
            rows = np.hstack([influence_rows.T, basis @ others.rows.T]).T
            errors = np.hstack([errors.T, np.abs(basis) @ others.errors.T]).T
        rows = np.where(np.abs(rows) > errors, rows, 0.0)
        axes, null = informative_axes(rows, errors, errors_along)
        if not len(null):
            break
        if isinstance(subsample, np.ndarray):
            missed = _samples_acting_on(form, null @ basis, subsample)
            if len(missed):
                subsample = np.union1d(subsample, missed)
                continue
        may_check_again = checked_null_sizes.count(len(null)) < _MAX_SLACK_CHECKS
        if not (may_check_again and others.find_shifts_acting_on(null @ basis)):
            break
        checked_null_sizes.append(len(null))
    return influence_rows, rows, axes, null


def _samples_acting_on(form: CanonicalForm, null: Array, subsample: Array) -> Array:
    """Return the indices of some samples outside a subsample that act on directions which looked null."""
    direction = np.random.default_rng(0).normal(size=(1, len(null))) @ null
    sizes = np.abs(form.influences.margins(direction)[0])
    acting = np.flatnonzero(sizes > _NONZERO_ERROR_FACTOR * form.errors(direction)[0])
    acting = np.setdiff1d(acting, subsample)
    return acting[:: max(len(acting) // _ADDED_SAMPLES, 1)]


def _typical_shift_size(shifts: Array, axes: Array) -> float:
    """Return the lower quartile of the norms of the nonzero shifts along some axes, or 0 if there is none."""
    if not np.count_nonzero(shifts):
        return 0.0
    sizes = np.sort(row_norms(shifts[shifts.any(axis=1)] @ axes.T))
    return float(sizes[len(sizes) // 4])


def influence_coordinates(form: CanonicalForm, left_out: Array | None = None) -> DenseCoordinates:
    """Whiten the influences alone, and keep the directions on which they do not act.

    An inequality or a slack that the caller adds later may still act on those directions. The samples that
    are marked in `left_out` do not affect the whitening.
    """
    basis = form.space.basis
    scale = form.space.scale
    assert basis is not None
    coordinates = whitened_coordinates(replace(form, space=form.space.without_cone()), basis, None, left_out)
    if not len(coordinates.null):
        return coordinates
    # No influence sets the length of the null vectors. They get that of the shortest whitened vector, so that
    # they do not dominate an inequality or a shift in these coordinates.
    length = 1.0
    if coordinates.size:
        length = row_norms(coordinates.basis / scale).min()
    null = unit_rows(coordinates.null / scale) * scale * length
    return DenseCoordinates(form, np.vstack([coordinates.basis, null]))


class _NonInfluenceRows:
    """The vectors besides the influences that can keep a direction from being null.

    Attributes
    ----------
    rows : ndarray
        In the user's coordinates: the inequalities of the cone, products of the Hessians with random vectors,
        and the shifts of the slack's points and rays that have been found so far.
    errors : ndarray
        An error bound for each entry of `rows`.
    shifts : ndarray
        The shifts of the slack's points alone.
    """

    def __init__(self, form: CanonicalForm, oracle: Oracle | None) -> None:
        space = form.space
        self.oracle = oracle
        self.rows = space.cone
        largest_entries = np.abs(space.cone * space.scale).max(axis=1, keepdims=True)
        self.errors = _INEQUALITY_RTOL * largest_entries / space.scale
        self.shifts = np.zeros((0, space.size))
        if isinstance(form.objective, SecondOrderCount):
            self._add_hessian_rows(form.objective)
        if oracle:
            count = _COSTLY_SLACK_DIRECTIONS
            if oracle.solve_work < _CHEAP_SOLVE_WORK and space.size <= MAX_BASIS_SIZE:
                count = _CHEAP_SLACK_DIRECTIONS
            self._add_extreme_shifts(self.rng.normal(size=(count, space.size)) * space.scale)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator. It is made on first use, since a plain problem never needs one."""
        return np.random.default_rng(0)

    def find_shifts_acting_on(self, null: Array) -> bool:
        """Add the slack's extreme shifts along directions that looked null, and tell whether any acts."""
        if self.oracle is None:
            return False
        count = 1
        if self.oracle.solve_work < _CHEAP_SOLVE_WORK:
            count = len(null)
        directions = self.rng.normal(size=(count, len(null))) @ null
        new = slice(len(self.rows), None)
        self._add_extreme_shifts(directions)
        errors = self.errors[new] @ np.abs(directions).T
        return bool((np.abs(self.rows[new] @ directions.T) > _NONZERO_ERROR_FACTOR * errors).any())

    def _add_hessian_rows(self, objective: SecondOrderCount) -> None:
        """Add the product of each sample's Hessian with at least one random vector."""
        # The `forms` are the Hessians in a basis of their own, into which `to_coefficients` maps a direction.
        hessians = objective.hessians
        count, size, _ = hessians.forms.shape
        samples = np.arange(max(count, min(count * size, _MAX_HESSIAN_ROWS))) % count
        rows = np.einsum("ijk,ik->ij", hessians.forms[samples], self.rng.normal(size=(len(samples), size)))
        errors = np.outer(size * hessians.errors[samples], np.abs(hessians.to_coefficients).sum(axis=0))
        self._add(rows @ hessians.to_coefficients, errors)

    def _add_extreme_shifts(self, directions: Array) -> None:
        """Add the shifts that lower and that raise the margins most along some directions, and any rays."""
        assert self.oracle is not None
        slack = self.oracle.slack
        costs = slack.costs(np.vstack([directions, -directions]))
        # `explore` minimises each cost, and returns a nonzero ray where there is no minimum. Such a cost gets
        # its point from `estimate`, which gives a good finite slack without a further solve.
        points, rays = self.oracle.explore(costs)
        is_unbounded = rays.any(axis=1)
        points[is_unbounded] = self.oracle.estimate(costs[is_unbounded])
        self.shifts = np.vstack([self.shifts, slack.shifts(points)])
        points_and_rays = np.vstack([points, rays[is_unbounded]])
        errors = [slack.shift_sizes(self.oracle.uncertainty(vector)) for vector in points_and_rays]
        self._add(slack.shifts(points_and_rays), np.array(errors))

    def _add(self, rows: Array, errors: Array) -> None:
        self.rows = np.vstack([self.rows, rows])
        self.errors = np.vstack([self.errors, errors])

"""`FactorCoordinates`: the coordinates in which a sparse or low-rank direction is searched.

A *block* is the part of a flat direction that belongs to one declared `Direction`. A block of rank r is held
as ``sum(values[k] * outer(left[k], right[k]) for k in range(r))`` with unit vectors ``left[k]`` and
``right[k]``. A symmetric block has ``right = left``. A *point* of these coordinates is the row::

    [entries of all other blocks, values of all low-rank blocks, left and right vectors of each such block]

The first two parts together are the *amplitudes*, and form one unit vector. So a point lies on a product of
spheres, and has the right rank wherever it moves. A *flat* direction here is a point with its factors
multiplied out, in the linear coordinates of `structure_preserving`. Those whiten the influences only by maps
that keep the limits: a factor on each entry of a sparse block, and a matrix on each side of a low-rank one.

The factors also save work. For an influence ``outer(x, y)`` the margin is a sum of terms
``value * (left @ x) * (right @ y)``, which cost ``len(x) + len(y)`` operations and not ``len(x) * len(y)``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from depthmodel.compiler.influences import OuterTerm
from depthmodel.language.geometry.limits import RankLimit, SparsityLimit
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.coordinates.stacks import multiply_stack
from depthmodel.solvers.coordinates.structure_preserving import StructurePreservingCoordinates
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices, row_norms, unit_rows

# The influences are written out for speed if they have at most this many entries, which take 160 MB.
_MAX_WRITTEN_ENTRIES = 2 * 10**7
# The typical size of each margin is estimated from this many random points.
_SIZE_ESTIMATE_POINTS = 32


class _LowRankBlock(NamedTuple):
    """One low-rank block.

    Attributes
    ----------
    limit : RankLimit
    where : slice
        Its place in a flat direction.
    values, left, right : slice
        The places of its three factors in a point.
    outer_products : list of pairs of ndarray
        The terms of the influences that are outer products on this block. Each is given by its left and its
        right vectors, with one column per sample.
    """

    limit: RankLimit
    where: slice
    values: slice
    left: slice
    right: slice
    outer_products: list[tuple[Array, Array]]

    def factors(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the left vectors, the values and the right vectors, each of shape ``(points, rank, -1)``."""
        shape = len(points), self.limit.rank, -1
        left = points[:, self.left].reshape(shape)
        right = points[:, self.right].reshape(shape)
        return left, points[:, self.values, None], right


class FactorCoordinates(Coordinates):
    """Coordinates in which each low-rank block is held as its factors. `lift` is therefore not linear.

    Parameters
    ----------
    linear : StructurePreservingCoordinates
        The coordinates of the flat directions.
    shifts : ndarray
        Typical shifts of the slack, as rows in the user's coordinates.

    Attributes
    ----------
    unfactored : ndarray
        The indices, in a flat direction, of the entries outside all low-rank blocks.
    margin_sizes : ndarray
        The typical size of each margin with the slack's shift, before any gain.
    dtype : type
        The floating-point type in which points should be held.
    """

    def __init__(self, linear: StructurePreservingCoordinates, shifts: Array) -> None:
        self.linear = linear
        self.form = linear.form
        self.gain = linear.gain
        self.dtype: type = float
        self._lay_out_points()
        self._split_influences()
        points = self.on_spheres(np.random.default_rng(0).normal(size=(_SIZE_ESTIMATE_POINTS, self.size)))
        shift_size = row_norms(linear.lower(shifts) @ self.flat(points).T).mean()
        norms = np.hypot(row_norms(self.margins(points).T), shift_size)
        self.margin_sizes = norms / np.sqrt(_SIZE_ESTIMATE_POINTS)
        if self.form.objective.depends_only_on_signs:
            self._normalise_margins()

    def _lay_out_points(self) -> None:
        """Assign each factor its place in a point, and so set `size` and `dimension`."""
        limits = self.form.space.limits
        rank_limits = [(where, limit) for where, limit in limits if isinstance(limit, RankLimit)]
        is_unfactored = np.ones(self.linear.size, dtype=bool)
        for where, _ in rank_limits:
            is_unfactored[where] = False
        self.unfactored = np.flatnonzero(is_unfactored)

        amplitude_places = consecutive_slices([len(self.unfactored), *(one.rank for _, one in rank_limits)])
        self._sphere_sizes = [amplitude_places[-1].stop]
        self._blocks: list[_LowRankBlock] = []
        for (where, limit), values in zip(rank_limits, amplitude_places[1:]):
            left = right = self._add_spheres(limit.rank, limit.shape[0])
            if not limit.is_symmetric:
                right = self._add_spheres(limit.rank, limit.shape[1])
            self._blocks.append(_LowRankBlock(limit, where, values, left, right, []))
        self._sphere_starts = np.cumsum([0, *self._sphere_sizes[:-1]])
        self.size = sum(self._sphere_sizes)

        # The dimension leaves out the length of each left and right vector, which is fixed, and the entries
        # of each sparse block that must be zero.
        zeros = sum(
            at.stop - at.start - limit.count for at, limit in limits if isinstance(limit, SparsityLimit)
        )
        self.dimension = self.size - len(self._sphere_sizes) + 1 - zeros

    def _add_spheres(self, count: int, size: int) -> slice:
        """Append `count` unit vectors of one size to the layout of a point, and return their place."""
        start = sum(self._sphere_sizes)
        self._sphere_sizes += [size] * count
        return slice(start, start + count * size)

    def _split_influences(self) -> None:
        """Give each block the outer products that lie on it, and write out the other terms if they fit."""
        influences = self.form.influences
        other_terms = list(influences.terms)
        # `left` and `right` are the matrices by which the linear coordinates multiply a block on each side.
        for block, (where, left, right) in zip(self._blocks, self.linear.block_maps):
            for term in list(other_terms):
                if not isinstance(term, OuterTerm):
                    continue
                # The term must begin at this block, and its matrix must have as many columns as the block.
                if term.columns.start != where.start or term.right.shape[1] != len(right):
                    continue
                lefts = left @ term.left.value[:, : len(left)].T
                rights = right @ term.right.value.T
                block.outer_products.append((lefts, rights))
                other_terms.remove(term)
                if term.columns != where:
                    # The product goes on beyond the block, as into the direction of an intercept.
                    beyond = slice(where.stop, term.columns.stop)
                    other_terms.append(OuterTerm(beyond, term.left[:, len(left) :], term.right))

        # The shared vector is part of every influence. The other influences include it, so it is
        # used on its own only if there are none.
        self._shared = self.linear.lower(influences.shared[None])[0]
        self._other_influences = None
        self._other_columns = np.zeros(0)  # This stays empty unless the other influences are written out.
        if other_terms:
            others = self._other_influences = replace(influences, terms=other_terms)
            if not others.is_better_factored and influences.count * self.size <= _MAX_WRITTEN_ENTRIES:
                self._other_columns = np.ascontiguousarray(self.linear.lower(others.dense()).T)

    def _normalise_margins(self) -> None:
        """Choose gains that bring each margin to a size of about 1. All numbers then fit in float32."""
        gain = 1 / np.where(self.margin_sizes > 0, self.margin_sizes, np.inf)
        self.dtype = np.float32
        for block in self._blocks:
            for index, (lefts, rights) in enumerate(block.outer_products):
                # The left vectors get norm 1, and the right ones take up their norms and the gains.
                rights = rights * (row_norms(lefts.T) * gain)
                lefts = unit_rows(lefts.T).T
                block.outer_products[index] = lefts.astype(self.dtype), rights.astype(self.dtype)
        if self._other_columns.size:
            self._other_columns = self._other_columns * gain
        self._other_columns = self._other_columns.astype(self.dtype)
        self.gain = gain

    def __str__(self) -> str:
        if self._blocks:
            return "with each low-rank block as its factors"
        return str(self.linear)

    def sums_by_sphere(self, entries: Array) -> Array:
        """Sum each row over each sphere, and return the sums in a shape that broadcasts against the rows."""
        sums = np.add.reduceat(entries, self._sphere_starts, axis=1)
        if not self._blocks:
            return sums
        return np.repeat(sums, self._sphere_sizes, axis=1)

    def on_spheres(self, points: Array) -> Array:
        """Scale the amplitudes and each factor of some points to norm 1."""
        return points / np.sqrt(self.sums_by_sphere(np.square(points)) + np.finfo(points.dtype).tiny)

    def flat(self, points: Array) -> Array:
        """Return the flat direction of each point, by multiplying its factors out."""
        if not self._blocks:
            return points
        flat = np.empty((len(points), self.linear.size), points.dtype)
        flat[:, self.unfactored] = points[:, : len(self.unfactored)]
        for block in self._blocks:
            left, values, right = block.factors(points)
            flat[:, block.where] = np.einsum("kri,krj->kij", left * values, right).reshape(len(points), -1)
        return flat

    def lift(self, directions: Array) -> Array:
        """Map points to the user's coordinates."""
        return self.linear.lift(self.flat(directions.astype(float)))

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates to those of the flat directions."""
        return self.linear.lower(influences)

    def locate(self, direction: Array) -> Array:
        """Return the point of one of the user's directions, by factorising its low-rank blocks."""
        flat = unit_rows(self.linear.locate(direction))
        point = np.zeros(self.size)
        point[: len(self.unfactored)] = flat[self.unfactored]
        for block in self._blocks:
            left, values, right = block.limit.factors(flat[block.where])
            point[block.left] = np.ravel(left)
            point[block.values] = np.ravel(values)
            point[block.right] = np.ravel(right)
        return point

    def margins(self, directions: Array) -> Array:
        """Return the fixed margins of some points, times their gains."""
        flat = self.flat(directions)
        if self._other_columns.size:
            margins = flat @ self._other_columns
        elif self._other_influences:
            margins = (self._other_influences.margins(self.linear.lift(flat)) * self.gain).astype(flat.dtype)
        else:
            margins = np.outer((flat @ self._shared).astype(flat.dtype), self.gain.astype(flat.dtype))
        for block in self._blocks:
            left, values, right = block.factors(directions)
            for lefts, rights in block.outer_products:
                margins += np.einsum(
                    "krn,krn->kn", multiply_stack(left * values, lefts), multiply_stack(right, rights)
                )
        return margins

    def adjoint(self, weights: Array) -> Array:
        """Return the gradient of the weighted margins in the flat direction.

        It leaves out the blocks' outer products, which `gradient` adds.
        """
        if self._other_columns.size:
            return weights @ self._other_columns.T
        if self._other_influences:
            return self.linear.lower(self._other_influences.adjoint(weights * self.gain))
        return np.outer(weights @ self.gain.astype(weights.dtype), self._shared.astype(weights.dtype))

    def gradient(self, points: Array, weights: Array, flat_gradient: Array | float = 0.0) -> Array:
        """Return the gradient of the weighted margins at some points, by the chain rule through the factors.

        `flat_gradient` is the gradient of any further function of the flat direction that is to be added.
        """
        flat = (self.adjoint(weights) + flat_gradient).astype(points.dtype, copy=False)
        if not self._blocks:
            return flat
        gradient = np.zeros_like(points)
        gradient[:, : len(self.unfactored)] = flat[:, self.unfactored]
        for block in self._blocks:
            left, values, right = block.factors(points)
            matrices = flat[:, block.where].reshape(-1, *block.limit.shape)
            # These are the gradients in the left and in the right vectors, as if all values were 1.
            by_left = right @ matrices.mT
            by_right = left @ matrices
            for lefts, rights in block.outer_products:
                by_left += multiply_stack(weights[:, None] * multiply_stack(right, rights), lefts.T)
                by_right += multiply_stack(weights[:, None] * multiply_stack(left, lefts), rights.T)
            gradient[:, block.values] = np.vecdot(by_left, left)
            gradient[:, block.left] += (values * by_left).reshape(len(points), -1)
            gradient[:, block.right] += (values * by_right).reshape(len(points), -1)
        return gradient

"""Coordinates for a search over limited directions, in which a low-rank block is held as its factors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from depthmodel.compiler.influences import OuterTerm
from depthmodel.language.geometry.limits import LowRank, Sparse
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.coordinates.structure_preserving import KeptCoordinates
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices, row_norms, unit_rows

_MAX_WRITTEN = 2 * 10**7  # Entries of the influences. More stay as they were declared.
_PROBES = 32  # Random points that measure the size of each margin.


class _Block(NamedTuple):
    """A low-rank block: its place in a flat direction, those of its factors, and its own outer products."""

    limit: LowRank
    where: slice
    values: slice
    left: slice
    right: slice
    products: list[tuple[Array, Array]]

    def factors(self, points: Array) -> tuple[Array, Array, Array]:
        shape = len(points), self.limit.rank, -1
        left, right = points[:, self.left].reshape(shape), points[:, self.right].reshape(shape)
        return left, points[:, self.values, None], right


class FactorCoordinates(Coordinates):
    """A point has *amplitudes*, and then the unit vectors of each block ``sum(value * outer(left, right))``.

    The amplitudes are those values, after the `plain` entries of all other blocks. So a point lies on a
    product of spheres, and the margins of an outer product cost its two sides and not their product.
    A *flat* direction is one in the `kept` coordinates.

    Attributes
    ----------
    spheres : ndarray
        The index at which each unit vector of a point starts. The first holds the amplitudes.
    sizes : ndarray
        The typical size of each margin, together with any of the slack's `shifts`.
    """

    def __init__(self, kept: KeptCoordinates, shifts: Array) -> None:
        self.kept, self.form, self.gain = kept, kept.form, kept.gain
        self.dtype: type = float
        self._lay_out()
        self._sort_terms()
        probes = self.on_spheres(np.random.default_rng(0).normal(size=(_PROBES, self.size)))
        moves = row_norms(kept.lower(shifts) @ self.flat(probes).T).mean()
        self.sizes = np.hypot(row_norms(self.margins(probes).T), moves) / np.sqrt(_PROBES)
        if self.form.objective.ignores_scale:
            self._even_out()

    def _lay_out(self) -> None:
        limits, is_plain = self.form.space.limits, np.ones(self.kept.size, dtype=bool)
        ranked = [(where, limit) for where, limit in limits if isinstance(limit, LowRank)]
        for where, _ in ranked:
            is_plain[where] = False
        self.plain, self._blocks = np.flatnonzero(is_plain), list[_Block]()
        places = consecutive_slices([len(self.plain), *(limit.rank for _, limit in ranked)])
        self._lengths = [places[-1].stop]
        for (where, limit), values in zip(ranked, places[1:]):
            sides = []
            for length in limit.shape[: 1 if limit.is_symmetric else 2]:
                sides.append(slice(sum(self._lengths), sum(self._lengths) + limit.rank * length))
                self._lengths += [length] * limit.rank
            self._blocks.append(_Block(limit, where, values, sides[0], sides[-1], []))
        self.spheres, self.size = np.cumsum([0, *self._lengths[:-1]]), sum(self._lengths)
        zeros = sum(at.stop - at.start - limit.count for at, limit in limits if isinstance(limit, Sparse))
        self.dimension = self.size - len(self._lengths) + 1 - zeros

    def _sort_terms(self) -> None:
        """Give each block the outer products that are its alone, and write the rest out if it is small."""
        influences, terms = self.form.influences, list(self.form.influences.terms)
        for block, (where, left, right) in zip(self._blocks, self.kept.sides):
            outers = [
                term for term in terms if isinstance(term, OuterTerm) and term.right.shape[1] == len(right)
            ]
            for term in (term for term in outers if term.columns.start == where.start):
                block.products.append((left @ term.left.value[:, : len(left)].T, right @ term.right.value.T))
                terms.remove(term)
                if term.columns != where:  # It goes on into an intercept's direction.
                    terms.append(
                        OuterTerm(slice(where.stop, term.columns.stop), term.left[:, len(left) :], term.right)
                    )
        self._rest = replace(influences, terms=terms) if terms else None
        self._offset, self._written = self.kept.lower(influences.offset[None])[0], np.zeros(0)
        if self._rest and not self._rest.is_better_factored and influences.count * self.size <= _MAX_WRITTEN:
            self._written = np.ascontiguousarray(self.kept.lower(self._rest.dense()).T)

    def _even_out(self) -> None:
        """Bring each margin to a size of about 1, after which float32 holds all numbers."""
        gain = 1 / np.where(self.sizes > 0, self.sizes, np.inf)
        self.dtype = np.float32
        for block in self._blocks:
            for index, (left, right) in enumerate(block.products):
                right = right * (row_norms(left.T) * gain)
                block.products[index] = unit_rows(left.T).T.astype(self.dtype), right.astype(self.dtype)
        self._written = (self._written * gain if self._written.size else self._written).astype(self.dtype)
        self.gain = gain

    def __str__(self) -> str:
        return "with each low-rank block as its factors" if self._blocks else str(self.kept)

    def by_sphere(self, entries: Array) -> Array:
        """Give each entry of some points the sum over its sphere."""
        sums = np.add.reduceat(entries, self.spheres, axis=1)
        return np.repeat(sums, self._lengths, axis=1) if self._blocks else sums

    def on_spheres(self, points: Array) -> Array:
        """Scale each part of some points to norm 1."""
        return points / np.sqrt(self.by_sphere(np.square(points)) + np.finfo(points.dtype).tiny)

    def flat(self, points: Array) -> Array:
        """Multiply the factors out."""
        if not self._blocks:
            return points
        flat = np.empty((len(points), self.kept.size), points.dtype)
        flat[:, self.plain] = points[:, : len(self.plain)]
        for block in self._blocks:
            left, values, right = block.factors(points)
            flat[:, block.where] = np.einsum("kri,krj->kij", left * values, right).reshape(len(points), -1)
        return flat

    def lift(self, directions: Array) -> Array:
        """Map points to the user's coordinates."""
        return self.kept.lift(self.flat(directions.astype(float)))

    def lower(self, influences: Array) -> Array:
        """Map influences to the kept coordinates."""
        return self.kept.lower(influences)

    def locate(self, direction: Array) -> Array:
        """Factorise a direction."""
        flat, point = unit_rows(self.kept.locate(direction)), np.zeros(self.size)
        point[: len(self.plain)] = flat[self.plain]
        for block in self._blocks:
            parts = block.limit.factors(flat[block.where])
            point[block.left], point[block.values], point[block.right] = map(np.ravel, parts)
        return point

    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins of points."""
        flat = self.flat(directions)
        if self._written.size:
            margins = flat @ self._written
        elif self._rest:
            margins = (self._rest.margins(self.kept.lift(flat)) * self.gain).astype(flat.dtype)
        else:
            margins = np.outer((flat @ self._offset).astype(flat.dtype), self.gain.astype(flat.dtype))
        for block in self._blocks:
            left, values, right = block.factors(directions)
            for lefts, rights in block.products:
                margins += np.einsum("krn,krn->kn", _times(left * values, lefts), _times(right, rights))
        return margins

    def adjoint(self, weights: Array) -> Array:
        """Return the flat gradient of the weighted margins, without the blocks' own outer products."""
        if self._written.size:
            return weights @ self._written.T
        if self._rest:
            return self.kept.lower(self._rest.adjoint(weights * self.gain))
        return np.outer(weights @ self.gain.astype(weights.dtype), self._offset.astype(weights.dtype))

    def gradient(self, points: Array, weights: Array, flat_gradient: Array | float = 0.0) -> Array:
        """Return the gradient at points of the weighted margins, plus that of a function of the flat ones."""
        whole = (self.adjoint(weights) + flat_gradient).astype(points.dtype, copy=False)
        if not self._blocks:
            return whole
        gradient = np.zeros_like(points)
        gradient[:, : len(self.plain)] = whole[:, self.plain]
        for block in self._blocks:
            left, values, right = block.factors(points)
            matrices = whole[:, block.where].reshape(-1, *block.limit.shape)
            by_left, by_right = right @ matrices.mT, left @ matrices
            for lefts, rights in block.products:
                by_left += _times(weights[:, None] * _times(right, rights), lefts.T)
                by_right += _times(weights[:, None] * _times(left, lefts), rights.T)
            gradient[:, block.values] = np.vecdot(by_left, left)
            gradient[:, block.left] += (values * by_left).reshape(len(points), -1)
            gradient[:, block.right] += (values * by_right).reshape(len(points), -1)
        return gradient


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply a stack of matrices by one, in a single product."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)

"""The set of the free multipliers, in the plainest terms that it has, so that a box is again a box."""

from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from depthmodel.derivation.cones import Cone, SecondOrder, Semidefinite
from depthmodel.derivation.sparse_arrays import diagonal, picking, row_of_entries, used_columns
from depthmodel.derivation.spectral_ball import as_spectral_ball
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import AGREEMENT


class Shape(NamedTuple):
    """A vector or a matrix that lies in a spectral ball or, without a radius, is semidefinite."""

    entries: Array
    radius: float | None

    def __str__(self) -> str:
        size = " x ".join(map(str, self.entries.shape))
        if self.radius is None:
            return f"semidefinite {size} cone"
        return f"spectral {size} ball" if self.entries.ndim == 2 else f"{size}-dimensional ball"


class FreeSet:
    """The `f` that put ``constant + matrix @ f`` in some cones, as ``origin + g @ change``.

    Entries of `f` that are fixed, or that do not matter and bind no other, have no entry in ``g``.

    Attributes
    ----------
    lower, upper : ndarray
        The bounds of ``g``.
    sources : ndarray
        For each entry of ``g``, the one of `f` whose place it takes.
    """

    def __init__(
        self, constant: Array, matrix: csr_array, nonnegative: Array, cones: list[Cone], matters: Array
    ) -> None:
        size, terms = matrix.shape[1], np.diff(matrix.indptr)
        lower, upper = _bounds(constant, matrix, nonnegative[terms[nonnegative] == 1])
        self._walls = nonnegative[terms[nonnegative] > 1]
        is_bounded = np.isfinite(lower) & np.isfinite(upper)
        self.origin = np.where(is_bounded, (lower + upper) / 2, 0.0)
        is_fixed = is_bounded & (upper - lower <= AGREEMENT * np.abs(self.origin))
        lower, upper = lower - self.origin, upper - self.origin

        # A cone can be restated only on entries that nothing else holds.
        members = [np.unique(matrix[cone.rows].indices) for cone in cones]
        holders = np.bincount(np.concatenate([matrix[self._walls].indices, *members]), minlength=size)
        is_alone = (holders == 1) & np.isinf(lower) & np.isinf(upper)
        change, self._cones, shapes = diagonal(np.ones(size)), list[Cone](), []
        for cone, own in zip(cones, members):
            if not len(own):
                continue
            terms = matrix[cone.rows][:, own].toarray()
            if not is_alone[own].all() or (plain := _restated(cone, constant[cone.rows], terms)) is None:
                self._cones.append(cone)
                continue
            self.origin[own], basis, (entries, radius) = plain
            shapes.append(Shape(own[entries], radius))
            placed = picking(own, size)
            change = change + placed.T @ csr_array(basis - np.eye(len(own))) @ placed

        self.sources = np.flatnonzero(~is_fixed & (matters | (holders > 0)))
        self.change = csr_array(change)[self.sources]
        self.lower, self.upper = lower[self.sources], upper[self.sources]
        self._shapes = [Shape(np.searchsorted(self.sources, entries), radius) for entries, radius in shapes]
        self._constant, self._matrix = constant + matrix @ self.origin, csr_array(matrix @ self.change.T)

    @property
    def is_polyhedral(self) -> bool:
        """Whether the bounds and the `walls` are all that there is."""
        return not (self._shapes or self._cones)

    @property
    def walls(self) -> tuple[Array, csr_array]:
        """The `room` and the `rows` of the joint inequalities ``room + rows @ g >= 0``."""
        return self._constant[self._walls], self._matrix[self._walls]

    def __str__(self) -> str:
        in_cones = np.array([row for cone in self._cones for row in cone.rows], dtype=int)
        is_curved = used_columns(self._matrix[in_cones])
        for shape in self._shapes:
            is_curved[shape.entries] = True
        ends = np.count_nonzero(np.isfinite([self.lower, self.upper]), axis=0)
        kinds = [("line", "ray", "interval")[count] for count in ends[~is_curved]]
        kinds += [*map(str, self._shapes), *(f"{cone.name} cone" for cone in self._cones)]
        kinds += ["joint inequality"] * len(self._walls)
        return ", ".join(f"{kind} ({count})" for kind, count in Counter(kinds).items())

    def constraints(self, g: cp.Expression) -> list[cp.Constraint]:
        """State the set of ``g`` in CVXPY."""

        def part(rows: Array) -> cp.Expression:
            return self._constant[rows] + self._matrix[rows] @ g

        def arranged(entries: Array) -> cp.Expression:
            return cp.reshape(g[entries.ravel()], entries.shape, order="C")

        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        stated = [g[below] >= self.lower[below]] if len(below) else []
        stated += [g[above] <= self.upper[above]] if len(above) else []
        stated += [part(self._walls) >= 0] if len(self._walls) else []
        by_size: dict[int, list[Shape]] = {}
        for shape in self._shapes:
            if shape.radius is None:
                stated.append(arranged(shape.entries) >> 0)
            elif shape.entries.ndim == 2:
                stated.append(cp.sigma_max(arranged(shape.entries)) <= shape.radius)
            else:
                by_size.setdefault(len(shape.entries), []).append(shape)
        for balls in by_size.values():
            entries, radii = map(np.array, zip(*balls))
            stated.append(cp.norm(arranged(entries), 2, axis=1) <= radii)
        return stated + [cone.constraint(part(cone.rows)) for cone in self._cones]


def _bounds(constant: Array, matrix: csr_array, rows: Array) -> tuple[Array, Array]:
    """Read rows that have one term each."""
    terms = matrix[rows]
    limits, is_floor = -constant[rows][row_of_entries(terms)] / terms.data + 0.0, terms.data > 0
    lower, upper = np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)
    np.maximum.at(lower, terms.indices[is_floor], limits[is_floor])
    np.minimum.at(upper, terms.indices[~is_floor], limits[~is_floor])
    return lower, upper


def _restated(cone: Cone, constant: Array, terms: Array) -> tuple[Array, Array, Shape] | None:
    """Write the `f` with ``constant + terms @ f`` in a cone as ``origin + g @ basis``, for `g` in a shape."""
    count = terms.shape[1]
    entries, identity = np.arange(count), np.eye(count)
    if isinstance(cone, SecondOrder) and np.array_equal(terms, np.vstack([np.zeros(count), identity])):
        return -constant[1:], identity, Shape(entries, float(constant[0]))
    if not isinstance(cone, Semidefinite):
        return None
    if np.array_equal(terms, identity):
        square = np.rint(cone.matrices(entries * cone.lengths)).astype(int)
        return -constant, np.diag(cone.lengths), Shape(square, None)
    if (ball := as_spectral_ball(cone.matrices(constant), cone.matrices(terms.T))) is None:
        return None
    origin, basis = ball
    shape = basis.shape[:2] if min(basis.shape[:2]) > 1 else (count,)
    return origin, basis.reshape(count, count), Shape(entries.reshape(shape), 1.0)

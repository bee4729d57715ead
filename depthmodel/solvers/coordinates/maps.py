"""Coordinates for the solvers: a linear map from their directions to the user's.

For a 0-1 depth the map removes null directions and whitens the rest, and each margin is scaled by
its own positive `gain`. Neither is valid for any other `phi`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.compiler.influences import OuterTerm
from depthmodel.inputs.arrays import check_size
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.whitening import whitener

_PROBES = 12  # Random directions that estimate a row's norm, to about a fifth.
_RANK_ROWS, _WHITENED_ROWS = 10, 50  # Per column of a factor: enough for its rank, and for its scatter.
_NORM_ROWS = 200  # Enough for a median.
_MAX_ENTRIES = 10**8  # Of influences that a user's method may write out: 800 MB.


class MarginMap(ABC):
    """Margins as a function of the solvers' directions, which are stacked as rows.

    Attributes
    ----------
    problems : tuple of int
        The shape of the axes before the rows: none for one problem, and one for a stack of them.
    size : int
        The number of coordinates.
    dimension : int
        The number of independent ones among them.
    gain : ndarray
        The factor on each sample's margin; 0 where the margin is always zero.
    basis : ndarray or None
        The user's direction for each coordinate. None if that is too large.
    """

    problems: tuple[int, ...] = ()
    size: int
    dimension: int
    gain: Array
    basis: Any = None

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        return directions @ self.basis

    @abstractmethod
    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`. It may overwrite the weights."""


class Coordinates(MarginMap):
    """The coordinates of one problem. Without a `basis`, the last three attributes are missing.

    Attributes
    ----------
    columns, tolerance : ndarray
        The scaled influences in the search's precision, and the error of each.
    null : ndarray
        The directions that were left out because nothing acts on them.
    """

    form: CanonicalForm
    columns: Array
    tolerance: Array
    null: Array

    def __str__(self) -> str:
        kind = "whitened" if self.form.objective.ignores_length else "orthonormal"
        return kind if self.basis is not None else f"{kind}, influences kept factored"

    def rows(self) -> Array:
        """Write the scaled influences out, in float64."""
        check_size((max(len(self.gain), self.size), self.size), "The array of influences", _MAX_ENTRIES)
        return self.margins(np.eye(self.size)).T

    @abstractmethod
    def locate(self, direction: Array) -> Array:
        """Invert `lift`, for one direction and up to its length."""

    @abstractmethod
    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates: the adjoint of `lift`."""


class DenseCoordinates(Coordinates):
    """Coordinates with an explicit basis, in which the influences are written out."""

    def __init__(
        self, form: CanonicalForm, basis: Array, slack_size: float = 0.0, null: Array | None = None
    ) -> None:
        self.form, self.basis, self.null = form, basis, basis[:0] if null is None else null
        self.size = self.dimension = len(basis)
        count = form.influences.count
        self.columns = np.empty((self.size, count), np.float32 if form.objective.ignores_scale else float)
        self.gain, self.tolerance = np.ones(count), np.zeros(count)
        self._precise = None
        if not self.size:
            return
        for run in form.influences.chunks(self.size):
            columns = form.influences.margins(basis, run)
            if form.objective.ignores_scale:
                norms, errors = row_norms(columns.T), row_norms(form.errors(basis, run).T)
                if np.count_nonzero(is_zero := norms <= errors):
                    columns[:, is_zero] = norms[is_zero] = 0
                norms = np.hypot(norms, slack_size) if slack_size else norms
                self.gain[run] = _gains(norms, form.weights[run], self.size)
                self.tolerance[run] = errors * self.gain[run]
                columns *= self.gain[run]
            self.columns[:, run] = columns
        if columns.shape[1] == count:
            self._precise = columns

    def rows(self) -> Array:
        """Return the scaled influences in float64. Each is within `tolerance` of the truth."""
        if self._precise is None:
            gain = np.where(self.columns.any(axis=0), self.gain, 0.0)
            return (self.form.influences.margins(self.basis) * gain).T
        return self._precise.T

    def locate(self, direction: Array) -> Array:
        """Invert `lift` by least squares."""
        scale = self.form.space.scale
        return np.linalg.lstsq((self.basis / scale).T, unit_rows(direction / scale))[0]

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        return influences @ self.basis.T

    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins."""
        return directions @ self.columns

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return weights @ self.columns.T


class FactoredCoordinates(Coordinates):
    """Coordinates for large problems: the influences stay factored and the subspace is a projection."""

    def __init__(
        self, form: CanonicalForm, shifts: Array | None = None, restrict: Callable[[Array], Any] | None = None
    ) -> None:
        self.form, self.restrict = form, restrict or (lambda directions: directions)
        self.size, self.dimension = form.space.size, form.space.dimension
        self.gain = np.ones(form.influences.count)
        self._factors = _factor_whiteners(form) if form.objective.ignores_scale else None
        if form.objective.ignores_scale:
            probes = self.lift(np.random.default_rng(0).normal(size=(_PROBES, self.size)))
            margins = form.influences.margins(probes)
            margins[np.abs(margins) <= form.errors(probes)] = 0
            norms = row_norms(margins.T)
            if shifts is not None:
                norms = np.hypot(norms, row_norms(shifts @ probes.T).mean())
            self.gain = _gains(norms, form.weights, _PROBES * self.size)

    def locate(self, direction: Array) -> Array:
        """Undo the scale, or the whitening of the two factors."""
        if self._factors is None:
            return direction / self.form.space.scale
        left, right = self._factors
        return (np.linalg.solve(left.T, direction.reshape(len(left), -1)) @ np.linalg.inv(right)).ravel()

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        if self._factors is None:
            return self.form.space.project(self.restrict(directions * self.form.space.scale))
        left, right = self._factors
        return self.form.space.project(self.restrict(between(left.T, directions, right)))

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        space = self.form.space
        projected = self.restrict(space.project_scaled(influences * space.scale) / space.scale)
        if self._factors is None:
            return projected * space.scale
        left, right = self._factors
        return between(left, projected, right.T)

    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins."""
        return self.form.influences.margins(self.lift(directions)) * self.gain

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return self.lower(self.form.influences.adjoint(weights * self.gain))


def _gains(norms: Array, weights: Array, square: float) -> Array:
    """Return the factors that bring rows to a squared norm, and 0 for those that never count."""
    return math.sqrt(square) / np.where((norms > 0) & (weights > 0), norms, np.inf)


def between(left: Array, vectors: Array, right: Array) -> Array:
    """Multiply flat matrices from both sides."""
    return (left @ vectors.reshape(-1, len(left), len(right)) @ right).reshape(vectors.shape)


def _factor_whiteners(form: CanonicalForm) -> list[Array] | None:
    """Whiten the two factors of an outer product each on its own, where it is the only term."""
    term, *others = form.influences.terms
    if others or not isinstance(term, OuterTerm) or term.columns != slice(0, form.space.size):
        return None
    whiteners = []
    for factor in (term.left.value, term.right.value):
        count, size = factor.shape
        if count < 2 * size or np.linalg.matrix_rank(factor[: _RANK_ROWS * size]) < size:
            return None
        matrix = whitener(factor[: _WHITENED_ROWS * size], rounds=2)
        whiteners.append(matrix / (np.median(row_norms(factor[:_NORM_ROWS] @ matrix.T)) or 1.0))
    return whiteners

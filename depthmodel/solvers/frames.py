"""Coordinates for the solvers: a linear map from their directions to the user's.

For a 0-1 depth the map removes null directions and whitens the rest, and each margin is scaled by
its own positive `gain`. Neither is valid for any other `phi`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.compiler.influences import OuterTerm
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms
from depthmodel.solvers.whitening import whitener


class Frame(ABC):
    """Margins as a function of the solvers' directions. Everything is stacked as rows.

    Attributes
    ----------
    size : int
        The number of coordinates.
    dimension : int
        The number of independent ones among them.
    gain : ndarray
        The factor on each sample's margin; 0 where the margin is always zero.
    """

    size: int
    dimension: int
    gain: Array

    @abstractmethod
    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""

    @abstractmethod
    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates: the adjoint of `lift`."""

    @abstractmethod
    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins."""

    @abstractmethod
    def pull(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""


class DenseFrame(Frame):
    """A frame with an explicit basis, in which the influences are written out.

    `null` has the directions that were left out of it because nothing acts on them.
    """

    def __init__(
        self, form: CanonicalForm, basis: Array, slack_size: float = 0.0, null: Array | None = None
    ) -> None:
        self.form, self.basis, self.null = form, basis, basis[:0] if null is None else null
        self.size = self.dimension = len(basis)
        count = form.influences.count
        self.columns = np.empty((self.size, count), dtype=np.float32 if form.is_counting else float)
        self.gain, self.tolerance = np.ones(count), np.zeros(count)
        for run in form.influences.chunks(self.size) if self.size else ():
            columns = form.influences.margins(basis, run)
            if form.is_counting:
                norms, errors = row_norms(columns.T), row_norms(form.errors(basis, run).T)
                columns *= norms > errors
                norms = np.hypot(norms * (norms > errors), slack_size) * (form.weights[run] > 0)
                self.gain[run] = np.sqrt(self.size) / np.where(norms > 0, norms, np.inf)
                self.tolerance[run] = errors * self.gain[run]
                columns *= self.gain[run]
            self.columns[:, run] = columns
        self._precise = columns if self.size and columns.shape[1] == count else None

    def precise_rows(self) -> Array:
        """Return the scaled influences in float64. Each is within `tolerance` of the truth."""
        if self._precise is None:
            return (self.form.influences.margins(self.basis) * self.gain).T
        return self._precise.T

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        return directions @ self.basis

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        return influences @ self.basis.T

    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins."""
        return directions @ self.columns

    def pull(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return weights @ self.columns.T


class OperatorFrame(Frame):
    """A frame for large problems: the influences stay factored and the subspace is a projection."""

    def __init__(
        self, form: CanonicalForm, shifts: Array | None = None, restrict: Callable[[Array], Any] | None = None
    ) -> None:
        self.form, self.restrict = form, restrict or (lambda directions: directions)
        self.size, self.dimension = form.space.size, form.space.dimension
        self.gain = np.ones(form.influences.count)
        self._factors = _factor_whiteners(form) if form.is_counting else []
        if form.is_counting:
            probes = self.lift(np.random.default_rng(0).normal(size=(12, self.size)))
            margins = form.influences.margins(probes)
            margins[np.abs(margins) <= form.errors(probes)] = 0
            norms = row_norms(margins.T)
            if shifts is not None:
                norms = np.hypot(norms, row_norms(shifts @ probes.T).mean())
            self.gain = np.sqrt(12 * self.size) / np.where(norms * form.weights > 0, norms, np.inf)

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        space = self.form.space
        return space.project(self.restrict(self._whiten(directions, False) * space.scale))

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        space = self.form.space
        projected = space.project_scaled(influences * space.scale) / space.scale
        return self._whiten(self.restrict(projected) * space.scale, True)

    def margins(self, directions: Array) -> Array:
        """Return the scaled fixed margins."""
        return self.form.influences.margins(self.lift(directions)) * self.gain

    def pull(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return self.lower(self.form.influences.pull(weights * self.gain))

    def _whiten(self, vectors: Array, adjoint: bool) -> Array:
        vectors = vectors.astype(float)
        for columns, scale, left, right in self._factors:
            left, right = (left, right.T) if adjoint else (left.T, right)
            block = vectors[:, columns] * (1 / scale if adjoint else 1)
            block = (left @ block.reshape(-1, len(left), len(right)) @ right).reshape(len(vectors), -1)
            vectors[:, columns] = block * (1 if adjoint else 1 / scale)
        return vectors


def _factor_whiteners(form: CanonicalForm) -> list[tuple[slice, Array, Array, Array]]:
    """Whiten the two factors of an outer product each on its own, where it is the only term."""
    terms = form.influences.terms
    if (
        len(terms) > 1
        or not isinstance(term := terms[0], OuterTerm)
        or term.columns != slice(0, form.space.size)
    ):
        return []
    factors = [term.left.value, term.right.value]
    if any(
        len(f) < 2 * f.shape[1] or np.linalg.matrix_rank(f[: 10 * f.shape[1]]) < f.shape[1] for f in factors
    ):
        return []
    left, right = (whitener(factor[: 50 * factor.shape[1]], rounds=2) for factor in factors)
    sizes = [np.median(row_norms(f[:200] @ w.T)) or 1.0 for f, w in zip(factors, (left, right))]
    return [(term.columns, form.space.scale[term.columns], left / sizes[0], right / sizes[1])]

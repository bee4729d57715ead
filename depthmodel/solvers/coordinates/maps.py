"""The interface of the solvers' coordinates, and its two general implementations.

Coordinates are a linear map, `lift`, from a solver's directions to the user's. Its adjoint, `lower`, takes
influences the other way, so that ``lift(u) @ t == u @ lower(t)``. The *fixed* margins are those of the
influences alone, without any slack.

For a 0-1 depth only the signs of the margins matter. The map may then leave out null directions and whiten
the rest, and each sample's margin is multiplied by a positive factor of its own, its *gain*, which gives the
influences about the same norm. A sample that cannot matter gets the gain 0. For an objective that depends on
the margins' sizes, the gains are 1.

`DenseCoordinates` store a basis and the influences in it. `FactoredCoordinates` store neither, and serve
problems that are too large for that. They leave the influences *factored*: an influence ``outer(x, y)`` stays
as the two vectors ``x`` and ``y``. The module `choice` decides between the two kinds.

Below, ``space.scale`` holds the unit of each entry of the user's direction.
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

# The norm of a factored influence is estimated from this many random directions, to within about a fifth.
_NORM_ESTIMATE_DIRECTIONS = 12
# The rank of one factor of an outer product is computed from this many of its rows per column.
_RANK_ROWS_PER_COLUMN = 10
# The scatter of one factor of an outer product is estimated from this many of its rows per column.
_SCATTER_ROWS_PER_COLUMN = 50
# The median norm of a whitened factor's rows is estimated from this many of them.
_MEDIAN_NORM_ROWS = 200
# Factored influences are written out on request only up to this many entries, which take 800 MB.
_MAX_WRITTEN_ENTRIES = 10**8


class MarginMap(ABC):
    """The map from a solver's directions, stacked as rows, to their fixed margins.

    This is all that the annealer needs, and it can describe one problem or a stack of problems.

    Attributes
    ----------
    problems : tuple of int
        The shape of the axes before the rows: empty for one problem, and ``(count,)`` for a stack.
    size : int
        The number of coordinates.
    dimension : int
        The number of independent coordinates. It is below `size` if some vectors lift to zero.
    gain : ndarray
        The factor on each sample's margin, which the stacks with shared rows do not store. For a count it is
        0 if the sample's margin is always zero, or if its weight is zero.
    basis : ndarray or None
        The user's direction for each coordinate, as rows. None if that array would be too large.
    """

    problems: tuple[int, ...] = ()
    size: int
    dimension: int
    gain: Array
    basis: Any = None

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        return directions @ self.basis

    def linearised(self, directions: Array) -> "MarginMap":
        """Return the linear map that gives the margins at these directions. By default it is this map."""
        return self

    @abstractmethod
    def margins(self, directions: Array) -> Array:
        """Return one row of fixed margins per direction, each multiplied by its gain."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """Return the gradient of a weighted sum of `margins`, for each row of weights.

        It may overwrite the weights.
        """


class Coordinates(MarginMap):
    """The coordinates of a single problem.

    Attributes
    ----------
    form : CanonicalForm
        The problem.
    columns : ndarray of shape (size, n)
        The influences times their gains, in the search's precision. Only coordinates with a `basis` have this
        attribute and the next two.
    tolerance : ndarray of shape (n,)
        For a count, a bound on the norm of the error in each of those influences.
    null : ndarray
        The user's directions that were left out because nothing acts on them, as rows.
    """

    form: CanonicalForm
    columns: Array
    tolerance: Array
    null: Array

    def __str__(self) -> str:
        kind = "whitened" if self.form.objective.ignores_length else "orthonormal"
        if self.basis is None:
            return f"{kind}, influences kept factored"
        return kind

    def margins(self, directions: Array) -> Array:
        """Return the fixed margins times their gains, from the influences as they were declared."""
        return self.form.influences.margins(self.lift(directions)) * self.gain

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return self.lower(self.form.influences.adjoint(weights * self.gain))

    def rows(self) -> Array:
        """Return the influences times their gains in float64, one row per sample."""
        shape = (max(len(self.gain), self.size), self.size)
        check_size(shape, "The array of influences", _MAX_WRITTEN_ENTRIES)
        return self.margins(np.eye(self.size)).T

    @abstractmethod
    def locate(self, direction: Array) -> Array:
        """Map one of the user's directions into these coordinates. This inverts `lift`, up to the length."""

    @abstractmethod
    def lower(self, influences: Array) -> Array:
        """Map influences, or any linear functions of a direction, from the user's coordinates into these."""


class DenseCoordinates(Coordinates):
    """Coordinates with an explicit basis, in which the influences are written out.

    Parameters
    ----------
    form : CanonicalForm
    basis : ndarray
        The user's direction for each coordinate, as rows.
    slack_size : float
        The typical norm of the slack's shift in these coordinates. The gains allow for it, so that the margin
        of a tiny influence does not become huge once the shift is added.
    null : ndarray, optional
        The directions that the basis leaves out because nothing acts on them.
    """

    def __init__(
        self, form: CanonicalForm, basis: Array, slack_size: float = 0.0, null: Array | None = None
    ) -> None:
        self.form = form
        self.basis = basis
        self.null = basis[:0] if null is None else null
        self.size = self.dimension = len(basis)
        count = form.influences.count
        is_count = form.objective.depends_only_on_signs
        self.columns = np.empty((self.size, count), np.float32 if is_count else float)
        self.gain = np.ones(count)
        self.tolerance = np.zeros(count)
        self._float64_columns = None
        if not self.size:
            return
        for chunk in form.influences.chunks(self.size):
            columns = form.influences.margins(basis, chunk)
            if is_count:
                self._normalise(columns, chunk, slack_size)
            self.columns[:, chunk] = columns
        if columns.shape[1] == count:  # All samples fit into one chunk, so keeping it takes little memory.
            self._float64_columns = columns

    def _normalise(self, columns: Array, chunk: slice, slack_size: float) -> None:
        """Set the gains and the tolerances of a chunk of samples, and scale their columns in place."""
        norms = row_norms(columns.T)
        errors = row_norms(self.form.errors(self.basis, chunk).T)
        is_zero = norms <= errors
        if np.count_nonzero(is_zero):
            columns[:, is_zero] = 0
            norms[is_zero] = 0
        if slack_size:
            norms = np.hypot(norms, slack_size)
        self.gain[chunk] = _gains(norms, self.form.weights[chunk], self.size)
        self.tolerance[chunk] = errors * self.gain[chunk]
        columns *= self.gain[chunk]

    def rows(self) -> Array:
        """Return the influences times their gains in float64. Each is within `tolerance` of the truth."""
        if self._float64_columns is None:
            # An influence that was set to zero, because it is within its error, must be zero here too.
            gain = np.where(self.columns.any(axis=0), self.gain, 0.0)
            return (self.form.influences.margins(self.basis) * gain).T
        return self._float64_columns.T

    def locate(self, direction: Array) -> Array:
        """Invert `lift` by least squares."""
        scale = self.form.space.scale
        return np.linalg.lstsq((self.basis / scale).T, unit_rows(direction / scale))[0]

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        return influences @ self.basis.T

    def margins(self, directions: Array) -> Array:
        """Return the fixed margins times their gains."""
        return directions @ self.columns

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return weights @ self.columns.T


class FactoredCoordinates(Coordinates):
    """Coordinates for a large problem, in which the influences stay as they were declared.

    There is one coordinate per entry of the user's direction, and `lift` rescales them and projects onto the
    influence space. If the influences of a count are a single outer product, its two factors are whitened
    where they have enough rows and a full rank.

    Parameters
    ----------
    form : CanonicalForm
    shifts : ndarray, optional
        Typical shifts of the slack, as rows. The gains allow for their size.
    restrict : callable, optional
        A projection of the user's directions, to whose range the coordinates are confined.
    """

    def __init__(
        self, form: CanonicalForm, shifts: Array | None = None, restrict: Callable[[Array], Any] | None = None
    ) -> None:
        self.form = form
        self.restrict = restrict or (lambda directions: directions)
        self.size = form.space.size
        self.dimension = form.space.dimension
        self.gain = np.ones(form.influences.count)
        self._whiteners = None
        if form.objective.depends_only_on_signs:
            self._whiteners = _factor_whiteners(form)
            self.gain = self._estimate_gains(shifts)

    def _estimate_gains(self, shifts: Array | None) -> Array:
        """Return the gains, with the norm of each influence estimated from its margins on random vectors."""
        directions = self.lift(np.random.default_rng(0).normal(size=(_NORM_ESTIMATE_DIRECTIONS, self.size)))
        margins = self.form.influences.margins(directions)
        margins[np.abs(margins) <= self.form.errors(directions)] = 0
        norms = row_norms(margins.T)
        if shifts is not None:
            norms = np.hypot(norms, row_norms(shifts @ directions.T).mean())
        # Each squared norm is a sum over the random vectors, so the desired one is multiplied by their
        # number.
        return _gains(norms, self.form.weights, _NORM_ESTIMATE_DIRECTIONS * self.size)

    def locate(self, direction: Array) -> Array:
        """Undo the rescaling, or the whitening of the two factors."""
        if self._whiteners is None:
            return direction / self.form.space.scale
        left, right = self._whiteners
        return (np.linalg.solve(left.T, direction.reshape(len(left), -1)) @ np.linalg.inv(right)).ravel()

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        if self._whiteners is None:
            return self.form.space.project(self.restrict(directions * self.form.space.scale))
        left, right = self._whiteners
        return self.form.space.project(self.restrict(multiply_both_sides(left.T, directions, right)))

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        space = self.form.space
        projected = self.restrict(space.project_scaled(influences * space.scale) / space.scale)
        if self._whiteners is None:
            return projected * space.scale
        left, right = self._whiteners
        return multiply_both_sides(left, projected, right.T)


def _gains(norms: Array, weights: Array, squared_norm: float) -> Array:
    """Return the factors that bring some norms to ``sqrt(squared_norm)``, and 0 for a zero norm or weight."""
    return math.sqrt(squared_norm) / np.where((norms > 0) & (weights > 0), norms, np.inf)


def multiply_both_sides(left: Array, vectors: Array, right: Array) -> Array:
    """Read each row of `vectors` as a matrix ``M``, and return the rows of the flat ``left @ M @ right``."""
    return (left @ vectors.reshape(-1, len(left), len(right)) @ right).reshape(vectors.shape)


def _factor_whiteners(form: CanonicalForm) -> list[Array] | None:
    """Return a whitening matrix for each of the two factors, if the influences are a single outer product.

    Return None if they are not, or if a factor has too few rows or too low a rank to be whitened.
    """
    term, *others = form.influences.terms
    if others or not isinstance(term, OuterTerm) or term.columns != slice(0, form.space.size):
        return None
    whiteners = []
    for factor in (term.left.value, term.right.value):
        count, size = factor.shape
        if count < 2 * size or np.linalg.matrix_rank(factor[: _RANK_ROWS_PER_COLUMN * size]) < size:
            return None
        matrix = whitener(factor[: _SCATTER_ROWS_PER_COLUMN * size], rounds=2)
        median_norm = np.median(row_norms(factor[:_MEDIAN_NORM_ROWS] @ matrix.T))
        whiteners.append(matrix / (median_norm or 1.0))
    return whiteners

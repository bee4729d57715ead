"""A sample's distinct points, in well-conditioned coordinates of its own affine hull."""

import math
from functools import cached_property

import numpy as np
import scipy.spatial

from depthmodel.estimates import spread
from depthmodel.inputs import notices
from depthmodel.inputs.data import Data, central_row, stored_data
from depthmodel.inputs.inherited_error import NOISE_FACTOR
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT, ROUNDING, WIDEST_TIE
from depthmodel.utilities.whitening import whitener

_TIED = 4  # Times its error: how far a point may be off a plane through others, which have errors too.
_SPARSE_GRID = 20  # Times the error: decimals this far apart do not fit a column by chance.
_WHITENINGS = 3  # Each one shows the outliers better.
REMOTE_TOLERANCE = 1e-2  # A sample is remote if its place is less sure than this share of the data's spread.


class Cloud:
    """The points on which regions rest.

    Attributes
    ----------
    rows : ndarray
        The distinct rows of the data, in a random order.
    weights : ndarray
        The whole number of samples at each.
    X : Data
    repeats : ndarray or None
        The data as given, and how often each of its rows counts if not once.
    samples : ndarray
        The rows of `X` as they are read: a float32 column becomes the short decimals that it holds.
    points : ndarray
        The rows in local coordinates, of which there are `dimension`.
    tolerances : ndarray
        A point this near a plane lies on it.
    origin, to_local, from_local : ndarray
        A row is ``origin + local @ from_local``. Both maps are square: the last coordinates leave the hull.
    """

    def __init__(self, X: Data, repeats: Array | None = None) -> None:
        values, errors = _as_typed(X)
        rows, first, inverse = np.unique(values, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(inverse.ravel(), repeats).astype(float)
        order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
        self.X, self.repeats = X, repeats
        self.samples = values
        self.rows, self.weights, errors = rows[order], weights[order], errors[first[order]]
        distinct = Data(self.rows, 0.0, errors, (None, None), X.name)
        self.total, self.units = int(self.weights.sum()), spread(distinct)
        central = central_row(distinct)
        self.origin, self._origin_error = self.rows[central], errors[central]

        scaled = (self.rows - self.origin) / self.units
        axes, self.dimension = _hull_axes(scaled, (errors + self._origin_error) / self.units)
        if self.dimension:
            hull = axes[:, : self.dimension]
            hull = hull @ whitener(scaled @ hull, _WHITENINGS).T
            # Without the outliers, each local coordinate then has a variance of about 1.
            axes[:, : self.dimension] = hull / np.sqrt(np.square(_capped(scaled @ hull)).mean())
        self.to_local, self.from_local = axes / self.units[:, None], np.linalg.inv(axes) * self.units
        self.points = self.local(self.rows)[:, : self.dimension]
        stated, widest = self.tolerances_of(self.rows, errors), WIDEST_TIE * (1 + row_norms(self.points))
        self.tolerances, self._is_coarse = np.minimum(stated, widest), np.median(stated / widest) > _TIED

    def warn_if_coarse(self) -> None:
        """Warn if the stored numbers may be too far from the intended ones for their ties to be read."""
        if self._is_coarse:
            notices.warn(
                "The rounding of X is not small beside its spread, so samples that are meant to lie on one "
                "plane may not be read so. Subtract a common offset before rounding, or use whole numbers."
            )

    @cached_property
    def has_opposite_outliers(self) -> bool:
        """Whether the line between two remote samples passes the other data, at a place that is unknown."""
        is_remote = self.tolerances > REMOTE_TOLERANCE
        if self.dimension < 2 or not is_remote.any():
            return False
        lengths = row_norms(self.points[is_remote])
        directions = self.points[is_remote] / lengths[:, None]
        gaps, nearest = scipy.spatial.KDTree(directions).query(-directions)
        angles = (1 + self.tolerances[is_remote]) / lengths
        return bool((gaps <= _TIED * (angles + angles[nearest])).any())

    def local(self, rows: Array) -> Array:
        """Return all local coordinates of some rows."""
        return (rows - self.origin) @ self.to_local

    def restored(self, points: Array) -> Array:
        """Return points of the hull in the data's coordinates."""
        return self.origin + points @ self.from_local[: self.dimension]

    def tolerances_of(self, rows: Array, errors: Array) -> Array:
        """Return how far each row may be off a plane that it is meant to lie on, in local coordinates."""
        errors = errors + self._origin_error + ROUNDING * np.abs(rows - self.origin)
        stored = row_norms(errors @ np.abs(self.to_local))
        return _TIED * stored + AGREEMENT * (1 + row_norms(self.local(rows)))

    def ranked(self, heights: Array, level: int) -> Array:
        """Return, for each row of the points' heights, the point that is `level`-th from the top."""
        rows = np.arange(len(heights))
        if self.total == len(self.weights):
            ranked = heights.argpartition(self.total - level, axis=1)[:, self.total - level]
        else:
            order = (-heights).argsort(axis=1)
            ranked = order[rows, (self.weights[order].cumsum(axis=1) < level).sum(axis=1)]
        # An outlier's height has a large error, so a more accurate point on its plane stands in for it.
        return (np.abs(heights - heights[rows, ranked, None]) + self.tolerances).argmin(axis=1)

    def counts(self, points: Array, normals: Array) -> Array:
        """Return, for each point, the fewest samples that are level with it or beyond along any normal."""
        counts = np.full(len(points), float(self.total))
        for normal in normals:
            heights = self.points @ normal + self.tolerances
            order = heights.argsort()
            below = np.r_[0, self.weights[order].cumsum()]
            counts = np.minimum(counts, self.total - below[np.searchsorted(heights[order], points @ normal)])
        return counts


def _as_typed(X: Data) -> tuple[Array, Array]:
    """Return values and errors. A coarse column, as of float32, is read as any short decimals it holds."""
    values, errors = X.value.copy(), X.error.copy()
    for column, error in zip(values.T, errors.T):
        if error.max() > AGREEMENT * np.abs(column).max():
            typed = np.round(column, -math.ceil(math.log10(_SPARSE_GRID * error.max())))
            if (np.abs(typed - column) <= error).all():
                column[:], error[:] = typed, ROUNDING * np.abs(typed)
        if (error <= ROUNDING * np.abs(column)).all() and stored_data(column).rtol == 0:
            error[:] = 0  # Whole numbers are exact, also beside a column that is not.
    return values, errors


def _capped(rows: Array) -> Array:
    """Shorten the rows that are longer than the median one, so that outliers have no more say."""
    return rows / _caps(rows)


def _caps(rows: Array) -> Array:
    norms = row_norms(rows)
    typical = np.quantile(norms[norms > 0], 0.5, method="lower") if norms.any() else 1.0
    return np.maximum(norms / typical, 1)[:, None]


def _hull_axes(rows: Array, errors: Array) -> tuple[Array, int]:
    """Return orthonormal columns, with those that span the rows first, and how many those are."""
    caps = _caps(rows)
    rows, errors = rows / caps, errors / caps
    axes = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1]).Vh.T
    noise = errors @ np.abs(axes) + ROUNDING * row_norms(rows).max()
    is_flat = (np.abs(rows @ axes) <= NOISE_FACTOR * np.maximum(noise, np.median(noise, axis=0))).all(axis=0)
    return axes[:, is_flat.argsort(kind="stable")], int((~is_flat).sum())

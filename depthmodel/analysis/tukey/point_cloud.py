"""The distinct samples, in well-conditioned coordinates of their affine hull.

Halfspace depth does not change under an affine map. So the other modules of this package work in *local
coordinates*: centred at a central sample, restricted to the affine hull of the data, and robustly whitened.
In those coordinates the samples have full rank and a spread of about 1, whatever the units of the columns.

The depth depends on which samples lie exactly on a plane, and rounding hides that. So each sample also gets a
tolerance from the bounds on its rounding errors, and is taken to lie on any plane within that distance. A
sample is *remote* if it is so far out that its tolerance is not small beside the spread of the data.
"""

import math
from functools import cached_property

import numpy as np
import scipy.spatial

from depthmodel.estimates import spread
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import nonzero_median
from depthmodel.inputs.data import Data, central_row, stored_data
from depthmodel.inputs.inherited_error import NOISE_FACTOR
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, ROUNDING, WIDEST_TIE
from depthmodel.utilities.whitening import whitener

# A sample may be off a plane by this many times its error, since the samples that fix the plane have errors.
_TIE_FACTOR = 4
# A column is read as decimals only if they are this many times its error apart, so that no fit is by chance.
_MIN_DECIMAL_SPACING = 20
# The samples are whitened this many times. Each pass shows the outliers better.
_WHITENING_PASSES = 3
# A sample is remote if its tolerance, in local coordinates, is larger than this.
REMOTE_TOLERANCE = 1e-2


class PointCloud:
    """The distinct samples of a data set, with their weights and tolerances.

    Parameters
    ----------
    X : Data of shape (n, d)
    repeats : ndarray, optional
        The whole number of times that each row of `X` counts. By default each counts once.

    Attributes
    ----------
    samples : ndarray of shape (n, d)
        The rows of `X` as they are read: a float32 column becomes the short decimals that it holds.
    rows : ndarray of shape (m, d)
        The distinct samples that have any weight, in a random order.
    weights : ndarray of shape (m,)
        The whole number of samples at each of the `rows`.
    total : int
        The sum of the weights.
    dimension : int
        The dimension of the affine hull of the rows.
    points : ndarray of shape (m, dimension)
        The `rows` in local coordinates.
    tolerances : ndarray of shape (m,)
        A point lies on any plane that is within this distance, in local coordinates.
    units : ndarray of shape (d,)
        A robust spread of each column.
    origin, to_local, from_local : ndarray
        A row is ``origin + local @ from_local``, and `to_local` is the inverse map. Both maps are square:
        the local coordinates after the first `dimension` lead out of the hull.
    """

    def __init__(self, X: Data, repeats: Array | None = None) -> None:
        self.X = X
        self.repeats = repeats
        self.samples, errors = _read_short_decimals(X)
        rows, first, inverse = np.unique(self.samples, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(inverse.ravel(), repeats).astype(float)
        order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
        self.rows = rows[order]
        self.weights = weights[order]
        self.total = int(self.weights.sum())
        errors = errors[first[order]]

        distinct = Data(self.rows, 0.0, errors, (None, None), X.name)
        self.units = spread(distinct)
        central = central_row(distinct)
        self.origin = self.rows[central]
        self._origin_error = errors[central]
        scaled_rows = (self.rows - self.origin) / self.units
        scaled_errors = (errors + self._origin_error) / self.units
        axes, self.dimension = _whitened_axes(scaled_rows, scaled_errors)
        self.to_local = axes / self.units[:, None]
        self.from_local = np.linalg.inv(axes) * self.units
        self.points = self.local_coordinates(self.rows)[:, : self.dimension]

        # A tolerance is capped, so that coarse data does not become all ties. If the cap is far below what
        # the errors of most samples call for, ties may be missed, and `warn_if_coarse` says so.
        from_errors = self.tolerances_of(self.rows, errors)
        widest = WIDEST_TIE * (1 + row_norms(self.points))
        self.tolerances = np.minimum(from_errors, widest)
        self._is_coarse = np.median(from_errors / widest) > _TIE_FACTOR

    def warn_if_coarse(self) -> None:
        """Warn if the stored numbers may be too far from the intended ones for their ties to be read."""
        if self._is_coarse:
            notices.warn(
                "The rounding of X is not small beside its spread, so samples that are meant to lie on one "
                "plane may not be read so. Subtract a common offset before rounding, or use whole numbers."
            )

    @cached_property
    def has_opposite_outliers(self) -> bool:
        """Whether the line between two remote samples passes the other data, at a place that is unknown.

        Two huge samples on opposite sides of the data give such a line. Their rounding leaves open which of
        the other samples lie on each side of it.
        """
        is_remote = self.tolerances > REMOTE_TOLERANCE
        if self.dimension < 2 or not is_remote.any():
            return False
        lengths = row_norms(self.points[is_remote])
        directions = self.points[is_remote] / lengths[:, None]
        # For each remote sample, find the one whose direction is most nearly opposite.
        gaps, opposite = scipy.spatial.KDTree(directions).query(-directions)
        # Seen from a remote sample, the other data and its own tolerance span about this angle.
        angles = (1 + self.tolerances[is_remote]) / lengths
        return bool((gaps <= _TIE_FACTOR * (angles + angles[opposite])).any())

    def local_coordinates(self, rows: Array) -> Array:
        """Return all d local coordinates of some rows, also those that lead out of the hull."""
        return (rows - self.origin) @ self.to_local

    def data_coordinates(self, points: Array) -> Array:
        """Return points of the hull, given in local coordinates, in the coordinates of the data."""
        return self.origin + points @ self.from_local[: self.dimension]

    def tolerances_of(self, rows: Array, errors: Array) -> Array:
        """Return how far each row may be off a plane that it is meant to lie on, in local coordinates."""
        errors = errors + self._origin_error + ROUNDING * np.abs(rows - self.origin)
        local_errors = row_norms(errors @ np.abs(self.to_local))
        return _TIE_FACTOR * local_errors + AGREEMENT_RTOL * (1 + row_norms(self.local_coordinates(rows)))

    def kth_highest(self, heights: Array, k: int) -> Array:
        """Return the position of the k-th highest sample, repeats included, in each row of `heights`.

        `heights` has one row for each direction, and one column for each of the `points`.
        """
        directions = np.arange(len(heights))
        if self.total == len(self.weights):
            kth = heights.argpartition(self.total - k, axis=1)[:, self.total - k]
        else:
            order = (-heights).argsort(axis=1)
            kth = order[directions, (self.weights[order].cumsum(axis=1) < k).sum(axis=1)]
        # An outlier's height has a large error, so a more accurate point on its plane stands in for it.
        return (np.abs(heights - heights[directions, kth, None]) + self.tolerances).argmin(axis=1)

    def count_bounds(self, points: Array, normals: Array) -> Array:
        """Bound the count of each point from above, by the fewest samples as high as it along any normal."""
        counts = np.full(len(points), float(self.total))
        for normal in normals:
            heights = self.points @ normal + self.tolerances
            order = heights.argsort()
            weight_below = np.r_[0, self.weights[order].cumsum()]
            places = np.searchsorted(heights[order], points @ normal)
            counts = np.minimum(counts, self.total - weight_below[places])
        return counts


def _read_short_decimals(X: Data) -> tuple[Array, Array]:
    """Return the values of `X` and the bounds on their errors, both corrected column by column.

    A column of low precision, such as float32, is replaced by short decimals if those fit it within its
    errors, so that 0.30000001 is read as 0.3. A column of whole numbers is exact, also beside a column that
    is not.
    """
    values = X.value.copy()
    errors = X.error.copy()
    for column, error in zip(values.T, errors.T):
        if error.max() > AGREEMENT_RTOL * np.abs(column).max():
            decimals = np.round(column, -math.ceil(math.log10(_MIN_DECIMAL_SPACING * error.max())))
            if (np.abs(decimals - column) <= error).all():
                column[:] = decimals
                error[:] = ROUNDING * np.abs(decimals)
        if (error <= ROUNDING * np.abs(column)).all() and stored_data(column).rtol == 0:
            error[:] = 0
    return values, errors


def _whitened_axes(rows: Array, errors: Array) -> tuple[Array, int]:
    """Return a square matrix of axes as columns, and the rank of the rows.

    The first axes, as many as the rank, span the rows and whiten them.
    """
    axes, rank = _spanning_axes(rows, errors)
    if rank:
        span = axes[:, :rank]
        span = span @ whitener(rows @ span, _WHITENING_PASSES).T
        # Apart from the outliers, each local coordinate then has a variance of about 1.
        whitened = rows @ span
        axes[:, :rank] = span / np.sqrt(np.square(whitened / _excess_lengths(whitened)).mean())
    return axes, rank


def _spanning_axes(rows: Array, errors: Array) -> tuple[Array, int]:
    """Return orthonormal columns, and how many of the first of them span the rows up to their errors."""
    excess = _excess_lengths(rows)
    rows = rows / excess
    errors = errors / excess
    axes = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1]).Vh.T
    # An axis lies outside the span if every row's coordinate along it is within the rounding noise.
    noise = errors @ np.abs(axes) + ROUNDING * row_norms(rows).max()
    is_null = (np.abs(rows @ axes) <= NOISE_FACTOR * np.maximum(noise, np.median(noise, axis=0))).all(axis=0)
    return axes[:, is_null.argsort(kind="stable")], int((~is_null).sum())


def _excess_lengths(rows: Array) -> Array:
    """Return a column with each row's norm over the median nonzero norm, or 1 if that is more.

    Divided by it, an outlier has no more say than a typical row.
    """
    norms = row_norms(rows)
    median = nonzero_median(norms) or 1.0
    return np.maximum(norms / median, 1)[:, None]

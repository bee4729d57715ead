"""Outlier detection by depth: the points of least depth in the training data are the outliers.

The threshold is a quantile of the training rows' scores. A score is normally the depth itself. But a depth of
0 cannot rank points, and is common, so such points are ranked by projection depth, and failing that by their
distance from the median. Each of those fallbacks gives scores below all those of the step before it. See the
manual's page "Rank a sample".
"""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted

from depthmodel import catalog
from depthmodel.analysis.evaluation.evaluate import evaluate
from depthmodel.errors import InputError
from depthmodel.estimates import spread
from depthmodel.inputs import notices
from depthmodel.inputs.data import Data, distances_from_median
from depthmodel.inputs.options import number
from depthmodel.sklearn.training import (
    FLOATS,
    TrainingSample,
    evaluation_options,
    matching_rows,
    new_points,
    notion_of,
    training_rows,
    validated_input,
)
from depthmodel.typing import Array, ArrayLike, Notion
from depthmodel.utilities.tolerances import NEGLIGIBLE

# A fit warns if it has fewer rows than this for each column. With fewer, new points from a normal
# distribution were called outliers at over 1.5 times the stated rate.
_MIN_ROWS_PER_COLUMN = 5


class DepthOutlierDetector(OutlierMixin, BaseEstimator):
    """Flag the points of least depth as outliers.

    A point's score is its depth in the training data. Under halfspace and zonoid depth a training row
    does not count itself, so that it scores as a new point would. All points outside the hull then have
    depth 0, and in many dimensions most points lie there. They are ranked by projection depth: their score
    is that depth minus 1. Where the projection depth is 0 too, the score is -1 minus their distance from the
    median, in units of each column's spread.

    A column that is mostly one value, such as a dummy, has a median absolute deviation (MAD) of 0, and would
    give every other value the projection depth 0. So each such column is judged by itself, by the distance
    from its median. The *spread* of a column is the median of its nonzero distances from its median, so it is
    positive even then.

    Parameters
    ----------
    notion : {"halfspace", "projection", "zonoid", "expectile"} or callable
        ``notion(point, X)`` declares the depth of a point.
    contamination : float
        The share of the training rows to call outliers, above 0 and at most 0.5. Rows that tie with
        the threshold are not outliers, so there may be fewer.
    method, effort, n_jobs
        These are passed to `depthmodel.evaluate`. Under ``"batched"`` the score of a point does not depend
        on the other points.
    random_state : int, RandomState or None
        None stands for the seed 0, so that fits repeat by default.

    Attributes
    ----------
    depths_ : ndarray of shape (n_samples,)
        The depths of the training rows.
    offset_ : float
        The score below which a point is an outlier.

    Examples
    --------
    The four giants among the stars are its rows 10, 19, 29 and 33.

    >>> from depthmodel.sklearn import DepthOutlierDetector
    >>> stars = dm.datasets.stars().values
    >>> labels = DepthOutlierDetector("projection", contamination=0.08).fit_predict(stars)
    >>> np.flatnonzero(labels == -1).tolist()
    [10, 19, 29, 33]
    """

    def __init__(
        self,
        notion: str | Notion = "projection",
        contamination: float = 0.1,
        *,
        method: str = "batched",
        effort: str = "fast",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.notion = notion
        self.contamination = contamination
        self.method = method
        self.effort = effort
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> DepthOutlierDetector:
        """Score the training rows, and set the threshold.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y
            Ignored.

        Returns
        -------
        self
        """
        if number(self.contamination, "contamination", above=0) > 0.5:
            raise InputError(f"contamination={self.contamination!r} is out of range. Pass at most 0.5.")
        rows = training_rows(X, validated_input(self, X, dtype=FLOATS, ensure_min_samples=2))
        options = evaluation_options(self)
        # `_sample` gives the depths of the chosen notion, and `_projection` ranks the points of depth 0.
        self._sample: _ProjectionDepthSample | TrainingSample
        if notion_of(self.notion) is catalog.projection:
            self._projection = _ProjectionDepthSample(rows, **options)
            self._sample = self._projection
            self.depths_ = self._sample.depths(rows)
        else:
            self._projection = _ProjectionDepthSample(rows, **options | {"method": "batched"})
            self._sample = TrainingSample(rows, self.notion, **options)
            self.depths_ = self._sample.row_depths
        self._rows = rows
        self._row_scores = self._scores(rows, self.depths_)
        self._warn_if_projections_mislead(rows, self._row_scores)
        self.offset_ = float(np.quantile(self._row_scores, self.contamination))
        return self

    def score_samples(self, X: ArrayLike) -> Array:
        """Return each point's depth, or a negative score where that is 0.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        points = new_points(X, validated_input(self, X, dtype=FLOATS, reset=False), self._rows)
        # A point that equals a training row gets that row's score. Any other has the match -1, and the score
        # that this picks is overwritten below.
        matches = matching_rows(points, self._rows)
        scores = self._row_scores[matches]
        is_new = matches < 0
        if is_new.any():
            scores[is_new] = self._scores(points[is_new], self._sample.depths(points[is_new]))
        return scores

    def decision_function(self, X: ArrayLike) -> Array:
        """Return the scores minus `offset_`. The result is negative for outliers.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return -1 for an outlier, and 1 for any other point.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return np.where(self.decision_function(X) < 0, -1, 1)

    @property
    def _score_at_zero_projection_depth(self) -> float:
        """The score of a point whose projection depth is 0, before it is ranked by its distance."""
        return 0.0 if self._sample is self._projection else -1.0

    def _scores(self, points: Data, depths: Array) -> Array:
        """Turn the depths of some points into scores, by ranking those of depth 0 below all others."""
        scores = depths.copy()
        is_outside = depths == 0
        if self._sample is not self._projection and is_outside.any():
            scores[is_outside] = self._projection.depths(points[is_outside]) - 1
        is_unranked = scores == self._score_at_zero_projection_depth
        scores[is_unranked] = -1 - np.linalg.norm(self._projection.distances(points[is_unranked]), axis=1)
        return scores

    def _warn_if_projections_mislead(self, rows: Data, scores: Array) -> None:
        """Warn if there are too few training rows, or if too many of them have projection depth 0."""
        if len(rows) < _MIN_ROWS_PER_COLUMN * rows.shape[1]:
            notices.warn(
                f"With {len(rows)} rows in {rows.shape[1]} columns, new points look more outlying than the "
                "training rows, and too many are called outliers. Reduce the columns first, as by PCA."
            )
        elif np.mean(scores < self._score_at_zero_projection_depth + NEGLIGIBLE) > self.contamination:
            notices.warn(
                "Half the rows lie on one hyperplane, so all others have projection depth 0, and hide any "
                "outlier on it. Drop one of the columns that it ties together."
            )


class _ProjectionDepthSample:
    """Training rows in which projection depths are taken. The `options` are passed to `evaluate`.

    The columns whose MAD is 0 are left out of the projections. Each gives a depth of its own, which is
    ``1 / (1 + distance)`` from its median, and a point gets the least of all these depths.
    """

    def __init__(self, rows: Data, **options: Any) -> None:
        self._median = np.median(rows.value, axis=0)
        self._median_error = np.median(rows.error, axis=0)
        self._spread = spread(rows)
        self._has_mad = np.median(distances_from_median(rows), axis=0) > 0
        self._rows = rows[:, self._has_mad]
        self._options = options

    def distances(self, points: Data) -> Array:
        """Return each entry's distance from its column's median in units of spread, or 0 if they tie."""
        distances = np.abs(points.value - self._median)
        return np.where(distances > points.error + self._median_error, distances, 0) / self._spread

    def depths(self, points: Data) -> Array:
        """Return the depth of each point."""
        largest_distances = self.distances(points)[:, ~self._has_mad].max(axis=1, initial=0.0)
        column_depths = 1 / (1 + largest_distances)
        if not self._has_mad.any():
            return column_depths
        projection_depths = evaluate(
            catalog.projection, points[:, self._has_mad], self._rows, progress=False, **self._options
        )
        return np.minimum(column_depths, np.asarray(projection_depths))

"""Deepest regression as a scikit-learn estimator. It needs the ``sklearn`` extra."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from depthmodel import catalog
from depthmodel.analysis.deepest_estimate import deepest
from depthmodel.estimates import spread
from depthmodel.inputs import tables
from depthmodel.inputs.labels import are_same_names, order_of

__all__ = ["DeepestRegressor"]


class DeepestRegressor(RegressorMixin, BaseEstimator):
    """The linear fit of greatest regression depth: a median for regression.

    Parameters
    ----------
    fit_intercept : bool
    effort : {"fast", "normal", "thorough"}
    time_limit : float, optional
    n_jobs : int, optional
        These three go to `depthmodel.deepest`.
    random_state : int, RandomState or None
        None is seed 0, so that fits repeat by default.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    depth_ : float
    status_ : {"exact", "upper_bound"}
        Whether `depth_` is proven.
    """

    def __init__(
        self,
        fit_intercept: bool = True,
        effort: str = "normal",
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.effort = effort
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "DeepestRegressor":
        """Search from the least-squares fit.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            If it has the row labels of `X` in another order, it is matched by name.

        Returns
        -------
        self
        """
        if tables.is_pandas(X) and tables.is_pandas(y) and are_same_names(X.index, y.index):
            order = order_of(y.index, X.index, "X and y")
            y = y if order is None else y.iloc[order]
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        centre = np.median(X, axis=0) * self.fit_intercept
        design = np.column_stack([X - centre, np.ones(len(X))]) if self.fit_intercept else X
        units = spread(design)
        start = np.linalg.lstsq(design / units, y.astype(float))[0] / units
        seed = 0 if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        found = deepest(
            catalog.regression,
            start,
            design,
            y,
            effort=self.effort,
            time_limit=self.time_limit,
            n_jobs=self.n_jobs,
            seed=seed,
            progress=False,
        )
        self.coef_ = np.array(found.estimate[: X.shape[1]])
        self.intercept_ = float(found.estimate[-1] - centre @ self.coef_) if self.fit_intercept else 0.0
        self.depth_, self.status_ = found.depth, found.status
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Apply the fit.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_

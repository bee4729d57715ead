"""Deepest regression, as a scikit-learn estimator.

The regression depth of a linear fit (Rousseeuw and Hubert, 1999) is the least share of the samples that must
be removed for it to become a nonfit, which is a fit that can be tilted to the vertical without passing a
sample. The deepest fit is to regression what the median is to location. `DeepestRegressor` searches for it
with `depthmodel.deepest`, starting from the least-squares fit.
"""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from depthmodel import catalog
from depthmodel.analysis.deepest.deepest import deepest
from depthmodel.estimates import spread
from depthmodel.inputs.data import Data, data, distances_from_median
from depthmodel.problem.problem import Problem
from depthmodel.sklearn.training import FLOATS, in_row_order, seed_of, training_rows, validated_input
from depthmodel.typing import Array, ArrayLike


class DeepestRegressor(RegressorMixin, BaseEstimator):
    """The linear fit of greatest regression depth: a median for regression.

    Parameters
    ----------
    fit_intercept : bool
        Whether the fit has an intercept.
    effort : {"fast", "normal", "thorough"}
    time_limit : float, optional
    n_jobs : int, optional
        `effort`, `time_limit` and `n_jobs` are passed to `depthmodel.deepest`.
    random_state : int, RandomState or None
        None stands for the seed 0, so that fits repeat by default.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    depth_ : float
        The depth of the fit with `coef_` and `intercept_`, as `depthmodel.catalog.regression` declares it.
    status_ : {"exact", "upper_bound"}
        Whether `depth_` is proven.

    References
    ----------
    Rousseeuw, P. J. and Hubert, M. (1999). Regression depth. *Journal of the American Statistical
    Association*, 94(446), 388-402.

    Van Aelst, S., Rousseeuw, P. J., Hubert, M. and Struyf, A. (2002). The deepest regression method.
    *Journal of Multivariate Analysis*, 81, 138-166. The search here is that of `depthmodel.deepest`.

    Examples
    --------
    >>> from depthmodel.sklearn import DeepestRegressor
    >>> X, y = [[0], [1], [2], [3], [4], [5]], [1, 3, 5, 7, 9, -40]
    >>> fit = DeepestRegressor(effort="fast").fit(X, y)
    >>> fit.coef_.round(6).tolist(), round(fit.intercept_, 6)
    ([2.0], 1.0)
    """

    def __init__(
        self,
        fit_intercept: bool = True,
        effort: str = "normal",
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.effort = effort
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> DeepestRegressor:
        """Search for the deepest fit, starting from least squares. Ctrl-C ends the search without a fit.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            If it has the row labels of `X` in another order, it is matched by name.

        Returns
        -------
        self
        """
        features, response = validated_input(self, X, in_row_order(y, X), dtype=FLOATS, y_numeric=True)
        rows = training_rows(X, features)
        model = _LinearModel(rows, data(response, "y"), self.fit_intercept)
        found = deepest(
            model.problem,
            model.least_squares(),
            effort=self.effort,
            time_limit=self.time_limit,
            n_jobs=self.n_jobs,
            seed=seed_of(self.random_state),
            progress=False,
        )
        if found.stopped == "interrupted":
            raise KeyboardInterrupt
        self.coef_, intercept = model.split(np.array(found.estimate))
        self.intercept_ = intercept or 0.0
        self.depth_ = found.depth
        self.status_ = found.status
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the fitted value for each row.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return validated_input(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_


class _LinearModel:
    """Regression depth as a function of one vector: the coefficients, and then any intercept.

    The search works on the very numbers that the estimator reports, and not on centred columns. Moving an
    intercept back from centred columns would round it, and so take the fit off the samples that it passes
    through.
    """

    def __init__(self, X: Data, y: Data, has_intercept: bool) -> None:
        self.X = X
        self.y = y
        self.has_intercept = has_intercept
        # Beside an intercept, a constant column only repeats the intercept, so it is left out and gets the
        # coefficient 0.
        self.is_free_column = np.logical_or(distances_from_median(X).any(axis=0), not has_intercept)

    def split(self, parameters: Array) -> tuple[Array, float | None]:
        """Return a coefficient for every column, and the intercept or None."""
        coefficients = np.zeros(self.X.shape[1])
        coefficients[self.is_free_column] = parameters[: self.is_free_column.sum()]
        if self.has_intercept:
            return coefficients, float(parameters[-1])
        return coefficients, None

    def problem(self, parameters: Array) -> Problem:
        """Return the problem for the depth of one fit. This is the notion that the search maximises."""
        coefficients, intercept = self.split(parameters)
        # The catalogue's problem records the coefficients alone as its candidate, and not `parameters`. So
        # only its objective is kept.
        return Problem(catalog.regression(coefficients, self.X, self.y, intercept=intercept).objective)

    def least_squares(self) -> Array:
        """Return the parameters of the least-squares fit, which is computed on standardised columns."""
        columns = self.X[:, self.is_free_column]
        units = spread(columns)
        if not self.has_intercept:
            return np.linalg.lstsq(columns.value / units, self.y.value)[0] / units
        centre = np.median(columns.value, axis=0)
        design = np.column_stack([(columns.value - centre) / units, np.ones(len(columns))])
        solution = np.linalg.lstsq(design, self.y.value)[0]
        slopes = solution[:-1] / units
        return np.append(slopes, solution[-1] - centre @ slopes)

"""Deepest regression, as a scikit-learn estimator.

The regression depth of a linear fit (Rousseeuw and Hubert, 1999) is the least share of the samples that must
be removed for it to become a nonfit, which is a fit that can be tilted to the vertical without passing a
sample. The deepest fit is to regression what the median is to location. `DeepestRegressor` searches for it
with `depthmodel.deepest`, starting from the least-squares fit. For a quantile or a Poisson regression it
maximises the score-weighted depth instead.
"""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from depthmodel import losses
from depthmodel.errors import InputError
from depthmodel.inputs.data import Data, data
from depthmodel.inputs.options import number, one_of
from depthmodel.sklearn.linear_model import LinearModel
from depthmodel.sklearn.training import FLOATS, in_row_order, training_rows, validated_input
from depthmodel.typing import ArrayLike


class DeepestRegressor(RegressorMixin, BaseEstimator):
    """The linear fit of greatest regression depth: a median for regression, a quantile, or a Poisson model.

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
    loss : {"squared", "quantile", "poisson"} or Loss
        ``"squared"`` gives the plain regression depth, and the others a score-weighted one. ``"poisson"``
        fits the logarithm of the mean. It uses the bounded score if the responses are whole numbers, and
        otherwise the usual score, which resists no outlier in `y`. To choose, pass a
        `depthmodel.losses.Poisson`. A `depthmodel.losses.Quantile` is accepted too.
    quantile : float
        The level for ``loss="quantile"``, between 0 and 1.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    loss_ : Loss
        The loss that was used.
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

    # An estimator that was pickled before these parameters existed takes them from the class.
    loss: str | losses.Loss = "squared"
    quantile = 0.5

    def __init__(
        self,
        fit_intercept: bool = True,
        effort: str = "normal",
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        *,
        loss: str | losses.Loss = "squared",
        quantile: float = 0.5,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.effort = effort
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.loss = loss
        self.quantile = quantile

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson" or isinstance(self.loss, losses.Poisson)
        # Scikit-learn's checks expect a fit of the mean.
        tags.regressor_tags.poor_score = self.loss != "squared"
        return tags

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
        responses = data(response, "y")
        loss = self._loss_for(responses)
        model = LinearModel(training_rows(X, features), responses, loss, self.fit_intercept)
        self.coef_, self.intercept_, self.depth_, self.status_ = model.search(self)
        self.loss_ = loss
        return self

    def _loss_for(self, y: Data) -> losses.Loss:
        """Return the loss that the parameters `loss` and `quantile` stand for."""
        level = number(self.quantile, "quantile", above=0, below=1)
        if level != 0.5 and self.loss != "quantile":
            raise InputError(f'quantile={level:g} has no effect under this loss. Pass loss="quantile" too.')
        if isinstance(self.loss, losses.Squared | losses.Quantile | losses.Poisson):
            return self.loss
        name = one_of(self.loss, "loss", ("squared", "quantile", "poisson"))
        if name == "quantile":
            return losses.Quantile(level)
        if name == "poisson":
            return losses.Poisson(bounded=np.array_equal(y.value, np.rint(y.value)))
        return losses.Squared()

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the fitted value for each row. For a Poisson model that is the mean, and not its logarithm.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        eta = validated_input(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_
        if isinstance(getattr(self, "loss_", None), losses.Poisson):
            return np.exp(eta)
        return eta

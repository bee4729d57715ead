"""Logistic regression by the deepest fit, as a scikit-learn classifier.

The fit maximises the score-weighted depth of the logistic loss. A sample's predictors enter that depth only
through signs, and its weight is at most 1. So a few far points with wrong labels cannot flatten the fit, as
they do that of maximum likelihood.
"""

from __future__ import annotations

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from depthmodel import losses
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.data import data
from depthmodel.sklearn.linear_model import LinearEstimate, LinearModel
from depthmodel.sklearn.training import FLOATS, in_row_order, training_rows, validated_input
from depthmodel.typing import ArrayLike


class DeepestClassifier(ClassifierMixin, BaseEstimator):
    """The logistic regression of greatest score-weighted depth, for two classes.

    For more classes, wrap it in ``sklearn.multiclass.OneVsRestClassifier``. If a hyperplane separates the
    classes, then every fit has depth 0. The estimator warns, and takes the least-squares fit to the labels.

    Parameters
    ----------
    fit_intercept, effort, time_limit, n_jobs, random_state
        As for `DeepestRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_features)
    intercept_ : ndarray of shape (1,)
        With `coef_`, it gives the log-odds of the second class.
    depth_ : float
        The depth of that fit, as `depthmodel.catalog.regression` declares it with ``score_weighted=True``.
    status_ : {"exact", "upper_bound"}
        Whether `depth_` is proven.

    Examples
    --------
    >>> from depthmodel.sklearn import DeepestClassifier
    >>> X, y = [[0], [1], [2], [3], [4], [5], [6], [7]], list("aababbab")
    >>> DeepestClassifier(effort="fast").fit(X, y).predict([[0], [7]]).tolist()
    ['a', 'b']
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> DeepestClassifier:
        """Search for the deepest fit. Ctrl-C ends the search without a fit.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            Labels of two classes. If it has the row labels of `X` in another order, it is matched by name.

        Returns
        -------
        self
        """
        features, labels = validated_input(self, X, in_row_order(y, X), dtype=FLOATS)
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) == 1:
            raise InputError("y has only one class. Pass samples of two classes.")
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes)} classes. Wrap this "
                "estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        model = LinearModel(
            training_rows(X, features), data(codes, "y"), losses.Logistic(), self.fit_intercept
        )
        estimate = _fit_if_separable(model) or model.search(self)
        self.classes_ = classes
        self.coef_ = estimate.coefficients[None]
        self.intercept_ = np.array([estimate.intercept])
        self.depth_ = estimate.depth
        self.status_ = estimate.status
        return self

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Return the log-odds of the second class for each row.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return validated_input(self, X, dtype=np.float64, reset=False) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probability of each class for each row.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The columns are in the order of `classes_`.
        """
        return scipy.special.expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the more probable class for each row.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]


def _fit_if_separable(model: LinearModel) -> LinearEstimate | None:
    """Warn and return the least-squares fit if a hyperplane separates the classes. Otherwise return None.

    The sign of a score depends only on its label. So a direction in which no sample counts at one fit is such
    a direction at every fit.
    """
    start = model.least_squares()
    problem = model.problem(start)
    if problem.solve(method="alternating", effort="fast") > 0:
        return None
    notices.warn(
        "A hyperplane separates the classes, so every logistic fit has depth 0. The least-squares fit to the "
        "labels was taken, and its probabilities are not estimates. Use fewer features, or more samples."
    )
    assert problem.result is not None
    return model.estimate(start, problem.result)

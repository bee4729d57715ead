"""Classification by a point's depth in each class.

This is the DD-classifier of Li, Cuesta-Albertos and Liu (2012). A point is mapped to the vector of its depths
in the training samples of the classes, and an ordinary classifier, the *separator*, is fitted to those
vectors. Some depths are 0 outside the convex hull of a class. An *outsider* is a point of depth 0 in every
class, and it is classified by its features instead. See the manual's page "Rank a sample".
"""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone, is_classifier
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from depthmodel.errors import InputError
from depthmodel.sklearn.training import (
    FLOATS,
    TrainingSample,
    evaluation_options,
    in_row_order,
    new_points,
    training_rows,
    validated_input,
)
from depthmodel.typing import Array, ArrayLike, Notion

# The inverse strength C of the default separator's penalty. The penalty is weak, and only keeps the fit
# finite where the classes can be separated perfectly.
_LOGISTIC_C = 100.0


def _has_probabilities(estimator: DDClassifier) -> bool:
    """Tell whether both of the estimator's classifiers can give probabilities."""
    parts = (estimator.separator, estimator.outsiders)
    return all(part is None or isinstance(part, str) or hasattr(part, "predict_proba") for part in parts)


class DDClassifier(ClassifierMixin, BaseEstimator):
    """Map each point to its depths in the classes, and separate the classes there.

    Under halfspace and zonoid depth a training row does not count itself, so that it lies where a new
    point would. A point of depth 0 in every class is an outsider. Its depths say nothing, so it goes to a
    second classifier, on the features themselves.

    Parameters
    ----------
    notion : {"halfspace", "projection", "zonoid", "expectile"} or callable
        ``notion(point, X)`` declares the depth of a point.
    separator : classifier or "max", optional
        It is fitted to the depths of the training rows that are not outsiders. The default is a
        logistic regression on their square roots. ``"max"`` picks the class of greatest depth. The
        separator does not learn a class whose rows are all outsiders, as those of a tiny class are. A point
        whose depth is positive only in such classes is classified as under ``"max"``.
    outsiders : classifier, optional
        It classifies the outsiders, and is fitted to all training rows. The default is linear discriminant
        analysis, with shrinkage.
    method, effort, n_jobs
        These are passed to `depthmodel.evaluate`. Under ``"batched"`` the prediction for a point does not
        depend on the other points.
    random_state : int, RandomState or None
        None stands for the seed 0, so that fits repeat by default.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    depths_ : ndarray of shape (n_samples, n_classes)
        The depth of each training row in each class. These are the points of the DD-plot.
    outsider_share_ : float
        The share of the training rows that are outsiders. If it is near 1, depth decides almost nothing.
    separator_, outsiders_ : classifier
        The two fitted classifiers. `separator_` is None under ``"max"``, and also if it would have only one
        class to learn.

    References
    ----------
    Li, J., Cuesta-Albertos, J. A. and Liu, R. Y. (2012). DD-classifier: nonparametric classification
    procedure based on DD-plot. *Journal of the American Statistical Association* 107, 737-753.

    Examples
    --------
    Two classes with one centre, which no line separates:

    >>> from depthmodel.sklearn import DDClassifier
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.normal(size=(200, 2)) * np.repeat([[1], [5]], 100, axis=0), np.repeat(["in", "out"], 100)
    >>> DDClassifier().fit(X, y).predict([[0.5, 0.5], [4, -4]]).tolist()
    ['in', 'out']
    """

    def __init__(
        self,
        notion: str | Notion = "halfspace",
        separator: BaseEstimator | str | None = None,
        outsiders: BaseEstimator | None = None,
        *,
        method: str = "batched",
        effort: str = "fast",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.notion = notion
        self.separator = separator
        self.outsiders = outsiders
        self.method = method
        self.effort = effort
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> DDClassifier:
        """Take the depths of the training rows, and fit both classifiers.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            If it has the row labels of `X` in another order, it is matched by name.

        Returns
        -------
        self
        """
        separator, outsiders = self._unfitted_classifiers()
        features, labels = validated_input(self, X, in_row_order(y, X), dtype=FLOATS)
        rows = training_rows(X, features)
        self._rows = rows
        check_classification_targets(labels)
        self.classes_, class_of_row = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has one class. Pass rows of two classes or more.")
        options = evaluation_options(self)
        self._samples = []
        self.depths_ = np.empty((len(rows), len(self.classes_)))
        for index in range(len(self.classes_)):
            is_member = class_of_row == index
            sample = TrainingSample(rows[is_member], self.notion, **options)
            self._samples.append(sample)
            self.depths_[is_member, index] = sample.row_depths
            self.depths_[~is_member, index] = sample.depths(rows[~is_member])

        is_inside = self.depths_.any(axis=1)
        self.outsider_share_ = float(np.mean(~is_inside))
        self.outsiders_ = outsiders.fit(features, labels)
        self.separator_ = None
        if separator is not None and len(np.unique(class_of_row[is_inside])) > 1:
            self.separator_ = separator.fit(self.depths_[is_inside], labels[is_inside])
        return self

    def depths(self, X: ArrayLike) -> Array:
        """Return each point's depth in each class, in the order of `classes_`.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        _, depths = self._points_and_depths(X)
        return depths

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return each point's class.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        points, depths = self._points_and_depths(X)
        deepest_classes = self.classes_[depths.argmax(axis=1)]
        return self._apply_classifiers("predict", points, depths, deepest_classes)

    @available_if(_has_probabilities)
    def predict_proba(self, X: ArrayLike) -> Array:
        """Return each point's probabilities. Under ``"max"`` they are only its depths, scaled to sum to 1.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        points, depths = self._points_and_depths(X)
        totals = depths.sum(axis=1, keepdims=True)
        shares = depths / np.where(totals > 0, totals, 1)
        return self._apply_classifiers("predict_proba", points, depths, shares)

    def _points_and_depths(self, X: ArrayLike) -> tuple[Array, Array]:
        """Return the validated features of some points, and their depths in each class."""
        check_is_fitted(self)
        features = validated_input(self, X, dtype=FLOATS, reset=False)
        points = new_points(X, features, self._rows)
        return features, np.column_stack([sample.depths(points) for sample in self._samples])

    def _apply_classifiers(self, method: str, points: Array, depths: Array, answers: Array) -> Array:
        """Overwrite `answers` for each point that the separator or the outsiders' classifier handles.

        The `answers` come in as those of ``"max"``. The `method` is "predict" or "predict_proba".
        """
        if self.separator_ is not None:
            is_learnt_class = np.isin(self.classes_, self.separator_.classes_)
            rows = np.flatnonzero(depths[:, is_learnt_class].any(axis=1))
            if len(rows) and method == "predict":
                answers[rows] = self.separator_.predict(depths[rows])
            elif len(rows):
                answers[rows] = 0
                answers[np.ix_(rows, is_learnt_class)] = self.separator_.predict_proba(depths[rows])
        is_outsider = ~depths.any(axis=1)
        if is_outsider.any():
            answers[is_outsider] = getattr(self.outsiders_, method)(points[is_outsider])
        return answers

    def _unfitted_classifiers(self) -> tuple[Any, Any]:
        """Return new copies of the separator, which is None for ``"max"``, and the outsiders' classifier."""
        separator = self.separator
        if separator is None:
            logistic = LogisticRegression(C=_LOGISTIC_C, max_iter=1000)
            separator = make_pipeline(FunctionTransformer(np.sqrt), StandardScaler(), logistic)
        if isinstance(separator, str) and separator == "max":
            separator = None
        else:
            separator = _clone_classifier(separator, "separator", '"max" or None')
        outsiders = self.outsiders
        if outsiders is None:
            outsiders = make_pipeline(StandardScaler(), LinearDiscriminantAnalysis("lsqr", shrinkage="auto"))
        return separator, _clone_classifier(outsiders, "outsiders", "None")


def _clone_classifier(classifier: Any, name: str, alternatives: str) -> Any:
    """Return an unfitted copy of the option `name`, or raise `InputError` if it is not a classifier."""
    if not (isinstance(classifier, BaseEstimator) and is_classifier(classifier)):
        raise InputError(
            f"{name}={classifier!r:.60} is unknown. Pass a scikit-learn classifier, or {alternatives}."
        )
    return clone(classifier)

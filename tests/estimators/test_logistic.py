import numpy as np
import pytest
from scipy import special
from score_samples import regression_sample
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

import depthmodel as dm
from depthmodel.sklearn import DeepestClassifier


@pytest.mark.filterwarnings("ignore")
@pytest.mark.conformance
def test_it_passes_the_checks_of_scikit_learn():
    check_estimator(DeepestClassifier(effort="fast"))


def test_far_points_with_wrong_labels_do_not_flatten_it():
    X, y, _ = regression_sample("logistic", 0, 400)
    x = X[:, 1:]
    x[:8] = 30
    y[:8] = 0
    labels = np.array(["no", "yes"])[y.astype(int)]
    fit = DeepestClassifier(effort="fast").fit(x, labels)
    assert LogisticRegression().fit(x, labels).coef_ < 0.1 < 0.6 < fit.coef_ < 1.3
    second = special.expit(x @ fit.coef_[0] + fit.intercept_)
    assert fit.predict_proba(x) == pytest.approx(np.c_[1 - second, second])
    assert ((fit.predict(x) == "yes") == (second > 0.5)).all()
    options = {"intercept": fit.intercept_, "score_weighted": True}
    assert dm.catalog.regression(fit.coef_[0], x, y, "logistic", **options).solve() == fit.depth_


def test_separable_classes_get_a_warning():
    with pytest.warns(dm.DepthWarning, match="separates the classes"):
        fit = DeepestClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1])
    assert fit.depth_ == 0 and fit.predict([[0], [3]]).tolist() == [0, 1]


@pytest.mark.parametrize(("labels", "message"), [([0, 0, 0], "one class"), ([0, 1, 2], "OneVsRest")])
def test_it_needs_two_classes(labels, message):
    with pytest.raises(dm.InputError, match=message):
        DeepestClassifier().fit([[0], [1], [2]], labels)

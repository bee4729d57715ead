import numpy as np
import pandas as pd
import pytest
from oracles import least_count
from sklearn.dummy import DummyClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import check_estimator

import depthmodel as dm
from depthmodel.sklearn import DDClassifier

RNG = np.random.default_rng(12)
ROWS = RNG.integers(-4, 5, (60, 2)) + np.repeat([[0, 0], [4, 0], [0, 5]], 20, axis=0)
LABELS = np.repeat(["b", "a", "c"], 20)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.conformance
def test_it_passes_the_checks_of_scikit_learn():
    check_estimator(DDClassifier())


def test_the_greatest_depth_decides_under_max():
    fit, points = DDClassifier(separator="max").fit(ROWS, LABELS), np.array([[-1, -1], [9, 1], [1, 11]])
    counts = np.array([[least_count(2 * ROWS[name == LABELS] - point) for name in "abc"] for point in points])
    assert (20 * fit.depths(points / 2)).round(9).tolist() == counts.tolist()
    assert fit.predict(points / 2).tolist() == ["b", "a", "c"]
    assert fit.predict_proba(points / 2) == pytest.approx(counts / counts.sum(axis=1, keepdims=True))
    assert np.array_equal(fit.depths(ROWS), fit.depths_)


def test_outsiders_go_to_their_own_classifier():
    far, always = [[40, 0], [0, 40], [-40, -40]], DummyClassifier(strategy="constant", constant="c")
    assert DDClassifier().fit(ROWS, LABELS).predict(far).tolist() == ["a", "c", "b"]
    fit = DDClassifier(outsiders=always).fit(ROWS, LABELS)
    assert fit.predict([*far, [-0.5, -0.5]]).tolist() == ["c", "c", "c", "b"]
    assert fit.outsider_share_ == np.mean(~fit.depths_.any(axis=1)) > 0


def test_a_class_of_outsiders_can_still_be_predicted():
    rows = np.vstack([ROWS[:20], [[20, 20], [24, 20], [20, 24]]])
    fit = DDClassifier().fit(rows, np.arange(23) >= 20)
    assert fit.separator_ is None and fit.predict([[21, 21], [0.5, 0.5]]).tolist() == [True, False]


def test_a_tiny_class_changes_nothing_for_the_others(rng):
    y = np.arange(200) % 2
    X, new = rng.normal(size=(2, 200, 3)) * (0.4 + 1.6 * y[:, None])
    tiny = 10 + np.eye(4, 3)
    fit = DDClassifier().fit(np.r_[X, tiny], np.r_[y, 2, 2, 2, 2])
    assert fit.score(new, y) > DDClassifier().fit(X, y).score(new, y) - 0.03 > 0.8
    points = np.r_[new, tiny, tiny.mean(axis=0, keepdims=True)]
    probabilities = fit.predict_proba(points)
    assert probabilities.sum(axis=1) == pytest.approx(1) and (fit.predict(points)[200:] == 2).all()
    assert np.array_equal(probabilities.argmax(axis=1), fit.predict(points))


def test_a_training_row_up_to_rounding_is_that_row(rng):
    rows = rng.normal(size=(60, 2)) + ROWS
    fit = DDClassifier().fit(rows, LABELS)
    assert np.array_equal(fit.depths(rows + 1e-13 * rng.normal(size=rows.shape)), fit.depths_)


def test_it_finds_a_curved_border_in_a_grid_search(rng):
    y = np.arange(400) % 2
    X = pd.DataFrame(rng.normal(size=(400, 2)) * (1 + 3 * y[:, None]), columns=["u", "v"])
    grid = {"ddclassifier__notion": ["halfspace", dm.catalog.projection]}
    search = GridSearchCV(make_pipeline(StandardScaler(), DDClassifier()), grid, cv=2).fit(X, y)
    assert (search.cv_results_["mean_test_score"] > 0.84).all()  # Bayes' rule has 0.89, and a line 0.5.


def test_probabilities_need_classifiers_that_have_them():
    assert not hasattr(DDClassifier(separator=LinearSVC()), "predict_proba")
    with pytest.raises(dm.InputError, match="outsiders='lda'.*scikit-learn classifier"):
        DDClassifier(outsiders="lda").fit(ROWS, LABELS)

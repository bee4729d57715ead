import numpy as np
import pandas as pd
import pytest
from oracles import least_count
from rounded_samples import mostly_one_value
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import depthmodel as dm
from depthmodel.sklearn import DepthOutlierDetector


@pytest.mark.filterwarnings("ignore")
@pytest.mark.conformance
@pytest.mark.parametrize("notion", ["projection", "halfspace"])
def test_it_passes_the_checks_of_scikit_learn(notion):
    check_estimator(DepthOutlierDetector(notion))


@pytest.mark.parametrize("notion", ["halfspace", lambda point, X: dm.catalog.halfspace(point, X)])
def test_a_training_row_does_not_count_itself(rng, notion):
    rows = rng.integers(-5, 6, (30, 2))
    fit = DepthOutlierDetector(notion).fit(rows)
    counts = np.array([least_count(np.delete(rows, i, axis=0) - rows[i]) for i in range(30)])
    assert (30 * fit.depths_).round(9).tolist() == counts.tolist()
    assert np.array_equal(fit.score_samples(rows) > 0, counts > 0)
    assert fit.score_samples([[0.5, 0.5]])[0] == least_count(2 * rows - 1) / 30


@pytest.mark.parametrize("notion", ["projection", "expectile"])
def test_other_depths_are_left_as_they_are(rng, notion):
    rows = rng.normal(size=(12, 2))
    expected = dm.evaluate(getattr(dm.catalog, notion), rows, rows)
    assert DepthOutlierDetector(notion).fit(rows).depths_ == pytest.approx(expected, rel=0.05, abs=1e-9)


@pytest.mark.parametrize("notion", ["projection", "halfspace"])
def test_new_points_are_called_at_about_the_stated_rate(rng, notion):
    """In six dimensions a third of them are outside the hull."""
    rows, new = rng.normal(size=(600, 6)), rng.normal(size=(1000, 6))
    pipeline = make_pipeline(StandardScaler(), DepthOutlierDetector(notion)).fit(rows)
    assert np.mean(pipeline.predict(rows) == -1) == 0.1
    assert np.mean(pipeline.predict(new) == -1) == pytest.approx(0.1, abs=0.05)


def test_points_of_depth_zero_are_still_ranked(rng):
    scores = DepthOutlierDetector("halfspace").fit(rng.normal(size=(60, 2))).score_samples([[5, 0], [9, 0]])
    assert 0 > scores[0] > scores[1] > -1


@pytest.mark.parametrize("notion", ["projection", "halfspace"])
def test_a_dummy_column_hides_no_outlier(rng, notion):
    rows = np.c_[rng.normal(size=(200, 2)), np.arange(200) % 3 == 0]
    rows[1:3, :2] += [[100, 0], [0, -100]]
    rows[4, 2] = 1000
    labels = DepthOutlierDetector(notion, contamination=0.015).fit_predict(rows)
    assert np.flatnonzero(labels == -1).tolist() == [1, 2, 4]


def test_data_that_mislead_projections_are_pointed_out(rng):
    with pytest.warns(dm.DepthWarning, match="20 rows in 6 columns"):
        DepthOutlierDetector().fit(rng.normal(size=(20, 6)))
    rows = rng.integers(-50, 50, (60, 2))
    rows[:40, 1] = rows[:40, 0]
    with pytest.warns(dm.DepthWarning, match="one hyperplane"):
        DepthOutlierDetector().fit(rows)


@pytest.mark.parametrize("options", [{"contamination": 0.6}, {"contamination": "auto"}, {"notion": "tukey"}])
def test_a_wrong_option_is_refused_by_name(options):
    with pytest.raises(dm.InputError, match=next(iter(options))):
        DepthOutlierDetector(**options).fit(np.eye(3))


@pytest.mark.filterwarnings("ignore:.*A guess decides")
@pytest.mark.parametrize("notion", ["projection", "halfspace"])
@pytest.mark.parametrize("offset", [1, 100])
def test_rounding_in_a_column_changes_no_score(rng, notion, offset):
    noisy, clean = mostly_one_value(rng, offset)
    fits = [DepthOutlierDetector(notion).fit(rows) for rows in (noisy, clean)]
    new = np.c_[noisy[10:20, 0], rng.normal(size=10)]
    expected = fits[1].score_samples(np.r_[clean, new.round(9)])
    for fit in fits:
        assert fit.score_samples(np.r_[noisy, new]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("notion", ["halfspace", lambda point, X: dm.catalog.halfspace(point, X)])
def test_each_column_of_a_frame_keeps_its_precision(notion):
    steps = np.array([1, 2, 4, 5, 8, 13, 14, 16, 19, 22, 23])
    line = pd.DataFrame({"coarse": (steps / 10).astype("f4"), "fine": steps / 7})
    assert (11 * DepthOutlierDetector(notion).fit(line).depths_).round().tolist() == [
        *range(6),
        4,
        3,
        2,
        1,
        0,
    ]


def test_a_notion_that_needs_arrays_gets_them(rng):
    rows = rng.normal(size=(12, 2))
    fit = DepthOutlierDetector(lambda point, X: dm.catalog.halfspace(point, X.take(range(12), axis=0)))
    assert np.array_equal(fit.fit(rows).depths_, DepthOutlierDetector("halfspace").fit(rows).depths_)


@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_a_pipeline_flags_the_same_rows_at_the_fit_and_after_it(rng, kind):
    rows = (rng.normal(size=(150, 6)) @ rng.normal(size=(6, 6))).astype(kind)
    pipeline = make_pipeline(StandardScaler(), PCA(2), DepthOutlierDetector("halfspace"))
    at_fit = pipeline.fit_predict(rows)
    assert (at_fit == -1).sum() > 10 and np.array_equal(pipeline.predict(rows), at_fit)


def test_one_column_has_the_depths_of_a_formula(rng):
    column = rng.standard_t(3, 5000).round(2)
    deviations = np.abs(column - np.median(column))
    expected = 1 / (1 + deviations / np.median(deviations))
    assert DepthOutlierDetector().fit(column[:, None]).depths_ == pytest.approx(expected)
    counts = np.minimum((column[:, None] <= column).sum(axis=1), (column[:, None] >= column).sum(axis=1))
    assert 5000 * DepthOutlierDetector("halfspace").fit(column[:, None]).depths_ == pytest.approx(counts - 1)


def test_a_table_of_the_package_is_matched_by_name():
    stars = dm.datasets.stars()
    frame = pd.DataFrame(stars.values, columns=stars.columns)
    detector = DepthOutlierDetector().fit(stars)
    assert np.array_equal(detector.predict(frame), DepthOutlierDetector().fit(frame).predict(stars))
    with pytest.raises(ValueError, match="same order"):
        detector.predict(frame.iloc[:, ::-1])


def test_a_tensor_that_needs_a_gradient_is_read_as_an_array(rng):
    torch = pytest.importorskip("torch")
    X = rng.normal(size=(40, 2))
    detector = DepthOutlierDetector().fit(torch.tensor(X, requires_grad=True))
    assert np.array_equal(detector.depths_, DepthOutlierDetector().fit(X).depths_)

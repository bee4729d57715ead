"""The search where a derivative of every influence in every coordinate would be too large."""

import tracemalloc

import numpy as np
import pytest

import depthmodel as dm
from depthmodel import catalog
from depthmodel.analysis.deepest import ascent
from depthmodel.analysis.deepest.final_selection import Shortlist

RNG = np.random.default_rng(8)
X = RNG.normal(size=(400, 50))
BETA = RNG.normal(size=50)
IS_OUTLIER = np.arange(400) < 40


def deepest(*arguments, **options):
    return dm.deepest(*arguments, effort="fast", progress=False, **options)


def test_a_regression_in_mixed_units_is_deeper_than_the_truth_and_takes_little_memory():
    units = np.geomspace(1e-3, 1e3, 50)
    y = X @ BETA + np.random.default_rng(0).normal(size=400) + 50 * IS_OUTLIER
    tracemalloc.start()
    try:
        found = deepest(catalog.regression, np.zeros(50), X * units, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.start_depth < 0.1 and found.depth > catalog.regression(BETA, X, y).solve() + 0.1
    assert np.abs(found.estimate * units - BETA).max() < 0.4
    assert np.isclose(X * units @ found.estimate, y, rtol=0, atol=1e-9).sum() == 50
    # This is twice the size of the derivative. A linearisation in all coordinates takes ten times that size.
    assert peak < 2 * X.nbytes * 50
    assert any("a few chosen steps" in note for note in found.result.notes)


def test_an_exact_fit_is_found_beside_outliers():
    found = deepest(catalog.regression, np.zeros(50), X, X @ BETA + 50 * IS_OUTLIER)
    assert found.result.count >= 360 and found.estimate == pytest.approx(BETA, abs=1e-12)


def test_the_robust_fit_alone_mends_a_covariance_that_outliers_have_spoilt(monkeypatch):
    monkeypatch.setattr(ascent, "ascend", lambda *arguments: None)
    cloud = np.random.default_rng(0).normal(size=(600, 9)) + 30 * (np.arange(600) < 60)[:, None]
    found = deepest(catalog.scatter, np.cov(cloud.T), cloud)
    assert found.depth > 1.5 * found.start_depth
    assert np.linalg.norm(found.estimate, 2) < np.linalg.norm(np.cov(cloud.T), 2) / 100


def test_a_users_location_is_recognised_from_a_few_declarations(monkeypatch):
    monkeypatch.setattr(Shortlist, "add_median", stop_at_the_points)
    candidates = []

    def mine(point, X):
        candidates.append(point)
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(50), X - point)))

    with pytest.raises(PointsFound) as found:
        deepest(mine, np.ones(50), X)
    assert found.value.args[0] == pytest.approx(X) and len(candidates) < 20


class PointsFound(Exception):
    pass


def stop_at_the_points(shortlist, start, points, *others):
    raise PointsFound(points.value)


def test_a_move_that_is_cut_short_for_its_size_is_noted():
    def notes(count):
        found = deepest(lambda point, X: catalog.halfspace(np.sinh(point), X), [0.1, 0.1], X[:count, :2])
        return " ".join(found.result.notes)

    assert "only the 50 nearest rows" in notes(400)
    assert "nearest rows" not in notes(30)

"""The analyses, on notions that call `derive`."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from estimator_samples import regression

import depthmodel as dm

X, y = regression(np.random.default_rng(0), 40, (0.8, 0, 0.5))
QUICK = {"effort": "fast", "progress": False}


def lasso(beta, X, y, **options):
    b = cp.Variable(X.shape[1])
    return dm.derive(cp.square(X @ b - y) / 2, 6 * cp.norm1(b), at=beta, **options)


def in_catalogue(beta, X, y):
    return dm.catalog.penalized_regression(beta, X, y, dm.penalties.Lasso(6), slack="max")


@pytest.mark.slow
def test_the_deepest_lasso_is_as_deep_as_the_catalogues():
    ours, theirs = (dm.deepest(f, np.array([0.2, 0, 0.2]), X, y, **QUICK) for f in (lasso, in_catalogue))
    assert ours.depth == in_catalogue(ours.estimate, X, y).solve() >= theirs.depth - 1 / 40
    assert ours.depth > ours.start_depth


def test_the_deepest_fit_stays_in_a_set_with_auxiliary_variables():
    def budgeted(candidate, X, y):
        b, c, t = cp.Variable(2), cp.Variable(), cp.Variable(2)
        constraints = [cp.abs(b) <= t, cp.sum(t) <= 0.3]
        return dm.derive(cp.square(X @ b + c - y), 0, constraints, at={c: candidate[0], b: candidate[1]})

    found = dm.deepest(budgeted, (2.0, np.zeros(2)), X[:, :2], y, **QUICK)
    assert np.abs(found.estimate[1]).sum() <= 0.3 + 1e-12 and found.depth > found.start_depth + 0.2


@pytest.mark.parametrize("loss", [cp.abs, cp.huber, lambda residuals: cp.huber(residuals, 1e-3)])
def test_the_deepest_robust_fit_is_as_deep_as_the_catalogues(loss):
    X, y = regression(np.random.default_rng(1), 150, (1, 2, -1))

    def derived(beta, X, y):
        return dm.derive(loss(X @ cp.Variable(3) - y), at=beta)

    start = np.array([0.5, 2.5, 0.0])
    ours = dm.deepest(derived, start, X, y, **QUICK)
    theirs = dm.deepest(dm.catalog.regression, start, X, y, **QUICK)
    assert ours.result.count >= theirs.result.count - 1


def test_a_chart_keeps_the_faces_and_a_jump_the_constraints():
    b, start = cp.Variable(3, nonneg=True), np.array([0.5, 0, 0.5])
    space = dm.derive(cp.square(X @ b - y), 0, [cp.sum(b) == 1], at=start).space
    chart = space.chart(start)
    assert chart.dimension == 1 and abs(chart.move(np.array([0.1]))[1]) < 1e-15
    jumps = np.array([space.jump(start, np.random.default_rng(seed), None) for seed in range(8)])
    assert jumps.sum(axis=1) == pytest.approx(1) and jumps.min() > -1e-9 and jumps[:, 1].max() > 0.01


def test_evaluate_compare_and_contours_agree_with_the_catalogues_notion():
    candidates = [[0.8, 0, 0.5], [0.5, 0.2, 0], [0, 0, 0]]
    expected = dm.evaluate(in_catalogue, candidates, X, y).tolist()
    assert dm.evaluate(lasso, candidates, X, y).tolist() == expected
    fitters = {"truth": lambda X, y: [0.8, 0, 0.5], "plain": lambda X, y: np.linalg.lstsq(X, y)[0]}
    ours, theirs = (dm.compare(fitters, f, X, y, splits=2, progress=False) for f in (lasso, in_catalogue))
    assert ours.medians == theirs.medians
    grid = {"xlim": (0, 1), "ylim": (-1, 1), "resolution": 3, "progress": False}
    drawn = [dm.plot.contours(f, X[:, :2], y, ax=plt.subplots()[1], **grid) for f in (lasso, in_catalogue)]
    assert np.array_equal(*(ax.collections[0].get_paths()[-1].vertices for ax in drawn))
    plt.close("all")


def test_signs_are_flipped_only_under_an_even_loss():
    def notion(beta, X, y, loss):
        return dm.derive(loss(X @ cp.Variable(3) - y), at=beta)

    options = {"draws": 9, "progress": False}
    ours = dm.depth_test(notion, [0.8, 0, 0.5], X, y, loss=cp.huber, **options)
    assert ours.p_value == dm.depth_test(dm.catalog.regression, [0.8, 0, 0.5], X, y, **options).p_value
    for loss in (lambda r: cp.maximum(r, -3 * r), lambda r: cp.abs(r) + r / 2, cp.logistic):
        with pytest.raises(dm.InputError, match="not an even function"):
            dm.depth_test(notion, [0.8, 0, 0.5], X, y, loss=loss, **options)

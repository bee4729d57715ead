"""The deepest search when the weights move with the candidate, against grids and the true parameter."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import special
from score_samples import LOSSES, draw_responses, losses_in_cvxpy, regression_sample, scores_of

import depthmodel as dm
from depthmodel import catalog

FAST = {"effort": "fast", "progress": False}


def deepest_fit(model, start, X, y, **options):
    return dm.deepest(catalog.regression, start, X, y, LOSSES[model], score_weighted=True, **FAST | options)


def depths_on_a_line(model, slopes, X, y):
    """The depth of each fit with an intercept and one column, by a cut at every sample."""
    scores = scores_of(model, slopes @ X.T, y)[:, X[:, 1].argsort()]
    below = scores.cumsum(axis=1)
    imbalance = np.abs(2 * below - below[:, -1:]).max(axis=1)
    return 0.5 - imbalance / np.abs(scores).sum(axis=1) / 2


@pytest.mark.parametrize("model", LOSSES)
def test_no_point_of_a_fine_grid_is_much_deeper(model):
    X, y, truth = regression_sample(model, 1, 80)
    found = deepest_fit(model, [2, -1], X, y)
    steps = np.linspace(-0.8, 0.8, 120)
    grid = truth + np.stack(np.meshgrid(steps, steps), axis=2).reshape(-1, 2)
    tolerance = 0.012 if model == "quantile" else 0.001
    assert found.depth > depths_on_a_line(model, grid, X, y).max() - tolerance
    # A quantile fit may lie on kinks, which this formula leaves out.
    at_estimate = depths_on_a_line(model, found.estimate[None], X, y)[0]
    assert found.depth == pytest.approx(at_estimate, abs=3 * tolerance)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        ("quantile", [1000, 300, -50], [0, 0, 0]),
        ("poisson", [7, 1, 0], [0, 0, 0]),
        ("bounded", [7, 1, 0], [40, -9, 9]),
        ("logistic", [0.5, 1, -1], [30, -100, 200]),
    ],
)
def test_it_finds_the_data_from_afar(model, truth, start):
    X, _, _ = regression_sample(model, 2, 200, size=3)
    y = draw_responses(model, np.random.default_rng(2), X @ truth)
    assert deepest_fit(model, start, X, y).estimate == pytest.approx(truth, abs=0.5)


@pytest.mark.parametrize("model", ["logistic", "quantile"])
def test_units_and_dependent_columns_do_not_matter(model):
    X, y, truth = regression_sample(model, 3, 200)
    awkward = np.c_[X[:, 0], 2000 + 3 * X[:, 1], 1e-6 * X[:, 1], 0 * y]
    found = deepest_fit(model, np.zeros(4), awkward, y)
    assert found.depth > deepest_fit(model, truth, X, y).depth - 0.01
    assert np.abs(found.estimate * [1, 2000, 1e-6, 1]).max() < 1e4


def test_depths_are_compared_and_not_counts():
    """The total weight of this notion grows without end as the candidate moves away from the data."""

    def expectile(point, x):
        scores = np.where(point > x, 0.2, 0.8) * (point - x)
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(), np.sign(scores)), weights=np.abs(scores)))

    x = np.random.default_rng(4).exponential(size=100)
    found = dm.deepest(expectile, 0.2, x, **FAST)
    assert np.where(found.estimate > x, 0.2, 0.8) @ (found.estimate - x) == pytest.approx(0, abs=0.05)
    assert found.start_depth == pytest.approx(expectile(0.2, x).solve())


def test_weights_that_only_jump_are_followed_without_any_hint():
    def quantile(beta, X, y):
        scores = scores_of("quantile", X @ beta, y)
        margin = dm.inner(dm.Direction(2), dm.outer(X, np.sign(scores)))
        return dm.Problem(dm.Depth(margin, weights=np.abs(scores)))

    X, y, truth = regression_sample("quantile", 5, 300)
    assert dm.deepest(quantile, np.zeros(2), X, y + 50, **FAST).estimate == pytest.approx(
        truth + [50, 0], abs=0.3
    )


def test_outliers_move_it_less_than_maximum_likelihood():
    X, y, truth = regression_sample("bounded", 6, 300)
    y[:15] = 200
    assert deepest_fit("bounded", [2.5, 0], X, y).estimate == pytest.approx(truth, abs=0.2)


def test_a_derived_fit_stays_within_its_constraint():
    X, y, _ = regression_sample("quantile", 7, 100)
    beta = cp.Variable(2)

    def notion(at):
        losses = losses_in_cvxpy("quantile", X @ beta, y)
        return dm.derive(losses, 0, [beta[1] <= 0.7], at=at, score_weighted=True, predictor=X @ beta)

    found = dm.deepest(notion, np.array([-2.0, 0]), **FAST)
    assert found.estimate[1] <= 0.7 and found.depth > notion([0.5, 0.7]).solve() - 0.01


def test_a_sparse_fit_finds_its_support():
    X, _, _ = regression_sample("poisson", 8, 150, size=4)
    y = draw_responses("poisson", np.random.default_rng(8), X @ [1, 0, 1, 0])
    found = deepest_fit("poisson", [0, 1, 0, 1], X, y, nonzeros=3)
    assert found.estimate == pytest.approx([1, 0, 1, 0], abs=0.15)


def test_the_start_is_kept_if_nothing_is_deeper():
    X, y, truth = regression_sample("logistic", 9, 60, size=3)
    with pytest.warns(dm.DepthWarning, match="score_weighted"):
        found = dm.deepest(catalog.regression, truth, X, y, "logistic", **FAST)
    assert found.estimate.tolist() == truth.tolist()
    # Any slope between 2 and 3 is deepest under half-weight ties.
    line = dm.deepest(catalog.regression, [2.01], np.ones(4), [1, 2, 3, 4], phi="half", **FAST)
    assert line.estimate.tolist() == [2.01]


def test_a_tukey_median_stays_the_centroid_of_its_region():
    assert dm.deepest(catalog.halfspace, [2.01], [1, 2, 3, 4], **FAST).estimate.tolist() == [2.5]


def test_the_plain_depth_of_a_median_is_searched_as_well_as_that_of_least_squares():
    X, y, _ = regression_sample("quantile", 10, 40)
    depths = [
        dm.deepest(catalog.regression, [0, 0], X, y, loss, **FAST).depth
        for loss in (dm.losses.Quantile(), None)
    ]
    assert depths[0] == depths[1]


def test_a_shift_of_all_classes_has_no_effect_and_is_not_followed():
    X, _, _ = regression_sample("logistic", 11, 200)
    truth = np.array([[0, 0, 0.5], [0, 1, -1]])
    labels = np.eye(3)[(X @ truth + np.random.default_rng(11).gumbel(size=(200, 3))).argmax(axis=1)]

    def multinomial(B):
        scores = dm.Scores(special.softmax(X @ B, axis=1) - labels)
        return dm.Problem(dm.Depth(dm.inner(dm.Direction((2, 3)), scores.influences(X)), weights=scores))

    found = dm.deepest(multinomial, np.zeros((2, 3)), **FAST)
    assert found.estimate - found.estimate[:, :1] == pytest.approx(truth, abs=0.5)
    assert np.abs(found.estimate).max() < 20 and found.status == "exact"


@pytest.mark.parametrize("seed", range(4))
def test_a_quantile_of_discrete_responses_is_as_deep_as_any_fit_through_two_samples(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(30), rng.integers(4, size=30)]
    y = rng.poisson(1 + X[:, 1])
    pairs = itertools.combinations(np.unique(np.c_[X[:, 1], y], axis=0), 2)
    fits = [np.polyfit(*np.transpose(pair), 1)[::-1].round(14) for pair in pairs if pair[0][0] != pair[1][0]]
    depths = dm.evaluate(catalog.regression, fits, X, y, LOSSES["quantile"], score_weighted=True)
    assert deepest_fit("quantile", [0, 0], X, y, effort="normal").depth >= depths.max() - 1e-9


def test_an_exact_fit_is_found():
    X, _, truth = regression_sample("quantile", 12, 30, size=3)
    assert dm.deepest(catalog.regression, np.zeros(3), X, X @ truth, score_weighted=True, **FAST).depth == 1

"""Score-weighted depths of the catalogue and of a user's notion, against rational arithmetic."""

import inspect

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from pymanopt.manifolds import Euclidean, Sphere
from scipy import stats
from score_samples import (
    LOSSES,
    draw_responses,
    regression_sample,
    scores_of,
    weighted_depth,
    weighted_depth_with_slack,
)

import depthmodel as dm
from depthmodel import catalog

CASES = np.random.default_rng(0).integers(0, 4, 24)


def solved(problem):
    depth = problem.solve()
    assert problem.status == "exact" and problem.result.verify()
    return pytest.approx(depth)


@pytest.mark.parametrize("model", LOSSES)
def test_the_depth_with_case_weights_and_an_intercept(model):
    X, y, truth = regression_sample(model, 1, 24, size=3)
    problem = catalog.regression(
        truth[1:], X[:, 1:], y, LOSSES[model], intercept=truth[0], weights=CASES, score_weighted=True
    )
    assert solved(problem) == weighted_depth(X, scores_of(model, X @ truth, y), CASES)
    assert problem.result.notes == []


@pytest.mark.parametrize("model", LOSSES)
def test_the_truth_is_deep_and_a_shifted_fit_is_not(model):
    X, y, truth = regression_sample(model, 2, 5000)
    depths = [
        catalog.regression(beta, X, y, LOSSES[model], score_weighted=True).solve()
        for beta in (truth, truth - [0.7, 0], truth + [0, 0.7])
    ]
    assert depths[0] > 0.47 and max(depths[1:]) < 0.41


def test_weights_that_span_hundreds_of_digits_keep_the_depth_exact():
    X, y, truth = regression_sample("logistic", 3, 24, size=3)
    for beta in (30 * truth, -200 * truth):
        scores = dm.losses.Logistic().derivative(X @ beta, y)
        depth = catalog.regression(beta, X, y, "logistic", score_weighted=True).solve()
        assert depth == pytest.approx(weighted_depth(X, scores), abs=1e-11)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_lasso_is_shared_out_by_the_scores(sense):
    X, y, _ = regression_sample("poisson", 4, 24)
    beta = np.array([0.0, 1.2])
    problem = catalog.penalized_regression(
        beta, X, y, dm.penalties.Lasso(3), "poisson", sense, weights=CASES, score_weighted=True
    )
    scores = scores_of("poisson", X @ beta, y)
    assert solved(problem) == weighted_depth_with_slack(X, scores, [[-3, 3], [3, 3]], sense, CASES)


def test_the_bounds_of_a_slack_are_those_of_the_plain_depth():
    X, y, _ = regression_sample("logistic", 5, 24)
    beta = np.array([0.0, 1.2])
    scores = scores_of("logistic", X @ beta, y)
    bound = abs(scores.sum())
    sparse = catalog.sparse_regression(beta, X, y, "logistic", "max", score_weighted=True)
    assert solved(sparse) == weighted_depth_with_slack(X, scores, [[-bound, 0], [bound, 0]], "max")
    nonnegative = catalog.nonnegative_regression(beta, X, y, "logistic", "max", score_weighted=True)
    assert solved(nonnegative) == weighted_depth_with_slack(X, scores, [[0, 0], [-1e9, 0]], "max")


def test_each_response_has_rows_of_its_own():
    X, _, _ = regression_sample("poisson", 6, 12)
    B = np.array([[0.5, 1], [0.5, -0.5]])
    Y = draw_responses("poisson", np.random.default_rng(6), X @ B)
    gradients = np.einsum("ij,kl->ikjl", X, np.eye(2)).reshape(24, 4)
    expected = weighted_depth(gradients, scores_of("poisson", X @ B, Y).ravel(), np.repeat(CASES[:12], 2))
    options = {"loss": "poisson", "weights": CASES[:12], "score_weighted": True}
    assert solved(catalog.regression(B, X, Y, **options)) == expected
    assert solved(catalog.regression(B[1:], X[:, 1:], Y, intercept=B[0], **options)) == expected
    assert solved(catalog.reduced_rank_regression(B, X, Y, **options)) == expected


@pytest.mark.parametrize(
    ("loss", "left", "right"),
    [
        (dm.losses.Quantile(0.75), -0.75, 0.25),
        (lambda eta, y: anp.abs(eta - y), -1, 1),
        (dm.losses.Custom(derivative=lambda eta, y: -1.0 * (eta < y)), -1, 0),
        (dm.losses.Custom(derivative=lambda eta, y: 1.0 + (eta > y)), 1, 2),
    ],
)
def test_a_sample_on_a_kink_has_a_row_for_each_slope(loss, left, right):
    """The fit passes through four samples, at one of them only up to rounding and at one exactly at 0."""
    x = np.array([0, 1, 2, 3, 4, 5, 6, -0.5])
    y = np.array([0.1, 0.3, 0.9, 0.7, 0.2, 1.5, 1.0, 0])
    X = np.c_[np.ones(8), x]
    scores = np.r_[left, left, left, left, right, left, right, left, [right] * 4]
    problem = catalog.regression([0.1, 0.2], X, y, loss, score_weighted=True)
    assert solved(problem) == weighted_depth(np.r_[X, X[[0, 1, 3, 7]]], scores)
    assert problem.objective.scores.samples.tolist() == [*range(8), 0, 1, 3, 7]


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_an_exact_fit_under_a_smooth_loss_has_depth_one(loss):
    X = np.c_[np.ones(5), np.arange(5)]
    beta = np.zeros(2) if loss == "poisson" else np.array([0.1, 0.2])
    y = np.ones(5) if loss == "poisson" else [0.1, 0.3, 0.5, 0.7, 0.9]
    assert catalog.regression(beta, X, y, loss, score_weighted=True).solve() == 1


def test_labelled_rows_are_matched_by_name_and_label_the_rows():
    X, y, truth = regression_sample("quantile", 7, 24)
    y[3] = X[3] @ truth
    names = [f"row {index}" for index in range(24)]
    expected = catalog.regression(truth, X, y, LOSSES["quantile"], weights=CASES, score_weighted=True).solve()
    problem = catalog.regression(
        pd.Series(truth, ["one", "x"])[::-1],
        pd.DataFrame(X, names, ["one", "x"]),
        pd.Series(y, names)[::-1],
        LOSSES["quantile"],
        weights=pd.Series(CASES, names).sample(frac=1, random_state=0),
        score_weighted=True,
    )
    assert problem.solve() == expected
    assert list(problem.result.labels) == [*names, "row 3"]


def test_a_notion_of_ones_own_needs_two_lines():
    X, y, truth = regression_sample("logistic", 8, 24)
    scores = dm.Scores(scores_of("logistic", X @ truth, y))
    depth = dm.Depth(dm.inner(dm.Direction(2), scores.influences(X)), weights=scores)
    assert solved(dm.Problem(depth)) == weighted_depth(X, scores_of("logistic", X @ truth, y))


def test_every_notion_with_a_loss_takes_score_weights():
    for name in catalog.__all__:
        parameters = inspect.signature(getattr(catalog, name)).parameters
        assert ("loss" in parameters) == ("score_weighted" in parameters), name


def test_a_riemannian_depth_finds_its_scores_from_the_predictor():
    rng = np.random.default_rng(9)
    Z = rng.normal(size=(24, 3)).round(3)
    y = draw_responses("logistic", rng, 2 * Z[:, 0])

    def loss(axis, z, label):
        return anp.logaddexp(0, 2 * axis @ z) - 2 * label * (axis @ z)

    def declare(**options):
        return catalog.riemannian(
            [1, 0, 0], Z, y, loss=loss, manifold=Sphere(3), score_weighted=True, **options
        )

    problem = declare(predictor=lambda axis, z, label: axis @ z, weights=CASES)
    assert solved(problem) == weighted_depth(Z[:, 1:], scores_of("logistic", 2 * Z[:, 0], y), CASES)
    with pytest.raises(dm.DeclarationError, match="does not go through the predictor"):
        declare(predictor=lambda axis, z, label: axis @ z[::-1])
    with pytest.raises(dm.DeclarationError, match="gradient of zero"):
        declare(predictor=lambda axis, z, label: label * (axis @ z))
    with pytest.raises(dm.InputError, match="Pass predictor="):
        declare()


@pytest.mark.parametrize("mean", [1e-6, 0.3, 4, 250])
def test_the_bounded_poisson_score_has_mean_zero(mean):
    counts = np.arange(1000.0)
    scores = LOSSES["bounded"].derivative(np.full(1000, np.log(mean)), counts)
    assert abs(scores @ stats.poisson.pmf(counts, mean)) < 1e-13 and np.abs(scores).max() <= 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.losses.Quantile(1), "level"),
        (lambda: dm.losses.Poisson(bounded="yes"), "True or False"),
        (lambda: catalog.regression(0, [1, 2], [1, 2.5], LOSSES["bounded"]), "whole counts"),
        (lambda: catalog.regression(0, [1, 2], [1, 2], score_weighted="no"), "True or False"),
        (lambda: catalog.regression(0, [1, 2], [1, 2], weights=[1, -1], score_weighted=True), "negative"),
        (lambda: catalog.regression(0, [1, 2], [1, 2], weights=[1], score_weighted=True), "sizes equal"),
        (lambda: dm.Scores([1e308, 1e308]), "overflows"),
        (lambda: dm.Scores([1, np.nan]), "scores"),
        (lambda: dm.Scores(1.0), "one row per sample"),
        (lambda: dm.Scores([1, 2], [1, 2, 3]), "shape of the scores"),
        (lambda: dm.Scores([1, 2]).influences(np.ones((3, 2))), "sizes equal"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dm.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "check_loss",
    [
        lambda r: anp.maximum(0.2 * r, -0.8 * r),
        lambda r: anp.where(r > 0, 0.2 * r, -0.8 * r),
        lambda r: anp.where(r >= 0, 0.2 * r, -0.8 * r),
    ],
)
@pytest.mark.parametrize("fit", [0.0, 1.0])
def test_a_riemannian_depth_has_both_slopes_however_its_kink_is_written(check_loss, fit):
    y = fit + np.array([-1.0, 0, 0, 0, 1])
    options = {"loss": lambda q, y: check_loss(q[0] - y), "predictor": lambda q, y: q[0]}
    problem = catalog.riemannian([fit], y, manifold=Euclidean(1), score_weighted=True, **options)
    assert solved(problem) == weighted_depth(np.ones((8, 1)), np.repeat([0.2, -0.8], 4))


@pytest.mark.parametrize("score_weighted", [False, True])
def test_the_jump_at_a_kink_is_not_taken_for_a_rounding_error(score_weighted):
    """Such an error would hide the gradient off the support, which bounds the slack."""
    X = np.array([[1, 1], [1, 2], [1, -1], [1, 3], [1, -2]])
    problem = catalog.sparse_regression(
        [1, 0], X, [2, 1, 1, 1, 1], LOSSES["quantile"], score_weighted=score_weighted
    )
    assert problem.constraints[1].args[1].value == 0.75


def test_a_plain_sample_on_a_kink_has_the_margin_of_the_penalty():
    penalty = dm.penalties.Lasso(0.5)
    problem = catalog.penalized_regression(1, np.ones(4), [1, 1, 0, 2], penalty, dm.losses.Quantile())
    assert solved(problem) == 0.25


def test_labelled_weights_in_another_order_than_unlabelled_scores_are_refused():
    X = pd.DataFrame({"x": [1.0, 2, 3]}, list("abc"))
    with pytest.raises(dm.InputError, match="different orders"):
        dm.Scores([1, -1, 1], weights=pd.Series([1, 2, 3], list("cba"))).influences(X)

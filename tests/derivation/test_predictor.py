"""Derived depths under score weights, against rational arithmetic and the catalogue."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import special
from score_samples import (
    losses_in_cvxpy,
    regression_sample,
    scores_of,
    weighted_depth,
    weighted_depth_with_slack,
)

import depthmodel as dm

MODELS = ["logistic", "quantile", "poisson"]
CASES = np.random.default_rng(0).integers(1, 4, 20)


def derived(losses, predictor, at, *rest, **options):
    problem = dm.derive(losses, *rest, at=at, score_weighted=True, predictor=predictor, **options)
    depth = problem.solve()
    assert problem.result.verify()
    return pytest.approx(depth)


def by_class(X, n_classes):
    """The gradient of each entry of ``X @ B``, in the order of the samples and then of the classes."""
    return np.einsum("ij,kl->ikjl", X, np.eye(n_classes)).reshape(len(X) * n_classes, -1)


@pytest.mark.parametrize("model", MODELS)
def test_an_intercept_case_weights_and_mixed_units(model):
    X, y, truth = regression_sample(model, 1, 20, size=3)
    units = np.array([1e-6, 1e7])
    beta = cp.Variable(2)
    intercept = cp.Variable()
    eta = (X[:, 1:] * units) @ beta + intercept
    at = {beta: truth[1:] / units, intercept: truth[0]}
    expected = weighted_depth(X, scores_of(model, X @ truth, y), CASES)
    assert derived(losses_in_cvxpy(model, eta, y), eta, at, weights=CASES) == expected


@pytest.mark.parametrize("model", MODELS)
def test_a_penalty_and_a_constraint(model):
    X, y, _ = regression_sample(model, 2, 20)
    at = np.array([0.0, 1.0])
    beta = cp.Variable(2)
    losses = losses_in_cvxpy(model, X @ beta, y)
    scores = scores_of(model, X @ at, y)
    for sense in ("min", "max"):
        expected = weighted_depth_with_slack(X, scores, [[-2, 3], [2, 3]], sense, CASES)
        penalty = 2 * cp.norm1(beta) + cp.sum_squares(beta) / 2
        assert derived(losses, X @ beta, at, penalty, slack=sense, weights=CASES) == expected
    expected = weighted_depth_with_slack(X, scores, [[0, 0], [0, 1e9]], "max")
    assert derived(losses, X @ beta, at, 0, [beta[1] <= 1]) == expected


def test_the_optimum_of_a_quantile_regression_has_both_slopes_on_its_kinks():
    X, y, _ = regression_sample("quantile", 3, 21, size=3)
    beta = cp.Variable(3)
    losses = losses_in_cvxpy("quantile", X @ beta, y)
    cp.Problem(cp.Minimize(cp.sum(losses))).solve(cp.CLARABEL)
    on_kink = np.abs(X @ beta.value - y) < 1e-6
    scores = np.r_[np.where(on_kink, -0.75, scores_of("quantile", X @ beta.value, y)), [0.25] * 3]
    assert derived(losses, X @ beta, None) == weighted_depth(np.r_[X, X[on_kink]], scores)


def test_a_hinge_that_hides_the_predictor_in_its_design():
    X = np.c_[np.ones(8), [-2, -1, -1, 0, 0.5, 1, 2, 3]]
    labels = np.array([-1, -1, 1, -1, 1, 1, -1, 1])
    beta = cp.Variable(2)
    losses = cp.pos(1 - (labels[:, None] * X) @ beta)
    # Samples 1 and 5 have the margin 1, and so the slopes 0 and minus their label.
    scores = -labels * (labels * X[:, 1] <= 1)
    assert derived(losses, X @ beta, [0, 1]) == weighted_depth(X, scores)


@pytest.mark.parametrize("has_reference_class", [False, True])
def test_each_class_has_rows_of_its_own(has_reference_class):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(9, 1)).round(2)
    labels = np.eye(3)[rng.integers(3, size=9)]
    at = np.array([[0, 0.5, -1]])
    gradients = by_class(x, 3)
    if has_reference_class:
        B = cp.Variable((1, 2))
        eta = cp.hstack([np.zeros((9, 1)), x @ B])
    else:
        B = cp.Variable((1, 3))
        eta = x @ B
    losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(labels, eta), axis=1)
    scores = special.softmax(x @ at, axis=1) - labels
    assert derived(losses, eta, at[:, -B.size :]) == weighted_depth(gradients[:, -B.size :], scores.ravel())


def test_kinks_in_several_responses_agree_with_the_catalogue():
    rng = np.random.default_rng(5)
    X = np.c_[np.ones(10), rng.integers(-3, 4, 10)]
    at = np.array([[1.0, 0], [1, -1]])
    Y = X @ at + rng.integers(-2, 3, (10, 2))
    B = cp.Variable((2, 2))
    expected = dm.catalog.regression(at, X, Y, dm.losses.Quantile(0.75), score_weighted=True)
    assert len(expected.objective.scores.samples) > 20
    assert derived(losses_in_cvxpy("quantile", X @ B, Y), X @ B, at) == expected.solve()


@pytest.mark.parametrize("norm", [2, "inf"])
def test_a_kink_that_joins_the_responses_has_the_one_sided_partial_slopes(norm):
    x = np.array([[1.0], [2], [-1], [3], [1], [-2]])
    Y = np.array([[1, 2], [5, 0], [3, 1], [-1, 3], [4, 6], [-5, 0]])
    B = cp.Variable((1, 2))
    residuals = (x @ [[1, 2]] - Y)[1:]
    smooth = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
    if norm == "inf":
        smooth = np.sign(residuals) * (np.abs(residuals) == 4)
    scores = np.r_[-1, -1, smooth.ravel(), 1, 1]
    expected = weighted_depth(by_class(x[[0, 1, 2, 3, 4, 5, 0]], 2), scores)
    assert derived(cp.norm(x @ B - Y, norm, axis=1), x @ B, [[1, 2]]) == expected


@pytest.mark.parametrize("model", MODELS)
def test_a_row_of_zeros_keeps_its_weight(model):
    X, y, truth = regression_sample(model, 6, 20)
    X[:3] = 0
    beta = cp.Variable(2)
    expected = weighted_depth(X, scores_of(model, X @ truth, y))
    assert derived(losses_in_cvxpy(model, X @ beta, y), X @ beta, truth) == expected


def test_more_predictors_than_coefficients():
    """In a conditional logit, each alternative has its own row of the design."""
    rng = np.random.default_rng(7)
    prices = rng.normal(size=(8, 3)).round(2)
    chosen = np.eye(3)[rng.integers(3, size=8)]
    beta = cp.Variable()
    eta = prices * beta
    losses = cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(chosen, eta), axis=1)
    scores = special.softmax(-0.5 * prices, axis=1) - chosen
    assert derived(losses, eta, -0.5) == weighted_depth(prices.reshape(-1, 1), scores.ravel())


def test_an_exact_fit_has_depth_one():
    X = np.c_[np.ones(4), np.arange(4)]
    beta = cp.Variable(2)
    assert derived(cp.square(X @ beta - [0.1, 0.3, 0.5, 0.7]), X @ beta, [0.1, 0.2]) == 1


def test_the_scores_follow_a_parameter():
    X, y, truth = regression_sample("poisson", 8, 20)
    beta = cp.Variable(2)
    offset = cp.Parameter(value=0.0)
    eta = X @ beta + offset
    problem = dm.derive(losses_in_cvxpy("poisson", eta, y), at=truth, score_weighted=True, predictor=eta)
    offset.value = 0.5
    assert problem.solve() == pytest.approx(weighted_depth(X, scores_of("poisson", X @ truth + 0.5, y)))


def test_a_wrong_predictor_is_refused_by_name():
    X, y, truth = regression_sample("logistic", 9, 20, size=3)
    with_zero_row = X * (np.arange(20) > 0)[:, None]
    beta = cp.Variable(3)
    losses = losses_in_cvxpy("logistic", X @ beta, y)
    wrong = [
        (losses, None, "needs the predictor"),
        (losses, X @ truth, "needs the predictor"),
        (losses, X[::-1] @ beta, "does not go through the predictor"),
        (losses, X[:, 1:] @ beta[1:], "does not go through the predictor"),
        (losses + cp.sum_squares(beta), X @ beta, "does not go through the predictor"),
        (losses, with_zero_row @ beta, "gradient of zero"),
        (losses, cp.exp(X @ beta), "not real and affine"),
        (losses, X[1:] @ beta, "one row per sample"),
        (losses, X @ cp.Variable(3), "not in the variables of the losses"),
    ]
    for terms, predictor, message in wrong:
        with pytest.raises(dm.DeclarationError, match=message):
            dm.derive(terms, at=truth, score_weighted=True, predictor=predictor)

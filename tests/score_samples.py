"""Regressions with skewed scores, and their score-weighted depths by rational arithmetic."""

import cvxpy as cp
import numpy as np
from oracles import count_with_vertices, exact, least_count
from scipy import special, stats

import depthmodel as dm

LOSSES = {
    "logistic": dm.losses.Logistic(),
    "quantile": dm.losses.Quantile(0.75),
    "poisson": dm.losses.Poisson(),
    "bounded": dm.losses.Poisson(bounded=True),
}


def draw_responses(model, rng, eta):
    if model == "logistic":
        return 1.0 * (rng.random(eta.shape) < special.expit(eta))
    if model == "quantile":
        return eta + rng.normal(size=eta.shape) - stats.norm.ppf(0.75)
    return 1.0 * rng.poisson(np.exp(eta))


def regression_sample(model, seed, n, size=2):
    """Return a design with an intercept and three decimals, responses, and the true coefficients."""
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(n), rng.normal(size=(n, size - 1)).round(3)]
    truth = np.array([0.5, 1, -0.75, 0.25])[:size]
    return X, draw_responses(model, rng, X @ truth), truth


def scores_of(model, eta, y):
    if model == "logistic":
        return special.expit(eta) - y
    if model == "quantile":
        return np.where(eta > y, 0.25, -0.75)
    if model == "poisson":
        return np.exp(eta) - y
    return 0.5 - (stats.poisson.cdf(y - 1, np.exp(eta)) + stats.poisson.cdf(y, np.exp(eta))) / 2


def losses_in_cvxpy(model, eta, y):
    if model == "quantile":
        return cp.maximum(0.25 * (eta - y), 0.75 * (y - eta))
    if model == "logistic":
        return cp.logistic(eta) - cp.multiply(y, eta)
    return cp.exp(eta) - cp.multiply(y, eta)


def weighted_depth(gradients, scores, cases=1.0):
    """The depth of the rows ``sign(score) * gradient`` under the weights ``cases * abs(score)``."""
    weights = cases * np.abs(scores)
    return least_count(exact(np.sign(scores)[:, None] * gradients), weights) / weights.sum()


def weighted_depth_with_slack(gradients, scores, vertices, sense, cases=1.0):
    """The same with a slack in the hull of some vertices, which the rows share by their weights."""
    weights = cases / np.mean(cases) * np.abs(scores)
    rows = exact(np.sign(scores)[:, None] * gradients)
    shifts = exact(np.asarray(vertices) / weights.sum())
    return count_with_vertices(rows, shifts, sense, weights) / weights.sum()

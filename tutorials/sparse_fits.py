"""The five sparse estimators of the Boston tutorial, each at a given support size.

Every ``fit(X, y, q)`` returns ``(beta, intercept)`` with exactly ``q`` nonzero coefficients. A penalised
estimator has no such parameter, so it is the last point of its path with ``q`` nonzeros; if the path
skips that size, it is the first larger one, cut to its ``q`` largest.
"""

import functools
import warnings

import numpy as np
from skglm import GeneralizedLinearEstimator
from skglm.penalties import SCAD
from skglm.solvers import AndersonCD
from sklearn.linear_model import QuantileRegressor, lars_path

TRIMMED = 0.25


def keep_largest(values, count):
    """Set all but the `count` largest entries to zero."""
    return np.where(np.argsort(np.argsort(-np.abs(values))) < count, values, 0.0)


def at_size(path, q):
    """Pick from a path of ``(beta, intercept)`` that runs from sparse to dense."""
    sizes = np.array([np.count_nonzero(beta) for beta, _ in path])
    beta, intercept = path[np.flatnonzero(sizes == q)[-1] if q in sizes else np.flatnonzero(sizes > q)[0]]
    return keep_largest(beta, q), intercept


def from_path(compute):
    """Turn a path into a fit, computing the path once per training sample."""
    paths = {}

    @functools.wraps(compute)
    def fit(X, y, q):
        if (key := X.tobytes() + y.tobytes()) not in paths:
            paths[key] = compute(X, y)
        return at_size(paths[key], q)

    return fit


def lasso(X, y, q):
    """scikit-learn's exact lasso path."""
    with warnings.catch_warnings(action="ignore"):
        coefficients = lars_path(X - X.mean(axis=0), y - y.mean(), method="lasso")[2].T
    coefficients[np.abs(coefficients) < 1e-12] = 0
    return at_size([(beta, (y - X @ beta).mean()) for beta in coefficients], q)


@from_path
def scad(X, y):
    """skglm's coordinate descent with a = 3.7, on a grid of penalties."""
    largest = np.abs(X.T @ (y - y.mean())).max() / len(y)
    model, path = GeneralizedLinearEstimator(solver=AndersonCD(tol=1e-7, warm_start=True)), []
    for alpha in largest * np.geomspace(1, 1e-3, 40):
        model.penalty = SCAD(alpha, 3.7)
        model.fit(X, y)
        path.append((model.coef_.copy(), float(model.intercept_)))
    return path


@from_path
def quantile_scad(X, y):
    """Median regression under SCAD.

    Unlike rqPen, which iterates at each penalty, this takes one linear approximation of SCAD, at the
    unpenalised fit. Each step is then a weighted lasso for scikit-learn's `QuantileRegressor`.
    """
    pilot, path = QuantileRegressor(alpha=0).fit(X, y).coef_, []
    for alpha in np.geomspace(0.08, 0.001, 18):
        weights = np.clip((3.7 - np.abs(pilot) / alpha) / 2.7, 1e-4, 1)
        model = QuantileRegressor(alpha=alpha).fit(X / weights, y)
        beta = model.coef_ / weights
        path.append((beta * (np.abs(beta) > 1e-6), float(model.intercept_)))
    return [*path, (pilot, float(np.median(y - X @ pilot)))]


def sparse_lts(X, y, q):
    """The lasso on the best-fitting three quarters of the samples.

    Unlike robustHD's sparseLTS, it has 4 starts and not 500, fixes the support size and not the
    penalty, and has no reweighting step.
    """
    rng, kept, trials = np.random.default_rng(0), int((1 - TRIMMED) * len(y)), []
    for start in range(4):
        rows = rng.choice(len(y), max(len(y) // 4, 3 * X.shape[1]) if start else len(y), replace=False)
        for _ in range(6):
            beta, intercept = lasso(X[rows], y[rows], q)
            squares = (y - X @ beta - intercept) ** 2
            rows = squares.argsort()[:kept]
        trials.append((squares[rows].sum(), start, (beta, intercept)))
    return min(trials)[2]


def piq(X, y, q):
    """Least squares with sparse coefficients and a sparse vector of outlying shifts.

    The two counts tighten as it runs, as in progressive iterative quantile thresholding. The linear
    schedule, the quarter of outliers and the final refits are this file's choices, and it has no ridge.
    """
    n, p = X.shape
    design, beta, shifts = X - X.mean(axis=0), np.zeros(p), np.zeros(n)
    rate = 1 / np.linalg.norm(design, 2) ** 2
    for progress in np.minimum(np.linspace(0, 1.5, 600), 1):
        target = y - shifts - (y - shifts).mean()
        beta = keep_largest(beta + rate * design.T @ (target - design @ beta), round(p - progress * (p - q)))
        shifts = keep_largest(y - design @ beta - (y - shifts).mean(), round(progress * TRIMMED * n))
    support, clean = np.flatnonzero(beta), shifts == 0
    for _ in range(5):
        *beta[support], intercept = np.linalg.lstsq(
            np.c_[X[clean][:, support], np.ones(clean.sum())], y[clean]
        )[0]
        clean = keep_largest(y - X @ beta - intercept, round(TRIMMED * n)) == 0
    return beta, intercept


ESTIMATORS = {"Lasso": lasso, "SCAD": scad, "S-LTS": sparse_lts, "Q-SCAD": quantile_scad, "PIQ": piq}

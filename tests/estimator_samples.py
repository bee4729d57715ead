"""Estimators as their users write them, each with the depth of its clean optimum derived by hand."""

import cvxpy as cp
import numpy as np

import depthmodel as dm

ZERO = 1e-7  # These fits are solved to about 1e-11.


def fit(losses, penalty, constraints, solver="CLARABEL", **options):
    problem = cp.Problem(cp.Minimize(cp.sum(losses) + penalty), constraints)
    problem.solve(solver, **options)
    assert problem.status == "optimal"


def fit_precisely(*model):
    fit(*model, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def regression(rng, n=50, beta=(1.5, 0, -1, 0)):
    X = rng.normal(size=(n, len(beta)))
    return X, X @ beta + rng.standard_t(4, n)


def with_box(v, T, A, signs, lam):
    """The slack is ``A.T @ s``, with ``s`` fixed where there is a sign and else within `lam`."""
    margin, constraints = dm.inner(v, T) + dm.inner(v, A.T @ (lam * signs)) / len(T), []
    if not signs.all():
        s = cp.Variable(int(np.sum(signs == 0)))
        margin, constraints = margin + dm.inner(v, A[signs == 0].T @ s) / len(T), [cp.abs(s) <= lam]
    return dm.Depth(margin, slack="max"), constraints


def signs_of(values):
    return np.sign(values) * (np.abs(values) > ZERO)


def lasso(rng):
    (X, y), b = regression(rng), cp.Variable(4)

    def by_hand():
        T = X * (X @ b.value - y)[:, None]
        return dm.Problem(*with_box(dm.Direction(4), T, np.eye(4), signs_of(b.value), 12))

    return (cp.square(X @ b - y) / 2, 12 * cp.norm1(b), []), by_hand


def svm(rng):
    X, w, c = rng.normal(size=(60, 2)), cp.Variable(2), cp.Variable()
    y = np.sign(X @ [1, -1] + 0.4 + rng.normal(size=60))

    def by_hand():
        gaps, slopes = 1 - y * (X @ w.value + c.value), -y[:, None] * np.column_stack([X, np.ones(60)])
        v, shares = dm.Direction(3), cp.Variable(60)
        margin = dm.inner(v, cp.diag(shares) @ slopes) + dm.inner(v, np.r_[w.value, 0] / 60)
        bounds = [shares >= 1.0 * (gaps > ZERO), shares <= 1.0 * (gaps >= -ZERO)]
        return dm.Problem(dm.Depth(margin, slack="max"), bounds)

    return (cp.pos(1 - cp.multiply(y, X @ w + c)), cp.sum_squares(w) / 2, []), by_hand


def quantile_regression(rng):
    (X, y), b = regression(rng, beta=(1, -1, 0.5)), cp.Variable(3)

    def by_hand():
        signs = signs_of(y - X @ b.value)
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(3), -X * (signs * (0.5 - 0.2 * signs))[:, None])))

    return (0.5 * cp.abs(y - X @ b) - 0.2 * (y - X @ b), 0, [b <= 10]), by_hand


def trend_filter(rng):
    """Five knots of a trend, each observed twelve times."""
    X, b, D = np.repeat(np.eye(5), 12, axis=0), cp.Variable(5), np.diff(np.eye(5), 2, axis=0)
    y = X @ [0, 1, 2, 1, 0] + rng.normal(size=60)

    def by_hand():
        T = X * (X @ b.value - y)[:, None]
        return dm.Problem(*with_box(dm.Direction(5), T, D, signs_of(D @ b.value), 3))

    return (cp.square(X @ b - y) / 2, 3 * cp.norm1(cp.diff(b, 2)), []), by_hand


def isotonic(rng):
    y, b = np.arange(8) + 1.5 * rng.normal(size=8), cp.Variable(8)

    def by_hand():
        v, residuals = dm.Direction(8), (b.value - y) * (signs_of(b.value - y) != 0)
        normals = np.diff(np.eye(8), axis=0)[signs_of(np.diff(b.value)) == 0]
        return dm.Problem(
            dm.Depth(dm.inner(v, np.diag(residuals))), [normals @ v >= 0] if len(normals) else []
        )

    return (cp.square(b - y), 0, [cp.diff(b) >= 0]), by_hand


def portfolio(rng):
    R, w = 0.02 * rng.normal(size=(80, 4)) + [0.004, 0.003, -0.01, 0.002], cp.Variable(4, nonneg=True)

    def by_hand():
        v, T = dm.Direction(4), R * (20 * R @ w.value - 1)[:, None]
        normals = np.vstack([np.eye(4)[w.value < ZERO], -np.eye(4)[w.value > 0.45 - ZERO], np.zeros(4)])
        return dm.Problem(dm.Depth(dm.inner(v, T)), [cp.sum(v) == 0, normals @ v >= 0])

    return (10 * cp.square(R @ w) - R @ w, 0, [cp.sum(w) == 1, w <= 0.45]), by_hand


def graphical_lasso(rng):
    Z, S = rng.normal(size=(30, 3)) @ [[1, 0.8, 0], [0, 1, 0], [0, 0, 1]], cp.Variable((3, 3), PSD=True)
    off = 1 - np.eye(3)

    def by_hand():
        first, second = np.triu_indices(3)
        T = (Z[:, first] * Z[:, second] - np.linalg.inv(S.value)[first, second]) * (1 + off[first, second])
        A = 2 * np.eye(6)[first < second]
        return dm.Problem(*with_box(dm.Direction(6), T, A, signs_of(S.value[np.triu_indices(3, 1)]), 8))

    losses = cp.sum(cp.multiply(Z @ S, Z), axis=1) - cp.log_det(S)
    return (losses, 8 * cp.sum(cp.abs(cp.multiply(off, S))), []), by_hand


ESTIMATORS = {
    lasso: ["CLARABEL", "OSQP", "SCS", "HIGHS"],
    svm: ["CLARABEL", "OSQP", "SCS"],
    quantile_regression: ["CLARABEL", "SCS", "HIGHS"],
    trend_filter: ["CLARABEL", "OSQP", "SCS"],
    isotonic: ["CLARABEL", "OSQP", "SCS", "HIGHS"],
    portfolio: ["CLARABEL", "OSQP", "SCS"],
    graphical_lasso: ["CLARABEL", "SCS"],
}

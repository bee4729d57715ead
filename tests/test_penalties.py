import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from catalog_samples import X, y

import depthmodel as dm
from depthmodel import catalog, penalties

SIZES = np.array([0.3, 1.2, 2.5, 6.0])
VALUES = {
    penalties.Lasso(1.5): lambda t: 1.5 * t,
    penalties.ElasticNet(1.5, 0.4): lambda t: 1.5 * t + 0.2 * t**2,
    penalties.L0(1.5): lambda t: 1.5**2 / 2 * (t > 0),
    penalties.HardRidge(1.5, 0.4): lambda t: 1.5**2 / 2.8 * (t > 0) + 0.2 * t**2,
    penalties.MCP(1.5, 3): lambda t: np.where(t < 4.5, 1.5 * t - t**2 / 6, 3.375),
    penalties.SCAD(1, 3.7): lambda t: np.where(
        t < 1, t, (7.4 * np.minimum(t, 3.7) - np.minimum(t, 3.7) ** 2 - 1) / 5.4
    ),
    penalties.Bridge(1.5, 0.3): lambda t: 1.5 * t**0.3,
}


@pytest.mark.parametrize("penalty", VALUES, ids=repr)
def test_the_gradient_and_the_threshold_follow_from_the_values_of_a_penalty(penalty):
    value, grid = VALUES[penalty], np.linspace(0, 10, 20_001)
    assert penalty.gradient(-SIZES) == pytest.approx(
        (value(SIZES - 1e-6) - value(SIZES + 1e-6)) / 2e-6, abs=1e-6
    )
    below, above = (
        ((grid - factor * penalty.threshold) ** 2 / 2 + value(grid)).argmin() for factor in (0.99, 1.01)
    )
    assert below == 0 < above


def test_a_thresholding_rule_induces_its_penalty():
    firm = penalties.Thresholding(1.5, lambda t, lam: min(t, max(t - lam, 0) * 1.5))
    assert firm.threshold == pytest.approx(1.5)
    assert firm.gradient(SIZES) == pytest.approx(penalties.MCP(1.5, 3).gradient(SIZES))
    soft = penalties.Thresholding(4, lambda t, lam: max(t - lam, 0))
    depths = [catalog.penalized_regression([1, 0, 0.7], X, y, p).solve() for p in (soft, penalties.Lasso(4))]
    assert depths[0] == depths[1] > 0


def equation_gap(problem):
    """The least, over unit directions, of the mean margin under a defending slack.

    It is negative exactly if no feasible slack makes the influences sum to zero.
    """
    depth = dm.Depth(problem.objective.margin, dm.phi.Custom(lambda t: t, monotone=True), "max")
    return dm.Problem(depth, problem.constraints).solve(effort="fast")


def outside_fits(X, y):
    import skglm
    from sklearn import linear_model

    n, tight = len(X), {"tol": 1e-12, "max_iter": 100_000}
    yield linear_model.Lasso(0.05, **tight).fit(X, y), y, {"penalty": penalties.Lasso(0.05 * n)}
    yield (
        linear_model.ElasticNet(0.1, l1_ratio=0.6, **tight).fit(X, y),
        y,
        {"penalty": penalties.ElasticNet(0.06 * n, 0.04 * n)},
    )
    for theirs, ours in (
        (skglm.penalties.MCPenalty(0.05, 3), penalties.MCP(0.05, 3)),
        (skglm.penalties.SCAD(0.05, 3.7), penalties.SCAD(0.05, 3.7)),
    ):
        fit = skglm.GeneralizedLinearEstimator(
            penalty=theirs, solver=skglm.solvers.AndersonCD(tol=1e-10)
        ).fit(X, y)
        # Their loss is a mean, which is our sum on data divided by the root of n.
        yield fit, y, {"penalty": ours, "scale": n**-0.5}
    groups = [[0, 1, 2], [3, 4], [5, 6, 7], [8, 9], [10, 11, 12]]
    yield (
        skglm.GroupLasso(groups, alpha=0.2, tol=1e-10).fit(X, y),
        y,
        {"penalty": penalties.GroupLasso(0.2 * n, groups)},
    )
    fit = skglm.SparseLogisticRegression(alpha=0.03, tol=1e-10).fit(X, y > 0)
    yield fit, y > 0, {"penalty": penalties.Lasso(0.03 * n), "loss": "logistic"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_outside_estimates_solve_the_slacked_equation(boston):
    X, y = boston
    for fit, response, options in outside_fits(X, y + 1):
        beta, scale = np.ravel(fit.coef_), options.pop("scale", 1)
        assert 0 < np.count_nonzero(beta) < 13
        gaps = [
            equation_gap(
                catalog.penalized_regression(
                    factor * beta,
                    X * scale,
                    response * scale,
                    intercept=np.ravel(fit.intercept_) * scale,
                    **options,
                )
            )
            / scale**2
            for factor in (1, 1.1)
        ]
        assert gaps[0] > -1e-7 and gaps[1] < -1e-3, options


def test_other_estimates_solve_their_slacked_equations(boston):
    import cvxpy as cp

    X, Y = boston[0][:, :5], np.c_[boston[1], boston[0][:, 9:12]]
    least_squares = np.linalg.lstsq(X, Y)[0]
    axes = np.linalg.svd(X @ least_squares, full_matrices=False).Vh[:2]
    nuclear = cp.Variable((5, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(X @ nuclear - Y) / 2 + 90 * cp.normNuc(nuclear))).solve(
        solver=cp.CLARABEL
    )
    subset = np.r_[np.linalg.lstsq(X[:, :3], Y[:, 0])[0], 0, 0]
    for declare, estimate in (
        (lambda b: catalog.nonnegative_regression(b, X, Y[:, 0]), scipy.optimize.nnls(X, Y[:, 0])[0]),
        (lambda b: catalog.sparse_regression(b, X, Y[:, 0]), subset),
        (lambda b: catalog.reduced_rank_regression(b, X, Y), least_squares @ axes.T @ axes),
        (
            lambda b: catalog.reduced_rank_regression(b, X, Y, penalty=penalties.Nuclear(90), rank_tol=1e-4),
            nuclear.value,
        ),
    ):
        assert equation_gap(declare(estimate)) > -1e-4 and equation_gap(declare(1.1 * estimate)) < -1e-2


def test_groups_of_one_are_the_plain_penalties():
    for grouped, single in (
        (penalties.GroupLasso(4, "abc"), penalties.Lasso(4)),
        (penalties.GroupL0(4, [0, 1, 2]), penalties.L0(4)),
    ):
        depths = [
            catalog.penalized_regression([1, 0, 0], X, y, p, slack="max").solve() for p in (grouped, single)
        ]
        assert depths[0] == depths[1] > 0

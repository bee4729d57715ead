import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from catalog_samples import BETA, B, X, Y, y
from oracles import box_vertices, count_of, count_with_vertices, exact, least_count, sphere_grid

import depthmodel as dm
from depthmodel import catalog, penalties


@pytest.mark.parametrize("slack", ["min", "max"])
@pytest.mark.parametrize("intercept", [None, 0.1])
def test_without_a_boundary_the_slacked_depths_are_regression_depth(slack, intercept):
    expected = catalog.regression(BETA, X, y, intercept=intercept).solve()
    for notion in (catalog.nonnegative_regression, catalog.sparse_regression):
        assert notion(BETA, X, y, slack=slack, intercept=intercept).solve() == expected
    assert (
        catalog.penalized_regression(BETA, X, y, penalties.L0(3), slack=slack, intercept=intercept).solve()
        == expected
    )
    full = catalog.reduced_rank_regression(B[:2], X[:, :2], Y, slack)
    assert full.solve() == catalog.regression(B[:2], X[:, :2], Y).solve() and full.details["rank"] == 2


@pytest.mark.parametrize("slack", ["min", "max"])
def test_slacked_depths_equal_a_count_over_the_vertices_of_the_slack(slack):
    design, response, beta = (
        np.rint(4 * X[:16]).astype(int),
        np.rint(4 * y[:16]).astype(int),
        np.array([1, 0, 0]),
    )
    T = 16 * design * (design @ beta - response)[:, None]
    bound = int(np.abs(T.sum(axis=0)[1:]).max()) // 16
    expected = count_with_vertices(T, box_vertices([0, bound, bound]), slack)
    assert count_of(catalog.sparse_regression(beta, design, response, slack=slack)) == expected
    expected = count_with_vertices(T + [30 + 5, 0, 0], box_vertices([0, 30, 30]), slack)
    penalty = penalties.ElasticNet(30, 5)
    assert count_of(catalog.penalized_regression(beta, design, response, penalty, slack=slack)) == expected


def test_the_sparse_depth_under_a_sigmoid_equals_its_formula():
    beta, design, U = np.array([1.0, 0]), X[:, :2], sphere_grid(2)
    T = design * (design @ beta - y)[:, None]
    for rho in (None, 3.0):
        scale = rho or np.linalg.norm(design, 2) ** 2
        margins = (U @ T.T - np.abs(U[:, 1:]) * abs(T[:, 1].mean())) / scale
        expected = scipy.special.expit(margins).mean(axis=1).min()
        assert catalog.sparse_regression(beta, design, y, phi="sigmoid", rho=rho).solve() == pytest.approx(
            expected, abs=1e-7
        )


def test_a_zero_coefficient_gives_depth_zero_unless_the_slack_is_maximised():
    with pytest.warns(dm.DepthWarning, match="unbounded") as caught:
        assert catalog.nonnegative_regression([1, 0, 0.7], X, y).solve() == 0
    assert len(caught) == 1
    expected = least_count(exact(X * (X @ [1, 0, 0.7] - y)[:, None]), walls=[[0, -1, 0]])
    assert count_of(catalog.nonnegative_regression([1, 0, 0.7], X, y, slack="max")) == expected

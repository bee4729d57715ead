"""Offsets in a margin, and the manual's three recent depths against their definitions."""

import re
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracles import sphere_grid
from scipy.optimize import linprog

import depthmodel as dm

RNG = np.random.default_rng(0)
T, B = RNG.normal(size=(25, 2)), RNG.normal(size=25) / 2
CIRCLE = sphere_grid(2)


def least_share(offset, rows=T):
    return (CIRCLE @ rows.T + offset >= 0).mean(axis=1).min()


def solve(add, constraints=(), slack="min", rows=T):
    problem = dm.Problem(dm.Depth(add(dm.inner(dm.Direction(2), rows)), slack=slack), constraints)
    problem.solve()
    assert problem.status == "exact" and problem.result.verify()
    return problem.value


@pytest.mark.parametrize(
    ("add", "offset"),
    [
        (lambda m: m + 0.3, 0.3),
        (lambda m: 0.3 + m, 0.3),
        (lambda m: B + m - 0.1, B - 0.1),
        (lambda m: dm.data(B) + m, B),
        (lambda m: m + B[:, None], B),
        (lambda m: (m / 2 - B) * 2, -2 * B),
        (lambda m: m + cp.Parameter(25, value=B), B),
    ],
)
def test_each_way_to_write_an_offset(add, offset):
    assert solve(add) == least_share(offset)


def test_a_labelled_offset_is_matched_by_name():
    shuffled = pd.Series(B)[::-1]
    assert (
        solve(lambda m: m + shuffled, rows=pd.DataFrame(T)) == least_share(B) != least_share(shuffled.values)
    )


def test_a_slack_as_the_offset():
    shared, own = cp.Variable(bounds=[-0.2, 0.5]), cp.Variable(25)
    assert solve(lambda m: m + shared) == least_share(-0.2)
    assert solve(lambda m: m + shared, slack="max") == least_share(0.5)
    assert solve(lambda m: m + own, [own <= B, own >= -9], "max") == least_share(B)


def test_a_margin_that_only_touches_zero_still_counts():
    rows = np.array([[3.0, 4.0], [-3.0, -4.0], [0, 0]])
    assert solve(lambda m: m + 5, rows=rows) == 1


def test_the_verifier_evaluates_the_offset_itself():
    offset = cp.Parameter(value=0.3)
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(2), T) + offset))
    problem.solve()
    forged = replace(problem.result._claim, parameters=[(offset, np.array(0.31))])
    assert problem.result.verify() and not replace(problem.result, _claim=forged).verify()


def test_what_would_rescale_or_flip_an_offset_is_refused():
    def notion(point, X):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), X - point) + 0.1))

    with pytest.raises(dm.InputError, match="offset does not follow the signs"):
        dm.depth_test(notion, [0, 0], T)
    with pytest.raises(dm.DeclarationError, match="it has an offset"):
        dm.calibrated(notion, lambda point, rng: rng.normal(size=(25, 2)))([0, 0], T)
    with pytest.raises(dm.DeclarationError, match="has an offset and"):
        dm.Problem(dm.Depth(dm.inner(dm.Direction(2, nonzeros=1), T) + 0.1))


def from_the_manual(name):
    text = (Path(__file__).parents[2] / "docs" / "declaring.md").read_text()
    namespace = {"cp": cp, "np": np, "dm": dm}
    exec(re.search(rf"^def {name}\(.*?\n\n\n", text, re.M | re.S)[0], namespace)
    return namespace[name]


def test_sphere_depth_is_the_least_share_in_a_ball():
    point = np.array([0.2, -0.1])
    distances = np.linalg.norm(T - (point + 1.5 * CIRCLE)[:, None], axis=2)
    assert from_the_manual("sphere")(point, T, 1.5).solve() == (distances <= 1.5).mean(axis=1).min() > 0


def test_regularised_depth_bounds_the_norm_under_the_inverse_covariance():
    X, point = T @ [[3, 1], [0, 0.3]], np.array([0.5, 0.5])
    is_smooth = np.vecdot(CIRCLE @ np.linalg.inv(np.cov(X.T)), CIRCLE) <= 0.8**2
    expected = (CIRCLE[is_smooth] @ (X - point).T >= 0).mean(axis=1).min()
    assert from_the_manual("regularised")(point, X, 0.8).solve() == expected > least_share(0, X - point)


@pytest.mark.parametrize("delta", [0.01, 0.07])
def test_robust_depth_is_the_optimal_transport_rounded_down(delta):
    point, n = np.array([1.0, 0.5]), len(T)
    problem = from_the_manual("robust")(point, T, delta)

    def largest_share(direction):
        """Move any part of each sample's mass to the halfspace, at the cost of its distance."""
        distances = (-(T - point) @ direction).clip(0)
        return -linprog(-np.ones(n), A_ub=[distances], b_ub=[delta], bounds=(0, 1 / n)).fun

    problem.solve("exact")
    directions = [problem.directions[0].value, *CIRCLE[:: len(CIRCLE) // 60]]
    assert problem.result.count == np.floor(n * min(map(largest_share, directions)) + 1e-9)


def test_margins_that_vanish_together_tie_together_under_half_weights():
    rows, offset = np.array([[2, 2], [0, 2], [2, 2], [-2, 0], [1, -1.0]]), np.array([-1, 1, 2, 0, -2.0])
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(2), rows) + offset, phi="half"))
    assert problem.solve() == least_share(offset, rows) == 0.2


def test_sphere_depth_very_near_a_sample():
    X = np.array([[1.0, 1], [0, 0], [2, 3], [3, 0]])
    rows = X - (X[0] + [1e-7, 2e-7])
    assert from_the_manual("sphere")(X[0] + [1e-7, 2e-7], X, 2).solve() == least_share(
        -(rows**2).sum(axis=1) / 4, rows
    )

"""Semidefinite slacks in closed form, against a fine grid of directions."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import sphere_grid

import depthmodel as dm

GRID = sphere_grid(3, 200_000)


def semidefinite(way):
    if way == "attribute":
        return cp.Variable((2, 2), PSD=True), []
    if way == "symmetric":
        return (S := cp.Variable((2, 2), symmetric=True)), [2 * S >> 0]
    return (S := cp.reshape(cp.Variable(3)[[0, 1, 1, 2]], (2, 2), order="C")), [S >> 0]


def declared(seed, way, sense="max"):
    """Return a problem with a cone and perhaps an interval, and the least count on the grid."""
    rng = np.random.default_rng(seed)
    T, mixing = rng.normal(size=(20, 3)) + 0.3 * rng.normal(size=3), rng.normal(size=(3, 4))
    (S, constraints), v, t, radius = semidefinite(way), dm.Direction(3), cp.Variable(), 0.3 * (seed % 2)
    margin = dm.inner(v, T) + dm.inner(v, mixing @ cp.vec(S, order="C") + t * np.ones(3))
    costs = (GRID @ mixing).reshape(-1, 2, 2)
    allowed = GRID[np.linalg.eigvalsh(costs + costs.swapaxes(1, 2))[:, 1] < 0]
    counts = (allowed @ T.T + radius * np.abs(allowed.sum(axis=1, keepdims=True)) >= 0).sum(axis=1)
    return dm.Problem(dm.Depth(margin, slack=sense), [*constraints, cp.abs(t) <= radius]), counts.min(
        initial=20
    )


@pytest.mark.parametrize("way", ["attribute", "symmetric", "shared entries"])
@pytest.mark.parametrize("seed", range(4))
def test_a_defending_cone_is_proven_and_agrees_with_a_grid(seed, way):
    problem, on_grid = declared(seed, way)
    problem.solve()
    assert (problem.result.count, problem.status) == (on_grid, "exact") and problem.result.verify()
    assert "closed form" in problem.result.account["slack step"]


def test_the_search_alone_keeps_to_the_curved_cone():
    problem, on_grid = declared(0, "attribute")
    problem.solve("alternating")
    assert problem.result.count == on_grid < 20


def test_a_cone_against_the_candidate_gives_depth_zero_and_warns():
    with pytest.warns(dm.DepthWarning, match="unbounded"):
        assert declared(0, "attribute", "min")[0].solve() == 0


S, G = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2))


@pytest.mark.parametrize(
    "slack, constraints",
    [(G, [G >> 0]), (S, [S >> np.eye(2)]), (S, [S << 0]), (S, [S >> 0, S <= 1]), (S, [cp.abs(S) <= 1])],
    ids=["a free skew part", "shifted", "negative", "bounded", "no cone"],
)
def test_other_sets_go_to_cvxpy(slack, constraints):
    v, T = dm.Direction((2, 2)), np.random.default_rng(0).normal(size=(9, 2, 2))
    assert dm.Problem(dm.Depth(dm.inner(v, T) + dm.inner(v, slack)), constraints).compile().uses_cvxpy

"""A budget on the sum of the samples' norms, in its many spellings, and sets that only look like it."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, sphere_grid

import depthmodel as dm
from depthmodel.compiler import slack_budget

ROWS = np.random.default_rng(5).normal(size=(30, 2)) * [2, 1]
PRICES, CIRCLE = np.linspace(0.5, 2, 30), sphere_grid(2)
# Each entry holds the constraint, the order of its dual norm, and the samples' prices.
SPELLINGS = {
    "sum": (lambda D: cp.sum(cp.norm(D, 2, axis=1)) <= 1.5, 2, 1),
    "mean": (lambda D: cp.mean(cp.norm(D.T, 2, axis=0)) <= 0.05, 2, 1),
    "mixed": (lambda D: cp.mixed_norm(D, 2, 1) <= 1.5, 2, 1),
    "one by one": (lambda D: sum(cp.norm(row) for row in D) <= 1.5, 2, 1),
    "entries": (lambda D: cp.sum(cp.abs(D)) <= 1.5, np.inf, 1),
    "largest entries": (lambda D: cp.sum(cp.norm(D, "inf", axis=1)) <= 1.5, 1, 1),
    "priced": (lambda D: PRICES @ cp.norm(D, 2, axis=1) <= 1.5, 2, PRICES),
}
LOOKALIKES = {
    "columns": lambda D: [cp.sum(cp.norm(D, 2, axis=0)) <= 1],
    "3-norms": lambda D: [sum(cp.pnorm(row, 3) for row in D) <= 1],
    "off centre": lambda D: [cp.sum(cp.norm(D - 1e-3, 2, axis=1)) <= 1],
    "a dead zone": lambda D: [cp.sum(cp.pos(cp.norm(D, 2, axis=1) - 1e-14)) <= 1],
    "one is free": lambda D: [cp.sum(cp.norm(D[1:], 2, axis=1)) <= 1],
    "a second constraint": lambda D: [cp.sum(cp.norm(D, 2, axis=1)) <= 1, D <= 0.1],
    "a tilt": lambda D: [cp.sum(cp.norm(D, 2, axis=1)) + cp.sum(D) / 10 <= 1],
}


def problem_of(constrain, rows=ROWS, **options):
    v, D = dm.Direction(rows.shape[1]), cp.Variable(rows.shape)
    return dm.Problem(dm.Depth(dm.inner(v, rows + D), **options), constrain(D))


def least_count_left(costs, budget):
    return (np.sort(np.maximum(costs, 0), axis=1).cumsum(axis=1) >= budget).sum(axis=1).min()


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_proven(name):
    constrain, dual, prices = SPELLINGS[name]
    problem, costs = (
        problem_of(constrain),
        prices * (CIRCLE @ ROWS.T) / np.linalg.norm(CIRCLE, dual, axis=1)[:, None],
    )
    assert count_of(problem, method="exact") == least_count_left(costs, 1.5)
    assert problem.result.account["slack step"].endswith("and agreed")


@pytest.mark.parametrize("name", LOOKALIKES)
def test_another_set_is_left_to_cvxpy(name):
    assert problem_of(LOOKALIKES[name]).compile().uses_cvxpy


def test_a_wrongly_recognised_budget_is_switched_off(monkeypatch):
    monkeypatch.setattr(slack_budget, "_order", lambda *_: 1.0)
    problem = problem_of(SPELLINGS["sum"][0])
    assert count_of(problem) == least_count_left(CIRCLE @ ROWS.T, 1.5) and problem.status == "upper_bound"
    assert "switched off" in problem.result.notes[0]


def test_a_budget_on_the_residuals_pays_for_the_smallest_first():
    X, residuals, v, moves = np.c_[np.ones(30), ROWS[:, 0]], ROWS[:, 1], dm.Direction(2), cp.Variable((30, 1))
    problem = dm.Problem(
        dm.Depth(dm.inner(v, dm.outer(X, residuals) + cp.multiply(X, moves))), [cp.norm1(moves) <= 1]
    )
    assert count_of(problem) == least_count_left(np.sign(CIRCLE @ X.T) * residuals, 1)


def test_data_in_a_plane_has_depth_zero_under_any_budget():
    assert count_of(problem_of(SPELLINGS["sum"][0], np.c_[ROWS, ROWS.sum(axis=1)]), method="exact") == 0


def test_unequal_weights_give_the_optimum_of_the_knapsack():
    rows, weights = ROWS[:10], np.array([5, 1, 2, 7, 3, 1, 4, 6, 2, 3])
    moved = np.array(list(itertools.product((0, 1), repeat=10)))
    margins = sphere_grid(2, 2000) @ rows.T
    left = np.where(np.maximum(margins, 0) @ moved.T < 0.7, (margins >= 0) * weights @ (1 - moved).T, np.inf)
    problem = problem_of(lambda D: cp.sum(cp.norm(D, 2, axis=1)) <= 0.7, rows, weights=weights)
    assert count_of(problem) == left.min() > 0


def test_the_search_meets_the_proof_in_four_dimensions(rng):
    problem = problem_of(SPELLINGS["sum"][0], rng.normal(size=(80, 4)))
    assert count_of(problem, method="alternating") == count_of(problem, method="exact") > 0


@pytest.mark.parametrize("method", ["alternating", "exact"])
@pytest.mark.parametrize("normal", [[1, 0], [-1, 0], [1, 3], [0, -1]])
def test_a_budget_with_a_cone_agrees_with_a_grid(normal, method):
    v, D = dm.Direction(2), cp.Variable(ROWS.shape)
    problem = dm.Problem(dm.Depth(dm.inner(v, ROWS + D)), [SPELLINGS["sum"][0](D), v @ normal >= 0])
    assert count_of(problem, method=method) == least_count_left(CIRCLE[CIRCLE @ normal >= 0] @ ROWS.T, 1.5)

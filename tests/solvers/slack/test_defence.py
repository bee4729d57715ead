"""A slack per sample under "max". `random_declarations/wider.py` draws it together with other parts."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from oracles import sphere_grid

import depthmodel as dm

T = np.random.default_rng(0).normal(size=(20, 2)) + 0.5
CIRCLE = sphere_grid(2)


def defended(constrain, rows=T, **options):
    moves = cp.Variable(rows.shape)
    margin = dm.inner(dm.Direction(rows.shape[1]), rows + moves)
    return dm.Problem(dm.Depth(margin, slack="max", **options), constrain(moves))


@pytest.mark.parametrize("shortcuts", [True, False])
def test_each_margin_gains_its_support_function_whatever_its_size(shortcuts):
    sizes = np.geomspace(1e-4, 1e4, 20)
    problem = defended(lambda m: [cp.norm(m, 2, axis=1) <= 0.4 * sizes], T * sizes[:, None])
    assert problem.solve("exact", shortcuts=shortcuts) == (CIRCLE @ T.T + 0.4 >= 0).mean(axis=1).min()


def test_a_smooth_phi():
    problem = defended(lambda m: [cp.abs(m) <= 0.3], phi="sigmoid")
    margins = CIRCLE @ T.T + 0.3 * abs(CIRCLE).sum(axis=1, keepdims=True)
    assert problem.solve() == pytest.approx((1 / (1 + np.exp(-margins))).mean(axis=1).min(), abs=1e-4)


def test_a_budget_that_is_exactly_enough_buys_its_samples():
    rows = np.array([[0.1], [0.2], [0.7], [5.0]])
    assert defended(lambda m: [cp.sum(cp.abs(m)) <= 1], rows).solve() == 3 / 4
    assert defended(lambda m: [cp.sum(cp.abs(m)) <= 1 - 1e-9], rows).solve() == 2 / 4


def test_a_slack_can_act_where_no_influence_does():
    """Only the direction (1, -1) leaves the moves along (1, 1) without effect."""
    shares, rows = cp.Variable((3, 1), bounds=[-9, 9]), np.array([[-1.0, 0], [-2, 0], [1, 0]])
    margin = dm.inner(dm.Direction(2), rows + shares @ np.ones((1, 2)))
    assert dm.Problem(dm.Depth(margin, slack="max")).solve("alternating") == 1 / 3


def test_a_few_intervals_are_proven_in_three_dimensions():
    rng = np.random.default_rng(1)
    rows, lines = rng.normal(size=(25, 3)), 3 * rng.normal(size=(25, 3)) * (np.arange(25) < 9)[:, None]
    margin = dm.inner(dm.Direction(3), rows + cp.diag(cp.Variable(25, bounds=[-1, 1])) @ lines)
    problem, grid = dm.Problem(dm.Depth(margin, slack="max")), sphere_grid(3)
    problem.solve("exact")
    grid = np.vstack([grid, problem.directions[0].value])
    assert problem.value == (grid @ rows.T + abs(grid @ lines.T) >= 0).mean(axis=1).min()
    assert problem.value > dm.Problem(dm.Depth(dm.inner(dm.Direction(3), rows))).solve()


def test_a_timid_defence_does_not_verify():
    problem = defended(lambda m: [cp.abs(m) <= 0.3])
    problem.solve()
    ((slacks, constraints, optimum),) = problem.result._defending_optima
    timid = replace(optimum, values=[value / 2 for value in optimum.values])
    assert problem.result.verify()
    assert not replace(problem.result, _defending_optima=[(slacks, constraints, timid)]).verify()


@pytest.mark.parametrize(
    ("constrain", "options", "cause"),
    [
        (lambda m: [cp.norm(m, "fro") <= 1], {}, "ties the samples together"),
        (lambda m: [cp.abs(m) <= 1, cp.sum(m, axis=0) == 0], {}, "ties the samples together"),
        (lambda m: [cp.norm(m, 2, axis=0) <= 1], {}, "ties the samples together"),
        (lambda m: [cp.sum(cp.norm(m, 2, axis=0)) <= 1], {}, r"norm\(\w+, 2, axis=0\).* ties the samples"),
        (lambda m: [m >= 0], {}, "is unbounded"),
        (lambda m: [cp.sum(m, axis=1) <= 1], {}, "is unbounded"),
        (lambda m: [cp.abs(m) <= 1], {"phi": "redescending"}, "not monotone"),
        (lambda m: [cp.sum(cp.abs(m)) <= 1], {"phi": "sigmoid"}, "plain indicator"),
        (lambda m: [cp.sum(cp.abs(m)) <= 1], {"weights": np.arange(20)}, "knapsack"),
    ],
)
def test_a_defence_that_is_not_exact_is_refused_by_name(constrain, options, cause):
    with pytest.raises(dm.DeclarationError, match=cause):
        defended(constrain, **options).solve()


def test_a_margin_that_is_defended_to_a_tie_counts_half():
    rows, upper = (
        np.array([[-1, -1], [-2, -1], [-1, 0], [-1, 2.0]]),
        np.array([[1, 0], [1, 1], [1, 0], [0, 0]]),
    )
    problem = defended(lambda m: [m >= 0, m <= upper], rows, phi="half")
    margins = CIRCLE @ rows.T + CIRCLE.clip(0) @ upper.T
    assert problem.solve() == np.heaviside(margins, 0.5).mean(axis=1).min() == 1 / 8


def test_a_budget_of_zero_moves_nothing():
    problem = defended(lambda m: [cp.sum(cp.norm(m, 2, axis=1)) <= 0])
    assert problem.solve("exact") == (CIRCLE @ T.T >= 0).mean(axis=1).min()

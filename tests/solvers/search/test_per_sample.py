import itertools

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, least_count, sphere_grid
from slack_samples import FLOATS, T, problem_of

BUDGETS = {
    "each": (lambda D: [cp.norm(D, 2, axis=1) <= 0.3], lambda m: m < 0.3),
    "sum": (lambda D: [cp.sum(cp.norm(D, 2, axis=1)) <= 1], lambda m: m.cumsum(axis=1) < 1),
    "squares": (lambda D: [cp.norm(D, "fro") <= 0.7], lambda m: (m**2).cumsum(axis=1) < 0.49),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_the_search_under_a_slack_per_sample_agrees_with_a_grid(name):
    (constrain, flipped), D = BUDGETS[name], cp.Variable(FLOATS.shape)
    margins = np.sort(np.maximum(sphere_grid(2) @ FLOATS.T, 0), axis=1)
    problem = problem_of(FLOATS, D, constrain(D))
    assert count_of(problem, shortcuts=False) == (~flipped(margins)).sum(axis=1).min()
    assert problem.status == "upper_bound"


def test_a_box_per_sample_agrees_with_the_enumeration_of_its_vertices():
    rows, scales, e = T[:8, :2], np.array([3, 5]), cp.Variable((8, 1))
    problem = problem_of(rows, e @ scales[None], [cp.abs(e) <= 1])
    signs = itertools.product((-1, 1), repeat=8)
    assert count_of(problem) == min(least_count(rows + np.outer(sign, scales)) for sign in signs)


def test_a_slack_per_sample_under_a_smooth_phi_agrees_with_a_grid():
    D = cp.Variable(FLOATS.shape)
    expected = (1 / (1 + np.exp(0.3 - sphere_grid(2) @ FLOATS.T))).mean(axis=1).min()
    assert problem_of(FLOATS, D, BUDGETS["each"][0](D), phi="sigmoid").solve() == pytest.approx(
        expected, abs=1e-4
    )

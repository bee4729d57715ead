import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices
from slack_samples import T, problem_of

CLOSED_FORMS = {
    "box": lambda S: [cp.abs(S) <= np.array([[0.1, 0], [0.3, 0.2]])],
    "max abs": lambda S: [cp.max(cp.abs(S - 0.1)) <= 0.2],
    "l1": lambda S: [cp.norm1(S) <= 0.4, S[0, 0] == 0],
    "frobenius": lambda S: [cp.norm(2 * S, "fro") <= 0.4],
    "rows": lambda S: [cp.norm(S, 2, axis=1) <= np.array([0.1, 0.4])],
    "columns": lambda S: [cp.norm(S, 2, axis=0) <= 0.3],
    "groups": lambda S: [cp.norm(S[0]) <= 0.3, cp.abs(S[1]) <= 0.1],
    "spectral": lambda S: [cp.sigma_max(S) <= 0.3],
    "nuclear": lambda S: [cp.normNuc(S) <= 0.3],
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_agree_with_cvxpy(name, rng):
    S, left = cp.Variable((2, 2)), rng.normal(size=(2, 2))
    problem = problem_of(
        rng.normal(size=(40, 2, 2)), left @ S @ left / 2, CLOSED_FORMS[name](S), phi="sigmoid"
    )
    assert "closed form" in str(problem.compile()) and "CVXPY" in str(problem.compile(shortcuts=False))
    depth = problem.solve(effort="fast")
    found, cost = S.value, left.T @ problem.directions[0].value @ left.T
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, S))), problem.constraints).solve(
        solver=cp.CLARABEL
    )
    assert (cost * found).sum() == pytest.approx(optimum, abs=1e-6) and problem.result.verify()
    assert problem.solve(shortcuts=False, effort="fast") == pytest.approx(depth, abs=2e-3)


@pytest.mark.parametrize(
    "constrain",
    [
        lambda s: [cp.norm(s) <= 1, s >= 0],
        lambda s: [cp.norm(s[:2]) <= 1, cp.norm(s[1:]) <= 1],
        lambda s: [cp.norm(s - 1) <= 1],
        lambda s: [cp.norm(s, 3) <= 1],
        lambda s: [cp.norm(cp.multiply([1, 2, 3], s)) <= 1],
        lambda s: [cp.norm(s[[0, 0, 1]]) <= 1, s[2] == 0],
        lambda s: [cp.abs(s) <= 1, s[0] + s[2] == 0],
        lambda s: [cp.abs(s) <= 1, s[0] + 1e-9 * s[2] <= 0],
    ],
)
def test_a_set_that_only_looks_simple_goes_to_cvxpy(constrain):
    s = cp.Variable(3)
    assert "by CVXPY" in str(problem_of(T, s, constrain(s)).compile())


@pytest.mark.parametrize("shortcuts", [True, False])
def test_bounds_that_are_assigned_later_mean_what_they_do_to_cvxpy(shortcuts):
    s = cp.Variable(3, bounds=[-9, 9])
    s.bounds = [np.full(3, -2.0), np.full(3, 2.0)]
    radius = round(cp.Problem(cp.Maximize(s[0])).solve())
    expected = count_with_vertices(T, box_vertices([radius] * 3), "min")
    assert count_of(problem_of(T, s, []), shortcuts=shortcuts) == expected

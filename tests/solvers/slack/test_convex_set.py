import itertools

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices, least_count, sphere_grid
from slack_samples import AXES, FLOATS, SENSES, T, problem_of

import depthmodel as dm


def break_solvers(monkeypatch, names, fault):
    solve = cp.Problem.solve

    def broken(problem, solver=None, **options):
        if solver in names and fault == "error":
            raise cp.SolverError("broken")
        if solver in names and fault == "panic":
            raise type("PanicException", (BaseException,), {})
        value = solve(problem, solver=solver, **options)
        for variable in problem.variables() if solver in names else ():
            variable.save_value(variable.value * 1.01 + 0.01 if fault == "outside" else variable.value / 2)
        return value

    monkeypatch.setattr(cp.Problem, "solve", broken)


@pytest.mark.parametrize("fault", ["error", "panic", "outside"])
def test_a_failing_solver_is_replaced(monkeypatch, fault):
    s = cp.Variable(2)
    problem = problem_of(FLOATS, s, [cp.norm(s) <= 0.3])
    expected = problem.solve()
    break_solvers(monkeypatch, {"CLARABEL"}, fault)
    assert problem.solve(solver="CLARABEL") == expected
    assert any("CLARABEL" in note for note in problem.result.notes)


def test_when_all_solvers_fail_no_value_is_left(monkeypatch):
    s = cp.Variable(2)
    problem = problem_of(FLOATS, s, [cp.norm(s) <= 0.3])
    problem.solve()
    break_solvers(monkeypatch, set(cp.installed_solvers()), "error")
    with pytest.raises(dm.SolverError, match="verified"):
        problem.solve(shortcuts=False)
    assert problem.value is problem.status is problem.result is s.value is problem.directions[0].value is None


def test_a_solver_that_stops_short_cannot_lower_a_defended_depth(monkeypatch):
    s = cp.Variable(2)
    problem = problem_of(FLOATS, s, [cp.norm(s) <= 0.3], "max")
    expected = problem.solve()
    break_solvers(monkeypatch, {"SCS"}, "short")
    assert problem.solve(solver="SCS") == expected


NOT_HOMOGENEOUS = {
    "huber": lambda s, u: [cp.sum(cp.huber(s, 0.3 * u)) <= u**2],
    "3-norm": lambda s, u: [cp.norm(s, 3) <= u],
    "cubes": lambda s, u: [cp.sum(cp.power(cp.abs(s), 3)) <= u**3],
    "roots": lambda s, u: [cp.sum(cp.sqrt(s)) >= u**0.5, s <= u],
    "logarithms": lambda s, u: [cp.sum(cp.log(s)) >= 3 * np.log(u / 3), cp.sum(s) <= 2 * u],
    "divergence": lambda s, u: [cp.sum(cp.kl_div(s, np.full(3, u))) <= 0.2 * u],
    "power cone": lambda s, u: [cp.PowCone3D(s[0], s[1], s[2], 0.3), s[0] + s[1] <= u],
    "ball and parabola": lambda s, u: [cp.norm(s, 3) <= u, cp.sum_squares(s[1:]) <= u * s[0]],
    "loose bound": lambda s, u: [s >= -u, s <= np.array([1e9, 0.2, 1]) * u, cp.sum(s) <= u],
    "keepdims": lambda s, u: [
        cp.norm(cp.vstack([s[:2], s[1:]]), 1, axis=1, keepdims=True) <= np.c_[[u, 2 * u]]
    ],
}


@pytest.mark.filterwarnings("ignore:The problem includes expressions")
@pytest.mark.parametrize("name", NOT_HOMOGENEOUS)
@pytest.mark.parametrize(("unit", "influence_unit"), [(1e-9, 1e-9), (1e9, 1e9), (1e-6, 1), (1e6, 1e3)])
def test_a_set_in_any_units_has_the_support_that_cvxpy_gives_it(name, unit, influence_unit):
    s, costs = cp.Variable(3), np.random.default_rng(0).normal(size=(2, 3))
    constraints = NOT_HOMOGENEOUS[name](s, 1.0)
    expected = [cp.Problem(cp.Minimize(cost @ s), constraints).solve(solver=cp.CLARABEL) for cost in costs]
    oracle = problem_of(T * influence_unit, s, NOT_HOMOGENEOUS[name](s, unit)).compile()._task.declared.oracle
    assert (oracle.minimise(costs)[0] * costs).sum(axis=1) / unit == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sense", SENSES)
def test_a_slack_with_entries_in_different_units_is_proven(sense):
    s, units = cp.Variable(3), np.array([1e-9, 1, 1e9])
    problem = problem_of(T * units, s, [cp.norm1(s / units) <= 4], sense)
    assert count_of(problem, method="exact") == count_with_vertices(
        T, np.r_[4 * AXES, -4 * AXES].tolist(), sense
    )


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("far", [10**9, 10**12, 10**20])
def test_a_far_bound_inside_an_atom_gives_the_right_count(sense, far):
    s, low, high = cp.Variable(2), np.array([-2.0, -2]), np.array([float(far), 2])
    v, rows = dm.Direction(2), T[:, :2] - [5, 0]
    constraints = [cp.maximum(s - high, low - s) <= 0, *([v[0] >= 0] if sense == "min" else [])]
    problem = dm.Problem(dm.Depth(dm.inner(v, rows + s), slack=sense), constraints)
    corners = list(itertools.product((-2, far), (-2, 2)))
    expected = count_with_vertices(rows, corners, sense, walls=[[-1, 0]] if sense == "min" else [])
    assert count_of(problem) == expected


@pytest.mark.parametrize("sense", SENSES)
def test_a_ball_of_radius_zero_acts_as_its_centre(sense):
    s = cp.Variable(3)
    assert count_of(problem_of(T, s, [cp.sum_squares(s - 2) <= 0], sense)) == least_count(T + 2)


def test_an_atom_that_cvxpy_cannot_compile_with_a_value_can_be_solved_twice():
    s = cp.Variable(4)
    problem = problem_of(T[:, :2], s[:2], [cp.cvar(cp.abs(s), 0.5) <= 1], "max")
    expected = count_with_vertices(T[:, :2], [(2, 0), (0, 2), (-2, 0), (0, -2)], "max")
    assert count_of(problem) == count_of(problem) == expected


def lifted_norm(s):
    P = cp.Variable((2, 2), PSD=True)
    return [cp.matrix_frac(s, P) <= 0.18, cp.trace(P) <= 0.5]


def perspective_norm(s):
    t = cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(s), t) <= 0.18, t <= 0.5]


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize(
    "constrain", [lifted_norm, perspective_norm, lambda s: [cp.power(cp.norm(s), np.pi) <= 0.3**np.pi]]
)
def test_a_ball_written_with_atoms_that_are_hard_to_evaluate_gives_the_right_count(constrain, sense):
    s, margins = cp.Variable(2), sphere_grid(2) @ FLOATS.T + (0.3 if sense == "max" else -0.3)
    assert count_of(problem_of(FLOATS, s, constrain(s), sense)) == (margins >= 0).sum(axis=1).min()


def test_a_set_that_cvxpy_would_misread_gives_no_wrong_number():
    S, z = cp.Variable((2, 1)), cp.Variable(complex=True)
    constraints = [cp.norm(S, "inf", axis=1, keepdims=True) <= np.array([[9], [1]]), cp.abs(z) <= 1]
    try:
        count = count_of(problem_of(T[:, :2], S[:, 0], constraints, "max"))
    except dm.DeclarationError as error:
        assert "keepdims" in str(error)
    else:
        assert count == count_with_vertices(T[:, :2], box_vertices([9, 1]), "max")

import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices, least_count, sphere_grid

import depthmodel as dm

T = np.random.default_rng(5).integers(-20, 21, size=(24, 3))
FLOATS = np.random.default_rng(6).normal(size=(30, 2)) + 0.1
SENSES = ["min", "max"]
AXES = np.eye(3, dtype=int)


def problem_of(rows, slack, constraints, sense="min", **options):
    v = dm.Direction(np.shape(rows)[1:])
    return dm.Problem(dm.Depth(dm.inner(v, rows + slack), slack=sense, **options), constraints)


POLYTOPES = {
    "box": (lambda s, u: [cp.norm_inf(s) <= 3 * u, s[1] == 0], box_vertices([3, 0, 3])),
    "intervals": (
        lambda s, u: [s >= -u, 2 * s[:2] <= 8 * u, s[2] <= -u],
        [(a, b, -1) for a in (-1, 4) for b in (-1, 4)],
    ),
    "l1": (lambda s, u: [cp.norm1(s) <= 4 * u], [*(4 * AXES), *(-4 * AXES)]),
    "simplex": (lambda s, u: [s >= 0, cp.sum(s) == 5 * u], 5 * AXES),
    "ordered": (
        lambda s, u: [s[0] >= 0, cp.diff(s) >= 0, s[2] <= 3 * u],
        [0 * AXES[0], *np.triu(np.full((3, 3), 3))],
    ),
    "loose bound": (lambda s, u: [cp.norm1(s) <= 4 * u, cp.sum(s) <= 1e9 * u], [*(4 * AXES), *(-4 * AXES)]),
}


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("name", POLYTOPES)
@pytest.mark.parametrize(("shortcuts", "unit"), [(True, 1), (False, 1), (False, 1e-13), (False, 1e13)])
def test_polytopes_against_their_vertices(name, sense, shortcuts, unit):
    constrain, vertices = POLYTOPES[name]
    s, expected = cp.Variable(3), count_with_vertices(T, [list(map(int, v)) for v in vertices], sense)
    problem = problem_of(T * unit, s, constrain(s, unit), sense)
    assert count_of(problem, method="exact", shortcuts=shortcuts) == expected
    assert (
        expected
        <= count_of(problem, method="alternating", effort="fast", shortcuts=shortcuts)
        <= expected + 1
    )


SHAPE = np.array([[2.0, 1.0], [0.0, 4.0]])
CURVED = {
    "ball": (lambda s, u: [cp.norm(s) <= 0.3 * u], lambda U: 0.3 + 0 * U[:, 0]),
    "squares": (lambda s, u: [cp.sum_squares(s) <= 0.09 * u**2], lambda U: 0.3 + 0 * U[:, 0]),
    "cone": (
        lambda s, u: [cp.SOC(cp.Constant(u), SHAPE @ s)],
        lambda U: np.linalg.norm(U @ np.linalg.inv(SHAPE), axis=1),
    ),
    "form": (
        lambda s, u: [cp.quad_form(s, SHAPE.T @ SHAPE) <= u**2],
        lambda U: np.linalg.norm(U @ np.linalg.inv(SHAPE), axis=1),
    ),
}


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize("unit", [1, 1e-11, 1e11])
def test_curved_sets_against_their_support(name, sense, unit):
    (constrain, support), s, U = CURVED[name], cp.Variable(2), sphere_grid(2)
    margins = U @ FLOATS.T + (1 if sense == "max" else -1) * support(U)[:, None]
    problem = problem_of(FLOATS * unit, s, constrain(s, unit), sense)
    assert count_of(problem, method="exact") == (margins >= 0).sum(axis=1).min()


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


@pytest.mark.parametrize("sense", SENSES)
def test_attributes_and_several_variables(sense):
    a, b = cp.Variable(bounds=[-1, 2]), cp.Variable(2, nonneg=True)
    problem = problem_of(T, a * np.array([1, 1, 0]) + AXES[:, 1:] @ b, [cp.sum(b) <= 3], sense)
    vertices = [(x, x + y, z) for x in (-1, 2) for y, z in ((0, 0), (3, 0), (0, 3))]
    assert count_of(problem, method="exact") == count_with_vertices(T, vertices, sense)


@pytest.mark.parametrize(
    ("attribute", "reach"),
    [
        ({"PSD": True}, lambda V: min(np.linalg.eigvalsh(V + V.T)[0] / 2, 0)),
        ({"symmetric": True}, lambda V: -np.abs(np.linalg.eigvalsh(V + V.T)).max() / 2),
        ({"diag": True}, lambda V: -np.abs(np.diag(V)).max()),
        ({"sparsity": ([0], [1])}, lambda V: -abs(V[0, 1])),
    ],
)
def test_matrix_attributes(attribute, reach, rng):
    rows, S = rng.normal(size=(20, 2, 2)), cp.Variable((2, 2), **attribute)
    problem = problem_of(rows, S, [cp.normNuc(S) <= 1], phi="sigmoid")
    count_of(problem, effort="fast")
    V = problem.directions[0].value
    assert (V * problem.result.value_of(S)).sum() == pytest.approx(reach(V), abs=1e-6)


def test_a_complex_slack():
    from pymanopt.manifolds import ComplexEuclidean

    v, s = dm.Direction(ComplexEuclidean(1), at=[0j]), cp.Variable(1, complex=True)
    problem = dm.Problem(dm.Depth(dm.inner(v, FLOATS @ [[1], [1j]]) + dm.inner(v, s)), [cp.abs(s) <= 0.3])
    assert count_of(problem) == (sphere_grid(2) @ FLOATS.T >= 0.3).sum(axis=1).min()


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_unbounded_slack(shortcuts):
    s = cp.Variable(3, nonneg=True)
    problem = problem_of(T, s, [s[0] == 0])
    with pytest.warns(dm.DepthWarning, match='unbounded.*slack="max"') as caught:
        assert count_of(problem, method="alternating", shortcuts=shortcuts) == 0
    assert len(caught) == 1 and problem.status == "exact" and np.isfinite(s.value).all()
    assert count_of(problem_of(T, s, [s[0] == 0], "max"), shortcuts=shortcuts) == least_count(
        T, walls=AXES[1:]
    )

    v = problem.directions[0]
    harmless = dm.Problem(problem.objective, [s[0] == 0, v[1:] >= 0])
    assert count_of(harmless, shortcuts=shortcuts) == least_count(T, walls=-AXES[1:])


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_free_defending_slack_bars_its_directions(shortcuts):
    s = cp.Variable(3)
    assert count_of(problem_of(T, s, [s[1:] == 0], "max"), shortcuts=shortcuts) == least_count(T[:, 1:])
    assert count_of(problem_of(T, s, [], "max"), shortcuts=shortcuts) == len(T)


def test_a_curved_unbounded_slack():
    s, U = cp.Variable(2), sphere_grid(2)
    with pytest.warns(dm.DepthWarning, match="unbounded"):
        assert count_of(problem_of(FLOATS, s, [cp.square(s[0]) <= s[1]])) == 0
    U = U[U[:, 1] < 0]
    expected = (U @ FLOATS.T - U[:, :1] ** 2 / (4 * U[:, 1:]) >= 0).sum(axis=1).min()
    assert count_of(problem_of(FLOATS, s, [cp.square(s[0]) <= s[1]], "max"), method="alternating") == expected


def test_a_round_cone_that_defends():
    s, U = cp.Variable(3), sphere_grid(3, 400_000)
    expected = (U[np.linalg.norm(U[:, 1:], axis=1) <= -U[:, 0]] @ T.T >= 0).sum(axis=1).min()
    problem = problem_of(T, s, [cp.norm(s[1:]) <= s[0]], "max")
    assert count_of(problem, method="exact", effort="fast") == expected


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_infinite_bound(shortcuts):
    s = cp.Variable(3)
    problem = problem_of(T, s, [s >= 0, s <= np.array([0, np.inf, 0])], "max")
    assert count_of(problem, shortcuts=shortcuts) == least_count(T, walls=AXES[1:2])


BUDGETS = {
    "each": (lambda D: [cp.norm(D, 2, axis=1) <= 0.3], lambda m: m < 0.3),
    "sum": (lambda D: [cp.sum(cp.norm(D, 2, axis=1)) <= 1], lambda m: m.cumsum(axis=1) < 1),
    "squares": (lambda D: [cp.norm(D, "fro") <= 0.7], lambda m: (m**2).cumsum(axis=1) < 0.49),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_a_slack_per_sample(name):
    (constrain, flipped), D = BUDGETS[name], cp.Variable(FLOATS.shape)
    margins = np.sort(np.maximum(sphere_grid(2) @ FLOATS.T, 0), axis=1)
    problem = problem_of(FLOATS, D, constrain(D))
    assert count_of(problem) == (~flipped(margins)).sum(axis=1).min()
    assert problem.status == "upper_bound"


def test_a_box_per_sample_by_enumeration():
    rows, scales, e = T[:8, :2], np.array([3, 5]), cp.Variable((8, 1))
    problem = problem_of(rows, e @ scales[None], [cp.abs(e) <= 1])
    signs = itertools.product((-1, 1), repeat=8)
    assert count_of(problem) == min(least_count(rows + np.outer(sign, scales)) for sign in signs)


def test_a_slack_per_sample_under_a_smooth_phi():
    D = cp.Variable(FLOATS.shape)
    expected = (1 / (1 + np.exp(0.3 - sphere_grid(2) @ FLOATS.T))).mean(axis=1).min()
    assert problem_of(FLOATS, D, BUDGETS["each"][0](D), phi="sigmoid").solve() == pytest.approx(
        expected, abs=1e-4
    )


def test_a_shared_slack_written_with_a_sample_axis():
    s = cp.Variable((1, 3))
    expected = count_with_vertices(T, box_vertices([Fraction(5, 2)] * 3), "max")
    assert count_of(problem_of(T, s, [cp.abs(s) <= 2.5], "max"), method="exact") == expected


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
    rules = NOT_HOMOGENEOUS[name](s, 1.0)
    expected = [cp.Problem(cp.Minimize(cost @ s), rules).solve(solver=cp.CLARABEL) for cost in costs]
    oracle = problem_of(T * influence_unit, s, NOT_HOMOGENEOUS[name](s, unit)).compile()._plan.oracle
    assert (oracle.minimise(costs)[0] * costs).sum(axis=1) / unit == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sense", SENSES)
def test_entries_in_different_units(sense):
    s, units = cp.Variable(3), np.array([1e-9, 1, 1e9])
    problem = problem_of(T * units, s, [cp.norm1(s / units) <= 4], sense)
    assert count_of(problem, method="exact") == count_with_vertices(
        T, np.r_[4 * AXES, -4 * AXES].tolist(), sense
    )


@pytest.mark.parametrize("shortcuts", [True, False])
def test_bounds_that_are_assigned_later_mean_what_they_do_to_cvxpy(shortcuts):
    s = cp.Variable(3, bounds=[-9, 9])
    s.bounds = [np.full(3, -2.0), np.full(3, 2.0)]
    radius = round(cp.Problem(cp.Maximize(s[0])).solve())
    expected = count_with_vertices(T, box_vertices([radius] * 3), "min")
    assert count_of(problem_of(T, s, []), shortcuts=shortcuts) == expected


def test_a_line_of_rays_beside_a_curved_set():
    v, s, line = dm.Direction(2), cp.Variable(2), cp.Variable()
    margin = dm.inner(v, T[:, :2]) + dm.inner(v, s + line * np.array([1, -2]))
    problem = dm.Problem(dm.Depth(margin, slack="max"), [cp.norm(s - 0.5) <= 1])
    both = np.array([[2, 1], [-2, -1]])
    assert count_of(problem) == ((T[:, :2] + 0.5) @ both.T + 5**0.5 >= 0).sum(axis=0).min()


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("far", [10**9, 10**12, 10**20])
def test_a_far_bound_inside_an_atom(sense, far):
    s, low, high = cp.Variable(2), np.array([-2.0, -2]), np.array([float(far), 2])
    v, rows = dm.Direction(2), T[:, :2] - [5, 0]
    rules = [cp.maximum(s - high, low - s) <= 0, *([v[0] >= 0] if sense == "min" else [])]
    problem = dm.Problem(dm.Depth(dm.inner(v, rows + s), slack=sense), rules)
    corners = list(itertools.product((-2, far), (-2, 2)))
    expected = count_with_vertices(rows, corners, sense, walls=[[-1, 0]] if sense == "min" else [])
    assert count_of(problem) == expected


@pytest.mark.parametrize("sense", SENSES)
def test_a_ball_of_radius_zero(sense):
    s = cp.Variable(3)
    assert count_of(problem_of(T, s, [cp.sum_squares(s - 2) <= 0], sense)) == least_count(T + 2)


def test_an_atom_that_cvxpy_cannot_compile_around_a_value():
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
def test_a_ball_written_with_atoms_that_are_hard_to_evaluate(constrain, sense):
    s, margins = cp.Variable(2), sphere_grid(2) @ FLOATS.T + (0.3 if sense == "max" else -0.3)
    assert count_of(problem_of(FLOATS, s, constrain(s), sense)) == (margins >= 0).sum(axis=1).min()


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_infinite_radius_bounds_nothing(shortcuts):
    s = cp.Variable(3)
    problem = problem_of(T, s, [cp.norm(s) <= np.inf, s[0] + s[1] == 0, s[2] == 0], "max")
    expected = least_count(np.c_[T[:, 0] + T[:, 1], T[:, 2]])
    assert count_of(problem, method="exact", shortcuts=shortcuts) == expected


def test_a_set_that_cvxpy_would_misread_gives_no_wrong_number():
    S, z = cp.Variable((2, 1)), cp.Variable(complex=True)
    rules = [cp.norm(S, "inf", axis=1, keepdims=True) <= np.array([[9], [1]]), cp.abs(z) <= 1]
    try:
        count = count_of(problem_of(T[:, :2], S[:, 0], rules, "max"))
    except dm.DeclarationError as error:
        assert "keepdims" in str(error)
    else:
        assert count == count_with_vertices(T[:, :2], box_vertices([9, 1]), "max")


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_cost_that_falls_like_a_logarithm_gives_no_low_depth(unit):
    """Every direction of the cone can be defended, by a slack too far out for any solver."""
    rows, v, s, t = (
        np.random.default_rng(20).normal(size=(11, 2)),
        dm.Direction(2),
        cp.Variable(2),
        cp.Variable(),
    )
    margin = dm.inner(v, rows * [unit, 1]) + dm.inner(v, cp.multiply([unit, 1], s))
    rules = [s[0] <= cp.log(t), s[1] <= 0, unit * v[0] >= 1e-3 * v[1], v[1] >= 0]
    with pytest.raises(dm.SolverError):
        dm.Problem(dm.Depth(margin, slack="max"), rules).solve(effort="fast")

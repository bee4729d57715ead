import pickle

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pymanopt
import pytest
from oracles import box_vertices, count_of, count_with_vertices, least_count
from pymanopt.manifolds import Sphere, Stiefel

import depthmodel as dm

T = np.random.default_rng(1).integers(-9, 10, size=(18, 3))
R = np.random.default_rng(2).integers(-4, 5, size=(18, 2))


def plain(margin, constraints=(), **options):
    return dm.Problem(dm.Depth(margin, **options), constraints)


def test_sums_differences_and_multiples():
    v, w = dm.Direction(3), dm.Direction()
    margin = 2 * dm.inner(v, T) - dm.inner(v, T[0]) / 4 + (-dm.inner(w, R[:, 0])) * 3
    problem = plain(sum([margin]))
    assert count_of(problem) == least_count(np.c_[8 * T - T[0], -12 * R[:, 0]])
    assert v.value @ v.value + w.value**2 == pytest.approx(1)
    margins = (2 * T - T[0] / 4) @ v.value - 3 * R[:, 0] * w.value
    assert problem.result.margins == pytest.approx(margins)
    assert list(problem.result.counted) == list(np.flatnonzero(margins >= 0))


def test_outer_equals_the_written_out_influences():
    V, written = dm.Direction((2, 2)), T[:, :2, None] * R[:, None, :]
    expected = least_count((written + np.eye(2, dtype=int)).reshape(18, 4))
    assert count_of(plain(dm.inner(V, dm.outer(T[:, :2], R) + np.eye(2)))) == expected
    assert count_of(plain(dm.inner(V, written) + dm.inner(V, np.eye(2)))) == expected
    v = dm.Direction(3)
    for influence in (dm.outer(T, R[:, 0]), dm.outer(R[:, 0], T)):
        assert count_of(plain(dm.inner(v, influence))) == least_count(T * R[:, :1])


def test_a_multiplier_per_sample():
    assert count_of(plain(dm.inner(dm.Direction(3), T) * R[:, 0])) == least_count(T * R[:, :1])


@pytest.mark.parametrize("method", ["exact", "alternating"])
def test_equalities_and_cones(method):
    v = dm.Direction(3)
    assert count_of(plain(dm.inner(v, T), [cp.sum(v) == 0]), method=method) == least_count(
        T[:, :2] - T[:, 2:]
    )
    cone = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1]])
    assert count_of(plain(dm.inner(v, T), [v[0] >= 0, cp.diff(v) >= 0]), method=method) == least_count(
        T, walls=-cone
    )
    assert (cone @ v.value >= 0).all()
    pinched = [v[0] >= 0, v[0] <= 0, v[1] <= 0]
    assert count_of(plain(dm.inner(v, T), pinched), method=method) == least_count(T[:, 1:], walls=[[1, 0]])


def test_a_row_along_an_equality_is_a_tie():
    v, rows = (
        dm.Direction(3),
        np.array([[0.1, 0.7, 0.3], [-0.2, -1.4, -0.6], [1, 0, 0], [0, 1, 0], [-1, -1, 0]]),
    )
    assert count_of(plain(dm.inner(v, rows), [rows[0] @ v == 0])) == 3


@pytest.mark.parametrize("shortcuts", [True, False])
def test_parameters_change_between_solves(shortcuts):
    v, s, radius, centre = dm.Direction(3), cp.Variable(3), cp.Parameter(nonneg=True), cp.Parameter(3)
    problem = plain(dm.inner(v, T - centre + s), [cp.norm_inf(s) <= radius])
    for radius.value, centre.value in ((0, np.zeros(3)), (1, np.zeros(3)), (1, np.array([2, 0, -3]))):
        expected = count_with_vertices(
            T - centre.value.astype(int), box_vertices([int(radius.value)] * 3), "min"
        )
        assert count_of(problem, shortcuts=shortcuts) == expected


def test_influences_by_automatic_differentiation():
    def loss(beta, x, y):
        return anp.log(1 + (x @ beta - y) ** 2)

    beta = np.array([1, 0, -1])
    problem = plain(dm.influences(loss, dm.Direction(3), T, R[:, 0], at=beta))
    assert count_of(problem) == least_count(T * (T @ beta - R[:, 0])[:, None])


def breaches():
    v, w, s, frame = dm.Direction(3, name="v"), dm.Direction(3), cp.Variable(3, name="s"), np.eye(3)[:, :2]
    each = cp.Variable((18, 3))
    return {
        r"inner\(v, array\(18, 2\)\).*Pass shape": lambda: dm.inner(v, R),
        "18.*17": lambda: plain(dm.inner(v, T) + dm.inner(v, T[1:])).solve(),
        "sample axis": lambda: plain(dm.inner(v, T[0])).solve(),
        "not on the Sphere.*unit norm": lambda: dm.Direction(Sphere(3), at=[1, 1, 0]),
        "orthonormal columns": lambda: dm.Direction(Stiefel(3, 2), at=frame + 0.1),
        r"shape \(2,\)": lambda: dm.Direction(Sphere(3), at=[1, 0]),
        "at=point": lambda: dm.Direction(Sphere(3)),
        "positive sizes": lambda: dm.Direction(0),
        "slack is not affine": lambda: plain(dm.inner(v, T + cp.square(s))),
        "holds a direction": lambda: plain(dm.inner(v, T + w)),
        "not convex": lambda: plain(dm.inner(v, T + s), [cp.norm(s) >= 1]),
        "integer": lambda: plain(dm.inner(v, T + cp.Variable(3, integer=True))),
        "mixes": lambda: plain(dm.inner(v, T + s), [v + s == 0]),
        "not linear": lambda: plain(dm.inner(v, T), [cp.norm(v) <= 1]),
        "constant term": lambda: plain(dm.inner(v, T), [v[0] >= 1]).solve(),
        "margin lacks": lambda: plain(dm.inner(v, T), [w >= 0]),
        "infeasible.*s <= 0": lambda: plain(dm.inner(v, T + s), [s >= 1e-12, s <= 0]).solve(),
        "empty": lambda: plain(dm.inner(v, T), [v >= 0, cp.sum(v) <= 0]).compile(),
        "dimension 0": lambda: plain(dm.inner(dm.Direction(Sphere(1), at=[1]), T[:, :1])).solve(),
        "differs by sample": lambda: plain(dm.inner(v, T + each), [cp.abs(each) <= 1], slack="max").solve(),
        "no value": lambda: plain(dm.inner(v, T + cp.Parameter(3))).solve(),
        "cannot be added": lambda: dm.inner(v, T) + 1,
        "Direction itself": lambda: dm.inner(2 * v, T),
        "dm.Depth": lambda: dm.Problem(dm.inner(v, T)),
        "not a CVXPY constraint": lambda: plain(dm.inner(v, T), [True]),
        "holds a variable": lambda: dm.outer(T, each),
        "complex": lambda: plain(dm.inner(v, 1j * T)).solve(),
        "not a quadratic": lambda: plain(dm.inner(v, T), curvature=dm.quadratic(v, lambda u: T @ u)).solve(),
    }


@pytest.mark.parametrize("message", breaches())
def test_a_breach_names_its_cause(message):
    with pytest.raises(dm.DeclarationError, match=message):
        breaches()[message]()


def test_the_compiled_steps_are_real_problems(rng):
    v, s = dm.Direction(4), cp.Variable(4)
    problem = plain(dm.inner(v, np.c_[T, T[:, 0]] + s), [s[0] == s[3], cp.norm(s) <= 2])
    compiled = problem.compile()
    assert compiled.dimension == 3
    assert "1 without influence" in str(compiled) and "by CVXPY" in str(compiled)

    step = compiled.slack_problem
    assert isinstance(step, cp.Problem) and step.is_dpp()
    step.param_dict["cost"].value = np.array([0, 1.0, 0, 0])
    assert step.solve(solver=cp.CLARABEL) < 0

    step = plain(dm.inner(dm.Direction(3), T)).compile().direction_problem
    assert isinstance(step, pymanopt.Problem)
    point, change = rng.normal(size=(2, 3, 8))
    difference = (step.cost(point + 1e-6 * change) - step.cost(point - 1e-6 * change)) / 2e-6
    assert (step.euclidean_gradient(point) * change).sum() == pytest.approx(difference, rel=1e-5)


def test_a_result_notices_changed_data():
    v, s, radius, rows = dm.Direction(3), cp.Variable(3), cp.Parameter(value=2.0), T.astype(float)
    problem = plain(dm.inner(v, dm.data(rows)) + dm.inner(v, s), [cp.norm(s) <= radius])
    problem.solve()
    assert problem.result.verify()
    radius.value = 1.0
    assert problem.result.verify() and radius.value == 1
    rows[problem.result.margins.argmin()] *= -1
    assert not problem.result.verify()


def test_a_solved_problem_survives_pickling():
    v, s = dm.Direction(3, name="v"), cp.Variable(3)
    problem = plain(dm.inner(v, T + s), [cp.norm(s) <= 1, cp.sum(s) == 0])
    depth = problem.solve()
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.result.verify() and copy.solve() == depth
    assert np.array_equal(copy.result.witness["v"], v.value)


def test_names_stay_text_in_html():
    problem = plain(dm.inner(dm.Direction(3, name="<script>"), T))
    problem.solve()
    for shown in (problem, problem.result):
        assert "&lt;script&gt;" in shown._repr_html_() and "<script>" not in shown._repr_html_()
        assert "<script>" in str(shown)

import pickle

import cvxpy as cp
import numpy as np
import pymanopt
import pytest
from oracles import box_vertices, count_of, count_with_vertices
from small_margins import T, plain

import depthmodel as dm


@pytest.mark.parametrize("shortcuts", [True, False])
def test_parameters_change_between_solves(shortcuts):
    v, s, radius, centre = dm.Direction(3), cp.Variable(3), cp.Parameter(nonneg=True), cp.Parameter(3)
    problem = plain(dm.inner(v, T - centre + s), [cp.norm_inf(s) <= radius])
    for radius.value, centre.value in ((0, np.zeros(3)), (1, np.zeros(3)), (1, np.array([2, 0, -3]))):
        expected = count_with_vertices(
            T - centre.value.astype(int), box_vertices([int(radius.value)] * 3), "min"
        )
        assert count_of(problem, shortcuts=shortcuts) == expected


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


def test_a_compiled_problem_pickles_after_use():
    compiled = dm.catalog.halfspace([0, 0], [[1, 2], [-1, 1], [0, -3]]).compile()
    axes = compiled.axes(2)
    assert np.array_equal(pickle.loads(pickle.dumps(compiled)).axes(2), axes)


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

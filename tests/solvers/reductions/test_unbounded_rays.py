import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, least_count, sphere_grid
from slack_samples import AXES, FLOATS, T, problem_of
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.reductions.unbounded_rays import AvoidRays, look_for_rays


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_unbounded_slack_gives_zero_under_min_and_a_cone_under_max(shortcuts):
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
def test_a_free_defending_slack_excludes_the_directions_on_which_it_acts(shortcuts):
    s = cp.Variable(3)
    assert count_of(problem_of(T, s, [s[1:] == 0], "max"), shortcuts=shortcuts) == least_count(T[:, 1:])
    assert count_of(problem_of(T, s, [], "max"), shortcuts=shortcuts) == len(T)


def test_a_slack_above_a_parabola_gives_zero_under_min_and_its_support_under_max():
    s, U = cp.Variable(2), sphere_grid(2)
    with pytest.warns(dm.DepthWarning, match="unbounded"):
        assert count_of(problem_of(FLOATS, s, [cp.square(s[0]) <= s[1]])) == 0
    U = U[U[:, 1] < 0]
    expected = (U @ FLOATS.T - U[:, :1] ** 2 / (4 * U[:, 1:]) >= 0).sum(axis=1).min()
    assert count_of(problem_of(FLOATS, s, [cp.square(s[0]) <= s[1]], "max"), method="alternating") == expected


def test_a_defending_second_order_cone_leaves_its_polar_cone():
    s, U = cp.Variable(3), sphere_grid(3, 400_000)
    expected = (U[np.linalg.norm(U[:, 1:], axis=1) <= -U[:, 0]] @ T.T >= 0).sum(axis=1).min()
    problem = problem_of(T, s, [cp.norm(s[1:]) <= s[0]], "max")
    assert count_of(problem, method="exact", effort="fast") == expected


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_infinite_upper_bound_is_a_ray(shortcuts):
    s = cp.Variable(3)
    problem = problem_of(T, s, [s >= 0, s <= np.array([0, np.inf, 0])], "max")
    assert count_of(problem, shortcuts=shortcuts) == least_count(T, walls=AXES[1:2])


def test_a_line_of_rays_beside_a_ball_leaves_the_directions_across_it():
    v, s, line = dm.Direction(2), cp.Variable(2), cp.Variable()
    margin = dm.inner(v, T[:, :2]) + dm.inner(v, s + line * np.array([1, -2]))
    problem = dm.Problem(dm.Depth(margin, slack="max"), [cp.norm(s - 0.5) <= 1])
    both = np.array([[2, 1], [-2, -1]])
    assert count_of(problem) == ((T[:, :2] + 0.5) @ both.T + 5**0.5 >= 0).sum(axis=0).min()


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_infinite_radius_bounds_nothing(shortcuts):
    s = cp.Variable(3)
    problem = problem_of(T, s, [cp.norm(s) <= np.inf, s[0] + s[1] == 0, s[2] == 0], "max")
    expected = least_count(np.c_[T[:, 0] + T[:, 1], T[:, 2]])
    assert count_of(problem, method="exact", shortcuts=shortcuts) == expected


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.slow
def test_a_cost_that_falls_like_a_logarithm_gives_no_low_depth(unit):
    """Every direction of the cone can be defended, by a slack too far out for any solver."""
    rows, v, s, t = (
        np.random.default_rng(20).normal(size=(11, 2)),
        dm.Direction(2),
        cp.Variable(2),
        cp.Variable(),
    )
    margin = dm.inner(v, rows * [unit, 1]) + dm.inner(v, cp.multiply([unit, 1], s))
    constraints = [s[0] <= cp.log(t), s[1] <= 0, unit * v[0] >= 1e-3 * v[1], v[1] >= 0]
    try:
        depth = dm.Problem(dm.Depth(margin, slack="max"), constraints).solve(effort="fast")
    except dm.SolverError:
        return  # A refusal is no wrong number.
    assert depth == 1


@pytest.mark.parametrize("shortcuts", [True, False])
def test_exactly_the_directions_whose_margins_a_ray_raises_are_left_out(shortcuts):
    case = Case("max ray", 3)
    declared, directions = (
        case.problem().compile(shortcuts=shortcuts)._task.declared,
        case.whole_directions(1),
    )
    look_for_rays(declared)
    (part,) = AvoidRays().apply(declared)
    is_kept = (directions @ part.form.space.cone.T >= 0).all(axis=1)
    assert list(is_kept) == list(directions[:, 0] <= 0) and declared.is_outdated and not part.is_outdated
    assert (declared.counts(directions[~is_kept] * 1.0) == len(case.rows)).all()
    assert list(part.counts(directions[directions[:, 0] < 0] * 1.0)) == list(
        case.counts(directions[directions[:, 0] < 0])
    )


def test_a_ray_excludes_no_direction_under_min_or_a_phi_that_is_not_monotone():
    s = cp.Variable(3, nonneg=True)
    assert not AvoidRays().accepts(problem_of(T, s, []).compile()._task.declared)
    declared = problem_of(T, s, [], "max", phi=dm.phi.Redescending(3)).compile()._task.declared
    assert len(declared.oracle.rays) and not len(AvoidRays().apply(declared)[0].form.space.cone)

"""What a method sees of a problem, as `dm.Task` describes it."""

import cvxpy as cp
import numpy as np
import pytest
from own_methods import Running, task_of
from tied_problems import KINDS, Case

import depthmodel as dm
from depthmodel.solvers import task as task_module

ROWS = np.random.default_rng(3).integers(-9, 10, (16, 3))


def fresh_task(problem, **options):
    return problem.compile(**options)._task


@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_what_an_offer_reports(kind, rng):
    task = fresh_task(Case(kind, 3).problem())
    directions = rng.normal(size=(30, task.dimension)) * np.geomspace(1e-6, 1e6, 30)[:, None]
    counts = task.counts(directions)
    assert task.count == np.inf and task.best is None
    assert task.offer(directions) == task.count == counts.min() == task.counts(task.best)[0]
    assert [task.offer(direction) for direction in directions] == list(counts)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("phi", ["sigmoid", dm.phi.Redescending(3)])
def test_counts_are_what_an_offer_reports_under_a_smooth_phi(phi, sense, rng):
    v, s = dm.Direction(3), cp.Variable(3)
    task = fresh_task(dm.Problem(dm.Depth(dm.inner(v, ROWS + s), phi, sense), [cp.norm(s) <= 1, v[0] >= 0]))
    directions = 5 * rng.normal(size=(4, 3))
    assert [task.offer(direction) for direction in directions] == pytest.approx(task.counts(directions))


def test_a_direction_opposite_to_the_cone_counts_as_it_is_offered():
    v = dm.Direction(1)
    task = fresh_task(dm.Problem(dm.Depth(dm.inner(v, ROWS[:, :1])), [v >= 0]))
    assert list(task.counts([[1], [-1]])) == [task.offer([1]), task.offer([-1])]


def test_counts_do_not_depend_on_their_blocks(rng, monkeypatch):
    task, directions = fresh_task(Case("min", 3).problem()), rng.normal(size=(20, 3))
    whole = task.counts(directions)
    monkeypatch.setattr(task_module, "_MAX_MARGINS_AT_ONCE", 50)
    assert list(task.counts(directions)) == list(whole)


@pytest.mark.parametrize("kind", ["plain", "weights", "weights cone"])
def test_a_plain_count_is_that_of_the_influences(kind, rng):
    case = Case(kind, 3)
    task, directions = task_of(case.problem()), rng.normal(size=(200, 3))
    directions = directions[(directions @ task.cone.T >= 0).all(axis=1)]
    assert (
        len(directions) > 20 and len(task.cone) == len(case.cone) and list(task.weights) == list(case.weights)
    )
    assert list(task.counts(directions)) == list((directions @ task.influences.T >= 0) @ task.weights)


@pytest.mark.parametrize("shape", [(3,), ROWS.shape], ids=["shared", "per sample"])
def test_the_influences_hold_only_a_slack_per_sample(shape, rng):
    v, s, directions = dm.Direction(3), cp.Variable(shape), rng.normal(size=(20, 3))
    task = task_of(dm.Problem(dm.Depth(dm.inner(v, ROWS + s)), [s >= 1, s <= 3]))
    rows = ROWS if shape == (3,) else ROWS + task.declared.step.centre.reshape(shape)
    assert np.array_equal(directions @ task.influences.T > 0, task.view.lift(directions) @ rows.T > 0)


def test_the_dimension_leaves_out_equalities_and_for_a_count_what_has_no_influence():
    v, rows = dm.Direction(5), np.c_[ROWS, ROWS[:, :2]]
    tasks = [task_of(dm.Problem(dm.Depth(dm.inner(v, rows), phi), [v[2] == 0])) for phi in (None, "sigmoid")]
    assert [(task.dimension, task.features) for task in tasks] == [(2, set()), (4, {"smooth phi"})]


def test_the_seed_and_the_effort_reach_the_method():
    task = task_of(dm.catalog.halfspace([0, 0, 0], ROWS), seed=7, effort="fast")
    assert task.effort == "fast" and task.rng.random() == np.random.default_rng(7).random()


def test_a_method_cannot_change_the_weights():
    task = task_of(dm.catalog.halfspace([0, 0, 0], ROWS))
    task.weights[:] = 0
    assert task.counts([1, 1, 1])[0] > 0


def test_a_row_of_zeros_is_passed_over():
    task = fresh_task(dm.catalog.halfspace([0, 0, 0], ROWS))
    nothing, count = task.counts([[0, 0, 0], [1, 2, 3]])
    assert nothing == task.offer([0, 0, 0]) == np.inf and task.offer([[0, 0, 0], [1, 2, 3]]) == count < 16


@pytest.mark.parametrize("call", ["offer", "counts"])
@pytest.mark.parametrize(
    "bad",
    [
        [np.nan, 1, 1],
        [np.inf, 1, 1],
        [1, 1],
        np.ones((3, 2)),
        np.ones((2, 2, 3)),
        [1j, 1, 1],
        np.ones((0, 3)),
        None,
    ],
    ids=["nan", "infinite", "short", "columns", "stacked", "complex", "empty", "none"],
)
def test_bad_directions_are_refused(bad, call):
    with pytest.raises(dm.InputError, match="directions"):
        dm.catalog.halfspace([0, 0, 0], ROWS).solve(method=Running(lambda task: getattr(task, call)(bad)))


@pytest.mark.parametrize("bad", [np.nan, np.inf, "3", None])
def test_a_bad_bound_is_refused(bad):
    with pytest.raises(dm.InputError, match="count"):
        dm.catalog.halfspace([0, 0, 0], ROWS).solve(method=Running(lambda task: task.prove(bad), "proof"))


def test_a_direction_can_be_offered_in_the_declared_coordinates():
    rows = ROWS * [1, 1e3, 1e-3]
    direction = np.array([1, 2e-3, -7e2])
    task = fresh_task(dm.Problem(dm.Depth(dm.inner(dm.Direction(3), rows))))
    assert task.offer(direction, flat=True) == np.count_nonzero(ROWS @ [10, 20, -7] >= 0)


def test_a_task_is_solved_once_a_count_meets_a_bound():
    states = []

    def run(task):
        count = task.offer(np.eye(task.dimension))
        states.append(task.is_solved)
        task.prove(count)
        states.append(task.is_solved)

    dm.Problem(dm.Depth(dm.inner(dm.Direction(1), np.c_[[1, 2, -1, -2]]))).solve(method=Running(run, "proof"))
    assert states == [False, True]

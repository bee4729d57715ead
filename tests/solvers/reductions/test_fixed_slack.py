import cvxpy as cp
import numpy as np
import pytest
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.reductions.fixed_slack import FixSlack, slack_free_problem


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_fixed_slack_is_exact_where_it_is_best_and_errs_to_one_side_elsewhere(sense):
    case = Case(sense, 3)
    declared, directions = case.problem().compile()._task.declared, case.whole_directions()
    (part,), sign = FixSlack(case.radii / 10).apply(declared), 1 if sense == "max" else -1
    counts, true = part.counts(directions * 1.0), case.counts(directions)
    assert list(counts) == list((directions @ (case.rows + case.radii).T >= 0).sum(axis=1))
    is_best = (sign * directions * case.radii >= 0).all(axis=1)
    assert (counts == true)[is_best].all() and (sign * (true - counts) >= 0).all() and (counts != true).any()
    assert (
        FixSlack(case.radii).accepts(declared)
        and not FixSlack(case.radii).accepts(part)
        and not part.features
    )


def test_a_fixed_slack_per_sample_is_added_to_its_own_influence(rng):
    rows, shifts, directions = rng.normal(size=(3, 8, 2))
    v, moves = dm.Direction(2), cp.Variable((8, 2))
    declared = (
        dm.Problem(dm.Depth(dm.inner(v, rows + 2 * moves)), [cp.abs(moves) <= 9]).compile()._task.declared
    )
    (part,) = FixSlack(point := shifts.ravel()).apply(declared)
    (shifts,) = declared.form.slack.layout.values(point)
    assert part.margins(directions) == pytest.approx(directions @ (rows + 2 * shifts).T)


def test_the_error_of_a_solvers_point_makes_ties():
    v, s = dm.Direction(1), cp.Variable(1)
    problem = dm.Problem(dm.Depth(dm.inner(v, np.array([[1.0], [-1]]) + s)), [cp.abs(s) <= 1])
    (part,) = FixSlack(np.array([1 - 1e-10])).apply(problem.compile(shortcuts=False)._task.declared)
    assert part.counts(np.ones((1, 1))) == 2


def test_the_slack_free_problem_has_all_directions_on_which_the_slack_cannot_act():
    case = Case("max", 3)
    case.radii = np.array([0, 1, 0])
    basis = slack_free_problem(case.problem().compile()._task.declared).coordinates.basis
    assert not basis[:, 1].any() and np.linalg.matrix_rank(basis) == 2

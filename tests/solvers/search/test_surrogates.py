import cvxpy as cp
import numpy as np
import pytest
from oracles import differences
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.coordinates.choice import tempered_coordinates
from depthmodel.solvers.search import surrogates
from depthmodel.solvers.search.surrogate_choice import in_search_coordinates, surrogate_of

ROWS = np.random.default_rng(0).normal(size=(20, 3)) * [30, 1, 0.3]


def reduced(kind):
    """Return a count of that kind, or else a smooth problem with that sense of slack."""
    if not kind.startswith("smooth"):
        return Case(kind, 3).problem().compile()._task.reduced
    v, s, (_, sense) = dm.Direction(3), cp.Variable(3), kind.split()
    if sense in ("min", "max"):
        return (
            dm.Problem(dm.Depth(dm.inner(v, ROWS + s), "sigmoid", sense), [cp.norm(s) <= 1])
            .compile()
            ._task.reduced
        )
    problem = dm.Problem(dm.Depth(dm.inner(v, ROWS), "sigmoid")).compile()._task.reduced
    if sense == "tempered":
        return problem.with_changes(preconditioner=tempered_coordinates(problem.form, problem.coordinates))
    return problem


KINDS = {
    **dict.fromkeys(["plain", "weights", "cone", "min", "max"], surrogates.CountSurrogate),
    **dict.fromkeys(
        ["smooth plain", "smooth tempered", "smooth min", "smooth max"], surrogates.SmoothSurrogate
    ),
    **dict.fromkeys(["sum indefinite weights", "product indefinite"], surrogates.SecondOrderSurrogate),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_cost(kind, rng):
    surrogate = surrogate_of(reduced(kind))
    directions = surrogate.admit(rng.normal(size=(5, 3))).astype(float)
    # A smooth gradient holds the smoothing widths fixed, which is accurate only if they are small.
    surrogate.temperature, surrogate.leeway = 1e-5 if "smooth" in kind else 0.4, 0.5
    assert type(surrogate) is KINDS[kind]
    expected = differences(surrogate.cost, directions)
    assert surrogate.gradient(directions) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("phi", [None, "sigmoid"])
def test_the_gradient_under_a_defence_is_that_of_the_cost(phi, rng):
    v, moves = dm.Direction(3), cp.Variable(ROWS.shape)
    problem = dm.Problem(dm.Depth(dm.inner(v, ROWS + moves), phi, "max"), [cp.abs(moves) <= 0.2])
    surrogate = surrogate_of(problem.compile()._task.reduced)
    directions = surrogate.admit(rng.normal(size=(5, 3))).astype(float)
    surrogate.temperature = 1e-5 if phi else 0.4
    expected = differences(surrogate.cost, directions)
    assert surrogate.gradient(directions) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("kind", KINDS)
def test_the_score_is_the_count_and_the_limit_of_the_cost(kind, rng):
    surrogate = surrogate_of(problem := reduced(kind))
    directions = surrogate.admit(rng.normal(size=(30, 3)))
    counts = problem.declared.counts(problem.lift(directions.astype(float)))
    surrogate.temperature, unit = 1e-8, problem.form.weights.mean() if kind == "weights" else 1
    assert surrogate.score(directions) == pytest.approx(counts)
    assert surrogate.cost(directions) * unit == pytest.approx(counts)


def test_the_pymanopt_problem_has_one_start_per_column(rng):
    surrogate = surrogate_of(reduced("product indefinite"))
    problem, point, vector = (
        surrogate.problem(4),
        surrogate.admit(rng.normal(size=(4, 3))).T,
        rng.normal(size=(3, 4)),
    )
    ahead, behind = point + 1e-5 * vector, point - 1e-5 * vector
    slope = np.sum(problem.euclidean_gradient(point) * vector)
    assert (problem.cost(ahead) - problem.cost(behind)) / 2e-5 == pytest.approx(slope, rel=1e-5)
    turn = (problem.euclidean_gradient(ahead) - problem.euclidean_gradient(behind)) / 2e-5
    assert problem.euclidean_hessian(point, vector) == pytest.approx(turn, rel=1e-4)


@pytest.mark.parametrize("phi", [None, "sigmoid"])
@pytest.mark.parametrize("limit", [{"nonzeros": 4}, {"rank": 1}, {"rank": 2, "symmetric": True}])
def test_the_gradient_for_a_limited_direction_is_that_of_the_cost(limit, phi, rng):
    V, other, S = dm.Direction((3, 3), **limit), dm.Direction(2), cp.Variable((3, 3))
    margin = dm.inner(other, rng.normal(size=(20, 2))) + dm.inner(
        V, dm.outer(ROWS, rng.normal(size=(20, 3))) + S
    )
    problem = dm.Problem(
        dm.Depth(margin, phi, weights=rng.random(20)), [cp.norm(S, "fro") <= 0.1, other[0] >= 0]
    )
    surrogate = surrogate_of(in_search_coordinates(problem.compile()._task.reduced))
    points = surrogate.admit(surrogate.directions.sample(5, rng)).astype(float)
    surrogate.temperature, surrogate.leeway = 1e-5 if phi else 0.4, 0.5
    expected = differences(surrogate.cost, points)
    assert surrogate.gradient(points) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())

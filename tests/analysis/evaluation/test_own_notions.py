"""`evaluate` solves the candidates of any notion together, and each depth is that of its own declaration."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pymanopt
import pytest
from oracles import box_vertices, count_with_vertices, least_count

import depthmodel as dm
from depthmodel import catalog
from depthmodel.solvers.task import Task

RNG = np.random.default_rng(22)
GRID = RNG.integers(-4, 5, (16, 4))
POINTS = np.vstack([GRID[:2], np.eye(4, dtype=int), [[9, 0, 0, 0]]])
WEIGHTS = RNG.integers(0, 4, 16)
CLOUD = RNG.normal(size=(150, 5))
CENTRES = 0.3 * RNG.normal(size=(12, 5))
QUIET = {"progress": False}


def location(point, X, weights=None, phi="indicator"):
    v = dm.Direction(X.shape[1])
    return dm.Problem(dm.Depth(dm.inner(v, dm.data(X) - point), phi, weights=weights))


def in_a_cone(point, X):
    v = dm.Direction(X.shape[1])
    return dm.Problem(dm.Depth(dm.inner(v, X - point)), [v[0] >= 0])


def with_a_slack(point, X, sense):
    v = dm.Direction(X.shape[1])
    shift = cp.Variable(X.shape[1])
    radii = np.eye(X.shape[1])[0]
    return dm.Problem(dm.Depth(dm.inner(v, X - point + shift), slack=sense), [cp.abs(shift) <= radii])


def on_a_sphere(point, X):
    v = dm.Direction(pymanopt.manifolds.Sphere(X.shape[1]), at=point / np.linalg.norm(point))
    return dm.Problem(dm.Depth(dm.inner(v, X)))


def with_an_intercept(fit, X, y):
    return catalog.regression(fit[1:], X, y, intercept=fit[0])


def slack_oracle(sense):
    return lambda rows: count_with_vertices(rows, box_vertices([1, 0, 0, 0]), sense)


# Each case has a notion, its further arguments, and the exact count of some rows.
TIED = {
    "plain": (location, (), least_count),
    "weights": (location, (WEIGHTS,), lambda rows: least_count(rows, WEIGHTS)),
    "cone": (in_a_cone, (), lambda rows: least_count(rows, walls=-np.eye(rows.shape[1], dtype=int)[:1])),
    "attacking slack": (with_a_slack, ("min",), slack_oracle("min")),
    "defending slack": (with_a_slack, ("max",), slack_oracle("max")),
}
SPREAD = {
    "plain": (location, CENTRES, CLOUD),
    "weights": (location, CENTRES, CLOUD, RNG.exponential(size=150)),
    "smooth": (location, CENTRES, CLOUD, None, dm.phi.Sigmoid(0.3)),
    "cone": (in_a_cone, CENTRES, CLOUD),
    "slack": (with_a_slack, CENTRES, 8 * CLOUD, "min"),
    "manifold": (on_a_sphere, CENTRES, CLOUD),
    "intercept": (with_an_intercept, 0.3 * CENTRES, CLOUD[:, :4], CLOUD[:, 4]),
}


@pytest.mark.parametrize("kind", TIED)
def test_a_joint_search_finds_the_counts_of_rational_arithmetic(kind):
    notion, arguments, oracle = TIED[kind]
    results = dm.evaluate(
        notion, POINTS, GRID, *arguments, method="joint", effort="thorough", full=True, **QUIET
    )
    excess = {result.count - oracle(GRID - point) for result, point in zip(results, POINTS)}
    # Under a slack these samples have cells so thin that a search of its own misses some too.
    assert excess <= ({0, 1} if "slack" in kind else {0})
    assert all(result.verify() for result in results)


@pytest.mark.parametrize("kind", ["plain", "weights", "cone"])
@pytest.mark.parametrize("size", [1, 2])
def test_depths_in_the_plane_are_proven(kind, size):
    notion, arguments, oracle = TIED[kind]
    X = GRID[:, :size]
    points = np.vstack([X, [size * [9]]])
    results = dm.evaluate(notion, points / 10, X / 10, *arguments, full=True, **QUIET)
    assert [result.count for result in results] == [oracle(X - point) for point in points]
    assert {result.status for result in results} == {"exact"}


@pytest.mark.parametrize("kind", SPREAD)
def test_a_joint_search_is_about_as_tight_as_a_search_for_each(kind):
    alone = dm.evaluate(*SPREAD[kind], method="alternating", effort="fast", **QUIET)
    together = dm.evaluate(*SPREAD[kind], method="joint", effort="fast", **QUIET)
    assert together.mean() == pytest.approx(alone.mean(), rel=0.04)


@pytest.mark.parametrize("kind", SPREAD)
def test_a_batched_depth_does_not_depend_on_the_other_candidates(kind):
    notion, candidates, *data = SPREAD[kind]
    options = {"method": "batched", "effort": "fast", **QUIET}
    depths = dm.evaluate(notion, candidates, *data, **options)
    assert dm.evaluate(notion, candidates[:4:-1], *data, **options) == pytest.approx(depths[:4:-1], abs=1e-6)


def test_workers_do_not_change_the_depths():
    options = {"method": "joint", "effort": "fast", "weights": np.arange(150), **QUIET}
    call = (catalog.halfspace, CLOUD[:140], CLOUD)
    assert np.array_equal(dm.evaluate(*call, n_jobs=2, **options), dm.evaluate(*call, **options))


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("reused", ["parameter", "array"])
def test_a_notion_may_reuse_its_objects(reused, size):
    X = GRID[:, :size]
    parameter = cp.Parameter(size)
    array = np.zeros(X.shape)

    def notion(point):
        v = dm.Direction(size)
        parameter.value = point
        array[:] = X - point
        margin = dm.inner(v, array) if reused == "array" else dm.inner(v, X) - dm.inner(v, parameter)
        return dm.Problem(dm.Depth(margin))

    depths = dm.evaluate(notion, POINTS[:, :size], method="joint", effort="thorough", **QUIET)
    assert (16 * depths).tolist() == [least_count(X - point) for point in POINTS[:, :size]]


def test_a_phi_may_read_a_value_that_each_candidate_sets():
    bandwidth = cp.Parameter(pos=True)

    def notion(candidate):
        bandwidth.value = candidate
        return location(CENTRES[0], CLOUD, phi=lambda margins: np.tanh(margins / bandwidth.value))

    candidates = [3.0, 1.0, 0.1]
    alone = [notion(candidate).solve() for candidate in candidates]
    assert dm.evaluate(notion, candidates, method="batched", **QUIET) == pytest.approx(alone, abs=1e-3)


@pytest.mark.parametrize("size", [2, 5])
def test_the_notions_own_problems_are_left_solved(size):
    problems = [location(centre, CLOUD[:, :size]) for centre in CENTRES[:3, :size]]
    depths = dm.evaluate(lambda index: problems[index], range(3), method="joint", **QUIET)
    for problem, centre, depth in zip(problems, CENTRES[:, :size], depths):
        margins = (CLOUD[:, :size] - centre) @ problem.directions[0].value
        assert problem.value == depth == np.mean(margins >= 0)


def test_candidates_may_declare_problems_of_different_sizes():
    def notion(sizes):
        count, size = map(int, sizes)
        return location(np.zeros(size), GRID[:count, :size])

    sizes = [(count, size) for count in (13, 16) for size in (1, 2, 3, 4)]
    results = dm.evaluate(notion, sizes, method="joint", effort="thorough", full=True, **QUIET)
    assert [result.count for result in results] == [least_count(GRID[:n, :d]) for n, d in sizes]


@pytest.mark.parametrize("size", [2, 5])
def test_a_count_that_the_declaration_does_not_give_is_never_reported(size, monkeypatch):
    offer = Task.offer

    def offer_with_a_wrong_count(task, directions, flat=False):
        count = offer(task, directions, flat=flat)
        task.incumbent.best = replace(task.incumbent.best, count=count - 3)
        return count

    monkeypatch.setattr(Task, "offer", offer_with_a_wrong_count)
    with pytest.raises(dm.EvaluationError, match="could not be verified"):
        dm.evaluate(location, CENTRES[:3, :size], CLOUD[:, :size], method="joint", effort="fast", **QUIET)

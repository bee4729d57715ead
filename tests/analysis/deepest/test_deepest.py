import numpy as np
import pandas as pd
import pytest
from oracles import deepest_line, deepest_point, exact, least_count
from pymanopt.manifolds import Sphere

import depthmodel as dm
from depthmodel import catalog
from depthmodel.analysis.deepest.local_search import ScoredCandidate
from depthmodel.analysis.deepest.rounds import SearchReport

RNG = np.random.default_rng(21)
X = RNG.normal(size=(60, 4))
y = X @ [2, 0, -1, 0] + 0.3 * RNG.normal(size=60) + 15 * (np.arange(60) < 8)
LOW_RANK = np.outer([1, -1], [1, 2.0])
Y = X[:, :2] @ LOW_RANK + 0.3 * RNG.normal(size=(60, 2)) + 15 * (np.arange(60) < 8)[:, None]


def deepest(*arguments, **options):
    return dm.deepest(*arguments, progress=False, **options)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_planar_maxima_equal_those_found_by_enumeration(seed):
    rng = np.random.default_rng(seed)
    cloud = rng.integers(-3, 4, (8, 2)) if seed % 2 else rng.normal(size=(7, 2)).round(2)
    found = deepest(catalog.halfspace, [40, -30], cloud)
    assert (found.start_depth, found.status, found.result.count) == (0, "exact", deepest_point(cloud))
    x = rng.integers(0, 8, 14) if seed % 2 else rng.normal(size=14).round(2)
    response = (x + rng.standard_cauchy(14)).round(1)
    found = deepest(catalog.regression, [50, 0], np.c_[np.ones(14), x], response)
    assert found.result.count == deepest_line(x, response)
    assert catalog.regression(found.estimate, np.c_[np.ones(14), x], response).solve() == found.depth


def test_the_median_is_found_in_any_units():
    assert deepest(catalog.halfspace, 1e-9, np.array([3, -1, 0, 7, -4]) * 1e-12).estimate == 0
    cloud, units = X[:, :2].round(2), np.array([1e-9, 1e9])
    assert (
        deepest(catalog.halfspace, units, cloud * units).depth
        == deepest(catalog.halfspace, [1, 1], cloud).depth
    )


def test_a_users_notion_moves_on_the_manifold_of_its_direction(polar):
    def mine(mu, Z):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(Sphere(3), at=mu), Z)))

    found = deepest(mine, [0.6, 0, -0.8], polar)
    assert np.linalg.norm(found.estimate) == pytest.approx(1) and found.depth >= 0.4 > found.start_depth


def test_the_search_follows_a_cone_that_turns_with_the_candidate(polar):
    found = deepest(catalog.angular, [0, 0, 1], polar, effort="fast")
    assert found.start_depth == 0 and found.depth >= 0.34


def test_each_part_of_a_candidate_moves_in_its_space():
    cloud = X[:, :3] * [4, 1, 0.5]
    found = deepest(
        catalog.principal_component, (np.ones(3), np.array([[0.8], [0.6], [0]])), cloud, effort="fast"
    )
    assert found.estimate[1].T @ found.estimate[1] == pytest.approx(1)
    assert abs(found.estimate[1][0, 0]) > 0.95 and found.depth > found.start_depth


@pytest.mark.slow
def test_the_support_changes_and_keeps_its_size():
    class SameSupport(dm.spaces.Sparse):
        def jump(self, candidate, rng, pull):
            return None

    found, held = (
        deepest(catalog.sparse_regression, [1, 1, 0, 1e-12], X, y, space=s, effort="fast")
        for s in (None, SameSupport())
    )
    assert list(np.flatnonzero(held.estimate)) == [0, 1] != list(np.flatnonzero(found.estimate))
    assert np.count_nonzero(found.estimate) == 2 and found.depth > held.depth


def test_a_nonnegative_fit_reaches_the_boundary_of_the_orthant():
    found = deepest(catalog.nonnegative_regression, [0, 1, 1], X[:, :3], y, slack="max", effort="fast")
    assert found.estimate.min() == 0 == found.estimate[2] and found.estimate[0] == pytest.approx(2, abs=0.4)


@pytest.mark.slow
def test_low_rank_and_sparse_estimates_keep_their_structure():
    start = np.outer([1, 0.2], [1, 1.0])
    found = deepest(catalog.reduced_rank_regression, start, X[:, :2], Y, slack="max", effort="fast")
    assert np.linalg.matrix_rank(found.estimate, 1e-10) == 1 and np.abs(found.estimate - LOW_RANK).max() < 0.4
    start = ([[1], [0], [1.0]], [[0.6], [0.8]])
    found = deepest(catalog.sparse_reduced_rank_regression, start, X[:, :3], Y, slack="max", effort="fast")
    assert np.count_nonzero(found.estimate[0]) == 2 and found.depth > found.start_depth


def test_a_wrapper_with_an_intercept_attains_the_maximum():
    def with_intercept(candidate, X, y):
        return catalog.regression(candidate[0], X, y, intercept=candidate[1])

    found = deepest(with_intercept, ([0.0], 0.0), X[:15, :1].round(2), y[:15].round(2))
    assert found.result.count == deepest_line(X[:15, 0].round(2), y[:15].round(2))


def test_a_users_notion_keeps_getting_the_labels_of_the_start():
    def mine(point, frame):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), dm.data(frame) - point)))

    frame = pd.DataFrame(X[:, :2] + [0, 50], columns=["a", "b"])
    found = deepest(mine, pd.Series({"b": 49.0, "a": 1.0}), frame, effort="fast")
    assert found.estimate["b"] == pytest.approx(50, abs=0.5) and found.depth > 0.4


def test_workers_do_not_change_the_estimate_and_no_time_leaves_the_start():
    runs = [deepest(catalog.regression, np.ones(2), X[:, :2], y, n_jobs=n_jobs).estimate for n_jobs in (1, 2)]
    assert np.array_equal(*runs)
    hurried = deepest(catalog.regression, np.ones(2), X[:, :2], y, time_limit=0)
    assert hurried.depth == hurried.start_depth and hurried.result.verify()


def test_an_overstated_count_is_corrected_by_the_final_solves(monkeypatch):
    def overstate_a_count(context, incumbent, witnesses, *others):
        return SearchReport([ScoredCandidate(60, np.full(2, 9.0))], witnesses, True, None)

    monkeypatch.setattr("depthmodel.analysis.deepest.deepest.search_in_rounds", overstate_a_count)
    found = deepest(catalog.regression, [0, 0], X[:, :2], X[:, 3])
    assert list(found.estimate) == [0, 0] and found.result.count == least_count(exact(X[:, :2] * X[:, 3:]))


def test_a_users_method_runs_only_in_the_final_solves(monkeypatch):
    mine, results, solve = object(), [], dm.Problem.solve

    def spy(problem, method, **settings):
        value = solve(problem, "alternating" if method is mine else method, **settings)
        if method is mine:
            results.append(problem.result)
        return value

    monkeypatch.setattr(dm.Problem, "solve", spy)
    found = deepest(catalog.halfspace, np.ones(3), X[:, :3], method=mine)
    assert found.result in results and len(results) <= 5 < found.solves

"""Whole proofs, with and without a search before them, against rational arithmetic."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices, exact, least_count

import depthmodel as dm
from depthmodel.solvers.proofs import linear
from depthmodel.solvers.proofs.arrangement import Arrangement


def tied_rows(rng, dimension):
    count = rng.integers(1, [0, 30, 30, 24, 15, 11][dimension])
    rows = rng.integers(-(reach := rng.choice([1, 2, 6])), reach + 1, size=(count, dimension))
    rows[:, 0] *= rng.random(count) < rng.choice([0.4, 1])
    return rows


@pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")
@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
@pytest.mark.slow
def test_tied_rows_with_weights_and_inequalities_are_proven(dimension, maybe_unaided):
    rng = np.random.default_rng(dimension)
    for _ in range(25):
        rows, v = tied_rows(rng, dimension), dm.Direction(dimension)
        weights = rng.choice([0.25, 1, 1, 1, 3], len(rows))
        cone = np.triu(rng.integers(1, 3, (rng.integers(dimension + 1), dimension)))
        problem = dm.Problem(
            dm.Depth(dm.inner(v, rows / 10), weights=weights), [row @ v >= 0 for row in cone]
        )
        assert count_of(problem, method="exact") == least_count(rows, weights, -cone)
        assert problem.status == "exact" and problem.lower_bound == problem.value


@pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")
@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_tied_rows_with_a_box_of_slacks_are_proven(dimension, sense, maybe_unaided):
    rng = np.random.default_rng(dimension)
    for _ in range(20):
        rows, radii = tied_rows(rng, dimension), rng.integers(0, 3, dimension)
        v, s = dm.Direction(dimension), cp.Variable(dimension)
        problem = dm.Problem(
            dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), [cp.abs(s) <= radii / 2]
        )
        vertices = box_vertices([Fraction(int(radius), 2) for radius in radii])
        assert count_of(problem, method="exact") == count_with_vertices(rows, vertices, sense)


def test_decimals_are_read_as_typed():
    stars = dm.datasets.stars().values
    for point in (stars[6], [4.42, 5.1], (stars[0] + stars[1]) / 2):
        expected = least_count(exact(stars) - exact(np.round(point, 5)))
        assert count_of(dm.catalog.halfspace(point, stars)) == expected


def test_one_sample_counts_if_the_inequalities_keep_its_margin_positive():
    v = dm.Direction(2)
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, [[1, 1]])), [v >= 0]), method="exact") == 1


@pytest.mark.parametrize("error", [1e-7, -1e-7, 1e-10])
def test_a_sliver_left_by_inexact_rays_proves_nothing(error, rng):
    """A solver's rays of a line are not quite opposite. They leave a wedge beside it, or nothing."""
    v, s = dm.Direction(3), cp.Variable(3)
    depth = dm.Depth(dm.inner(v, rng.normal(size=(20, 3))) + dm.inner(v, s), slack="max")
    task = dm.Problem(depth, [cp.norm(s - 1) <= 1]).compile()._task
    task.declared.oracle.rays = np.array([[1, 0, error], [-1, 0, 0], [0, 1, error], [0, -1, 0]])
    with pytest.raises(dm.NotProvableError, match="unbounded and curved"):
        linear.LinearCones().run(task)
    assert task.incumbent.lower == 0 and not task.incumbent.history


def test_a_cone_that_is_too_narrow_proves_nothing(monkeypatch, rng):
    monkeypatch.setattr(Arrangement, "has_wide_feasible_cone", lambda *_: False)
    v = dm.Direction(3)
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(20, 3)))), [v >= 0])
    assert count_of(problem) > 0 == problem.lower_bound and "too thin" in problem.result.notes[-1]

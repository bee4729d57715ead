"""Columns with entries of very different sizes, against rational arithmetic."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices, least_count

import depthmodel as dm

stored = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["outliers", "rounded zero"])
def test_a_column_of_two_sizes_is_proven(kind, seed):
    rng = np.random.default_rng(seed)
    cloud, point, is_large = rng.normal(size=(22, 3)), np.zeros(3), np.arange(22) < 8
    if kind == "outliers":
        cloud[is_large, 0] *= 1e25
    else:
        cloud[~is_large, 0], point[0] = 0, 5e-17
    truth = least_count(stored(cloud) - stored(point))
    assert count_of(dm.catalog.halfspace(dm.data(point, rtol=0), cloud), method="exact") == truth


def with_outliers(seed, sizes, shares, dimension=2):
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(16, dimension))
    cloud[:, 0] *= np.repeat(sizes, shares)
    return cloud


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "dtype, sizes, shares",
    [
        ("float64", [1, 1e22], [7, 9]),
        ("float32", [1, 1e10], [7, 9]),
        ("float32", [1, 1e8], [10, 6]),
        ("float64", [1, 1e20, 1e45], [6, 5, 5]),
    ],
)
def test_either_size_may_be_the_typical_one(dtype, sizes, shares, dimension):
    for seed in range(25):
        cloud = with_outliers(seed, sizes, shares, dimension).astype(dtype)
        problem = dm.catalog.halfspace(np.zeros(dimension), cloud)
        assert count_of(problem, method="exact") == least_count(stored(cloud)), seed


@pytest.mark.parametrize("sizes, shares", [([1, 1e22], [7, 9]), ([1, 1e22], [10, 6])])
def test_the_planar_batch_sees_both_sizes(sizes, shares):
    points = np.array([[0, 0], [0.25, -0.125], [-0.5, 0.25]])
    for seed in range(15):
        cloud = with_outliers(seed, sizes, shares)
        truths = [least_count(stored(cloud) - stored(point)) / 16 for point in points]
        assert list(dm.evaluate(dm.catalog.halfspace, points, cloud)) == truths, seed


@pytest.mark.parametrize("kind", ["cone", "min", "max"])
@pytest.mark.slow
def test_a_bound_holds_where_the_units_cannot_be_split(kind):
    for seed in range(30):
        cloud, v, s = with_outliers(seed, [1, 1e18], [7, 9]), dm.Direction(2), cp.Variable(2)
        if kind == "cone":
            problem = dm.Problem(dm.Depth(dm.inner(v, cloud)), [v[1] >= 0])
            truth = least_count(stored(cloud), walls=[[0, -1]])
        else:
            depth = dm.Depth(dm.inner(v, cloud) + dm.inner(v, s), slack=kind)
            problem = dm.Problem(depth, [cp.abs(s) <= 0.25])
            truth = count_with_vertices(stored(cloud), box_vertices([Fraction(1, 4)] * 2), kind)
        assert count_of(problem) >= truth >= round(16 * problem.result.lower_bound), seed


def test_entries_of_every_size_are_not_taken_for_rounding():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        place, y = rng.uniform(size=(20, 1)), rng.normal(size=20)
        kernels = np.exp(-50 * (place - [0, 1]) ** 2)
        truth = least_count(stored(kernels) * stored(y)[:, None])
        assert count_of(dm.catalog.regression([0, 0], kernels, y), method="exact") == truth, seed


FILL = 1e20


@pytest.mark.parametrize(
    "cloud, point, cone",
    [
        ([[11.9, 7.1], [6.1, 10.7], [FILL, 11]], [10.1, 13], np.eye(2)),
        ([[15, 10], [FILL, 12], [FILL, 9]], [9, 10], -np.eye(2)),
        ([[FILL, 12.5], [FILL, 10.4], [FILL, FILL]], [7.4, 10.1], np.eye(2)[1:]),
        ([[11e7, FILL], [12e7, FILL], [16e7, 11], [10e7, 8]], [14e7, 8], None),
        ([[FILL, 9.2], [FILL, FILL], [13.8, 7.5]], [13.8, 8.9], None),
    ],
)
def test_fill_values_hide_no_separating_direction(cloud, point, cone):
    v = dm.Direction(2)
    constraints, walls = ([], []) if cone is None else ([cone @ v >= 0], stored(-cone))
    problem = dm.Problem(dm.Depth(dm.inner(v, dm.data(cloud) - point)), constraints)
    assert count_of(problem) == least_count(stored(cloud) - stored(point), walls=walls) == 0


def test_a_fill_value_that_cancels_hides_no_other_entry():
    problem = dm.catalog.halfspace([FILL, 8.5], [[8.6, FILL], [FILL, 11.9], [9.7, FILL]])
    problem.solve()
    assert problem.lower_bound == 0  # Every second coordinate is above the point's.


def test_a_warm_start_on_the_boundary_of_the_cone_keeps_its_count(rng):
    cloud = rng.normal(size=(40, 2))
    cloud[:5, 0], v = FILL, dm.Direction(2)
    problem = dm.Problem(dm.Depth(dm.inner(v, cloud - [0, 0.5])), [v >= 0])
    v.value = np.array([0.0, 1.0])
    assert count_of(problem, warm_start=True) <= np.sum(cloud[:, 1] >= 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_inequality_beside_float32_fill_values_keeps_the_bounds_valid(seed):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        cloud, v = rng.normal(size=(14, 3)).astype("float32"), dm.Direction(3)
        cloud[:, 1:][rng.random((14, 2)) < 0.7] = FILL
        problem = dm.Problem(dm.Depth(dm.inner(v, cloud)), [v[1] >= 0, v[2] <= 0])
        truth = least_count(stored(cloud), walls=[[0, -1, 0], [0, 0, 1]])
        assert count_of(problem) >= truth >= round(14 * problem.lower_bound)


@pytest.mark.parametrize("tiny", [1e-100, 1e-318])
def test_entries_far_below_any_rounding_stay_in_the_bound(tiny):
    for seed in range(25):
        cloud = with_outliers(seed, [tiny, 1], [7, 9])
        problem = dm.catalog.halfspace([0, 0], cloud)
        assert count_of(problem) >= least_count(stored(cloud)) >= round(16 * problem.lower_bound), seed


@pytest.mark.parametrize("sense", ["min", "max", None])
@pytest.mark.parametrize(
    "cloud, point",
    [
        ([[FILL, FILL, 10.3], [FILL, 10.6, 9.8], [8.6, FILL, 8.3], [8.6, FILL, 10]], [6.4, FILL, 9.8]),
        ([[8.9, 5.5, 9.6], [9.7, FILL, 9.8], [FILL, 11.7, 7.4], [FILL, 13.5, 13.6]], [FILL, 12.8, 9.5]),
        ([[12.3, FILL], [9.5, 9.4], [FILL, FILL], [FILL, 4.5]], [FILL, FILL]),
        (
            [[1e15, 8.1, 1e15], [12.8, 12.2, 6.3], [6.7, 9.4, 11.7], [1e15, 6.7, 1e15], [1e15, 1e15, 1e15]],
            [7.7, 10, 8.5],
        ),
    ],
)
def test_fill_values_in_two_columns_give_no_false_proof(cloud, point, sense):
    v, s = dm.Direction(len(point)), cp.Variable(len(point))
    depth = dm.Depth(dm.inner(v, dm.data(cloud) - point) + dm.inner(v, s), slack=sense or "min")
    problem = dm.Problem(depth, [cp.abs(s) <= 0.5]) if sense else dm.catalog.halfspace(point, cloud)
    vertices = box_vertices([Fraction(1, 2) if sense else 0] * len(point))
    truth = count_with_vertices(stored(cloud) - stored(point), vertices, sense)
    assert count_of(problem) >= truth >= round(len(cloud) * problem.lower_bound)


def test_ordinary_entries_beside_fill_values_are_not_taken_for_noise():
    cloud, v, s = np.array([[FILL, FILL], [FILL, FILL], [10.5, FILL]]), dm.Direction(2), cp.Variable(2)
    depth = dm.Depth(dm.inner(v, cloud - [12, FILL]) + dm.inner(v, s), slack="max")
    assert count_of(dm.Problem(depth, [cp.abs(s) <= 0.25])) == 1

"""The search on ties, from afar, and where the candidate is hidden from its linearisation."""

import numpy as np
import pytest
from deepest_problems import problem
from pymanopt.manifolds import Positive, Sphere, Stiefel
from tukey_oracle import deepest_fit

import depthmodel as dm
from depthmodel import catalog, spaces

RNG = np.random.default_rng(4)
CLOUD, SAMPLE = RNG.normal(size=(40, 2)), 3 + 2 * RNG.standard_t(3, 40)


def deepest(*arguments, **options):
    return dm.deepest(*arguments, **{"effort": "fast", "progress": False} | options)


@pytest.mark.parametrize("seed", [*range(10), 56, 1073, 1077])
def test_maxima_of_tied_and_flat_data_equal_those_found_by_enumeration(seed):
    _, notion, start, data, maximum = problem(seed)
    found = deepest(notion, start, *data)
    assert found.result.count == maximum and notion(found.estimate, *data).solve() == found.depth
    assert found.is_maximum == (notion is catalog.halfspace or found.depth == 1)
    assert ("the proven maximum" in str(found)) == found.is_maximum and "(exact)" not in str(found)


@pytest.mark.parametrize("beta", [[1.1, 0.3, 0.7], [np.pi, -1 / 3, 0]])
@pytest.mark.parametrize("outliers", [0, 9])
def test_an_exact_fit_counts_every_sample_on_it(beta, outliers):
    X = np.c_[np.ones(25), ([12, 75] + 4 * CLOUD[:25]).round(1)]
    y = X @ beta + (np.arange(25) < outliers) * SAMPLE[:25]
    for start in (np.linalg.lstsq(X, y)[0], np.array(beta) + 1e-12):
        assert deepest(catalog.regression, start, X, y).result.count >= 25 - outliers


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("error", [1e-13, 1e-11, 1e-9])
def test_a_start_within_rounding_of_an_exact_fit_reaches_it(seed, error):
    rng = np.random.default_rng(seed)
    beta = np.array([0, 0.1, np.e])
    X = np.c_[np.ones(25), ([12, 75] + 4 * rng.normal(size=(25, 2))).round(1)]
    y = X @ beta + (np.arange(25) < 9) * (3 + 2 * rng.standard_t(3, 25))
    assert deepest(catalog.regression, beta + error, X, y, effort="fast").result.count >= 16


@pytest.mark.parametrize("seed", [47, 181, 669, 991])
def test_a_tied_maximum_is_found_beside_a_gross_leverage_point_or_at_a_zero_entry(seed):
    _, notion, start, data, maximum = problem(seed)
    assert deepest(notion, start, *data, effort="normal").result.count == maximum


def test_a_statistic_stays_in_the_span_of_flat_data():
    X = np.c_[CLOUD[:15].round(1), CLOUD[:15].round(1).sum(axis=1)]
    found = deepest(catalog.expectile, [0, 0, 5], X)
    assert found.start_depth == 0 and found.estimate == pytest.approx(X.mean(axis=0), abs=0.01)


def test_weights_act_like_repeated_rows():
    X, weights = CLOUD[:9].round(), np.array([1, 3, 1, 1, 2, 5, 1, 0, 4])
    maximum = dm.tukey_median(X.repeat(weights, axis=0)).depth
    for scale in (1, 0.37):
        assert deepest(catalog.halfspace, [9, 9], X, weights=scale * weights).depth == pytest.approx(maximum)


def test_the_rows_of_compass_data_are_tried():
    angles = np.radians(np.repeat(np.arange(0, 360, 45), [3, 9, 4, 1, 1, 1, 0, 3]))
    Z = np.c_[np.cos(angles), np.sin(angles)]
    assert deepest(catalog.angular, [-0.6, -0.8], Z).depth == dm.evaluate(catalog.angular, Z, Z).max()


@pytest.mark.parametrize(("scale", "shift"), [(1, 10), (1, 1e-3), (1.001, 0), (1e-4, 0)])
def test_a_wrapper_keeps_its_own_candidate(scale, shift):
    def wrapper(point, X):
        return catalog.halfspace(scale * point + shift, X)

    X = CLOUD + 1000
    for start in (np.zeros(2), (np.median(X, axis=0) - shift) / scale):
        found = deepest(wrapper, start, X)
        assert found.depth == wrapper(found.estimate, X).solve() == dm.tukey_median(X).depth


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wrapper_is_detected_even_if_its_change_is_small_beside_its_candidate(sign):
    X = CLOUD + [0, 1e8]
    start = np.median(X, axis=0)

    def wrapper(point, X):
        return catalog.halfspace(point + 3 if sign > 0 else 2 * start - point, X)

    found = deepest(wrapper, start, X)
    assert found.start_depth == wrapper(start, X).solve()
    assert found.depth == wrapper(found.estimate, X).solve() == dm.tukey_median(X).depth


def test_a_wrapper_is_not_searched_in_the_space_of_the_inner_notion():
    def mirrored(beta, X, y):
        return catalog.nonnegative_regression(0.01 - beta, X, y, slack="max")

    found = deepest(mirrored, -5 * np.ones(1), CLOUD[:, :1], 2 * CLOUD[:, 0] + 0.1 * CLOUD[:, 1])
    assert found.estimate == pytest.approx([-2], abs=0.1)


def test_a_candidate_that_enters_only_the_weights_is_improved():
    def local(centre, X):
        return catalog.halfspace([1, 1], X, weights=np.exp(-((X - centre) ** 2).sum(axis=1) / 2))

    found = deepest(local, np.array([0.0, 2]), CLOUD)
    assert found.depth > found.start_depth == local([0, 2], CLOUD).solve() > 0


def test_the_estimate_lies_well_inside_a_region_of_deepest_candidates():
    y = np.array([0.0, 1, 2, 10, 11, 30])
    found = deepest(catalog.student, (20, 3), SAMPLE)
    for step in 1e-4 * np.vstack([np.eye(2), -np.eye(2)]):
        assert catalog.student(tuple(found.estimate + step), SAMPLE).solve() == found.depth > 0.35
    weighted = deepest(catalog.regression, [30.0], np.ones(6), y, phi=dm.phi.HalfIndicator())
    assert weighted.depth == 0.5 and 3 < weighted.estimate[0] < 9


@pytest.mark.parametrize("start", [(10.0, 0.5), (3.0, 50.0), (300.0, 1.0)])
def test_the_search_leaves_a_depth_of_zero(start):
    def student(candidate, y):
        z = (y - candidate[0]) / np.ravel(candidate[1])[0]
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), np.c_[z, z * z - 1])))

    found = deepest(student, list(start), SAMPLE, space=spaces.Product(spaces.Euclidean(), Positive(1, 1)))
    assert found.start_depth < 0.05 and found.depth > 0.37 and found.estimate[1] > 0


@pytest.mark.parametrize("unit, shift", [(1e-6, 0), (1, 1e6), (1e-6, 1e-2)])
def test_a_start_in_the_wrong_units_reaches_the_same_depth(unit, shift):
    near = deepest(catalog.student, (np.median(SAMPLE), SAMPLE.std()), SAMPLE)
    assert deepest(catalog.student, (0, 1), unit * SAMPLE + shift).depth == near.depth


def test_the_search_leaves_a_support_that_no_single_swap_improves():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 6))
    y = 2 * X[:, 0] - X[:, 2] + rng.normal(size=80)
    found = deepest(catalog.sparse_regression, [0, 1, 0, 1, 0, 0], X, y)
    assert found.start_depth == 0 < found.depth and np.flatnonzero(found.estimate).tolist() == [0, 2]


def test_the_search_leaves_a_depth_of_zero_on_data_with_three_values():
    assert deepest(catalog.student, (0, 1), np.repeat([1, 2, 3], [10, 20, 10])).result.count == 10


def test_a_candidate_that_enters_only_a_statistic_or_a_curvature_is_improved():
    def in_statistic(level, y):
        margin = dm.inner(dm.Direction(), y)
        return dm.Problem(dm.Depth(margin, statistic=lambda m: 1 / (1 + np.abs(np.abs(m) - level).mean(-1))))

    def in_curvature(scale, X):
        u, forms = dm.Direction(2), X[:, :, None] * X[:, None] - scale * np.eye(2)
        return dm.Problem(dm.Depth(dm.inner(u, 0 * X), curvature=dm.quadratic(u, forms), combine="sum"))

    best = in_statistic(np.median(np.abs(SAMPLE)), SAMPLE).solve()
    assert deepest(in_statistic, 30.0, SAMPLE).depth == pytest.approx(best, abs=2e-3)
    found = deepest(in_curvature, 1.0, CLOUD)
    assert found.depth >= in_curvature(0.1, CLOUD).solve() > found.start_depth


def test_the_search_reaches_the_other_component_of_a_manifold():
    mirror = np.array([[0.6, 0.8], [0.8, -0.6]])
    Y = CLOUD @ mirror + 0.1 * np.random.default_rng(0).normal(size=(40, 2))
    found = deepest(catalog.regression, np.eye(2), CLOUD, Y, space=Stiefel(2, 2))
    assert found.estimate == pytest.approx(mirror, abs=0.1)


def test_a_search_that_finds_nothing_warns():
    with pytest.warns(dm.DepthWarning, match="could not move"):
        deepest(lambda point, y: catalog.halfspace(3, y), 1.0, SAMPLE)
    with pytest.warns(dm.DepthWarning, match="ended at depth 0"):
        deepest(catalog.halfspace, [1, 0], CLOUD + 50, space=Sphere(2))


def test_a_hurried_search_reports_a_depth_that_a_further_search_keeps():
    X = np.random.default_rng(0).normal(size=(300, 12))
    found = deepest(catalog.halfspace, X.mean(axis=0), X, time_limit=0)
    further = catalog.halfspace(found.estimate, X).solve()
    assert found.depth <= further and found.stopped == "time_limit" and "stopped: time_limit" in str(found)


@pytest.mark.slow
def test_a_limited_witness_leads_to_the_support_and_to_the_subspace():
    rng = np.random.default_rng(0)
    X, outliers = rng.normal(size=(80, 15)) * np.geomspace(1e-3, 1e3, 15), 50 * (np.arange(80) < 12)
    y = 3 * X[:, 1] / X[:, 1].std() - 2 * X[:, 9] / X[:, 9].std() + rng.normal(size=80) + outliers
    found = deepest(catalog.regression, np.r_[np.zeros(13), 0.01, 0.01], X, y, nonzeros=4)
    assert np.flatnonzero(found.estimate).tolist() == [1, 9]
    X, B = rng.normal(size=(80, 3)), np.outer([1, 0, -1], [2, 0, 1])
    Y = X @ B + 0.3 * rng.normal(size=(80, 3)) + outliers[:, None]
    found = deepest(catalog.regression, np.outer([0, 1, 0], [0, 1.0, 0]), X, Y, rank=2)
    assert np.linalg.matrix_rank(found.estimate, 1e-9) == 1 and np.abs(found.estimate - B).max() < 0.3


@pytest.mark.slow
def test_a_scatter_matrix_and_a_shape_resist_outliers():
    X = np.random.default_rng(0).normal(size=(120, 2)) * [1, 3] + 40 * (np.arange(120) < 12)[:, None]
    scatter, shape = (
        deepest(notion, np.cov(X.T), X).estimate for notion in (catalog.scatter, catalog.tyler_shape)
    )
    units = np.array([1e6, 1])
    rescaled = deepest(catalog.scatter, np.cov((X * units).T), X * units).estimate / np.outer(units, units)
    assert rescaled == pytest.approx(scatter, abs=1)
    assert np.abs(np.log(np.linalg.eigvals(scatter / 0.455 / [1, 9]))).max() < 0.7
    assert (
        np.linalg.det(shape) == pytest.approx(1)
        and np.abs(np.log(np.linalg.eigvals(shape / [1 / 3, 3]))).max() < 0.5
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("step", [1, 60])
def test_a_regression_on_timestamps_attains_the_maximum(seed, step):
    x, y = np.random.default_rng(seed).integers(1, 6, (2, 18))
    found = deepest(catalog.regression, [0, 0], np.c_[np.ones(18), 1.7e9 + step * x], y)
    assert found.result.count == deepest_fit(np.c_[np.ones(18, dtype=int), x], y)


def test_an_exact_fit_of_low_rank_is_found():
    X, B = np.random.default_rng(0).normal(size=(60, 4)), np.outer([1, 2, 0, -1], [1, -1, 2])
    Y = X @ B + 30 * (np.arange(60) < 6)[:, None]
    found = deepest(catalog.regression, np.outer([0, 0, 1, 0], [1, 1, 0]), X, Y, rank=2)
    assert found.result.count >= 54 and found.estimate == pytest.approx(B, abs=1e-12)


@pytest.mark.parametrize("unit", [1, 0.1])
def test_a_scatter_matrix_respects_a_column_of_totals(unit):
    parts = unit * np.random.default_rng(2).integers(-20, 21, (30, 2))
    found = deepest(catalog.scatter, np.eye(3), np.c_[parts, parts.sum(axis=1)])
    assert found.depth == catalog.scatter(found.estimate[:2, :2], parts).solve() > 1 / 3
    assert found.estimate @ [1, 1, -1] == pytest.approx(np.zeros(3), abs=1e-12)


def test_a_shape_attains_its_depth_from_a_start_where_two_samples_count():
    cloud = np.random.default_rng(0).integers(-20, 21, (30, 2))
    found = deepest(catalog.tyler_shape, np.eye(2), cloud * [1000, 1])
    assert found.start_depth == 2 / 30 and found.depth == deepest(catalog.tyler_shape, np.eye(2), cloud).depth

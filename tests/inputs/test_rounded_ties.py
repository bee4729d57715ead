"""Entries that differ only by rounding are one value, and a guess that changes a count is never silent."""

import pickle

import numpy as np
import pytest
from oracles import count_of, exact, least_count
from rounded_samples import mostly_one_value, polygon

import depthmodel as dm
from depthmodel import catalog

GUESSING = pytest.mark.filterwarnings("ignore:.*A guess decides")


def plain(influences):
    return dm.Problem(dm.Depth(dm.inner(dm.Direction(np.shape(influences)[1]), influences)))


@GUESSING
@pytest.mark.parametrize("units", [(1, 1), (1e-4, 1e4), (1e6, 1)])
@pytest.mark.parametrize("corners", [4, 6, 8, 12, 36])
def test_the_centre_of_a_regular_polygon_has_half_its_corners(corners, units):
    cloud = polygon(corners) * units
    assert count_of(catalog.halfspace([0, 0], cloud), method="exact") == corners / 2
    assert count_of(catalog.halfspace(cloud.mean(axis=0), cloud)) == corners / 2
    assert dm.evaluate(catalog.halfspace, np.zeros((2, 2)), cloud).tolist() == [0.5, 0.5]


@GUESSING
@pytest.mark.parametrize("corners", [4, 6, 12])
def test_the_centre_of_a_polygon_in_float32_has_half_its_corners(corners):
    assert count_of(catalog.halfspace([0, 0], polygon(corners, "f4"))) == corners / 2


def test_a_rounded_zero_in_the_point_alone_is_read_as_zero():
    kite = [[1, 0], [0, 1], [2, 0], [0, -1]]
    with pytest.warns(dm.DepthWarning, match="0.25 with the guess, and at most 0 without"):
        assert count_of(catalog.halfspace([np.cos(1.5 * np.pi), 0.5], kite)) == 1


def test_the_warning_names_ways_that_work():
    compass = polygon(4)
    with pytest.warns(dm.DepthWarning, match=r"Round the data.*rtol=0"):
        catalog.halfspace([0, 0], compass).solve()
    assert count_of(catalog.halfspace([0, 0], compass.round(12))) == 2
    assert count_of(catalog.halfspace([0, 0], dm.data(compass, atol=1e-15))) == 2
    assert count_of(catalog.halfspace([0, 0], dm.data(compass, rtol=0))) == least_count(compass) == 1


def test_a_guess_that_changes_nothing_is_silent(rng):
    assert count_of(catalog.halfspace([0.1, 0.2], polygon(4))) == 1
    rows = np.r_[rng.normal(size=(20, 2)) + 5, [[0.1 + 0.2, 1], [0.3 + 1e-15, 2]]]
    assert count_of(plain(rows)) == least_count(rows) == 0


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_a_batch_warns_too(method):
    with pytest.warns(dm.DepthWarning, match="For candidate 1.*A guess decides"):
        depths = dm.evaluate(catalog.halfspace, [[0.1, 0.2], [0, 0]], polygon(4), method=method)
    assert depths.tolist() == [0.25, 0.5]
    assert dm.evaluate(catalog.halfspace, [[0.1, 0.2], [2, 0]], polygon(4), method=method).tolist() == [
        0.25,
        0,
    ]


def test_a_guess_is_followed_through_arithmetic_and_pickles():
    moved = (abs(dm.data(polygon(4)) * 2) * np.sign(polygon(4)) / 4)[::-1] @ np.eye(2)
    with pytest.warns(dm.DepthWarning, match="A guess decides"):
        assert count_of(pickle.loads(pickle.dumps(plain(moved)))) == 2


def test_tiny_rows_of_a_plain_array_are_read_as_zero_with_a_warning(rng):
    rows = rng.normal(size=(30, 3))
    truth = least_count(rows)
    rows[:8] *= 1e-15
    with pytest.warns(dm.DepthWarning, match=rf"at most {truth / 30:.6g} without.*dm.data\(influences\)"):
        assert count_of(plain(rows)) == 8 + least_count(rows[8:])
    assert count_of(plain(dm.data(rows))) == truth


def test_the_median_warns_too():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    X[:40, 1] = 0.3 + 1e-14 * rng.integers(-3, 4, 40)
    with pytest.warns(dm.DepthWarning, match="A guess decides"):
        depth = dm.tukey_median(X).depth
    assert depth == dm.tukey_median(X.round(10)).depth


def test_tiny_gradients_of_a_loss_are_read_as_zero_unless_rtol_is_given(rng):
    rows = rng.normal(size=(30, 3))
    truth = least_count(rows)
    rows[:8] *= 1e-15

    def differentiated(**options):
        margin = dm.influences(
            lambda point, row: point @ row, dm.Direction(3), rows, at=np.ones(3), **options
        )
        return dm.Problem(dm.Depth(margin))

    with pytest.warns(dm.DepthWarning, match="For dm.influences, pass rtol=0"):
        assert count_of(differentiated()) > truth
    assert count_of(differentiated(rtol=0)) == truth


@pytest.mark.parametrize(
    "rows",
    [
        np.array([[1, np.e], [-1, -np.e - 1e-12], [1, -1]]),
        np.array([[100.1, 0.3, 1], [100.2, 0.6, 2], [100.3, 0.9, 3], [100, 0, 5]]) - [100.2, 0.6, 2],
    ],
)
def test_near_ties_in_a_plain_array_count_with_a_warning(rows):
    with pytest.warns(dm.DepthWarning, match="plain array"):
        assert count_of(plain(rows)) == least_count(rows) + 1


@GUESSING
@pytest.mark.parametrize("offset", [1, 100])
@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_is_mostly_one_value_acts_as_its_rounded_twin(seed, offset):
    noisy, clean = mostly_one_value(np.random.default_rng(seed), offset)
    assert count_of(catalog.halfspace([0.3, 0], noisy)) == least_count(exact(clean) - exact([0.3, 0]))
    assert dm.tukey_median(noisy).depth == dm.tukey_median(clean).depth
    assert dm.tukey_region(noisy, 0.03).volume == pytest.approx(dm.tukey_region(clean, 0.03).volume)
    assert np.array_equal(*(dm.evaluate(catalog.halfspace, rows, rows) for rows in (noisy, clean)))


def test_no_spread_comes_from_differences_within_the_error():
    assert dm.tukey_region([[0.7, 1], [0.1 * 7, 3], [2.7, 2]], 1 / 3).volume == pytest.approx(2)
    column = np.array([0.3, 0.1 + 0.2, 0.3, 0.1 + 0.2, 2.3])
    assert dm.estimates.spread(column) == pytest.approx(2)
    assert dm.estimates.spread(dm.data(column + [0, 1e-6, 2e-6, 0, 0], atol=1e-5)) == pytest.approx(2, 1e-4)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(2000, 3)),
        lambda rng: rng.normal(size=(40, 3)).round(3).astype("f4"),
        lambda rng: 1.7e9 + rng.integers(50, size=(40, 2)) / 1000,
        lambda rng: rng.normal(size=(40, 3)) * [1e-30, 1, 1e30],
        lambda rng: np.where(rng.random((40, 2)) < 0.6, 1e20, rng.normal(size=(40, 2))),
        lambda rng: np.c_[np.exp(-60 * rng.random(40)), rng.normal(size=40)],
        lambda rng: np.array([1e-17, 0.5, 3e-16]),
    ],
)
def test_real_data_is_left_as_it_is(draw, rng):
    for _ in range(20):
        values = draw(rng)
        assert np.array_equal(dm.data(values).value, values)


def test_an_array_that_was_changed_in_place_is_read_anew(rng):
    values = np.c_[np.full(3000, 0.3), rng.normal(size=3000)]
    assert np.ptp(dm.data(values).value[:, 0]) == 0
    values[:2, 0] += [1e-15, -1e-15]
    assert np.ptp(dm.data(values).value[:, 0]) == 0 < np.ptp(values[:, 0])


@pytest.mark.parametrize("zero", [np.cos(np.pi / 2), 0.1 + 0.2 - 0.3])
def test_rounded_zeros_in_a_response_are_read_as_zero(zero):
    X, y = np.c_[np.ones(10), np.arange(10)], np.array([0, 0, 1, 0, 0, -1, 0, 0, 2, 0])
    with pytest.warns(dm.DepthWarning, match="A guess decides"):
        assert count_of(catalog.regression([0, 0], X, np.where(y == 0, zero, y))) == least_count(
            X * y[:, None]
        )


def test_a_row_at_the_origin_up_to_rounding_is_read_as_the_origin():
    X = np.array([[-2, 0], [-1, 0], [0, 0], [1, 0], [2, 0], [0, 1], [1, -1], [-1, -1.0]])
    truth = least_count(X)
    X[2, 1] = np.cos(np.pi / 2)
    with pytest.warns(dm.DepthWarning, match="A guess decides"):
        assert count_of(catalog.halfspace([0, 0], X)) == truth


@pytest.mark.parametrize("function", [np.negative, np.conj])
def test_a_guess_that_decides_the_depth_still_warns_after_a_numpy_function(function):
    angles = np.pi / 2 * np.arange(4)
    influences = function(dm.data(np.c_[np.cos(angles), np.sin(angles)]))
    with pytest.warns(dm.DepthWarning, match="A guess decides this depth"):
        assert dm.Problem(dm.Depth(dm.inner(dm.Direction(2), influences))).solve() == 0.5

import numpy as np
import pytest
from deepest_problems import disguise, tied_cloud
from tukey_oracle import deepest_location, region_vertices

import depthmodel as dm
from depthmodel.analysis.tukey.median import _MAX_REGION_MARGINS, _MAX_TRIALS


@pytest.mark.parametrize("seed", range(15))
def test_the_maximum_agrees_with_rational_arithmetic(seed):
    rng, size = np.random.default_rng([seed, 1]), 1 + seed % 3
    cloud = tied_cloud(rng, size, 14 if size < 3 else 8)
    matrix, offset = disguise(rng, size)
    median, count = dm.tukey_median(cloud @ matrix + offset), deepest_location(cloud)
    assert (median.result.count, median.region.count, median.is_maximum) == (count, count, True)
    assert median.upper_bound == pytest.approx(count / len(cloud)) and "the proven maximum" in str(median)
    if len(vertices := region_vertices(cloud, count).astype(float)) == median.region.dimension + 1:
        assert median.estimate == pytest.approx(
            vertices.mean(axis=0) @ matrix + offset, abs=1e-12 * matrix.max()
        )


@pytest.mark.parametrize(
    "far", [[[1500, -1500], [1500, -1000]], [[-800, -900], [-700, 700]], [[6000, -8000], [-6000, -5000]]]
)
def test_the_crossing_of_two_long_diagonals_is_found(far):
    for near in ([[2, 0], [-1, 0]], [[-7, -5], [-9, 3]], [[-6, 6], [7, 2]]):
        median = dm.tukey_median(far + near)
        assert median.result.count == 2 and median.is_maximum


def test_one_column_gives_the_usual_median():
    assert [dm.tukey_median(x).estimate.tolist() for x in ([5, 1, 90], [1, 2, 4, 70], [3])] == [[5], [3], [3]]


def test_the_median_moves_with_the_data(rng):
    X, matrix = rng.standard_t(2, (40, 3)), rng.normal(size=(3, 3)) * [1e-6, 1, 1e6]
    first, second = (dm.tukey_median(cloud, progress=False).estimate for cloud in (X, X[::-1] @ matrix + 1))
    assert second == pytest.approx(first @ matrix + 1, rel=1e-8)


def test_a_much_repeated_row_is_the_median_in_many_dimensions(rng):
    X = np.vstack([rng.normal(size=(12, 5)), np.full((9, 5), 0.3)])
    median = dm.tukey_median(X, progress=False)
    assert median.estimate.tolist() == 5 * [0.3] and median.is_maximum and median.region.dimension == 0


def test_an_interval_holds_the_maximum_where_the_proof_is_cut_short(rng, monkeypatch):
    X = rng.normal(size=(30, 3))
    maximum, hurried = dm.tukey_median(X, progress=False).depth, dm.tukey_median(X, time_limit=0)
    monkeypatch.setitem(_MAX_TRIALS, "fast", 2)
    monkeypatch.setitem(_MAX_REGION_MARGINS, "fast", 0)
    for short in (hurried, dm.tukey_median(X, effort="fast")):
        assert short.result.lower_bound <= maximum < short.upper_bound < 1 and short.region is None
        assert not short.is_maximum and "not proven: between" in str(short) and "out of reach" in str(short)
    assert hurried.stopped == "time_limit"


def test_a_hurried_median_in_many_dimensions_is_central(rng):
    cloud = rng.normal(size=(600, 20))
    median = dm.tukey_median(cloud, time_limit=0)
    assert median.depth > 0.9 * dm.catalog.halfspace(np.median(cloud, axis=0), cloud).solve() > 0.25


def test_milliseconds_beside_decimals_keep_their_ties_or_warn():
    cloud = np.array([[2, 3], [3, 4], [3, 1], [4, 5], [4, 5], [5, 4], [3, 1]])
    assert dm.tukey_median(cloud * [1, 0.1] + [1.7e12, 0]).result.count == deepest_location(cloud)
    with pytest.warns(dm.DepthWarning, match="Subtract a common offset"):
        dm.tukey_median(cloud / 3 + [1.7e12, 0])

import numpy as np
import pandas as pd
import pytest
from deepest_problems import disguise, tied_cloud
from scipy.spatial import ConvexHull, Delaunay
from tukey_oracle import region_vertices

import depthmodel as dm
from depthmodel.analysis.tukey import cuts, cutting_planes, direction_grid

HEXAGON = np.array([[2, 0], [1, 2], [-1, 2], [-2, 0], [-1, -2], [1, -2]])


def assert_same_rows(ours, theirs):
    assert len(ours) == len(theirs)
    if len(ours):
        sizes = np.abs(theirs).max(axis=0) + 1e-9
        assert (np.abs(theirs[:, None] - ours) / sizes).max(axis=2).min(axis=1).max() < 1e-6


@pytest.mark.parametrize("seed", range(18))
def test_every_region_agrees_with_rational_arithmetic(seed, monkeypatch):
    rng, size = np.random.default_rng(seed), [1, 2, 2, 2, 3, 3][seed % 6]
    monkeypatch.setattr(cutting_planes, "MAX_PLANAR_POINTS", 1000 * (seed % 2))  # The plane has two methods.
    cloud = tied_cloud(rng, size, 12 if size < 3 else 8)
    matrix, offset = disguise(rng, size)
    X = cloud @ matrix + offset
    for region in dm.tukey_region(X, np.arange(1, len(X) + 1) / len(X)):
        expected = region_vertices(cloud, region.count).astype(float)
        assert_same_rows(region.vertices, expected @ matrix + offset)
        if not len(expected):
            break
        assert region.dimension == np.linalg.matrix_rank(expected - expected[0], 1e-11)
        assert region.contains(np.vstack([region.vertices, region.centroid])).all()
        assert dm.catalog.halfspace(region.vertices[-1], X).solve() >= region.level


@pytest.mark.parametrize("seed", range(9))
def test_the_methods_for_large_samples_agree_with_rational_arithmetic(seed, monkeypatch):
    monkeypatch.setattr(cutting_planes, "MAX_PLANAR_POINTS", 0)
    monkeypatch.setattr(cuts, "_NEAR_SAMPLES", 2)
    monkeypatch.setattr(direction_grid, "_MIN_SAMPLES", 2)
    monkeypatch.setattr(direction_grid, "_SAMPLES_PER_STEP", 0.5)
    rng = np.random.default_rng([seed, 2])
    cloud = tied_cloud(rng, *[(2, 20), (2, 14), (3, 10)][seed % 3])
    cloud = cloud.repeat(rng.integers(1, 3, len(cloud)), axis=0)
    for region in dm.tukey_region(cloud / 10, [0.15, 0.3, 0.4]):
        assert_same_rows(region.vertices, region_vertices(cloud, region.count).astype(float) / 10)


@pytest.mark.parametrize("shape", [(14, 3), (8, 4)])
def test_the_volume_the_centroid_and_the_halfspaces_match_the_exact_vertices(shape, rng):
    cloud = rng.integers(-20, 21, shape)
    region, vertices = dm.tukey_region(cloud, 2 / len(cloud)), region_vertices(cloud, 2).astype(float)
    pieces = vertices[Delaunay(vertices, qhull_options="QJ").simplices]
    sizes = np.abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1]))
    assert region.volume == pytest.approx(ConvexHull(vertices).volume, rel=1e-8)
    assert region.centroid == pytest.approx(sizes @ pieces.mean(axis=1) / sizes.sum(), abs=1e-6)
    heights = np.c_[vertices, np.ones(len(vertices))] @ region.halfspaces.T
    assert heights.max() < 1e-9 and (heights > -1e-9).sum(axis=0).min() >= shape[1]


@pytest.mark.parametrize("shape", [(1600, 2), (120, 3)])
def test_a_large_region_holds_the_deep_points_alone(shape, rng):
    X = rng.standard_t(3, shape).round(1)
    region = dm.tukey_region(X, 0.3)
    rays = rng.permutation(region.vertices)[:6] - region.centroid
    points = region.centroid + np.vstack([0.9999 * rays, 1.0001 * rays])
    depths = dm.evaluate(dm.catalog.halfspace, points, X, method="exact", progress=False)
    assert (depths >= 0.3).tolist() == region.contains(points).tolist() == 6 * [True] + 6 * [False]


def test_decimals_in_float32_keep_their_ties(rng):
    cloud = rng.integers(0, 9, (10, 3))
    region = dm.tukey_region((36.5 + cloud / 10).astype(np.float32), 0.2)
    assert_same_rows(region.vertices, 36.5 + region_vertices(cloud, 2).astype(float) / 10)


def test_a_flat_region_and_an_empty_one_have_all_attributes():
    X = [[0, 0], [1, 1], [2, 2], [3, 3], [4, 4], [5, 5], [0, 9]]
    segment, empty = dm.tukey_region(X, [2 / 7, 5 / 7])
    assert (segment.dimension, segment.volume, segment.vertices.tolist()) == (1, 0, [[1, 1], [4, 4]])
    assert (
        segment.centroid == pytest.approx([2.5, 2.5])
        and segment.contains([2, 2])
        and not segment.contains([2, 2.001])
    )
    heights = np.array([[2, 2, 1], [2, 3, 1], [5, 5, 1]]) @ segment.halfspaces.T
    assert (heights.max(axis=1) > 1e-9).tolist() == [False, True, True]
    assert (empty.dimension, empty.volume, empty.vertices.shape) == (-1, 0, (0, 2)) and "empty" in str(empty)
    assert not empty.contains(X).any() and np.isnan(empty.centroid).all()
    assert dm.tukey_region([[1, 2]] * 3, 1).vertices.tolist() == [[1, 2]]


def test_a_polygon_goes_anticlockwise_and_labels_are_matched():
    for signs in ([1, 1], [1, -1]):
        region = dm.tukey_region(pd.DataFrame(HEXAGON * signs * [1, 10], columns=["a", "b"]), 0.3)
        x, y = region.vertices.T
        assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(40) == region.volume
    assert region.contains(pd.Series({"b": 10, "a": 0})) and not region.contains([10, 0])


def test_a_level_is_a_fraction_up_to_its_rounding():
    assert [r.count for r in dm.tukey_region(range(100), [0.07, 0.0701, 1e-12])] == [7, 8, 1]
    assert dm.tukey_region(range(100), np.float32(0.07)).count == 7
    for level in (0, 2, -0.1):
        with pytest.raises(dm.InputError, match="fraction of the 6 samples"):
            dm.tukey_region(HEXAGON, level)


def test_a_region_that_is_too_costly_or_too_long_is_refused(rng):
    with pytest.raises(dm.NotProvableError, match="more time"):
        dm.tukey_region(rng.normal(size=(30, 3)), 0.1, time_limit=0)
    with pytest.raises(dm.NotProvableError, match="10 dimensions"):
        dm.tukey_region(rng.normal(size=(90, 11)), 0.02)
    far = np.vstack([HEXAGON, [1e12, 3e12]])
    with pytest.raises(dm.SolverError, match="outlier"):
        dm.tukey_region(far, 0.1)
    assert dm.tukey_region(far, 0.2).dimension == 2


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("fill", [1e13, 1e30])
def test_fill_values_on_opposite_sides_leave_a_median_but_no_region(dimension, fill, rng):
    X = rng.normal(size=(45, dimension))
    X[:4, 1] = [1e6, -1e6, 1e6, -1e6]
    greatest = dm.tukey_median(X).depth
    X[:4, 1] *= fill / 1e6
    with pytest.raises(dm.SolverError, match="opposite sides"):
        dm.tukey_region(X, 0.3)
    median = dm.tukey_median(X)
    assert median.region is None
    assert greatest - 0.05 < median.depth <= greatest <= median.upper_bound


@pytest.mark.parametrize("seed", range(6))
def test_fill_values_of_several_sizes_on_one_side_do_not_change_a_deep_region(seed):
    X = np.random.default_rng(seed).normal(size=(45, 2))
    X[:3, 1] = [1e6, 2e6, 5e6]
    volume = dm.tukey_region(X, 0.36).volume
    X[:3, 1] *= 1e20
    assert dm.tukey_region(X, 0.36).volume == pytest.approx(volume, rel=1e-3)


def test_a_flat_region_of_milliseconds_beside_decimals_keeps_its_vertices(rng):
    cloud = rng.integers(0, 12, (16, 2))
    cloud[:12, 1] = 2 * cloud[:12, 0] + 1
    for region in dm.tukey_region(cloud * [1, 0.01] + [1.7e12, 0], np.arange(1, 9) / 16):
        expected = region_vertices(cloud, region.count).astype(float)
        ours = (region.vertices - [1.7e12, 0]) / [1, 0.01]
        assert len(ours) == len(expected)
        assert all(np.abs(ours - vertex).max(axis=1).min() < 1e-3 for vertex in expected)

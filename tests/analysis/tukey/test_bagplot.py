import warnings

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from tukey_oracle import region_vertices

import depthmodel as dm
from depthmodel.analysis.tukey.bagplot import bag_of
from depthmodel.inputs.data import data

ANGLES = np.linspace(0, 2 * np.pi, 90)
DIRECTIONS = np.array([np.cos(ANGLES), np.sin(ANGLES)])


def gauges(polygon, centre, points):
    """Return the factors by which a polygon must grow about its centre to reach each point."""
    edges = ConvexHull(polygon - centre).equations
    return ((points - centre) @ edges[:, :2].T / -edges[:, 2]).max(axis=1)


def bag_by_enumeration(cloud, median):
    """Interpolate between regions from rational arithmetic, along their vertices' rays and many others."""
    outer = None
    for count in range(1, len(cloud)):
        inner = region_vertices(cloud, count).astype(float)
        in_inner = (gauges(inner, median, cloud) < 1 + 1e-9).sum()
        if in_inner <= len(cloud) / 2:
            break
        outer = inner
        in_outer = in_inner
    share = (len(cloud) / 2 - in_inner) / (in_outer - in_inner)
    targets = np.vstack([inner, outer, median + DIRECTIONS.T])
    scales = (1 - share) / gauges(inner, median, targets) + share / gauges(outer, median, targets)
    return median + scales[:, None] * (targets - median)


@pytest.mark.parametrize("seed", range(6))
def test_the_bag_is_interpolated_along_rays_from_the_median(seed):
    cloud = np.rint(100 * np.random.default_rng(seed).standard_t(2, (15 + seed, 2))).astype(int)
    median = dm.tukey_median(cloud).estimate
    expected = bag_by_enumeration(cloud, median)
    bag = bag_of(data(cloud), 3).bag
    assert (bag @ DIRECTIONS).max(axis=0) == pytest.approx((expected @ DIRECTIONS).max(axis=0))
    for units, offset in [(1, 0), ([1e-8, -1e6], 0), ([1, 0.01], [1.7e12, 0])]:
        is_outlier = dm.bagplot_outliers(cloud * units + offset)
        assert is_outlier.tolist() == (gauges(expected, median, cloud) > 3).tolist()


def test_the_bag_of_the_stars_agrees_with_aplpack():
    # From compute.bagplot(stars, precision = 5) of aplpack 1.3.5, by Hans Peter Wolf.
    bag = bag_of(data(dm.datasets.stars().values), 3).bag
    assert bag.min(axis=0) == pytest.approx([4.0494, 4.2827], abs=1e-3)
    assert bag.max(axis=0) == pytest.approx([4.5294, 5.5569], abs=1e-3)


def test_a_sample_on_the_fence_is_no_outlier():
    # The bag is the middle half of the line, from -4.5 to 4.5.
    line = np.r_[-13.5, np.arange(-8, 9), 13.5, -13.501, 13.501, 0]
    assert line[dm.bagplot_outliers(np.c_[line, 3 * line] / 10)].tolist() == [-13.501, 13.501]


def test_a_bag_with_repeated_vertices_keeps_its_shape():
    counts = np.random.default_rng([2, 100]).poisson(0.7, (100, 2))
    with pytest.warns(dm.DepthWarning, match="edge of the bag"):
        parts = bag_of(data(counts), 3)
    # Both regions are triangles on the edge from (1, 0) to (1, 1). They hold 31 and 58 samples.
    tip = 0.5 * (58 - 50) / (58 - 31)
    assert ConvexHull(parts.bag).volume == pytest.approx((1 - tip) / 2)


TIED = {
    "rare counts": lambda rng, n: rng.poisson(0.2, (n, 2)),
    "small counts": lambda rng, n: rng.poisson(0.7, (n, 2)),
    "larger counts": lambda rng, n: rng.poisson(1.5, (n, 2)),
    "binary": lambda rng, n: rng.binomial(1, 0.4, (n, 2)),
    "Likert": lambda rng, n: rng.choice(5, (n, 2), p=[0.05, 0.05, 0.15, 0.35, 0.4]),
    "zeros in the columns": lambda rng, n: rng.normal(size=(n, 2)) * (rng.random((n, 2)) > 0.5),
    "rows of zeros": lambda rng, n: rng.normal(size=(n, 2)) * (rng.random((n, 1)) > 0.4),
    "often unchanged": lambda rng, n: (rng.normal(size=(n, 2)) * (rng.random((n, 2)) > [0, 0.6])).cumsum(1),
}


@pytest.mark.parametrize("kind", TIED)
@pytest.mark.parametrize("n", [40, 300])
def test_clean_tied_data_has_few_outliers_or_a_warning(kind, n):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dm.DepthWarning)
        share = dm.bagplot_outliers(TIED[kind](np.random.default_rng(0), n)).mean()
    assert share <= 0.1 or any("tied" in str(one.message) and "noise" in str(one.message) for one in caught)


def test_the_noise_that_the_warning_advises_is_a_remedy(rng):
    counts = rng.poisson(0.7, (300, 2))
    assert dm.bagplot_outliers(counts + rng.uniform(-0.5, 0.5, counts.shape)).mean() < 0.03


def test_real_outliers_and_a_small_factor_give_no_warning(rng):
    assert dm.bagplot_outliers(rng.standard_cauchy((200, 2))).mean() > 0.1
    for clean in (rng.normal(size=(185, 2)), rng.poisson(3, (185, 2))):
        assert dm.bagplot_outliers(np.vstack([clean, np.full((15, 2), 99)]))[185:].all()
    assert dm.bagplot_outliers(rng.poisson(3, (200, 2)), factor=1).mean() > 0.3


@pytest.mark.filterwarnings("ignore:.*tied")
@pytest.mark.parametrize("seed", range(8))
def test_short_decimals_in_float32_are_read_as_those(seed):
    counts = np.random.default_rng(seed).poisson(1 + seed % 3, (60, 2)) + 7
    outliers = dm.bagplot_outliers((counts / 10).astype(np.float32))
    assert np.array_equal(outliers, dm.bagplot_outliers(counts))

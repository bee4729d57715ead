import cvxpy as cp
import numpy as np
import pytest
import scipy.stats

import depthmodel as dm
from depthmodel import catalog

RNG = np.random.default_rng(21)
X = RNG.normal(size=(60, 4))
y = X @ [2, 0, -1, 0] + 0.3 * RNG.normal(size=60) + 15 * (np.arange(60) < 8)


@pytest.mark.slow
def test_sign_flips_give_the_sign_test():
    sample = np.r_[np.arange(1, 15), -np.arange(1, 7)]
    test = dm.depth_test(catalog.halfspace, 0, sample, draws=1999, progress=False)
    assert test.depth == 0.3 and test.p_value == pytest.approx(scipy.stats.binomtest(6, 20).pvalue, abs=0.025)


def test_a_sampler_serves_a_composite_null():
    def sampler(point, rng):
        return point + rng.normal(size=(60, 2))

    options = {"sampler": sampler, "draws": 39, "progress": False}
    far, near = np.array([0.8, 0]), np.median(X[:, :2], axis=0)
    assert dm.depth_test(catalog.halfspace, far, X[:, :2], **options).p_value == 1 / 40
    either = dm.depth_test(catalog.halfspace, dm.NullSet([far, near]), X[:, :2], **options)
    assert either.candidate is near and either.p_value > 0.2
    theta = cp.Variable(2)
    assert (
        dm.depth_test(catalog.halfspace, dm.NullSet(theta, [theta[0] >= 0.8]), X[:, :2], **options).p_value
        == 1 / 40
    )
    with pytest.raises(dm.InputError, match="drew 60 samples"):
        dm.depth_test(catalog.halfspace, far, X[:30, :2], **options)


def test_sign_flips_are_refused_where_they_fail(polar):
    for reason, arguments, options in (
        ("slack", (catalog.sparse_regression, [1, 0, 0, 0], X, y), {}),
        ("binary", (catalog.regression, np.zeros(4), X, y > 0), {"loss": "logistic"}),
        ("order 2", (catalog.watson, polar[0], polar), {"order": 2}),
        ("lean", (catalog.angular, polar[0], polar), {}),
        ("skewed", (catalog.kent, (np.eye(3), 2, 0), polar), {}),
    ):
        with pytest.raises(dm.InputError, match=f"{reason}.*Pass a sampler"):
            dm.depth_test(*arguments, **options)


@pytest.mark.parametrize("options", [{}, {"n_jobs": 2, "weights": np.ones(60) + (y > 0)}])
def test_each_draw_is_the_depth_of_the_flipped_sample(options):
    test = dm.depth_test(catalog.halfspace, [0, 0], X[:, :2], draws=24, seed=5, progress=False, **options)
    flips = [np.random.default_rng([5, draw, 1]).choice([-1.0, 1.0], 60) for draw in range(24)]
    weights = options.get("weights")
    alone = [catalog.halfspace([0, 0], X[:, :2] * s[:, None], weights=weights).solve() for s in flips]
    assert test.null_depths.tolist() == alone


def test_the_notion_is_declared_once():
    declared = []

    def notion(point, cloud):
        declared.append(point)
        return catalog.halfspace(point, cloud)

    dm.depth_test(notion, np.zeros(4), X[:20], draws=19, progress=False)
    assert len(declared) == 1


def test_a_joint_test_searches_the_observed_signs_as_it_does_a_draw():
    """So the depths of a sample and of its flips are exchangeable, though none is proven."""
    cloud, options = np.random.default_rng(1).normal(size=(200, 10)), {"method": "joint", "effort": "fast"}
    test = dm.depth_test(catalog.halfspace, np.zeros(10), cloud, draws=6, **options)
    for draw, depth in enumerate(test.null_depths):
        flipped = cloud * np.random.default_rng([0, draw, 1]).choice([-1.0, 1.0], 200)[:, None]
        assert dm.depth_test(catalog.halfspace, np.zeros(10), flipped, draws=1, **options).depth == depth

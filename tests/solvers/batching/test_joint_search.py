"""The joint search, as `evaluate` runs it."""

import functools
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog

RNG = np.random.default_rng(15)
GRID = RNG.integers(-4, 5, (22, 4))
X = RNG.normal(size=(150, 5))
y = X.sum(axis=1) + RNG.standard_t(3, 150)
Z = (X + [2, 0, 0, 0, 0]) / np.linalg.norm(X + [2, 0, 0, 0, 0], axis=1)[:, None]
FITS = 1 + 0.2 * RNG.normal(size=(40, 5))


@dm.batched(lambda points, cloud: cloud.T - points[:, :, None])
def written_out(point, cloud):
    return catalog.halfspace(point, cloud)


def by_hand(notion, candidate, data, v):
    """The value of a direction, in plain NumPy."""
    if notion is catalog.regression:
        return np.mean((data[0] @ v) * (data[0] @ candidate - data[1]) >= 0)
    if notion is catalog.angular:
        assert v @ candidate >= 0
        return np.mean(data[0] @ v >= 0)
    margins = (data[0] - candidate) @ v
    if notion is catalog.projection:
        return 1 / (1 + abs(np.median(margins)) / np.median(np.abs(margins - np.median(margins))))
    return np.mean(margins >= 0)


CALLS = {
    "halfspace": (catalog.halfspace, X[:40] / 2, X),
    "regression": (catalog.regression, FITS, X, y),
    "angular": (catalog.angular, Z[:40], Z),
    "projection": (catalog.projection, X[:40], X),
    "written out": (written_out, X[:40] / 2, X),
}
EVERY_KIND = pytest.mark.parametrize("kind", CALLS)
joint = functools.partial(dm.evaluate, method="joint", effort="fast", progress=False)


@EVERY_KIND
def test_every_depth_is_attained_by_its_witness(kind):
    notion, candidates, *data = CALLS[kind]
    depths, results = joint(*CALLS[kind]), joint(*CALLS[kind], full=True)
    attained = [by_hand(notion, one, data, result.direction) for one, result in zip(candidates, results)]
    assert depths == pytest.approx(attained, abs=1e-12)
    assert depths == pytest.approx([result.value for result in results], abs=1e-12)
    assert results[0].verify()


@EVERY_KIND
def test_a_joint_search_is_about_as_tight_as_separate_searches(kind):
    notion, candidates, *data = CALLS[kind]
    alone = dm.evaluate(notion, candidates[:15], *data, method="alternating", effort="fast", progress=False)
    fast, normal = joint(*CALLS[kind]), joint(*CALLS[kind], effort="normal")
    assert fast[:15].mean() <= 1.04 * alone.mean() and normal[:15].mean() <= 1.015 * alone.mean()


@pytest.mark.parametrize(
    "disguise",
    [
        lambda rows: rows,
        lambda rows: rows / 10,
        lambda rows: (rows / 10).astype(np.float32),
        lambda rows: rows + 1.7e12,
        lambda rows: rows * [1e-150, 1, 1e9, 1e150],
        lambda rows: np.c_[rows / 10, (rows / 10).sum(axis=1), np.full(len(rows), 0.7)],
    ],
    ids=["whole", "decimals", "float32", "timestamps", "units", "flat"],
)
def test_depths_of_tied_points_agree_with_rational_arithmetic(disguise):
    points = np.vstack([GRID[:5], np.eye(4, dtype=int), [[9, 0, 0, 0]]])
    depths = joint(catalog.halfspace, disguise(points), disguise(GRID), effort="thorough")
    assert depths.tolist() == [count / 22 for count in exact_counts()]


@functools.cache
def exact_counts():
    return [
        least_count(GRID - point) for point in np.vstack([GRID[:5], np.eye(4, dtype=int), [[9, 0, 0, 0]]])
    ]


def test_a_sample_with_a_zero_residual_always_counts():
    design, response = np.c_[np.ones(22, dtype=int), GRID[:, :3]], GRID[:, 3]
    fits = np.vstack([np.zeros(4, dtype=int), np.eye(4, dtype=int)])
    depths = joint(catalog.regression, fits, design / 10, response / 10, effort="thorough")
    assert depths.tolist() == [least_count(design * (design @ b - response)[:, None]) / 22 for b in fits]


def test_a_point_off_a_flat_sample_has_depth_zero():
    flat = np.c_[X, X.sum(axis=1)]
    points = np.array([np.zeros(6), np.eye(6)[5] * 1e-6])
    for notion in (catalog.halfspace, catalog.projection):
        inside, off = joint(notion, points, flat)
        assert inside > 0.3 and off < 1e-8


def test_a_column_that_is_mostly_one_value_has_no_mad():
    cloud = np.c_[X, np.arange(150) < 20]
    depths = joint(catalog.projection, cloud[15:25], cloud)
    assert (depths[:5] == 0).all() and (depths[5:] > 0).all()


def test_what_float32_cannot_see_is_still_found():
    cloud = np.vstack([X, 1e9 + X[:60]])
    depths = joint(catalog.halfspace, [1e9 + X[:60].mean(axis=0), np.zeros(5)], cloud)
    assert 0 < depths[0] < 30 / 210


@EVERY_KIND
def test_batched_depths_do_not_depend_on_the_other_candidates(kind):
    notion, candidates, *data = CALLS[kind]
    batched = functools.partial(joint, notion, method="batched")
    together, order = batched(candidates, *data), RNG.permutation(40)
    assert batched(candidates[order], *data) == pytest.approx(together[order], abs=1e-12)
    assert batched(candidates[7:8], *data) == pytest.approx(together[7], abs=1e-12)
    assert (joint(*CALLS[kind]) <= together).all()


def test_sharing_witnesses_lowers_some_depths():
    fits = 1 + 0.05 * np.random.default_rng(0).normal(size=(300, 5))
    gains = joint(catalog.regression, fits, X, y, method="batched") - joint(catalog.regression, fits, X, y)
    assert gains.min() >= 0 and np.count_nonzero(gains) > 10


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_depths(backend):
    points = np.random.default_rng(0).normal(size=(1100, 5)) / 2
    written_out = dm.batched(lambda points, cloud: cloud.T - points[:, :, None])(
        lambda point, cloud: catalog.halfspace(point, cloud)
    )
    with joblib.parallel_config(backend):
        assert np.array_equal(joint(written_out, points, X, n_jobs=2), joint(written_out, points, X))
        assert np.array_equal(
            joint(catalog.halfspace, points, X, n_jobs=2), joint(catalog.halfspace, points, X)
        )


def test_memory_does_not_grow_with_the_candidates():
    cloud = np.random.default_rng(0).normal(size=(3000, 4))
    tracemalloc.start()
    joint(catalog.halfspace, cloud, cloud)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * 3000 * 4  # Less than all margins in float32.


def test_labels_are_kept_and_matched():
    frame = pd.DataFrame(X, columns=list("abcde"), index=np.arange(150) + 100)
    depths = joint(catalog.halfspace, frame.iloc[:9, ::-1], frame)
    assert depths.index.equals(frame.index[:9]) and np.array_equal(depths, joint(catalog.halfspace, X[:9], X))
    fits, response = pd.DataFrame(FITS, columns=frame.columns), pd.Series(y, index=frame.index)
    shuffled = joint(catalog.regression, fits.iloc[:, ::-1], frame, response[::-1])
    assert np.array_equal(shuffled, joint(catalog.regression, FITS, X, y))


def test_a_decorator_that_misstates_its_notion_is_not_believed():
    @dm.batched(lambda points, cloud: dm.Batch(cloud, centres=points + 1))
    def wrong(point, cloud):
        return catalog.halfspace(point, cloud)

    with pytest.warns(dm.DepthWarning, match="does not give the depths of its own declaration"):
        depths = joint(wrong, X[:4] / 4, X)
    assert depths == pytest.approx(joint(catalog.halfspace, X[:4] / 4, X), abs=0.02)


def test_a_failure_is_named_and_loses_nothing():
    with pytest.raises(dm.EvaluationError, match="candidate 1: .*Sphere") as caught:
        joint(catalog.angular, [Z[0], 1.0015 * Z[1], Z[2]], Z)
    assert np.isnan(caught.value.results).tolist() == [False, True, False]


def test_more_dimensions_than_samples_warn():
    with pytest.warns(dm.DepthWarning, match="For 2 of 2"):
        assert joint(catalog.halfspace, X[4:6], X[:4]).tolist() == [0, 0]

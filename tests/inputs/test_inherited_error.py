"""Rounding noise is no influence, and a small influence is no noise."""

import numpy as np
import pytest
import scipy.special
from oracles import count_of, least_count

import depthmodel as dm


def count(influence, shape, constrain=lambda v: []):
    v = dm.Direction(shape)
    problem = dm.Problem(dm.Depth(dm.inner(v, influence)), constrain(v))
    return count_of(problem), problem.status


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("form", ["written out", "factored", "tracked"])
@pytest.mark.parametrize("seed", range(4))
def test_noise_in_gradients_that_sum_to_zero_adds_no_dimension(seed, form, kind):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 2))
    logits = X @ rng.normal(size=(2, 3)) * (3 if kind is np.float64 else 1)
    labels = np.eye(3)[(logits + rng.gumbel(size=(100, 3))).argmax(axis=1)]
    # This computes the true class's residual without the cancellation of p - 1.
    others = scipy.special.softmax(logits, axis=1) * (1 - labels)
    clean = (others - labels * others.sum(axis=1, keepdims=True))[:, None, :2] * X[:, :, None]
    noisy = scipy.special.softmax(logits.astype(kind), axis=1) - labels.astype(kind)
    product = X.astype(kind)[:, :, None] * noisy[:, None]
    influence = {"written out": product, "factored": dm.outer(X, noisy), "tracked": dm.data(product)}[form]
    assert count(influence, (2, 3))[0] == count(clean, (2, 2))[0]


@pytest.mark.filterwarnings("ignore:A guess decides")  # As they are stored, they have a third dimension.
@pytest.mark.parametrize("seed", range(5))
def test_noise_in_centred_logarithms_adds_no_dimension(seed):
    logs = np.log(np.random.default_rng(seed).integers(500, 900, (40, 3)))
    ratios = logs - logs.mean(axis=1, keepdims=True)
    centre = ratios.mean(axis=0)
    assert count_of(dm.catalog.halfspace(centre, ratios)) == least_count((ratios - centre)[:, :2])


@pytest.mark.parametrize(("kind", "scale"), [(np.float32, 1e3), (np.float64, 1e9)])
@pytest.mark.parametrize("seed", range(3))
def test_shares_centred_in_plain_numpy_lie_in_a_subspace_with_a_warning(seed, kind, scale):
    shares = np.random.default_rng(seed).dirichlet(np.array([6, 3, 1]) * scale, 40)
    stored = shares.astype(kind)
    with pytest.warns(dm.DepthWarning, match="nearly lie in a subspace"):
        found = count(stored - stored.mean(axis=0), 3)[0]
    assert found == least_count((shares - shares.mean(axis=0))[:, 1:])


@pytest.mark.parametrize(("size", "turned"), [(1e-11, True), (1e-7, True), (1e-200, False)])
def test_a_small_influence_stays(size, turned, rng):
    rows = rng.integers(-30, 31, (25, 3))
    lens = np.diag([1, 1, size]) @ (np.linalg.qr(rng.normal(size=(3, 3))).Q if turned else np.eye(3))
    assert count(dm.data(rows @ lens), 3)[0] == least_count(rows) < least_count(rows[:, :2])


def test_a_tiny_row_off_the_plane_stays(rng):
    rows = np.r_[rng.integers(-30, 31, (24, 2)) @ [[1, 0, 1], [0, 1, 1]], [[1, 1, 0], [-1, -1, 0.5]]]
    assert count(dm.data(rows * np.r_[np.full(24, 0.1), 1e-20, 1e-20][:, None]), 3)[0] == least_count(rows)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("decades", [20, 60, 250])
def test_columns_beside_one_of_every_magnitude_are_not_noise(seed, decades):
    """A saturated unit of a network has such gradients."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(24, 3))
    rows[:, 0] *= 10 ** -rng.uniform(0, decades, 24)
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(3), rows)))
    problem.solve()
    assert 24 * problem.lower_bound - 1e-9 <= least_count(rows) <= problem.result.count
    assert not any("rounding noise" in note for note in problem.result.notes)


def test_small_multiples_of_a_power_of_two_are_not_rounded_zeros():
    rows = np.array([[-2.0], [-1], [-1], [1], [2]]) * 2.0**-20
    assert dm.Problem(dm.Depth(dm.inner(dm.Direction(1), rows))).solve() == 2 / 5

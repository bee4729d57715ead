"""A gradient that cancels keeps its sign, or is said to be unknown."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
from oracles import count_of, least_count
from scipy.special import expit, softmax

import depthmodel as dm


def nearly_separated(rng, slope):
    X = np.c_[np.ones(40), rng.lognormal(1, 1.2, 40)]
    beta = np.array([-3.0, slope])
    return X, 1.0 * (rng.random(40) < expit(X @ beta)), beta


LOSSES = {
    "logistic": lambda z, y: cp.logistic(z) - cp.multiply(y, z),
    "mirrored": lambda z, y: cp.logistic(-z) + cp.multiply(1 - y, z),
    "scaled": lambda z, y: 0.3 * cp.logistic(z) - cp.multiply(0.1 * 3 * y, z),
    "signed": lambda z, y: cp.logistic(cp.multiply(1 - 2 * y, z)),
    "exponential": lambda z, y: cp.exp(cp.multiply(1 - 2 * y, z)),
    "log_sum_exp": lambda z, y: cp.log_sum_exp(cp.vstack([0 * z, z]), axis=0) - cp.multiply(y, z),
}


@pytest.mark.parametrize("slope", [3, 200])
@pytest.mark.parametrize("form", LOSSES)
def test_a_sample_with_a_probability_near_0_or_1_keeps_its_sign(form, slope, rng):
    X, y, at = nearly_separated(rng, slope)
    y[X[:, 1].argsort()[:4]] = [0, 1, 0, 1]
    problem = dm.derive(LOSSES[form](X @ cp.Variable(2), y), at=at)
    assert (X @ at).max() > 40
    assert count_of(problem) == least_count(X * (1 - 2 * y)[:, None]) and problem.status == "exact"


def test_the_gradients_of_a_softmax_keep_their_directions(rng):
    x, at = rng.normal(size=(14, 1)) * 30, np.array([[1.0, -1.0, 0.9]])
    labels = np.eye(3)[(x @ at + 3 * rng.gumbel(size=(14, 3))).argmax(axis=1)]
    logits = x @ cp.Variable((1, 3))
    problem = dm.derive(cp.log_sum_exp(logits, axis=1) - cp.sum(cp.multiply(labels, logits), axis=1), at=at)
    others = softmax(x @ at, axis=1) * (1 - labels)
    gradients = x * (others - labels * others.sum(axis=1, keepdims=True))
    assert problem.compile().influences == pytest.approx(gradients, rel=1e-9, abs=0)


def test_a_sample_that_is_fitted_exactly_is_still_a_tie():
    x, shares = np.array([-1.0, 0, 1, 2]), np.array([0.5, 0.5, expit(1), 0.1])
    z = x * cp.Variable() + 0.0
    problem = dm.derive(cp.logistic(z) - cp.multiply(shares, z), at=1.0)
    assert count_of(problem) == 2 and problem.status == "exact"


def test_a_gradient_that_is_lost_gives_an_interval():
    """The slope of sqrt(1 + z**2) - z is negative, and about -1 / (2 z**2)."""
    x = np.array([0.5, 1, 2, 3, -1, 3e9, 4e9])
    z = x * cp.Variable()
    problem = dm.derive(cp.norm(cp.vstack([np.ones(7), z]), axis=0) - z, at=1.0)
    with pytest.warns(dm.DepthWarning, match=r"\[5, 6\], are lost"):
        assert count_of(problem) == 3
    assert round(7 * problem.lower_bound) <= 1 and problem.status == "upper_bound"


@pytest.mark.parametrize("seed", range(6))
def test_a_gradient_with_few_digits_left_is_unknown_too(seed):
    rng = np.random.default_rng(seed)
    X, signs = rng.integers(1, 10, (16, 2)) * rng.choice([-1.0, 1], (16, 2)), rng.choice([-1, 1], 16)
    z = X @ cp.Variable(2)
    smooth_hinge = cp.norm(cp.vstack([np.full(16, 1e-6), z]), axis=0) - cp.multiply(signs, z)
    problem = dm.derive(smooth_hinge, at=[1.03, 0.37])
    with pytest.warns(dm.DepthWarning, match="are lost"):
        count = count_of(problem)
    assert round(16 * problem.lower_bound) <= least_count(X * signs[:, None]) <= count


@pytest.mark.parametrize("at", [1.0, 5.0])
def test_a_cancelling_difference_inside_another_atom_keeps_its_sign(at):
    """The loss falls as z rises, so the two samples with a negative x are the fewest."""
    z = np.array([1.0, 2, 3, 4, 5, -1, -2]) * cp.Variable()
    problem = dm.derive(cp.exp(cp.logistic(z) - z), at=at)
    assert count_of(problem) == 2 and problem.status == "exact"


def test_a_difference_that_seems_to_be_on_a_kink_is_unknown():
    z = np.array([1.0, 2, 3, 4, 5, -1, -2]) * cp.Variable()
    problem = dm.derive(cp.pos(cp.logistic(z) - z), at=10.0)
    with pytest.warns(dm.DepthWarning, match="are lost"):
        count = count_of(problem)
    assert round(7 * problem.lower_bound) <= 2 <= count


def test_a_softmax_large_enough_for_a_sparse_jacobian_has_the_right_gradients(rng):
    X = rng.normal(size=(60, 10))
    labels = np.eye(30)[rng.integers(30, size=60)]
    at = rng.normal(size=(10, 30))
    logits = X @ cp.Variable((10, 30))
    problem = dm.derive(cp.log_sum_exp(logits, axis=1) - cp.sum(cp.multiply(labels, logits), axis=1), at=at)
    residuals = scipy.special.softmax(X @ at, axis=1) - labels
    expected = X[:, :, None] * residuals[:, None, :]
    assert problem.compile().influences == pytest.approx(expected.reshape(60, -1))


@pytest.mark.parametrize("unit", [1, 1e4 / 3, 1e5, 1e10])
def test_a_huber_loss_keeps_its_ties_beside_large_residuals(unit):
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(15, dtype=int), rng.integers(-4, 5, 15)]
    y = rng.integers(-4, 5, 15)
    fit = np.array([0, -1])
    problem = dm.derive(cp.huber(X @ cp.Variable(2) - unit * y), at=unit * fit)
    assert count_of(problem) == least_count(X * (X @ fit - y)[:, None])

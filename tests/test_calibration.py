"""Calibrated depths, against rational arithmetic and the Kolmogorov-Smirnov statistic."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracles import exact, least_count
from pymanopt.manifolds import ComplexCircle, Euclidean, Product, Sphere
from scipy import special, stats
from score_samples import draw_responses, regression_sample

import depthmodel as dm
from depthmodel import catalog

CLOUD = np.random.default_rng(0).exponential(size=(15, 2)).round(2)


def shifted_exponential(point, rng):
    return np.asarray(point) + rng.exponential(size=(15, 2))


def gamma_depth(theta, x):
    shape, scale = theta
    influences = np.c_[special.digamma(shape) - np.log(x / scale), (shape - x / scale) / scale]
    depth = dm.Depth(dm.inner(dm.Direction(2), influences))
    return dm.Problem(depth, candidate=theta, space=dm.spaces.Positive())


def test_the_depth_is_that_of_the_pooled_rows_with_half_of_the_weight_each():
    rng = np.random.default_rng(1)
    draws = [rng.exponential(size=(count, 2)).round(2) for count in (5, 10)]
    remaining = iter(draws)
    notion = dm.calibrated(catalog.halfspace, lambda point, rng: next(remaining), draws=2)
    problem = notion([0.5, 0.75], CLOUD)
    rows = np.r_[exact(CLOUD) - exact([0.5, 0.75]), exact([0.5, 0.75]) - exact(np.vstack(draws))]
    weights = np.repeat([1 / 30, 1 / 20, 1 / 40], [15, 5, 10])
    assert problem.solve() == pytest.approx(least_count(rows, weights))
    assert problem.status == "exact" and problem.result.verify()


def test_an_influence_of_zero_does_not_reward_its_candidate():
    counts = np.repeat([0, 1, 2, 5], [3, 9, 5, 3])
    same = dm.calibrated(catalog.halfspace, lambda point, rng: counts)
    assert [same(point, counts).solve() for point in (1, 1.5)] == pytest.approx([0.5, 0.5])


def test_the_least_depth_over_all_cuts_is_the_kolmogorov_smirnov_distance():
    x, model = np.random.default_rng(2).gamma(2, size=(2, 30))
    notion = dm.calibrated(catalog.halfspace, lambda point, rng: model, draws=1)
    least = min(notion(cut, x).solve() for cut in np.r_[x, model] + 1e-9)
    assert least == pytest.approx(0.5 - stats.ks_2samp(x, model).statistic / 2)


def test_case_weights_and_a_loss_serve_both_sides():
    X, y, truth = regression_sample("poisson", 3, 12)
    model = draw_responses("poisson", np.random.default_rng(4), X @ truth)
    weights = np.arange(12) % 3
    problem = dm.calibrated(catalog.regression, lambda beta, rng: (X, model))(
        truth, X, y, "poisson", weights=weights
    )
    signs = np.sign(np.r_[np.exp(X @ truth) - y, model - np.exp(X @ truth)])
    count = least_count(exact(signs[:, None] * np.r_[X, X]), np.tile(weights, 2))
    assert problem.solve() == pytest.approx(count / 24)
    assert problem.result.notes == []


def test_directions_keep_their_manifolds_and_equalities():
    def notion(point, Z):
        v = dm.Direction(Product([Sphere(3), Euclidean(1)]), at=[np.eye(3)[0], np.zeros(1)])
        w = dm.Direction(ComplexCircle(1), at=np.ones(1))
        u = dm.Direction(2)
        margin = dm.inner(v, [Z[:, :3], Z[:, 3:4]]) + dm.inner(w, 1j * Z[:, 4:5]) + dm.inner(u, Z[:, 5:])
        return dm.Problem(dm.Depth(margin), [u == 0])

    Z, model = np.random.default_rng(5).integers(-9, 10, size=(2, 7, 7))
    problem = dm.calibrated(notion, lambda point, rng: model, draws=1)(None, Z)
    assert problem.solve() == pytest.approx(least_count(np.r_[Z, -model][:, 1:5]) / 14)


def test_one_seed_gives_one_function_of_the_candidate():
    notion = dm.calibrated(catalog.halfspace, shifted_exponential, seed=3)
    grid = np.random.default_rng(6).normal(scale=0.3, size=(8, 2))
    depths = [notion(point, CLOUD).solve() for point in grid]
    assert dm.evaluate(pickle.loads(pickle.dumps(notion)), grid[::-1], CLOUD)[::-1] == pytest.approx(depths)
    other = dm.calibrated(catalog.halfspace, shifted_exponential, seed=4)
    assert [other(point, CLOUD).solve() for point in grid] != depths


def test_a_guess_about_rounding_still_gets_its_warning():
    angles = np.radians([90, 270, 270, 0, 0, 10, 180])
    x = np.cos(angles)
    notion = dm.calibrated(catalog.halfspace, lambda point, rng: np.array([-1.0, 2]))
    with pytest.warns(dm.DepthWarning, match="A guess decides"):
        notion(0, x).solve()


@pytest.mark.parametrize("seed", range(2))
def test_the_deepest_fit_finds_a_skewed_model_from_a_start_that_outliers_have_spoilt(seed):
    x = np.random.default_rng(seed).gamma(2, 3, 400)
    x[:8] = 2000
    notion = dm.calibrated(gamma_depth, lambda theta, rng: rng.gamma(*theta, 400), draws=2)
    start = np.array(stats.gamma.fit(x, floc=0))[[0, 2]]
    found = dm.deepest(notion, start, x, effort="fast")
    assert start[1] > 100 and found.estimate == pytest.approx([2, 3], rel=0.35)
    assert found.depth >= notion([2, 3], x).solve()


def with_parameter(point, X):
    return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), X) * cp.Parameter(value=1.0)))


def across_the_mean(point, X):
    v = dm.Direction(2)
    return dm.Problem(dm.Depth(dm.inner(v, X)), [X.mean(axis=0) @ v == 0])


@pytest.mark.parametrize(
    ("notion", "message"),
    [
        (lambda point, X: catalog.nonnegative_regression(point, X, X[:, 0]), "slack"),
        (catalog.projection, "statistic"),
        (lambda point, X: catalog.watson(point, X / np.hypot(*X.T)[:, None], order=2), "order 2"),
        (lambda point, X: catalog.angular(point, X / np.hypot(*X.T)[:, None]), "cone"),
        (partial(catalog.halfspace, phi=lambda t: special.expit(t + 1)), "phi"),
        (with_parameter, "cp.Parameter"),
        (across_the_mean, "directions depend on the data"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(notion, message):
    with pytest.raises(dm.DeclarationError, match=message):
        dm.calibrated(notion, shifted_exponential)([1.0, 0], CLOUD)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda point, rng: CLOUD[:, 0], r"sampler drew shape \(15,\)"),
        (lambda point, rng: 1.0, r"sampler drew shape \(\)"),
        (lambda point, rng: (CLOUD, CLOUD), r"sampler returned 2 array\(s\)"),
        (lambda point, rng: CLOUD * np.nan, "sampler's draw.*(NaN|missing)"),
        (lambda point, rng: None, "sampler's draw"),
        (lambda point, rng: rng.gamma(-1, size=(15, 2)), "sampler fails at this candidate"),
        (lambda point, rng: pd.DataFrame(CLOUD, columns=["b", "a"]), "one order"),
    ],
)
def test_a_wrong_draw_is_refused_by_name(sampler, message):
    with pytest.raises(dm.InputError, match=message):
        dm.calibrated(catalog.halfspace, sampler)([1.0, 0], pd.DataFrame(CLOUD, columns=["a", "b"]))


def test_other_bad_input_is_refused():
    with pytest.raises(dm.InputError, match="draws"):
        dm.calibrated(catalog.halfspace, shifted_exponential, draws=0)
    with pytest.raises(dm.InputError, match="The sampler is"):
        dm.calibrated(catalog.halfspace, CLOUD)
    with pytest.raises(dm.InputError, match="Return a tuple"):
        dm.calibrated(catalog.regression, lambda beta, rng: CLOUD[:, 0])([1, 0], CLOUD, CLOUD[:, 0])
    with pytest.raises(dm.InputError, match="refuses the data that the sampler drew"):
        dm.calibrated(catalog.halfspace, lambda point, rng: CLOUD[:5])([1, 0], CLOUD, weights=np.ones(15))
    with pytest.raises(dm.InputError, match="Pass a sampler"):
        dm.depth_test(dm.calibrated(catalog.halfspace, shifted_exponential), [0, 0], CLOUD)

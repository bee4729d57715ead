"""The fixed problems on which ablation_deepest.py measures the search, in families."""

import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from pymanopt.manifolds import Positive, Stiefel
from scipy import special, stats
from skewed_models import gamma_depth

sys.path.insert(0, str(Path(__file__).parents[1]))
import deepest_problems  # noqa: E402

import depthmodel as dm  # noqa: E402
from depthmodel import catalog  # noqa: E402


class Case(NamedTuple):
    """The arguments of one call of `dm.deepest`. The effort is "fast" unless the options name another."""

    notion: object
    start: object
    data: tuple
    options: dict = {}


def with_outliers(values, share, shift):
    """Shift the first rows of an array."""
    shifted = np.array(values)
    shifted[: int(share * len(values))] += shift
    return shifted


def least_squares(X, y):
    return np.linalg.lstsq(X, y)[0]


def design(rng, count, size):
    return np.c_[np.ones(count), rng.normal(size=(count, size - 1))]


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def stretched(point, X):
    """A location whose influences are not linear in the candidate."""
    return catalog.halfspace(np.sinh(point), X)


def users_student(candidate, y):
    z = (y - candidate[0]) / np.ravel(candidate[1])[0]
    return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), np.c_[z, z * z - 1])))


def local(centre, X):
    """A notion whose candidate enters only the weights."""
    return catalog.halfspace([1, 1], X, weights=np.exp(-((X - centre) ** 2).sum(axis=1) / 2))


def in_statistic(factors, y):
    """A notion whose candidate enters only a statistic, and is like no row of the data."""
    level = np.prod(factors)
    margin = dm.inner(dm.Direction(), y)
    return dm.Problem(dm.Depth(margin, statistic=lambda m: 1 / (1 + np.abs(np.abs(m) - level).mean(-1))))


def in_curvature(scale, X):
    direction = dm.Direction(2)
    forms = X[:, :, None] * X[:, None] - scale * np.eye(2)
    margin = dm.inner(direction, 0 * X)
    return dm.Problem(dm.Depth(margin, curvature=dm.quadratic(direction, forms), combine="sum"))


def tied(rng):
    """Small regressions on grids, in decimals or in mixed units, at both efforts."""
    for seed in [*range(1, 32, 2), 1073, 1077]:
        _, notion, start, data, _ = deepest_problems.problem(seed)
        yield Case(notion, start, data, {"effort": "normal"} if seed % 8 == 1 else {})
    for step in (1, 1, 60, 60):
        x, y = rng.integers(1, 6, (2, 18))
        yield Case(catalog.regression, [0, 0], (np.c_[np.ones(18), 1.7e9 + step * x], y))
    for seed in (47, 181):
        _, notion, start, data, _ = deepest_problems.problem(seed)
        yield Case(notion, start, data, {"effort": "normal"})


def location(rng):
    """Tied and flat clouds, under the catalogue's notion and under wrappers of it."""
    for seed in [*range(0, 24, 2), 56]:
        _, notion, start, data, _ = deepest_problems.problem(seed)
        yield Case(notion, start, data)
    for size in (2, 3, 3):
        parts = deepest_problems.tied_cloud(rng, size, 20)
        X = np.c_[parts, parts.sum(axis=1)] / 10
        yield Case(deepest_problems.shifted, X.mean(axis=0) - 10, (X,))
    for count in (12, 16, 20):
        yield Case(stretched, [0.1, 0.1], (deepest_problems.tied_cloud(rng, 2, count) / 10,))
    for size in (3, 4):
        yield Case(stretched, np.zeros(size), (rng.exponential(size=(150, size)),))


def exact_fits(rng):
    """Most samples lie on one fit. Some starts are within rounding of it."""
    for beta, share in itertools.product(([1.1, 0.3, 0.7], [np.pi, -1 / 3, 0]), (0, 0.36)):
        X = np.c_[np.ones(25), ([12, 75] + 4 * rng.normal(size=(25, 2))).round(1)]
        y = with_outliers(X @ beta, share, 3 + 2 * rng.standard_t(3, int(share * 25)))
        yield Case(catalog.regression, least_squares(X, y), (X, y))
        yield Case(catalog.regression, np.array(beta) + 1e-12, (X, y))
    X = rng.normal(size=(60, 8))
    yield Case(catalog.regression, np.zeros(8), (X, with_outliers(X @ rng.normal(size=8), 0.2, 20)))
    X = rng.normal(size=(60, 4))
    Y = with_outliers(X @ np.outer([1, 2, 0, -1], [1, -1, 2]), 0.1, 30)
    yield Case(catalog.regression, np.outer([0, 0, 1, 0], [1, 1, 0]), (X, Y), {"rank": 2})
    for seed in (669, 855, 991):  # The intercepts of their deepest fits are zero.
        _, notion, start, data, _ = deepest_problems.problem(seed)
        yield Case(notion, start, data, {"effort": "normal"})


def heavy_tails(rng):
    """Regressions with Cauchy errors, outliers or leverage points."""
    for count, size in ((50, 2), (200, 2), (60, 3), (150, 3), (80, 5), (120, 8)):
        X = design(rng, count, size)
        y = X @ rng.normal(size=size) + rng.standard_cauchy(count)
        yield Case(catalog.regression, least_squares(X, y), (X, y))
    for size, leverage, effort in ((2, 8, "normal"), (3, 0, "normal"), (3, 8, "fast"), (6, 0, "fast")):
        X = design(rng, 60, size)
        y = with_outliers(X @ rng.normal(size=size) + rng.normal(size=60), 0.2, -20)
        X[:, 1] = with_outliers(X[:, 1], 0.2, leverage)
        yield Case(catalog.regression, least_squares(X, y), (X, y), {"effort": effort})


def far_starts(rng):
    """Starts at depth 0 or near it, some of them in the wrong units."""
    y = 3 + 2 * rng.standard_t(3, 40)
    space = dm.spaces.Product(dm.spaces.Euclidean(), Positive(1, 1))
    for start in ([10.0, 0.5], [3.0, 50.0], [300.0, 1.0]):
        yield Case(users_student, start, (y,), {"space": space})
    for scale, shift in ((1e-6, 0), (1, 1e6), (1e-6, 1e-2), (1e4, 0), (1, 100)):
        yield Case(catalog.student, (0, 1), (scale * y + shift,))
    yield Case(catalog.student, (0, 1), (np.repeat([1, 2, 3], [10, 20, 10]),))
    X = design(rng, 40, 3)
    yield Case(catalog.regression, [1e6, -1e4, 0], (X, X @ [1, 2, 3] + y))
    yield Case(catalog.regression, [8.0, 8, 8], (X, rng.poisson(np.exp(X @ [1, 0.5, 0])), "poisson"))
    cloud = rng.integers(-20, 21, (30, 2))
    yield Case(catalog.tyler_shape, np.eye(2), (cloud * [1000, 1],))
    yield Case(catalog.scatter, np.eye(2), (cloud * [1e3, 1e-3],))
    yield Case(catalog.tyler_shape, np.diag([1e-2, 1e2]), (cloud * [10, 1],))
    yield Case(catalog.student, (1e3, 1e-3), (y,))
    yield Case(catalog.regression, [30.0, 0, 0], (X, rng.poisson(np.exp(X @ [1, 0.5, 0])), "poisson"))
    yield Case(stretched, [9.0, -9], (cloud / 10,))


def slacked(rng):
    """Sparse and nonnegative regressions with a slack, from a wrong support."""
    for count, start in ((40, [1, 1, 0, 0]), (60, [0, 1, 0, 1, 0, 0]), (80, [0, 1, 0, 1, 0, 0])):
        X = rng.normal(size=(count, len(start)))
        y = 2 * X[:, 0] - X[:, 2] + rng.normal(size=count)
        yield Case(catalog.sparse_regression, start, (X, y))
    X = rng.normal(size=(40, 3))
    y = with_outliers(2 * X[:, 0] + X[:, 1] + 0.3 * rng.normal(size=40), 0.1, 15)
    yield Case(catalog.nonnegative_regression, [0, 0, 1], (X, y), {"slack": "max"})
    yield Case(catalog.penalized_regression, [0, 0.2, 0.2], (X, y, dm.penalties.Lasso(6)), {"slack": "max"})


def limited(rng):
    """Sparse and low-rank fits under a limited direction."""
    for count, size in ((80, 15), (120, 30)):
        X = rng.normal(size=(count, size))
        y = with_outliers(3 * X[:, 4] - 2 * X[:, 9] + rng.normal(size=count), 0.15, 50)
        units = np.geomspace(1e-2, 1e2, size)
        yield Case(catalog.regression, np.r_[np.zeros(size - 2), 0.1, 0.1], (X * units, y), {"nonzeros": 4})
    X = rng.normal(size=(80, 3))
    Y = with_outliers(X @ np.outer([1, 0, -1], [2, 0, 1]) + 0.3 * rng.normal(size=(80, 3)), 0.15, 50)
    yield Case(catalog.regression, np.outer([0, 1, 0], [0, 1.0, 0]), (X, Y), {"rank": 2})


def manifolds(rng):
    """Directions, subspaces, and orthogonal matrices in the component that the start is not in."""
    Z = unit(with_outliers(rng.normal(size=(60, 3)) + [4, 0, 0], 0.2, [-4, 5, 0]))
    yield Case(catalog.von_mises_fisher, unit(Z.mean(axis=0)), (Z,))
    yield Case(catalog.von_mises_fisher, [0, 0.6, -0.8], (Z,))
    yield Case(catalog.watson, [0.6, 0.8, 0], (Z,))
    cloud = rng.normal(size=(40, 3)) * [4, 1, 0.5]
    yield Case(catalog.principal_component, (np.ones(3), np.array([[0.8], [0.6], [0]])), (cloud,))
    for size in (2, 2, 3):
        X = rng.normal(size=(40, size))
        mirror = np.linalg.qr(rng.normal(size=(size, size))).Q
        mirror[:, 0] *= -np.linalg.det(mirror)
        Y = X @ mirror + 0.1 * rng.normal(size=X.shape)
        yield Case(catalog.regression, np.eye(size), (X, Y), {"space": Stiefel(size, size)})


def scatter(rng):
    """Scatter matrices and shapes, beside outliers or with a column of totals."""
    for notion, size in itertools.product((catalog.scatter, catalog.tyler_shape), (2, 3)):
        X = with_outliers(rng.normal(size=(60, size)) * np.arange(1, size + 1), 0.1, 40)
        yield Case(notion, np.cov(X.T), (X,))
    parts = rng.integers(-20, 21, (30, 2))
    yield Case(catalog.scatter, np.eye(3), (np.c_[parts, parts.sum(axis=1)] / 10,))
    for notion, size in ((catalog.scatter, 3), (catalog.tyler_shape, 3)):
        X = rng.standard_t(3, size=(200, size))
        yield Case(notion, np.cov(X.T), (X,))


def constrained(rng):
    """The deepest candidate lies on the boundary of a convex set."""
    for size in (2, 3, 4):
        X = design(rng, 60, size)
        y = X @ np.arange(1, size + 1) / size + rng.standard_t(3, 60)
        beta = cp.Variable(size)
        space = dm.spaces.Convex(beta, [beta[1:] <= 0.5, cp.sum(beta) <= 1.2])
        yield Case(catalog.regression, np.zeros(size), (X, y), {"space": space})
    point = cp.Variable(3)
    space = dm.spaces.Convex(point, [cp.norm(point - 1) <= 1.2])
    yield Case(catalog.halfspace, np.ones(3), (rng.normal(size=(80, 3)),), {"space": space})
    X = rng.normal(size=(15, 3)).round(1)
    y = with_outliers(X @ [0.3, 0, 0.7], 0.3, 1)
    yield Case(catalog.regression, np.ones(3), (X, y), {"space": dm.spaces.Simplex()})
    for budget in (0.4, 0.6, 0.8):
        X = rng.normal(size=(40, 3))
        beta = cp.Variable(3)
        space = dm.spaces.Convex(beta, [cp.norm1(beta) <= budget])
        yield Case(
            catalog.regression, np.zeros(3), (X, X @ [1, 0, -1] + rng.normal(size=40)), {"space": space}
        )


def smooth(rng):
    """Depths that are no counts."""
    for size in (2, 4):
        X = design(rng, 100, size)
        y = with_outliers(X @ rng.normal(size=size) + rng.exponential(size=100), 0.2, 10)
        yield Case(catalog.regression, least_squares(X, y), (X, y), {"phi": dm.phi.Sigmoid(3)})
    yield Case(catalog.expectile, [2, 2], (rng.exponential(size=(100, 2)),))


def beyond_margins(rng):
    """The candidate enters a cone, a statistic, a curvature or the weights."""
    for repeats in ([3, 9, 4, 1, 1, 1, 0, 3], [7, 16, 7, 2, 1, 1, 0, 6]):
        angles = np.radians(np.repeat(np.arange(0, 360, 45), repeats))
        yield Case(catalog.angular, [-0.6, -0.8], (np.c_[np.cos(angles), np.sin(angles)],))
    yield Case(catalog.angular, [0, 0, 1], (unit(rng.normal(size=(30, 3)) + [3, 0, 0]),))
    X = rng.normal(size=(40, 2))
    yield Case(local, np.array([0.0, 2]), (X,))
    yield Case(in_curvature, 1.0, (X,))
    yield Case(catalog.projection, [3, 3], (X,))
    parts = X[:15].round(1)
    yield Case(catalog.expectile, [0, 0, 5], (np.c_[parts, parts.sum(axis=1)],))
    yield Case(in_statistic, np.array([3.0, 2]), (X[:, 0],))


def cells(rng):
    """A whole cell is deepest. These count what is left when an entry of the estimate is off by 1 %."""
    for _ in range(4):
        y = 3 + 2 * rng.standard_t(3, 30)
        yield Case(catalog.student, (3, 2), (y,))
        yield Case(catalog.regression, [0, 0], (design(rng, 30, 2), y), {"phi": dm.phi.HalfIndicator()})


def large(rng):
    """Up to 50 coefficients, where the search cannot hold a slope for each sample and coordinate."""
    X = rng.normal(size=(400, 50))
    fit = X @ rng.normal(size=50)
    y = with_outliers(fit + rng.normal(size=400), 0.1, 50)
    yield Case(catalog.regression, np.zeros(50), (X * np.geomspace(1e-3, 1e3, 50), y))
    yield Case(catalog.regression, np.zeros(50), (X, with_outliers(fit, 0.1, 50)))
    X = design(rng, 800, 35)
    y = with_outliers(X @ rng.normal(size=35) + rng.standard_t(2, 800), 0.1, -20)
    X[:, 1] = with_outliers(X[:, 1], 0.1, 6)
    yield Case(catalog.regression, least_squares(X, y), (X, y))
    cloud = with_outliers(rng.normal(size=(600, 9)), 0.1, 30)
    yield Case(catalog.scatter, np.cov(cloud.T), (cloud,))


def hurried(rng):
    """Large problems under a time limit. Their counts depend on the speed of the machine."""
    cloud = rng.normal(size=(1500, 12))
    yield Case(catalog.scatter, np.cov(cloud.T), (cloud,), {"time_limit": 3})


def glm_sample(rng, model, X, truth, outliers=0.0):
    """Return responses and their loss. The outliers are wrong labels, huge counts, or low responses."""
    eta = X @ truth
    n_bad = int(outliers * len(X))
    if model == "logistic":
        y = (rng.random(len(X)) < special.expit(eta)).astype(float)
        y[:n_bad] = eta[:n_bad] < 0
        return y, "logistic"
    if model == "quantile":
        return with_outliers(eta + rng.normal(size=len(X)), outliers, -15), dm.losses.Quantile(0.8)
    y = with_outliers(rng.poisson(np.exp(eta)), outliers, 100)
    return y, dm.losses.Poisson(bounded=model == "bounded")


def own_quantile(beta, X, y):
    """A user's notion, which has nothing but moving weights."""
    scores = np.where(X @ beta > y, 0.2, -0.8)
    margin = dm.inner(dm.Direction(len(beta)), dm.outer(X, np.sign(scores)))
    return dm.Problem(dm.Depth(margin, weights=np.abs(scores)))


WEIGHTED = {"score_weighted": True}


def score_weighted(rng):
    """The start is a little off, and the weights move with the candidate."""
    for model in ("logistic", "quantile", "poisson", "bounded"):
        for count, size, outliers in [(40, 2, 0), (200, 3, 0), (200, 3, 0.1), (300, 6, 0.05)]:
            X = design(rng, count, size)
            truth = np.r_[0.5, 1, -0.5, 0, 0, 0.3][:size]
            y, loss = glm_sample(rng, model, X, truth, outliers)
            start = truth + 0.4 * rng.normal(size=size)
            yield Case(catalog.regression, start, (X, y, loss), WEIGHTED)
            if model == "quantile":
                yield Case(own_quantile, start, (X, y))
    X = design(rng, 150, 4)
    y, loss = glm_sample(rng, "logistic", X, np.array([0, 2, -1, 0]))
    start = np.array([0, 1, -0.5, 0])
    yield Case(catalog.penalized_regression, start, (X, y, dm.penalties.Lasso(3), loss, "max"), WEIGHTED)
    yield Case(catalog.nonnegative_regression, np.array([0.2, 1, 0.3, 0.2]), (X, y, loss, "max"), WEIGHTED)
    yield Case(catalog.regression, np.array([1.0, 0, 0, 1]), (X, y, loss), WEIGHTED | {"nonzeros": 3})


def discrete_quantiles(rng):
    """The deepest fit lies on the kinks of many samples."""
    for count, size in [(30, 2), (30, 2), (60, 2), (60, 3), (200, 2), (200, 3)]:
        X = np.c_[np.ones(count), rng.integers(4, size=(count, size - 1))]
        y = rng.poisson(X.sum(axis=1))
        yield Case(catalog.regression, np.zeros(size), (X, y, dm.losses.Quantile(0.75)), WEIGHTED)


def score_weighted_far(rng):
    """The start is far from the data, or the columns are nearly dependent and in very different units."""
    X = design(rng, 200, 3)
    for model, truth in [("quantile", [1000, 300, -50]), ("poisson", [7, 1, 0]), ("bounded", [7, 1, 0])]:
        y, loss = glm_sample(rng, model, X, np.array(truth))
        yield Case(catalog.regression, np.zeros(3), (X, y, loss), WEIGHTED)
        yield Case(catalog.regression, np.array([40.0, -9, 9]), (X, y, loss), WEIGHTED)
    years = X * [1, 3, 1e-5] + [0, 2000, 0]
    for model in ("logistic", "quantile", "bounded"):
        y, loss = glm_sample(rng, model, X, np.array([0.5, 1, -0.5]))
        yield Case(catalog.regression, np.zeros(3), (years, y, loss), WEIGHTED)
        yield Case(catalog.regression, np.array([30.0, -100, 200]), (X, y, loss), WEIGHTED)
        if model == "quantile":
            yield Case(own_quantile, np.zeros(3), (years, y))
            yield Case(own_quantile, np.zeros(3), (X, y + 50))


def calibrated(rng):
    """Each search starts from a fit that outliers have spoilt, or from far away."""
    by_inversion = dm.calibrated(
        gamma_depth, lambda theta, rng: theta[1] * special.gammaincinv(theta[0], rng.random(300)), draws=2
    )
    # This sampler rejects some of its random numbers, so its draws jump as the shape changes.
    by_rejection = dm.calibrated(gamma_depth, lambda theta, rng: rng.gamma(*theta, 300), draws=2)
    for notion in (by_inversion, by_rejection):
        for shape in (0.7, 2, 8, 30, 100):
            x = with_outliers(rng.gamma(shape, 3, 300), 0.02, max(2000, 250 * shape))
            yield Case(notion, np.array(stats.gamma.fit(x, floc=0))[[0, 2]], (x,))
    X = design(rng, 200, 3)
    y, loss = glm_sample(rng, "poisson", X, np.array([1, 0.5, -0.5]), 0.05)
    counts = dm.calibrated(catalog.regression, lambda beta, rng: (X, rng.poisson(np.exp(X @ beta))))
    yield Case(counts, np.array([2.0, 0, 0]), (X, y, loss))
    skewed = dm.calibrated(catalog.halfspace, lambda point, rng: point + rng.exponential(size=(200, 3)))
    yield Case(skewed, np.array([100.0, 0, -50]), (rng.exponential(size=(200, 3)),))


FAMILIES = {
    "tied": tied,
    "location": location,
    "exact fits": exact_fits,
    "heavy tails": heavy_tails,
    "far starts": far_starts,
    "slacked": slacked,
    "limited": limited,
    "manifolds": manifolds,
    "scatter": scatter,
    "beyond margins": beyond_margins,
    "cells": cells,
    "large": large,
    "constrained": constrained,
    "smooth": smooth,
    "hurried": hurried,
    "score weights": score_weighted,
    "score weights, far": score_weighted_far,
    "calibrated": calibrated,
    "discrete quantiles": discrete_quantiles,
}


def all_cases():
    """Return every case, under its family's name and its place there."""
    cases = {}
    for number, (family, draw) in enumerate(FAMILIES.items()):
        for place, case in enumerate(draw(np.random.default_rng(number))):
            cases[family, place] = case
    return cases

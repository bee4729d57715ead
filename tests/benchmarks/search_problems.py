"""A broad, fixed set of depth problems, in families. The ablation runs the searches on them."""

import cvxpy as cp
import numpy as np
from samples import KINDS, case_of, cloud_of

import depthmodel as dm
from depthmodel import catalog


def plain(sizes, repeats):
    for n, d in sizes:
        for kind in KINDS:
            for seed in range(repeats):
                case = case_of(kind, n, d, seed)
                yield case.notion(*case.arguments)


def many_samples(rng):
    yield from plain([(800, 10), (1000, 20)], repeats=2)


def few_samples(rng):
    yield from plain([(40, 4), (100, 6), (60, 8), (150, 20), (300, 10)], repeats=1)


def small_problems(rng):
    yield from plain([(40, 4), (60, 5), (100, 4), (100, 6)], repeats=5)


def many_dimensions(rng):
    yield from plain([(1000, 50)], repeats=1)


def large(rng):
    yield catalog.halfspace(np.full(100, 0.03), rng.normal(size=(50_000, 100)))


def tied(rng):
    for n, d in 3 * [(80, 5), (200, 7), (500, 12)]:
        counts = rng.poisson(rng.uniform(0.5, 3, d), (n, d))
        yield catalog.halfspace(np.median(counts, axis=0), counts)
        X = np.c_[np.ones(n), rng.integers(2, size=(n, d - 1))]
        y = np.rint(X @ rng.normal(size=d) + rng.normal(size=n))
        yield catalog.regression(np.linalg.lstsq(X, y)[0].round(), X, y)


def weights_and_cones(rng):
    for kind in KINDS[:5]:
        for n, d in [(150, 6), (600, 12)]:
            X = cloud_of(kind, n, d, rng)
            point = X[:20].mean(axis=0)
            yield catalog.halfspace(point, X, weights=rng.exponential(size=n))
            v = dm.Direction(d)
            yield dm.Problem(dm.Depth(dm.inner(v, X - point)), [v[: d // 2] >= 0])


def sparse_fit(n, d, rng):
    X = rng.normal(size=(n, d))
    beta = 1.0 * (np.arange(d) < d // 2)
    return beta, X, X @ beta + rng.standard_t(3, n)


def shared_slack(rng):
    for n, d in [(200, 6), (300, 12), (500, 20)]:
        for slack in ("min", "max"):
            beta, X, y = sparse_fit(n, d, rng)
            yield catalog.sparse_regression(beta, X, y, slack=slack)
            yield catalog.penalized_regression(beta, X, y, dm.penalties.Lasso(n / 20), slack=slack)
            v = dm.Direction(d)
            s = cp.Variable(d)
            yield dm.Problem(dm.Depth(dm.inner(v, X + s), slack=slack), [cp.norm(s) <= 0.1])


def large_defences(rng):
    """A defending slack that dwarfs the influences along one axis, or along two."""
    for n, d in 2 * [(100, 5), (200, 8)]:
        X = rng.normal(size=(n, d)) + 0.2
        v = dm.Direction(d)
        s = cp.Variable(2)
        depth = dm.Depth(dm.inner(v, X) + dm.inner(v, rng.normal(size=(d, 2)) @ s), slack="max")
        yield dm.Problem(depth, [cp.abs(s) <= [1e4, 0.1]])
        yield dm.Problem(depth, [cp.abs(s) <= 3])


def wide_defences(rng):
    """A lasso with many zeros, on each of which its slack defends the fit."""
    for n, d in [(200, 60), (150, 300)]:
        X = rng.normal(size=(n, d))
        beta = 1.0 * (np.arange(d) < 5)
        y = X @ beta + rng.normal(size=n)
        yield catalog.penalized_regression(beta, X, y, dm.penalties.Lasso(n / 2), slack="max")


def fill_values(rng):
    for n, d in 3 * [(30, 3), (60, 4)]:
        X = rng.normal(size=(n, d))
        X[rng.random(n) < 0.3, 0] = 1e20
        X[rng.random(n) < 0.3, 0] = -1e20
        yield catalog.halfspace(np.zeros(d), X)


def manifolds(rng):
    for n, d in 2 * [(150, 5), (400, 8)]:
        X = rng.standard_t(4, size=(n, d)) * np.geomspace(3, 1, d)
        Z = X + 6 * np.eye(d)[0]
        Z /= np.linalg.norm(Z, axis=1)[:, None]
        yield catalog.von_mises_fisher(np.eye(d)[0], Z)
        yield catalog.watson(np.eye(d)[0], Z, order=2)
        yield catalog.principal_component((np.zeros(d), np.eye(d)[:, :2]), X)


def smooth(rng):
    for kind in KINDS[:5]:
        for n, d in [(100, 4), (400, 10)]:
            X = cloud_of(kind, n, d, rng)
            yield catalog.halfspace(X[:10].mean(axis=0), X, phi=dm.phi.Sigmoid(0.2))


def limited(rng):
    for _ in range(2):
        for n, d in [(200, 4), (400, 10)]:
            yield catalog.scatter(0.455 * np.eye(d), rng.normal(size=(n, d)))
        for n, d in [(150, 20), (200, 50)]:
            yield catalog.regression(*sparse_fit(n, d, rng), nonzeros=4)
        X = rng.normal(size=(200, 6))
        B = np.outer(rng.normal(size=6), rng.normal(size=4))
        yield catalog.regression(B, X, X @ B + rng.normal(size=(200, 4)), rank=2)


def projection(rng):
    for kind in KINDS[:5]:
        for n, d in [(101, 3), (301, 5), (501, 15)]:
            X = cloud_of(kind, n, d, rng)
            yield catalog.projection(X[:10].mean(axis=0), X)


def projection_in_few_dimensions(rng):
    for kind in KINDS[:5]:
        for n, d in 2 * [(21, 2), (41, 3), (101, 4), (201, 5)]:
            X = cloud_of(kind, n, d, rng)
            yield catalog.projection(X[:5].mean(axis=0), X)


def flat_cores(rng):
    """Most of each sample lies in a hyperplane, along whose normal it has no MAD."""
    for n, d in [(101, 3), (201, 6)]:
        X = rng.normal(size=(n, d))
        X[: 2 * n // 3, 0] = 0
        yield catalog.projection(X[-1], X)
        turned = X @ rng.normal(size=(d, d))
        yield catalog.projection(turned[-1], turned)


def slack_per_sample(rng):
    for n, d in [(60, 3), (100, 5)]:
        X = rng.normal(size=(n, d))
        v = dm.Direction(d)
        moves = cp.Variable((n, d))
        depth = dm.Depth(dm.inner(v, X + moves))
        yield dm.Problem(depth, [cp.sum(cp.norm(moves, axis=1)) <= 3])
        yield dm.Problem(depth, [cp.sum_squares(moves) <= 0.5])


def convex_constraints(rng):
    """Norm balls and caps, on influences that are white, correlated, or in mixed units."""
    for size in (6, 20):
        white = rng.normal(size=(500, size)) + 0.1 * rng.normal(size=size)
        for T in (white, white.cumsum(axis=1), white * np.geomspace(1, 1e3, size)):
            v, roughness = dm.Direction(size), np.arange(1, size + 1) ** 2.0
            for rule in (cp.norm1(v) <= 1.6, v[0] >= 0.5, cp.norm(cp.multiply(roughness, v)) <= 8):
                yield dm.Problem(dm.Depth(dm.inner(v, T)), [rule])
    # The regularised halfspace depth of some curves, whose principal components are not the coordinates.
    spreads, rotation = 1 / np.arange(1, 41) ** 2.0, np.linalg.qr(rng.normal(size=(40, 40))).Q
    scores, v = rng.normal(size=(200, 40)) * spreads, dm.Direction(40)
    for point in scores[:3]:
        rule = cp.norm((rotation / spreads[:, None]) @ v) <= 3
        yield dm.Problem(dm.Depth(dm.inner(v, (scores - point) @ rotation)), [rule])


def many_signs(rng):
    white = rng.normal(size=(1000, 100))
    factors = 0.3 * white + rng.normal(size=(1000, 3)) @ rng.normal(size=(3, 100))
    for T in (white, factors, white.cumsum(axis=1)):
        v = dm.Direction(100)
        yield dm.Problem(dm.Depth(dm.inner(v, T)), [v >= 0])


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        many_samples,
        few_samples,
        small_problems,
        many_dimensions,
        large,
        tied,
        weights_and_cones,
        shared_slack,
        large_defences,
        wide_defences,
        fill_values,
        manifolds,
        smooth,
        limited,
        projection,
        projection_in_few_dimensions,
        flat_cores,
        slack_per_sample,
        convex_constraints,
        many_signs,
    )
}


def problems_of(name):
    """Return the problems of one family. They are the same at every call."""
    return list(FAMILIES[name](np.random.default_rng(0)))

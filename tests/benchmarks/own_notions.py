"""A user's own notions beside the catalogue's, as ratios from one run: own_notions.py [TABLE ...]."""

import sys
import time
import tracemalloc

import cvxpy as cp
import numpy as np
from report import header, row, span

import depthmodel as dm
from depthmodel import catalog

FAST = {"effort": "fast", "progress": False}


def own_location(point, X):
    v = dm.Direction(X.shape[1])
    return dm.Problem(dm.Depth(dm.inner(v, X - point)))


def own_regression(beta, X, y):
    v = dm.Direction(X.shape[1])
    return dm.Problem(dm.Depth(dm.inner(v, dm.outer(X, X @ beta - y))))


def derived_huber(candidate, X, y):
    beta = cp.Variable(X.shape[1])
    return dm.derive(cp.huber(X @ beta - y), at=candidate)


def derived_lad(candidate, X, y):
    beta = cp.Variable(X.shape[1])
    return dm.derive(cp.abs(X @ beta - y), at=candidate)


def side_by_side(*calls, repeats=3):
    """Return the result and the least time of each call. They take turns, so that all meet the same load."""
    results = [None] * len(calls)
    seconds = np.full(len(calls), np.inf)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            started = time.perf_counter()
            results[index] = call()
            seconds[index] = min(seconds[index], time.perf_counter() - started)
    return results, seconds


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def joint(*arguments, **options):
    return lambda: dm.evaluate(*arguments, method="joint", **FAST, **options)


def whole_samples():
    header("all rows", "catalogue, s", "ours, s", "ratio", "mean count beside the catalogue's", "peak, MB")
    for n, d in ((1000, 5), (2000, 10)):
        rng = np.random.default_rng(0)
        X = rng.normal(size=(n, d))
        y = X.sum(axis=1) + rng.normal(size=n)
        fits = 1 + rng.normal(size=(n, d)) / 20
        # Whole weights have a counterpart in the catalogue, which is the sample with its rows repeated.
        weights = rng.integers(1, 4, n)
        location = joint(catalog.halfspace, X, X)
        regression = joint(catalog.regression, fits, X, y)
        repeated = joint(catalog.halfspace, X, X.repeat(weights, axis=0))
        jobs = {
            "own location": (location, joint(own_location, X, X), location),
            "own regression": (regression, joint(own_regression, fits, X, y), regression),
            "`weights=`": (location, joint(catalog.halfspace, X, X, weights=weights), repeated),
        }
        for name, (plain, ours, counterpart) in jobs.items():
            (_, depths), seconds = side_by_side(plain, ours)
            excess = depths.mean() / counterpart().mean() - 1
            cells = [f"{seconds[0]:.2f}", f"{seconds[1]:.2f}", f"{seconds[1] / seconds[0]:.1f}"]
            row(f"{name}, {n:,} x {d}", *cells, f"{100 * excess:+.1f} %", f"{peak_megabytes(ours):.0f}")


def options_jobs(rng):
    X = rng.normal(size=(500, 6))
    y = X[:, :3].sum(axis=1) + rng.standard_t(3, 500)
    fits = (1 + rng.normal(size=(128, 6)) / 20) * (np.arange(6) < 3)
    Z = X + [3, 0, 0, 0, 0, 0]
    Z /= np.linalg.norm(Z, axis=1)[:, None]
    centres = Z[:128] + 3 * Z.mean(axis=0)
    centres /= np.linalg.norm(centres, axis=1)[:, None]
    lasso = {"penalty": dm.penalties.Lasso(20)}
    yield "an intercept", (catalog.regression, fits, X, y), {"intercept": 0.1}
    yield "a manifold", (catalog.von_mises_fisher, centres, Z), {}
    yield "a cone, with weights", (catalog.angular, centres, Z), {"weights": rng.exponential(size=500)}
    yield "a smooth `phi`", (catalog.halfspace, X[:128] / 2, X), {"phi": dm.phi.Sigmoid(0.2)}
    yield 'a lasso, `"min"`', (catalog.penalized_regression, fits, X, y), lasso
    yield 'a lasso, `"max"`', (catalog.penalized_regression, fits, X, y), lasso | {"slack": "max"}
    yield "an orthant", (catalog.nonnegative_regression, fits, X, y), {"slack": "max"}


def with_options():
    header("128 candidates in 500 x 6", "one by one: mean count, s", "joint: mean count, s", "sooner")
    for name, arguments, options in options_jobs(np.random.default_rng(0)):
        depths, seconds = side_by_side(
            lambda: dm.evaluate(*arguments, method="alternating", **FAST, **options),
            joint(*arguments, **options),
            repeats=2,
        )
        cells = [f"{500 * own.mean():.1f}, {time:.2f}" for own, time in zip(depths, seconds)]
        row(name, *cells, f"{seconds[0] / seconds[1]:.1f}")


def deepest_fits():
    header("deepest fit, 200 x 3", "catalogue, s", "derived, s", "ratio", "count less the catalogue's")
    for name, notion, options in (("Huber", derived_huber, {"loss": "huber"}), ("LAD", derived_lad, {})):
        times, gaps = [], []
        for seed in range(8):
            rng = np.random.default_rng(seed)
            X = np.c_[np.ones(200), rng.normal(size=(200, 2))]
            y = X @ [1, 2, -1] + rng.standard_t(3, 200)
            start = np.linalg.lstsq(X, y)[0]
            fits, seconds = side_by_side(
                lambda: dm.deepest(catalog.regression, start, X, y, **options, **FAST),
                lambda: dm.deepest(notion, start, X, y, **FAST),
                repeats=1,
            )
            times.append(seconds)
            gaps.append(fits[1].result.count - fits[0].result.count)
        theirs, ours = np.mean(times, axis=0)
        row(name, f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.1f}", span(gaps))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (whole_samples, with_options, deepest_fits)}
    for name in sys.argv[1:] or tables:
        tables[name]()

"""The coverage, the width and the cost of bootstrap intervals. `simulation.py` prints these tables.

A case draws one data set. It returns the notion, a start, the notion's arguments and keywords, any groups,
and the true parameter.
"""

import time
import tracemalloc

import numpy as np
from joblib import delayed
from scipy.special import expit
from scipy.stats import norm

import depthmodel as dm

QUIET = {"effort": "fast", "progress": False}
# The coverage is taken over this many times the simulation's number of repeats.
SAMPLES_PER_REPEAT = 20


def line(x, y, truth, groups=None, **options):
    X = np.c_[np.ones(len(y)), x]
    return dm.catalog.regression, np.linalg.lstsq(X, y)[0], (X, y), options, groups, np.array(truth)


def heavy_tailed(rng):
    x = rng.normal(size=100)
    return line(x, 2 * x + rng.standard_t(2, 100), [0, 2])


def skewed(rng):
    x = rng.normal(size=100)
    return line(x, 2 * x + rng.exponential(size=100), [np.log(2), 2])


def unequal(rng):
    x = rng.normal(size=100)
    return line(x, 2 * x + (0.5 + np.abs(x)) * rng.normal(size=100), [0, 2])


def clustered(rng):
    groups = np.repeat(np.arange(40), 5)
    x = rng.normal(size=40)[groups]
    return line(x, 2 * x + rng.normal(size=40)[groups] + 0.3 * rng.normal(size=200), [0, 2], groups)


def logistic(rng):
    x = rng.normal(size=200)
    y = 1.0 * (rng.random(200) < expit(0.5 + x))
    return line(x, y, [0.5, 1], loss="logistic", score_weighted=True)


def quantile(rng):
    x = rng.normal(size=200)
    y = 2 * x + rng.normal(size=200)
    return line(x, y, [norm.ppf(0.8), 2], loss=dm.losses.Quantile(0.8), score_weighted=True)


def location(rng):
    X = rng.normal(size=(100, 2)) / np.sqrt(rng.chisquare(3, (100, 1)) / 3)
    return dm.catalog.halfspace, X.mean(axis=0), (X,), {}, None, np.zeros(2)


def mixed_units(rng):
    units = np.array([1e-3, 1, 10, 1e3, 1e6])
    x = (rng.normal(size=(200, 5)) + 0.5 * rng.normal(size=(200, 1)) + [0, 5, 0, 20, 0]) * units
    return line(x, 1 + x @ (1 / units) + rng.standard_t(3, 200), [1, *(1 / units)])


CASES = {
    "six coefficients in mixed units, t3 errors, n = 200": mixed_units,
    "t2 errors, n = 100": heavy_tailed,
    "exponential errors, n = 100": skewed,
    "unequal variances, n = 100": unequal,
    "40 groups of 5": clustered,
    "logistic, n = 200": logistic,
    "0.8 quantile, n = 200": quantile,
    "location, t3 in the plane, n = 100": location,
}


def one_sample(case, seed):
    """Return the error of the estimate and of both ends, and the standard error, for each entry."""
    notion, start, data, options, groups, truth = case(np.random.default_rng([25, seed]))
    estimate = dm.deepest(notion, start, *data, **options, **QUIET).estimate
    draws = dm.bootstrap(notion, estimate, *data, groups=groups, seed=seed, **options, **QUIET)
    low, high = draws.interval(0.95)
    return estimate - truth, low - truth, high - truth, draws.standard_errors


def summary(outcomes):
    """Return the cells of a row. The spread is 3.92 standard deviations of the estimator."""
    errors, lows, highs, _ = np.transpose(outcomes, (1, 0, 2))
    coverage = ((lows <= 0) & (highs >= 0)).mean(axis=0)
    widths = (highs - lows).mean(axis=0) / (3.92 * errors.std(axis=0, ddof=1))
    return f"{coverage.min():.3f} to {coverage.max():.3f} | {widths.min():.2f} to {widths.max():.2f}"


def coverage(repeats, parallel):
    print("\n| data | coverage of the entries | mean width over the spread |\n| --- | --- | --- |")
    for name, case in CASES.items():
        outcomes = parallel(delayed(one_sample)(case, seed) for seed in range(SAMPLES_PER_REPEAT * repeats))
        print(f"| {name} | {summary(outcomes)} |", flush=True)


def costs(repeats, parallel):
    print("\n| size | 199 draws, in fast fits | most memory allocated |\n| --- | --- | --- |")
    for n, p in [(200, 3), (500, 6)]:
        seconds = np.zeros(2)
        for seed in range(5):
            rng = np.random.default_rng(seed)
            notion, start, data, *_ = line(rng.normal(size=(n, p - 1)), rng.standard_t(3, n), 0)
            began = time.perf_counter()
            estimate = dm.deepest(notion, start, *data, **QUIET).estimate
            fitted = time.perf_counter()
            dm.bootstrap(notion, estimate, *data, **QUIET)
            seconds += fitted - began, time.perf_counter() - fitted
        tracemalloc.start()
        dm.bootstrap(notion, estimate, *data, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {n} x {p} | {seconds[1] / seconds[0]:.1f} | {peak / 1e6:.0f} MB |", flush=True)

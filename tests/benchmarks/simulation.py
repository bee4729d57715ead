"""The depth test's level and power, its regions' coverage, and the deepest estimates' error under outliers.

Prints the simulations' tables of docs/benchmarks.md, or those that are named. Every draw is seeded.
"""

import itertools
import sys
import time
import warnings

import intervals
import numpy as np
import skewed_models
from joblib import Parallel, delayed
from scipy.linalg import eigvalsh
from scipy.stats import chi2
from sklearn.covariance import MinCovDet

import depthmodel as dm
from depthmodel import catalog

# Samples per error. The tests get 20 times as many under the null, and 5 times under each shift.
REPEATS = 20
SPARSE = np.array([1.0, -1, 0])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def location_test(rng, shift):
    cloud = rng.normal(size=(50, 2)) / np.abs(rng.normal(size=(50, 1))) + [shift, 0]
    return catalog.halfspace, np.zeros(2), (cloud,), {}


def skewed_test(rng, shift):
    """Not symmetric about any point. The null is the coordinates' medians."""
    return catalog.halfspace, np.ones(2), (np.exp(rng.normal(size=(50, 2))) + [shift, 0],), {}


def wide_test(rng, shift):
    return catalog.halfspace, np.zeros(6), (rng.standard_t(3, size=(50, 6)) + shift * np.eye(6)[0],), {}


def regression_test(rng, shift):
    x = rng.normal(size=50)
    y = shift * x + (1 + np.abs(x)) / 2 * rng.standard_t(3, 50)
    return catalog.regression, np.zeros(2), (np.c_[np.ones(50), x], y), {}


def axis_test(rng, shift):
    Z = unit(rng.normal(size=(50, 3)) + 2 * unit(np.array([1, shift / 2, 0]))) * rng.choice([-1, 1], (50, 1))
    return catalog.watson, np.eye(3)[0], (Z,), {}


def sparse_test(slack):
    def draw(beta, rng):
        X = rng.normal(size=(50, 3))
        return X, X @ beta + rng.normal(size=50)

    def case(rng, shift):
        return (
            catalog.sparse_regression,
            SPARSE,
            draw(SPARSE + [shift, 0, 0], rng),
            {"sampler": draw, "slack": slack, "draws": 39},
        )

    return case


def score_weighted_test(model, name="deepest"):
    def case(rng, shift):
        X, y, truth = skewed_models.draw_sample(model, rng, 50)
        options = {"loss": skewed_models.LOSSES[model][name], "score_weighted": True}
        return catalog.regression, truth - [0, shift, 0], (X, y), options

    return case


TESTS = {
    "location, Cauchy; sign flips": location_test,
    "regression, unequal t3 errors; sign flips": regression_test,
    "Watson axis; sign flips": axis_test,
    "logistic, score-weighted; sign flips": score_weighted_test("logistic"),
    "0.8 quantile, score-weighted; sign flips": score_weighted_test("quantile"),
    "Poisson, score-weighted; sign flips": score_weighted_test("Poisson"),
    'sparse regression, `"min"`; sampler': sparse_test("min"),
    'sparse regression, `"max"`; sampler': sparse_test("max"),
}


def rejects(name, shift, seed):
    notion, null, data, options = TESTS[name](np.random.default_rng([seed, 1]), shift)
    return (
        dm.depth_test(notion, null, *data, **{"draws": 99, "seed": seed, "progress": False} | options).p_value
        <= 0.05
    )


REGIONS = {
    "location, Cauchy": (location_test, {}),
    "regression, unequal t3 errors": (regression_test, {}),
    "location, skewed": (skewed_test, {}),
    'location in 6 dimensions, `"joint"`': (wide_test, {"method": "joint", "effort": "fast"}),
}


def covered(name, seed):
    """Tell at two levels whether the truth is inside, and a candidate that is 1 off in its last entry."""
    case, options = REGIONS[name]
    notion, truth, data, _ = case(np.random.default_rng([seed, 2]), 0)
    candidates = [truth, truth + np.eye(len(truth))[-1]]
    return [
        dm.confidence_region(notion, candidates, *data, level=level, seed=seed, **options).inside
        for level in (0.9, 0.95)
    ]


def coverage(repeats, parallel):
    print("\n| region | truth at 90 % | truth at 95 % | 1 off, at 95 % |\n| --- | --- | --- | --- |")
    for name in REGIONS:
        shares = np.mean(parallel(delayed(covered)(name, seed) for seed in range(50 * repeats)), axis=0)
        print(f"| {name} | {shares[0, 0]:.3f} | {shares[1, 0]:.3f} | {shares[1, 1]:.3f} |", flush=True)


def angle(a, b):
    return np.degrees(np.arccos(min(abs(np.ravel(a) @ np.ravel(b)), 1)))


def regression_fit(rng, bad, leverage):
    X, beta = np.c_[np.ones(100), rng.normal(size=(100, 2))], np.array([1.0, 2, -1])
    y = X @ beta + rng.normal(size=100)
    X[:bad, 1] += 8 * leverage
    y[:bad] -= 20
    return catalog.regression, np.linalg.lstsq(X, y)[0], (X, y), lambda b: np.linalg.norm(b - beta)


def direction_fit(rng, bad):
    Z = unit(rng.normal(size=(100, 3)) + [5, 0, 0])
    Z[:bad] = unit(rng.normal(size=(bad, 3)) + [0, 5, 0])
    return catalog.von_mises_fisher, unit(Z.mean(axis=0)), (Z,), lambda mu: angle(mu, np.eye(3)[0])


def subspace_fit(rng, bad, distance):
    Z = rng.normal(size=(100, 3)) * [3, 1, 1]
    Z[:bad] += distance * unit(np.array([1.0, 1, 0]))
    start = Z.mean(axis=0), np.linalg.svd(Z - Z.mean(axis=0)).Vh[:1].T
    return catalog.principal_component, start, (Z,), lambda found: angle(found[1], np.eye(3)[0])


def sparse_fit(rng, bad):
    X, beta = rng.normal(size=(100, 4)), np.array([2.0, 0, -1, 0])
    y = X @ beta + rng.normal(size=100) + 20 * (np.arange(100) < bad)
    subsets = (
        np.linalg.lstsq(X * np.isin(range(4), s), y)[0] * np.isin(range(4), s)
        for s in itertools.combinations(range(4), 2)
    )
    best = min(subsets, key=lambda b: np.linalg.norm(X @ b - y))
    return catalog.sparse_regression, best, (X, y), lambda b: np.linalg.norm(b - beta)


def low_rank_fit(rng, bad):
    X, B = rng.normal(size=(100, 2)), np.outer([1.0, -1], [1, 2])
    Y = X @ B + rng.normal(size=(100, 2)) + 20 * (np.arange(100) < bad)[:, None]
    least_squares = np.linalg.lstsq(X, Y)[0]
    axis = np.linalg.svd(X @ least_squares, full_matrices=False).Vh[:1]
    return (
        catalog.reduced_rank_regression,
        least_squares @ axis.T @ axis,
        (X, Y),
        lambda found: np.linalg.norm(found - B),
    )


PLAIN, BOTH = {"deepest": {}}, {f'deepest, `"{sense}"`': {"slack": sense} for sense in ("min", "max")}
FITS = {
    "regression, outliers in y": (lambda *a: regression_fit(*a, False), "least squares", PLAIN),
    "regression, leverage points": (lambda *a: regression_fit(*a, True), "least squares", PLAIN),
    "direction (degrees)": (direction_fit, "mean", PLAIN),
    "subspace (degrees)": (lambda *a: subspace_fit(*a, 15), "PCA", PLAIN),
    "sparse, 2 of 4": (sparse_fit, "best subset", BOTH),
    "rank 1, 2 x 2": (low_rank_fit, "RRR", BOTH),
}


def errors(name, percent, seed):
    build, _, variants = FITS[name]
    notion, classical, data, error = build(np.random.default_rng([seed, 2]), percent)
    with warnings.catch_warnings(action="ignore", category=dm.DepthWarning):
        deepest = [
            dm.deepest(notion, classical, *data, effort="fast", progress=False, **o)
            for o in variants.values()
        ]
    return [error(classical), *(error(found.estimate) for found in deepest)]


def fast_deepest(notion, start, *data, **options):
    began = time.perf_counter()
    found = dm.deepest(notion, start, *data, effort="fast", progress=False, **options)
    return found.estimate, time.perf_counter() - began


def wide_sparse_fit(rng, bad):
    X, beta = rng.normal(size=(200, 40)), rng.permutation(np.r_[2, -1.5, 1, np.zeros(37)])
    y = X @ beta + rng.normal(size=200)
    y[:bad] = rng.normal(50, 10, bad)
    start = np.linalg.lstsq(X, y)[0]
    start[np.abs(start).argsort()[:-3]] = 0
    estimate, seconds = fast_deepest(catalog.regression, start, X, y, nonzeros=6)
    fits = {"largest 3 of least squares": start, "deepest": estimate}
    rows = {name: np.linalg.norm(fit - beta) for name, fit in fits.items()}
    supports = {
        f"{name}: share of true supports": ((fit != 0) == (beta != 0)).all() for name, fit in fits.items()
    }
    return rows | supports | {"deepest: seconds": seconds}


def wide_low_rank_fit(rng, bad):
    X, B = rng.normal(size=(200, 8)), 3 * np.outer(unit(rng.normal(size=8)), unit(rng.normal(size=4)))
    Y = X @ B + rng.normal(size=(200, 4))
    Y[:bad] = rng.normal(50, 10, (bad, 4))
    least_squares = np.linalg.lstsq(X, Y)[0]
    axis = np.linalg.svd(X @ least_squares, full_matrices=False).Vh[:1]
    start = least_squares @ axis.T @ axis
    estimate, seconds = fast_deepest(catalog.regression, start, X, Y, rank=2)
    return {
        "RRR": np.linalg.norm(start - B),
        "deepest": np.linalg.norm(estimate - B),
        "deepest: seconds": seconds,
    }


def scatter_fit(rng, bad):
    factor = rng.normal(size=(3, 3))
    X = (rng.normal(size=(200, 3)) + 10 * (np.arange(200) < bad)[:, None]) @ factor
    estimate, seconds = fast_deepest(catalog.scatter, X.T @ X / 200, X)
    fits = {
        "covariance": X.T @ X / 200,
        "MinCovDet": MinCovDet(assume_centered=True, random_state=0).fit(X).covariance_,
        "deepest / 0.455": estimate / chi2.median(1),
    }
    rows = {name: np.abs(np.log(eigvalsh(fit, factor.T @ factor))).max() for name, fit in fits.items()}
    return rows | {"deepest: seconds": seconds}


STRUCTURED = {
    "sparse, 3 of 40": wide_sparse_fit,
    "rank 1, 8 x 4": wide_low_rank_fit,
    "scatter, 3 x 3": scatter_fit,
}


def structured_errors(repeats, parallel):
    print("\n| problem | estimate | 0 % | 10 % | 20 % |\n| --- | --- | --- | --- | --- |")
    for label, fit in STRUCTURED.items():
        runs = [
            parallel(delayed(fit)(np.random.default_rng([seed, 3]), bad) for seed in range(repeats))
            for bad in (0, 20, 40)
        ]
        for name in runs[0][0]:
            summary = np.mean if "share" in name else np.median
            cells = [f"{summary([run[name] for run in column]):.2f}" for column in runs]
            print(f"| {label} | {name} | " + " | ".join(cells) + " |", flush=True)
            label = ""


def level_and_power(repeats, parallel):
    print("| test | null | shift 0.5 | shift 1 |\n| --- | --- | --- | --- |")
    for name in TESTS:
        counts = {0: 20 * repeats, 0.5: 5 * repeats, 1: 5 * repeats}
        rates = [
            np.mean(parallel(delayed(rejects)(name, s, seed) for seed in range(n))) for s, n in counts.items()
        ]
        print(f"| {name} | " + " | ".join(f"{rate:.3f}" for rate in rates) + " |", flush=True)


def estimation_errors(repeats, parallel):
    print("\n| problem | estimate | 0 % | 10 % | 20 % |\n| --- | --- | --- | --- | --- |")
    for name, (_, classical, variants) in FITS.items():
        medians = [
            np.median(parallel(delayed(errors)(name, p, seed) for seed in range(repeats)), axis=0)
            for p in (0, 10, 20)
        ]
        for label, estimate, row in zip([name, "", ""], [classical, *variants], np.transpose(medians)):
            print(
                f"| {label} | {estimate} | " + " | ".join(f"{error:.2f}" for error in row) + " |", flush=True
            )


if __name__ == "__main__":
    tables = {
        "tests": level_and_power,
        "coverage": coverage,
        "errors": estimation_errors,
        "structured": structured_errors,
        "skewed": skewed_models.errors_under_outliers,
        "growth": skewed_models.errors_as_n_grows,
        "levels": skewed_models.levels,
        "costs": skewed_models.costs,
        "intervals": intervals.coverage,
        "interval-costs": intervals.costs,
    }
    for name in sys.argv[1:] or tables:
        tables[name](REPEATS, Parallel(n_jobs=-1))

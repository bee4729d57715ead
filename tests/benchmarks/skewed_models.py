"""The part of simulation.py for models with skewed scores: logistic, quantile, Poisson and gamma.

The peer ``glmrob`` needs R with the package robustbase. Without ``Rscript`` its rows are left out.
"""

import shutil
import subprocess
import tempfile
import time
import timeit
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from joblib import delayed
from report import header, row
from scipy import special, stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor, QuantileRegressor

import depthmodel as dm

LEVEL = 0.8
TRUTHS = {"logistic": [0.5, 1, -1], "quantile": [0.5, 1, -1], "Poisson": [1, 0.5, -0.5]}
# The name of each model's classical fit, and its deepest fits with their losses.
CLASSICAL = {
    "logistic": "maximum likelihood",
    "quantile": "`QuantileRegressor`",
    "Poisson": "maximum likelihood",
}
LOSSES = {
    "logistic": {"deepest": dm.losses.Logistic()},
    "quantile": {"deepest": dm.losses.Quantile(LEVEL)},
    "Poisson": {"deepest": dm.losses.Poisson(), "deepest, bounded": dm.losses.Poisson(bounded=True)},
}
CONTAMINATIONS = [("y", 0), ("y", 0.05), ("y", 0.1), ("x", 0.05), ("x", 0.1)]
R_FAMILIES = {"logistic": "binomial", "Poisson": "poisson"}
R_WEIGHTS = {"`glmrob`": "none", '`glmrob`, `"covMcd"`': "covMcd"}
R_SCRIPT = """
arguments <- commandArgs(TRUE)
set.seed(0)
for (sample in split(read.csv(arguments[1]), ~ draw)) {
  fit <- try(suppressWarnings(robustbase::glmrob(
    y ~ a + b, family = arguments[2], data = sample, weights.on.x = arguments[3])), silent = TRUE)
  cat(if (inherits(fit, "try-error")) rep("inf", 3) else coef(fit), "\\n")
}
"""


def draw_sample(model, rng, n, where="y", share=0.0, size=3):
    """Return a design with an intercept, responses, and the truth. The first rows are outliers."""
    truth = np.r_[TRUTHS[model], np.zeros(size - 3)]
    X = np.c_[np.ones(n), rng.normal(size=(n, size - 1))]
    eta = X @ truth
    bad = slice(int(share * n))
    if model == "logistic":
        y = 1.0 * (rng.random(n) < special.expit(eta))
        wrong = {"y": eta[bad] < 0, "x": 0}
    elif model == "quantile":
        y = eta + rng.normal(size=n) - stats.norm.ppf(LEVEL)
        wrong = {"y": 20, "x": -10}
    else:
        y = 1.0 * rng.poisson(np.exp(eta))
        wrong = {"y": 100, "x": 0}
    y[bad] = wrong[where]
    if where == "x":
        X[bad, 1:3] += [8, -8]
    return X, y, truth


def classical_fit(model, X, y):
    estimators = {
        "logistic": LogisticRegression(C=1e9, fit_intercept=False),
        "quantile": QuantileRegressor(quantile=LEVEL, alpha=0, fit_intercept=False),
        "Poisson": PoissonRegressor(alpha=0, fit_intercept=False, max_iter=1000),
    }
    return estimators[model].fit(X, y).coef_.ravel()


def deepest_fit(notion, start, *data, **options):
    with warnings.catch_warnings(action="ignore", category=dm.DepthWarning):
        return dm.deepest(notion, start, *data, effort="fast", progress=False, **options).estimate


def fit_errors(model, X, y, truth):
    start = classical_fit(model, X, y)
    fits = {CLASSICAL[model]: start}
    for name, loss in LOSSES[model].items():
        fits[name] = deepest_fit(dm.catalog.regression, start, X, y, loss, score_weighted=True)
    return {name: np.linalg.norm(fit - truth) for name, fit in fits.items()}


def glmrob_errors(model, samples, weights):
    """Return the error in each sample. A fit that fails has an infinite error."""
    table = [np.c_[np.full(len(y), draw), X[:, 1:], y] for draw, (X, y, _) in enumerate(samples)]
    with tempfile.TemporaryDirectory() as folder:
        data_file = Path(folder, "samples.csv")
        script = Path(folder, "fit.R")
        np.savetxt(data_file, np.vstack(table), delimiter=",", header="draw,a,b,y", comments="")
        script.write_text(R_SCRIPT)
        command = ["Rscript", script, data_file, R_FAMILIES[model], weights]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.linalg.norm(np.loadtxt(output.splitlines()) - TRUTHS[model], axis=1)


def errors_under_outliers(repeats, parallel):
    header("model", "estimate", "clean", "5 % in y", "10 % in y", "5 % in x", "10 % in x")
    for model in TRUTHS:
        cells = {}
        for where, share in CONTAMINATIONS:
            generators = [np.random.default_rng([seed, 4]) for seed in range(2 * repeats)]
            samples = [draw_sample(model, rng, 400, where, share) for rng in generators]
            runs = parallel(delayed(fit_errors)(model, *sample) for sample in samples)
            errors = {name: [run[name] for run in runs] for name in runs[0]}
            if model in R_FAMILIES and shutil.which("Rscript"):
                errors |= {
                    name: glmrob_errors(model, samples, weights) for name, weights in R_WEIGHTS.items()
                }
            for name, values in errors.items():
                cells.setdefault(name, []).append(f"{np.median(values):.2f}")
        for place, (name, medians) in enumerate(cells.items()):
            row("" if place else model, name, *medians)


def gamma_depth(theta, x):
    """The plain depth of a gamma distribution's shape and scale, from the scores of its likelihood."""
    shape, scale = theta
    influences = np.c_[special.digamma(shape) - np.log(x / scale), (shape - x / scale) / scale]
    depth = dm.Depth(dm.inner(dm.Direction(2), influences))
    return dm.Problem(depth, candidate=theta, space=dm.spaces.Positive())


def clean_errors(model, n, seed):
    """Return the error of each deepest fit, which starts from the classical one."""
    rng = np.random.default_rng([seed, 5])
    if model == "gamma":
        truth = np.array([2.0, 3.0])
        x = rng.gamma(*truth, n)
        notions = {
            "calibrated": dm.calibrated(gamma_depth, lambda theta, rng: rng.gamma(*theta, n), seed=seed),
            "plain": gamma_depth,
        }
        start = np.array(stats.gamma.fit(x, floc=0))[[0, 2]]
        return {
            name: np.linalg.norm(deepest_fit(notion, start, x) - truth) for name, notion in notions.items()
        }
    X, y, truth = draw_sample(model, rng, n)
    errors = fit_errors(model, X, y, truth)
    return {name.replace("deepest", "score-weighted"): errors[name] for name in LOSSES[model]}


def errors_as_n_grows(repeats, parallel):
    sizes = (100, 1000, 10_000)
    header("model", "deepest fit", *(f"n = {n:,}" for n in sizes))
    for model in (*TRUTHS, "gamma"):
        runs = [parallel(delayed(clean_errors)(model, n, seed) for seed in range(repeats)) for n in sizes]
        for place, name in enumerate(runs[0][0]):
            medians = [np.median([run[name] for run in column]) for column in runs]
            row("" if place else model, name, *(f"{median:.3f}" for median in medians))


def rejects_true_quantile(level, n, seed):
    rng = np.random.default_rng([seed, 7])
    X = np.c_[np.ones(n), rng.normal(size=n)]
    y = rng.normal(size=n) - stats.norm.ppf(level)
    options = {"score_weighted": True, "draws": 99, "seed": seed, "progress": False}
    return (
        dm.depth_test(dm.catalog.regression, [0, 0], X, y, dm.losses.Quantile(level), **options).p_value
        <= 0.05
    )


def levels(repeats, parallel):
    sizes = (50, 200, 1000)
    header("quantile", *(f"n = {n:,}" for n in sizes))
    for level in (0.5, 0.8, 0.95):
        runs = [
            parallel(delayed(rejects_true_quantile)(level, n, seed) for seed in range(50 * repeats))
            for n in sizes
        ]
        row(level, *(f"{np.mean(rejections):.3f}" for rejections in runs))


def prepared_fit(model, loss, shape, seed):
    """Return a function that runs one deepest fit. Without a loss it is the plain regression."""
    X, y, _ = draw_sample(model, np.random.default_rng([seed, 6]), shape[0], size=shape[1])
    if loss is None:
        return partial(deepest_fit, dm.catalog.regression, np.linalg.lstsq(X, y)[0], X, y)
    start = classical_fit(model, X, y)
    return partial(deepest_fit, dm.catalog.regression, start, X, y, loss, score_weighted=True)


def peak_megabytes(fit):
    tracemalloc.start()
    fit()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def costs(repeats, _):
    """Print each fit's time as a multiple of the plain regression's at 400 x 3. It runs on one core."""
    shapes = [(400, 3), (2000, 10)]
    fits = {"plain, squared loss": ("quantile", None)}
    for model, losses in LOSSES.items():
        fits |= {model + name.removeprefix("deepest"): (model, loss) for name, loss in losses.items()}
    seconds = {(name, shape): [] for name in fits for shape in shapes}
    # The fits take turns, so that a slow spell of the machine hits them all.
    for seed in range(repeats // 2):
        for (name, shape), times in seconds.items():
            fit = prepared_fit(*fits[name], shape, seed)
            times.append(timeit.timeit(fit, timer=time.process_time, number=1))
    unit = np.median(seconds["plain, squared loss", shapes[0]])
    header("fit", "400 x 3", "2,000 x 10", "MB allocated at 2,000 x 10")
    for name, (model, loss) in fits.items():
        ratios = [f"{np.median(seconds[name, shape]) / unit:.1f}" for shape in shapes]
        row(name, *ratios, f"{peak_megabytes(prepared_fit(model, loss, shapes[1], 0)):.0f}")
    print(f"\nThe unit is {unit:.2f} s.")

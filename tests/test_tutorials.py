"""Each tutorial shows what its text says. Proven counts are exact, and searched ones have a margin."""

import contextlib
import functools
import io
import os
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from matplotlib.axes import Axes
from oracles import exact, least_count, sphere_grid

TUTORIALS = Path(__file__).parents[1] / "tutorials"


@functools.cache
def run(number):
    """Return a tutorial's variables, with its `output` and the grids ``(x, y, depths)`` of its `maps`."""
    (script,) = TUTORIALS.glob(f"{number}_*.py")
    with (
        mock.patch.object(sys, "argv", [str(script)]),
        mock.patch.dict(os.environ, BOSTON_SPLITS="1"),
        mock.patch.object(plt, "show", lambda: plt.gcf().canvas.draw()),
        mock.patch.object(Axes, "contourf", autospec=True, side_effect=Axes.contourf) as contourf,
        contextlib.redirect_stdout(io.StringIO()) as output,
        warnings.catch_warnings(action="ignore"),
    ):
        warnings.simplefilter("error", UserWarning)
        variables = runpy.run_path(str(script))
    plt.close("all")
    maps = [call.args[1:] for call in contourf.call_args_list]
    return SimpleNamespace(**variables, output=output.getvalue(), maps=maps)


def printed(tutorial, start):
    """Return the decimals of the one line of output that starts so."""
    (line,) = (line for line in tutorial.output.splitlines() if line.startswith(start))
    return [float(number) for number in re.findall(r"\d+\.\d+", line)]


def rounded(depths):
    """Compare with depths that were printed to three places."""
    return pytest.approx(depths, abs=5.01e-4)


def test_no_tutorial_is_left_out():
    tested = {name.split("_")[2] for name in globals() if re.match(r"test_tutorial_\d", name)}
    assert tested == {script.name.split("_")[0] for script in TUTORIALS.glob("[0-9]*.py")}


@pytest.mark.tutorial
def test_tutorial_1_on_seizures_supports_its_text():
    tutorial = run(1)
    X, y, fits = tutorial.X.to_numpy(), tutorial.y, pd.DataFrame(tutorial.fits)
    assert X.T @ (np.exp(X @ fits["classical"]) - y) == pytest.approx(0, abs=1e-4 * y.sum())
    for name in ("classical", "deepest"):
        model = scipy.stats.poisson(np.exp(X @ fits[name]))
        scores = (model.sf(y) - model.cdf(y - 1)) / 2
        count = least_count(exact(np.sign(scores)[:, None] * X), np.abs(scores))
        assert printed(tutorial, f"{name} depth") == rounded([count / np.abs(scores).sum()])
    explanation = tutorial.explanation
    assert explanation.alone.min() > 0.4 and explanation.without.argmax() == 1
    assert (explanation.direction[:2] < 0).all() and not explanation.objecting[y.argmax()]
    assert tutorial.fit.depth > 0.4
    assert (fits["deepest"] - fits["classical, one patient less"]).iloc[1:].abs().max() < 0.1
    ratio, low, high = printed(tutorial, "deepest ratio")
    assert ratio == pytest.approx(0.75, abs=0.05) and low < 0.65 and 0.9 < high < 1.1


@pytest.mark.tutorial
def test_tutorial_2_gives_the_enumerated_depths_on_the_sphere():
    tutorial = run(2)
    Z, mean = tutorial.Z, tutorial.mean
    assert least_count(Z @ scipy.linalg.null_space([mean])) == 19
    assert printed(tutorial, "by hand") == printed(tutorial, "catalogue") == [19 / 50]
    for name, mu in (("mean", mean), ("antipode", -mean)):
        assert printed(tutorial, f"vMF, {name}") == rounded([19 / 50, 19 / 50 * np.mean(Z @ mu >= 0)])
    for name, mu in (("major", tutorial.major), ("minor", tutorial.minor)):
        along, across = Z @ mu, sphere_grid(2) @ scipy.linalg.null_space([mu]).T @ Z.T
        counted, convex = (along * across >= 0).mean(axis=1), (along**2 >= across**2).mean(axis=1)
        assert printed(tutorial, f"Watson, {name}") == rounded([counted.min(), (counted * convex).min()])

    # The rings of a map run from the mean to its antipode.
    fisher, watson, angular, fisher_2, watson_2 = (depths.max(axis=0) for _, _, depths in tutorial.maps)
    equator = slice(14, 19)
    assert fisher[0] == fisher[-1] == 19 / 50 and min(watson[0], watson[equator].max(), watson[-1]) > 0.3
    assert angular[0] > 0.3 and angular[equator.start :].max() <= 0.1
    assert fisher_2[-1] < 0.01 and watson_2[equator].max() < 0.15 and watson_2[-1] == watson_2[0] > 0.25


@pytest.mark.tutorial
def test_tutorial_3_on_robust_pca_supports_its_text():
    tutorial = run(3)
    assert "3 without influence" in tutorial.output
    pca, deepest = printed(tutorial, "PCA:"), printed(tutorial, "deepest:")
    assert pca == [10.6, pytest.approx(0.173, abs=0.015)] and deepest[0] < 5 and 0.33 < deepest[1] < 0.45
    leading, trailing = printed(tutorial, "leading"), printed(tutorial, "trailing")
    assert trailing[0] >= leading[0] and trailing[1] < leading[1] / 3
    assert printed(tutorial, "OC-depth") == [pytest.approx(deepest[1], abs=0.03)]
    outside, depths = tutorial.outside, tutorial.depths["complement"]
    assert depths[0] == least_count(outside - outside[0]) / 150
    outliers, others = depths[tutorial.is_outlier], depths[~tutorial.is_outlier]
    assert outliers.max() < 0.1 < np.median(others) and others.min() == outliers.min() == 1 / 150


@pytest.mark.tutorial
def test_tutorial_4_on_the_boston_data_supports_its_text():
    """The text is of 20 splits. One split scatters more, so its ranges are wider and it ranks over all q."""
    tutorial = run(4)
    against, defending = (253 * tutorial.medians.loc[slack] for slack in ("min", "max"))
    assert against.median(axis=None) <= 8 and against.max(axis=None) <= 30
    assert defending.min(axis=None) >= 55 - 10 and defending.max(axis=None) <= 74 + 10
    means = defending.mean()
    assert means[["Q-SCAD", "PIQ"]].min() > means[["Lasso", "SCAD"]].max() + 3
    assert not any(table.is_exact[table.depths > 0].any() for table in tutorial.comparisons.values())


@pytest.mark.tutorial
def test_tutorial_5_fits_autoregressions_of_rank_one():
    tutorial = run(5)
    assert "370 weeks, 4 assets, rank 1" in tutorial.output and not tutorial.caught
    assert all(np.linalg.matrix_rank(B, 1e-9) == 1 and abs(B[3, 0]) < 0.2 for B in tutorial.fits.values())
    against, defending = tutorial.depths['0-1, "min"'], tutorial.depths['0-1, "max"']
    assert list(defending) == pytest.approx(4 * [0.4], abs=0.03)
    assert 0 <= defending["deepest"] - defending.drop("deepest").max() < 0.02
    assert against.idxmin() == "deepest"


@pytest.mark.tutorial
def test_tutorial_5_takes_a_csv_from_the_command_line(tmp_path, rng):
    table = pd.DataFrame(rng.normal(size=(8, 3)), pd.date_range("2004-01-01", periods=8), ["$a", "b$", "c"])
    table.to_csv(tmp_path / "returns.csv", sep=";", decimal=",", encoding="utf-8-sig")
    python = [sys.executable, "-W", "error::UserWarning", "-W", "ignore:FigureCanvasAgg"]
    command = [*python, TUTORIALS / "5_reduced_rank_var.py", tmp_path / "returns.csv", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "7 weeks, 3 assets, rank 1" in done.stdout and "linearly independent" in done.stdout
    (tmp_path / "returns.csv").write_text("")
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "It is empty" in done.stderr


@pytest.mark.tutorial
def test_tutorial_6_gives_the_enumerated_depths_of_rotations():
    tutorial = run(6)
    for name, count in (("truth", 26), ("least squares", 13)):
        torques = np.cross(tutorial.X @ tutorial.candidates[name].T, tutorial.Y)
        assert (sphere_grid(3) @ torques.T >= 0).sum(axis=1).min() == count
        assert printed(tutorial, f"{name:14} depth")[0] == rounded(count / 80)
    (depth, error), rotation = printed(tutorial, "deepest"), tutorial.deepest
    assert rotation.T @ rotation == pytest.approx(np.eye(3)) and np.linalg.det(rotation) > 0
    assert depth >= 32 / 80 and error < printed(tutorial, "least squares")[1] / 4
    assert printed(tutorial, "truth: p")[0] > 0.2 and printed(tutorial, "three degrees off") == [1 / 200]


@pytest.mark.tutorial
def test_tutorial_7_on_curves_supports_its_text():
    tutorial = run(7)
    curves, counts = tutorial.curves, tutorial.counts
    assert (tutorial.plain == 1 / 61).all()
    found = re.findall(r"count (\d+), recount (\d+)", tutorial.output)
    assert [count for count, _ in found] == [recount for _, recount in found] and len(found) == 3
    assert np.linalg.norm(np.diff(tutorial.weights)) < 0.2 + 1e-6
    # Constant weights are allowed, so no year is deeper than its rank by the mean temperature.
    means = curves.sum(axis=1).round(6)
    by_mean = np.minimum((means >= means[:, None]).sum(axis=1), (means <= means[:, None]).sum(axis=1))
    assert (counts["smooth"].round() <= by_mean).all() and counts["smooth"].max() > 20
    assert counts.index[counts["smooth"] < 1.5].tolist() == [1954, 1983, 1997]
    assert counts["integrated"].nsmallest(4).index.tolist() == [1954, 1983, 1955, 1997]
    assert counts.loc[1982, "integrated"] > 4 * counts.loc[1982, "smooth"]


@pytest.mark.tutorial
def test_tutorial_8_on_a_neural_network_supports_its_text():
    tutorial = run(8)
    squared, cauchy = printed(tutorial, "squared loss"), printed(tutorial, "Cauchy loss")
    assert cauchy[:2] == pytest.approx([0.38, 0.35], abs=0.04) and cauchy[2] < 0.05 < 0.25 < squared[2]
    assert squared[1] < cauchy[1] / 2
    is_above = tutorial.network(tutorial.fits["squared loss"], tutorial.x) > tutorial.y
    assert is_above[40:].mean() > 0.8 and np.sum(tutorial.problem.result.counted < 40) > 20


@pytest.mark.tutorial
def test_tutorial_8_tells_the_fits_apart_on_the_training_sample():
    tutorial = run(8)
    assert 0.05 < printed(tutorial, "squared loss")[0] < printed(tutorial, "Cauchy loss")[0] / 2


@pytest.mark.tutorial
def test_tutorial_9_agrees_with_counts_on_a_grid():
    tutorial, grid = run(9), sphere_grid(2)
    for name, covariance in tutorial.covariances.items():
        excess = (grid @ tutorial.X.T) ** 2 - tutorial.chi2.median(1) * np.vecdot(grid @ covariance, grid)[
            :, None
        ]
        assert printed(tutorial, f"{name:18} depth") == rounded(
            [(np.r_[excess, -excess] >= 0).mean(axis=1).min()]
        )
    for name, point in tutorial.points.items():
        spent = np.sort(np.maximum(grid @ (tutorial.clean - point).T, 0), axis=1).cumsum(axis=1) / 180
        assert tutorial.robust[name] == [(spent >= radius).mean(axis=1).min() for radius in tutorial.radii]
    along, across = tutorial.robust.values()
    assert (
        abs(along[0] - across[0]) < 0.03 and along[5] > 2 * across[5] and "upper_bound" not in tutorial.output
    )
    right, wrong = printed(tutorial, "right support"), printed(tutorial, "one missed")
    assert right[0] > 3 * wrong[0] and right[1] == wrong[1] == 0 and abs(right[2] - wrong[2]) < 0.02
    assert tutorial.missed == 2


@pytest.mark.tutorial
@pytest.mark.filterwarnings("ignore")
def test_the_sparse_fits_of_the_tutorial_are_near_the_truth(rng):
    from sparse_fits import ESTIMATORS

    X, beta = rng.normal(size=(150, 6)), np.array([2, 0, -1.5, 0, 0, 1])
    y = 1 + X @ beta + 0.1 * rng.normal(size=150)
    spoiled = y + 30 * (np.arange(150) < 15)
    for name, fit in ESTIMATORS.items():
        found, intercept = fit(X, y if name in ("Lasso", "SCAD") else spoiled, 3)
        assert list(np.flatnonzero(found)) == [0, 2, 5], name
        assert [*found, intercept] == pytest.approx([*beta, 1], abs=0.1), name


def test_the_low_rank_fits_of_the_tutorial_are_near_the_truth(rng):
    import low_rank_fits as fits

    X, B = rng.normal(size=(200, 3)), np.outer([1, -1, 0.5], [1, 2, -1])
    Y = X @ B + 0.1 * rng.normal(size=(200, 3))
    assert fits.plain(X, Y, 3) == pytest.approx(np.linalg.lstsq(X, Y)[0])
    assert fits.plain(X, Y, 1) == pytest.approx(B, abs=0.03)
    Y[:8] += 50 * X[:8]
    assert np.abs(fits.plain(X, Y, 1) - B).max() > 0.5
    for fit in (fits.cauchy, fits.trimmed):
        assert np.linalg.matrix_rank(fit(X, Y, 1), 1e-9) == 1 and fit(X, Y, 1) == pytest.approx(B, abs=0.05)

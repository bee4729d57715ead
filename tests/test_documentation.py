"""Run every example of the README and the manual, and every tutorial."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import depthmodel as dm

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_says(page, capsys):
    """A comment ``# -> text`` promises that a line of the output starts with that text."""
    namespace = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
        lines = iter(capsys.readouterr().out.splitlines())
        for promised in re.findall(r"# -> (.*)", block):
            assert any(line.strip().startswith(promised) for line in lines), promised
    plt.close("all")


def test_the_manual_covers_the_public_names():
    api, catalogue = ((ROOT / "docs" / name).read_text() for name in ("api.md", "catalogue.md"))
    assert [name for name in dm.__all__ if not re.search(rf"\b{name}\b", api)] == []
    assert [name for name in dm.catalog.__all__ if f"catalog.{name}(" not in catalogue] == []


def run_tutorial(script, *arguments):
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        "-W",
        "ignore:FigureCanvasAgg",
        str(script),
        *arguments,
    ]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"BOSTON_SPLITS": "1"})
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.tutorial
@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/[0-9]*.py")), ids=lambda script: script.stem)
def test_a_tutorial_runs(script):
    assert re.search(r"\d\.\d", run_tutorial(script))


@pytest.mark.tutorial
def test_the_var_tutorial_takes_a_csv(tmp_path, rng):
    table = pd.DataFrame(rng.normal(size=(8, 3)), pd.date_range("2004-01-01", periods=8), ["$a", "b$", "c"])
    table.to_csv(tmp_path / "returns.csv", sep=";", decimal=",", encoding="utf-8-sig")
    output = run_tutorial(ROOT / "tutorials/5_reduced_rank_var.py", str(tmp_path / "returns.csv"), "1")
    assert "7 weeks, 3 assets, rank 1" in output and "linearly independent" in output


@pytest.mark.tutorial
@pytest.mark.filterwarnings("ignore")
def test_the_sparse_fits_of_the_tutorial(rng):
    from sparse_fits import ESTIMATORS

    X, beta = rng.normal(size=(150, 6)), np.array([2, 0, -1.5, 0, 0, 1])
    y = 1 + X @ beta + 0.1 * rng.normal(size=150)
    spoiled = y + 30 * (np.arange(150) < 15)
    for name, fit in ESTIMATORS.items():
        found, intercept = fit(X, y if name in ("Lasso", "SCAD") else spoiled, 3)
        assert list(np.flatnonzero(found)) == [0, 2, 5], name
        assert [*found, intercept] == pytest.approx([*beta, 1], abs=0.1), name


def test_the_low_rank_fits_of_the_tutorial(rng):
    import low_rank_fits as fits

    X, B = rng.normal(size=(200, 3)), np.outer([1, -1, 0.5], [1, 2, -1])
    Y = X @ B + 0.1 * rng.normal(size=(200, 3))
    assert fits.plain(X, Y, 3) == pytest.approx(np.linalg.lstsq(X, Y)[0])
    assert fits.plain(X, Y, 1) == pytest.approx(B, abs=0.03)
    Y[:8] += 50 * X[:8]
    assert np.abs(fits.plain(X, Y, 1) - B).max() > 0.5
    for fit in (fits.cauchy, fits.trimmed):
        assert np.linalg.matrix_rank(fit(X, Y, 1), 1e-9) == 1 and fit(X, Y, 1) == pytest.approx(B, abs=0.05)

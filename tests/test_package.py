"""The layout of the package, its data, and its main program."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import depthmodel as dm

PACKAGE = Path(dm.__file__).parent
# A module imports only from its own layer and from those before it.
LAYERS = [
    "errors",
    "isolation",
    "borrowing",
    "tolerances",
    "typing",
    "inputs",
    "linear_algebra",
    "display",
    "estimates",
    "losses",
    "penalties",
    "datasets",
    "phi",
    "geometry",
    "language",
    "verifier",
    "objectives",
    "compiler",
    "solvers",
    "spaces",
    "batching",
    "reports",
    "problem",
    "toolkit",
    "catalog",
    "analysis",
    "plot",
    "sklearn",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("depthmodel"):
            yield from ((node.module, alias.name) for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module, name in imports(path) if not own.startswith(("__", "typing")) else ():
            assert LAYERS.index(f"{module}.{name}".split(".")[1]) <= LAYERS.index(own), (path, module)


def test_the_catalogue_uses_only_the_public_language():
    public = {*dm.__all__, *dm.losses.__all__, *dm.penalties.__all__, *dm.phi.__all__, *dm.estimates.__all__}
    for path in (PACKAGE / "catalog").glob("*.py"):
        assert {name for module, name in imports(path) if "catalog" not in module} <= public, path
        attributes = [
            node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)
        ]
        assert not [name for name in attributes if name.startswith("_")], path


def test_public_functions_document_their_parameters():
    for module in (dm, dm.catalog, dm.plot, dm.estimates):
        for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
            assert [p for p in inspect.signature(function).parameters if p not in function.__doc__] == [], (
                function
            )


def test_the_extras_are_imported_only_when_used():
    code = "import sys, depthmodel; print(*{'pandas', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )


def test_the_main_program(tmp_path):
    done = subprocess.run([sys.executable, "-m", "depthmodel"], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert (
        done.stdout.count("Witness verified: True") == 2
        and "19 of 50" in done.stdout
        and "by CVXPY" in done.stdout
    )


def test_the_data_sets():
    sets = dm.datasets
    shapes = [
        np.shape(load().values) for load in (sets.stars, sets.polar, sets.boston, sets.eu_stock_markets)
    ]
    assert shapes == [(47, 2), (50, 5), (506, 14), (1860, 4)]
    assert sets.boston()["medv"].mean() == pytest.approx(22.5328, abs=1e-4) and "MASS" in sets.boston().credit
    assert np.degrees(np.arcsin(sets.polar()["z"])) == pytest.approx(sets.polar()["lat"])
    with pytest.raises(KeyError, match="log.Te"):
        sets.stars()["mass"]

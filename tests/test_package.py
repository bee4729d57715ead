"""The layout of the package, its data, and its main program."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import depthmodel as dm

PACKAGE = Path(dm.__file__).parent
LAYOUT = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
# A module imports only from its own layer and from those that the manual lists before it.
LAYERS = re.findall(
    r"`(\w+)(?:\.py|/)`",
    " ".join(re.findall(r"^\| (.*?) \|", LAYOUT.split("##")[0], re.MULTILINE)[1:]),
)
INTERNALS = {PACKAGE / "utilities" / name for name in ("cvxpy_internals.py", "pymanopt_internals.py")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("depthmodel"):
            yield from ((node.module, alias.name) for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module, name in imports(path) if not own.startswith("__") else ():
            assert LAYERS.index(f"{module}.{name}".split(".")[1]) <= LAYERS.index(own), (path, module)


def test_no_two_internal_classes_share_a_name():
    sources = [path.read_text() for path in PACKAGE.rglob("*.py")]
    names = Counter(
        name for source in sources for name in re.findall(r"^class _?(\w+)", source, re.MULTILINE)
    )
    assert {name for name, count in names.items() if count > 1} == {"Custom"}  # Both are public.


def test_the_proofs_import_nothing_from_the_search():
    """Nor does anything that they import in turn."""
    waiting, seen = list((PACKAGE / "solvers" / "proofs").glob("*.py")), set()
    while waiting:
        if (path := waiting.pop()) not in seen and path.exists():
            seen.add(path)
            modules = [module for module, _ in imports(path) if module.startswith("depthmodel.solvers")]
            assert not [module for module in modules if ".search" in module], path
            waiting += [PACKAGE.parent / f"{module.replace('.', '/')}.py" for module in modules]
    assert PACKAGE / "solvers" / "task.py" in seen


def private_names(path):
    """The private names that a file defines, and those that it uses on other objects."""
    defined, used = set(), {name for _, name in imports(path)}
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Attribute):
            (defined if ast.unparse(node.value) == "self" else used).add(node.attr)
    return defined, {name for name in used if name.startswith("_") and not name.endswith("__")}


def test_no_package_uses_the_private_members_of_another():
    allowed = {"_replace", "_getframe"}  # Named tuples and `sys` document theirs.
    for part in PACKAGE.iterdir():
        paths = {part} if part.suffix == ".py" else set(part.rglob("*.py"))
        files = [private_names(path) for path in paths - INTERNALS]
        defined = allowed.union(*(own for own, _ in files))
        assert [name for _, used in files for name in used - defined] == [], part


def test_one_module_imports_what_cvxpy_does_not_document():
    for path in PACKAGE.rglob("*.py"):
        modules = set(re.findall(r"^(?:from|import) (cvxpy\.[\w.]+)", path.read_text(), re.MULTILINE))
        assert not [module for module in modules if "lin_ops" in module], path  # CVXPY has deprecated them.
        assert path in INTERNALS or modules <= {"cvxpy.constraints"}, path


@pytest.mark.parametrize("name", [name for name in dm.__all__ if inspect.ismodule(getattr(dm, name))])
def test_a_public_module_is_a_file(name):
    path = Path(getattr(dm, name).__file__)
    assert path in (PACKAGE / f"{name}.py", PACKAGE / name / "__init__.py")


def test_the_extras_are_imported_only_when_used():
    code = "import sys, depthmodel; print(*{'pandas', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )


def test_the_demo_prints_code_that_runs_and_its_answers(tmp_path):
    done = subprocess.run([sys.executable, "-m", "depthmodel"], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "verified against its declaration: True" in done.stdout
    assert all(text in done.stdout for text in ("9 of 47", "log.Te: ", "0.36 (exact)", "37 of the 47"))
    # The code that it prints is complete, and gives the last of those answers.
    code = re.findall(r"^    ((?:import |from |[\w, ]+ = |problem\.|cp\.).*)", done.stdout, re.MULTILINE)
    namespace = {}
    exec("\n".join(code), namespace)
    assert namespace["problem"].result.count == 10


def test_the_data_sets_have_their_published_shapes_and_values():
    sets = dm.datasets
    shapes = [
        np.shape(load().values) for load in (sets.stars, sets.polar, sets.boston, sets.eu_stock_markets)
    ]
    assert shapes == [(47, 2), (50, 5), (506, 14), (1860, 4)]
    assert sets.boston()["medv"].mean() == pytest.approx(22.5328, abs=1e-4) and "MASS" in sets.boston().credit
    assert sets.epilepsy().values.shape == (59, 4) and sets.epilepsy()["seizures"].max() == 302
    assert sets.el_nino()["year"].tolist() == list(range(1950, 2011)) and len(sets.el_nino().columns) == 13
    assert np.degrees(np.arcsin(sets.polar()["z"])) == pytest.approx(sets.polar()["lat"])
    with pytest.raises(KeyError, match="log.Te"):
        sets.stars()["mass"]

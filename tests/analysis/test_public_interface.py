"""A user could have written the analysis, the plots and the estimator."""

import ast
from pathlib import Path

import pytest

import depthmodel as dm

PACKAGE = Path(dm.__file__).parent
MODULES = [
    *sorted((PACKAGE / "analysis").rglob("*.py")),
    *(PACKAGE / "plot").glob("*.py"),
    *(PACKAGE / "sklearn").glob("*.py"),
]
HELPERS = {
    "analysis",
    "borrowing",
    "display",
    "errors",
    "inputs",
    "linear_algebra",
    "plot",
    "sklearn",
    "sweep",
    "together",
    "tolerances",
    "whitening",
}
PUBLIC = {*dm.__all__, *dm.estimates.__all__, *dm.spaces.__all__, *dm.typing.__all__}


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_nothing_private_is_used(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("depthmodel"):
            is_helper = HELPERS & set(node.module.split(".")[1:2])
            assert is_helper or {alias.name for alias in node.names} <= PUBLIC, ast.unparse(node)
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
            is_documented = node.attr == "_replace"  # For named tuples.
            assert is_documented or ast.unparse(node.value) in ("self", "super()"), ast.unparse(node)

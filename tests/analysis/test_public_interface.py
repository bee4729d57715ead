"""The analyses, the plots and the estimators reach a depth problem as a user's own code would.

They may use each other, and the general helpers in `utilities` and `inputs`, which lie below the language
and know nothing about depth problems. Anything else that they import must be public.
"""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import depthmodel as dm

PACKAGE = Path(dm.__file__).parent
CLIENTS = ("analysis", "plot", "sklearn")
MODULES = sorted(path for client in CLIENTS for path in (PACKAGE / client).rglob("*.py"))
PUBLIC_MODULES = [dm, *filter(inspect.ismodule, (getattr(dm, name) for name in dm.__all__))]
PUBLIC_IDS = {id(getattr(module, name)) for module in PUBLIC_MODULES for name in module.__all__}


def internal_imports(source):
    """The modules from which a source imports an object that is not public."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("depthmodel."))
        if not (isinstance(node, ast.ImportFrom) and node.module.startswith("depthmodel")):
            continue
        if node.module.partition(".")[2].partition(".")[0] in (*CLIENTS, "utilities", "inputs"):
            continue
        module = importlib.import_module(node.module)
        if any(id(getattr(module, alias.name)) not in PUBLIC_IDS for alias in node.names):
            yield node.module


def test_only_the_joint_solve_of_many_candidates_is_reached_by_an_internal_name():
    found = {(path.parent.name, module) for path in MODULES for module in internal_imports(path.read_text())}
    assert found == {("evaluation", "depthmodel.problem.joint_solve")}


def test_an_internal_object_is_noticed_even_under_a_public_name():
    source = "from depthmodel.compiler.expression_trees import evaluate"
    assert "evaluate" in dm.__all__
    assert list(internal_imports(source)) == ["depthmodel.compiler.expression_trees"]


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_no_private_attribute_of_another_object_is_used(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
            is_documented = node.attr == "_replace"  # Named tuples document this method.
            assert is_documented or ast.unparse(node.value) in ("self", "super()"), ast.unparse(node)

"""The source of each notion works when it is pasted under a user's own imports."""

import ast
import builtins
import copy
import functools
import inspect
import pickle
import re
import symtable

import numpy as np
import pytest
from catalog_samples import BETA, FRAME, MU, A, B, X, Y, Z, y
from pymanopt.manifolds import Sphere

import depthmodel as dm

IMPORTS = "import cvxpy as cp\nimport numpy as np\nimport depthmodel as dm\n"
SPARSE, PLANE, RANK_ONE = [1.0, 0, 0.7], FRAME[:, :2], np.outer(B[:, 0], [1, -0.5])
WEIGHTS = np.arange(1, 61)
# For each notion, its arguments and the options to try it with.
CALLS = {
    "angular": ((MU, Z), [{"weights": WEIGHTS}]),
    "expectile": ((BETA / 9, X), [{"weights": WEIGHTS}]),
    "projection": ((BETA / 9, X), [{"weights": WEIGHTS}]),
    "scatter": ((np.eye(3) / 2, X), [{"center": BETA / 9}]),
    "student": (((0.1, 1.0), y), [{"phi": "half"}]),
    "tyler_shape": ((np.eye(3), X), [{"center": BETA / 9}]),
    "zonoid": ((BETA / 9, X), [{"weights": WEIGHTS}]),
    "fisher_bingham": (((MU, 4, A), Z), [{"of": ("mu", "kappa")}]),
    "halfspace": ((BETA / 9, X), [{"phi": "sigmoid"}]),
    "integrated": ((BETA / 9, X), [{"weights": [1, 2, 3]}]),
    "kent": (((FRAME, 5, 1.5), Z), [{"of": "frame"}]),
    "nonnegative_regression": ((BETA, X, y), [{"slack": "max", "intercept": 0.1, "loss": "huber"}]),
    "orthogonal_complement": (((BETA[:2] / 9, PLANE), X), [{"order": 2}]),
    "orthogonal_regression": ((BETA, X, y), [{"order": 2, "intercept": 0.1}]),
    "penalized_regression": ((SPARSE, X, y, dm.penalties.SCAD(2)), [{"slack": "max", "intercept": 0.1}]),
    "principal_component": (((BETA / 9, PLANE), X), [{"order": 2}]),
    "reduced_rank_regression": (
        (RANK_ONE, X, X @ (RANK_ONE - B) + Y),
        [{"penalty": dm.penalties.Nuclear(2), "slack": "max", "intercept": [0.1, 0]}],
    ),
    "regression": ((BETA, X, y), [{"intercept": 0.1, "loss": "huber"}, {"nonzeros": 2}]),
    "riemannian": ((MU, Z), [{"order": 2}]),
    "sparse_reduced_rank_regression": (
        (([[1.0], [0], [2.0]], [[0.6], [0.8]]), X, X @ (np.outer([1, 0, 2], [0.6, 0.8]) - B) + Y),
        [{"slack": "max", "intercept": [0.1, 0]}],
    ),
    "sparse_regression": ((SPARSE, X, y), [{"slack": "max", "intercept": 0.1}, {"phi": "ramp"}, {"rho": 2}]),
    "von_mises_fisher": ((MU, Z), [{"order": 2}]),
    "watson": ((MU, Z), [{"order": 2, "kappa": -1}]),
}
REQUIRED = {"riemannian": {"loss": lambda mu, z: -(mu @ z), "manifold": Sphere(3)}}
EVERY_NOTION = pytest.mark.parametrize("name", dm.catalog.__all__)


def pasted(name):
    extra = "import pymanopt.manifolds\n" if name == "fisher_bingham" else ""
    return IMPORTS + extra + inspect.getsource(getattr(dm.catalog, name))


def copy_of(name):
    namespace = {}
    exec(pasted(name), namespace)
    return namespace[name]


def depth(problem):
    return problem.solve(method="alternating", effort="fast")


def global_names(table):
    own = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_global()}
    return own.union(*map(global_names, table.get_children()))


def private_uses(source):
    """List the underscore attributes, and the paths from ``dm`` that leave the modules' ``__all__``."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            first, *rest = ast.unparse(node.value).split(".")
            is_path = first == "dm" and all(map(str.isidentifier, rest))
            owner = functools.reduce(getattr, rest, dm) if is_path else None
            if node.attr.startswith("_") or (inspect.ismodule(owner) and node.attr not in owner.__all__):
                found.append(node.attr)
    return found


def test_private_uses_are_noticed():
    assert private_uses("dm.inputs, dm.toolkit.copy, v._gather, dm.toolkit.unpack") == [
        "inputs",
        "copy",
        "_gather",
    ]


@EVERY_NOTION
def test_a_notion_uses_only_public_names(name):
    source, namespace = pasted(name), {}
    exec(source, namespace)
    assert global_names(symtable.symtable(source, name, "exec")) <= {*namespace, *dir(builtins)}
    assert private_uses(source) == []


@EVERY_NOTION
def test_a_copy_gives_the_same_depth(name):
    (arguments, variants), required = CALLS[name], REQUIRED.get(name, {})
    for options in [{}, *variants]:
        ours, theirs = (
            f(*arguments, **required, **options) for f in (copy_of(name), getattr(dm.catalog, name))
        )
        assert depth(ours) == depth(theirs) > 0
        assert np.array_equal(ours.result.margins, theirs.result.margins)


@EVERY_NOTION
def test_a_notion_names_all_its_directions_and_slacks(name):
    arguments, variants = CALLS[name]
    for options in [{}, *variants]:
        problem = getattr(dm.catalog, name)(*arguments, **REQUIRED.get(name, {}), **options)
        assert not re.search(r"var\d", str(problem))


def test_a_copy_of_halfspace_is_batched_and_runs_in_parallel():
    ours, cloud = copy_of("halfspace"), X[:, :2]
    assert ours.sweep.notion is ours
    for points, samples in ((cloud[:6], cloud), (X[:4] / 3, X)):
        expected = [dm.catalog.halfspace(point, samples).solve() for point in points]
        for notion in (ours, dm.catalog.halfspace):
            assert dm.evaluate(notion, points, samples, n_jobs=2) == pytest.approx(expected)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))], ids=["copy", "pickle"]
)
@pytest.mark.parametrize("name", [name for name, (_, variants) in CALLS.items() if "order" in variants[0]])
def test_order_two_survives_copying_and_pickling(name, duplicate):
    arguments, (options,) = CALLS[name]
    problem = copy_of(name)(*arguments, **REQUIRED.get(name, {}), **options)
    expected = depth(problem)
    assert duplicate(problem.result).verify() and depth(duplicate(problem)) == expected

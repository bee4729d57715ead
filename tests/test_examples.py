"""Run the examples in the docstrings, and hold the public interface to its documentation."""

import doctest
import inspect
import re

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import depthmodel as dm
import depthmodel.sklearn

MODULES = [dm, *filter(inspect.ismodule, (getattr(dm, name) for name in dm.__all__)), depthmodel.sklearn]
PUBLIC = {
    f"{module.__name__}.{name}": member
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name)) or inspect.isclass(member)
}
FUNCTIONS = {name: member for name, member in PUBLIC.items() if inspect.isfunction(member)}
METHODS = {
    f"{name}.{method}": member
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for method, member in inspect.getmembers(owner, inspect.isfunction)
    if not method.startswith("_") and member.__module__.startswith("depthmodel")
}
# Users build these. The constructors of what functions return are internal.
RETURNED = {
    "Bootstrap",
    "Comparison",
    "Compiled",
    "Curvature",
    "Data",
    "Deepest",
    "DepthTest",
    "Explanation",
    "ConfidenceRegion",
    "Margin",
    "Result",
    "Task",
}
CONSTRUCTORS = {
    name: owner
    for name, owner in PUBLIC.items()
    if inspect.isclass(owner)
    and inspect.isfunction(owner.__init__)
    and not issubclass(owner, Exception)
    and owner.__name__ not in RETURNED | {"Dataset", "TukeyMedian", "TukeyRegion"}
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_hold(name):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"cp": cp, "dm": dm, "np": np}):
        runner.run(example)
    plt.close("all")
    assert not runner.failures
    assert runner.tries or name not in FUNCTIONS, "every public function has an example"


def documented(member):
    """The names that head the entries of a docstring's Parameters section."""
    section = re.search(r"Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(member), re.DOTALL)
    heads = re.findall(r"^([^\s:][^:\n]*)", section[1], re.MULTILINE) if section else []
    return {name.strip(" *") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", [*FUNCTIONS, "depthmodel.Problem.solve", "depthmodel.Problem.compile"])
def test_the_parameters_are_those_that_are_documented(name):
    function = (FUNCTIONS | METHODS)[name]
    assert documented(function) == set(inspect.signature(function).parameters) - {"self"}


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_a_constructor_is_documented(name):
    owner = CONSTRUCTORS[name]
    names = set().union(*(documented(base) for base in owner.__mro__ if base.__doc__))
    assert set(inspect.signature(owner).parameters) <= names


def test_every_notion_cites_its_source():
    assert [
        name for name in dm.catalog.__all__ if "References" not in getattr(dm.catalog, name).__doc__
    ] == []


@pytest.mark.parametrize("name", FUNCTIONS | METHODS | CONSTRUCTORS)
def test_a_signature_has_real_types(name):
    for parameter in inspect.signature((FUNCTIONS | METHODS | CONSTRUCTORS)[name]).parameters.values():
        if parameter.name != "self":
            assert parameter.annotation is not parameter.empty, parameter
            assert str(parameter.annotation).removeprefix("typing.") != "Any", parameter

"""The annotations of the public interface can be read at run time."""

import inspect
import re
import typing

import pytest

import depthmodel as dm

MODULES = [dm, *filter(inspect.ismodule, (getattr(dm, name) for name in dm.__all__))]


def functions(module):
    for item in (getattr(module, name) for name in module.__all__):
        if inspect.isclass(item):
            yield from (method for _, method in inspect.getmembers(item, inspect.isfunction))
        elif inspect.isfunction(item):
            yield item


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_type_hints_resolve(module):
    extras = {"Axes": object, "pandas": pytest.importorskip("pandas")}  # The package does not import these.
    for function in functions(module):
        if function.__module__.startswith("depthmodel"):
            typing.get_type_hints(function, localns=extras)


def test_the_aliases_resolve_to_the_classes():
    assert dm.losses.Loss in typing.get_args(typing.get_type_hints(dm.catalog.regression)["loss"])
    assert dm.phi.Discrepancy in typing.get_args(typing.get_type_hints(dm.typing.DepthOptions)["phi"])
    assert dm.Problem in typing.get_args(typing.get_type_hints(dm.evaluate)["notion"])
    assert dm.Data in typing.get_args(typing.get_type_hints(dm.Data.sum)["return"])


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_a_signature_shows_the_short_name_of_a_type(module):
    for function in functions(module):
        if function.__module__.startswith("depthmodel"):
            assert not re.search(r"numpy\._typing|dtype\[", str(inspect.signature(function))), function

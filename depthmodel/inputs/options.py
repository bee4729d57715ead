"""Checks of the scalar options that a user passes, and the import of optional dependencies.

Each check returns the value in its plain Python type, or raises an `InputError` that gives the option's
`name` and says what to pass instead. All public functions use these checks, so their messages read alike.
"""

import importlib
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from depthmodel.errors import InputError


def flag(value: Any, name: str) -> bool:
    """Return an option that must be True or False. Python alone would read the text "no" as True."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r:.60} is unknown. Pass True or False.")
    return bool(value)


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown. Use one of {', '.join(map(repr, choices))}.")
    return value


def resolve(value: Any, name: str, base: type, named: Mapping[str, Callable], custom: Callable) -> Any:
    """Turn an option such as ``loss=`` into an instance of the class `base`.

    The `value` may be an instance, a subclass, a key of `named`, or a function, which `custom` then wraps.
    """
    if isinstance(value, type) and issubclass(value, base):
        return value()
    if isinstance(value, base):
        return value
    if callable(value):
        return custom(value)
    return named[one_of(value, name, named)]()


def number(
    value: Any, name: str, *, at_least: float = -math.inf, above: float = -math.inf, below: float = math.inf
) -> float:
    """Return `value` as a finite float within the given limits."""
    try:
        result = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not (result >= at_least and above < result < below):
        limits = {"at least": at_least, "above": above, "below": below}
        wanted = " and".join(f" {word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise InputError(f"{name}={value!r} is out of range. Pass a finite number{wanted}.")
    return result


def whole_number(value: Any, name: str, at_least: int = 0) -> int:
    """Return `value` as an int that is no less than `at_least`."""
    if not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise InputError(f"{name}={value!r} is out of range. Pass a whole number, at least {at_least}.")
    return int(value)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.split('.')[0]}. In a clone of depthmodel, run: pip install '.[{extra}]'"
        ) from error

"""Keep an array as it was stored beside the array as we read it, so that a guess can be checked.

`depthmodel.data` merges entries that seem to differ only by rounding. The result then holds the stored
array too, and every operation on it is repeated on that.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from depthmodel.errors import InputError

Tracked = TypeVar("Tracked")
Operation = TypeVar("Operation", bound=Callable[..., Any])


def is_guessed(array: object) -> bool:
    """Tell whether an array rests on a guess about rounding."""
    return getattr(array, "_stored", None) is not None


def as_stored(array: Tracked) -> Tracked:
    """Return an array without any guess about rounding. Anything else is returned as it is."""
    stored = getattr(array, "_stored", None)
    return array if stored is None else stored


def guessed_from(stored: Tracked, guessed: Tracked) -> Tracked:
    """Record the stored array in a new one that rests on a guess, and return the new one."""
    object.__setattr__(guessed, "_stored", as_stored(stored))
    return guessed


def repeated_as_stored(operation: Operation) -> Operation:
    """Decorate an operation on `Data`, so that its result has a stored array if an argument has one."""

    @functools.wraps(operation)
    def both(*arguments: Any, **options: Any) -> Any:
        result = operation(*arguments, **options)
        if any(map(is_guessed, arguments)) and hasattr(result, "_stored") and not is_guessed(result):
            # The stored numbers can lie outside a function's domain, and then leave nothing to compare.
            with contextlib.suppress(InputError):
                guessed_from(operation(*map(as_stored, arguments), **options), result)
        return result

    return both  # type: ignore[return-value]

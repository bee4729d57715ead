"""Keep an array as it was stored beside the array as it was read, so that a guess can be checked.

`depthmodel.data` merges entries that seem to differ only by rounding, which is a guess. The `Data` that it
returns then also holds the *stored* array, which has the user's numbers unchanged. The operations of `Data`
are repeated on the stored array, by the decorator `repeated_as_stored`. A solve can therefore be run again on
the stored influences, and warn if the guess changed its count.

For example, a column of differences of times can hold 0.30000000000000027 beside 0.3. If the two are merged,
their difference is an exact zero and so a tie, whereas in the stored array it is about 3e-16.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from depthmodel.errors import InputError

Value = TypeVar("Value")
Operation = TypeVar("Operation", bound=Callable[..., Any])


def is_guessed(array: object) -> bool:
    """Tell whether an array rests on a guess about rounding."""
    return getattr(array, "_stored", None) is not None


def as_stored(array: Value) -> Value:
    """Return the stored array of `Data` that rests on a guess. Anything else is returned as it is."""
    stored = getattr(array, "_stored", None)
    if stored is None:
        return array
    return stored


def record_guess(stored: Value, guessed: Value) -> Value:
    """Attach the `stored` array to a newly made array that rests on a guess, and return the latter."""
    # `Data` is frozen, so an ordinary assignment would fail.
    object.__setattr__(guessed, "_stored", as_stored(stored))
    return guessed


def repeated_as_stored(operation: Operation) -> Operation:
    """Decorate an operation on `Data`, so that its result has a stored array if an argument has one."""

    @functools.wraps(operation)
    def apply_to_both(*arguments: Any, **options: Any) -> Any:
        result = operation(*arguments, **options)
        if any(map(is_guessed, arguments)) and hasattr(result, "_stored") and not is_guessed(result):
            # The stored numbers can lie outside a function's domain, and then leave nothing to compare.
            with contextlib.suppress(InputError):
                record_guess(operation(*map(as_stored, arguments), **options), result)
        return result

    return apply_to_both  # type: ignore[return-value]

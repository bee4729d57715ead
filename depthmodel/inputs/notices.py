"""Issue a `DepthWarning` once for each call by the user, and at the user's own line.

An analysis may read the same input, or meet the same trouble, for each of thousands of candidates. It
therefore runs inside `collecting`, which collects the distinct messages that are passed to `warn`. Afterwards
it issues them, or drops them if they concern only a trial. Outside `collecting`, `warn` warns at once.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from depthmodel.errors import DepthWarning

# The list of the innermost `collecting` block, or None outside any. Each thread has its own.
_HELD_MESSAGES: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    """Warn at the user's own line, or inside `collecting` add the message to the collected ones."""
    held = _HELD_MESSAGES.get()
    if held is None:
        warn_now(message)
    elif message not in held:
        held.append(message)


def warn_now(message: str) -> None:
    """Warn at once, even inside `collecting`. The warning points to the first line outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("depthmodel."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DepthWarning, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Collect the distinct messages of a block in a list. The caller may pass them to `warn` afterwards."""
    held: list[str] = []
    token = _HELD_MESSAGES.set(held)
    try:
        yield held
    finally:
        _HELD_MESSAGES.reset(token)

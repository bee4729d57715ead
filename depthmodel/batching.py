"""Let a notion give the influences of many candidates at once."""

from collections.abc import Callable
from typing import Any, TypeVar

from depthmodel.inputs.data import Data

Notion = TypeVar("Notion", bound=Callable[..., Any])


def batched(influences: Callable[..., Data]) -> Callable[[Notion], Notion]:
    """Decorate a notion so that `depthmodel.evaluate` can sweep planar problems together.

    Parameters
    ----------
    influences : callable
        ``influences(candidates, *data)`` gets `Data` with one row per candidate, and the notion's
        data as `Data`. It returns `Data` of shape ``(candidates, dimension, n)``. Called without
        options, the notion must be the plain 0-1 depth of these influences. It then gets its data as
        `Data` too. A wrapper around the notion does not inherit any of this.

    Returns
    -------
    callable
        The decorator.
    """

    def decorate(notion: Notion) -> Notion:
        notion.batch_influences = influences  # type: ignore[attr-defined]
        notion._batched_for = notion  # type: ignore[attr-defined]
        return notion

    return decorate


def is_batched(notion: Any) -> bool:
    """Tell a decorated notion from a wrapper of one, to which ``functools.wraps`` copies its attributes."""
    return getattr(notion, "_batched_for", None) is notion

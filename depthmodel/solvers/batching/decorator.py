"""`batched`: let a notion give the influences of many candidates at once."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from depthmodel.inputs.data import Data
from depthmodel.solvers.batching.batch import Batch
from depthmodel.solvers.batching.families import Depths, Family, SharedFamily, family_of
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import runs

_Decorated = TypeVar("_Decorated", bound=Callable[..., Any])
_FEWEST_PROVEN = 512  # A worker proves at least so many candidates, which repay sending the data.


class _Sweep(NamedTuple):
    """A notion's batches. Beyond the call, its methods are for `depthmodel.evaluate` alone."""

    notion: Callable[..., Any]
    influences: Callable[..., Data | Batch]
    signature: inspect.Signature  # That of `influences`.

    def __call__(self, candidates: Data, *data: object) -> Iterator[Array]:
        first = self.family(candidates[:1] if len(candidates) > 1 else candidates, data)
        if not first.is_provable or not (step := first.swept_at_once(len(candidates))):
            return
        if len(candidates) == 1:
            yield first.proven()
        else:
            for part in runs(len(candidates), step):
                yield self.family(candidates[part], data).proven()

    def takes(self, data: tuple) -> bool:
        try:
            self.signature.bind(None, *data)
        except TypeError:
            return False
        return True

    def family(self, candidates: Data, data: tuple) -> Family:
        return family_of(self.influences(candidates, *data), len(candidates))

    def blocks(self, first: Family, total: int) -> list[slice]:
        """Cut the candidates into the tasks of workers, of which there is none if batches do not pay."""
        step = first.swept_at_once(total) if first.is_provable else first.searched_at_once
        if step and first.is_provable:
            step = max(step, _FEWEST_PROVEN)
        return list(runs(total, step)) if step else []

    def prove(self, candidates: Data, data: tuple) -> Array:
        depths = np.concatenate([np.zeros(0), *self(candidates, *data)])
        return depths if len(depths) else np.full(len(candidates), np.nan)

    def search(self, candidates: Data, data: tuple, effort: str, seed: int, shares: bool) -> Depths:
        family = self.family(candidates, data)
        assert isinstance(family, SharedFamily)
        return family.search(effort, seed, shares)


def batched(influences: Callable[..., Data | Batch]) -> Callable[[_Decorated], _Decorated]:
    """Decorate a notion so that `depthmodel.evaluate` need not declare each of its candidates.

    Any notion's candidates are solved together without this. With a `Batch` of shared rows they are also
    spared their declarations, which under ``method="joint"`` and ``"batched"`` is a few times faster. The
    default method proves a count for all of them together in the plane, and in three dimensions for a `Batch`
    with walls, or with factors and up to 2,000 rows.

    The notion gains one attribute. ``notion.sweep(candidates, *data)`` takes `Data`, and yields the exact
    depths in consecutive arrays, with NaN where a candidate needs a solve of its own. Where it has no
    proof it yields nothing. It holds only for ``sweep.notion``, and so not for a wrapper to which
    ``functools.wraps`` has copied it.

    Parameters
    ----------
    influences : callable
        ``influences(candidates, *data)`` gets `Data` with one row per candidate, and the notion's
        data as `Data`. It returns `Data` of shape ``(candidates, dimension, n)``, or a `Batch`, which is
        faster. Called without options, the notion must be the plain 0-1 depth of these influences, or the
        depth that the `Batch` describes. It then gets its data as `Data` too.

    Returns
    -------
    callable
        The decorator.

    Examples
    --------
    >>> @dm.batched(lambda points, X: X.T - points[:, :, None])
    ... def location(point, X):
    ...     return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), X - point)))
    >>> square = [[0, 0], [0, 2], [2, 0], [2, 2]]
    >>> dm.evaluate(location, [[1, 1], [0, 0], [3, 3]], square).tolist()
    [0.5, 0.25, 0.0]
    """

    def decorate(notion: _Decorated) -> _Decorated:
        notion.sweep = _Sweep(notion, influences, inspect.signature(influences))  # type: ignore[attr-defined]
        return notion

    return decorate

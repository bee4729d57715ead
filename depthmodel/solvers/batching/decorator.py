"""`batched`: a decorator by which a notion supplies the influences of many candidates at once.

The decorator leaves the notion as it is, and attaches one object to it as ``notion.sweep``. That public name
refers to going through many candidates, and not to the angular sweep. `evaluate` looks for the attribute.
Through it, it cuts the candidates into *blocks*, each of which is one job for a worker process. A block is
searched as one `Family` of problems, or is proven in one or more smaller *batches* that fit into memory.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from depthmodel.inputs.data import Data
from depthmodel.solvers.batching.batch import Batch
from depthmodel.solvers.batching.family import AttainedDepths, Family, SharedRowsFamily
from depthmodel.solvers.batching.family_choice import family_of
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import block_slices

_Decorated = TypeVar("_Decorated", bound=Callable[..., Any])
# A block of proofs has at least this many candidates, which repays sending the data to a worker process.
_MIN_PROOF_BLOCK = 512


class _BatchedNotion(NamedTuple):
    """The value of ``notion.sweep``. Calling it is public, and its methods are for `evaluate` alone.

    Attributes
    ----------
    notion : callable
        The decorated function.
    influences : callable
        The function that was passed to `batched`.
    signature : inspect.Signature
        The signature of `influences`.
    """

    notion: Callable[..., Any]
    influences: Callable[..., Data | Batch]
    signature: inspect.Signature

    def __call__(self, candidates: Data, *data: object) -> Iterator[Array]:
        """Yield the exact depths in consecutive arrays, or nothing if no batched proof applies."""
        if len(candidates) > 1:
            first = self.family(candidates[:1], data)
        else:
            first = self.family(candidates, data)
        if not first.is_provable:
            return
        batch_size = first.proof_batch_size(len(candidates))
        if not batch_size:
            return
        if len(candidates) == 1:
            yield first.exact_depths()
        else:
            for part in block_slices(len(candidates), batch_size):
                yield self.family(candidates[part], data).exact_depths()

    def takes(self, data: tuple) -> bool:
        """Tell whether `influences` can be called with the candidates and these data arguments."""
        try:
            self.signature.bind(None, *data)
        except TypeError:
            return False
        return True

    def with_options(self, options: dict[str, Any]) -> _BatchedNotion | None:
        """Return the batches under some options of the notion, or None unless `influences` takes them all."""
        parameters = self.signature.parameters
        if any(
            name not in parameters or parameters[name].kind != inspect.Parameter.KEYWORD_ONLY
            for name in options
        ):
            return None
        return self._replace(influences=functools.partial(self.influences, **options))

    def family(self, candidates: Data, data: tuple) -> Family:
        """Return the problems of some candidates, as one family."""
        return family_of(self.influences(candidates, *data), len(candidates))

    def blocks(self, first: Family, total: int) -> list[slice]:
        """Cut `total` candidates into blocks, each of which is one job for a worker.

        `first` is the family of the first candidate. There are no blocks if separate solves would be better.
        """
        if first.is_provable:
            size = first.proof_batch_size(total)
            if size:
                size = max(size, _MIN_PROOF_BLOCK)
        else:
            size = first.search_batch_size
        if not size:
            return []
        return list(block_slices(total, size))

    def prove(self, candidates: Data, data: tuple) -> Array:
        """Return the exact depths of one block, with NaN where a candidate needs a solve of its own."""
        depths = np.concatenate([np.zeros(0), *self(candidates, *data)])
        if not len(depths):
            return np.full(len(candidates), np.nan)
        return depths

    def search(
        self, candidates: Data, data: tuple, effort: str, seed: int, shares_witnesses: bool
    ) -> AttainedDepths:
        """Search the depths of one block.

        With `shares_witnesses`, each candidate also tries the witnesses of the others.
        """
        family = self.family(candidates, data)
        assert isinstance(family, SharedRowsFamily)
        return family.search(effort, seed, shares_witnesses)


def batched(influences: Callable[..., Data | Batch]) -> Callable[[_Decorated], _Decorated]:
    """Decorate a notion so that `depthmodel.evaluate` need not declare a problem for each candidate.

    `evaluate` can solve the candidates of any notion together, without this decorator. It does so under
    ``method="batched"``, and under ``"joint"``, where they also try each other's witnesses. If `influences`
    returns a `Batch`, it skips their declarations as well, which makes both methods a few times faster.

    With this decorator, the default method proves a 0-1 depth in the plane for all candidates together. It
    does so in three dimensions too for two kinds of `Batch`: one with ``walls``, where each candidate adds an
    inequality on the direction, and one of up to 2,000 rows with ``factors``, where each candidate
    multiplies the same rows by numbers of its own.

    The notion gains one attribute. ``notion.sweep(candidates, *data)`` takes `Data`, and yields the exact
    depths in consecutive arrays, with NaN where a candidate needs a solve of its own. If no batched proof
    applies, it yields nothing. `evaluate` ignores a ``sweep`` that ``functools.wraps`` has copied onto a
    wrapper, since it describes only the original function, ``sweep.notion``.

    Parameters
    ----------
    influences : callable
        ``influences(candidates, *data)`` gets `Data` with one row per candidate, and the notion's data as
        `Data`. It returns `Data` of shape ``(candidates, dimension, n)``, or a `Batch`, which is faster. When
        the notion is called without options, it must be the plain 0-1 depth of these influences, or the depth
        that the `Batch` describes. An option of the notion is passed on if `influences` has a keyword-only
        parameter of that name. With any other option, `evaluate` declares each candidate instead. It passes
        the data to the decorated notion as `Data` too.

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
        batched_notion = _BatchedNotion(notion, influences, inspect.signature(influences))
        notion.sweep = batched_notion  # type: ignore[attr-defined]
        return notion

    return decorate

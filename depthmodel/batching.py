"""Let a notion give the influences of many candidates at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from depthmodel.inputs.data import Data
from depthmodel.solvers.proofs.planar_batch import planar_depths
from depthmodel.typing import Array, Notion

_Decorated = TypeVar("_Decorated", bound=Notion)
_SAMPLES_AT_ONCE = 16_000  # Over all candidates of one sweep, so that its arrays stay in the cache.


class _Sweep(NamedTuple):
    notion: Notion
    influences: Callable[..., Data]

    def __call__(self, candidates: Data, *data: object) -> Iterator[Array]:
        _, dimension, count = self.influences(candidates[:1], *data).shape
        if dimension == 2:
            step = max(_SAMPLES_AT_ONCE // count, 1)
            for start in range(0, len(candidates), step):
                yield planar_depths(self.influences(candidates[start : start + step], *data))


def batched(influences: Callable[..., Data]) -> Callable[[_Decorated], _Decorated]:
    """Decorate a notion so that `depthmodel.evaluate` can sweep planar problems together.

    The notion gains one attribute. ``notion.sweep(candidates, *data)`` takes `Data`, and yields the exact
    depths in consecutive arrays, with NaN where a candidate needs a solve of its own. Outside the plane
    it yields nothing. It holds only for ``sweep.notion``, and so not for a wrapper to which
    ``functools.wraps`` has copied it.

    Parameters
    ----------
    influences : callable
        ``influences(candidates, *data)`` gets `Data` with one row per candidate, and the notion's
        data as `Data`. It returns `Data` of shape ``(candidates, dimension, n)``. Called without
        options, the notion must be the plain 0-1 depth of these influences. It then gets its data as
        `Data` too.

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
        notion.sweep = _Sweep(notion, influences)  # type: ignore[attr-defined]
        return notion

    return decorate

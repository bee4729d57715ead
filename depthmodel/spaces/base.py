"""What a space is, and the two plainest ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from depthmodel.utilities.array_types import Array

Member = TypeVar("Member")
_CANCELLED = 1e-11  # Of a step: what it leaves of an entry that it was meant to bring to zero.


class Chart(NamedTuple, Generic[Member]):
    """Coordinates around a candidate.

    Parameters
    ----------
    dimension : int
    move : callable
        Maps a step of that many numbers to a candidate.
    is_flat : bool
        Whether a step means the same from every candidate nearby.
    excess : callable, optional
        Maps a step to numbers that must not be positive.

    Examples
    --------
    >>> chart = dm.spaces.Chart(1, lambda step: 3 * 2**step)
    >>> chart.move(np.ones(1)).tolist()
    [6.0]
    """

    dimension: int
    move: Callable[[Array], Member]
    is_flat: bool = False
    excess: Callable[[Array], Array] | None = None


class Space(Generic[Member]):
    """A set of candidates. Subclasses define `chart`, and `jump` if the set has separate pieces.

    Examples
    --------
    The deepest point on the diagonal of the plane:

    >>> class Diagonal(dm.spaces.Space):
    ...     def chart(self, candidate):
    ...         return dm.spaces.Chart(1, lambda step: candidate + step, is_flat=True)
    >>> X = [[0, 0], [0, 4], [4, 0], [4, 4], [2, 2]]
    >>> dm.deepest(dm.catalog.halfspace, [5, 5], X, space=Diagonal(), effort="fast", progress=False).depth
    0.6
    """

    def chart(self, candidate: Member) -> Chart[Member]:
        """Return coordinates around a candidate, within its own piece."""
        raise NotImplementedError

    def jump(self, candidate: Member, rng: np.random.Generator, pull: Array | None) -> Member | None:
        """Return a candidate on a neighbouring piece, or None.

        `pull` may say, for each entry, how strongly and which way the data would move it.
        """
        return None

    def admit(self, candidate: Member) -> Member:
        """Return the member nearest to a start, or to a candidate that breaks a chart's `excess`.

        It raises `depthmodel.InputError` if no member is near.
        """
        return candidate

    def keeps(self, candidate: Member, start: Member) -> bool:
        """Tell whether a candidate, as the notion read it, is still of the start's kind."""
        return True


def added(entries: Array, step: Array) -> Array:
    """Add, such that a step meant to reach zero does."""
    total = entries + step
    return np.where(np.abs(total) < _CANCELLED * np.abs(step), 0.0, total)


class Fixed(Space[Member]):
    """A part of a candidate that stays as it is.

    Examples
    --------
    >>> dm.spaces.Fixed().chart(np.ones(3)).dimension
    0
    """

    def chart(self, candidate: Member) -> Chart[Member]:
        """Return a chart of no dimension."""
        return Chart(0, lambda step: candidate, is_flat=True)


class Euclidean(Space[Array]):
    """All arrays of the candidate's shape.

    Examples
    --------
    >>> dm.spaces.Euclidean().chart(np.eye(2)).move(np.arange(4.0)).tolist()
    [[1.0, 1.0], [2.0, 4.0]]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Add the step to the entries."""
        shape = np.shape(candidate)
        return Chart(np.size(candidate), lambda step: added(candidate, step.reshape(shape)), is_flat=True)

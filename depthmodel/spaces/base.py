"""The interface of a parameter space, and the two simplest spaces.

`depthmodel.deepest` improves a candidate by small steps in a *chart*, which is a system of local coordinates
as on a manifold. Some spaces consist of separate *pieces* that no chart connects, such as the sparse vectors
with one support and those with another. A *jump* proposes a candidate on another piece.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from depthmodel.utilities.array_types import Array

Member = TypeVar("Member")

# A sum of an entry and its step that is below this share of the step is taken to be exactly zero.
_CANCELLATION_RTOL = 1e-11


class Chart(NamedTuple, Generic[Member]):
    """Coordinates around a candidate.

    Parameters
    ----------
    dimension : int
        The number of coordinates.
    move : callable
        Maps a step, which is a vector of `dimension` numbers, to a candidate. The step 0 gives the candidate
        around which the chart was made.
    is_flat : bool
        Whether a step has the same effect in the charts of all nearby candidates, as in a linear space.
    excess : callable, optional
        Maps a step to a vector of constraint values. The step stays in the space if none is positive.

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
        """Return coordinates around a candidate, which cover only the piece that it lies on."""
        raise NotImplementedError

    def jump(self, candidate: Member, rng: np.random.Generator, pull: Array | None) -> Member | None:
        """Return a random candidate on a neighbouring piece, or None if there is none.

        If `pull` is not None, it says for each of the candidate's entries how strongly and which way the data
        would move it.
        """
        return None

    def admit(self, candidate: Member) -> Member:
        """Return a member of the space that stands for a candidate, usually the nearest one.

        The search calls this for its start, and for a step that may have left the space. A space may
        refuse the candidate with `depthmodel.InputError`.
        """
        return candidate

    def keeps(self, candidate: Member, start: Member) -> bool:
        """Tell whether a candidate still has the structure of the start, such as its number of nonzeros.

        The candidate is the one that the notion reports, which may have had tiny entries set to zero.
        """
        return True


def add_step(entries: Array, step: Array) -> Array:
    """Return ``entries + step``, with an exact zero wherever the step cancels an entry up to rounding."""
    total = entries + step
    return np.where(np.abs(total) < _CANCELLATION_RTOL * np.abs(step), 0.0, total)


class Fixed(Space[Member]):
    """A part of a candidate that stays as it is.

    Examples
    --------
    >>> dm.spaces.Fixed().chart(np.ones(3)).dimension
    0
    """

    def chart(self, candidate: Member) -> Chart[Member]:
        """Return a chart without coordinates."""
        return Chart(0, lambda step: candidate, is_flat=True)


class Euclidean(Space[Array]):
    """All arrays of the candidate's shape.

    Examples
    --------
    >>> dm.spaces.Euclidean().chart(np.eye(2)).move(np.arange(4.0)).tolist()
    [[1.0, 1.0], [2.0, 4.0]]
    """

    def chart(self, candidate: Array) -> Chart[Array]:
        """Return the chart that adds the step to the entries."""
        shape = np.shape(candidate)
        return Chart(np.size(candidate), lambda step: add_step(candidate, step.reshape(shape)), is_flat=True)

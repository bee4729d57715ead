"""Parameter spaces: the sets over which `depthmodel.deepest` moves a candidate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymanopt import manifolds

from depthmodel.errors import InputError
from depthmodel.geometry.tangent import TangentSpace, as_array
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import consecutive_slices
from depthmodel.tolerances import MANIFOLD_TOL

__all__ = [
    "Chart",
    "Euclidean",
    "Fixed",
    "FixedRank",
    "Manifold",
    "Nonnegative",
    "Product",
    "Space",
    "Sparse",
]


class Chart(NamedTuple):
    """Coordinates around a candidate.

    Attributes
    ----------
    dimension : int
    move : callable
        Maps a step of that many numbers to a candidate.
    is_flat : bool
        Whether a step means the same from every candidate nearby.
    excess : callable, optional
        Maps a step to numbers that must not be positive.
    """

    dimension: int
    move: Callable[[Array], Any]
    is_flat: bool = False
    excess: Callable[[Array], Array] | None = None


class Space:
    """A set of candidates. Subclasses define `chart`, and `jump` if the set has separate pieces."""

    def chart(self, candidate: Any) -> Chart:
        """Return coordinates around a candidate, within its own piece."""
        raise NotImplementedError

    def jump(self, candidate: Any, rng: np.random.Generator, pull: Array | None) -> Any:
        """Return a candidate on a neighbouring piece, or None.

        `pull` may say, for each entry, how strongly and which way the data would move it.
        """
        return None

    def admit(self, candidate: Any) -> Any:
        """Return the member of the set nearest to a candidate that breaks a chart's `excess`."""
        return candidate

    def keeps(self, candidate: Any, start: Any) -> bool:
        """Tell whether a candidate, as the notion read it, is still of the start's kind."""
        return True


def _add(entries: Array, step: Array) -> Array:
    """Add, such that a step meant to reach zero does."""
    total = entries + step
    return total * (np.abs(total) > 1e-11 * np.abs(step))


class Fixed(Space):
    """A part of a candidate that stays as it is."""

    def chart(self, candidate: Any) -> Chart:
        """Return a chart of no dimension."""
        return Chart(0, lambda step: candidate, True)


class Euclidean(Space):
    """All arrays of the candidate's shape."""

    def chart(self, candidate: Any) -> Chart:
        """Add the step to the entries."""
        return Chart(
            np.size(candidate), lambda step: _add(candidate, step.reshape(np.shape(candidate))), True
        )


@dataclass(frozen=True)
class Manifold(Space):
    """The points of a pymanopt manifold, as arrays. It needs the manifold's ``retraction``."""

    manifold: Any

    def chart(self, candidate: Any) -> Chart:
        """Retract along a basis of the tangent space."""
        if isinstance(self.manifold, manifolds.Product):
            return Product(*map(Manifold, self.manifold.manifolds)).chart(candidate)
        tangent = TangentSpace.at(self.manifold, candidate, MANIFOLD_TOL)
        return Chart(tangent.dimension, lambda step: as_array(tangent.retract(step @ tangent.basis)))


@dataclass(frozen=True)
class FixedRank(Space):
    """Matrices of one rank."""

    rank: int

    def chart(self, candidate: Any) -> Chart:
        """Move the two factors, leaving out the changes that cancel between them."""
        left, values, right = np.linalg.svd(candidate)
        rank, (rows, columns) = self.rank, candidate.shape

        def move(step: Array) -> Array:
            loadings = left[:, :rank] * values[:rank] + step[: rows * rank].reshape(rows, rank)
            turn = step[rows * rank :].reshape(rank, columns - rank) / values[:rank, None]
            return loadings @ (right[:rank] + turn @ right[rank:])

        return Chart(rank * (rows + columns - rank), move)


@dataclass(frozen=True)
class Sparse(Space):
    """Arrays with zeros, whose places may change.

    Parameters
    ----------
    fixed_size : bool
        Whether the number of nonzero entries stays that of the start.
    """

    fixed_size: bool = True

    def chart(self, candidate: Any) -> Chart:
        """Move the nonzero entries."""
        support = np.flatnonzero(candidate)

        def move(step: Array) -> Array:
            moved = np.array(candidate, dtype=float)
            moved.flat[support] = _add(moved.flat[support], step)
            return self._clip(moved)

        return Chart(len(support), move, True)

    def jump(self, candidate: Any, rng: np.random.Generator, pull: Array | None) -> Any:
        """Swap an entry of the support for one outside it; without a fixed size, also add or drop one."""
        moved = np.array(candidate, dtype=float)
        inside, outside = np.flatnonzero(moved), np.flatnonzero(moved == 0)
        adds, drops = (
            (True, True) if self.fixed_size else [(True, True), (True, False), (False, True)][rng.integers(3)]
        )
        adds, drops = adds and len(outside) > 0, drops and len(inside) > 0
        if not (adds and drops if self.fixed_size else adds or drops):
            return None
        size = np.median(np.abs(moved.flat[inside])) if len(inside) else 1.0
        pull = np.ones(moved.size) if pull is None else pull.ravel()
        if adds:
            chances = (np.abs(pull[outside]) / (np.abs(pull[outside]).max() or 1)) ** 4 + 0.1 / len(outside)
            entering = rng.choice(outside, p=chances / chances.sum())
            moved.flat[entering] = self._entry(0.1 * size * (np.sign(pull[entering]) or 1))
        if drops:
            moved.flat[rng.choice(inside)] = 0
        return moved

    def keeps(self, candidate: Any, start: Any) -> bool:
        """Compare the sizes of the supports."""
        return not self.fixed_size or np.count_nonzero(candidate) == np.count_nonzero(start)

    def _clip(self, candidate: Array) -> Array:
        return candidate

    def _entry(self, value: float) -> float:
        return value


@dataclass(frozen=True)
class Nonnegative(Sparse):
    """Arrays without negative entries."""

    fixed_size: bool = False

    def _clip(self, candidate: Array) -> Array:
        return np.maximum(candidate, 0)

    def _entry(self, value: float) -> float:
        return abs(value)


class Product(Space):
    """Tuples with one part from each space."""

    def __init__(self, *spaces: Space) -> None:
        self.spaces = spaces

    def chart(self, candidate: Any) -> Chart:
        """Join the parts' charts."""
        if not isinstance(candidate, tuple | list) or len(candidate) != len(self.spaces):
            raise InputError(
                f"The candidate does not fit its space. Pass a tuple of {len(self.spaces)} parts."
            )
        charts = [space.chart(part) for space, part in zip(self.spaces, candidate)]
        slices = consecutive_slices([chart.dimension for chart in charts])
        return Chart(
            slices[-1].stop,
            lambda step: tuple(c.move(step[where]) for c, where in zip(charts, slices)),
            all(chart.is_flat for chart in charts),
        )

    def jump(self, candidate: Any, rng: np.random.Generator, pull: Array | None) -> Any:
        """Jump in one part that can."""
        for index in rng.permutation(len(self.spaces)):
            if (part := self.spaces[index].jump(candidate[index], rng, None)) is not None:
                return (*candidate[:index], part, *candidate[index + 1 :])
        return None

    def keeps(self, candidate: Any, start: Any) -> bool:
        """Ask each part."""
        return all(space.keeps(*parts) for space, *parts in zip(self.spaces, candidate, start))

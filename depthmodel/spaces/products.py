"""Spaces that are made of others: pymanopt's manifolds, and products."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt import manifolds

from depthmodel.errors import DeclarationError, InputError
from depthmodel.language.geometry.points import checked_point
from depthmodel.language.geometry.tangent import TangentSpace, as_array
from depthmodel.spaces.base import Chart, Space
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import consecutive_slices
from depthmodel.utilities.tolerances import MANIFOLD_TOL


def as_space(space: Any) -> Space:
    """Return a space, given one or a pymanopt manifold."""
    if hasattr(space, "retraction") and not isinstance(space, type):
        return Manifold(space)
    if not isinstance(space, Space):
        raise InputError(
            f"space={space!r:.60} is unknown. Pass an instance of one of dm.spaces, or a pymanopt manifold."
        )
    return space


@dataclass(frozen=True)
class Manifold(Space):
    """The points of a pymanopt manifold, as arrays.

    Parameters
    ----------
    manifold : pymanopt manifold
        It needs a ``retraction``. The points of a ``Product`` are tuples.

    Examples
    --------
    >>> from pymanopt.manifolds import Sphere
    >>> chart = dm.spaces.Manifold(Sphere(3)).chart(np.array([0.0, 0.0, 1.0]))
    >>> chart.dimension, round(float(np.linalg.norm(chart.move(np.ones(2)))), 9)
    (2, 1.0)
    """

    manifold: manifolds.manifold.Manifold

    def chart(self, candidate: Array | tuple) -> Chart:
        """Retract along a basis of the tangent space."""
        if factors := self._factors():
            return factors.chart(candidate)
        tangent = TangentSpace.at(self.manifold, candidate, MANIFOLD_TOL)
        return Chart(tangent.dimension, lambda step: as_array(tangent.retract(step @ tangent.basis)))

    def jump(
        self, candidate: Array | tuple, rng: np.random.Generator, pull: Array | None
    ) -> Array | tuple | None:
        """Reflect an orthogonal matrix or a sign, since no path leads to the other component."""
        if factors := self._factors():
            return factors.jump(tuple(candidate), rng, pull)
        candidate = np.asarray(candidate)
        is_square = candidate.ndim > 1 and candidate.shape[-1] == candidate.shape[-2]
        if is_square and np.isrealobj(candidate):
            is_square = np.allclose(candidate.mT @ candidate, np.eye(candidate.shape[-1]))
        if np.iscomplexobj(candidate) or not (is_square or self.manifold.dim == 0):
            return None
        signs = np.ones((*candidate.shape[:-2], 1, candidate.shape[-1]))
        signs.flat[rng.integers(signs.size)] = -1
        try:
            return self.admit((candidate * signs).reshape(candidate.shape))
        except DeclarationError:
            return None

    def admit(self, candidate: Array | tuple) -> Array | tuple:
        """Undo the rounding of a point, and refuse one that is off the manifold."""
        if factors := self._factors():
            return factors.admit(tuple(candidate))
        return as_array(checked_point(self.manifold, candidate, MANIFOLD_TOL)[0])

    def _factors(self) -> Product | None:
        return Product(*self.manifold.manifolds) if isinstance(self.manifold, manifolds.Product) else None


class Product(Space):
    """Tuples with one part from each space.

    Parameters
    ----------
    *spaces : Space or pymanopt manifold

    Examples
    --------
    >>> space = dm.spaces.Product(dm.spaces.Euclidean(), dm.spaces.Fixed())
    >>> slopes, intercept = space.chart((np.zeros(2), 5.0)).move(np.array([1.0, 2.0]))
    >>> slopes.tolist(), intercept
    ([1.0, 2.0], 5.0)
    """

    def __init__(self, *spaces: Space | manifolds.manifold.Manifold) -> None:
        self.spaces = tuple(map(as_space, spaces))

    def _parts(self, candidate: object) -> list[tuple[Space, object]]:
        count = len(self.spaces)
        if not isinstance(candidate, tuple | list) or len(candidate) != count:
            raise InputError(f"The candidate does not fit its space. Pass a tuple of {count} parts.")
        return list(zip(self.spaces, candidate))

    def chart(self, candidate: Array | tuple) -> Chart[tuple]:
        """Join the parts' charts."""
        charts = [space.chart(part) for space, part in self._parts(candidate)]
        slices = consecutive_slices([chart.dimension for chart in charts])

        def move(step: Array) -> tuple:
            return tuple(chart.move(step[where]) for chart, where in zip(charts, slices))

        walled = [(chart.excess, where) for chart, where in zip(charts, slices) if chart.excess]

        def excess(step: Array) -> Array:
            return np.concatenate([own(step[where]) for own, where in walled])

        is_flat = all(chart.is_flat for chart in charts)
        return Chart(slices[-1].stop, move, is_flat, excess if walled else None)

    def jump(self, candidate: tuple, rng: np.random.Generator, pull: Array | None) -> tuple | None:
        """Jump in one part that can."""
        for index in rng.permutation(len(self.spaces)):
            if (part := self.spaces[index].jump(candidate[index], rng, None)) is not None:
                return (*candidate[:index], part, *candidate[index + 1 :])
        return None

    def admit(self, candidate: tuple) -> tuple:
        """Admit each part."""
        return tuple(space.admit(part) for space, part in self._parts(candidate))

    def keeps(self, candidate: tuple, start: tuple) -> bool:
        """Ask each part."""
        return all(space.keeps(*parts) for space, *parts in zip(self.spaces, candidate, start))

"""Spaces that are built from other objects: the manifolds of pymanopt, and products of spaces.

`Manifold` makes a chart from a basis of the tangent space and from the manifold's retraction, which maps a
tangent vector back onto the manifold. `Product` is for a candidate that is a tuple, such as a location and a
scale. `as_space` lets a user pass a bare manifold wherever a space is expected.
"""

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
        """Return the chart that retracts a tangent vector, whose coordinates are the step."""
        if self._is_product:
            return self._as_product().chart(candidate)
        tangent = TangentSpace.at(self.manifold, candidate, MANIFOLD_TOL)
        return Chart(tangent.dimension, lambda step: as_array(tangent.retract(step @ tangent.basis)))

    def jump(
        self, candidate: Array | tuple, rng: np.random.Generator, pull: Array | None
    ) -> Array | tuple | None:
        """Negate one column of an orthogonal matrix, or of a point on a manifold of dimension 0.

        No path on such a manifold leads to the result. For any other point, return None.
        """
        if self._is_product:
            return self._as_product().jump(tuple(candidate), rng, pull)
        candidate = np.asarray(candidate)
        if np.iscomplexobj(candidate):
            return None
        is_square = candidate.ndim > 1 and candidate.shape[-1] == candidate.shape[-2]
        is_orthogonal = is_square and np.allclose(candidate.mT @ candidate, np.eye(candidate.shape[-1]))
        if not (is_orthogonal or self.manifold.dim == 0):
            return None
        signs = np.ones((*candidate.shape[:-2], 1, candidate.shape[-1]))
        signs.flat[rng.integers(signs.size)] = -1
        try:
            return self.admit((candidate * signs).reshape(candidate.shape))
        except DeclarationError:  # The manifold does not hold reflections, as a group of rotations does not.
            return None

    def admit(self, candidate: Array | tuple) -> Array | tuple:
        """Move a point that is within `MANIFOLD_TOL` of the manifold onto it, and refuse any other."""
        if self._is_product:
            return self._as_product().admit(tuple(candidate))
        return as_array(checked_point(self.manifold, candidate, MANIFOLD_TOL)[0])

    @property
    def _is_product(self) -> bool:
        return isinstance(self.manifold, manifolds.Product)

    def _as_product(self) -> Product:
        return Product(*self.manifold.manifolds)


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

    def _spaces_and_parts(self, candidate: object) -> list[tuple[Space, object]]:
        """Pair each space with its part of a candidate, and refuse a candidate with other parts."""
        count = len(self.spaces)
        if not isinstance(candidate, tuple | list) or len(candidate) != count:
            raise InputError(f"The candidate does not fit its space. Pass a tuple of {count} parts.")
        return list(zip(self.spaces, candidate))

    def chart(self, candidate: Array | tuple) -> Chart[tuple]:
        """Return the chart whose coordinates are those of the parts' charts, end to end."""
        charts = [space.chart(part) for space, part in self._spaces_and_parts(candidate)]
        slices = consecutive_slices([chart.dimension for chart in charts])
        constrained = [(chart.excess, where) for chart, where in zip(charts, slices) if chart.excess]

        def move(step: Array) -> tuple:
            return tuple(chart.move(step[where]) for chart, where in zip(charts, slices))

        def excess(step: Array) -> Array:
            return np.concatenate([excess_of_part(step[where]) for excess_of_part, where in constrained])

        is_flat = all(chart.is_flat for chart in charts)
        return Chart(slices[-1].stop, move, is_flat, excess if constrained else None)

    def jump(self, candidate: tuple, rng: np.random.Generator, pull: Array | None) -> tuple | None:
        """Jump in one part, chosen at random among those whose space has a jump."""
        for index in rng.permutation(len(self.spaces)):
            part = self.spaces[index].jump(candidate[index], rng, None)
            if part is not None:
                return (*candidate[:index], part, *candidate[index + 1 :])
        return None

    def admit(self, candidate: tuple) -> tuple:
        """Admit each part to its own space."""
        return tuple(space.admit(part) for space, part in self._spaces_and_parts(candidate))

    def keeps(self, candidate: tuple, start: tuple) -> bool:
        """Tell whether every part still has the structure of that part of the start."""
        return all(space.keeps(*parts) for space, *parts in zip(self.spaces, candidate, start))

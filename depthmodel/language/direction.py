"""The direction along which influences are projected.

A depth is a minimum over unit directions. `Direction` is a CVXPY variable, so a user can constrain it with
CVXPY's syntax and read the witness from its ``value``. It also carries the space in which it lies: all arrays
of one shape, or the tangent space of a pymanopt manifold at a point. On a ``Product`` manifold it has one
tangent space for each factor, and its value holds the entries of all factors end to end.

Values are *ambient*: they are plain arrays in the space that surrounds the manifold, whatever representation
pymanopt itself uses for tangent vectors.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.data import Data
from depthmodel.inputs.options import number
from depthmodel.language.geometry.limits import Limit
from depthmodel.language.geometry.points import MAX_DIRECTION_ENTRIES, check_point_size
from depthmodel.language.geometry.tangent import TangentSpace, as_array
from depthmodel.language.printing import describe
from depthmodel.language.structure import Structure, apply_structure
from depthmodel.utilities.array_types import Array, Candidate
from depthmodel.utilities.linear_algebra import ArrayLayout, consecutive_slices
from depthmodel.utilities.tolerances import MANIFOLD_TOL


class Direction(cp.Variable):
    """A direction: a CVXPY variable that lies on a unit sphere.

    All directions of a problem share one unit norm, each measured in its manifold's metric. After a
    solve, ``value`` holds the witness as an ambient array.

    Parameters
    ----------
    space : int, tuple of int or pymanopt manifold
        A shape, or the manifold in whose tangent space the direction lies. On a ``Product`` the
        variable is one flat vector, and `parts` has the factors.
    at : array_like, optional
        The point of the manifold: a list for a ``Product``, and a matrix or pymanopt's triple for
        ``FixedRankEmbedded``.
    name : str, optional
        What messages and results call the direction.
    tolerance : float
        A point within this relative distance of its manifold is moved onto it. A point further away
        raises an error.
    nonzeros : int, optional
        The most entries that may differ from zero.
    rank : int, optional
        The highest rank that a matrix may have.
    symmetric : bool
        Whether a square matrix must be symmetric. With ``rank=1`` it is then ``uu'`` or ``-uu'``.

    Raises
    ------
    DeclarationError
        If `nonzeros` comes with `rank` or `symmetric`, or any of them with a manifold other than
        ``Euclidean``.

    Examples
    --------
    >>> dm.Direction((3, 2)).shape
    (3, 2)
    >>> from pymanopt.manifolds import Sphere
    >>> dm.Direction(Sphere(2), at=[0.707, 0.707]).point.round(6)
    array([0.707107, 0.707107])

    If only the axes serve as directions, a point outside the data can have a positive depth.

    >>> rows = np.array([[3, -1], [-1, 3], [1, 1]])
    >>> [dm.Problem(dm.Depth(dm.inner(dm.Direction(2, nonzeros=k), rows))).solve() * 3 for k in (1, 2)]
    [1.0, 0.0]
    """

    def __init__(
        self,
        space: int | Sequence[int] | Manifold = (),
        at: Candidate | None = None,
        name: str | None = None,
        *,
        tolerance: float = MANIFOLD_TOL,
        nonzeros: int | None = None,
        rank: int | None = None,
        symmetric: bool = False,
    ) -> None:
        self.manifold: Manifold = space if isinstance(space, Manifold) else None
        self.tangent_spaces = _tangent_spaces(space, at, number(tolerance, "tolerance", at_least=0))
        self.structure = Structure(nonzeros, rank, symmetric)
        self.tangent_spaces[0] = apply_structure(self.tangent_spaces[0], self.manifold, self.structure)
        layouts = [tangent.layout for tangent in self.tangent_spaces]
        self._part_slices = consecutive_slices([math.prod(layout.shape) for layout in layouts])
        if self.is_product:
            shape: tuple[int, ...] = (self._part_slices[-1].stop,)
        else:
            shape = layouts[0].shape
        super().__init__(shape, name=name, complex=any(layout.is_complex for layout in layouts))

    @property
    def point(self) -> Array | list[Array] | None:
        """The point on the manifold, as an array, or a list of arrays on a ``Product``."""
        if self.manifold is None:
            return None
        return self._list_if_product([as_array(space.point) for space in self.tangent_spaces])

    @property
    def parts(self) -> list[cp.Expression]:
        """One expression per factor of a ``Product``, for constraints and for their values."""
        if not self.is_product:
            return [self]
        return [
            cp.reshape(self[entries], space.layout.shape, order="C")
            for space, entries in zip(self.tangent_spaces, self._part_slices)
        ]

    @property
    def tangent_vector(self) -> Array | Sequence[Array] | None:
        """The witness in pymanopt's own representation, or None before a solve."""
        if self.value is None:
            return None
        vectors = split_value(self, self.value)
        return self._list_if_product([space.to_manifold(v) for space, v in zip(self.tangent_spaces, vectors)])

    @property
    def is_product(self) -> bool:
        """Whether the manifold is a ``Product``."""
        return isinstance(self.manifold, Product)

    @property
    def limit(self) -> Limit | None:
        """The limit on the nonzeros or on the rank. It is None if there is none, or if it excludes nothing.

        :meta private:
        """
        return self.tangent_spaces[0].limit

    @property
    def is_labelled(self) -> bool:
        """Whether labelled influences are matched to the entries by name."""
        return any(space.labelled_point is not None for space in self.tangent_spaces)

    def _label_entries(self, labels: tuple[Any, ...], name: str) -> None:
        """Label the entries of a direction that has no manifold and no labels yet.

        This fixes their order, and all labelled influences are then matched to it. Messages say that the
        labels come from `name`.
        """
        space = self.tangent_spaces[0]
        if self.manifold is None and space.labelled_point is None and any(n is not None for n in labels):
            space.labelled_point = Data(np.zeros(self.shape), 0.0, 0.0, labels, name)

    def _list_if_product(self, parts: list[Any]) -> Any:
        """Return the list of parts on a ``Product``, and otherwise its only element."""
        if self.is_product:
            return parts
        return parts[0]


def split_value(direction: Direction, value: Array) -> list[Array]:
    """Split a value of a direction into one flat real vector for each factor of its manifold."""
    layouts = [space.layout for space in direction.tangent_spaces]
    parts = [np.ravel(value)[entries] for entries in direction._part_slices]
    return [layout.flatten(part.reshape(layout.shape)) for layout, part in zip(layouts, parts)]


def join_value(direction: Direction, vectors: list[Array]) -> Array:
    """Invert `split_value`. The vectors may be stacked along leading axes, which the result keeps."""
    stack_shape = vectors[0].shape[:-1]
    parts = [
        space.layout.restore(vector).reshape(*stack_shape, -1)
        for space, vector in zip(direction.tangent_spaces, vectors)
    ]
    return np.concatenate(parts, axis=-1).reshape(stack_shape + direction.shape)


def _tangent_spaces(space: Any, at: Any, tolerance: float) -> list[TangentSpace]:
    """Check the arguments ``space`` and ``at`` of `Direction`, and return a tangent space for each factor."""
    if not isinstance(space, Manifold):
        if isinstance(space, tuple | list):
            shape = tuple(space)
        else:
            shape = (space,)
        if at is not None or not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in shape):
            raise DeclarationError(
                f"Direction({space!r:.60}) is not understood. Pass positive sizes, as in Direction(3) or "
                "Direction((3, 2)), or else a pymanopt manifold, such as Euclidean(3), with at=point."
            )
        check_size(shape, "A direction", MAX_DIRECTION_ENTRIES)
        return [TangentSpace(ArrayLayout(tuple(map(int, shape))))]
    if at is None:
        raise DeclarationError(f"A direction on the {space} needs its point. Pass at=point.")
    check_point_size(space)
    if not isinstance(space, Product):
        return [TangentSpace.at(space, at, tolerance)]
    factors = space.manifolds
    if not isinstance(at, tuple | list) or len(at) != len(factors):
        raise DeclarationError(f"Pass at= a list of {len(factors)} points, one per factor of {space}.")
    return [TangentSpace.at(factor, point, tolerance) for factor, point in zip(factors, at)]


def as_directions(directions: Any, caller: str) -> list[Direction]:
    """Return one direction, or a sequence of them, as a list. An error names the function `caller`."""
    if isinstance(directions, tuple | list):
        result = list(directions)
    else:
        result = [directions]
    if not result or not all(isinstance(direction, Direction) for direction in result):
        given = ", ".join(map(describe, result)) or "an empty list"
        raise DeclarationError(
            f"dm.{caller} needs a dm.Direction itself, not {given:.80}. "
            "Move any linear map of the direction onto the influences."
        )
    return result

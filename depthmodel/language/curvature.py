"""Curvatures: the second derivatives that a depth of order 2 counts.

The curvature of a sample is the second derivative of its loss along a direction, which is a quadratic form in
that direction. A user declares it with `quadratic`, as a function or as a stack of Hessians, or derives it
from a loss with `depthmodel.curvature`. Either way it is stored as a function, from which
`depthmodel.compiler.hessians` later recovers the matrices. Order 2 is defined by She, Tang and Liu, *On
Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import check_size
from depthmodel.inputs.data import Data, data, stored_data
from depthmodel.language.direction import Direction, as_directions
from depthmodel.language.geometry.tangent import MAX_THIN_DIMENSION
from depthmodel.utilities.array_types import Array, ArrayLike

# The most entries that a direction of order 2 may have, unless its space has a low dimension. The curvature
# is evaluated for each pair of basis vectors.
MAX_ORDER_TWO_ENTRIES = 400
# The most entries that the Hessians of all samples may have together. They then take 1.6 GB.
MAX_HESSIAN_ENTRIES = 2 * 10**8


@dataclass(frozen=True, eq=False)
class Curvature:
    """One quadratic form in the directions per sample. Made by `quadratic` or `curvature`.

    Parameters
    ----------
    directions : list of Direction
    function : callable
        Takes one value per direction, and returns one number per sample. It may be a nested function or a
        lambda: a curvature pickles all the same.

    Examples
    --------
    >>> dm.quadratic(dm.Direction(), lambda u: u**2 * np.array([1.0, -2.0])).function(3.0)
    array([  9., -18.])
    """

    directions: list[Direction]
    function: Callable[..., ArrayLike]

    def __reduce__(self) -> tuple:
        # Plain pickle refuses a nested function or a lambda.
        function = joblib.wrap_non_picklable_objects(self.function, keep_wrapper=False)
        return Curvature, (self.directions, function)

    def __deepcopy__(self, memo: dict) -> Curvature:
        return Curvature(*copy.deepcopy((self.directions, self.function), memo))


def quadratic(directions: Direction | list[Direction], form: Callable | ArrayLike) -> Curvature:
    """Declare the second derivative of each sample's loss along the geodesic of a direction.

    Parameters
    ----------
    directions : Direction or list of Direction
    form : callable or array_like
        A function that takes one value per direction and returns the ``n`` second derivatives. For
        one real direction it can also be the Hessians, of shape ``(n, *shape, *shape)``. Labelled rows
        are matched to the samples.

    Returns
    -------
    Curvature
        For the ``curvature`` argument of `Depth`.

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Examples
    --------
    Half of the margins count, and three of the four curvatures.

    >>> v = dm.Direction()
    >>> curvature = dm.quadratic(v, lambda u: u**2 * np.array([1.0, 1.0, 1.0, -1.0]))
    >>> dm.Problem(dm.Depth(dm.inner(v, [-2.0, -1.0, 1.0, 3.0]), curvature=curvature)).solve()
    0.375
    """
    directions = as_directions(directions, "quadratic")
    if callable(form):
        return Curvature(directions, form)
    direction = directions[0]
    check_order_two_size(direction, form)
    hessians = stored_data(form, "the curvature")
    if len(directions) > 1 or direction.is_complex() or hessians.shape[1:] != 2 * direction.shape:
        expected = ("n", *direction.shape, *direction.shape)
        raise DeclarationError(
            f"The curvature has shape {hessians.shape}. Pass shape {expected} "
            "for one real direction, or else a function."
        )
    hessians = _in_direction_order(hessians, direction)
    matrices = hessians.value.reshape(-1, direction.size, direction.size)
    row_labels = hessians.labels[0]

    def quadratic_forms(value: Array) -> Array | Data:
        return with_row_labels(matrices @ np.ravel(value) @ np.ravel(value), row_labels)

    return Curvature(directions, quadratic_forms)


def _in_direction_order(hessians: Data, direction: Direction) -> Data:
    """Put the labelled axes of the Hessians in the order of the direction's entries.

    After the axis of the samples, the Hessians have each axis of the direction twice. If only one of the two
    copies has labels, they hold for both.
    """
    left = []
    right = []
    for first, second in zip(hessians.labels[1:], hessians.labels[1 + direction.ndim :]):
        if first is None:
            first = second
        if second is None:
            second = first
        left.append(first)
        right.append(second)
    hessians = replace(hessians, labels=(hessians.labels[0], *left, *right))
    direction._label_entries(tuple(left), hessians.name)
    point = direction.tangent_spaces[0].labelled_point
    for axis in range(direction.ndim):
        if point is not None and not direction.is_product:
            hessians = hessians.match(1 + axis, point, axis)
        hessians = hessians.match(1 + direction.ndim + axis, hessians, 1 + axis)
    return hessians


def check_order_two_size(direction: Direction, samples: Any) -> None:
    """Raise an error if the Hessians would be too large. `samples` is any array with one row per sample."""
    size = sum(space.layout.size for space in direction.tangent_spaces)
    # A manifold of low dimension may have many entries, since the compiler then works in a basis of it.
    has_low_dimension = sum(space.dimension for space in direction.tangent_spaces) <= MAX_THIN_DIMENSION
    if size > MAX_ORDER_TWO_ENTRIES and not has_low_dimension:
        raise DeclarationError(
            f"Order 2 is limited to directions of {MAX_ORDER_TWO_ENTRIES} entries, and this one has {size}, "
            "which is past the size limit. Use order 1, or reduce the dimension."
        )
    if isinstance(samples, list | tuple):
        shape: tuple[int, ...] = (len(samples),)
    else:
        shape = getattr(samples, "shape", ())
    check_size((*shape[:1], size, size), "The stack of Hessians", MAX_HESSIAN_ENTRIES)


def with_row_labels(values: Array, row_labels: Any) -> Array | Data:
    """Attach the labels of the samples to their curvatures, if the samples have labels."""
    if row_labels is None:
        return values
    return replace(data(values, "The curvature"), labels=(row_labels,))

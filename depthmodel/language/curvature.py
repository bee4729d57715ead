"""Curvatures: the second derivatives that an order-2 depth counts."""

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

MAX_CURVED_ENTRIES = 400  # A curvature is evaluated once for each pair of entries.
MAX_HESSIAN_ENTRIES = 2 * 10**8  # 1.6 GB for the Hessians of all samples.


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
    first = directions[0]
    check_curved_size(first, form)
    hessians = stored_data(form, "the curvature")
    if len(directions) > 1 or first.is_complex() or hessians.shape[1:] != 2 * first.shape:
        raise DeclarationError(
            f"The curvature has shape {hessians.shape}. Pass shape {('n', *first.shape, *first.shape)} "
            "for one real direction, or else a function."
        )
    hessians = _in_direction_order(hessians, first)
    matrices, rows = hessians.value.reshape(-1, first.size, first.size), hessians.labels[0]
    return Curvature(directions, lambda value: with_rows(matrices @ np.ravel(value) @ np.ravel(value), rows))


def _in_direction_order(hessians: Data, direction: Direction) -> Data:
    """Match the labels of the Hessians' entries. An axis without any has those of its twin."""
    pairs = list(zip(hessians.labels[1:], hessians.labels[1 + direction.ndim :]))
    left = tuple(second if first is None else first for first, second in pairs)
    right = tuple(first if second is None else second for first, second in pairs)
    hessians = replace(hessians, labels=(hessians.labels[0], *left, *right))
    direction._name_entries(left, hessians.name)
    point = direction.tangent_spaces[0].labelled_point
    for axis in range(direction.ndim):
        if point is not None and not direction.is_product:
            hessians = hessians.match(1 + axis, point, axis)
        hessians = hessians.match(1 + direction.ndim + axis, hessians, 1 + axis)
    return hessians


def check_curved_size(direction: Direction, samples: Any) -> None:
    """Refuse Hessians past the limits of order 2, given any array with one row per sample."""
    size = sum(space.layout.size for space in direction.tangent_spaces)
    # The compiler also finds a basis for a manifold of few dimensions among many entries.
    is_thin = sum(space.dimension for space in direction.tangent_spaces) <= MAX_THIN_DIMENSION
    if size > MAX_CURVED_ENTRIES and not is_thin:
        raise DeclarationError(
            f"Order 2 is limited to directions of {MAX_CURVED_ENTRIES} entries, and this one has {size}, "
            "which is past the size limit. Use order 1, or reduce the dimension."
        )
    shape = (len(samples),) if isinstance(samples, list | tuple) else getattr(samples, "shape", ())
    check_size((*shape[:1], size, size), "The stack of Hessians", MAX_HESSIAN_ENTRIES)


def with_rows(values: Array, rows: Any) -> Array | Data:
    """Give the curvatures of the samples their labels, if they have any."""
    return values if rows is None else replace(data(values, "The curvature"), labels=(rows,))

"""Curvatures: the second derivatives that an order-2 depth counts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.arrays import Array, convert
from depthmodel.language.direction import Direction, as_directions

MAX_CURVED_ENTRIES = 400
MAX_HESSIAN_ENTRIES = 2 * 10**8


@dataclass(frozen=True, eq=False)
class Curvature:
    """One quadratic form in the directions per sample. Made by `quadratic` or `curvature`."""

    directions: list[Direction]
    function: Callable[..., Array]


def quadratic(directions: Direction | list[Direction], form: Any) -> Curvature:
    """Declare the second derivative of each sample's loss along the geodesic of a direction.

    Parameters
    ----------
    directions : Direction or list of Direction
    form : callable or array_like
        A function that takes one value per direction and returns the ``n`` second derivatives. For
        one real direction it can also be the Hessians, of shape ``(n, *shape, *shape)``.

    Returns
    -------
    Curvature
        For the ``curvature`` argument of `Depth`.
    """
    directions = as_directions(directions, "quadratic")
    if callable(form):
        return Curvature(directions, form)
    hessians, first = convert(form, "the curvature").value, directions[0]
    if len(directions) > 1 or first.is_complex() or hessians.shape[1:] != 2 * first.shape:
        raise DeclarationError(
            f"The curvature has shape {hessians.shape}. Pass shape {('n', *first.shape, *first.shape)} "
            "for one real direction, or else a function."
        )
    return Curvature(directions, partial(_apply, hessians.reshape(-1, first.size, first.size)))


def _apply(hessians: Array, value: Array) -> Array:
    return hessians @ np.ravel(value) @ np.ravel(value)

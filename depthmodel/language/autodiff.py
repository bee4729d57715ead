"""Influences and curvatures by automatic differentiation of a per-sample loss."""

from collections.abc import Callable
from typing import Any

import numpy as np

from depthmodel.errors import DeclarationError, InputError
from depthmodel.geometry.coordinates import consecutive_slices
from depthmodel.geometry.tangent import as_array
from depthmodel.inputs.arrays import Array, check_size
from depthmodel.inputs.data import data
from depthmodel.inputs.options import optional_module
from depthmodel.isolation import no_warnings
from depthmodel.language.curvature import Curvature
from depthmodel.language.direction import Direction, as_directions
from depthmodel.language.margin import Margin, inner


class _SampleLosses:
    """A loss as a function of the real coordinates of the point, one sample at a time."""

    def __init__(self, loss: Callable[..., Any], direction: Direction, arrays: tuple, at: Any) -> None:
        if (at is None) == (direction.manifold is None):
            raise DeclarationError(
                "Give the point once: as at= here for a plain direction, or in the Direction on a manifold."
            )
        if not arrays:
            raise InputError("The loss has no data. Pass at least one array with a row per sample.")
        self.autograd = optional_module("autograd", "autodiff")
        self.loss, self.direction, self.spaces = loss, direction, direction._spaces
        self.name = getattr(loss, "__name__", "loss")
        checked = [data(array, f"data argument {i + 1}") for i, array in enumerate(arrays)]
        self.samples = list(zip(*[array.match(0, checked[0], 0).value for array in checked]))
        self.slices = consecutive_slices([space.coordinates.size for space in self.spaces])
        points = [as_array(s.point) for s in self.spaces] if at is None else [data(at, "at").value]
        if points[0].shape != self.spaces[0].coordinates.shape:
            raise DeclarationError(
                f"at has shape {points[0].shape}. Pass the direction's, {direction.shape}."
            )
        self.point = np.concatenate([s.coordinates.flatten(p) for s, p in zip(self.spaces, points)])

    def value(self, flat: Any, row: int) -> Any:
        parts = [space.coordinates.restore(flat[where]) for space, where in zip(self.spaces, self.slices)]
        value = self.loss(self.direction._gather(parts), *self.samples[row])
        plain = self.autograd.tracer.getval(value)
        if np.size(plain) != 1 or np.iscomplexobj(plain) or not np.isfinite(plain).all():
            raise InputError(
                f"The loss {self.name} returned {plain!r:.60} at row {row}. "
                "It must return one finite real number for one sample."
            )
        return value

    def derivatives(self, operator: Callable[..., Any]) -> Array:
        derivative = operator(self.value)
        try:
            with no_warnings():
                result = np.array([derivative(self.point, row) for row in range(len(self.samples))])
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The loss {self.name} could not be differentiated ({error}). "
                "Write it as loss(point, *sample) with autograd.numpy."
            ) from error
        return data(result, f"the derivative of the loss {self.name}").value


def influences(loss: Callable[..., Any], direction: Direction, *arrays: Any, at: Any = None) -> Margin:
    """Differentiate each sample's loss along a direction.

    Parameters
    ----------
    loss : callable
        ``loss(point, *sample)``, written with ``autograd.numpy``. It gets one row of each array, and
        the point as `Direction.point` gives it.
    direction : Direction
    *arrays : array_like
        The data, with samples along the first axis.
    at : array_like, optional
        The point, for a direction that has no manifold.

    Returns
    -------
    Margin
    """
    losses = _SampleLosses(loss, as_directions([direction], "influences")[0], arrays, at)
    gradients = losses.derivatives(losses.autograd.grad)
    parts = [s.coordinates.restore(gradients[:, where]) for s, where in zip(losses.spaces, losses.slices)]
    return inner(direction, direction._gather(parts))


def curvature(loss: Callable[..., Any], direction: Direction, *arrays: Any, at: Any = None) -> Curvature:
    """Differentiate each sample's loss twice along the geodesic of a direction.

    Parameters
    ----------
    loss, direction, *arrays, at
        As for `influences`.

    Returns
    -------
    Curvature
        For the ``curvature`` argument of `Depth`.
    """
    losses = _SampleLosses(loss, as_directions([direction], "curvature")[0], arrays, at)
    size, autograd = len(losses.point), losses.autograd
    check_size((len(losses.samples), size, size), "The stack of Hessians")
    gradients = losses.derivatives(autograd.grad)
    hessians = losses.derivatives(autograd.hessian).reshape(-1, size, size)
    return Curvature([direction], _AlongGeodesic(direction, gradients, hessians))


class _AlongGeodesic:
    def __init__(self, direction: Direction, gradients: Array, hessians: Array) -> None:
        self.direction, self.gradients, self.hessians = direction, gradients, hessians

    def __call__(self, value: Array) -> Array:
        parts = self.direction._split(value)
        velocity = np.concatenate(parts)
        acceleration = np.concatenate([s.acceleration(v) for s, v in zip(self.direction._spaces, parts)])
        return self.hessians @ velocity @ velocity + self.gradients @ acceleration

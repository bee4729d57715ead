"""Influences and curvatures by automatic differentiation of a per-sample loss."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs import notices, tables
from depthmodel.inputs.arrays import check_size, convert
from depthmodel.inputs.data import Data, data, stored_data, with_labels
from depthmodel.inputs.labels import are_same_names, order_of, shared_names
from depthmodel.inputs.options import optional_module
from depthmodel.language.curvature import MAX_HESSIAN_ENTRIES, Curvature, check_curved_size, with_rows
from depthmodel.language.direction import Direction, as_directions, split_value
from depthmodel.language.geometry.tangent import as_array
from depthmodel.language.margin import Influence, Margin, Operand, Summand, inner
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.global_state import no_warnings
from depthmodel.utilities.linear_algebra import consecutive_slices


class _SampleLosses:
    """A loss as a function of the real coordinates of the point, one sample at a time.

    Attributes
    ----------
    rows
        The labels of the samples.
    labels : list of tuple
        The labels of each part of the point.
    """

    def __init__(self, loss: Callable[..., Any], direction: Direction, arrays: tuple, at: Any) -> None:
        if (at is None) == (direction.manifold is None):
            raise DeclarationError(
                "The point at which to differentiate is missing. Pass it as at=."
                if at is None
                else "Give the point once. This Direction has its own, so leave at= out."
            )
        if not arrays:
            raise InputError("The loss has no data. Pass at least one array with a row per sample.")
        self.autograd = optional_module("autograd", "autodiff")
        self.loss, self.direction, self.spaces = loss, direction, direction.tangent_spaces
        self.name = getattr(loss, "__name__", "loss")
        self._sources, self._arrays = arrays, _aligned(arrays)
        self.count = len(self._arrays[0])
        self.rows = next((a.labels[0] for a in self._arrays if a.labels[0] is not None), None)
        self.slices = consecutive_slices([space.layout.size for space in self.spaces])
        if at is None:
            points, named = [as_array(s.point) for s in self.spaces], [s.labelled_point for s in self.spaces]
        else:
            point = _plain_point(at, direction)
            points, named = [point.value], [point]
        self.labels = [(None,) * p.ndim if n is None else n.labels for p, n in zip(points, named)]
        self._orders = [[_column_order(names, self._arrays) for names in part] for part in self.labels]
        self.point = np.concatenate([s.layout.flatten(p) for s, p in zip(self.spaces, points)])

    def value(self, flat: Any, sample: list[Any], row: int) -> Any:
        parts = []
        for space, where, orders in zip(self.spaces, self.slices, self._orders):
            part = space.layout.restore(flat[where])
            for axis, order in enumerate(orders):
                if order is not None:
                    part = part[(slice(None),) * axis + (order,)]
            parts.append(part)
        value = self.loss(self.direction._gather(parts), *sample)
        plain = self.autograd.tracer.getval(value)
        if np.size(plain) != 1 or np.iscomplexobj(plain) or not np.isfinite(plain).all():
            raise InputError(
                f"The loss {self.name} returned {plain!r:.60} at row {row}. "
                "It must return one finite real number for one sample."
            )
        return value

    def derivatives(self, operator: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        """Return each sample's derivative, which has the given shape."""
        check_size((self.count, *shape), "The stack of derivatives")
        derivative, result, errors = operator(self.value), np.empty((self.count, *shape)), []
        for arrays in self._readings():
            try:
                with no_warnings():
                    for row, sample in enumerate(zip(*arrays)):
                        result[row] = np.reshape(derivative(self.point, sample, row), shape)
            except InputError:
                raise
            except (IndexError, KeyError, TypeError, ValueError) as error:
                errors.append(error)
            else:
                return convert(result, f"the derivative of the loss {self.name}").value
        if isinstance(errors[-1], LookupError):
            raise _BadIndex(
                f"The loss {self.name} failed to index ({errors[-1]}). "
                "Pass labels as an array of their own, of whole numbers that count from 0."
            ) from errors[-1]
        raise InputError(
            f"The loss {self.name} could not be differentiated ({errors[-1]}). "
            "Write it as loss(point, *sample) with autograd.numpy."
        ) from errors[-1]

    def _readings(self) -> Iterator[list[Array]]:
        """Yield the data as floats, and then with ever more of its whole arrays in a type that can index.

        Integers overflow and refuse negative powers, so a loss gets them only where it cannot do without.
        """
        floats = [array.value for array in self._arrays]
        yield floats
        indexes = [_as_index(source, value) for source, value in zip(self._sources, floats)]
        whole = [(place, index) for place, index in enumerate(indexes) if index is not None]
        for count in range(1, len(whole) + 1):
            for chosen in map(dict, itertools.combinations(whole, count)):
                yield [chosen.get(place, value) for place, value in enumerate(floats)]


class _BadIndex(InputError, IndexError):
    """A loss indexed with something that is no index."""


def _as_index(source: Any, value: Array) -> Array | None:
    """Return whole numbers as integers, and rows of a mask as booleans."""
    if np.iscomplexobj(value) or (value != np.rint(value)).any() or np.abs(value).max() > 2**53:
        return None
    if value.ndim > 1 and np.isin(value, (0, 1)).all():
        # Such a row selects other entries as a mask than as positions, so only its type can tell.
        types = tables.read(source, "").types if tables.is_table(source) else [np.asarray(source).dtype]
        kinds = {dtype.kind for dtype in types}
        if not kinds <= {"i", "u"}:
            return value.astype(bool) if kinds == {"b"} else None
    return value.astype(np.int64)


def _aligned(sources: tuple) -> list[Data]:
    """Check the data. Rows, and columns that have the same names, get the order of the first array."""
    arrays = [stored_data(source, f"data argument {i + 1}") for i, source in enumerate(sources)]
    for array in arrays:
        if not array.ndim:
            raise InputError(f"{array.name} is one number. Pass an array with a row per sample.")
    first = next((array for array in arrays if array.labels[0] is not None), arrays[0])
    aligned: list[Data] = []
    for array in arrays:
        array = array.match(0, first, 0)
        for earlier in aligned:
            for axis in range(1, min(array.ndim, earlier.ndim)):
                if are_same_names(array.labels[axis], earlier.labels[axis]):
                    array = array.match(axis, earlier, axis)
        aligned.append(array)
    return aligned


def _plain_point(at: Any, direction: Direction) -> Data:
    point = stored_data(at, "at")
    if point.shape == (1, *direction.shape) and point.labels[-1] is not None:
        point = point[0]
    if point.shape != direction.shape:
        raise DeclarationError(f"at has shape {point.shape}. Pass the direction's, {direction.shape}.")
    if (named := direction.tangent_spaces[0].labelled_point) is not None:
        for axis in range(point.ndim):
            point = point.match(axis, named, axis)
    return point


def _column_order(names: Any, arrays: list[Data]) -> Any:
    """Return the order in which the loss sees one axis of the point: that of the columns with its names."""
    axes = [(array.name, columns) for array in arrays for columns in array.labels[1:]]
    for name, columns in axes:
        if are_same_names(names, columns):
            return order_of(names, columns, f"the point and {name}")
    for name, columns in axes:
        if shared_names(names, columns) != shared_names(columns, names):
            notices.warn(
                f"The point and {name} share the labels {shared_names(names, columns)[:5]} in different "
                "orders, and the loss gets both by position. Put them in one order."
            )
    return None


def influences(
    loss: Callable[..., float],
    direction: Direction,
    *arrays: ArrayLike,
    at: ArrayLike | None = None,
    rtol: float | None = None,
) -> Margin:
    """Differentiate each sample's loss along a direction.

    Parameters
    ----------
    loss : callable
        ``loss(point, *sample)``, written with ``autograd.numpy``. It gets one row of each array, and
        the point as `Direction.point` gives it.
    direction : Direction
    *arrays : array_like
        The data, with samples along the first axis. Labelled rows are matched by name, and a point with
        the names of a frame's columns reaches the loss in their order. Whole numbers can serve as indices.
    at : array_like, optional
        The point, for a direction that has no manifold.
    rtol : float, optional
        The relative error of the gradients, as for `data`; 0 takes them as they are computed. By default
        their error is unknown, as that of a plain array is.

    Returns
    -------
    Margin

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> v, centre = dm.Direction(2), np.median(stars, axis=0)
    >>> margin = dm.influences(lambda mu, x: (mu - x) @ (mu - x), v, stars, at=centre)
    >>> round(47 * dm.Problem(dm.Depth(margin)).solve())
    17
    """
    losses = _SampleLosses(loss, as_directions([direction], "influences")[0], arrays, at)
    gradients, parts = losses.derivatives(losses.autograd.grad, losses.point.shape), []
    for space, where, labels in zip(losses.spaces, losses.slices, losses.labels):
        part = data(space.layout.restore(gradients[:, where]), "the influence", rtol=rtol)
        operand = Operand(with_labels(part, (losses.rows, *labels)), tracked=rtol is not None)
        parts.append(Influence((Summand((operand,)),)))
    return inner(direction, direction._gather(parts))


def curvature(
    loss: Callable[..., float], direction: Direction, *arrays: ArrayLike, at: ArrayLike | None = None
) -> Curvature:
    """Differentiate each sample's loss twice along the geodesic of a direction.

    Parameters
    ----------
    loss, direction, *arrays, at
        As for `influences`.

    Returns
    -------
    Curvature
        For the ``curvature`` argument of `Depth`.

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Examples
    --------
    >>> from pymanopt.manifolds import Sphere
    >>> v, Z = dm.Direction(Sphere(2), at=[1, 0]), np.array([[0.6, 0.8], [-1.0, 0.0]])
    >>> dm.curvature(lambda mu, z: -(mu @ z), v, Z).function(np.array([0.0, 1.0]))
    array([ 0.6, -1. ])
    """
    (direction,) = as_directions([direction], "curvature")
    check_curved_size(direction, arrays[0] if arrays else ())
    losses = _SampleLosses(loss, direction, arrays, at)
    size, autograd = len(losses.point), losses.autograd
    check_size((losses.count, size, size), "The stack of Hessians", MAX_HESSIAN_ENTRIES)
    gradients = losses.derivatives(autograd.grad, (size,))
    hessians = losses.derivatives(autograd.hessian, (size, size))
    # The curvature is a function of the direction's value, so the entries of that must keep this order.
    direction._name_entries(losses.labels[0], "at")
    spaces, rows = direction.tangent_spaces, losses.rows

    def along_geodesic(value: Array) -> Array | Data:
        parts = split_value(direction, value)
        velocity = np.concatenate(parts)
        acceleration = np.concatenate([space.acceleration(part) for space, part in zip(spaces, parts)])
        return with_rows(hessians @ velocity @ velocity + gradients @ acceleration, rows)

    return Curvature([direction], along_geodesic)

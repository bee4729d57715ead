"""Influences and curvatures by automatic differentiation of a per-sample loss.

`influences` differentiates a user's loss at the candidate, one sample at a time, with the autograd package.
It returns the margin of those gradients. `curvature` also takes the Hessians, for a depth of order 2. Along a
geodesic with velocity ``u`` and acceleration ``a``, the chain rule gives the second derivative of a loss as
``u @ hessian @ u + gradient @ a``.

The rest of the module prepares the arguments of the loss: it matches labelled rows and columns, and finds out
which arrays the loss uses as indices.
"""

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
from depthmodel.language.curvature import (
    MAX_HESSIAN_ENTRIES,
    Curvature,
    check_order_two_size,
    with_row_labels,
)
from depthmodel.language.direction import Direction, as_directions, split_value
from depthmodel.language.geometry.tangent import as_array
from depthmodel.language.margin import Influence, Margin, Operand, Summand, inner
from depthmodel.language.score_projection import PredictorGradients
from depthmodel.language.scores import Scores
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.global_state import no_warnings
from depthmodel.utilities.jumps import has_jump
from depthmodel.utilities.linear_algebra import consecutive_slices

_MAX_EXACT_INTEGER = 2**53  # Above this size, float64 cannot represent every integer.
# A sample is on a kink if its score jumps within a step of this share of the point, a little above rounding.
_KINK_STEP = 1e-12


class _SampleLosses:
    """The loss of each sample, as a function of the flat real coordinates of the point.

    The point has one *part* for each factor of a ``Product`` manifold, and otherwise a single part.

    Attributes
    ----------
    count : int
        The number of samples.
    row_labels
        The labels of the samples, or None.
    point : ndarray
        The flat point at which the loss is differentiated.
    spaces, slices, labels : list
        For each part: its tangent space, its place in the flat point, and the labels of its axes.
    """

    def __init__(
        self, loss: Callable[..., Any], direction: Direction, arrays: tuple, at: Any, role: str = "loss"
    ) -> None:
        if at is None and direction.manifold is None:
            raise DeclarationError("The point at which to differentiate is missing. Pass it as at=.")
        if at is not None and direction.manifold is not None:
            raise DeclarationError("Give the point once. This Direction has its own, so leave at= out.")
        if not arrays:
            raise InputError("The loss has no data. Pass at least one array with a row per sample.")
        self.autograd = optional_module("autograd", "autodiff")
        self.loss = loss
        self.role = role  # This is what messages call the function.
        self.name = getattr(loss, "__name__", "loss")
        self.direction = direction
        self.spaces = direction.tangent_spaces
        self.slices = consecutive_slices([space.layout.size for space in self.spaces])

        self._sources = arrays
        self._arrays = _align_arrays(arrays)
        self.count = len(self._arrays[0])
        self.row_labels = next((a.labels[0] for a in self._arrays if a.labels[0] is not None), None)

        if at is None:
            parts = [as_array(space.point) for space in self.spaces]
            labelled_parts = [space.labelled_point for space in self.spaces]
        else:
            point = _read_point(at, direction)
            parts = [point.value]
            labelled_parts = [point]
        self.labels: list[tuple] = []
        for part, labelled in zip(parts, labelled_parts):
            if labelled is None:
                self.labels.append((None,) * part.ndim)
            else:
                self.labels.append(labelled.labels)
        # For each axis of each part, the permutation into the order of the data's columns, or None.
        self._orders = [[_column_order(names, self._arrays) for names in axes] for axes in self.labels]
        self.point = np.concatenate([space.layout.flatten(part) for space, part in zip(self.spaces, parts)])

    def value(self, flat: Any, sample: list[Any], row: int) -> Any:
        """Return the loss of one sample at a flat point. The number of its `row` is for the error message."""
        parts = []
        for space, where, orders in zip(self.spaces, self.slices, self._orders):
            part = space.layout.restore(flat[where])
            for axis, order in enumerate(orders):
                if order is not None:
                    part = part[(slice(None),) * axis + (order,)]
            parts.append(part)
        value = self.loss(self.direction._list_if_product(parts), *sample)
        untraced = self.autograd.tracer.getval(value)
        if np.size(untraced) != 1 or np.iscomplexobj(untraced) or not np.isfinite(untraced).all():
            raise InputError(
                f"The {self.role} {self.name} returned {untraced!r:.60} at row {row}. "
                "It must return one finite real number for one sample."
            )
        return value

    def gradients(self, step: Array | float = 0.0) -> Array:
        """Return the gradient of each sample's loss as a row, at the point or at the end of a flat step."""

        def gradient_after_step(function: Callable[..., Any]) -> Callable[..., Any]:
            gradient = self.autograd.grad(function)
            return lambda point, *rest: gradient(point + step, *rest)

        return self.derivatives(gradient_after_step, self.point.shape)

    def derivatives(self, operator: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        """Return the derivative of each sample's loss, as an array of shape ``(count, *shape)``.

        The `operator` is autograd's ``grad`` or ``hessian``.
        """
        check_size((self.count, *shape), "The stack of derivatives")
        derivative = operator(self.value)
        result = np.empty((self.count, *shape))
        errors = []
        for arrays in self._data_in_each_dtype():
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

    def _data_in_each_dtype(self) -> Iterator[list[Array]]:
        """Yield the data arrays as floats, and then with each subset converted to indices, smallest first.

        Only arrays of whole numbers are converted. Integers overflow and refuse negative powers, so a loss
        gets them only where it fails on floats.
        """
        floats = [array.value for array in self._arrays]
        yield floats
        indices = [_as_index(source, value) for source, value in zip(self._sources, floats)]
        convertible = [(position, index) for position, index in enumerate(indices) if index is not None]
        for count in range(1, len(convertible) + 1):
            for converted in map(dict, itertools.combinations(convertible, count)):
                yield [converted.get(position, value) for position, value in enumerate(floats)]


class _BadIndex(InputError, IndexError):
    """A loss used something as an index that cannot serve as one."""


def _as_index(source: Any, value: Array) -> Array | None:
    """Return an array as integers or as a boolean mask, or None if it cannot serve as an index.

    `source` is the array as the user passed it, and `value` has its entries as floats.
    """
    if np.iscomplexobj(value) or (value != np.rint(value)).any() or np.abs(value).max() > _MAX_EXACT_INTEGER:
        return None
    if value.ndim > 1 and np.isin(value, (0, 1)).all():
        # A row of zeros and ones could be a mask or a list of positions. Only the user's dtype tells which.
        if tables.is_table(source):
            dtypes = tables.read(source, "").types
        else:
            dtypes = [np.asarray(source).dtype]
        kinds = {dtype.kind for dtype in dtypes}
        if kinds == {"b"}:
            return value.astype(bool)
        if not kinds <= {"i", "u"}:
            return None
    return value.astype(np.int64)


def _align_arrays(sources: tuple) -> list[Data]:
    """Check the data arrays, and give the axes that have the same labels one order.

    The rows follow the first array with labelled rows. Columns follow an earlier array with the same names.
    """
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


def _read_point(at: Any, direction: Direction) -> Data:
    """Return the argument ``at`` in the shape of the direction, and in the order of its labels."""
    point = stored_data(at, "at")
    if point.shape == (1, *direction.shape) and point.labels[-1] is not None:
        point = point[0]  # The point is one row of a data frame.
    if point.shape != direction.shape:
        raise DeclarationError(f"at has shape {point.shape}. Pass the direction's, {direction.shape}.")
    labelled = direction.tangent_spaces[0].labelled_point
    if labelled is not None:
        for axis in range(point.ndim):
            point = point.match(axis, labelled, axis)
    return point


def _column_order(names: Any, arrays: list[Data]) -> Any:
    """Return the permutation that puts an axis of the point in the order of the columns with its `names`.

    Return None if the axis stays as it is. Warn if it shares only some names with some columns, and has them
    in another order.
    """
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
        their error is estimated from their values, as for a plain array.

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
    (direction,) = as_directions([direction], "influences")
    losses = _SampleLosses(loss, direction, arrays, at)
    return _margin_of(losses, losses.gradients(), losses.row_labels, rtol)


def _margin_of(losses: _SampleLosses, gradients: Array, row_labels: Any, rtol: float | None) -> Margin:
    """Return the margin whose influences are these flat rows, in the direction of the `losses`."""
    parts = []
    for space, where, labels in zip(losses.spaces, losses.slices, losses.labels):
        part = data(space.layout.restore(gradients[:, where]), "the influence", rtol=rtol)
        operand = Operand(with_labels(part, (row_labels, *labels)), has_known_error=rtol is not None)
        parts.append(Influence((Summand((operand,)),)))
    return inner(losses.direction, losses.direction._list_if_product(parts))


def score_weighted_margin(
    loss: Callable[..., float],
    predictor: Callable[..., float],
    direction: Direction,
    *arrays: ArrayLike,
    at: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> tuple[Margin, Scores]:
    """Differentiate each sample's loss in its predictor, for a score-weighted depth.

    Parameters
    ----------
    loss, direction, *arrays, at
        As for `depthmodel.influences`.
    predictor : callable
        ``predictor(point, *sample)``, the one number through which the loss depends on the point.
    weights : array_like, optional
        Case weights.

    Returns
    -------
    margin : Margin
        The gradient of each row's predictor, times the sign of its score.
    scores : Scores
        The ``weights`` for `depthmodel.Depth`.

    Raises
    ------
    DeclarationError
        If a loss does not go through its predictor, or a predictor has a gradient of zero.

    Examples
    --------
    >>> def predictor(beta, x, y):
    ...     return beta @ x
    >>> def loss(beta, x, y):
    ...     return (beta @ x - y) ** 2 / 2
    >>> X, y = [[1, 0], [1, 2]], [3, 1]
    >>> _, scores = dm.toolkit.score_weighted_margin(loss, predictor, dm.Direction(2), X, y, at=[1, 1])
    >>> scores.signs.value, scores.weights.value.round(6)
    (array([-1.,  1.]), array([2., 2.]))
    """
    (direction,) = as_directions([direction], "score_weighted_margin")
    losses = _SampleLosses(loss, direction, arrays, at)
    predictors = _SampleLosses(predictor, direction, arrays, at, role="predictor")
    gradients = PredictorGradients(predictors.gradients()[:, None])
    if len(gradients.dependent):
        raise DeclarationError(
            f"The predictor of sample {gradients.dependent[0]} has a gradient of zero, so its score cannot "
            "be recovered. Drop that sample, or compute the scores and pass them to dm.Scores."
        )
    left, right = _one_sided_scores(losses, gradients)
    scores = Scores(with_labels(stored_data(left), (losses.row_labels,)), right, weights=weights)
    rows = scores.signs.value[:, None] * gradients.values[scores.samples, 0]
    return _margin_of(losses, rows, scores.signs.labels[0], rtol=None), scores


def _one_sided_scores(losses: _SampleLosses, gradients: PredictorGradients) -> tuple[Array, Array]:
    """Return the scores from the left and from the right, which differ only on a kink of the loss.

    On a kink, automatic differentiation gives an arbitrary slope. So the scores are also taken after a tiny
    random step each way.
    """
    samples = np.arange(losses.count)
    sizes = np.abs(losses.point)
    sizes[sizes == 0] = sizes.max() or 1
    step = _KINK_STEP * sizes * np.random.default_rng(0).normal(size=len(sizes))

    def scores_after(factor: float) -> Array:
        return gradients.scores(losses.gradients(factor * step), samples)[:, 0]

    scores = scores_after(0)
    ahead = scores_after(1)
    behind = scores_after(-1)
    is_kink = has_jump(behind, ahead, lambda factor: (scores_after(-factor), scores_after(factor)))
    is_rising = gradients.values[:, 0] @ step > 0
    left = np.where(is_rising, behind, ahead)
    right = np.where(is_rising, ahead, behind)
    return np.where(is_kink, left, scores), np.where(is_kink, right, scores)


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
    check_order_two_size(direction, arrays[0] if arrays else ())
    losses = _SampleLosses(loss, direction, arrays, at)
    size = len(losses.point)
    check_size((losses.count, size, size), "The stack of Hessians", MAX_HESSIAN_ENTRIES)
    gradients = losses.derivatives(losses.autograd.grad, (size,))
    hessians = losses.derivatives(losses.autograd.hessian, (size, size))
    # The Hessians have their entries in the order of the point, so the direction must keep that order.
    direction._label_entries(losses.labels[0], "at")
    spaces = direction.tangent_spaces
    row_labels = losses.row_labels

    def along_geodesic(value: Array) -> Array | Data:
        parts = split_value(direction, value)
        velocity = np.concatenate(parts)
        acceleration = np.concatenate([space.acceleration(part) for space, part in zip(spaces, parts)])
        return with_row_labels(hessians @ velocity @ velocity + gradients @ acceleration, row_labels)

    return Curvature([direction], along_geodesic)

"""NumPy's ufuncs, comparisons and reductions for `Data`, built on its four basic operations."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ForwardRef, TypeAlias, cast

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from depthmodel.errors import InputError
from depthmodel.inputs import error_bounds as bounds
from depthmodel.inputs import tables
from depthmodel.inputs.arrays import Labels, position
from depthmodel.inputs.stored_values import repeated_as_stored
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.tolerances import EPSILON

if TYPE_CHECKING:
    from depthmodel.inputs.data import Data
else:
    Data = ForwardRef("data.Data", module="depthmodel.inputs")

Axes: TypeAlias = int | tuple[int, ...] | None
Values: TypeAlias = Data | Array

# The ufuncs that can be written with other operations.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "negative": operator.neg,
    "positive": lambda x: x,
    "absolute": repeated_as_stored(lambda x: replace(x, value=np.abs(x.value), rtol=x.rtol + EPSILON)),
    "fabs": abs,
    "conjugate": lambda x: replace(x, value=x.value.conj()),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "tan": lambda x: np.sin(x) / np.cos(x),
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
}
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
# What an array offers that leaves arithmetic behind. It is taken from `value`.
_PLAIN = {"all", "any", "argmax", "argmin", "argsort", "astype", "copy", "dot", "dtype", "flatten", "imag"}
_PLAIN |= {"item", "nonzero", "ravel", "real", "round", "size", "squeeze", "tolist"}


def _comparison(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda self, other: ufunc(self, other) if _is_array_like(other) else NotImplemented


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the method of a binary operator, and that of its reflection."""
    return lambda self, other: ufunc(self, other), lambda self, other: ufunc(other, self)


def _is_array_like(value: Any) -> bool:
    if hasattr(value, "is_affine") or getattr(type(value), "__array_ufunc__", True) is None:
        return False
    is_number = isinstance(value, numbers.Number | list | tuple)
    return is_number or hasattr(value, "__array__") or tables.is_table(value)


class _OnClassOnly:
    """A method that instances show as None.

    NumPy looks ``__array_ufunc__`` up on the class. A masked array looks at the instance, and hands
    ``masked + data`` over only if it finds None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self.method if instance is None else None


class NumPyFunctions:
    """The part of `Data` that makes it behave as an array does."""

    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(_comparison, _COMPARISONS)  # type: ignore[assignment]
    __pow__, __rpow__ = _operators(np.power)
    __floordiv__, __rfloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__ = _operators(np.remainder)
    __hash__ = object.__hash__

    @_OnClassOnly
    def __array_ufunc__(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if not all(map(_is_array_like, inputs)) or any(map(_is_tracked, options.get("out", ()))):
            return NotImplemented
        if method == "reduce" and name in _REDUCTIONS and inputs[0] is self:
            return getattr(self, _REDUCTIONS[name])(**{"axis": 0, **options})
        if method != "__call__" or options.keys() - {"out"} or ufunc.nout > 1:
            return getattr(ufunc, method)(*map(np.asarray, inputs), **options)
        if options:
            # As in ``array += data``: the array can hold the numbers, but not their error.
            np.copyto(options["out"][0], np.asarray(ufunc(*inputs)))
            return options["out"][0]
        if name not in _COMPOSED and not all(map(_is_finite, inputs)):  # as in ``data < np.inf``
            return ufunc(*map(np.asarray, inputs))
        if ufunc in _COMPARISONS:
            return ufunc((self._of(inputs[0]) - inputs[1]).value, 0)
        operands = [self._of(source) for source in inputs]
        return _COMPOSED[name](*operands) if name in _COMPOSED else _applied(ufunc, *operands)

    def __pos__(self: Any) -> Any:
        return self

    def __abs__(self: Any) -> Any:
        return np.absolute(self)

    def __bool__(self: Any) -> bool:
        return bool(len(self) if self.ndim else self.value)

    def __float__(self: Any) -> float:
        return float(self.value)

    def __int__(self: Any) -> int:
        return int(self.value)

    def __complex__(self: Any) -> complex:
        return complex(self.value)

    def __round__(self: Any, digits: int | None = None) -> Any:
        return round(float(self), digits)

    def __format__(self: Any, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    def __str__(self: Any) -> str:
        return repr(self) if self.ndim else str(self.value)

    def __getattr__(self: Any, name: str) -> Any:
        if name not in _PLAIN:
            raise AttributeError(f"Data has no attribute {name!r}. Its .value is a plain array.")
        return getattr(self.value, name)

    def sum(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Sum over some axes, by default all. With NumPy's other `options` the result is a plain array."""
        return _reduced(self, np.sum, bounds.total, axis, keepdims, options)

    def prod(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Multiply, with the arguments of `sum`."""
        return _reduced(self, np.prod, bounds.product, axis, keepdims, options)

    def max(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Take the maximum, with the arguments of `sum`."""
        return _reduced(self, np.max, partial(bounds.extreme, np.max), axis, keepdims, options)

    def min(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Take the minimum, with the arguments of `sum`."""
        return _reduced(self, np.min, partial(bounds.extreme, np.min), axis, keepdims, options)

    def mean(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Average, with the arguments of `sum`."""
        if _are_given(options):
            return self.value.mean(axis, keepdims=keepdims, **options)
        total = self.sum(axis, keepdims=keepdims)
        return _divided(total, self.size // total.size)

    def var(self, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False, **options: object) -> Values:
        """Take the variance, with the arguments of `sum` and NumPy's `ddof`."""
        if _are_given(options):
            return self.value.var(axis, ddof=ddof, keepdims=keepdims, **options)
        deviations = operator.sub(self, self.mean(axis, keepdims=True))
        total = np.square(abs(deviations)).sum(axis, keepdims=keepdims)
        return _divided(total, self.size // total.size - ddof)

    def std(self, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False, **options: object) -> Values:
        """Take the standard deviation, with the arguments of `var`."""
        if _are_given(options):
            return self.value.std(axis, ddof=ddof, keepdims=keepdims, **options)
        return np.sqrt(self.var(axis, ddof=ddof, keepdims=keepdims))

    @repeated_as_stored
    def cumsum(self, axis: int | None = None, **options: object) -> Values:
        """Take the running sums along an axis, by default of all entries."""
        if _are_given(options):
            return self.value.cumsum(axis, **options)
        labels = (None,) if axis is None else self.labels
        return _result(self, "cumsum", *bounds.running_total(self.value, self.error, axis), labels)

    def clip(self, min: ArrayLike | None = None, max: ArrayLike | None = None, **options: object) -> Values:
        """Keep the entries between `min` and `max`, either of which may be None or infinite."""
        low, high, result = cast(tuple[Any, Any, Any], (min, max, self))
        if _are_given(options) or not all(_is_finite(end) for end in (low, high) if np.ndim(end)):
            return self.value.clip(low, high, **options)
        if low is not None and (_is_finite(low) or low != -np.inf):
            result = np.maximum(result, low)
        if high is not None and (_is_finite(high) or high != np.inf):
            result = np.minimum(result, high)
        return result


@repeated_as_stored
def _applied(ufunc: np.ufunc, *operands: Any) -> Any:
    """Apply a ufunc. Where `bounds` cannot bound its error, the result is a plain array."""
    name, first, labels = ufunc.__name__, operands[0], operands[0].labels
    if len(operands) == 2:
        second, labels = first._broadcast(operands[1])
        operands = first, second
    values, errors = [np.asarray(x.value) for x in operands], [np.asarray(x.error) for x in operands]
    if any(map(np.iscomplexobj, values)):
        return ufunc(*values)
    with np.errstate(all="ignore"):
        if name not in bounds.UFUNCS:
            return ufunc(*values)
        value, error = bounds.UFUNCS[name](ufunc, values, errors)
    return _result(first, name, value, error, labels)


@repeated_as_stored
def _reduced(array: Any, plain: Callable, bound: Callable, axis: Axes, keepdims: bool, options: dict) -> Any:
    if _are_given(options):
        return plain(array.value, axis, keepdims=keepdims, **options)
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    value, error = bound(np.asarray(array.value), np.asarray(array.error), axes)
    if keepdims:
        value, error = np.expand_dims(value, axes), np.expand_dims(error, axes)
        labels = tuple(None if i in axes else names for i, names in enumerate(array.labels))
    else:
        labels = tuple(names for i, names in enumerate(array.labels) if i not in axes)
    return _result(array, plain.__name__, value, error, labels)


@repeated_as_stored
def _divided(total: Any, count: float) -> Any:
    """Divide as NumPy's mean does, to the last digit."""
    if count <= 0:
        raise InputError(f"{total.name} has too few entries to average. Pass more, or lower ddof.")
    return replace(total, value=total.value / count, rtol=total.rtol + EPSILON, atol=total.atol / count)


def _result(source: Any, operation: str, value: Array, error: Array, labels: Labels) -> Any:
    is_finite = np.isfinite(value) & np.isfinite(error)
    if not is_finite.all():
        where = position(tuple(np.argwhere(~is_finite)[0]), labels)
        raise InputError(
            f"The {operation} of {source.name} is not finite{where}, or may not be within its error. "
            "Keep the values inside the function's domain."
        )
    # The error is itself a difference of the function's rounded values.
    error = error * (1 + 2 * bounds.FUNCTION_RTOL)
    return replace(source, value=np.asarray(value), rtol=bounds.FUNCTION_RTOL, atol=error, labels=labels)


def _are_given(options: dict[str, Any]) -> bool:
    return any(value is not None for value in options.values())


def _is_tracked(value: Any) -> bool:
    return isinstance(value, NumPyFunctions)


def _is_finite(source: Any) -> bool:
    """Tell whether a plain operand is finite. Any other is checked when it becomes `Data`."""
    return _is_tracked(source) or tables.is_table(source) or bool(np.isfinite(source).all())

"""NumPy's ufuncs, comparisons and reductions for `Data`.

`NumPyFunctions` is the base class of `Data`. It lets a user write a notion with ``np.exp(x)`` or
``x.mean(axis=0)``, and keep the labels and the error bound. A ufunc is handled in one of three ways:

- It is written with other operations of `Data`, as ``square`` is with a product.
- Its error is bounded by a formula in `error_bounds`, as for monotone functions.
- Otherwise it is applied to the plain numbers, and its result is a plain array.

A comparison looks at the sign of the difference, so numbers that differ by less than their errors are equal.

`stored_values` explains the decorator `repeated_as_stored`.
"""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ForwardRef, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from depthmodel.errors import InputError
from depthmodel.inputs import error_bounds, tables
from depthmodel.inputs.arrays import Labels, position
from depthmodel.inputs.stored_values import repeated_as_stored
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.tolerances import EPSILON

if TYPE_CHECKING:
    from depthmodel.inputs.data import Data
else:
    # The module of `Data` imports this one, so the annotations below refer to that class by name.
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
    "conjugate": repeated_as_stored(lambda x: replace(x, value=x.value.conj())),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "tan": lambda x: np.sin(x) / np.cos(x),
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
}
# The comparisons, in the order of the operators < <= > >= == !=.
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
# For each of these ufuncs, the method of `Data` that does what its ``reduce`` does.
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
# These attributes of an array are looked up on `value`, so what they give has no labels and no error bound.
_PLAIN_ATTRIBUTES = {
    *("all", "any", "argmax", "argmin", "argsort", "astype", "copy", "dot", "dtype", "flatten"),
    *("imag", "item", "nonzero", "ravel", "real", "round", "size", "squeeze", "tolist"),
}


def _comparison_method(ufunc: np.ufunc) -> Callable[..., Any]:
    """Return the method of a comparison operator, which leaves symbolic objects to their own classes."""

    def compare(self: Any, other: Any) -> Any:
        if not _is_array_like(other):
            return NotImplemented
        return ufunc(self, other)

    return compare


def _operator_methods(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the method of a binary operator, and the method of its reflection."""
    return lambda self, other: ufunc(self, other), lambda self, other: ufunc(other, self)


def _is_array_like(value: Any) -> bool:
    """Tell whether a value holds numbers. A CVXPY expression, or an object that refuses ufuncs, does not."""
    if hasattr(value, "is_affine") or getattr(type(value), "__array_ufunc__", True) is None:
        return False
    if isinstance(value, numbers.Number | list | tuple):
        return True
    return hasattr(value, "__array__") or tables.is_table(value)


class _OnClassOnly:
    """Decorates a method so that it is found on the class, but reads as None on an instance.

    NumPy looks ``__array_ufunc__`` up on the class. A masked array looks at the instance, and hands
    ``masked + data`` over only if it finds None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self.method if instance is None else None


class NumPyFunctions:
    """The part of `Data` that makes it behave as an array does."""

    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(_comparison_method, _COMPARISONS)  # type: ignore[assignment]
    __pow__, __rpow__ = _operator_methods(np.power)
    __floordiv__, __rfloordiv__ = _operator_methods(np.floor_divide)
    __mod__, __rmod__ = _operator_methods(np.remainder)
    __hash__ = object.__hash__

    @_OnClassOnly
    def __array_ufunc__(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply a ufunc of which some input is `Data`. NumPy calls this in place of the ufunc."""
        name = ufunc.__name__
        if not all(map(_is_array_like, inputs)) or any(map(_is_data, options.get("out", ()))):
            return NotImplemented
        if method == "reduce" and name in _REDUCTIONS and inputs[0] is self:
            return getattr(self, _REDUCTIONS[name])(**{"axis": 0, **options})
        if method != "__call__" or options.keys() - {"out"} or ufunc.nout > 1:
            return getattr(ufunc, method)(*map(np.asarray, inputs), **options)
        if options:
            # The only option is ``out``, as in ``array += data``. The array cannot hold the error bound.
            np.copyto(options["out"][0], np.asarray(ufunc(*inputs)))
            return options["out"][0]
        if name not in _COMPOSED and not all(map(_is_finite, inputs)):
            # `Data` cannot hold an infinite operand, such as that of ``data < np.inf``.
            return ufunc(*map(np.asarray, inputs))
        if ufunc in _COMPARISONS:
            difference = self._as_data(inputs[0]) - inputs[1]
            return ufunc(difference.value, 0)
        operands = [self._as_data(source) for source in inputs]
        if name in _COMPOSED:
            return _COMPOSED[name](*operands)
        return _apply_ufunc(ufunc, *operands)

    def __pos__(self: Any) -> Any:
        return self

    def __abs__(self: Any) -> Any:
        return np.absolute(self)

    def __bool__(self: Any) -> bool:
        if self.ndim:
            return len(self) > 0
        return bool(self.value)

    def __float__(self: Any) -> float:
        return float(self.value)

    def __int__(self: Any) -> int:
        return int(self.value)

    def __complex__(self: Any) -> complex:
        return complex(self.value)

    def __round__(self: Any, digits: int | None = None) -> Any:
        return round(float(self), digits)

    def __format__(self: Any, specification: str) -> str:
        if specification:
            return format(self.value, specification)
        return str(self)

    def __str__(self: Any) -> str:
        if self.ndim:
            return repr(self)
        return str(self.value)

    def __getattr__(self: Any, name: str) -> Any:
        if name not in _PLAIN_ATTRIBUTES:
            raise AttributeError(f"Data has no attribute {name!r}. Its .value is a plain array.")
        return getattr(self.value, name)

    def sum(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Sum over some axes, by default all. With NumPy's other `options` the result is a plain array."""
        return _reduce(self, np.sum, error_bounds.bounded_sum, axis, keepdims, options)

    def prod(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Take the product. The arguments are those of `sum`."""
        return _reduce(self, np.prod, error_bounds.bounded_product, axis, keepdims, options)

    def max(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Take the maximum. The arguments are those of `sum`."""
        return _reduce(self, np.max, partial(error_bounds.bounded_extreme, np.max), axis, keepdims, options)

    def min(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Take the minimum. The arguments are those of `sum`."""
        return _reduce(self, np.min, partial(error_bounds.bounded_extreme, np.min), axis, keepdims, options)

    def mean(self, axis: Axes = None, *, keepdims: bool = False, **options: object) -> Values:
        """Take the mean. The arguments are those of `sum`."""
        if _are_given(options):
            return self.value.mean(axis, keepdims=keepdims, **options)
        total = self.sum(axis, keepdims=keepdims)
        return _divide_by_count(total, self.size // total.size)

    def var(self, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False, **options: object) -> Values:
        """Take the variance. The arguments are those of `sum`, and NumPy's `ddof`."""
        if _are_given(options):
            return self.value.var(axis, ddof=ddof, keepdims=keepdims, **options)
        deviations = operator.sub(self, self.mean(axis, keepdims=True))
        total = np.square(abs(deviations)).sum(axis, keepdims=keepdims)
        return _divide_by_count(total, self.size // total.size - ddof)

    def std(self, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False, **options: object) -> Values:
        """Take the standard deviation. The arguments are those of `var`."""
        if _are_given(options):
            return self.value.std(axis, ddof=ddof, keepdims=keepdims, **options)
        return np.sqrt(self.var(axis, ddof=ddof, keepdims=keepdims))

    @repeated_as_stored
    def cumsum(self, axis: int | None = None, **options: object) -> Values:
        """Take the running sums along an axis, by default of all entries."""
        if _are_given(options):
            return self.value.cumsum(axis, **options)
        labels = (None,) if axis is None else self.labels
        value, error = error_bounds.bounded_cumsum(self.value, self.error, axis)
        return _as_result(self, "cumsum", value, error, labels)

    def clip(self, min: ArrayLike | None = None, max: ArrayLike | None = None, **options: object) -> Values:
        """Keep the entries between `min` and `max`, either of which may be None or infinite."""
        low: Any = min
        high: Any = max
        result: Any = self
        if _are_given(options) or not all(_is_finite(limit) for limit in (low, high) if np.ndim(limit)):
            return result.value.clip(low, high, **options)
        if low is not None and (_is_finite(low) or low != -np.inf):
            result = np.maximum(result, low)
        if high is not None and (_is_finite(high) or high != np.inf):
            result = np.minimum(result, high)
        return result


@repeated_as_stored
def _apply_ufunc(ufunc: np.ufunc, *operands: Any) -> Any:
    """Apply a ufunc to `Data`. If `error_bounds` has no formula for it, the result is a plain array."""
    name = ufunc.__name__
    first = operands[0]
    labels = first.labels
    if len(operands) == 2:
        second, labels = first._align(operands[1])
        operands = first, second
    values = [np.asarray(operand.value) for operand in operands]
    errors = [np.asarray(operand.error) for operand in operands]
    if any(map(np.iscomplexobj, values)):
        return ufunc(*values)
    with np.errstate(all="ignore"):
        if name not in error_bounds.BOUNDED_UFUNCS:
            return ufunc(*values)
        value, error = error_bounds.BOUNDED_UFUNCS[name](ufunc, values, errors)
    return _as_result(first, name, value, error, labels)


@repeated_as_stored
def _reduce(array: Any, plain: Callable, bounded: Callable, axis: Axes, keepdims: bool, options: dict) -> Any:
    """Reduce `Data` by a `bounded` function of `error_bounds`, or with `options` by NumPy's `plain` one."""
    if _are_given(options):
        return plain(array.value, axis, keepdims=keepdims, **options)
    if axis is None:
        axes = tuple(range(array.ndim))
    else:
        axes = normalize_axis_tuple(axis, array.ndim)
    value, error = bounded(np.asarray(array.value), np.asarray(array.error), axes)
    if keepdims:
        value = np.expand_dims(value, axes)
        error = np.expand_dims(error, axes)
        labels = tuple(None if i in axes else names for i, names in enumerate(array.labels))
    else:
        labels = tuple(names for i, names in enumerate(array.labels) if i not in axes)
    return _as_result(array, plain.__name__, value, error, labels)


@repeated_as_stored
def _divide_by_count(total: Any, count: float) -> Any:
    """Divide a sum as NumPy's mean does. The quotient of `Data` uses a reciprocal, and rounds differently."""
    if count <= 0:
        raise InputError(f"{total.name} has too few entries to average. Pass more, or lower ddof.")
    return replace(total, value=total.value / count, rtol=total.rtol + EPSILON, atol=total.atol / count)


def _as_result(source: Any, operation: str, value: Array, error: Array, labels: Labels) -> Any:
    """Wrap the result of an operation on `source` as `Data`, or raise if it or its error is not finite."""
    is_finite = np.isfinite(value) & np.isfinite(error)
    if not is_finite.all():
        where = position(tuple(np.argwhere(~is_finite)[0]), labels)
        raise InputError(
            f"The {operation} of {source.name} is not finite{where}, or may not be finite given the rounding "
            "error of the values. Keep the values inside the function's domain."
        )
    rtol = error_bounds.FUNCTION_RTOL
    # The error is itself a difference of two rounded values of the function.
    error = error * (1 + 2 * rtol)
    return replace(source, value=np.asarray(value), rtol=rtol, atol=error, labels=labels)


def _are_given(options: dict[str, Any]) -> bool:
    """Tell whether any option is set. NumPy's functions pass on those that are not as None."""
    return any(value is not None for value in options.values())


def _is_data(value: Any) -> bool:
    return isinstance(value, NumPyFunctions)


def _is_finite(source: Any) -> bool:
    """Tell whether a plain operand is finite. `Data` always is, and a table is checked when it is read."""
    return _is_data(source) or tables.is_table(source) or bool(np.isfinite(source).all())

"""`Data`, an array that carries its labels and a bound on its rounding error, and `data`, which makes one.

A sample counts unless its margin is negative by more than its error, so ties must survive the arithmetic
that turns data into influences. In floating point they do not: ``0.1 + 0.2 - 0.3`` is not zero. `Data` does
a running error analysis. Each entry is within ``rtol * abs(value) + atol`` of the number that was meant, each
operation computes such a bound for its result, and a sum that is zero up to its bound becomes exactly zero.

A *fill value* is a huge number, such as 1e20, that a data file uses in place of a missing value. It is taken
as data, but its rounding error must not hide the ordinary entries beside it.

`data` may guess that some entries differ only by earlier rounding, and merge them. `stored_values` keeps the
numbers without that guess.

This module has the four basic operations and indexing, and `numpy_functions` has the rest. See "Ties" on the
manual's page "Guarantees and limits".
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import Converted, Labels, convert, nonzero_median
from depthmodel.inputs.labels import after_indexing, order_of, take_labels
from depthmodel.inputs.numpy_functions import NumPyFunctions
from depthmodel.inputs.options import number
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL, has_tiny_entry, merge_rounded, rounded_zeros
from depthmodel.inputs.stored_values import as_stored, record_guess, repeated_as_stored
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.tolerances import EPSILON, TINY

# The relative error of a stored float64, which is a few operations away from the number that was meant.
STORED_RTOL = 2 * EPSILON
# The error that a matrix product adds, relative to the summed sizes of its terms. One factor is usually an
# estimate, and this also covers the rounding of the linear solve that gave it.
PRODUCT_RTOL = 16 * EPSILON
# The absolute error of a fill value is larger than this, so a sum with smaller errors need not look for one.
_MIN_FILL_VALUE_ERROR = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Data(NumPyFunctions):
    """An array with labels and an error bound, made by `data`.

    It supports ``+ - * / ** @``, comparisons, indexing, ``.T``, NumPy's common ufuncs, and reductions
    such as `sum` and `mean`. Arithmetic matches labels by name and carries the bound along. A sum that
    is zero up to that bound becomes exactly zero, and numbers that differ by less than their bounds
    compare as equal. Other NumPy functions return plain arrays, without labels or a bound.

    Parameters
    ----------
    value : ndarray
        The numbers.
    rtol : float
    atol : float or ndarray
        Each entry is within ``rtol * abs(value) + atol`` of the number that was meant.
    labels : tuple
        The labels of each axis: a pandas index, a tuple of names for the columns of other frames, or None.
    name : str
        What messages call the array.

    Examples
    --------
    >>> x = dm.Data(np.array([1.0, 2.0]), rtol=0.0, atol=0.1, labels=(None,), name="x")
    >>> (x - 1.05).value, (2 * x).error.round(2)
    (array([0.  , 0.95]), array([0.2, 0.2]))
    """

    value: Array
    rtol: float
    atol: Array | float
    labels: Labels
    name: str
    # If the value rests on a guess about rounding, this is the array without it. See `stored_values`.
    _stored: Data | None = field(default=None, init=False)

    # This makes pandas hand `frame + data` over to this class.
    __pandas_priority__ = 5000

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `value`."""
        return self.value.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self.value.ndim

    @property
    def error(self) -> Array:
        """The error bound of each entry."""
        return self.rtol * np.abs(self.value) + self.atol

    @property
    def T(self) -> Data:
        """The transpose."""
        return self._rearrange(np.transpose, self.labels[::-1])

    @repeated_as_stored
    def reshape(self, *shape: int | Sequence[int]) -> Data:
        """Reshape in C order. Row labels are kept if the number of rows is."""
        requested: Any = shape[0] if len(shape) == 1 else shape
        new_shape = self.value.reshape(requested).shape
        labels: Labels = (None,) * len(new_shape)
        if new_shape[:1] == self.shape[:1]:
            labels = self.labels[:1] + labels[1:]
        if new_shape == self.shape:
            # `_rearrange` would expand an error that is stored once for each column to the full shape.
            return Data(self.value, self.rtol, self.atol, labels, self.name)
        return self._rearrange(lambda array: array.reshape(new_shape), labels)

    def match(self, axis: int, other: Data, other_axis: int) -> Data:
        """Return this array with `axis` in the order of the labels on `other_axis` of `other`.

        The order is unchanged unless both axes have labels. Unequal sizes or labels raise `InputError`.
        """
        size = self.shape[axis]
        other_size = other.shape[other_axis]
        if size != other_size:
            raise InputError(
                f"{self.name} has {size} {self._axis_name(axis)}, but {other.name} has {other_size} "
                f"{other._axis_name(other_axis)}. Make these sizes equal."
            )
        other_labels = other.labels[other_axis]
        order = order_of(self.labels[axis], other_labels, f"{self.name} and {other.name}")
        if order is None:
            return self
        labels = list(self.labels)
        labels[axis] = other_labels
        return self._rearrange(lambda array: array.take(order, axis), tuple(labels))

    def __len__(self) -> int:
        return len(self.value)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Data({self.name}, shape={self.shape})"

    def __iter__(self) -> Iterator[Data]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key: Any) -> Data:
        if isinstance(key, str):
            if self.labels[-1] is None or key not in self.labels[-1]:
                raise KeyError(f"{self.name} has no column {key!r}.")
            key = (..., list(self.labels[-1]).index(key))
        labels = after_indexing(self.labels, key, np.ndim(self.value[key]))
        return self._rearrange(lambda array: np.asarray(array[key]), labels)

    @repeated_as_stored
    def __neg__(self) -> Data:
        return replace(self, value=-self.value)

    def __add__(self, other: ArrayLike | cp.Expression) -> Data | cp.Expression:
        if _is_numeric(other):
            return self._sum(data(other), np.add)
        if isinstance(other, cp.Expression):
            return operator.add(other, self.value)
        return operator.add(other, self)

    def __sub__(self, other: ArrayLike | cp.Expression) -> Data | cp.Expression:
        if not _is_numeric(other):
            return -(-self + other)
        other = data(other)
        left = _with_rounded_zeros_restored(self, other)
        right = _with_rounded_zeros_restored(other, self)
        return left._sum(right, np.subtract)

    def __radd__(self, other: ArrayLike) -> Data:
        return data(other) + self

    def __rsub__(self, other: ArrayLike) -> Data:
        return data(other) - self

    def __mul__(self, other: ArrayLike) -> Data:
        if not _is_numeric(other):
            return NotImplemented
        return self._product(data(other))

    @repeated_as_stored
    def _product(self, other: Data) -> Data:
        """Multiply entry by entry. Each factor's `atol` is scaled by the largest that the other may be."""
        other, labels = self._align(other)
        atol: Array | float = 0.0
        for a, b in ((self, other), (other, self)):
            if np.any(a.atol):
                atol = atol + a.atol * ((1 + b.rtol) * np.abs(b.value) + b.atol)
        rtol = self.rtol + other.rtol + self.rtol * other.rtol + EPSILON
        return Data(self.value * other.value, rtol, atol, labels, self.name)

    __rmul__ = __mul__

    def __truediv__(self, other: ArrayLike) -> Data:
        if not _is_numeric(other):
            return NotImplemented
        return self._quotient(data(other))

    @repeated_as_stored
    def _quotient(self, other: Data) -> Data:
        """Divide entry by entry, as a product with the reciprocal of the divisor."""
        size = np.abs(other.value)
        least_size = size - other.error
        if (least_size <= 0).any():
            raise InputError(f"{self.name} is divided by zero, up to rounding. Check the divisor.")
        # If b is off by e, then 1 / b is off by at most e / (|b| * (|b| - e)).
        rtol = other.rtol / (1 - other.rtol)
        atol: Array | float = 0.0
        if np.any(other.atol):
            atol = other.atol / least_size / size * (1 + rtol)
        return self * replace(other, value=1 / other.value, rtol=rtol + EPSILON, atol=atol)

    def __rtruediv__(self, other: ArrayLike) -> Data:
        return data(other) / self

    def __matmul__(self, other: ArrayLike | cp.Expression) -> Data | cp.Expression:
        if isinstance(other, cp.Expression):
            return self.value @ other
        return self._matrix_product(data(other))

    @repeated_as_stored
    def _matrix_product(self, other: Data) -> Data:
        """Multiply as matrices. The terms can cancel, so the whole error of the result is absolute."""
        other = other.match(max(other.ndim - 2, 0), self, -1)
        are_both_batches = self.ndim == other.ndim > 2 and len(self) == len(other)
        if are_both_batches:
            other = other.match(0, self, 0)
        left_sizes = np.abs(self.value)
        right_sizes = np.abs(other.value)
        atol = (self.rtol + other.rtol + PRODUCT_RTOL) * (left_sizes @ right_sizes)
        if np.count_nonzero(self.atol):
            atol = atol + np.broadcast_to(self.atol, self.shape) @ right_sizes
        if np.count_nonzero(other.atol):
            atol = atol + left_sizes @ np.broadcast_to(other.atol, other.shape)
        value = np.asarray(self.value @ other.value)
        labels = self.labels[:-1] + other.labels[1:]
        if other.ndim > 2:
            # The result holds several matrices, and only the axis that numbers them keeps its labels.
            stack = self if are_both_batches or self.ndim > other.ndim else other
            labels = (None,) * value.ndim
            if len(stack) == len(value):
                labels = stack.labels[:1] + labels[1:]
        return Data(value, 0.0, atol, labels, self.name)._zero_entries_within_error()

    def __rmatmul__(self, other: ArrayLike) -> Data:
        return data(other) @ self

    @repeated_as_stored
    def _sum(self, other: Data, operation: np.ufunc) -> Data:
        """Add or subtract, as `operation` says, and set the results that may be zero to zero."""
        other, labels = self._align(other)
        # The operand with more entries is called large. Since |large| <= |result| + |small|, its relative
        # error can stay relative, and the absolute error needs no array of its shape.
        large = self
        small = other
        if large.value.size < small.value.size:
            large, small = small, large
        atol = (large.rtol + small.rtol) * np.abs(small.value) + large.atol + small.atol
        value = np.asarray(operation(self.value, other.value, order="C"))
        may_have_fill_value = np.maximum.reduce(atol, axis=None, initial=0) > _MIN_FILL_VALUE_ERROR
        if may_have_fill_value and not (np.any(large.atol) or np.any(small.atol)):
            # A fill value less itself is exactly zero. Its rounding would hide the rest of the row.
            # A number is taken for a fill value if the rounding of a computation with it would exceed 1.
            is_fill_value = np.abs(small.value) > 1 / COMPUTED_RTOL
            atol = np.where(is_fill_value & (value == 0), 0.0, atol)
        return Data(value, large.rtol + EPSILON, atol, labels, large.name)._zero_entries_within_error()

    @staticmethod
    def _as_data(source: ArrayLike) -> Data:
        """Call `data` on behalf of the base class, whose module cannot import it."""
        return data(source)

    def _zero_entries_within_error(self) -> Data:
        """Set each entry that is within `atol` of zero to zero, in place, and return this array."""
        value = self.value
        if not np.isfinite(value).all():
            raise InputError(f"Arithmetic on {self.name} overflows. Express it in larger units.")
        if np.iscomplexobj(value):
            value[np.abs(value) <= self.atol] = 0
            return self
        # A comparison with the largest error is several times faster, and usually finds only exact zeros.
        largest_error = np.maximum.reduce(self.atol, axis=None, initial=0)
        is_near_zero = (value <= largest_error) & (value >= -largest_error)
        if np.count_nonzero(value[is_near_zero]):
            value[(value <= self.atol) & (value >= -self.atol)] = 0
        return self

    def _align(self, other: Data) -> tuple[Data, Labels]:
        """Return `other` in the order of this array's labels, and the labels of their broadcast result."""
        labels = list(self.labels if self.ndim >= other.ndim else other.labels)
        for axis in range(-min(self.ndim, other.ndim), 0):
            is_broadcast = (self.shape[axis] == 1) != (other.shape[axis] == 1)
            if not is_broadcast:
                other = other.match(axis, self, axis)
            # The result takes the labels of the first operand that has labels and the full length.
            length = max(self.shape[axis], other.shape[axis])
            choices = [array.labels[axis] for array in (self, other) if array.shape[axis] == length]
            labels[axis] = next((names for names in choices if names is not None), None)
        return other, tuple(labels)

    @repeated_as_stored
    def _rearrange(self, function: Callable, labels: Labels) -> Data:
        """Apply a function that only moves or selects entries to both the values and their errors."""
        atol = self.atol
        if np.ndim(atol):
            if np.shape(atol) != self.shape:
                atol = np.broadcast_to(atol, self.shape)
            atol = function(atol)
        return Data(function(self.value), self.rtol, atol, labels, self.name)

    def _axis_name(self, axis: int) -> str:
        if self.ndim == 1:
            return "entries"
        return "rows" if axis % self.ndim == 0 else "columns"


class LabelOrder:
    """Brings the axes of several arrays into one order, if they stand for the same thing, such as samples.

    The first labelled axis that is seen with some meaning sets the order for that meaning.
    """

    def __init__(self) -> None:
        self._first: dict[Hashable, tuple[Data, int]] = {}

    def match(self, array: Data, axis: int, meaning: Hashable = "samples") -> Data:
        """Return the array with `axis` in the order for `meaning`. An axis without labels stays as it is."""
        if array.labels[axis] is None:
            return array
        first_array, first_axis = self._first.setdefault(meaning, (array, axis))
        return array.match(axis, first_array, first_axis)

    @property
    def samples(self) -> Any:
        """The labels of the samples in their common order, or None if no array had any."""
        return self.labels_of("samples")

    def labels_of(self, meaning: Hashable) -> Any:
        """Return the labels for `meaning` in their common order, or None if no array had any."""
        if meaning not in self._first:
            return None
        array, axis = self._first[meaning]
        return array.labels[axis]


@repeated_as_stored
def with_labels(array: Data, labels: Labels, name: str | None = None) -> Data:
    """Return an array under other labels, and under another name if one is given."""
    return replace(array, labels=labels, name=name or array.name)


def take_rows(array: Data, rows: Array) -> Data:
    """Return the rows at some positions, which may repeat. Unlike indexing, this keeps their labels."""
    if np.array_equal(rows, np.arange(len(array))):
        return array
    return with_labels(array[rows], (take_labels(array.labels[0], rows), *array.labels[1:]))


def _with_rounded_zeros_restored(point: Data, rows: Data) -> Data:
    """Set the entries of a point that seem to be rounded zeros to zero, before it is compared with `rows`.

    A point alone cannot show whether a tiny entry is a rounded zero or is measured in small units, but the
    samples' columns can. Anything other than a vector with one entry for each column is returned unchanged.
    """
    is_point = point.ndim == 1 and rows.shape[1:] == point.shape
    if not (is_point and point.rtol and has_tiny_entry(point.value)):
        return point
    point = point.match(0, rows, 1)
    is_zero = rounded_zeros(point.value, rows.value)
    if not is_zero.any():
        return point
    errors = point.atol + is_zero * np.abs(point.value)
    return record_guess(point, replace(point, value=np.where(is_zero, 0, point.value), atol=errors))


def distances_from_median(columns: Data | Array) -> Array:
    """Return each entry's distance from its column's median, or 0 if that is within the errors."""
    value = np.asarray(columns)
    error = columns.error if isinstance(columns, Data) else STORED_RTOL * np.abs(value)
    distances = np.abs(value - np.median(value, axis=0))
    # The median has about the same error as an entry that is this near to it, hence the factor 2.
    return np.where(distances > 2 * error, distances, 0.0)


def central_row(rows: Data) -> int:
    """Return the position of the row that is nearest to the columns' medians, in units of their spreads."""
    distances = distances_from_median(rows)
    spreads = np.maximum(nonzero_median(distances), TINY)
    return int((distances / spreads).sum(axis=1).argmin())


def _is_numeric(value: Any) -> bool:
    """Tell whether a value is an array or a number, and not a symbolic object of CVXPY or the language."""
    return not hasattr(value, "is_affine") and not hasattr(value, "summands")


def data(
    source: ArrayLike,
    name: str = "the array",
    *,
    ndim: int | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
) -> Data:
    """Check an input, and track its labels and rounding error from here on.

    Influences computed from `Data` keep the ties that plain floating point would break.

    Entries of one column that seem to differ only by the rounding of an earlier computation get one value,
    so that ``np.cos(np.pi / 2)`` becomes 0, for example. A solve warns if that guess changes its count. Any
    `rtol`, or a positive `atol`, turns that off. Only ``rtol=0`` also keeps a tiny entry of a point from
    being read as zero when the point is subtracted from samples.

    Parameters
    ----------
    source : array_like
        A scalar, list, NumPy or masked array, sparse matrix, or pandas, polars, Arrow or xarray object.
    name : str
        What error messages call it.
    ndim : {0, 1, 2}, optional
        Require real numbers with this many axes. A vector becomes a one-column matrix, a single row
        or column becomes a vector, and a scalar becomes either.
    rtol : float, optional
        The relative error of each entry. By default 0 if all entries are whole and stored exactly,
        half a unit in the last place for float32 and float16, and 4.4e-16 otherwise. Each column of a
        frame has the default of its own type.
    atol : float
        The absolute error of each entry.

    Returns
    -------
    Data

    Raises
    ------
    InputError
        For missing or infinite values, text, empty input, or the wrong number of axes.

    Examples
    --------
    >>> dm.data([0.1, 0.2], "x", ndim=2)
    Data(x, shape=(2, 1))
    >>> (dm.data([0.1, 0.2]) + 0.2 - 0.3).value.round(2), 0.1 + 0.2 - 0.3
    (array([0. , 0.1]), 5.551115123125783e-17)
    """
    if rtol is not None or atol:
        result = _with_stated_error(source, name, rtol, atol)
    elif isinstance(source, Data):
        result = source
        if name != "the array":
            result = with_labels(source, source.labels, name)
    else:
        result = _with_rounded_entries_merged(convert(source, name), name)
    if ndim is None:
        return result
    return _with_ndim(result, ndim)


def stored_data(source: ArrayLike, name: str = "the array") -> Data:
    """Read an input as `data` does, but make no guess about its rounding."""
    if isinstance(source, Data):
        return as_stored(data(source, name))
    return _with_stored_error(convert(source, name), name)


def read_weights(source: ArrayLike) -> Data:
    """Read a vector of weights. A tiny weight is not taken for a rounded zero."""
    return _with_ndim(stored_data(source, "weights"), 1)


def read_sample_weights(source: ArrayLike) -> Data:
    """Read a vector of weights, and refuse it unless they are nonnegative and not all zero."""
    array = read_weights(source)
    negative_rows = np.flatnonzero(array.value < 0)
    if negative_rows.size:
        raise InputError(f"weights is negative at row {negative_rows[0]}. Pass nonnegative weights.")
    if not array.value.any():
        raise InputError("All weights are zero. Give at least one sample a positive weight.")
    return array


def _with_stated_error(source: ArrayLike, name: str, rtol: float | None, atol: float) -> Data:
    """Read an input with the `rtol` or `atol` that the user has stated. Without `rtol`, its default stays."""
    result = stored_data(source, name)
    was_data = isinstance(source, Data)
    # A frame that was just read holds the rounding of its coarser columns as an absolute error. That stays,
    # unless the user has stated the relative error.
    coarse_rounding: Array | float = 0.0
    if not was_data and rtol is None:
        coarse_rounding = result.atol
    if atol or not was_data:
        result = replace(result, atol=coarse_rounding + number(atol, "atol", at_least=0))
    if rtol is not None:
        result = replace(result, rtol=number(rtol, "rtol", at_least=0, below=1))
    return result


def _with_stored_error(converted: Converted, name: str) -> Data:
    """Give an array the error of the type that it was stored in."""
    value, labels, epsilon = converted
    if isinstance(epsilon, float):
        return Data(value, _stored_rtol(value, epsilon), 0.0, labels, name)
    # `Data` has one relative error for all entries, so columns of a coarser type get an absolute error.
    column_rtols = np.array([_stored_rtol(value[..., j], epsilon[j]) for j in range(len(epsilon))])
    rtol = min(float(column_rtols.max()), STORED_RTOL)
    atol: Array | float = 0.0
    if column_rtols.max() > rtol:
        atol = np.where(column_rtols > rtol, column_rtols, 0) * np.abs(value)
    return Data(value, rtol, atol, labels, name)


def _with_rounded_entries_merged(converted: Converted, name: str) -> Data:
    """Give an array its stored error, and merge the entries that seem to differ only by earlier rounding."""
    stored = _with_stored_error(converted, name)
    # An `rtol` of 0 marks exact whole numbers, which hold no rounding.
    if not stored.rtol or stored.value.size < 2 or np.iscomplexobj(stored.value):
        return stored
    # A vector with several precisions is a row of a frame, whose entries share no unit.
    if stored.ndim == 1 and np.ndim(converted.epsilon):
        return stored
    found = merge_rounded(stored.value, converted.epsilon)
    if found is None:
        return stored
    merged, errors = found
    if (np.abs(merged - stored.value) <= stored.error).all():
        # The stored error already covers the differences, so no guess is needed.
        return stored
    return record_guess(stored, replace(stored, value=merged, atol=stored.atol + errors))


def _stored_rtol(value: Array, epsilon: float) -> float:
    """Return the relative error of numbers stored in a type with this machine epsilon.

    It is 0 if they are all whole numbers that the type holds exactly.
    """
    # The first and the last entry rule most arrays out, without a pass over all entries.
    may_be_whole = not (np.iscomplexobj(value) or value.flat[0] % 1 or value.flat[-1] % 1)
    if may_be_whole and (value == np.rint(value)).all() and max(value.max(), -value.min()) <= 2 / epsilon:
        return 0.0
    return max(STORED_RTOL, epsilon / 2)


def _with_ndim(array: Data, ndim: int) -> Data:
    """Give a real array `ndim` axes by adding or dropping axes of length 1, or raise `InputError`."""
    if np.iscomplexobj(array.value):
        raise InputError(f"{array.name} is complex. Pass real numbers.")
    if array.ndim == ndim:
        return array
    if array.ndim < ndim:
        return array.reshape(-1, *[1] * (ndim - 1))
    if ndim == 1 and array.ndim == 2 and 1 in array.shape:
        column = array if array.shape[1] == 1 else array.T
        return column[:, 0]
    if ndim == 0 and array.value.size == 1:
        return array.reshape()
    wanted = ("a number", "a vector", "a matrix with one row per sample")[ndim]
    raise InputError(f"{array.name} has shape {array.shape}. Pass {wanted}.")

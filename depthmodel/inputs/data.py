"""Arrays that carry their labels and a bound on their rounding error."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.arrays import Converted, Labels, convert, nonzero_median
from depthmodel.inputs.labels import after_indexing, order_of
from depthmodel.inputs.numpy_functions import NumPyFunctions
from depthmodel.inputs.options import number
from depthmodel.inputs.rounded_ties import COMPUTED_RTOL, has_tiny_entry, merge_rounded, rounded_zeros
from depthmodel.inputs.stored_values import as_stored, guessed_from, repeated_as_stored
from depthmodel.utilities.array_types import Array, ArrayLike
from depthmodel.utilities.tolerances import EPSILON, TINY

STORED_RTOL = 2 * EPSILON  # A stored float64 is a few operations away from the number that was meant.
PRODUCT_RTOL = 16 * EPSILON  # A matrix product usually involves an estimate, which a linear solve left so.
_LARGE_ERROR = 1e-4  # No fill value has a smaller error, so most sums need not look for one.


@dataclass(frozen=True, eq=False, repr=False)
class Data(NumPyFunctions):
    """An array with labels and an error bound, made by `data`.

    It supports ``+ - * / ** @``, comparisons, indexing, ``.T``, NumPy's common ufuncs, and reductions
    such as `sum` and `mean`. Arithmetic matches labels by name and carries the bound along. A sum that
    is zero up to that bound becomes exactly zero, and numbers that differ by less compare as equal.
    Other NumPy functions return plain arrays, without labels or a bound.

    Parameters
    ----------
    value : ndarray
        The numbers.
    rtol : float
    atol : float or ndarray
        Each entry is within ``rtol * abs(value) + atol`` of the number that was meant.
    labels : tuple
        A pandas index, or None, for each axis. The columns of other frames have a tuple of names.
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
        return self._rearranged(np.transpose, self.labels[::-1])

    @repeated_as_stored
    def reshape(self, *shape: int | Sequence[int]) -> Data:
        """Reshape in C order. Row labels are kept if the number of rows is."""
        sizes = self.value.reshape(shape[0] if len(shape) == 1 else shape).shape  # type: ignore[arg-type]
        rows = self.labels[:1] if sizes[:1] == self.shape[:1] else ()
        labels = (*rows, *[None] * len(sizes))[: len(sizes)]
        if sizes == self.shape:  # Rearranging would spread one error per column over all rows.
            return Data(self.value, self.rtol, self.atol, labels, self.name)
        return self._rearranged(lambda a: a.reshape(sizes), labels)

    def match(self, axis: int, other: Data, other_axis: int) -> Data:
        """Check that two axes have one size, and put ours in the order of the other's labels."""
        size, other_size = self.shape[axis], other.shape[other_axis]
        if size != other_size:
            raise InputError(
                f"{self.name} has {size} {self._axis_name(axis)}, but {other.name} has {other_size} "
                f"{other._axis_name(other_axis)}. Make these sizes equal."
            )
        theirs = other.labels[other_axis]
        order = order_of(self.labels[axis], theirs, f"{self.name} and {other.name}")
        if order is None:
            return self
        labels = list(self.labels)
        labels[axis] = theirs
        return self._rearranged(lambda a: a.take(order, axis), tuple(labels))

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
        return self._rearranged(lambda a: np.asarray(a[key]), labels)

    @repeated_as_stored
    def __neg__(self) -> Data:
        return replace(self, value=-self.value)

    def __add__(self, other: ArrayLike | cp.Expression) -> Data | cp.Expression:
        if _is_numeric(other):
            return self._sum(data(other), np.add)
        return operator.add(other, self.value if isinstance(other, cp.Expression) else self)

    def __sub__(self, other: ArrayLike | cp.Expression) -> Data | cp.Expression:
        if not _is_numeric(other):
            return -(-self + other)
        other = data(other)
        return _beside(self, other)._sum(_beside(other, self), np.subtract)

    def __radd__(self, other: ArrayLike) -> Data:
        return data(other) + self

    def __rsub__(self, other: ArrayLike) -> Data:
        return data(other) - self

    def __mul__(self, other: ArrayLike) -> Data:
        return self._product(data(other)) if _is_numeric(other) else NotImplemented

    @repeated_as_stored
    def _product(self, other: Data) -> Data:
        other, labels = self._broadcast(other)
        atol: Array | float = 0.0
        for a, b in ((self, other), (other, self)):
            if np.any(a.atol):
                atol = atol + a.atol * ((1 + b.rtol) * np.abs(b.value) + b.atol)
        rtol = self.rtol + other.rtol + self.rtol * other.rtol + EPSILON
        return Data(self.value * other.value, rtol, atol, labels, self.name)

    __rmul__ = __mul__

    def __truediv__(self, other: ArrayLike) -> Data:
        return self._quotient(data(other)) if _is_numeric(other) else NotImplemented

    @repeated_as_stored
    def _quotient(self, other: Data) -> Data:
        size = np.abs(other.value)
        least = size - other.error
        if (least <= 0).any():
            raise InputError(f"{self.name} is divided by zero, up to rounding. Check the divisor.")
        rtol = other.rtol / (1 - other.rtol)
        atol = other.atol / least / size * (1 + rtol) if np.any(other.atol) else 0.0
        return self * replace(other, value=1 / other.value, rtol=rtol + EPSILON, atol=atol)

    def __rtruediv__(self, other: ArrayLike) -> Data:
        return data(other) / self

    def __matmul__(self, other: ArrayLike | cp.Expression) -> Data | cp.Expression:
        if isinstance(other, cp.Expression):
            return self.value @ other
        return self._matrix_product(data(other))

    @repeated_as_stored
    def _matrix_product(self, other: Data) -> Data:
        other = other.match(max(other.ndim - 2, 0), self, -1)
        is_stacked = self.ndim == other.ndim > 2 and len(self) == len(other)
        other = other.match(0, self, 0) if is_stacked else other
        left, right = np.abs(self.value), np.abs(other.value)
        atol = (self.rtol + other.rtol + PRODUCT_RTOL) * (left @ right)
        if np.count_nonzero(self.atol):
            atol = atol + np.broadcast_to(self.atol, self.shape) @ right
        if np.count_nonzero(other.atol):
            atol = atol + left @ np.broadcast_to(other.atol, other.shape)
        value = np.asarray(self.value @ other.value)
        labels = self.labels[:-1] + other.labels[1:]
        if other.ndim > 2:
            stack = self if is_stacked or self.ndim > other.ndim else other
            rows = stack.labels[0] if len(stack) == len(value) else None
            labels = (rows, *[None] * (value.ndim - 1))
        return Data(value, 0.0, atol, labels, self.name)._snapped()

    def __rmatmul__(self, other: ArrayLike) -> Data:
        return data(other) @ self

    @repeated_as_stored
    def _sum(self, other: Data, operation: np.ufunc) -> Data:
        other, labels = self._broadcast(other)
        large, small = (self, other) if self.value.size >= other.value.size else (other, self)
        # |large| <= |sum| + |small|, so the bound needs no array of the larger size.
        atol = (large.rtol + small.rtol) * np.abs(small.value) + large.atol + small.atol
        value = np.asarray(operation(self.value, other.value, order="C"))
        if np.maximum.reduce(atol, axis=None, initial=0) > _LARGE_ERROR and not (
            np.any(large.atol) or np.any(small.atol)
        ):
            # A fill value such as 1e20, less itself, is zero. Its rounding would swamp the rest of the row.
            is_fill = np.abs(small.value) > 1 / COMPUTED_RTOL
            atol = np.where(is_fill & (value == 0), 0.0, atol)
        return Data(value, large.rtol + EPSILON, atol, labels, large.name)._snapped()

    @staticmethod
    def _of(source: ArrayLike) -> Data:
        return data(source)

    def _snapped(self) -> Data:
        value = self.value
        if not np.isfinite(value).all():
            raise InputError(f"Arithmetic on {self.name} overflows. Express it in larger units.")
        if np.iscomplexobj(value):
            value[np.abs(value) <= self.atol] = 0
            return self
        # Comparing with one number is several times faster, and usually shows that only zeros are near.
        largest = np.maximum.reduce(self.atol, axis=None, initial=0)
        is_near = (value <= largest) & (value >= -largest)
        if np.count_nonzero(value[is_near]):
            value[(value <= self.atol) & (value >= -self.atol)] = 0
        return self

    def _broadcast(self, other: ArrayLike) -> tuple[Data, Labels]:
        other = data(other)
        labels = list(self.labels if self.ndim >= other.ndim else other.labels)
        for axis in range(-min(self.ndim, other.ndim), 0):
            if (self.shape[axis] == 1) == (other.shape[axis] == 1):
                other = other.match(axis, self, axis)
            sources = [a for a in (self, other) if a.shape[axis] >= max(self.shape[axis], other.shape[axis])]
            labels[axis] = next((a.labels[axis] for a in sources if a.labels[axis] is not None), None)
        return other, tuple(labels)

    @repeated_as_stored
    def _rearranged(self, rearrange: Callable, labels: Labels) -> Data:
        atol = self.atol
        if np.ndim(atol):
            atol = rearrange(atol if np.shape(atol) == self.shape else np.broadcast_to(atol, self.shape))
        return Data(rearrange(self.value), self.rtol, atol, labels, self.name)

    def _axis_name(self, axis: int) -> str:
        if self.ndim == 1:
            return "entries"
        return "rows" if axis % self.ndim == 0 else "columns"


class LabelOrder:
    """Puts each labelled axis in the order of the first one that stood for the same thing."""

    def __init__(self) -> None:
        self._first: dict[Hashable, tuple[Data, int]] = {}

    def match(self, array: Data, axis: int, meaning: Hashable = "samples") -> Data:
        """Return the array with one axis in that order."""
        if array.labels[axis] is None:
            return array
        return array.match(axis, *self._first.setdefault(meaning, (array, axis)))

    @property
    def samples(self) -> Any:
        """The samples' labels, in that order, or None."""
        array, axis = self._first.get("samples", (None, 0))
        return None if array is None else array.labels[axis]


@repeated_as_stored
def with_labels(array: Data, labels: Labels, name: str | None = None) -> Data:
    """Return an array under other labels, and another name if one is given."""
    return replace(array, labels=labels, name=name or array.name)


def _beside(point: Data, rows: Data) -> Data:
    """Return a point without its rounded zeros, which only the samples' columns can tell from small units."""
    is_point = point.ndim == 1 and rows.shape[1:] == point.shape
    if not (is_point and point.rtol and has_tiny_entry(point.value)):
        return point
    point = point.match(0, rows, 1)
    is_zero = rounded_zeros(point.value, rows.value)
    if not is_zero.any():
        return point
    errors = point.atol + is_zero * np.abs(point.value)
    return guessed_from(point, replace(point, value=np.where(is_zero, 0, point.value), atol=errors))


def distances_from_median(columns: Data | Array) -> Array:
    """Return each entry's distance from its column's median, with 0 for one that is within its error."""
    value = np.asarray(columns)
    error = columns.error if isinstance(columns, Data) else STORED_RTOL * np.abs(value)
    distances = np.abs(value - np.median(value, axis=0))
    # The median is as uncertain as an entry that is this near to it.
    return np.where(distances > 2 * error, distances, 0.0)


def central_row(rows: Data) -> int:
    """Return the position of the row that is nearest to the columns' medians, in units of their spreads."""
    distances = distances_from_median(rows)
    return int((distances / np.maximum(nonzero_median(distances), TINY)).sum(axis=1).argmin())


def _is_numeric(value: Any) -> bool:
    """Tell arrays and numbers from the symbolic objects of CVXPY and of the language."""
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
    as ``np.cos(np.pi / 2)`` becomes 0. A solve warns if that guess changes its count. With `rtol` or `atol`
    nothing is guessed.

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
        The relative error of each entry. By default 0 for whole numbers that their type holds exactly,
        half a unit in the last place for float32 and float16, and 4.4e-16 otherwise. Each column of a
        frame has that of its own type.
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
        result = source if name == "the array" else with_labels(source, source.labels, name)
    else:
        result = _without_rounding(convert(source, name), name)
    return result if ndim is None else _with_ndim(result, ndim)


def stored_data(source: ArrayLike, name: str = "the array") -> Data:
    """Read an input as `data` does, but make no guess about its rounding."""
    if isinstance(source, Data):
        return as_stored(data(source, name))
    return _with_stored_error(convert(source, name), name)


def read_weights(source: ArrayLike) -> Data:
    """Read a vector of weights. A tiny weight is not taken for a rounded zero."""
    return _with_ndim(stored_data(source, "weights"), 1)


def _with_stated_error(source: ArrayLike, name: str, rtol: float | None, atol: float) -> Data:
    result = stored_data(source, name)
    # The absolute error of an array that was just read is the rounding of its coarser columns.
    coarser = 0.0 if isinstance(source, Data) or rtol is not None else result.atol
    if atol or not isinstance(source, Data):
        result = replace(result, atol=coarser + number(atol, "atol", at_least=0))
    if rtol is not None:
        result = replace(result, rtol=number(rtol, "rtol", at_least=0, below=1))
    return result


def _with_stored_error(converted: Converted, name: str) -> Data:
    value, labels, epsilon = converted
    if isinstance(epsilon, float):
        return Data(value, _stored_rtol(value, epsilon), 0.0, labels, name)
    # One relative error serves all entries, so the coarser columns get an absolute one.
    rtols = np.array([_stored_rtol(value[..., j], e) for j, e in enumerate(epsilon)])
    rtol = min(float(rtols.max()), STORED_RTOL)
    atol = np.where(rtols > rtol, rtols, 0) * np.abs(value) if rtols.max() > rtol else 0.0
    return Data(value, rtol, atol, labels, name)


def _without_rounding(converted: Converted, name: str) -> Data:
    stored = _with_stored_error(converted, name)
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
        return stored
    return guessed_from(stored, replace(stored, value=merged, atol=stored.atol + errors))


def _stored_rtol(value: Array, epsilon: float) -> float:
    """Return 0 for whole numbers that their type holds exactly. Two entries rule most arrays out."""
    may_be_whole = not (np.iscomplexobj(value) or value.flat[0] % 1 or value.flat[-1] % 1)
    if may_be_whole and (value == np.rint(value)).all() and max(value.max(), -value.min()) <= 2 / epsilon:
        return 0.0
    return max(STORED_RTOL, epsilon / 2)


def _with_ndim(array: Data, ndim: int) -> Data:
    if np.iscomplexobj(array.value):
        raise InputError(f"{array.name} is complex. Pass real numbers.")
    if array.ndim == ndim:
        return array
    if array.ndim < ndim:
        return array.reshape(-1, *[1] * (ndim - 1))
    if ndim == 1 and array.ndim == 2 and 1 in array.shape:
        return (array if array.shape[1] == 1 else array.T)[:, 0]
    if ndim == 0 and array.value.size == 1:
        return array.reshape()
    wanted = ("a number", "a vector", "a matrix with one row per sample")[ndim]
    raise InputError(f"{array.name} has shape {array.shape}. Pass {wanted}.")

"""Turn any container into a finite float64 array, or say what is wrong with it."""

import math
import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse

from depthmodel.errors import InputError

Array = npt.NDArray[Any]
Labels = tuple[Any, ...]

EPSILON = float(np.finfo(float).eps)
MAX_ENTRIES = 10**9


class Converted(NamedTuple):
    """An array, its pandas index per axis (or None), and the precision it was stored in."""

    value: Array
    labels: Labels
    epsilon: float


def check_size(shape: tuple[int, ...], name: str, limit: int = MAX_ENTRIES) -> None:
    """Refuse a shape that is too large to hold densely."""
    if math.prod(map(int, shape)) > limit:
        raise InputError(
            f"{name} of shape {tuple(shape)} is past the size limit of {limit:,} entries. "
            "Use fewer samples or dimensions."
        )


def is_pandas(value: Any) -> bool:
    """Tell a Series or DataFrame without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def convert(source: Any, name: str) -> Converted:
    """Convert `source` to float64 or complex128, without a copy where none is needed."""
    if isinstance(getattr(source, "shape", None), tuple):
        check_size(source.shape, name)
    labels = tuple(source.axes) if is_pandas(source) else None
    if labels is not None:
        array, epsilon = _from_pandas(source, name)
    else:
        array = _from_container(source, name)
        epsilon = _epsilon(array.dtype)
    labels = labels or (None,) * array.ndim
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}). Pass at least one row and one column.")
    if array.dtype.kind not in "biufc":
        array = _from_objects(array, name, labels)
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))
        first = tuple(where[0])
        what = "a missing value (NaN)" if np.isnan(array[first]) else "an infinite value"
        more = f", and {len(where) - 1} more that are not finite" if len(where) > 1 else ""
        raise InputError(f"{name} has {what}{position(first, labels)}{more}. Remove or replace such values.")
    return Converted(array, labels, epsilon)


def position(index: tuple[int, ...], labels: Labels) -> str:
    """Describe an entry, as in " at row 3, column 1 ('age')"."""
    words = ("row", "column", *["index"] * len(index))
    parts = [
        f"{word} {i}" + ("" if names is None or str(names[i]) == str(i) else f" ('{names[i]}')")
        for word, i, names in zip(words, index, labels)
    ]
    return " at " + ", ".join(parts) if parts else ""


def column_sizes(value: Array) -> Array:
    """Return a typical nonzero size for each column, or 0 for a column of zeros."""
    head = np.sort(np.abs(value[:: max(len(value) // 32, 1)]), axis=0)
    middle = ((head == 0).sum(axis=0) + len(head) - 1) // 2
    sizes = head[middle, np.arange(value.shape[1])]
    for column in np.flatnonzero(sizes == 0):
        sizes[column] = np.abs(value[:, column]).max()
    return sizes


def _epsilon(dtype: Any) -> float:
    dtype = getattr(dtype, "numpy_dtype", dtype)
    inexact = isinstance(dtype, np.dtype) and dtype.kind in "fc"
    return max(float(np.finfo(dtype).eps), EPSILON) if inexact else EPSILON


def _from_pandas(source: Any, name: str) -> tuple[Array, float]:
    dtypes = list(source.dtypes) if source.ndim == 2 else [source.dtype]
    epsilon = max(map(_epsilon, dtypes), default=EPSILON)
    for column, dtype in zip(source.columns if source.ndim == 2 else [source.name], dtypes):
        if dtype.name == "category" or dtype.kind in "mM":
            raise InputError(
                f"Column '{column}' of {name} has type {dtype}. Convert it to numbers or drop it."
            )
    if all(dtype.kind in "biuf" for dtype in dtypes):
        return source.astype(float).to_numpy(), epsilon
    return np.where(source.isna().to_numpy(), np.nan, source.to_numpy(dtype=object)), epsilon


def _from_container(source: Any, name: str) -> Array:
    if scipy.sparse.issparse(source):
        return source.toarray()
    if np.ma.is_masked(source):
        first = tuple(np.argwhere(np.ma.getmaskarray(source))[0])
        raise InputError(
            f"{name} has a masked (missing) value{position(first, (None,) * len(first))}. "
            "Remove that row or fill the value."
        )
    try:
        array = np.asarray(source)
    except ValueError as error:
        raise InputError(f"{name} is not rectangular. Give all its rows the same length.") from error
    # NumPy turns a list's numbers into text if one entry is text, which would hide the culprit.
    return np.asarray(source, dtype=object) if array.dtype.kind in "US" else array


def _from_objects(array: Array, name: str, labels: Labels) -> Array:
    if array.dtype.kind != "O":
        raise InputError(f"{name} has type {array.dtype}. Convert it to plain numbers.")
    result = np.empty(array.shape, dtype=complex)
    for index, entry in np.ndenumerate(array):
        if entry is not None and not isinstance(entry, numbers.Complex | Decimal | np.bool_):
            raise InputError(
                f"{name} has {entry!r:.60}{position(index, labels)}, which is not a number. "
                "Drop text columns or encode them as numbers."
            )
        result[index] = np.nan if entry is None else complex(entry)
    return result if result.imag.any() else result.real.copy()

"""Turn any container into a finite float64 array, or say what is wrong with it."""

import math
import numbers
import re
import sys
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from depthmodel.errors import InputError
from depthmodel.inputs import notices, tables
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

Labels = tuple[Any, ...]

_BFLOAT16_EPSILON = 2.0**-7  # NumPy has no such type, but PyTorch and JAX do.
MAX_ENTRIES = 10**9  # 8 GB.
FEW_ROWS = 32  # Enough to show the size or the grid of a column.
# What pandas, polars and Arrow call the index of a frame that was saved and read again.
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|")


class Converted(NamedTuple):
    """An array, its labels per axis (or None), and its stored precision: by column if they differ."""

    value: Array
    labels: Labels
    epsilon: Any


def check_size(shape: tuple[int, ...], name: str, limit: int = MAX_ENTRIES) -> None:
    """Refuse a shape that is too large to hold densely."""
    if math.prod(map(int, shape)) > limit:
        raise InputError(
            f"{name} of shape {tuple(shape)} is past the size limit of {limit:,} entries. "
            "Use fewer samples or dimensions."
        )


def convert(source: Any, name: str, limit: int = MAX_ENTRIES) -> Converted:
    """Convert `source` to float64 or complex128, without a copy where none is needed."""
    is_table = tables.is_table(source, name)
    if isinstance(getattr(source, "shape", None), tuple):
        check_size(source.shape, name, limit)
    if is_table:
        array, labels, types = tables.read(source, name)
        epsilons = [_epsilon(dtype) for dtype in types]
        epsilon = np.array(epsilons) if len(set(epsilons)) > 1 else max(epsilons, default=EPSILON)
    else:
        array = _from_container(source, name)
        epsilon = max(_epsilon(array.dtype), _epsilon(getattr(source, "dtype", None)))
        labels = (None,) * array.ndim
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
    if array.ndim == 2 and labels[1] is not None and len(array) > 1:
        _point_out_saved_index(array, labels[1])
    return Converted(array, labels, epsilon)


def position(index: tuple[int, ...], labels: Labels) -> str:
    """Describe an entry, as in " at row 3, column 1 ('age')"."""
    words = ("row", "column", *["index"] * len(index))
    parts = [
        f"{word} {i}" + ("" if names is None or str(names[i]) == str(i) else f" ('{names[i]}')")
        for word, i, names in zip(words, index, labels)
    ]
    return " at " + ", ".join(parts) if parts else ""


def nonzero_median(sizes: Array) -> Array:
    """Return the lower median of each column's positive entries, or 0 for a column of zeros."""
    if np.count_nonzero(sizes) == sizes.size:
        return np.sort(sizes, axis=0)[(len(sizes) - 1) // 2]
    middle = ((sizes == 0).sum(axis=0) + len(sizes) - 1) // 2
    return np.sort(sizes, axis=0)[middle, *np.indices(middle.shape, sparse=True)]


def column_sizes(value: Array) -> Array:
    """Return a typical nonzero size for each column, or 0 for a column of zeros."""
    sizes = nonzero_median(np.abs(value[:: max(len(value) // FEW_ROWS, 1)]))
    for column in (sizes == 0).nonzero()[0]:
        sizes[column] = np.abs(value[:, column]).max()
    return sizes


def _epsilon(dtype: Any) -> float:
    if dtype is None or (isinstance(dtype, np.dtype) and dtype.kind in "biu"):
        return EPSILON
    if isinstance(dtype, np.dtype) and dtype.kind in "fc":
        return max(float(np.finfo(dtype).eps), EPSILON)
    return _BFLOAT16_EPSILON if str(dtype).endswith("bfloat16") else EPSILON


def _point_out_saved_index(array: Array, columns: Any) -> None:
    for place, column in enumerate(columns):
        if not isinstance(column, str):
            continue
        # A real variable may be called "index", but it will not count the rows.
        if _SAVED_INDEX.fullmatch(column) or (column == "index" and (np.diff(array[:, place]) == 1).all()):
            notices.warn(
                f"The column '{column}' looks like a saved row index, and is being used as data. "
                "Drop it, or rename it if it is a variable."
            )


def _from_container(source: Any, name: str) -> Array:
    if isinstance(source, Mapping):
        raise InputError(
            f"{name} is a dict, not an array. Pass a pandas Series or a frame to match by name, "
            "or a list of the values in the order of the columns."
        )
    if scipy.sparse.issparse(source):
        return source.toarray()
    if np.ma.is_masked(source):
        first = tuple(np.argwhere(np.ma.getmaskarray(source))[0])
        raise InputError(
            f"{name} has a masked (missing) value{position(first, (None,) * len(first))}. "
            "Remove that row or fill the value."
        )
    try:
        array = _as_array(source)
    except ValueError as error:
        raise InputError(f"{name} is not rectangular. Give all its rows the same length.") from error
    except (TypeError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read ({error!s:.120}). Convert it to a NumPy array.") from error
    if array.dtype.kind == "V" and array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    # NumPy turns a list's numbers into text if one entry is text, which would hide the culprit.
    return np.asarray(source, dtype=object) if array.dtype.kind in "US" else array


def _as_array(source: Any) -> Array:
    try:
        return np.asarray(source)
    except (TypeError, RuntimeError):
        return np.asarray(_without_tensors(source))


def is_tensor(source: Any) -> bool:
    """Tell a tensor of PyTorch, without importing it."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(source, torch.Tensor)


def _without_tensors(source: Any) -> Any:
    """Turn PyTorch's tensors into arrays. NumPy cannot read one that is sparse or has a gradient."""
    if isinstance(source, list | tuple):
        return [_without_tensors(part) for part in source]
    if not is_tensor(source):
        return source
    tensor = source.detach().to_dense()
    return (tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor).numpy(force=True)


def _from_objects(array: Array, name: str, labels: Labels) -> Array:
    if array.dtype.kind != "O":
        raise InputError(f"{name} has type {array.dtype}. Convert it to plain numbers.")
    result, numerals = np.empty(array.shape, dtype=complex), []
    for index, entry in np.ndenumerate(array):
        if entry is None or isinstance(entry, numbers.Complex | Decimal | np.bool_):
            result[index] = np.nan if entry is None else complex(entry)
        elif isinstance(entry, str) and _is_numeral(entry):
            # One bad cell makes a file's whole column text, so look on for that cell.
            numerals.append(index)
        elif isinstance(entry, Mapping):
            raise InputError(f"{name} has a dict{position(index, labels)}. Pass a frame, or rows of numbers.")
        elif not array.ndim:
            raise InputError(f"{name} is {entry!r:.60}, which is not a number. Pass a number or an array.")
        else:
            raise InputError(
                f"{name} has {entry!r:.60}{position(index, labels)}, which is not a number. "
                "Correct that entry, or drop or encode a column of text."
            )
    if numerals:
        raise InputError(
            f"{name} has {array[numerals[0]]!r:.60}{position(numerals[0], labels)}, which is not a number "
            "but text. Convert it to a numeric type."
        )
    return result if result.imag.any() else result.real.copy()


def _is_numeral(entry: str) -> bool:
    """Tell text that spells a number."""
    try:
        float(entry)
    except ValueError:
        return False
    return True

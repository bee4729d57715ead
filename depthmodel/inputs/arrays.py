"""Turn any container into a finite float64 array, or say what is wrong with it.

`convert` is the first step for every array that a user passes, and `data.py` then adds an error bound. Beside
the numbers it returns their labels, and the precision of the type that they were stored in, since a float32
array has coarser ties than a float64 one. Each error message names the argument, the place and a remedy.

The module also has the robust measure of a column's size, `column_sizes`, with which other modules put
columns in different units on one scale.
"""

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

# The labels of each axis of an array: a pandas index, a tuple of names, or None.
Labels = tuple[Any, ...]

# The machine epsilon of bfloat16. NumPy has no such type, but PyTorch and JAX do.
_BFLOAT16_EPSILON = 2.0**-7
# The most entries that one array may have. In float64 they take 8 GB.
MAX_ENTRIES = 10**9
# This many rows are enough to show the size of a column's entries, or the grid that they lie on.
INSPECTED_ROWS = 32
# These are the names that pandas, polars and Arrow give the index of a frame that was saved and read again.
# The last alternative is the empty name.
_SAVED_INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|")


class Converted(NamedTuple):
    """A checked array, with what its container said about it.

    Attributes
    ----------
    value : ndarray
        The finite entries, as float64 or complex128.
    labels : tuple
        The labels of each axis, or None for an axis that has none.
    epsilon : float or ndarray
        The machine epsilon of the stored type. There is one for each column if the columns differ in that.
    """

    value: Array
    labels: Labels
    epsilon: Any


def check_size(shape: tuple[int, ...], name: str, limit: int = MAX_ENTRIES) -> None:
    """Raise `InputError` if an array of this shape would have more than `limit` entries."""
    if math.prod(map(int, shape)) > limit:
        raise InputError(
            f"{name} of shape {tuple(shape)} is past the size limit of {limit:,} entries. "
            "Use fewer samples or dimensions."
        )


def convert(source: Any, name: str, limit: int = MAX_ENTRIES) -> Converted:
    """Convert `source` to float64 or complex128, without a copy where none is needed.

    This raises `InputError`, with `name` in the message, if the source is empty, has more than `limit`
    entries, or has an entry that is not a finite number.
    """
    is_table = tables.is_table(source, name)
    if isinstance(getattr(source, "shape", None), tuple):
        check_size(source.shape, name, limit)
    epsilon: Array | float
    if is_table:
        array, labels, types = tables.read(source, name)
        epsilons = [_epsilon_of(dtype) for dtype in types]
        if len(set(epsilons)) > 1:
            epsilon = np.array(epsilons)
        else:
            epsilon = max(epsilons, default=EPSILON)
    else:
        array = _read_unlabelled(source, name)
        epsilon = max(_epsilon_of(array.dtype), _epsilon_of(getattr(source, "dtype", None)))
        labels = (None,) * array.ndim
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}). Pass at least one row and one column.")
    if array.dtype.kind not in "biufc":
        array = _objects_to_numbers(array, name, labels)
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    _check_finite(array, name, labels)
    if array.ndim == 2 and labels[1] is not None and len(array) > 1:
        _warn_of_saved_index(array, labels[1])
    return Converted(array, labels, epsilon)


def position(index: tuple[int, ...], labels: Labels) -> str:
    """Describe where an entry is, as in " at row 3, column 1 ('age')". For a scalar the text is empty."""
    axis_words = ("row", "column", *["index"] * len(index))
    parts = []
    for word, i, names in zip(axis_words, index, labels):
        part = f"{word} {i}"
        if names is not None and str(names[i]) != str(i):
            part += f" ('{names[i]}')"
        parts.append(part)
    if not parts:
        return ""
    return " at " + ", ".join(parts)


def nonzero_median(sizes: Array) -> Array:
    """Return the lower median of the positive entries in each column of nonnegative `sizes`, or else 0."""
    if np.count_nonzero(sizes) == sizes.size:
        return np.sort(sizes, axis=0)[(len(sizes) - 1) // 2]
    # The zeros sort first, so the middle of the other entries lies half their number further on.
    middle = ((sizes == 0).sum(axis=0) + len(sizes) - 1) // 2
    return np.sort(sizes, axis=0)[middle, *np.indices(middle.shape, sparse=True)]


def column_sizes(value: Array) -> Array:
    """Return the typical size of the nonzero entries in each column, or 0 for a column of zeros.

    It is the median over a few evenly spaced rows. If those are all zero, it is the largest size.
    """
    stride = max(len(value) // INSPECTED_ROWS, 1)
    sizes = nonzero_median(np.abs(value[::stride]))
    for column in (sizes == 0).nonzero()[0]:
        sizes[column] = np.abs(value[:, column]).max()
    return sizes


def is_tensor(source: Any) -> bool:
    """Tell whether an object is a PyTorch tensor, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(source, torch.Tensor)


def _epsilon_of(dtype: Any) -> float:
    """Return the machine epsilon of a stored type, but never less than that of float64."""
    if dtype is None or (isinstance(dtype, np.dtype) and dtype.kind in "biu"):
        return EPSILON
    if isinstance(dtype, np.dtype) and dtype.kind in "fc":
        return max(float(np.finfo(dtype).eps), EPSILON)
    if str(dtype).endswith("bfloat16"):
        return _BFLOAT16_EPSILON
    return EPSILON


def _check_finite(array: Array, name: str, labels: Labels) -> None:
    """Raise `InputError` at the first entry that is missing or infinite."""
    if np.isfinite(array).all():
        return
    indices = np.argwhere(~np.isfinite(array))
    first = tuple(indices[0])
    what = "a missing value (NaN)" if np.isnan(array[first]) else "an infinite value"
    more = ""
    if len(indices) > 1:
        more = f", and {len(indices) - 1} more that are not finite"
    raise InputError(f"{name} has {what}{position(first, labels)}{more}. Remove or replace such values.")


def _warn_of_saved_index(array: Array, columns: Any) -> None:
    """Warn of each column that looks like the row index of a frame that was saved to a file."""
    for j, column in enumerate(columns):
        if not isinstance(column, str):
            continue
        # A real variable may be called "index", but its values seldom rise by 1 from row to row.
        is_row_number = column == "index" and (np.diff(array[:, j]) == 1).all()
        if is_row_number or _SAVED_INDEX_NAME.fullmatch(column):
            notices.warn(
                f"The column '{column}' looks like a saved row index, and is being used as data. "
                "Drop it, or rename it if it is a variable."
            )


def _read_unlabelled(source: Any, name: str) -> Array:
    """Return a container without labels as a NumPy array, whose entries need not be numbers yet."""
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
    if array.dtype.kind in "US":
        # NumPy turns all of a list's numbers into text if one entry is text, which would hide that entry.
        return np.asarray(source, dtype=object)
    return array


def _as_array(source: Any) -> Array:
    try:
        return np.asarray(source)
    except (TypeError, RuntimeError):
        return np.asarray(_tensors_to_arrays(source))


def _tensors_to_arrays(source: Any) -> Any:
    """Turn PyTorch's tensors into arrays. NumPy cannot read a tensor that is sparse or has a gradient."""
    if isinstance(source, list | tuple):
        return [_tensors_to_arrays(part) for part in source]
    if not is_tensor(source):
        return source
    tensor = source.detach().to_dense()
    if str(tensor.dtype) == "torch.bfloat16":
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _objects_to_numbers(array: Array, name: str, labels: Labels) -> Array:
    """Convert an array of Python objects, or raise `InputError` at the entry that is not a number."""
    if array.dtype.kind != "O":
        raise InputError(f"{name} has type {array.dtype}. Convert it to plain numbers.")
    result = np.empty(array.shape, dtype=complex)
    numerals = []
    for index, entry in np.ndenumerate(array):
        if entry is None:
            result[index] = np.nan
        elif isinstance(entry, numbers.Complex | Decimal | np.bool_):
            result[index] = complex(entry)
        elif isinstance(entry, str) and _is_numeral(entry):
            # One bad entry in a file makes its whole column text, so the loop goes on to find that entry.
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
    if result.imag.any():
        return result
    return result.real.copy()


def _is_numeral(entry: str) -> bool:
    """Tell whether some text spells a number."""
    try:
        float(entry)
    except ValueError:
        return False
    return True

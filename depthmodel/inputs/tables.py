"""Read and write the containers that can have labels, which this package calls *tables*.

They are the frames and series of pandas, polars and Arrow, the arrays and data sets of xarray, and the data
sets of `depthmodel.datasets`. `arrays.convert` calls `read` to get their entries, labels and stored types.
The analyses use the other functions to take rows from a table, and to return results in the user's own kind
of container.

None of those libraries is a dependency, and none is imported here. An object is recognised by its attributes,
or by the classes of a module that the user has already imported. Polars and Arrow are read through narwhals.
"""

from __future__ import annotations

import numbers
import sys
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.labels import OptionalNames

# These types are never tables, and are ruled out first because they are the most common.
_PLAIN_TYPES = (np.ndarray, np.generic, list, tuple, numbers.Number)
# The key in a pandas row's ``attrs`` for the types of the columns that it was taken from.
_COLUMN_TYPES_KEY = "depthmodel.column_types"


class NamedColumns:
    """The base of `depthmodel.datasets.Dataset`: a matrix with a name for each column."""

    values: np.ndarray
    columns: tuple[str, ...]


class Table(NamedTuple):
    """The entries of a container, its labels by axis, and the type that each column was stored in."""

    entries: np.ndarray
    labels: tuple[Any, ...]
    types: list[Any]


def is_pandas(value: Any) -> bool:
    """Tell whether a value is a pandas Series or DataFrame."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def is_xarray(value: Any) -> bool:
    """Tell whether a value is an xarray DataArray or Dataset."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def is_table(value: Any, name: str = "the array") -> bool:
    """Tell whether a value is a table. A lazy frame raises an `InputError` that calls it `name`."""
    if isinstance(value, _PLAIN_TYPES):
        return False
    if isinstance(value, NamedColumns):
        return True
    return _narwhals_view(value, name) is not None or is_pandas(value) or is_xarray(value)


def read(source: Any, name: str) -> Table:
    """Return the entries, labels and types of a table, or raise `InputError` at a column of a wrong type.

    Text is let through, so that the caller's message can name the entry that is not a number.
    """
    if is_pandas(source):
        return _read_pandas(source, name)
    if isinstance(source, NamedColumns):
        entries = np.asarray(source.values)
        return Table(entries, labels_of(source), [entries.dtype])
    if is_xarray(source):
        return _read_xarray(source, name)
    frame = _narwhals_view(source, name)
    if isinstance(frame, nw.Series):
        columns = [frame]
    else:
        columns = list(frame.iter_columns())
    arrays = [_read_narwhals_column(column, name) for column in columns]
    if isinstance(frame, nw.Series) or (len(arrays) == 1 and arrays[0].ndim > 1):
        # A single column may hold an array in each row.
        return Table(arrays[0], (None,) * arrays[0].ndim, [arrays[0].dtype])
    for column, array in zip(columns, arrays):
        if array.ndim > 1:
            raise _wrong_type_error(column.name, name, column.dtype)
    return _stack_columns(arrays, labels_of(source))


def take_rows(source: Any, rows: Any) -> Any:
    """Return some rows, by position, in a container of the same kind. A data set gives an array."""
    if isinstance(source, NamedColumns):
        return source.values[rows]
    if is_pandas(source):
        return source.iloc[rows]
    if is_xarray(source):
        return source.isel({next(iter(source.sizes)): rows})
    return _narwhals_view(source)[np.asarray(rows)].to_native()


def remember_types(rows: list[Any], frame: Any) -> None:
    """Record in each of the `rows` of a pandas frame which of its columns were float16 or float32.

    A row has one type for all its entries, so it would otherwise seem more precise than it is.
    """
    types = {column: _stored_type(dtype) for column, dtype in frame.dtypes.items()}
    coarse = {column: dtype for column, dtype in types.items() if dtype in (np.float16, np.float32)}
    if coarse:
        for row in rows:
            row.attrs[_COLUMN_TYPES_KEY] = coarse


def labels_of(source: Any) -> tuple[Any, ...]:
    """Return the labels of each axis, without reading the entries."""
    if is_pandas(source):
        return tuple(source.axes)
    if isinstance(source, NamedColumns):
        return None, OptionalNames(source.columns)
    if is_xarray(source):
        labels = tuple(source.indexes.get(dim) for dim in source.sizes)
        if _is_xarray_dataset(source):
            return (*labels, tuple(source.data_vars))
        return labels
    frame = _narwhals_view(source)
    if isinstance(frame, nw.Series):
        return (None,)
    return None, tuple(frame.columns)


def row_count(source: Any) -> int:
    """Return the number of rows."""
    if is_xarray(source):
        return next(iter(source.sizes.values()), 0)
    return len(source)


def as_list(column: Any) -> list[Any]:
    """Return the entries of one column, of any type, as Python objects."""
    series = _narwhals_view(column)
    if isinstance(series, nw.Series):
        return series.to_list()
    if is_xarray(column):
        return column.to_numpy().tolist()
    return list(column)


def shaped_like(values: np.ndarray, model: Any, labels: tuple[Any, ...]) -> Any:
    """Return `values` under the given labels, in the same kind of container as the table `model`.

    The result is a plain array if that kind of container needs column names and there are none, or if the
    model is one of this package's data sets.
    """
    if is_pandas(model):
        return type(model)(values, *[list(names) if isinstance(names, tuple) else names for names in labels])
    if is_xarray(model):
        coordinates = {dim: list(names) for dim, names in zip(model.sizes, labels) if names is not None}
        if not _is_xarray_dataset(model):
            return type(model)(values, coordinates, model.dims)
        columns = {column: (tuple(model.sizes), entries) for column, entries in zip(labels[-1], values.T)}
        return type(model)(columns, coordinates)
    if labels[-1] is None or isinstance(model, NamedColumns):
        return values
    backend = nw.get_native_namespace(_narwhals_view(model))
    return nw.from_dict(dict(zip(labels[-1], values.T)), backend=backend).to_native()


def _is_xarray_dataset(source: Any) -> bool:
    """Tell whether an xarray object is a Dataset, whose variables are its columns, and not a DataArray."""
    return hasattr(source, "data_vars")


def _narwhals_view(source: Any, name: str = "the array") -> Any:
    """Return narwhals' view of a frame or series without an index, as in polars or Arrow, or else None."""
    if hasattr(type(source), "compute"):
        if is_pandas(source) or hasattr(type(source), "to_frame"):
            raise InputError(f"{name} is a lazy frame. Call its .compute() first.")
        # This is a lazy array, which NumPy can read.
        return None
    if is_pandas(source):
        return None
    # Narwhals knows Arrow's chunked containers only.
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(source, arrow.RecordBatch):
        source = arrow.Table.from_batches([source])
    elif arrow is not None and isinstance(source, arrow.Array):
        source = arrow.chunked_array([source])
    try:
        frame = nw.from_native(source, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"{name} has two columns of one name. Rename one of them.") from error
    if isinstance(frame, nw.LazyFrame):
        raise InputError(f"{name} is a lazy frame. Call its .collect() first.")
    if isinstance(frame, nw.DataFrame | nw.Series):
        return frame
    return None


def _read_narwhals_column(column: Any, name: str) -> np.ndarray:
    """Return a narwhals series as a NumPy array, or raise `InputError` if its type cannot hold numbers."""
    dtype = column.dtype
    entry_type = dtype
    while isinstance(entry_type, nw.Array | nw.List):
        entry_type = entry_type.inner
    # Text and missing values are let through, so that a later message can name the entry.
    is_readable = (
        entry_type.is_numeric() or entry_type in (nw.Boolean, nw.String, nw.Object) or _is_all_null(column)
    )
    if not is_readable and _arrow_type(column) != "halffloat":
        raise _wrong_type_error(column.name, name, dtype)
    if dtype in (nw.Int128, nw.UInt128):
        # NumPy has no integers this wide.
        column = column.cast(nw.Float64)
    return column.to_numpy()


def _is_all_null(column: Any) -> bool:
    return column.dtype == nw.Unknown and column.null_count() == len(column)


def _arrow_type(column: Any) -> str:
    """Return the name of the column's type if Arrow holds it. Older narwhals does not know float16."""
    return str(getattr(column.to_native(), "type", ""))


def _is_readable(dtype: Any) -> bool:
    """Tell whether a type of pandas or xarray holds numbers, or text whose faulty entry can be named."""
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    if arrow_type:
        types = sys.modules["pyarrow"].types
        kinds = ("integer", "floating", "decimal", "boolean", "string", "large_string", "null")
        return any(getattr(types, f"is_{kind}")(arrow_type) for kind in kinds)
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biufcOUS"
    return dtype.kind in "biufc" or dtype.name in ("str", "string")


def _stored_type(dtype: Any) -> Any:
    """Return NumPy's type for the numbers of a sparse, nullable or Arrow-backed column of pandas."""
    return getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype))


def _read_pandas(source: Any, name: str) -> Table:
    """Read a pandas Series or DataFrame. Missing values of every kind become NaN."""
    if source.ndim == 2:
        columns = source.columns
        types = list(source.dtypes)
    else:
        columns = [source.name]
        types = [source.dtype]
    for column, dtype in zip(columns, types):
        if not _is_readable(dtype):
            raise _wrong_type_error(column, name, dtype)
    types = list(map(_stored_type, types))
    if all(dtype.kind in "biuf" for dtype in types):
        entries = source.astype(float).to_numpy()
    else:
        entries = np.where(source.isna().to_numpy(), np.nan, source.to_numpy(dtype=object))
    if source.ndim == 1 and _COLUMN_TYPES_KEY in source.attrs:
        types = [source.attrs[_COLUMN_TYPES_KEY].get(label, types[0]) for label in source.index]
    return Table(entries, labels_of(source), types)


def _read_xarray(source: Any, name: str) -> Table:
    """Read an xarray DataArray, or a Dataset whose variables all lie along one dimension."""
    if _is_xarray_dataset(source):
        variables = dict(source.data_vars)
    else:
        variables = {source.name: source}
    for column, variable in variables.items():
        if not _is_readable(variable.dtype):
            raise _wrong_type_error(column, name, variable.dtype)
        if hasattr(variable.data, "todense"):
            raise InputError(f"{name} holds a sparse array. Call its .as_numpy() first.")
    if not _is_xarray_dataset(source):
        entries = source.to_numpy()
        if source.dtype.kind in "US":
            entries = entries.astype(object)
        return Table(entries, labels_of(source), [source.dtype])
    if len(source.sizes) > 1 or any(variable.ndim != len(source.sizes) for variable in variables.values()):
        raise InputError(
            f"{name} is a Dataset whose variables do not all lie along one dimension. "
            "Select the ones that do, or pass a DataArray."
        )
    arrays = [variable.to_numpy() for variable in variables.values()]
    return _stack_columns(arrays, labels_of(source))


def _stack_columns(columns: list[np.ndarray], labels: tuple[Any, ...]) -> Table:
    """Stack columns into a table. If one is not numeric, all entries stay Python objects."""
    types = [column.dtype for column in columns]
    if not columns:
        return Table(np.zeros((0, 0)), labels, types)
    if any(dtype.kind not in "biufc" for dtype in types):
        columns = [column.astype(object) for column in columns]
    return Table(np.stack(columns, axis=-1), labels, types)


def _wrong_type_error(column: Any, name: str, dtype: Any) -> InputError:
    if column is None or column == "":
        what = name
    else:
        what = f"Column '{column}' of {name}"
    return InputError(f"{what} has type {dtype}. Convert it to numbers or drop it.")

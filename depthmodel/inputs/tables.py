"""Labelled containers: pandas, xarray, and through narwhals polars and Arrow. None is imported here."""

from __future__ import annotations

import numbers
import sys
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.labels import OptionalNames

_PLAIN = (np.ndarray, np.generic, list, tuple, numbers.Number)
# The key in a pandas row's ``attrs`` for the types of the columns that it was taken from.
_COLUMN_TYPES = "depthmodel.column_types"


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
    """Tell a Series or DataFrame."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def is_xarray(value: Any) -> bool:
    """Tell a DataArray or Dataset."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def is_table(value: Any, name: str = "the array") -> bool:
    """Tell the containers of this module. A lazy one is refused."""
    if isinstance(value, _PLAIN):
        return False
    if isinstance(value, NamedColumns):
        return True
    return _columnar(value, name) is not None or is_pandas(value) or is_xarray(value)


def read(source: Any, name: str) -> Table:
    """Take a container apart. A column of any type but numbers is refused, except that text is left in."""
    if is_pandas(source):
        return _from_pandas(source, name)
    if isinstance(source, NamedColumns):
        entries = np.asarray(source.values)
        return Table(entries, labels_of(source), [entries.dtype])
    if is_xarray(source):
        return _from_xarray(source, name)
    frame = _columnar(source, name)
    columns = [frame] if isinstance(frame, nw.Series) else list(frame.iter_columns())
    arrays = [_from_column(column, name) for column in columns]
    if isinstance(frame, nw.Series) or (len(arrays) == 1 and arrays[0].ndim > 1):
        return Table(arrays[0], (None,) * arrays[0].ndim, [arrays[0].dtype])
    for column, array in zip(columns, arrays):
        if array.ndim > 1:
            raise _wrong_type(column.name, name, column.dtype)
    return _side_by_side(arrays, labels_of(source))


def take_rows(source: Any, rows: Any) -> Any:
    """Return some rows, by position, in a container of the same kind. A data set gives an array."""
    if isinstance(source, NamedColumns):
        return source.values[rows]
    if is_pandas(source):
        return source.iloc[rows]
    if is_xarray(source):
        return source.isel({next(iter(source.sizes)): rows})
    return _columnar(source)[np.asarray(rows)].to_native()


def remember_types(rows: list[Any], frame: Any) -> None:
    """Keep the precision of a pandas frame's coarse columns in its rows, which have a single type."""
    types = {column: _stored_type(dtype) for column, dtype in frame.dtypes.items()}
    coarse = {column: dtype for column, dtype in types.items() if dtype in (np.float16, np.float32)}
    if coarse:
        for row in rows:
            row.attrs[_COLUMN_TYPES] = coarse


def labels_of(source: Any) -> tuple[Any, ...]:
    """Return the labels of each axis, without reading the entries."""
    if is_pandas(source):
        return tuple(source.axes)
    if isinstance(source, NamedColumns):
        return None, OptionalNames(source.columns)
    if is_xarray(source):
        labels = tuple(source.indexes.get(dim) for dim in source.sizes)
        return (*labels, tuple(source.data_vars)) if hasattr(source, "data_vars") else labels
    frame = _columnar(source)
    return (None,) if isinstance(frame, nw.Series) else (None, tuple(frame.columns))


def row_count(source: Any) -> int:
    """Return the number of rows."""
    return next(iter(source.sizes.values()), 0) if is_xarray(source) else len(source)


def as_list(column: Any) -> list[Any]:
    """Return the entries of one column, of any type, as Python objects."""
    series = _columnar(column)
    if isinstance(series, nw.Series):
        return series.to_list()
    return column.to_numpy().tolist() if is_xarray(column) else list(column)


def shaped_like(values: np.ndarray, model: Any, labels: tuple[Any, ...]) -> Any:
    """Put numbers in a container of the model's kind, under the given labels."""
    if is_pandas(model):
        return type(model)(values, *[list(names) if isinstance(names, tuple) else names for names in labels])
    if is_xarray(model):
        coordinates = {dim: list(names) for dim, names in zip(model.sizes, labels) if names is not None}
        if not hasattr(model, "data_vars"):
            return type(model)(values, coordinates, model.dims)
        columns = {column: (tuple(model.sizes), entries) for column, entries in zip(labels[-1], values.T)}
        return type(model)(columns, coordinates)
    if labels[-1] is None or isinstance(model, NamedColumns):
        return values
    backend = nw.get_native_namespace(_columnar(model))
    return nw.from_dict(dict(zip(labels[-1], values.T)), backend=backend).to_native()


def _columnar(source: Any, name: str = "the array") -> Any:
    """Return narwhals' view of a frame or a column that has no index, or None for anything else."""
    if hasattr(type(source), "compute"):
        if is_pandas(source) or hasattr(type(source), "to_frame"):
            raise InputError(f"{name} is a lazy frame. Call its .compute() first.")
        return None  # a lazy array, which NumPy can read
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
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def _from_column(column: Any, name: str) -> np.ndarray:
    dtype = column.dtype
    entries = dtype
    while isinstance(entries, nw.Array | nw.List):
        entries = entries.inner
    # Text and missing values are let through, so that the message can name the entry.
    is_readable = entries.is_numeric() or entries in (nw.Boolean, nw.String, nw.Object) or _is_null(column)
    if not is_readable and _arrow_type(column) != "halffloat":
        raise _wrong_type(column.name, name, dtype)
    # NumPy has no integers as wide as the widest of these.
    return (column.cast(nw.Float64) if dtype in (nw.Int128, nw.UInt128) else column).to_numpy()


def _is_null(column: Any) -> bool:
    return column.dtype == nw.Unknown and column.null_count() == len(column)


def _arrow_type(column: Any) -> str:
    """Return the name of the column's type if Arrow holds it. Older narwhals does not know float16."""
    return str(getattr(column.to_native(), "type", ""))


def _is_readable(dtype: Any) -> bool:
    """Tell the types of pandas and xarray that hold numbers, or text whose faulty entry we can name."""
    if arrow_type := getattr(dtype, "pyarrow_dtype", None):
        types = sys.modules["pyarrow"].types
        kinds = ("integer", "floating", "decimal", "boolean", "string", "large_string", "null")
        return any(getattr(types, f"is_{kind}")(arrow_type) for kind in kinds)
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biufcOUS"
    return dtype.kind in "biufc" or dtype.name in ("str", "string")


def _stored_type(dtype: Any) -> Any:
    """Return NumPy's type for the numbers of a sparse, nullable or Arrow-backed column of pandas."""
    return getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype))


def _from_pandas(source: Any, name: str) -> Table:
    types = list(source.dtypes) if source.ndim == 2 else [source.dtype]
    for column, dtype in zip(source.columns if source.ndim == 2 else [source.name], types):
        if not _is_readable(dtype):
            raise _wrong_type(column, name, dtype)
    types = list(map(_stored_type, types))
    if all(dtype.kind in "biuf" for dtype in types):
        entries = source.astype(float).to_numpy()
    else:
        entries = np.where(source.isna().to_numpy(), np.nan, source.to_numpy(dtype=object))
    if source.ndim == 1 and _COLUMN_TYPES in source.attrs:
        types = [source.attrs[_COLUMN_TYPES].get(label, types[0]) for label in source.index]
    return Table(entries, labels_of(source), types)


def _from_xarray(source: Any, name: str) -> Table:
    variables = dict(source.data_vars) if hasattr(source, "data_vars") else {source.name: source}
    for column, variable in variables.items():
        if not _is_readable(variable.dtype):
            raise _wrong_type(column, name, variable.dtype)
        if hasattr(variable.data, "todense"):
            raise InputError(f"{name} holds a sparse array. Call its .as_numpy() first.")
    if not hasattr(source, "data_vars"):
        entries = source.to_numpy().astype(object) if source.dtype.kind in "US" else source.to_numpy()
        return Table(entries, labels_of(source), [source.dtype])
    if len(source.sizes) > 1 or any(variable.ndim != len(source.sizes) for variable in variables.values()):
        raise InputError(
            f"{name} is a Dataset whose variables do not all lie along one dimension. "
            "Select the ones that do, or pass a DataArray."
        )
    arrays = [variable.to_numpy() for variable in variables.values()]
    return _side_by_side(arrays, labels_of(source))


def _side_by_side(columns: list[np.ndarray], labels: tuple[Any, ...]) -> Table:
    types = [column.dtype for column in columns]
    if not columns:
        return Table(np.zeros((0, 0)), labels, types)
    if any(dtype.kind not in "biufc" for dtype in types):
        columns = [column.astype(object) for column in columns]
    return Table(np.stack(columns, axis=-1), labels, types)


def _wrong_type(column: Any, name: str, dtype: Any) -> InputError:
    what = name if column is None or column == "" else f"Column '{column}' of {name}"
    return InputError(f"{what} has type {dtype}. Convert it to numbers or drop it.")

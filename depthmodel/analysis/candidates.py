"""Read candidates out of their containers, keep their labels, and compare them.

A user may pass candidates as a list, an array, a mapping or a table, and a single candidate may be a labelled
row of a table. The searches work on *plain* candidates. Such a candidate is an array, or a tuple whose
*parts* are arrays, None or further tuples. The functions here convert in both directions, so that a notion
and the user get back the containers and the labels that went in. The last few work on plain candidates.
"""

import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import Data, data, stored_data
from depthmodel.inputs.labels import are_same_names
from depthmodel.typing import Array

Name = TypeVar("Name", bound=Hashable)  # The key of a candidate or of an estimator.

# A short decimal has this many digits after its first. The rounding of a linear solve seldom reaches them.
_SHORT_DECIMAL_DIGITS = 10
# Powers of ten up to this exponent are within the range of float64.
_MAX_EXPONENT = 300


def names_and_candidates(candidates: Any) -> tuple[list[Any], list[Any]]:
    """Return a list of the candidates' names, and a list of the candidates.

    The candidates of a table are its rows. A name is a row's label or a mapping's key, and else a position.
    """
    if tables.is_table(candidates, "candidates"):
        rows = _table_rows(candidates)
        labels = tables.labels_of(candidates)[0]
        if labels is None:
            return list(range(len(rows))), rows
        return list(labels), rows
    if isinstance(candidates, Mapping):
        return list(candidates), list(candidates.values())
    if scipy.sparse.issparse(candidates) or isinstance(candidates, np.matrix):
        candidates = stored_data(candidates, "candidates").value
    if not np.iterable(candidates) or isinstance(candidates, str):
        raise InputError(
            f"candidates is {candidates!r:.60}. Pass a list of candidates, or an array with one per row."
        )
    members = list(candidates)
    return list(range(len(members))), members


def _table_rows(table: Any) -> list[Any]:
    """Return the rows of a table, each with the labels of the columns."""
    if tables.is_xarray(table) and not table.sizes:
        raise InputError("candidates has no dimension to go along. Pass a list of candidates.")
    positions = range(tables.row_count(table))
    if tables.is_pandas(table) or tables.is_xarray(table):
        rows = [tables.take_rows(table, row) for row in positions]
        if tables.is_pandas(table) and table.ndim == 2:
            tables.remember_types(rows, table)
        return rows
    # The other libraries have no labelled vector, so a row becomes `Data`.
    try:
        if len(tables.labels_of(table)) == 1:
            return list(tables.read(table, "candidates").entries)
        return list(stored_data(table, "candidates"))
    except InputError:
        return [_read_single_row(tables.take_rows(table, [row])) for row in positions]


def _read_single_row(table: Any) -> Any:
    """Read a table of one row. If that fails, return the table, so that the notion raises its error."""
    try:
        return stored_data(table, "the candidate")[0]
    except InputError:
        return table


def labelled_like(values: Any, candidates: Any, name: str) -> Any:
    """Return one value per candidate under the labels of the candidates, if they have any.

    The result is a Series or a DataArray with the given `name`, a dict, or else `values` itself.
    """
    if tables.is_pandas(candidates):
        return sys.modules["pandas"].Series(values, index=candidates.index, name=name)
    if tables.is_xarray(candidates):
        row_dimension = next(iter(candidates.sizes))
        if row_dimension not in candidates.indexes or isinstance(values, list):
            return values
        return sys.modules["xarray"].DataArray(
            values, candidates[row_dimension].coords, [row_dimension], name
        )
    if isinstance(candidates, Mapping):
        return dict(zip(candidates, values))
    return values


def unlabelled(values: Any) -> np.ndarray:
    """Return the result of `labelled_like` as an array without labels."""
    if isinstance(values, dict):
        return np.array(list(values.values()))
    return np.asarray(values)


def is_labelled(candidate: Any) -> bool:
    """Tell whether a candidate is in a container that can carry labels."""
    return isinstance(candidate, Data) or tables.is_table(candidate)


def with_labels_of(candidate: Any, template: Any) -> Any:
    """Give a plain candidate the container and the labels of a `template`, by which a notion may match it."""
    if isinstance(template, tuple | list) and isinstance(candidate, tuple):
        return tuple(map(with_labels_of, candidate, template))
    if not is_labelled(template):
        return candidate
    template_data = data(template)
    return _in_container_of(np.reshape(candidate, template_data.shape), template, template_data.labels)


def in_column_order(candidate: Any, arrays: tuple[Any, ...]) -> Any:
    """Put each labelled axis of a candidate in the order of the data's columns that have the same names.

    `arrays` are the data of the notion.
    """
    if isinstance(candidate, tuple | list) and any(map(is_labelled, candidate)):
        parts = [in_column_order(part, arrays) for part in candidate]
        if isinstance(candidate, list):
            return parts
        return tuple(parts)
    if not is_labelled(candidate):
        return candidate

    original = data(candidate, "start")
    columns = _column_names(arrays)
    ordered = original
    for axis in range(ordered.ndim):
        names = next((names for names in columns if are_same_names(ordered.labels[axis], names)), None)
        if names is not None:
            ordered = ordered.match(axis, Data(np.zeros(len(names)), 0.0, 0.0, (names,), "the data"), 0)
    if ordered is original:
        return candidate
    if isinstance(candidate, Data):
        return ordered
    return _in_container_of(ordered.value, candidate, ordered.labels)


def _column_names(arrays: tuple[Any, ...]) -> list[Any]:
    """Return the labels of every axis but the first, for each of the arrays that has labels."""
    names: list[Any] = []
    for array in arrays:
        if isinstance(array, Data):
            names.extend(array.labels[1:])
        elif is_labelled(array):
            names.extend(tables.labels_of(array)[1:])
    return names


def _in_container_of(values: Array, template: Any, labels: tuple[Any, ...]) -> Any:
    """Return the values under the given labels, in a container of the same type as `template`."""
    if isinstance(template, Data):
        return replace(data(values, template.name), labels=labels)
    return tables.shaped_like(values, template, labels)


def flattened(candidate: Any) -> Array:
    """Return the entries of all parts of a candidate as one vector."""
    if isinstance(candidate, tuple | list):
        return np.concatenate([flattened(part) for part in candidate])
    if candidate is None:
        return np.zeros(0)
    return np.ravel(candidate)


def map_parts(function: Callable[[Any], Any], candidate: Any) -> Any:
    """Apply a function to each part of a candidate that is not None."""
    if isinstance(candidate, tuple):
        return tuple(map_parts(function, part) for part in candidate)
    if candidate is None:
        return None
    return function(candidate)


def are_close(candidate: Any, other: Any, rtol: float) -> bool:
    """Tell whether two plain candidates have the same structure, and nearly the same entries.

    Within each part, the entries may differ by `rtol` times the largest entry of that part of `other`.
    """
    if isinstance(candidate, tuple | list) and isinstance(other, tuple | list):
        if len(candidate) != len(other):
            return False
        return all(are_close(*parts, rtol) for parts in zip(candidate, other))
    if candidate is None or other is None or isinstance(candidate, tuple) or isinstance(other, tuple):
        return candidate is other
    first = np.squeeze(candidate)
    second = np.squeeze(other)
    return first.shape == second.shape and np.abs(first - second).max() <= rtol * np.abs(second).max()


def round_to_short_decimals(values: Array, sizes: Array) -> Array:
    """Round away the last decimal digits, which rounding errors change in numbers of the given `sizes`.

    At the size 1, for example, 0.30000000000000027 becomes 0.3.
    """
    exponents = np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    places = _SHORT_DECIMAL_DIGITS - exponents.clip(-_MAX_EXPONENT + _SHORT_DECIMAL_DIGITS)
    # A negative power of ten is not exact in binary, so the values are divided by a positive one instead.
    multiplier = 10.0 ** places.clip(0)
    divisor = 10.0 ** (-places).clip(0)
    return np.rint(values * multiplier / divisor) * divisor / multiplier

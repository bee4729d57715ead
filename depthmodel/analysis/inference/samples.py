"""Take rows of the user's data, in the user's own containers.

A comparison splits the samples, and a bootstrap draws them. Both first put all labelled arrays into one order
of rows, so that a position means the same sample in each.
"""

import copy
from typing import Any

import numpy as np

from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.inference.groups import count_groups
from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.data import Data, stored_data, take_rows
from depthmodel.inputs.labels import order_of
from depthmodel.inputs.samplers import is_array
from depthmodel.typing import Array


def count_rows(array: Any) -> int:
    """Return the number of rows of a list, an array, a sparse matrix or a table."""
    if tables.is_table(array) or isinstance(array, list | tuple):
        return tables.row_count(array)
    return int(array.shape[0])


def has_rows(argument: Any) -> bool:
    """Tell whether an argument of a notion is an array or a table, and not a loss or a CVXPY expression."""
    return tables.is_table(argument) or (is_array(argument) and not hasattr(argument, "is_affine"))


def row_labels(arrays: list[Any]) -> Any:
    """Return the labels of the first array that has labelled rows, or None."""
    for array in arrays:
        labels = None
        if isinstance(array, Data):
            labels = array.labels[0]
        elif tables.is_table(array):
            labels = tables.labels_of(array)[0]
        if labels is not None:
            return labels
    return None


def rows_of(array: Any, rows: Array) -> Any:
    """Return some rows of an array or a table, with their labels."""
    if isinstance(array, Data):
        return take_rows(array, rows)
    if tables.is_table(array):
        return tables.take_rows(array, rows)
    if isinstance(array, list | tuple):
        return [array[row] for row in rows]
    if not isinstance(array, np.ndarray):
        array = stored_data(array).value
    return array[rows]


def in_common_order(arrays: list[Any]) -> list[Any]:
    """Return the arrays with their labelled rows in the order of the first that has labels."""
    labels = row_labels(arrays)
    ordered = []
    for array in arrays:
        order = order_of(row_labels([array]), labels, "the data")
        ordered.append(array if order is None else rows_of(array, order))
    return ordered


class Samples:
    """Those arguments of a notion, positional or named, that have one row for each sample.

    Parameters
    ----------
    depth : DepthFunction
    n_declared : int
        The number of samples in the notion's problem. If no argument has that many rows, the notion builds
        its rows from the samples, as with pairs of them.

    Attributes
    ----------
    count : int
        The number of samples.
    labels : sequence or None
        Their labels, in the order that `take` uses.
    are_arguments : bool
        Whether any argument holds samples. Otherwise the notion has its data from elsewhere.
    """

    def __init__(self, depth: DepthFunction, n_declared: int) -> None:
        arguments: dict[Any, Any] = dict(enumerate(depth.data)) | depth.options
        sizes = {key: count_rows(value) for key, value in arguments.items() if has_rows(value)}
        positional_sizes = sorted({size for key, size in sizes.items() if isinstance(key, int)})
        self.count = n_declared
        if n_declared not in sizes.values() and positional_sizes:
            if len(positional_sizes) > 1:
                raise InputError(
                    f"The data arguments have {positional_sizes} rows, so it is not clear which are the "
                    "samples. Stack all samples in arrays of one length, and pass any other array by keyword."
                )
            self.count = positional_sizes[0]
        keys = [key for key, size in sizes.items() if size == self.count]
        arrays = in_common_order([arguments[key] for key in keys])
        self.labels = row_labels(arrays)
        self.are_arguments = bool(keys)
        self._depth = depth
        self._arrays = dict(zip(keys, arrays))

    def take(self, rows: Array | None = None) -> DepthFunction:
        """Return the depth in the samples at some positions, which may repeat, or in all of them."""
        arrays = self._arrays
        if rows is not None:
            arrays = {key: rows_of(array, rows) for key, array in arrays.items()}
        depth = copy.copy(self._depth)
        depth.data = tuple(arrays.get(index, value) for index, value in enumerate(depth.data))
        depth.options = {name: arrays.get(name, value) for name, value in depth.options.items()}
        return depth


class Resampler:
    """Draws whole groups with replacement. A draw depends only on the seed and on its own number."""

    def __init__(self, codes: Array, seed: int) -> None:
        self._codes = codes
        self._seed = seed

    def multiplicities(self, draw: int) -> Array:
        """Return how often a resample holds each sample."""
        n_groups = count_groups(self._codes)
        drawn = np.random.default_rng([self._seed, draw, 3]).integers(n_groups, size=n_groups)
        return np.bincount(drawn, minlength=n_groups)[self._codes]

    def rows(self, draw: int) -> Array:
        """Return the positions of a resample's samples."""
        return np.repeat(np.arange(len(self._codes)), self.multiplicities(draw))

"""Match the labels of two axes, and follow labels through indexing.

Where two inputs both have labels, their rows or columns are matched by name and not by position, and a
mismatch is an error. That keeps a shuffled frame from silently giving a wrong depth. The exceptions are names
that the user did not choose: `OptionalNames`, and a library's default names such as "column_0".

The labels of one axis are a pandas index, a tuple of names, or None if the axis has no labels. `Data` calls
these functions.
"""

from types import EllipsisType
from typing import Any

import numpy as np

from depthmodel.errors import InputError

# The parts of a key for which NumPy does basic indexing. Any other part is an index array or a mask.
_BASIC_INDEX = int | np.integer | slice | EllipsisType | None
# An error message lists at most this many of the unmatched labels of each axis.
_MAX_LISTED = 3


class OptionalNames(tuple):
    """The column names of one of this package's data sets.

    A user need not adopt them: an axis that has none of these names is matched by position.
    """


def order_of(ours: Any, theirs: Any, owners: str) -> Any:
    """Return the position in `ours` of each label in `theirs`, or None if nothing has to be reordered.

    If the labels do not match, this raises an `InputError`, which names the two arrays as `owners`.
    """
    if ours is None or theirs is None or ours is theirs:
        return None
    is_optional = isinstance(ours, OptionalNames) or isinstance(theirs, OptionalNames)
    if is_optional and not shared_names(ours, theirs):
        return None
    if isinstance(ours, tuple) or isinstance(theirs, tuple):
        return _order_of_tuples(tuple(ours), tuple(theirs), owners)
    return _order_of_indexes(ours, theirs, owners)


def _order_of_tuples(ours: tuple[Any, ...], theirs: tuple[Any, ...], owners: str) -> Any:
    """Do the work of `order_of` for two tuples of names."""
    if ours == theirs or (_are_default_names(ours) and _are_default_names(theirs)):
        return None
    positions = {label: position for position, label in enumerate(ours)}
    their_labels = set(theirs)
    unmatched = [label for label in ours if label not in their_labels][:_MAX_LISTED]
    unmatched += [label for label in theirs if label not in positions][:_MAX_LISTED]
    if unmatched or not len(positions) == len(ours) == len(theirs):
        raise _mismatch_error(unmatched, owners)
    return np.array([positions[label] for label in theirs])


def _order_of_indexes(ours: Any, theirs: Any, owners: str) -> Any:
    """Do the work of `order_of` for two pandas indexes."""
    if ours.equals(theirs):
        return None
    unmatched = list(ours.difference(theirs, sort=False)[:_MAX_LISTED])
    unmatched += list(theirs.difference(ours, sort=False)[:_MAX_LISTED])
    if unmatched or not (ours.is_unique and theirs.is_unique):
        raise _mismatch_error(unmatched, owners)
    return ours.get_indexer(theirs)


def _mismatch_error(unmatched: list[Any], owners: str) -> InputError:
    cause = "they repeat, in different orders"
    if unmatched:
        cause = f"{unmatched} are in only one of them"
    return InputError(
        f"The labels of {owners} do not match: {cause}. "
        "Give both the same labels, or pass plain arrays to match by position."
    )


def are_same_names(ours: Any, theirs: Any) -> bool:
    """Tell whether two axes have the same labels, in any order."""
    return ours is not None and theirs is not None and len(ours) == len(theirs) and set(ours) == set(theirs)


def shared_names(ours: Any, theirs: Any) -> list[Any]:
    """Return the labels that two axes have in common, in the order of `ours`."""
    if ours is None or theirs is None:
        return []
    their_labels = set(theirs)
    return [label for label in ours if label in their_labels]


def take_labels(labels: Any, positions: Any) -> Any:
    """Return the labels of one axis at some positions, which may repeat."""
    if labels is None:
        return None
    if isinstance(labels, tuple):
        return tuple(labels[position] for position in positions)
    return labels[positions]


def after_indexing(labels: tuple[Any, ...], key: Any, ndim: int) -> tuple[Any, ...]:
    """Return the labels of each of the `ndim` axes of ``array[key]``, given the `labels` of the array.

    Only an axis that is taken whole keeps its labels.
    """
    parts = list(key) if isinstance(key, tuple) else [key]
    index_arrays = [part for part in parts if isinstance(part, bool) or not isinstance(part, _BASIC_INDEX)]
    if index_arrays:
        is_one_vector = len(index_arrays) == 1 and np.ndim(index_arrays[0]) == 1
        if not is_one_vector or any(map(_is_integer, parts)):
            return _after_advanced_indexing(labels, parts, index_arrays, ndim)

    # Each part of the key now acts on an axis of its own, and the axes stay in their order.
    n_under_ellipsis = len(labels) - sum(part is not None and part is not Ellipsis for part in parts)
    remaining = list(labels)
    result: list[Any] = []
    for part in parts:
        if part is None:
            result.append(None)
        elif part is Ellipsis:
            result += remaining[:n_under_ellipsis]
            remaining = remaining[n_under_ellipsis:]
        else:
            names = remaining.pop(0)
            if _is_whole_axis(part):
                result.append(names)
            elif not _is_integer(part):
                result.append(None)
    return (*result, *remaining)


def _after_advanced_indexing(
    labels: tuple[Any, ...], parts: list[Any], index_arrays: list[Any], ndim: int
) -> tuple[Any, ...]:
    """Return the labels after indexing by which NumPy may merge or move axes.

    Only the first axis can keep its labels. It is known to stay first if it is taken whole, and all other
    parts of the key are integers or arrays.
    """
    takes_all_rows = _is_whole_axis(parts[0]) and all(map(np.ndim, index_arrays))
    may_move_axes = any(isinstance(part, slice | EllipsisType | None) for part in parts[1:])
    if takes_all_rows and not may_move_axes:
        return (*labels[:1], *[None] * ndim)[:ndim]
    return (None,) * ndim


def _is_integer(part: Any) -> bool:
    return isinstance(part, int | np.integer)


def _is_whole_axis(part: Any) -> bool:
    return isinstance(part, slice) and part == slice(None)


def _are_default_names(labels: tuple[Any, ...]) -> bool:
    """Tell whether these are the names that a library makes up for columns, such as 0 or "column_0"."""
    return all(str(label) in (str(j), f"column_{j}") for j, label in enumerate(labels))

"""Read ``groups=``, which gives each sample the name of its group."""

from typing import Any

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.labels import order_of


def rows_by_group(groups: Any, n_samples: int, sample_labels: Any) -> dict[Any, list[int]]:
    """Return the positions of each group's samples, with the groups in the order in which they first occur.

    If `groups` has an index and the samples have labels, the two are matched by name.
    """
    is_vector = isinstance(groups, list | tuple | range) or tables.is_table(groups) or np.ndim(groups) == 1
    if not is_vector or len(getattr(groups, "shape", ())) > 1:
        raise InputError(
            f"groups is {groups!r:.60}. Pass a list, a vector or a Series, with one label per sample."
        )
    labels = tables.as_list(groups)
    if len(labels) != n_samples:
        raise InputError(
            f"groups has {len(labels)} labels, but there are {n_samples} samples. Pass one for each."
        )
    for position, label in enumerate(labels):
        if _is_missing(label):
            raise InputError(
                f"groups has no label at position {position}. Give that sample a group, or remove it."
            )
    if tables.is_table(groups):
        order = order_of(tables.labels_of(groups)[0], sample_labels, "groups and the data")
        if order is not None:
            labels = [labels[position] for position in order]

    rows: dict[Any, list[int]] = {}
    try:
        for position, label in enumerate(labels):
            rows.setdefault(label, []).append(position)
    except TypeError as error:
        raise InputError(f"groups has a label of an {error}. Use text or numbers as labels.") from None
    return rows


def categories_of(groups: Any) -> list[Any]:
    """Return the categories of a pandas categorical in their order, unused ones too, or else []."""
    return list(getattr(getattr(groups, "dtype", None), "categories", []))


def _is_missing(label: Any) -> bool:
    """Tell whether a label is None, masked, or a value such as NaN that is not equal to itself."""
    if label is None or label is np.ma.masked:
        return True
    try:
        return np.ndim(label) == 0 and bool(label != label)
    except TypeError:  # The missing value of pandas refuses to be true or false.
        return True

"""Read ``groups=``, which names the cluster of each sample.

Samples of one group may depend on each other, and different groups may not. So a group is flipped, split or
drawn as a whole. Without groups, each sample is a group of its own.
"""

import math
from typing import Any

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs import tables
from depthmodel.inputs.labels import order_of
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL


def read_groups(groups: Any, n_samples: int, sample_labels: Any) -> Array:
    """Return the number of each sample's group. Groups are numbered from 0, as they first occur.

    If `groups` has an index and the samples have labels, the two are matched by name.
    """
    if groups is None:
        return np.arange(n_samples)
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

    numbers: dict[Any, int] = {}
    try:
        codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    except TypeError as error:
        raise InputError(f"groups has a label of an {error}. Use text or numbers as labels.") from None
    if len(numbers) < 2:
        raise InputError("All samples are in one group. Pass at least two groups, or leave groups out.")
    return codes


def _is_missing(label: Any) -> bool:
    """Tell whether a label is None, masked, or a value such as NaN that is not equal to itself."""
    if label is None or label is np.ma.masked:
        return True
    try:
        return np.ndim(label) == 0 and bool(label != label)
    except TypeError:  # The missing value of pandas refuses to be true or false.
        return True


def count_groups(codes: Array) -> int:
    """Return the number of groups, given the result of `read_groups`."""
    return int(codes.max()) + 1


def too_few_groups(n_groups: int, level: float) -> str | None:
    """Return a message if this many groups cannot support a confidence level, and otherwise None.

    All groups fall on the same side of the truth with a probability of ``2 ** (1 - n_groups)``. Neither sign
    flips nor resamples can tell that from a real effect.
    """
    needed = math.ceil(1 - math.log2(1 - level + AGREEMENT_RTOL))
    if n_groups >= needed:
        return None
    return (
        f"There are only {n_groups} groups, but the level {level:g} needs at least {needed}. "
        "Use more groups, or a lower level where one can be chosen."
    )

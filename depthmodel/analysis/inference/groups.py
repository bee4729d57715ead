"""Number the clusters that ``groups=`` names, and say how many groups and draws a level needs.

Samples of one group may depend on each other, and different groups may not. So a group is flipped, split or
drawn as a whole. Without groups, each sample is a group of its own.
"""

import math
from typing import Any

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs.groups import rows_by_group
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import AGREEMENT_RTOL


def read_groups(groups: Any, n_samples: int, sample_labels: Any) -> Array:
    """Return the number of each sample's group. Groups are numbered from 0, as they first occur."""
    if groups is None:
        return np.arange(n_samples)
    rows = rows_by_group(groups, n_samples, sample_labels)
    if len(rows) < 2:
        raise InputError("All samples are in one group. Pass at least two groups, or leave groups out.")
    codes = np.empty(n_samples, dtype=int)
    for number, members in enumerate(rows.values()):
        codes[members] = number
    return codes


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


def fewest_draws(level: float) -> int:
    """Return the fewest draws for a level. With k draws, no tail probability is below ``1 / (k + 1)``."""
    return math.ceil(1 / (1 - level + AGREEMENT_RTOL)) - 1

"""Tell a jump of a function from a steep slope, by its values on both sides of a point."""

from collections.abc import Callable

import numpy as np

from depthmodel.utilities.array_types import Array

# A change of less than this share of the values, over a step of the size of a rounding error, is no jump.
_MIN_JUMP_RTOL = 1e-6
# Any larger change is compared with that over a step which is this many times longer.
_LONG_STEP_FACTOR = 16


def has_jump(below: Array, above: Array, values_around: Callable[[float], tuple[Array, Array]]) -> Array:
    """Tell, entry by entry, whether a function jumps between its values a tiny step `below` and `above`.

    ``values_around(factor)`` gives the two values for a multiple of that step. The change of a smooth
    function grows with the step, and a jump does not.
    """
    change = np.abs(above - below)
    may_jump = change > _MIN_JUMP_RTOL * np.abs(above + below)
    if not may_jump.any():
        return may_jump
    far_below, far_above = values_around(_LONG_STEP_FACTOR)
    return may_jump & (2 * change > np.abs(far_above - far_below))

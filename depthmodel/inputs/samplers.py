"""Call a user's sampler, which draws data from a model.

``sampler(candidate, rng)`` returns an array, or a tuple of arrays. They take the place of the data among the
notion's arguments. `depthmodel.depth_test` and `depthmodel.calibrated` both call a sampler in this way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.arrays import convert


def draw_data(sampler: Callable[..., Any], candidate: Any, rng: np.random.Generator, data: tuple) -> tuple:
    """Return the notion's arguments after the candidate, with the sampler's draw in place of the `data`.

    Arguments that follow the arrays, such as a loss, stay as they are unless the sampler returns them too.
    """
    drawn = sampler(candidate, rng)
    if not isinstance(drawn, tuple):
        drawn = (drawn,)
    remaining = data[len(drawn) :]
    if any(map(is_array, remaining)):
        return drawn
    return drawn + remaining


def check_draw(drawn: tuple, data: tuple) -> None:
    """Refuse a draw unless its arrays are finite and are shaped like the data, apart from their rows."""
    if len(drawn) != len(data):
        raise InputError(
            f"The sampler returned {len(drawn)} array(s), but the notion got {sum(map(is_array, data))}. "
            "Return a tuple, and not a list, with a draw for each. Pass the data by position."
        )
    for place, (simulated, observed) in enumerate(zip(drawn, data), 1):
        observed_shape = _numeric_shape(observed)
        if observed_shape is None or simulated is observed:
            continue
        shape = convert(simulated, f"The sampler's draw for data argument {place}").value.shape
        # A vector is the same as a matrix with one column.
        if not shape or (shape[1:] or (1,)) != (observed_shape[1:] or (1,)):
            raise InputError(
                f"The sampler drew shape {shape} for data argument {place} of shape {observed_shape}. "
                "Draw one row per sample, with the same columns."
            )


def is_array(argument: Any) -> bool:
    """Tell whether an argument of a notion has rows, unlike a loss or a number."""
    return isinstance(argument, list | tuple) or len(getattr(argument, "shape", ())) > 0


def _numeric_shape(argument: Any) -> tuple[int, ...] | None:
    """Return the shape of an array of numbers, or None for anything else that a notion may take."""
    if not is_array(argument):
        return None
    try:
        with notices.collecting():
            return convert(argument, "the data").value.shape
    except InputError:
        return None

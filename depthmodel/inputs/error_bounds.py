"""How far NumPy's functions can move when their arguments are known only up to an error.

Each function takes values and their errors, and returns the result and its error.
"""

import itertools
from collections.abc import Callable

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

FUNCTION_RTOL = 4 * EPSILON  # NumPy's vectorised functions are accurate to four units in the last place.

_EVERYWHERE = (-np.inf, np.inf)
# The functions that never turn round, by the name of the ufunc, with their domains.
_MONOTONE = {
    **dict.fromkeys(["exp", "exp2", "expm1", "cbrt", "sinh", "tanh", "arcsinh", "arctan"], _EVERYWHERE),
    **dict.fromkeys(["radians", "degrees", "deg2rad", "rad2deg", "expit", "erf", "ndtr"], _EVERYWHERE),
    **dict.fromkeys(["sqrt", "log", "log2", "log10"], (0, np.inf)),
    **dict.fromkeys(["arcsin", "arccos", "arctanh"], (-1, 1)),
    "log1p": (-1, np.inf),
    "arccosh": (1, np.inf),
    "logit": (0, 1),
}
_STEPS = ("sign", "floor", "ceil", "rint", "trunc")


def _monotone(function: np.ufunc, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a function by its values at both ends. A result that may be zero is zero."""
    result = function(*values)
    domain = _MONOTONE.get(function.__name__, _EVERYWHERE)
    low, high = (function(np.clip(end, *domain)) for end in _ends(*values, *errors))
    if function.__name__ not in _STEPS:
        result = np.where((np.sign(low) != np.sign(high)) & np.isfinite(result), 0.0, result)
    return result, _spread(result, [low, high])


def _wave(function: np.ufunc, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a sine or a cosine, whose slope is at most 1."""
    return _zero_within(function(*values), *errors)


def _increasing(function: Callable, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a function that rises with each argument, so that an argument it ignores adds no error."""
    result = function(*values)
    return result, _spread(result, [function(*ends) for ends in zip(*map(_ends, values, errors))])


def _power(function: np.ufunc, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a power by its values at the corners, and at a base of zero, where it may turn."""
    base, exponent = values
    low, high = _ends(base, errors[0])
    is_whole = exponent == np.rint(exponent)
    low = np.where(is_whole, low, np.maximum(low, 0))
    # A base that may be negative has whole powers only, so such an exponent is meant exactly.
    exponents = _ends(exponent, np.where(is_whole & (low <= 0), 0.0, errors[1]))
    corners = [b**e for b, e in itertools.product((low, high, np.clip(0, low, high)), exponents)]
    return base**exponent, _spread(base**exponent, corners)


# The ufuncs whose error can be bounded, by name.
UFUNCS = {
    **dict.fromkeys([*_MONOTONE, *_STEPS], _monotone),
    **dict.fromkeys(["sin", "cos"], _wave),
    **dict.fromkeys(["maximum", "minimum", "fmax", "fmin", "logaddexp", "logaddexp2"], _increasing),
    **dict.fromkeys(["power", "float_power"], _power),
}


def total(value: Array, error: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Bound a sum. Its rounding is measured against a pairwise sum, since n roundings rarely add up."""
    result, paired, levels = value.sum(axes), value, 0
    for axis in sorted(axes, reverse=True):
        paired = np.moveaxis(paired, axis, 0)
        while len(paired) > 1:
            half, levels = len(paired) // 2, levels + 1
            paired = np.concatenate([paired[:half] + paired[half : 2 * half], paired[2 * half :]])
        paired = paired.sum(axis=0)
    rounding = np.abs(result - paired) + levels * EPSILON * np.abs(value).sum(axes)
    return _zero_within(result, error.sum(axes) + rounding)


def running_total(value: Array, error: Array, axis: int | None) -> tuple[Array, Array]:
    """Bound cumulative sums, each of which is rounded once."""
    result = value.cumsum(axis)
    return _zero_within(result, error.cumsum(axis) + EPSILON * np.abs(result).cumsum(axis))


def product(value: Array, error: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Bound a product by that of the largest sizes that its factors may have."""
    result, largest = value.prod(axes), (np.abs(value) + error).prod(axes)
    factors = value.size // max(result.size, 1)
    return result, np.abs(largest - np.abs(result)) + 3 * factors * EPSILON * largest


def extreme(function: Callable, value: Array, error: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Bound a maximum or a minimum."""
    return _increasing(lambda entries: function(entries, axes), [value], [error])


def _ends(value: Array, error: Array) -> tuple[Array, Array]:
    """Return the ends of each entry's interval, rounded outwards."""
    low, high = np.nextafter(value - error, -np.inf), np.nextafter(value + error, np.inf)
    return np.where(error > 0, low, value), np.where(error > 0, high, value)


def _spread(result: Array, others: list[Array]) -> Array:
    return np.max([np.abs(other - result) for other in others], axis=0)


def _zero_within(result: Array, error: Array) -> tuple[Array, Array]:
    is_zero = (np.abs(result) <= error) & np.isfinite(result)
    return np.where(is_zero, 0, result), np.where(is_zero, error + np.abs(result), error)

"""How far the results of NumPy's functions can move when their arguments are known only up to an error.

This is interval arithmetic in a simple form: an argument lies between ``value - error`` and
``value + error``, and most functions are evaluated at the ends of those intervals. Each function here takes
values and their absolute errors, and returns the result and its absolute error. The result of a sum, a
sinusoid or a continuous monotone function of one argument is set to zero if it may be zero, so that a tie
survives. `numpy_functions` applies these formulas to `Data`.
"""

import itertools
from collections.abc import Callable

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import EPSILON

# The relative error of NumPy's vectorised functions, which are accurate to four units in the last place.
FUNCTION_RTOL = 4 * EPSILON

# The domain of a function that is defined for all real numbers.
_REAL_LINE = (-np.inf, np.inf)
# The continuous monotone ufuncs by name, each with its domain.
_MONOTONE_DOMAINS = {
    **dict.fromkeys(["exp", "exp2", "expm1", "cbrt", "sinh", "tanh", "arcsinh", "arctan"], _REAL_LINE),
    **dict.fromkeys(["radians", "degrees", "deg2rad", "rad2deg", "expit", "erf", "ndtr"], _REAL_LINE),
    **dict.fromkeys(["sqrt", "log", "log2", "log10"], (0, np.inf)),
    **dict.fromkeys(["arcsin", "arccos", "arctanh"], (-1, 1)),
    "log1p": (-1, np.inf),
    "arccosh": (1, np.inf),
    "logit": (0, 1),
}
# The monotone ufuncs that jump. Their results are whole numbers, which are never rounded to zero here.
_STEP_FUNCTIONS = ("sign", "floor", "ceil", "rint", "trunc")


def _bounded_monotone(function: np.ufunc, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a monotone function of one argument by its values at both ends of the argument's interval."""
    result = function(*values)
    domain = _MONOTONE_DOMAINS.get(function.__name__, _REAL_LINE)
    at_ends = [function(np.clip(end, *domain)) for end in _interval_ends(*values, *errors)]
    if function.__name__ not in _STEP_FUNCTIONS:
        may_be_zero = np.sign(at_ends[0]) != np.sign(at_ends[1])
        result = np.where(may_be_zero & np.isfinite(result), 0.0, result)
    return result, _largest_distance(result, at_ends)


def _bounded_sinusoid(function: np.ufunc, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a sine or a cosine. Its slope is at most 1, so it has the error of its argument."""
    return _zero_if_within_error(function(*values), *errors)


def _bounded_increasing(function: Callable, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a function that never falls as any argument rises, by its values at all low and all high ends.

    An argument that does not affect the result, such as the lesser one in a maximum, then adds no error.
    """
    result = function(*values)
    all_low, all_high = zip(*map(_interval_ends, values, errors))
    return result, _largest_distance(result, [function(*all_low), function(*all_high)])


def _bounded_power(function: np.ufunc, values: list[Array], errors: list[Array]) -> tuple[Array, Array]:
    """Bound a power by its values at the ends of both intervals, and at a base of zero, where it may turn."""
    base, exponent = values
    base_error, exponent_error = errors
    low, high = _interval_ends(base, base_error)
    is_whole = exponent == np.rint(exponent)
    low = np.where(is_whole, low, np.maximum(low, 0))
    # A negative base has only whole powers. So where the base may be negative, a whole exponent is exact.
    exponents = _interval_ends(exponent, np.where(is_whole & (low <= 0), 0.0, exponent_error))
    bases = low, high, np.clip(0, low, high)
    result = base**exponent
    return result, _largest_distance(result, [b**e for b, e in itertools.product(bases, exponents)])


# For each ufunc whose error can be bounded, by name, the function that does so.
BOUNDED_UFUNCS = {
    **dict.fromkeys([*_MONOTONE_DOMAINS, *_STEP_FUNCTIONS], _bounded_monotone),
    **dict.fromkeys(["sin", "cos"], _bounded_sinusoid),
    **dict.fromkeys(["maximum", "minimum", "fmax", "fmin", "logaddexp", "logaddexp2"], _bounded_increasing),
    **dict.fromkeys(["power", "float_power"], _bounded_power),
}


def bounded_sum(value: Array, error: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return NumPy's sum over some axes, and a bound on its error.

    The usual bound of n roundings for n terms is rarely approached. So the sum is also computed pairwise,
    which has one rounding for each level of its tree, and the distance between the two sums is added.
    """
    result = value.sum(axes)
    pairwise = value
    levels = 0
    for axis in sorted(axes, reverse=True):
        pairwise = np.moveaxis(pairwise, axis, 0)
        while len(pairwise) > 1:
            half = len(pairwise) // 2
            pairwise = np.concatenate([pairwise[:half] + pairwise[half : 2 * half], pairwise[2 * half :]])
            levels += 1
        pairwise = pairwise.sum(axis=0)
    rounding = np.abs(result - pairwise) + levels * EPSILON * np.abs(value).sum(axes)
    return _zero_if_within_error(result, error.sum(axes) + rounding)


def bounded_cumsum(value: Array, error: Array, axis: int | None) -> tuple[Array, Array]:
    """Return the cumulative sums and their errors. Each sum is rounded once, and passes its error on."""
    result = value.cumsum(axis)
    return _zero_if_within_error(result, error.cumsum(axis) + EPSILON * np.abs(result).cumsum(axis))


def bounded_product(value: Array, error: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the product over some axes, and its error, from the largest sizes that the factors may have."""
    result = value.prod(axes)
    largest = (np.abs(value) + error).prod(axes)
    n_factors = value.size // max(result.size, 1)
    # Each factor is rounded in both products, and once more when its error is added.
    rounding = 3 * n_factors * EPSILON * largest
    return result, np.abs(largest - np.abs(result)) + rounding


def bounded_extreme(
    function: Callable, value: Array, error: Array, axes: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the maximum or the minimum over some axes, as `function` says, and its error."""
    return _bounded_increasing(lambda entries: function(entries, axes), [value], [error])


def _interval_ends(value: Array, error: Array) -> tuple[Array, Array]:
    """Return the low and the high end of each entry's interval, rounded outwards unless it is exact."""
    low = np.nextafter(value - error, -np.inf)
    high = np.nextafter(value + error, np.inf)
    return np.where(error > 0, low, value), np.where(error > 0, high, value)


def _largest_distance(result: Array, alternatives: list[Array]) -> Array:
    return np.max([np.abs(alternative - result) for alternative in alternatives], axis=0)


def _zero_if_within_error(result: Array, error: Array) -> tuple[Array, Array]:
    """Set each result that may be zero to zero, and add the distance that it moved to its error."""
    is_zero = (np.abs(result) <= error) & np.isfinite(result)
    return np.where(is_zero, 0, result), np.where(is_zero, error + np.abs(result), error)

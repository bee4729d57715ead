"""Estimate the rounding error of influences that were computed in plain NumPy."""

from dataclasses import replace

import numpy as np

from depthmodel.inputs.arrays import Array, column_sizes
from depthmodel.inputs.data import Data

COMPUTED_RTOL = 5e-13
# On a manifold the coordinates share one unit, and influences cancel across them.
CURVED_RTOL = 1e-10
# Relative to the median row: where the noise of a vanishing residual lies, and the gap above it.
NOISE_RANGE = (1e-20, 1e-13)
GAP_END = 1e-9


def with_estimated_error(rows: Data, curved: bool) -> tuple[Data, Array]:
    """Give a matrix of unknown history an error bound; also return the rows read as zero."""
    value = rows.value
    rtol = max(rows.rtol, COMPUTED_RTOL) if rows.rtol else 0.0
    atol = CURVED_RTOL * np.abs(value).max(axis=1, keepdims=True) if curved else _decimal_cancellation(value)
    units = column_sizes(value)
    noise = _noise_rows(np.abs(value) @ (1 / np.where(units > 0, units, 1)))
    if len(noise):
        value = value.copy()
        value[noise] = 0
    return replace(rows, value=value, rtol=rtol, atol=atol), noise


def _noise_rows(sizes: Array) -> Array:
    if sizes.min() > NOISE_RANGE[1] * sizes.max() or not sizes.any():
        return np.empty(0, dtype=int)
    relative = sizes / np.median(sizes[sizes > 0])
    small = (sizes > 0) & (relative < GAP_END)
    isolated = ((relative[small] > NOISE_RANGE[0]) & (relative[small] < NOISE_RANGE[1])).all()
    return np.flatnonzero(small & isolated)


def _decimal_cancellation(value: Array) -> Array:
    """Bound, by column, the error that subtracting decimals of a larger size has left.

    Such differences lie on the coarse binary grid of their operands, within a step or two of
    short decimals. Other data has one of these marks at most.
    """
    error = np.zeros(value.shape[1])
    head = value[:32]
    step = _binary_step(head)
    for column in np.flatnonzero((step > 1e-15 * np.abs(head).max(axis=0)) & (step < 1e-4)):
        entries = value[:, column]
        grid = float(_binary_step(entries))
        for digits in range(1, int(-np.log10(grid)) - 2):
            distance = np.abs(entries - np.round(entries, digits)).max()
            if distance <= 2 * grid:
                error[column] = distance
                break
    return error


def _binary_step(value: Array) -> Array:
    """Return the largest power of two that divides every entry of each column."""
    mantissa, exponent = np.frexp(value)
    bits = (mantissa * 2.0**53).astype(np.int64)
    return np.where(value == 0, np.inf, np.ldexp((bits & -bits).astype(float), exponent - 53)).min(axis=0)

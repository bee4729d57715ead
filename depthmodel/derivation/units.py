"""The size of a change that matters, for each entry of the candidate. Every tolerance is relative to it."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.derivation.sparse_arrays import largest_terms
from depthmodel.derivation.tape import Tape
from depthmodel.estimates import spread
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import TINY

_FEW_ROWS = 8  # Fewer do not show a spread.
_SAMPLED_ROWS = 500  # Enough for a median.
_LEVERAGE = 100  # A unit moves no single residual by more than so many spreads, unless the entry itself does.
_LARGE_RESIDUAL = 0.8  # A quantile above the many that a flexible fit leaves at zero, and below outliers.


class Scales:
    """The typical slopes and responses in the `losses` of a tape, from which the units follow."""

    def __init__(self, tape: Tape, losses: csr_array) -> None:
        self._unknowns = tape.unknowns
        self._slopes = [_typical(losses[:, : tape.unknowns.size], np.zeros(losses.shape[0]))[0]]
        self._ranges = []
        for step in tape.steps:
            slopes, responses = _typical(step.on_unknowns, step.inputs.constant)
            responses = np.maximum(responses, step.atom.own_scale)
            responses[responses == 0] = np.inf
            # Beside a sample of high leverage, a coefficient that is tiny to all others still has an effect.
            steepest = largest_terms(csr_array(step.on_unknowns.T))
            self._slopes.append(slopes)
            self._ranges.append((_LEVERAGE * responses / steepest, responses / slopes))

    def units(self, point: Array) -> Array:
        """Return the change in each entry that moves a typical residual by about the responses' spread.

        Without responses, it is the change that has as much effect as the largest entry, and is no larger.
        """
        measured = np.full(len(point), np.inf)
        for at_leverage, typical in self._ranges:
            measured = np.fmin(measured, np.minimum(typical, np.maximum(at_leverage, np.abs(point))))
        relative = self._unknowns.largest(point)
        for slopes in self._slopes:
            relative = np.fmin(relative, _of_equal_effect(point, slopes))
        return np.where(np.isfinite(measured), measured, np.where(relative > 0, relative, 1.0))


def residual_change(tape: Tape, point: Array, other: Array) -> float:
    """Return by how much the residuals differ at another point, relative to their size at this one."""
    if np.array_equal(point, other):
        return 0.0
    changes = [0.0]
    for step in tape.steps:
        matrix = step.on_unknowns
        if len(rows := np.flatnonzero(largest_terms(matrix))):
            pair = np.abs([matrix @ (other - point), matrix @ point + step.inputs.constant])
            change, size = np.quantile(pair[:, rows], _LARGE_RESIDUAL, axis=1)
            changes.append(change / max(size, step.atom.own_scale, TINY))
    return max(changes)


def _of_equal_effect(point: Array, slopes: Array) -> Array:
    return (np.abs(point * slopes).max() or np.inf) / slopes


def _typical(matrix: csr_array, constant: Array) -> tuple[Array, Array]:
    """Return each column's typical nonzero entry, and the spread of the constants in its rows."""
    columns = scipy.sparse.csc_array(matrix)
    slopes = largest_terms(csr_array(columns.T))
    responses = np.full(len(slopes), _spread(constant))
    for column in np.flatnonzero(np.diff(columns.indptr) >= _FEW_ROWS):
        start, stop = columns.indptr[column : column + 2]
        taken = slice(start, stop, 1 + (stop - start) // _SAMPLED_ROWS)
        slopes[column] = np.median(np.abs(columns.data[taken]))
        own = _spread(constant[columns.indices[taken]])
        responses[column] = min(own or np.inf, responses[column])
    return slopes, responses


def _spread(values: Array) -> float:
    return float(spread(values)) if values.any() else 0.0

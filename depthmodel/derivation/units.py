"""Choose the *unit* of each entry of the candidate: the size of a change in that entry that matters.

Whether a coefficient of 1e-7 is a solver's noise depends on the scale of its predictor and of the responses.
So every tolerance in a derivation is relative to units that are read from the data.

An atom in the losses acts on inputs such as ``X @ beta - y``. This module calls those inputs the *residuals*,
the entries of ``X`` the *slopes*, and the constants ``y`` the *responses*. The unit of ``beta[j]`` is the
change that moves a typical residual by about the spread of the responses. The manual's section "Noise from a
solver" gives the same rule, which is this package's own.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from depthmodel.derivation.sparse_arrays import largest_terms
from depthmodel.derivation.tape import Tape
from depthmodel.estimates import spread
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import TINY

# A column needs this many nonzero slopes to have a median slope and a spread of responses of its own.
_MIN_ROWS_FOR_SPREAD = 8
# A long column is thinned to at most this many rows, which are enough for a median.
_MAX_ROWS_FOR_MEDIAN = 500
# A change of one unit moves no single residual by more than this many spreads, unless the entry's own value
# does. Beside a sample of high leverage, a coefficient that is tiny for all other samples still matters.
_MAX_SPREADS_PER_UNIT = 100
# The size of the residuals is this quantile. It lies above the many that a flexible fit leaves at zero, and
# below the outliers.
_RESIDUAL_QUANTILE = 0.8


class DataScales:
    """The typical slopes and responses in the losses, from which the units at any point follow.

    `losses` is the matrix that takes the state of the `tape` to the losses.
    """

    def __init__(self, tape: Tape, losses: csr_array) -> None:
        self._unknowns = tape.unknowns
        # The slopes are those of the losses' linear terms, and then those of each step.
        linear_terms = losses[:, : tape.unknowns.size]
        self._slopes = [_typical_slopes_and_spreads(linear_terms, np.zeros(losses.shape[0]))[0]]
        # Each step suggests a unit for each entry, and a cap on that unit for the sake of high leverage.
        self._typical_units = []
        self._leverage_caps = []
        # In a step, `on_unknowns` is the matrix of the slopes, and ``inputs.constant`` holds the responses,
        # up to their sign.
        for step in tape.steps:
            slopes, spreads = _typical_slopes_and_spreads(step.on_unknowns, step.inputs.constant)
            # A loss such as logistic(X @ beta) has no responses, but its value at zero gives it a scale.
            spreads = np.maximum(spreads, step.atom.size_at_zero)
            spreads[spreads == 0] = np.inf
            largest_slopes = largest_terms(csr_array(step.on_unknowns.T))
            self._slopes.append(slopes)
            self._typical_units.append(spreads / slopes)
            self._leverage_caps.append(_MAX_SPREADS_PER_UNIT * spreads / largest_slopes)

    def units(self, point: Array) -> Array:
        """Return the unit of each entry of a point.

        Usually that is the spread of the responses over the entry's typical slope, and the least such ratio
        if the entry is in several atoms. Where the responses give no scale, as in ``abs(X @ beta)``, the unit
        of entry ``j`` is ``max(abs(point * slopes)) / slopes[j]``, but at most the largest absolute entry of
        its variable. If that is zero, the unit is 1.
        """
        from_responses = np.full(len(point), np.inf)
        for typical, cap in zip(self._typical_units, self._leverage_caps):
            from_responses = np.fmin(from_responses, np.minimum(typical, np.maximum(cap, np.abs(point))))
        from_point = self._unknowns.largest_in_variable(point)
        for slopes in self._slopes:
            largest_effect = np.abs(point * slopes).max() or np.inf
            from_point = np.fmin(from_point, largest_effect / slopes)
        return np.where(
            np.isfinite(from_responses), from_responses, np.where(from_point > 0, from_point, 1.0)
        )


def relative_residual_change(tape: Tape, point: Array, other: Array) -> float:
    """Return how much the residuals change from `point` to `other`, relative to their size at `point`."""
    if np.array_equal(point, other):
        return 0.0
    changes = [0.0]
    for step in tape.steps:
        matrix = step.on_unknowns
        rows = np.flatnonzero(largest_terms(matrix))
        if len(rows):
            changes_and_sizes = np.abs([matrix @ (other - point), matrix @ point + step.inputs.constant])
            change, size = np.quantile(changes_and_sizes[:, rows], _RESIDUAL_QUANTILE, axis=1)
            changes.append(change / max(size, step.atom.size_at_zero, TINY))
    return max(changes)


def _typical_slopes_and_spreads(matrix: csr_array, responses: Array) -> tuple[Array, Array]:
    """Return each column's typical absolute nonzero entry, and the spread of the responses in its rows.

    No spread exceeds that of all responses. A column with few entries gets that spread, and its largest
    entry.
    """
    columns = scipy.sparse.csc_array(matrix)
    slopes = largest_terms(csr_array(columns.T))
    spreads = np.full(len(slopes), _spread_or_zero(responses))
    for column in np.flatnonzero(np.diff(columns.indptr) >= _MIN_ROWS_FOR_SPREAD):
        start, stop = columns.indptr[column : column + 2]
        thinned = slice(start, stop, 1 + (stop - start) // _MAX_ROWS_FOR_MEDIAN)
        slopes[column] = np.median(np.abs(columns.data[thinned]))
        column_spread = _spread_or_zero(responses[columns.indices[thinned]])
        spreads[column] = min(column_spread or np.inf, spreads[column])
    return slopes, spreads


def _spread_or_zero(values: Array) -> float:
    if not values.any():
        return 0.0
    return float(spread(values))

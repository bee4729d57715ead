"""Write the slopes of ``logistic``, ``log_sum_exp`` and ``exp`` as a limit, 0 or 1, plus a remainder.

These atoms *saturate*: their slopes can come exponentially near to a limit of 0 or 1. CVXPY's ``logistic(z)``
is ``log(1 + exp(z))``. So the slope of the loss ``logistic(z) - z`` is ``expit(z) - 1``, which float64 rounds
to zero from ``z = 37`` on. Yet the influence of that sample still has a sign, and a 0-1 depth counts the
sample by it. If the limit 1 is held apart from the remainder ``-expit(-z)``, then the limit cancels exactly
and the remainder keeps all its digits.

The remainder need not be small. The only limit of ``exp`` is 0, so its whole slope is the remainder.

`gradients` carries the two parts through the chain rule, and `sample_influences` adds them at the end.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.special
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import entries_by_output, summing_matrix
from depthmodel.derivation.sparse_arrays import diagonal
from depthmodel.utilities.array_types import Array

# A remainder of logistic or exp is raised to at least 1e-100 in size, so that it keeps its sign and its
# square does not underflow. Of the remainders of one log_sum_exp, only the largest has that floor. The others
# keep their ratios to it, and can underflow to zero.
_MIN_LOG_REMAINDER = np.log(1e-100)


class SplitSlopes(NamedTuple):
    """An atom's Jacobian as ``limits + remainders``. Both have a row per output and a column per input."""

    limits: csr_array
    remainders: csr_array


def saturates(node: cp.Expression) -> bool:
    """Tell whether an atom is one of the three whose slopes are split here. All three are smooth."""
    return type(node) in (cp.logistic, cp.log_sum_exp, cp.exp)


def split_slopes(node: cp.Expression, inputs: Array) -> SplitSlopes | None:
    """Return the slopes at some flat inputs of an atom that `saturates`, and None for any other atom."""
    if not saturates(node):
        return None
    if type(node) is cp.logistic:
        is_positive = inputs > 0
        to_limit = scipy.special.expit(np.maximum(-np.abs(inputs), _MIN_LOG_REMAINDER))
        return SplitSlopes(diagonal(is_positive), diagonal(np.where(is_positive, -to_limit, to_limit)))
    if type(node) is cp.exp:
        slopes = np.exp(np.maximum(inputs, _MIN_LOG_REMAINDER))
        return SplitSlopes(diagonal(0 * inputs), diagonal(slopes))
    return _split_softmax(node, inputs)


def _split_softmax(node: cp.Expression, inputs: Array) -> SplitSlopes:
    """Split the gradient of ``log_sum_exp``, which is the vector of softmax probabilities.

    The greatest probability of each output has the limit 1, and its remainder is minus the sum of the others.
    """
    positions = entries_by_output(node)
    logits = inputs[positions]
    is_greatest = np.arange(logits.shape[1]) == logits.argmax(axis=1, keepdims=True)
    log_odds = np.where(is_greatest, -np.inf, logits - logits.max(axis=1, keepdims=True))
    if logits.shape[1] > 1:
        # Odds that are all tiny are raised by one common factor, which keeps the influence's direction.
        log_odds += np.maximum(_MIN_LOG_REMAINDER - log_odds.max(axis=1, keepdims=True), 0)
    odds = np.exp(log_odds)
    total_odds = odds.sum(axis=1, keepdims=True)
    remainders = np.where(is_greatest, -total_odds, odds) / (1 + total_odds)
    return SplitSlopes(
        summing_matrix(positions, len(inputs), is_greatest),
        summing_matrix(positions, len(inputs), remainders),
    )

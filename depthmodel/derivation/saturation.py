"""Slopes that come exponentially near to a limit, written as that limit plus a remainder.

The slope of ``logistic(z) - z`` is ``expit(z) - 1``, which float64 rounds to zero from ``z = 37`` on. Yet the
sample still pulls one way, and a 0-1 depth counts it by that sign. If the limit 1 is kept apart from the
remainder ``-expit(-z)``, then the limit cancels exactly and the remainder keeps all its digits.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.special
from scipy.sparse import csr_array

from depthmodel.compiler.affine_atoms import entries_by_output, sums
from depthmodel.derivation.sparse_arrays import diagonal
from depthmodel.utilities.array_types import Array

# A smaller remainder is raised to this one, so that it keeps its sign and its square does not underflow.
_LOG_OF_LEAST_REMAINDER = np.log(1e-100)


class SplitSlopes(NamedTuple):
    """An atom's slopes as ``limits + remainders``, each with one row per output."""

    limits: csr_array
    remainders: csr_array


def saturates(node: cp.Expression) -> bool:
    """Tell the atoms whose slopes are split here. They are smooth everywhere."""
    return type(node) in (cp.logistic, cp.log_sum_exp, cp.exp)


def split_slopes(node: cp.Expression, inputs: Array) -> SplitSlopes | None:
    """Split the slopes of an atom that `saturates`. Return None for any other."""
    if not saturates(node):
        return None
    if type(node) is cp.logistic:
        is_high = inputs > 0
        smaller = scipy.special.expit(np.maximum(-np.abs(inputs), _LOG_OF_LEAST_REMAINDER))
        return SplitSlopes(diagonal(is_high), diagonal(np.where(is_high, -smaller, smaller)))
    if type(node) is cp.exp:
        slopes = np.exp(np.maximum(inputs, _LOG_OF_LEAST_REMAINDER))
        return SplitSlopes(diagonal(0 * inputs), diagonal(slopes))
    return _split_softmax(node, inputs)


def _split_softmax(node: cp.Expression, inputs: Array) -> SplitSlopes:
    """Write the greatest probability of each output as 1 less the sum of the others."""
    places = entries_by_output(node)
    logits = inputs[places]
    is_greatest = np.arange(logits.shape[1]) == logits.argmax(axis=1, keepdims=True)
    log_odds = np.where(is_greatest, -np.inf, logits - logits.max(axis=1, keepdims=True))
    if logits.shape[1] > 1:  # The odds are raised by one factor, which keeps the influence's direction.
        log_odds += np.maximum(_LOG_OF_LEAST_REMAINDER - log_odds.max(axis=1, keepdims=True), 0)
    odds = np.exp(log_odds)
    others = odds.sum(axis=1, keepdims=True)
    remainders = np.where(is_greatest, -others, odds) / (1 + others)
    return SplitSlopes(sums(places, len(inputs), is_greatest), sums(places, len(inputs), remainders))

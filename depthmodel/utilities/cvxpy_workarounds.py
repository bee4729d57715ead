"""Restate the few CVXPY atoms that CVXPY itself would solve or evaluate wrongly.

The user's expressions are left as they are. A restated one is a copy that shares their variables.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.utilities.cvxpy_internals import QuadForm
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, SCATTER_ROUNDING


def with_replacements(root: Any, replace: Callable[[Any], Any]) -> Any:
    """Apply `replace` to each node of an expression or a constraint, from the leaves up."""
    if isinstance(root, cp.transforms.indicator) or not isinstance(root, cp.Expression | cp.Constraint):
        return replace(root)  # Its arguments are constraints or problems, which CVXPY cannot copy.
    arguments = [with_replacements(argument, replace) for argument in root.args]
    if all(new is old for new, old in zip(arguments, root.args)):
        return replace(root)
    copied = root.copy(arguments)
    if copied.shape != root.shape:  # A copy of some norms forgets their keepdims.
        copied = cp.reshape(copied, root.shape, order="C")
    return replace(copied)


def for_solving(root: Any) -> Any:
    """Write each quadratic form as a sum of squares, at the parameters' current values.

    CVXPY drops every pivot under 2e-10 of the largest, which in mixed units is a whole coordinate.
    """
    return with_replacements(root, _as_sum_of_squares)


def for_evaluating(root: Any) -> Any:
    """Give the value of each ``upper_tri`` its declared shape. CVXPY returns a vector for that column."""

    def reshaped(node: Any) -> Any:
        return cp.reshape(node, node.shape, order="F") if isinstance(node, cp.upper_tri) else node

    return with_replacements(root, reshaped)


def _as_sum_of_squares(node: Any) -> Any:
    if not isinstance(node, QuadForm) or node.args[1].variables():
        return node
    vector, matrix = node.args[0], dense(node.args[1].value)
    # With a unit diagonal, an eigenvalue is small only if the matrix is nearly singular in any units.
    units = np.sqrt(np.abs(matrix.diagonal()))
    units[units == 0] = units.max() or 1
    sign = np.sign(np.trace(matrix).real)
    values, axes = np.linalg.eigh(sign * matrix / units / units[:, None])
    if not sign or values[0] < -SCATTER_ROUNDING:
        return node  # It is zero, or has neither sign at this scale.
    is_kept = values > PRODUCT_ROUNDING * values[-1]
    factor = (axes[:, is_kept] * np.sqrt(values[is_kept])).conj().T * units
    return cp.reshape(sign * cp.sum_squares(factor @ vector), node.shape, order="C")

"""Restate the few CVXPY atoms that CVXPY itself would solve or evaluate wrongly.

Two atoms are affected. CVXPY drops the small pivots of a ``quad_form`` when it solves, which `for_solving`
avoids. It gives the value of an ``upper_tri`` the wrong shape, which `for_evaluating` corrects. The user's
expressions are left as they are: a restated expression is a copy that shares their variables.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.utilities.cvxpy_internals import QuadForm
from depthmodel.utilities.cvxpy_objects import dense
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING, SCATTER_ROUNDING


def with_replacements(root: Any, replace: Callable[[Any], Any]) -> Any:
    """Return an expression or a constraint with `replace` applied to each node, from the leaves up.

    A node is copied only if one of its arguments has changed.
    """
    if isinstance(root, cp.transforms.indicator) or not isinstance(root, cp.Expression | cp.Constraint):
        # The arguments of such a node are constraints or problems, with which CVXPY cannot copy it.
        return replace(root)
    arguments = [with_replacements(argument, replace) for argument in root.args]
    if all(new is old for new, old in zip(arguments, root.args)):
        return replace(root)
    copied = root.copy(arguments)
    if copied.shape != root.shape:
        # A copy of some norms forgets their keepdims.
        copied = cp.reshape(copied, root.shape, order="C")
    return replace(copied)


def for_solving(root: Any) -> Any:
    """Write each quadratic form whose matrix is fixed and semidefinite with a sum of squares.

    CVXPY's own factorisation drops every pivot under 2e-10 of the largest. In mixed units that can be a
    whole coordinate. Any parameters in the matrix are taken at their current values.
    """
    return with_replacements(root, _as_sum_of_squares)


def for_evaluating(root: Any) -> Any:
    """Give the value of each ``upper_tri`` its declared shape of a column. CVXPY returns a vector."""

    def with_declared_shape(node: Any) -> Any:
        if isinstance(node, cp.upper_tri):
            return cp.reshape(node, node.shape, order="F")
        return node

    return with_replacements(root, with_declared_shape)


def _as_sum_of_squares(node: Any) -> Any:
    """Restate a quadratic form with a fixed semidefinite matrix. Any other node is returned as it is."""
    if not isinstance(node, QuadForm) or node.args[1].variables():
        return node
    vector = node.args[0]
    matrix = dense(node.args[1].value)
    # With a unit diagonal, an eigenvalue is small only if the matrix is nearly singular in any units.
    units = np.sqrt(np.abs(matrix.diagonal()))
    units[units == 0] = units.max() or 1
    sign = np.sign(np.trace(matrix).real)
    eigenvalues, axes = np.linalg.eigh(sign * matrix / units / units[:, None])
    if not sign or eigenvalues[0] < -SCATTER_ROUNDING:
        # The matrix is zero, or it is indefinite in these units.
        return node
    is_positive = eigenvalues > PRODUCT_ROUNDING * eigenvalues[-1]
    factor = (axes[:, is_positive] * np.sqrt(eigenvalues[is_positive])).conj().T * units
    return cp.reshape(sign * cp.sum_squares(factor @ vector), node.shape, order="C")

"""Find coefficients that look like a solver's noise and yet pin a slack.

``w * s == 0`` says the same for ``w = 3e-11`` as for ``w = 1``, and something else for ``w = 0``.
"""

import contextlib

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler.linear_maps import probed_matrix, selection
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.estimates import ZERO_TOL
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import SUM_ROUNDING

_MAX_EXAMINED_SIZE = 400  # Each entry costs an evaluation, which a warning is not worth beyond this.


def noise_coefficient_warning(slack: Slack, is_zero: Array) -> str | None:
    """Return a warning if such a coefficient holds some entry of the slack that `is_zero` at the witness."""
    matrices = []
    for constraint in slack.constraints:
        # An atom such as an inverse has no value at zero, and so pins nothing there.
        with contextlib.suppress(ValueError, TypeError, AttributeError, AssertionError, NotImplementedError):
            if (matrix := _matrix(constraint, slack)) is not None and matrix.nnz:
                matrices.append((constraint, matrix))
    # Pins that were written one by one are compared with each other.
    alone = max((np.abs(matrix.data).max() for _, matrix in matrices if matrix.nnz == 1), default=0)
    for constraint, matrix in matrices:
        largest = alone if matrix.nnz == 1 else np.abs(matrix.data).max()
        columns = abs(matrix).max(axis=0).toarray().ravel()
        # A sum whose terms cannot cancel pins each of them, if they share a sign.
        is_one_signed = np.abs(matrix.sum(axis=1)) >= abs(matrix).sum(axis=1)
        is_pinned = is_zero & (is_one_signed @ abs(matrix) > 0)
        ratios = columns[is_pinned] / largest
        if ratios.min(initial=1) > ZERO_TOL and isinstance(constraint, cp.constraints.Equality):
            ratios = _singular_ratios(matrix)
        if (ratio := ratios.min(initial=1)) <= ZERO_TOL:
            return (
                f"In {describe(constraint)}, a coefficient of only {ratio:.1g} times the largest pins the "
                "slack as firmly as any other. If it is a solver's near-zero, set it to 0. If it is meant, "
                "write the constraint with coefficients of one size, such as their signs."
            )
    return None


def _matrix(constraint: cp.Constraint, slack: Slack) -> scipy.sparse.csr_array | None:
    """Return the matrix of a constraint that compares a linear map with zero, if it has coefficients."""
    read = trees.relation(constraint)
    if read is None or not trees.has_coefficients(constraint):
        return None
    expression = read[1]
    if expression.is_complex() or trees.evaluate(expression).any():
        return None
    if not expression.is_affine():
        return _rises(expression, slack.layout)
    if len(slack.layout.indices(expression)) > _MAX_EXAMINED_SIZE and expression.size > 1:
        if selection(expression, slack.layout) is None:
            return None
    elif slack.layout.size > _MAX_EXAMINED_SIZE**2:
        return None
    matrix = probed_matrix(expression, slack.layout)
    matrix.eliminate_zeros()
    return matrix


def _rises(expression: cp.Expression, layout: VariableLayout) -> scipy.sparse.csr_array | None:
    """Return by how much a convex function, such as a weighted norm, rises along each entry either way."""
    if len(indices := layout.indices(expression)) > _MAX_EXAMINED_SIZE:
        return None
    rises = np.zeros((1, layout.size))
    for index in indices:
        step = np.eye(1, layout.size, index)[0]
        rises[0, index] = min(trees.evaluate(expression, layout.split(way)).max() for way in (step, -step))
    return scipy.sparse.csr_array(np.where(rises > 0, rises, 0))


def _singular_ratios(matrix: scipy.sparse.csr_array) -> Array:
    """Return how near some equalities are to being fewer, in whatever units they were written."""
    if max(matrix.shape) > _MAX_EXAMINED_SIZE:
        return np.zeros(0)
    values = np.linalg.svd(unit_rows(unit_rows(matrix.toarray().T).T), compute_uv=False)
    return values[values > SUM_ROUNDING * values[0]] / values[0]  # The solvers ignore rounding.

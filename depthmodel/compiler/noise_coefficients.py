"""Warn of a constraint in which a solver's near-zero acts like a real coefficient.

A user may write ``cp.multiply(w, s) == 0`` to make the slack zero on the support of an estimate ``w``. If a
solver has left ``3e-11`` in place of a zero of ``w``, that entry forces the slack to zero just as firmly as
a 1 would, and the depth is that of another support. The package never alters a user's constraint. After a
solve, `noise_coefficient_warning` looks for such coefficients, so that the result can carry a warning.

Only constraints that compare with zero are examined, since only there the size of a coefficient has no
effect. The test is a heuristic of this package.
"""

import contextlib

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.expression_trees import evaluate, has_coefficients, relation
from depthmodel.compiler.linear_maps import probed_matrix, selection
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.estimates import ZERO_TOL
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import SUM_ROUNDING

# A constraint on more entries than this is examined only if that is cheap, since each takes an evaluation.
_MAX_EXAMINED_SIZE = 400


def noise_coefficient_warning(slack: Slack, is_zero: Array) -> str | None:
    """Return a warning if a tiny coefficient seems to force part of the slack to zero, and else None.

    `is_zero` says which entries of the flat slack are zero at the witness.
    """
    matrices = []
    for constraint in slack.constraints:
        # An atom such as an inverse has no value at zero, and so cannot force the slack to zero.
        with contextlib.suppress(ValueError, TypeError, AttributeError, AssertionError, NotImplementedError):
            matrix = _coefficient_matrix(constraint, slack)
            if matrix is not None and matrix.nnz:
                matrices.append((constraint, matrix))

    # Constraints that have a single coefficient each are compared with one another.
    largest_single = max((np.abs(matrix.data).max() for _, matrix in matrices if matrix.nnz == 1), default=0)
    for constraint, matrix in matrices:
        largest = largest_single
        if matrix.nnz > 1:
            largest = np.abs(matrix.data).max()
        column_sizes = abs(matrix).max(axis=0).toarray().ravel()
        # In a row whose coefficients have one sign, slacks of one sign cannot cancel, so each must be zero.
        has_one_sign = np.abs(matrix.sum(axis=1)) >= abs(matrix).sum(axis=1)
        is_forced_to_zero = is_zero & (has_one_sign @ abs(matrix) > 0)
        # Among the entries that are forced to zero, find the one whose coefficients are smallest.
        ratio = (column_sizes[is_forced_to_zero] / largest).min(initial=1)
        if ratio > ZERO_TOL and isinstance(constraint, cp.constraints.Equality):
            # The near-zero may be a singular value of the equalities, and not one of their coefficients.
            ratio = _relative_singular_values(matrix).min(initial=1)
        if ratio <= ZERO_TOL:
            return (
                f"In {describe(constraint)}, a coefficient of only {ratio:.1g} times the largest constrains "
                "the slack as firmly as any other. If it is a solver's near-zero, set it to 0. If it is "
                "meant, write the constraint with coefficients of one size, such as their signs."
            )
    return None


def _coefficient_matrix(constraint: cp.Constraint, slack: Slack) -> scipy.sparse.csr_array | None:
    """Return the coefficients of a constraint that compares a function of the slack with zero.

    Return None for any other constraint, and for one that has no coefficients or is too large to examine.
    """
    comparison = relation(constraint)
    if comparison is None or not has_coefficients(constraint):
        return None
    expression = comparison.expression
    if expression.is_complex() or evaluate(expression).any():
        return None
    if not expression.is_affine():
        return _growth_by_coordinate(expression, slack.layout)
    # A large constraint is cheap to examine if it is a `selection`: each entry has one coordinate at most.
    if len(slack.layout.indices(expression)) > _MAX_EXAMINED_SIZE and expression.size > 1:
        if selection(expression, slack.layout) is None:
            return None
    elif slack.layout.size > _MAX_EXAMINED_SIZE**2:
        return None
    matrix = probed_matrix(expression, slack.layout)
    matrix.eliminate_zeros()
    return matrix


def _growth_by_coordinate(expression: cp.Expression, layout: VariableLayout) -> scipy.sparse.csr_array | None:
    """Return one row that plays the part of the coefficients for a convex function, such as a weighted norm.

    Entry ``j`` is the smaller of the function's values at plus and minus coordinate vector ``j``, or zero if
    that is negative. Return None if there are too many coordinates.
    """
    indices = layout.indices(expression)
    if len(indices) > _MAX_EXAMINED_SIZE:
        return None
    growth = np.zeros((1, layout.size))
    for index in indices:
        step = np.eye(1, layout.size, index)[0]
        growth[0, index] = min(evaluate(expression, layout.split(point)).max() for point in (step, -step))
    return scipy.sparse.csr_array(np.where(growth > 0, growth, 0))


def _relative_singular_values(matrix: scipy.sparse.csr_array) -> Array:
    """Return the singular values of a matrix, as fractions of the largest, or nothing if it is too large.

    The columns and the rows are normalised first, so that their units do not matter. Values at the level of
    rounding are left out, because the solvers ignore them too.
    """
    if max(matrix.shape) > _MAX_EXAMINED_SIZE:
        return np.zeros(0)
    values = np.linalg.svd(unit_rows(unit_rows(matrix.toarray().T).T), compute_uv=False)
    return values[values > SUM_ROUNDING * values[0]] / values[0]

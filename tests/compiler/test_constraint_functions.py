"""The numerical form of a constraint, against CVXPY's own values and against finite differences."""

import cvxpy as cp
import numpy as np
import pytest

import depthmodel as dm
from depthmodel.compiler.constraint_functions import constraint_functions
from depthmodel.compiler.direction_layout import DirectionLayout

A = np.random.default_rng(0).normal(size=(4, 4))
CONVEX = {
    "1-norm": lambda v: cp.norm1(A @ v - 1),
    "3-norm": lambda v: cp.norm(v, 3),
    "norms by row": lambda v: cp.norm(cp.reshape(v, (2, 2), "C"), 2, axis=1),
    "largest by column": lambda v: cp.max(cp.reshape(A @ v, (2, 2), "F"), axis=0),
    "quadratic form": lambda v: cp.quad_form(v, A.T @ A),
    "squares": lambda v: cp.sum_squares(v[1:]) + cp.huber(v[0], 0.1),
    "two arguments": lambda v: cp.maximum(v[:2], cp.exp(v[2:])),
    "nuclear norm": lambda v: cp.normNuc(cp.reshape(v, (2, 2), "C")),
    "spectral norm": lambda v: cp.sigma_max(cp.reshape(v, (2, 2), "C")),
    "point by point": lambda v: cp.log_sum_exp(A @ v) + cp.sum_largest(v, 2),
    "with a domain": lambda v: cp.inv_pos(v + 5) - cp.sqrt(v + 5),
}


@pytest.mark.parametrize("name", CONVEX)
def test_values_and_slopes(name):
    v, rng = dm.Direction(4), np.random.default_rng(1)
    expression = CONVEX[name](v)
    function = constraint_functions(expression <= 2, DirectionLayout([v]))[0]

    def by_cvxpy(point):
        v.value = point
        return np.ravel(expression.value) - 2

    points, weights = rng.normal(size=(5, 4)), rng.random((5, expression.size))
    outputs, pull_back = function.excess(points)
    assert outputs == pytest.approx(np.array([by_cvxpy(point) for point in points]))
    for point, row, gradient in zip(points, weights, pull_back(weights)):
        changes = [row @ (by_cvxpy(point + step) - by_cvxpy(point - step)) for step in 1e-6 * np.eye(4)]
        assert gradient == pytest.approx(np.array(changes) / 2e-6, rel=1e-4, abs=1e-5)

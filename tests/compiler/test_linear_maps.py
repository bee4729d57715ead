import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import depthmodel as dm
from depthmodel.compiler.linear_maps import LinearMap, linear_map, matrix_by_rows
from depthmodel.compiler.variable_layout import VariableLayout

A = np.random.default_rng(0).normal(size=(4, 3))
AFFINE = {
    "products": lambda S, t: A @ S @ A[:2] - t,
    "vectors": lambda S, t: A @ S[:, 0] + A[:, 0] * (A[0] @ S[:, 1]),
    "sparse factor": lambda S, t: scipy.sparse.csr_array(A) @ S / 3,
    "moved entries": lambda S, t: cp.vstack([S.T, cp.multiply(A[:2], S[::-1].T) + 7])[1:],
    "sums": lambda S, t: cp.sum(S, axis=1) - cp.sum(S) + t,
    "mixing atoms": lambda S, t: cp.cumsum(cp.kron(A[:2], S), axis=0)[1:] + cp.trace(S[:2]),
}


@pytest.mark.parametrize("build", AFFINE.values(), ids=AFFINE)
def test_the_compiler_and_a_derivation_read_the_map_that_cvxpy_evaluates(build):
    S, t = cp.Variable((3, 2)), cp.Variable()
    expression = build(S, t) + 0 * t

    def value(flat):
        S.value, t.value = flat[:6].reshape(3, 2), flat[6]
        return np.ravel(expression.value)

    expected = np.array([value(unit) - value(0 * unit) for unit in np.eye(7)])
    linear = linear_map(expression, VariableLayout([S, t]))
    assert linear.forward(np.eye(7)).reshape(7, -1) == pytest.approx(expected)
    assert linear.adjoint(np.eye(expression.size).reshape(-1, *expression.shape)) == pytest.approx(expected.T)
    problem = dm.derive(cp.vec(expression, order="C"), at={S: np.ones((3, 2)), t: 1})
    assert problem.compile().influences == pytest.approx(expected.T)


def map_of(matrix):
    return LinearMap(
        lambda flat: (flat @ matrix.T).reshape(len(flat), -1, 3),
        lambda arrays: arrays.reshape(len(arrays), -1) @ matrix,
    )


@pytest.mark.parametrize("count", [1, 2, 11])
def test_the_matrix_is_recovered_if_each_variable_affects_one_row(count, rng):
    row_of_variable = rng.integers(count, size=20)
    matrix = rng.normal(size=(3 * count, 20)) * (np.arange(3 * count)[:, None] // 3 == row_of_variable)
    matrix[:, 5] = 0
    assert np.array_equal(matrix_by_rows(map_of(matrix), (count, 3)).toarray(), matrix)


def test_a_variable_that_affects_a_second_row_is_noticed_however_small_the_effect():
    matrix = np.eye(33)
    matrix[30, 0] = 1e-200
    assert matrix_by_rows(map_of(matrix), (11, 3)) is None

"""What CVXPY would drop or misshape reaches the depth whole."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, least_count

import depthmodel as dm


@pytest.mark.parametrize("unit", [1e5, 1e-6, 1e12])
def test_a_quadratic_form_keeps_its_small_pivots(unit, rng):
    X, y, units, at = rng.normal(size=(20, 2)), rng.normal(size=20), np.array([1, unit]), np.array([0.6, 0.8])
    b, bound = cp.Variable(2), cp.Variable()
    constraint = cp.quad_form(b, np.diag(1 / units**2)) <= bound
    problem = dm.derive(cp.square(X / units @ b - y), 4 * bound, [constraint], at={b: at * units})
    assert count_of(problem) == least_count(2 * X * (X @ at - y)[:, None] + 8 * at / 20)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_upper_triangle_is_compared_with_its_bounds_entry_by_entry(shortcuts, rng):
    rows, radii, v = rng.normal(size=(20, 3)), np.array([0.05, 0.2, 0.4]), dm.Direction(3)
    S, s = cp.Variable((3, 3)), cp.Variable(3)
    triangle = dm.inner(v, (cp.upper_tri(S) + np.zeros((3, 1)))[:, 0])
    problem = dm.Problem(dm.Depth(dm.inner(v, rows) + triangle), [cp.abs(cp.upper_tri(S)) <= radii[:, None]])
    box = dm.Problem(dm.Depth(dm.inner(v, rows) + dm.inner(v, s)), [cp.abs(s) <= radii])
    assert problem.solve(shortcuts=shortcuts) == box.solve() and problem.result.verify()


def test_an_indicator_is_a_constraint_and_follows_its_parameter(rng):
    X, y, b, limit = rng.normal(size=(20, 2)), rng.normal(size=20), cp.Variable(2), cp.Parameter(value=0.0)
    gradients = X * (X[:, 0] - y)[:, None]
    problem = dm.derive(cp.square(X @ b - y), 2 * cp.transforms.indicator([b[1] <= limit]), at=[1.0, 0])
    assert count_of(problem) == least_count(gradients, walls=[[0, 1]])
    limit.value = 1.0
    assert count_of(problem) == least_count(gradients)


@pytest.mark.skipif(cp.__version__ < "1.9", reason="CVXPY has no stacks of symmetric matrices")
@pytest.mark.parametrize("attribute", ["symmetric", "PSD"])
def test_a_stack_of_matrices_keeps_its_attribute(attribute, rng):
    Z = (rng.normal(size=(16, 2, 2)) + [[0, 3], [-3, 0]]).reshape(16, 4)
    B, at = cp.Variable((1, 2, 2), **{attribute: True}), np.eye(2) / 10
    problem = dm.derive(cp.square(cp.reshape(B, (1, 4), order="C") - Z), at=at[None])
    G = at.ravel() - Z
    assert count_of(problem) == least_count(np.c_[G[:, 0], G[:, 1] + G[:, 2], G[:, 3]])


@pytest.mark.skipif(cp.__version__ < "1.9", reason="CVXPY has no stacks of symmetric matrices")
def test_a_stack_on_the_boundary_of_its_cone_is_read_as_its_matrices_are(rng):
    Z, at = rng.normal(size=(40, 8)), np.array([np.diag([1.0, 0]), np.eye(2)])
    stack, pair = cp.Variable((2, 2, 2), PSD=True), [cp.Variable((2, 2), PSD=True) for _ in range(2)]
    together = dm.derive(cp.square(cp.reshape(stack, (1, 8), order="C") - Z), at=at)
    apart = dm.derive(cp.square(cp.reshape(cp.vstack(pair), (1, 8), order="C") - Z), at=dict(zip(pair, at)))
    assert together.details["slack set"] == apart.details["slack set"] != "zero"
    directions = rng.normal(size=(20, 8))
    assert np.array_equal(together.compile().counts(directions), apart.compile().counts(directions))

import cvxpy as cp
import numpy as np
import pytest

import depthmodel as dm

WITH_NEAR_ZERO = np.array([0.6, 3e-11, 0.4])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q
CONSTRAINTS = {
    "entry by entry": lambda s, w: [cp.multiply(s, w) == 0],
    "one sum": lambda s, w: [w @ s == 0],
    "an inequality": lambda s, w: [cp.multiply(w, s) <= 0],
    "a norm": lambda s, w: [cp.norm(cp.multiply(w, s)) <= 0],
    "a weighted norm": lambda s, w: [np.where(w, w + 1e-7, 0) @ cp.abs(s) <= 0],
    "one by one": lambda s, w: [weight * entry == 0 for weight, entry in zip(w, s)],
    "a parameter": lambda s, w: [cp.diag(cp.Parameter(3, value=w)) @ s == 0],
    "an eigenvalue": lambda s, w: [ROTATION * w @ ROTATION.T @ s == 0],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_near_zero_coefficient_that_forces_a_slack_to_zero_gets_a_warning(name, rng):
    v, s, rows = dm.Direction(3), cp.Variable(3, nonneg=True), rng.normal(size=(20, 3))
    depth = dm.Depth(dm.inner(v, rows) - dm.inner(v, s), slack="max")
    with pytest.warns(dm.DepthWarning, match="constrains the slack"):
        dm.Problem(depth, CONSTRAINTS[name](s, WITH_NEAR_ZERO)).solve(effort="fast")
    dm.Problem(depth, CONSTRAINTS[name](s, WITH_NEAR_ZERO.round(3))).solve(effort="fast")


def test_a_change_of_units_gets_no_warning(rng):
    v, s = dm.Direction(2), cp.Variable(2)
    constraints = [s[0] / 1e9 == s[1], s[1] >= 0, s[1] <= 1]
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(20, 2)) * [1e9, 1] + s)), constraints)
    problem.solve()
    assert problem.result.warning is None

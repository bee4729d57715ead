import cvxpy as cp
import numpy as np
import pytest

from depthmodel.verifier.feasibility import FeasibleSet


@pytest.mark.parametrize(
    ("constrain", "inside", "outside"),
    [
        (lambda s: [s <= np.array([1e9, 0.05])], [1e9 + 1, 0.05], [0, 0.06]),
        (lambda s: [s[0] + s[1] == 0], [1e-20, -1e-20 - 1e-30], [1e-20, 0]),
        (lambda s: [s >= 0], [1, -1e-16], [1, -1e-9]),
        (lambda s: [cp.inv_pos(s) <= 2], [1, 0.5], [1, -1]),
        (lambda s: [cp.power(s, 3) <= 1], [0, 1], [0.5, -0.5]),
        (lambda s: [cp.SOC(s[0], s[1:])], [1e-12, -1e-12], [1e-12, 2e-12]),
        (lambda s: [cp.diag(s) >> 0], [1e-12, 0], [1e-12, -1e-13]),
        (lambda s: [cp.ExpCone(s[0], s[1], 3 * s[1])], [1e-12, 1e-12], [2e-12, 1e-12]),
    ],
)
def test_each_entry_is_held_to_its_own_size(constrain, inside, outside):
    s = cp.Variable(2, value=[7, 7])
    feasible = FeasibleSet([s], constrain(s))
    assert (
        feasible.first_violated([np.array(inside)]) is None
        and feasible.first_violated([np.array(outside)]) is not None
    )
    assert list(s.value) == [7, 7]

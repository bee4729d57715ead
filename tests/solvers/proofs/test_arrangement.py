import numpy as np

from depthmodel.solvers.proofs.arrangement import arrange


def test_inequalities_that_leave_only_a_sliver_are_noticed():
    thin = arrange(
        np.array([[1.0, 0, 0], [-1, 1e-16, 1], [-1, 0, -1], [0, 1, 0]]), np.zeros(4), np.array([9.0, 9, 9, 1])
    )
    assert not thin.has_wide_feasible_cone(1) and arrange(
        np.eye(3), np.zeros(3), np.array([9.0, 9, 1])
    ).has_wide_feasible_cone(1)

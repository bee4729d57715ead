"""The linear hull of a cone of directions."""

import numpy as np
from oracles import count_of

import depthmodel as dm


def test_inequalities_that_are_opposite_within_the_equalities_leave_a_line(rng):
    for _ in range(60):
        # The line is orthogonal to three rows, and the inequalities are opposite up to two of them.
        rows, cloud = rng.integers(-2, 3, (3, 4)), rng.normal(size=(15, 4))
        if np.linalg.matrix_rank(rows) < 3:
            continue
        line, v = np.linalg.svd(rows).Vh[-1], dm.Direction(4)
        inequalities = np.outer([1, -3], rows[2]) + rng.integers(-3, 4, (2, 2)) @ rows[:2]
        problem = dm.Problem(dm.Depth(dm.inner(v, cloud)), [rows[:2] @ v == 0, inequalities @ v >= 0])
        assert count_of(problem, method="exact") == min(np.sum(cloud @ line > 0), np.sum(cloud @ line < 0))

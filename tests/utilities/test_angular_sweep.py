"""The angular sweep, against rational arithmetic."""

import numpy as np
import pytest
from oracles import least_count

from depthmodel.utilities.angular_sweep import sweep


@pytest.mark.parametrize("tolerance", [1e-12, np.full(12, 1e-12)])
def test_a_stack_of_circles_is_swept_at_once(tolerance, rng):
    points = rng.integers(-3, 4, (3, 10, 12, 2))
    weights = rng.integers(1, 5, (3, 10, 12)) * points.any(axis=-1)
    counts, angles = sweep(1.0 * points[..., 0], 1.0 * points[..., 1], weights, tolerance)
    for index in np.ndindex(3, 10):
        direction = [np.cos(angles[index]), np.sin(angles[index])]
        assert counts[index] == least_count(points[index], weights[index])
        assert counts[index] == weights[index] @ (points[index] @ direction >= 0)

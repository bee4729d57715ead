import numpy as np
from oracles import count_of, least_count

from depthmodel import catalog


def test_angular_depth_equals_a_count_by_brute_force():
    rows = np.random.default_rng(0).integers(-9, 10, (25, 3))
    for mu in ([1, 2, 2], [0, -3, 4]):
        problem = catalog.angular(mu / np.linalg.norm(mu), rows / np.linalg.norm(rows, axis=1, keepdims=True))
        assert count_of(problem) == least_count(rows, walls=[-np.array(mu)])

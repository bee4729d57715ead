import numpy as np
import pytest
from oracles import least_count
from tied_samples import samples

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs import degenerate_cones


@pytest.mark.parametrize("dimension", [3, 4, 5])
@pytest.mark.slow
def test_the_enumeration_finds_the_least_count_within_a_cone(dimension):
    for rows, weight in samples(dimension, "quarters", count=6, size=9):
        generators = np.triu(np.ones((dimension, dimension)))
        facets = -np.rint(np.linalg.inv(generators).T).astype(int)
        norms = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)
        count, direction = degenerate_cones.least_in_cone(
            rows / norms,
            np.full(9, 1e-14),
            weight,
            generators / np.linalg.norm(generators, axis=1)[:, None],
            Budget(),
        )
        assert count == least_count(rows, weight, facets) == weight @ (rows / norms @ direction >= -1e-14)

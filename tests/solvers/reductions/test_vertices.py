import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, count_with_vertices
from tied_samples import samples

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs import linear
from depthmodel.solvers.proofs.arrangement import Target
from depthmodel.solvers.proofs.proof import arrangements


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("far", [1e6, 1e13, 1e20])
@pytest.mark.parametrize("two_sided", [False, True])
def test_a_far_vertex_has_an_error_of_its_own(sense, far, two_sided, unaided):
    for rows, _ in samples(2, count=3, size=20, reach=(9,)):
        low = -int(far) if two_sided else -2
        v, s = dm.Direction(2), cp.Variable(2)
        rules = [
            s >= np.array([float(low), -1]),
            s <= np.array([far, 1]),
            *([v[0] >= 0] if sense == "min" else []),
        ]
        problem = dm.Problem(dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), rules)
        vertices = list(itertools.product((low, int(far)), (-1, 1)))
        truth = count_with_vertices(rows, vertices, sense, walls=[[-1, 0]] if sense == "min" else [])
        try:
            assert count_of(problem, method="exact") == truth
        except dm.NotProvableError:
            assert sense == "min" and far > 1e6


def test_a_ray_that_some_direction_meets_bounds_nothing(rng):
    v, s = dm.Direction(2), cp.Variable(2)
    task = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(20, 2)) + s)), [s >= 0]).compile()._task
    of_rays = [rows for part, rows in arrangements(task.reduced) if part.ignored.all()]
    assert [list(linear.least_count(rows, Target(math.inf), Budget())) for rows in of_rays] == [[0], [0]]

"""Each bound is checked without a witness to cap it, since a cap would hide a bound that is too high."""

import math

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, count_with_vertices, least_count
from tied_samples import WEIGHTS, arranged, samples

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs import hull_bounds
from depthmodel.solvers.proofs.arrangement import Rows, Target


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_the_bounds_of_hitting_sets_rise_to_the_depth_and_no_further(dimension, weights):
    for rows, weight in samples(dimension, weights, count=4, reach=(2, 30)):
        problem, truth = arranged(rows, weight), least_count(rows, weight)
        bounds = list(
            hull_bounds.hitting_bounds(problem, Target(truth, count_rounding=1e-12), Budget(), math.inf)
        )
        assert max(bounds, default=problem.base) == pytest.approx(truth, abs=1e-12)


def test_hitting_sets_stay_valid_under_weights_below_the_solvers_tolerance():
    for seed, (rows, _) in enumerate(samples(3, count=12, reach=(30,))):
        rng = np.random.default_rng(seed)
        weight = np.where(rng.random(len(rows)) < 0.45, 10 ** rng.uniform(-9, -7, len(rows)), 1)
        bounds = hull_bounds.hitting_bounds(arranged(rows, weight), Target(math.inf), Budget(), 1.0)
        assert max(bounds, default=0) <= least_count(rows, weight) * (1 + 1e-9)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_no_bound_of_the_packing_exceeds_the_depth(weights):
    reached = []
    for rows, weight in samples(2, weights, size=30, reach=(4, 30)):
        shifts = np.array([[1, 0], [-1, 1], [0, -1]])
        problem = Rows(rows.astype(float), np.zeros(30), weight, np.ones(30))
        bound = max(hull_bounds.packing_bounds(problem, shifts.astype(float), 0.0, Budget()), default=0)
        reached.append(bound / count_with_vertices(rows, shifts.tolist(), "min", weight))
    assert 0.5 < max(reached) <= 1 + 1e-12


def test_hitting_sets_prove_a_small_depth(rng):
    blocks = [rng.integers(-9, 10, (count, 3)) for count in (9, 6, 7, 8, 7)]
    rows = np.vstack([np.kron(np.eye(5)[k], block) for k, block in enumerate(blocks)]) @ rng.integers(
        -3, 4, (15, 15)
    )
    assert (
        count_of(dm.catalog.halfspace(np.zeros(15), rows), method="exact")
        == sum(map(least_count, blocks))
        > 0
    )


@pytest.mark.parametrize("sense", [None, "min", "max"])
def test_a_positive_lower_bound_is_found_in_high_dimension(sense, rng):
    v, s, rows = dm.Direction(20), cp.Variable(20), rng.normal(size=(1000, 20))
    constraints = [cp.norm(s) <= 0.01] if sense else []
    problem = dm.Problem(
        dm.Depth(dm.inner(v, rows + s if sense else rows), slack=sense or "min"), constraints
    )
    problem.solve(bound=True)
    assert 0 < problem.lower_bound < problem.value and problem.status == "upper_bound"

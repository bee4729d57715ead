import numpy as np
import pytest
from oracles import least_count, sphere_grid
from scipy.special import expit

import depthmodel as dm
from depthmodel import catalog

RNG = np.random.default_rng(6)
WHOLE = RNG.integers(-3, 4, (16, 4))
SIGNS = RNG.choice([-1, 1], (8, 16))


def expected(rows, **options):
    return [least_count(rows * signs[:, None], **options) for signs in SIGNS]


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"method": "joint", "effort": "thorough"}])
def test_flipped_depths_agree_with_rational_arithmetic(size, options):
    compiled = catalog.halfspace(np.full(size, 0.1), WHOLE[:, :size] / 10).compile()
    assert (16 * compiled.flipped_depths(SIGNS, **options)).tolist() == expected(WHOLE[:, :size] - 1)


def test_every_kind_of_term_follows_the_signs():
    v, weights = dm.Direction(2), np.arange(16)
    margin = (
        dm.inner(v, dm.outer(WHOLE[:, :2], WHOLE[:, 2])) + dm.inner(v, WHOLE[:, 2:]) - dm.inner(v, [1, 2])
    )
    depths = dm.Problem(dm.Depth(margin, weights=weights), [v[0] >= 0]).compile().flipped_depths(SIGNS)
    rows = WHOLE[:, :2] * WHOLE[:, 2:3] + WHOLE[:, 2:] - [1, 2]
    assert 120 * depths == pytest.approx(expected(rows, weights=weights, walls=[[-1, 0]]))


def test_entries_of_two_sizes_are_not_taken_for_ties():
    rows = WHOLE[:, :2].astype(object)
    rows[:4] = [[10**20, 1], [-(10**20), 1], [10**20, -2], [-(10**20), 3]]
    compiled = dm.Problem(dm.Depth(dm.inner(dm.Direction(2), dm.data(rows.astype(float))))).compile()
    assert (16 * compiled.flipped_depths(SIGNS)).tolist() == expected(rows)


def test_bad_signs_and_a_slack_are_refused():
    with pytest.raises(dm.InputError, match="rows of 16 numbers, each 1 or -1"):
        catalog.halfspace(0, WHOLE[:, 0]).compile().flipped_depths(2 * SIGNS)
    with pytest.raises(dm.InputError, match="slack"):
        catalog.sparse_regression([1, 0], WHOLE[:, :2], WHOLE[:, 2]).compile().flipped_depths(SIGNS)


@pytest.mark.parametrize("size", [2, 4])
def test_a_joint_search_keeps_the_weights_and_the_cone(size):
    v = dm.Direction(size)
    weights = np.arange(16)
    problem = dm.Problem(dm.Depth(dm.inner(v, WHOLE[:, :size]), weights=weights), [v[0] >= 0])
    depths = problem.compile().flipped_depths(SIGNS, method="joint", effort="thorough")
    walls = -np.eye(size, dtype=int)[:1]
    excess = 120 * depths - expected(WHOLE[:, :size], weights=weights, walls=walls)
    # A search may miss a narrow cell, but never goes below the least count.
    assert excess.min() > -1e-9
    assert np.count_nonzero(excess > 1e-9) <= (0 if size == 2 else 1)


def test_flipped_smooth_depths_agree_with_a_grid_of_directions():
    phi = dm.phi.Sigmoid(1.0)
    rows = WHOLE[:, :3]
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(3), rows), phi))
    margins = sphere_grid(3) @ rows.T
    least = [expit(margins * signs).mean(axis=1).min() for signs in SIGNS]
    assert problem.compile().flipped_depths(SIGNS, method="joint") == pytest.approx(least, abs=1e-3)

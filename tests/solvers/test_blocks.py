"""Counts whose coordinates fall into separate blocks, against rational arithmetic."""

import numpy as np
import pytest
import scipy.linalg
from oracles import least_count

import depthmodel as dm


def block_diagonal(rng, shapes):
    """Return whole blocks with ties, and their block-diagonal matrix with a row and a column of zeros."""
    blocks = [rng.integers(-3, 4, shape) for shape in shapes]
    return blocks, np.pad(scipy.linalg.block_diag(*blocks), (0, 1))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("phi", "tie"), [("indicator", 1), ("half", 0.5)])
def test_the_count_is_the_sum_over_the_blocks(seed, phi, tie):
    rng = np.random.default_rng(seed)
    blocks, rows = block_diagonal(rng, [(12, 3), (12, 1), (12, 2), (12, 3)])
    weights = rng.integers(0, 4, 49)
    parts = [least_count(block, part, tie=tie) for block, part in zip(blocks, weights[:48].reshape(4, 12))]
    rows = rng.permutation(rows * 10.0 ** rng.integers(-8, 9, 10), axis=1)
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(10), dm.data(rows)), phi, weights=weights))
    problem.solve(method="exact")
    assert problem.result.count == sum(parts) + tie * weights[-1]
    assert problem.result.verify()


def test_one_row_across_two_blocks_joins_them():
    rng = np.random.default_rng(0)
    _, rows = block_diagonal(rng, [(6, 2), (6, 2)])
    rows[-1, 1:3] = [1, -2]
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(5), rows), weights=np.r_[np.ones(12), 5]))
    problem.solve(method="exact")
    assert problem.result.count == least_count(rows, [1] * 12 + [5])


def test_a_block_without_a_proof_leaves_the_bounds_of_the_others():
    rng = np.random.default_rng(1)
    small = rng.integers(-9, 10, (20, 2))
    rows = scipy.linalg.block_diag(small, rng.normal(size=(300, 12)))
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(14), rows)))
    problem.solve(effort="fast")
    assert problem.status == "upper_bound" and problem.result.notes[-1].startswith("not proven")
    assert least_count(small) <= problem.lower_bound * 320 < problem.result.count
    with pytest.raises(dm.NotProvableError, match="12 dimensions"):
        problem.solve(method="exact")
    assert problem.solve(time_limit=0) <= 1 and problem.result.stopped == "time_limit"


def test_many_responses_are_proven_under_score_weights():
    rng = np.random.default_rng(2)
    X = np.c_[np.ones(100), rng.normal(size=(100, 2))]
    Y = rng.poisson(2, (100, 6))
    B = np.outer([0.7, 0, 0], np.ones(6))
    alone = [dm.catalog.regression(b, X, y, "poisson", score_weighted=True) for b, y in zip(B.T, Y.T)]
    expected = np.average([one.solve() for one in alone], weights=[one.result.total for one in alone])
    together = dm.catalog.regression(B, X, Y, "poisson", score_weighted=True)
    assert together.solve() == pytest.approx(expected) and together.status == "exact"

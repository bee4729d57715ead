"""The subgradient of a sample on a kink."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import depthmodel as dm

X = np.array([[1.0, 2.0], [3.0, 1.0], [-1.0, 1.0]])
POINTS = np.array([[1.0, 0.0], [1.0, 5.0], [3.0, 2.0]])
b = cp.Variable(2)
r = X @ b - [1, 0, -1]  # At (1, 0) the residuals are 0, 3 and 0.

CASES = {
    "absolute": (cp.abs(r), [[0, 0], [3, 1], [0, 0]], [0, 2]),
    "hinge": (cp.pos(r), [[0, 0], [3, 1], [0, 0]], [0, 2]),
    "no zero between the slopes": (cp.maximum(2 * r, 3 * r), [[2, 4], [9, 3], [-2, 2]], [0, 2]),
    "a kink beside a smooth term": (cp.abs(r) + b[0], [[0.8, -0.4], [4, 1], [0.5, 0.5]], [0, 2]),
    "summed axes": (cp.abs(b[None] - POINTS), [[0, 0], [0, -1], [-1, -1]], [0, 1]),
    "a ball": (cp.norm(b[None] - POINTS, 2, axis=1), [[0, 0], [0, -1], [-(0.5**0.5)] * 2], [0]),
    "a shifted ball": (cp.norm(b[None] - POINTS[:2], 2, axis=1) + b @ [3, 4], [[2.4, 3.2], [3, 3]], [0]),
    "a maximum": (cp.max(cp.abs(b[None] - POINTS), axis=1), [[0, 0], [0, -1], [-0.5, -0.5]], [0, 2]),
    "a kink that all share": (X @ b + 1.5 * cp.norm1(b), [[2.5, 0.5], [4.5, 0], [0.5, 0]], [0, 1, 2]),
}


@pytest.mark.parametrize("noise", [0, 1e-9])
@pytest.mark.parametrize("name", CASES)
def test_a_sample_on_a_kink_gets_its_subgradient_of_least_norm(name, noise):
    losses, expected, kinked = CASES[name]
    problem = dm.derive(losses, at=[1 + noise, -noise], slack="min")
    influences = problem.compile().influences
    assert influences == pytest.approx(np.array(expected), abs=3e-7)
    assert np.array_equal(influences == 0, np.array(expected) == 0)
    assert problem.details["kinked samples"] == kinked


@pytest.mark.parametrize("seed", range(4))
def test_tied_responses_share_a_subgradient_equally(seed):
    """The largest absolute residual has the shortest subgradient that shares 1 equally among its ties."""
    rng, B = np.random.default_rng(seed), cp.Variable((2, 3))
    X, Y = rng.integers(1, 4, (20, 2)), rng.integers(-2, 3, (20, 3))
    ties = np.abs(Y) == np.abs(Y).max(axis=1, keepdims=True)
    expected = X[:, :, None] * (-np.sign(Y) * ties / ties.sum(axis=1, keepdims=True))[:, None]
    for losses in (cp.max(cp.abs(X @ B - Y), axis=1), cp.norm(X @ B - Y, "inf", axis=1)):
        influences = dm.derive(losses, at=np.zeros((2, 3)), slack="min").compile().influences
        assert influences == pytest.approx(expected.reshape(20, 6), abs=1e-12)
        assert np.array_equal(influences == 0, expected.reshape(20, 6) == 0)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_least_norm_of_zero_is_a_tie_in_any_order_of_the_pieces(order):
    b, offsets = cp.Variable(2), np.array([0, 1, 1])
    first, second = np.array([[-2, -2], [1, 0], [1, 1]]), np.array([[0, -1], [1, 0], [1, 1]])
    pieces = [first @ b + offsets, second @ b + offsets, 0]
    problem = dm.derive(cp.maximum(*(pieces[index] for index in order)), at=[0, 0])
    assert not problem.compile().influences[0].any() and problem.solve() == 1 / 3

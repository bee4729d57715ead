"""Piecewise linear atoms, against finite differences and formulas."""

import cvxpy as cp
import numpy as np
import pytest
from estimator_samples import regression

import depthmodel as dm

X, y = regression(np.random.default_rng(0), 30, (1, 0, -1))
TIED = np.array([[1.0, -1.0, 0.0], [1.0, 0.0, 0.0]])
PENALTIES = {
    "abs": lambda B: cp.sum(cp.abs(B)),
    "norm1": lambda B: cp.norm1(B, axis=0) @ [1, 2, 3],
    "norm_inf": lambda B: cp.norm_inf(B, axis=0) @ [1, 2, 3],
    "max and min": lambda B: cp.max(B) - cp.min(B, axis=1) @ [1, 2],
    "maximum": lambda B: cp.sum(cp.maximum(B, -1, B[0, 0] - 1, TIED[::-1])),
    "minimum": lambda B: -cp.sum(cp.minimum(B[0], 2 * B[1], 0)),
    "nested": lambda B: cp.square(cp.max(cp.abs(B))) + cp.pos(cp.norm1(B) - 3),
}


@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_the_subgradients_give_the_one_sided_slopes(penalty, rng):
    B = cp.Variable((2, 3))
    s, constraints = dm.subdifferential(penalty(B), at=TIED)
    for direction in rng.normal(size=(4, 2, 3)):
        rise = penalty(cp.Constant(TIED + 1e-7 * direction)).value - penalty(cp.Constant(TIED)).value
        greatest = cp.Problem(cp.Maximize(cp.sum(cp.multiply(direction, s))), constraints).solve(cp.CLARABEL)
        assert greatest == pytest.approx(rise / 1e-7, abs=1e-5)


@pytest.mark.parametrize(
    ("loss", "distance"),
    [
        (cp.abs, lambda r: 2 * np.abs(r)),
        (lambda r: cp.maximum(0.3 * r, -0.7 * r), np.abs),
        (lambda r: 0.3 * cp.pos(r) + 0.7 * cp.neg(r), np.abs),
        (lambda r: cp.pos(cp.abs(r) - 1), lambda r: np.minimum(2 * np.abs(r), np.abs(np.abs(r) - 1))),
    ],
)
def test_the_distance_from_a_kink_is_the_gap_between_two_pieces(loss, distance):
    candidate = np.linalg.solve(X[:3], y[:3])
    beta = cp.Variable(3)
    found = dm.derive(loss(X @ beta - y), cp.sum_squares(beta), at=candidate).kink_distances
    assert found == pytest.approx(distance(X @ candidate - y), abs=1e-12)
    assert not found[:3].any()


@pytest.mark.parametrize("loss", [cp.square, lambda r: cp.square(cp.pos(r)), lambda r: r])
def test_other_losses_have_no_distances_from_kinks(loss):
    assert dm.derive(loss(X @ cp.Variable(3) - y), at=[1, 0, -1]).kink_distances is None

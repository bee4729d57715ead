"""Under "max", the margin of a sample on a kink is a one-sided difference quotient of its loss."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import sphere_grid

import depthmodel as dm

RNG = np.random.default_rng(0)
X, AT = RNG.integers(-3, 4, (14, 2)) + 0.0, np.array([1.0, -1.0])
R = RNG.integers(-1, 2, 14) + 0.0  # The samples with a zero here lie on a kink.
POINTS = AT + R[:, None] * X
LOSSES = {
    "hinge": lambda b: cp.pos(X @ (b - AT) + R),
    "absolute": lambda b: cp.abs(X @ (b - AT) + R),
    "tilted": lambda b: cp.abs(X @ (b - AT) + R) + 2 * X[::-1] @ b,
    "three pieces": lambda b: cp.maximum(X @ (b - AT), X[::-1] @ (b - AT), R),
    "distance": lambda b: cp.norm(POINTS - cp.vstack([b] * 14), 2, axis=1) + X @ b / 2.5,
}


def slopes_along(expression, b, directions):
    b.value = AT
    before = expression.value
    slopes = []
    for direction in directions:
        b.value = AT + 1e-7 * direction
        slopes.append((expression.value - before) / 1e-7)
    return np.array(slopes)


@pytest.mark.parametrize("name", LOSSES)
def test_the_margins_are_the_slopes_of_each_samples_part_of_the_objective(name):
    b = cp.Variable(2)
    losses, penalty = LOSSES[name](b), 0.7 * cp.sum_squares(b) + cp.abs(b[0] - 1)
    problem = dm.derive(losses, penalty, at=AT)
    grid = sphere_grid(2)
    directions = grid[7 :: len(grid) // 150]
    slopes = slopes_along(losses + penalty / 14, b, directions)
    assert problem.compile().margins(directions[::10]) == pytest.approx(slopes[::10], abs=1e-4)
    assert problem.solve("exact") <= (slopes >= -1e-5).mean(axis=1).min()
    (at_witness,) = slopes_along(losses + penalty / 14, b, [problem.directions[0].value])
    assert np.mean(at_witness > 1e-5) <= problem.value <= np.mean(at_witness > -1e-5)


def test_a_separable_svm_has_a_positive_depth_at_its_optimum():
    """The support vectors object to every direction along which the penalty falls."""
    signed = np.array([[1.0, 0.5], [1, -0.5], [3, 1], [4, -1]])
    w = cp.Variable(2)
    losses, penalty = cp.pos(1 - signed @ w), 0.01 * cp.sum_squares(w)
    assert dm.derive(losses, penalty, at=[1, 0]).solve() == 1 / 4
    fixed = dm.derive(losses, penalty, at=[1, 0], slack="min")
    assert fixed.solve() == 0 and "one fixed subgradient" in fixed.result.notes[0]


def test_sign_flips_still_take_a_candidate_on_kinks():
    def notion(candidate, **options):
        b = cp.Variable(2)
        return dm.derive(LOSSES["absolute"](b), at=candidate, phi="half", **options)

    assert notion(AT).slacks
    ours, fixed = (dm.depth_test(notion, AT, draws=19, slack=sense) for sense in ("max", "min"))
    assert ours.p_value == fixed.p_value


def test_tens_of_thousands_of_samples_on_kinks():
    """Only the sample off its kink can object, since the penalty's slope is far below the others'."""
    y, b = np.r_[np.zeros(21_000), 1], cp.Variable()
    assert dm.derive(cp.abs(b - y), b, at=0).solve(effort="fast") == 21_000 / 21_001

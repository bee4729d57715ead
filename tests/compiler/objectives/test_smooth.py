import numpy as np
import pytest
from oracles import differences

import depthmodel as dm
from depthmodel.compiler.objectives.smooth import SmoothSum

WEIGHTS = np.array([1, 4, 0.5, 0])
MARGINS = np.random.default_rng(0).normal(size=(3, 4))
SIGMOID = SmoothSum(dm.phi.Sigmoid(0.5), WEIGHTS)


def test_the_value_is_the_weighted_sum():
    assert SIGMOID.value(MARGINS) == pytest.approx(1 / (1 + np.exp(-2 * MARGINS)) @ WEIGHTS)
    assert (SIGMOID.total, SIGMOID.floor, set(SIGMOID.features)) == (5.5, 0, {"smooth phi"})


def test_the_floor_follows_the_infimum_of_phi():
    assert SmoothSum(dm.phi.Custom(np.sin, infimum=-1), WEIGHTS).floor == -5.5
    assert SmoothSum(dm.phi.Custom(np.sin), WEIGHTS).floor == -np.inf


def test_the_surrogate_averages_over_its_window_and_sharpens_to_the_value():
    square = SmoothSum(dm.phi.Custom(np.square), WEIGHTS)
    assert square.surrogate(MARGINS, 0.6) == pytest.approx((MARGINS**2 + 0.6**2 / 3) @ WEIGHTS)
    assert SIGMOID.surrogate(MARGINS, 1e-9) == pytest.approx(SIGMOID.value(MARGINS))


@pytest.mark.parametrize("widths", [0.3, np.array([0.01, 0.1, 0.4, 0.2])])
def test_the_slopes_are_those_of_the_surrogate(widths):
    expected = differences(lambda moved: SIGMOID.surrogate(moved, widths), MARGINS)
    assert SIGMOID.slopes(MARGINS.copy(), widths) == pytest.approx(expected, abs=1e-6)

import numpy as np
import pytest
from oracles import differences

import depthmodel as dm
from depthmodel.compiler.objectives.count import Count

MARGINS = np.array([[2, 0, -1, -3], [-1, -1, 1e-300, 0], [-1, -2, -3, -1e-300]])
WEIGHTS = pytest.mark.parametrize(
    "weights", [np.full(4, 2.0), np.array([1, 4, 0.5, 0])], ids=["equal", "unequal"]
)


@WEIGHTS
@pytest.mark.parametrize(("phi", "tie"), [(dm.phi.Indicator(), 1), (dm.phi.HalfIndicator(), 0.5)])
def test_the_value_weighs_the_signs(phi, tie, weights):
    count = Count(phi, weights)
    assert list(count.value(MARGINS)) == list((MARGINS > 0) @ weights + tie * (MARGINS == 0) @ weights)
    assert list(count.weigh(MARGINS > 0)) == list((MARGINS > 0) @ weights)
    assert (count.tie, count.floor, count.total) == (tie, 0, weights.sum())
    assert set(count.features) == (set() if tie == 1 else {"half-weight ties"})


@WEIGHTS
@pytest.mark.parametrize("width", [1, 0.3])
def test_the_slopes_are_those_of_the_surrogate(width, weights, rng):
    count, margins = Count(dm.phi.Indicator(), weights), rng.normal(size=(3, 4))
    expected = differences(lambda moved: count.surrogate(moved, width), margins)
    assert count.slopes(margins, width) == pytest.approx(expected, abs=1e-7)


@WEIGHTS
def test_the_slopes_take_a_width_per_margin(weights, rng):
    count, margins, widths = (
        Count(dm.phi.Indicator(), weights),
        rng.normal(size=(3, 4)),
        rng.uniform(0.5, 2, 4),
    )
    expected = differences(lambda moved: count.surrogate(moved, widths), margins)
    assert count.slopes(margins, widths) == pytest.approx(expected, abs=1e-7)


@WEIGHTS
def test_the_surrogate_sharpens_to_a_multiple_of_the_count(weights, rng):
    margins = rng.normal(size=(9, 4))
    sharp = Count(dm.phi.Indicator(), weights).surrogate(margins, 1e-9)
    assert sharp == pytest.approx(2 * (margins > 0) @ weights / weights.mean())

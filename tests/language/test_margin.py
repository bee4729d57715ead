import operator

import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, least_count
from small_margins import R, T, plain

import depthmodel as dm


def test_margins_can_be_added_subtracted_and_scaled():
    v, w = dm.Direction(3), dm.Direction()
    margin = 2 * dm.inner(v, T) - dm.inner(v, T[0]) / 4 + (-dm.inner(w, R[:, 0])) * 3
    problem = plain(sum([margin]))
    assert count_of(problem) == least_count(np.c_[8 * T - T[0], -12 * R[:, 0]])
    assert v.value @ v.value + w.value**2 == pytest.approx(1)
    margins = (2 * T - T[0] / 4) @ v.value - 3 * R[:, 0] * w.value
    assert problem.result.margins == pytest.approx(margins)
    assert list(problem.result.counted) == list(np.flatnonzero(margins >= 0))


def test_outer_equals_the_written_out_influences():
    V, written = dm.Direction((2, 2)), T[:, :2, None] * R[:, None, :]
    expected = least_count((written + np.eye(2, dtype=int)).reshape(18, 4))
    assert count_of(plain(dm.inner(V, dm.outer(T[:, :2], R) + np.eye(2)))) == expected
    assert count_of(plain(dm.inner(V, written) + dm.inner(V, np.eye(2)))) == expected
    v = dm.Direction(3)
    for influence in (dm.outer(T, R[:, 0]), dm.outer(R[:, 0], T)):
        assert count_of(plain(dm.inner(v, influence))) == least_count(T * R[:, :1])


def test_a_margin_can_be_multiplied_by_one_number_per_sample():
    assert count_of(plain(dm.inner(dm.Direction(3), T) * R[:, 0])) == least_count(T * R[:, :1])


def test_a_compared_margin_says_how_to_constrain_a_direction():
    margin = dm.inner(dm.Direction(3), T[0])
    for compare in (operator.ge, operator.le, operator.gt, operator.lt):
        for other in (0, np.zeros(1), dm.data(0), margin):
            for sides in ((margin, other), (other, margin)):
                with pytest.raises(dm.DeclarationError, match="write a @ v >= 0"):
                    compare(*sides)


@pytest.mark.parametrize(
    "compare",
    [
        lambda v: dm.inner(v, [1, 0]) == 0,
        lambda v: cp.Variable() <= dm.inner(v, [1, 0]),
        lambda v: cp.sum(dm.inner(v, np.eye(2))) >= 0,
        lambda v: dm.outer(np.eye(2), np.eye(2)) >= 0,
    ],
)
def test_a_margin_in_a_constraint_is_refused_with_the_remedy(compare):
    with pytest.raises(dm.DeclarationError, match="write a @ v >= 0"):
        compare(dm.Direction(2))

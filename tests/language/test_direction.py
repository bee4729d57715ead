import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of, least_count
from small_margins import T, plain

import depthmodel as dm


@pytest.mark.parametrize("method", ["exact", "alternating"])
def test_equalities_and_inequalities_confine_the_direction(method):
    v = dm.Direction(3)
    assert count_of(plain(dm.inner(v, T), [cp.sum(v) == 0]), method=method) == least_count(
        T[:, :2] - T[:, 2:]
    )
    cone = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1]])
    assert count_of(plain(dm.inner(v, T), [v[0] >= 0, cp.diff(v) >= 0]), method=method) == least_count(
        T, walls=-cone
    )
    assert (cone @ v.value >= 0).all()
    implicit_equality = [v[0] >= 0, v[0] <= 0, v[1] <= 0]
    assert count_of(plain(dm.inner(v, T), implicit_equality), method=method) == least_count(
        T[:, 1:], walls=[[1, 0]]
    )


def test_a_row_along_an_equality_is_a_tie():
    v, rows = (
        dm.Direction(3),
        np.array([[0.1, 0.7, 0.3], [-0.2, -1.4, -0.6], [1, 0, 0], [0, 1, 0], [-1, -1, 0]]),
    )
    assert count_of(plain(dm.inner(v, rows), [rows[0] @ v == 0])) == 3

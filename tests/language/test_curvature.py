import copy
import pickle
import threading

import numpy as np
import pytest

import depthmodel as dm

SIGNS = np.array([1.0, 1.0, 1.0, -1.0])


def order_two(form):
    v = dm.Direction(1)
    return dm.Problem(dm.Depth(dm.inner(v, [-2, -1, 1, 3]), curvature=dm.quadratic(v, form)))


@pytest.mark.parametrize("form", [lambda u: SIGNS * (u @ u), SIGNS.reshape(4, 1, 1)], ids=["lambda", "array"])
def test_any_curvature_pickles_with_its_own_directions(form):
    problem = pickle.loads(pickle.dumps(order_two(form)))
    assert problem.objective.curvature.directions[0] is problem.directions[0]
    assert problem.solve() == 3 / 8


def test_a_deep_copy_does_not_pickle_the_function():
    lock = threading.Lock()

    def form(u):
        with lock:
            return SIGNS * (u @ u)

    problem = copy.deepcopy(order_two(form))
    assert problem.objective.curvature.directions[0] is problem.directions[0]
    assert problem.solve() == 3 / 8

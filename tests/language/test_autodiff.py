import autograd.numpy as anp
import numpy as np
from oracles import count_of, least_count
from small_margins import R, T, plain

import depthmodel as dm


def test_automatic_influences_give_the_depth_of_the_gradients():
    def loss(beta, x, y):
        return anp.log(1 + (x @ beta - y) ** 2)

    beta = np.array([1, 0, -1])
    problem = plain(dm.influences(loss, dm.Direction(3), T, R[:, 0], at=beta))
    assert count_of(problem) == least_count(T * (T @ beta - R[:, 0])[:, None])

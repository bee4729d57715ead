"""A regression in whole numbers, whose depths can be counted exactly."""

import numpy as np
from oracles import count_of, least_count

import depthmodel as dm

RNG = np.random.default_rng(3)
CLOUD, POINT = RNG.integers(0, 60, (26, 3)), np.array([31, 25, 33])
X = np.c_[np.ones(26, dtype=int), RNG.integers(0, 30, (26, 2))]
BETA = np.array([20, 2, 0])
y = X @ BETA + RNG.integers(-9, 10, 26)
Y = np.c_[y, 2 * y + RNG.integers(-9, 10, 26)]
HALFSPACE, REGRESSION = least_count(CLOUD - POINT), least_count(X * (X @ BETA - y)[:, None])


def by_hand(influences):
    return count_of(dm.Problem(dm.Depth(dm.inner(dm.Direction(np.shape(influences)[1]), influences))))

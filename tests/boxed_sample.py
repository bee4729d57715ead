"""One planar sample with a box of slack, whose depth is known."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_with_vertices

import depthmodel as dm

T = np.random.default_rng(8).integers(-20, 21, size=(24, 2))
SENSES = pytest.mark.parametrize("sense", ["min", "max"])


def boxed(sense="min", radius=4, unit=1):
    v, s = dm.Direction(2), cp.Variable(2)
    return dm.Problem(dm.Depth(dm.inner(v, T * unit + s), slack=sense), [cp.abs(s) <= radius * unit])


def truth(sense, radius=4):
    return count_with_vertices(T, box_vertices([radius] * 2), sense)

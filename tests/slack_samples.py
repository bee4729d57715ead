"""Small influences for the tests of the slack step."""

import numpy as np

import depthmodel as dm

T = np.random.default_rng(5).integers(-20, 21, size=(24, 3))
FLOATS = np.random.default_rng(6).normal(size=(30, 2)) + 0.1
SENSES = ["min", "max"]
AXES = np.eye(3, dtype=int)


def problem_of(rows, slack, constraints, sense="min", **options):
    v = dm.Direction(np.shape(rows)[1:])
    return dm.Problem(dm.Depth(dm.inner(v, rows + slack), slack=sense, **options), constraints)

"""A notion that a worker process imports by name, as it cannot import a test module."""

import cvxpy as cp

import depthmodel as dm
from depthmodel.utilities.cvxpy_objects import TakenIds


def two_slacks(point, cloud, outside):
    """Make variables until they would have met the id of one from outside, had the ids not been skipped."""
    for _ in range(min(max(outside.id - TakenIds().below, 0), 10**5)):
        cp.Variable()
    inside, v = cp.Variable(2), dm.Direction(2)
    assert inside.id > outside.id
    margin = dm.inner(v, cloud - point) + dm.inner(v, inside) + dm.inner(v, outside)
    return dm.Problem(dm.Depth(margin), [inside == 1, outside == 2])

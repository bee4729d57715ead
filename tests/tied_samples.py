"""Small whole rows with many ties, and the forms in which the proofs take them."""

import cvxpy as cp
import numpy as np

import depthmodel as dm
from depthmodel.solvers.proofs.arrangement import Rows, arrange
from depthmodel.solvers.slack.shifts import Shifts

WEIGHTS = {
    "equal": lambda rng, count: np.ones(count),
    "quarters": lambda rng, count: rng.choice([0.25, 1, 1.75], count),
    "any": lambda rng, count: rng.uniform(0.5, 2, count),
}


def samples(dimension, weights="equal", count=12, size=14, reach=(1, 3, 30)):
    rng = np.random.default_rng(dimension)
    for trial in range(count):
        rows = rng.integers(-(largest := reach[trial % len(reach)]), largest + 1, (size, dimension))
        yield rows, WEIGHTS[weights](rng, size)


def arranged(rows, weights):
    return arrange(rows.astype(float), np.zeros(len(rows)), weights)


def slack_parts(rows, constrain, sense):
    v, s = dm.Direction(rows.shape[1]), cp.Variable(rows.shape[1])
    problem = dm.Problem(dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), constrain(s))
    reduced = problem.compile()._task.reduced
    return Rows.of(reduced), Shifts(reduced.oracle, reduced.coordinates)

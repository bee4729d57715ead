import numpy as np
from oracles import count_of

import depthmodel as dm


def test_a_negligible_weight_proves_nothing():
    problem = dm.catalog.halfspace([0, 0], [[1, 0], [-1, 1], [-1, -1], [-1, 0]], weights=[2e-15, 1, 1e-15, 1])
    assert count_of(problem) > 0 == problem.lower_bound


def test_equal_tiny_weights_are_no_rounded_zeros():
    problem = dm.catalog.halfspace([0, 0], [[1, 0], [-1, 1], [-1, -1], [-1, 0]], weights=[1e-15, 1, 1e-15, 1])
    assert count_of(problem) > 0


def test_a_witness_below_a_bound_refutes_it():
    incumbent = dm.catalog.halfspace([0, 0], [[1, 0], [1, 1], [-1, 0.5], [1, -1]]).compile()._task.incumbent
    incumbent.prove(incumbent.offer(np.array([1.0, 0])))
    assert incumbent.offer(np.array([-1.0, 0])) == 1 and not incumbent.is_solved

import copy
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
from boxed_sample import T, boxed, truth
from oracles import count_of

import depthmodel as dm


def test_a_forged_result_does_not_verify():
    problem = boxed("max")
    problem.solve()
    result, claim = problem.result, problem.result._claim
    assert not replace(result, _claim=replace(claim, depth=claim.depth - 1 / 24)).verify()
    ((slacks, constraints, optimum),) = result._defending_optima
    timid = replace(optimum, values=[value / 2 for value in optimum.values])
    assert not replace(result, _defending_optima=[(slacks, constraints, timid)]).verify()


def test_a_result_keeps_its_parameters():
    v, s, radius, factor = dm.Direction(2), cp.Variable(2), cp.Parameter(2), cp.Parameter(value=1.0)
    problem = dm.Problem(
        dm.Depth(dm.inner(v, T) + dm.inner(v, s) * factor, slack="max"), [cp.abs(s) <= radius]
    )
    radius.value, results = np.zeros(2), []
    for size, factor.value in ((4, 1.0), (1, 2.0), (9, 0.0)):
        radius.value[:] = size
        assert count_of(problem) == truth("max", int(size * factor.value))
        results.append(problem.result)
    for result in [*results, *copy.deepcopy(results), *pickle.loads(pickle.dumps(results))]:
        assert result.verify()
    assert list(radius.value) == [9, 9] and np.array_equal(v.value, results[-1].value_of(v))
    twin = copy.deepcopy(problem)
    assert np.array_equal(twin.result.value_of(twin.directions[0]), v.value)

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from boxed_sample import T, boxed, truth
from oracles import count_of
from own_methods import Running
from pymanopt.manifolds import ComplexEuclidean, Sphere

import depthmodel as dm


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_deep_copy_of_a_solved_problem_solves(shortcuts):
    radius, v = cp.Parameter(nonneg=True, value=4), dm.Direction(2)
    try:
        s = cp.Variable(2, bounds=[-4, radius])
    except (TypeError, ValueError):
        pytest.skip("This CVXPY takes no parameter as a bound.")
    problem = dm.Problem(dm.Depth(dm.inner(v, T + s)))
    assert count_of(problem, shortcuts=shortcuts) == count_of(copy.deepcopy(problem)) == truth("min")


def test_a_problem_solves_in_a_process_whose_ids_start_afresh():
    code = "import pickle, sys; p = pickle.load(sys.stdin.buffer); print(24 * p.solve(shortcuts=False))"
    code += "; import cvxpy; print(cvxpy.Variable().id > p.slacks[0].id)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(boxed()), capture_output=True, check=True
    )
    count, is_fresh = done.stdout.split()
    assert float(count) == pytest.approx(truth("min")) and is_fresh == b"True"


def test_two_variables_with_one_id_are_refused():
    v, s = dm.Direction(2), cp.Variable(2)
    with pytest.raises(dm.DeclarationError, match="one CVXPY id"):
        dm.Problem(dm.Depth(dm.inner(v, T + s)), [cp.abs(cp.Variable(2, var_id=s.id)) <= 1])


CLOUD = np.random.default_rng(0).normal(size=(120, 8)) * np.geomspace(0.01, 100, 8)


def declare(kind):
    v, s = dm.Direction(8), cp.Variable(8)
    if kind == "manifold":
        v = dm.Direction(Sphere(8), at=np.full(8, 8**-0.5))
    margin, rules = dm.inner(v, CLOUD), [v[:3] >= 0] if kind == "cone" else []
    if kind == "several":
        margin = dm.inner(dm.Direction((2, 3)), CLOUD[:, :6].reshape(-1, 2, 3)) + dm.inner(
            dm.Direction(2), CLOUD[:, 6:]
        )
    if kind == "complex":
        margin = dm.inner(
            dm.Direction(ComplexEuclidean(4), at=np.zeros(4, complex)), CLOUD[:, :4] + 1j * CLOUD[:, 4:]
        )
    if kind in ("min", "max"):
        return dm.Problem(
            dm.Depth(margin + dm.inner(v, s), slack=kind), [cp.abs(s) <= CLOUD.std(axis=0) / 50]
        )
    return dm.Problem(dm.Depth(margin, "sigmoid" if kind == "smooth" else None), rules)


@pytest.mark.parametrize("kind", ["plain", "manifold", "cone", "several", "complex", "min", "max", "smooth"])
def test_a_warm_start_is_never_worse_than_its_value(kind):
    problem = declare(kind)
    hurried = count_of(problem, method="alternating", effort="fast", time_limit=0, seed=1)
    good, witness = count_of(problem, method="alternating"), problem.result.witness
    assert good < hurried
    assert count_of(problem, method=Running(lambda task: None), warm_start=True) == pytest.approx(good)
    assert all(problem.result.witness[name] == pytest.approx(value) for name, value in witness.items())
    assert problem.result.account["direction step"].endswith("from the warm start")
    for limit in (0, None):
        options = {"method": "alternating", "effort": "fast", "time_limit": limit, "seed": 1}
        assert count_of(problem, warm_start=True, **options) <= good + 1e-9


def test_a_warm_start_takes_values_of_any_length_and_a_missing_one_as_zero():
    u, v = dm.Direction(6), dm.Direction(2)
    problem = dm.Problem(dm.Depth(dm.inner(u, CLOUD[:, :6]) + dm.inner(v, CLOUD[:, 6:])))
    v.value = [3e-20, -4e-20]
    count = count_of(problem, method=Running(lambda task: None), warm_start=True)
    assert count == np.sum(CLOUD[:, 6:] @ [3, -4] >= 0) and v.value == pytest.approx([0.6, -0.8])
    assert not u.value.any()


def test_values_are_used_only_when_there_are_some_and_they_are_asked_for():
    problem, options = declare("plain"), {"method": "alternating", "effort": "fast"}
    problem.solve(warm_start=True, **options)
    cold = problem.result
    problem.solve("alternating", seed=1)
    problem.solve(**options)
    assert np.array_equal(problem.result.direction, cold.direction) and problem.result.notes == cold.notes
    assert cold.history[0].stage != "start" != problem.result.history[0].stage


@pytest.mark.parametrize(("kind", "value"), [("plain", 0), ("manifold", 0), ("manifold", 1)])
def test_a_value_of_no_use_is_noted(kind, value):
    problem, options = declare(kind), {"method": "alternating", "effort": "fast"}
    cold = problem.solve(**options)
    problem.compile().assign(np.full(8, value))
    assert problem.solve(warm_start=True, **options) == cold
    assert [note for note in problem.result.notes if "warm start was not used" in note]


def test_a_poor_warm_start_does_not_mislead_a_proof():
    problem = boxed()
    problem.directions[0].value = T.sum(axis=0)
    assert count_of(problem, method="exact", warm_start=True) == truth("min")
    assert problem.result.history[0].value > problem.value

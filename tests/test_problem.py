import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import pytest
from boxed_sample import T, boxed, truth
from oracles import count_of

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

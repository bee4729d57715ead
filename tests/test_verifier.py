"""No number leaves a solve unchecked, whatever goes wrong on the way."""

import ast
import copy
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from oracles import box_vertices, count_of, count_with_vertices, sphere_grid
from pymanopt.manifolds import SpecialHermitianPositiveDefinite, Sphere, SymmetricPositiveDefinite

import depthmodel as dm
from depthmodel.compiler import influence_space, influences, linear_maps
from depthmodel.solvers import plan
from depthmodel.solvers.slack import convex_set
from depthmodel.verifier.feasibility import FeasibleSet

T = np.random.default_rng(8).integers(-20, 21, size=(24, 2))
SENSES = pytest.mark.parametrize("sense", ["min", "max"])


def boxed(sense="min", radius=4, unit=1):
    v, s = dm.Direction(2), cp.Variable(2)
    return dm.Problem(dm.Depth(dm.inner(v, T * unit + s), slack=sense), [cp.abs(s) <= radius * unit])


def truth(sense, radius=4):
    return count_with_vertices(T, box_vertices([radius] * 2), sense)


@pytest.fixture
def cvxpy_solves(monkeypatch):
    solved, solve = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda p, **options: (solved.append(p), solve(p, **options))[1])
    return solved


def test_the_verifier_shares_no_code_with_the_compiler():
    for path in (Path(dm.__file__).parent / "verifier").glob("*.py"):
        modules = [n.module for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        assert not [name for name in modules if {"compiler", "solvers", "geometry"} & {*name.split(".")}]


@SENSES
def test_cvxpy_takes_the_slack_step_on_the_users_constraints(sense, boston, cvxpy_solves):
    X, y = boston[0][:80, 5:8], boston[1][:80]
    problem = dm.catalog.penalized_regression([0.6, 0, 0], X, y, dm.penalties.Lasso(3), slack=sense)
    problem.solve()
    (solved,) = cvxpy_solves
    assert all(ours is theirs for ours, theirs in zip(problem.constraints, solved.constraints, strict=True))
    assert "closed form" in str(problem.result) and "on your constraints, and agreed" in str(problem.result)
    assert all(constraint.dual_value is None for constraint in problem.constraints)


def test_a_large_spectral_ball_is_left_out_and_says_so(rng, cvxpy_solves):
    X, B = rng.normal(size=(30, 40)), np.outer(*rng.normal(size=(2, 40)))
    problem = dm.catalog.reduced_rank_regression(B, X, X @ B + rng.normal(size=(30, 40)))
    with pytest.warns(dm.DepthWarning, match="independent"):
        problem.solve()
    assert not cvxpy_solves and "CVXPY did not solve it" in problem.result.account["slack step"]
    assert "too large for CVXPY" in str(problem.compile())


def test_the_account_says_what_pymanopt_did():
    problem = dm.catalog.halfspace([0, 0], T)
    problem.solve()
    assert problem.result.account == {
        "direction step": "pymanopt took no step; the witness is from the proof"
    }
    problem.solve("alternating")
    assert problem.result.account["direction step"].startswith("annealed on pymanopt's Oblique")


@SENSES
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
@pytest.mark.parametrize("factor", [0.25, 2])
def test_a_wrong_closed_form_is_switched_off(sense, unit, factor, monkeypatch):
    recognise = plan.recognise

    def misread(slack):
        simple = recognise(slack)
        return replace(simple, lower=simple.lower * factor, upper=simple.upper * factor)

    monkeypatch.setattr(plan, "recognise", misread)
    problem = boxed(sense, unit=unit)
    assert count_of(problem) == truth(sense) != truth(sense, int(4 * factor))
    assert "closed form was switched off" in problem.result.notes[0]


@SENSES
@pytest.mark.parametrize("factor", [0.25, 2])
def test_a_wrong_rescaling_is_switched_off(sense, factor, monkeypatch):
    monkeypatch.setattr(convex_set, "rescaled", lambda cones, _: replace(cones, target=cones.target * factor))
    problem = boxed(sense)
    assert count_of(problem, shortcuts=False) == truth(sense)
    assert "rescaled slack set was switched off" in problem.result.notes[0]


@pytest.mark.parametrize("reader", ["_read_map", "_read_summands"])
def test_a_misread_expression_is_probed_instead(reader, monkeypatch):
    wrong = {
        "_read_map": lambda node, layout: linear_maps.LinearMap(np.negative, np.negative),
        "_read_summands": lambda node, factor, has_samples: [(2.0, arg) for arg in node.args[::-1][:1]],
    }
    monkeypatch.setattr(linear_maps, reader, wrong[reader])
    v, s = dm.Direction(2), cp.Variable(2)
    problem = dm.Problem(dm.Depth(dm.inner(v, T + 2 * s)), [cp.abs(s) <= 2, cp.sum(s) <= 9])
    assert count_of(problem) == truth("min")


BREAKS = {
    "margin at row": (influences.DenseTerm, "margins", lambda own: lambda *given: own(*given)[:, ::-1]),
    "not tangent": (influence_space.InfluenceSpace, "project_scaled", lambda own: lambda self, rows: rows),
    "norm 1": (influence_space.InfluenceSpace, "gram", lambda own: lambda *given: 2 * own(*given)),
    "witness breaks": (influence_space.InfluenceSpace, "_add_equalities", lambda own: lambda *given: None),
}


@pytest.mark.parametrize("cause", BREAKS)
def test_a_fault_in_the_compiler_gives_no_number(cause, monkeypatch, rng):
    v = dm.Direction(Sphere(4), at=np.full(4, 0.5))
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(30, 4)))), [v[0] == 2 * v[1]])
    owner, name, spoil = BREAKS[cause]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    with pytest.raises(dm.SolverError, match=cause):
        problem.solve()
    assert problem.value is None and v.value is None


def test_a_forged_result_does_not_verify():
    problem = boxed("max")
    problem.solve()
    result, claim = problem.result, problem.result._claim
    assert not replace(result, _claim=replace(claim, depth=claim.depth - 1 / 24)).verify()
    timid = replace(result._defence, values=[value / 2 for value in result._defence.values])
    assert not replace(result, _defence=timid).verify()


def test_a_curvature_that_changes_does_not_verify(rng):
    v, signs = dm.Direction(2), np.r_[np.ones(12), -np.ones(12)]
    problem = dm.Problem(dm.Depth(dm.inner(v, T), curvature=dm.quadratic(v, lambda u: signs * (u @ u))))
    count_of(problem)
    signs[:] = 1
    assert not problem.result.verify()


@pytest.mark.parametrize(
    ("constrain", "inside", "outside"),
    [
        (lambda s: [s <= np.array([1e9, 0.05])], [1e9 + 1, 0.05], [0, 0.06]),
        (lambda s: [s[0] + s[1] == 0], [1e-20, -1e-20 - 1e-30], [1e-20, 0]),
        (lambda s: [s >= 0], [1, -1e-16], [1, -1e-9]),
        (lambda s: [cp.inv_pos(s) <= 2], [1, 0.5], [1, -1]),
        (lambda s: [cp.power(s, 3) <= 1], [0, 1], [0.5, -0.5]),
        (lambda s: [cp.SOC(s[0], s[1:])], [1e-12, -1e-12], [1e-12, 2e-12]),
        (lambda s: [cp.diag(s) >> 0], [1e-12, 0], [1e-12, -1e-13]),
        (lambda s: [cp.ExpCone(s[0], s[1], 3 * s[1])], [1e-12, 1e-12], [2e-12, 1e-12]),
    ],
)
def test_each_entry_is_held_to_its_own_size(constrain, inside, outside):
    s = cp.Variable(2, value=[7, 7])
    feasible = FeasibleSet([s], constrain(s))
    assert feasible.breach([np.array(inside)]) is None and feasible.breach([np.array(outside)]) is not None
    assert list(s.value) == [7, 7]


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


def test_constraints_on_a_large_space_whose_projection_is_oblique(rng):
    point = np.diag(np.geomspace(0.2, 5, 15)).astype(complex)
    v = dm.Direction(SpecialHermitianPositiveDefinite(15), at=point)
    rules = [cp.real(v[1, 1]) == 2 * cp.real(v[0, 0]), cp.real(v[2, 2]) >= 0]
    dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(300, 15, 15)))), rules).solve(effort="fast")
    assert (
        abs(v.value[1, 1] - 2 * v.value[0, 0]) < 1e-12
        and abs(np.trace(np.linalg.solve(point, v.value))) < 1e-12
    )


def test_the_metric_of_a_large_manifold(rng):
    root = np.diag(np.linspace(1, 3, 8))
    v, rows = dm.Direction(SymmetricPositiveDefinite(8), at=root @ root), rng.normal(size=(60, 8, 8))
    # At the identity the metric is Euclidean, and the map V -> root V root is an isometry.
    plain = dm.Direction(SymmetricPositiveDefinite(8), at=np.eye(8))
    linear = dm.phi.Custom(lambda t: t, monotone=True)
    depths = [
        dm.Problem(dm.Depth(dm.inner(*pair), linear)).solve()
        for pair in ((v, rows), (plain, root @ rows @ root))
    ]
    mean = root @ rows.mean(axis=0) @ root
    assert depths == pytest.approx([-np.linalg.norm(mean + mean.T) / 2] * 2, rel=1e-6)


class Strict(dm.phi.Indicator):
    tie = 0.0


class Shifted(dm.phi.Indicator):
    def __call__(self, margins):
        return 1.0 * (margins >= 3)


@pytest.mark.parametrize("phi", [Strict(), Shifted()])
def test_a_subclass_of_the_indicator_is_not_taken_for_it(phi):
    problem = dm.catalog.halfspace([0, 0], T, phi=phi)
    assert count_of(problem) >= phi(sphere_grid(2) @ T.T).sum(axis=1).min() - 1 and problem.lower_bound == 0
    with pytest.raises(dm.NotProvableError, match="indicator"):
        problem.solve(method="exact")


@pytest.mark.parametrize("promise", [{"monotone": True}, {"infimum": 0}])
def test_a_broken_promise_about_phi_is_refused(promise):
    with pytest.raises(dm.InputError, match=next(iter(promise))):
        dm.catalog.halfspace([0, 0], T, phi=dm.phi.Custom(np.sin, **promise))

"""No number leaves a solve unchecked, whatever goes wrong on the way."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from boxed_sample import T
from oracles import count_of, sphere_grid
from pymanopt.manifolds import SpecialHermitianPositiveDefinite, Sphere, SymmetricPositiveDefinite

import depthmodel as dm
from depthmodel.compiler import influence_space, influences


def test_the_verifier_shares_no_code_with_the_compiler():
    for path in (Path(dm.__file__).parent / "verifier").glob("*.py"):
        modules = [n.module for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        assert not [name for name in modules if {"compiler", "solvers", "geometry"} & {*name.split(".")}]


FAULTS = {
    "margin at row": (
        influences.DenseTerm,
        "margins",
        lambda original: lambda *given: original(*given)[:, ::-1],
    ),
    "not tangent": (
        influence_space.InfluenceSpace,
        "project_scaled",
        lambda original: lambda self, rows: rows,
    ),
    "norm 1": (influence_space.InfluenceSpace, "admit", lambda original: lambda *given: 2 * original(*given)),
    "witness breaks": (
        influence_space.InfluenceSpace,
        "_add_equalities",
        lambda original: lambda *given: None,
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_in_the_compiler_gives_no_number(cause, monkeypatch, rng):
    v = dm.Direction(Sphere(4), at=np.full(4, 0.5))
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(30, 4)))), [v[0] == 2 * v[1]])
    owner, name, corrupt = FAULTS[cause]
    monkeypatch.setattr(owner, name, corrupt(getattr(owner, name)))
    with pytest.raises(dm.SolverError, match=cause):
        problem.solve()
    assert problem.value is None and v.value is None


def test_a_curvature_that_changes_does_not_verify(rng):
    v, signs = dm.Direction(2), np.r_[np.ones(12), -np.ones(12)]
    problem = dm.Problem(dm.Depth(dm.inner(v, T), curvature=dm.quadratic(v, lambda u: signs * (u @ u))))
    count_of(problem)
    signs[:] = 1
    assert not problem.result.verify()


def test_constraints_hold_on_a_large_space_whose_projection_is_oblique(rng):
    point = np.diag(np.geomspace(0.2, 5, 15)).astype(complex)
    v = dm.Direction(SpecialHermitianPositiveDefinite(15), at=point)
    constraints = [cp.real(v[1, 1]) == 2 * cp.real(v[0, 0]), cp.real(v[2, 2]) >= 0]
    dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(300, 15, 15)))), constraints).solve(effort="fast")
    assert (
        abs(v.value[1, 1] - 2 * v.value[0, 0]) < 1e-12
        and abs(np.trace(np.linalg.solve(point, v.value))) < 1e-12
    )


def test_a_large_manifold_measures_directions_in_its_own_metric(rng):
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


@pytest.mark.parametrize("properties", [{"monotone": True}, {"infimum": 0}])
def test_a_phi_without_its_declared_properties_is_refused(properties):
    with pytest.raises(dm.InputError, match=next(iter(properties))):
        dm.catalog.halfspace([0, 0], T, phi=dm.phi.Custom(np.sin, **properties))

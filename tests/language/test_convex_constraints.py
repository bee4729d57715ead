"""Constraints on a direction that are no linear cone. `random_declarations/wider.py` draws many more."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import sphere_grid
from pymanopt.manifolds import ComplexCircle, SymmetricPositiveDefinite

import depthmodel as dm

T = np.random.default_rng(0).normal(size=(30, 3)) + [0.4, -0.2, 0.1]
CIRCLE, SPHERE = sphere_grid(2), sphere_grid(3)


def problem_of(rows, constrain, **options):
    v = dm.Direction(rows.shape[1:])
    return dm.Problem(dm.Depth(dm.inner(v, rows), **options), constrain(v))


def least_share(directions, rows):
    return (directions @ rows.T >= 0).mean(axis=1).min()


@pytest.mark.parametrize(
    ("constrain", "meets"),
    [
        (lambda v: [cp.norm1(v) <= 1.1], lambda U: abs(U).sum(axis=1) <= 1.1),
        (lambda v: [cp.ExpCone(v[0], 1, 1 + v[1])], lambda U: np.exp(U[:, 0]) <= 1 + U[:, 1]),
        (lambda v: [cp.log(v[0]) >= -0.5], lambda U: U[:, 0] >= np.exp(-0.5)),
        (lambda v: [cp.inv_pos(v[1]) <= 3, v[0] >= 0], lambda U: (U[:, 1] >= 1 / 3) & (U[:, 0] >= 0)),
        (lambda v: [cp.geo_mean(v) >= 0.5], lambda U: (U[:, 0] > 0) & (U.prod(axis=1) >= 0.25)),
    ],
)
def test_the_plane_is_proven(constrain, meets):
    problem = problem_of(T[:, :2], constrain)
    assert problem.solve("exact") == least_share(CIRCLE[meets(CIRCLE)], T[:, :2])
    assert meets(problem.directions[0].value[None]) and pickle.loads(pickle.dumps(problem.result)).verify()


def test_a_parameter_is_read_at_each_solve():
    height = cp.Parameter()
    problem = problem_of(T[:, :2], lambda v: [v[0] >= height])
    for height.value in (0.9, 0.0, -0.5):
        assert problem.solve() == least_share(CIRCLE[CIRCLE[:, 0] >= height.value], T[:, :2])


def test_beyond_the_plane_the_lower_bound_is_the_unconstrained_depth():
    free = problem_of(T, lambda v: [])
    capped = problem_of(T, lambda v: [v[0] >= 0.7])
    assert capped.solve() <= least_share(SPHERE[SPHERE[:, 0] >= 0.7], T) and capped.status == "upper_bound"
    assert capped.lower_bound == free.solve() < capped.value
    witness = free.directions[0].value
    harmless = problem_of(T, lambda v: [witness @ v >= 0.5])
    assert (harmless.solve(), harmless.status) == (free.value, "exact")
    with pytest.raises(dm.NotProvableError, match="only in the plane"):
        capped.solve("exact")


def test_a_bound_that_every_unit_direction_meets_changes_nothing():
    problem = problem_of(T, lambda v: [cp.norm(v) <= 1, cp.sum_squares(v) <= 2])
    assert (problem.solve(), problem.status) == (problem_of(T, lambda v: []).solve(), "exact")


@pytest.mark.parametrize(
    ("constrain", "directions"),
    [
        (lambda v: [cp.norm1(v) <= 1], np.r_[np.eye(3), -np.eye(3)]),
        (lambda v: [v[1] >= 1], np.eye(3)[[1]]),
        (lambda v: [v[0] == 0.6, v[1] == 0], np.array([[0.6, 0, 0.8], [0.6, 0, -0.8]])),
    ],
)
def test_single_directions_keep_their_ties(constrain, directions):
    rows = np.random.default_rng(1).integers(-1, 2, (40, 3))
    assert problem_of(rows, constrain).solve() == least_share(directions, rows)


@pytest.mark.parametrize(
    ("constrain", "verdict"),
    [
        (lambda v: [cp.norm1(v) <= 0.9], "This is proven"),
        (lambda v: [v[0] >= 0.8, v[1] >= 0.8], "This is proven"),
        (lambda v: [cp.abs(v - 0.1) <= 0.2], "This is proven"),
        (lambda v: [cp.norm(v - 0.01) <= 0.9], "This is not proven"),
    ],
)
def test_an_empty_set_says_whether_it_is_proven(constrain, verdict):
    with pytest.raises(dm.DeclarationError, match=f"no unit direction.*{verdict}"):
        problem_of(T, constrain).solve()


def test_the_norm_is_that_of_the_manifold():
    """At 4 times the identity, a unit tangent vector has the Frobenius norm 4."""
    rows = np.random.default_rng(2).normal(size=(30, 2, 2))
    V = dm.Direction(SymmetricPositiveDefinite(2), at=4 * np.eye(2))
    problem = dm.Problem(dm.Depth(dm.inner(V, rows)), [V >> np.eye(2), V[0, 1] == 0])
    diagonals = 4 * CIRCLE[(4 * CIRCLE >= 1).all(axis=1)]
    assert problem.solve("exact") == least_share(diagonals, rows[:, [0, 1], [0, 1]])


def test_a_complex_direction():
    rows, v = T[:, :2] * 1j, dm.Direction(ComplexCircle(2), at=np.ones(2, dtype=complex))
    problem = dm.Problem(dm.Depth(dm.inner(v, rows)), [cp.abs(v[0]) <= 0.3])
    assert problem.solve("exact") == least_share(CIRCLE[abs(CIRCLE[:, 0]) <= 0.3], T[:, :2])


def test_a_smooth_phi_and_a_statistic():
    margins = SPHERE[abs(SPHERE).sum(axis=1) <= 1.2] @ T.T
    smooth = problem_of(T, lambda v: [cp.norm1(v) <= 1.2], phi="sigmoid").solve()
    assert smooth == pytest.approx((1 / (1 + np.exp(-margins))).mean(axis=1).min(), abs=2e-3)
    expectile = problem_of(T, lambda v: [cp.norm1(v) <= 1.2], statistic="expectile").solve()
    assert expectile == pytest.approx(
        (margins.clip(0).sum(axis=1) / abs(margins).sum(axis=1)).min(), abs=5e-3
    )


def test_signs_in_many_dimensions_find_a_planted_direction():
    rng = np.random.default_rng(3)
    signs, rows = rng.choice([-1, 1], 60), rng.normal(size=(400, 60))
    planted = signs * rng.random(60) * (rng.random(60) < 0.5)
    rows *= -np.sign(rows @ planted)[:, None]
    rows[:20] *= -1
    problem = problem_of(rows, lambda v: [cp.multiply(signs, v) >= 0])
    assert problem.solve("alternating") <= 22 / 400 and (signs * problem.directions[0].value >= 0).all()


def test_sign_flips_and_explanations_keep_the_constraint():
    problem = problem_of(T[:, :2], lambda v: [v[0] >= 0.5])
    cap, signs = CIRCLE[CIRCLE[:, 0] >= 0.5], np.random.default_rng(4).choice([-1, 1], (3, 30))
    expected = [least_share(cap, row[:, None] * T[:, :2]) for row in signs]
    assert problem.compile().flipped_depths(signs).tolist() == expected
    assert problem.explain().alone == pytest.approx([np.mean(T[:, 0] >= 0), np.nan], nan_ok=True)


def test_all_axes_are_tried_if_nothing_else_is_admissible():
    rows = np.random.default_rng(0).normal(size=(100, 30))
    problem = problem_of(rows, lambda v: [cp.norm1(v) <= 1])
    assert problem.solve("alternating", "fast") == least_share(np.r_[np.eye(30), -np.eye(30)], rows)


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="CVXPY has a rotated cone since version 1.10.")
def test_a_rotated_cone():
    problem = problem_of(T[:, :2], lambda v: [cp.RSOC(v[0], 0.3, v[1:])])
    assert problem.solve("exact") == least_share(CIRCLE[0.6 * CIRCLE[:, 0] >= CIRCLE[:, 1] ** 2], T[:, :2])

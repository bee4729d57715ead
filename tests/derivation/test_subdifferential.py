"""The derived slack against the slopes of the penalty's own values."""

import pickle

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest
from penalty_samples import (
    CONSTRAINED,
    MATRIX_PENALTIES,
    PENALTIES,
    SYMMETRIC_PENALTIES,
    capped_slope,
    one_sided_slope,
    penalty_case,
    random_direction,
    support,
)
from pymanopt.manifolds import Euclidean, Stiefel

import depthmodel as dm

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*being approximated")


@pytest.mark.parametrize("name", [*PENALTIES, *MATRIX_PENALTIES, *SYMMETRIC_PENALTIES])
def test_the_support_function_is_the_slope_of_the_penalty(name):
    if name == "pnorm 1.5" and cp.__version__.startswith("1.7"):
        pytest.skip("This CVXPY has no gradient for it, and its cones are degenerate at a zero entry.")
    rng = np.random.default_rng(list(name.encode()))
    for noise in (0, 1e-9, 1e-8):
        variable, penalty, _, point = penalty_case(name, rng)
        s, slack_set = dm.subdifferential(
            penalty, at=point + noise * random_direction(variable, rng), scale=1
        )
        for _ in range(2):
            direction = random_direction(variable, rng)
            slope = one_sided_slope(variable, penalty, point, direction)
            assert support(s, slack_set, direction) == pytest.approx(slope, abs=1e-3, rel=1e-4)


@pytest.mark.parametrize("name", CONSTRAINED)
def test_the_support_function_is_the_slope_under_the_constraints(name):
    rng = np.random.default_rng(list(name.encode()))
    for noise in (0, 1e-9):
        variable, penalty, constraints, point = CONSTRAINED[name](rng)
        at = {variable: point + noise * random_direction(variable, rng)}
        s, slack_set = dm.subdifferential(penalty, constraints, at=at, scale=1)
        for _ in range(2):
            direction = random_direction(variable, rng)
            slope = capped_slope(variable, penalty, constraints, point, direction, cap=20)
            assert support(s, slack_set, direction, cap=20) == pytest.approx(slope, abs=2e-2, rel=2e-2)


def value_at_zero(s):
    for variable in s.variables():
        variable.value = np.zeros(variable.shape)
    return s.value


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_curved_face_has_full_precision(unit):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 2)))[0] for size in (5, 4))
    point = unit * (left * [3, 0.2] @ right.T + 1e-9 * rng.normal(size=(5, 4)))
    found = dm.subdifferential(cp.normNuc(cp.Variable((5, 4))), at=point, tolerance=1e-6)
    left, values, right = np.linalg.svd(found.at)
    assert values[2] < 1e-13 * values[0] and np.abs(found.at - point).max() < 1e-8 * unit
    assert value_at_zero(found[0]) == pytest.approx(left[:, :2] @ right[:2], abs=1e-11)
    assert found.details["slack set"] in [
        f"a gradient plus spectral {s} ball (1)" for s in ("3 x 2", "2 x 3")
    ]


def test_a_gradient_that_the_values_refute_is_not_used(monkeypatch):
    wrong = cp.logistic._grad
    monkeypatch.setattr(cp.logistic, "_grad", lambda self, values: [1.001 * wrong(self, values)[0]])
    point = np.array([-2.0, 0.5, 1.0])
    s, _ = dm.subdifferential(cp.sum(cp.logistic(cp.Variable(3))), at=point)
    assert s.value == pytest.approx(1 / (1 + np.exp(-point)), rel=1e-11)


def test_several_variables_come_in_the_order_of_the_dict():
    a, b, free = cp.Variable(2), cp.Variable(), cp.Variable(3)
    found = dm.subdifferential(cp.sum_squares(a) + 3 * b, at={b: 1, free: np.ones(3), a: [1, 2]})
    assert [part.value.tolist() for part in found[0]] == [3, [0, 0, 0], [2, 4]]
    assert pickle.loads(pickle.dumps(found)).at[2].tolist() == [1, 2]


def test_a_symmetric_variable_has_the_skew_matrices_for_normals():
    S = cp.Variable((2, 2), symmetric=True)
    s, slack_set = dm.subdifferential(cp.trace(S), at=np.eye(2))
    assert support(s, slack_set, np.array([[2, 1], [1, 0]])) == pytest.approx(2)
    assert support(s, slack_set, np.array([[0, 1], [0, 0]])) == np.inf


def test_a_slack_refuses_a_parameter_that_has_changed():
    lam, v = cp.Parameter(nonneg=True, value=1.0, name="lam"), dm.Direction(2)
    s, slack_set = dm.subdifferential(lam * cp.norm1(cp.Variable(2)), at=[1, 2])
    problem = dm.Problem(dm.Depth(dm.inner(v, -np.eye(2).repeat(2, axis=0)) + dm.inner(v, s / 2)), slack_set)
    assert problem.solve() == 0.5
    lam.value = 2.0
    with pytest.raises(dm.DeclarationError, match="lam == 1.0.*call dm.subdifferential again"):
        problem.solve()


def test_tiny_entries_warn_unless_a_scale_is_given():
    penalty = cp.norm1(b := cp.Variable(2, name="b"))
    with pytest.warns(dm.DepthWarning, match="Pass scale="):
        dm.subdifferential(penalty, at=[1e-9, -2e-9])
    assert dm.subdifferential(penalty, at=[1e-9, -2e-9], scale=1).at.tolist() == [0, 0]
    assert dm.subdifferential(penalty, at=[1e-9, 5], scale={b: [1e-9, 1]}).at.tolist() == [1e-9, 5]
    with pytest.raises(dm.InputError, match="scale does not suit b"):
        dm.subdifferential(penalty, at=[1, 2], scale=[1, 0])


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_penalised_matrix_beside_a_frame_has_the_catalogues_depth(sense):
    """The catalogue's slack is a box of the largest gradient off the support, which a lasso there gives."""
    rng = np.random.default_rng(1)
    X, A, U = rng.normal(size=(40, 3)), np.array([[2.0], [0], [-1]]), np.array([[0.6], [0.8]])
    Y = X @ A @ U.T + rng.normal(size=(40, 2))
    lam = abs(X[:, 1] @ (X @ A @ U.T - Y) @ U)[0]
    S, slack_set = dm.subdifferential(lam * cp.abs(cp.Variable((3, 1))[1, 0]), at=A + 1e-10)
    V, W = dm.Direction(Euclidean(3, 1), at=A), dm.Direction(Stiefel(2, 1), at=U)
    margin = dm.influences(lambda A, x, y: anp.sum((x @ A @ U.T - y) ** 2) / 2, V, X, Y)
    margin = margin + dm.influences(lambda U, x, y: anp.sum((x @ A @ U.T - y) ** 2) / 2, W, X, Y)
    ours = dm.Problem(dm.Depth(margin + dm.inner(V, S) / 40, slack=sense), slack_set)
    theirs = dm.catalog.sparse_reduced_rank_regression((A, U), X, Y, sense)
    assert ours.solve("exact") == theirs.solve("exact") > 0

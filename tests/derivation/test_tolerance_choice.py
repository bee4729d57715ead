"""What is read as a solver's noise, what is kept, and what is pointed out."""

import cvxpy as cp
import numpy as np
import pytest
from estimator_samples import fit, fit_precisely, regression

import depthmodel as dm

X, y = regression(np.random.default_rng(0), 40, (1.5, 0, -1))


def lasso(at, X=X, y=y, lam=8, **options):
    b = cp.Variable(X.shape[1], name="b")
    return dm.derive(cp.square(X @ b - y) / 2, cp.norm1(cp.multiply(lam, b)), at=at, **options)


def zeros(problem):
    return np.flatnonzero(problem.candidate == 0).tolist()


@pytest.mark.parametrize("columns", [[1e-8] * 3, [1e8] * 3, [1e7, 1e-7, 1], [1e-7, 1e7, 1]])
@pytest.mark.parametrize("response", [1e-9, 1, 1e9])
def test_units_change_nothing(columns, response):
    columns, candidate = np.array(columns), np.array([1.2, 2e-9, -0.8])
    problem = lasso(candidate * response / columns, X * columns, y * response, 8 * response * columns)
    assert zeros(problem) == [1] and problem.solve() == lasso([1.2, 0, -0.8]).solve()


def test_an_estimate_that_is_all_noise_becomes_zero():
    assert zeros(lasso([1e-9, -3e-10, 2e-9])) == [0, 1, 2]
    b = cp.Variable(3)
    logistic = dm.derive(cp.logistic(cp.multiply(np.sign(y), X @ b)), cp.norm(b), at=[1e-9, -3e-10, 2e-9])
    assert zeros(logistic) == [0, 1, 2]


def test_an_offset_and_an_outlier_hide_no_coefficient():
    outlying = np.r_[1e12, y[1:]] + 1e7
    assert zeros(lasso([1e7, 1.2, 0.01, 1e-9], np.c_[np.ones(40), X], outlying)) == [3]
    b, signal = cp.Variable(6), 1e7 + np.array([0, 0.1, 3, 3.2, 1, 2])
    problem = dm.derive(cp.square(b - signal), cp.tv(b), at=1e7 + np.array([0.2, 0.2, 3, 3.1, 1.5, 1.5]))
    assert list(problem.details["penalty kinks"].values()) == [[0, 4]]


@pytest.mark.parametrize("loss", [cp.square, cp.abs, lambda r: cp.huber(r, 1e-5)])
@pytest.mark.slow
def test_the_small_residuals_of_a_close_fit_are_no_noise(loss):
    rng, b = np.random.default_rng(0), cp.Variable(2)
    X = rng.normal(size=(300, 2))
    y = X @ [3, -2] + 1e-5 * rng.normal(size=300)
    problem = dm.derive(loss(X @ b - y), at=[3, -2])
    assert problem.solve() == dm.catalog.regression([3, -2], X, y).solve()
    assert problem.details["kinked samples"] == problem.details["fitted samples"] == []


def test_residuals_that_are_all_at_the_level_of_noise_warn():
    b, rounded = cp.Variable(3), (X @ [1, 2, 3]).astype(np.float32).astype(float)
    with pytest.warns(dm.DepthWarning, match="pass tolerance=0"):
        assert dm.derive(cp.square(X @ b - rounded), at=[1, 2, 3]).solve() == 1
    depth = dm.derive(cp.square(X @ b - rounded), at=[1, 2, 3], tolerance=0).solve()
    assert depth == dm.catalog.regression([1, 2, 3], X, rounded).solve() < 0.5


def test_a_residual_that_is_only_noise_counts():
    b, y = cp.Variable(3), np.array([1.0, 3.0, 2.0])
    problem = dm.derive(cp.square(b - y), 0, [cp.diff(b) >= 0], at=[1 + 1e-9, 2.4, 2.4 + 1e-10])
    assert (problem.solve(), problem.details["fitted samples"]) == (2 / 3, [0])


def test_an_entry_that_may_be_noise_warns_unless_a_tolerance_is_given():
    with pytest.warns(dm.DepthWarning, match=r"only .*e-05 of its size from norm1.*tolerance="):
        with_entry = lasso([1.2, 2e-5, -0.8]).solve()
    assert lasso([1.2, 2e-5, -0.8], tolerance=1e-7).solve() == with_entry
    assert lasso([1.2, 2e-5, -0.8], tolerance=1e-4).solve() == lasso([1.2, 0, -0.8]).solve() > with_entry
    assert zeros(lasso([1.2, 1e-11, -0.8], tolerance=0)) == []


def test_the_optimum_decides_whether_an_entry_is_noise():
    b = cp.Variable(3)
    fit_precisely(cp.square(X @ b - y) / 2, 8 * cp.norm1(b), [])
    problem = lasso(b.value + [2e-5, -3e-5, 1e-5])
    with pytest.warns(dm.DepthWarning, match="A guess decides this depth"):
        depth = problem.solve()
    assert depth == lasso(b.value).solve() and zeros(problem) == [1]
    assert "a precise one replaced it" in problem.result.notes[0]


def test_score_weights_that_move_with_a_solvers_noise_give_no_warning():
    b, labels = cp.Variable(3), y + X[:, 1] ** 3 > 0
    predictor = X @ b
    losses, penalty = cp.logistic(predictor) - cp.multiply(labels, predictor), 3 * cp.norm1(b)
    fit_precisely(losses, penalty, [])
    options = {"score_weighted": True, "predictor": predictor}
    rough = dm.derive(losses, penalty, at=b.value * (1 + 1e-5), **options)
    assert rough.solve() == pytest.approx(dm.derive(losses, penalty, **options).solve(), abs=1e-6)
    assert "a precise one replaced it" in rough.result.notes[0]


def test_a_candidate_slightly_outside_warns():
    b = cp.Variable(3, nonneg=True)
    with pytest.warns(dm.DepthWarning, match="errors of up to 0.0001"):
        depth = dm.derive(cp.square(X @ b - y), at=[1, -5e-5, 0.5]).solve()
    assert depth == dm.derive(cp.square(X @ b - y), at=[1, 0, 0.5]).solve()


def test_faces_that_do_not_meet_are_told_apart():
    b = cp.Variable(3, bounds=[-1e-8, 1e-8])
    problem = dm.derive(cp.square(X @ b - y), at=[1e-8, 0, -1e-8])
    assert sorted(problem.details["active constraints"].values()) == [[0], [2]]


def test_a_tiny_weight_stays_inside_a_steep_domain():
    b, point = cp.Variable(3), np.array([1 - 2e-9, 1e-9, 1e-9])
    s, _ = dm.subdifferential(-cp.sum(cp.entr(b)), at=point)
    assert s.value == pytest.approx(np.log(point) + 1)


@pytest.mark.filterwarnings("ignore:.*taken for a rough solve")
@pytest.mark.parametrize("noise", [1e-12, 1e-9, 1e-6])
def test_the_ties_of_the_optimum_outlast_noise_along_the_faces(noise):
    """A smoother's margins sum to zero at its optimum, so they cannot all be negative."""
    rng, b, D = np.random.default_rng(0), cp.Variable(6), np.diff(np.eye(6), axis=0)
    y = rng.normal(size=6)
    smoothed = np.linalg.solve(np.eye(6) + D.T @ D, y) + noise * rng.normal(size=6)
    assert dm.derive(cp.square(b - y), cp.sum_squares(D @ b), at=smoothed).solve() == 1 / 6
    if noise < 1e-6:
        assert (
            dm.derive(cp.square(b - y), cp.sum_squares(D @ b), at=smoothed, tolerance=1e-6).solve() == 1 / 6
        )
    lattice, m = np.array([[0, 0], [2, 2], [0, 2], [2, 0], [3, 1], [-1, 1]]), cp.Variable((1, 2))
    assert dm.derive(cp.square(m - lattice), at=1 + noise * rng.normal(size=2)).solve() == 1 / 2


@pytest.mark.parametrize("unit, weight", [(1e-5, 1), (1e7, 1), (1, 1e-8), (1, 1e10)])
def test_auxiliary_variables_give_one_depth_in_any_units(unit, weight):
    b, z, point = cp.Variable(3), cp.Variable(3), unit * np.array([1, 0, -0.1])
    losses = weight * cp.square(X @ b - unit * y)
    envelope = weight * (20 * unit * cp.norm1(z) + 30 * cp.sum_squares(b - z))
    huber = dm.derive(cp.square(X @ b - y), 30 * cp.sum(cp.huber(b, 1 / 3)), at=point / unit)
    assert dm.derive(losses, envelope, at=point).solve() == huber.solve()
    epigraph = dm.derive(losses, 16 * weight * unit * cp.sum(z), [cp.abs(b) <= z], at=point)
    assert epigraph.solve() == lasso(point / unit).solve()


@pytest.mark.filterwarnings("ignore:.*taken for a rough solve")
@pytest.mark.parametrize("noise", [1e-11, 1e-7, 3e-4])
def test_dummies_beside_an_intercept_keep_the_tie_of_the_optimum(noise):
    """No loss changes if the effects rise and the intercept falls. At the optimum no penalty does."""
    rng, effects, intercept = np.random.default_rng(0), cp.Variable(3), cp.Variable()
    groups = np.eye(3).repeat(10, axis=0)
    response, design = groups @ [1, 2, 4] + rng.normal(size=30), np.c_[groups, np.ones(30)]
    best = np.linalg.solve(design.T @ design + np.diag([2.0, 2, 2, 0]), design.T @ response)
    v, gradient = dm.Direction(4), np.r_[2 * best[:3], 0]
    margin = dm.inner(v, design * (design @ best - response)[:, None]) + dm.inner(v, gradient / 30)
    expected = dm.Problem(dm.Depth(margin), [v @ [1, 1, 1, -1] == 0]).solve()
    at = {effects: best[:3] + noise, intercept: best[3] - noise}
    losses = cp.square(groups @ effects + intercept - response)
    assert dm.derive(losses, 2 * cp.sum_squares(effects), at=at).solve() == expected > 0


@pytest.mark.filterwarnings("ignore:.*taken for a rough solve")
def test_an_optimum_is_moved_onto_its_weakly_active_faces():
    """A solver stays 1e-4 away from such a face."""
    b, lam = cp.Variable(3), np.abs(X.T @ y).max()
    fit(*(model := (cp.square(X @ b - y) / 2, lam * cp.norm1(b), [])))
    assert np.abs(b.value).max() > 1e-6 and zeros(dm.derive(*model)) == [0, 1, 2]
    b = cp.Variable(6)
    fit(*(model := (cp.square(b - np.array([2, 3, 3, 1, 3, 0])), 0, [cp.diff(b) >= 0])))
    problem = dm.derive(*model)
    assert problem.solve() == 1 / 2 and problem.candidate == pytest.approx(np.full(6, 2), abs=1e-9)
    fit(*(model := (cp.square(b - np.array([1, 1, 2, 2, 3, 3])), 0, [cp.diff(b) >= 0])))
    assert dm.derive(*model).solve() == 1


def test_a_small_coefficient_of_the_optimum_stays():
    b, lam = cp.Variable(3), np.abs(X.T @ y).max() * (1 - 5e-5)
    fit(*(model := (cp.square(X @ b - y) / 2, lam * cp.norm1(b), [])))
    assert zeros(dm.derive(*model)) == [1, 2]


@pytest.mark.parametrize("leverage", [1e4, 1e7])
def test_a_leverage_point_keeps_its_influence(leverage):
    far, b = np.vstack([X, [leverage] * 3]), cp.Variable(3)
    ridge = np.linalg.lstsq(np.vstack([far, 5 * np.eye(3)]), np.r_[y, 1, 0, 0, 0])[0] + [1e-12, 0, 0]
    problem = dm.derive(cp.square(far @ b - np.r_[y, 1]), 25 * cp.sum_squares(b), at=ridge, tolerance=1e-6)
    assert problem.details["fitted samples"] == [] and problem.compile().influences[-1].all()


def test_an_auxiliary_variable_that_looks_like_a_mistake_warns():
    b, stale, slack = cp.Variable(3), cp.Variable(3, name="old"), cp.Variable(40, name="xi")
    with pytest.warns(dm.DepthWarning, match="Nothing links the variable old"):
        dm.derive(cp.square(X @ b - y), cp.norm1(stale), at=[1, 0, 1]).solve()
    problem = dm.derive(slack, cp.sum_squares(b), [slack >= X @ b - y], at=np.full(40, 9.0))
    with pytest.warns(dm.DepthWarning, match="xi is in the losses"):
        problem.solve()


def test_a_move_that_matters_beside_the_residuals_warns():
    with pytest.warns(dm.DepthWarning, match="changed its residuals"):
        lasso([1e6, 0.05, -1], y=y + X[:, 0] * (1e6 - 1.5)).solve()


@pytest.mark.parametrize("outlier", [50, 1e6])
def test_an_outlier_does_not_hide_that_the_optimum_replaced_a_candidate(outlier):
    b = cp.Variable(3)
    model = cp.huber(X @ b - np.r_[outlier, y[1:]]), 16 * cp.norm1(b), []
    fit_precisely(cp.huber(X @ b - np.r_[50, y[1:]]), *model[1:])
    with pytest.warns(dm.DepthWarning, match="rough solve"):
        dm.derive(*model, at=b.value + [0, 1e-3, 0]).solve()


@pytest.mark.filterwarnings("ignore:The candidate is only")
@pytest.mark.parametrize("radius", [1e-4, 1e-7])
def test_the_centre_of_a_tiny_ball_is_inside_it(radius):
    b = cp.Variable(3)
    problem = dm.derive(cp.square(X @ b - y), 0, [cp.norm(b) <= radius], at=[0, 0, 0])
    assert problem.solve() == dm.catalog.regression([0, 0, 0], X, y).solve() and zeros(problem) == [0, 1, 2]


def test_a_move_across_a_tiny_set_warns():
    b = cp.Variable(3)
    with pytest.warns(dm.DepthWarning, match="much of its length"):
        dm.derive(cp.square(X @ b - y), 0, [cp.sum_squares(b) <= 1e-14], at=[3e-8, 4e-8, 0]).solve()


def test_a_move_to_the_boundary_of_a_tiny_ball_warns():
    b = cp.Variable(3)
    with pytest.warns(dm.DepthWarning, match="much of its length"):
        dm.derive(cp.square(X @ b - y), 0, [cp.norm(b) <= 1e-5], at=[8e-6, 0, -4e-6]).solve()


@pytest.mark.parametrize("outlier", [1e5, 1e6, 1e7])
def test_a_coefficient_that_affects_only_an_outlier_stays(outlier):
    rows = X.copy()
    rows[0, 1] = outlier
    assert zeros(lasso([1.2, 0.15 / outlier, -0.8], rows)) == []


@pytest.mark.parametrize("outlier", [1e7, 1e9])
def test_an_outlier_in_one_column_does_not_pass_a_candidate_for_the_optimum(outlier):
    rows = X.copy()
    rows[0, 1] = outlier
    expected = dm.catalog.penalized_regression([1, 0, -1], rows, y, dm.penalties.Lasso(8), slack="max")
    assert lasso([1, 0, -1], rows).solve() == expected.solve()

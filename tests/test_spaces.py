import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import least_count
from pymanopt.manifolds import Sphere

import depthmodel as dm
from depthmodel import catalog, spaces

CLOUD = np.random.default_rng(1).integers(-9, 10, (15, 2))


def test_a_step_that_cancels_an_entry_leaves_zero():
    assert list(spaces.Euclidean().chart(np.array([0.1 + 0.2, 1e-20])).move(np.array([-0.3, 0]))) == [
        0,
        1e-20,
    ]


@pytest.mark.parametrize(
    ("space", "sizes", "signs"),
    [
        (spaces.Sparse(), {2}, {-1, 0, 1}),
        (spaces.Sparse(fixed_size=False), {1, 2, 3}, {-1, 0, 1}),
        (spaces.Nonnegative(), {1, 2, 3}, {0, 1}),
    ],
)
def test_a_jump_follows_the_pull_within_its_space(space, sizes, signs, rng):
    start, pull = np.array([1.0, 2, 0, 0, 0]), np.array([0, 0, 1, -9.0, 1])
    jumps = np.array([space.jump(start, rng, pull) for _ in range(100)])
    assert set(np.count_nonzero(jumps, axis=1)) == sizes and set(np.sign(jumps).flat) == signs
    assert np.count_nonzero(jumps[:, 3]) > 5 * np.count_nonzero(jumps[:, 2])


def test_a_full_support_cannot_be_swapped(rng):
    assert spaces.Sparse().jump(np.ones(3), rng, None) is None


def test_a_convex_chart_keeps_the_equalities_and_measures_the_inequalities():
    shares = cp.Variable(3)
    simplex = spaces.Convex(shares, [cp.sum(shares) == 1, shares >= 0])
    chart, step = simplex.chart(simplex.centre()), np.array([3.0, -1])
    assert chart.dimension == 2 and chart.move(step).sum() == pytest.approx(1)
    assert chart.excess(step) == pytest.approx(-chart.move(step))


def test_a_convex_space_projects_and_pickles_after_use():
    point = cp.Variable(2)
    ball, inside = spaces.Convex(point, [cp.norm(point) <= 5]), np.array([1.0, 1])
    assert ball.admit(inside) is inside and ball.admit(np.array([6.0, 8])) == pytest.approx([3, 4], abs=1e-3)
    assert pickle.loads(pickle.dumps(ball)).admit(np.array([0, -7.0])) == pytest.approx([0, -5], abs=1e-3)


def test_a_set_that_is_not_convex_is_refused():
    point = cp.Variable(2)
    for constraint in (cp.norm(point) >= 1, point <= cp.Variable(2), True):
        with pytest.raises(dm.DeclarationError, match="not convex in"):
            spaces.Convex(point, [constraint])
    with pytest.raises(dm.DeclarationError, match="integer"):
        spaces.Convex(cp.Variable(2, boolean=True))
    with pytest.raises(dm.InputError, match="Pass a cp.Variable"):
        spaces.Convex(2 * point)


def test_the_deepest_point_stays_in_a_convex_space_from_a_start_outside():
    point, options = cp.Variable(2), {"effort": "fast", "progress": False}
    space = spaces.Convex(point, [point[0] >= 5])
    found = dm.deepest(catalog.halfspace, np.median(CLOUD, axis=0), CLOUD, space=space, **options)
    on_the_edge = max(least_count(4 * CLOUD - [20, height]) for height in range(-36, 37))
    assert found.estimate[0] >= 5 - 1e-9 and found.result.count >= on_the_edge
    with pytest.raises(dm.InputError, match=r"shape \(3,\).*\(2,\)"):
        dm.deepest(catalog.halfspace, np.zeros(3), np.eye(3), space=space)


def test_a_product_keeps_a_convex_part_in_its_set():
    def with_intercept(candidate, x, y):
        return catalog.regression(candidate[0], x, y, intercept=candidate[1])

    slope, x = cp.Variable(1), np.arange(9.0)
    space = spaces.Product(spaces.Convex(slope, [slope <= 1]), spaces.Euclidean())
    found = dm.deepest(with_intercept, ([0.0], -5.0), x, 3 * x, space=space, effort="fast", progress=False)
    assert found.estimate[0] <= 1 + 1e-9 and found.start_depth == 0 and found.result.count == 1
    with pytest.raises(dm.InputError, match="tuple of 2 parts"):
        dm.deepest(catalog.halfspace, [0, 0], CLOUD, space=space)


@pytest.mark.parametrize(
    ("space", "start", "is_member"),
    [
        (spaces.Positive(), np.array([2.0, 1e-9]), lambda x: x.min() > 0),
        (
            spaces.Simplex(),
            np.array([[0.5, 3], [-1, 3.2]]),
            lambda x: x.min() >= 0 and np.isclose(x.sum(), 1),
        ),
        (spaces.Nonnegative(), np.array([-1.0, 2]), lambda x: x.min() >= 0),
        (spaces.Semidefinite(), np.diag([1.0, -1]), lambda x: np.linalg.eigvalsh(x)[0] > -1e-12),
        (spaces.FixedRank(1), np.diag([3.0, 1]), lambda x: np.linalg.matrix_rank(x, 1e-9) == 1),
        (
            spaces.UnitDeterminant(),
            np.array([[4.0, 1], [1, 9]]),
            lambda x: np.isclose(np.linalg.det(x), 1) and (x == x.T).all() and x[0, 0] > 0,
        ),
        (spaces.Product(Sphere(2)), (np.array([0.707, 0.707]),), lambda x: np.isclose(x[0] @ x[0], 1, 1e-12)),
    ],
)
def test_a_random_walk_stays_in_its_space(space, start, is_member, rng):
    point = space.admit(start)
    for _ in range(20):
        assert is_member(point)
        chart = space.chart(point)
        point = space.admit(chart.move(rng.normal(size=chart.dimension)))


def test_the_simplex_projects_as_cvxpy_does(rng):
    point, shares = rng.normal(size=6), cp.Variable(6, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(shares - point)), [cp.sum(shares) == 1]).solve(cp.CLARABEL)
    assert spaces.Simplex().admit(point) == pytest.approx(shares.value, abs=1e-5)


def test_the_deepest_fit_on_the_simplex_finds_the_true_shares(rng):
    X = rng.normal(size=(15, 3)).round(1)
    options = {"space": spaces.Simplex(), "effort": "fast", "progress": False}
    found = dm.deepest(catalog.regression, np.ones(3), X, X @ [0.3, 0, 0.7] + (np.arange(15) < 4), **options)
    assert found.estimate == pytest.approx([0.3, 0, 0.7]) and found.result.count >= 11


@pytest.mark.parametrize(
    ("space", "start", "cause"),
    [
        (spaces.Positive(), [1, 0], "positive"),
        (spaces.UnitDeterminant(), [1, 0], "positive definite"),
        (spaces.FixedRank(1), [1, 0], "matrix of rank 1"),
        (Sphere(2), [1, 1], "not on the Sphere"),
        (spaces.Positive, [1, 1], "an instance"),
    ],
)
def test_a_start_with_no_nearest_member_is_refused(space, start, cause):
    with pytest.raises(dm.DepthError, match=cause):
        dm.deepest(catalog.halfspace, start, CLOUD, space=space)


def test_a_problem_takes_a_bare_manifold():
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(2), CLOUD)), candidate=np.ones(2), space=Sphere(2))
    assert problem.space.chart(np.array([0.6, 0.8])).dimension == 1


def test_a_convex_space_follows_its_parameters():
    x, total, normal = cp.Variable(2), cp.Parameter(value=1.0), cp.Parameter(2, value=[1.0, 0.0])
    space = dm.spaces.Convex(x, [normal @ x == total, x >= -10])
    assert space.admit(np.zeros(2)) == pytest.approx([1, 0], abs=1e-4)
    total.value, normal.value = 3.0, np.array([0.0, 1.0])
    member = space.admit(np.zeros(2))
    assert member == pytest.approx([0, 3], abs=1e-3) and space.centre()[1] == pytest.approx(3)
    assert space.chart(member).move(np.ones(1))[1] == pytest.approx(3)

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from depthmodel.catalog.sphere_moments import moments
from oracles import box_vertices, count_of, count_with_vertices, exact, least_count, sphere_grid
from pymanopt.manifolds import Euclidean, Sphere, Stiefel

import depthmodel as dm
from depthmodel import catalog, losses, penalties

RNG = np.random.default_rng(11)
X = RNG.normal(size=(60, 3))
BETA, B = np.array([1.0, 0.4, 0.7]), RNG.normal(size=(3, 2))
y, Y = X @ BETA + RNG.normal(size=60), X @ B + RNG.normal(size=(60, 2))
Z = (X + [2, 0, 0]) / np.linalg.norm(X + [2, 0, 0], axis=1, keepdims=True)
FRAME = np.linalg.qr(np.eye(3) + 0.2 * RNG.normal(size=(3, 3))).Q * -1
MU, A = FRAME[:, 0], np.array([[1, 0.5, 0], [0.5, -1, 0.2], [0, 0.2, 0.3]])
GRID = sphere_grid(3, 200_000)


def moved(problem, points, time):
    """Follow each direction's geodesic from its point, found by the direction's name."""
    ends = {}
    for direction in problem.directions:
        point, step = points[direction.name()], time * direction.value
        ends[direction.name()] = direction.manifold.exp(point, step) if direction.manifold else point + step
    return ends


def log_normaliser(linear, quadratic):
    return np.log(np.exp(GRID @ linear + ((GRID @ quadratic) * GRID).sum(axis=1)).mean())


def kent_loss(V, v_kappa, v_beta):
    linear, quadratic = v_kappa * V[:, 0], v_beta * (V * [0, 1, -1]) @ V.T
    return fisher_bingham_loss(linear, 1, quadratic)


def fisher_bingham_loss(v, v_kappa, V):
    return -v_kappa * Z @ v - ((Z @ V) * Z).sum(axis=1) + log_normaliser(v_kappa * v, V)


def half_squares(residuals):
    return (residuals**2).sum(axis=1) / 2


def regression_case(loss, values, response):
    problem = catalog.regression(BETA / 2, X, response, loss, intercept=0.2)
    return (
        problem,
        {"v": BETA / 2, "v_intercept": 0.2},
        lambda v, v_intercept: values(X @ v + v_intercept, response),
    )


U2, SPARSE_A, W = FRAME[:, :2], np.array([[1.0], [0.5], [2.0]]), np.array([[0.6], [0.8]])
SMOOTH = {
    "squared": lambda: regression_case(None, lambda eta, y: (eta - y) ** 2 / 2, y),
    "huber": lambda: regression_case(losses.Huber(0.8), lambda eta, y: scipy.special.huber(0.8, eta - y), y),
    "logistic": lambda: regression_case("logistic", lambda eta, y: np.logaddexp(0, eta) - y * eta, y > 0),
    "poisson": lambda: regression_case(
        losses.Poisson(), lambda eta, y: np.exp(eta) - y * eta, np.rint(abs(y))
    ),
    "own": lambda: regression_case(
        lambda eta, y: anp.log(1 + (eta - y) ** 2), lambda eta, y: np.log1p((eta - y) ** 2), y
    ),
    "responses": lambda: (catalog.regression(B, X, Y), {"v": B}, lambda v: half_squares(X @ v - Y)),
    "vmf": lambda: (catalog.von_mises_fisher(MU, Z, 2), {"v": MU}, lambda v: -Z @ v),
    "watson": lambda: (catalog.watson(MU, Z, 2, 3.0), {"v": MU}, lambda v: -((Z @ v) ** 2) / 2),
    "girdle": lambda: (catalog.watson(MU, Z, 2, -3.0), {"v": MU}, lambda v: (Z @ v) ** 2 / 2),
    "kent": lambda: (catalog.kent((FRAME, 5, 1.5), Z), {"V": FRAME, "v_kappa": 5, "v_beta": 1.5}, kent_loss),
    "fisher-bingham": lambda: (
        catalog.fisher_bingham((MU, 4, A), Z),
        {"v": MU, "v_kappa": 4, "V": A},
        fisher_bingham_loss,
    ),
    "pc": lambda: (
        catalog.principal_component((BETA / 9, U2), X, 2),
        {"v": BETA / 9, "V": U2},
        lambda v, V: half_squares((X - v) - (X - v) @ V @ V.T),
    ),
    "pc, no intercept": lambda: (
        catalog.principal_component((None, U2), X, 2),
        {"V": U2},
        lambda V: half_squares(X - X @ V @ V.T),
    ),
    "oc": lambda: (
        catalog.orthogonal_complement((BETA[:2] / 9, U2), X, 2),
        {"v": BETA[:2] / 9, "V": U2},
        lambda v, V: half_squares(X @ V - v),
    ),
    "sparse rrr": lambda: (
        catalog.sparse_reduced_rank_regression((SPARSE_A, W), X, Y, intercept=[0.1, 0.2]),
        {"V": SPARSE_A, "W": W, "v_intercept": np.array([0.1, 0.2])},
        lambda V, W, v_intercept: half_squares(X @ V @ W.T + v_intercept - Y),
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_influences_and_curvatures_are_derivatives_of_the_loss(name):
    problem, points, loss = SMOOTH[name]()
    problem.solve(method="alternating", effort="fast")
    behind, here, ahead = (loss(**moved(problem, points, time)) for time in (-1e-4, 0, 1e-4))
    assert problem.result.margins == pytest.approx((ahead - behind) / 2e-4, abs=1e-5)
    if curvature := problem.objective.curvature:
        values = curvature.function(*[direction.value for direction in curvature.directions])
        assert values == pytest.approx((ahead - 2 * here + behind) / 1e-8, abs=1e-5)


@pytest.mark.parametrize(("size", "kappa"), [(2, 0.5), (3, 0.0), (3, 700.0), (10, 40.0), (60, 3.0), (4, 1e5)])
def test_moments_of_the_von_mises_fisher_distribution(size, kappa):
    first, second = moments(kappa * np.eye(size)[0], np.zeros((size, size)))
    length = scipy.special.ive(size / 2, kappa) / scipy.special.ive(size / 2 - 1, kappa) if kappa else 0
    assert first[0] == pytest.approx(length, abs=1e-10) and np.trace(second) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("linear", "quadratic"), [((30, 90), (50, -60)), ((0, 400), (300, 0)), ((1, 0), (0, 500))]
)
def test_moments_on_the_circle_by_quadrature(linear, quadratic):
    circle = sphere_grid(2)
    weights = scipy.special.softmax(circle @ linear + circle**2 @ quadratic)
    first, second = moments(np.array(linear, dtype=float), np.diag(quadratic))
    assert first == pytest.approx(weights @ circle, abs=1e-10)
    assert second == pytest.approx((circle.T * weights) @ circle, abs=1e-10)


def test_known_parameters_are_left_out():
    assert catalog.kent((FRAME, 5, 1), Z, of="frame").compile().dimension == 3
    assert catalog.fisher_bingham((MU, 4, A), Z).compile().dimension == 8
    centred = Z - moments(4 * MU, A)[0]
    assert (
        catalog.fisher_bingham((MU, 4, A), Z, of=("mu", "kappa")).solve()
        == catalog.halfspace([0, 0, 0], centred).solve()
    )


@pytest.mark.parametrize("slack", ["min", "max"])
@pytest.mark.parametrize("intercept", [None, 0.1])
def test_without_a_boundary_the_slacked_depths_are_regression_depth(slack, intercept):
    expected = catalog.regression(BETA, X, y, intercept=intercept).solve()
    for notion in (catalog.nonnegative_regression, catalog.sparse_regression):
        assert notion(BETA, X, y, slack=slack, intercept=intercept).solve() == expected
    assert (
        catalog.penalized_regression(BETA, X, y, penalties.L0(3), slack=slack, intercept=intercept).solve()
        == expected
    )
    full = catalog.reduced_rank_regression(B[:2], X[:, :2], Y, slack)
    assert full.solve() == catalog.regression(B[:2], X[:, :2], Y).solve() and full.details["rank"] == 2


def test_an_intercept_is_a_column_of_ones():
    assert (
        catalog.regression(BETA, X, y, intercept=0.3).solve()
        == catalog.regression([*BETA, 0.3], np.c_[X, np.ones(60)], y).solve()
    )


@pytest.mark.parametrize("rank", [1, 2])
def test_pc_and_oc_agree_without_intercepts(rank):
    candidate = (None, FRAME[:, :rank])
    assert (
        catalog.principal_component(candidate, X).solve()
        == catalog.orthogonal_complement(candidate, X).solve()
        > 0
    )


def test_null_directions_are_removed(rng):
    frame = np.linalg.qr(rng.normal(size=(4, 2))).Q
    assert "3 without influence" in str(
        catalog.principal_component((np.zeros(4), frame), rng.normal(size=(50, 4))).compile()
    )


def test_orthogonal_regression_by_elimination():
    x, slope, intercept = X[:, 0], 0.9, 0.1
    residuals = y - slope * x - intercept
    expected = least_count(exact(np.c_[residuals, residuals * (x + slope * y)]))
    assert count_of(catalog.orthogonal_regression(slope, x, y, intercept=intercept)) == expected


def test_angular_depth_by_brute_force():
    rows = np.random.default_rng(0).integers(-9, 10, (25, 3))
    for mu in ([1, 2, 2], [0, -3, 4]):
        problem = catalog.angular(mu / np.linalg.norm(mu), rows / np.linalg.norm(rows, axis=1, keepdims=True))
        assert count_of(problem) == least_count(rows, walls=[-np.array(mu)])


def test_a_convex_loss_leaves_order_two_at_the_half_weight_order_one():
    def loss(beta, x, y):
        return (x @ beta - y) ** 2

    response = np.r_[X[:4] @ BETA, y[4:]].round(0)
    design, beta = np.rint(3 * X), np.array([1.0, 0, 0])
    second = catalog.riemannian(beta, design, response, loss=loss, manifold=Euclidean(3), order=2)
    assert second.solve(method="exact") == catalog.regression(beta, design, response, phi="half").solve()
    assert second.value < catalog.regression(beta, design, response).solve()


@pytest.mark.parametrize("combine", ["product", "sum"])
def test_order_two_tells_a_minimum_from_a_maximum(combine, rng):
    mean = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
    assert catalog.von_mises_fisher(mean, Z).solve() == catalog.von_mises_fisher(-mean, Z).solve()
    near, far = (catalog.von_mises_fisher(sign * mean, Z, 2, combine=combine).solve() for sign in (1, -1))
    assert near > 0.3 and far < 0.05
    cloud = rng.normal(size=(300, 3)) * [6, 1, 0.2]
    leading, trailing = (None, np.eye(3)[:, :1]), (None, np.eye(3)[:, 2:])
    assert catalog.principal_component(trailing, cloud).solve() > 0.35
    first, last = (
        catalog.principal_component(c, cloud, 2, combine=combine).solve() for c in (leading, trailing)
    )
    assert first > 0.3 and last < 0.05


def test_the_general_recipe_gives_the_named_notions():
    general = catalog.riemannian(
        MU, Z, loss=lambda mu, z: -(anp.dot(mu, z) ** 2), manifold=Sphere(3), order=2
    )
    assert general.solve() == catalog.watson(MU, Z, 2).solve()
    general = catalog.riemannian(
        U2, X, loss=lambda U, z: -anp.sum(anp.dot(z, U) ** 2), manifold=Stiefel(3, 2)
    )
    assert general.solve() == catalog.principal_component((None, U2), X).solve()


@pytest.mark.parametrize("slack", ["min", "max"])
def test_slacked_depths_by_brute_force(slack):
    design, response, beta = (
        np.rint(4 * X[:16]).astype(int),
        np.rint(4 * y[:16]).astype(int),
        np.array([1, 0, 0]),
    )
    T = 16 * design * (design @ beta - response)[:, None]
    bound = int(np.abs(T.sum(axis=0)[1:]).max()) // 16
    expected = count_with_vertices(T, box_vertices([0, bound, bound]), slack)
    assert count_of(catalog.sparse_regression(beta, design, response, slack=slack)) == expected
    expected = count_with_vertices(T + [30 + 5, 0, 0], box_vertices([0, 30, 30]), slack)
    penalty = penalties.ElasticNet(30, 5)
    assert count_of(catalog.penalized_regression(beta, design, response, penalty, slack=slack)) == expected


def test_the_phi_form_of_the_sparse_depth():
    beta, design, U = np.array([1.0, 0]), X[:, :2], sphere_grid(2)
    T = design * (design @ beta - y)[:, None]
    for rho in (None, 3.0):
        scale = rho or np.linalg.norm(design, 2) ** 2
        margins = (U @ T.T - np.abs(U[:, 1:]) * abs(T[:, 1].mean())) / scale
        expected = scipy.special.expit(margins).mean(axis=1).min()
        assert catalog.sparse_regression(beta, design, y, phi="sigmoid", rho=rho).solve() == pytest.approx(
            expected, abs=1e-7
        )


def test_a_boundary_point_of_the_orthant():
    with pytest.warns(dm.DepthWarning, match="unbounded") as caught:
        assert catalog.nonnegative_regression([1, 0, 0.7], X, y).solve() == 0
    assert len(caught) == 1
    expected = least_count(exact(X * (X @ [1, 0, 0.7] - y)[:, None]), walls=[[0, -1, 0]])
    assert count_of(catalog.nonnegative_regression([1, 0, 0.7], X, y, slack="max")) == expected


@pytest.mark.parametrize("slack", ["min", "max"])
def test_independent_influences_need_no_search(slack, rng, monkeypatch):
    monkeypatch.delattr("depthmodel.solvers.alternation.Search.run")
    design, responses = rng.normal(size=(2, 51, 9))
    problem = catalog.reduced_rank_regression(
        rng.normal(size=(9, 6)) @ rng.normal(size=(6, 9)), design, responses, slack
    )
    with pytest.warns(dm.DepthWarning, match="51 influences are linearly independent") as caught:
        assert count_of(problem) == 0
    assert len(caught) == 1 and problem.status == "exact"


SIZES = np.array([0.3, 1.2, 2.5, 6.0])
VALUES = {
    penalties.Lasso(1.5): lambda t: 1.5 * t,
    penalties.ElasticNet(1.5, 0.4): lambda t: 1.5 * t + 0.2 * t**2,
    penalties.L0(1.5): lambda t: 1.5**2 / 2 * (t > 0),
    penalties.HardRidge(1.5, 0.4): lambda t: 1.5**2 / 2.8 * (t > 0) + 0.2 * t**2,
    penalties.MCP(1.5, 3): lambda t: np.where(t < 4.5, 1.5 * t - t**2 / 6, 3.375),
    penalties.SCAD(1, 3.7): lambda t: np.where(
        t < 1, t, (7.4 * np.minimum(t, 3.7) - np.minimum(t, 3.7) ** 2 - 1) / 5.4
    ),
    penalties.Bridge(1.5, 0.3): lambda t: 1.5 * t**0.3,
}


@pytest.mark.parametrize("penalty", VALUES, ids=repr)
def test_a_penalty_against_its_values(penalty):
    value, grid = VALUES[penalty], np.linspace(0, 10, 20_001)
    assert penalty.gradient(-SIZES) == pytest.approx(
        (value(SIZES - 1e-6) - value(SIZES + 1e-6)) / 2e-6, abs=1e-6
    )
    below, above = (
        ((grid - factor * penalty.threshold) ** 2 / 2 + value(grid)).argmin() for factor in (0.99, 1.01)
    )
    assert below == 0 < above


def test_a_thresholding_rule_induces_its_penalty():
    firm = penalties.Thresholding(1.5, lambda t, lam: min(t, max(t - lam, 0) * 1.5))
    assert firm.threshold == pytest.approx(1.5)
    assert firm.gradient(SIZES) == pytest.approx(penalties.MCP(1.5, 3).gradient(SIZES))
    soft = penalties.Thresholding(4, lambda t, lam: max(t - lam, 0))
    depths = [catalog.penalized_regression([1, 0, 0.7], X, y, p).solve() for p in (soft, penalties.Lasso(4))]
    assert depths[0] == depths[1] > 0


def equation_gap(problem):
    """The least, over unit directions, of the mean margin under a defending slack.

    It is negative exactly if no feasible slack makes the influences sum to zero.
    """
    depth = dm.Depth(problem.objective.margin, dm.phi.Custom(lambda t: t, monotone=True), "max")
    return dm.Problem(depth, problem.constraints).solve(effort="fast")


def outside_fits(X, y):
    import skglm
    from sklearn import linear_model

    n, tight = len(X), {"tol": 1e-12, "max_iter": 100_000}
    yield linear_model.Lasso(0.05, **tight).fit(X, y), y, {"penalty": penalties.Lasso(0.05 * n)}
    yield (
        linear_model.ElasticNet(0.1, l1_ratio=0.6, **tight).fit(X, y),
        y,
        {"penalty": penalties.ElasticNet(0.06 * n, 0.04 * n)},
    )
    for theirs, ours in (
        (skglm.penalties.MCPenalty(0.05, 3), penalties.MCP(0.05, 3)),
        (skglm.penalties.SCAD(0.05, 3.7), penalties.SCAD(0.05, 3.7)),
    ):
        fit = skglm.GeneralizedLinearEstimator(
            penalty=theirs, solver=skglm.solvers.AndersonCD(tol=1e-10)
        ).fit(X, y)
        # Their loss is a mean, which is our sum on data divided by the root of n.
        yield fit, y, {"penalty": ours, "scale": n**-0.5}
    groups = [[0, 1, 2], [3, 4], [5, 6, 7], [8, 9], [10, 11, 12]]
    yield (
        skglm.GroupLasso(groups, alpha=0.2, tol=1e-10).fit(X, y),
        y,
        {"penalty": penalties.GroupLasso(0.2 * n, groups)},
    )
    fit = skglm.SparseLogisticRegression(alpha=0.03, tol=1e-10).fit(X, y > 0)
    yield fit, y > 0, {"penalty": penalties.Lasso(0.03 * n), "loss": "logistic"}


@pytest.mark.filterwarnings("ignore")
def test_outside_estimates_solve_the_slacked_equation(boston):
    X, y = boston
    for fit, response, options in outside_fits(X, y + 1):
        beta, scale = np.ravel(fit.coef_), options.pop("scale", 1)
        assert 0 < np.count_nonzero(beta) < 13
        gaps = [
            equation_gap(
                catalog.penalized_regression(
                    factor * beta,
                    X * scale,
                    response * scale,
                    intercept=np.ravel(fit.intercept_) * scale,
                    **options,
                )
            )
            / scale**2
            for factor in (1, 1.1)
        ]
        assert gaps[0] > -1e-7 and gaps[1] < -1e-3, options


def test_other_estimates_solve_their_slacked_equations(boston):
    import cvxpy as cp

    X, Y = boston[0][:, :5], np.c_[boston[1], boston[0][:, 9:12]]
    least_squares = np.linalg.lstsq(X, Y)[0]
    axes = np.linalg.svd(X @ least_squares, full_matrices=False).Vh[:2]
    nuclear = cp.Variable((5, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(X @ nuclear - Y) / 2 + 90 * cp.normNuc(nuclear))).solve(
        solver=cp.CLARABEL
    )
    subset = np.r_[np.linalg.lstsq(X[:, :3], Y[:, 0])[0], 0, 0]
    for declare, estimate in (
        (lambda b: catalog.nonnegative_regression(b, X, Y[:, 0]), scipy.optimize.nnls(X, Y[:, 0])[0]),
        (lambda b: catalog.sparse_regression(b, X, Y[:, 0]), subset),
        (lambda b: catalog.reduced_rank_regression(b, X, Y), least_squares @ axes.T @ axes),
        (
            lambda b: catalog.reduced_rank_regression(b, X, Y, penalty=penalties.Nuclear(90), rank_tol=1e-4),
            nuclear.value,
        ),
    ):
        assert equation_gap(declare(estimate)) > -1e-4 and equation_gap(declare(1.1 * estimate)) < -1e-2


def test_groups_of_one_are_the_plain_penalties():
    for grouped, single in (
        (penalties.GroupLasso(4, "abc"), penalties.Lasso(4)),
        (penalties.GroupL0(4, [0, 1, 2]), penalties.L0(4)),
    ):
        depths = [
            catalog.penalized_regression([1, 0, 0], X, y, p, slack="max").solve() for p in (grouped, single)
        ]
        assert depths[0] == depths[1] > 0

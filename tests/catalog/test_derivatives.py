import autograd.numpy as anp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from catalog_samples import BETA, FRAME, MU, SPARSE_A, U2, A, B, W, X, Y, Z, y
from oracles import sphere_grid

from depthmodel import catalog, losses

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


SMOOTH = {
    "squared": lambda: regression_case(None, lambda eta, y: (eta - y) ** 2 / 2, y),
    "huber": lambda: regression_case(losses.Huber(0.8), lambda eta, y: scipy.special.huber(0.8, eta - y), y),
    "logistic": lambda: regression_case("logistic", lambda eta, y: np.logaddexp(0, eta) - y * eta, y > 0),
    "poisson": lambda: regression_case(
        losses.Poisson(), lambda eta, y: np.exp(eta) - y * eta, np.rint(abs(y))
    ),
    "custom": lambda: regression_case(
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

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from oracles import count_of, least_count, sphere_grid
from pymanopt.manifolds import Sphere, Stiefel

import depthmodel as dm

ROWS = np.random.default_rng(8).normal(size=(40, 2)) * [2, 0.7] + [0.5, 0.1]
WEIGHTS = np.random.default_rng(9).uniform(0, 2, 40)
PHIS = {
    "sigmoid": (dm.phi.Sigmoid(0.5), lambda t: 1 / (1 + np.exp(-2 * t))),
    "normal": ("normal", scipy.stats.norm.cdf),
    "ramp": (dm.phi.Ramp(2), lambda t: np.clip(1 + t / 2, 0, 1)),
    "redescending": (
        dm.phi.Redescending(3),
        lambda t: (t > 0) * (t < 3) * t / 3 * (1 - t**2 / 9) ** 2 / (0.64 / 5**0.5),
    ),
    "own": (lambda t: np.exp(-((t - 1) ** 2)), lambda t: np.exp(-((t - 1) ** 2))),
    "own step": (lambda t: t >= 0.3, lambda t: 1.0 * (t >= 0.3)),
}


@pytest.mark.parametrize("name", PHIS)
def test_the_depth_under_each_phi_agrees_with_a_grid(name):
    phi, reference = PHIS[name]
    problem = dm.catalog.halfspace([0, 0], ROWS, phi=phi, weights=WEIGHTS)
    assert count_of(problem) == pytest.approx((reference(sphere_grid(2) @ ROWS.T) @ WEIGHTS).min(), abs=2e-3)
    assert problem.value == pytest.approx(
        reference(ROWS @ problem.directions[0].value) @ WEIGHTS / WEIGHTS.sum()
    )


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("name", ["sigmoid", "redescending", "own"])
def test_the_depth_under_a_phi_and_a_slack_agrees_with_a_grid(name, sense):
    (phi, reference), v, s, U = (
        PHIS[name],
        dm.Direction(2),
        cp.Variable(),
        np.r_[sphere_grid(2, 1500), np.eye(2), -np.eye(2)],
    )
    problem = dm.Problem(dm.Depth(dm.inner(v, ROWS + s * np.array([0, 1])), phi, sense), [cp.abs(s) <= 1.5])
    values = [reference(U @ (ROWS + [0, shift]).T).mean(axis=1) for shift in np.linspace(-1.5, 1.5, 121)]
    assert count_of(problem) / 40 == pytest.approx(getattr(np, sense)(values, axis=0).min(), abs=3e-4)


def test_a_smooth_phi_keeps_the_null_directions():
    # Every margin is positive along the first axis and zero along the second, which is therefore the best.
    v = dm.Direction(2)
    problem = dm.Problem(dm.Depth(dm.inner(v, np.abs(ROWS) * [1, 0]), "sigmoid"), [v[0] >= 0])
    assert problem.solve() == pytest.approx(0.5)


def test_a_smooth_phi_in_unequal_units_does_as_well_as_a_grid(rng):
    rows, units = rng.normal(size=(30, 3)), np.array([1e-3, 1, 1e3])
    U = np.vstack([sphere_grid(3, 100_000) * [1, 1, narrow] for narrow in (1e-4, 1e-3, 1e-2, 1)])
    least = (
        scipy.special.expit(U / np.linalg.norm(U, axis=1, keepdims=True) @ (rows * units).T).sum(axis=1).min()
    )
    assert count_of(dm.catalog.halfspace([0, 0, 0], rows * units, phi="sigmoid")) <= least + 1e-3


def test_a_tie_counts_half_under_the_half_weight_indicator():
    rows = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 1], [0, -1, 2], [0, 0, -1]])
    assert count_of(dm.catalog.halfspace([0, 0, 0], rows, phi="half")) == least_count(rows, tie=0.5) == 3


def real_cases(boston, polar):
    """The four declarations of the manual's first page, on real data in up to five dimensions."""
    prices = dm.datasets.eu_stock_markets().values
    returns = np.diff(np.log(prices[::5]), axis=0)
    for case in range(5):
        X, y, n = boston[0][case::8, [5, 12, 10, 0]], boston[1][case::8], len(boston[1][case::8])
        beta = np.r_[np.linalg.lstsq(X[:, :3], y)[0], 0]
        v, s = dm.Direction(4), cp.Variable(4)
        margin = dm.inner(v, X * (X @ beta - y)[:, None] + (np.sign(beta) + s) / n)
        yield dm.Problem(dm.Depth(margin), [cp.multiply(s, beta) == 0, cp.norm_inf(s) <= 1])

        mu = polar[case : case + 9].sum(axis=0) / np.linalg.norm(polar[case : case + 9].sum(axis=0))
        yield dm.Problem(dm.Depth(dm.inner(dm.Direction(Sphere(3), at=mu), (polar @ mu)[:, None] * polar)))

        Z = returns[60 * case : 60 * case + 60, :3]
        D, U = Z.mean(axis=0) - Z, np.linalg.svd(Z - Z.mean(axis=0)).Vh[: 1 + case % 2].T
        v, V = dm.Direction(3), dm.Direction(Stiefel(*U.shape), at=U)
        yield dm.Problem(dm.Depth(dm.inner(v, D - D @ U @ U.T) - dm.inner(V, dm.outer(D, D @ U))))

        X, Y = Z[:-1, :2], Z[1:, :2]
        left, values, right = np.linalg.svd(np.linalg.lstsq(X, Y)[0])
        B, P, Q = values[0] * np.outer(left[:, 0], right[0]), left[:, 1:], right[1:].T
        V, L = dm.Direction((2, 2)), cp.Variable((1, 1))
        margin = dm.inner(V, dm.outer(X, X @ B - Y)) + dm.inner(V, P @ L @ Q.T) / len(X)
        yield dm.Problem(dm.Depth(margin), [cp.sigma_max(L) <= abs(P.T @ X.T @ (X @ B - Y) @ Q).item()])


def test_the_search_meets_the_proof_on_real_data(boston, polar):
    excess = [
        count_of(p, method="alternating") - count_of(p, method="exact") for p in real_cases(boston, polar)
    ]
    assert min(excess) == 0 and excess.count(0) >= 0.9 * len(excess)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_half_weight_ties_along_a_null_direction_are_found(size, method):
    rows, v, s = (
        np.r_[np.eye(size, size + 1), -np.eye(size, size + 1)],
        dm.Direction(size + 1),
        cp.Variable(size),
    )
    margin = dm.inner(v, rows) + dm.inner(v, np.eye(size + 1, size) @ s)
    assert count_of(dm.Problem(dm.Depth(margin, "half", "max"), [cp.abs(s) <= 2]), method=method) == size

"""Declare, solve and verify two depths on real data."""

import cvxpy as cp
import numpy as np
from pymanopt.manifolds import Sphere

import depthmodel as dm


def watson_depth() -> dm.Problem:
    """Declare the depth of the principal axis of the polar data."""
    Z = dm.datasets.polar()[["x", "y", "z"]]
    mu = np.linalg.eigh(Z.T @ Z).eigenvectors[:, -1]
    v = dm.Direction(Sphere(3), at=mu, name="v")
    return dm.Problem(dm.Depth(dm.inner(v, (Z @ mu)[:, None] * Z)))


def lasso_depth() -> dm.Problem:
    """Declare the depth of a lasso fit to the standardised Boston data."""
    table = dm.datasets.boston().values
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    X, y, (n, p), lam = table[:, :-1], table[:, -1], table[:, :-1].shape, 15.0
    fit = cp.Variable(p)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ fit - y) / 2 + lam * cp.norm1(fit))).solve(solver=cp.CLARABEL)
    beta = dm.estimates.drop_near_zeros(fit.value, X, 1.0)

    v, s = dm.Direction(p, name="v"), cp.Variable(p, name="s")
    T = X * (X @ beta - y)[:, None]
    margin = dm.inner(v, T + (lam * np.sign(beta) + s) / n)
    return dm.Problem(dm.Depth(margin), [cp.multiply(s, beta) == 0, cp.norm_inf(s) <= lam])


def main() -> int:
    """Print the compiled steps, the depths and the witnesses. Return 0 if the witnesses verify."""
    all_verified = True
    problems = {"Watson depth on the polar data": watson_depth(), "Lasso depth on Boston": lasso_depth()}
    for title, problem in problems.items():
        print(f"== {title} ==")
        print(problem.compile(shortcuts=False))
        problem.solve(shortcuts=False)
        assert problem.result is not None
        verified = problem.result.verify()
        print(problem.result)
        print(f"Witness verified: {verified}\n")
        all_verified &= verified
    return 0 if all_verified else 1


if __name__ == "__main__":
    raise SystemExit(main())

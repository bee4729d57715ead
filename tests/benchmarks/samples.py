"""The kinds of data that the benchmarks run on."""

from typing import NamedTuple

import numpy as np

import depthmodel as dm

KINDS = ("normal", "heavy-tailed", "skewed", "ill-scaled", "clustered", "regression")


class Case(NamedTuple):
    """One depth, as our notion with its arguments and as the peer's point and cloud."""

    notion: object
    arguments: tuple
    point: np.ndarray
    cloud: np.ndarray

    def solve(self, **options):
        problem = self.notion(*self.arguments)
        problem.solve(**options)
        return problem.result


def cloud_of(kind, n, d, rng):
    cloud = rng.normal(size=(n, d))
    if kind == "heavy-tailed":
        return cloud / np.abs(rng.normal(size=(n, 1)))
    if kind == "skewed":
        return np.exp(cloud)
    if kind == "ill-scaled":
        return cloud @ rng.normal(size=(d, d)) * np.geomspace(1e-2, 1e2, d)
    if kind == "clustered":
        return cloud + 3 * rng.normal(size=(4, d))[rng.integers(4, size=n)]
    return cloud


def case_of(kind, n, d, seed):
    """The point is the mean of ten rows. The fit is least squares on a tenth of the rows."""
    rng = np.random.default_rng([seed, n, d, KINDS.index(kind)])
    cloud = cloud_of(kind, n, d, rng)
    if kind != "regression":
        point = cloud[:10].mean(axis=0)
        return Case(dm.catalog.halfspace, (point, cloud), point, cloud)
    X = np.c_[np.ones(n), cloud[:, 1:]]
    y = X @ rng.normal(size=d) + rng.standard_t(3, size=n)
    beta = np.linalg.lstsq(X[: max(n // 10, 4 * d)], y[: max(n // 10, 4 * d)])[0]
    return Case(dm.catalog.regression, (beta, X, y), np.zeros(d), X * (X @ beta - y)[:, None])

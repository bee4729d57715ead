import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pymanopt import manifolds
from whole_samples import BETA, CLOUD, POINT, X, Y, y

import depthmodel as dm
from depthmodel import catalog, penalties

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


def spoiled(value):
    design = X.astype(object)
    design[17, 2] = value
    return design


AXES = np.eye(3)
REFUSALS = {
    "X has a missing value.*row 17, column 2": lambda: catalog.regression(BETA, spoiled(None), y),
    "X has an infinite value at row 17": lambda: catalog.halfspace(POINT, spoiled(np.inf).astype(float)),
    "'x' at row 17, column 2": lambda: catalog.halfspace(POINT, spoiled("x").tolist()),
    r"row 17, column 2 \('c'\)": lambda: catalog.halfspace(
        POINT, pd.DataFrame(spoiled(None), columns=list("abc"), dtype="Int64")
    ),
    "masked.*row 3": lambda: catalog.regression(BETA, X, np.ma.masked_where(np.arange(26) == 3, y)),
    "'kind'": lambda: catalog.halfspace([0] * 4, pd.DataFrame(CLOUD).assign(kind=pd.Categorical(y))),
    "'when'": lambda: catalog.halfspace([0] * 4, pd.DataFrame(CLOUD).assign(when=pd.Timestamp(0))),
    "influence has a missing value.*row 17": lambda: dm.inner(dm.Direction(3), spoiled(np.nan)),
    "point is a dict": lambda: catalog.halfspace({"a": 1, "b": 2, "c": 3}, CLOUD),
    "X is empty": lambda: catalog.halfspace([1], np.zeros((0, 1))),
    "not rectangular": lambda: catalog.halfspace([1, 2], [[1, 2], [3]]),
    "X is complex": lambda: catalog.halfspace(POINT, 1j * CLOUD),
    "point has 2 entries, but X has 3 columns": lambda: catalog.halfspace([1, 2], CLOUD),
    "y has 25 rows, but X has 26": lambda: catalog.regression(BETA, X, y[1:]),
    "y is -1 at row 0.*labels 0 and 1": lambda: catalog.regression(BETA, X, -np.ones(26), "logistic"),
    "Poisson loss needs counts": lambda: catalog.regression(BETA / 99, X, -y, "poisson"),
    "loss Poisson has an infinite": lambda: catalog.regression(BETA * 99, X, y, "poisson"),
    "lam=-1": lambda: penalties.Lasso(-1),
    "r=1": lambda: penalties.Bridge(1, 1),
    "groups does not cover": lambda: catalog.penalized_regression(
        BETA, X, y, penalties.GroupLasso(1, [0, 1])
    ),
    "penalty=None": lambda: catalog.penalized_regression(BETA, X, y),
    "infeasible": lambda: catalog.nonnegative_regression([1, -1, 0], X, y),
    "far from rank=1": lambda: catalog.reduced_rank_regression(np.eye(3, 2), X, Y, rank=1),
    "row 1.*unit sphere": lambda: catalog.watson(AXES[0], [[1, 0, 0], [1, 1, 0]]),
    "kappa=0": lambda: catalog.watson(AXES[0], AXES, kappa=0),
    "order=3": lambda: catalog.watson(AXES[0], AXES, order=3),
    r"tuple \(mu, U\)": lambda: catalog.principal_component(AXES, CLOUD),
    "intercept=True": lambda: catalog.regression(BETA, X, y, intercept=True),
    "weights is negative at row 0": lambda: catalog.halfspace(POINT, CLOUD, weights=-y),
    "slack='both'": lambda: catalog.sparse_regression(BETA, X, y, slack="both"),
    "phi='hinge'": lambda: catalog.halfspace(POINT, CLOUD, phi="hinge"),
    "method='best'": lambda: catalog.halfspace(POINT, CLOUD).solve(method="best"),
    "effort=3": lambda: catalog.halfspace(POINT, CLOUD).solve(effort=3),
    "time_limit=-1": lambda: catalog.halfspace(POINT, CLOUD).solve(time_limit=-1),
    "solver='NONE'": lambda: catalog.halfspace(POINT, CLOUD).solve(solver="NONE"),
    "optimizer='cg'": lambda: catalog.halfspace(POINT, CLOUD).solve(optimizer="cg"),
    r"phi \(log\)": lambda: catalog.halfspace(POINT, CLOUD, phi=np.log).solve(),
    "loss sum returned shape": lambda: catalog.regression(
        BETA, X, y, dm.losses.Custom(derivative=named("sum", lambda e, y: e.sum()))
    ),
    "loss broken returned .* at row 0": lambda: dm.influences(
        named("broken", lambda b, x: b[0] * np.nan), dm.Direction(3), X, at=BETA
    ),
    "loss many returned": lambda: dm.influences(
        named("many", lambda b, x: b * x), dm.Direction(3), X, at=BETA
    ),
    "range of float64": lambda: catalog.regression(BETA, X * 1e-200, y * 1e-200 + 1e-201).solve(),
    "holds NaN": lambda: with_slack(lambda s: [cp.abs(s) <= np.nan]).solve(),
}


def named(name, function):
    function.__name__ = name
    return function


def with_slack(constrain):
    s = cp.Variable(3)
    return dm.Problem(dm.Depth(dm.inner(dm.Direction(3), CLOUD + s)), constrain(s))


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_its_cause(message):
    with pytest.raises(dm.InputError, match=message):
        REFUSALS[message]()


def test_a_problem_past_the_limit_takes_no_memory():
    huge = scipy.sparse.coo_matrix((10**6, 10**6))
    tracemalloc.start()
    for declare in (lambda: catalog.halfspace([0], huge), lambda: dm.Direction((10**5, 10**5))):
        with pytest.raises(dm.InputError, match="size limit"):
            declare()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


LARGE = [
    manifolds.Sphere(3 * 10**8),
    manifolds.Sphere(10**7 + 1),
    manifolds.Grassmann(20_000, 19_999),
    manifolds.FixedRankEmbedded(20_000, 15_000, 1),
    manifolds.SymmetricPositiveDefinite(4000),
    manifolds.SpecialOrthogonalGroup(2000, k=3),
    manifolds.Oblique(2, 6 * 10**6),
    manifolds.Product([manifolds.Sphere(6 * 10**6)] * 2),
]


def refused_within(limit, declare):
    tracemalloc.start()
    try:
        with pytest.raises(dm.DepthError, match="size limit"):
            declare()
        return tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("manifold", LARGE, ids=str)
def test_a_manifold_past_the_limit_takes_no_memory(manifold):
    assert refused_within(10**6, lambda: dm.Direction(manifold, at=[1.0, 0.0]))


@pytest.mark.parametrize("count, size", [(3, 401), (1251, 400), (10**8, 2)])
def test_hessians_past_the_limit_take_no_memory(count, size):
    v, samples = dm.Direction(size), np.broadcast_to(1.0, (count, size))
    assert refused_within(10**6, lambda: dm.curvature(lambda m, x: m @ x, v, samples, at=np.ones(size)))
    assert refused_within(10**6, lambda: dm.quadratic(v, np.broadcast_to(1.0, (count, size, size))))


@pytest.mark.parametrize("shape", [3, 26, (26, 2), ()])
def test_a_slack_in_an_outer_product_is_named(shape):
    with pytest.raises(dm.DeclarationError, match="right factor.*holds a variable, s,"):
        dm.outer(X, cp.Variable(shape, name="s"))


def test_a_refused_option_leaves_no_stale_value():
    problem = catalog.halfspace(POINT, CLOUD)
    problem.solve()
    with pytest.raises(dm.InputError):
        problem.solve(seed=-1)
    assert problem.value is None and problem.directions[0].value is None

import tracemalloc
from decimal import Decimal

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import count_of, exact, least_count
from pymanopt import manifolds
from pymanopt.manifolds import Stiefel

import depthmodel as dm
from depthmodel import catalog, penalties

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")

RNG = np.random.default_rng(3)
CLOUD, POINT = RNG.integers(0, 60, (26, 3)), np.array([31, 25, 33])
X = np.c_[np.ones(26, dtype=int), RNG.integers(0, 30, (26, 2))]
BETA = np.array([20, 2, 0])
y = X @ BETA + RNG.integers(-9, 10, 26)
Y = np.c_[y, 2 * y + RNG.integers(-9, 10, 26)]
HALFSPACE, REGRESSION = least_count(CLOUD - POINT), least_count(X * (X @ BETA - y)[:, None])


def by_hand(influences):
    return count_of(dm.Problem(dm.Depth(dm.inner(dm.Direction(np.shape(influences)[1]), influences))))


class ArrayLike:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return np.array(self.array, dtype=dtype)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "uint8": np.uint8,
    "float32": np.float32,
    "float16": np.float16,
    "masked": np.ma.masked_array,
    "matrix": lambda a: a.view(np.matrix),
    "sparse": lambda a: scipy.sparse.csc_matrix(np.atleast_2d(a)),
    "frame": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "decimal": np.vectorize(Decimal, otypes=[object]),
    "foreign": ArrayLike,
    "read-only": lambda a: np.broadcast_to(a.astype(float), a.shape),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name):
    form = CONTAINERS[name]
    assert count_of(catalog.halfspace(form(POINT), form(CLOUD))) == HALFSPACE > 0
    assert count_of(catalog.regression(form(BETA), form(X), form(y))) == REGRESSION > 0
    assert (
        catalog.sparse_regression(form(BETA), form(X), form(y)).solve()
        == catalog.sparse_regression(BETA, X, y).solve()
    )
    v = dm.Direction(3)
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, form(CLOUD)) - dm.inner(v, POINT)))) == HALFSPACE


def test_scalars_and_one_dimensional_samples():
    assert catalog.halfspace(2, [1, 2, 3, 4, 5]).solve() == 2 / 5
    assert catalog.halfspace(True, np.array([True, False, True])).solve() == 2 / 3
    assert catalog.regression(2, [1, 2, 3], [1, 5, 6]).solve() == 2 / 3
    assert list(dm.evaluate(catalog.halfspace, [0, 1, 3], [1, 2, 3, 4, 5])) == [0, 1 / 5, 3 / 5]


def test_labels_are_matched_by_name():
    names, rows, shuffle = list("abc"), [f"r{i}" for i in range(26)], RNG.permutation(26)
    design, beta = pd.DataFrame(X, rows, names), pd.Series(BETA, names).iloc[[2, 0, 1]]
    response, weights = pd.Series(y, rows).iloc[shuffle], pd.Series(np.arange(26), rows).iloc[::-1]
    problem = catalog.sparse_regression(beta, design, response, slack="max", weights=weights)
    assert (
        problem.solve() == catalog.sparse_regression(BETA, X, y, slack="max", weights=np.arange(26)).solve()
    )
    assert problem.result.details["support"] == ["a", "b"]
    v, residuals = dm.Direction(3), pd.Series(X @ BETA - y, rows).iloc[shuffle]
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, dm.outer(design, residuals))))) == REGRESSION
    margin = dm.inner(v, pd.DataFrame(CLOUD, columns=names)) - dm.inner(v, pd.Series(POINT, names).iloc[::-1])
    assert count_of(dm.Problem(dm.Depth(margin))) == HALFSPACE
    with pytest.raises(dm.InputError, match="labels.*'z'"):
        catalog.regression(beta.rename({"a": "z"}), design, response)
    with pytest.raises(dm.InputError, match="labels"):
        catalog.regression(beta, design, response.reset_index(drop=True))


@pytest.mark.parametrize("unit", [1e-140, 1e-10, 1e140, np.array([1e-12, 0.1, 1e12])])
def test_units(unit):
    assert (
        count_of(catalog.halfspace(POINT * unit, CLOUD * unit))
        == by_hand((CLOUD - POINT) * unit)
        == HALFSPACE
    )
    size = np.max(unit)
    assert count_of(catalog.regression(BETA / unit * size, X * unit, y * size)) == REGRESSION
    if np.ndim(unit) == 0:
        for notion, candidate, data in (
            (catalog.sparse_regression, lambda u: BETA, lambda u: (X * u, y * u)),
            (
                catalog.reduced_rank_regression,
                lambda u: np.outer([1, 0.1], [1, 2]),
                lambda u: ((CLOUD[:, :2] - 30) * u, (Y - 70) * u),
            ),
            (
                catalog.principal_component,
                lambda u: (POINT * u, np.array([[0.6], [0.8], [0]])),
                lambda u: (CLOUD * u,),
            ),
        ):
            assert count_of(notion(candidate(unit), *data(unit))) == count_of(notion(candidate(1), *data(1)))


@pytest.mark.parametrize("offset", [2000, 1.7e9, 1.7e12])
def test_offsets(offset):
    assert count_of(catalog.halfspace(POINT / 10 + offset, CLOUD / 10 + offset)) == HALFSPACE
    design, beta = X + [0, offset, 0], BETA - [2 * offset, 0, 0]
    assert count_of(catalog.regression(beta, design, y)) == REGRESSION
    assert count_of(catalog.regression(beta[1:], design[:, 1:], y, intercept=beta[0])) == REGRESSION


def test_an_offset_in_a_subspace_depth():
    frame = np.array([[0.6], [0.8], [0]])
    for notion, centre in (
        (catalog.principal_component, lambda p: p),
        (catalog.orthogonal_complement, lambda p: p @ frame),
    ):
        counts = [count_of(notion((centre(POINT + shift), frame), CLOUD + shift)) for shift in (0, 1.7e9)]
        assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("columns", [[0], [0, 1, 2]])
def test_one_huge_outlier(columns):
    cloud, design, response = CLOUD.astype(object), X.astype(object), y.astype(object)
    cloud[4, columns] *= 10**14
    design[4, columns] *= 10**14
    response[7] *= 10**14
    assert (
        count_of(catalog.halfspace(POINT, cloud))
        == by_hand((cloud - POINT) / 7)
        == least_count(cloud - POINT)
    )
    assert count_of(catalog.regression(BETA, design, response)) == least_count(
        design * (design @ BETA - response)[:, None]
    )
    assert catalog.sparse_regression(BETA, design, response).details["support"] == [0, 1]
    plane = cloud[:, :2].astype(float)
    assert list(dm.evaluate(catalog.halfspace, plane[4:9], plane) * 26) == pytest.approx(
        [least_count(cloud[:, :2] - point) for point in cloud[4:9, :2]]
    )


@pytest.mark.parametrize("offset", [0, 100, 2000, 1.7e9])
def test_decimal_ties(offset):
    steps = np.array([[1, 3], [-2, -6], [3, -1], [-6, 2], [7, 7], [-1, -1]])
    cloud, point = np.round(steps / 10 + [offset + 0.2, 0.4], 1), np.array([offset + 0.2, 0.4])
    assert count_of(catalog.halfspace(point, cloud)) == by_hand(cloud - point) == 3
    assert dm.evaluate(catalog.halfspace, [point], cloud)[0] == 0.5
    if offset < 1e4:
        assert count_of(catalog.halfspace(np.float32(point), np.float32(cloud))) == 3


def test_a_midpoint_in_float32():
    cloud = np.float32([[-0.01, -0.02, 0.02, 0.02], [0, -0.02, -0.02, -0.01], [0, 0.01, 0, -0.01]])
    assert count_of(catalog.halfspace(np.float32([0, -0.005, -0.01, -0.01]), cloud), method="exact") == 1


def test_a_near_tie_is_not_a_tie():
    cloud = np.array([[1, 1e-10], [-1, 1e-10], [0, 1]])
    assert count_of(catalog.halfspace([0, 0], cloud)) == by_hand(cloud) == 0
    assert count_of(catalog.halfspace([0, 0], dm.data(cloud, atol=1e-9))) == 1


@pytest.mark.parametrize(
    "loss", [None, "huber", dm.losses.Custom(derivative=lambda eta, y: np.sign(eta - y))]
)
def test_a_fit_through_data_points(loss):
    design, response = X / 7, y / 3
    beta = np.linalg.solve(design[:3], response[:3])
    residuals = np.sign(design @ beta - response) * (np.arange(26) >= 3)
    expected = least_count(X * residuals.astype(int)[:, None])
    assert count_of(catalog.regression(beta, design, response, loss)) == expected >= 3
    assert by_hand(design * (design @ beta - response)[:, None]) == expected


def test_a_logistic_residual_keeps_its_sign_far_out():
    labels = y > np.median(y)
    expected = least_count(X * (1 - 2 * labels.astype(int))[:, None])
    assert count_of(catalog.regression([0, 500, -400], X, labels, "logistic")) == expected


def test_redundant_columns_and_rows():
    wide = np.c_[CLOUD / 10, np.full(26, 0.3), CLOUD @ [0.1, 0.2, -0.7]]
    point = np.r_[POINT / 10, 0.3, POINT @ [0.1, 0.2, -0.7]]
    assert count_of(catalog.halfspace(point, np.tile(wide, (3, 1)))) == 3 * HALFSPACE
    assert count_of(catalog.halfspace(point + [0, 0, 0, 1e-9, 0], wide)) == 0
    shares = (CLOUD + 1) / (CLOUD + 1).sum(axis=1, keepdims=True)
    centre = shares.mean(axis=0)
    assert (
        count_of(catalog.halfspace(centre, shares))
        == by_hand(shares - centre)
        == least_count(exact((shares - centre)[:, :2]))
    )


def test_the_smallest_samples():
    assert catalog.halfspace([1, 2], [[1, 2]]).solve() == 1
    assert catalog.halfspace([1, 3], [[1, 2]]).solve() == 0
    assert catalog.regression([0.1, 0.2], [[1, 1], [1, 3]], [0.3, 0.7]).solve() == 1
    assert catalog.watson([0.6, 0.8], [[0.6, 0.8]]).solve() == 1
    assert catalog.sparse_regression([2, 0], [[1, 5]], [2]).solve() == 1
    assert catalog.principal_component(([1, 2], [[0.6], [0.8]]), [[4, 6], [7, 10]]).solve() == 1
    assert catalog.reduced_rank_regression(np.zeros((3, 2)), X[:1], Y[:1]).solve() == 0
    cloud = np.random.default_rng(0).normal(size=(7, 900))
    assert count_of(catalog.halfspace(cloud.mean(axis=0), cloud), method="exact") == 1


def test_near_zeros_are_zeros_in_any_units():
    design, beta = X * [1, 1e6, 1e-3], BETA / [1, 1e6, 1e-3] + [0, 0, -1e-9]
    for notion, options in (
        (catalog.sparse_regression, {}),
        (catalog.nonnegative_regression, {}),
        (catalog.penalized_regression, {"penalty": penalties.Lasso(0.01)}),
    ):
        rough, clean = (notion(b, design, y, slack="max", **options) for b in (beta, beta * [1, 1, 0]))
        assert rough.solve() == clean.solve() and rough.result.details["support"] == [0, 1]
    assert catalog.sparse_regression(beta, design, y, zero_tol=0).details["support"] == [0, 1, 2]


@pytest.mark.parametrize(
    "rounded", [np.float32, lambda B: B.round(4), np.vectorize(lambda b: float(f"{b:.4g}"))]
)
def test_a_rounded_matrix_keeps_its_rank(rounded, rng):
    design, B = rng.normal(size=(50, 2)), np.outer(rng.normal(size=2), rng.normal(size=2))
    responses = design @ B + rng.normal(size=(50, 2))
    problem = catalog.reduced_rank_regression(rounded(B), design, responses)
    assert problem.solve() == catalog.reduced_rank_regression(B, design, responses).solve() > 0
    assert problem.result.details["rank"] == 1
    assert catalog.reduced_rank_regression(rounded(B), design, responses, rank_tol=0).details["rank"] == 2
    assert catalog.reduced_rank_regression([[0.5, 0.1], [0.2, 0.05]], design, responses).details["rank"] == 2


def test_a_rounded_frame_gives_the_clean_depth(rng):
    cloud, frame = rng.normal(size=(60, 3)) * [3, 2, 1], np.linalg.qr(rng.normal(size=(3, 2))).Q
    clean, U = count_of(catalog.principal_component((np.zeros(3), frame), cloud)), frame.round(4)
    assert count_of(catalog.principal_component((np.zeros(3), U), cloud)) == clean
    v, V = dm.Direction(3), dm.Direction(Stiefel(3, 2), at=U)
    problem = dm.Problem(
        dm.Depth(dm.inner(v, cloud @ U @ U.T - cloud) - dm.inner(V, dm.outer(cloud, cloud @ U)))
    )
    assert count_of(problem) == clean and "moved onto its manifold" in str(problem.result)
    with pytest.raises(dm.DeclarationError, match="orthonormal"):
        catalog.principal_component((np.zeros(3), frame.round(1)), cloud)
    assert catalog.principal_component((np.zeros(3), frame.round(1)), cloud, tolerance=0.2).solve() > 0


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

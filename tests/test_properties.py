"""Properties of every notion, on small whole-number data full of ties."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from oracles import box_vertices, count_of, count_with_vertices, least_count

import depthmodel as dm
from depthmodel import catalog

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
tables = arrays(
    int, st.tuples(st.integers(1, 11), st.just(4)), elements=st.integers(-3, 3), fill=st.nothing()
)
seeds = st.integers(0, 10**6)

# An orthonormal frame with rational entries: three times it is whole.
FRAME = np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]])
BETA = np.array([1, 0, -1])


def on_sphere(table):
    rows = table[:, :3] + ~table[:, :3].any(axis=1, keepdims=True)
    return rows, rows / np.linalg.norm(rows, axis=1, keepdims=True)


def scores(table, beta=BETA):
    return table[:, :3] * (table[:, :3] @ beta - table[:, 3])[:, None]


def sparse_oracle(table, sense):
    bound = Fraction(int(abs(scores(table)[:, 1].sum())), len(table))
    return count_with_vertices(scores(table), box_vertices([0, bound, 0]), sense)


def rrr_oracle(table, sense):
    residuals = np.c_[table[:, 0] - table[:, 2], -table[:, 3]]
    rows = (table[:, :2, None] * residuals[:, None, :]).reshape(-1, 4)
    bound = Fraction(int(abs(rows[:, 3].sum())), len(table))
    return count_with_vertices(rows, box_vertices([0, 0, 0, bound]), sense)


def sparse_rrr_oracle(table, sense):
    first, second = table[:, 0] - table[:, 2], -table[:, 3]
    rows = np.c_[table[:, :2] * first[:, None], second * table[:, 0]]
    return count_with_vertices(
        rows, box_vertices([0, Fraction(int(abs(rows[:, 1].sum())), len(table)), 0]), sense
    )


def subspace_rows(table, rank):
    inside, outside = np.split(table[:, :3] @ FRAME, [rank], axis=1)
    return (np.c_[inside, np.ones(len(table), dtype=int)][:, :, None] * outside[:, None]).reshape(
        len(table), -1
    )


class Case(NamedTuple):
    """`declare(table, G)` applies the member `G` of the notion's own group, which `group(rng)` draws."""

    declare: Callable
    oracle: Callable | None
    group: Callable


def linear(rng):
    return rng.normal(size=(3, 3)) + 3 * np.eye(3)


def rotation(rng):
    return np.linalg.qr(rng.normal(size=(3, 3))).Q


def permutation(rng):
    return np.eye(3)[rng.permutation(3)]


def signed_permutation(rng):
    return permutation(rng) * rng.choice([-1, 1], 3)


def plane_rotation(rng):
    return np.block([[np.linalg.qr(rng.normal(size=(2, 2))).Q, np.zeros((2, 1))], [np.eye(3)[2]]])


def regression_like(notion, beta=BETA, **options):
    return lambda t, G: notion(np.linalg.solve(G, beta), t[:, :3] @ G, t[:, 3], **options)


def spherical(notion, **options):
    return lambda t, G: notion(FRAME[0] / 3 @ G, on_sphere(t)[1] @ G, **options)


CASES = {
    "halfspace": Case(
        lambda t, G: catalog.halfspace(BETA @ G + G[0], t[:, :3] @ G + G[0]),
        lambda t: least_count(t[:, :3] - BETA),
        linear,
    ),
    "regression": Case(regression_like(catalog.regression), lambda t: least_count(scores(t)), linear),
    "vmf": Case(
        spherical(catalog.von_mises_fisher), lambda t: least_count(on_sphere(t)[0] @ FRAME[:, 1:]), rotation
    ),
    "watson": Case(
        spherical(catalog.watson),
        lambda t: least_count(on_sphere(t)[0] @ FRAME[:, 1:] * (on_sphere(t)[0] @ FRAME[:, :1])),
        rotation,
    ),
    "watson, order 2": Case(spherical(catalog.watson, order=2), None, rotation),
    "angular": Case(
        spherical(catalog.angular), lambda t: least_count(on_sphere(t)[0], walls=-FRAME[:1]), rotation
    ),
    "kent": Case(
        lambda t, G: catalog.kent((G.T @ FRAME / 3, 2, 0.5), on_sphere(t)[1] @ G, of="frame"), None, rotation
    ),
    "fisher-bingham": Case(
        lambda t, G: catalog.fisher_bingham(
            (G[0], 2, G.T @ FRAME @ G), on_sphere(t)[1] @ G, of=("mu", "kappa")
        ),
        None,
        rotation,
    ),
    "pc": Case(
        lambda t, G: catalog.principal_component((G[0], G.T @ FRAME[:, :2] / 3), t[:, :3] @ G + G[0]),
        lambda t: least_count(subspace_rows(t, 2)),
        rotation,
    ),
    "oc": Case(
        lambda t, G: catalog.orthogonal_complement(([0, 0], G.T @ FRAME[:, 1:] / 3), t[:, :3] @ G),
        lambda t: least_count(subspace_rows(t, 1)),
        rotation,
    ),
    "orthogonal regression": Case(
        lambda t, G: catalog.orthogonal_regression(G[0, :2], t[:, :2] @ G[:2, :2], t[:, 2]),
        lambda t: least_count(np.c_[t[:, 0] + t[:, 2], t[:, 1]] * (t[:, 2] - t[:, 0])[:, None]),
        plane_rotation,
    ),
    "nonnegative": Case(
        regression_like(catalog.nonnegative_regression, abs(BETA), slack="max"),
        lambda t: least_count(scores(t, abs(BETA)), walls=[[0, -1, 0]]),
        lambda rng: permutation(rng) * rng.uniform(0.1, 10, 3),
    ),
}
for sense in ("min", "max"):
    CASES[f"lasso, {sense}"] = Case(
        regression_like(catalog.penalized_regression, penalty=dm.penalties.Lasso(3), slack=sense),
        lambda t, sense=sense: count_with_vertices(
            len(t) * scores(t) + 3 * BETA, box_vertices([0, 3, 0]), sense
        ),
        signed_permutation,
    )
    CASES[f"sparse, {sense}"] = Case(
        regression_like(catalog.sparse_regression, slack=sense),
        lambda t, sense=sense: sparse_oracle(t, sense),
        signed_permutation,
    )
    CASES[f"rrr, {sense}"] = Case(
        lambda t, G, sense=sense: catalog.reduced_rank_regression(
            np.outer(G[0, :2], G[0, :2]), t[:, :2] @ G[:2, :2], t[:, 2:] @ G[:2, :2], sense
        ),
        lambda t, sense=sense: rrr_oracle(t, sense),
        plane_rotation,
    )
    CASES[f"sparse rrr, {sense}"] = Case(
        lambda t, G, sense=sense: catalog.sparse_reduced_rank_regression(
            ([1, 0], G[0, :2]), t[:, :2], t[:, 2:] @ G[:2, :2], sense
        ),
        lambda t, sense=sense: sparse_rrr_oracle(t, sense),
        plane_rotation,
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.oracle])
@quick
@given(table=tables)
def test_the_bounds_enclose_the_rational_depth(name, table):
    problem, truth = CASES[name].declare(table, np.eye(3)), CASES[name].oracle(table)
    assert count_of(problem, method="alternating", effort="fast", bound=True) >= truth
    assert problem.lower_bound <= truth / len(table) + 1e-12
    assert count_of(problem, method="exact") == truth


@pytest.mark.parametrize("name", CASES)
@quick
@given(table=tables, seed=seeds)
@pytest.mark.slow
def test_a_depth_is_invariant_to_row_order_and_to_the_notions_group(name, table, seed):
    case, rng = CASES[name], np.random.default_rng(seed)
    moved = case.declare(rng.permutation(table), case.group(rng))
    assert count_of(moved, method="exact") == count_of(case.declare(table, np.eye(3)), method="exact")


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@quick
@given(table=tables, radii=st.lists(st.integers(0, 9), min_size=2, max_size=2).map(sorted))
def test_a_larger_slack_set_never_raises_the_depth(norm, table, radii):
    v, s, radius = dm.Direction(3), cp.Variable(3), cp.Parameter(nonneg=True)
    problem = dm.Problem(dm.Depth(dm.inner(v, table[:, :3]) + dm.inner(v, s)), [cp.norm(s, norm) <= radius])
    counts = []
    for radius.value in np.array(radii) / 7:
        counts.append(count_of(problem, method="exact"))
    assert counts[0] >= counts[1]

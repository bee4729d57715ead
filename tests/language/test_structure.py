"""Sparse, low-rank and symmetric directions. The proofs meet tied problems in `solvers/test_methods.py`."""

import itertools
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracles import count_of, least_count, sphere_grid
from pymanopt.manifolds import Euclidean, Sphere
from pymanopt.optimizers import ConjugateGradient

import depthmodel as dm
from depthmodel.verifier.witness import Rejected, check_witness

RNG = np.random.default_rng(3)
X, R = RNG.normal(size=(40, 4)), RNG.normal(size=(40, 4))
STRUCTURES = [{"nonzeros": 3}, {"rank": 1}, {"rank": 2}, {"symmetric": True}, {"rank": 2, "symmetric": True}]


def problem_of(structure, left=X, right=R, **options):
    V = dm.Direction((left.shape[1], right.shape[1]), name="V", **structure)
    return dm.Problem(dm.Depth(dm.inner(V, dm.outer(left, right)), **options))


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
@pytest.mark.parametrize("options", [{}, {"optimizer": ConjugateGradient()}, {"time_limit": 0}], ids=list)
def test_the_witness_has_the_structure(structure, options):
    problem = problem_of(structure)
    count, V = count_of(problem, method="alternating", effort="fast", **options), problem.directions[0].value
    assert np.count_nonzero(V) <= structure.get("nonzeros", 16)
    assert np.linalg.matrix_rank(V) <= structure.get("rank", 4)
    assert np.array_equal(V, V.T) or "symmetric" not in structure
    assert np.sum(np.vecdot(X @ V, R) >= 0) == count
    assert pickle.loads(pickle.dumps(problem)).result.verify()


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
def test_the_verifier_rejects_a_direction_without_the_structure(structure):
    (problem := problem_of(structure)).solve(method="alternating", effort="fast")
    (V,), claim = problem.directions, problem.result._claim
    perturbed = V.value + 1e-9 * np.arange(16).reshape(4, 4) ** 3 / 3000
    with pytest.raises(Rejected, match="V (has|is not)"):
        check_witness(problem.objective, [], replace(claim, variables=[(V, perturbed)]))


def test_a_symmetric_direction_sees_the_symmetric_part(rng):
    T = rng.integers(-3, 4, (14, 2, 2)) * [[1e-8, 1], [1, 1e8]]
    whole = np.rint(np.c_[T[:, 0, 0] * 1e8, T[:, 0, 1] + T[:, 1, 0], T[:, 1, 1] / 1e8]).astype(int)
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction((2, 2), symmetric=True), T)))
    assert count_of(problem, method="exact") == least_count(whole)


def test_a_constraint_on_one_entry_holds_its_mirror(rng):
    T, V = rng.integers(-3, 4, (14, 3, 3)), dm.Direction((3, 3), symmetric=True)
    problem = dm.Problem(dm.Depth(dm.inner(V, T / 10)), [V[0, 1:] == 0, V[1, 2] == 0, V[0, 0] >= 0])
    assert count_of(problem) == least_count(T.diagonal(0, 1, 2), walls=[[-1, 0, 0]])


def test_both_axes_of_a_symmetric_direction_have_one_order():
    left, right = (pd.DataFrame(part[:, :2], columns=["a", "b"]) for part in (X, R))
    structure = {"rank": 1, "symmetric": True}
    expected = count_of(problem_of(structure, X[:, :2], R[:, :2]))
    assert count_of(problem_of(structure, left, right[["b", "a"]])) == expected
    assert count_of(problem_of(structure, X[:, :2], R[:, 1::-1])) != expected


def test_a_limit_that_excludes_nothing_is_dropped():
    for structure in ({"nonzeros": 4}, {"rank": 2}):
        assert not problem_of(structure, X[:, :2], R[:, :2]).compile().features


def test_more_dimensions_than_samples_give_no_zero_unless_a_support_has_as_many(rng):
    rows = rng.normal(size=(25, 40))
    assert count_of(dm.catalog.halfspace(np.zeros(40), rows, nonzeros=1)) == min(
        np.sum(np.c_[rows, -rows] >= 0, axis=0)
    )
    assert count_of(dm.catalog.halfspace(np.zeros(40), rows, nonzeros=25)) == 0


def test_a_sparse_direction_is_not_moved_off_its_support_by_a_null_direction(rng):
    rows = rng.integers(-4, 5, (20, 2)) @ np.array([[1, 0, 1, 0], [0, 1, -1, 0]])
    for nonzeros in (1, 2):
        expected = min(
            least_count(rows[:, support]) for support in itertools.combinations(range(4), nonzeros)
        )
        assert (
            count_of(dm.catalog.halfspace(np.zeros(4), rows, nonzeros=nonzeros), method="exact") == expected
        )


def test_an_unbounded_slack_gives_a_sparse_direction_the_depth_zero(rng):
    v, s = dm.Direction(30, nonzeros=1), cp.Variable(30, nonneg=True)
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(40, 30)) + s)), [s[:29] == 0])
    with pytest.warns(dm.DepthWarning, match="unbounded"):
        assert count_of(problem) == 0 and v.value[29] == -1


def test_a_rank_one_depth_is_invariant_to_maps_on_both_sides_and_to_null_axes(rng):
    expected = count_of(problem_of({"rank": 1}, X[:, :3], R[:, :2]), method="exact")
    left = dm.data(X[:, :3]) @ (rng.normal(size=(3, 4)) * [1e-20, 1, 1e5, 1])
    right = dm.data(R[:, :2]) @ np.array([[1e10, 1, 0], [1e10, 2, 0]])
    assert count_of(problem_of({"rank": 1}, left, right), method="exact") == expected


def test_rank_one_beside_another_direction_agrees_with_a_grid(rng):
    """For each right factor the problem is linear. The other direction's rows follow the first response."""
    x, r = rng.integers(-4, 5, (14, 2)), rng.integers(-4, 5, (14, 2))
    other = rng.integers(-4, 5, 14)
    margin = dm.inner(dm.Direction((2, 2), rank=1), dm.outer(x, r)) + dm.inner(dm.Direction(), other)
    factors = np.unique(np.rint(30 * sphere_grid(2, 60)).astype(int)[:30], axis=0)
    on_grid = min(least_count(np.c_[x * (r @ w)[:, None], other]) for w in factors)
    assert count_of(dm.Problem(dm.Depth(margin)), method="exact") == on_grid


@pytest.mark.parametrize("case", ["sigmoid", "min", "max"])
def test_rank_one_with_a_smooth_phi_or_a_slack_agrees_with_a_grid(case):
    V, S, circle = dm.Direction((2, 2), rank=1), cp.Variable((2, 2)), sphere_grid(2, 400)
    margins = (circle @ X[:, :2].T)[:, None] * (circle[:200] @ R[:, :2].T)
    margin = dm.inner(V, dm.outer(X[:, :2], R[:, :2]))
    if case == "sigmoid":
        assert dm.Problem(dm.Depth(margin, case)).solve() == pytest.approx(
            dm.phi.Sigmoid()(margins).mean(axis=2).min(), abs=1e-4
        )
    else:
        problem = dm.Problem(dm.Depth(margin + dm.inner(V, S), slack=case), [cp.sigma_max(S) <= 0.1])
        assert count_of(problem) == (margins + (0.1 if case == "max" else -0.1) >= 0).sum(axis=2).min()


def test_two_limits_beside_a_manifold_agree_with_enumeration(rng):
    rows = rng.integers(-4, 5, (16, 8))
    first, second, on_circle = (
        dm.Direction(3, nonzeros=1),
        dm.Direction(3, nonzeros=1),
        dm.Direction(Sphere(2), at=[0, 1]),
    )
    margin = dm.inner(first, rows[:, :3]) + dm.inner(second, rows[:, 3:6]) + dm.inner(on_circle, rows[:, 6:])
    expected = min(least_count(rows[:, [i, j, 6]]) for i in range(3) for j in range(3, 6))
    assert count_of(dm.Problem(dm.Depth(margin)), method="exact") == expected


def test_automatic_influences_work_along_a_sparse_direction():
    v = dm.Direction(Euclidean(4), at=np.zeros(4), nonzeros=2)
    margin = dm.influences(lambda b, x, y: (x @ b - y) ** 2, v, X, R[:, 0])
    assert (
        dm.Problem(dm.Depth(margin)).solve()
        == dm.catalog.regression(np.zeros(4), X, R[:, 0], nonzeros=2).solve()
    )


def test_the_search_finds_a_missed_variable_among_many(rng):
    rows = rng.normal(size=(150, 200))
    y = 3 * rows[:, 117] + rng.normal(size=150)
    problem = dm.catalog.regression(np.zeros(200), rows, y, nonzeros=2)
    assert count_of(problem) <= np.sum(rows[:, 117] * y < 0) and problem.directions[0].value[117]


def test_a_users_method_gets_its_directions_truncated():
    class Random(dm.Method):
        def run(self, task):
            task.offer(task.rng.normal(size=(500, task.dimension)))

    class RandomAsProof(Random):
        role = "proof"

    problem = dm.catalog.halfspace(np.zeros(4), X, nonzeros=1)
    assert count_of(problem, method=Random()) == min(np.sum(np.c_[X, -X] >= 0, axis=0))
    assert problem.compile().counts([[2, 1, 0, 0]]) == np.sum(X[:, 0] >= 0)
    with pytest.raises(dm.NotProvableError, match="nonzeros=1"):
        problem.solve(method=RandomAsProof())


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (3, {"rank": 1}, "rank= needs a matrix"),
        ((3, 2), {"symmetric": True}, "square"),
        ((3, 3), {"nonzeros": 2, "rank": 1}, "both nonzeros= and rank="),
        ((3, 3), {"nonzeros": 2, "symmetric": True}, "both nonzeros= and symmetric="),
        (Sphere(3), {"at": [0, 0, 1], "nonzeros": 1}, "Sphere.* cannot have nonzeros="),
        (3, {"nonzeros": 0}, "nonzeros=0"),
        (3, {"nonzeros": 1.5}, "nonzeros=1.5"),
        ((3, 3), {"rank": True}, "rank=True"),
        ((3, 3), {"symmetric": "yes"}, "symmetric='yes'"),
    ],
)
def test_a_structure_that_makes_no_sense_is_refused(space, options, message):
    with pytest.raises(dm.DepthError, match=message):
        dm.Direction(space, **options)


def test_a_limit_is_refused_beside_options_that_cannot_handle_it():
    v, moves = dm.Direction(4, nonzeros=2), cp.Variable(X.shape)
    for objective, constraints, message in (
        (dm.Depth(dm.inner(v, X)), [v >= 0], "nonzeros=2 and so takes no constraint"),
        (dm.Depth(dm.inner(v, X), curvature=dm.quadratic(v, lambda u: (X @ u) ** 2)), [], "Order 2"),
        (dm.Depth(dm.inner(v, X + moves)), [cp.abs(moves) <= 1], "differs by sample and .* nonzeros=2"),
    ):
        with pytest.raises(dm.DeclarationError, match=message):
            dm.Problem(objective, constraints).solve()
    with pytest.raises(dm.NotProvableError, match="rank 1"):
        problem_of({"rank": 2}).solve(method="exact")

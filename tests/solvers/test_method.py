"""A user's own searches and proofs, as `dm.Method` describes them."""

import contextlib
import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
from oracles import count_of, deepest_point, least_count, sphere_grid
from own_methods import PlanarProof, Running, ShrinkingSearch
from pymanopt.manifolds import Sphere
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.budget import Budget

ROWS = np.random.default_rng(3).integers(-9, 10, (16, 3))
PLANAR = ROWS[:, :2]


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("kind", ["weights", "cone", "half", "min", "max", "max ray", "product indefinite"])
def test_a_search_serves_every_kind_of_count(kind, shortcuts):
    case, few = (
        Case(kind, 2, seed=1),
        Running(lambda task: task.offer(task.rng.normal(size=(5, task.dimension)))),
    )
    count = count_of(
        problem := case.problem(), method=ShrinkingSearch() if shortcuts else few, shortcuts=shortcuts
    )
    assert count == case.depth if shortcuts else count >= case.depth
    assert case.depth > 0 and (problem.status, problem.lower_bound) == ("upper_bound", 0)


def test_a_users_search_stays_tangent_to_a_manifold():
    point = np.array([2, -1, 2])
    problem = dm.Problem(dm.Depth(dm.inner(v := dm.Direction(Sphere(3), at=point / 3), ROWS)))
    assert count_of(problem, method=ShrinkingSearch()) == least_count(np.cross(ROWS, point))
    assert v.value @ point == pytest.approx(0, abs=1e-12)
    assert problem.result.account == {
        "direction step": "by the chosen method; the witness is from ShrinkingSearch"
    }


def test_a_users_search_finds_the_depth_under_a_smooth_phi():
    least = scipy.special.expit(sphere_grid(2) @ PLANAR.T).sum(axis=1).min()
    count = count_of(dm.catalog.halfspace([0, 0], PLANAR, phi="sigmoid"), method=ShrinkingSearch())
    assert least - 1e-5 <= count <= least + 1e-3


def test_a_users_search_gets_the_best_slack_per_sample():
    v, moves = dm.Direction(2), cp.Variable(PLANAR.shape)
    problem = dm.Problem(dm.Depth(dm.inner(v, PLANAR + moves)), [cp.abs(moves) <= 1.5])
    count = count_of(problem, method=Running(lambda task: task.offer(task.rng.normal(size=(4, 2)))))
    assert count == np.sum(PLANAR @ v.value >= 1.5 * np.abs(v.value).sum())
    assert count >= min(least_count(2 * PLANAR + corner) for corner in itertools.product((-3, 3), repeat=2))


@pytest.mark.parametrize("kind", ["plain", "weights"])
def test_a_correct_proof_is_exact(kind):
    case = Case(kind, 2)
    assert count_of(problem := case.problem(), method=PlanarProof()) == case.depth > 0
    assert problem.status == "exact" and not problem.result.notes
    assert problem.result.account["bound"].startswith("claimed by PlanarProof")
    assert problem.result.account["bound"].endswith("our own proof confirms it")


def test_a_bound_short_of_the_depth_is_kept_as_a_bound():
    problem = dm.catalog.halfspace([0, 0], PLANAR)
    assert count_of(problem, method=PlanarProof(excess=-1)) == least_count(PLANAR)
    assert (problem.status, 16 * problem.lower_bound) == ("upper_bound", least_count(PLANAR) - 1)
    assert problem.result.notes == [
        'not proven: the proof ended at a bound below the best count. Try method="auto".'
    ]


def test_a_bound_alone_gets_its_witness_from_our_search():
    problem = dm.catalog.halfspace([0, 0, 0], ROWS)
    count = count_of(problem, method=Running(lambda task: task.prove(least_count(ROWS)), "proof"))
    assert (count, problem.status) == (least_count(ROWS), "exact")
    assert "the witness is from annealing" in problem.result.account["direction step"]


OVERCLAIMS = {
    "above its own witness": PlanarProof(excess=0.5),
    "a poor witness": Running(lambda task: task.prove(task.offer(task.influences.sum(axis=0))), "proof"),
    "before its witness": Running(lambda task: (task.prove(16), task.offer([1, 0])), "proof"),
    "without a witness": Running(lambda task: task.prove(least_count(PLANAR) + 1), "proof"),
    "taken back": Running(lambda task: (task.prove(16), task.prove(1)), "proof"),
}


@pytest.mark.parametrize("claim", OVERCLAIMS)
def test_a_proof_that_claims_too_much_is_refuted(claim):
    problem = dm.catalog.halfspace([0, 0], PLANAR)
    with pytest.raises(dm.NotProvableError, match=f"a direction has the count {least_count(PLANAR)}"):
        problem.solve(method=OVERCLAIMS[claim])
    assert problem.result is None and problem.directions[0].value is None


def test_a_claim_that_nothing_can_confirm_says_so():
    problem = dm.catalog.halfspace([0, 0], PLANAR, phi="sigmoid")
    problem.solve(method=Running(lambda task: task.prove(1), "proof", {"smooth phi"}))
    assert problem.lower_bound == 1 / 16 and "rests on that proof alone" in problem.result.account["bound"]


def test_a_claim_that_there_was_no_time_to_test_says_so(rng):
    def claim_at_the_last_moment(task):
        task.budget.time_limit = 0
        task.prove(1)

    problem = dm.catalog.halfspace(np.zeros(4), rng.normal(size=(60, 4)))
    problem.solve(method=Running(claim_at_the_last_moment, "proof"))
    assert problem.result.stopped == "time_limit" and "stopped before" in problem.result.account["bound"]
    assert problem.status == "upper_bound" and problem.lower_bound < problem.value


@pytest.mark.parametrize(
    ("kind", "features", "reason"),
    [
        ("cone", {"cone"}, "a cone of directions"),
        ("half", {"half-weight ties"}, "half-weight ties"),
        ("min", {"shared slack"}, 'slack="min"'),
        ("max", {"defending slack"}, 'slack="max"'),
        ("sum", {"order 2", "half-weight ties"}, "order 2"),
    ],
)
def test_a_proof_refuses_what_it_does_not_handle(kind, features, reason):
    case, proof = Case(kind, 2), PlanarProof()
    with pytest.raises(dm.NotProvableError, match=f"PlanarProof refuses this problem: .*{reason}"):
        case.problem().solve(method=proof)
    seen = []
    case.problem().solve(method=Running(lambda task: seen.append(task.features), "proof", features))
    assert seen == [features]


def test_a_method_gives_its_own_reason():
    problem, search = dm.catalog.halfspace([0, 0, 0], ROWS), PlanarProof()
    search.role = "search"
    for method, error in ((PlanarProof(), dm.NotProvableError), (search, dm.InputError)):
        with pytest.raises(error, match="PlanarProof refuses this problem: it is not planar"):
            problem.solve(method=method)


def test_a_search_may_not_prove():
    with pytest.raises(dm.InputError, match='Running claims a bound.*role = "proof"'):
        dm.catalog.halfspace([0, 0], PLANAR).solve(method=Running(lambda task: task.prove(1)))


@pytest.mark.parametrize("method", [ShrinkingSearch, lambda task: None, None])
def test_an_object_that_is_not_a_method_is_refused(method):
    with pytest.raises(dm.InputError, match="an instance of a dm.Method"):
        dm.catalog.halfspace([0, 0], PLANAR).solve(method=method)


def test_an_unknown_role_is_refused():
    with pytest.raises(dm.InputError, match="Running.role='guess' is unknown"):
        dm.catalog.halfspace([0, 0], PLANAR).solve(method=Running(print, role="guess"))


def test_a_method_must_define_its_run():
    with pytest.raises(NotImplementedError, match="Define its run"):
        dm.catalog.halfspace([0, 0], PLANAR).solve(method=dm.Method())


@pytest.mark.parametrize("run", [lambda task: None, lambda task: task.offer(np.zeros((3, 2)))])
def test_a_method_that_offers_nothing_is_told_so(run):
    with pytest.raises(dm.InputError, match="offered no admissible direction"):
        dm.catalog.halfspace([0, 0], PLANAR).solve(method=Running(run))


def test_the_time_limit_gets_through_a_methods_own_handler():
    def stubborn(task):
        for _ in range(3):
            with contextlib.suppress(Exception):
                task.offer([1, 0])

    problem = dm.catalog.halfspace([0, 0], PLANAR)
    problem.solve(method=Running(stubborn), time_limit=0)
    assert problem.result.stopped == "time_limit"


def test_a_method_is_not_run_without_a_dimension():
    problem = dm.catalog.halfspace([1, 2], [[1, 2]] * 3)
    assert count_of(problem, method=dm.Method()) == 3 and problem.status == "exact"
    assert "was not run" in problem.result.account["method"]


@pytest.mark.parametrize("call", ["offer", "counts", "prove"])
def test_the_time_limit_ends_an_endless_loop(call, monkeypatch):
    turns = []
    monkeypatch.setattr(Budget, "elapsed", property(lambda _: len(turns)))

    def endless(task):
        while len(turns) < 100:
            turns.append(getattr(task, call)(0 if call == "prove" else [1, 1]))

    count_of(
        problem := dm.catalog.halfspace([0, 0], PLANAR), method=Running(endless, "proof"), time_limit=5.5
    )
    assert (len(turns), problem.result.stopped, problem.status) == (6, "time_limit", "upper_bound")


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_method_serves_many_candidates(n_jobs):
    points = PLANAR[:3] / 2
    results = dm.evaluate(
        dm.catalog.halfspace, points, PLANAR, method=PlanarProof(), n_jobs=n_jobs, full=True, progress=False
    )
    assert [result.count for result in results] == [least_count(PLANAR - point) for point in points]
    assert all("PlanarProof" in result.account["bound"] for result in results)


def test_a_sweep_of_many_candidates_does_not_replace_the_method():
    with pytest.raises(dm.EvaluationError, match="PlanarProof claims"):
        dm.evaluate(
            dm.catalog.halfspace, PLANAR[:3] / 2, PLANAR, method=PlanarProof(excess=1), progress=False
        )


def test_a_method_settles_the_deepest_estimate():
    cloud = PLANAR[:7]
    found = dm.deepest(
        dm.catalog.halfspace, [9, 9], cloud, method=PlanarProof(), effort="fast", progress=False
    )
    assert (found.result.count, found.status) == (deepest_point(cloud), "exact")
    assert "PlanarProof" in found.result.account["bound"]

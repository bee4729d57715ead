import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of
from pymanopt import optimizers
from tied_problems import KINDS, Case, cases

import depthmodel as dm
from depthmodel.solvers.budget import Budget


@pytest.mark.parametrize("stop", ["interrupted", "time_limit"])
def test_an_early_stop_keeps_a_proven_interval(stop, rng, monkeypatch):
    problem = dm.catalog.halfspace(np.zeros(5), rng.normal(size=(150, 5)))
    depth, spend = problem.solve(method="exact"), Budget.spend

    def spend_until_stopped(budget, work):
        if budget.work > 0.02 and stop == "interrupted":
            raise KeyboardInterrupt
        budget.time_limit = 0 if budget.work > 0.02 else budget.time_limit
        spend(budget, work)

    monkeypatch.setattr(Budget, "spend", spend_until_stopped)
    problem.solve(method="exact")
    assert 0 < problem.lower_bound < depth <= problem.value
    assert (problem.result.stopped, problem.status) == (stop, "upper_bound") and problem.result.verify()


def test_auto_decides_by_work_and_not_by_the_clock(rng, monkeypatch):
    monkeypatch.setattr(Budget, "elapsed", 1e6)
    cloud = rng.normal(size=(300, 9))
    cheap, dear = dm.catalog.halfspace(np.zeros(4), cloud[:, :4]), dm.catalog.halfspace(np.zeros(9), cloud)
    cheap.solve(), dear.solve()
    assert (cheap.status, dear.status) == ("exact", "upper_bound")


def test_what_cannot_be_proven_is_refused_by_name(rng):
    rows, v, D = rng.normal(size=(200, 3)), dm.Direction(3), cp.Variable((200, 3))
    refusals = {
        "Sigmoid": dm.Problem(dm.Depth(dm.inner(v, rows), "sigmoid")),
        "differs by sample": dm.Problem(dm.Depth(dm.inner(v, rows + D)), [cp.abs(D) <= 0.1]),
        "order 2": dm.catalog.principal_component((np.zeros(3), np.eye(3)[:, :1]), rows, order=2),
        "half-weight": dm.Problem(dm.Depth(dm.inner(v, rows), "half"), [v >= 0]),
        "20 dimensions": dm.catalog.halfspace(np.zeros(20), rng.normal(size=(500, 20))),
    }
    for reason, problem in refusals.items():
        with pytest.raises(dm.NotProvableError, match=reason):
            problem.solve(method="exact")
        assert problem.value is None


def test_solves_repeat_and_speak_only_when_asked(rng, capsys):
    problem = dm.catalog.halfspace(np.zeros(12), rng.normal(size=(200, 12)))
    witnesses = []
    for seed in (0, 0, 1):
        problem.solve(seed=seed)
        witnesses.append(problem.directions[0].value)
    assert np.array_equal(witnesses[0], witnesses[1]) and not np.array_equal(witnesses[0], witnesses[2])
    assert capsys.readouterr() == ("", "")
    assert problem.status == "upper_bound" and problem.result.history[-1].value == problem.value
    problem.solve(verbose=True)
    assert "<= depth <=" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options", [{}, {"method": "exact"}, {"shortcuts": False}, {"optimizer": optimizers.TrustRegions()}]
)
def test_no_time_at_all_still_gives_a_witness(boston, options):
    problem = dm.catalog.sparse_regression(np.eye(13)[5], *boston, slack="max")
    assert count_of(problem, time_limit=0, **options) > 0
    assert (problem.result.stopped, problem.status) == ("time_limit", "upper_bound")


def median_of_counts(rng):
    X = rng.poisson(rng.uniform(0.2, 2, 7), (86, 7))
    return dm.catalog.halfspace(np.median(X, axis=0), X)


def whole_fit(X, rng):
    y = np.rint(X @ rng.normal(size=X.shape[1]) + rng.normal(size=len(X)))
    return dm.catalog.regression(np.linalg.lstsq(X, y)[0].round(), X, y)


def fit_to_bits(rng):
    return whole_fit(rng.integers(2, size=(20, 6)), rng)


def fit_to_dummies(rng):
    return whole_fit(np.c_[np.eye(4)[rng.integers(4, size=50)], rng.normal(size=(50, 2)).round()], rng)


def fit_to_counts(rng):
    return whole_fit(rng.poisson(rng.uniform(0.2, 2, 8), (32, 8)), rng)


@pytest.mark.parametrize(
    ("table", "seed"),
    [(median_of_counts, 3), (fit_to_bits, 2), (fit_to_dummies, 1), (fit_to_counts, 2), (fit_to_counts, 0)],
)
def test_auto_proves_a_tied_table(table, seed):
    """Ties make these proofs far cheaper than the estimate for a normal sample."""
    problem = table(np.random.default_rng(seed))
    assert count_of(problem) > 0 and problem.status == "exact"


@pytest.mark.filterwarnings("ignore:The (depth is 0|slack is unbounded):depthmodel.DepthWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_auto_brackets_the_depth_and_closes_where_a_proof_applies(kind):
    for case in [case for case in cases() if case.kind == kind]:
        count, roles = (
            count_of(problem := case.problem()),
            {m.role for m in problem.compile().methods.values()},
        )
        assert problem.lower_bound * problem.result.total - 1e-9 <= case.depth <= count, case
        assert problem.status == "exact" or ("proof" not in roles and problem.result.notes), case


def test_a_refusal_and_a_note_give_only_the_reason_of_the_closest_proof(rng):
    problem = dm.catalog.halfspace(np.zeros(20), rng.normal(size=(500, 20)))
    with pytest.raises(dm.NotProvableError) as caught:
        problem.solve("exact", "fast")
    problem.solve(effort="fast")
    refusals = problem.compile().refusals
    for message in (str(caught.value), problem.result.notes[-1]):
        assert {reason for reason in refusals.values() if reason in message} == {refusals["LinearCones"]}


def test_a_reason_that_all_proofs_share_is_given_once():
    with pytest.raises(dm.NotProvableError) as caught:
        dm.catalog.halfspace([0, 0], np.eye(2), phi="sigmoid").solve("exact")
    assert str(caught.value).count("Sigmoid") == 1


@pytest.mark.parametrize(
    "problem",
    [
        *(Case(kind, 3).problem() for kind in KINDS),
        dm.catalog.halfspace([0.5], np.c_[np.arange(5.0)], phi="sigmoid"),
        dm.catalog.halfspace(np.full(40, 9.0), np.random.default_rng(0).normal(size=(500, 40))),
    ],
)
@pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")
def test_exact_proves_whatever_auto_does(problem):
    depth = problem.solve()
    if problem.result.status == "exact":
        assert problem.solve(method="exact") == depth and problem.result.status == "exact"
    else:
        assert problem.result.lower_bound < depth

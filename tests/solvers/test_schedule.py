import cvxpy as cp
import numpy as np
import pytest
from oracles import count_of
from pymanopt import optimizers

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

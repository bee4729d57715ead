import math

import pytest

from depthmodel.solvers.budget import Budget, OutOfTime, OutOfWork


def test_work_that_is_refused_is_not_counted():
    budget = Budget()
    budget.spend(100)
    with budget.allowing(3):
        budget.spend(2)
        with pytest.raises(OutOfWork):
            budget.spend(1.5)
        budget.spend(1)
    assert budget.work == 103


def test_an_inner_work_limit_cannot_exceed_the_outer_one():
    budget = Budget()
    with budget.allowing(3):
        with pytest.raises(OutOfWork), budget.allowing(10):
            budget.spend(4)
        with pytest.raises(OutOfWork), budget.allowing(1):
            budget.spend(2)
        budget.spend(3)
    budget.spend(1e9)
    assert budget.work == 1e9 + 3


def test_only_the_clock_ends_the_time(monkeypatch):
    budget = Budget(time_limit=5)
    monkeypatch.setattr(Budget, "elapsed", 4)
    budget.spend(1e9)
    assert budget.remaining == 1
    monkeypatch.setattr(Budget, "elapsed", 6)
    for call in (budget.check, lambda: budget.spend(0)):
        with pytest.raises(OutOfTime):
            call()
    assert Budget().remaining == math.inf and Budget(0).remaining == -6

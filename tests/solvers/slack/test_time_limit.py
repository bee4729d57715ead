"""Slack steps that meet a time limit. The clock is replaced by a count of the work."""

import cvxpy as cp
import numpy as np
import pytest
from slack_samples import FLOATS, problem_of

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.slack import per_sample
from depthmodel.solvers.slack.convex_set import ConvexSet


def bumps(margins):
    return np.exp(-((5 * margins - 1) ** 2)) + np.exp(-np.abs(margins)) / 3


class CountedBumps(dm.phi.Discrepancy):
    calls = 0

    def __call__(self, margins):
        self.calls += 1
        return bumps(margins)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("limit", [0, 0.3, 1, 1.5, 2])
def test_the_grid_search_for_a_shared_slack_stops_in_time_with_a_valid_depth(monkeypatch, sense, limit):
    phi = CountedBumps()
    monkeypatch.setattr(Budget, "elapsed", property(lambda budget: phi.calls / 1000))
    s = cp.Variable(2)
    problem = problem_of(FLOATS, s, [cp.norm(s) <= 0.5], sense, phi=phi)
    problem.solve(time_limit=limit)
    assert problem.result.stopped == "time_limit" and problem.result.verify()
    whole_step = 500 if sense == "max" and limit < 0.5 else 0
    assert phi.calls < 1100 * limit + 200 + whole_step
    margins = FLOATS @ problem.directions[0].value
    values = bumps(margins + np.linspace(-0.5, 0.5, 20001)[:, None]).mean(axis=1)
    assert problem.value >= getattr(values, sense)() - 1e-6


@pytest.mark.parametrize("phi", ["indicator", "sigmoid"])
@pytest.mark.parametrize("limit", [0, 2, 4])
def test_a_slack_per_sample_starts_no_solve_past_the_limit(monkeypatch, phi, limit):
    solves, solve = [], ConvexSet.solve

    def counted(*arguments, **options):
        solves.append(arguments)
        return solve(*arguments, **options)

    monkeypatch.setattr(ConvexSet, "solve", counted)
    monkeypatch.setattr(Budget, "elapsed", property(lambda budget: len(solves)))
    D = cp.Variable(FLOATS.shape)
    problem = problem_of(FLOATS, D, [cp.norm(D, 2, axis=1) <= 0.3], phi=phi)
    problem.solve(time_limit=limit)
    assert problem.result.stopped == "time_limit" and len(solves) <= limit + 1
    assert np.linalg.norm(D.value, axis=1).max() <= 0.3 + 1e-9
    margins = (FLOATS + D.value) @ problem.directions[0].value
    terms = margins >= 0 if phi == "indicator" else 1 / (1 + np.exp(-margins))
    assert problem.value == pytest.approx(terms.mean())


@pytest.mark.parametrize("phi", ["indicator", "sigmoid"])
def test_a_slack_step_without_cvxpy_parameters_gives_the_right_count(monkeypatch, phi):
    monkeypatch.setattr(per_sample, "_MAX_PARAMETRISED_SIZE", 0)
    D = cp.Variable(FLOATS.shape)
    compiled = problem_of(FLOATS, D, [cp.norm(D, 2, axis=1) <= 0.3], phi=phi).compile()
    margins = FLOATS @ [0.6, 0.8] - 0.3
    terms = margins >= 0 if phi == "indicator" else 1 / (1 + np.exp(-margins))
    assert compiled.counts([0.6, 0.8]) == pytest.approx([terms.sum()], abs=1e-4)

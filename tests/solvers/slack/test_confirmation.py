import cvxpy as cp
import numpy as np
import pytest
from boxed_sample import SENSES

import depthmodel as dm


@pytest.fixture
def cvxpy_solves(monkeypatch):
    solved, solve = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda p, **options: (solved.append(p), solve(p, **options))[1])
    return solved


@SENSES
def test_cvxpy_takes_the_slack_step_on_the_users_constraints(sense, boston, cvxpy_solves):
    X, y = boston[0][:80, 5:8], boston[1][:80]
    problem = dm.catalog.penalized_regression([0.6, 0, 0], X, y, dm.penalties.Lasso(3), slack=sense)
    problem.solve()
    (solved,) = cvxpy_solves
    assert all(ours is theirs for ours, theirs in zip(problem.constraints, solved.constraints, strict=True))
    assert "closed form" in str(problem.result) and "on your constraints, and agreed" in str(problem.result)
    assert all(constraint.dual_value is None for constraint in problem.constraints)


def test_the_check_of_a_large_spectral_ball_is_skipped_and_the_account_says_so(rng, cvxpy_solves):
    X, B = rng.normal(size=(30, 40)), np.outer(*rng.normal(size=(2, 40)))
    problem = dm.catalog.reduced_rank_regression(B, X, X @ B + rng.normal(size=(30, 40)))
    with pytest.warns(dm.DepthWarning, match="independent"):
        problem.solve()
    assert not cvxpy_solves and "CVXPY did not solve it" in problem.result.account["slack step"]
    assert "too large for CVXPY" in str(problem.compile())

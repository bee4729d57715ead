"""Every listed method on its own, against rational arithmetic. A new line of the list is tested at once."""

import contextlib
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from limited_problems import KINDS, known
from oracles import count_of, least_count, sphere_grid
from tied_problems import cases

import depthmodel as dm
from depthmodel.solvers.incumbent import Incumbent
from depthmodel.solvers.methods import METHODS
from depthmodel.solvers.proofs import convex_slack as curved

pytestmark = pytest.mark.filterwarnings("ignore:The (depth is 0|slack is unbounded):depthmodel.DepthWarning")


def each_method(*roles):
    return pytest.mark.parametrize("method", [m for m in METHODS if m.role in roles], ids=lambda m: m.name)


@cache
def listings():
    return [(case, case.problem().compile().methods) for case in cases()]


@cache
def limited_listings():
    drawn = [known(kind, seed) for kind in KINDS for seed in range(8)]
    return [(case, case.problem().compile().methods) for case in drawn]


def limited_cases_of(method):
    return [case for case, methods in limited_listings() if method.name in methods]


class WithZeroOffset:
    """A case whose margin has an offset that changes nothing."""

    def __init__(self, case):
        self.case, self.depth = case, case.depth

    def problem(self):
        plain = self.case.problem()
        depth = plain.objective
        objective = dm.Depth(depth.margin + 0.0, depth.phi, depth.slack, weights=depth.weights)
        return dm.Problem(objective, plain.constraints)


def cases_of(method):
    if method.name == "ArcBisection":
        planar = [case for case in cases() if case.dimension <= 2 and not case.has_ray and case.tie == 1]
        return list(map(WithZeroOffset, planar))
    return [case for case, methods in listings() if method.name in methods]


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(curved, "_MAX_STUCK_CONES", 2000)


@pytest.fixture
def claims(monkeypatch):
    """The bounds as they are claimed, before the incumbent caps them at the best count."""
    claimed, prove = [], Incumbent.prove
    monkeypatch.setattr(Incumbent, "prove", lambda self, lower: (claimed.append(lower), prove(self, lower)))
    return claimed


@each_method("proof")
@pytest.mark.slow
def test_a_proof_attains_the_depth_and_claims_no_more(method, claims):
    proven = 0
    for case in cases_of(method) + limited_cases_of(method):
        claims.clear()
        count = count_of(problem := case.problem(), method=method)
        # Of a sparse direction, each support first claims a bound of its own.
        claimed = claims[-1:] if method.name == "EachSupport" else claims
        assert max(claimed, default=0) - 1e-12 <= case.depth <= count + 1e-12, case
        if problem.status == "exact":
            assert count == pytest.approx(case.depth, abs=1e-12), case
            proven += count > 0
        else:
            # A search for curved sets may give up on a box's rays and tied faces, and say so.
            assert method.name == "CurvedCones", case
            assert ("unbounded" if case.has_ray else "whole face") in problem.result.notes[-1], case
    assert proven


@each_method("bound", "structure")
@pytest.mark.slow
def test_no_bound_is_above_the_depth(method, claims):
    settled = 0
    for case in cases_of(method):
        claims.clear()
        with contextlib.suppress(dm.NotProvableError):
            assert case.depth <= count_of(problem := case.problem(), method=method), case
            settled += problem.result.account["direction step"].endswith(f"from {method.description}")
        assert max(claims, default=0) <= case.depth, case
        settled += max(claims, default=0) == case.depth > 0
    assert settled


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(("phi", "tie"), [(None, 1), ("half", 0.5)])
def test_no_bound_under_a_ball_is_above_a_count_on_a_grid(phi, tie, sense, claims):
    """A ball has no vertices, so the bounds take another path. Rows on its rim make ties along the axes."""
    grid, shares = np.r_[sphere_grid(2), np.eye(2), -np.eye(2)], []
    for seed in range(3):
        rows, v, s = np.random.default_rng(seed).integers(-6, 7, (20, 2)), dm.Direction(2), cp.Variable(2)
        problem = dm.Problem(dm.Depth(dm.inner(v, rows + s), phi, sense), [cp.norm(s) <= 2])
        least = np.heaviside(grid @ rows.T + (2 if sense == "max" else -2), tie).sum(axis=1).min()
        claims.clear()
        for method in problem.compile().methods.values():
            with contextlib.suppress(dm.NotProvableError):
                problem.solve(method, "fast")
        shares.append(max(claims, default=0) / least)
    assert max(shares) == 1 if tie == 1 else max(shares) <= 1


def per_sample_problems():
    """Where each row can move along one line on its own, every direction moves them all the same way."""
    for case in [case for case in cases() if case.kind == "plain" and case.dimension in (2, 3)]:
        v, moves, line = dm.Direction(case.dimension), cp.Variable((len(case.rows), 1)), case.rows[0] / 4
        problem = dm.Problem(dm.Depth(dm.inner(v, case.rows + moves @ line[None])), [cp.abs(moves) <= 1])
        yield problem, min(least_count(case.rows + sign * line) for sign in (1, -1))


def is_for_a_search(case):
    """Half-weight ties can make a wall the best place, and a structure method meets a ray that attacks."""
    has_walls = len(case.cone) or case.sense == "max"
    return not (has_walls and case.tie != 1) and not (case.has_ray and case.sense == "min")


@each_method("search")
@pytest.mark.slow
def test_a_search_finds_the_depth(method):
    pairs = [(case.problem(), case.depth) for case in cases_of(method) if is_for_a_search(case)]
    pairs += [pair for pair in per_sample_problems() if method.name in pair[0].compile().methods]
    assert [count_of(problem, method=method) for problem, _ in pairs] == [depth for _, depth in pairs]
    # A limited direction has no exact search of the cells nearby, and so misses a thin one now and then.
    gaps = [count_of(case.problem(), method=method) - case.depth for case in limited_cases_of(method)]
    assert pairs or gaps, "This search refuses every test problem. Add one that it applies to."
    assert all(gap > -1e-12 for gap in gaps)
    assert sum(gap < 2e-4 for gap in gaps) >= 0.9 * len(gaps)


def test_the_oracle_agrees_with_the_counts_of_a_grid():
    for case in cases():
        least = case.counts(case.whole_directions([0, 1, 20, 4, 2][case.dimension])).min()
        assert case.depth == least if case.dimension <= 2 else case.depth <= least, case


def test_names_differ_and_roles_are_known():
    assert len({method.name for method in METHODS}) == len(METHODS)
    assert {method.role for method in METHODS} == {"structure", "search", "bound", "proof"}


def test_each_built_in_method_has_a_description_of_its_own():
    descriptions = [method.description for method in METHODS]
    assert all(descriptions) and len(set(descriptions)) == len(METHODS)

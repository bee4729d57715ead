"""Each bound is checked without a witness to cap it, since a cap would hide a bound that is too high."""

import itertools
import math

import numpy as np
import pytest
from oracles import count_of, exact, least_count
from tied_samples import WEIGHTS, arranged, samples

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs import linear
from depthmodel.solvers.proofs.arrangement import Target


@pytest.fixture(params=["by splitting", "by enumeration"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(linear, "enumeration_work", lambda *_: math.inf if "split" in request.param else 0)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_the_bounds_of_the_cone_search_rise_to_the_depth_and_no_further(dimension, weights, either_way):
    for rows, weight in samples(dimension, weights):
        target, truth = Target(math.inf, count_rounding=1e-12), least_count(rows, weight)
        bounds = list(linear.least_count(arranged(rows, weight), target, Budget()))
        assert max(bounds) == bounds[-1] == pytest.approx(truth)


@pytest.mark.parametrize("dimension", [3, 4])
@pytest.mark.slow
def test_the_cone_search_discards_no_cone_too_soon(dimension, monkeypatch):
    """With a target just above the depth, only the few best cells are left to find."""
    monkeypatch.setattr(linear, "enumeration_work", lambda *_: math.inf)
    for rows, weight in samples(dimension, count=20, size=[0, 0, 0, 30, 18][dimension], reach=(1, 2, 99)):
        target = Target((truth := least_count(rows)) + 1)
        assert list(linear.least_count(arranged(rows, weight), target, Budget()))[-1] == truth


class FixedTarget(Target):
    def improve(self, count, direction):
        """Stay above the depth, so that the cones around the best cells stay open."""


@pytest.mark.parametrize("gap", [0, 1e-8])
@pytest.mark.parametrize("dimension", [3, 4])
@pytest.mark.slow
def test_no_cone_has_a_bound_above_a_count_within_it(dimension, gap, monkeypatch, rng):
    """Tied rows, their cuts and enumeration raise the bounds of cones that rarely hold the only best cell."""
    raised, treat = [], linear.LinearSearch._tighten_stalled_bounds

    def audited(search, cones):
        treat(search, cones)
        plain = search.arrangement.base + search.bitsets.weigh(
            np.bitwise_and.reduce(cones.evaluations, axis=0)
        )
        for index in np.flatnonzero(cones.bounds > plain)[:20]:
            inside = rng.dirichlet(np.ones(search.size), 50) @ cones.generators[:, index]
            counts = (inside @ search.arrangement.rows.T >= 0) @ search.arrangement.weights
            raised.append(search.arrangement.base + counts.min() - cones.bounds[index])

    monkeypatch.setattr(linear.LinearSearch, "_tighten_stalled_bounds", audited)
    monkeypatch.setattr(linear.LinearSearch, "_finish_if_cheaper", lambda _: False)
    for rows, weight in samples(dimension, count=4, size=30, reach=(3,)):
        rows[:14, : dimension - 2] = 0
        target = FixedTarget(least_count(rows[14:]) + least_count(rows[:14]) + 6)
        list(itertools.islice(linear.least_count(arranged(rows + gap, weight), target, Budget()), 45))
    assert len(raised) > 50 and min(raised) == 0


@pytest.mark.parametrize("gap", [1e-13, 1e-9, 1e-6])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_rows_that_nearly_tie_are_proven(seed, gap, unaided):
    cloud = np.random.default_rng(seed).integers(-2, 3, (22, 4))
    cloud[:9, 0], point = 0, np.array([gap, -gap, 0.25, 0]) * [1, seed % 2, 1, 1]
    count, truth = (
        count_of(dm.catalog.halfspace(point, cloud), method="exact"),
        least_count(cloud - exact(point)),
    )
    # Some cells are as thin as the square of the gap, which for the smaller gaps is below rounding.
    assert truth <= count <= (truth if gap == 1e-6 else least_count(cloud - exact([0, 0, 0.25, 0])))


def test_a_near_tie_of_many_rows_is_proven_without_full_enumeration(monkeypatch):
    """The rows of a hyperplane lie just off the point. Enumerating all rows is out of reach here."""
    rng = np.random.default_rng(0)
    flat, rest = rng.integers(-20, 21, (30, 3)), rng.normal(size=(400, 4)) * [1, 1e-3, 1e-3, 1e-3]
    cloud = np.r_[
        np.c_[np.full(30, 1e-7), flat],
        np.abs(rest[:300]) * [-1, 1, 1, 1],
        np.abs(rest[300:]) * [1, -1, -1, -1],
    ]
    monkeypatch.setattr(linear.LinearSearch, "_finish_if_cheaper", lambda _: False)
    problem = dm.catalog.halfspace(np.zeros(4), cloud)
    assert count_of(problem, method="exact") <= 100 + least_count(flat) and problem.status == "exact"


def test_dummy_variables_split_the_problem(rng, maybe_unaided):
    groups, x, y = rng.integers(2, size=120), rng.integers(-30, 30, 120), rng.integers(-9, 10, 120)
    X = np.c_[groups, groups * x, 1 - groups, (1 - groups) * x]
    expected = sum(least_count((np.c_[np.ones(120, dtype=int), x] * y[:, None])[groups == g]) for g in (0, 1))
    assert (
        count_of(dm.catalog.regression(np.zeros(4), X @ np.triu(np.ones((4, 4))), y), method="exact")
        == expected
    )


def test_a_symmetric_sample_is_half_deep(rng):
    half = rng.normal(size=(300, 5))
    assert count_of(dm.catalog.halfspace(np.zeros(5), np.r_[half, -3 * half]), method="exact") == 300

"""The joint method for a notion without batches, and the advice to use it."""

import itertools
import types

import numpy as np
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog
from depthmodel.analysis.evaluation import candidate_list

RNG = np.random.default_rng(9)
X = RNG.normal(size=(200, 7))
y = X[:, 0] + RNG.normal(size=200)
FITS = np.eye(7)[0] + 0.02 * RNG.normal(size=(30, 7))
FAST = {"effort": "fast", "progress": False}


def test_a_notion_without_batches_of_its_own_gains_from_the_shared_witnesses():
    call = (catalog.regression, np.vstack([FITS, FITS[:2]]), X, y)
    unshared = dm.evaluate(*call, loss="huber", method="batched", **FAST)
    results = dm.evaluate(*call, loss="huber", method="joint", full=True, **FAST)
    depths = np.array([result.value for result in results])
    assert (
        (depths <= unshared).all() and (depths < unshared).any() and np.array_equal(depths[:2], depths[-2:])
    )
    assert all(np.mean((X @ r.direction) * (X @ b - y) >= 0) == r.value for b, r in zip(FITS, results))


def test_candidates_that_are_solved_alone_share_their_witnesses():
    call = (catalog.regression, FITS, X, y)
    options = {"loss": "huber", "time_limit": 60, **FAST}
    gains = dm.evaluate(*call, method="alternating", **options) - dm.evaluate(
        *call, method="joint", **options
    )
    assert gains.min() >= 0 and gains.max() > 0


def test_quick_proofs_are_still_made():
    cloud, weights = RNG.integers(-5, 6, (20, 3)), np.arange(20)
    results = dm.evaluate(catalog.halfspace, cloud[:3], cloud, weights=weights, method="joint", full=True)
    assert [(r.count, r.status) for r in results] == [
        (least_count(cloud - point, weights), "exact") for point in cloud[:3]
    ]


def test_one_problem_has_no_joint_method():
    with pytest.raises(dm.InputError, match="for many problems at once"):
        catalog.halfspace(X[0], X).solve(method="joint")
    with pytest.raises(dm.InputError, match="for many problems at once"):
        dm.deepest(catalog.halfspace, X[0], X, method="joint")


@pytest.mark.parametrize(
    ("pace", "options", "is_advised"),
    [
        (30, {}, True),
        (0.1, {}, False),
        (30, {"method": "alternating"}, False),
        (30, {"method": "joint"}, False),
    ],
)
def test_a_long_wait_is_pointed_out_once(monkeypatch, recwarn, pace, options, is_advised):
    clock = itertools.count(step=pace)  # Each solve seems to take this long, and the trial twice that.
    monkeypatch.setattr(candidate_list, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    dm.evaluate(catalog.halfspace, X[:20], X, **options, **FAST)
    assert [str(warning.message) for warning in recwarn] == is_advised * [
        "These 20 depths will take about 8 more minutes, since each gets a full solve. "
        'method="joint" with effort="fast" would take about 30 s. Its depths are attained, but seldom proven.'
    ]

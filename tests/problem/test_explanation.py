"""`Problem.explain` against counts along axes, and along a fine circle."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pymanopt.manifolds import Sphere

import depthmodel as dm

T = np.random.default_rng(0).normal([0.2, 0.9, -0.1], 1, (40, 3))
ANGLES = np.linspace(0, 2 * np.pi, 50_000, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def brute_force(influences, weights=None, bonus=0.0, is_allowed=lambda V: np.ones(len(V), dtype=bool)):
    """Return the depths alone and without, if a slack adds `bonus` to the margin of each unit direction."""

    def least(V):
        V = V[is_allowed(V)]
        return np.average(V @ influences.T + bonus >= 0, axis=1, weights=weights).min()

    alone = [least(np.array([axis, -axis])) for axis in np.eye(3)]
    without = [least(np.insert(CIRCLE, entry, 0, axis=1)) for entry in range(3)]
    return np.array([alone, without])


def depths_of(account):
    return np.array([account.alone, account.without])


def test_weighted_depths_and_objecting_samples():
    weights = np.arange(1.0, 41)
    problem = dm.catalog.halfspace([0, 0, 0], T, weights=weights)
    account = problem.explain()
    assert depths_of(account) == pytest.approx(brute_force(T, weights))
    assert weights[~account.objecting].sum() / weights.sum() == pytest.approx(account.depth)
    assert problem.result is None and account.depth == problem.solve()


def test_a_cone_still_holds():
    v = dm.Direction(3)
    account = dm.Problem(dm.Depth(dm.inner(v, T)), [v[1] >= 0]).explain()
    assert depths_of(account) == pytest.approx(brute_force(T, is_allowed=lambda V: V[:, 1] >= 0))


@pytest.mark.parametrize(("sense", "bonus"), [("max", 0.3), ("min", -0.3)])
def test_a_slack_answers_each_restricted_direction(sense, bonus):
    v, s = dm.Direction(3), cp.Variable(3)
    account = dm.Problem(dm.Depth(dm.inner(v, T + s), slack=sense), [cp.norm(s) <= 0.3]).explain()
    assert depths_of(account) == pytest.approx(brute_force(T, bonus=bonus))


def test_a_derived_problem():
    y = np.random.default_rng(1).normal(size=40)
    beta = cp.Variable(3)
    account = dm.derive(cp.square(T @ beta - y), at={beta: np.array([0.1, 0.5, 0])}).explain()
    assert depths_of(account) == pytest.approx(brute_force((T @ [0.1, 0.5, 0] - y)[:, None] * T))


def test_on_a_sphere_the_remaining_tangent_directions_are_used():
    point = np.array([2, 1, 2]) / 3
    account = dm.Problem(dm.Depth(dm.inner(dm.Direction(Sphere(3), at=point), T))).explain()
    margins = np.cross(np.eye(3), point) @ T.T
    assert np.isnan(account.alone).all() and (account.alone_status == "undefined").all()
    assert account.without == pytest.approx(np.minimum((margins >= 0).mean(1), (margins <= 0).mean(1)))


def test_mirror_entries_move_together():
    matrices = np.c_[T, T[:, 1]][:, [0, 1, 3, 2]].reshape(40, 2, 2)
    account = dm.Problem(dm.Depth(dm.inner(dm.Direction((2, 2), symmetric=True), matrices))).explain()
    assert depths_of(account).reshape(2, 4) == pytest.approx(brute_force(T)[:, [0, 1, 1, 2]])


def test_a_sparse_direction_has_only_the_depths_alone():
    account = dm.catalog.halfspace([0, 0, 0], T, nonzeros=2).explain()
    assert account.alone == pytest.approx(brute_force(T)[0])
    assert np.isnan(account.without).all() and "not computed" in str(account)


def test_a_score_weighted_sample_objects_once():
    y = np.r_[0.0, T[1:, 1]]
    problem = dm.catalog.regression([0.0], np.ones((40, 1)), y, dm.losses.Quantile(0.8), score_weighted=True)
    assert problem.explain().objecting.tolist() == (y >= 0).tolist()


def test_the_direction_is_free_of_units():
    plain = dm.catalog.halfspace([0, 0], T[:, :2]).explain()
    scaled = dm.catalog.halfspace([0, 0], T[:, :2] * [1e-6, 1e4]).explain()
    assert scaled.direction == pytest.approx(plain.direction, abs=0.05)
    assert np.linalg.norm(scaled.direction) == pytest.approx(1)


def test_labels_stay_text_and_unproven_depths_are_marked():
    frame = pd.DataFrame(T, [f"<i>{k}" for k in range(40)], ["<b>a</b>", "b", "c"])
    account = dm.catalog.halfspace([0, 0, 0], frame).explain(method="alternating")
    assert list(account.to_frame().index) == list(frame.columns) and list(account.labels) == list(frame.index)
    assert "<b>a</b>" in str(account) and "<i>" in str(account)
    assert "<b>" not in account._repr_html_() and "<i>" not in account._repr_html_()
    assert str(account).count("<= 0.") == (account.without_status == "upper_bound").sum() > 0

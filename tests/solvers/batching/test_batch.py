"""Batches that are proven together, and what a `Batch` refuses."""

import numpy as np
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog

WHOLE = np.random.default_rng(3).integers(-3, 4, (24, 3))
WHOLE = WHOLE[WHOLE.any(axis=1)]


@pytest.fixture
def no_solves(monkeypatch):
    monkeypatch.delattr(dm.Problem, "solve")


@pytest.mark.parametrize("method", ["auto", "exact", "joint"])
@pytest.mark.parametrize("size", [2, 3])
def test_angular_depths_share_one_arrangement(size, method, no_solves):
    rows = WHOLE[WHOLE[:, :size].any(axis=1), :size] + np.eye(size, dtype=int)[0] * 4
    rows = np.vstack([rows, -rows[:4]])
    Z = rows / np.linalg.norm(rows, axis=1)[:, None]
    depths = dm.evaluate(catalog.angular, Z, Z, method=method)
    assert depths.tolist() == [least_count(rows, walls=[-row]) / len(rows) for row in rows]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_regression_depths_share_one_arrangement(size, no_solves):
    X, y = np.c_[np.ones(len(WHOLE), dtype=int), WHOLE[:, : size - 1]], WHOLE[:, 2]
    fits = np.random.default_rng(0).integers(-2, 3, (12, size))
    depths = dm.evaluate(catalog.regression, fits / 10, X * 0.3, y * 0.03)
    assert depths.tolist() == [least_count(X * (X @ fit - y)[:, None]) / len(X) for fit in fits]


def test_points_on_a_line_are_proven_without_a_solve(no_solves):
    assert dm.evaluate(catalog.halfspace, [0.1, 0.25, 9], [0.1, 0.1, 0.2, 0.3]).tolist() == [0.5, 0.25, 0]


def test_what_a_batch_cannot_prove_is_left_to_a_solve():
    X = np.c_[WHOLE[:, :2], WHOLE[:, :2].sum(axis=1)]
    depths = dm.evaluate(catalog.regression, np.eye(3), X / 10, WHOLE[:, 2] / 10)
    assert depths.tolist() == [least_count(X * (column - WHOLE[:, 2])[:, None]) / len(X) for column in X.T]


def test_several_responses_are_not_taken_for_one():
    x, Y = WHOLE[:, :1], WHOLE[:, 1:]
    depths = dm.evaluate(catalog.regression, [[0, 1], [1, 0]], x, Y, method="joint")
    assert depths.tolist() == [least_count(x * (x * b - Y)) / len(x) for b in ([0, 1], [1, 0])]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({}, "exactly one"),
        ({"centres": WHOLE, "walls": WHOLE}, "exactly one"),
        ({"centres": WHOLE, "statistic": "zonoid"}, "only statistic"),
        ({"factors": WHOLE}, "Make these sizes equal"),
    ],
)
def test_a_batch_says_what_is_wrong(parts, message):
    with pytest.raises(dm.DepthError, match=message):
        dm.Batch(WHOLE, **parts)


@pytest.mark.parametrize(
    ("influences", "message"),
    [(lambda points, X: X, "have shape"), (lambda points, X: dm.Batch(X, centres=X), "first axis")],
)
def test_misshapen_influences_are_pointed_out(influences, message):
    notion = dm.batched(influences)(lambda point, X: catalog.halfspace(point, X))
    with pytest.warns(dm.DepthWarning, match=message):
        depths = dm.evaluate(notion, WHOLE[:2], WHOLE, method="joint")
    assert depths.tolist() == [least_count(WHOLE - point) / len(WHOLE) for point in WHOLE[:2]]


@pytest.mark.parametrize("step", [45, 90])
def test_sines_and_cosines_keep_the_ties_of_a_grid(rng, step):
    for _ in range(6):
        longitude, latitude = np.radians(step * rng.integers(-4, 5, (2, 12)))
        Z = np.c_[
            np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)
        ]
        rows = np.sign(Z.round(9)).astype(int) if step == 90 else None
        cleaned = np.where(np.abs(Z) < 1e-9, 0, Z)
        expected = [catalog.angular(mu, cleaned).solve() for mu in cleaned]
        assert dm.evaluate(catalog.angular, Z, Z).tolist() == expected
        assert catalog.angular(Z[0], Z).solve() == expected[0]
        assert rows is None or expected == [least_count(rows, walls=[-row]) / 12 for row in rows]


def test_a_factor_near_its_error_is_left_to_a_solve():
    declared = []

    @dm.batched(lambda factors, X: dm.Batch(X, factors=dm.data(factors, atol=1e-9)))
    def notion(factors, X):
        declared.append(factors[0])
        return catalog.halfspace([0, 0], X * factors[:, None])

    dm.evaluate(notion, np.array([[1.5e-9, 1, 1], [3e-9, 1, 1]]), [[1, 0], [0, 1], [-1, -1]])
    assert declared == [1.5e-9]


def test_missing_data_and_misspelt_methods_are_named():
    with pytest.raises(dm.EvaluationError, match="regression.. missing .* 'y'"):
        dm.evaluate(catalog.regression, np.eye(3), WHOLE)
    with pytest.raises(dm.InputError, match="'exact', 'joint', 'batched'"):
        dm.evaluate(catalog.halfspace, WHOLE, WHOLE, method="jiont")

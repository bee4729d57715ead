import numpy as np
import pandas as pd
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog

CLOUD = np.random.default_rng(4).integers(-6, 7, (40, 3))


def test_a_users_notion_gets_its_options():
    def scaled(point, cloud, factor):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(3), cloud - factor * point)))

    results = dm.evaluate(scaled, iter(CLOUD[:4]), CLOUD, factor=0.5, method="exact", full=True)
    assert [result.count for result in results] == [least_count(2 * CLOUD - point) for point in CLOUD[:4]]
    assert all(result.verify() for result in results)


@pytest.mark.parametrize("columns", [["a", "b"], ["a", "b", "c"]])
def test_labels_are_kept_and_matched(columns):
    frame = pd.DataFrame(CLOUD[:, : len(columns)], index=[f"r{i}" for i in range(40)], columns=columns)
    depths = dm.evaluate(catalog.halfspace, frame.iloc[:5, ::-1], frame)
    assert depths.to_dict() == {f"r{i}": catalog.halfspace(frame.iloc[i], frame).solve() for i in range(5)}
    assert dm.evaluate(catalog.halfspace, {"first": frame.iloc[0, ::-1]}, frame) == {"first": depths["r0"]}


@pytest.mark.parametrize("width", [2, 3])
def test_a_failure_is_named_and_loses_nothing(width):
    points = pd.DataFrame(CLOUD[:3, :width] / 2, index=["x", "y", "z"])
    expected = dm.evaluate(catalog.halfspace, points, CLOUD[:, :width])
    points.loc["y", 1] = expected["y"] = np.nan
    with pytest.raises(dm.EvaluationError, match="candidate 'y'.*missing") as caught:
        dm.evaluate(catalog.halfspace, points, CLOUD[:, :width])
    assert caught.value.results.equals(expected) and list(caught.value.failures) == [1]
    with pytest.warns(dm.DepthWarning, match="candidate 'y'"):
        assert dm.evaluate(catalog.halfspace, points, CLOUD[:, :width], errors="warn").equals(expected)


def test_a_repeated_candidate_is_solved_once():
    seen = []

    def counting(point, cloud):
        seen.append(point)
        return catalog.halfspace(point, cloud)

    depths = dm.evaluate(counting, CLOUD[[0, 1, 0]] / 2, CLOUD)
    assert len(seen) == 2 and depths[0] == depths[2] == least_count(2 * CLOUD - CLOUD[0]) / 40


def test_a_structural_zero_warns_once():
    with pytest.warns(dm.DepthWarning, match="For 2 of 3.*unbounded") as caught:
        dm.evaluate(catalog.nonnegative_regression, [[1, 0], [0, 1], [1, 1]], CLOUD[:, :2], CLOUD[:, 2])
    assert len(caught) == 1


def test_one_cause_is_named_once():
    for vector in (np.zeros(2), [0, 0], pd.Series([0.0, 0.0])):
        with pytest.raises(dm.EvaluationError, match=r"^candidates is one vector.*\[candidate\]"):
            dm.evaluate(catalog.halfspace, vector, CLOUD[:, :2])
    with pytest.raises(dm.EvaluationError, match="^No candidate could be evaluated: X has a missing[^;]*$"):
        dm.evaluate(catalog.halfspace, [0, 1], [1, np.nan])

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog

CLOUD = np.random.default_rng(4).integers(-6, 7, (40, 3))
WIDE = np.random.default_rng(4).normal(size=(120, 9))


@pytest.mark.parametrize("unit", [1, 0.1, np.array([1e-9, 1e9])])
def test_the_planar_sweep_against_rational_arithmetic(unit):
    plane = CLOUD[:, :2]
    depths = dm.evaluate(catalog.halfspace, plane * unit, plane * unit)
    assert list(depths) == [least_count(plane - point) / 40 for point in plane]


def test_a_users_notion_with_options():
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


def test_the_progress_bar_is_for_long_work(capsys):
    dm.evaluate(catalog.halfspace, CLOUD[:2], CLOUD, progress=False)
    assert capsys.readouterr() == ("", "")
    dm.evaluate(catalog.halfspace, CLOUD[:2], CLOUD, progress=True)
    assert "depths" in capsys.readouterr().err


def searched(**options):
    results = dm.evaluate(catalog.halfspace, WIDE[:6] / 4, WIDE, effort="fast", full=True, **options)
    return [(result.value, list(result.counted)) for result in results]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_results(backend):
    with joblib.parallel_config(backend):
        assert searched(n_jobs=2) == searched()


@pytest.mark.filterwarnings("ignore")
def test_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config("dask"):
            remote = searched(n_jobs=-1)
            slacked = dm.evaluate(
                catalog.sparse_regression, [[1, 0]], CLOUD[:, :2], CLOUD[:, 2], shortcuts=False, n_jobs=-1
            )
            outside = [cp.Variable() for _ in range(5000)][-1]

            def later(point, cloud):
                assert cp.Variable().id > outside.id
                return catalog.halfspace(point, cloud)

            dm.evaluate(later, CLOUD[:2], CLOUD, n_jobs=-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert remote == searched()
    assert slacked[0] == catalog.sparse_regression([1, 0], CLOUD[:, :2], CLOUD[:, 2]).solve()

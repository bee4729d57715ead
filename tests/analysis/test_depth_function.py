import cvxpy as cp
import joblib
import numpy as np
import pytest
from oracles import least_count
from workers import two_slacks

import depthmodel as dm
from depthmodel import catalog
from depthmodel.utilities.cvxpy_objects import TakenIds, skip_cvxpy_ids

CLOUD = np.random.default_rng(4).integers(-6, 7, (40, 3))
WIDE = np.random.default_rng(4).normal(size=(120, 9))
PLANE = CLOUD[:20, :2]


def test_the_progress_bar_can_be_switched_on_and_off(capsys):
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
def test_a_dask_cluster_gives_the_same_results():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config("dask"):
            remote = searched(n_jobs=-1)
            points, joint = np.tile(WIDE, (5, 1)) / 4, {"method": "joint", "effort": "fast"}
            together = dm.evaluate(catalog.halfspace, points, WIDE, n_jobs=-1, **joint)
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
    assert np.array_equal(together, dm.evaluate(catalog.halfspace, points, WIDE, **joint))
    assert slacked[0] == catalog.sparse_regression([1, 0], CLOUD[:, :2], CLOUD[:, 2]).solve()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
def test_variables_stay_distinct_in_workers(backend):
    for _ in range(2):  # the second time, the workers are reused
        skip_cvxpy_ids(TakenIds().below + 5000)
        with joblib.parallel_config(backend):
            depths = dm.evaluate(two_slacks, PLANE[:2], PLANE, cp.Variable(2), n_jobs=2)
        assert list(depths) == [least_count(PLANE - point + 3) / 20 for point in PLANE[:2]]


def test_a_workers_own_variables_stay_distinct_from_later_ones():
    def notion(point, cloud):
        skip_cvxpy_ids(ours + 1000)
        raise KeyError(cp.Variable().id)

    ours = TakenIds().below

    with pytest.raises(dm.EvaluationError) as caught:
        dm.evaluate(notion, PLANE[:2], PLANE, n_jobs=2)
    assert cp.Variable().id > max(error.args[0] for error in caught.value.failures.values())

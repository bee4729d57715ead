import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import depthmodel as dm
from depthmodel import catalog

CLOUD = np.random.default_rng(2).normal(size=(40, 2))
GRID = np.array([(x, y) for x in (-0.6, 0, 0.6) for y in (-0.3, 0.1, 2)])


def sampler(point, rng):
    return point + rng.normal(size=(40, 2))


@pytest.mark.parametrize("options", [{"seed": 3}, {"sampler": sampler, "draws": 19}])
def test_the_region_inverts_the_test(options):
    region = dm.confidence_region(catalog.halfspace, GRID, CLOUD, progress=False, **options)
    tests = [dm.depth_test(catalog.halfspace, point, CLOUD, progress=False, **options) for point in GRID]
    assert region.p_values.tolist() == [test.p_value for test in tests]
    assert region.depths.tolist() == [test.depth for test in tests]
    assert region.inside.tolist() == [test.p_value > 0.05 for test in tests]
    assert 0 < region.inside.sum() < 9 and f"{region.inside.sum()} of 9" in str(region)


def test_on_a_line_it_is_the_interval_of_the_sign_test():
    region = dm.confidence_region(catalog.halfspace, np.arange(0.5, 26), np.arange(1, 26), draws=4999)
    exact = np.array([scipy.stats.binomtest(below, 25).pvalue for below in range(26)])
    assert region.p_values == pytest.approx(exact, abs=0.02) and np.array_equal(region.inside, exact > 0.05)


@pytest.mark.parametrize(("level", "draws"), [(0.9, 9), (0.95, 19), (0.99, 99)])
def test_the_least_p_value_rejects(level, draws):
    assert not dm.confidence_region(catalog.halfspace, [[9, 9]], CLOUD, level=level, draws=draws).inside[0]
    with pytest.raises(dm.InputError, match=f"Pass draws={draws} or more"):
        dm.confidence_region(catalog.halfspace, [[9, 9]], CLOUD, level=level, draws=draws - 1)


def test_labels_are_kept_and_workers_give_the_same_region():
    plain = dm.confidence_region(catalog.halfspace, iter(GRID), CLOUD)
    frame = pd.DataFrame(GRID, columns=["a", "b"], index=list("rstuvwxyz"))
    with joblib.parallel_config("threading"):
        named = dm.confidence_region(
            catalog.halfspace, frame[["b", "a"]], pd.DataFrame(CLOUD, columns=["a", "b"]), n_jobs=2
        )
    assert named.p_values.to_dict() == dict(zip(frame.index, plain.p_values)) and len(plain.candidates) == 9
    assert frame[named.inside].to_numpy().tolist() == GRID[plain.inside].tolist()
    keyed = dm.confidence_region(catalog.halfspace, {"near": [0, 0], "far": [9, 9]}, CLOUD)
    assert keyed.inside == {"near": True, "far": False} and "1 of 2" in str(keyed)


def test_bad_arguments_are_refused():
    with pytest.raises(dm.InputError, match="level=95"):
        dm.confidence_region(catalog.halfspace, GRID, CLOUD, level=95)
    with pytest.raises(dm.InputError, match="empty"):
        dm.confidence_region(catalog.halfspace, [], CLOUD)
    with pytest.raises(dm.InputError, match="missing") as caught:
        dm.confidence_region(catalog.halfspace, {"a": [0, 0], "b": [0, np.nan]}, CLOUD)
    assert caught.value.__notes__ == ["This was at candidate 'b'."]

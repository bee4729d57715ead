import datetime
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray as xr
from labelled_samples import (
    CLOUD,
    POINTS,
    TABLES,
    table,
)
from oracles import count_of, least_count

import depthmodel as dm
from depthmodel import catalog

BY_COLUMN = pytest.mark.parametrize("kind", [kind for kind in TABLES if kind != "dataarray"])


def test_made_up_names_match_by_position():
    expected = least_count(CLOUD - POINTS[0])
    assert count_of(catalog.halfspace(pd.Series(POINTS[0]), pl.DataFrame(CLOUD))) == expected
    assert count_of(catalog.halfspace(pl.DataFrame(POINTS[:1])[:, ::-1], pl.DataFrame(CLOUD))) == expected


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda a: pa.chunked_array([a]), xr.DataArray])
def test_a_single_column_is_a_sample_in_one_dimension(column):
    depths = dm.evaluate(catalog.halfspace, column([0, 2, 3]), column([1, 2, 3, 4, 5]))
    assert list(depths) == [0, 2 / 5, 3 / 5]
    with pytest.raises(dm.InputError, match="missing.*row 1"):
        dm.data(column([1.0, None]))


@BY_COLUMN
@pytest.mark.parametrize(
    "odd, message",
    [
        ([datetime.date(2020, 1, 1)] * 3, "'odd'"),
        ([datetime.timedelta(1)] * 3, "'odd'"),
        (["1.5", "2", "<0.1"], r"'<0.1' at row 2, column 1 \('odd'\)"),
        (["1.5", "2", "3"], "'1.5'.*text"),
        ([1, None, 3], r"missing.*row 1, column 1 \('odd'\)"),
        ([True, False, None], r"missing.*row 2, column 1 \('odd'\)"),
    ],
)
def test_a_bad_column_is_named(kind, odd, message):
    with pytest.raises(dm.InputError, match=message):
        catalog.halfspace([0, 0], TABLES[kind]({"a": [1.0, 2.0, 3.0], "odd": odd}))


def test_categories_and_lazy_frames_are_refused():
    for frame in (
        pl.DataFrame({"odd": ["1", "2"]}, {"odd": pl.Categorical}),
        pa.table({"odd": pa.array([1, 2]).dictionary_encode()}),
    ):
        with pytest.raises(dm.InputError, match="'odd'"):
            dm.data(frame)
    lazy = table("polars", CLOUD).lazy()
    for candidates, cloud in ((POINTS, lazy), (lazy, CLOUD)):
        with pytest.raises(dm.InputError, match=r"lazy.*collect\(\)"):
            dm.evaluate(catalog.halfspace, candidates, cloud)


def test_a_null_fails_only_its_own_candidate():
    points = pl.DataFrame({"b": [40, None], "a": [0, 1]})
    with pytest.warns(dm.DepthWarning, match="candidate 1.*missing"):
        depths = dm.evaluate(catalog.halfspace, points, table("polars", CLOUD, "ab"), errors="warn")
    assert depths[0] == least_count((CLOUD - POINTS[0])[:, :2]) / 24 and np.isnan(depths[1])


@BY_COLUMN
@pytest.mark.parametrize("notion", [catalog.halfspace, lambda p, X: catalog.halfspace(p, X)])
def test_each_column_has_its_own_precision(kind, notion):
    steps = np.random.default_rng(0).integers(10, 16, (30, 2))
    expected = [least_count(steps - step) / 30 for step in steps]
    # The first column's ties need float32's error, and that error would swamp the second column.
    exact = steps / 10 + [0, 1.7e9]
    mixed = TABLES[kind]({"a": np.float32(exact[:, 0]), "b": exact[:, 1]})
    for points, cloud in ((exact, mixed), (mixed, exact), (mixed, mixed)):
        assert list(dm.evaluate(notion, points, cloud)) == expected


def test_plain_influences_keep_each_precision():
    steps = np.array([[1, 3], [-3, -9], [3, -1], [-9, 3], [7, 7], [-1, -1]])
    mixed = pd.DataFrame({"a": np.float32(steps[:, 0] / 10), "b": steps[:, 1] / 10})
    assert count_of(dm.Problem(dm.Depth(dm.inner(dm.Direction(2), mixed)))) == least_count(steps)


def test_orthogonal_regression_keeps_each_precision():
    x = np.arange(1, 9) / 10
    mixed = pd.DataFrame({"a": np.float32(x), "b": x[::-1] ** 2})
    assert catalog.orthogonal_regression([2, 1], mixed, 2 * x + x[::-1] ** 2).solve() == 1


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv, pyarrow.csv.read_csv])
def test_a_saved_index_warns_once(read):
    frame = read(io.BytesIO(pd.DataFrame(CLOUD[:, :2]).to_csv().encode()))
    for call in (
        lambda: catalog.halfspace(POINTS[0], frame),
        lambda: dm.evaluate(lambda p, X: catalog.halfspace(p, X), POINTS, frame),
        lambda: dm.evaluate(catalog.halfspace, frame, frame),
        lambda: dm.depth_test(catalog.halfspace, POINTS[0], frame, draws=3),
    ):
        with pytest.warns(dm.DepthWarning, match="saved row index") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


def test_labels_need_no_pandas():
    code = """
import sys
import depthmodel as dm
assert not {"pandas", "polars", "pyarrow", "xarray"} & set(sys.modules)
sys.modules["pandas"] = None
import polars as pl
frame = pl.DataFrame({"a": [0, 2, 0, 2, 1], "b": [5, 5, 7, 7, 6]})
print(dm.evaluate(dm.catalog.halfspace, frame.select("b", "a"), frame).max())
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "0.6\n"


def arrow_backed(column):
    return pa.table({"odd": column, "x": [1.0, 2.0]}).to_pandas(types_mapper=pd.ArrowDtype)


RECORDS = [{"a": 1.0, "b": 2.0}, {"a": 3.0, "b": 4.0}]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.DataFrame({"odd": RECORDS}),
        lambda: pl.Series("odd", RECORDS),
        lambda: pl.DataFrame({"odd": [b"1", b"2"], "x": [1, 2]}),
        lambda: pa.table({"odd": RECORDS}),
        lambda: pa.table({"odd": pa.array([10, 20]).dictionary_encode()}),
        lambda: arrow_backed(pa.array([10, 20]).dictionary_encode()),
        lambda: arrow_backed(RECORDS),
        lambda: arrow_backed(pa.array([1, 2], pa.time32("s"))),
        lambda: pd.DataFrame({"odd": pd.period_range("2020", periods=2, freq="D")}),
        lambda: pd.DataFrame({"odd": pd.interval_range(0, 2)}),
    ],
)
def test_a_column_of_an_unknown_type_is_refused_by_name(make):
    with pytest.raises(dm.InputError, match="Column 'odd' of X has type"):
        dm.data(make(), "X")


@pytest.mark.parametrize(
    "coarse", [pd.SparseDtype("float32", 0), pd.Float32Dtype(), pd.ArrowDtype(pa.float32())]
)
def test_other_storage_of_numbers_keeps_its_precision(coarse):
    steps = np.array([0, 1, 2, 3, 7])
    line = pd.DataFrame({"a": pd.Series(steps / 10, dtype="f4").astype(coarse), "b": steps})
    assert dm.data(line).value == pytest.approx(np.c_[steps / 10, steps])
    assert count_of(catalog.halfspace([0.2, 2], line)) == 3


def test_a_data_set_is_matched_by_its_column_names():
    stars = dm.datasets.stars()
    expected = catalog.halfspace([4.4, 5.0], stars.values).solve()
    assert catalog.halfspace(pd.Series({"log.light": 5.0, "log.Te": 4.4}), stars).solve() == expected > 0
    assert catalog.halfspace(pd.Series([4.4, 5.0]), stars).solve() == expected
    swapped = pd.DataFrame(stars.values[:, ::-1], columns=stars.columns[::-1])
    by_position = dm.evaluate(catalog.halfspace, stars.values, stars.values)
    assert np.array_equal(dm.evaluate(catalog.halfspace, stars, swapped), by_position)
    with pytest.raises(dm.InputError, match="mass"):
        catalog.halfspace(pd.Series({"log.light": 5.0, "mass": 4.4}), stars)


def test_pytorch_tensors_are_read_at_their_own_precision():
    torch = pytest.importorskip("torch")
    line = torch.tensor([[0.1, 1], [0.2, 2], [0.3, 3], [0.7, 7], [1.1, 11]], dtype=torch.float64)
    assert count_of(catalog.halfspace(line.clone().requires_grad_()[2], line.to_sparse())) == 3
    assert count_of(catalog.halfspace([0.3, 3], list(line.clone().requires_grad_()))) == 3
    assert np.abs(dm.data(line.bfloat16()).value - line.numpy()).max() > 1e-4
    assert (np.abs(dm.data(line.bfloat16()).value - line.numpy()) <= dm.data(line.bfloat16()).error).all()
    with pytest.raises(dm.InputError, match="cannot be read"):
        dm.data(line.to("meta"))

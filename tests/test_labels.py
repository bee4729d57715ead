"""Frames of every library, and their labels wherever data enters."""

import datetime
import io
import subprocess
import sys

import autograd.numpy as anp
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray as xr
from oracles import count_of, least_count
from pymanopt.manifolds import Euclidean, FixedRankEmbedded, Product, Sphere

import depthmodel as dm
from depthmodel import catalog

RNG = np.random.default_rng(11)
CLOUD = RNG.integers(-9, 10, (24, 3)) + [0, 40, 90]
POINTS = np.array([[0, 40, 90], [1, 38, 91], [-3, 42, 88]])
NAMES, ROWS, SHUFFLE = ["a", "b", "c"], [f"r{i}" for i in range(24)], RNG.permutation(24)
WEIGHTS = np.arange(24.0) ** 2 + 1
SPHERE = (CLOUD - [0, 36, 80]) / np.linalg.norm(CLOUD - [0, 36, 80], axis=1, keepdims=True)
MU = SPHERE.mean(axis=0) / np.linalg.norm(SPHERE.mean(axis=0))

# Each builds a table from a dict of columns.
TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "dataset": lambda columns: xr.Dataset({name: ("row", np.array(c)) for name, c in columns.items()}),
    "dataarray": lambda columns: xr.DataArray(
        np.column_stack(list(columns.values())), {"column": list(columns)}, ["row", "column"]
    ),
}
EVERY_TABLE = pytest.mark.parametrize("kind", TABLES)
BY_COLUMN = pytest.mark.parametrize("kind", [kind for kind in TABLES if kind != "dataarray"])


def table(kind, values, order="abc"):
    return TABLES[kind]({name: np.atleast_2d(values)[:, NAMES.index(name)] for name in order})


def series(values, order="abc"):
    return pd.Series(values, NAMES)[list(order)]


def shuffled(values):
    return pd.Series(values, ROWS).iloc[SHUFFLE]


@EVERY_TABLE
@pytest.mark.parametrize("ours, theirs", [("ab", "ba"), ("abc", "cab")])
def test_rows_are_candidates_and_names_are_matched(kind, ours, theirs):
    expected = [least_count((CLOUD - point)[:, : len(ours)]) / 24 for point in POINTS]
    cloud, points = table(kind, CLOUD, ours), table(kind, POINTS, theirs)
    assert list(dm.evaluate(catalog.halfspace, points, cloud)) == expected and min(expected) > 0
    assert list(dm.evaluate(lambda p, X: catalog.halfspace(p, X), points, cloud)) == expected
    assert list(dm.evaluate(catalog.halfspace, dm.data(points), cloud)) == expected
    singles = [table(kind, point, theirs) for point in POINTS]
    assert list(dm.evaluate(catalog.halfspace, singles, cloud)) == expected
    assert catalog.halfspace(series(POINTS[1], theirs), cloud).solve() == expected[1]
    assert dm.composite_depth(catalog.halfspace, points, cloud).depth == max(expected)
    assert "Deepest" in str(dm.composite_depth(catalog.halfspace, dm.NullSet(points), cloud))
    with pytest.raises(dm.InputError, match="labels.*'z'"):
        catalog.halfspace(series(POINTS[0], theirs).rename({"a": "z"}), cloud)


def test_made_up_names_match_by_position():
    expected = least_count(CLOUD - POINTS[0])
    assert count_of(catalog.halfspace(pd.Series(POINTS[0]), pl.DataFrame(CLOUD))) == expected
    assert count_of(catalog.halfspace(pl.DataFrame(POINTS[:1])[:, ::-1], pl.DataFrame(CLOUD))) == expected


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda a: pa.chunked_array([a]), xr.DataArray])
def test_one_column(column):
    depths = dm.evaluate(catalog.halfspace, column([0, 2, 3]), column([1, 2, 3, 4, 5]))
    assert list(depths) == [0, 2 / 5, 3 / 5]
    with pytest.raises(dm.InputError, match="missing.*row 1"):
        dm.data(column([1.0, None]))


def test_xarray_keeps_the_names_of_candidates():
    points = table("dataarray", POINTS).assign_coords(row=["x", "y", "z"])
    assert dm.evaluate(catalog.halfspace, points, CLOUD).sel(row="y") == least_count(CLOUD - POINTS[1]) / 24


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


def squared(m, x):
    return anp.sum(np.array([1, 2, 3]) * (m - x) ** 2)


def test_rows_reach_automatic_influences():
    frame, v = pd.DataFrame(CLOUD, ROWS), dm.Direction(3)
    expected = count_of(catalog.halfspace(POINTS[0], CLOUD, weights=WEIGHTS))
    margin = dm.influences(squared, v, frame, at=POINTS[0])
    assert count_of(dm.Problem(dm.Depth(margin, weights=shuffled(WEIGHTS)))) == expected
    # The first array has no labels, so the other two must be matched to each other.
    margin = dm.influences(
        lambda m, _, x, w: squared(m, x + w),
        v,
        WEIGHTS,
        frame.sub(WEIGHTS, axis=0),
        shuffled(WEIGHTS),
        at=POINTS[0],
    )
    assert count_of(dm.Problem(dm.Depth(margin))) == least_count(CLOUD - POINTS[0])


@EVERY_TABLE
def test_a_loss_gets_the_point_in_the_order_of_the_columns(kind):
    for point in (series(POINTS[1], "cab"), table(kind, POINTS[1], "cab")):
        v = dm.Direction(3)
        problem = dm.Problem(dm.Depth(dm.influences(squared, v, table(kind, CLOUD), at=point)))
        assert count_of(problem) == least_count(CLOUD - POINTS[1])
        gradients = 2 * np.array([1, 2, 3]) * (POINTS[1] - CLOUD)
        assert problem.result.margins == pytest.approx(gradients[:, [2, 0, 1]] @ v.value, abs=1e-9)


def test_names_that_only_partly_match_are_pointed_out():
    point = pd.Series([0, 1, 2], ["intercept", "b", "a"])
    with pytest.warns(dm.DepthWarning, match="different orders"):
        dm.influences(lambda m, x: m[0] + x @ m[1:], dm.Direction(3), table("pandas", CLOUD, "ab"), at=point)


def test_curvatures_carry_their_labels():
    def loss(m, x):
        return x[0] * m[0] ** 2 + x[1] * m[1] ** 2 + x[2] * m[2] ** 2

    frame, u = pd.DataFrame(CLOUD, ROWS, NAMES), np.array([1.0, 0, 0])
    v = dm.Direction(3)
    automatic = dm.curvature(loss, v, frame, at=series(POINTS[0], "cab"))
    # The direction now has the order c, a, b, whatever comes later.
    stack = xr.DataArray(2 * CLOUD[:, :, None] * np.eye(3), {"row": ROWS, "i": NAMES}, ["row", "i", "j"])
    for curvature in (automatic, dm.curvature(loss, v, frame, at=series(POINTS[0])), dm.quadratic(v, stack)):
        values = curvature.function(u)
        assert list(values.labels[0]) == ROWS and values.value == pytest.approx(2 * CLOUD[:, 2])


def test_a_manifold_keeps_the_labels_of_its_point():
    def labels(manifold, at):
        points = [space.labelled_point for space in dm.Direction(manifold, at=at).tangent_spaces]
        return [p and [None if names is None else list(names) for names in p.labels] for p in points]

    assert labels(Sphere(3), table("polars", MU, "cab")) == [[list("cab")]]
    assert labels(Product([Sphere(3), Euclidean(3, 1)]), [MU, series(MU)]) == [None, [NAMES, None]]
    triple = pd.DataFrame(MU, NAMES), np.ones(1), np.eye(1, 2)
    assert labels(FixedRankEmbedded(3, 2, 1), triple) == [[NAMES, None]]


def test_whole_numbers_index_and_still_act_as_floats():
    B, labels, counts = RNG.normal(size=(2, 3)), np.arange(24) % 3, CLOUD[:, 1:] * 10**5

    def margins(loss, *arrays):
        V = dm.Direction((2, 3))
        return dm.influences(loss, V, *arrays, at=B).summands[0].summand.factors[0].content.value

    expected = (counts**4.0 + 1 / counts)[:, :, None] * np.eye(3)[labels][:, None, :]
    for given in (labels + 1, labels + 1.0, pl.Series(labels + 1)):
        found = margins(lambda B, x, label: ((x**4 + x**-1) @ B)[label - 1], counts, given)
        assert found == pytest.approx(expected)
    mask = np.eye(3, dtype=bool)[labels]
    assert margins(lambda B, keep: anp.sum(B[0][keep]), mask)[:, 0] == pytest.approx(1.0 * mask)
    with pytest.raises(dm.InputError, match="whole numbers"):
        margins(lambda B, label: B[0, label], labels + 0.5)


def test_the_responses_labels_serve_a_design_without_any():
    X, y = CLOUD[:, :2] - [0, 40], 1.0 * (CLOUD[:, 2] > 90)
    options = {"loss": "logistic", "slack": "max"}
    expected = catalog.sparse_regression([0.3, 0], X, y, weights=WEIGHTS, **options).solve()
    labelled = catalog.sparse_regression(
        [0.3, 0], X, pd.Series(y, ROWS), weights=shuffled(WEIGHTS), **options
    )
    assert labelled.solve() == expected


@EVERY_TABLE
def test_compare(kind):
    def depths(fit, cloud, notion=catalog.halfspace):
        return dm.compare({"fit": fit}, notion, cloud, splits=3).depths.tolist()

    expected = depths(lambda X: X.mean(axis=0), CLOUD)
    assert depths(lambda X: X.mean(axis=0), table(kind, CLOUD)) == expected
    assert depths(lambda X: series(dm.data(X).value.mean(axis=0), "cab"), table(kind, CLOUD)) == expected
    with pytest.raises(dm.InputError, match="labels"):
        depths(lambda X: pd.Series(POINTS[0], list("xyz")), table(kind, CLOUD))


def test_compare_keeps_rows_and_precisions():
    def depths(cloud, **options):
        fitters = {"fixed": lambda X: [0.3, 0.4]}
        return dm.compare(fitters, catalog.halfspace, cloud, splits=3, **options).depths.tolist()

    cloud = np.random.default_rng(0).integers(2, 6, (24, 2)) / 10
    assert depths(np.float32(cloud)) == depths(dm.data(cloud + 1e-7, atol=1e-6)) == depths(cloud)
    labelled = xr.DataArray(cloud, {"row": ROWS}, ["row", "column"])
    for source in (labelled, dm.data(labelled)):
        assert depths(source, weights=shuffled(WEIGHTS)) == depths(cloud, weights=WEIGHTS)


@EVERY_TABLE
def test_the_start_of_a_search(kind):
    options = {"effort": "fast", "progress": False}
    cloud, start = table(kind, CLOUD, "ab"), table(kind, POINTS[2], "ba")
    expected = dm.deepest(catalog.halfspace, POINTS[2, :2], CLOUD[:, :2], **options)
    assert list(dm.deepest(catalog.halfspace, start, cloud, **options).estimate) == list(expected.estimate)

    def own(point, X):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), dm.data(X) - point)))

    found = dm.deepest(own, start, cloud, **options)
    assert found.start_depth == expected.start_depth < found.depth == own(found.estimate, cloud).solve()
    x = cp.Variable(2)
    null = dm.NullSet(x, [x[0] <= 0])
    found = dm.composite_depth(catalog.halfspace, null, cloud, start=start, **options)
    assert found.start_depth == expected.start_depth


def test_the_start_on_a_manifold():
    options = {"loss": lambda m, z: -anp.dot(m, z), "manifold": Sphere(3)}
    found = dm.deepest(
        catalog.riemannian, series(MU, "cab"), table("pandas", SPHERE), effort="fast", **options
    )
    assert found.start_depth == catalog.von_mises_fisher(MU, SPHERE).solve()
    assert found.depth == catalog.von_mises_fisher(found.estimate, SPHERE).solve()


def test_plots_match_labels():
    def drawn(ax, index):
        plt.close(ax.figure)
        return np.array(ax.collections[index].get_offsets()).tolist()

    def globe(Z, centre):
        return drawn(dm.plot.sphere(catalog.von_mises_fisher, Z, centre=centre, resolution=2), -1)

    assert globe(table("polars", SPHERE), series(MU, "cab")) == globe(SPHERE, MU)
    depths, groups = pd.Series(WEIGHTS, ROWS), shuffled(np.where(WEIGHTS > 1, "rest", "first"))
    for given in (groups, groups.to_dict(), groups.to_xarray(), pa.array(groups[ROWS].tolist())):
        assert drawn(dm.plot.depth_depth(WEIGHTS, depths, groups=given), 0) == [[1, 1]]
    frame = pd.DataFrame(CLOUD[:, :2], ROWS)
    problem = catalog.halfspace([0, 40], frame)
    problem.solve()
    assert (
        drawn(dm.plot.witness(problem, frame.iloc[SHUFFLE]), 1) == CLOUD[problem.result.counted, :2].tolist()
    )


def test_groups_and_their_weights_are_matched_by_name(rng):
    X, y, beta = pd.DataFrame(rng.normal(size=(30, 3)), columns=list("abc")), rng.normal(size=30), [0.5, 0, 0]

    def depth(groups, weights):
        penalty = dm.penalties.GroupLasso(3, groups, weights)
        return dm.catalog.penalized_regression(beta, X, y, penalty, phi="sigmoid").solve(effort="fast")

    groups, expected = pd.Series({"c": "late", "a": "early", "b": "late"}), depth([0, 1, 1], [1, 4])
    assert depth(groups, [4, 1]) == depth(groups, pd.Series({"early": 1, "late": 4})) == expected
    assert depth(pd.Series([0, 1, 1]), [1, 4]) == expected != depth(list(groups), [4, 1])


def test_the_scikit_learn_estimator_matches_rows(rng):
    from depthmodel.sklearn import DeepestRegressor

    X = pd.DataFrame({"x": rng.normal(size=20)})
    y = 2 * X["x"] + 1
    assert DeepestRegressor(effort="fast").fit(X, y.sort_values()).coef_ == pytest.approx([2])

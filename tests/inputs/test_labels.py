"""Frames of every library, and their labels wherever data enters."""

import autograd.numpy as anp
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray as xr
from labelled_samples import (
    CLOUD,
    EVERY_TABLE,
    MU,
    POINTS,
    ROWS,
    SHUFFLE,
    SPHERE,
    WEIGHTS,
    series,
    shuffled,
    table,
)
from oracles import least_count
from pymanopt.manifolds import Sphere

import depthmodel as dm
from depthmodel import catalog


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


def test_xarray_keeps_the_names_of_candidates():
    points = table("dataarray", POINTS).assign_coords(row=["x", "y", "z"])
    assert dm.evaluate(catalog.halfspace, points, CLOUD).sel(row="y") == least_count(CLOUD - POINTS[1]) / 24


def test_the_responses_labels_serve_a_design_without_any():
    X, y = CLOUD[:, :2] - [0, 40], 1.0 * (CLOUD[:, 2] > 90)
    options = {"loss": "logistic", "slack": "max"}
    expected = catalog.sparse_regression([0.3, 0], X, y, weights=WEIGHTS, **options).solve()
    labelled = catalog.sparse_regression(
        [0.3, 0], X, pd.Series(y, ROWS), weights=shuffled(WEIGHTS), **options
    )
    assert labelled.solve() == expected


@EVERY_TABLE
def test_compare_matches_the_labels_of_fits_and_frames(kind):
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
def test_the_start_of_a_search_is_matched_by_name(kind):
    options = {"effort": "fast", "progress": False}
    cloud, start = table(kind, CLOUD, "ab"), table(kind, POINTS[2], "ba")
    expected = dm.deepest(catalog.halfspace, POINTS[2, :2], CLOUD[:, :2], **options)
    assert list(dm.deepest(catalog.halfspace, start, cloud, **options).estimate) == list(expected.estimate)

    def notion(point, X):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(2), dm.data(X) - point)))

    found = dm.deepest(notion, start, cloud, **options)
    assert found.start_depth == expected.start_depth < found.depth == notion(found.estimate, cloud).solve()
    x = cp.Variable(2)
    null = dm.NullSet(x, [x[0] <= 0])
    found = dm.composite_depth(catalog.halfspace, null, cloud, start=start, **options)
    assert found.start_depth == expected.start_depth


def test_a_start_on_a_manifold_is_matched_by_name():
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

import autograd.numpy as anp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from labelled_samples import (
    CLOUD,
    EVERY_TABLE,
    MU,
    NAMES,
    POINTS,
    RNG,
    ROWS,
    WEIGHTS,
    series,
    shuffled,
    table,
)
from oracles import count_of, least_count
from pymanopt.manifolds import Euclidean, FixedRankEmbedded, Product, Sphere

import depthmodel as dm
from depthmodel import catalog


def squared(m, x):
    return anp.sum(np.array([1, 2, 3]) * (m - x) ** 2)


def test_automatic_influences_match_labelled_rows_by_name():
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

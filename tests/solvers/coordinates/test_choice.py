import tracemalloc

import numpy as np
import pytest
from oracles import count_of

import depthmodel as dm


def test_a_rare_row_is_not_lost_in_a_large_sample(rng):
    cloud = np.c_[-rng.random(20_000), np.zeros((20_000, 2))]
    cloud[12_345] = [1, 1, 0]
    assert count_of(dm.catalog.halfspace([0, 0, 0], cloud)) == 0


def test_outer_products_stay_factored(rng):
    X, Y = rng.normal(size=(2, 1500, 40))
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction((40, 40)), dm.outer(X, Y + 0.1 * X))))
    tracemalloc.start()
    with pytest.warns(dm.DepthWarning, match="linearly independent"):
        problem.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 40 * 40 * 8 / 2
    assert (np.einsum("ip,pm,im->i", X, problem.directions[0].value, Y + 0.1 * X) < 0).all()


def test_the_factored_search_is_as_good_as_the_written_out_one(rng):
    X, Y = rng.normal(size=(2, 4200, 16)) * np.geomspace(0.01, 100, 16)
    V = dm.Direction((16, 16))
    factored, written = (
        dm.Problem(dm.Depth(dm.inner(V, T))) for T in (dm.outer(X, Y), X[:, :, None] * Y[:, None])
    )
    assert "factored" in str(factored.compile()) and "factored" not in str(written.compile())
    assert count_of(factored, effort="fast") == pytest.approx(count_of(written, effort="fast"), rel=0.05)

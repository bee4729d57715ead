import numpy as np
import pytest
from catalog_samples import FRAME, X, Z, y
from oracles import count_of, exact, least_count

from depthmodel import catalog


@pytest.mark.parametrize("rank", [1, 2])
def test_a_subspace_and_its_complement_have_one_depth_without_intercepts(rank):
    candidate = (None, FRAME[:, :rank])
    assert (
        catalog.principal_component(candidate, X).solve()
        == catalog.orthogonal_complement(candidate, X).solve()
        > 0
    )


def test_null_directions_are_removed(rng):
    frame = np.linalg.qr(rng.normal(size=(4, 2))).Q
    assert "3 without influence" in str(
        catalog.principal_component((np.zeros(4), frame), rng.normal(size=(50, 4))).compile()
    )


def test_orthogonal_regression_equals_a_count_in_slope_and_intercept():
    x, slope, intercept = X[:, 0], 0.9, 0.1
    residuals = y - slope * x - intercept
    expected = least_count(exact(np.c_[residuals, residuals * (x + slope * y)]))
    assert count_of(catalog.orthogonal_regression(slope, x, y, intercept=intercept)) == expected


@pytest.mark.parametrize("combine", ["product", "sum"])
def test_order_two_tells_a_minimum_from_a_maximum(combine, rng):
    mean = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
    assert catalog.von_mises_fisher(mean, Z).solve() == catalog.von_mises_fisher(-mean, Z).solve()
    near, far = (catalog.von_mises_fisher(sign * mean, Z, 2, combine=combine).solve() for sign in (1, -1))
    assert near > 0.3 and far < 0.05
    cloud = rng.normal(size=(300, 3)) * [6, 1, 0.2]
    leading, trailing = (None, np.eye(3)[:, :1]), (None, np.eye(3)[:, 2:])
    assert catalog.principal_component(trailing, cloud).solve() > 0.35
    first, last = (
        catalog.principal_component(c, cloud, 2, combine=combine).solve() for c in (leading, trailing)
    )
    assert first > 0.3 and last < 0.05

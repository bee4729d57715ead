import numpy as np
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel.solvers.proofs.shared_circles import least_counts


def tied_rows(rng, size):
    """Small whole rows, among which are zeros, repeats, opposites and many on one plane."""
    return np.vstack([np.eye(size, dtype=int), rng.integers(-2, 3, (rng.integers(2, 14), size))])


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("unit", [1, 0.1, np.array([1e-9, 7e8, 0.3])])
def test_bounds_for_signed_rows_agree_with_rational_arithmetic(rng, size, unit):
    for _ in range(12):
        rows = tied_rows(rng, size)
        signs, scaled = rng.integers(-1, 2, (6, len(rows))), rows * np.resize(unit, size)
        bounds, witnesses = least_counts(dm.data(scaled), signs, None)
        assert bounds.tolist() == [least_count(rows * row_signs[:, None]) for row_signs in signs]
        assert ((witnesses @ scaled.T * signs >= 0).sum(axis=2).min(axis=0) == bounds).all()


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("unit", [1, 0.1, np.array([1e-9, 7e8, 0.3])])
def test_bounds_under_an_inequality_agree_with_rational_arithmetic(rng, size, unit):
    for _ in range(12):
        rows = tied_rows(rng, size)
        normals = np.vstack([rows[-3:], -rows[:1], rng.integers(-3, 4, (3, size))])
        normals, units = normals[normals.any(axis=1)], np.resize(unit, size)
        bounds, witnesses = least_counts(dm.data(rows * units), None, dm.data(normals * units))
        assert bounds.tolist() == [least_count(rows, walls=[-normal]) for normal in normals]
        assert (np.vecdot(witnesses, normals * units) > 0).all()
        assert ((witnesses @ (rows * units).T >= 0).sum(axis=2).min(axis=0) == bounds).all()


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 0, 1], [0, 1, 1], [1, 1, 2], [2, -1, 1]],
        [[1e20, 1, 0], [-1e20, 1, 0], [1, 1, 1], [1, -1, 2], [2, 1, -1]],
    ],
    ids=["flat", "hidden entries"],
)
def test_rows_that_angles_cannot_resolve_get_no_bound(rows):
    assert np.isnan(least_counts(dm.data(rows), np.ones((1, len(rows))), None)[0]).all()

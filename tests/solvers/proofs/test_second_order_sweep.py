"""Order 2: by the sweep on a circle, and beyond it by a search or with the curvatures as weights."""

import numpy as np
import pytest
from oracles import count_of, sphere_grid

import depthmodel as dm


@pytest.mark.parametrize("combine", ["product", "sum"])
@pytest.mark.parametrize(("dimension", "method"), [(2, "exact"), (2, "alternating"), (3, "alternating")])
def test_order_two_agrees_with_a_grid_of_directions(dimension, method, combine, rng):
    rows, hessians = rng.normal(size=(20, dimension)).round(2), rng.normal(size=(20, dimension, dimension))
    rows[0], hessians[1], weights = 0, 0, rng.integers(1, 3, 20)
    v, U = dm.Direction(dimension), sphere_grid(dimension, 200_000)
    first = np.heaviside(U @ rows.T, 0.5)
    second = np.einsum("kj,ijl,kl->ki", U, hessians, U, optimize=True) >= 0
    counts = (first @ weights) * (second @ weights) if combine == "product" else (first * second) @ weights
    depth = dm.Depth(dm.inner(v, rows), curvature=dm.quadratic(v, hessians), combine=combine, weights=weights)
    count = count_of(dm.Problem(depth), method=method)
    assert count == counts.min() if method == "exact" else count == pytest.approx(counts.min(), rel=0.05)


@pytest.mark.parametrize("combine", ["product", "sum"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_order_two_is_proven_without_a_search(dimension, combine, unaided):
    """On a circle any curvature will do, and beyond it one that keeps its sign."""
    grid, rng = sphere_grid(dimension, 100_000), np.random.default_rng(1)
    for _ in range(5):
        rows, hessians = rng.normal(size=(12, dimension)), rng.normal(size=(12, dimension, dimension))
        if dimension == 3:
            hessians = hessians @ hessians.swapaxes(1, 2) * rng.choice([1, 1, 1, -1], (12, 1, 1))
        first, second = (
            grid @ rows.T > 0,
            np.einsum("kj,ijl,kl->ki", grid, hessians, grid, optimize=True) >= 0,
        )
        counts = (
            first.sum(axis=1) * second.sum(axis=1) if combine == "product" else (first & second).sum(axis=1)
        )
        v = dm.Direction(dimension)
        depth = dm.Depth(dm.inner(v, rows), curvature=dm.quadratic(v, hessians), combine=combine)
        assert count_of(dm.Problem(depth), method="exact") == counts.min()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("has_influence", [False, True])
def test_a_curvature_in_mixed_units_can_still_be_negative(unit, has_influence):
    rows, scale, v = np.array([[1.0, 1], [-1, -1], [2, -1], [-2, 1]]), np.array([unit, 1]), dm.Direction(2)
    rows = rows * ([1, 1] if has_influence else [unit, 0])
    hessians = np.array([np.diag([1.0, -1] * scale**2)] * 4)
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, rows), curvature=dm.quadratic(v, hessians)))) == 0

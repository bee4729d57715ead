"""Columns with entries of two very different sizes, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from oracles import count_of, least_count

import depthmodel as dm

stored = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["outliers", "rounded zero"])
def test_a_column_of_two_sizes_is_proven(kind, seed):
    rng = np.random.default_rng(seed)
    cloud, point, is_large = rng.normal(size=(22, 3)), np.zeros(3), np.arange(22) < 8
    if kind == "outliers":
        cloud[is_large, 0] *= 1e25
    else:
        cloud[~is_large, 0], point[0] = 0, 5e-17
    truth = least_count(stored(cloud) - stored(point))
    assert count_of(dm.catalog.halfspace(point, cloud), method="exact") == truth

"""Whitening, of one sample and of a stack."""

import numpy as np
import pytest

from depthmodel.utilities.whitening import whitener


def test_each_sample_of_a_stack_is_whitened_as_it_is_alone(rng):
    stack = rng.standard_t(2, (5, 200, 4)) @ (rng.normal(size=(5, 4, 4)) * np.geomspace(1, 1e6, 4))
    stack[0] = rng.normal(size=(200, 4))
    for rows, matrix in zip(stack, whitener(stack)):
        assert matrix == pytest.approx(whitener(rows))
        white = rows @ matrix.T
        spreads = np.linalg.svdvals(white / np.linalg.norm(white, axis=1)[:, None])
        assert spreads.min() > 0.7 * spreads.max()

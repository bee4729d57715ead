"""Small whole influences for the tests of the language."""

import numpy as np

import depthmodel as dm

T = np.random.default_rng(1).integers(-9, 10, size=(18, 3))
R = np.random.default_rng(2).integers(-4, 5, size=(18, 2))


def plain(margin, constraints=(), **options):
    return dm.Problem(dm.Depth(margin, **options), constraints)

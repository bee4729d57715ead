import numpy as np
from catalog_samples import BETA, X, y

from depthmodel import catalog


def test_an_intercept_is_a_column_of_ones():
    assert (
        catalog.regression(BETA, X, y, intercept=0.3).solve()
        == catalog.regression([*BETA, 0.3], np.c_[X, np.ones(60)], y).solve()
    )

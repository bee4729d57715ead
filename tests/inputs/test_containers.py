from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import count_of
from whole_samples import BETA, CLOUD, HALFSPACE, POINT, REGRESSION, RNG, X, y

import depthmodel as dm
from depthmodel import catalog

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


class ArrayLike:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return np.array(self.array, dtype=dtype)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "uint8": np.uint8,
    "float32": np.float32,
    "float16": np.float16,
    "masked": np.ma.masked_array,
    "matrix": lambda a: a.view(np.matrix),
    "sparse": lambda a: scipy.sparse.csc_matrix(np.atleast_2d(a)),
    "frame": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "decimal": np.vectorize(Decimal, otypes=[object]),
    "foreign": ArrayLike,
    "read-only": lambda a: np.broadcast_to(a.astype(float), a.shape),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_depth(name):
    form = CONTAINERS[name]
    assert count_of(catalog.halfspace(form(POINT), form(CLOUD))) == HALFSPACE > 0
    assert count_of(catalog.regression(form(BETA), form(X), form(y))) == REGRESSION > 0
    assert (
        catalog.sparse_regression(form(BETA), form(X), form(y)).solve()
        == catalog.sparse_regression(BETA, X, y).solve()
    )
    v = dm.Direction(3)
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, form(CLOUD)) - dm.inner(v, POINT)))) == HALFSPACE


def test_scalars_and_one_dimensional_samples_are_accepted():
    assert catalog.halfspace(2, [1, 2, 3, 4, 5]).solve() == 2 / 5
    assert catalog.halfspace(True, np.array([True, False, True])).solve() == 2 / 3
    assert catalog.regression(2, [1, 2, 3], [1, 5, 6]).solve() == 2 / 3
    assert list(dm.evaluate(catalog.halfspace, [0, 1, 3], [1, 2, 3, 4, 5])) == [0, 1 / 5, 3 / 5]


def test_labels_are_matched_by_name():
    names, rows, shuffle = list("abc"), [f"r{i}" for i in range(26)], RNG.permutation(26)
    design, beta = pd.DataFrame(X, rows, names), pd.Series(BETA, names).iloc[[2, 0, 1]]
    response, weights = pd.Series(y, rows).iloc[shuffle], pd.Series(np.arange(26), rows).iloc[::-1]
    problem = catalog.sparse_regression(beta, design, response, slack="max", weights=weights)
    assert (
        problem.solve() == catalog.sparse_regression(BETA, X, y, slack="max", weights=np.arange(26)).solve()
    )
    assert problem.result.details["support"] == ["a", "b"]
    v, residuals = dm.Direction(3), pd.Series(X @ BETA - y, rows).iloc[shuffle]
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, dm.outer(design, residuals))))) == REGRESSION
    margin = dm.inner(v, pd.DataFrame(CLOUD, columns=names)) - dm.inner(v, pd.Series(POINT, names).iloc[::-1])
    assert count_of(dm.Problem(dm.Depth(margin))) == HALFSPACE
    with pytest.raises(dm.InputError, match="labels.*'z'"):
        catalog.regression(beta.rename({"a": "z"}), design, response)
    with pytest.raises(dm.InputError, match="labels"):
        catalog.regression(beta, design, response.reset_index(drop=True))

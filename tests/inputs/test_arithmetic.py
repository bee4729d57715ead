"""The arithmetic of `dm.data`: NumPy's values, with labels and a bound that holds."""

import pickle
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.special

import depthmodel as dm

VALUES = np.random.default_rng(5).uniform(0.2, 0.8, (6, 3))
FRAME = pd.DataFrame(VALUES, list("uvwxyz"), list("abc"))
UFUNCS = "exp expm1 log log1p log10 sqrt cbrt square reciprocal sin cos tan tanh cosh arcsin arccos arctan"
OPERATIONS = {
    **{name: getattr(np, name) for name in UFUNCS.split()},
    **{name: getattr(np, name) for name in ["sum", "mean", "max", "min", "prod", "var", "std", "cumsum"]},
    "expit": scipy.special.expit,
    "steps": lambda x: np.floor(20 * x) + np.sign(x - 0.5),
    "square across zero": lambda x: (x - x[0] + 0.001) ** 2,
    "cube": lambda x: (x - 1) ** 3,
    "inverse power": lambda x: (-x) ** -2,
    "root": lambda x: x**0.3,
    "exponent": lambda x: 2**x + x**x,
    "quotients": lambda x: 1 / x + VALUES / x,
    "abs": lambda x: +abs(x - 0.5),
    "maximum": lambda x: np.maximum(x, 0.5) + np.minimum(VALUES[::-1], x),
    "clip": lambda x: np.clip(x, 0.4, np.inf) + x.clip(max=0.6),
    "two arguments": lambda x: np.hypot(x, 1) + np.logaddexp(0, x),
    "by axis": lambda x: x.sum(axis=1, keepdims=True) * x.mean(0) / x.std(axis=0, ddof=1),
    "reduce": lambda x: np.add.reduce(x),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_value_is_numpys_and_the_bound_holds(name, rng):
    operation = OPERATIONS[name]
    tight = operation(dm.data(VALUES))
    assert tight.value == pytest.approx(operation(VALUES), rel=1e-13) and tight.error.max() < 1e-11
    blurred = dm.data(VALUES, rtol=1e-3, atol=2e-3)
    result = operation(blurred)
    for signs in [1, -1, *rng.choice([-1, 1], (50, *VALUES.shape))]:
        assert (np.abs(operation(VALUES + signs * blurred.error) - result.value) <= result.error).all()


def test_a_long_sum_has_a_tight_bound_that_holds(rng):
    values = 1.7e9 + rng.random((20_000, 2))
    total = dm.data(values, rtol=0).sum(axis=0)
    missed = abs(Fraction(total.value[0]) - sum(map(Fraction, values[:, 0])))
    assert 0 < missed <= total.error[0] < 1e-13 * total.value[0]


def test_ties_survive():
    x = dm.data([0.1, 0.2, 0.3])
    assert (x - x.mean()).value[1] == 0 == np.log(x[2] / (x[0] + x[1])).value
    assert (x[0] + x[1] == 0.3) and not x[0] + x[1] > 0.3 and list(x < np.inf) == [True] * 3
    assert list(x >= 0.2) == list(np.full(3, 0.2) <= x) == [False, True, True]


def test_labels_are_carried_and_matched():
    tracked, reverse = dm.data(FRAME), FRAME.iloc[::-1, ::-1]
    assert np.maximum(tracked, 2 * reverse).value == pytest.approx(2 * VALUES)
    assert (tracked**reverse).value == pytest.approx(VALUES**VALUES) and (tracked == reverse).all()
    assert (reverse / np.exp(tracked)).T["u"]["a"] == VALUES[0, 0] / np.exp(VALUES[0, 0])
    assert (reverse - np.mean(tracked, axis=0))["a"].value == pytest.approx(reverse.a - FRAME.a.mean())
    assert tracked.sum(axis=1).labels[0].equals(FRAME.index)


@pytest.mark.parametrize(
    "key, expected",
    [
        (0, "c"),
        (np.s_[1:], "-c"),
        (np.s_[:, 0], "r"),
        (np.s_[..., None], "rc-"),
        (np.s_[:, None, :], "r-c"),
        (np.s_[:, [0, 1]], "r-"),
        ([5, 0], "-c"),
        (VALUES > 0.5, "-"),
        (np.s_[[0, 1], [0, 1]], "-"),
        (np.s_[:, [[0], [1]]], "r--"),
    ],
)
def test_an_axis_that_is_taken_whole_keeps_its_labels(key, expected):
    letters = {None: "-", "u": "r", "a": "c"}
    assert "".join(letters[None if n is None else n[0]] for n in dm.data(FRAME)[key].labels) == expected


def test_it_mixes_with_other_libraries():
    tracked, s = dm.data(VALUES), cp.Variable((6, 3))
    s.value = VALUES
    for other in (VALUES, np.ma.masked_array(VALUES), FRAME, VALUES.tolist()):
        assert isinstance(other + tracked, dm.Data) and isinstance(other * tracked, dm.Data)
    for expression in (tracked + s, s + tracked, 3 * s - tracked, tracked * 3 - s):
        assert expression.value == pytest.approx(2 * VALUES)
    mean = np.mean(tracked)
    assert float(mean) == VALUES.mean() and mean == pytest.approx(VALUES.mean())
    assert f"{mean:.3f} {round(mean, 2)}" == f"{VALUES.mean():.3f} {VALUES.mean():.2f}"
    assert np.mean(tracked, axis=0).tolist() == VALUES.mean(axis=0).tolist()
    assert np.array_equal(np.arctan2(tracked, 1), np.arctan2(VALUES, 1))
    assert tracked in {tracked} and tracked not in [None, "text"]
    assert np.array_equal(pickle.loads(pickle.dumps(tracked)), VALUES)


def test_leaving_the_domain_is_refused():
    with pytest.raises(dm.InputError, match="log of x.*row 1"):
        np.log(dm.data([1, -1], "x"))
    with pytest.raises(dm.InputError, match="divided by zero"):
        1 / dm.data([1e-9], atol=1e-8)


@pytest.mark.parametrize("shapes", [((5, 1, 3), (5, 3, 1)), ((2, 3), (5, 3, 4)), ((3,), (5, 3, 2))])
def test_products_of_stacked_matrices_agree_with_numpy(shapes, rng):
    left, right = (rng.normal(size=shape) for shape in shapes)
    product = dm.data(left) @ dm.data(right)
    assert product.value == pytest.approx(left @ right) and len(product.labels) == product.ndim

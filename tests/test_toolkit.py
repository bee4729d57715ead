import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from oracles import sphere_grid

import depthmodel as dm
from depthmodel.toolkit import fisher_bingham_moments


@pytest.mark.parametrize(("size", "kappa"), [(2, 0.5), (3, 0.0), (3, 700.0), (10, 40.0), (60, 3.0), (4, 1e5)])
def test_the_von_mises_fisher_moments_equal_their_closed_form(size, kappa):
    first, second = fisher_bingham_moments(kappa * np.eye(size)[0], np.zeros((size, size)))
    length = scipy.special.ive(size / 2, kappa) / scipy.special.ive(size / 2 - 1, kappa) if kappa else 0
    assert first[0] == pytest.approx(length, abs=1e-10) and np.trace(second) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("linear", "quadratic"), [((30, 90), (50, -60)), ((0, 400), (300, 0)), ((1, 0), (0, 500))]
)
def test_the_moments_on_the_circle_equal_quadrature(linear, quadratic):
    circle = sphere_grid(2)
    weights = scipy.special.softmax(circle @ linear + circle**2 @ quadratic)
    first, second = fisher_bingham_moments(np.array(linear, dtype=float), np.diag(quadratic))
    assert first == pytest.approx(weights @ circle, abs=1e-10)
    assert second == pytest.approx((circle.T * weights) @ circle, abs=1e-10)


def test_the_moments_see_only_the_symmetric_part():
    upper = fisher_bingham_moments([1, 0], [[0, 2], [0, 0]])
    symmetric = fisher_bingham_moments([1, 0], [[0, 1], [1, 0]])
    assert upper[1] == pytest.approx(symmetric[1]) and upper[1][0, 1] > 0.1


def test_a_fit_matches_labels_and_cleans_a_copy():
    X = pd.DataFrame({"a": [1, 2, 3], "b": [0, 1, 5]})
    fit = dm.toolkit.LinearFit(pd.Series({"b": 1e-12, "a": 2}), X, [1, 4, 8], intercept=1)
    cleaned = fit.without_near_zeros()
    assert (fit.support, cleaned.support) == (["a", "b"], ["a"])
    assert cleaned.residuals().value.tolist() == [2, 1, -1]
    assert cleaned.gradient(cleaned.residuals()).tolist() == [1, -4]
    assert cleaned.gradient(cleaned.residuals(), [0, 0, 7]) == pytest.approx([-9, -15])


REFUSALS = {
    r"Pass the tuple \(mu, U\)": lambda: dm.toolkit.unpack(np.ones(2), "mu", "U"),
    "order=3": lambda: dm.toolkit.is_second_order(3),
    "norm 2 at row 1": lambda: dm.toolkit.unit_samples([[1, 0], [0, 2]]),
    r"shape \(2, 3\)": lambda: dm.toolkit.tangent_direction(np.eye(2, 3), "V"),
    r"shape \(\)": lambda: dm.toolkit.tangent_direction(1.0, "v"),
    "quadratic has 3 rows": lambda: fisher_bingham_moments([1, 0], np.eye(3)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_argument_is_named(message):
    with pytest.raises(dm.InputError, match=message):
        REFUSALS[message]()

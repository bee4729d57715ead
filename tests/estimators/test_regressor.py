import numpy as np
import pandas as pd
import pytest
from oracles import deepest_line
from rounded_samples import mostly_one_value
from score_samples import regression_sample
from sklearn.utils.estimator_checks import check_estimator

import depthmodel as dm
from depthmodel import catalog
from depthmodel.sklearn import DeepestRegressor


@pytest.mark.filterwarnings("ignore")
@pytest.mark.conformance
@pytest.mark.parametrize("options", [{}, {"loss": "quantile", "quantile": 0.8}, {"loss": "poisson"}], ids=str)
def test_it_passes_the_checks_of_scikit_learn(options):
    check_estimator(DeepestRegressor(effort="fast", **options))


def test_a_quantile_fit_has_its_share_of_the_responses_below_it():
    X, y, truth = regression_sample("quantile", 0, 400)
    fit = DeepestRegressor(effort="fast", loss="quantile", quantile=0.75).fit(X[:, 1:], y)
    assert np.mean(y < fit.predict(X[:, 1:])) == pytest.approx(0.75, abs=0.03)
    assert fit.coef_ == pytest.approx(truth[1:], abs=0.2)


def test_a_poisson_fit_predicts_means_and_resists_huge_counts():
    X, y, truth = regression_sample("poisson", 1, 400)
    y[:12] = 500
    fit = DeepestRegressor(effort="fast", loss="poisson").fit(X[:, 1:], y)
    assert fit.predict([[0], [1]]) == pytest.approx(np.exp(truth.cumsum()), rel=0.15)
    rates = DeepestRegressor(effort="fast", loss="poisson").fit(X[12:, 1:], y[12:] / 7)
    assert rates.loss_ == dm.losses.Poisson() and rates.coef_ == pytest.approx(truth[1:], abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "logistic"}, "loss"),
        ({"loss": "quantile", "quantile": 1}, "quantile"),
        ({"quantile": 0.9}, 'Pass loss="quantile"'),
        ({"loss": "poisson"}, "needs counts"),
    ],
)
def test_a_wrong_loss_is_refused(options, message):
    with pytest.raises(dm.InputError, match=message):
        DeepestRegressor(**options).fit([[0], [1], [2]], [1, -1, 2])


def test_an_estimator_from_before_the_losses_still_predicts():
    fit = DeepestRegressor(effort="fast").fit([[0], [1], [2]], [1, 3, 5])
    del fit.loss, fit.quantile, fit.loss_
    assert fit.predict([[3]]) == pytest.approx(7) and fit.get_params()["loss"] == "squared"


def test_it_resists_outliers():
    stars = dm.datasets.stars()
    fit = DeepestRegressor().fit(stars[["log.Te"]], stars["log.light"])
    assert fit.coef_[0] > 0 > np.polyfit(*stars.values.T, 1)[0]
    assert catalog.regression(fit.coef_, *stars.values.T, intercept=fit.intercept_).solve() == fit.depth_


def test_a_fit_through_the_origin_matches_rows_by_name():
    X = pd.DataFrame({"x": [1.0, 2, 3, 4, 5]}, index=list("abcde"))
    y = pd.Series([2.0, 4, 6, 8, -50], index=X.index)
    fit = DeepestRegressor(fit_intercept=False, effort="fast").fit(X, y[::-1])
    assert fit.intercept_ == 0 and fit.predict(X) == pytest.approx([2, 4, 6, 8, 10])


@pytest.mark.parametrize("seed", range(8))
def test_the_depth_is_that_of_the_published_coefficients(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(7, 1.5, 14).round(1)
    y = (5 * x * rng.lognormal(0, 0.5, 14)).round(1)
    fit = DeepestRegressor().fit(x[:, None], y)
    assert fit.depth_ == catalog.regression(fit.coef_, x, y, intercept=fit.intercept_).solve()
    assert round(14 * fit.depth_) == deepest_line(x, y)


@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_an_exact_fit_far_from_the_origin_has_depth_one(kind):
    tenths = np.array([1, 2, 3, 5, 8, 9, 12, 14])
    years = (1990 + tenths / 10).astype(kind)
    assert DeepestRegressor(effort="fast").fit(years[:, None], 0.7 * tenths).depth_ == 1


@pytest.mark.filterwarnings("ignore:.*A guess decides")
def test_a_column_that_is_constant_up_to_rounding_gets_no_coefficient(rng):
    X = mostly_one_value(rng, 10, others=0)[0]
    fit = DeepestRegressor(effort="fast").fit(X, 2 * X[:, 1] + rng.normal(size=len(X)) / 10)
    assert fit.coef_ == pytest.approx([0, 2], abs=0.1) and fit.coef_[0] == 0


def test_ctrl_c_ends_the_fit(monkeypatch, rng):
    solve, calls = dm.Problem.solve, []

    def interrupted(*arguments, **options):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setattr(dm.Problem, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        DeepestRegressor().fit(rng.normal(size=(30, 2)), rng.normal(size=30))

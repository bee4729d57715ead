"""What the analyses say of a depth with skewed scores, and sign flips under score weights."""

import cvxpy as cp
import numpy as np
import pytest
from score_samples import LOSSES, draw_responses, losses_in_cvxpy, regression_sample

import depthmodel as dm
from depthmodel import catalog


def has_note(problem):
    problem.solve()
    return any("score_weighted" in note for note in problem.result.notes)


def test_a_plain_result_has_a_note_only_if_the_score_is_skewed():
    X, y, truth = regression_sample("logistic", 1, 20)
    for loss in LOSSES.values():
        assert has_note(catalog.regression(truth, X, y, loss))
        assert has_note(catalog.sparse_regression(truth, X, y, loss))
        assert not has_note(catalog.regression(truth, X, y, loss, score_weighted=True))
    for loss in ("squared", "huber", dm.losses.Quantile(0.5)):
        assert not has_note(catalog.regression(truth, X, y, loss))
    beta = cp.Variable(2)
    for model in ("logistic", "quantile", "poisson"):
        assert has_note(dm.derive(losses_in_cvxpy(model, X @ beta, y), at=truth))
    assert not has_note(dm.derive(cp.abs(X @ beta - y), cp.sum_squares(beta), at=truth))
    assert not has_note(dm.derive(cp.square(X @ beta), at=[0, 0]))
    assert has_note(dm.derive(cp.square(cp.pos(X @ beta)), at=[0, 0]))


def test_comparisons_and_regions_warn_once():
    X, y, truth = regression_sample("poisson", 2, 30)

    def sampler(beta, rng):
        return X, draw_responses("poisson", rng, X @ beta)

    with pytest.warns(dm.DepthWarning, match="score_weighted") as caught:
        dm.compare({"truth": lambda X, y: truth}, catalog.regression, X, y, loss="poisson", splits=3)
        dm.confidence_region(catalog.regression, [truth, -truth], X, y, "poisson", sampler=sampler, draws=19)
    assert len(caught) == 2
    with pytest.raises(dm.InputError, match="score_weighted"):
        dm.confidence_region(catalog.regression, [truth], X, y, "poisson")


def test_a_loss_after_the_arrays_also_serves_the_draws_of_a_sampler():
    X, y, truth = regression_sample("poisson", 3, 30)
    options = {"sampler": lambda beta, rng: (X, draw_responses("poisson", rng, X @ beta)), "draws": 9}
    by_place = dm.depth_test(catalog.regression, truth, X, y, "poisson", **options)
    by_name = dm.depth_test(catalog.regression, truth, X, y, loss="poisson", **options)
    assert by_place.null_depths.tolist() == by_name.null_depths.tolist()


@pytest.mark.parametrize("model", LOSSES)
def test_sign_flips_hold_their_level_and_have_power(model):
    def rejects(seed, shift):
        X, y, truth = regression_sample(model, seed, 100)
        options = {"score_weighted": True, "draws": 19, "seed": seed}
        return (
            dm.depth_test(catalog.regression, truth - [0, shift], X, y, LOSSES[model], **options).p_value
            <= 0.1
        )

    assert 0.03 <= np.mean([rejects(seed, 0) for seed in range(150)]) <= 0.17
    assert np.mean([rejects(seed, 1) for seed in range(10)]) >= 0.8


def test_the_rows_of_a_sample_are_flipped_together():
    """With a response given twice, that is the test of the one response. One sample is on the kink."""
    X, y, truth = regression_sample("quantile", 4, 15)
    y[:1] = X[:1] @ truth
    options = {"loss": LOSSES["quantile"], "score_weighted": True, "draws": 9}
    once = dm.depth_test(catalog.regression, truth, X, y, **options)
    twice = dm.depth_test(catalog.regression, np.c_[truth, truth], X, np.c_[y, y], **options)
    assert twice.null_depths == pytest.approx(once.null_depths) and np.ptp(once.null_depths) > 0


def test_the_level_is_stated_as_approximate():
    X, y, truth = regression_sample("logistic", 5, 30)
    options = {"score_weighted": True, "draws": 19}
    test = dm.depth_test(catalog.regression, truth, X, y, "logistic", **options)
    region = dm.confidence_region(catalog.regression, [truth], X, y, "logistic", **options)
    for printed in (str(test), str(region)):
        assert "approximate" in printed and "mean zero" in printed and "negative" not in printed


def test_a_sampler_may_draw_other_samples_onto_a_kink():
    y = np.arange(20.0) % 4

    def sampler(beta, rng):
        return np.ones(20), rng.integers(4, size=20)

    options = {"score_weighted": True, "sampler": sampler, "draws": 19}
    assert dm.depth_test(catalog.regression, 2, np.ones(20), y, LOSSES["quantile"], **options).p_value > 0.1


def test_flips_warn_where_a_discrete_response_puts_many_samples_on_the_kink():
    y = np.random.default_rng(6).poisson(0.75, 100)
    with pytest.warns(dm.DepthWarning, match="Pass a sampler"):
        dm.depth_test(
            catalog.regression, 1, np.ones(100), y, dm.losses.Quantile(), score_weighted=True, draws=9
        )

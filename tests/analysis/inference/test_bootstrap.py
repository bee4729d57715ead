"""Bootstrap estimates against medians, searches and textbook standard errors."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pymanopt.manifolds import Sphere, Stiefel

import depthmodel as dm
from depthmodel import catalog
from depthmodel.analysis.deepest.start import read_start
from depthmodel.analysis.depth_function import DepthFunction
from depthmodel.analysis.inference.alignment import aligned
from depthmodel.analysis.inference.samples import Resampler

SAMPLE = np.random.default_rng(0).exponential(size=101)


def bootstrap(*arguments, **options):
    return dm.bootstrap(*arguments, progress=False, **options)


def resamples(codes, draws=199):
    return [Resampler(codes, 0).rows(draw) for draw in range(draws)]


def line(seed=1, n=100):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(n), rng.normal(size=n)]
    return X, X @ [1, 2] + rng.normal(size=n)


def deepest(notion, start, *data, **options):
    return dm.deepest(notion, start, *data, effort="fast", progress=False, **options).estimate


@pytest.fixture(scope="module")
def labelled():
    X, y = line()
    frame = pd.DataFrame(X, columns=["<b>one</b>", "$x$"])
    estimate = pd.Series(deepest(catalog.regression, [1, 2], X, y), frame.columns)
    # Neither the estimate nor the responses are in the order of the frame.
    return bootstrap(catalog.regression, estimate[::-1], frame, pd.Series(y)[::-1]), estimate


@pytest.mark.parametrize("group_size", [1, 3])
def test_a_pool_finds_the_median_of_each_resample(group_size):
    codes = np.arange(101) // group_size
    draws = bootstrap(catalog.halfspace, np.median(SAMPLE), SAMPLE, groups=codes)
    medians = np.array([np.median(SAMPLE[rows]) for rows in resamples(codes)])
    assert draws.method == "pool"
    assert np.std(draws.estimates.ravel() - medians) < 0.3 * medians.std()
    assert np.ravel(draws.standard_errors) == pytest.approx(medians.std(), rel=0.15)


def test_a_resample_holds_whole_groups():
    codes = np.repeat([0, 1, 2, 3], [1, 2, 3, 4])
    for rows in resamples(codes, 10):
        counts = np.bincount(rows, minlength=10)
        assert (counts == counts[[0, 1, 3, 6]][codes]).all() and counts[[0, 1, 3, 6]].sum() == 4


def test_case_weights_follow_their_samples():
    weights = 1 + 5.0 * (SAMPLE > 1)

    def median(rows):
        return np.quantile(SAMPLE[rows], 0.5, weights=weights[rows], method="inverted_cdf")

    draws = bootstrap(catalog.halfspace, median(np.arange(101)), SAMPLE, weights=weights)
    medians = np.array([median(rows) for rows in resamples(np.arange(101))])
    assert np.std(draws.estimates.ravel() - medians) < 0.4 * medians.std()


def test_discrete_data_are_searched_and_give_whole_medians():
    counts = np.random.default_rng(0).poisson(8, 101)
    draws = bootstrap(catalog.halfspace, np.median(counts), counts, draws=12)
    medians = [np.median(counts[rows]) for rows in resamples(np.arange(101), 12)]
    assert draws.method == "search" and len(set(medians)) > 1
    assert draws.estimates.ravel().tolist() == medians


def test_a_declaration_that_depends_on_the_whole_sample_is_searched():
    def above_mean(point, x):
        return catalog.halfspace(point, x - x.mean())

    draws = bootstrap(above_mean, np.median(SAMPLE) - SAMPLE.mean(), SAMPLE, draws=6)
    expected = [np.median(SAMPLE[rows]) - SAMPLE[rows].mean() for rows in resamples(np.arange(101), 6)]
    assert draws.estimates.ravel() == pytest.approx(expected)
    assert "whole sample" in str(draws)


def test_a_pool_agrees_with_searches_in_the_plane(labelled):
    draws, estimate = labelled
    searched = bootstrap(catalog.regression, estimate.to_numpy(), *line(), draws=5, refit=True)
    differences = (draws.estimates[:5] - searched.estimates) / draws.standard_errors.to_numpy()
    assert np.sqrt(np.mean(differences**2)) < 0.7


def test_units_and_offsets_of_the_columns_do_not_matter(labelled):
    draws, estimate = labelled
    X, y = line()
    change = np.array([[1, 1e9], [0, 1e6]])
    moved = bootstrap(catalog.regression, np.linalg.solve(change, estimate), X @ change, y)
    assert moved.method == "pool"
    assert (moved.estimates @ change.T).std(axis=0) == pytest.approx(
        draws.standard_errors.to_numpy(), rel=0.1
    )


def test_labels_stay_with_their_numbers_and_stay_text(labelled):
    draws, estimate = labelled
    table = draws.to_frame()
    low, high = draws.interval()
    assert table["estimate"].to_dict() == pytest.approx(estimate.to_dict())
    assert table["low"].to_dict() == low.to_dict() and table["high"].to_dict() == high.to_dict()
    assert 1.5 < low["$x$"] < 2 < high["$x$"] < 2.5
    assert draws.interval(of=lambda beta: beta["$x$"]) == pytest.approx((low["$x$"], high["$x$"]))
    assert "<b>one</b>" in str(draws) and "<b>" not in draws._repr_html_()


def test_the_ends_are_order_statistics(labelled):
    draws, _ = labelled
    ratios = np.sort(draws.estimates[:, 1] / draws.estimates[:, 0])
    assert draws.interval(0.9, of=lambda beta: beta.iloc[1] / beta.iloc[0]) == pytest.approx(ratios[[9, 189]])


def test_the_plot_draws_the_intervals(labelled):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    draws, _ = labelled
    ax = dm.plot.intervals(draws, level=0.9, entries=["$x$"])
    low, high = draws.interval(0.9)
    assert ax.collections[0].get_segments()[0][:, 0].tolist() == [low["$x$"], high["$x$"]]
    assert [(text.get_text(), text.get_parse_math()) for text in ax.get_yticklabels()] == [("$x$", False)]
    pyplot.close(ax.figure)


def test_a_score_weighted_quantile_has_the_textbook_standard_error():
    y = np.random.default_rng(2).uniform(size=1000)
    arguments = np.ones((1000, 1)), y, dm.losses.Quantile(0.8)
    draws = bootstrap(catalog.regression, [np.quantile(y, 0.8)], *arguments, score_weighted=True)
    quantiles = [np.quantile(y[rows], 0.8) for rows in resamples(np.arange(1000))]
    assert draws.standard_errors == pytest.approx(np.std(quantiles), rel=0.1)
    assert draws.standard_errors == pytest.approx((0.8 * 0.2 / 1000) ** 0.5, rel=0.4)


def test_calibrated_weights_leave_each_side_one_half():
    problem = dm.calibrated(catalog.halfspace, lambda mean, rng: rng.exponential(mean, 6), draws=2)(
        1, [1, 2, 3]
    )
    weights = problem.resampled_weights(problem.compile().weights(), np.array([[2.0, 0, 1]]))
    assert weights[0] == pytest.approx(np.r_[np.array([2, 0, 1]) / 6, np.tile([2, 0, 1], 4) / 24])


def test_a_tuple_gives_tuples():
    draws = bootstrap(catalog.student, deepest(catalog.student, (1.0, 1.0), SAMPLE), SAMPLE, draws=39)
    low, high = draws.interval()
    assert [part.shape for part in draws.estimates] == [(39,), (39,)]
    assert low[0] < draws.estimate[0] < high[0] and 0 < low[1] < draws.estimate[1] < high[1]


def test_draws_stay_on_a_manifold():
    Z = np.random.default_rng(3).normal([0, 0, 5], 1, (100, 3))
    Z /= np.linalg.norm(Z, axis=1, keepdims=True)
    draws = bootstrap(catalog.von_mises_fisher, deepest(catalog.von_mises_fisher, [0, 0, 1], Z), Z)
    assert np.linalg.norm(draws.estimates, axis=1) == pytest.approx(1)
    assert draws.standard_errors[:2] == pytest.approx(1.25 * 0.2 / 10, rel=0.4)


def test_only_a_turn_that_the_notion_ignores_is_made():
    X = np.random.default_rng(4).normal(size=(30, 3))

    def subspace(U, X):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(Stiefel(3, 2), at=U), dm.outer(X, X @ U))))

    def towards(u, X):
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(Sphere(3), at=u), X * np.exp(X @ u)[:, None])))

    frame = np.eye(3)[:, :2]
    context = read_start(DepthFunction(subspace, (X,), {}, None), frame, None)
    assert aligned(context, frame @ [[0.6, 0.8], [0.8, -0.6]]) == pytest.approx(frame)
    context = read_start(DepthFunction(towards, (X,), {}, None), frame[:, 0], None)
    assert aligned(context, -frame[:, 0]) == pytest.approx(-frame[:, 0])


def test_draws_on_a_boundary_are_searched_and_noted():
    x = SAMPLE - np.median(SAMPLE)
    point = cp.Variable(1)
    draws = bootstrap(
        catalog.halfspace, [0.0], x[:, None], space=dm.spaces.Convex(point, [point >= 0]), draws=4
    )
    assert draws.method == "search" and "boundary" in draws.notes[-1]
    assert draws.estimates.min() > -1e-7


def test_failed_draws_are_reported():
    def needs_first(point, x):
        if SAMPLE[0] not in x:
            raise dm.InputError("The first sample is missing.")
        return catalog.halfspace(point, x)

    with pytest.warns(dm.DepthWarning, match="draws failed.*first sample is missing"):
        draws = bootstrap(needs_first, np.median(SAMPLE), SAMPLE, draws=8, refit=True)
    missing = [draw for draw, rows in enumerate(resamples(np.arange(101), 8)) if 0 not in rows]
    assert list(draws.failures) == missing and len(draws.estimates) == 8 - len(missing)


def test_an_estimate_that_is_not_deepest_gets_a_warning():
    with pytest.warns(dm.DepthWarning, match="outside its own interval"):
        bootstrap(catalog.halfspace, np.quantile(SAMPLE, 0.75), SAMPLE)


def test_a_notion_without_data_is_reweighted():
    closed = bootstrap(lambda point: catalog.halfspace(point, SAMPLE), np.median(SAMPLE))
    given = bootstrap(catalog.halfspace, np.median(SAMPLE), SAMPLE)
    assert closed.estimates.ravel() == pytest.approx(given.estimates.ravel())
    with pytest.raises(dm.InputError, match="given no data"):
        bootstrap(lambda point: catalog.projection(point, SAMPLE), np.median(SAMPLE))


def test_data_in_a_closure_are_refused():
    X, y = line()
    with pytest.raises(dm.InputError, match="shuffled"):
        bootstrap(lambda beta, y: catalog.regression(beta, X, y), [1, 2], y)


@pytest.mark.parametrize("limit", [{"nonzeros": 2}, {"rank": 1}])
def test_a_limited_direction_is_not_taken_for_data_in_a_closure(limit, rng):
    X, truth = rng.normal(size=(100, 4)), np.outer([0, 3, 0, 0], [1, 0])
    Y = X @ truth + 0.3 * rng.normal(size=(100, 2))
    draws = bootstrap(catalog.regression, truth, X, Y, draws=2, **limit)
    assert draws.estimates == pytest.approx(np.array([truth, truth]), abs=0.4)


def test_indexing_a_plain_estimate_by_name_gets_a_hint():
    draws = bootstrap(catalog.regression, [1, 2], *line())
    with pytest.raises(IndexError, match="pd.Series"):
        draws.interval(of=lambda beta: beta["slope"])


def test_a_tuple_of_arrays_is_not_taken_for_two_samples():
    with pytest.raises(dm.InputError, match="only 2 rows"):
        bootstrap(lambda beta, arrays: catalog.regression(beta, *arrays), [1, 2], line())


def test_too_few_draws_or_a_bad_function_are_refused(labelled):
    draws, _ = labelled
    with pytest.raises(dm.InputError, match="draws=999"):
        draws.interval(0.999)
    with pytest.raises(dm.InputError, match="finite numbers"):
        draws.interval(of=lambda beta: np.nan)


def test_a_start_far_from_the_data_still_gives_their_medians():
    x = np.r_[np.full(10, 100.0), np.random.default_rng(0).normal(size=91)]
    draws = bootstrap(catalog.halfspace, x.mean(), x, draws=5)
    medians = [np.median(x[rows]) for rows in resamples(np.arange(101), 5)]
    assert draws.estimates == pytest.approx(medians, abs=0.1)


def test_no_median_falls_into_a_gap_of_the_data():
    x = np.random.default_rng(0).normal(size=101) + 20 * (np.arange(101) < 49)
    draws = bootstrap(catalog.halfspace, np.median(x), x, draws=10)
    assert draws.estimates == pytest.approx([np.median(x[rows]) for rows in resamples(np.arange(101), 10)])


def test_a_rare_dummy_is_searched():
    X, y = line(n=120)
    X[:, 1] = np.arange(120) < 3
    draws = bootstrap(catalog.regression, deepest(catalog.regression, [1, 0], X, y), X, y, draws=2)
    assert draws.method == "search" and "few samples" in draws.notes[0]


@pytest.mark.parametrize(("slope", "is_noted"), [(2, False), (-2, True)])
def test_only_an_active_constraint_is_noted(slope, is_noted):
    X, y = line(n=40)
    arguments = X * [1, slope / 2], y, None, "max"
    notion = catalog.nonnegative_regression
    draws = bootstrap(notion, deepest(notion, [1, max(slope, 0)], *arguments), *arguments, draws=2)
    assert ("boundary" in str(draws)) == is_noted

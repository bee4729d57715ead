"""Groups are flipped, split and drawn as a whole."""

import functools

import numpy as np
import pandas as pd
import pytest

import depthmodel as dm
from depthmodel import catalog

POINTS = np.random.default_rng(0).normal(0.3, 1, (20, 2))
CODES = np.repeat(np.arange(20), 3)
TRIPLED = POINTS[CODES]
NAMES = [f"site {code}" for code in CODES]

ANALYSES = {
    "test": lambda groups: dm.depth_test(catalog.halfspace, [0, 0], TRIPLED, groups=groups),
    "region": lambda groups: dm.confidence_region(catalog.halfspace, [[0, 0]], TRIPLED, groups=groups),
    "bootstrap": lambda groups: dm.bootstrap(catalog.halfspace, [0, 0], TRIPLED, groups=groups),
    "compare": lambda groups: dm.compare(
        {"first": lambda X: X[0]}, catalog.halfspace, TRIPLED, groups=groups
    ),
}


def test_copies_in_one_group_test_like_one_sample():
    single = dm.depth_test(catalog.halfspace, [0, 0], POINTS)
    grouped = dm.depth_test(catalog.halfspace, [0, 0], TRIPLED, groups=NAMES)
    region = dm.confidence_region(catalog.halfspace, [[0, 0]], TRIPLED, groups=NAMES)
    assert grouped.null_depths == pytest.approx(single.null_depths)
    assert grouped.p_value == region.p_values[0] == single.p_value
    assert "groups are independent" in str(grouped) and "samples are independent" in str(single)


def test_all_rows_of_a_score_weighted_group_get_one_sign():
    X = np.c_[np.ones(20), POINTS[:, 0]]
    Y = 1.0 * (np.random.default_rng(1).random((20, 2)) < 0.5)
    options = {"score_weighted": True, "draws": 9}
    single = dm.depth_test(catalog.regression, np.zeros((2, 2)), X, Y, "logistic", **options)
    grouped = dm.depth_test(
        catalog.regression, np.zeros((2, 2)), X[CODES], Y[CODES], "logistic", groups=CODES, **options
    )
    assert grouped.null_depths == pytest.approx(single.null_depths)


def test_a_series_is_matched_by_its_index():
    groups = pd.Series(NAMES).sample(frac=1, random_state=0)
    matched = dm.depth_test(catalog.halfspace, [0, 0], pd.DataFrame(TRIPLED), groups=groups)
    assert matched.null_depths == pytest.approx(ANALYSES["test"](NAMES).null_depths)


def test_a_comparison_divides_no_group():
    seen = []

    def fit(X):
        seen.append(np.unique(X[:, 0], return_counts=True)[1].tolist())
        return X[0]

    dm.compare({"fit": fit}, catalog.halfspace, TRIPLED, groups=NAMES, splits=3, test_size=0.25)
    assert seen == [[3] * 15] * 3


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (NAMES[1:], "59 labels, but there are 60"),
        ([None, *NAMES[1:]], "no label at position 0"),
        (np.r_[CODES[1:], np.nan], "no label at position 59"),
        (pd.Series([*CODES[1:], None], dtype="Int64"), "no label at position 59"),
        (np.zeros(60), "one group"),
        ("site", "one label per sample"),
        (TRIPLED, "one label per sample"),
    ],
)
def test_bad_groups_are_refused(analysis, groups, message):
    with pytest.raises(dm.InputError, match=message):
        ANALYSES[analysis](groups)


@pytest.mark.parametrize("analysis", ["test", "region", "bootstrap"])
def test_five_groups_are_too_few(analysis):
    with pytest.raises(dm.InputError, match="only 5 groups, but the level 0.95 needs at least 6"):
        ANALYSES[analysis](CODES // 4)


def test_a_sampler_takes_no_groups():
    with pytest.raises(dm.InputError, match="sampler"):
        dm.depth_test(catalog.halfspace, [0, 0], TRIPLED, groups=CODES, sampler=lambda point, rng: TRIPLED)


def test_a_notion_keeps_a_keyword_groups_of_its_own():
    seen = set()

    def notion(point, X, groups=None):
        seen.add(groups)
        return catalog.halfspace(point, X)

    dm.depth_test(notion, [0, 0], POINTS, groups="of columns")
    both = dm.depth_test(functools.partial(notion, groups="bound"), [0, 0], TRIPLED, groups=CODES)
    assert seen == {"of columns", "bound"} and "groups are independent" in both.assumption


def test_a_rejection_names_skewness_only_if_the_mean_fits():
    x = np.random.default_rng(0).exponential(size=300)
    at_mean = dm.depth_test(catalog.halfspace, x.mean() - 0.05, x)
    far_off = dm.depth_test(catalog.halfspace, 2, x)
    at_median = dm.depth_test(catalog.halfspace, np.log(2), x)
    assert max(at_mean.p_value, far_off.p_value) <= 0.05 < at_median.p_value
    assert ["skewness" in str(test) for test in (at_mean, far_off, at_median)] == [True, False, False]

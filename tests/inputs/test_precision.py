import numpy as np
import pytest
from oracles import count_of, exact, least_count
from whole_samples import BETA, CLOUD, HALFSPACE, POINT, REGRESSION, X, Y, by_hand, y

import depthmodel as dm
from depthmodel import catalog

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


@pytest.mark.parametrize("unit", [1e-140, 1e-10, 1e140, np.array([1e-12, 0.1, 1e12])])
def test_the_depth_does_not_depend_on_the_units(unit):
    assert (
        count_of(catalog.halfspace(POINT * unit, CLOUD * unit))
        == by_hand((CLOUD - POINT) * unit)
        == HALFSPACE
    )
    size = np.max(unit)
    assert count_of(catalog.regression(BETA / unit * size, X * unit, y * size)) == REGRESSION
    if np.ndim(unit) == 0:
        for notion, candidate, data in (
            (catalog.sparse_regression, lambda u: BETA, lambda u: (X * u, y * u)),
            (
                catalog.reduced_rank_regression,
                lambda u: np.outer([1, 0.1], [1, 2]),
                lambda u: ((CLOUD[:, :2] - 30) * u, (Y - 70) * u),
            ),
            (
                catalog.principal_component,
                lambda u: (POINT * u, np.array([[0.6], [0.8], [0]])),
                lambda u: (CLOUD * u,),
            ),
        ):
            assert count_of(notion(candidate(unit), *data(unit))) == count_of(notion(candidate(1), *data(1)))


@pytest.mark.parametrize("offset", [2000, 1.7e9, 1.7e12])
def test_a_large_offset_changes_no_count(offset):
    assert count_of(catalog.halfspace(POINT / 10 + offset, CLOUD / 10 + offset)) == HALFSPACE
    design, beta = X + [0, offset, 0], BETA - [2 * offset, 0, 0]
    assert count_of(catalog.regression(beta, design, y)) == REGRESSION
    assert count_of(catalog.regression(beta[1:], design[:, 1:], y, intercept=beta[0])) == REGRESSION


def test_a_large_offset_changes_no_subspace_depth():
    frame = np.array([[0.6], [0.8], [0]])
    for notion, centre in (
        (catalog.principal_component, lambda p: p),
        (catalog.orthogonal_complement, lambda p: p @ frame),
    ):
        counts = [count_of(notion((centre(POINT + shift), frame), CLOUD + shift)) for shift in (0, 1.7e9)]
        assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("columns", [[0], [0, 1, 2]])
def test_one_huge_outlier_leaves_the_count_exact(columns):
    cloud, design, response = CLOUD.astype(object), X.astype(object), y.astype(object)
    cloud[4, columns] *= 10**14
    design[4, columns] *= 10**14
    response[7] *= 10**14
    assert (
        count_of(catalog.halfspace(POINT, cloud))
        == by_hand((cloud - POINT) / 7)
        == least_count(cloud - POINT)
    )
    assert count_of(catalog.regression(BETA, design, response)) == least_count(
        design * (design @ BETA - response)[:, None]
    )
    assert catalog.sparse_regression(BETA, design, response).details["support"] == [0, 1]
    plane = cloud[:, :2].astype(float)
    assert list(dm.evaluate(catalog.halfspace, plane[4:9], plane) * 26) == pytest.approx(
        [least_count(cloud[:, :2] - point) for point in cloud[4:9, :2]]
    )


@pytest.mark.parametrize("offset", [0, 100, 2000, 1.7e9])
def test_ties_between_decimals_are_kept(offset):
    steps = np.array([[1, 3], [-2, -6], [3, -1], [-6, 2], [7, 7], [-1, -1]])
    cloud, point = np.round(steps / 10 + [offset + 0.2, 0.4], 1), np.array([offset + 0.2, 0.4])
    assert count_of(catalog.halfspace(point, cloud)) == by_hand(cloud - point) == 3
    assert dm.evaluate(catalog.halfspace, [point], cloud)[0] == 0.5
    if offset < 1e4:
        assert count_of(catalog.halfspace(np.float32(point), np.float32(cloud))) == 3


def test_a_midpoint_in_float32_lies_on_its_segment():
    cloud = np.float32([[-0.01, -0.02, 0.02, 0.02], [0, -0.02, -0.02, -0.01], [0, 0.01, 0, -0.01]])
    assert count_of(catalog.halfspace(np.float32([0, -0.005, -0.01, -0.01]), cloud), method="exact") == 1


def test_a_near_tie_is_not_a_tie():
    cloud = np.array([[1, 1e-10], [-1, 1e-10], [0, 1]])
    assert count_of(catalog.halfspace([0, 0], cloud)) == by_hand(cloud) == 0
    assert count_of(catalog.halfspace([0, 0], dm.data(cloud, atol=1e-9))) == 1


def test_redundant_columns_and_repeated_rows_change_no_depth():
    wide = np.c_[CLOUD / 10, np.full(26, 0.3), CLOUD @ [0.1, 0.2, -0.7]]
    point = np.r_[POINT / 10, 0.3, POINT @ [0.1, 0.2, -0.7]]
    assert count_of(catalog.halfspace(point, np.tile(wide, (3, 1)))) == 3 * HALFSPACE
    assert count_of(catalog.halfspace(point + [0, 0, 0, 1e-9, 0], wide)) == 0
    shares = (CLOUD + 1) / (CLOUD + 1).sum(axis=1, keepdims=True)
    centre = shares.mean(axis=0)
    assert (
        count_of(catalog.halfspace(centre, shares))
        == by_hand(shares - centre)
        == least_count(exact((shares - centre)[:, :2]))
    )


def test_samples_of_very_few_rows_have_the_right_depth():
    assert catalog.halfspace([1, 2], [[1, 2]]).solve() == 1
    assert catalog.halfspace([1, 3], [[1, 2]]).solve() == 0
    assert catalog.regression([0.1, 0.2], [[1, 1], [1, 3]], [0.3, 0.7]).solve() == 1
    assert catalog.watson([0.6, 0.8], [[0.6, 0.8]]).solve() == 1
    assert catalog.sparse_regression([2, 0], [[1, 5]], [2]).solve() == 1
    assert catalog.principal_component(([1, 2], [[0.6], [0.8]]), [[4, 6], [7, 10]]).solve() == 1
    assert catalog.reduced_rank_regression(np.zeros((3, 2)), X[:1], Y[:1]).solve() == 0
    cloud = np.random.default_rng(0).normal(size=(7, 900))
    assert count_of(catalog.halfspace(cloud.mean(axis=0), cloud), method="exact") == 1

import cvxpy as cp
import numpy as np
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog


def test_the_depth_of_a_set_is_that_of_its_deepest_member():
    cloud, theta = np.random.default_rng(1).integers(-9, 10, (15, 2)), cp.Variable(2)
    names_and_candidates = dm.composite_depth(catalog.halfspace, cloud, cloud)
    assert names_and_candidates.result.count == max(least_count(cloud - point) for point in cloud)

    on_line = dm.composite_depth(
        catalog.halfspace, dm.NullSet(theta, [theta[0] == 2.5]), cloud, progress=False
    )
    steps = [least_count(40 * cloud - [100, height]) for height in range(-360, 361)]
    assert on_line.estimate[0] == pytest.approx(2.5) and on_line.result.count >= max(steps)

    in_ball = dm.composite_depth(
        catalog.halfspace, dm.NullSet(theta, [cp.norm(theta - 6) <= 5.25]), cloud, progress=False
    )
    grid = [point for point in np.mgrid[:48, :48].reshape(2, -1).T if np.linalg.norm(point - 24) <= 21]
    assert np.linalg.norm(in_ball.estimate - 6) <= 5.25 + 1e-9
    assert in_ball.result.count >= max(least_count(4 * cloud - point) for point in grid)

    with pytest.raises(dm.DeclarationError, match="candidate set is infeasible"):
        dm.composite_depth(catalog.halfspace, dm.NullSet(theta, [theta >= 1, theta <= 0]), cloud)
    with pytest.raises(dm.DeclarationError, match="not convex"):
        dm.NullSet(theta, [cp.norm(theta) >= 1])


def test_a_null_set_is_a_list_or_a_variable():
    for members, constraints in (([], []), ([[0, 0]], [cp.Variable(2) >= 0])):
        with pytest.raises(dm.InputError, match="one of the two"):
            dm.NullSet(members, constraints)


def test_a_parameter_is_read_at_each_call():
    theta, least = cp.Variable(), cp.Parameter()
    null, counts = dm.NullSet(theta, [theta >= least]), []
    for least.value in (5.5, 7.5):
        counts.append(dm.composite_depth(catalog.halfspace, null, np.arange(10), effort="fast").result.count)
    assert counts == [4, 2]


@pytest.mark.parametrize("options", [{"method": "joint"}, {"solve_options": {"method": "batched"}}])
def test_a_convex_set_is_tested_by_a_method_for_many_problems(options):
    stars, point = dm.datasets.stars().values, cp.Variable(2)
    cool, common = dm.NullSet(point, [point[0] <= 4.0]), {"draws": 19, "effort": "fast", "progress": False}
    together = dm.depth_test(dm.catalog.halfspace, cool, stars, **common, **options)
    assert together.p_value == dm.depth_test(dm.catalog.halfspace, cool, stars, **common).p_value == 0.05

"""Means and minima of depths, and the integrated depth of curves."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracles import least_count

import depthmodel as dm

RNG = np.random.default_rng(0)
CURVES = RNG.integers(-2, 3, (15, 4)).cumsum(axis=1) + 0.0
PATHS = RNG.integers(-3, 4, (12, 3, 2)) + 0.0
WIDE = RNG.normal(size=(120, 9))


def shares(curve, curves=CURVES):
    return np.minimum((curves >= curve).mean(axis=0), (curves <= curve).mean(axis=0))


def by_time(curve, curves, combine=dm.mean):
    return combine([dm.catalog.halfspace(curve[[t]], curves[:, [t]]) for t in range(len(curve))])


def test_the_bounds_and_the_status_come_from_the_parts():
    hard, outside = dm.catalog.halfspace(np.zeros(9), WIDE), dm.catalog.halfspace(9, [1, 2, 3])
    central = dm.catalog.halfspace(2, [1, 2, 3])
    mean = dm.mean([hard, central], [1, 3])
    assert mean.solve(effort="fast") == pytest.approx(hard.value / 4 + 1 / 2) and mean.status == "upper_bound"
    assert mean.lower_bound == pytest.approx(hard.lower_bound / 4 + 1 / 2) and mean.result.verify()
    assert "such as part 0" in mean.result.notes[-1]
    for settled, depth in [(dm.minimum([hard, outside]), 0), (dm.mean([hard, central], [0, 1]), 2 / 3)]:
        assert (settled.solve(effort="fast"), settled.status) == (depth, "exact")


def test_parts_may_share_their_variables_and_be_nested():
    v = dm.Direction(2)
    parts = [dm.Problem(dm.Depth(dm.inner(v, PATHS[:, t] - 0.5))) for t in range(3)]
    counts = [least_count(PATHS[:, t] - 0.5) for t in range(3)]
    problem = dm.mean([dm.minimum(parts[:2]), parts[2]])
    assert problem.solve() == pytest.approx((min(counts[:2]) + counts[2]) / 24)
    assert pickle.loads(pickle.dumps(problem.result)).verify() and "mean of" in str(problem.result)
    compiled = problem.compile()
    assert compiled.counts(problem.result.direction) == pytest.approx([problem.result.count])
    with pytest.raises(dm.InputError, match="several parts"):
        problem.result.value_of(v)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda part: dm.mean([]), "no problem"),
        (lambda part: dm.minimum(part), "list of problems"),
        (lambda part: dm.mean([0.3]), "not their depths"),
        (lambda part: dm.mean([part], [1, 2]), "one for each"),
        (lambda part: dm.mean([part, part], [1, -1]), "negative"),
        (lambda part: dm.mean([part]).explain(), "one of its .parts"),
        (lambda part: dm.catalog.integrated(CURVES[0, :3], CURVES), "Pass the shapes"),
    ],
)
def test_bad_input(declare, message):
    with pytest.raises(dm.DepthError, match=message):
        declare(dm.catalog.halfspace(2, [1, 2, 3]))


@pytest.mark.parametrize(
    "options", [{}, {"method": "joint"}, {"full": True}, {"notion": dm.catalog.halfspace}]
)
@pytest.mark.parametrize("weights", [None, [1, 0, 2, 5]])
def test_scalar_curves_with_ties(options, weights):
    depths = dm.evaluate(dm.catalog.integrated, CURVES, CURVES, weights=weights, **options)
    expected = [np.average(shares(curve), weights=weights) for curve in CURVES]
    assert [getattr(depth, "depth", depth) for depth in depths] == pytest.approx(expected)


def test_curves_with_two_components():
    expected = [np.mean([least_count(PATHS[:, t] - path[t]) for t in range(3)]) / 12 for path in PATHS]
    assert dm.evaluate(dm.catalog.integrated, PATHS, PATHS) == pytest.approx(expected)
    assert dm.catalog.integrated(PATHS[0], PATHS).solve() == pytest.approx(expected[0])


def test_times_are_matched_by_name():
    frame, weights = pd.DataFrame(CURVES, columns=list("abcd")), pd.Series([5, 2, 0, 1], list("dcba"))
    expected = [np.average(shares(curve), weights=[1, 0, 2, 5]) for curve in CURVES]
    depths = dm.evaluate(dm.catalog.integrated, frame[list("badc")], frame, weights=weights)
    assert depths.tolist() == pytest.approx(expected)
    assert dm.evaluate(dm.catalog.integrated, frame, CURVES, weights=weights).tolist() == pytest.approx(
        expected
    )
    assert dm.catalog.integrated(frame.iloc[0], CURVES, weights=weights).solve() == pytest.approx(expected[0])
    assert dm.catalog.integrated(frame.iloc[0, ::-1], frame, weights=weights).solve() == pytest.approx(
        expected[0]
    )


@pytest.mark.parametrize("combine", [dm.mean, dm.minimum])
def test_the_deepest_curve_is_the_pointwise_median(combine):
    curves = WIDE[:21, :3]
    fit = dm.deepest(by_time, curves[0], curves, combine=combine, effort="fast")
    assert fit.estimate == pytest.approx(np.median(curves, axis=0)) and fit.depth == pytest.approx(11 / 21)


def test_sign_flips_flip_a_curve_as_a_whole():
    signs, curve = RNG.choice([-1, 1], (4, 15)), np.full(4, 0.5)
    depths = by_time(curve, CURVES).compile().flipped_depths(np.tile(signs, 4))
    assert depths == pytest.approx([shares(0, row[:, None] * (CURVES - curve)).mean() for row in signs])
    assert dm.depth_test(dm.catalog.integrated, curve + 5, CURVES, draws=19).p_value == 0.05


def test_a_part_with_a_slack_is_not_flipped():
    def notion(point, X):
        margin = dm.inner(dm.Direction(4), X - point + cp.Variable(4, bounds=[0, 1]))
        return dm.mean([dm.Problem(dm.Depth(margin))])

    with pytest.raises(dm.InputError, match="with a slack"):
        dm.depth_test(notion, np.zeros(4), CURVES)


def test_the_plot_shows_how_often_each_sample_counts():
    problem = by_time(CURVES[1], CURVES)
    problem.solve()
    ax = dm.plot.witness(problem, CURVES[:, :2])
    signs = np.sign(problem.result.direction)
    expected = (signs * (CURVES - CURVES[1]) >= 0).mean(axis=1)
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx(expected)
    assert dm.plot.convergence(problem).lines[0].get_ydata()[-1] == problem.value


@pytest.mark.parametrize("combine", [dm.mean, dm.minimum])
def test_only_the_parts_have_a_direction_step(combine):
    compiled = by_time(CURVES[0], CURVES, combine).compile()
    assert compiled.direction_problem is None
    with pytest.raises(dm.DeclarationError, match="Lift the point in one of its"):
        compiled.lift(np.ones((1, 8)))


def test_a_combination_has_every_public_attribute_of_a_single_problem():
    problem = by_time(CURVES[0], CURVES)
    problem.solve()
    part = problem.parts[0]
    for combined, single in [(problem, part), (problem.compile(), part.compile())]:
        names = [name for name in dir(single) if not name.startswith("_") and name != "declaration"]
        assert [name for name in names if not hasattr(combined, name)] == []

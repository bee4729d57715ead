"""`Compiled` against plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
from pymanopt.manifolds import ComplexEuclidean, Sphere
from tied_problems import KINDS, Case

import depthmodel as dm
from depthmodel.solvers.methods import METHODS

ROWS = np.random.default_rng(0).normal(size=(12, 8))


@pytest.mark.parametrize("kind", KINDS)
def test_counts_and_margins_equal_numpy_on_and_off_the_ties(kind):
    case = Case(kind, 3)
    compiled, directions = case.problem().compile(), case.whole_directions()
    margins = compiled.margins(directions)
    assert np.array_equal(np.sign(margins), np.sign(case.margins(directions)))
    assert list(compiled.counts(directions)) == list(case.counts(directions))
    assert list(compiled.counts(directions, margins)) == list(case.counts(directions))
    assert compiled.fixed_margins(directions) == pytest.approx(directions @ case.rows.T / 10)
    assert compiled.influences == pytest.approx(case.rows / 10) and not compiled.uses_cvxpy


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_tie_that_the_slack_makes_is_a_tie(sense, shortcuts):
    """Along each axis one margin is zero, up to the error of a solver's point on the ball."""
    rows, v, s = np.array([[3, 1], [-3, 1], [1, 3], [1, -3], [5, 0]]) / 10, dm.Direction(2), cp.Variable(2)
    compiled = dm.Problem(dm.Depth(dm.inner(v, rows + s), slack=sense), [cp.norm(s) <= 0.3]).compile(
        shortcuts=shortcuts
    )
    directions = np.r_[np.eye(2), -np.eye(2)]
    margins = np.rint(10 * directions @ rows.T) + (3 if sense == "max" else -3)
    assert list(compiled.counts(directions)) == list((margins >= 0).sum(axis=1))
    assert compiled.uses_cvxpy is not shortcuts


@pytest.mark.parametrize("kind", ["min", "max"])
def test_margins_hold_the_best_slack(kind, rng):
    case = Case(kind, 3)
    directions = case.random_directions(rng, 9)
    assert case.problem().compile().margins(directions) == pytest.approx(case.margins(directions) / 10)


def test_a_smooth_count_is_taken_at_the_unit_tangent_direction(rng):
    point, directions = np.full(8, 8**-0.5), rng.normal(size=(5, 8))
    compiled = dm.Problem(dm.Depth(dm.inner(dm.Direction(Sphere(8), at=point), ROWS), "sigmoid")).compile()
    tangents = directions - np.outer(directions @ point, point)
    margins = tangents / np.linalg.norm(tangents, axis=1, keepdims=True) @ ROWS.T
    assert compiled.fixed_margins(directions) == pytest.approx(tangents @ ROWS.T)
    weights = rng.normal(size=(3, len(ROWS)))
    assert compiled.sums(weights) == pytest.approx(weights @ (ROWS - np.outer(ROWS @ point, point)))
    with pytest.raises(dm.InputError, match="one number for each sample"):
        compiled.sums(weights.T)
    assert compiled.margins(directions) == pytest.approx(margins)
    assert compiled.counts(directions) == pytest.approx(scipy.special.expit(margins).sum(axis=1))
    assert (compiled.size, compiled.free_dimension, compiled.dimension, compiled.total) == (8, 7, 7, 12)


@pytest.mark.parametrize(("kind", "seed"), [("cone", 1), ("weights cone max", 0)])
def test_a_direction_outside_the_cone_counts_no_less_than_the_depth(kind, seed, rng):
    case, directions = Case(kind, 3, seed), rng.normal(size=(300, 3))
    assert case.problem().compile().counts(directions).min() >= case.depth > case.counts(directions).min()


def test_other_margins_are_counted_with_the_weights_of_the_problem(rng):
    case, margins = Case("weights", 3), rng.normal(size=(4, 14))
    assert list(case.problem().compile().counts(np.ones((4, 3)), margins)) == list(
        (margins >= 0) @ case.weights
    )


@pytest.mark.parametrize("kind", ["weights", "sum indefinite weights", "product indefinite weights"])
def test_the_weights_along_directions_give_their_counts(kind, rng):
    case = Case(kind, 3)
    compiled, directions = case.problem().compile(), case.random_directions(rng, 20)
    compiled.weights()[:] = 7
    assert list(compiled.weights()) == list(case.weights)
    assert list(np.vecdot(compiled.weights(directions), case.margins(directions) >= 0)) == list(
        case.counts(directions)
    )


def test_a_flat_direction_is_in_c_order_with_real_parts_first(rng):
    V, z = dm.Direction((2, 2)), dm.Direction(ComplexEuclidean(2), at=np.zeros(2, complex))
    margin = dm.inner(V, ROWS[:, :4].reshape(-1, 2, 2)) + dm.inner(z, ROWS[:, 4:6] + 1j * ROWS[:, 6:])
    compiled, flat = dm.Problem(dm.Depth(margin)).compile(), rng.normal(size=8)
    compiled.assign(flat)
    assert np.array_equal(V.value, flat[:4].reshape(2, 2)) and np.array_equal(
        z.value, flat[4:6] + 1j * flat[6:]
    )
    assert compiled.influences == pytest.approx(ROWS)


def test_the_axes_span_what_matters_and_no_slack_acts_on():
    v, s = dm.Direction(4), cp.Variable(4)
    rules = [cp.abs(s) <= np.array([1, 0, 0, 0])]
    compiled = dm.Problem(dm.Depth(dm.inner(v, ROWS[:, :4] * [1, 1, 1, 0] + s)), rules).compile()
    axes = compiled.axes(9)
    assert axes.shape == (2, 4) and np.linalg.matrix_rank(axes) == 2 and axes[:, [0, 3]] == pytest.approx(0)
    assert compiled.axes(1).shape == (1, 4) and compiled.axes(1)[0, 0] == 0


def test_there_is_always_an_axis():
    assert dm.catalog.halfspace([1, 2], [[1, 2]] * 3).compile().axes(5).any(axis=1).tolist() == [True]
    case = Case("min", 2)
    case.radii = np.ones(2)
    assert np.linalg.matrix_rank(case.problem().compile().axes(5)) == 2


@pytest.mark.parametrize("call", ["counts", "margins", "fixed_margins", "weights"])
@pytest.mark.parametrize("bad", [np.ones(7), np.ones((2, 7)), np.full((1, 8), np.nan)])
def test_bad_directions_are_refused(call, bad):
    with pytest.raises(dm.InputError, match="rows of 8 numbers|NaN"):
        getattr(dm.catalog.halfspace(np.zeros(8), ROWS).compile(), call)(bad)


@pytest.mark.parametrize(
    ("kind", "dimension", "proofs"),
    [
        ("plain", 2, ["DirectSweep", "Sweep"]),
        ("cone", 3, ["LinearCones"]),
        ("max", 3, ["LinearCones", "CurvedCones"]),
        ("sum indefinite", 2, ["SecondOrderSweep"]),
        ("sum indefinite", 3, ["SecondOrderCones"]),
        ("half cone", 3, []),
    ],
)
def test_each_method_applies_or_gives_its_reason(kind, dimension, proofs):
    compiled = Case(kind, dimension).problem().compile()
    methods, refusals, text = compiled.methods, compiled.refusals, " ".join(str(compiled).split())
    assert sorted([*methods, *refusals]) == sorted(method.name for method in METHODS)
    assert [name for name, method in methods.items() if method.role == "proof"] == proofs
    assert all(method.description in text for method in methods.values())
    assert ("proof none, since" in text) == (not proofs)

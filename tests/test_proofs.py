"""Each proof on its own, with no witness to cap its bounds, against rational arithmetic.

Within a solve a bound is cut off at the best count, which hides a proof that claims too much.
"""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from depthmodel.solvers.proofs.pieces import Rows, enclosing_points, ray_piece
from depthmodel.solvers.strategy import Strategy
from oracles import count_of, count_with_vertices, exact, least_count, sphere_grid

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.incumbent import Incumbent
from depthmodel.solvers.proofs import covers, crowded, linear
from depthmodel.solvers.proofs.arrangement import Target, arrange
from depthmodel.solvers.proofs.curved import CurvedSearch
from depthmodel.solvers.proofs.proof import Proof
from depthmodel.solvers.search.surrogates import Shifts

WEIGHTS = {
    "equal": lambda rng, count: np.ones(count),
    "quarters": lambda rng, count: rng.choice([0.25, 1, 1.75], count),
    "any": lambda rng, count: rng.uniform(0.5, 2, count),
}


def samples(dimension, weights="equal", count=12, size=14, reach=(1, 3, 30)):
    rng = np.random.default_rng(dimension)
    for trial in range(count):
        rows = rng.integers(-(largest := reach[trial % len(reach)]), largest + 1, (size, dimension))
        yield rows, WEIGHTS[weights](rng, size)


def arranged(rows, weights):
    return arrange(rows.astype(float), np.zeros(len(rows)), weights)


def plan_of(rows, constrain, sense):
    v, s = dm.Direction(rows.shape[1]), cp.Variable(rows.shape[1])
    problem = dm.Problem(dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), constrain(s))
    plan = problem.compile()._plan
    form, coordinates = plan.search_space()
    return plan, Rows.of(form, coordinates), Shifts(plan.oracle, coordinates)


@pytest.fixture(params=["by splitting", "by enumeration"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(linear, "finishing_work", lambda *_: math.inf if "split" in request.param else 0)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_every_bound_of_the_cone_search(dimension, weights, either_way):
    for rows, weight in samples(dimension, weights):
        target, truth = Target(math.inf, slop=1e-12), least_count(rows, weight)
        bounds = list(linear.least_count(arranged(rows, weight), target, Budget()))
        assert max(bounds) == bounds[-1] == pytest.approx(truth)


@pytest.mark.parametrize("dimension", [3, 4])
def test_the_cone_search_closes_no_cone_too_soon(dimension, monkeypatch):
    """With a target just above the depth, only the few best cells are left to find."""
    monkeypatch.setattr(linear, "finishing_work", lambda *_: math.inf)
    for rows, weight in samples(dimension, count=20, size=[0, 0, 0, 30, 18][dimension], reach=(1, 2, 99)):
        target = Target((truth := least_count(rows)) + 1)
        assert list(linear.least_count(arranged(rows, weight), target, Budget()))[-1] == truth


class FixedTarget(Target):
    def improve(self, count, direction):
        """Stay above the depth, so that the cones around the best cells stay open."""


@pytest.mark.parametrize("gap", [0, 1e-8])
@pytest.mark.parametrize("dimension", [3, 4])
def test_no_cone_has_a_bound_above_a_count_within_it(dimension, gap, monkeypatch, rng):
    """Flats, cuts and enumeration raise the bounds of cones that rarely hold the only best cell."""
    raised, treat = [], linear.LinearSearch._treat_stalled

    def audited(search, cones):
        treat(search, cones)
        plain = search.problem.base + search.bitsets.weigh(np.bitwise_and.reduce(cones.marks, axis=0))
        for index in np.flatnonzero(cones.bounds > plain)[:20]:
            inside = rng.dirichlet(np.ones(search.size), 50) @ cones.generators[:, index]
            counts = (inside @ search.problem.rows.T >= 0) @ search.problem.weights
            raised.append(search.problem.base + counts.min() - cones.bounds[index])

    monkeypatch.setattr(linear.LinearSearch, "_treat_stalled", audited)
    monkeypatch.setattr(linear.LinearSearch, "_finish_all", lambda _: False)
    for rows, weight in samples(dimension, count=4, size=30, reach=(3,)):
        rows[:14, : dimension - 2] = 0
        target = FixedTarget(least_count(rows[14:]) + least_count(rows[:14]) + 6)
        list(itertools.islice(linear.least_count(arranged(rows + gap, weight), target, Budget()), 45))
    assert len(raised) > 50 and min(raised) == 0


@pytest.mark.parametrize("dimension", [3, 4, 5])
def test_the_enumeration_within_one_cone(dimension):
    for rows, weight in samples(dimension, "quarters", count=6, size=9):
        generators = np.triu(np.ones((dimension, dimension)))
        walls = -np.rint(np.linalg.inv(generators).T).astype(int)
        norms = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)
        count, direction = crowded.least_in_cone(
            rows / norms,
            np.full(9, 1e-14),
            weight,
            generators / np.linalg.norm(generators, axis=1)[:, None],
            Budget(),
        )
        assert count == least_count(rows, weight, walls) == weight @ (rows / norms @ direction >= -1e-14)


@pytest.mark.parametrize("gap", [1e-13, 1e-9, 1e-6])
@pytest.mark.parametrize("seed", range(4))
def test_rows_that_nearly_tie_are_proven(seed, gap, monkeypatch):
    monkeypatch.setattr(Strategy, "_search", lambda *_: None)
    cloud = np.random.default_rng(seed).integers(-2, 3, (22, 4))
    cloud[:9, 0], point = 0, np.array([gap, -gap, 0.25, 0]) * [1, seed % 2, 1, 1]
    count, truth = (
        count_of(dm.catalog.halfspace(point, cloud), method="exact"),
        least_count(cloud - exact(point)),
    )
    # Some cells are as thin as the square of the gap, which for the smaller gaps is below rounding.
    assert truth <= count <= (truth if gap == 1e-6 else least_count(cloud - exact([0, 0, 0.25, 0])))


def test_a_crowded_vertex_of_many_rows(monkeypatch):
    """The rows of a hyperplane lie just off the point. Enumerating all rows is out of reach here."""
    rng = np.random.default_rng(0)
    flat, rest = rng.integers(-20, 21, (30, 3)), rng.normal(size=(400, 4)) * [1, 1e-3, 1e-3, 1e-3]
    cloud = np.r_[
        np.c_[np.full(30, 1e-11), flat],
        np.abs(rest[:300]) * [-1, 1, 1, 1],
        np.abs(rest[300:]) * [1, -1, -1, -1],
    ]
    monkeypatch.setattr(linear.LinearSearch, "_finish_all", lambda _: False)
    problem = dm.catalog.halfspace(np.zeros(4), cloud)
    assert count_of(problem, method="exact") <= 100 + least_count(flat) and problem.status == "exact"


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_every_bound_of_the_hitting_sets(dimension, weights):
    for rows, weight in samples(dimension, weights, count=4, reach=(2, 30)):
        problem, truth = arranged(rows, weight), least_count(rows, weight)
        bounds = list(covers.hitting_bounds(problem, Target(truth, slop=1e-12), Budget(), math.inf))
        assert max(bounds, default=problem.base) == pytest.approx(truth, abs=1e-12)


def test_hitting_sets_under_weights_that_the_solver_cannot_see():
    for seed, (rows, _) in enumerate(samples(3, count=12, reach=(30,))):
        rng = np.random.default_rng(seed)
        weight = np.where(rng.random(len(rows)) < 0.45, 10 ** rng.uniform(-9, -7, len(rows)), 1)
        bounds = covers.hitting_bounds(arranged(rows, weight), Target(math.inf), Budget(), 1.0)
        assert max(bounds, default=0) <= least_count(rows, weight) * (1 + 1e-9)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_every_bound_of_the_packing(weights):
    reached = []
    for rows, weight in samples(2, weights, size=30, reach=(4, 30)):
        shifts = np.array([[1, 0], [-1, 1], [0, -1]])
        problem = Rows(rows.astype(float), np.zeros(30), weight, np.ones(30))
        bound = max(covers.packing_bounds(problem, shifts.astype(float), 0.0, Budget()), default=0)
        reached.append(bound / count_with_vertices(rows, shifts.tolist(), "min", weight))
    assert 0.5 < max(reached) <= 1 + 1e-12


def test_the_enclosing_points_hold_every_shift(rng):
    _, _, slack = plan_of(rng.normal(size=(20, 3)), lambda s: [cp.norm(s - 0.1) <= 0.3], "min")
    directions = sphere_grid(3, 30)
    lowest = (slack.shifts(slack.oracle.minimise(slack.costs(directions))[0]) * directions).sum(axis=1)
    assert ((directions @ enclosing_points(slack).T).min(axis=1) <= lowest).all()


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("closed_form", [True, False])
def test_every_bound_of_the_curved_search(sense, closed_form):
    """A box is not curved, but this search cannot tell, and its depth is known exactly."""
    corners = list(itertools.product((-2.5, 2.5), repeat=3))
    for rows, _ in samples(3, count=8 if closed_form else 2, size=20, reach=(30,)):
        truth = count_with_vertices(rows, exact(corners), sense)
        rules = lambda s: [cp.abs(s) <= 2.5, *([] if closed_form else [cp.sum(s) <= 9])]  # noqa: E731
        plan, problem, slack = plan_of(rows, rules, sense)
        search = CurvedSearch(problem, slack, 1 if sense == "min" else -1, 1.0, Target(truth + 1), Budget())
        assert max(search.run()) == truth


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("far", [1e6, 1e13, 1e20])
@pytest.mark.parametrize("two_sided", [False, True])
def test_a_far_vertex_has_an_error_of_its_own(sense, far, two_sided, monkeypatch):
    monkeypatch.setattr(Strategy, "_search", lambda *_: None)
    for rows, _ in samples(2, count=3, size=20, reach=(9,)):
        low = -int(far) if two_sided else -2
        v, s = dm.Direction(2), cp.Variable(2)
        rules = [
            s >= np.array([float(low), -1]),
            s <= np.array([far, 1]),
            *([v[0] >= 0] if sense == "min" else []),
        ]
        problem = dm.Problem(dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), rules)
        vertices = list(itertools.product((low, int(far)), (-1, 1)))
        truth = count_with_vertices(rows, vertices, sense, walls=[[-1, 0]] if sense == "min" else [])
        try:
            assert count_of(problem, method="exact") == truth
        except dm.NotProvableError:
            assert sense == "min" and far > 1e6


@pytest.mark.parametrize("kind", [np.float16, np.float32])
def test_a_large_tolerance_proves_nothing(kind):
    """The points are stored to a tenth of their spread. Whatever is called exact holds for them as stored."""
    rng, offset, statuses = np.random.default_rng(0), 0.05 / np.finfo(kind).eps, set()
    for dimension in (2, 2, 2, 3, 3, 3):
        cloud = (offset + rng.normal(size=(25, dimension))).astype(kind)
        point = cloud.astype(float).mean(axis=0)
        problem, truth = dm.catalog.halfspace(point, cloud), least_count(cloud.astype(float) - point)
        assert count_of(problem) >= truth >= 25 * problem.lower_bound - 1e-9
        statuses.add(problem.status)
        assert problem.status == "exact" or "precision" in problem.result.notes[-1]
    assert "upper_bound" in statuses


def test_an_imprecise_slack_proves_nothing():
    """The solver's error across a thin cloud is larger than the cloud."""
    rows, _ = next(samples(2, size=20, reach=(9,)))
    lens, v, s = np.array([[1, 1], [1, 1 + 1e-8]]), dm.Direction(2), cp.Variable(2)
    problem = dm.Problem(dm.Depth(dm.inner(v, rows @ lens) + dm.inner(v, s)), [cp.norm(s) <= 1, s[0] == s[1]])
    assert count_of(problem) >= 20 * problem.lower_bound
    radius = exact(2**-0.5).item()
    assert 20 * problem.lower_bound <= count_with_vertices(rows, [(radius, 0), (-radius, 0)], "min")


def test_a_row_smaller_than_the_solvers_error_proves_nothing():
    """At the vertex 0 the tiny rows decide the depth, and the solver's 0 is only good to 1e-9."""
    rows, s = np.array([[1, 0.2], [-1, 0.3], [0.1, -1], [1e-12, 1e-12], [1e-12, 2e-12]]), cp.Variable(2)
    v = dm.Direction(2)
    problem = dm.Problem(
        dm.Depth(dm.inner(v, dm.data(rows)) + dm.inner(v, s), slack="max"), [s >= 0, cp.sum(s) <= 0.05]
    )
    truth = count_with_vertices(exact(rows), exact([[0, 0], [0.05, 0], [0, 0.05]]), "max")
    assert count_of(problem) >= truth >= 5 * problem.lower_bound


def test_a_row_that_is_largely_noise_proves_nothing(rng):
    flat = rng.normal(size=(20, 2))
    rows = np.r_[np.c_[flat, -flat.sum(axis=1)], 1e-15 * np.eye(3)[:1], 1e-11 * np.array([[1, -1, 0]])]
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(3), rows)))
    assert count_of(problem) > 22 * problem.lower_bound + 0.5 and "noise" in problem.result.notes[0]


def test_a_negligible_weight_proves_nothing():
    problem = dm.catalog.halfspace([0, 0], [[1, 0], [-1, 1], [-1, -1], [-1, 0]], weights=[2e-15, 1, 1e-15, 1])
    assert count_of(problem) > 0 == problem.lower_bound


def test_a_ray_that_some_direction_meets_bounds_nothing(rng):
    plan, rows, _ = plan_of(rng.normal(size=(20, 2)), lambda s: [s >= 0], "min")
    piece = ray_piece(rows, np.array([1.0, 0]), plan.form)
    assert list(linear.least_count(piece, Target(math.inf), Budget())) == [0]


@pytest.mark.parametrize("error", [1e-7, -1e-7, 1e-10])
def test_a_sliver_left_by_inexact_rays_proves_nothing(error, rng):
    """A solver's rays of a line are not quite opposite. They leave a wedge beside it, or nothing."""
    plan, _, _ = plan_of(rng.normal(size=(20, 3)), lambda s: [cp.norm(s - 1) <= 1], "max")
    plan.oracle.rays = np.array([[1, 0, error], [-1, 0, 0], [0, 1, error], [0, -1, 0]])
    incumbent = Incumbent(plan.form, plan.slack_step, plan.budget)
    with pytest.raises(dm.NotProvableError, match="unbounded and curved"):
        Proof(plan, incumbent, 10, False).run()
    assert incumbent.lower == 0 and not incumbent.history


def test_walls_that_leave_only_a_sliver_are_noticed():
    thin = arrange(
        np.array([[1.0, 0, 0], [-1, 1e-16, 1], [-1, 0, -1], [0, 1, 0]]), np.zeros(4), np.array([9.0, 9, 9, 1])
    )
    assert not thin.has_room(1) and arrange(np.eye(3), np.zeros(3), np.array([9.0, 9, 1])).has_room(1)


def test_the_planar_batch_in_narrow_arcs(rng):
    cloud = rng.integers(-99, 100, (150, 2))
    depths = dm.evaluate(dm.catalog.halfspace, cloud[:6] / 8, cloud)
    assert list(depths) == [least_count(8 * cloud - point) / 150 for point in cloud[:6]]


def test_one_sample_in_a_cone():
    v = dm.Direction(2)
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, [[1, 1]])), [v >= 0]), method="exact") == 1


def test_a_witness_below_a_bound_refutes_it():
    plan = dm.catalog.halfspace([0, 0], [[1, 0], [1, 1], [-1, 0.5], [1, -1]]).compile()._plan
    incumbent = Incumbent(plan.form, None, Budget())
    incumbent.prove(incumbent.offer(np.array([1.0, 0])))
    assert incumbent.offer(np.array([-1.0, 0])) == 1 and not incumbent.is_closed


@pytest.mark.parametrize("combine", ["product", "sum"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_order_two_without_a_search(dimension, combine, monkeypatch):
    """On a circle any curvature will do, and beyond it one that keeps its sign."""
    monkeypatch.setattr(Strategy, "_search", lambda *_: None)
    grid, rng = sphere_grid(dimension, 100_000), np.random.default_rng(1)
    for _ in range(5):
        rows, hessians = rng.normal(size=(12, dimension)), rng.normal(size=(12, dimension, dimension))
        if dimension == 3:
            hessians = hessians @ hessians.swapaxes(1, 2) * rng.choice([1, 1, 1, -1], (12, 1, 1))
        first, second = (
            grid @ rows.T > 0,
            np.einsum("kj,ijl,kl->ki", grid, hessians, grid, optimize=True) >= 0,
        )
        counts = (
            first.sum(axis=1) * second.sum(axis=1) if combine == "product" else (first & second).sum(axis=1)
        )
        v = dm.Direction(dimension)
        depth = dm.Depth(dm.inner(v, rows), curvature=dm.quadratic(v, hessians), combine=combine)
        assert count_of(dm.Problem(depth), method="exact") == counts.min()


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_half_weight_ties_off_the_influences(size, method):
    rows, v, s = (
        np.r_[np.eye(size, size + 1), -np.eye(size, size + 1)],
        dm.Direction(size + 1),
        cp.Variable(size),
    )
    margin = dm.inner(v, rows) + dm.inner(v, np.eye(size + 1, size) @ s)
    assert count_of(dm.Problem(dm.Depth(margin, "half", "max"), [cp.abs(s) <= 2]), method=method) == size


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("has_influence", [False, True])
def test_a_curvature_in_mixed_units(unit, has_influence):
    rows, scale, v = np.array([[1.0, 1], [-1, -1], [2, -1], [-2, 1]]), np.array([unit, 1]), dm.Direction(2)
    rows = rows * ([1, 1] if has_influence else [unit, 0])
    hessians = np.array([np.diag([1.0, -1] * scale**2)] * 4)
    assert count_of(dm.Problem(dm.Depth(dm.inner(v, rows), curvature=dm.quadratic(v, hessians)))) == 0

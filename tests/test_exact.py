from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from depthmodel.solvers.strategy import Strategy
from oracles import box_vertices, count_of, count_with_vertices, exact, least_count, sphere_grid

import depthmodel as dm
from depthmodel.solvers.budget import Budget
from depthmodel.solvers.proofs import frontier, proof

pytestmark = pytest.mark.filterwarnings("ignore::depthmodel.DepthWarning")


@pytest.fixture(params=["after a search", "alone"])
def maybe_unaided(request, monkeypatch):
    """A good search would hide a proof that wrongly closes a cone, so also prove without one."""
    if request.param == "alone":
        monkeypatch.setattr(Strategy, "_search", lambda *_: None)


def tied_rows(rng, dimension):
    count = rng.integers(1, [0, 30, 30, 24, 15, 11][dimension])
    rows = rng.integers(-(reach := rng.choice([1, 2, 6])), reach + 1, size=(count, dimension))
    rows[:, 0] *= rng.random(count) < rng.choice([0.4, 1])
    return rows


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
def test_grids_weights_and_cones(dimension, maybe_unaided):
    rng = np.random.default_rng(dimension)
    for _ in range(25):
        rows, v = tied_rows(rng, dimension), dm.Direction(dimension)
        weights = rng.choice([0.25, 1, 1, 1, 3], len(rows))
        cone = np.triu(rng.integers(1, 3, (rng.integers(dimension + 1), dimension)))
        problem = dm.Problem(
            dm.Depth(dm.inner(v, rows / 10), weights=weights), [row @ v >= 0 for row in cone]
        )
        assert count_of(problem, method="exact") == least_count(rows, weights, -cone)
        assert problem.status == "exact" and problem.lower_bound == problem.value


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_grids_with_a_box(dimension, sense, maybe_unaided):
    rng = np.random.default_rng(dimension)
    for _ in range(20):
        rows, radii = tied_rows(rng, dimension), rng.integers(0, 3, dimension)
        v, s = dm.Direction(dimension), cp.Variable(dimension)
        problem = dm.Problem(
            dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack=sense), [cp.abs(s) <= radii / 2]
        )
        vertices = box_vertices([Fraction(int(radius), 2) for radius in radii])
        assert count_of(problem, method="exact") == count_with_vertices(rows, vertices, sense)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_ball_in_three_dimensions(sense, shortcuts, maybe_unaided, rng):
    rows, v, s = rng.integers(-4, 5, (25, 3)), dm.Direction(3), cp.Variable(3)
    problem = dm.Problem(dm.Depth(dm.inner(v, rows + s), slack=sense), [cp.norm(s) <= 0.77])
    margins = sphere_grid(3, 400_000) @ rows.T + (0.77 if sense == "max" else -0.77)
    assert count_of(problem, method="exact", shortcuts=shortcuts) == (margins >= 0).sum(axis=1).min()


def test_dummy_variables_split_the_problem(rng, maybe_unaided):
    groups, x, y = rng.integers(2, size=120), rng.integers(-30, 30, 120), rng.integers(-9, 10, 120)
    X = np.c_[groups, groups * x, 1 - groups, (1 - groups) * x]
    expected = sum(least_count((np.c_[np.ones(120, dtype=int), x] * y[:, None])[groups == g]) for g in (0, 1))
    assert (
        count_of(dm.catalog.regression(np.zeros(4), X @ np.triu(np.ones((4, 4))), y), method="exact")
        == expected
    )


def test_a_symmetric_sample_is_half_deep(rng):
    half = rng.normal(size=(300, 5))
    assert count_of(dm.catalog.halfspace(np.zeros(5), np.r_[half, -3 * half]), method="exact") == 300


def test_hitting_sets_close_a_small_depth(rng):
    blocks = [rng.integers(-9, 10, (count, 3)) for count in (9, 6, 7, 8, 7)]
    rows = np.vstack([np.kron(np.eye(5)[k], block) for k, block in enumerate(blocks)]) @ rng.integers(
        -3, 4, (15, 15)
    )
    assert (
        count_of(dm.catalog.halfspace(np.zeros(15), rows), method="exact")
        == sum(map(least_count, blocks))
        > 0
    )


@pytest.mark.parametrize("sense", [None, "min", "max"])
def test_a_lower_bound_in_high_dimension(sense, rng):
    v, s, rows = dm.Direction(20), cp.Variable(20), rng.normal(size=(1000, 20))
    constraints = [cp.norm(s) <= 0.01] if sense else []
    problem = dm.Problem(
        dm.Depth(dm.inner(v, rows + s if sense else rows), slack=sense or "min"), constraints
    )
    problem.solve(bound=True)
    assert 0 < problem.lower_bound < problem.value and problem.status == "upper_bound"


@pytest.mark.parametrize("stop", ["interrupted", "time_limit"])
def test_an_early_stop_keeps_a_proven_interval(stop, rng, monkeypatch):
    problem = dm.catalog.halfspace(np.zeros(5), rng.normal(size=(150, 5)))
    depth, spend = problem.solve(method="exact"), Budget.spend

    def spend_until_stopped(budget, work):
        if budget.work > 0.02 and stop == "interrupted":
            raise KeyboardInterrupt
        budget.time_limit = 0 if budget.work > 0.02 else budget.time_limit
        spend(budget, work)

    monkeypatch.setattr(Budget, "spend", spend_until_stopped)
    problem.solve(method="exact")
    assert 0 < problem.lower_bound < depth <= problem.value
    assert (problem.result.stopped, problem.status) == (stop, "upper_bound") and problem.result.verify()


def test_memory_stays_bounded(rng, monkeypatch):
    problem, peaks, push = (
        dm.catalog.halfspace(np.zeros(5), rng.normal(size=(200, 5))),
        [0],
        frontier.Frontier.push,
    )

    def watched(self, cones):
        push(self, cones)
        peaks[-1] = max(peaks[-1], self._bytes)

    monkeypatch.setattr(frontier.Frontier, "push", watched)
    depth = problem.solve(method="exact")
    peaks.append(0)
    monkeypatch.setattr(proof, "MAX_BYTES", 10**5)
    assert problem.solve(method="exact") == depth and peaks[1] < 0.8 * peaks[0]


def test_auto_decides_by_work_and_not_by_the_clock(rng, monkeypatch):
    monkeypatch.setattr(Budget, "elapsed", 1e6)
    cloud = rng.normal(size=(300, 9))
    cheap, dear = dm.catalog.halfspace(np.zeros(4), cloud[:, :4]), dm.catalog.halfspace(np.zeros(9), cloud)
    cheap.solve(), dear.solve()
    assert (cheap.status, dear.status) == ("exact", "upper_bound")


def test_what_cannot_be_proven_is_refused_by_name(rng):
    rows, v, D = rng.normal(size=(200, 3)), dm.Direction(3), cp.Variable((200, 3))
    refusals = {
        "Sigmoid": dm.Problem(dm.Depth(dm.inner(v, rows), "sigmoid")),
        "differs by sample": dm.Problem(dm.Depth(dm.inner(v, rows + D)), [cp.abs(D) <= 0.1]),
        "order 2": dm.catalog.principal_component((np.zeros(3), np.eye(3)[:, :1]), rows, order=2),
        "half-weight": dm.Problem(dm.Depth(dm.inner(v, rows), "half"), [v >= 0]),
        "20 dimensions": dm.catalog.halfspace(np.zeros(20), rng.normal(size=(500, 20))),
    }
    for reason, problem in refusals.items():
        with pytest.raises(dm.NotProvableError, match=reason):
            problem.solve(method="exact")
        assert problem.value is None


@pytest.mark.parametrize("combine", ["product", "sum"])
@pytest.mark.parametrize(("dimension", "method"), [(2, "exact"), (2, "alternating"), (3, "alternating")])
def test_order_two_against_a_grid(dimension, method, combine, rng):
    rows, hessians = rng.normal(size=(20, dimension)).round(2), rng.normal(size=(20, dimension, dimension))
    rows[0], hessians[1], weights = 0, 0, rng.integers(1, 3, 20)
    v, U = dm.Direction(dimension), sphere_grid(dimension, 200_000)
    first = np.heaviside(U @ rows.T, 0.5)
    second = np.einsum("kj,ijl,kl->ki", U, hessians, U, optimize=True) >= 0
    counts = (first @ weights) * (second @ weights) if combine == "product" else (first * second) @ weights
    depth = dm.Depth(dm.inner(v, rows), curvature=dm.quadratic(v, hessians), combine=combine, weights=weights)
    count = count_of(dm.Problem(depth), method=method)
    assert count == counts.min() if method == "exact" else count == pytest.approx(counts.min(), rel=0.05)


def test_decimals_are_read_as_typed():
    stars = dm.datasets.stars().values
    for point in (stars[6], [4.42, 5.1], (stars[0] + stars[1]) / 2):
        expected = least_count(exact(stars) - exact(np.round(point, 5)))
        assert count_of(dm.catalog.halfspace(point, stars)) == expected

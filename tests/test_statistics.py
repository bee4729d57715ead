"""The statistics against their definitions, and depths under them against enumeration and invariances."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from catalog_samples import BETA, MU, X, Z, y
from limited_problems import expectile_of, projection_of, zonoid_of
from oracles import sphere_grid

import depthmodel as dm

DEFINITIONS = {
    "projection": lambda m: projection_of(np.array(m)),
    "expectile": expectile_of,
    "zonoid": zonoid_of,
}
EACH = pytest.mark.parametrize("name", DEFINITIONS)
POINT = np.array([0.4, -0.2, 0.3])


def statistic(name):
    return getattr(dm.statistics, name.title())()


def depth(name, point, cloud, **options):
    problem = getattr(dm.catalog, name)(point, cloud, **options)
    problem.solve()
    assert problem.result.verify() and (problem.status == "exact" or name == "projection")
    return problem.value


def approximately(name, value):
    return pytest.approx(value, rel=2e-3 if name == "projection" else 1e-8)


@EACH
def test_a_statistic_is_its_definition_and_a_weight_is_a_number_of_copies(name, rng):
    margins, copies = rng.integers(-2, 3, (200, 6)), np.array([1, 0, 3, 2, 1, 1])
    for weights, rows in ((None, margins), (copies / 10, np.repeat(margins, copies, axis=1))):
        expected = [float(DEFINITIONS[name](row)) for row in rows.tolist()]
        assert statistic(name)(margins / 4, weights) == pytest.approx(expected, abs=1e-14)


@EACH
def test_the_depth_is_affine_invariant_and_reads_weights_as_copies(name, rng):
    expected, copies = approximately(name, depth(name, POINT, X)), rng.integers(3, size=60)
    for matrix in (rng.normal(size=(3, 3)), np.diag([1e-30, 1, 1e30]), rng.normal(size=(3, 5))):
        assert depth(name, (POINT + 100) @ matrix, (X + 100) @ dm.data(matrix)) == expected
    assert depth(name, POINT, X, weights=copies) == approximately(
        name, depth(name, POINT, np.repeat(X, copies, axis=0))
    )


@pytest.mark.parametrize("size", [2, 12])
def test_zonoid_and_expectile_depth_equal_their_usual_linear_programs(size, rng):
    rows, point = rng.standard_t(3, (150, size)), np.full(size, 0.1)
    balance = {"A_eq": (rows - point).T, "b_eq": np.zeros(size)}
    assert depth("zonoid", point, rows) == pytest.approx(
        -scipy.optimize.linprog(-np.ones(150) / 150, **balance, bounds=(0, 1)).fun
    )
    level, weights = cp.Variable(), cp.Variable(150)
    constraints = [(rows - point).T @ weights == 0, weights >= level, weights <= 1 - level]
    assert depth("expectile", point, rows) == pytest.approx(
        cp.Problem(cp.Maximize(level), constraints).solve(), abs=1e-7
    )


def test_the_depth_is_right_at_the_mean_on_the_boundary_and_outside():
    square = [[0, 0], [0, 0.4], [0.4, 0], [0.4, 0.4]]
    points = [[0.2, 0.2], [0.1, 0], [0.4, 0.4], [0.5, 0.2]]
    assert [depth("zonoid", point, square) for point in points] == pytest.approx([1, 1 / 3, 1 / 4, 0])
    assert [depth("expectile", point, square) for point in points] == pytest.approx([0.5, 0, 0, 0])
    assert depth("zonoid", X.mean(axis=0), X) == pytest.approx(1) == 2 * depth("expectile", X.mean(axis=0), X)


def test_weights_that_do_not_balance_prove_nothing(monkeypatch):
    solve = cp.Problem.solve

    def keep_all(problem, **options):
        solve(problem, **options)
        for variable in problem.variables():
            variable.save_value(np.ones(variable.shape))

    monkeypatch.setattr(cp.Problem, "solve", keep_all)
    (problem := dm.catalog.zonoid(POINT, X)).solve()
    assert (problem.status, problem.lower_bound) == ("upper_bound", 0)


@pytest.mark.parametrize("is_transformed", [False, True])
def test_projection_depth_finds_a_direction_whose_mad_is_zero(is_transformed, rng):
    cloud, matrix = (
        X * np.c_[np.ones((60, 2)), np.arange(60) >= 40],
        rng.normal(size=(3, 3)) if is_transformed else np.eye(3),
    )
    assert depth("projection", POINT @ matrix, cloud @ matrix) < (1e-12 if is_transformed else 1e-300)
    on_it = projection_of(sphere_grid(3) @ (cloud - POINT * [1, 1, 0]).T).min()
    assert 0.9 * on_it < depth("projection", POINT * [1, 1, 0] @ matrix, cloud @ matrix) <= on_it + 1e-3


@pytest.mark.parametrize("count", [9, 10])
def test_projection_depth_is_zero_with_more_dimensions_than_half_the_samples(count, rng):
    assert depth("projection", np.zeros(6), rng.normal(size=(count, 6))) < 1e-12


def test_a_projection_depth_finds_the_peak_between_clusters(rng):
    cloud = rng.normal(size=(400, 12)) + np.outer(np.arange(400) < 120, 15 * np.eye(12)[0])
    assert depth("projection", cloud[0], cloud) <= projection_of(cloud[:, 0] - cloud[0, 0])


@EACH
def test_a_statistic_works_with_the_influences_of_other_notions(name):
    """The zonoid and the expectile of whole numbers are checked above, so here the class is the oracle."""
    circle = sphere_grid(2, 4000)
    regression = dm.catalog.regression(BETA[:2], X[:, :2], y, statistic=name)
    tangents = circle @ np.linalg.svd(MU[None]).Vh[1:]
    for problem, margins in (
        (regression, circle @ (X[:, :2].T * (X[:, :2] @ BETA[:2] - y))),
        (dm.catalog.von_mises_fisher(MU, Z, statistic=name), tangents @ Z.T),
    ):
        assert problem.solve() == pytest.approx(statistic(name)(margins).min(), abs=1e-3)


@EACH
@pytest.mark.parametrize("case", ["min", "max", "cone", "sparse"])
def test_a_statistic_works_with_a_slack_a_cone_or_a_limit(name, case):
    rows, circle = X[:, :2] - [0.8, 0.5], sphere_grid(2, 2000)
    v, s = dm.Direction(2, nonzeros=1 if case == "sparse" else None), cp.Variable(2)
    if case in ("min", "max"):
        values = statistic(name)((circle @ rows.T)[:, None] + np.linspace(-0.2, 0.2, 3)[:, None])
        expected = getattr(values, case)(axis=1).min()
        problem = dm.Problem(dm.Depth(dm.inner(v, rows + s), slack=case, statistic=name), [cp.norm(s) <= 0.2])
    else:
        directions = (
            np.r_[circle[circle[:, 1] < 0], [[1, 0], [-1, 0]]]
            if case == "cone"
            else np.r_[np.eye(2), -np.eye(2)]
        )
        expected = statistic(name)(directions @ rows.T).min()
        problem = dm.Problem(dm.Depth(dm.inner(v, rows), statistic=name), [v[1] <= 0] * (case == "cone"))
    assert problem.solve() == pytest.approx(expected, abs=1e-3) and problem.result.verify()


def test_a_function_needs_no_derivative(rng):
    rows = rng.normal(size=(100, 5)) * [1, 2, 3, 4, 0.5]
    variance = dm.Problem(dm.Depth(dm.inner(dm.Direction(5), rows), statistic=lambda m: m.var(axis=-1)))
    assert variance.solve() == pytest.approx(np.linalg.eigvalsh(np.cov(rows.T, bias=True))[0], rel=1e-3)
    assert (variance.status, variance.result.total, variance.lower_bound) == ("upper_bound", 1, -np.inf)

    def share(margins, weights):
        margins[:] = margins >= 0  # It may write into what it gets.
        return margins @ weights / weights.sum()

    weights = rng.random(60)
    counted = dm.catalog.halfspace(POINT, X, weights=weights, statistic=share)
    assert counted.solve() == pytest.approx(dm.catalog.halfspace(POINT, X, weights=weights).solve())


def test_a_subclass_is_not_taken_for_its_parent():
    class Doubled(dm.statistics.Zonoid):
        def __call__(self, margins):
            return 2 * super().__call__(margins)

    problem = dm.catalog.halfspace(POINT, X, statistic=Doubled)
    assert (
        problem.solve() == pytest.approx(2 * depth("zonoid", POINT, X), rel=1e-3)
        and problem.status != "exact"
    )


def test_a_test_flips_the_signs_under_the_statistic():
    test = dm.depth_test(dm.catalog.zonoid, [1.5, 0, 0], X, draws=9, progress=False)
    assert test.p_value == 0.1 and test.null_depths.min() > 0.5  # No count of the flips could be so high.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "median"}, "statistic='median' is unknown"),
        ({"statistic": "zonoid", "phi": "half"}, "statistic= and phi="),
        ({"statistic": lambda m: m.max(axis=-1), "weights": np.ones(60)}, "takes no weights"),
        ({"statistic": np.median}, "axis=-1"),
        ({"statistic": lambda m: np.log(m).sum(axis=-1)}, "NaN"),
        ({"statistic": lambda m: (m - m.mean(axis=0))[..., 0]}, "could not be verified"),
    ],
)
def test_an_invalid_statistic_is_refused(options, message):
    with pytest.raises((dm.DepthError, dm.SolverError), match=message):
        dm.catalog.halfspace(POINT, X, **options).solve()


@pytest.mark.parametrize("name", ["expectile", "zonoid"])
@pytest.mark.parametrize("seed", range(8))
def test_an_inequality_that_a_null_direction_can_satisfy_excludes_nothing(name, seed):
    rng = np.random.default_rng(seed)
    rows, v = rng.integers(-3, 4, (8, 2)), dm.Direction(3)
    flat = dm.Problem(
        dm.Depth(dm.inner(v, rows @ [[1, 0, 2], [0, 1, 0]] / 10), statistic=name), [v @ [1, -2, 1] >= 0]
    )
    assert flat.solve() == pytest.approx(depth(name, [0, 0], rows), abs=1e-9)
    assert flat.compile().counts([2, 1e-16, -1]) == statistic(name)(np.zeros(8))


@pytest.mark.parametrize("seed", range(6))
def test_a_projection_depth_finds_an_oblique_line_of_samples(seed):
    cloud = np.random.default_rng(seed).integers(-9, 10, (20, 2))
    cloud[:11, 1] = 2 * cloud[:11, 0] + 1
    assert depth("projection", [0, 0], cloud) < 1e-12


@pytest.mark.parametrize("radius", [0.1, 1e7])
def test_a_defending_slack_centres_a_column_without_a_mad(radius):
    rows = dm.data(np.c_[np.full(7, 0.1), np.arange(-3, 4)] + 1000.3) - 1000.3
    v, s = dm.Direction(2), cp.Variable(2)
    objective = dm.Depth(dm.inner(v, rows) + dm.inner(v, s), slack="max", statistic="projection")
    problem = dm.Problem(objective, [cp.abs(s) <= [radius, 0]])
    assert problem.solve(effort="fast") == pytest.approx(1, abs=1e-4)
    assert problem.compile().counts([[1, 0], [-1, 0]]).tolist() == [1, 1]

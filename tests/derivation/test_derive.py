"""Derived depths against the catalogue, and against derivations by hand."""

import copy
import itertools
import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from estimator_samples import ESTIMATORS, fit, fit_precisely, regression, svm
from oracles import count_of, exact, least_count

import depthmodel as dm

BETA = np.array([1.3, -0.2, 0, 0])


def outcome(problem):
    problem.solve()
    assert problem.result.verify()
    return problem.result.count, problem.status


@pytest.mark.parametrize("sense", ["min", "max"])
class TestTheCatalogue:
    def test_the_lasso_has_the_depth_of_the_catalogues_notion(self, sense):
        (X, y), b = regression(np.random.default_rng(0), beta=BETA), cp.Variable(4)
        ours = dm.derive(cp.square(X @ b - y) / 2, 3 * cp.norm1(b), at=BETA, slack=sense)
        theirs = dm.catalog.penalized_regression(BETA, X, y, dm.penalties.Lasso(3), slack=sense)
        assert outcome(ours) == outcome(theirs) and ours.status == "exact" and ours.value > 0
        assert "in closed form, over a box of 2" in ours.result.account["slack step"]

    def test_the_group_lasso_has_the_depth_of_the_catalogues_notion(self, sense):
        (X, y), b = regression(np.random.default_rng(0), beta=BETA), cp.Variable(4)
        penalty = 3 * (cp.norm(b[:2]) + cp.norm(b[2:]))
        ours = dm.derive(cp.square(X @ b - y) / 2, penalty, at=BETA, slack=sense)
        grouped = dm.penalties.GroupLasso(3, [0, 0, 1, 1])
        assert outcome(ours) == outcome(dm.catalog.penalized_regression(BETA, X, y, grouped, slack=sense))
        assert ours.status == "exact" and "1 ball of the 2 norm" in ours.result.account["slack step"]

    @pytest.mark.filterwarnings("ignore:The slack is unbounded")
    def test_a_nonnegative_fit_has_the_depth_of_the_catalogues_notion(self, sense):
        (X, y), b = regression(np.random.default_rng(0), beta=BETA), cp.Variable(4, nonneg=True)
        ours = dm.derive(cp.square(X @ b - y), at=np.abs(BETA), slack=sense)
        assert outcome(ours) == outcome(dm.catalog.nonnegative_regression(np.abs(BETA), X, y, slack=sense))
        assert (ours.value > 0) == (sense == "max")

    @pytest.mark.parametrize("shape, rank", [((2, 2), 1), ((2, 2), 0), ((3, 2), 1)])
    def test_the_nuclear_norm_has_the_margins_of_the_catalogues_notion(self, sense, shape, rank):
        rng, B = np.random.default_rng(0), cp.Variable(shape)
        point = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, 2))
        X = rng.normal(size=(30, shape[0]))
        Y = X @ point + rng.normal(size=(30, 2))
        ours = dm.derive(cp.square(X @ B - Y) / 2, 2 * cp.normNuc(B), at=point, slack=sense)
        theirs = dm.catalog.reduced_rank_regression(point, X, Y, sense, penalty=dm.penalties.Nuclear(2))
        directions = rng.normal(size=(20, B.size))
        assert ours.compile().margins(directions) == pytest.approx(
            theirs.compile().margins(directions), abs=1e-10
        )
        if shape == (2, 2):
            assert outcome(ours) == outcome(theirs) and ours.status == "exact"


@pytest.mark.parametrize(
    "estimator, solver",
    [(estimator, solver) for estimator, solvers in ESTIMATORS.items() for solver in solvers],
    ids=lambda item: getattr(item, "__name__", item),
)
# CVXPY and OSQP give these as they fit.
@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul", "ignore::PendingDeprecationWarning")
def test_an_estimate_from_any_solver_has_the_depth_derived_by_hand(estimator, solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"This CVXPY comes without {solver}.")
    model, by_hand = estimator(np.random.default_rng(1))
    fit_precisely(*model)
    expected = outcome(by_hand())
    fit(*model, solver)
    values = [np.copy(variable.value) for variable in model[0].variables()]
    assert outcome(dm.derive(*model)) == expected and expected[1] == "exact"
    assert all(np.array_equal(variable.value, value) for variable, value in zip(model[0].variables(), values))


@pytest.mark.filterwarnings("ignore:.*taken for a rough solve")
def test_a_rough_svm_from_scikit_learn_is_replaced_by_the_optimum():
    from sklearn.svm import SVC

    model, by_hand = svm(np.random.default_rng(3))
    fit_precisely(*model)
    rng = np.random.default_rng(3)
    X = rng.normal(size=(60, 2))
    theirs = SVC(kernel="linear").fit(X, np.sign(X @ [1, -1] + 0.4 + rng.normal(size=60)))
    w, c = sorted(model[0].variables(), key=lambda variable: variable.id)
    problem = dm.derive(*model, at={w: theirs.coef_, c: theirs.intercept_})
    assert outcome(problem) == outcome(by_hand()) and "a precise one replaced it" in problem.result.notes[0]
    assert len(problem.details["kinked samples"]) == 3


def test_a_lasso_from_scikit_learn_has_the_catalogues_depth():
    from sklearn.linear_model import Lasso

    (X, y), b, c = regression(np.random.default_rng(0), beta=(1.5, 0, -1)), cp.Variable(3), cp.Variable()
    theirs = Lasso(0.3).fit(X, y + 4)
    at = {b: theirs.coef_, c: theirs.intercept_}
    ours = dm.derive(cp.square(X @ b + c - y - 4) / 2, 15 * cp.norm1(b), at=at)
    penalty, options = dm.penalties.Lasso(15), {"slack": "max", "intercept": theirs.intercept_}
    assert outcome(ours) == outcome(
        dm.catalog.penalized_regression(theirs.coef_, X, y + 4, penalty, **options)
    )
    assert ours.details["influences"] == ((50, 3), (50,)) and ours.candidate[0] == pytest.approx(
        theirs.coef_, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
def test_tied_data_give_the_count_of_rational_arithmetic(seed):
    rng = np.random.default_rng(seed)
    X, y, b = rng.integers(-2, 3, (25, 2)) / 10, rng.integers(-3, 4, 25) / 100, cp.Variable(2)
    residuals = exact(X) @ exact([0.1, -0.2]) - exact(y)
    expected = least_count(exact(X) * residuals[:, None])
    for loss in (cp.square, cp.abs, lambda r: cp.huber(r, 0.02), lambda r: cp.maximum(r, -3 * r)):
        assert outcome(dm.derive(loss(X @ b - y), at=[0.1, -0.2])) == (expected, "exact")


def test_every_way_to_write_the_lasso_gives_one_depth():
    (X, y), b, t = regression(np.random.default_rng(0), 30, (1, 0, -1)), cp.Variable(3), cp.Variable(3)
    squares, lasso = cp.square(X @ b - y), 4 * cp.norm1(b)
    up, down = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    halves = cp.vstack([X @ b - y, y - X @ b]).T
    models = [
        (squares, lasso),
        ([cp.square(x @ b - response) for x, response in zip(X, y)], sum(4 * cp.abs(entry) for entry in b)),
        (cp.square(scipy.sparse.csr_array(X) @ b - y), 4 * cp.sum(t), [-t <= b, b <= t]),
        (cp.square(cp.pos(halves)), 4 * cp.sum(up + down), [b == up - down]),
        (cp.square(cp.norm(halves, 2, axis=1)) / 2, 4 * cp.sum(cp.maximum(b, -b))),
        (cp.square(X @ b) - 2 * cp.multiply(y, X @ b), 4 * cp.sum_largest(cp.hstack([b, -b]), 3)),
        (cp.power(cp.abs(cp.sum(cp.multiply(X, b[None]), axis=1) - y), 2), cp.norm1(4 * b)),
    ]
    for sense in ("min", "max"):
        expected = outcome(
            dm.catalog.penalized_regression([0.9, 0, -1], X, y, dm.penalties.Lasso(2), slack=sense)
        )
        assert [outcome(dm.derive(*m, at=[0.9, 0, -1], slack=sense)) for m in models] == [expected] * len(
            models
        )


def test_a_tiny_gradient_keeps_its_sign():
    X, labels, b = np.array([[-9.0], [-8], [-7], [6], [7]]), np.array([-1, -1, -1, 1, 1]), cp.Variable(1)
    assert outcome(dm.derive(cp.logistic(-cp.multiply(labels, X @ b)), at=[10])) == (0, "exact")


@pytest.mark.parametrize("attributes", [{"diag": True}, {"sparsity": ([0, 1], [0, 1])}])
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_a_diagonal_or_sparse_variable_has_the_depth_of_its_free_entries(attributes):
    rng, B, b = np.random.default_rng(0), cp.Variable((2, 2), **attributes), cp.Variable(2)
    X, Y = rng.normal(size=(2, 30, 2))
    for options in ({}, {"phi": "sigmoid"}):
        ours = dm.derive(cp.square(X @ B - Y), at=np.diag([0.1, 0.2]), slack="min", **options)
        plain = dm.derive(cp.square(X @ cp.diag(b) - Y), at=[0.1, 0.2], **options)
        assert ours.solve() == pytest.approx(plain.solve(), abs=1e-6)


def test_weights_are_scaled_to_a_mean_of_one():
    (X, y), b = regression(np.random.default_rng(0), beta=BETA), cp.Variable(4)
    weights = np.random.default_rng(1).integers(1, 4, 50)
    ours = dm.derive(cp.square(X @ b - y), 6 * cp.norm1(b), at=BETA, weights=weights)
    repeated = cp.square(X.repeat(weights, axis=0) @ b - y.repeat(weights))
    assert outcome(ours) == outcome(dm.derive(repeated, 6 * weights.mean() * cp.norm1(b), at=BETA))


class TestParameters:
    def setup_method(self):
        (self.X, self.y), self.b = regression(np.random.default_rng(0), beta=BETA), cp.Variable(4)
        self.lam, self.response = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(50, value=self.y)
        self.model = cp.square(self.X @ self.b - self.response) / 2, self.lam * cp.norm1(self.b)

    def expected(self):
        penalty = dm.penalties.Lasso(float(self.lam.value))
        return outcome(
            dm.catalog.penalized_regression(BETA, self.X, self.response.value, penalty, slack="max")
        )

    def test_each_solve_uses_the_current_values_of_the_parameters(self):
        problem, counts, results = dm.derive(*self.model, at=BETA), set(), []
        for lam, sign in [(1.0, 1), (30.0, 1), (0.0, 1), (1.0, -1)]:
            self.lam.value, self.response.value = lam, sign * self.y
            assert outcome(problem) == self.expected()
            counts, results = counts | {problem.value}, [*results, problem.result]
        assert len(counts) > 2 and all(result.verify() for result in results)

    def test_a_new_fit_under_a_new_parameter_warns(self):
        self.b.value = BETA
        problem = dm.derive(*self.model)
        self.lam.value = 5.0
        fit(*self.model, [])
        with pytest.warns(dm.DepthWarning, match="call dm.derive again"):
            assert outcome(problem) == self.expected()

    @pytest.mark.parametrize("copied", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
    def test_a_copy_has_the_same_depth(self, copied):
        assert outcome(copied(dm.derive(*self.model, at=BETA))) == self.expected()


def test_the_details_list_the_kinks_and_the_active_constraints():
    (X, y), b = regression(np.random.default_rng(0)), cp.Variable(4, name="b", nonneg=True)
    y[7] = X[7] @ [1, 0, 2, 2]
    problem = dm.derive(cp.abs(X @ b - y), cp.max(b), [cp.sum(b) == 5, b <= 9], at=[1, 1e-10, 2, 2])
    assert problem.details["kinked samples"] == [7] and problem.candidate[1] == 0
    assert list(problem.details["penalty kinks"].values()) == [[2, 3]]
    assert list(problem.details["active constraints"].values()) == [[0], [1]]
    problem.solve()
    for text in (str(problem.compile()), str(problem.result)):
        assert all(part in text for part in ("(50, 4)", "== 5.0", "line (1), ray (1), interval (1)", "moved"))


def test_a_direction_is_named_after_its_variable():
    X, y = regression(np.random.default_rng(0), beta=(1.5, 0))

    def witness_names(*variables):
        losses = cp.square(sum(X @ variable for variable in variables) - y)
        at = {variable: [1 / len(variables), 0] for variable in variables}
        problem = dm.derive(losses, cp.norm1(variables[0]), at=at)
        problem.solve()
        assert not re.search(r"var\d", str(problem))
        return set(problem.result.witness)

    assert witness_names(cp.Variable(2, name="beta")) == {"v_beta", "multipliers"}
    unnamed = cp.Variable(2)
    assert witness_names(unnamed) == {f"v_{unnamed.name()}", "multipliers"}


@pytest.mark.filterwarnings("ignore:The slack has too many unbounded entries")
@pytest.mark.parametrize("shares", [pytest.param(470, marks=pytest.mark.slow), 1100])
def test_a_large_simplex_is_searched_as_a_small_one_is(shares, rng):
    X, y, w = rng.normal(size=(60, shares)), rng.normal(size=60), cp.Variable(shares)
    at = np.r_[0.2, 0.3, 0.5, np.zeros(shares - 3)]
    problem = dm.derive(cp.square(X @ w - y), 0, [w >= 0, cp.sum(w) == 1], at=at, tolerance=0)
    gradients = X * (X @ at - y)[:, None]
    on_the_face = least_count(gradients[:, 1:3] - gradients[:, :1])
    assert count_of(problem, effort="fast") <= on_the_face < 30


def test_a_replaced_candidate_warns_only_if_its_count_changes(rng):
    X, y, beta = rng.normal(size=(15, 2)), rng.normal(size=15), cp.Variable(2)
    pairs = map(list, itertools.combinations(range(15), 2))
    through_two = min((np.linalg.solve(X[i], y[i]) for i in pairs), key=lambda b: np.abs(X @ b - y).sum())
    near, losses = through_two + 2e-5, cp.abs(X @ beta - y)
    at_optimum = count_of(dm.derive(losses, at=through_two, tolerance=1e-9))
    assert count_of(dm.derive(losses, at=near, tolerance=1e-6)) == least_count(X * (X @ near - y)[:, None])
    with pytest.warns(dm.DepthWarning, match="optimum replaced it.*tolerance=1e-06"):
        assert count_of(problem := dm.derive(losses, at=near)) == at_optimum
    assert count_of(dm.derive(losses, at=problem.candidate, tolerance=1e-6)) == at_optimum

    smooth = dm.derive(cp.square(X @ beta - y), at=np.linalg.lstsq(X, y)[0] + 2e-5)
    smooth.solve()
    assert any("replaced" in note for note in smooth.result.notes) and smooth.result.warning is None

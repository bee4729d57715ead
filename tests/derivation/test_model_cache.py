"""A derivation gives the same answer whatever was derived before it."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from estimator_samples import regression

import depthmodel as dm
from depthmodel.derivation import model_cache

X, y = regression(np.random.default_rng(0), 30, (1, 0, -1))
AT = np.array([0.7, 0.0, -0.4])


@pytest.fixture(autouse=True)
def models(monkeypatch):
    """The cached models, of which there are none at first."""
    monkeypatch.setattr(model_cache, "_MODELS", {})
    return model_cache._MODELS


def lasso(candidate, name=None, X=X, **options):
    beta = cp.Variable(3, name=name)
    return dm.derive(cp.abs(X @ beta - y), 3 * cp.norm1(beta), [beta <= 2], at=candidate, **options)


def huber_gradients(X, threshold=1.0):
    return 2 * np.clip(X @ AT - y, -threshold, threshold)[:, None] * X


def test_new_trees_share_a_model_and_give_the_answers_of_a_first_derivation(models):
    def answer(candidate, weights):
        problem = lasso(candidate, "beta", weights=weights)
        return problem.compile().influences.tolist(), problem.candidate.tolist(), problem.details

    beta = cp.Variable(3)
    cases = [(AT, None), (np.linalg.solve(X[:3], y[:3]).clip(max=2), None)]
    for weights in (np.ones(30), np.tile([0.1, 1.9], 15)):
        cp.Problem(cp.Minimize(weights @ cp.abs(X @ beta - y) + 3 * cp.norm1(beta))).solve(cp.CLARABEL)
        cases.append((beta.value + 2e-5, weights))
    in_turn = [answer(*case) for case in cases]
    assert len(models) == 1
    for case, expected in zip(cases, in_turn):
        models.clear()
        assert answer(*case) == expected


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csc_array])
def test_an_array_that_is_changed_in_place_gets_a_new_model(container):
    design = container(X)
    dm.derive(cp.huber(design @ cp.Variable(3) - y), at=AT)
    design[4, 1] += 3
    changed = X.copy()
    changed[4, 1] += 3
    for given, numbers in ((design, changed), (container(X), X)):
        problem = dm.derive(cp.huber(given @ cp.Variable(3) - y), at=AT)
        assert problem.compile().influences == pytest.approx(huber_gradients(numbers))


def test_changing_a_parameter_does_not_change_a_cached_model():
    threshold = cp.Parameter(nonneg=True, value=0.5)
    first = dm.derive(cp.huber(X @ cp.Variable(3) - y, threshold), at=AT)
    threshold.value = 0.1
    second = dm.derive(cp.huber(X @ cp.Variable(3) - y, cp.Parameter(nonneg=True, value=0.5)), at=AT)
    assert first.compile().influences == pytest.approx(huber_gradients(X, 0.1))
    assert second.compile().influences == pytest.approx(huber_gradients(X, 0.5))


class Shifted(type(cp.huber(1))):
    """An atom whose values depend on more than its attributes."""

    shift = 0.0

    def numeric(self, values):
        return super().numeric([values[0] + Shifted.shift])


def test_a_tree_whose_values_depend_on_outside_state_is_not_cached(models):
    thresholds = [0.5]
    threshold = cp.CallbackParam(lambda: thresholds[-1], nonneg=True)
    for value in (0.5, 0.1):
        thresholds.append(value)
        problem = dm.derive(cp.huber(X @ cp.Variable(3) - y, threshold), at=AT)
        assert problem.compile().influences == pytest.approx(huber_gradients(X, value))
    dm.derive(Shifted(X @ cp.Variable(3) - y), at=AT)
    assert not models


def test_attributes_and_settings_tell_estimators_apart():
    def slack_set(**attributes):
        return dm.derive(cp.square(X @ cp.Variable(3, **attributes) - y), at=np.abs(AT)).details["slack set"]

    assert slack_set() == slack_set(bounds=[-1, 1]) == "zero"
    assert slack_set(nonneg=True) == slack_set(bounds=[0, 1]) == "zero plus ray (1)"
    for power in (2, 4):
        problem = dm.derive(cp.power(X @ cp.Variable(3) - y, power), at=AT)
        assert problem.compile().influences == pytest.approx(power * (X @ AT - y)[:, None] ** (power - 1) * X)


def test_each_thread_sees_its_own_names(models):
    def check(name):
        details = lasso([2, 0, 1], name).details
        assert details["penalty kinks"] == {f"norm1({name})": [1]}
        assert [key.split()[0] for key in details["active constraints"]] == [name]
        with pytest.raises(dm.InputError, match=f"breaks {name} <= "):
            lasso([3, 0, 1], name)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(check, "abcdef"))
    assert len(models) == 1


def test_a_problem_pickles_without_its_model(models):
    problem = lasso(AT)
    dimension = problem.space.chart(AT).dimension
    pickled = pickle.dumps(problem)
    models.clear()
    copied = pickle.loads(pickled)
    assert copied.solve() == problem.solve()
    assert copied.space.chart(AT).dimension == dimension == 2


def test_the_cache_holds_few_models_and_none_of_the_users_objects(models, monkeypatch):
    beta = cp.Variable(3)
    for shift in range(7):
        dm.derive(cp.square(X @ beta - y - shift), at=AT)
    reference = weakref.ref(beta)
    del beta
    gc.collect()
    assert len(models) == 4 and reference() is None
    models.clear()
    monkeypatch.setattr(model_cache, "_MAX_BYTES", X.nbytes)
    problem = dm.derive(cp.huber(X @ cp.Variable(3) - y), at=AT)
    assert not models and problem.compile().influences == pytest.approx(huber_gradients(X))

"""What a user wrote is what runs: wrappers, keywords and variables, in every function that takes a notion."""

import functools

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog

CLOUD = np.random.default_rng(8).integers(-9, 10, (20, 2))
ORIGIN, AXES = np.zeros(2), np.r_[np.eye(3), -np.eye(3)]
X = cp.Variable(2)
FAST = {"effort": "fast"}
CALLS = {
    "evaluate": lambda notion, **k: dm.evaluate(notion, [ORIGIN], CLOUD, **k),
    "deepest": lambda notion, **k: dm.deepest(notion, ORIGIN, CLOUD, **FAST, **k),
    "compare": lambda notion, **k: dm.compare({"zero": lambda _: ORIGIN}, notion, CLOUD, splits=1, **k),
    "test": lambda notion, **k: dm.depth_test(notion, ORIGIN, CLOUD, draws=1, **k),
    "region": lambda notion, **k: dm.confidence_region(notion, [ORIGIN], CLOUD, level=0.5, draws=1, **k),
    "list": lambda notion, **k: dm.composite_depth(notion, [ORIGIN], CLOUD, **k),
    "set": lambda notion, **k: dm.composite_depth(notion, dm.NullSet(X, [X <= 1]), CLOUD, **FAST, **k),
    "test of a set": lambda notion, **k: dm.depth_test(
        notion, dm.NullSet(X, [X <= 1]), CLOUD, draws=1, **FAST, **k
    ),
    "contours": lambda notion, **k: plt.close(
        dm.plot.contours(notion, CLOUD, xlim=(0, 9), ylim=(0, 9), resolution=2, **k).figure
    ),
    "sphere": lambda notion, **k: plt.close(
        dm.plot.sphere(notion, AXES, centre=AXES[0], resolution=2, **k).figure
    ),
}
EVERY_CALL = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@EVERY_CALL
def test_a_wrapper_gets_the_users_own_data(call):
    seen = set()

    @functools.wraps(catalog.halfspace)
    def wrapper(point, cloud):
        seen.add(type(cloud))
        return catalog.halfspace(point, cloud)

    call(wrapper)
    assert seen == {np.ndarray}


@EVERY_CALL
def test_a_keyword_goes_to_the_notion_that_names_it(call, monkeypatch):
    seen, seeds, make_task = set(), set(), dm.Task.__init__

    def notion(point, cloud, bound=0, *, method=None, seed=None, time_limit=None, full=None):
        seen.add((bound, method, seed, time_limit))
        return catalog.halfspace(point, cloud)

    def spy(task, declared, settings):
        seeds.add(settings.seed)
        make_task(task, declared, settings)

    monkeypatch.setattr(dm.Task, "__init__", spy)
    call(notion, bound=0.5, method="mine", seed=-1, time_limit=-2, solve_options={"seed": 7})
    assert seen == {(0.5, "mine", -1, -2)} and seeds - {0} == {7}  # A compilation has the seed 0.


@EVERY_CALL
def test_warm_start_goes_to_a_notion_that_does_not_name_it(call):
    seen = set()

    def notion(point, cloud, **options):
        seen.add(options["warm_start"])
        return catalog.halfspace(point, cloud)

    call(notion, warm_start="mine", solve_options={"warm_start": False})
    assert seen == {"mine"}


@EVERY_CALL
def test_a_method_that_is_an_object_reaches_the_solver(call):
    runs = []

    class Mine(dm.Method):
        def run(self, task):
            runs.append(task.offer(task.rng.normal(size=(50, task.dimension))))

    call(catalog.halfspace, method=Mine())
    assert runs


def shifted(point, cloud, bound=0):
    return catalog.halfspace(point, cloud + bound)


def passing_on(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


class Shifter:
    @passing_on
    def __call__(self, point, cloud, bound=0):
        return shifted(point, cloud, bound)


@pytest.mark.parametrize(
    "notion",
    [
        functools.partial(shifted, bound=1),
        functools.partial(passing_on(passing_on(shifted))),
        functools.partial(lambda unused, point, cloud, bound=0: shifted(point, cloud, bound), None),
        functools.wraps(catalog.halfspace)(lambda point, cloud, bound=0: shifted(point, cloud, bound)),
        Shifter(),
        Shifter().__call__,
    ],
)
def test_a_signature_is_read_through_wrappers(notion):
    assert dm.evaluate(notion, [ORIGIN], CLOUD, bound=3)[0] == least_count(CLOUD + 3) / 20


def test_a_bound_that_is_not_boolean_does_not_reach_the_solver():
    with pytest.raises(dm.InputError, match="bound=0.5.*signature"):
        dm.evaluate(lambda *arguments, **options: shifted(*arguments, **options), [ORIGIN], CLOUD, bound=0.5)


def test_a_parameter_that_the_data_fill_takes_no_keyword():
    assert dm.evaluate(shifted, [ORIGIN], CLOUD, 3, bound=True)[0] == least_count(CLOUD + 3) / 20


@EVERY_CALL
def test_a_clash_is_refused(call):
    def notion(point, cloud, progress=None):
        assert progress == "mine"
        return catalog.halfspace(point, cloud)

    with pytest.raises(dm.InputError, match="keyword progress.*partial"):
        call(notion, progress=False)
    call(functools.partial(notion, progress="mine"), progress=False)


@EVERY_CALL
def test_an_unknown_option_is_named_once(call):
    with pytest.raises(dm.InputError, match="^The option metod .*Did you mean method"):
        call(catalog.halfspace, metod="exact")
    with pytest.raises(dm.InputError, match="solve_options has 'phi'"):
        call(catalog.halfspace, solve_options={"phi": "half"})
    with pytest.raises(dm.InputError, match="seed is given both"):
        call(catalog.halfspace, seed=1, solve_options={"seed": 2})

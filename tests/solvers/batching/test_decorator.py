import functools

import numpy as np
import pytest
from oracles import least_count

import depthmodel as dm
from depthmodel import catalog

CLOUD = np.random.default_rng(8).integers(-9, 10, (20, 2))
ORIGIN = np.zeros(2)


@pytest.mark.parametrize("unit", [1, 0.1, np.array([1e-9, 1e9])])
def test_the_planar_sweep_agrees_with_rational_arithmetic(unit):
    plane = np.random.default_rng(4).integers(-6, 7, (40, 3))[:, :2]
    depths = dm.evaluate(catalog.halfspace, plane * unit, plane * unit)
    assert list(depths) == [least_count(plane - point) / 40 for point in plane]


class Forwarding:
    def __init__(self, function):
        self.function = function

    def __getattr__(self, name):
        return getattr(self.function, name)

    def __call__(self, point, cloud):
        return self.function(point, cloud + 3)


@functools.wraps(catalog.halfspace)
def moved(point, cloud):
    return catalog.halfspace(point, cloud + 3)


@pytest.mark.parametrize(
    "wrapper",
    [moved, Forwarding(catalog.halfspace), functools.update_wrapper(functools.partial(moved), moved)],
)
def test_a_wrapper_is_called_and_not_bypassed_by_a_copied_sweep(wrapper):
    assert dm.evaluate(wrapper, [ORIGIN], CLOUD)[0] == least_count(CLOUD + 3) / 20 != least_count(CLOUD) / 20


@pytest.mark.parametrize(
    ("options", "is_swept"),
    [({}, True), ({"method": "exact"}, True), ({"method": "alternating"}, False), ({"phi": None}, False)],
)
def test_a_users_notion_is_swept_without_a_declaration(options, is_swept):
    declared = []

    @dm.batched(lambda points, cloud: cloud.T - points[:, :, None])
    def notion(point, cloud, **options):
        declared.append(point)
        return catalog.halfspace(point, cloud, **options)

    depths = dm.evaluate(notion, CLOUD[:3], CLOUD, **options)
    assert list(depths) == [least_count(CLOUD - point) / 20 for point in CLOUD[:3]]
    assert len(declared) == (0 if is_swept else 3)


def test_the_sweep_keeps_the_order_over_many_parts_and_is_planar():
    line = np.c_[np.arange(401), np.zeros(401)]
    parts = list(catalog.halfspace.sweep(dm.data(line), dm.data(line)))
    assert len(parts) > 1
    assert list(np.concatenate(parts)) == [min(rank + 1, 401 - rank) / 401 for rank in range(401)]
    assert list(catalog.halfspace.sweep(dm.data(np.eye(3)), dm.data(np.eye(3)))) == []

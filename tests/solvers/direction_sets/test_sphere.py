import numpy as np
import pytest
from tied_problems import Case

import depthmodel as dm
from depthmodel.solvers.coordinates.maps import FactoredCoordinates
from depthmodel.solvers.direction_sets.sphere import DirectionSet


@pytest.fixture
def sphere():
    return DirectionSet(Case("plain", 3).problem().compile()._task.reduced.coordinates)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_directions_of_any_length_become_unit_ones(sphere, dtype, rng):
    directions = sphere.sample(9, rng)
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    projected = sphere.project(directions.astype(dtype))
    admitted = sphere.admit(directions * np.geomspace(1e-100, 1e100, 9)[:, None], dtype)
    assert projected.dtype == admitted.dtype == dtype
    assert projected == pytest.approx(units, abs=1e-6) and admitted == pytest.approx(units, abs=1e-6)


def test_steps_are_tangent_and_the_retraction_follows_them(sphere, rng):
    manifold, point = sphere.manifold(5), sphere.project(sphere.sample(5, rng)).T
    step = manifold.projection(point, rng.normal(size=(3, 5)))
    assert (point * step).sum(axis=0) == pytest.approx(0, abs=1e-14)
    assert np.linalg.norm(manifold.retraction(point, step), axis=0) == pytest.approx(1)
    assert (manifold.retraction(point, 1e-7 * step) - point) / 1e-7 == pytest.approx(step, abs=1e-5)


def test_a_random_direction_has_no_part_that_lifts_to_zero(rng):
    v = dm.Direction(4)
    problem = dm.Problem(dm.Depth(dm.inner(v, rng.normal(size=(20, 4))), "sigmoid"), [v[0] == v[1]])
    directions = DirectionSet(FactoredCoordinates(problem.compile()._form)).sample(6, rng)
    assert (
        directions[:, 0] == pytest.approx(directions[:, 1]) and np.linalg.matrix_rank(directions, 1e-9) == 3
    )

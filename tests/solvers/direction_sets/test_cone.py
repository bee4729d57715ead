import numpy as np
import pytest

import depthmodel as dm
from depthmodel.solvers.direction_sets.cone import ConeSection, inequalities_and_interior

CONES = {
    "halfspace": np.array([[1, 2, 0]]),
    "orthant": np.eye(3),
    "narrow": np.array([[1, 0.01, 0], [-1, 0.01, 0], [0, 1, 1], [0, 1, -1]]),
}


def section_of(name):
    v, rows = dm.Direction(3), np.random.default_rng(0).normal(size=(20, 3)) * [5, 1, 0.2]
    problem = dm.Problem(dm.Depth(dm.inner(v, rows)), [CONES[name] @ v >= 0])
    coordinates = problem.compile()._task.reduced.coordinates
    return ConeSection(coordinates, *inequalities_and_interior(coordinates))


def are_members(directions, section, name):
    is_inside = (section.coordinates.lift(directions.astype(float)) @ CONES[name].T >= 0).all()
    return is_inside and np.allclose(np.linalg.norm(directions, axis=1), 1)


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("name", CONES)
def test_a_projection_is_a_member_and_leaves_members_alone(name, dtype, rng):
    section = section_of(name)
    directions = section.sample(100, rng).astype(dtype)
    for members in (
        section.project(directions),
        section.project(directions, True),
        section.admit(directions.astype(float), dtype),
    ):
        assert members.dtype == dtype and are_members(members, section, name)
    middles = section.admit(members + members.mean(axis=0, dtype=float), dtype)
    assert section.project(middles) == pytest.approx(middles, abs=1e-6)


@pytest.mark.parametrize("name", CONES)
def test_no_member_is_nearer_than_the_precise_projection(name, rng):
    section = section_of(name)
    members, directions = section.project(section.sample(2000, rng)), section.sample(50, rng)
    best, projected = (
        (directions @ members.T).max(axis=1),
        np.vecdot(directions, section.project(directions, True)),
    )
    assert np.sum(best > 0) > 20 and (projected >= best - 1e-8)[best > 0].all()


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("name", CONES)
def test_the_retraction_stays_in_the_cone(name, count, rng):
    section = section_of(name)
    manifold, point = section.manifold(count), section.project(section.sample(count, rng)).T
    for _ in range(10):
        point = manifold.retraction(point, manifold.projection(point, rng.normal(size=point.shape)))
        assert are_members(point.T, section, name)

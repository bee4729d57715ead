import numpy as np
import pytest
from pymanopt.manifolds import Sphere

import depthmodel as dm
from depthmodel.solvers.coordinates.choice import choose_coordinates
from depthmodel.solvers.coordinates.maps import DenseCoordinates, FactoredCoordinates

X = np.random.default_rng(0).normal(size=(30, 3)) @ np.triu(np.ones((3, 3))) * [100, 1, 0.1]
Y = np.random.default_rng(1).normal(size=(30, 2)) @ [[1, 2], [0, 5]]
OUTER = (X[:, :, None] * Y[:, None]).reshape(30, 6)


def declared(kind):
    """Return a problem, its flat influences, and rows to which its directions are orthogonal."""
    if kind == "manifold":
        point = np.array([2, -1, 2]) / 3
        return dm.Problem(dm.Depth(dm.inner(dm.Direction(Sphere(3), at=point), X))), X, point[None]
    V = dm.Direction((3, 2))
    margin = dm.inner(V, dm.outer(X, Y) if "outer" in kind else OUTER.reshape(30, 3, 2))
    constraints, normals = (
        ([V[0, 0] == V[1, 0]], [[1, 0, -1, 0, 0, 0]]) if "equality" in kind else ([], np.zeros((1, 6)))
    )
    return (
        dm.Problem(dm.Depth(margin, "sigmoid" if "smooth" in kind else None), constraints),
        OUTER,
        np.array(normals),
    )


@pytest.fixture(
    params=["written", "written equality", "outer", "outer equality", "smooth outer equality", "manifold"]
)
def kind(request):
    return request.param


@pytest.fixture(params=[DenseCoordinates, FactoredCoordinates])
def coordinates(request, kind):
    form = declared(kind)[0].compile()._form
    chosen = (
        choose_coordinates(form, None, np.inf)
        if request.param is DenseCoordinates
        else FactoredCoordinates(form)
    )
    assert type(chosen) is request.param
    return chosen


def test_lifted_directions_are_admissible_and_span_the_space(coordinates, kind, rng):
    (_, rows, normals), lifted = declared(kind), coordinates.lift(rng.normal(size=(9, coordinates.size)))
    assert lifted @ normals.T == pytest.approx(0, abs=1e-12 * np.abs(lifted).max())
    assert np.linalg.matrix_rank(lifted, rtol=1e-10) == coordinates.dimension == rows.shape[1] - normals.any()


def test_lower_is_the_adjoint_of_lift(coordinates, rng):
    directions = rng.normal(size=(4, coordinates.size))
    influences = rng.normal(size=(5, coordinates.form.space.size))
    assert directions @ coordinates.lower(influences).T == pytest.approx(
        coordinates.lift(directions) @ influences.T
    )


def test_locate_inverts_lift_up_to_length(coordinates, rng):
    (direction,) = coordinates.lift(rng.normal(size=(1, coordinates.size)))
    (again,) = coordinates.lift(coordinates.locate(1e9 * direction)[None])
    assert again / np.linalg.norm(again) == pytest.approx(direction / np.linalg.norm(direction))


def test_margins_are_the_declared_ones_times_their_gains(coordinates, kind, rng):
    directions, weights = rng.normal(size=(4, coordinates.size)), rng.normal(size=(2, 30))
    expected = coordinates.lift(directions) @ declared(kind)[1].T * coordinates.gain
    assert (coordinates.gain == 1).all() if "smooth" in kind else (coordinates.gain > 0).all()
    assert directions @ coordinates.rows().T == pytest.approx(expected)
    assert coordinates.margins(directions) == pytest.approx(expected, abs=1e-5)
    assert directions @ coordinates.adjoint(weights).T == pytest.approx(expected @ weights.T, abs=1e-4)

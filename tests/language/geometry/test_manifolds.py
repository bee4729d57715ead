import autograd.numpy as anp
import numpy as np
import pytest
from oracles import count_of, exact, least_count, sphere_grid
from pymanopt import manifolds as M
from pymanopt.manifolds.manifold import Manifold

import depthmodel as dm


class Simplex(Manifold):
    """A user's own manifold, with the least that pymanopt asks for."""

    def __init__(self):
        super().__init__("simplex", 2)

    def inner_product(self, point, a, b):
        return a @ b

    def norm(self, point, a):
        return np.linalg.norm(a)

    def projection(self, point, vector):
        return vector - vector.mean()

    def retraction(self, point, vector):
        return (point + vector) / (point + vector).sum()

    def random_point(self):
        return np.random.dirichlet(np.ones(3))

    def random_tangent_vector(self, point):
        return self.projection(point, np.random.normal(size=3))

    def zero_vector(self, point):
        return np.zeros(3)


SPAN = np.arange(8.0).reshape(4, 2) ** 2
MANIFOLDS = [
    M.Euclidean(3),
    M.ComplexEuclidean(2),
    M.Symmetric(2),
    M.SkewSymmetric(3),
    M.Sphere(2, 2),
    M.SphereSubspaceIntersection(SPAN),
    M.SphereSubspaceComplementIntersection(SPAN[:, :1]),
    M.Stiefel(3, 2),
    M.Stiefel(2, 1, k=2),
    M.Grassmann(4, 2),
    M.ComplexGrassmann(3, 1),
    M.ComplexCircle(3),
    M.Oblique(3, 2),
    M.SpecialOrthogonalGroup(3),
    M.UnitaryGroup(2),
    M.FixedRankEmbedded(3, 2, 1),
    M.SymmetricPositiveDefinite(2),
    M.HermitianPositiveDefinite(2),
    M.SpecialHermitianPositiveDefinite(2),
    M.Positive(1, 3),
    M.PoincareBall(3),
    M.PSDFixedRank(2, 2),
    M.PSDFixedRankComplex(2, 1),
    M.Elliptope(3, 2),
    Simplex(),
]
NAMES = [type(manifold).__name__ for manifold in MANIFOLDS]


def ambient(point):
    return (point[0] * point[1]) @ point[2] if isinstance(point, tuple) else point


def real(array):
    return np.r_[array.real.ravel(), array.imag.ravel()]


def drawn(manifold):
    np.random.seed(3)
    point = manifold.random_point()
    if isinstance(manifold, M.PSDFixedRankComplex):
        point = point + 1j * np.random.normal(size=point.shape)
    return point


def noise_like(array, count, rng):
    values = rng.normal(size=(count, *array.shape))
    return values + 1j * rng.normal(size=values.shape) if np.iscomplexobj(array) else values


def tangent_basis(manifold, point, rng):
    """Velocities of curves on the manifold, without its `projection` wherever that can be avoided."""
    velocities = []
    for noise in noise_like(ambient(point), 12, rng):
        if isinstance(manifold, M.Elliptope):
            rotation = np.array([[0, 1], [-1, 0]])
            velocities.append((noise[:, :1] - noise[:, :1].mean()) * (point @ rotation))
            continue
        step = manifold.random_tangent_vector(point)
        ahead, behind = (ambient(manifold.retraction(point, step * h)) for h in (1e-5, -1e-5))
        velocities.append(step if isinstance(manifold, M.ComplexGrassmann) else (ahead - behind) / 2e-5)
    _, values, vectors = np.linalg.svd([real(velocity) for velocity in velocities])
    return vectors[: (values > 1e-5 * values[0]).sum()]


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=NAMES)
def test_the_depth_on_a_manifold_is_the_depth_in_its_tangent_space(manifold, rng):
    point = drawn(manifold)
    basis, influences = tangent_basis(manifold, point, rng), noise_like(ambient(point), 16, rng)
    state = np.random.get_state()[1].copy()
    v = dm.Direction(manifold, at=point)
    count = count_of(dm.Problem(dm.Depth(dm.inner(v, influences))), method="exact")
    assert count == least_count(exact((np.array([real(t) for t in influences]) @ basis.T).round(8)))
    assert real(v.value) @ basis.T @ basis == pytest.approx(real(v.value), abs=1e-6)
    assert manifold.norm(point, v.tangent_vector) == pytest.approx(1)
    assert np.array_equal(np.random.get_state()[1], state)


WITH_GEODESICS = [
    m for m in MANIFOLDS if not isinstance(m, Simplex | M.Elliptope | M.SpecialHermitianPositiveDefinite)
]


def along_geodesic(manifold, point, velocity, time):
    """A curve that agrees with the geodesic to second order."""
    if isinstance(manifold, M.ComplexCircle):
        return point * np.exp(time * velocity / point)
    step = (
        manifold.retraction
        if isinstance(manifold, M.FixedRankEmbedded | M.ComplexGrassmann)
        else manifold.exp
    )
    return ambient(step(point, velocity * time))


@pytest.mark.filterwarnings("ignore:Exponential map")
@pytest.mark.parametrize("manifold", WITH_GEODESICS, ids=lambda m: type(m).__name__)
def test_derivatives_follow_the_geodesics(manifold, rng):
    def loss(x, z):
        if isinstance(manifold, M.Grassmann | M.ComplexGrassmann | M.PSDFixedRank | M.PSDFixedRankComplex):
            x, z = x @ anp.conj(x).T, z @ z.conj().T
        return anp.sin(anp.real(anp.sum(anp.conj(z) * x)) / 3)

    point = drawn(manifold)
    v = dm.Direction(manifold, at=point)
    Z = noise_like(v.point, 12, rng)
    problem = dm.Problem(dm.Depth(dm.influences(loss, v, Z)))
    problem.solve(method="alternating", effort="fast")
    point = drawn(manifold) if not isinstance(point, tuple) else v.tangent_spaces[0].point
    behind, here, ahead = (
        np.array([loss(along_geodesic(manifold, point, v.tangent_vector, time), z) for z in Z])
        for time in (-1e-4, 0, 1e-4)
    )
    assert problem.result.margins == pytest.approx((ahead - behind) / 2e-4, abs=1e-6)
    assert dm.curvature(loss, v, Z).function(v.value) == pytest.approx(
        (ahead - 2 * here + behind) / 1e-8, abs=1e-5
    )


def test_a_product_equals_separate_directions(rng):
    factors = [M.Sphere(3), M.ComplexCircle(1), M.FixedRankEmbedded(2, 1, 1)]
    points = [drawn(factor) for factor in factors]
    influences = [noise_like(ambient(point), 25, rng) for point in points]
    v, parts = (
        dm.Direction(M.Product(factors), at=points),
        [dm.Direction(f, at=p) for f, p in zip(factors, points)],
    )
    together = dm.Problem(dm.Depth(dm.inner(v, influences)), [v.parts[2][0, 0] == 0])
    apart = dm.Problem(dm.Depth(sum(map(dm.inner, parts, influences))), [parts[2][0, 0] == 0])
    assert count_of(together) == count_of(apart) > 0
    assert M.Product(factors).norm(points, v.tangent_vector) == pytest.approx(1)


def test_a_smooth_depth_uses_the_manifolds_metric(rng):
    point, influences = np.array([[0.1, 5.0]]), rng.normal(size=(30, 1, 2)) + 0.2
    problem = dm.Problem(
        dm.Depth(dm.inner(dm.Direction(M.Positive(1, 2), at=point), influences), phi="sigmoid")
    )
    margins = sphere_grid(2) * point @ influences[:, 0].T
    assert problem.solve() == pytest.approx((1 / (1 + np.exp(-margins))).mean(axis=1).min(), abs=1e-6)


@pytest.mark.parametrize(
    ("manifold", "point"),
    [
        (M.SymmetricPositiveDefinite(2), [[1, 2], [2, 1]]),
        (M.SpecialOrthogonalGroup(2), [[0, 1], [1, 0]]),
        (M.PoincareBall(2), [1, 0.5]),
        (M.Positive(1, 2), [[1, 0]]),
        (M.Symmetric(2), [[0, 1], [2, 0]]),
        (M.FixedRankEmbedded(2, 2, 1), np.eye(2)),
        (M.Oblique(2, 2), np.ones((2, 2))),
        (M.ComplexCircle(2), [1, 2j]),
        (M.Sphere(2), [0, 0]),
        (Simplex(), [1, 1, 1]),
    ],
)
def test_a_point_off_its_manifold_is_refused(manifold, point):
    with pytest.raises(dm.DeclarationError, match="not on the"):
        dm.Direction(manifold, at=point)


def test_order_two_needs_a_hessian():
    with pytest.raises(dm.DeclarationError, match="Riemannian Hessian"):
        dm.catalog.riemannian(np.ones(3) / 3, np.eye(3), loss=anp.dot, manifold=Simplex(), order=2).solve()


def test_a_large_tangent_space_is_only_projected_onto(rng):
    mu, Z = np.eye(500)[0], np.zeros((40, 500))
    Z[:, :3] = rng.integers(-9, 10, (40, 3))
    problem = dm.Problem(dm.Depth(dm.inner(dm.Direction(M.Sphere(500), at=mu), Z)))
    assert "factored" in str(problem.compile())
    assert count_of(problem) == least_count(exact(Z[:, 1:3]))

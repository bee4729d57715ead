import autograd.numpy as anp
import numpy as np
from catalog_samples import BETA, MU, U2, X, Z, y
from pymanopt.manifolds import Euclidean, Sphere, Stiefel

from depthmodel import catalog


def test_order_two_of_a_convex_loss_is_order_one_with_ties_at_half_weight():
    def loss(beta, x, y):
        return (x @ beta - y) ** 2

    response = np.r_[X[:4] @ BETA, y[4:]].round(0)
    design, beta = np.rint(3 * X), np.array([1.0, 0, 0])
    second = catalog.riemannian(beta, design, response, loss=loss, manifold=Euclidean(3), order=2)
    assert second.solve(method="exact") == catalog.regression(beta, design, response, phi="half").solve()
    assert second.value < catalog.regression(beta, design, response).solve()


def test_the_general_recipe_gives_the_named_notions():
    general = catalog.riemannian(
        MU, Z, loss=lambda mu, z: -(anp.dot(mu, z) ** 2), manifold=Sphere(3), order=2
    )
    assert general.solve() == catalog.watson(MU, Z, 2).solve()
    general = catalog.riemannian(
        U2, X, loss=lambda U, z: -anp.sum(anp.dot(z, U) ** 2), manifold=Stiefel(3, 2)
    )
    assert general.solve() == catalog.principal_component((None, U2), X).solve()

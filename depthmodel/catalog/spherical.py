"""Depths of a direction or an axis on the sphere."""

from functools import partial
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.catalog.arguments import TOLERANCE, curvature_of, tangent, unit_samples
from depthmodel.errors import InputError
from depthmodel.inputs.data import data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner, outer
from depthmodel.language.objective import Depth
from depthmodel.problem import Problem


def von_mises_fisher(
    mu: Any, Z: Any, order: int = 1, *, tolerance: float = TOLERANCE, **options: Any
) -> Problem:
    r"""Declare the depth of a mean direction, from the loss :math:`-\mu^T z`.

    .. math:: \min_{\|v\| = 1,\ v \perp \mu} \frac1n \sum_i 1(-v^T z_i \ge 0), \qquad h_i = \mu^T z_i

    Parameters
    ----------
    mu : array_like of shape (m,)
        A unit vector.
    Z : array_like of shape (n, m)
        Unit rows.
    order : {1, 2}
        Order 2 also counts the curvatures, and so tells `mu` from its antipode.
    tolerance : float
        How far from the sphere a rounded vector may be.
    **options
        For `Depth`.

    Returns
    -------
    Problem
    """
    Z = unit_samples(Z, tolerance)
    v, mu = tangent(data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    curvature = curvature_of(order, [v], partial(_von_mises_fisher_curvature, (Z @ mu).value))
    depth = Depth(-inner(v, Z), curvature=curvature, **options)
    return Problem(depth, candidate=mu.value, space=spaces.Manifold(v.manifold))


def _von_mises_fisher_curvature(cosines: np.ndarray, v: np.ndarray) -> np.ndarray:
    return cosines * (v @ v)


def watson(
    mu: Any, Z: Any, order: int = 1, kappa: float = 1.0, *, tolerance: float = TOLERANCE, **options: Any
) -> Problem:
    r"""Declare the depth of an axis, from the loss :math:`-\sigma (\mu^T z)^2 / 2`.

    With :math:`\sigma` the sign of `kappa`,

    .. math:: \min_{\|v\| = 1,\ v \perp \mu} \frac1n \sum_i 1(-\sigma\, \mu^T z_i \, v^T z_i \ge 0), \qquad
        h_i = \sigma \left[(\mu^T z_i)^2 - (v^T z_i)^2\right]

    Parameters
    ----------
    mu, Z, order, tolerance, **options
        As for `von_mises_fisher`.
    kappa : float
        Positive for data around the axis, negative for a girdle. Only order 2 depends on it.

    Returns
    -------
    Problem
    """
    if not (sign := float(np.sign(data(kappa, "kappa", ndim=0).value))):
        raise InputError("kappa=0 is the uniform distribution, which has no axis. Pass a nonzero kappa.")
    Z = unit_samples(Z, tolerance)
    v, mu = tangent(data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    cosines = Z @ mu
    curvature = curvature_of(order, [v], partial(_watson_curvature, sign, Z.value, cosines.value))
    depth = Depth(inner(v, outer(Z, -sign * cosines)), curvature=curvature, **options)
    return Problem(depth, candidate=mu.value, space=spaces.Manifold(v.manifold))


def _watson_curvature(sign: float, Z: np.ndarray, cosines: np.ndarray, v: np.ndarray) -> np.ndarray:
    return sign * (cosines**2 * (v @ v) - (Z @ v) ** 2)


def angular(mu: Any, Z: Any, *, tolerance: float = TOLERANCE, **options: Any) -> Problem:
    r"""Declare the angular Tukey depth: the least share of a closed hemisphere that holds `mu`.

    .. math:: \min_{\|v\| = 1,\ v^T \mu \ge 0} \frac1n \sum_i 1(v^T z_i \ge 0)

    Parameters
    ----------
    mu, Z, tolerance, **options
        As for `von_mises_fisher`.

    Returns
    -------
    Problem
    """
    Z = unit_samples(Z, tolerance)
    on_sphere, mu = tangent(data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    v = Direction(mu.shape, name="v")
    return Problem(
        Depth(inner(v, Z), **options),
        [mu.value @ v >= 0],
        candidate=mu.value,
        space=spaces.Manifold(on_sphere.manifold),
        asymmetry="the samples lean towards their centre, so they are not symmetric about the origin",
    )

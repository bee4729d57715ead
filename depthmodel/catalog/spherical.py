"""Depths of a mean direction or of an axis, for samples on the unit sphere.

`von_mises_fisher` and `watson` are Riemannian depths (She, Tang and Liu, 2022, Part II, Section 2.1). The
margin of a sample is the derivative of its negative log-likelihood along a direction that is tangent to the
sphere at the candidate. Order 2 also counts the signs of the second derivatives, which the formulas call
``h_i``.

`angular` is the older depth of Liu and Singh (1992), which counts the samples in hemispheres.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

from __future__ import annotations

from typing import Unpack

import numpy as np

import depthmodel as dm


def von_mises_fisher(
    mu: dm.typing.ArrayLike,
    Z: dm.typing.ArrayLike,
    order: int = 1,
    *,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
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
        How far `mu` may be from the sphere, as when it was typed with few digits. The length of a row of `Z`
        may be off by twice this.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Mardia, K. V. and Jupp, P. E. (1999). *Directional Statistics*. Wiley.

    Examples
    --------
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> mu = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
    >>> [round(dm.catalog.von_mises_fisher(point, Z).solve(), 4) for point in (mu, -mu)]
    [0.38, 0.38]
    >>> [round(dm.catalog.von_mises_fisher(point, Z, order=2).solve(), 4) for point in (mu, -mu)]
    [0.3724, 0.0076]
    """
    Z = dm.toolkit.unit_samples(Z, tolerance)
    v, mu = dm.toolkit.tangent_direction(dm.data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    cosines = (Z @ mu).value
    curvature = None
    if dm.toolkit.is_second_order(order):
        curvature = dm.quadratic(v, lambda v: cosines * (v @ v))
    depth = dm.Depth(-dm.inner(v, Z), curvature=curvature, **options)
    return dm.Problem(depth, candidate=mu.value, space=dm.spaces.Manifold(v.manifold))


def watson(
    mu: dm.typing.ArrayLike,
    Z: dm.typing.ArrayLike,
    order: int = 1,
    kappa: float = 1.0,
    *,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the depth of an axis, from the loss :math:`-\sigma (\mu^T z)^2 / 2`.

    With :math:`\sigma` the sign of `kappa`,

    .. math:: \min_{\|v\| = 1,\ v \perp \mu} \frac1n \sum_i 1(-\sigma\, \mu^T z_i \, v^T z_i \ge 0), \qquad
        h_i = \sigma \left[(\mu^T z_i)^2 - (v^T z_i)^2\right]

    Parameters
    ----------
    mu, Z, order, tolerance, **options
        As for `von_mises_fisher`.
    kappa : float
        Positive for data around the axis, and negative for data around the equator of that axis.
        Only order 2 depends on it.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Watson, G. S. (1965). Equatorial distributions on a sphere. *Biometrika* 52, 193-201.

    Examples
    --------
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> axis = np.linalg.eigh(Z.T @ Z).eigenvectors[:, -1]
    >>> round(50 * dm.catalog.watson(axis, Z).solve())
    19
    """
    sign = float(np.sign(dm.data(kappa, "kappa", ndim=0).value))
    if sign == 0:
        raise dm.InputError("kappa=0 is the uniform distribution, which has no axis. Pass a nonzero kappa.")
    Z = dm.toolkit.unit_samples(Z, tolerance)
    v, mu = dm.toolkit.tangent_direction(dm.data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    cosines = Z @ mu
    curvature = None
    if dm.toolkit.is_second_order(order):
        curvature = dm.quadratic(v, lambda v: sign * (cosines.value**2 * (v @ v) - (Z.value @ v) ** 2))
    depth = dm.Depth(dm.inner(v, dm.outer(Z, -sign * cosines)), curvature=curvature, **options)
    return dm.Problem(depth, candidate=mu.value, space=dm.spaces.Manifold(v.manifold))


# `unit_samples` allows twice the tolerance that it is given, so the candidates get half of it.
# `dm.batched` lets `evaluate` solve many candidates at once. They share the samples as their influences, and
# each has its own wall ``mu @ v >= 0``.
@dm.batched(
    lambda mus, Z: dm.Batch(
        dm.toolkit.unit_samples(Z), walls=dm.toolkit.unit_samples(mus, dm.toolkit.MANIFOLD_TOL / 2)
    )
)
def angular(
    mu: dm.typing.ArrayLike,
    Z: dm.typing.ArrayLike,
    *,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the angular Tukey depth: the least share of a closed hemisphere that holds `mu`.

    .. math:: \min_{\|v\| = 1,\ v^T \mu \ge 0} \frac1n \sum_i 1(v^T z_i \ge 0)

    Parameters
    ----------
    mu, Z, tolerance, **options
        As for `von_mises_fisher`.

    Returns
    -------
    Problem

    References
    ----------
    Liu, R. Y. and Singh, K. (1992). Ordering directional data: concepts of data depth on circles and spheres.
    *The Annals of Statistics* 20, 1468-1484.

    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Examples
    --------
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> mu = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
    >>> round(50 * dm.catalog.angular(mu, Z).solve())
    19
    """
    Z = dm.toolkit.unit_samples(Z, tolerance)
    tangent, mu = dm.toolkit.tangent_direction(dm.data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    # The pole of the hemisphere need not be tangent, so `tangent` only supplies the candidate's manifold.
    v = dm.Direction(mu.shape, name="v")
    depth = dm.Depth(dm.inner(v, Z), **options)
    space = dm.spaces.Manifold(tangent.manifold)
    asymmetry = "the samples lean towards their centre, so they are not symmetric about the origin"
    return dm.Problem(depth, [mu.value @ v >= 0], candidate=mu.value, space=space, asymmetry=asymmetry)

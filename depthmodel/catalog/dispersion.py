"""Depths of a scatter matrix, of a shape, and of a location together with a scale.

Each is a halfspace depth of influences that are quadratic in the samples. Such influences are in general not
symmetric about zero, even at the true parameter. The notions say so with ``asymmetry=``, so that
`depthmodel.depth_test` does not flip their signs. Each function cites its source.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

from __future__ import annotations

from typing import Unpack

import cvxpy as cp
import numpy as np

import depthmodel as dm


def scatter(
    Sigma: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    center: dm.typing.ArrayLike | None = None,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the halfspace depth of a scatter matrix.

    .. math:: \min_{V = \pm uu^T} \frac1n \sum_i 1(\langle V, d_i d_i^T - \Sigma \rangle \ge 0),
        \qquad d_i = x_i - \text{center}

    It compares each squared projection with :math:`u^T \Sigma u`. So the deepest matrix of a normal
    distribution is its covariance times 0.455, the median of a squared standard normal.

    Parameters
    ----------
    Sigma : array_like of shape (d, d)
        Symmetric and positive semidefinite.
    X : array_like of shape (n, d)
    center : array_like of shape (d,), optional
        The default is the origin.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    Chen, M., Gao, C. and Ren, Z. (2018). Robust covariance and scatter matrix estimation under Huber's
    contamination model. *Annals of Statistics* 46.

    Paindaveine, D. and Van Bever, G. (2018). Halfspace depths for scatter, concentration and shape
    matrices. *Annals of Statistics* 46.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> [dm.catalog.scatter(size * np.eye(2), X).solve() for size in (0.455, 1)]
    [0.415, 0.24]
    """
    Sigma, D = dm.toolkit.scatter_and_deviations(Sigma, X, center)
    V = dm.Direction(Sigma.shape, name="V", rank=1, symmetric=True)
    depth = dm.Depth(dm.inner(V, dm.outer(D, D)) - dm.inner(V, Sigma), **options)
    space = dm.spaces.Semidefinite(within=D)
    return dm.Problem(depth, candidate=Sigma.value, space=space, asymmetry="squared projections are skewed")


def tyler_shape(
    Sigma: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    center: dm.typing.ArrayLike | None = None,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the Tyler depth of a shape: a scatter matrix up to its size.

    .. math:: \min_{M = M^T} \frac1n \sum_i 1(\langle M, u_i u_i^T - I / d \rangle \ge 0),
        \qquad u_i = \frac{L^{-1} d_i}{\|L^{-1} d_i\|}, \quad LL^T = \Sigma

    Here :math:`d_i` is sample :math:`i` minus the centre, and :math:`d` is the dimension. A sample at the
    centre has :math:`u_i = 0`, and so never counts. The witness holds :math:`M` as two directions: ``M`` is
    its part of trace 0, and ``trace`` is its coordinate along :math:`I / \sqrt{d}`.

    Parameters
    ----------
    Sigma : array_like of shape (d, d)
        Symmetric and positive definite.
    X : array_like of shape (n, d)
    center : array_like of shape (d,), optional
        The default is the origin.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    Paindaveine, D. and Van Bever, G. (2019). Tyler shape depth. *Biometrika* 106.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> [dm.catalog.tyler_shape(np.diag(axes), X).solve() for axes in ([1, 1], [9, 9], [1, 9])]
    [0.445, 0.445, 0.175]
    """
    Sigma, D = dm.toolkit.scatter_and_deviations(Sigma, X, center, definite=True)
    dimension = len(Sigma)
    is_at_centre = ~D.value.any(axis=1)
    whitened = D @ np.linalg.inv(np.linalg.cholesky(Sigma.value)).T
    U = whitened / np.where(is_at_centre, 1, np.linalg.norm(whitened.value, axis=1))[:, None]
    M = dm.Direction(Sigma.shape, name="M", symmetric=True)
    trace = dm.Direction(name="trace")
    margin = dm.inner(M, dm.outer(U, U)) - dm.inner(M, np.eye(dimension) / dimension)
    # Only a sample at the centre has an influence whose trace is not 0.
    margin -= dm.inner(trace, is_at_centre / np.sqrt(dimension))
    return dm.Problem(
        dm.Depth(margin, **options),
        [cp.trace(M) == 0],
        candidate=Sigma.value,
        space=dm.spaces.UnitDeterminant(),
        # In the plane the influences are symmetric, since turning u by a right angle negates its influence.
        asymmetry="squared projections are skewed" if dimension > 2 else None,
    )


def student(
    candidate: dm.typing.Candidate, y: dm.typing.ArrayLike, **options: "Unpack[dm.typing.DepthOptions]"
) -> dm.Problem:
    r"""Declare the Student depth of a location and a scale.

    .. math:: \min_{\|v\| = 1} \frac1n \sum_i 1(v_1 \tau_i + v_2 (\tau_i^2 - 1) \ge 0),
        \qquad \tau_i = (y_i - \mu) / \sigma

    Parameters
    ----------
    candidate : tuple
        ``(mu, sigma)``, with ``sigma > 0``.
    y : array_like of shape (n,)
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    Mizera, I. and Müller, C. H. (2004). Location-scale depth. *Journal of the American Statistical
    Association* 99.

    Examples
    --------
    >>> [dm.catalog.student((4.5, sigma), range(10)).solve() for sigma in (1, 2.2, 5)]
    [0.2, 0.4, 0.0]
    """
    if np.iterable(candidate):
        candidate = tuple(candidate)
    mu, sigma = dm.toolkit.unpack(candidate, "mu", "sigma")
    mu = dm.data(mu, "mu", ndim=0)
    sigma = dm.data(sigma, "sigma", ndim=0)
    if sigma.value <= 0:
        raise dm.InputError(f"sigma is {sigma.value:g}. Pass a positive scale.")
    tau = (dm.data(y, "y", ndim=1) - mu) / sigma
    v_mu = dm.Direction(name="v_mu")
    v_sigma = dm.Direction(name="v_sigma")
    return dm.Problem(
        dm.Depth(dm.inner(v_mu, tau) + dm.inner(v_sigma, tau**2 - 1), **options),
        candidate=(mu.value, sigma.value),
        space=dm.spaces.Product(dm.spaces.Euclidean(), dm.spaces.Positive()),
        asymmetry="the scale's influence is skewed",
    )

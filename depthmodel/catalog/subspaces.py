"""Depths of an affine subspace: principal components, their complement, and orthogonal regression."""

from __future__ import annotations

from typing import Unpack

import numpy as np

import depthmodel as dm


def principal_component(
    candidate: dm.typing.Candidate,
    Z: dm.typing.ArrayLike,
    order: int = 1,
    *,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: Unpack[dm.typing.DepthOptions],
) -> dm.Problem:
    r"""Declare the PC-depth of a subspace, from the loss :math:`\|(I - UU^T)(\mu - z)\|^2 / 2`.

    With :math:`d_i = \mu - z_i` and :math:`V` tangent to the Stiefel manifold at :math:`U`,

    .. math:: \min_{\|v\|^2 + \|V\|^2 = 1} \frac1n \sum_i
        1(\langle v, (I - UU^T) d_i \rangle - \langle V, d_i d_i^T U \rangle \ge 0)

    Parameters
    ----------
    candidate : tuple (mu, U)
        A centre of shape (m,), or None for no intercept, and orthonormal loadings of shape (m, r).
    Z : array_like of shape (n, m)
    order : {1, 2}
        Order 2 tells the leading subspace from the trailing one.
    tolerance : float
        How far from orthonormal a rounded frame may be.
    **options
        For `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.2.

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> U = np.linalg.eigh(np.cov(stars.T)).eigenvectors[:, 1:]
    >>> round(47 * dm.catalog.principal_component((stars.mean(axis=0), U), stars).solve())
    8
    """
    (mu, U), Z = dm.toolkit.unpack(candidate, "mu", "U"), dm.data(Z, "Z", ndim=2)
    V, U = dm.toolkit.tangent_direction(dm.data(U, "U", ndim=2).match(0, Z, 1), "V", tolerance)
    mu = None if mu is None else dm.data(mu, "mu", ndim=1).match(0, Z, 1)
    D = -Z if mu is None else mu - Z
    scores = D @ U
    residuals = D - scores @ U.T
    # On the tangent space the residuals act as D does, and they vanish exactly within the subspace.
    margin, directions = -dm.inner(V, dm.outer(residuals, scores)), [V]
    if mu is not None:
        directions.append(dm.Direction(mu.shape, name="v"))
        margin += dm.inner(directions[1], residuals)

    def second_derivatives(V: np.ndarray, v: np.ndarray | None = None) -> np.ndarray:
        v, scores = np.zeros(len(U)) if v is None else v, D.value @ U.value
        velocity, acceleration = D.value @ V + v @ U.value, 2 * v @ V - scores @ V.T @ V
        return v @ v - (velocity**2 + scores * acceleration).sum(axis=1)

    curvature = dm.quadratic(directions, second_derivatives) if dm.toolkit.is_second_order(order) else None
    depth = dm.Depth(margin, curvature=curvature, **options)
    centres = dm.spaces.Fixed() if mu is None else dm.spaces.Euclidean()
    space = dm.spaces.Product(centres, dm.spaces.Manifold(V.manifold))
    return dm.Problem(depth, candidate=(None if mu is None else mu.value, V.point), space=space)


def orthogonal_complement(
    candidate: dm.typing.Candidate,
    Z: dm.typing.ArrayLike,
    order: int = 1,
    *,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: Unpack[dm.typing.DepthOptions],
) -> dm.Problem:
    r"""Declare the OC-depth of a subspace, from the loss :math:`\|U^T z - \mu\|^2 / 2`.

    With :math:`e_i = U^T z_i - \mu` and :math:`V` tangent to the Stiefel manifold at :math:`U`,

    .. math:: \min_{\|v\|^2 + \|V\|^2 = 1} \frac1n \sum_i
        1(\langle V, z_i e_i^T \rangle - \langle v, e_i \rangle \ge 0)

    Parameters
    ----------
    candidate : tuple (mu, U)
        A centre of shape (r,) within the complement, or None for no intercept, and an orthonormal
        basis of the complement, of shape (m, r).
    Z, order, tolerance, **options
        As for `principal_component`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.2.

    She, Y., Li, S. and Wu, D. (2016). Robust orthogonal complement principal component analysis. *Journal of
    the American Statistical Association* 111, 763-771.

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> U = np.linalg.eigh(np.cov(stars.T)).eigenvectors[:, :1]
    >>> round(47 * dm.catalog.orthogonal_complement((stars.mean(axis=0) @ U, U), stars).solve())
    8
    """
    (mu, U), Z = dm.toolkit.unpack(candidate, "mu", "U"), dm.data(Z, "Z", ndim=2)
    V, U = dm.toolkit.tangent_direction(dm.data(U, "U", ndim=2).match(0, Z, 1), "V", tolerance)
    mu = None if mu is None else dm.data(mu, "mu", ndim=1).match(0, U, 1)
    errors = Z @ U if mu is None else Z @ U - mu
    margin, directions = dm.inner(V, dm.outer(Z, errors)), [V]
    if mu is not None:
        directions.append(dm.Direction(mu.shape, name="v"))
        margin -= dm.inner(directions[1], errors)

    def second_derivatives(V: np.ndarray, v: np.ndarray | float = 0.0) -> np.ndarray:
        return ((Z.value @ V - v) ** 2 - errors.value * (Z.value @ U.value @ V.T @ V)).sum(axis=1)

    curvature = dm.quadratic(directions, second_derivatives) if dm.toolkit.is_second_order(order) else None
    depth = dm.Depth(margin, curvature=curvature, **options)
    centres = dm.spaces.Fixed() if mu is None else dm.spaces.Euclidean()
    space = dm.spaces.Product(centres, dm.spaces.Manifold(V.manifold))
    return dm.Problem(depth, candidate=(None if mu is None else mu.value, V.point), space=space)


def orthogonal_regression(
    B: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    Y: dm.typing.ArrayLike,
    order: int = 1,
    *,
    intercept: dm.typing.ArrayLike | None = None,
    **options: Unpack[dm.typing.DepthOptions],
) -> dm.Problem:
    r"""Declare the depth of a fit ``Y ~ X @ B + intercept`` whose errors are orthogonal distances.

    It is the OC-depth, among the rows :math:`[x_i, y_i]`, of the normal space of the fit:

    .. math:: U = \begin{bmatrix} -B \\ I \end{bmatrix} S, \qquad \mu = S \alpha, \qquad
        S = (I + B^T B)^{-1/2}

    Parameters
    ----------
    B : array_like of shape (p,) or (p, m)
    X : array_like of shape (n, p)
    Y : array_like of shape (n,) or (n, m)
    order : {1, 2}
    intercept : float or array_like of shape (m,), optional
    **options
        For `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.2.

    Mizera, I. (2002). On depth and deep points: a calculus. *The Annals of Statistics* 30, 1681-1736.

    Examples
    --------
    >>> x, y = dm.datasets.stars().values.T
    >>> round(47 * dm.catalog.orthogonal_regression(3.0, x, y, intercept=-8.2).solve())
    8
    """
    fit = dm.toolkit.LinearFit(B, X, Y, intercept=intercept, names=("B", "Y"))
    slopes = fit.beta.value.reshape(fit.X.shape[1], -1)
    left, values, right = np.linalg.svd(np.vstack([-slopes, np.eye(slopes.shape[1])]), full_matrices=False)
    mu = None if fit.intercept is None else np.ravel(fit.intercept.value) @ (right.T / values) @ right
    rows, errors = np.column_stack([fit.X.value, fit.y.value]), np.column_stack([fit.X.error, fit.y.error])
    Z = dm.Data(rows, rtol=0.0, atol=errors, labels=(fit.X.labels[0], None), name="Z")
    depth = dm.catalog.orthogonal_complement((mu, left @ right), Z, order, **options).objective
    return dm.Problem(depth, candidate=fit.beta.value, space=dm.spaces.Euclidean())

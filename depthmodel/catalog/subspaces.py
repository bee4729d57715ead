"""Depths of an affine subspace: principal components, their complement, and orthogonal regression.

These are the Riemannian depths of She, Tang and Liu (2022, Part II, Section 2.2). A sample's loss is half its
squared distance from the subspace. The principal-component depth (PC-depth) describes the subspace by an
orthonormal basis ``U``, and the orthogonal-complement depth (OC-depth) by a basis of its complement. Either
way ``U`` lies on the Stiefel manifold of matrices with orthonormal columns, and its direction is tangent to
that.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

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
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the principal-component depth (PC-depth) of a subspace.

    The loss is :math:`\|(I - UU^T)(\mu - z)\|^2 / 2`. With :math:`d_i = \mu - z_i` and :math:`V` tangent to
    the Stiefel manifold at :math:`U`, the depth is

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
        How far `U` may be from orthonormal, as when it was typed with few digits.
    **options
        Passed to `Depth`.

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
    mu, U = dm.toolkit.unpack(candidate, "mu", "U")
    Z = dm.data(Z, "Z", ndim=2)
    V, U = dm.toolkit.tangent_direction(dm.data(U, "U", ndim=2).match(0, Z, 1), "V", tolerance)
    centre_space: dm.spaces.Space
    if mu is None:
        centre = None
        centre_space = dm.spaces.Fixed()
        D = -Z
    else:
        mu = dm.data(mu, "mu", ndim=1).match(0, Z, 1)
        centre = mu.value
        centre_space = dm.spaces.Euclidean()
        D = mu - Z
    scores = D @ U
    residuals = D - scores @ U.T
    # For a tangent V, the residuals give the same margins as D does in the formula. Unlike D, they vanish for
    # a sample within the subspace.
    margin = -dm.inner(V, dm.outer(residuals, scores))
    directions = [V]
    if centre is not None:
        v = dm.Direction(centre.shape, name="v")
        margin += dm.inner(v, residuals)
        directions.append(v)

    def second_derivatives(V: np.ndarray, v: np.ndarray | None = None) -> np.ndarray:
        """Return the second derivative of each sample's loss along the geodesic of ``(V, v)``."""
        if v is None:
            v = np.zeros(len(U))
        # The loss is (|d|^2 - |scores|^2) / 2. Along the geodesic d has the velocity v, and U has the
        # velocity V and the acceleration -U V' V.
        scores = D.value @ U.value
        score_velocity = D.value @ V + v @ U.value
        score_acceleration = 2 * v @ V - scores @ V.T @ V
        return v @ v - (score_velocity**2 + scores * score_acceleration).sum(axis=1)

    curvature = None
    if dm.toolkit.is_second_order(order):
        curvature = dm.quadratic(directions, second_derivatives)
    depth = dm.Depth(margin, curvature=curvature, **options)
    space = dm.spaces.Product(centre_space, dm.spaces.Manifold(V.manifold))
    return dm.Problem(depth, candidate=(centre, V.point), space=space)


def orthogonal_complement(
    candidate: dm.typing.Candidate,
    Z: dm.typing.ArrayLike,
    order: int = 1,
    *,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the orthogonal-complement depth (OC-depth) of a subspace.

    The loss is :math:`\|U^T z - \mu\|^2 / 2`. With :math:`e_i = U^T z_i - \mu` and :math:`V` tangent to the
    Stiefel manifold at :math:`U`, the depth is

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
    mu, U = dm.toolkit.unpack(candidate, "mu", "U")
    Z = dm.data(Z, "Z", ndim=2)
    V, U = dm.toolkit.tangent_direction(dm.data(U, "U", ndim=2).match(0, Z, 1), "V", tolerance)
    centre_space: dm.spaces.Space
    if mu is None:
        centre = None
        centre_space = dm.spaces.Fixed()
        residuals = Z @ U
    else:
        mu = dm.data(mu, "mu", ndim=1).match(0, U, 1)
        centre = mu.value
        centre_space = dm.spaces.Euclidean()
        residuals = Z @ U - mu
    margin = dm.inner(V, dm.outer(Z, residuals))
    directions = [V]
    if centre is not None:
        v = dm.Direction(centre.shape, name="v")
        margin -= dm.inner(v, residuals)
        directions.append(v)

    def second_derivatives(V: np.ndarray, v: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the second derivative of each sample's loss along the geodesic of ``(V, v)``."""
        # The loss is |e|^2 / 2, and the residual e has the velocity V' z - v and the acceleration -V' V U' z.
        return ((Z.value @ V - v) ** 2 - residuals.value * (Z.value @ U.value @ V.T @ V)).sum(axis=1)

    curvature = None
    if dm.toolkit.is_second_order(order):
        curvature = dm.quadratic(directions, second_derivatives)
    depth = dm.Depth(margin, curvature=curvature, **options)
    space = dm.spaces.Product(centre_space, dm.spaces.Manifold(V.manifold))
    return dm.Problem(depth, candidate=(centre, V.point), space=space)


def orthogonal_regression(
    B: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    Y: dm.typing.ArrayLike,
    order: int = 1,
    *,
    intercept: dm.typing.ArrayLike | None = None,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the depth of a fit ``Y ~ X @ B + intercept`` whose errors are orthogonal distances.

    It is the depth that `orthogonal_complement` gives the normal space of the fit, among the rows
    :math:`[x_i, y_i]`. With :math:`\alpha` the intercept, that candidate is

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
        Passed to `Depth`.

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
    normals = np.vstack([-slopes, np.eye(slopes.shape[1])])
    # In terms of this decomposition, the S of the formula is (right.T / singular_values) @ right.
    left, singular_values, right = np.linalg.svd(normals, full_matrices=False)
    U = left @ right
    mu = None
    if fit.intercept is not None:
        mu = np.ravel(fit.intercept.value) @ (right.T / singular_values) @ right
    # X and Y are joined with their rounding errors, which decide what is a tie.
    rows = np.column_stack([fit.X.value, fit.y.value])
    rounding_errors = np.column_stack([fit.X.error, fit.y.error])
    Z = dm.Data(rows, rtol=0.0, atol=rounding_errors, labels=(fit.X.labels[0], None), name="Z")
    depth = dm.catalog.orthogonal_complement((mu, U), Z, order, **options).objective
    return dm.Problem(depth, candidate=fit.beta.value, space=dm.spaces.Euclidean())

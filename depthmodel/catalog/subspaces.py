"""Depths of an affine subspace: principal components, their complement, and orthogonal regression."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from depthmodel import spaces
from depthmodel.catalog.arguments import TOLERANCE, Fit, curvature_of, parts, tangent
from depthmodel.inputs.data import data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner, outer
from depthmodel.language.objective import Depth
from depthmodel.problem import Problem


def principal_component(
    candidate: Any, Z: Any, order: int = 1, *, tolerance: float = TOLERANCE, **options: Any
) -> Problem:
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
    """
    (mu, U), Z = parts(candidate, "mu", "U"), data(Z, "Z", ndim=2)
    V, U = tangent(data(U, "U", ndim=2).match(0, Z, 1), "V", tolerance)
    mu = None if mu is None else data(mu, "mu", ndim=1).match(0, Z, 1)
    D = -Z if mu is None else mu - Z
    scores = D @ U
    residuals = D - scores @ U.T
    # On the tangent space the residuals act as D does, and they vanish exactly within the subspace.
    margin, directions = -inner(V, outer(residuals, scores)), [V]
    if mu is not None:
        directions.append(Direction(mu.shape, name="v"))
        margin += inner(directions[1], residuals)
    curvature = curvature_of(order, directions, partial(_principal_curvature, D.value, U.value))
    return _subspace_problem(Depth(margin, curvature=curvature, **options), mu, V)


def _principal_curvature(
    D: np.ndarray, U: np.ndarray, V: np.ndarray, v: np.ndarray | None = None
) -> np.ndarray:
    v, scores = np.zeros(len(U)) if v is None else v, D @ U
    velocity, acceleration = D @ V + v @ U, 2 * v @ V - scores @ V.T @ V
    return v @ v - (velocity**2 + scores * acceleration).sum(axis=1)


def orthogonal_complement(
    candidate: Any, Z: Any, order: int = 1, *, tolerance: float = TOLERANCE, **options: Any
) -> Problem:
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
    """
    (mu, U), Z = parts(candidate, "mu", "U"), data(Z, "Z", ndim=2)
    V, U = tangent(data(U, "U", ndim=2).match(0, Z, 1), "V", tolerance)
    mu = None if mu is None else data(mu, "mu", ndim=1).match(0, U, 1)
    errors = Z @ U if mu is None else Z @ U - mu
    margin, directions = inner(V, outer(Z, errors)), [V]
    if mu is not None:
        directions.append(Direction(mu.shape, name="v"))
        margin -= inner(directions[1], errors)
    curvature = curvature_of(
        order, directions, partial(_complement_curvature, Z.value, U.value, errors.value)
    )
    return _subspace_problem(Depth(margin, curvature=curvature, **options), mu, V)


def _complement_curvature(
    Z: np.ndarray, U: np.ndarray, errors: np.ndarray, V: np.ndarray, v: Any = 0.0
) -> np.ndarray:
    return ((Z @ V - v) ** 2 - errors * (Z @ U @ V.T @ V)).sum(axis=1)


def _subspace_problem(depth: Depth, mu: Any, V: Direction) -> Problem:
    space = spaces.Product(spaces.Fixed() if mu is None else spaces.Euclidean(), spaces.Manifold(V.manifold))
    return Problem(depth, candidate=(None if mu is None else mu.value, V.point), space=space)


def orthogonal_regression(
    B: Any, X: Any, Y: Any, order: int = 1, *, intercept: Any = None, **options: Any
) -> Problem:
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
    """
    fit = Fit.read(B, X, Y, intercept, None, ("B", "Y"))
    slopes = fit.beta.value.reshape(fit.X.shape[1], -1)
    left, values, right = np.linalg.svd(np.vstack([-slopes, np.eye(slopes.shape[1])]), full_matrices=False)
    mu = None if fit.intercept is None else np.ravel(fit.intercept.value) @ (right.T / values) @ right
    Z = replace(
        data(np.column_stack([fit.X.value, fit.y.value]), rtol=0),
        atol=np.column_stack([fit.X.error, fit.y.error]),
        labels=(fit.X.labels[0], None),
    )
    depth = orthogonal_complement((mu, left @ right), Z, order, **options).objective
    return Problem(depth, candidate=fit.beta.value, space=spaces.Euclidean())

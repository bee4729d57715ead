"""Slacked depths of reduced-rank regression."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel import estimates, spaces
from depthmodel.catalog.arguments import TOLERANCE, Fit, parts, support_of, tangent
from depthmodel.errors import InputError
from depthmodel.inputs.data import data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner, outer
from depthmodel.language.objective import Depth
from depthmodel.penalties import GroupL0, GroupLasso, Penalty
from depthmodel.problem import Problem

# The slack acts through square matrices of this order.
_MAX_SIDE = 10_000


def reduced_rank_regression(
    B: Any,
    X: Any,
    Y: Any,
    slack: str = "min",
    *,
    penalty: Penalty | None = None,
    loss: Any = None,
    intercept: Any = None,
    rank: int | None = None,
    rank_tol: float | None = None,
    **options: Any,
) -> Problem:
    r"""Declare the depth of a coefficient matrix of low rank.

    Let :math:`P_\perp` and :math:`Q_\perp` span what the singular vectors of :math:`B` leave, and let
    :math:`R` hold the residuals :math:`r_i`.

    .. math:: \min_{\|V\| = 1,\ L} \frac1n \sum_i
        1(\langle V, x_i r_i^T + (\Gamma + P_\perp L Q_\perp^T) / n \rangle \ge 0)
        \quad \text{with} \quad \|L\|_2 \le \lambda

    Under a rank constraint :math:`\Gamma = 0` and :math:`\lambda = \|P_\perp^T X^T R\, Q_\perp\|_2`.
    Under a penalty they are its gradient and its threshold.

    Parameters
    ----------
    B : array_like of shape (p, m)
    X : array_like of shape (n, p)
    Y : array_like of shape (n, m)
    slack : {"min", "max"}
        Under ``"max"`` the slack defends the candidate.
    penalty : Penalty, optional
        Acts on the singular values, as ``Nuclear(lam)`` does.
    rank, rank_tol : optional
        For `depthmodel.estimates.truncate_rank`.
    loss, intercept, **options
        As for `regression`.

    Returns
    -------
    Problem
    """
    if penalty is not None and (
        not isinstance(penalty, Penalty) or isinstance(penalty, GroupLasso | GroupL0)
    ):
        raise InputError(
            f"penalty={penalty!r} does not act on singular values. Pass dm.penalties.Nuclear(lam)."
        )
    fit = Fit.read(B, X, Y, intercept, loss, ("B", "Y"), matrix=True)
    B, rank = estimates.truncate_rank(fit.beta.value, fit.X.value, fit.y.value, rank, rank_tol)
    fit, n = fit.with_beta(B), len(fit.X)
    if rank < min(B.shape) and max(B.shape) > _MAX_SIDE:
        raise InputError(
            f"B of shape {B.shape} is past the size limit of {_MAX_SIDE:,} rows or columns for a rank below "
            "the full one. Use fewer predictors or responses."
        )
    left, values, right = np.linalg.svd(B, full_matrices=rank < min(B.shape))
    V, residuals = Direction(B.shape, name="V"), fit.residuals()
    margin, constraints = fit.margin(V, residuals), []
    if penalty is not None:
        margin += inner(V, (left[:, :rank] * penalty.gradient(values[:rank])) @ right[:rank]) / n
    if rank < min(B.shape):
        P, Q = left[:, rank:], right[rank:].T
        gradient = fit.gradient(residuals, options.get("weights"))
        bound = np.linalg.norm(P.T @ gradient @ Q, 2) if penalty is None else penalty.threshold
        L = cp.Variable((P.shape[1], Q.shape[1]), name="L")
        margin += inner(V, P @ L @ Q.T) / n
        constraints = [cp.sigma_max(L) <= bound]
    return Problem(
        Depth(margin, slack=slack, **options),
        constraints,
        details={"rank": rank},
        candidate=B,
        space=spaces.FixedRank(rank),
        asymmetry="the penalty shifts every influence" if penalty else fit.loss.asymmetry,
    )


def sparse_reduced_rank_regression(
    candidate: Any,
    X: Any,
    Y: Any,
    slack: str = "min",
    *,
    intercept: Any = None,
    zero_tol: float = estimates.ZERO_TOL,
    tolerance: float = TOLERANCE,
    **options: Any,
) -> Problem:
    r"""Declare the depth of a fit :math:`B = A U^T` with sparse :math:`A` and orthonormal :math:`U`.

    With residuals :math:`r_i` and :math:`W` tangent to the Stiefel manifold at :math:`U`,

    .. math:: \min_{\|V\|^2 + \|W\|^2 = 1,\ S} \frac1n \sum_i
        1(\langle V, x_i r_i^T U + S / n \rangle + \langle W, r_i x_i^T A \rangle \ge 0)

    where :math:`S \circ A = 0`, and :math:`\|S\|_{\max}` is at most the largest entry of
    :math:`|X^T R\, U|` off the support.

    Parameters
    ----------
    candidate : tuple (A, U)
        Of shapes (p, r) and (m, r).
    zero_tol : float
        For `depthmodel.estimates.drop_near_zeros`.
    tolerance : float
        How far from orthonormal a rounded `U` may be.
    X, Y, slack, intercept, **options
        As for `reduced_rank_regression`.

    Returns
    -------
    Problem
    """
    (A, U), X, Y = parts(candidate, "A", "U"), data(X, "X", ndim=2), data(Y, "Y", ndim=2)
    W, U = tangent(data(U, "U", ndim=2).match(0, Y, 1), "W", tolerance)
    A = data(A, "A", ndim=2).match(0, X, 1).match(1, U, 1)
    A = replace(
        A, value=estimates.drop_near_zeros(A.value, X.value, estimates.spread(Y.value @ U.value), zero_tol)
    )
    fit = Fit.read(A @ U.T, X, Y, intercept, None, ("A @ U.T", "Y"), matrix=True)
    V, S, residuals = Direction(A.shape, name="V"), cp.Variable(A.shape, name="S"), fit.residuals()
    margin = inner(V, outer(X, residuals @ U)) + inner(V, S) / len(X) + inner(W, outer(residuals, X @ A))
    if fit.intercept is not None:
        margin += inner(Direction(fit.intercept.shape, name="v_intercept"), residuals)
    depth = Depth(margin, slack=slack, **options)
    bound = np.abs(fit.gradient(residuals @ U, depth.weights)[A.value == 0]).max(initial=0)
    return Problem(
        depth,
        [cp.multiply(S, np.sign(A.value)) == 0, cp.abs(S) <= bound],
        details={"support": support_of(A)},
        candidate=(A.value, U.value),
        space=spaces.Product(spaces.Sparse(), spaces.Manifold(W.manifold)),
    )

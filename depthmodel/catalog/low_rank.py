"""Slacked depths of reduced-rank regression (She, Tang and Liu, 2022, Part II, Section 3.2).

At a fit of low rank, the gradient of the summed loss need not vanish: it can have a component outside the
fit's row and column spaces. A *slacked* depth allows for that component with a slack, which is a bounded
variable that is shared out among the samples' influences. A sparse factor has a slack at its zeros in the
same way.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

from __future__ import annotations

from typing import Unpack

import cvxpy as cp
import numpy as np

import depthmodel as dm


def reduced_rank_regression(
    B: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    Y: dm.typing.ArrayLike,
    slack: str = "min",
    *,
    penalty: dm.penalties.Penalty | None = None,
    loss: dm.typing.LossLike | None = None,
    intercept: dm.typing.ArrayLike | None = None,
    rank: int | None = None,
    rank_tol: float | None = None,
    score_weighted: bool = False,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the depth of a coefficient matrix of low rank.

    Let :math:`P_\perp` and :math:`Q_\perp` span the orthogonal complements of the column and row spaces of
    :math:`B`, and let :math:`R` hold the residuals :math:`r_i`.

    .. math:: \min_{\|V\| = 1,\ L} \frac1n \sum_i
        1(\langle V, x_i r_i^T + (\Gamma + P_\perp L Q_\perp^T) / n \rangle \ge 0)
        \quad \text{with} \quad \|L\|_2 \le \lambda

    Under a rank constraint :math:`\Gamma = 0` and :math:`\lambda = \|P_\perp^T X^T R\, Q_\perp\|_2`.
    Under a penalty, :math:`\Gamma` is its gradient and :math:`\lambda` is its threshold.

    Parameters
    ----------
    B : array_like of shape (p, m)
    X : array_like of shape (n, p)
    Y : array_like of shape (n, m)
    slack : {"min", "max"}
        Whether the slack is chosen to lower or to raise the depth.
    penalty : Penalty, optional
        A penalty that acts on the singular values, as ``Nuclear(lam)`` does.
    rank, rank_tol : optional
        Passed to `depthmodel.estimates.truncate_rank`.
    loss, intercept, score_weighted, **options
        As for `regression`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.2.

    Anderson, T. W. (1951). Estimating linear restrictions on regression coefficients for multivariate normal
    distributions. *Annals of Mathematical Statistics* 22, 327-351.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, noise = rng.normal(size=(2, 30, 2))
    >>> B = np.outer([1, 2], [1, -1])
    >>> problem = dm.catalog.reduced_rank_regression(B, X, X @ B + noise)
    >>> round(30 * problem.solve()), problem.details
    (4, {'rank': 1})
    """
    is_grouped = isinstance(penalty, dm.penalties.GroupLasso | dm.penalties.GroupL0)
    if is_grouped or not isinstance(penalty, dm.penalties.Penalty | None):
        raise dm.InputError(
            f"penalty={penalty!r} does not act on singular values. Pass dm.penalties.Nuclear(lam)."
        )
    fit = dm.toolkit.LinearFit(
        B, X, Y, loss, intercept=intercept, names=("B", "Y"), matrix=True, score_weighted=score_weighted
    )
    B, rank = dm.estimates.truncate_rank(fit.beta.value, fit.X.value, fit.y.value, rank, rank_tol)
    fit = fit.with_beta(B)
    has_slack = rank < min(B.shape)
    max_side = 10_000  # The slack needs a square matrix with as many rows as the longer side of B.
    if has_slack and max(B.shape) > max_side:
        raise dm.InputError(
            f"B of shape {B.shape} is past the size limit of {max_side:,} rows or columns for a rank below "
            "the full one. Use fewer predictors or responses."
        )

    left, singular_values, right = np.linalg.svd(B, full_matrices=has_slack)
    V = dm.Direction(B.shape, name="V")
    shared = dm.Margin(())
    asymmetry = None
    if penalty is not None:
        penalty_gradient = (left[:, :rank] * penalty.gradient(singular_values[:rank])) @ right[:rank]
        shared += dm.inner(V, penalty_gradient)
        asymmetry = "the penalty shifts every influence"
    constraints = []
    if has_slack:
        P = left[:, rank:]
        Q = right[rank:].T
        loss_gradient = fit.gradient(fit.residuals(), options.get("weights"))
        if penalty is None:
            bound = float(np.linalg.norm(P.T @ loss_gradient @ Q, 2))
        else:
            bound = penalty.threshold
        L = cp.Variable((P.shape[1], Q.shape[1]), name="L")
        shared += dm.inner(V, P @ L @ Q.T)
        constraints.append(cp.sigma_max(L) <= bound)
    return dm.Problem(
        fit.depth(V, shared, slack=slack, **options),
        constraints,
        details={"rank": rank},
        candidate=B,
        space=dm.spaces.FixedRank(rank),
        asymmetry=asymmetry,
        skewness=fit.skewness,
    )


def sparse_reduced_rank_regression(
    candidate: dm.typing.Candidate,
    X: dm.typing.ArrayLike,
    Y: dm.typing.ArrayLike,
    slack: str = "min",
    *,
    intercept: dm.typing.ArrayLike | None = None,
    zero_tol: float = dm.estimates.ZERO_TOL,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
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
        Passed to `depthmodel.estimates.drop_near_zeros`.
    tolerance : float
        How far `U` may be from orthonormal, as when it was typed with few digits.
    X, Y, slack, intercept, **options
        As for `reduced_rank_regression`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.2.

    She, Y. (2017). Selective factor extraction in high dimensions. *Biometrika* 104, 97-110.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, noise = rng.normal(size=(2, 30, 2))
    >>> A, U = np.array([[2.0], [0.0]]), np.array([[0.6], [0.8]])
    >>> problem = dm.catalog.sparse_reduced_rank_regression((A, U), X, X @ A @ U.T + noise)
    >>> round(30 * problem.solve()), problem.details
    (7, {'support': [(0, 0)]})
    """
    A, U = dm.toolkit.unpack(candidate, "A", "U")
    X = dm.data(X, "X", ndim=2)
    Y = dm.data(Y, "Y", ndim=2)
    W, U = dm.toolkit.tangent_direction(dm.data(U, "U", ndim=2).match(0, Y, 1), "W", tolerance)
    A = dm.data(A, "A", ndim=2).match(0, X, 1).match(1, U, 1)
    response_spread = dm.estimates.spread(Y.value @ U.value)
    with_exact_zeros = dm.estimates.drop_near_zeros(A.value, X.value, response_spread, zero_tol)
    A = dm.Data(with_exact_zeros, A.rtol, A.atol, A.labels, A.name)
    fit = dm.toolkit.LinearFit(A @ U.T, X, Y, intercept=intercept, names=("A @ U.T", "Y"), matrix=True)

    V = dm.Direction(A.shape, name="V")
    S = cp.Variable(A.shape, name="S")
    residuals = fit.residuals()
    margin = dm.inner(V, dm.outer(X, residuals @ U)) + dm.inner(V, S) / len(X)
    margin += dm.inner(W, dm.outer(residuals, X @ A))
    if fit.intercept is not None:
        margin += dm.inner(dm.Direction(fit.intercept.shape, name="v_intercept"), residuals)
    depth = dm.Depth(margin, slack=slack, **options)

    bound = np.abs(fit.gradient(residuals @ U, depth.weights)[A.value == 0]).max(initial=0)
    constraints = [cp.multiply(S, np.sign(A.value)) == 0, cp.abs(S) <= bound]
    details = {"support": list(map(tuple, np.argwhere(A.value).tolist()))}
    space = dm.spaces.Product(dm.spaces.Sparse(), dm.spaces.Manifold(W.manifold))
    return dm.Problem(depth, constraints, details=details, candidate=(A.value, U.value), space=space)

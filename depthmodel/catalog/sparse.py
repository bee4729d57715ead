"""Slacked depths of nonnegative, penalised and sparse regression.

Where a coefficient is zero, the gradient of the summed loss need not vanish: the optimality condition is an
inequality there. A slack ``s`` turns that inequality into an equation. It is zero on the support and has
bounds elsewhere, and ``s / n`` is added to each of the ``n`` influences of regression depth. This is the
construction of She, Tang and Liu (2022, Part II, Section 3.1). That paper calls the depth of a penalised fit
the Θ-depth, and that of a fit with a given number of nonzeros the Θ#-depth.

In the formulas, ``x_i`` is a row of ``X``, and ``r_i`` is the derivative of that sample's loss in its fitted
value. So ``x_i r_i`` is the influence of regression depth. The product ``s ∘ β`` is taken entry by entry.
With ``score_weighted=True`` a sample has the weight ``abs(r_i)`` and the influence ``x_i sign(r_i)``, and the
sum of those weights takes the place of ``n``.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

from __future__ import annotations

from typing import Unpack

import cvxpy as cp
import numpy as np

import depthmodel as dm


def nonnegative_regression(
    beta: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    y: dm.typing.ArrayLike,
    loss: dm.typing.LossLike | None = None,
    slack: str = "min",
    *,
    intercept: dm.typing.ArrayLike | None = None,
    zero_tol: float = dm.estimates.ZERO_TOL,
    score_weighted: bool = False,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the depth of a fit whose coefficients must not be negative.

    .. math:: \min_{\|v\| = 1,\ s} \frac1n \sum_i 1(\langle v, x_i r_i - s / n \rangle \ge 0)
        \quad \text{with} \quad s \circ \beta = 0,\ s \ge 0

    The slack is unbounded, so under ``slack="min"`` a 0-1 depth is 0 if any coefficient is 0.

    Parameters
    ----------
    beta, X, y, loss, intercept, score_weighted, **options
        As for `regression`. The intercept is not constrained.
    slack : {"min", "max"}
        Whether the slack is chosen to lower or to raise the depth.
    zero_tol : float
        Passed to `depthmodel.estimates.drop_near_zeros`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.1.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2))
    >>> y = 2 * X[:, 0] + rng.normal(size=40)
    >>> round(40 * dm.catalog.nonnegative_regression([2, 0], X, y, slack="max").solve())
    16
    """
    fit = dm.toolkit.LinearFit(beta, X, y, loss, intercept=intercept, score_weighted=score_weighted)
    fit = fit.without_near_zeros(zero_tol)
    beta = fit.beta.value
    if (beta < 0).any():
        raise dm.InputError(
            f"beta is {beta.min():g} at row {np.argwhere(beta == beta.min())[0, 0]}, which is infeasible. "
            "Pass nonnegative coefficients, or raise zero_tol if it stands for zero."
        )
    v = dm.Direction(beta.shape, name="v")
    s = cp.Variable(beta.shape, name="s")
    depth = fit.depth(v, -dm.inner(v, s), slack=slack, **options)
    return dm.Problem(
        depth,
        [cp.multiply(s, np.sign(beta)) == 0, s >= 0],
        details={"support": fit.support},
        candidate=beta,
        space=dm.spaces.Nonnegative(),
        skewness=fit.skewness,
    )


def penalized_regression(
    beta: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    y: dm.typing.ArrayLike,
    penalty: dm.penalties.Penalty | None = None,
    loss: dm.typing.LossLike | None = None,
    slack: str = "min",
    *,
    intercept: dm.typing.ArrayLike | None = None,
    zero_tol: float = dm.estimates.ZERO_TOL,
    score_weighted: bool = False,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the Θ-depth of a penalised fit.

    With :math:`\gamma` the penalty's gradient on the support and :math:`\lambda` its threshold,

    .. math:: \min_{\|v\| = 1,\ s} \frac1n \sum_i 1(\langle v, x_i r_i + (\gamma + s) / n \rangle \ge 0)
        \quad \text{with} \quad s \circ \beta = 0,\ \|s\|_\infty \le \lambda

    Parameters
    ----------
    penalty : Penalty
        From `depthmodel.penalties`. A group penalty bounds each zero group's slack by a ball.
    beta, X, y, loss, slack, intercept, zero_tol, score_weighted, **options
        As for `nonnegative_regression`. The intercept is not penalised.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.1.

    She, Y. (2012). An iterative algorithm for fitting nonconvex penalized generalized linear models with
    grouped predictors. *Computational Statistics & Data Analysis* 56, 2976-2990.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2))
    >>> y = 2 * X[:, 0] + rng.normal(size=40)
    >>> problem = dm.catalog.penalized_regression([1.9, 0], X, y, dm.penalties.Lasso(4))
    >>> round(40 * problem.solve()), problem.details
    (12, {'support': [0]})
    """
    if not isinstance(penalty, dm.penalties.Penalty) or isinstance(penalty, dm.penalties.Nuclear):
        raise dm.InputError(
            f"penalty={penalty!r} does not act on coefficients. Pass one such as dm.penalties.Lasso(lam); "
            "Nuclear goes to reduced_rank_regression."
        )
    fit = dm.toolkit.LinearFit(beta, X, y, loss, intercept=intercept, score_weighted=score_weighted)
    fit = fit.without_near_zeros(zero_tol)
    beta = fit.beta.value
    penalty = penalty.matched_to(fit.X)
    v = dm.Direction(beta.shape, name="v")
    s = cp.Variable(beta.shape, name="s")
    depth = fit.depth(v, dm.inner(v, penalty.gradient(beta) + s), slack=slack, **options)
    return dm.Problem(
        depth,
        penalty.slack_set(s, beta),
        details={"support": fit.support},
        candidate=beta,
        space=dm.spaces.Sparse(fixed_size=False),
        skewness=fit.skewness,
    )


def sparse_regression(
    beta: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    y: dm.typing.ArrayLike,
    loss: dm.typing.LossLike | None = None,
    slack: str = "min",
    *,
    intercept: dm.typing.ArrayLike | None = None,
    rho: float | None = None,
    zero_tol: float = dm.estimates.ZERO_TOL,
    score_weighted: bool = False,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the Θ#-depth of a fit among those with as many nonzero coefficients.

    .. math:: \min_{\|v\| = 1,\ s} \frac1n \sum_i \varphi(\langle v, x_i r_i / \rho + s / n \rangle)
        \quad \text{with} \quad s \circ \beta = 0,\
        \|s\|_\infty \le \max_{j : \beta_j = 0} \Big|\sum_i x_{ij} r_i\Big| / \rho

    Parameters
    ----------
    rho : float, optional
        The influences are divided by this, which has no effect on a 0-1 depth. For another ``phi`` the
        default is the loss's Lipschitz constant times the squared spectral norm of `X`.
    beta, X, y, loss, slack, intercept, zero_tol, score_weighted, **options
        As for `nonnegative_regression`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 3.1.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2))
    >>> y = 2 * X[:, 0] + rng.normal(size=40)
    >>> [round(40 * dm.catalog.sparse_regression(beta, X, y).solve()) for beta in ([2, 0], [0, 2])]
    [15, 0]
    """
    fit = dm.toolkit.LinearFit(beta, X, y, loss, intercept=intercept, score_weighted=score_weighted)
    fit = fit.without_near_zeros(zero_tol)
    beta = fit.beta.value
    residuals = fit.residuals()
    v = dm.Direction(beta.shape, name="v")
    s = cp.Variable(beta.shape, name="s")
    # This depth is not solved. It turns the options into the phi and the weights that are needed below.
    without_slack = dm.Depth(fit.margin(v, residuals), slack=slack, **options)
    if rho is None and not isinstance(without_slack.phi, dm.phi.Indicator):
        if fit.loss.lipschitz is None:
            raise dm.InputError("This loss has no Lipschitz constant, so rho has no default. Pass rho.")
        rho = fit.loss.lipschitz * float(np.linalg.norm(fit.X.value, 2)) ** 2
    elif rho is not None and dm.data(rho, "rho", ndim=0).value <= 0:
        raise dm.InputError(f"rho={rho} is not positive. Pass a positive number, or leave it out.")
    residuals = residuals / (1.0 if rho is None else rho)
    bound = np.abs(fit.gradient(residuals, without_slack.weights)[beta == 0]).max(initial=0)
    depth = fit.depth(v, dm.inner(v, s), rho=rho, slack=slack, **options)
    return dm.Problem(
        depth,
        [cp.multiply(s, np.sign(beta)) == 0, cp.abs(s) <= bound],
        details={"support": fit.support},
        candidate=beta,
        space=dm.spaces.Sparse(),
        skewness=fit.skewness,
    )

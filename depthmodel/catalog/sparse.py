"""Slacked depths of nonnegative, penalised and sparse regression."""

from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel import spaces
from depthmodel.catalog.arguments import Fit, support_of
from depthmodel.errors import InputError
from depthmodel.estimates import ZERO_TOL
from depthmodel.inputs.data import data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import inner
from depthmodel.language.objective import Depth
from depthmodel.penalties import Nuclear, Penalty
from depthmodel.phi import Indicator
from depthmodel.problem import Problem


def nonnegative_regression(
    beta: Any,
    X: Any,
    y: Any,
    loss: Any = None,
    slack: str = "min",
    *,
    intercept: Any = None,
    zero_tol: float = ZERO_TOL,
    **options: Any,
) -> Problem:
    r"""Declare the depth of a fit whose coefficients must not be negative.

    .. math:: \min_{\|v\| = 1,\ s} \frac1n \sum_i 1(\langle v, x_i r_i - s / n \rangle \ge 0)
        \quad \text{with} \quad s \circ \beta = 0,\ s \ge 0

    The slack is unbounded, so under ``slack="min"`` the depth is 0 wherever a coefficient is.

    Parameters
    ----------
    beta, X, y, loss, intercept, **options
        As for `regression`. The intercept is not constrained.
    slack : {"min", "max"}
        Under ``"max"`` the slack defends the candidate.
    zero_tol : float
        For `depthmodel.estimates.drop_near_zeros`.

    Returns
    -------
    Problem
    """
    fit = Fit.read(beta, X, y, intercept, loss).without_near_zeros(zero_tol)
    beta = fit.beta.value
    if (beta < 0).any():
        raise InputError(
            f"beta is {beta.min():g} at row {np.argwhere(beta == beta.min())[0, 0]}, which is infeasible. "
            "Pass nonnegative coefficients, or raise zero_tol if it stands for zero."
        )
    v, s = Direction(beta.shape, name="v"), cp.Variable(beta.shape, name="s")
    margin = fit.margin(v, fit.residuals()) - inner(v, s) / len(fit.X)
    constraints = [cp.multiply(s, np.sign(beta)) == 0, s >= 0]
    return _problem(Depth(margin, slack=slack, **options), constraints, fit, spaces.Nonnegative())


def penalized_regression(
    beta: Any,
    X: Any,
    y: Any,
    penalty: Penalty | None = None,
    loss: Any = None,
    slack: str = "min",
    *,
    intercept: Any = None,
    zero_tol: float = ZERO_TOL,
    **options: Any,
) -> Problem:
    r"""Declare the Θ-depth of a penalised fit.

    With :math:`\gamma` the penalty's gradient on the support and :math:`\lambda` its threshold,

    .. math:: \min_{\|v\| = 1,\ s} \frac1n \sum_i 1(\langle v, x_i r_i + (\gamma + s) / n \rangle \ge 0)
        \quad \text{with} \quad s \circ \beta = 0,\ \|s\|_\infty \le \lambda

    Parameters
    ----------
    penalty : Penalty
        From `depthmodel.penalties`. A group penalty bounds each zero group's slack by a ball.
    beta, X, y, loss, slack, intercept, zero_tol, **options
        As for `nonnegative_regression`. The intercept is not penalised.

    Returns
    -------
    Problem
    """
    if not isinstance(penalty, Penalty) or isinstance(penalty, Nuclear):
        raise InputError(
            f"penalty={penalty!r} does not act on coefficients. Pass one such as dm.penalties.Lasso(lam); "
            "Nuclear goes to reduced_rank_regression."
        )
    fit = Fit.read(beta, X, y, intercept, loss).without_near_zeros(zero_tol)
    beta, penalty = fit.beta.value, penalty.matched_to(fit.X)
    v, s = Direction(beta.shape, name="v"), cp.Variable(beta.shape, name="s")
    margin = fit.margin(v, fit.residuals()) + inner(v, penalty.gradient(beta) + s) / len(fit.X)
    depth = Depth(margin, slack=slack, **options)
    return _problem(depth, penalty.slack_set(s, beta), fit, spaces.Sparse(fixed_size=False))


def sparse_regression(
    beta: Any,
    X: Any,
    y: Any,
    loss: Any = None,
    slack: str = "min",
    *,
    intercept: Any = None,
    rho: float | None = None,
    zero_tol: float = ZERO_TOL,
    **options: Any,
) -> Problem:
    r"""Declare the Θ#-depth of a fit among those with as many nonzero coefficients.

    .. math:: \min_{\|v\| = 1,\ s} \frac1n \sum_i \varphi(\langle v, x_i r_i / \rho + s / n \rangle)
        \quad \text{with} \quad s \circ \beta = 0,\
        \|s\|_\infty \le \max_{j : \beta_j = 0} \Big|\sum_i x_{ij} r_i\Big| / \rho

    Parameters
    ----------
    rho : float, optional
        It has no effect on a 0-1 depth. For another ``phi`` the default is the loss's Lipschitz
        constant times the squared spectral norm of `X`.
    beta, X, y, loss, slack, intercept, zero_tol, **options
        As for `nonnegative_regression`.

    Returns
    -------
    Problem
    """
    fit = Fit.read(beta, X, y, intercept, loss).without_near_zeros(zero_tol)
    beta, residuals = fit.beta.value, fit.residuals()
    v, s = Direction(beta.shape, name="v"), cp.Variable(beta.shape, name="s")
    depth = Depth(fit.margin(v, residuals), slack=slack, **options)
    residuals = residuals / _rho(rho, fit, depth)
    bound = np.abs(fit.gradient(residuals, depth.weights)[beta == 0]).max(initial=0)
    margin = fit.margin(v, residuals) + inner(v, s) / len(fit.X)
    constraints = [cp.multiply(s, np.sign(beta)) == 0, cp.abs(s) <= bound]
    return _problem(Depth(margin, slack=slack, **options), constraints, fit, spaces.Sparse())


def _rho(rho: float | None, fit: Fit, depth: Depth) -> float:
    if rho is not None:
        if data(rho, "rho", ndim=0).value <= 0:
            raise InputError(f"rho={rho} is not positive. Pass a positive number, or leave it out.")
        return rho
    if isinstance(depth.phi, Indicator):
        return 1.0
    if fit.loss.lipschitz is None:
        raise InputError("This loss has no Lipschitz constant, so rho has no default. Pass rho.")
    return fit.loss.lipschitz * float(np.linalg.norm(fit.X.value, 2)) ** 2


def _problem(depth: Depth, constraints: list[Any], fit: Fit, space: spaces.Space) -> Problem:
    details = {"support": support_of(fit.beta)}
    return Problem(
        depth,
        constraints,
        details=details,
        candidate=fit.beta.value,
        space=space,
        asymmetry=fit.loss.asymmetry,
    )

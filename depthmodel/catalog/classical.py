"""Halfspace depth (Tukey, 1975) and regression depth (Rousseeuw and Hubert, 1999).

Both count the samples whose influence has a nonnegative inner product with a direction, and take the least
count over all directions. For a location the influence is the sample's deviation from the point. For a
regression it is the sample's predictors times its residual.

The decorator `depthmodel.batched` describes the same influences for many candidates at once, which lets
`depthmodel.evaluate` solve them together.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

from __future__ import annotations

from typing import Unpack

import numpy as np

import depthmodel as dm


@dm.batched(lambda points, X: dm.Batch(X, centres=points))
def halfspace(
    point: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    *,
    nonzeros: int | None = None,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare Tukey's halfspace depth of a point.

    .. math:: \min_{\|v\| = 1} \frac1n \sum_i 1(\langle v, x_i - \mu \rangle \ge 0)

    Parameters
    ----------
    point : array_like of shape (d,)
    X : array_like of shape (n, d)
    nonzeros : int, optional
        The direction may have at most this many nonzero entries.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    Tukey, J. W. (1975). Mathematics and the picturing of data. *Proceedings of the International Congress of
    Mathematicians* 2.

    Examples
    --------
    >>> stars = dm.datasets.stars().values
    >>> round(47 * dm.catalog.halfspace(np.median(stars, axis=0), stars).solve())
    17
    """
    X = dm.data(X, "X", ndim=2)
    point = dm.data(point, "point", ndim=1).match(0, X, 1)
    v = dm.Direction(point.shape, name="v", nonzeros=nonzeros)
    depth = dm.Depth(dm.inner(v, X - point), **options)
    return dm.Problem(depth, candidate=point.value, space=dm.spaces.Euclidean())


# Under the squared loss each influence is a row of X times a residual, so many candidates share those rows.
# With a loss or an intercept, `evaluate` declares each candidate instead.
@dm.batched(
    lambda betas, X, y: dm.Batch(X, factors=betas @ dm.data(X, ndim=2).T - dm.data(y, ndim=1).match(0, X, 0))
)
def regression(
    beta: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    y: dm.typing.ArrayLike,
    loss: dm.typing.LossLike | None = None,
    *,
    intercept: dm.typing.ArrayLike | None = None,
    nonzeros: int | None = None,
    rank: int | None = None,
    score_weighted: bool = False,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the regression depth of a fit, with one response or many.

    .. math:: \min_{\|V\| = 1} \frac1n \sum_i 1(\langle V, x_i r_i^T \rangle \ge 0),
        \qquad r_i = \ell'(\beta^T x_i; y_i)

    Parameters
    ----------
    beta : array_like of shape (p,) or (p, m)
    X : array_like of shape (n, p)
    y : array_like of shape (n,) or (n, m)
    loss : Loss, str or callable, optional
        From `depthmodel.losses`. The default is the squared loss.
    intercept : float or array_like of shape (m,), optional
        The fitted intercept. It gets a direction of its own, which has no limit.
    nonzeros, rank : int, optional
        Limits on the direction, and not on the fit. With twice the fit's number of nonzeros, or twice its
        rank, the direction can point to any other such fit. If the fit is within the limit too, and is not
        zero, then `depthmodel.deepest` keeps its number of nonzeros or its rank.
    score_weighted : bool
        Count ``sign(r_i) x_i`` with the weight ``abs(r_i)``, as `depthmodel.Scores` describes. The deepest
        fit then estimates the loss's own parameter even if the residuals are skewed, as they are in a
        logistic, a Poisson or a quantile regression.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    Rousseeuw, P. J. and Hubert, M. (1999). Regression depth. *Journal of the American Statistical
    Association* 94, 388-402.

    Gao, C. (2020). Robust regression via multivariate regression depth. *Bernoulli* 26. It is the source of
    the limits on the direction.

    Examples
    --------
    Four giant stars tilt the least-squares line, and a steeper one is deeper.

    >>> x, y = dm.datasets.stars().values.T
    >>> slope, intercept = np.polyfit(x, y, 1)
    >>> round(47 * dm.catalog.regression(slope, x, y, intercept=intercept).solve())
    10
    >>> round(47 * dm.catalog.regression(3.0, x, y, intercept=-8.2).solve())
    17
    """
    fit = dm.toolkit.LinearFit(beta, X, y, loss, intercept=intercept, score_weighted=score_weighted)
    v = dm.Direction(fit.beta.shape, name="v", nonzeros=nonzeros, rank=rank)
    depth = fit.depth(v, **options)
    # The deepest search keeps a fit sparse, or of low rank, if it is so within the limit on the direction.
    space: dm.spaces.Space = dm.spaces.Euclidean()
    if nonzeros and 0 < len(fit.support) <= min(nonzeros, v.size - 1):
        space = dm.spaces.Sparse()
    elif rank:
        rank_of_fit = int(np.linalg.matrix_rank(fit.beta.value))
        if 0 < rank_of_fit <= min(rank, min(v.shape) - 1):
            space = dm.spaces.FixedRank(rank_of_fit)
    return dm.Problem(depth, candidate=fit.beta.value, space=space, skewness=fit.skewness)

"""Depths of a point that are a statistic of its margins: projection, expectile and zonoid depth.

Each has the margins of halfspace depth, which are the samples' deviations from the point along a direction.
In place of counting the nonnegative margins, it applies a statistic from `depthmodel.statistics`, and takes
the least value over all directions. Zonoid depth is usually defined as a maximum over weights, but by duality
it has this form too. Its statistic is the largest share of the top margins whose mean is not negative.
"""

from __future__ import annotations

import depthmodel as dm


@dm.batched(lambda points, X: dm.Batch(X, centres=points, statistic="projection"))
def projection(
    point: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    *,
    nonzeros: int | None = None,
    weights: dm.typing.ArrayLike | None = None,
) -> dm.Problem:
    r"""Declare the projection depth of a point: one over one plus its Stahel-Donoho outlyingness.

    .. math:: \min_{\|v\| = 1} \Big(1 + \frac{|\operatorname{med}(v^T x_i) - v^T \mu|}
        {\operatorname{MAD}(v^T x_i)}\Big)^{-1}

    The MAD has no consistency factor. Where it is zero, the ratio is 0 or infinite.

    Parameters
    ----------
    point : array_like of shape (d,)
    X : array_like of shape (n, d)
    nonzeros, weights
        As for `halfspace`.

    Returns
    -------
    Problem

    References
    ----------
    Zuo, Y. (2003). Projection-based depth functions and associated medians. *Annals of Statistics* 31.

    Examples
    --------
    >>> dm.catalog.projection([5], [1, 2, 3, 4, 100]).solve() * 3
    1.0
    """
    return dm.catalog.halfspace(
        point, X, nonzeros=nonzeros, weights=weights, statistic=dm.statistics.Projection()
    )


def expectile(
    point: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    *,
    nonzeros: int | None = None,
    weights: dm.typing.ArrayLike | None = None,
) -> dm.Problem:
    r"""Declare the expectile depth of a point, which is 1/2 at the mean.

    .. math:: \min_{\|v\| = 1} \frac{\sum_i \langle v, x_i - \mu \rangle_+}
        {\sum_i |\langle v, x_i - \mu \rangle|}

    Parameters
    ----------
    point : array_like of shape (d,)
    X : array_like of shape (n, d)
    nonzeros, weights
        As for `halfspace`.

    Returns
    -------
    Problem

    References
    ----------
    Cascos, I. and Ochoa, M. (2021). Expectile depth: theory and computation for bivariate datasets.
    *Journal of Multivariate Analysis* 184.

    Examples
    --------
    >>> square = [[0, 0], [0, 4], [4, 0], [4, 4]]
    >>> [round(dm.catalog.expectile(point, square).solve(), 9) for point in ([2, 2], [1, 2])]
    [0.5, 0.25]
    """
    return dm.catalog.halfspace(
        point, X, nonzeros=nonzeros, weights=weights, statistic=dm.statistics.Expectile()
    )


def zonoid(
    point: dm.typing.ArrayLike,
    X: dm.typing.ArrayLike,
    *,
    nonzeros: int | None = None,
    weights: dm.typing.ArrayLike | None = None,
) -> dm.Problem:
    r"""Declare the zonoid depth of a point: the largest share of the sample that has it as its mean.

    .. math:: \max \Big\{ \frac1n \sum_i w_i : \sum_i w_i (x_i - \mu) = 0, \; 0 \le w_i \le 1 \Big\}

    Parameters
    ----------
    point : array_like of shape (d,)
    X : array_like of shape (n, d)
    nonzeros, weights
        As for `halfspace`.

    Returns
    -------
    Problem

    References
    ----------
    Koshevoy, G. and Mosler, K. (1997). Zonoid trimming for multivariate distributions. *Annals of
    Statistics* 25.

    Examples
    --------
    >>> square = [[0, 0], [0, 4], [4, 0], [4, 4]]
    >>> [round(dm.catalog.zonoid(point, square).solve(), 9) for point in ([2, 2], [0, 2], [0, 0])]
    [1.0, 0.5, 0.25]
    """
    return dm.catalog.halfspace(
        point, X, nonzeros=nonzeros, weights=weights, statistic=dm.statistics.Zonoid()
    )

"""`Batch`: the influences of many candidates, which share their rows."""

from __future__ import annotations

from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import data
from depthmodel.statistics import Projection, Statistic, as_statistic
from depthmodel.utilities.array_types import ArrayLike


class Batch:
    """The influences of k candidates that differ in one simple way, for `batched`.

    They are never written out, so all candidates are served by one matrix product. Give exactly one of
    `centres`, `factors` and `walls`. Labels are matched by name.

    Parameters
    ----------
    rows : array_like of shape (n, d)
    centres : array_like of shape (k, d), optional
        Candidate j has the influences ``rows - centres[j]``, as in halfspace depth.
    factors : array_like of shape (k, n), optional
        It has the influences ``rows * factors[j][:, None]``, as in regression depth.
    walls : array_like of shape (k, d), optional
        It has the influences ``rows``, and directions with ``walls[j] @ v >= 0``, as in angular depth.
    statistic : {"projection"} or depthmodel.statistics.Projection, optional
        With `centres`, takes the place of the 0-1 count.

    Examples
    --------
    Regression depth, declared for many fits at once:

    >>> @dm.batched(lambda betas, X, y: dm.Batch(X, factors=betas @ X.T - y))
    ... def fit_depth(beta, X, y):
    ...     return dm.catalog.regression(beta, X, y)
    >>> X, y = [[1, 0], [0, 1], [1, 1], [2, 1]], [1, 1, 2, 0]
    >>> dm.evaluate(fit_depth, [[1, 1], [5, 5]], X, y, method="joint").tolist()
    [0.75, 0.0]
    """

    def __init__(
        self,
        rows: ArrayLike,
        *,
        centres: ArrayLike | None = None,
        factors: ArrayLike | None = None,
        walls: ArrayLike | None = None,
        statistic: Statistic | None = None,
    ) -> None:
        if sum(part is not None for part in (centres, factors, walls)) != 1:
            raise DeclarationError(
                "A Batch takes exactly one of centres, factors and walls. For any other influences, return "
                "them written out, in the shape (candidates, dimension, n)."
            )
        self.statistic = None if statistic is None else as_statistic(statistic, is_weighted=False)
        if self.statistic is not None and (type(self.statistic) is not Projection or centres is None):
            raise DeclarationError(
                'The only statistic of a Batch is "projection", with centres. Leave dm.batched off any other.'
            )
        self.rows = rows = data(rows, "rows", ndim=2)
        self.centres = None if centres is None else data(centres, "centres", ndim=2).match(1, rows, 1)
        self.factors = None if factors is None else data(factors, "factors", ndim=2).match(1, rows, 0)
        self.walls = None if walls is None else data(walls, "walls", ndim=2).match(1, rows, 1)

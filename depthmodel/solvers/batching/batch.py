"""`Batch`: a compact description of the influences of many candidates that share their rows.

A function that is passed to `batched` returns one. The class only checks and holds the arrays.
`family_choice.family_of` chooses the algorithms for it.
"""

from __future__ import annotations

import numpy as np

from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.data import Data, data, read_sample_weights
from depthmodel.statistics import Projection, Statistic, as_statistic
from depthmodel.utilities.array_types import Array, ArrayLike


class Batch:
    """The influences of k candidates that differ in one simple way, for `batched`.

    The influences are never written out, and one matrix product gives the margins of all candidates. Give
    exactly one of `centres`, `factors` and `walls`. If the arrays have labels, those are matched by name.

    Parameters
    ----------
    rows : array_like of shape (n, d)
        The part of the influences that all candidates share, with one row per sample.
    centres : array_like of shape (k, d), optional
        Candidate j has the influences ``rows - centres[j]``, as in halfspace depth.
    factors : array_like of shape (k, n), optional
        Candidate j has the influences ``rows * factors[j][:, None]``, as in regression depth.
    walls : array_like of shape (k, d), optional
        One inequality for each candidate. Candidate j has the influences ``rows``, and only the directions
        ``v`` with ``walls[j] @ v >= 0``, as in angular depth.
    statistic : {"projection"} or depthmodel.statistics.Projection, optional
        The statistic that takes the place of the 0-1 count. It needs `centres`.
    integrated : bool
        Whether `rows` and `centres` hold curves, with an axis of t times before any axis of components. The
        depth is then the mean over the times of the halfspace depths, as in `depthmodel.catalog.integrated`.
    weights : array_like of shape (t,), optional
        The weight of each time in that mean.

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
        integrated: bool = False,
        weights: ArrayLike | None = None,
    ) -> None:
        if sum(part is not None for part in (centres, factors, walls)) != 1:
            raise DeclarationError(
                "A Batch takes exactly one of centres, factors and walls. For any other influences, return "
                "them written out, in the shape (candidates, dimension, n)."
            )
        self.statistic = None
        if statistic is not None:
            self.statistic = as_statistic(statistic, is_weighted=False)
        if self.statistic is not None and (type(self.statistic) is not Projection or centres is None):
            raise DeclarationError(
                'The only statistic of a Batch is "projection", with centres. Leave dm.batched off any other.'
            )
        self.time_weights = None
        if integrated and centres is not None and statistic is None:
            rows, centres, self.time_weights = _read_curves(rows, centres, weights)
        elif integrated or weights is not None:
            raise DeclarationError(
                "A Batch takes weights only with integrated=True, and that needs centres and no statistic."
            )
        self.rows = rows = data(rows, "rows", ndim=2)
        self.centres: Data | None = None
        self.factors: Data | None = None
        self.walls: Data | None = None
        if centres is not None:
            self.centres = data(centres, "centres", ndim=2).match(1, rows, 1)
        if factors is not None:
            self.factors = data(factors, "factors", ndim=2).match(1, rows, 0)
        if walls is not None:
            self.walls = data(walls, "walls", ndim=2).match(1, rows, 1)


def _read_curves(
    curves: ArrayLike, centres: ArrayLike, weights: ArrayLike | None
) -> tuple[Data, Data, Array]:
    """Return two sets of curves as rows, with the components of each time side by side, and the weights."""
    rows = data(curves, "rows")
    candidates = data(centres, "centres")
    if rows.ndim not in (2, 3) or candidates.ndim != rows.ndim:
        raise InputError("rows and centres must both hold curves, in the shape (n, t) or (n, t, d).")
    for axis in range(1, rows.ndim):
        candidates = candidates.match(axis, rows, axis)
    time_weights = np.ones(rows.shape[1])
    if weights is not None:
        time_weights = read_sample_weights(weights).match(0, rows, 1).match(0, candidates, 1).value
    return rows.reshape(len(rows), -1), candidates.reshape(len(candidates), -1), time_weights

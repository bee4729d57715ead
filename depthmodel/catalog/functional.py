"""The depth of a curve among curves, as a mean of the depths at each time."""

from __future__ import annotations

import depthmodel as dm


@dm.batched(
    lambda candidates, curves, *, weights=None: dm.Batch(
        curves, centres=candidates, integrated=True, weights=weights
    )
)
def integrated(
    curve: dm.typing.ArrayLike,
    curves: dm.typing.ArrayLike,
    notion: dm.typing.Notion | None = None,
    *,
    weights: dm.typing.ArrayLike | None = None,
) -> dm.Problem:
    r"""Declare the integrated depth of a curve: the mean over time of its depth among the curves' values.

    .. math:: \sum_t w_t \, D\big(f(t); x_1(t), \dots, x_n(t)\big) \Big/ \sum_t w_t

    Parameters
    ----------
    curve : array_like of shape (t,) or (t, d)
    curves : array_like of shape (n, t) or (n, t, d)
        All curves are observed at the same times. Labels of the times or the components are matched by name.
    notion : callable, optional
        ``notion(point, X)`` is the depth at one time, by default `halfspace`. It gets `Data` of the shapes
        ``(d,)`` and ``(n, d)``.
    weights : array_like of shape (t,), optional
        The weight of each time, such as the spacing of an uneven grid.

    Returns
    -------
    Problem
        A `depthmodel.mean`, with one part for each time.

    References
    ----------
    Fraiman, R. and Muniz, G. (2001). Trimmed means for functional data. *Test* 10.

    Claeskens, G., Hubert, M., Slaets, L. and Vakili, K. (2014). Multivariate functional halfspace depth.
    *Journal of the American Statistical Association* 109.

    Examples
    --------
    >>> curves = [[0, 0], [1, 3], [2, 2], [3, 1]]
    >>> dm.evaluate(dm.catalog.integrated, curves, curves).tolist()
    [0.25, 0.375, 0.5, 0.375]
    """
    sample = dm.data(curves, "curves")
    candidate = dm.data(curve, "curve")
    if sample.ndim not in (2, 3) or candidate.shape != sample.shape[1:]:
        raise dm.InputError(
            f"curve has shape {candidate.shape} and curves has shape {sample.shape}. Pass the shapes (t,) "
            "and (n, t), or (t, d) and (n, t, d) for curves with d components."
        )
    if notion is None:
        notion = dm.catalog.halfspace
    if not callable(notion):
        raise dm.InputError(f"notion is {notion!r:.60}. Pass a function, such as dm.catalog.projection.")
    for axis in range(candidate.ndim):
        candidate = candidate.match(axis, sample, axis + 1)
    if weights is not None:
        weights = dm.data(weights, "weights", ndim=1).match(0, sample, 1).match(0, candidate, 0)
    if sample.ndim == 2:
        candidate = candidate[:, None]
        sample = sample[:, :, None]
    return dm.mean([notion(candidate[time], sample[:, time]) for time in range(len(candidate))], weights)

"""The Riemannian depth of any smooth loss on any manifold of pymanopt.

This is the general recipe of She, Tang and Liu (2022, Part II, Section 2.1). A sample's margin is the
derivative of its loss along a tangent direction, which automatic differentiation supplies. Notions such as
`watson` and `principal_component` are special cases with the derivatives written out.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

import pymanopt.manifolds

import depthmodel as dm


def riemannian(
    point: dm.typing.Candidate,
    *arrays: dm.typing.ArrayLike,
    loss: "Callable[..., float]",
    manifold: "pymanopt.manifolds.manifold.Manifold",
    order: int = 1,
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    score_weighted: bool = False,
    predictor: "Callable[..., float] | None" = None,
    **options: "Unpack[dm.typing.DepthOptions]",
) -> dm.Problem:
    r"""Declare the depth of a point of a manifold under a per-sample loss.

    With :math:`g_i` and :math:`h_i` the first two derivatives of sample :math:`i`'s loss along the
    geodesic of a unit tangent vector :math:`V`, orders 1 and 2 are

    .. math:: \min_V \frac1n \sum_i 1(g_i \ge 0), \qquad
        \min_V \frac1{n^2} \sum_i \left[1(g_i > 0) + \tfrac12 1(g_i = 0)\right] \sum_i 1(h_i \ge 0)

    Parameters
    ----------
    point : array_like
    *arrays : array_like
        The data, with samples along the first axis.
    loss : callable
        ``loss(point, *sample)``, written with ``autograd.numpy``.
    manifold : pymanopt manifold
    order : {1, 2}
    tolerance : float
        How far `point` may be from the manifold, as when it was typed with few digits.
    score_weighted : bool
        Weight each sample by the absolute derivative of its loss in its `predictor`, as `depthmodel.Scores`
        describes. It is for order 1.
    predictor : callable, optional
        For `score_weighted`: ``predictor(point, *sample)``, the one number through which the loss depends on
        the point.
    **options
        Passed to `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Examples
    --------
    >>> from pymanopt.manifolds import Sphere
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> mu = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
    >>> problem = dm.catalog.riemannian(mu, Z, loss=lambda m, z: -(m @ z), manifold=Sphere(3))
    >>> round(50 * problem.solve())
    19
    """
    v = dm.Direction(manifold, at=point, name="v", tolerance=tolerance)
    # A data frame is converted here, so that order 2 does not convert it twice and repeat any warning.
    converted = []
    for place, array in enumerate(arrays, 1):
        if hasattr(array, "columns"):
            array = dm.data(array, f"data argument {place}")
        converted.append(array)
    curvature = None
    if dm.toolkit.is_second_order(order):
        curvature = dm.curvature(loss, v, *converted)
    if not score_weighted:
        margin = dm.influences(loss, v, *converted)
    elif predictor is None or curvature is not None:
        raise dm.InputError(
            "score_weighted=True needs order 1 and a predictor. Pass predictor=, a function like the loss "
            "that returns the one number through which the loss depends on the point."
        )
    else:
        cases = options.get("weights")
        margin, scores = dm.toolkit.score_weighted_margin(loss, predictor, v, *converted, weights=cases)
        options["weights"] = scores  # type: ignore[typeddict-item]
    depth = dm.Depth(margin, curvature=curvature, **options)
    return dm.Problem(depth, candidate=v.point, space=dm.spaces.Manifold(manifold))

"""`Depth`, the objective of a depth problem.

A `Depth` says which function of the margins is minimised over the directions. By default that is the share of
the samples whose margin is not negative, as in Tukey's depth. The arguments can replace the indicator by
another discrepancy, replace the mean by a statistic, or add the curvatures of order 2.

The class only checks and stores its arguments. `depthmodel.compiler.objectives` computes with them.
"""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from depthmodel.errors import DeclarationError
from depthmodel.inputs.data import Data, read_sample_weights
from depthmodel.inputs.options import one_of
from depthmodel.language.curvature import Curvature
from depthmodel.language.margin import Margin
from depthmodel.language.scores import Scores
from depthmodel.phi import (
    Discrepancy,
    HalfIndicator,
    Phi,
    as_discrepancy,
    check_declared_properties,
    counts_signs,
)
from depthmodel.statistics import Statistic, as_statistic
from depthmodel.utilities.array_types import Array, ArrayLike


class DepthOptions(TypedDict, total=False):
    """The options that a catalogue notion hands on to `Depth`."""

    phi: Phi | None
    weights: ArrayLike | None
    combine: str
    statistic: Statistic | None


class Depth:
    """The least mean discrepancy of the margins, or another statistic of them, over all unit directions.

    Parameters
    ----------
    margin : Margin
    phi : Discrepancy, str or callable, optional
        From `depthmodel.phi`, by name or as a function. The default is ``1(t >= 0)``, and its
        half-weight variant for order 2.
    slack : {"min", "max"}
        Whether the slack is chosen to lower the depth or to raise it. Under ``"max"``, a slack that differs
        by sample needs a bounded set for each sample, or one budget on the sum of their norms.
    weights : array_like or Scores, optional
        A nonnegative weight per sample. The depth is a fraction of their sum. `Scores` make the depth
        score-weighted.
    curvature : Curvature, optional
        The second derivatives of the samples' losses. With them the depth is of order 2.
    combine : {"product", "sum"}
        For order 2: the product of the two counts, as a fraction of n², or the sum over samples of
        the products, as a fraction of n.
    statistic : str or callable, optional
        A function of all the margins, in place of the mean of `phi`: one of `depthmodel.statistics`, or
        any function that maps an array of shape ``(..., n)`` to one of shape ``(...)``. It needs no
        derivative. Any `weights` are passed to it under that keyword.

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Examples
    --------
    >>> margin = dm.inner(dm.Direction(), [-2.0, -1.0, 0.0, 3.0])
    >>> dm.Problem(dm.Depth(margin)).solve(), dm.Problem(dm.Depth(margin, phi="half")).solve()
    (0.5, 0.375)
    >>> dm.Problem(dm.Depth(margin, weights=[1, 1, 1, 5])).solve()
    0.375
    >>> dm.Problem(dm.Depth(margin, statistic=dm.statistics.Expectile())).solve()
    0.5
    """

    def __init__(
        self,
        margin: Margin,
        phi: Phi | None = None,
        slack: str = "min",
        *,
        weights: ArrayLike | Scores | None = None,
        curvature: Curvature | None = None,
        combine: str = "product",
        statistic: Statistic | None = None,
    ) -> None:
        if not isinstance(margin, Margin):
            raise DeclarationError(f"dm.Depth got {margin!r:.80}. Build the margin with dm.inner.")
        if curvature is not None and not isinstance(curvature, Curvature):
            raise DeclarationError("Build the curvature with dm.quadratic or dm.curvature.")
        if statistic is not None and (phi is not None or curvature is not None):
            other = "curvature" if phi is None else "phi"
            raise DeclarationError(f"statistic= and {other}= each define what is minimised. Keep one.")
        self.margin = margin
        self.statistic: Any = None
        if statistic is not None:
            self.statistic = as_statistic(statistic, weights is not None)
        self.phi = _read_phi(phi, is_order_two=curvature is not None)
        self.slack = one_of(slack, "slack", ("min", "max"))
        self.curvature = curvature
        self.combine = one_of(combine, "combine", ("product", "sum"))
        self.weights: Data | None = None
        self.scores: Scores | None = None
        # `toolkit.LinearFit` sets this for `Problem.kink_distances`. It changes no depth.
        self.kink_distances: Array | None = None
        if isinstance(weights, Scores):
            self.scores = weights
            self.weights = weights.weights
        elif weights is not None:
            self.weights = read_sample_weights(weights)


def _read_phi(phi: Phi | None, is_order_two: bool) -> Discrepancy:
    """Return the discrepancy that the argument ``phi`` stands for, after checking it."""
    if phi is None and is_order_two:
        phi = HalfIndicator()
    discrepancy = as_discrepancy(phi)
    check_declared_properties(discrepancy)
    if is_order_two and not (counts_signs(discrepancy) and discrepancy(np.zeros(1))[0] == 0.5):
        raise DeclarationError("Order 2 is defined with the half-weight indicator. Leave phi out.")
    return discrepancy

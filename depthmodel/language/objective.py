"""The objective of a depth problem."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from depthmodel.errors import DeclarationError, InputError
from depthmodel.inputs.data import read_weights
from depthmodel.inputs.options import one_of
from depthmodel.language.curvature import Curvature
from depthmodel.language.margin import Margin
from depthmodel.phi import HalfIndicator, Phi, as_discrepancy, check_promises, counts_signs
from depthmodel.statistics import Statistic, as_statistic
from depthmodel.utilities.array_types import ArrayLike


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
        Whether the slack works against the candidate or defends it. ``"max"`` needs a slack that
        all samples share.
    weights : array_like, optional
        A nonnegative weight per sample. The depth is a fraction of their sum.
    curvature : Curvature, optional
        Makes this a depth of order 2.
    combine : {"product", "sum"}
        For order 2: the product of the two counts, as a fraction of n², or the sum over samples of
        the products, as a fraction of n.
    statistic : str or callable, optional
        A function of all the margins, in place of the mean of `phi`: one of `depthmodel.statistics`, or
        your own from the shape ``(..., n)`` to ``(...)``. It needs no derivative. Any `weights` are passed
        to it under that keyword.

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
        weights: ArrayLike | None = None,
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
        self.statistic = None if statistic is None else as_statistic(statistic, weights is not None)
        self.phi = HalfIndicator() if phi is None and curvature is not None else as_discrepancy(phi)
        check_promises(self.phi)
        if curvature is not None and not (counts_signs(self.phi) and self.phi(np.zeros(1))[0] == 0.5):
            raise DeclarationError("Order 2 is defined with the half-weight indicator. Leave phi out.")
        self.slack = one_of(slack, "slack", ("min", "max"))
        self.curvature = curvature
        self.combine = one_of(combine, "combine", ("product", "sum"))
        self.weights = None if weights is None else read_weights(weights)
        if self.weights is not None:
            if (negative := np.flatnonzero(self.weights.value < 0)).size:
                raise InputError(f"weights is negative at row {negative[0]}. Pass nonnegative weights.")
            if not self.weights.value.any():
                raise InputError("All weights are zero. Give at least one sample a positive weight.")

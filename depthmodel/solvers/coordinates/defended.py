"""`DefendedMargins`: the margins of a search, with what each sample's own defending slack adds to them.

With separate sets, each margin gains the support function of its sample's set. That is convex in the
direction, and proportional to its length. Its gradient is the sample's best move (Danskin's theorem). So any
surrogate can treat these margins like linear ones, if it asks for the adjoint right after the margins.
"""

import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.slack.defence import SeparateDefence
from depthmodel.utilities.array_types import Array


class DefendedMargins(MarginMap):
    """Some coordinates of a single problem, together with its defence."""

    def __init__(self, coordinates: Coordinates, defence: SeparateDefence) -> None:
        self._coordinates = coordinates
        self._defence = defence
        self._points = defence.centre[None]
        self.size = coordinates.size
        self.dimension = coordinates.dimension
        self.gain = coordinates.gain
        self.basis = coordinates.basis

    def margins(self, directions: Array) -> Array:
        """Return the defended margins times their gains, and remember the slacks for `adjoint`."""
        flat = self._coordinates.lift(directions.astype(float))
        self._points = self._defence.good_points(flat)
        margins = self._coordinates.margins(directions)
        added = self._defence.added_margins(flat, self._points) * self.gain
        return margins + added.clip(max=np.finfo(margins.dtype).max / 2).astype(margins.dtype)

    def adjoint(self, weights: Array) -> Array:
        """Return the gradient of weighted sums of the margins, at the directions that `margins` took last."""
        defence = self._defence
        entry_weights = (weights * self.gain)[:, defence.samples] * (self._points - defence.centre)
        through_slack = self._coordinates.lower((defence.moves.T @ entry_weights.T).T)
        return (self._coordinates.adjoint(weights) + through_slack).astype(weights.dtype)

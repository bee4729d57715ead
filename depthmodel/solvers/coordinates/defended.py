"""`DefendedMargins`: the margins of a search, with what each sample's own defending slack adds to them.

With separate sets, each margin gains the support function of its sample's set. That is convex in the
direction, and proportional to its length. Its gradient is the sample's best move (Danskin's theorem). So a
surrogate fixes each direction's best slack with `linearised`, and can then treat the margins as linear.
"""

import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates, MarginMap
from depthmodel.solvers.slack.defence import SeparateDefence
from depthmodel.utilities.array_types import Array


class DefendedMargins(MarginMap):
    """Some coordinates of a single problem, with its defending slack fixed at one point for each direction.

    Without `points` the slack is at its centre, where it adds nothing.
    """

    def __init__(
        self, coordinates: Coordinates, defence: SeparateDefence, points: Array | None = None
    ) -> None:
        self._coordinates = coordinates
        self._defence = defence
        self._points = defence.centre[None] if points is None else points
        self.size = coordinates.size
        self.dimension = coordinates.dimension
        self.gain = coordinates.gain
        self.basis = coordinates.basis

    def linearised(self, directions: Array) -> "DefendedMargins":
        """Return the map with the slack fixed at the best known point for each direction."""
        points = self._defence.good_points(self._coordinates.lift(directions.astype(float)))
        return DefendedMargins(self._coordinates, self._defence, points)

    def margins(self, directions: Array) -> Array:
        """Return the margins under the fixed slacks, times their gains."""
        flat = self._coordinates.lift(directions.astype(float))
        margins = self._coordinates.margins(directions)
        added = self._defence.added_margins(flat, self._points) * self.gain
        return margins + added.clip(max=np.finfo(margins.dtype).max / 2).astype(margins.dtype)

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        defence = self._defence
        entry_weights = (weights * self.gain)[:, defence.samples] * (self._points - defence.centre)
        through_slack = self._coordinates.lower((defence.moves.T @ entry_weights.T).T)
        return (self._coordinates.adjoint(weights) + through_slack).astype(weights.dtype)

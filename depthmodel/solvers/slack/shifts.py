"""A shared slack in the solvers' coordinates."""

import copy
from typing import cast

import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.slack.oracles import ClosedFormOracle, Oracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms


class Shifts:
    """What the points of a shared slack's set add to the influences, before each sample's gain."""

    def __init__(self, oracle: Oracle, coordinates: Coordinates) -> None:
        self.oracle, self.coordinates, self.slack = oracle, coordinates, oracle.slack
        self._matrix = None if coordinates.basis is None else self.slack.costs(coordinates.basis)

    @staticmethod
    def stacked(members: "list[Shifts]") -> "Shifts":
        """Put together the shifts of some problems, which have dense coordinates and closed forms."""
        stack = copy.copy(members[0])
        stack.oracle = ClosedFormOracle.stacked([cast(ClosedFormOracle, one.oracle) for one in members])
        stack._matrix = np.array([one._matrix for one in members])
        return stack

    def costs(self, directions: Array) -> Array:
        """Return what each entry of the slack adds to the margins."""
        if self._matrix is None:
            return self.slack.costs(self.coordinates.lift(directions))
        return directions @ self._matrix

    def shifts(self, points: Array) -> Array:
        """Return the shift of each slack point."""
        if self._matrix is None:
            return self.coordinates.lower(self.slack.shifts(points))
        return points @ self._matrix.mT

    def lowest(self, directions: Array) -> Array:
        """Return the shifts, as far as they are known, that lower the margins most."""
        return self.shifts(self.oracle.estimate(self.costs(directions)))

    def errors(self, points: Array) -> Array:
        """Bound the norm of the error in each point's shift."""
        assert self._matrix is not None
        return row_norms(self.oracle.uncertainty(points) @ np.abs(self._matrix).T)

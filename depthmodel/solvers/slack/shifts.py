"""`Shifts`: a shared slack, seen from the solver's coordinates.

A shared slack ``s`` adds the same vector ``shift(s)`` to every influence, and so adds ``u @ shift(s)`` to
every margin along the direction ``u``. That number is linear in ``s`` too. Written as ``cost(u) @ s``, it is
what an `Oracle` minimises. This class converts directions to costs and slacks to shifts, for directions in
the solver's coordinates.
"""

import copy
from typing import cast

import numpy as np

from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.slack.oracles import ClosedFormOracle, Oracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms


class Shifts:
    """The linear map from a shared slack to its shift in some coordinates, together with the slack's oracle.

    A shift does not include the gain by which the coordinates multiply each sample's margin.
    """

    def __init__(self, oracle: Oracle, coordinates: Coordinates) -> None:
        self.oracle = oracle
        self.coordinates = coordinates
        self.slack = oracle.slack
        # Coordinates with a basis get the map as a matrix, with one row per coordinate.
        self._matrix = None
        if coordinates.basis is not None:
            self._matrix = self.slack.costs(coordinates.basis)

    @staticmethod
    def stacked(members: "list[Shifts]") -> "Shifts":
        """Stack the shifts of some problems, which must have dense coordinates and slacks in closed form."""
        stack = copy.copy(members[0])
        stack.oracle = ClosedFormOracle.stacked([cast(ClosedFormOracle, member.oracle) for member in members])
        stack._matrix = np.array([member._matrix for member in members])
        return stack

    def costs(self, directions: Array) -> Array:
        """Return for each direction what a unit of each entry of the slack adds to the margins."""
        if self._matrix is None:
            return self.slack.costs(self.coordinates.lift(directions))
        return directions @ self._matrix

    def shifts(self, points: Array) -> Array:
        """Return the shift of each flat slack."""
        if self._matrix is None:
            return self.coordinates.lower(self.slack.shifts(points))
        return points @ self._matrix.mT

    def lowest(self, directions: Array) -> Array:
        """Return for each direction the shift that lowers its margins most, by `Oracle.estimate`."""
        return self.shifts(self.oracle.estimate(self.costs(directions)))

    def errors(self, points: Array) -> Array:
        """Bound the norm of the error in the shift of each flat slack. The coordinates must have a basis."""
        assert self._matrix is not None
        return row_norms(self.oracle.uncertainty(points) @ np.abs(self._matrix).T)

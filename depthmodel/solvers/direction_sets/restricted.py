"""`RestrictedSection`: the directions of a problem with an offset or with convex constraints.

A member is a unit vector ``u`` of coefficients, and its direction is ``u @ basis`` divided by its norm in the
user's metric. With an offset, a member has one more entry, which holds that norm. The margins are then linear
in the member, as the surrogates expect, and `tangent` passes the slope in the last entry on to the others by
the chain rule.

During a descent each member takes only a few of the steps that restore the constraints, so it can be a little
outside them. `admit` takes as many as it needs.
"""

import numpy as np

from depthmodel.compiler.restricted_space import EXCESS_RTOL, RestrictedSpace
from depthmodel.solvers.coordinates.maps import Coordinates
from depthmodel.solvers.direction_sets.sphere import DirectionSet
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import TINY

# Each step of a descent is followed by this many steps towards the constraints.
_ROUGH_STEPS = 2
# A member that is still outside after this many steps is replaced by one that is known to be inside.
_MAX_STEPS = 30
# The members are held in float32, so a constraint counts as met within this share of its size.
_SEARCH_RTOL = 1e-6


class RestrictedSection(DirectionSet):
    """The members whose directions lie in a `RestrictedSpace`, in `restricted_coordinates`."""

    projects_roughly = True

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
        space = coordinates.form.space
        assert isinstance(space, RestrictedSpace)
        self._space = space
        self._n_free = coordinates.size - space.has_offset
        self._basis = coordinates.basis[: self._n_free, : space.linear.size]
        self._gram = space.linear.gram(self._basis)
        self._length_unit = coordinates.basis[-1, -1]
        self._known = unit_rows(np.linalg.lstsq(self._basis.T, space.known.T)[0].T)
        # Measuring the sizes at every step would be slow. `restore` allows `EXCESS_RTOL` of each.
        self._sizes = []
        with np.errstate(all="ignore"):
            for function in space.functions:
                sizes = function.sizes(space.known, function.excess(space.known).outputs).mean(axis=0)
                self._sizes.append(sizes * (_SEARCH_RTOL / EXCESS_RTOL) + TINY)

    def project(self, directions: Array, precise: bool = False) -> Array:
        """Return members near some vectors. Unless `precise` is true, they can be a little outside."""
        points = super().project(directions[:, : self._n_free])
        if self._space.functions:
            max_steps = _MAX_STEPS if precise else _ROUGH_STEPS
            points, is_met = self._space.restore(points, self._basis, self._gram, max_steps, self._sizes)
            if precise:
                points[~is_met] = self._known[(points[~is_met] @ self._known.T).argmax(axis=1)]
        if self._space.has_offset:
            norms = np.sqrt(np.vecdot(points @ self._gram, points))
            points = np.column_stack([points, norms / self._length_unit])
        return points.astype(directions.dtype)

    def tangent(self, members: Array, vectors: Array) -> Array:
        """Project each vector onto the tangent space of the sphere of coefficients."""
        if not self._space.has_offset:
            return super().tangent(members, vectors)
        points = members[:, :-1]
        last_entry_gradients = points @ self._gram / (members[:, -1:] * self._length_unit**2)
        tangents = np.zeros_like(vectors)
        tangents[:, :-1] = super().tangent(points, vectors[:, :-1] + vectors[:, -1:] * last_entry_gradients)
        return tangents

    def admit(self, directions: Array, dtype: type) -> Array:
        """Convert vectors of any length to a floating-point type, and move them into the set."""
        points = unit_rows(directions[:, : self._n_free])
        points[~points.any(axis=1)] = self._known[0]
        return self.project(points, precise=True).astype(dtype)

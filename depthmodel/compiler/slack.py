"""The slack: its convex set, and the linear map by which it enters the margins."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.linear_maps import LinearMap
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING

_MAX_MATRIX_ENTRIES = 200_000  # Up to this size, one matrix product is faster than the factored map.
_PROBES = 4  # Random signs can cancel in one probe of a larger map, but hardly in all of these.


@dataclass(frozen=True, eq=False)
class Slack:
    """A flat slack vector ``s`` under the user's `constraints` and its variables' attributes.

    Every sample's influence gains ``shared(s)``, and sample ``i`` also gains its own row of
    ``(per_sample @ s).reshape(n, size)``. `influence_sizes` has the typical size of each entry of
    the influences.
    """

    layout: VariableLayout
    constraints: list[cp.Constraint]
    size: int
    shared: LinearMap
    per_sample: scipy.sparse.csr_array | None
    influence_sizes: Array

    @cached_property
    def matrix(self) -> Array | None:
        """The shared map with one row per slack coordinate, if that is small."""
        if max(self.layout.size, self.size) * self.layout.size > _MAX_MATRIX_ENTRIES:
            return None
        return self.shared.forward(np.eye(self.layout.size))

    def shifts(self, points: Array) -> Array:
        """Return what each slack point adds to every influence."""
        return self.shared.forward(points) if self.matrix is None else points @ self.matrix

    def costs(self, directions: Array) -> Array:
        """Return, for each direction, what each slack coordinate adds to every margin."""
        costs = self.shared.adjoint(directions) if self.matrix is None else directions @ self.matrix.T
        # A cost that is only rounding must not send an unbounded slack to infinity.
        largest = np.abs(directions).max(axis=1, keepdims=True, initial=0)
        if not ((costs != 0) & (np.abs(costs) <= PRODUCT_ROUNDING * largest * self._largest_costs)).any():
            return costs
        return np.where(np.abs(costs) <= PRODUCT_ROUNDING * self._cost_sizes(directions), 0.0, costs)

    def _cost_sizes(self, directions: Array) -> Array:
        """Return about the summed sizes of the terms of each cost."""
        if self.matrix is not None:
            return np.abs(directions) @ np.abs(self.matrix.T)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(_PROBES, self.size))
        sizes = [np.abs(self.shared.adjoint(directions * one)) for one in signs]
        return 4 * np.max(sizes, axis=0)  # Err upwards.

    @cached_property
    def _largest_costs(self) -> Array:
        return self._cost_sizes(np.ones((1, self.size)))

    def shift_sizes(self, sizes: Array) -> Array:
        """Return how large each entry of a shift can be, given the sizes of the slack's entries."""
        if self.matrix is not None:
            return sizes @ np.abs(self.matrix)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(_PROBES, len(sizes)))
        return np.abs(self.shared.forward(4 * signs * sizes)).max(axis=0)  # Err upwards.

    def natural_sizes(self) -> Array:
        """Return the size at which each entry of the slack begins to rival the influences; 0 if none."""
        sizes = np.where(self.influence_sizes > 0, self.influence_sizes, self.influence_sizes.max() or np.inf)
        if self.matrix is not None:
            gains = (np.abs(self.matrix) / sizes).max(axis=1)
        else:
            probes = np.random.default_rng(0).choice([-1.0, 1.0], size=(_PROBES, self.size)) / sizes
            gains = np.abs(self.shared.adjoint(probes)).max(axis=0)
        if self.per_sample is not None:
            entries = self.per_sample.tocoo()
            np.maximum.at(gains, entries.col, np.abs(entries.data) / sizes[entries.row % self.size])
        return 1 / np.where(gains > 0, gains, np.inf)

    def margins(self, direction: Array, point: Array) -> Array:
        """Return what a slack point adds to the margins: one number, or one per sample."""
        total = self.shifts(point[None])[0] @ direction
        if self.per_sample is not None:
            total = total + (self.per_sample @ point).reshape(-1, self.size) @ direction
        return total

    def errors(self, direction: Array, uncertainty: Array) -> Array:
        """Bound the error of `margins`, given the uncertainty of each entry of the slack."""
        total = self.shift_sizes(uncertainty) @ np.abs(direction)
        if self.per_sample is not None:
            total = total + (abs(self.per_sample) @ uncertainty).reshape(-1, self.size) @ np.abs(direction)
        return total

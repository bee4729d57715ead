"""The slack: its convex set, and the linear map by which it enters the margins."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler import trees
from depthmodel.compiler.variables import VariableLayout
from depthmodel.inputs.arrays import Array

_MAX_MATRIX_ENTRIES = 200_000


@dataclass(frozen=True, eq=False)
class Slack:
    """A flat slack vector ``s`` under `constraints`.

    Every sample's influence gains ``shared(s)``, and sample ``i`` also gains its own row of
    ``(per_sample @ s).reshape(n, size)``. `influence_sizes` has the typical size of each entry of
    the influences.
    """

    layout: VariableLayout
    constraints: list[cp.Constraint]
    size: int
    shared: trees.LinearMap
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
        if self.matrix is None:
            return self.shared.adjoint(directions)
        costs = directions @ self.matrix.T
        # A cost that is only rounding must not send an unbounded slack to infinity.
        return np.where(np.abs(costs) <= 1e-14 * (np.abs(directions) @ np.abs(self.matrix.T)), 0.0, costs)

    def shift_sizes(self, sizes: Array) -> Array:
        """Return how large each entry of a shift can be, given the sizes of the slack's entries."""
        if self.matrix is not None:
            return sizes @ np.abs(self.matrix)
        probes = np.random.default_rng(0).choice([-4.0, 4.0], size=(4, len(sizes))) * sizes
        return np.abs(self.shared.forward(probes)).max(axis=0)

    def natural_size(self) -> float:
        """Return the size at which the slack begins to rival the influences."""
        ones = np.ones(self.layout.size)
        reach = self.shift_sizes(ones)
        if self.per_sample is not None:
            reach = reach + (abs(self.per_sample) @ ones).reshape(-1, self.size).max(axis=0)
        acting = (reach > 0) & (self.influence_sizes > 0)
        return float((self.influence_sizes[acting] / reach[acting]).min()) if acting.any() else 1.0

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


def attribute_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """Spell a variable's attributes out as constraints."""
    has = variable.attributes
    constraints = []
    if has["nonneg"] or has["pos"]:
        constraints.append(variable >= 0)
    if has["nonpos"] or has["neg"]:
        constraints.append(variable <= 0)
    if has["imag"]:
        constraints.append(cp.real(variable) == 0)
    if has["symmetric"] or has["hermitian"] or has["PSD"] or has["NSD"]:
        # Indexing, because CVXPY may skip the transpose of what it knows to be symmetric.
        *batch, rows, columns = np.indices(variable.shape)
        mirrored = variable[(*batch, columns, rows)]
        constraints.append(variable == (cp.conj(mirrored) if variable.is_complex() else mirrored))
    if has["PSD"] or has["NSD"]:
        constraints.append(cp.constraints.PSD(variable if has["PSD"] else -variable))
    if has["diag"] or variable.sparse_idx is not None:
        outside = np.ones(variable.shape)
        outside[np.diag_indices(variable.shape[0]) if has["diag"] else tuple(variable.sparse_idx)] = 0
        constraints.append(cp.multiply(outside, variable) == 0)
    for sign, bound in zip((-1, 1), has["bounds"] or ()):
        if bound is None:
            continue
        limit = np.broadcast_to(trees.evaluate(cp.Expression.cast_to_const(bound)), variable.shape)
        finite = np.isfinite(limit)
        if finite.any():
            constraints.append(cp.multiply(sign * finite, variable) <= sign * np.where(finite, limit, 0))
    return constraints

"""The slack of the canonical form: its constraints, and the linear maps by which it enters the margins.

The slack is one flat vector ``s``. Its shared part adds the shift ``A s`` to every influence, and so adds
``<z, A s>`` to every margin along a direction ``z``. As a function of ``s`` that is linear, with the *cost*
vector ``A^T z``. The slack step minimises or maximises this cost over the slack set.

A small map ``A`` is stored as a dense matrix. A large one is applied as a function, and the sizes of its
entries are then estimated by applying it to a few random vectors. A sum of ``k`` equal terms then comes out
near ``sqrt(k)`` times one of them, and not ``k`` times. That is how independent errors add up, so for a large
map the errors below are generous estimates, but not worst-case bounds.
"""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from depthmodel.compiler.linear_maps import LinearMap
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.tolerances import PRODUCT_ROUNDING

# Up to this many entries, one product with a dense matrix is faster than applying the map as a function.
_MAX_MATRIX_ENTRIES = 200_000
# This many random vectors have entries of 1 or -1, and as many have entries anywhere between the two.
_VECTORS_OF_EACH_KIND = 4
# A sum with random factors is smaller than the sum of the absolute terms, so it is multiplied by this.
_SAFETY_FACTOR = 4


@dataclass(frozen=True, eq=False)
class Slack:
    """A flat slack vector ``s``, which must meet the user's constraints and its variables' attributes.

    Attributes
    ----------
    layout : VariableLayout
        The place of each of the user's variables in ``s``.
    constraints : list of cp.Constraint
    size : int
        The length of a flat direction, and so of an influence. The length of ``s`` is ``layout.size``.
    shared : LinearMap
        The map from ``s`` to the shift that is added to every influence.
    per_sample : sparse matrix or None
        The influence of sample ``i`` also gains row ``i`` of ``(per_sample @ s).reshape(n, size)``.
    influence_sizes : ndarray
        The typical size of the fixed influences in each coordinate.
    """

    layout: VariableLayout
    constraints: list[cp.Constraint]
    size: int
    shared: LinearMap
    per_sample: scipy.sparse.csr_array | None
    influence_sizes: Array

    @cached_property
    def matrix(self) -> Array | None:
        """The shared map as a matrix with one row per coordinate of the slack, or None if that is large."""
        if max(self.layout.size, self.size) * self.layout.size > _MAX_MATRIX_ENTRIES:
            return None
        return self.shared.forward(np.eye(self.layout.size))

    @cached_property
    def moved_samples(self) -> Array | None:
        """The sample that each entry moves, or -1 if it moves none. It is None if an entry moves several."""
        assert self.per_sample is not None
        rows, entries = self.per_sample.nonzero()
        samples = np.full(self.layout.size, -1)
        samples[entries] = rows // self.size
        if (samples[entries] != rows // self.size).any():
            return None
        return samples

    @property
    def has_shared_part(self) -> bool:
        """Whether the slack also adds one shift to all influences."""
        return bool(self.shifts(np.random.default_rng(0).normal(size=(1, self.layout.size))).any())

    def shifts(self, points: Array) -> Array:
        """Return the shift of the influences for each row of `points`, which are values of the slack."""
        if self.matrix is None:
            return self.shared.forward(points)
        return points @ self.matrix

    def costs(self, directions: Array) -> Array:
        """Return, for each direction, how much a unit of each slack coordinate adds to every margin.

        A cost within its rounding error is set to zero, or else it could send an unbounded slack to infinity.
        """
        if self.matrix is None:
            costs = self.shared.adjoint(directions)
        else:
            costs = directions @ self.matrix.T
        # A cheap, rough error bound usually shows that no cost is that small.
        largest = np.abs(directions).max(axis=1, keepdims=True, initial=0)
        if not ((costs != 0) & (np.abs(costs) <= PRODUCT_ROUNDING * largest * self._largest_costs)).any():
            return costs
        return np.where(np.abs(costs) <= PRODUCT_ROUNDING * self._cost_sizes(directions), 0.0, costs)

    def _cost_sizes(self, directions: Array) -> Array:
        """Return the sum of the absolute terms in each cost, or an estimate of it for a large map."""
        if self.matrix is not None:
            return np.abs(directions) @ np.abs(self.matrix.T)
        sizes = [np.abs(self.shared.adjoint(directions * row)) for row in _random_factors(self.size)]
        return _SAFETY_FACTOR * np.max(sizes, axis=0)

    @cached_property
    def _largest_costs(self) -> Array:
        """The `_cost_sizes` of the largest direction whose entries are at most 1 in absolute value."""
        return self._cost_sizes(np.ones((1, self.size)))

    def shift_sizes(self, sizes: Array) -> Array:
        """Return ``|A| @ sizes``, the size of each entry of a shift, or an estimate of it for a large map."""
        if self.matrix is not None:
            return sizes @ np.abs(self.matrix)
        return np.abs(self.shared.forward(_SAFETY_FACTOR * _random_factors(len(sizes)) * sizes)).max(axis=0)

    def natural_sizes(self) -> Array:
        """Return the size at which each entry of the slack changes some influence by its typical size.

        The result is 0 for an entry that changes no influence, and for all entries if all influences are 0.
        """
        # A coordinate without any influence is measured against the largest of the others.
        fallback = self.influence_sizes.max() or np.inf
        sizes = np.where(self.influence_sizes > 0, self.influence_sizes, fallback)
        if self.matrix is not None:
            effects = (np.abs(self.matrix) / sizes).max(axis=1)
        else:
            effects = np.abs(self.shared.adjoint(_random_factors(self.size) / sizes)).max(axis=0)
        if self.per_sample is not None:
            entries = self.per_sample.tocoo()
            np.maximum.at(effects, entries.col, np.abs(entries.data) / sizes[entries.row % self.size])
        return 1 / np.where(effects > 0, effects, np.inf)

    def margins(self, direction: Array, point: Array) -> Array:
        """Return what the slack `point` adds to the margins of one direction: a number, or one per sample."""
        total = self.shifts(point[None])[0] @ direction
        if self.per_sample is not None:
            total = total + (self.per_sample @ point).reshape(-1, self.size) @ direction
        return total

    def rows_and_errors(self, point: Array, uncertainty: Array) -> tuple[Array, Array]:
        """Return what a slack adds to each sample's own influence, one flat row each, and its errors."""
        assert self.per_sample is not None
        rows = self.per_sample @ point
        errors = abs(self.per_sample) @ uncertainty
        return rows.reshape(-1, self.size), errors.reshape(-1, self.size)

    def part(self, variables: list[cp.Variable], constraints: list[cp.Constraint]) -> "Slack":
        """Return the slack of some of the variables, which only these constraints may involve."""
        entries = np.concatenate([self.layout.indices(variable) for variable in variables])
        total_size = self.layout.size
        shared = self.shared

        def forward(points: Array) -> Array:
            whole = np.zeros((len(points), total_size))
            whole[:, entries] = points
            return shared.forward(whole)

        per_sample = None
        if self.per_sample is not None and self.per_sample[:, entries].count_nonzero():
            per_sample = self.per_sample[:, entries]
        linear = LinearMap(forward, lambda directions: shared.adjoint(directions)[:, entries])
        return Slack(
            VariableLayout(variables), constraints, self.size, linear, per_sample, self.influence_sizes
        )

    def errors(self, direction: Array, uncertainty: Array) -> Array:
        """Return the error of `margins`, given the uncertainty of each entry of the slack."""
        total = self.shift_sizes(uncertainty) @ np.abs(direction)
        if self.per_sample is not None:
            total = total + (abs(self.per_sample) @ uncertainty).reshape(-1, self.size) @ np.abs(direction)
        return total


def _random_factors(length: int) -> Array:
    """Return a few rows of random numbers between -1 and 1, which are the same at every call.

    The rows of signs give a single term its full size. But two equal terms, as in ``s[0] - s[1]``, cancel
    exactly in half of all such rows. In the other rows they do not.
    """
    rng = np.random.default_rng(0)
    shape = (_VECTORS_OF_EACH_KIND, length)
    return np.vstack([rng.choice([-1.0, 1.0], size=shape), rng.uniform(-1, 1, size=shape)])

"""`SemidefiniteOracle`: the closed form for a slack set that also has semidefinite matrices.

Over the positive semidefinite matrices ``S``, a linear cost is ``trace(C @ S)`` for a symmetric ``C``. If
``C`` is positive semidefinite too, the minimum is at ``S = 0``. Otherwise the cost falls without bound along
the ray ``outer(u, u)``, where ``u`` is the eigenvector of the least eigenvalue of ``C``. The intervals and
the balls of the set are left to `ClosedFormOracle`.
"""

import itertools

import numpy as np

from depthmodel.compiler.simple_sets import SimpleSet
from depthmodel.compiler.slack import Slack
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, PRODUCT_ROUNDING

# For a matrix with at most this many rows, the initial rays also combine every two axes. The number of those
# rays grows with the square of the number of rows.
_MAX_ROWS_FOR_PAIRED_RAYS = 8


class SemidefiniteOracle(ClosedFormOracle):
    """The oracle of a product of intervals, norm balls and semidefinite cones.

    A semidefinite cone has infinitely many extreme rays, the matrices ``outer(u, u)``. The list `rays` starts
    with a few of them, and grows as `minimise` meets others.
    """

    def __init__(self, slack: Slack, simple: SimpleSet) -> None:
        super().__init__(slack, simple)
        self.is_polyhedral = False
        self.is_known_bounded = False
        # Each cone is a square array, which says which entry of the flat slack is at each place of its
        # matrix.
        for indices in simple.cones:
            vectors = list(np.eye(len(indices)))
            if len(indices) <= _MAX_ROWS_FOR_PAIRED_RAYS:
                vectors += [a + sign * b for a, b in itertools.combinations(vectors, 2) for sign in (1, -1)]
            self._add_rays(self._rank_one_rays(indices, np.array(vectors)))

    def matrices(self, costs: Array) -> list[Array]:
        """Return for each cone the symmetric matrices ``C`` of some costs, one per row of `costs`.

        The ray ``outer(u, u)`` of that cone then costs ``u @ C @ u``.
        """
        matrices = []
        for indices in self.simple.cones:
            # An entry of the slack that fills two places of the matrix splits its cost between them.
            entry_costs = costs[:, indices] / np.bincount(indices.ravel())[indices]
            matrices.append((entry_costs + entry_costs.swapaxes(1, 2)) / 2)
        return matrices

    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Return the best points and the rays. Each cone in which a cost falls adds its steepest ray."""
        points, rays = super().minimise(costs)
        for indices, matrices in zip(self.simple.cones, self.matrices(costs)):
            values, vectors = np.linalg.eigh(matrices)
            is_unbounded = values[:, 0] < -PRODUCT_ROUNDING * np.abs(values[:, -1])
            cone_rays = self._rank_one_rays(indices, vectors[:, :, 0] * is_unbounded[:, None])
            rays += cone_rays
            # A ray is remembered only for a single cost, as when a direction is offered. Many costs come from
            # directions that are merely counted, and their rays would add inequalities without end.
            if len(costs) == 1 and is_unbounded[0]:
                is_new = (unit_rows(self.rays) @ unit_rows(cone_rays[0])).max() < 1 - AGREEMENT_RTOL
                if is_new:
                    self._add_rays(cone_rays)
        return points, rays

    def _add_rays(self, rays: Array) -> None:
        # A ray is exact if it carries no error from a conic solver, and none of these does.
        self.rays = self.exact_rays = np.vstack([self.rays, rays])

    def _rank_one_rays(self, indices: Array, vectors: Array) -> Array:
        """Return for each vector ``u`` the flat slack with ``outer(u, u)`` at `indices`, and zeros else."""
        rays = np.zeros((len(vectors), len(self.centre)))
        rays[:, indices] = vectors[:, :, None] * vectors[:, None, :]
        return rays

"""The closed form of a slack set that has semidefinite cones beside its intervals and balls."""

import itertools

import numpy as np

from depthmodel.compiler.simple_sets import SimpleSet
from depthmodel.compiler.slack import Slack
from depthmodel.solvers.slack.oracles import ClosedFormOracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows
from depthmodel.utilities.tolerances import AGREEMENT, PRODUCT_ROUNDING

_MAX_PAIRED_ORDER = 8  # Up to here the first rays also mix every two axes.


class SemidefiniteOracle(ClosedFormOracle):
    """The rays of a cone are the matrices ``u u'``. A few are known at first, and each solve can add one."""

    def __init__(self, slack: Slack, simple: SimpleSet) -> None:
        super().__init__(slack, simple)
        self.is_polyhedral = self.is_surely_bounded = False
        for indices in simple.cones:
            axes = list(np.eye(len(indices)))
            if len(indices) <= _MAX_PAIRED_ORDER:
                axes += [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
            self.rays = self.exact_rays = np.vstack([self.rays, self._rays(indices, np.array(axes))])

    def matrices(self, costs: Array) -> list[Array]:
        """Return, for each cone, the symmetric ``C`` of each cost. The ray ``u u'`` costs ``u' C u``."""
        shares = [costs[:, indices] / np.bincount(indices.ravel())[indices] for indices in self.simple.cones]
        return [(share + share.swapaxes(1, 2)) / 2 for share in shares]

    def minimise(self, costs: Array) -> tuple[Array, Array]:
        """Return the best points, and the steepest ray of each cone in which the cost falls."""
        points, rays = super().minimise(costs)
        for indices, matrices in zip(self.simple.cones, self.matrices(costs)):
            values, axes = np.linalg.eigh(matrices)
            falls = values[:, 0] < -PRODUCT_ROUNDING * np.abs(values[:, -1])
            own = self._rays(indices, axes[:, :, 0] * falls[:, None])
            rays += own
            # Only a single direction is on offer. A batch is merely counted, and would add walls without end.
            if (
                len(costs) == 1
                and falls[0]
                and (unit_rows(self.rays) @ unit_rows(own[0])).max() < 1 - AGREEMENT
            ):
                self.rays = self.exact_rays = np.vstack([self.rays, own])
        return points, rays

    def _rays(self, indices: Array, axes: Array) -> Array:
        rays = np.zeros((len(axes), len(self.centre)))
        rays[:, indices] = axes[:, :, None] * axes[:, None, :]
        return rays

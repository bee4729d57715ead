"""Finish a cone whose undecided rows crowd around one direction, where splitting makes no headway.

Every cell has an edge on which ``d - 2`` rows vanish. So it is enough to project onto the plane that
each such set of rows leaves, and to sort by angle there: the combinatorial algorithm of Dyckerhoff and
Mozharovskyi (2016), "Exact computation of the halfspace depth".

That needs general position, and ties are what brought us here. But a row is only left out if it is
negative by more than its tolerance. Raising each row by that much turns every tie into a plain overlap,
far wider than the rounding of the projections, so no sign that matters is in doubt.
"""

import itertools
import math

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.utilities.angular_sweep import sweep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows

_BATCH_ENTRIES = 2**16


def finishing_work(rows: int, size: int) -> float:
    """Return the nominal seconds of `least_in_cone`."""
    return 3e-4 + math.comb(rows + size, size - 2) * _work_per_plane(rows + size, size)


def _work_per_plane(rows: int, size: int) -> float:
    return 1e-7 * rows + 4e-7 * size**2


def covering_cones(size: int) -> list[Array]:
    """Return the generators of the fewest simplicial cones that hold every direction."""
    corners = unit_rows(np.linalg.svd(np.eye(size + 1) - 1 / (size + 1)).U[:, :size])
    return [np.delete(corners, index, axis=0) for index in range(size + 1)]


def least_in_cone(
    rows: Array, tolerance: Array, weights: Array, generators: Array, budget: Budget
) -> tuple[float, Array]:
    """Return the least weight of unit rows that count within a simplicial cone, and where it is attained."""
    size = len(generators)
    # Twice the tolerance, so that a row which only just vanishes is safely negative.
    raised = rows @ generators.T + 2 * tolerance[:, None]
    # In the coordinates of the generators the cone is an orthant, whose walls are rows too heavy to count.
    raised = np.vstack([unit_rows(raised), -np.eye(size)])
    weights = np.r_[weights, np.full(size, 2 * weights.sum())]
    least, best = math.inf, np.ones(size)
    subsets = itertools.combinations(range(len(raised)), size - 2)
    budget.spend(finishing_work(0, size))
    while batch := list(itertools.islice(subsets, max(_BATCH_ENTRIES // len(raised), 1))):
        budget.spend(len(batch) * _work_per_plane(len(raised), size))
        vanishing = np.array(batch)
        planes = np.linalg.qr(raised[vanishing].swapaxes(1, 2), mode="complete").Q[:, :, -2:]
        others = np.tile(weights, (len(batch), 1))
        np.put_along_axis(others, vanishing, 0, axis=1)
        counts, angles = sweep(planes[:, :, 0] @ raised.T, planes[:, :, 1] @ raised.T, others, 0.0)
        if counts.min() < least:
            index = counts.argmin()
            least, best = float(counts[index]), planes[index] @ [np.cos(angles[index]), np.sin(angles[index])]
    return least, unit_rows(best @ generators)

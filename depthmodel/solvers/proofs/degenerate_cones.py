"""Find the least count within one cone by enumeration, where splitting the cone makes no headway.

That happens when many rows nearly vanish at one direction, and `linear` then calls `least_in_cone`.

In d dimensions every cell has a two-dimensional face, on which ``d - 2`` rows vanish. So it is enough to take
each set of ``d - 2`` rows, project the others onto the plane orthogonal to them, and sort by angle there. The
chosen rows are left out of the count, since a small step off that plane makes them all negative. This is the
combinatorial algorithm of Dyckerhoff and Mozharovskyi (2016), "Exact computation of the halfspace depth".

The argument needs rows in general position, which tied rows are not. But a row counts unless it is negative
by more than its tolerance, so each margin is first raised by a multiple of that tolerance. Where several
hyperplanes met, their counting sides then overlap by far more than the rounding of the projections, and no
sign that matters is in doubt. See "Ties" on the manual's page "The mathematics".
"""

import itertools
import math

import numpy as np

from depthmodel.solvers.budget import Budget
from depthmodel.utilities.angular_sweep import sweep
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows

# About this many pairs of a plane and a row are swept at once, which keeps the arrays small.
_BATCH_ENTRIES = 2**16
# The nominal seconds to set up one enumeration.
_SETUP_WORK = 3e-4
# The nominal seconds to project and sort one row in one plane.
_WORK_PER_ROW = 1e-7
# The nominal seconds to find one plane by a QR factorisation, for each entry of its orthogonal matrix.
_WORK_PER_QR_ENTRY = 4e-7


def enumeration_work(n_rows: int, size: int) -> float:
    """Return the nominal seconds of `least_in_cone` for so many rows in `size` dimensions."""
    # Each facet of the cone adds a row.
    return _SETUP_WORK + math.comb(n_rows + size, size - 2) * _work_per_plane(n_rows + size, size)


def _work_per_plane(n_rows: int, size: int) -> float:
    return _WORK_PER_ROW * n_rows + _WORK_PER_QR_ENTRY * size**2


def covering_cones(size: int) -> list[Array]:
    """Return the generators of ``size + 1`` simplicial cones that together hold every direction.

    They are the cones over the facets of a regular simplex around the origin. No fewer cones would do.
    """
    vertices = unit_rows(np.linalg.svd(np.eye(size + 1) - 1 / (size + 1)).U[:, :size])
    return [np.delete(vertices, index, axis=0) for index in range(size + 1)]


def least_in_cone(
    rows: Array, tolerance: Array, weights: Array, generators: Array, budget: Budget
) -> tuple[float, Array]:
    """Return the least weight of the unit `rows` that count within a simplicial cone, and a unit direction.

    The cone's `generators` have the shape (size, size). The direction lies on the boundary of a best cell.
    """
    size = len(generators)
    # At the direction c @ generators, with c >= 0, the raised margin is the margin + 2 * tolerance * sum(c).
    # The factor 2 ensures that where the raised margin is zero, the margin is negative beyond its tolerance.
    raised_rows = rows @ generators.T + 2 * tolerance[:, None]
    # In the coordinates of the generators the cone is an orthant. Its facets become rows so heavy that no
    # direction outside it can be the best.
    raised_rows = np.vstack([unit_rows(raised_rows), -np.eye(size)])
    weights = np.r_[weights, np.full(size, 2 * weights.sum())]

    least_count = math.inf
    best_direction = np.ones(size)
    subsets = itertools.combinations(range(len(raised_rows)), size - 2)
    batch_size = max(_BATCH_ENTRIES // len(raised_rows), 1)
    budget.spend(enumeration_work(0, size))
    while batch := list(itertools.islice(subsets, batch_size)):
        budget.spend(len(batch) * _work_per_plane(len(raised_rows), size))
        vanishing = np.array(batch)
        # The last two columns of the complete Q span the plane on which a subset's rows all vanish.
        planes = np.linalg.qr(raised_rows[vanishing].swapaxes(1, 2), mode="complete").Q[:, :, -2:]
        other_weights = np.tile(weights, (len(batch), 1))
        np.put_along_axis(other_weights, vanishing, 0, axis=1)
        x = planes[:, :, 0] @ raised_rows.T
        y = planes[:, :, 1] @ raised_rows.T
        counts, angles = sweep(x, y, other_weights, 0.0)
        if counts.min() < least_count:
            index = counts.argmin()
            least_count = float(counts[index])
            best_direction = planes[index] @ [np.cos(angles[index]), np.sin(angles[index])]
    return least_count, unit_rows(best_direction @ generators)

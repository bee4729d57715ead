"""The problem that the proofs of a count come down to: the least weight of rows with ``row @ u >= 0``.

The hyperplanes ``row @ u = 0`` form an *arrangement*, which cuts the directions ``u`` into cells. The least
count is attained inside an open cell, because a small step off a tie cannot raise the count. That permits
several simplifications, which `arrange` makes. Rows that point the same way merge. Of two opposite rows
exactly one counts, so the lighter weight becomes a constant. The rows may also be normalised, whitened and
confined to their span, since none of that changes a sign.

An inequality ``a @ u >= 0`` on the direction becomes the row ``-a`` with twice the total weight. That row
counts wherever the inequality is not met strictly, so the least count is attained inside the feasible cone.
See "Reductions" on the manual's page "The mathematics".

`Rows` reads the rows from a problem, `Arrangement` holds them once simplified, and `Target` holds the count
that a proof has to reach.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from depthmodel.solvers.precision import capped_tolerance, unrepresented_samples
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import nearest_in_hull, row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, ROUNDING, TINY
from depthmodel.utilities.whitening import whitener

# The rounding error that the proofs' own arithmetic adds to a unit row.
ROW_ROUNDING = 2 * ROUNDING
# The most of a unit row's tolerance that is used to merge it with a neighbour. Rows merge in chains, so each
# link must be well below `WIDEST_TIE`.
_MAX_MERGE_TOLERANCE = 1e-5
# The feasible cone must be this many times as wide as the errors of its inequalities. Otherwise the narrower
# cells inside it would be mistaken for ties.
_MIN_CONE_WIDTH_IN_ERRORS = 1e4
# The iterations of whitening. A proof needs the rows to be only roughly isotropic.
_WHITENING_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Weighted unit rows of full rank, no two of which are parallel.

    Attributes
    ----------
    rows : ndarray of shape (n, d)
    tolerance : ndarray of shape (n,)
        The error of each row, capped at `WIDEST_TIE`, the largest angle that a proof may take for a tie. A
        row counts along ``u`` if ``row @ u >= -tolerance``.
    weights : ndarray of shape (n,)
        A row that is heavier than all samples together stands for an inequality.
    base : float
        The weight that counts along every direction, beside that of the rows.
    basis : ndarray of shape (d, size)
        ``u @ basis`` is the direction ``u`` in the coordinates that were given to `arrange`.
    """

    rows: Array
    tolerance: Array
    weights: Array
    base: float
    basis: Array

    def count(self, direction: Array) -> float:
        """Return the count of a unit direction."""
        return self.base + float(self.weights[self.rows @ direction >= -self.tolerance].sum())

    def has_wide_feasible_cone(self, total: float) -> bool:
        """Tell whether the inequalities leave a cone that is much wider than their errors.

        They are recognised by a weight above `total`, which is that of all samples together.
        """
        threshold = total * (1 + NEGLIGIBLE)
        if self.base > threshold:
            # Two opposite inequalities have cancelled, and no direction meets both strictly.
            return False
        is_inequality = self.weights > threshold
        if not is_inequality.any():
            return True
        # The distance from the origin to the hull of the normals measures the width of the cone.
        found = nearest_in_hull(self.rows[is_inequality])
        if found is None:
            return False
        shares, nearest = found  # The shares are the coefficients by which the normals combine to that point.
        return bool(row_norms(nearest) > _MIN_CONE_WIDTH_IN_ERRORS * shares @ self.tolerance[is_inequality])


class Rows(NamedTuple):
    """A problem's influences in float64 and in the solver's coordinates, and then a row for each inequality.

    Attributes
    ----------
    vectors : ndarray of shape (n, size)
    tolerance : ndarray of shape (n,)
        A bound on the error of each row.
    weights : ndarray of shape (n,)
    shift_factors : ndarray of shape (n,)
        The factor by which each influence was scaled, which also multiplies any shift that a shared slack
        adds to it. It is 0 for an inequality.
    """

    vectors: Array
    tolerance: Array
    weights: Array
    shift_factors: Array

    @classmethod
    def of(cls, problem: Subproblem) -> "Rows":
        """Return a problem's rows. A sample that its coordinates cannot represent gets the weight 0."""
        form = problem.form
        coordinates = problem.coordinates
        weights = form.weights.copy()
        weights[unrepresented_samples(problem)] = 0
        rows = cls(coordinates.rows(), coordinates.tolerance, weights, coordinates.gain)
        cone = form.space.cone  # The declared inequalities, as ``cone @ v >= 0``.
        if len(cone):
            basis_errors = ROUNDING * np.abs(coordinates.basis) + form.space.noise(coordinates.basis)
            errors = row_norms(np.abs(cone) @ basis_errors.T)
            rows = rows._with_inequalities(-coordinates.lower(cone), errors, form.total)
        if problem.inequalities:
            # A reduction has confined this part to the directions with ``normals @ u < 0``.
            rows = rows._with_inequalities(*problem.inequalities, form.total)
        return rows

    def _with_inequalities(self, normals: Array, errors: Array, total: float) -> "Rows":
        """Add rows so heavy that only directions with ``normals @ u < 0`` can have the least count."""
        # A normal that may be zero restricts nothing, and as a row it would count along every direction.
        is_nonzero = row_norms(normals) > errors
        count = is_nonzero.sum()
        added = Rows(normals[is_nonzero], errors[is_nonzero], np.full(count, 2 * total), np.zeros(count))
        return Rows(*(np.concatenate(pair) for pair in zip(self, added)))


@dataclass
class Target:
    """The count that a proof's bound must reach, which is the lowest count of any known direction.

    Attributes
    ----------
    count : float
    on_improve : callable
        It is called with each direction that lowers the count.
    direction : ndarray or None
        The last direction that lowered the count.
    count_rounding : float
        Two counts that differ by no more than this are taken to be equal.
    """

    count: float
    on_improve: Callable[[Array], None] = field(default=lambda direction: None)
    direction: Array | None = None
    count_rounding: float = 0.0

    def improve(self, count: float, direction: Array) -> None:
        """Record a direction if its count is lower. It is in the coordinates of the `Rows`."""
        if self.is_above(count):
            self.count = count
            self.direction = direction
            self.on_improve(direction)

    def is_above(self, bounds: Array | float) -> Array:
        """Tell for each bound whether the target's count exceeds it by more than rounding."""
        return np.asarray(bounds < self.count - self.count_rounding)


def row_span(rows: Array, tolerance: Array) -> tuple[Array, float]:
    """Return orthonormal axes that span some unit rows up to their tolerance, and the rows' thickness.

    The thickness is the largest size of any row along the last axis, on which the rows spread least.
    """
    # Once each row is divided by its tolerance, its error has a norm of at most 1. The matrix of the errors
    # then has no singular value above sqrt(n), so an axis with a larger one is real.
    _, singular_values, axes = np.linalg.svd(rows / tolerance[:, None], full_matrices=False)
    axes = axes[singular_values > np.sqrt(len(rows))]
    return axes, float(np.abs(rows @ axes[-1:].T).max(initial=0))


def arrange(rows: Array, tolerance: Array, weights: Array, tie: float = 1.0) -> Arrangement:
    """Simplify weighted rows without changing their least count. A zero row counts `tie` times its weight."""
    size = rows.shape[1]
    norms = row_norms(rows)
    is_active = (norms > 0) & (weights > 0)
    base = tie * float(weights[~is_active].sum())
    rows = rows[is_active] / norms[is_active, None]
    tolerance = capped_tolerance(tolerance[is_active] / norms[is_active]) + ROW_ROUNDING
    weights = weights[is_active]
    if len(rows):
        rows, tolerance, weights, cancelled_weight = _merge_parallel(rows, tolerance, weights)
        base += cancelled_weight

    basis = np.zeros((0, size))
    if len(rows):
        basis, _ = row_span(rows, tolerance)
    if len(basis) > 2:
        # Branch and bound needs fewer cones for isotropic rows. A sort by angle gains nothing from them.
        matrix = whitener(rows @ basis.T, rounds=_WHITENING_ROUNDS)
        basis = matrix @ basis / np.linalg.norm(matrix, 2)
    rows = rows @ basis.T
    norms = np.maximum(row_norms(rows), TINY)
    return Arrangement(unit_rows(rows), capped_tolerance(tolerance / norms), weights, base, basis)


def _merge_parallel(rows: Array, tolerance: Array, weights: Array) -> tuple[Array, Array, Array, float]:
    """Merge the unit rows that lie on one line through the origin.

    Return the merged rows, their tolerances, their weights, and the weight that cancelled between opposite
    rows. That weight counts along every direction.
    """
    # Sorting by the size of the product with an arbitrary fixed vector makes parallel rows neighbours.
    keys = rows @ np.cos(np.arange(1, rows.shape[1] + 1) ** 1.5)
    order = np.abs(keys).argsort()
    signs = np.where(keys[order] < 0, -1.0, 1.0)
    rows = rows[order] * signs[:, None]
    tolerance = tolerance[order]
    weights = weights[order]

    radii = np.minimum(tolerance, _MAX_MERGE_TOLERANCE)
    is_apart = row_norms(np.diff(rows, axis=0)) > radii[1:] + radii[:-1]
    group_starts = np.flatnonzero(np.r_[True, is_apart])
    weight_along = np.add.reduceat(np.where(signs == 1, weights, 0), group_starts)
    weight_against = np.add.reduceat(np.where(signs == -1, weights, 0), group_starts)

    net_weights = weight_along - weight_against
    merged = rows[group_starts] * np.sign(net_weights)[:, None]
    tolerance = np.maximum.reduceat(tolerance, group_starts)
    cancelled_weight = float(np.minimum(weight_along, weight_against).sum())
    has_weight = weight_along != weight_against
    return merged[has_weight], tolerance[has_weight], np.abs(net_weights)[has_weight], cancelled_weight

"""The problem that every proof comes down to: the least weight of rows with ``row @ u >= 0``."""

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

ROW_ROUNDING = 2 * ROUNDING
_WIDEST_MERGE = 1e-5  # Rows merge in chains, so each link must be well within the widest tie.
# A cone must be this many times as wide as its walls' errors. Otherwise its narrower parts pass for ties.
_LEAST_ROOM = 1e4


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Unit rows of full rank, no two of them parallel, each within `tolerance` of the truth.

    Every direction also counts `base`, and ``u @ basis`` is ``u`` in the coordinates that the rows
    came in. The least count is attained in an open cell, so a row heavier than all others together
    confines the search to its negative side.
    """

    rows: Array
    tolerance: Array
    weights: Array
    base: float
    basis: Array

    def count(self, direction: Array) -> float:
        """Return the count of a unit direction."""
        return self.base + float(self.weights[self.rows @ direction >= -self.tolerance].sum())

    def has_room(self, total: float) -> bool:
        """Tell whether the walls, which outweigh the `total` of all samples, leave more than a sliver."""
        heavy = total * (1 + NEGLIGIBLE)
        inequalities = self.weights > heavy
        if self.base > heavy or not inequalities.any():
            return self.base <= heavy
        found = nearest_in_hull(self.rows[inequalities])
        return found is not None and bool(
            row_norms(found[1]) > _LEAST_ROOM * found[0] @ self.tolerance[inequalities]
        )


class Rows(NamedTuple):
    """A problem's influences in float64. A shift by the slack enters each row times its `gain`."""

    vectors: Array
    tolerance: Array
    weights: Array
    gain: Array

    @classmethod
    def of(cls, problem: Subproblem) -> "Rows":
        """Return the influences and the walls. A row that the coordinates have lost gets no weight."""
        form, coordinates, weights = problem.form, problem.coordinates, problem.form.weights.copy()
        weights[unrepresented_samples(problem)] = 0
        rows = cls(coordinates.rows(), coordinates.tolerance, weights, coordinates.gain)
        if len(cone := form.space.cone):
            noise = ROUNDING * np.abs(coordinates.basis) + form.space.noise(coordinates.basis)
            rows = rows._with_walls(-coordinates.lower(cone), row_norms(np.abs(cone) @ noise.T), form.total)
        return rows._with_walls(*problem.inequalities, form.total) if problem.inequalities else rows

    def _with_walls(self, inequalities: Array, errors: Array, total: float) -> "Rows":
        """Add rows so heavy that only directions with ``walls @ u < 0`` matter."""
        real = row_norms(inequalities) > errors
        added = inequalities[real], errors[real], np.full(real.sum(), 2 * total), np.zeros(real.sum())
        return Rows(*(np.concatenate(pair) for pair in zip(self, added)))


@dataclass
class Target:
    """The count that a proof must reach: the lowest that any direction is known to have."""

    count: float
    on_improve: Callable[[Array], None] = field(default=lambda direction: None)
    direction: Array | None = None
    count_rounding: float = 0.0

    def improve(self, count: float, direction: Array) -> None:
        """Take note of a direction, given in the coordinates that the rows came in."""
        if self.is_above(count):
            self.count, self.direction = count, direction
            self.on_improve(direction)

    def is_above(self, bounds: Array | float) -> Array:
        """Tell which bounds leave room for a lower count."""
        return np.asarray(bounds < self.count - self.count_rounding)


def row_span(rows: Array, tolerance: Array) -> tuple[Array, float]:
    """Return orthonormal axes that span unit rows, up to their tolerance, and their spread along the last."""
    _, values, axes = np.linalg.svd(rows / tolerance[:, None], full_matrices=False)
    axes = axes[values > np.sqrt(len(rows))]
    return axes, float(np.abs(rows @ axes[-1:].T).max(initial=0))


def arrange(rows: Array, tolerance: Array, weights: Array, tie: float = 1.0) -> Arrangement:
    """Simplify rows without changing their least count. A zero row counts `tie` times its weight."""
    size, norms = rows.shape[1], row_norms(rows)
    live = (norms > 0) & (weights > 0)
    base = tie * float(weights[~live].sum())
    rows, tolerance = (
        rows[live] / norms[live, None],
        capped_tolerance(tolerance[live] / norms[live]) + ROW_ROUNDING,
    )
    weights = weights[live]
    if len(rows):
        rows, tolerance, weights, cancelled = _merge_parallel(rows, tolerance, weights)
        base += cancelled
    basis = row_span(rows, tolerance)[0] if len(rows) else np.zeros((0, size))
    if len(basis) > 2:
        matrix = whitener(rows @ basis.T, rounds=3)
        basis = matrix @ basis / np.linalg.norm(matrix, 2)
    rows = rows @ basis.T
    norms = np.maximum(row_norms(rows), TINY)
    return Arrangement(unit_rows(rows), capped_tolerance(tolerance / norms), weights, base, basis)


def _merge_parallel(rows: Array, tolerance: Array, weights: Array) -> tuple[Array, Array, Array, float]:
    """Add up repeated rows. Of two opposite rows one always counts, so the lighter one cancels."""
    keys = rows @ np.cos(np.arange(1, rows.shape[1] + 1) ** 1.5)
    order = np.abs(keys).argsort()
    signs = np.where(keys[order] < 0, -1.0, 1.0)
    rows, tolerance, weights = rows[order] * signs[:, None], tolerance[order], weights[order]
    reach = np.minimum(tolerance, _WIDEST_MERGE)
    starts = np.flatnonzero(np.r_[True, row_norms(np.diff(rows, axis=0)) > reach[1:] + reach[:-1]])
    along, against = (np.add.reduceat(np.where(signs == sign, weights, 0), starts) for sign in (1, -1))
    kept = along != against
    merged = rows[starts] * np.sign(along - against)[:, None]
    tolerance, cancelled = np.maximum.reduceat(tolerance, starts), float(np.minimum(along, against).sum())
    return merged[kept], tolerance[kept], np.abs(along - against)[kept], cancelled

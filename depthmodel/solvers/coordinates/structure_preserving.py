"""Linear coordinates in which a sparse direction is still sparse, and a low-rank one has the same rank.

A general whitening would mix the entries of a direction and destroy its limit. So each *block*, the part of a
flat direction that belongs to one declared `Direction`, gets only a map that preserves its structure:

- A sparse block is scaled entry by entry.
- A low-rank block is multiplied by an invertible matrix on each side.
- The *free* entries, those of all blocks without a limit, are whitened together. A linear function of the
  limited blocks is also added to them. This *shear* regresses the influences of the limited blocks on those
  of the free entries, just as an intercept takes up the means of the predictors.

The maps are fitted by alternately normalising the influences and whitening them as far as these maps can. If
the objective depends on a direction's length, or the direction is very long, they only even out the units.
The search for a limited direction (through `factors`) and the proof for rank one use these coordinates.
"""

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.language.geometry.limits import RankLimit
from depthmodel.solvers.coordinates.maps import Coordinates, multiply_both_sides
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.whitening import inverse_root, safe_divisors

# The influences are normalised and whitened this many times.
_WHITENING_ROUNDS = 3
# The maps are estimated from a subsample of the influences with about this many entries, to bound the work.
_SUBSAMPLE_ENTRIES = 250_000
# However long the influences are, the subsample aims at no fewer samples than this.
_MIN_SUBSAMPLE_SIZE = 20
# A direction with more entries than this is too costly to whiten, so only its units are evened out.
_MAX_WHITENED_SIZE = 100_000
# More free entries than this are only scaled, since the shear is a dense matrix with a column for each.
_MAX_FREE_ENTRIES = 100
# The free entries are only scaled unless there are this many samples for each, to estimate their scatter.
_MIN_SAMPLES_PER_FREE_ENTRY = 4


class StructurePreservingCoordinates(Coordinates):
    """Coordinates that whiten the influences as far as the limits allow.

    No null direction is removed, since a direction may need a part along one in order to be sparse or of low
    rank. The gains are all 1.

    Attributes
    ----------
    block_maps : list of (slice, ndarray, ndarray)
        For each low-rank block, its place in a flat direction and two matrices ``left`` and ``right``. The
        block ``Y`` lifts to ``left.T @ Y @ right``.
    """

    def __init__(self, form: CanonicalForm) -> None:
        space = form.space
        count = form.influences.count
        self.form = form
        self.size = space.size
        self.dimension = space.dimension
        self.gain = np.ones(count)

        # At first the maps only even out the units, which `space.scale` gives for each entry. A low-rank
        # block does that through its two matrices.
        self._units = space.scale.copy()
        self.block_maps: list[tuple[slice, Array, Array]] = []
        is_free = np.ones(space.size, dtype=bool)
        for where, limit in space.limits:
            is_free[where] = False
            if isinstance(limit, RankLimit):
                row_scales, column_scales = _row_and_column_scales(space.scale[where], limit)
                self.block_maps.append((where, np.diag(row_scales), np.diag(column_scales)))
                self._units[where] = 1
        if is_free.sum() > min(_MAX_FREE_ENTRIES, count / _MIN_SAMPLES_PER_FREE_ENTRY):
            is_free[:] = False
        self._free = np.flatnonzero(is_free)
        self._free_whitener = np.eye(len(self._free))
        self._shear = np.zeros((space.size, len(self._free)))

        if form.objective.ignores_length and space.size <= _MAX_WHITENED_SIZE:
            subsample_size = max(
                _SUBSAMPLE_ENTRIES // space.size,
                _MIN_SUBSAMPLE_SIZE,
                _MIN_SAMPLES_PER_FREE_ENTRY * len(self._free),
            )
            stride = max(round(count / subsample_size), 1)
            rows = form.influences.dense(slice(None, None, stride))
            for _ in range(_WHITENING_ROUNDS):
                self._whiten(unit_rows(self.lower(rows)))

    def __str__(self) -> str:
        return "in coordinates that keep its limits"

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        mapped = directions.astype(float)
        for where, left, right in self.block_maps:
            mapped[:, where] = multiply_both_sides(left.T, mapped[:, where], right)
        mapped[:, self._free] = mapped[:, self._free] @ self._free_whitener + directions @ self._shear
        return self.form.space.project(mapped * self._units)

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        space = self.form.space
        mapped = space.project_scaled(influences * space.scale) * (self._units / space.scale)
        for where, left, right in self.block_maps:
            mapped[:, where] = multiply_both_sides(left, mapped[:, where], right.T)
        if not len(self._free):
            return mapped
        free = mapped[:, self._free]
        mapped[:, self._free] = free @ self._free_whitener.T
        return mapped + free @ self._shear.T

    def locate(self, direction: Array) -> Array:
        """Invert `lift`."""
        mapped = direction / self._units
        for where, left, right in self.block_maps:
            block = mapped[None, where]
            mapped[where] = multiply_both_sides(np.linalg.inv(left).T, block, np.linalg.inv(right))[0]
        unsheared = mapped[self._free] - mapped @ self._shear
        mapped[self._free] = np.linalg.solve(self._free_whitener.T, unsheared)
        return mapped

    def _whiten(self, rows: Array) -> None:
        """Update the maps so that some influences, given in the current coordinates, get even spreads."""
        if len(self._free):
            rows = self._whiten_free_entries(rows)
        low_rank_index = 0
        for where, limit in self.form.space.limits:
            if isinstance(limit, RankLimit):
                matrices = rows[:, where].reshape(-1, *limit.shape)
                left, right = _two_sided_whiteners(matrices, limit.is_symmetric)
                _, old_left, old_right = self.block_maps[low_rank_index]
                self.block_maps[low_rank_index] = where, left @ old_left, right @ old_right
                low_rank_index += 1
                # The shear is a function of the block's coordinates, so it must follow their change.
                for column in self._shear.T:
                    column[where] = multiply_both_sides(left, column[None, where], right.T)[0]
            else:
                spreads = row_norms(rows[:, where].T)
                spreads = np.sqrt(safe_divisors(spreads**2))
                self._units[where] /= spreads
                self._shear[where] /= spreads[:, None]

    def _whiten_free_entries(self, rows: Array) -> Array:
        """Whiten the free entries and regress the others on them. Return the rows less the fitted values."""
        update = inverse_root(rows[:, self._free].T @ rows[:, self._free])
        whitened = rows[:, self._free] @ update.T
        coefficients = whitened.T @ rows
        coefficients[:, self._free] = 0
        self._free_whitener = update @ self._free_whitener
        self._shear -= coefficients.T @ self._free_whitener
        return rows - whitened @ coefficients


def _two_sided_whiteners(matrices: Array, is_symmetric: bool) -> tuple[Array, Array]:
    """Return ``left`` and ``right`` that whiten first the columns of some matrices, and then their rows.

    In ``left @ matrices @ right.T``, the squares of an entry then sum to about 1 over the matrices.
    """
    left = right = inverse_root(np.tensordot(matrices, matrices, ((0, 2), (0, 2))))
    half_whitened = left @ matrices
    if not is_symmetric:
        right = inverse_root(np.tensordot(half_whitened, half_whitened, ((0, 1), (0, 1))))
    mean_square_sum = np.square(half_whitened @ right.T).sum() / matrices[0].size
    divisor = (mean_square_sum or 1) ** 0.25
    return left / divisor, right / divisor


def _row_and_column_scales(scale: Array, limit: RankLimit) -> tuple[Array, Array]:
    """Return the two vectors whose outer product is the scale of a low-rank block."""
    scale = scale.reshape(limit.shape)
    corner = np.sqrt(scale[0, 0])
    return scale[:, 0] / corner, scale[0] / corner

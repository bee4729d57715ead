"""Linear coordinates in which a sparse direction is still sparse, and a rank is still that rank."""

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.language.geometry.limits import LowRank
from depthmodel.solvers.coordinates.maps import Coordinates, between
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms, unit_rows
from depthmodel.utilities.whitening import above_rounding, inverse_root

_ROUNDS = 3  # Of normalising the rows and whitening them.
_SAMPLED_ENTRIES, _LEAST_ROWS = 250_000, 20  # Enough of the influences to estimate the maps.
_MAX_WHITENED = 100_000  # Entries of a direction. Beyond this only the units are evened out.
_MAX_SHEARED, _ROWS_PER_ENTRY = 100, 4  # Of the other directions. With more, or fewer, they are only scaled.


class KeptCoordinates(Coordinates):
    """Whitens as far as the limits allow, and removes nothing: a member may need a null direction.

    A sparse block is scaled entry by entry, and a low-rank one is multiplied from both sides. The other
    directions are whitened, and take up whatever a limited block shares with them, as an intercept
    takes up the means of the predictors.

    Attributes
    ----------
    sides : list of triples
        The place of each low-rank block, with ``left`` and ``right``: ``Y`` lifts to ``left.T @ Y @ right``.
    """

    def __init__(self, form: CanonicalForm) -> None:
        space, self.form = form.space, form
        self.size, self.dimension, self.gain = space.size, space.dimension, np.ones(form.influences.count)
        self._units, is_free = space.scale.copy(), np.ones(space.size, dtype=bool)
        self.sides: list[tuple[slice, Array, Array]] = []
        for where, limit in space.limits:
            is_free[where] = False
            if isinstance(limit, LowRank):
                left, right = _separated(space.scale[where], limit)
                self.sides.append((where, np.diag(left), np.diag(right)))
                self._units[where] = 1
        count, others = form.influences.count, is_free.sum()
        self._free = np.flatnonzero(is_free if others <= min(_MAX_SHEARED, count / _ROWS_PER_ENTRY) else [])
        self._mixing, self._shear = np.eye(len(self._free)), np.zeros((space.size, len(self._free)))
        if form.objective.ignores_length and space.size <= _MAX_WHITENED:
            wanted = max(_SAMPLED_ENTRIES // space.size, _LEAST_ROWS, _ROWS_PER_ENTRY * len(self._free))
            rows = form.influences.dense(slice(None, None, max(round(count / wanted), 1)))
            for _ in range(_ROUNDS):
                self._whiten(unit_rows(self.lower(rows)))

    def __str__(self) -> str:
        return "in coordinates that keep its limits"

    def lift(self, directions: Array) -> Array:
        """Map directions to the user's coordinates."""
        moved = directions.astype(float)
        for where, left, right in self.sides:
            moved[:, where] = between(left.T, moved[:, where], right)
        moved[:, self._free] = moved[:, self._free] @ self._mixing + directions @ self._shear
        return self.form.space.project(moved * self._units)

    def lower(self, influences: Array) -> Array:
        """Map influences from the user's coordinates."""
        space = self.form.space
        moved = space.project_scaled(influences * space.scale) * (self._units / space.scale)
        for where, left, right in self.sides:
            moved[:, where] = between(left, moved[:, where], right.T)
        free = moved[:, self._free]
        moved[:, self._free] = free @ self._mixing.T
        return moved + free @ self._shear.T if len(self._free) else moved

    def locate(self, direction: Array) -> Array:
        """Invert `lift`."""
        moved = direction / self._units
        for where, left, right in self.sides:
            moved[where] = between(np.linalg.inv(left).T, moved[None, where], np.linalg.inv(right))[0]
        moved[self._free] = np.linalg.solve(self._mixing.T, moved[self._free] - moved @ self._shear)
        return moved

    def margins(self, directions: Array) -> Array:
        """Return the fixed margins."""
        return self.form.influences.margins(self.lift(directions))

    def adjoint(self, weights: Array) -> Array:
        """Apply the adjoint of `margins`."""
        return self.lower(self.form.influences.adjoint(weights))

    def _whiten(self, rows: Array) -> None:
        """Compose the maps with one step that gives every coordinate of these rows a like spread."""
        if len(self._free):
            step = inverse_root(rows[:, self._free].T @ rows[:, self._free])
            free = rows[:, self._free] @ step.T
            shares = free.T @ rows
            shares[:, self._free] = 0
            self._mixing, rows = step @ self._mixing, rows - free @ shares
            self._shear -= shares.T @ self._mixing
        sides = iter(range(len(self.sides)))
        for where, limit in self.form.space.limits:
            if isinstance(limit, LowRank):
                index, matrices = next(sides), rows[:, where].reshape(-1, *limit.shape)
                left, right = _two_sided(matrices, limit.is_symmetric)
                self.sides[index] = where, left @ self.sides[index][1], right @ self.sides[index][2]
                for column in self._shear.T:
                    column[where] = between(left, column[None, where], right.T)[0]
            else:
                spreads = row_norms(rows[:, where].T)
                spreads = np.sqrt(above_rounding(spreads**2))
                self._units[where] /= spreads
                self._shear[where] /= spreads[:, None]


def _two_sided(matrices: Array, is_symmetric: bool) -> tuple[Array, Array]:
    """Whiten the columns of some matrices, and then their rows. Each entry ends with a square sum near 1."""
    left = right = inverse_root(np.tensordot(matrices, matrices, ((0, 2), (0, 2))))
    turned = left @ matrices
    if not is_symmetric:
        right = inverse_root(np.tensordot(turned, turned, ((0, 1), (0, 1))))
    root = (np.square(turned @ right.T).sum() / matrices[0].size or 1) ** 0.25
    return left / root, right / root


def _separated(scale: Array, limit: LowRank) -> tuple[Array, Array]:
    """Return the two factors of a block's scale."""
    scale = scale.reshape(limit.shape)
    corner = np.sqrt(scale[0, 0])
    return scale[:, 0] / corner, scale[0] / corner

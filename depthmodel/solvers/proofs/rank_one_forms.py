"""The margins of a direction of rank one, as one matrix per sample."""

import math
from typing import NamedTuple

import numpy as np

from depthmodel.language.geometry.limits import LowRank
from depthmodel.language.geometry.subspaces import Support
from depthmodel.solvers.coordinates.maps import DenseCoordinates
from depthmodel.solvers.coordinates.structure_preserving import KeptCoordinates
from depthmodel.solvers.precision import capped_tolerance, unrepresented_samples
from depthmodel.solvers.proofs.arrangement import ROW_ROUNDING, row_span
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import WIDEST_TIE


class Forms(NamedTuple):
    """Sample ``i`` has the margin ``a * u @ matrices[i] @ w + free[i] @ c``, and counts from ``-leeway[i]``.

    A point holds ``u``, then ``w`` unless it is ``u``, then ``a`` and ``c``. `basis` has the user's direction
    for each entry of the matrices, and then for each of ``c``. Every direction also counts `base`.
    """

    matrices: Array
    free: Array
    leeway: Array
    weights: Array
    base: float
    basis: Array
    is_symmetric: bool

    @property
    def generators(self) -> int:
        """The length of a point."""
        return sum(self.matrices.shape[1 : 2 if self.is_symmetric else 3]) + 1 + self.free.shape[1]

    def flat(self, points: Array) -> Array:
        """Multiply the factors out."""
        _, height, width = self.matrices.shape
        start = 0 if self.is_symmetric else height
        left, right, rest = points[:, :height], points[:, start : start + width], points[:, start + width :]
        left, right, rest = (part / np.abs(part).sum(axis=1, keepdims=True) for part in (left, right, rest))
        products = (rest[:, :1] * left)[:, :, None] * right[:, None]
        return np.hstack([products.reshape(len(points), -1), rest[:, 1:]])

    def lift(self, point: Array) -> Array:
        """Return the user's direction."""
        return self.flat(point[None])[0] @ self.basis


@cached_on_problem
def forms_of(problem: Subproblem) -> Forms:
    """Write the influences out, without the axes of the factors and of the others on which nothing acts."""
    form, kept, limit = problem.form, problem.coordinates, problem.form.space.limits[0][1]
    assert isinstance(kept, KeptCoordinates) and isinstance(limit, LowRank)
    (where, _), size = form.space.limits[0], math.prod(limit.shape)
    others = form.space.within([Support(t, np.zeros(0)) for _, t in form.space.blocks if t.limit])
    free = np.zeros((0, kept.size))
    if others.dimension and (axes := others.basis) is not None:
        free = np.linalg.qr(np.array([kept.locate(axis) for axis in axes]).T).Q.T
    basis = kept.lift(np.vstack([np.eye(size, kept.size, where.start), free]))
    dense = DenseCoordinates(form, basis)
    gain, rows = dense.gain / np.sqrt(dense.size), dense.rows() / np.sqrt(dense.size)
    errors = dense.tolerance / np.sqrt(dense.size) + ROW_ROUNDING
    is_lost = np.isin(np.arange(len(rows)), unrepresented_samples(problem.derive(preconditioner=dense)))
    is_live = rows.any(axis=1)
    base = form.objective.tie * float(form.weights[~is_live & ~is_lost].sum())
    rows, errors, is_lost, gain = rows[is_live], errors[is_live], is_lost[is_live], gain[is_live]

    matrices = rows[:, :size].reshape(-1, *limit.shape)
    left = _acting(matrices.mT, errors)
    right = left if limit.is_symmetric else _acting(matrices, errors)
    kept_free = _acting(rows[:, None, size:], errors) if len(free) else np.zeros((0, 0))
    matrices = left @ matrices @ right.T
    # A gross outlier's error can hide all that the other terms add, so it gets no benefit of the doubt.
    shared = float(row_norms(basis @ form.influences.offset)) or np.inf
    is_strict = is_lost | (errors > WIDEST_TIE * gain * min(shared, np.median(1 / gain) if len(gain) else 0))
    if limit.is_symmetric and form.objective.tie < 1:
        # A singular form can touch zero without changing sign, and count less there than on either side.
        is_strict |= np.abs(np.linalg.eigvalsh(matrices)).min(axis=1) <= errors
    return Forms(
        matrices=matrices,
        free=rows[:, size:] @ kept_free.T,
        leeway=np.where(is_strict, -errors, capped_tolerance(errors)),
        weights=form.weights[is_live],
        base=base,
        basis=np.vstack([np.kron(left, right) @ basis[:size], kept_free @ basis[size:]]),
        is_symmetric=limit.is_symmetric,
    )


def _acting(stacks: Array, errors: Array) -> Array:
    """Return axes that span the rows of each sample's stack, up to its error. There is at least one."""
    size = stacks.shape[2]
    axes = row_span(stacks.reshape(-1, size), np.repeat(capped_tolerance(errors), stacks.shape[1]))[0]
    return axes if 0 < len(axes) < size else np.eye(max(len(axes), 1), size)

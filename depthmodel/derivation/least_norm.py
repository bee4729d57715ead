"""The subgradient of least norm, for the samples that lie on a kink of their loss."""

import cvxpy as cp
import numpy as np
import scipy.optimize
from scipy.sparse import csr_array

from depthmodel.derivation.chain_rule import Derivative
from depthmodel.derivation.epigraph import PRECISE
from depthmodel.derivation.multiplier_set import FreeSet
from depthmodel.derivation.sparse_arrays import components, groups, picking, row_of_entries
from depthmodel.errors import SolverError
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.cvxpy_objects import solve_quietly
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT, CONIC_ACCURACY, ROUNDING, SUM_ROUNDING

# The weight of a joint inequality, as a penalty. Each round of correcting its target gains its square.
_STIFFNESS, _ROUNDS = 100, 5
_MAX_SWAPS = 1000  # Of the active set. SciPy's default is too few for a degenerate vertex.


def shorten(derivative: Derivative, spread: csr_array, influences: Array, errors: Array) -> list[int]:
    """Put the least norms and their errors in place of the heads' rows. Return the samples on a kink.

    `spread` holds the free rows, over the same entries as the influences.
    """
    count = derivative.heads
    matters = np.diff(spread.indptr) > 0
    if not matters.any():
        return []
    on_heads, on_free = derivative.multipliers[:, :count], derivative.multipliers[:, count:]
    row_blocks, blocks = components(on_free, [cone.rows for cone in derivative.cones])
    in_blocks = picking(row_blocks, sum(on_free.shape), np.isin(row_blocks, blocks[matters]))
    touched = csr_array(abs(on_heads).T @ in_blocks)
    touched.eliminate_zeros()
    kinked = np.flatnonzero(np.diff(touched.indptr))
    # Samples with kinks of their own are treated together. A kink that they share is each one's to use.
    is_private = np.bincount(touched.indices, minlength=1).max() <= 1
    for samples in [kinked] if is_private else kinked[:, None]:
        sample_of_block = np.full(touched.shape[1], -1)
        sample_of_block[touched[samples].indices] = row_of_entries(touched[samples])
        own = np.flatnonzero(sample_of_block[blocks] >= 0)
        constant = on_heads[:, samples].sum(axis=1)
        unit = np.abs(constant).max(initial=0) or 1.0
        cones = derivative.nonnegative, derivative.cones
        free = FreeSet(constant / unit, on_free[:, own], *cones, matters[own])
        owners, moves = sample_of_block[blocks[own]], unit * spread[own]
        origin = csr_array(picking(owners, len(samples), free.origin).T)
        starts = influences[samples] + (origin @ moves).toarray()
        errors[samples] += SUM_ROUNDING * (np.abs(influences[samples]) + (abs(origin) @ abs(moves)).toarray())
        solve = _within_polyhedron if free.is_polyhedral else _within_cones
        influences[samples], error = solve(free, starts, csr_array(free.change @ moves), owners[free.sources])
        errors[samples] += error
    return kinked.tolist()


def _within_polyhedron(free: FreeSet, starts: Array, moves: csr_array, owners: Array) -> tuple[Array, Array]:
    """Solve each sample's least squares exactly, and return the errors too."""
    errors, (room, walls) = np.zeros(starts.shape), free.walls
    owner_of_wall = owners[walls.indices[walls.indptr[:-1]]]
    for own in groups(owners):
        sample, steps, bounds = owners[own[0]], moves[own].toarray(), (free.lower[own], free.upper[own])
        size, rows = np.abs(steps).max() or 1.0, np.flatnonzero(owner_of_wall == sample)
        if len(own) == 1:
            weights = np.clip(-(steps / size) @ starts[sample] / np.sum(steps**2 / size), *bounds)
        else:
            own_walls = room[rows], walls[rows][:, own].toarray()
            weights = _least_squares(steps.T / size, -starts[sample] / size, *bounds, *own_walls)
        starts[sample] += weights @ steps
        # The multipliers have size 1, so one that should be zero is left at their rounding too.
        errors[sample] = AGREEMENT * max(np.abs(weights).max(), 1) * np.abs(steps).sum(axis=0)
    return starts, errors


def _least_squares(
    matrix: Array, target: Array, lower: Array, upper: Array, room: Array, walls: Array
) -> Array:
    """Fit within bounds, and with ``room + walls @ x >= 0``, by the method of multipliers."""
    count = len(room)
    stiff = _STIFFNESS * np.hstack([walls, -np.eye(count)])
    system = np.vstack([np.hstack([matrix, np.zeros((len(matrix), count))]), stiff])
    bounds, aim = (np.r_[lower, np.zeros(count)], np.r_[upper, np.full(count, np.inf)]), -_STIFFNESS * room
    for _ in range(_ROUNDS if count else 1):
        fit = scipy.optimize.lsq_linear(
            system, np.r_[target, aim], bounds, "bvls", ROUNDING, max_iter=_MAX_SWAPS
        )
        aim = aim - (stiff @ fit.x + _STIFFNESS * room)
    return fit.x[: len(lower)]


def _within_cones(free: FreeSet, starts: Array, moves: csr_array, owners: Array) -> tuple[Array, Array]:
    """Solve for all samples at once. The norm finds the zeros sharply, and its square the other optima."""
    count, size = starts.shape
    reach = (picking(owners, count).T @ abs(moves)).toarray()
    units = np.maximum(row_norms(starts), row_norms(reach))
    units[units == 0] = 1
    sample = owners[row_of_entries(moves)]
    entries = (moves.data / units[sample], moves.indices + size * sample, moves.indptr)
    g = cp.Variable(len(owners))
    shifts = csr_array(entries, (g.size, starts.size)).T @ g
    rows = starts / units[:, None] + cp.reshape(shifts, starts.shape, "C")

    def least(objective: cp.Expression) -> Array:
        problem = cp.Problem(cp.Minimize(objective), free.constraints(g))
        for options in (PRECISE, {}):
            if solve_quietly(problem, solver=cp.CLARABEL, **options) == cp.OPTIMAL:
                return rows.value
        raise SolverError("Clarabel found no least subgradient for a sample on a kink. Rescale the loss.")

    is_zero = row_norms(least(cp.sum(cp.norm(rows, 2, axis=1)))) <= CONIC_ACCURACY
    shortest = 0 * starts if is_zero.all() else least(cp.sum_squares(rows)) * units[:, None]
    return np.where(is_zero[:, None], 0, shortest), np.where(is_zero[:, None], 0, CONIC_ACCURACY * reach)

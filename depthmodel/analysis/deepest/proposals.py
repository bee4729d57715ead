"""Steps that might be deeper, according to a linear surrogate."""

import numpy as np

from depthmodel.analysis.deepest.estimating_equation import robust_weights
from depthmodel.analysis.deepest.linearisation import Surrogate
from depthmodel.errors import SolverError
from depthmodel.typing import Array
from depthmodel.utilities.linear_algebra import chebyshev_centre, row_norms, unit_rows
from depthmodel.utilities.tolerances import NEGLIGIBLE, TINY

_REWEIGHTINGS = 25  # A refit is only a proposal, so it need not converge.
_NEAREST = 0.02  # Of the radius: the shortest random step, for the small cells near a maximum.
_PROJECTIONS = 5  # Passes over the walls. The space itself admits whatever is still outside.
_CUTS_PER_WITNESS = 6  # For each dimension. The samples further inside seldom bind.
_CUTS, _CUTS_PER_DIMENSION = 100, 30  # The nearest that are kept, so that the linear program stays small.


def refit(surrogate: Surrogate) -> Array:
    """Solve the estimating equation robustly: make the mean of the normalised influences vanish."""
    step, influences, jacobian = np.zeros(surrogate.dimension), surrogate.influences, surrogate.jacobian
    for _ in range(_REWEIGHTINGS):
        norms = row_norms(influences + jacobian @ step)
        weights = robust_weights(surrogate.base, norms, np.median(norms))
        step = -np.linalg.lstsq(np.tensordot(weights, jacobian, 1), weights @ influences, rcond=NEGLIGIBLE)[0]
    return _within_walls(surrogate, step[None])[0]


def scatter(
    surrogate: Surrogate, centre: Array, radius: float, count: int, rng: np.random.Generator
) -> Array:
    """Return random steps around a centre, at many distances."""
    lengths = radius * np.geomspace(_NEAREST, 1, count)[:, None]
    return _within_walls(surrogate, centre + lengths * unit_rows(rng.normal(size=(count, len(centre)))))


def _within_walls(surrogate: Surrogate, steps: Array) -> Array:
    """Shorten the steps that would leave the parameter space."""
    for _ in range(_PROJECTIONS):
        for wall, room in zip(surrogate.walls, surrogate.room):
            steps = steps - np.outer(np.maximum(steps @ wall - room, 0), wall / (wall @ wall or 1))
    return steps


def cutting_plane(surrogate: Surrogate, level: float, radius: float) -> tuple[Array | None, float]:
    """Return the Chebyshev centre of the steps that raise every witness's count above `level`, and its room.

    For each witness, the samples nearest to counting are asked to. For a location these are exactly
    the halfspaces whose intersection holds the deeper points.

    References
    ----------
    Elzinga, J. and Moore, T. G. (1975). A central cutting plane algorithm for the convex programming
    problem. *Mathematical Programming*, 8, 134-145.
    """
    margins, norms, dimension = surrogate.margins, row_norms(surrogate.slopes), surrogate.dimension
    distances = np.where(norms > 0, margins / np.maximum(norms, TINY), np.copysign(np.inf, margins))
    order = np.argsort(-distances, axis=1, kind="stable")
    last = (np.take_along_axis(surrogate.weights, order, 1).cumsum(axis=1) <= level).sum(axis=1)
    places = np.clip(last[:, None] - np.arange(_CUTS_PER_WITNESS * dimension), 0, order.shape[1] - 1)
    witnesses = np.repeat(np.arange(len(order)), places.shape[1])
    samples = np.take_along_axis(order, places, 1).ravel()
    room = distances[witnesses, samples] / radius
    nearest = np.argsort(room)[: _CUTS + _CUTS_PER_DIMENSION * dimension]
    nearest = nearest[np.isfinite(room[nearest])]
    if not len(nearest):
        return None, 0.0
    # The step is in units of the radius. It keeps clear of the cuts, but may touch the edge of the space.
    cuts, walls = unit_rows(surrogate.slopes[witnesses[nearest], samples[nearest]]), surrogate.walls
    limits = np.r_[room[nearest], surrogate.room / (row_norms(walls) * radius + TINY)]
    limits = limits.clip(-1 / NEGLIGIBLE, 1 / NEGLIGIBLE)
    normals = np.vstack([-cuts, unit_rows(walls)])
    is_cut = np.arange(len(normals)) < len(cuts)
    try:
        step, least_room, _ = chebyshev_centre(normals, limits, is_cleared=is_cut, reach=1.0)
    except SolverError:
        return None, 0.0
    return step * radius, least_room * radius

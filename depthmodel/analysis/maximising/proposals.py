"""Steps that might be deeper, according to a linear model."""

import numpy as np
import scipy.optimize

from depthmodel.analysis.maximising.model import LinearModel
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms, unit_rows

_BINDING_PER_WITNESS = 6


def refit(model: LinearModel) -> Array:
    """Solve the estimating equation robustly: make the mean of the normalised influences vanish."""
    step = np.zeros(model.dimension)
    for _ in range(25):
        norms = row_norms(model.influences + model.jacobian @ step)
        weights = model.base.form.weights / np.maximum(norms, 0.2 * np.median(norms) + 1e-300)
        weights /= weights.max()
        step = -np.linalg.lstsq(
            np.tensordot(weights, model.jacobian, 1), weights @ model.influences, rcond=1e-9
        )[0]
    return within_walls(model, step[None])[0]


def scattered(
    model: LinearModel, centre: Array, radius: float, count: int, rng: np.random.Generator
) -> Array:
    """Return random steps around a centre, at many distances."""
    lengths = radius * np.geomspace(0.02, 1, count)[:, None]
    return within_walls(model, centre + lengths * unit_rows(rng.normal(size=(count, model.dimension))))


def within_walls(model: LinearModel, steps: Array) -> Array:
    """Shorten the steps that would leave the parameter space."""
    normals, room = model.walls
    for _ in range(5 if len(room) else 0):
        for normal, limit in zip(normals, room):
            steps = steps - np.outer(np.maximum(steps @ normal - limit, 0), normal / (normal @ normal or 1))
    return steps


def cutting_plane(model: LinearModel, level: float, radius: float) -> Array | None:
    """Return the centre of the steps that raise every witness's count above `level`.

    For each witness, the samples nearest to counting are asked to. For a location these are exactly
    the halfspaces whose intersection holds the deeper points.
    """
    norms = row_norms(model.slopes)
    distances = np.where(
        norms > 0, model.margins / np.maximum(norms, 1e-300), np.copysign(np.inf, model.margins)
    )
    order = np.argsort(-distances, axis=1, kind="stable")
    last = (np.take_along_axis(model.weights, order, 1).cumsum(axis=1) <= level).sum(axis=1)
    places = np.clip(last[:, None] - np.arange(_BINDING_PER_WITNESS * model.dimension), 0, order.shape[1] - 1)
    witnesses, samples = (
        np.repeat(np.arange(len(order)), places.shape[1]),
        np.take_along_axis(order, places, 1).ravel(),
    )
    room = distances[witnesses, samples] / radius
    nearest = np.argsort(room)[: 100 + 30 * model.dimension]
    nearest = nearest[np.isfinite(room[nearest])]
    normals, walls = unit_rows(model.slopes[witnesses[nearest], samples[nearest]]), model.walls
    if not len(nearest):
        return None
    solution = scipy.optimize.linprog(
        -np.eye(1, model.dimension + 1, model.dimension)[0],
        A_ub=np.block(
            [[-normals, np.ones((len(normals), 1))], [unit_rows(walls[0]), np.zeros((len(walls[1]), 1))]]
        ),
        b_ub=np.r_[room[nearest], walls[1] / (row_norms(walls[0]) * radius + 1e-300)].clip(-1e9, 1e9),
        bounds=[(-1, 1)] * model.dimension + [(None, None)],
    )
    return solution.x[:-1] * radius if solution.success else None

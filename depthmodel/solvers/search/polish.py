"""Minimise the true count near a direction: along great circles, or one sample at a time."""

import numpy as np

from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import nearest_in_hull, unit_rows
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.planar import sweep
from depthmodel.solvers.search.landscapes import CountLandscape


def along_circles(
    landscape: CountLandscape, direction: Array, circles: int, rng: np.random.Generator
) -> Array:
    """Return the best direction on each of some circles, with the slack held where it is."""
    rows, weights = _rows_at(landscape, direction)
    margins = rows @ direction
    tangents = _edges(rows, margins, direction, circles, rng)
    _, angles = sweep(np.broadcast_to(margins, (circles, len(rows))), tangents @ rows.T, weights, 2e-6)
    return np.cos(angles)[:, None] * direction + np.sin(angles)[:, None] * tangents


def _edges(rows: Array, margins: Array, direction: Array, count: int, rng: np.random.Generator) -> Array:
    """Return tangents that keep some of the nearest negative margins as they are."""
    size = len(direction)
    nearest = np.flatnonzero(margins < 0)
    nearest = nearest[np.argsort(-margins[nearest])[: 2 * size]]
    held = min(size - 2, len(nearest))
    chosen = nearest[
        (rng.random((count, len(nearest))) + np.arange(len(nearest)) / size).argsort(axis=1)[:, :held]
    ]
    walls = rows[chosen]
    free = (np.arange(held) >= rng.integers(held // 2, held + 1, size=(count, 1)))[..., None]
    normals = np.concatenate([np.broadcast_to(direction, (count, 1, size)), walls], axis=1)
    basis = np.linalg.qr(normals.swapaxes(1, 2)).Q.swapaxes(1, 2)
    basis[:, 1:] *= ~free
    tangents = rng.normal(size=(count, size))
    return unit_rows(tangents - np.einsum("kj,kjd->kd", np.einsum("kjd,kd->kj", basis, tangents), basis))


def with_one_fewer(landscape: CountLandscape, direction: Array) -> Array | None:
    """Return a direction that keeps every negative margin negative and adds one, if a few tries find it."""
    rows, weights = _rows_at(landscape, direction)
    margins, live = rows @ direction, (weights > 0) & rows.any(axis=1)
    negative, counted = rows[live & (margins < 0)], np.flatnonzero(live & (margins >= 0))
    for index in counted[margins[counted].argsort()[:4]]:
        if (found := nearest_in_hull(np.vstack([negative, rows[index]]))) and np.linalg.norm(found[1]) > 1e-5:
            return -unit_rows(found[1])
    return None


def _rows_at(landscape: CountLandscape, direction: Array) -> tuple[Array, Array]:
    """Return the rows under this direction's slack, with the cone as heavy rows, and their weights."""
    frame = landscape.frame
    assert isinstance(frame, DenseFrame)
    rows, weights = frame.columns.T.astype(float), landscape.weights * (frame.gain > 0)
    if landscape.slack:
        rows = rows + np.outer(frame.gain, landscape.slack.lowest(landscape.sign * direction[None]))
    if landscape.cone:
        rows = np.vstack([rows, -landscape.cone.rows])
        weights = np.r_[weights, np.full(len(landscape.cone.rows), weights.sum())]
    return rows, weights

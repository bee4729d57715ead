"""Order 2 on a circle of directions, where each sample's state changes at six angles at most."""

import numpy as np

from depthmodel.inputs.arrays import Array
from depthmodel.solvers.proofs.precision import capped
from depthmodel.solvers.search.landscapes import SecondOrderLandscape


def best_on_circle(landscape: SecondOrderLandscape, tolerance: Array) -> tuple[float, Array]:
    """Return the least order-2 count of a frame of two dimensions, and a direction that attains it."""
    rows, forms, weights = landscape.rows, landscape.forms, landscape.weights
    # At the angle t, the curvature is mean + swing * cos(2 t - phase).
    mean, along, across = (
        (forms[:, 0, 0] + forms[:, 1, 1]) / 2,
        (forms[:, 0, 0] - forms[:, 1, 1]) / 2,
        forms[:, 0, 1],
    )
    swing, phase = np.hypot(along, across), np.arctan2(across, along)
    opening = np.arccos(np.clip(-mean / np.maximum(swing, 1e-300), -1, 1))
    bearing = np.arctan2(rows[:, 1], rows[:, 0])
    roots = [(phase + sign * opening) / 2 + turn for sign in (1, -1) for turn in (0, np.pi)]
    events = np.sort(
        np.stack([bearing + np.pi / 2, bearing - np.pi / 2, *roots], axis=1) % (2 * np.pi), axis=1
    )
    middles = events + np.diff(events, axis=1, append=events[:, :1] + 2 * np.pi) / 2
    first = np.heaviside(rows[:, :1] * np.cos(middles) + rows[:, 1:] * np.sin(middles), 0.5)
    second = 1.0 * (mean[:, None] + swing[:, None] * np.cos(2 * middles - phase[:, None]) >= 0)
    order = events.argsort(axis=None, kind="stable")

    def running(states: Array) -> Array:
        changes = (states - np.roll(states, 1, axis=1)) * weights[:, None]
        return states[:, -1] @ weights + changes.ravel()[order].cumsum()

    counts = (
        running(first) * running(second) if landscape.form.combine == "product" else running(first * second)
    )
    angles, blur = events.ravel()[order], np.repeat(capped(tolerance) + 1e-14, 6)[order]
    widths = np.diff(angles, append=angles[0] + 2 * np.pi)
    counts[widths <= blur + np.roll(blur, -1)] = np.inf
    best = np.where(counts <= counts.min() + 1e-13 * landscape.form.total, widths, -1).argmax()
    angle = angles[best] + widths[best] / 2
    return float(counts[best]), np.array([np.cos(angle), np.sin(angle)])

"""Directions that carry influence only because the user computed it at a rounded frame.

A loss of a subspace does not change when its frame turns within it, or its centre slides along it.
At a frame typed to four decimals those derivatives are small instead of zero, and a 0-1 depth
would take them at face value.
"""

import itertools

import numpy as np
from pymanopt.manifolds import Stiefel

from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influences import Influences
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT, SUM_ROUNDING

MAY_LEAK = (
    "The frame was rounded, and the influences along its turns, or along slides within its span, are small "
    "enough to be due to that. They were kept. If your loss depends on the subspace alone, compute the "
    "influences at the direction's .point, or the depth will be too low."
)
_SAMPLED_ROWS = 500  # Enough for a median.
_LEAK_FACTOR = 3  # A leak stays below this many roots of the distance by which the frame was moved.


def leaking_directions(influences: Influences, layout: DirectionLayout) -> tuple[Array, bool]:
    """Return the turns and slides that only leak, and whether others might.

    A loss of a subspace has no influence along the turns of the very frame at which it was
    differentiated. That tells the rounded frame from the repaired one, and both from a real influence.
    """
    found, is_doubtful = [np.zeros((0, layout.size))], False
    sample = slice(None, None, max(influences.count // _SAMPLED_ROWS, 1))

    def share(columns: slice, vectors: Array) -> float:
        """Return the typical influence along some directions of one factor, relative to all of it."""
        rows = influences.dense(sample)[:, columns]
        return float(np.median(np.abs(rows @ vectors.T).max(axis=1)) / (np.median(row_norms(rows)) or 1))

    for where, tangent in layout.blocks:
        if tangent.repair < AGREEMENT or not isinstance(tangent.manifold, Stiefel) or tangent.point.ndim != 2:
            continue
        frame, turns = tangent.point, _turns(tangent.point)
        if len(turns) and share(where, turns) <= SUM_ROUNDING:
            continue
        is_rounded = len(turns) > 0 and share(where, _turns(tangent.given)) <= SUM_ROUNDING
        families = [(where, turns)] if len(turns) else []
        families += [
            (other, frame.T)
            for other, flat in layout.blocks
            if flat.is_full and flat.layout.shape == frame.shape[:1]
        ]
        for columns, vectors in families:
            # Data that lie near the subspace have small influences, beside which the leak is larger.
            is_small = SUM_ROUNDING < share(columns, vectors) <= _LEAK_FACTOR * np.sqrt(tangent.repair)
            is_doubtful |= is_small and not is_rounded
            if is_small and is_rounded:
                found.append(np.zeros((len(vectors), layout.size)))
                found[-1][:, columns] = vectors
    return np.vstack(found), is_doubtful


def _turns(frame: Array) -> Array:
    """Return the flat directions in which a frame turns within its own span."""
    pairs = itertools.combinations(np.eye(frame.shape[1]), 2)
    return np.reshape([frame @ (np.outer(a, b) - np.outer(b, a)) for a, b in pairs], (-1, frame.size))

"""Directions that carry influence only because the user computed it at a rounded frame.

A loss of a subspace does not change when its frame turns within it, or its centre slides along it.
At a frame typed to four decimals those derivatives are small instead of zero, and a 0-1 depth
would take them at face value.
"""

import itertools

import numpy as np
from pymanopt.manifolds import Stiefel

from depthmodel.compiler.directions import DirectionLayout
from depthmodel.compiler.influences import Influences
from depthmodel.geometry.coordinates import row_norms
from depthmodel.inputs.arrays import Array


def leaking_directions(influences: Influences, layout: DirectionLayout) -> Array:
    """Return the turns and slides whose influence is within reach of the frame's rounding."""
    found = [np.zeros((0, layout.size))]
    for where, tangent in layout.blocks:
        if tangent.repair < 1e-12 or not isinstance(tangent.manifold, Stiefel) or tangent.point.ndim != 2:
            continue
        frame, units = tangent.point, np.eye(tangent.point.shape[1])
        turns = [frame @ (np.outer(a, b) - np.outer(b, a)) for a, b in itertools.combinations(units, 2)]
        families = [(where, np.reshape(turns, (len(turns), frame.size)))] if turns else []
        families += [
            (other, frame.T)
            for other, flat in layout.blocks
            if flat.is_full and flat.coordinates.shape == frame.shape[:1]
        ]
        for columns, vectors in families:
            directions = np.zeros((len(vectors), layout.size))
            directions[:, columns] = vectors
            sample = slice(None, None, max(influences.count // 500, 1))
            leak = np.median(np.abs(influences.margins(directions, sample)).max(axis=0))
            if leak <= 3 * np.sqrt(tangent.repair) * np.median(
                row_norms(influences.dense(sample)[:, columns])
            ):
                found.append(directions)
    return np.vstack(found)

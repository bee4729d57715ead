"""Find directions that carry influence only because the user computed it at a rounded frame.

A *frame* is a matrix with orthonormal columns, and so a point of a Stiefel manifold. Many losses depend only
on the subspace that the frame spans. Such a loss has no influence along the rotations of the frame within its
span. If it measures the distances from an affine subspace through a *centre*, it also has none along the
translations of that centre within the span.

A *rounded* frame, such as one typed with four decimals, is not quite orthonormal, so `Direction` moves it
onto the manifold. If the user computed the influences at the frame as typed, then along those rotations and
translations they come out small instead of zero. Such directions are *spurious*. A 0-1 depth sees only signs,
so it would treat those influences like any other and come out too low. `find_spurious_directions` detects
this case, and the lowering removes the directions by equality constraints. The test is a heuristic of this
package.
"""

import itertools

import numpy as np
from pymanopt.manifolds import Stiefel

from depthmodel.compiler.direction_layout import DirectionLayout
from depthmodel.compiler.influences import Influences
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import row_norms
from depthmodel.utilities.tolerances import AGREEMENT_RTOL, SUM_ROUNDING

# The warning for influences that may be spurious, but cannot be shown to be.
ROUNDED_FRAME_WARNING = (
    "The frame was rounded, and the influences along rotations or translations within its span are small "
    "enough to be due to that. They were kept. If your loss depends on the subspace alone, compute the "
    "influences at the direction's .point, or the depth will be too low."
)
# About this many samples are looked at, which is enough for a median.
_SAMPLED_ROWS = 500
# A spurious influence, relative to the whole influence, is at most this factor times the square root of the
# distance by which the frame was moved. The root allows for data near the subspace, whose whole influence is
# small too.
_SPURIOUS_FACTOR = 3


def find_spurious_directions(influences: Influences, layout: DirectionLayout) -> tuple[Array, bool]:
    """Return the spurious flat directions as rows, and whether further directions may be spurious.

    A loss of a subspace has no influence along the rotations of the very frame at which it was
    differentiated. So if the influences vanish along the rotations of the frame as the user gave it, the loss
    is of that kind and was differentiated there. Small influences then count as spurious. Without that
    evidence they could be real, and are only reported.
    """
    spurious = [np.zeros((0, layout.size))]
    is_doubtful = False
    # A block is the slice of the flat direction that belongs to one tangent space.
    for where, tangent in layout.blocks:
        if tangent.distance_moved < AGREEMENT_RTOL:
            continue
        if not isinstance(tangent.manifold, Stiefel) or tangent.point.ndim != 2:
            continue
        # `point` is the frame after its move onto the manifold, and `given_point` is the frame as typed.
        frame = tangent.point
        rotations = _rotations_within_span(frame)
        # Each suspect is a block of the flat direction, with some vectors in that block.
        suspects = []
        is_from_rounded_frame = False
        if len(rotations):
            if _relative_influence(influences, where, rotations) <= SUM_ROUNDING:
                continue  # The influences were computed after the frame was moved, as they should be.
            given_rotations = _rotations_within_span(tangent.given_point)
            is_from_rounded_frame = _relative_influence(influences, where, given_rotations) <= SUM_ROUNDING
            suspects.append((where, rotations))
        # Any unrestricted vector (`is_full`) with the length of the frame's columns may be a centre.
        for columns, other in layout.blocks:
            if other.is_full and other.layout.shape == frame.shape[:1]:
                suspects.append((columns, frame.T))

        largest_spurious = _SPURIOUS_FACTOR * np.sqrt(tangent.distance_moved)
        for columns, vectors in suspects:
            if not SUM_ROUNDING < _relative_influence(influences, columns, vectors) <= largest_spurious:
                continue
            if is_from_rounded_frame:
                directions = np.zeros((len(vectors), layout.size))
                directions[:, columns] = vectors
                spurious.append(directions)
            else:
                is_doubtful = True
    return np.vstack(spurious), is_doubtful


def _relative_influence(influences: Influences, columns: slice, vectors: Array) -> float:
    """Return the typical influence along some vectors of one block, relative to the norm in that block."""
    sampled = slice(None, None, max(influences.count // _SAMPLED_ROWS, 1))
    rows = influences.dense(sampled)[:, columns]
    return float(np.median(np.abs(rows @ vectors.T).max(axis=1)) / (np.median(row_norms(rows)) or 1))


def _rotations_within_span(frame: Array) -> Array:
    """Return the flat tangent vectors along which two columns of a frame rotate in their own plane."""
    pairs = itertools.combinations(np.eye(frame.shape[1]), 2)
    return np.reshape([frame @ (np.outer(a, b) - np.outer(b, a)) for a, b in pairs], (-1, frame.size))

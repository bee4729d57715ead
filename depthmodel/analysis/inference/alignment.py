"""Give a resampled axis or frame the signs and the rotation of the estimate.

An axis and its negative are the same parameter, as are two frames of one subspace. A search may return any of
them, and the spread of their entries would then mean nothing. So each part of a draw that has orthonormal
columns is turned towards the estimate, by the orthogonal Procrustes rotation or else by the signs of its
columns. Nothing says which turns a notion ignores, so that is found out by experiment: a turn is kept only if
it changes neither the length of any sample's influence nor its weight.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from depthmodel.analysis.candidates import are_close
from depthmodel.analysis.deepest.declared_candidate import SearchContext
from depthmodel.typing import Array
from depthmodel.utilities.tolerances import MANIFOLD_TOL


def aligned(context: SearchContext, candidate: Any) -> Any:
    """Return the candidate that means the same as this one, and is nearest to the context's start."""
    is_tuple = isinstance(candidate, tuple)
    parts = candidate if is_tuple else (candidate,)
    targets = context.start if is_tuple else (context.start,)
    for index, target in enumerate(targets):
        for turned in _turns(parts[index], target):
            turned_parts = (*parts[:index], turned, *parts[index + 1 :])
            turned_candidate = turned_parts if is_tuple else turned
            if _mean_the_same(context, turned_candidate, candidate):
                parts = turned_parts
                candidate = turned_candidate
                break
    return candidate


def _turns(part: Any, target: Any) -> Iterator[Array]:
    """Yield a unit vector or a frame as rotated towards the target, and then with only its signs changed."""
    if not isinstance(part, np.ndarray) or part.ndim not in (1, 2) or part.size < 2:
        return
    frame = part.reshape(len(part), -1)
    identity = np.eye(frame.shape[1])
    if not np.allclose(frame.conj().T @ frame, identity, rtol=0, atol=MANIFOLD_TOL):
        return
    overlap = frame.conj().T @ np.reshape(target, frame.shape)
    left, _, right = np.linalg.svd(overlap)
    signs = np.diag(np.where(overlap.diagonal().real < 0, -1.0, 1.0))
    for rotation in (left @ right, signs):
        if not np.allclose(rotation, identity):
            yield (frame @ rotation).reshape(part.shape)


def _mean_the_same(context: SearchContext, first: Any, second: Any) -> bool:
    descriptions = []
    for candidate in (first, second):
        declared = context.try_declare(candidate)
        if declared is None:
            return False
        compiled = declared.compiled
        # Each of these can tell a direction from its negative.
        if {"cone", "convex constraint", "offset"} & compiled.features:
            return False
        projected = compiled.fixed_margins(np.eye(compiled.size))
        descriptions.append((np.linalg.norm(projected, axis=0), compiled.weights()))
    return are_close(descriptions[0], descriptions[1], MANIFOLD_TOL)

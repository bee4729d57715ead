"""Recognise a linear matrix inequality that is a ball of the spectral norm in other coordinates."""

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import span_and_complement
from depthmodel.utilities.tolerances import NEGLIGIBLE


def as_spectral_ball(constant: Array, terms: Array) -> tuple[Array, Array] | None:
    """Write the `f` for which ``constant + f @ terms`` is semidefinite as ``origin + <L, basis>``.

    Return the origin and the basis, whose first two axes are those of a matrix ``L`` with no singular value
    above 1. Return None unless the inequality reads ``[[I, L], [L', I]] >= 0`` in some coordinates.
    """
    count = len(terms)
    origin = -np.linalg.lstsq(terms.reshape(count, -1).T, constant.ravel())[0]
    values, axes = np.linalg.eigh(constant + np.tensordot(origin, terms, 1))
    if not values[0] > NEGLIGIBLE * values[-1]:
        return None
    root = axes / np.sqrt(values)
    terms = root.T @ terms @ root
    size = np.abs(terms).max()
    # The eigenvectors of [[0, L], [L', 0]] come in pairs (u, v) and (u, -v), whose sum lies in one block.
    axes = np.linalg.eigh(np.tensordot(np.random.default_rng(0).normal(size=count), terms, 1))[1]
    right = span_and_complement(terms @ (axes[:, 0] + axes[:, -1]), NEGLIGIBLE * size)[0]
    left = span_and_complement(terms @ right[:1].sum(axis=0), NEGLIGIBLE * size)[0]
    if len(left) * len(right) != count or np.abs(left @ right.T).max() > NEGLIGIBLE:
        return None
    corners = left @ terms @ right.T
    upper = left.T @ corners @ right
    if np.abs(upper + upper.swapaxes(1, 2) - terms).max() > NEGLIGIBLE * size:
        return None
    if np.linalg.cond(corners.reshape(count, count)) > 1 / NEGLIGIBLE:
        return None
    return origin, np.linalg.inv(corners.reshape(count, count)).reshape(len(left), len(right), count)

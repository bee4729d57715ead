"""Recognise a linear matrix inequality that is a ball of the spectral norm in other coordinates.

The subgradients of the nuclear norm at a matrix of low rank form such a ball. CVXPY's conic form gives them
as a general matrix inequality, for which each slack step would need a semidefinite program. For the ball the
solvers have a closed form, so `multiplier_set` tries this test first.

A matrix ``L`` has no singular value above 1 exactly if ``[[I, L], [L', I]]`` is positive semidefinite. The
test, which is this package's own, looks for coordinates in which the inequality has that form.
"""

import numpy as np

from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import span_and_complement
from depthmodel.utilities.tolerances import NEGLIGIBLE


def as_spectral_ball(constant: Array, terms: Array) -> tuple[Array, Array] | None:
    """Describe the vectors ``f`` for which ``constant + sum(f[k] * terms[k])`` is positive semidefinite.

    Parameters
    ----------
    constant : ndarray of shape (order, order)
    terms : ndarray of shape (len(f), order, order)

    Returns
    -------
    origin : ndarray of shape (len(f),)
    basis : ndarray of shape (*L.shape, len(f))
        The vectors are ``origin + sum(L[i, j] * basis[i, j])``, for all matrices ``L`` with no singular value
        above 1. If the set was not recognised as such a ball, the result is None.
    """
    n_terms = len(terms)
    # Take as the centre the f whose matrix has the least Frobenius norm, and turn that matrix into I.
    origin = -np.linalg.lstsq(terms.reshape(n_terms, -1).T, constant.ravel())[0]
    eigenvalues, eigenvectors = np.linalg.eigh(constant + np.tensordot(origin, terms, 1))
    if not eigenvalues[0] > NEGLIGIBLE * eigenvalues[-1]:
        return None
    inverse_root = eigenvectors / np.sqrt(eigenvalues)
    terms = inverse_root.T @ terms @ inverse_root
    tolerance = NEGLIGIBLE * np.abs(terms).max()

    # Find the subspaces of the two diagonal blocks. The eigenvectors of [[0, L], [L', 0]] come in pairs (u,
    # v) and (u, -v), whose sum lies in one of the subspaces. The terms map each subspace onto the other.
    random_combination = np.tensordot(np.random.default_rng(0).normal(size=n_terms), terms, 1)
    eigenvectors = np.linalg.eigh(random_combination)[1]
    right = span_and_complement(terms @ (eigenvectors[:, 0] + eigenvectors[:, -1]), tolerance)[0]
    left = span_and_complement(terms @ right[:1].sum(axis=0), tolerance)[0]
    if len(left) * len(right) != n_terms or np.abs(left @ right.T).max() > NEGLIGIBLE:
        return None

    # Each term must consist of its off-diagonal blocks alone, and those blocks must span all matrices L.
    blocks = left @ terms @ right.T
    upper_parts = left.T @ blocks @ right
    if np.abs(upper_parts + upper_parts.swapaxes(1, 2) - terms).max() > tolerance:
        return None
    flat_blocks = blocks.reshape(n_terms, n_terms)
    if np.linalg.cond(flat_blocks) > 1 / NEGLIGIBLE:
        return None
    return origin, np.linalg.inv(flat_blocks).reshape(len(left), len(right), n_terms)

"""Depths of the parameters of the Kent and Fisher-Bingham distributions."""

from __future__ import annotations

from collections.abc import Collection
from typing import Unpack

import cvxpy as cp
import numpy as np
import pymanopt.manifolds

import depthmodel as dm


def kent(
    candidate: dm.typing.Candidate,
    Z: dm.typing.ArrayLike,
    *,
    of: Collection[str] = ("frame", "kappa", "beta"),
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: Unpack[dm.typing.DepthOptions],
) -> dm.Problem:
    r"""Declare the depth of the parameters of a Kent distribution.

    The influences are the gradients, in the parameters named by `of`, of

    .. math:: -\kappa \gamma_1^T z - \beta \left[(\gamma_2^T z)^2 - (\gamma_3^T z)^2\right]
        + \log c(\kappa, \beta)

    The normaliser :math:`c` does not depend on the frame.

    Parameters
    ----------
    candidate : tuple (frame, kappa, beta)
        The orthonormal columns of `frame`, of shape (m, 3), are the mean, major and minor axes.
    Z : array_like of shape (n, m)
        Unit rows.
    of : collection of {"frame", "kappa", "beta"}
        The parameters that the depth is of. The others are taken as known.
    tolerance : float
        How far from orthonormal a rounded frame may be.
    **options
        For `Depth`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Kent, J. T. (1982). The Fisher-Bingham distribution on the sphere. *Journal of the Royal Statistical
    Society B* 44, 71-80.

    Examples
    --------
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> frame = np.linalg.eigh(Z.T @ Z).eigenvectors[:, ::-1]
    >>> frame[:, 0] *= np.sign(Z.mean(axis=0) @ frame[:, 0])
    >>> round(50 * dm.catalog.kent((frame, 4.5, 0.5), Z, of=("kappa", "beta")).solve())
    11
    """
    frame, kappa, beta = dm.toolkit.unpack(candidate, "frame", "kappa", "beta")
    Z = dm.toolkit.unit_samples(Z, tolerance)
    kappa, beta = float(dm.data(kappa, "kappa", ndim=0)), float(dm.data(beta, "beta", ndim=0))
    if kappa < 0:
        raise dm.InputError(f"kappa={kappa:g} is negative. Reverse the mean direction and pass its size.")
    frame = dm.data(frame, "frame", ndim=2).match(0, Z, 1)
    if (columns := frame.shape[1]) != 3:
        raise dm.InputError(f"frame has {columns} columns. Pass three: the mean, major and minor axes.")
    V, frame = dm.toolkit.tangent_direction(frame, "V", tolerance)
    scores, padding = Z @ frame, np.zeros(Z.shape[1] - 3)
    linear, quadratic = np.r_[kappa, 0, 0, padding], np.diag(np.r_[0, beta, -beta, padding])
    first, second = dm.toolkit.fisher_bingham_moments(linear, quadratic)
    accuracy = 1e-14  # of those moments
    ovalness = scores[:, 1] * scores[:, 1] - scores[:, 2] * scores[:, 2]
    mean_ovalness = dm.data(second[1, 1] - second[2, 2], atol=accuracy)
    margins = {
        "frame": dm.inner(V, dm.outer(Z, scores * [0, -2 * beta, 2 * beta] - [kappa, 0, 0])),
        "kappa": dm.inner(dm.Direction(name="v_kappa"), dm.data(first[0], atol=accuracy) - scores[:, 0]),
        "beta": dm.inner(dm.Direction(name="v_beta"), mean_ovalness - ovalness),
    }
    free = [dm.spaces.Manifold(V.manifold), dm.spaces.Euclidean(), dm.spaces.Euclidean()]
    names = {of} if isinstance(of, str) else set(of)
    if not names or names - set(margins):
        raise dm.InputError(f"of={of!r} is unknown. Name one or more of 'frame', 'kappa', 'beta'.")
    spaces = [space if name in names else dm.spaces.Fixed() for name, space in zip(margins, free)]
    depth = dm.Depth(sum((margins[name] for name in margins if name in names), dm.Margin(())), **options)
    space, asymmetry = dm.spaces.Product(*spaces), "the scores of this family are skewed"
    return dm.Problem(depth, candidate=(frame.value, kappa, beta), space=space, asymmetry=asymmetry)


def fisher_bingham(
    candidate: dm.typing.Candidate,
    Z: dm.typing.ArrayLike,
    *,
    of: Collection[str] = ("mu", "kappa", "A"),
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: Unpack[dm.typing.DepthOptions],
) -> dm.Problem:
    r"""Declare the depth of the parameters of a Fisher-Bingham distribution.

    The influences are the gradients, in the parameters named by `of`, of

    .. math:: -\kappa \mu^T z - z^T A z + \log c(\kappa \mu, A)

    The normaliser :math:`c` depends on all three. Adding a multiple of the identity to :math:`A`
    changes nothing, so its direction has trace 0.

    Parameters
    ----------
    candidate : tuple (mu, kappa, A)
        A unit vector, a concentration, and a symmetric matrix of shape (m, m).
    of : collection of {"mu", "kappa", "A"}
        The parameters that the depth is of. The others are taken as known.
    Z, tolerance, **options
        As for `kent`.

    Returns
    -------
    Problem

    References
    ----------
    She, Y., Tang, S. and Liu, J. *On Generalization and Computation of Tukey's Depth: Part II*, Section 2.1.

    Kent, J. T. (1982). The Fisher-Bingham distribution on the sphere. *Journal of the Royal Statistical
    Society B* 44, 71-80.

    Examples
    --------
    >>> Z = dm.datasets.polar()[["x", "y", "z"]]
    >>> mu = Z.mean(axis=0) / np.linalg.norm(Z.mean(axis=0))
    >>> round(50 * dm.catalog.fisher_bingham((mu, 4.5, np.zeros((3, 3))), Z, of=("mu", "kappa")).solve())
    13
    """
    mu, kappa, A = dm.toolkit.unpack(candidate, "mu", "kappa", "A")
    Z, kappa = dm.toolkit.unit_samples(Z, tolerance), float(dm.data(kappa, "kappa", ndim=0))
    if kappa < 0:
        raise dm.InputError(f"kappa={kappa:g} is negative. Reverse the mean direction and pass its size.")
    v, mu = dm.toolkit.tangent_direction(dm.data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    A = dm.data(A, "A", ndim=2).match(0, Z, 1).match(1, Z, 1)
    V = dm.Direction(pymanopt.manifolds.Symmetric(len(A)), at=A.value, name="V", tolerance=tolerance)
    moments = dm.toolkit.fisher_bingham_moments(kappa * mu.value, V.point)
    accuracy = 1e-14  # of those moments
    first, second = (dm.data(moment, atol=accuracy) for moment in moments)
    margins = {
        "mu": dm.inner(v, kappa * (first - Z)),
        "kappa": dm.inner(dm.Direction(name="v_kappa"), (first - Z) @ mu),
        "A": dm.inner(V, second) - dm.inner(V, dm.outer(Z, Z)),
    }
    free = [dm.spaces.Manifold(v.manifold), dm.spaces.Euclidean(), dm.spaces.Manifold(V.manifold)]
    names = {of} if isinstance(of, str) else set(of)
    if not names or names - set(margins):
        raise dm.InputError(f"of={of!r} is unknown. Name one or more of 'mu', 'kappa', 'A'.")
    spaces = [space if name in names else dm.spaces.Fixed() for name, space in zip(margins, free)]
    depth = dm.Depth(sum((margins[name] for name in margins if name in names), dm.Margin(())), **options)
    rules = [cp.trace(V) == 0] if "A" in names else []
    space, asymmetry = dm.spaces.Product(*spaces), "the scores of this family are skewed"
    return dm.Problem(depth, rules, candidate=(mu.value, kappa, V.point), space=space, asymmetry=asymmetry)

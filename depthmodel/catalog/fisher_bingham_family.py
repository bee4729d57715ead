"""Depths of the parameters of the Kent and Fisher-Bingham distributions on the sphere (Kent, 1982).

Both are Riemannian depths (She, Tang and Liu, 2022, Part II, Section 2.1), whose influences are the gradients
of the samples' negative log-likelihoods. The families are exponential. So the gradient of the logarithm of
the normalising constant is given by the distribution's first two moments, which
`depthmodel.toolkit.fisher_bingham_moments` computes.
"""

# Quoted annotations let a copied function run without further imports.
# ruff: noqa: UP037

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
    of: "Collection[str]" = ("frame", "kappa", "beta"),
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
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
        How far `frame` may be from orthonormal, as when it was typed with few digits. The length of a row of
        `Z` may be off by twice this.
    **options
        Passed to `Depth`.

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
    kappa = float(dm.data(kappa, "kappa", ndim=0))
    beta = float(dm.data(beta, "beta", ndim=0))
    if kappa < 0:
        raise dm.InputError(f"kappa={kappa:g} is negative. Reverse the mean direction and pass its size.")
    frame = dm.data(frame, "frame", ndim=2).match(0, Z, 1)
    if frame.shape[1] != 3:
        raise dm.InputError(
            f"frame has {frame.shape[1]} columns. Pass three: the mean, major and minor axes."
        )
    V, frame = dm.toolkit.tangent_direction(frame, "V", tolerance)

    # The samples and the moments are both taken in the coordinates of the frame, padded to a full basis.
    # There the log-density is linear_term @ z + z @ quadratic_term @ z, up to a constant.
    coordinates = Z @ frame
    padding = np.zeros(Z.shape[1] - 3)
    linear_term = np.r_[kappa, 0, 0, padding]
    quadratic_term = np.diag(np.r_[0, beta, -beta, padding])
    mean, second_moment = dm.toolkit.fisher_bingham_moments(linear_term, quadratic_term)
    moment_error = 1e-14  # This absolute error is allowed for the numerical integration of the moments.
    ovalness = coordinates[:, 1] * coordinates[:, 1] - coordinates[:, 2] * coordinates[:, 2]
    mean_ovalness = dm.data(second_moment[1, 1] - second_moment[2, 2], atol=moment_error)
    mean_cosine = dm.data(mean[0], atol=moment_error)
    margins = {
        # With c = coordinates[i], the gradient in the frame's three columns is
        #     outer(z, [-kappa, -2 * beta * c[1], 2 * beta * c[2]]).
        # The derivative in kappa is E[c[0]] - c[0], and that in beta is E[ovalness] - ovalness.
        "frame": dm.inner(V, dm.outer(Z, coordinates * [0, -2 * beta, 2 * beta] - [kappa, 0, 0])),
        "kappa": dm.inner(dm.Direction(name="v_kappa"), mean_cosine - coordinates[:, 0]),
        "beta": dm.inner(dm.Direction(name="v_beta"), mean_ovalness - ovalness),
    }
    spaces = {
        "frame": dm.spaces.Manifold(V.manifold),
        "kappa": dm.spaces.Euclidean(),
        "beta": dm.spaces.Euclidean(),
    }

    names = {of} if isinstance(of, str) else set(of)
    if not names or names - set(margins):
        raise dm.InputError(f"of={of!r} is unknown. Name one or more of 'frame', 'kappa', 'beta'.")
    margin = dm.Margin(())
    for name in margins:
        if name in names:
            margin += margins[name]
        else:
            spaces[name] = dm.spaces.Fixed()
    return dm.Problem(
        dm.Depth(margin, **options),
        candidate=(frame.value, kappa, beta),
        space=dm.spaces.Product(*spaces.values()),
        skewness="the scores of this family are skewed",
    )


def fisher_bingham(
    candidate: dm.typing.Candidate,
    Z: dm.typing.ArrayLike,
    *,
    of: "Collection[str]" = ("mu", "kappa", "A"),
    tolerance: float = dm.toolkit.MANIFOLD_TOL,
    **options: "Unpack[dm.typing.DepthOptions]",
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
    Z = dm.toolkit.unit_samples(Z, tolerance)
    kappa = float(dm.data(kappa, "kappa", ndim=0))
    if kappa < 0:
        raise dm.InputError(f"kappa={kappa:g} is negative. Reverse the mean direction and pass its size.")
    v, mu = dm.toolkit.tangent_direction(dm.data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    A = dm.data(A, "A", ndim=2).match(0, Z, 1).match(1, Z, 1)
    V = dm.Direction(pymanopt.manifolds.Symmetric(len(A)), at=A.value, name="V", tolerance=tolerance)

    # V.point is A made exactly symmetric.
    moments = dm.toolkit.fisher_bingham_moments(kappa * mu.value, V.point)
    moment_error = 1e-14  # This absolute error is allowed for the numerical integration of the moments.
    mean, second_moment = (dm.data(moment, atol=moment_error) for moment in moments)
    margins = {
        # The gradient of log c is E[z] in the vector kappa * mu, and E[z z'] in A.
        "mu": dm.inner(v, kappa * (mean - Z)),
        "kappa": dm.inner(dm.Direction(name="v_kappa"), (mean - Z) @ mu),
        "A": dm.inner(V, second_moment) - dm.inner(V, dm.outer(Z, Z)),
    }
    spaces = {
        "mu": dm.spaces.Manifold(v.manifold),
        "kappa": dm.spaces.Euclidean(),
        "A": dm.spaces.Manifold(V.manifold),
    }

    names = {of} if isinstance(of, str) else set(of)
    if not names or names - set(margins):
        raise dm.InputError(f"of={of!r} is unknown. Name one or more of 'mu', 'kappa', 'A'.")
    margin = dm.Margin(())
    for name in margins:
        if name in names:
            margin += margins[name]
        else:
            spaces[name] = dm.spaces.Fixed()
    constraints = []
    if "A" in names:
        constraints.append(cp.trace(V) == 0)
    return dm.Problem(
        dm.Depth(margin, **options),
        constraints,
        candidate=(mu.value, kappa, V.point),
        space=dm.spaces.Product(*spaces.values()),
        skewness="the scores of this family are skewed",
    )

"""Depths of the parameters of the Kent and Fisher-Bingham distributions."""

from collections.abc import Collection
from typing import Any

import cvxpy as cp
import numpy as np
from pymanopt.manifolds import Symmetric

from depthmodel import spaces
from depthmodel.catalog.arguments import TOLERANCE, parts, tangent, unit_samples
from depthmodel.catalog.sphere_moments import moments
from depthmodel.errors import InputError
from depthmodel.inputs.data import data
from depthmodel.language.direction import Direction
from depthmodel.language.margin import Margin, inner, outer
from depthmodel.language.objective import Depth
from depthmodel.problem import Problem

_SKEWED = "the scores of this family are skewed"
_MOMENT_ERROR = 1e-14


def kent(
    candidate: Any,
    Z: Any,
    *,
    of: Collection[str] = ("frame", "kappa", "beta"),
    tolerance: float = TOLERANCE,
    **options: Any,
) -> Problem:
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
    """
    frame, kappa, beta = parts(candidate, "frame", "kappa", "beta")
    Z, kappa, beta = (
        unit_samples(Z, tolerance),
        _concentration(kappa),
        float(data(beta, "beta", ndim=0).value),
    )
    frame = data(frame, "frame", ndim=2).match(0, Z, 1)
    if frame.shape[1] != 3:
        raise InputError(f"frame has {frame.shape[1]} columns. Pass three: the mean, major and minor axes.")
    V, frame = tangent(frame, "V", tolerance)
    scores, padding = Z @ frame, np.zeros(Z.shape[1] - 3)
    first, second = moments(np.r_[kappa, 0, 0, padding], np.diag(np.r_[0, beta, -beta, padding]))
    ovalness = scores[:, 1] * scores[:, 1] - scores[:, 2] * scores[:, 2]
    margins = {
        "frame": inner(V, outer(Z, scores * [0, -2 * beta, 2 * beta] - [kappa, 0, 0])),
        "kappa": inner(Direction(name="v_kappa"), data(first[0], atol=_MOMENT_ERROR) - scores[:, 0]),
        "beta": inner(
            Direction(name="v_beta"), data(second[1, 1] - second[2, 2], atol=_MOMENT_ERROR) - ovalness
        ),
    }
    margin, space = _chosen(
        of, margins, [spaces.Manifold(V.manifold), spaces.Euclidean(), spaces.Euclidean()]
    )
    return Problem(
        Depth(margin, **options), candidate=(frame.value, kappa, beta), space=space, asymmetry=_SKEWED
    )


def fisher_bingham(
    candidate: Any,
    Z: Any,
    *,
    of: Collection[str] = ("mu", "kappa", "A"),
    tolerance: float = TOLERANCE,
    **options: Any,
) -> Problem:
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
    """
    mu, kappa, A = parts(candidate, "mu", "kappa", "A")
    Z, kappa = unit_samples(Z, tolerance), _concentration(kappa)
    v, mu = tangent(data(mu, "mu", ndim=1).match(0, Z, 1), "v", tolerance)
    A = data(A, "A", ndim=2).match(0, Z, 1).match(1, Z, 1)
    V = Direction(Symmetric(len(A)), at=A.value, name="V", tolerance=tolerance)
    first, second = (data(moment, atol=_MOMENT_ERROR) for moment in moments(kappa * mu.value, V.point))
    margins = {
        "mu": inner(v, kappa * (first - Z)),
        "kappa": inner(Direction(name="v_kappa"), (first - Z) @ mu),
        "A": inner(V, second) - inner(V, outer(Z, Z)),
    }
    margin, space = _chosen(
        of, margins, [spaces.Manifold(v.manifold), spaces.Euclidean(), spaces.Manifold(V.manifold)]
    )
    return Problem(
        Depth(margin, **options),
        [cp.trace(V) == 0] if "A" in _names(of) else [],
        candidate=(mu.value, kappa, V.point),
        space=space,
        asymmetry=_SKEWED,
    )


def _concentration(kappa: Any) -> float:
    if (kappa := float(data(kappa, "kappa", ndim=0).value)) < 0:
        raise InputError(f"kappa={kappa:g} is negative. Reverse the mean direction and pass its size.")
    return kappa


def _names(of: Collection[str]) -> set[str]:
    return {of} if isinstance(of, str) else set(of)


def _chosen(
    of: Collection[str], margins: dict[str, Margin], free: list[spaces.Space]
) -> tuple[Any, spaces.Space]:
    """Add the margins of the chosen parameters, and fix the others."""
    names = _names(of)
    if not names or names - set(margins):
        raise InputError(f"of={of!r} is unknown. Name one or more of {', '.join(map(repr, margins))}.")
    space = spaces.Product(*(own if name in names else spaces.Fixed() for name, own in zip(margins, free)))
    return sum(margin for name, margin in margins.items() if name in names), space

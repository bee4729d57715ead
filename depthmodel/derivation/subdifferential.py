"""`subdifferential`: the slack of a penalty and of constraints, for a declaration of one's own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.derivation.derivation import Derivation, whole
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.noise_thresholds import NOISE
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.data import data
from depthmodel.utilities.array_types import ArrayLike


class Subdifferential(tuple):
    """The pair ``(s, rules)`` that `subdifferential` returns.

    Attributes
    ----------
    at : ndarray or tuple of ndarray
        The cleaned candidate. Compute the influences from this.
    details : dict
        The ``"active constraints"``, the ``"penalty kinks"`` and the ``"slack set"``, as for `derive`.
    """

    at: Any
    details: dict[str, Any]


def subdifferential(
    penalty: cp.Expression | float = 0,
    constraints: Iterable[cp.Constraint] = (),
    *,
    at: ArrayLike | Mapping[cp.Variable, ArrayLike] | None = None,
    tolerance: float | None = None,
    scale: ArrayLike | Mapping[cp.Variable, ArrayLike] | None = None,
) -> Subdifferential:
    """State a penalty's subdifferential, plus the normal cone of some constraints, as a slack.

    Parameters
    ----------
    penalty, constraints
        As for `derive`. Any ``cp.Parameter`` is read now, and `rules` holds only while it keeps its value.
    at : array_like or dict, optional
        The candidate, or a dict from variables to their values. Variables that a dict leaves out are
        minimised out. The default is all variables at their values, in the order of their creation.
    tolerance : float, optional
        Whatever is this near a kink or a constraint, relative to `scale`, is on it. By default that is
        1e-6, and a candidate that leaves doubt is warned about.
    scale : array_like or dict, optional
        The size of a change that matters: one number, one per entry, or a dict of those by variable. The
        default is each variable's largest entry, which does not suit mixed units, an offset, or a zero.

    Returns
    -------
    s : CVXPY expression
        Of the variable's shape, or a tuple with one for each of several.
    rules : list of CVXPY constraints
        Under them, `s` ranges over the set. The pair also has the attributes of `Subdifferential`.

    Examples
    --------
    The subgradients of the 1-norm at ``(2, 0)`` are ``(1, t)`` with ``abs(t) <= 1``.

    >>> beta = cp.Variable(2)
    >>> s, rules = dm.subdifferential(cp.norm1(beta), at=[2, 0])
    >>> _ = cp.Problem(cp.Minimize(s[1]), rules).solve()
    >>> s.value.round(4).tolist()
    [1.0, -1.0]
    """
    estimator = Estimator(None, penalty, constraints, at)
    sizes = None if scale is None else [_scale_of(variable, scale) for variable in estimator.variables]
    found = Derivation(estimator, tolerance, scale=sizes)
    for variable, value in zip(estimator.variables, found.values):
        if scale is None and tolerance is None and 0 < np.abs(value).max() <= NOISE:
            found.warnings.append(
                f"Every entry of {variable.name()} is below {NOISE:g}, and they were compared only with each "
                "other. Pass scale=, the size of an entry that matters, to tell them from a solver's noise."
            )
    for warning in found.warnings:
        notices.warn(warning)
    moving, rules = found.slack.stated(with_structure=True)
    centres = found.slack.unknowns.layout.values(found.slack.centre)
    rules += [parameter == value for parameter, value in zip(estimator.parameters, found.parameters)]
    pair = Subdifferential((whole([s + centre for s, centre in zip(moving, centres)]), rules))
    pair.at, pair.details = whole(found.values), found.details
    return pair


def _scale_of(variable: cp.Variable, scale: Any) -> np.ndarray:
    if isinstance(scale, Mapping):
        scale = next((value for key, value in scale.items() if key is variable), 0)
    sizes = data(scale, "scale").value
    if sizes.shape not in ((), variable.shape) or not (sizes > 0).all():
        raise InputError(
            f"scale does not suit {variable.name()}. Pass a positive number, or an array of them of shape "
            f"{variable.shape}. A dict needs one for each variable."
        )
    return np.broadcast_to(sizes, variable.shape)

"""`subdifferential`: the slack of a penalty and of constraints, for a problem that the user declares.

It runs the same `Derivation` as `derive` does, but without losses, and returns the slack as a CVXPY
expression with its constraints. The user can then combine it with influences that `derive` cannot handle,
such as those of a loss that is not convex, or of a parameter on a manifold.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.derivation.derivation import Derivation, single_or_tuple
from depthmodel.derivation.estimator import Estimator
from depthmodel.derivation.noise_thresholds import DEFAULT_TOLERANCE
from depthmodel.errors import InputError
from depthmodel.inputs import notices
from depthmodel.inputs.data import data
from depthmodel.language.printing import describe
from depthmodel.utilities.array_types import ArrayLike


class Subdifferential(tuple):
    """The pair ``(s, constraints)`` that `subdifferential` returns.

    Attributes
    ----------
    at : ndarray or tuple of ndarray
        The candidate, moved onto the kinks and constraints that it was near. Compute the influences here.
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
        As for `derive`. Any ``cp.Parameter`` is read now, and the result holds only while it keeps its
        value.
    at : array_like or dict, optional
        The candidate, or a dict from variables to their values. Variables that a dict leaves out are
        minimised out. The default is all variables at their values, in the order of their creation.
    tolerance : float, optional
        A candidate this near a kink or a constraint, relative to `scale`, is moved onto it. The default is
        1e-6, with a warning for a distance that is a little larger and may still be a solver's noise.
    scale : array_like or dict, optional
        The size of a change that matters: one number, one per entry, or a dict of those by variable. The
        default is each variable's largest entry, which does not suit mixed units, an offset, or a zero.

    Returns
    -------
    s : CVXPY expression
        It has the variable's shape. For several variables it is a tuple, with an expression for each.
    constraints : list of CVXPY constraints
        Under them, `s` ranges over the set. The pair also has the attributes of `Subdifferential`.

    Examples
    --------
    The subgradients of the 1-norm at ``(2, 0)`` are ``(1, t)`` with ``abs(t) <= 1``.

    >>> beta = cp.Variable(2)
    >>> s, constraints = dm.subdifferential(cp.norm1(beta), at=[2, 0])
    >>> _ = cp.Problem(cp.Minimize(s[1]), constraints).solve()
    >>> s.value.round(4).tolist()
    [1.0, -1.0]
    """
    estimator = Estimator(None, penalty, constraints, at)
    units = None
    if scale is not None:
        units = [_units_from_scale(variable, scale) for variable in estimator.variables]
    derivation = Derivation(estimator, tolerance, scale=units)
    for warning in derivation.warnings:
        notices.warn(warning)
    if scale is None and tolerance is None:
        _warn_if_all_entries_are_tiny(estimator.variables, derivation.values)

    slack = derivation.slack
    varying_parts, slack_constraints = slack.in_cvxpy(with_structure=True)
    centres = slack.unknowns.layout.values(slack.centre)
    # These constraints fail once a parameter changes, so that an outdated slack is an error.
    for parameter, value in zip(estimator.parameters, derivation.parameter_values):
        slack_constraints.append(parameter == value)
    s = single_or_tuple([varying + centre for varying, centre in zip(varying_parts, centres)])
    result = Subdifferential((s, slack_constraints))
    result.at = single_or_tuple(derivation.values)
    result.details = derivation.details
    return result


def _warn_if_all_entries_are_tiny(variables: list[cp.Variable], values: list[np.ndarray]) -> None:
    """Warn of each variable whose value may be all noise, which cannot be told without a scale."""
    for variable, value in zip(variables, values):
        if 0 < np.abs(value).max() <= DEFAULT_TOLERANCE:
            notices.warn(
                f"Every entry of {describe(variable)} is below {DEFAULT_TOLERANCE:g}, and they were compared "
                "only with each other. Pass scale=, the size of an entry that matters, to tell them from a "
                "solver's noise."
            )


def _units_from_scale(variable: cp.Variable, scale: Any) -> np.ndarray:
    """Check the user's `scale`, and return the unit of each entry of one variable."""
    if isinstance(scale, Mapping):
        # A variable that the dict leaves out gets 0, which is refused below.
        scale = next((value for key, value in scale.items() if key is variable), 0)
    units = data(scale, "scale").value
    if units.shape not in ((), variable.shape) or not (units > 0).all():
        raise InputError(
            f"scale does not suit {describe(variable)}. Pass a positive number, or an array of them of shape "
            f"{variable.shape}. A dict needs one for each variable."
        )
    return np.broadcast_to(units, variable.shape)

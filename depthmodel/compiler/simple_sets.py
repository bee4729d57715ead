"""Recognise slack sets that are products of intervals, norm balls and semidefinite cones.

A set is recognised only if every constraint is understood. Anything else is left to CVXPY.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler import expression_trees as trees
from depthmodel.compiler.linear_maps import selection
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variable_layout import VariableLayout
from depthmodel.utilities.array_types import Array

_BOUNDING_ATTRIBUTES = {"nonneg", "pos", "nonpos", "neg", "bounds"}  # A variable's `domain` spells these out.


@dataclass(frozen=True)
class Balls:
    """Centred balls of one kind and shape. Ball ``k`` holds the coordinates ``indices[k]``."""

    kind: str
    indices: Array
    radii: Array


@dataclass(frozen=True)
class SimpleSet:
    """Balls and cones on some coordinates, and an interval for each of the others. Theirs are [0, 0].

    A cone is a square array of coordinates, which make a symmetric semidefinite matrix.
    """

    lower: Array
    upper: Array
    balls: list[Balls]
    cones: list[Array]

    def __str__(self) -> str:
        free = self.lower < self.upper
        bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        parts = [f"a box of {(free & bounded).sum()}"] if (free & bounded).any() else []
        parts += [f"{(~bounded).sum()} unbounded interval(s)"] if not bounded.all() else []
        parts += [f"{len(balls.radii)} ball(s) of the {balls.kind} norm" for balls in self.balls]
        parts += [f"{len(self.cones)} semidefinite cone(s)"] if self.cones else []
        return " and ".join(parts) or "a single point"


def recognise(slack: Slack) -> SimpleSet | None:
    """Return the slack set in closed form, or None if it is not simple, or is empty."""
    layout = slack.layout
    mirrors = np.arange(layout.size)
    for variable in layout.variables:
        attributes = {name for name, value in variable.attributes.items() if value} - _BOUNDING_ATTRIBUTES
        if not attributes <= {"PSD", "symmetric"} or (attributes and variable.ndim != 2):
            return None
        if attributes:
            mirrors[layout.slices[variable.id]] = layout.indices(variable).reshape(variable.shape).T.ravel()
    constraints = [*slack.constraints, *(rule for variable in layout.variables for rule in variable.domain)]
    read = [_cone(rule, layout, mirrors) for rule in constraints]
    cones = [cone for cone in read if cone is not None]
    constraints = [rule for rule, cone in zip(constraints, read) if cone is None]
    lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    found: list[Balls] = []
    if not all(_absorb(constraint, layout, lower, upper, found) for constraint in constraints):
        return None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        return None
    taken = np.zeros(layout.size, dtype=bool)
    for cone in cones:
        if taken[cone].any() or np.isfinite(lower[cone]).any() or np.isfinite(upper[cone]).any():
            return None
        taken[cone] = True
    if (mirrors != np.arange(layout.size))[~taken].any():  # Only a cone knows that two entries are one.
        return None
    by_shape: dict[tuple, list[tuple[Array, float]]] = {}
    for balls in found:
        for indices, radius in zip(balls.indices, balls.radii):
            if radius == np.inf:
                continue
            if indices.ndim == 1:
                indices = indices[(lower[indices] != 0) | (upper[indices] != 0)]
            alone = np.isinf(lower[indices]).all() and np.isinf(upper[indices]).all()
            if not alone or taken[indices].any() or len(np.unique(indices)) < indices.size:
                return None
            taken[indices] = True
            if indices.size:
                by_shape.setdefault((balls.kind, indices.shape), []).append((indices, radius))
    lower[taken] = upper[taken] = 0
    grouped = [Balls(kind, *map(np.array, zip(*members))) for (kind, _), members in by_shape.items()]
    return SimpleSet(lower, upper, grouped, cones)


def _cone(constraint: cp.Constraint, layout: VariableLayout, mirrors: Array) -> Array | None:
    """Return the coordinates of a symmetric matrix of distinct slacks, if a constraint makes it semidefinite.

    `mirrors` has the coordinate that each one must equal by its variable's symmetry, or itself.
    """
    if not isinstance(constraint, cp.constraints.PSD) or constraint.expr.ndim != 2:
        return None
    if constraint.expr.size == 1 or (entries := _entries(constraint.expr, layout)) is None:
        return None
    indices, slopes, constants = entries
    is_distinct = (
        len(np.unique(np.minimum(indices, mirrors[indices]))) == len(indices) * (len(indices) + 1) // 2
    )
    is_plain = slopes.min() > 0 and not np.ptp(slopes) and not constants.any()
    return indices if is_plain and is_distinct and (mirrors[indices] == indices.T).all() else None


def _absorb(
    constraint: cp.Constraint, layout: VariableLayout, lower: Array, upper: Array, found: list[Balls]
) -> bool:
    """Tighten the intervals or add balls. Return whether the constraint was understood."""
    read = trees.relation(constraint)
    if read and read[1].is_affine():
        if (entries := _entries(read[1], layout)) is None:
            return False
        indices, slopes, constants = entries
        signs = (1,) if read[0] == "<=" else (1, -1)
        return all(_tighten(lower, upper, indices, sign * slopes, -sign * constants) for sign in signs)
    bound = trees.norm_bound(constraint)
    if bound is None or (bound.radius < 0).any() or (entries := _entries(bound.argument, layout)) is None:
        return False
    indices, slopes, constants = map(bound.grouped, entries)
    if bound.kind in ("abs", "inf") or not bound.radius.any():
        radius = bound.radius[:, None]
        return all(_tighten(lower, upper, indices, s * slopes, radius - s * constants) for s in (1, -1))
    if constants.any() or not slopes.all() or np.ptp(slopes):
        return False
    found.append(Balls(bound.kind, indices, bound.radius / abs(slopes.flat[0])))
    return True


def _entries(expression: cp.Expression, layout: VariableLayout) -> tuple[Array, ...] | None:
    """Write each entry of an affine expression as ``slope * s[index] + constant``, if it can be."""
    if expression.is_complex() or (selected := selection(expression, layout)) is None:
        return None
    return *selected, trees.evaluate(expression).astype(float)


def _tighten(lower: Array, upper: Array, indices: Array, slopes: Array, limits: Array) -> bool:
    """Impose ``slopes * s[indices] <= limits``. Return False if a constant entry breaks it."""
    indices, slopes, limits = np.atleast_1d(indices, slopes, limits)
    rising, falling = slopes > 0, slopes < 0
    np.minimum.at(upper, indices[rising], limits[rising] / slopes[rising])
    np.maximum.at(lower, indices[falling], limits[falling] / slopes[falling])
    return bool((limits[slopes == 0] >= 0).all())

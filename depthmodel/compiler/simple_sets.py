"""Recognise slack sets that are products of intervals and norm balls.

A set is recognised only if every constraint is understood. Anything else is left to CVXPY.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from depthmodel.compiler import trees
from depthmodel.compiler.linear_maps import selection
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variables import VariableLayout
from depthmodel.typing import Array

_BOUNDING_ATTRIBUTES = {"nonneg", "pos", "nonpos", "neg", "bounds"}  # A variable's `domain` spells these out.


@dataclass(frozen=True)
class Balls:
    """Centred balls of one kind and shape. Ball ``k`` holds the coordinates ``indices[k]``."""

    kind: str
    indices: Array
    radii: Array


@dataclass(frozen=True)
class SimpleSet:
    """Balls on some coordinates, and an interval for each of the others. Those of a ball are [0, 0]."""

    lower: Array
    upper: Array
    balls: list[Balls]

    def __str__(self) -> str:
        free = self.lower < self.upper
        bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        parts = [f"a box of {(free & bounded).sum()}"] if (free & bounded).any() else []
        parts += [f"{(~bounded).sum()} unbounded interval(s)"] if not bounded.all() else []
        parts += [f"{len(balls.radii)} ball(s) of the {balls.kind} norm" for balls in self.balls]
        return " and ".join(parts) or "a single point"


def recognise(slack: Slack) -> SimpleSet | None:
    """Return the slack set in closed form, or None if it is not simple, or is empty."""
    layout = slack.layout
    attributes = {name for v in layout.variables for name, value in v.attributes.items() if value}
    if not attributes <= _BOUNDING_ATTRIBUTES:
        return None
    constraints = [*slack.constraints, *(rule for variable in layout.variables for rule in variable.domain)]
    lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    found: list[Balls] = []
    if not all(_absorb(constraint, layout, lower, upper, found) for constraint in constraints):
        return None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        return None
    taken = np.zeros(layout.size, dtype=bool)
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
    return SimpleSet(lower, upper, grouped)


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

"""Recognise slack sets that are products of intervals and norm balls.

A set is recognised only if every constraint is understood. Anything else is left to CVXPY.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler import trees
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variables import VariableLayout
from depthmodel.inputs.arrays import Array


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
    if any(variable.is_complex() for variable in layout.variables):
        return None
    lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    found: list[Balls] = []
    if not all(_absorb(constraint, layout, lower, upper, found) for constraint in slack.constraints):
        return None
    if (lower > upper).any():
        return None
    taken = np.zeros(layout.size, dtype=bool)
    by_shape: dict[Any, list[tuple[Array, float]]] = {}
    for balls in found:
        for indices, radius in zip(balls.indices, balls.radii):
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
        return _tighten(lower, upper, indices, slopes, -constants) and (
            read[0] == "<=" or _tighten(lower, upper, indices, -slopes, constants)
        )
    bound = trees.norm_bound(constraint)
    if bound is None or (bound.radius < 0).any() or (entries := _entries(bound.argument, layout)) is None:
        return False
    if bound.kind in ("1", "2", "inf"):
        entries = tuple(
            a.reshape(1, -1)
            if bound.axis is None
            else np.moveaxis(a, bound.axis, -1).reshape(bound.radius.size, -1)
            for a in entries
        )
    elif bound.kind != "abs":
        entries = tuple(a[None] for a in entries)
    indices, slopes, constants = entries
    if bound.kind in ("abs", "inf"):
        radius = bound.radius if bound.kind == "abs" else bound.radius.reshape(-1, 1)
        return all(_tighten(lower, upper, indices, s * slopes, radius - s * constants) for s in (1, -1))
    if constants.any() or not slopes.all() or np.ptp(slopes):
        return False
    found.append(Balls(bound.kind, indices, bound.radius.ravel() / abs(slopes.flat[0])))
    return True


def _entries(expression: Any, layout: VariableLayout) -> tuple[Array, ...] | None:
    """Write each entry of an affine expression as ``slope * s[index] + constant``, if it can be."""
    if expression.is_complex():
        return None
    check = np.random.default_rng(0).uniform(1, 2, layout.size)
    points = [np.ones(layout.size), np.arange(layout.size, dtype=float), check]
    slopes, weighted, checked = trees.linear_values(expression, layout, points)
    indices = np.rint(weighted / np.where(slopes == 0, 1, slopes)).clip(0, layout.size - 1).astype(int)
    if not (np.abs(checked - slopes * check[indices]) <= 1e-15 * np.abs(slopes)).all():
        return None
    return indices, slopes, trees.evaluate(expression).astype(float)


def _tighten(lower: Array, upper: Array, indices: Array, slopes: Array, limits: Array) -> bool:
    """Impose ``slopes * s[indices] <= limits``. Return False if a constant entry breaks it."""
    indices, slopes, limits = np.atleast_1d(indices, slopes, limits)
    rising, falling = slopes > 0, slopes < 0
    np.minimum.at(upper, indices[rising], limits[rising] / slopes[rising])
    np.maximum.at(lower, indices[falling], limits[falling] / slopes[falling])
    return bool((limits[slopes == 0] >= 0).all())

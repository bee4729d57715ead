"""Restate the slack set in units in which a solver's absolute tolerances make sense."""

from typing import Any

import cvxpy as cp
import numpy as np

from depthmodel.compiler import trees
from depthmodel.compiler.slack import Slack
from depthmodel.compiler.variables import VariableLayout
from depthmodel.inputs.arrays import Array


class ScaledSet:
    """The slack set on fresh variables: the user's flat slack is ``units * flat``."""

    def __init__(self, slack: Slack, units: dict[int, float]) -> None:
        substitution = {
            v.id: (cp.Variable(v.shape, name=v.name(), complex=v.is_complex()), units[v.id])
            for v in slack.layout.variables
        }
        self.layout = VariableLayout([fresh for fresh, _ in substitution.values()])
        self.constraints = [trees.in_units(constraint, substitution) for constraint in slack.constraints]
        self.units = np.concatenate(
            [np.full(c.size, units[key]) for key, c in slack.layout.coordinates.items()]
        )
        parts = [
            part
            for v in self.layout.variables
            for part in ([cp.real(v), cp.imag(v)] if v.is_complex() else [v])
        ]
        self.flat = cp.hstack([cp.reshape(part, (part.size,), order="C") for part in parts])

    def violations(self, point: Array) -> Array:
        """Return how far a scaled point breaks each constraint."""
        for variable, value in zip(self.layout.variables, self.layout.split(point).values()):
            variable.save_value(value)
        with np.errstate(all="ignore"):
            amounts = [np.max(constraint.violation(), initial=0) for constraint in self.constraints]
        return np.nan_to_num(np.array(amounts, dtype=float), nan=np.inf)

    def equalities(self) -> tuple[Array, Array]:
        """Return ``A`` and ``b`` of the real equalities ``A @ flat == b``."""
        matrices, targets = [np.zeros((0, self.layout.size))], [np.zeros(0)]
        for kind, expression in filter(None, map(trees.relation, self.constraints)):
            if kind == "==" and expression.variables() and not expression.is_complex():
                images = trees.linear_map(expression, self.layout).forward(np.eye(self.layout.size))
                matrices.append(images.reshape(self.layout.size, -1).T)
                targets.append(-trees.evaluate(expression).ravel())
        return np.vstack(matrices), np.concatenate(targets)


def unit_ranges(slack: Slack) -> dict[int, tuple[float, float]]:
    """Return, by variable, the least and the greatest size at which it meets a constraint's constants."""
    sizes: dict[int, list[float]] = {variable.id: [] for variable in slack.layout.variables}
    for constraint in slack.constraints:
        for variable in constraint.variables():
            if size := _balancing_size(trees.sides(constraint), variable):
                sizes[variable.id].append(size)
    # A variable that meets no constant is tied to the others, or ranges over a cone.
    others = [size for own in sizes.values() for size in own] or [slack.natural_size()]
    return {key: (min(own or others), max(own or others)) for key, own in sizes.items()}


def _balancing_size(sides: list[Any], variable: cp.Variable) -> float | None:
    def values(point: Array) -> Array:
        return np.concatenate(
            [trees.evaluate(side, {variable.id: point}, finite=True).ravel() for side in sides]
        )

    shape = variable.shape
    trial = np.random.default_rng(0).uniform(0.5, 1, shape)
    if len(shape) == 2 and shape[0] == shape[1]:
        trial = (trial + trial.T) / 2
    at_zero = values(0 * trial)
    constant = np.abs(at_zero).max(initial=0)
    if not 0 < constant < np.inf:
        return None
    low, high = -700, 700
    while high - low > 1:
        middle = (low + high) // 2
        with np.errstate(all="ignore"):
            is_small = np.abs(values(trial * 2.0**middle) - at_zero).max() < constant
        low, high = (middle, high) if is_small else (low, middle)
    return 2.0**high if abs(high) < 699 else None

"""The slack step for a slack that all samples share: it moves every margin by one amount."""

from typing import NamedTuple

import numpy as np

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.inputs.arrays import Array
from depthmodel.solvers.slack.oracles import Oracle


class SlackChoice(NamedTuple):
    """A feasible slack, its uncertainty, and whether it stands in for a point at infinity."""

    point: Array
    uncertainty: Array
    unbounded: bool = False


class SharedStep:
    """Chooses the best shared slack for a direction."""

    def __init__(self, form: CanonicalForm, oracle: Oracle) -> None:
        self.form, self.oracle = form, oracle

    def costs(self, direction: Array) -> list[Array]:
        """Return the linear costs that the step minimises: one for a monotone `phi`, and else both signs."""
        cost = self.oracle.slack.costs(direction[None])[0]
        return [cost if self.form.sense == "min" else -cost] if self.form.phi.monotone else [cost, -cost]

    def extremes(self, direction: Array) -> list[tuple[Array, SlackChoice]]:
        """Return those costs, each with its best slack."""
        return [(cost, self._extreme(direction, cost)) for cost in self.costs(direction)]

    def __call__(self, direction: Array) -> SlackChoice:
        """Take one extreme point for a monotone `phi`, and else search between the two."""
        form, extremes = self.form, self.extremes(direction)
        if len(extremes) == 1:
            return extremes[0][1]
        (cost, low), (_, high) = extremes
        margins = form.influences.margins(direction[None])
        ends = np.array([[cost @ low.point], [cost @ high.point]])
        fraction = best_fractions(form, margins, ends[0], ends[1], points=257, zooms=5)[0]
        point = low.point + fraction * (high.point - low.point)
        return SlackChoice(point, self.oracle.uncertainty(point))

    def _extreme(self, direction: Array, cost: Array) -> SlackChoice:
        (point,), (ray,) = self.oracle.minimise(cost[None])
        if ray.any():
            reach = np.abs(self.form.influences.margins(direction[None])).max() + abs(cost @ point)
            amount = 2 * (reach or abs(cost @ ray))
            if not self.form.is_counting:
                amount = (amount + self.form.phi.scale) * (1e3 if self.form.phi.monotone else 1)
            point = self.oracle.far_point(cost, point, ray, amount)
        return SlackChoice(point, self.oracle.uncertainty(point), bool(ray.any()))


def best_fractions(
    form: CanonicalForm, margins: Array, low: Array, high: Array, points: int, zooms: int
) -> Array:
    """For each row of margins, find how far from `low` to `high` the best common shift lies."""
    sign, rows = 1 if form.sense == "min" else -1, np.arange(len(margins))
    width = np.where(high > low, high - low, 1.0)
    # The interval can dwarf the margins, so also try the shifts that bring some of them to zero.
    levels = np.quantile(margins, np.linspace(0, 1, points // 2), axis=1)
    grid = np.vstack([np.linspace(0 * low, 1, points), ((-levels - low) / width).clip(0, 1)])
    for _ in range(zooms + 1):
        grid.sort(axis=0)
        values = [form.phi(margins + (low + f * (high - low))[:, None]) @ form.weights for f in grid]
        at = (sign * np.array(values)).argmin(axis=0)
        best = grid[at, rows]
        ends = grid[np.maximum(at - 1, 0), rows], grid[np.minimum(at + 1, len(grid) - 1), rows]
        grid = np.vstack([np.linspace(*ends, min(points, 17)), best])
    return best

"""The slack step, and its plain kind: a slack that all samples share moves every margin by one amount."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.solvers.budget import Budget, OutOfTime
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.utilities.array_types import Array

_FAR_IN_THE_TAIL = 1e3  # Scales of a smooth `phi`, beyond which it is taken to be at its limit.
_GRID, _ZOOMS, _ZOOM_GRID = 257, 5, 17  # They place the best shift to about 1e-7 of its interval.
ROUGH_GRID = 7  # The shifts that steer a search, or that are tried once the time is up.
_GRACE_SECONDS = 0.1  # Past the time limit, a step that is under way gets these seconds to finish.
_GRACE_SHARE = 0.1  # It also gets this share of the time limit.


def seconds_to_finish(budget: Budget) -> float:
    """Return the time that a step has left, with its grace. Raise `OutOfTime` if it has none."""
    seconds = budget.remaining + _GRACE_SECONDS + _GRACE_SHARE * budget.time_limit
    if seconds <= 0:
        raise OutOfTime
    return seconds


class SlackChoice(NamedTuple):
    """A feasible slack, its uncertainty, and whether it stands in for a point at infinity."""

    point: Array
    uncertainty: Array
    unbounded: bool = False


class SlackStep(ABC):
    """Chooses the slack for a direction.

    Attributes
    ----------
    oracle : Oracle or None
        None unless all samples share the slack.
    convex : ConvexSet or None
        None if the step is in closed form.
    centre : ndarray
        A feasible point.
    features : dict
        What a proof must handle, with the words that refuse it.
    has_witness : callable
        Tells whether the solve has a witness to report, so that a step may be abandoned.
    """

    oracle: Any = None
    convex: ConvexSet | None
    centre: Array
    features: dict[str, str]

    def __init__(self, form: CanonicalForm, budget: Budget | None = None) -> None:
        assert form.slack is not None
        self.form, self.slack = form, form.slack
        self.budget = budget or Budget()
        self.has_witness: Callable[[], bool] = lambda: False

    @abstractmethod
    def __call__(self, direction: Array) -> SlackChoice:
        """Return the best slack."""

    @abstractmethod
    def uncertainty(self, point: Array) -> Array:
        """Bound the error of each entry of a point."""

    def added(self, directions: Array, margins: Array) -> tuple[Array, Array]:
        """Return what the best slack of each direction adds to its fixed margins, and the error of that."""
        pairs = [(direction, self(direction)) for direction in directions]
        added = [self.slack.margins(direction, choice.point) for direction, choice in pairs]
        errors = [self.slack.errors(direction, choice.uncertainty) for direction, choice in pairs]
        return np.reshape(added, (len(pairs), -1)), np.reshape(errors, (len(pairs), -1))


class SharedStep(SlackStep):
    """Chooses the best shared slack."""

    def __init__(
        self,
        form: CanonicalForm,
        oracle: Oracle,
        convex: ConvexSet | None = None,
        budget: Budget | None = None,
    ) -> None:
        super().__init__(form, budget)
        self.oracle, self.convex = oracle, convex
        self.centre = oracle.centre
        feature = "shared slack" if form.sense == "min" else "defending slack"
        self.features = {feature: f'it has slack="{form.sense}"'}

    def __str__(self) -> str:
        return str(self.oracle)

    def uncertainty(self, point: Array) -> Array:
        """Ask the oracle."""
        return self.oracle.uncertainty(point)

    def added(self, directions: Array, margins: Array) -> tuple[Array, Array]:
        """Take the step for all directions at once, if `phi` is monotone."""
        if not self.form.objective.monotone:
            return super().added(directions, margins)
        costs = self.slack.costs(directions)
        points, rays = self.oracle.minimise(self.form.sign * costs)
        added = np.vecdot(costs, points)
        reach = np.where(rays.any(axis=1), self._reach(margins, added, np.vecdot(costs, rays)), 0)
        errors = np.vecdot(np.abs(costs), self.uncertainty(points))
        return (added - self.form.sign * reach)[:, None], errors[:, None]

    def _reach(self, margins: Array, offset: Array, rate: Array) -> Array:
        """Return a shift along a ray that is as good as an infinite one."""
        size, objective = np.abs(margins).max(axis=-1) + np.abs(offset), self.form.objective
        reach = 2 * np.where(size > 0, size, np.abs(rate))
        if objective.ignores_scale:
            return reach
        # A statistic has no scale past which it is flat, so it can go on falling.
        has_tail = objective.monotone or (not objective.scale and self.form.sense == "min")
        return (reach + objective.scale) * (_FAR_IN_THE_TAIL if has_tail else 1)

    def costs(self, direction: Array) -> list[Array]:
        """Return the linear costs that the step minimises: one for a monotone `phi`, and else both signs."""
        cost = self.slack.costs(direction[None])[0]
        return [self.form.sign * cost] if self.form.objective.monotone else [cost, -cost]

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
        fraction = self._best_fraction(margins, ends[0], ends[1])
        point = low.point + fraction * (high.point - low.point)
        peak = form.objective.peak(margins) if form.sense == "max" else None
        if peak is not None and ends[0, 0] < peak[0] < ends[1, 0]:
            # A peak can be one point, which the rounding of a wide interval would miss.
            point += (peak[0] - cost @ point) / np.ptp(ends) * (high.point - low.point)
        return SlackChoice(point, self.oracle.uncertainty(point))

    def _best_fraction(self, margins: Array, low: Array, high: Array) -> float:
        """Search the interval of shifts, as far as the time limit and a valid value allow.

        Any shift bounds the depth under ``"min"``, so a rough one will do. Under ``"max"`` that would be
        too low, so the step is either finished or abandoned.
        """
        defends = self.form.sense == "max"
        budget = Budget() if defends and not self.has_witness() else self.budget
        try:
            return best_fractions(self.form, margins, low, high, _GRID, _ZOOMS, budget)[0]
        except OutOfTime:
            if defends:
                raise
            return best_fractions(self.form, margins, low, high, ROUGH_GRID, 1, Budget())[0]

    def _extreme(self, direction: Array, cost: Array) -> SlackChoice:
        (point,), (ray,) = self.oracle.minimise(cost[None])
        if ray.any():
            reach = self._reach(self.form.influences.margins(direction[None])[0], cost @ point, cost @ ray)
            point = self.oracle.far_point(cost, point, ray, float(reach))
        return SlackChoice(point, self.oracle.uncertainty(point), bool(ray.any()))


def best_fractions(
    form: CanonicalForm, margins: Array, low: Array, high: Array, points: int, zooms: int, budget: Budget
) -> Array:
    """For each row of margins, find how far from `low` to `high` the best common shift lies."""
    rows = np.arange(len(margins))
    width = np.where(high > low, high - low, 1.0)
    if form.sense == "max" and (peak := form.objective.peak(margins)) is not None:
        return ((peak - low) / width).clip(0, 1)
    # The interval can dwarf the margins, so also try the shifts that bring some of them to zero.
    levels = np.quantile(margins, np.linspace(0, 1, points // 2), axis=1)
    grid = np.vstack([np.linspace(0 * low, 1, points), ((-levels - low) / width).clip(0, 1)])
    for _ in range(zooms + 1):
        grid = np.unique(np.sort(grid, axis=0), axis=0)  # A repeat would close the next interval on one side.
        values = []
        for fractions in grid:
            seconds_to_finish(budget)
            values.append(form.objective.value(margins + (low + fractions * (high - low))[:, None]))
        at = (form.sign * np.array(values)).argmin(axis=0)
        best = grid[at, rows]
        ends = grid[np.maximum(at - 1, 0), rows], grid[np.minimum(at + 1, len(grid) - 1), rows]
        grid = np.vstack([np.linspace(*ends, min(points, _ZOOM_GRID)), best])
    return best

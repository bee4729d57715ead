"""The interface `SlackStep`, and the step for a slack that all samples share.

A shared slack adds the same number to every margin, and that number is linear in the slack. If `phi` never
decreases, the best slack therefore makes it as low as possible under ``slack="min"``, and as high as possible
under ``"max"``. That is one call of an `Oracle`. For any other objective the step finds both extremes, and
then searches the interval between them on a grid that it refines a few times.

If the set is unbounded in the favoured direction, no best slack exists. The step then returns a finite point
that is far out. For a count, going further would make no difference. For another objective the point only
approximates the limit. See "Slacks" in ``docs/mathematics.md``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from depthmodel.compiler.canonical_form import CanonicalForm
from depthmodel.solvers.budget import Budget, OutOfTime
from depthmodel.solvers.slack.convex_set import ConvexSet
from depthmodel.solvers.slack.oracles import CvxpyOracle, Oracle
from depthmodel.utilities.array_types import Array

# A smooth `phi` is taken to have reached its limit at this multiple of ``scale + 2 * size of the margins``.
_TAIL_FACTOR = 1e3
# The search for the best shift begins with a grid of this many evenly spaced points.
_GRID_POINTS = 257
# The grid is refined this many times, which places the best shift to about 1e-7 of its interval.
_GRID_REFINEMENTS = 5
# Each refined grid has at most this many evenly spaced points, between the neighbours of the best one so far.
_REFINED_GRID_POINTS = 17
# A grid of this many points is enough to steer a search, and is also used once the time is up.
ROUGH_GRID_POINTS = 7
# A step that is under way when the time limit passes gets this many seconds to finish.
_GRACE_SECONDS = 0.1
# On top of `_GRACE_SECONDS`, a step that is under way gets this share of the time limit.
_GRACE_SHARE = 0.1


def seconds_to_finish(budget: Budget) -> float:
    """Return the seconds that a step has left, with its grace period. Raise `OutOfTime` if there are none."""
    seconds = budget.remaining + _GRACE_SECONDS + _GRACE_SHARE * budget.time_limit
    if seconds <= 0:
        raise OutOfTime
    return seconds


class SlackChoice(NamedTuple):
    """The outcome of a slack step.

    Attributes
    ----------
    point : ndarray
        A feasible slack, as a flat vector of all its variables.
    uncertainty : ndarray
        A bound on the error of each entry.
    unbounded : bool
        Whether the point stands in for one at infinity.
    """

    point: Array
    uncertainty: Array
    unbounded: bool = False


class SlackStep(ABC):
    """Chooses the slack for a flat direction in the user's coordinates.

    Attributes
    ----------
    oracle : Oracle or None
        None unless all samples share the slack.
    convex : ConvexSet or None
        None if the step is in closed form.
    centre : ndarray
        A feasible slack.
    features : dict
        The features of this slack that a proof must handle, each with the refusal of a proof that does not.
    has_witness : callable
        Tells whether the solve already has a witness to report, so that a step may be abandoned. `Schedule`
        sets it for the length of a solve.
    """

    oracle: Any = None
    convex: ConvexSet | None = None
    centre: Array
    features: dict[str, str]

    def __init__(self, form: CanonicalForm, budget: Budget | None = None) -> None:
        assert form.slack is not None
        self.form = form
        self.slack = form.slack
        self.budget = budget or Budget()
        self.has_witness: Callable[[], bool] = lambda: False

    @abstractmethod
    def __call__(self, direction: Array) -> SlackChoice:
        """Return the best slack for one direction. A step that is a heuristic returns the best it finds."""

    @abstractmethod
    def uncertainty(self, point: Array) -> Array:
        """Bound the error of each entry of a flat slack."""

    def added_margins(self, directions: Array, margins: Array) -> tuple[Array, Array]:
        """Return what the best slack of each direction adds to its margins, and a bound on the error of that.

        `margins` are those without the slack. Both results have one row per direction. A row has one entry
        for a shared slack, and otherwise one per sample.
        """
        pairs = [(direction, self(direction)) for direction in directions]
        added = [self.slack.margins(direction, choice.point) for direction, choice in pairs]
        errors = [self.slack.errors(direction, choice.uncertainty) for direction, choice in pairs]
        return np.reshape(added, (len(pairs), -1)), np.reshape(errors, (len(pairs), -1))


class SharedStep(SlackStep):
    """Chooses the best shared slack, with the help of an oracle."""

    def __init__(self, form: CanonicalForm, oracle: Oracle, budget: Budget) -> None:
        super().__init__(form, budget)
        self.oracle = oracle
        if isinstance(oracle, CvxpyOracle):
            self.convex = oracle.convex
        self.centre = oracle.centre
        feature = "shared slack" if form.sense == "min" else "defending slack"
        self.features = {feature: f'it has slack="{form.sense}"'}

    def __str__(self) -> str:
        return str(self.oracle)

    def uncertainty(self, point: Array) -> Array:
        """Return the oracle's bound on the error of each entry."""
        return self.oracle.uncertainty(point)

    def added_margins(self, directions: Array, margins: Array) -> tuple[Array, Array]:
        """Do as `SlackStep.added_margins` does, but for all directions at once if `phi` is monotone."""
        if not self.form.objective.monotone:
            return super().added_margins(directions, margins)
        costs = self.slack.costs(directions)
        points, rays = self.oracle.minimise(self.form.sign * costs)
        added = np.vecdot(costs, points)
        far_shifts = np.where(rays.any(axis=1), self._far_shift(margins, added, np.vecdot(costs, rays)), 0)
        errors = np.vecdot(np.abs(costs), self.uncertainty(points))
        return (added - self.form.sign * far_shifts)[:, None], errors[:, None]

    def _far_shift(self, margins: Array, point_shift: Array, ray_shift: Array) -> Array:
        """Return how far a ray moves the margins, in place of moving them to infinity.

        `margins` are those without the slack. The other two arguments are what the oracle's point and its ray
        add to each margin.
        """
        objective = self.form.objective
        size = np.abs(margins).max(axis=-1) + np.abs(point_shift)
        distance = 2 * np.where(size > 0, size, np.abs(ray_shift))
        if objective.depends_only_on_signs:
            return distance  # All margins then have one sign.
        # The objective's `scale` is the size of the margins over which a smooth `phi` changes.
        # A monotone `phi` nears its limit only far out. A statistic has no scale beyond which it is flat, so
        # under "min" it can go on falling. Otherwise the best shift is taken to lie among the margins, or
        # within one scale of them.
        is_best_far_out = objective.monotone or (not objective.scale and self.form.sense == "min")
        if is_best_far_out:
            return (distance + objective.scale) * _TAIL_FACTOR
        return distance + objective.scale

    def costs(self, direction: Array) -> list[Array]:
        """Return the linear costs that the step minimises: one for a monotone `phi`, and else both signs.

        A flat slack ``s`` adds ``cost @ s`` to every margin. ``form.sign`` is 1 under ``"min"`` and -1 under
        ``"max"``, so that the step always minimises.
        """
        cost = self.slack.costs(direction[None])[0]
        if self.form.objective.monotone:
            return [self.form.sign * cost]
        return [cost, -cost]

    def extremes(self, direction: Array) -> list[tuple[Array, SlackChoice]]:
        """Return each of the `costs` of a direction, together with the slack that minimises it."""
        return [(cost, self._minimiser(direction, cost)) for cost in self.costs(direction)]

    def __call__(self, direction: Array) -> SlackChoice:
        """Return one extreme point for a monotone `phi`, and else the best point between the two extremes."""
        form = self.form
        extremes = self.extremes(direction)
        if len(extremes) == 1:
            return extremes[0][1]
        (cost, low), (_, high) = extremes
        margins = form.influences.margins(direction[None])
        ends = np.array([[cost @ low.point], [cost @ high.point]])
        fraction = self._best_fraction(margins, ends[0], ends[1])
        point = low.point + fraction * (high.point - low.point)
        if form.sense == "max":
            # Some objectives know the shift that maximises them. For projection depth it is minus the median.
            peak = form.objective.peak(margins)
            if peak is not None and ends[0, 0] < peak[0] < ends[1, 0]:
                # The maximum can be at one exact shift, which the rounding in a wide interval would miss.
                point += (peak[0] - cost @ point) / np.ptp(ends) * (high.point - low.point)
        return SlackChoice(point, self.oracle.uncertainty(point))

    def _best_fraction(self, margins: Array, low: Array, high: Array) -> float:
        """Return how far from `low` to `high` the best shift of one row of margins lies.

        Under ``"min"`` any shift gives an upper bound on the depth, so a rough one will do once the time is
        up. Under ``"max"`` a rough one would give too low a depth. The step is then abandoned if the solve
        has a witness, and otherwise finished in spite of the time limit.
        """
        defends = self.form.sense == "max"
        budget = self.budget
        if defends and not self.has_witness():
            budget = Budget()
        form = self.form
        try:
            return best_shift_fractions(form, margins, low, high, _GRID_POINTS, _GRID_REFINEMENTS, budget)[0]
        except OutOfTime:
            if defends:
                raise
            return best_shift_fractions(form, margins, low, high, ROUGH_GRID_POINTS, 1, Budget())[0]

    def _minimiser(self, direction: Array, cost: Array) -> SlackChoice:
        """Return the slack that minimises a cost, or a far one if the cost is unbounded."""
        (point,), (ray,) = self.oracle.minimise(cost[None])
        if ray.any():
            margins = self.form.influences.margins(direction[None])[0]
            amount = self._far_shift(margins, cost @ point, cost @ ray)
            point = self.oracle.far_point(cost, point, ray, float(amount))
        return SlackChoice(point, self.oracle.uncertainty(point), bool(ray.any()))


def best_shift_fractions(
    form: CanonicalForm,
    margins: Array,
    low: Array,
    high: Array,
    points: int,
    refinements: int,
    budget: Budget,
) -> Array:
    """For each row of margins, find the best number to add to all of them, by a grid search.

    Parameters
    ----------
    form : CanonicalForm
        Its objective is minimised under ``"min"``, and maximised under ``"max"``.
    margins : ndarray of shape (k, n)
    low, high : ndarray of shape (k,)
        The least and the greatest number that the slack can add.
    points : int
        The number of evenly spaced points in the first grid.
    refinements : int
        How often the grid is narrowed to the neighbours of its best point.
    budget : Budget
        `OutOfTime` is raised once its time limit and the grace period have passed.

    Returns
    -------
    ndarray of shape (k,)
        Fractions in [0, 1]. The best number is ``low + fraction * (high - low)``.
    """
    rows = np.arange(len(margins))
    width = np.where(high > low, high - low, 1.0)
    if form.sense == "max":
        peak = form.objective.peak(margins)
        if peak is not None:
            return ((peak - low) / width).clip(0, 1)

    # The interval can dwarf the margins, so the grid also has the shifts that bring some quantiles to zero.
    quantiles = np.quantile(margins, np.linspace(0, 1, points // 2), axis=1)
    grid = np.vstack([np.linspace(0 * low, 1, points), ((-quantiles - low) / width).clip(0, 1)])
    for _ in range(refinements + 1):
        # A repeated point would be its own neighbour, and would cut off one side of the next grid.
        grid = np.unique(np.sort(grid, axis=0), axis=0)
        values = []
        for fractions in grid:
            seconds_to_finish(budget)
            values.append(form.objective.value(margins + (low + fractions * (high - low))[:, None]))
        best_index = (form.sign * np.array(values)).argmin(axis=0)
        best = grid[best_index, rows]
        below = grid[np.maximum(best_index - 1, 0), rows]
        above = grid[np.minimum(best_index + 1, len(grid) - 1), rows]
        grid = np.vstack([np.linspace(below, above, min(points, _REFINED_GRID_POINTS)), best])
    return best

"""Anneal some directions for one problem, or for each problem of a stack, in turn with the slack step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.search.heavy_ball import GradientField, HeavyBall
from depthmodel.solvers.search.pymanopt_optimizers import run_stock
from depthmodel.solvers.search.surrogates import Surrogate
from depthmodel.solvers.slack.oracles import CvxpyOracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


@dataclass(frozen=True)
class Effort:
    """How much a search does. A temperature is an angle in whitened coordinates.

    Attributes
    ----------
    starts : int
        The directions that move at once for each problem.
    stages, steps : int
        Each cooling has so many stages of so many steps. The directions are scored after each stage.
    step_size : float
        The length of a step, in temperatures.
    momentum : float
        The share of the last step that the next one keeps.
    coldest : float
        The last temperature, for 50 samples per dimension.
    heats : tuple of float
        The first temperature of each cooling.
    slack_work : float
        The nominal seconds for CVXPY's slack steps.
    max_start_factor : float
        A problem with few samples gets more starts, up to this multiple of `starts`.
    """

    starts: int
    stages: int
    steps: int
    step_size: float
    momentum: float
    coldest: float
    heats: tuple[float, ...]
    slack_work: float = 0.0
    max_start_factor: float = 3.0


HOTTEST = 0.6  # A cooling from this temperature starts afresh, and any other around the best so far.
EFFORTS = {
    "fast": Effort(8, 2, 9, 0.7, 0.3, 0.004, (HOTTEST,), 0.15),
    "normal": Effort(18, 6, 8, 0.4, 0.7, 0.002, (HOTTEST, 0.3, 0.15, 0.07), 0.6),
    "thorough": Effort(48, 12, 10, 0.35, 0.8, 0.002, (HOTTEST, *3 * (0.4, 0.25, 0.15, 0.07)), 4.0),
}
# In a batch the problems fill the matrix products, so each has few starts and more steps.
BATCH_EFFORTS = {
    "fast": Effort(1, 12, 4, 0.6, 0.6, 0.006, (HOTTEST,), max_start_factor=6),
    "normal": Effort(2, 12, 4, 0.6, 0.6, 0.006, (HOTTEST, 0.3, 0.1), max_start_factor=6),
    "thorough": Effort(6, 16, 4, 0.6, 0.6, 0.006, (HOTTEST, 0.4, 0.25, 0.15, 0.07), max_start_factor=6),
}

_SAMPLES_PER_AXIS = 50  # With more samples than this, the cells are narrower and a cooling ends colder.
_WARMEST_END = 0.02  # No cooling ends above this temperature.
_SMOOTH_END = 1e-3  # The last temperature for a smooth objective, which has no cells.
_OFFSET = 0.7  # The surrogate's first offset, in temperatures, for 50 samples per dimension.
_CROWDING = 0.13  # With fewer samples more margins end near zero, so the offset grows by this power.
_LARGEST_OFFSET = 1.2  # Beyond this the surrogate ignores samples that still count.
_FADING = 4  # The offset falls to 0 by this power of the cooling's progress.
_ELITE = 4  # So many of the best directions are kept.
_LEAN = 1.6  # The most that a fresh start leans away from the mean influence, beside a random unit vector.
_FEW_SAMPLES = 700  # With fewer samples, further starts cost little.
_MANY_ENTRIES = 2e6  # With more entries in the influences, fewer starts find the same basin.
_FEWEST_STARTS = 0.25  # Those are at least this share of the usual number.
_MIN_SLACK_SOLVES = 6  # Each search calls CVXPY at least this often.
_STOCK_EVALUATIONS = 10  # One of pymanopt's optimizers gets so many evaluations for each of our steps.


def sized(effort: Effort, samples: int, size: int) -> Effort:
    """Return an effort with more starts for a small problem, and with less of everything for a large one."""
    more = min(max(_FEW_SAMPLES / samples, 1), effort.max_start_factor)
    share = min(_MANY_ENTRIES / (samples * size), 1)
    starts = max(round(effort.starts * more * max(share, _FEWEST_STARTS)), 1)
    return replace(effort, starts=starts, heats=effort.heats[:2] if share < _FEWEST_STARTS else effort.heats)


class Annealer:
    """Descends a surrogate while its temperature falls.

    All problems of a stack get the same random numbers, so what is found for one does not depend on the rest.

    Attributes
    ----------
    elite : ndarray
        Each problem's best directions so far, the best first, in the shape ``(..., k, size)``.
    scores : ndarray
        Their values.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        effort: Effort,
        rng: np.random.Generator,
        budget: Budget,
        optimizer: Optimizer | None = None,
    ) -> None:
        self.surrogate = surrogate
        self.effort = effort
        self.rng = rng
        self.budget = budget
        self.optimizer = optimizer
        coordinates = surrogate.coordinates
        self._shape = (*coordinates.problems, effort.starts, coordinates.size)
        self.elite: Array = np.zeros((*coordinates.problems, 0, coordinates.size), dtype=surrogate.dtype)
        self.scores = np.zeros(self.elite.shape[:-1])
        scarcity = _SAMPLES_PER_AXIS * coordinates.dimension / surrogate.objective.weights.shape[-1]
        self._offset = min(_OFFSET * scarcity**_CROWDING, _LARGEST_OFFSET)
        self._coldest = _SMOOTH_END
        if surrogate.objective.ignores_scale:
            self._coldest = min(effort.coldest * scarcity**0.5, _WARMEST_END)
        self._solves_per_stage = 0.0
        self._solves_due = 0.0
        if surrogate.slack and isinstance(oracle := surrogate.slack.oracle, CvxpyOracle):
            solves = max(effort.slack_work / oracle.solve_work, _MIN_SLACK_SOLVES)
            self._solves_per_stage = solves / (effort.stages * len(effort.heats))

    def run(self) -> None:
        """Cool from each of the effort's temperatures in turn, until no lower value is possible."""
        for heat in self.effort.heats:
            if heat < HOTTEST and self.scores.size:
                starts = self._starts_around_the_best(heat)
            else:
                starts = self._fresh_starts()
            if self._is_done:
                return
            self._cool(self.surrogate.admit(starts), heat)

    def consider(self, directions: Array) -> None:
        """Make some directions admissible, and keep those that are among the best."""
        self._keep(self.surrogate.admit(directions))

    def _cool(self, directions: Array, hottest: float) -> None:
        effort, surrogate = self.effort, self.surrogate
        field = GradientField(surrogate.directions.manifold(effort.starts), surrogate.riemannian_gradient)
        heavy_ball = HeavyBall(effort.momentum)
        for stage in range(effort.stages):
            self._solve_slack(directions)
            step_sizes = self._step_sizes(stage, hottest)
            point = directions.reshape(-1, self._shape[-1]).T
            if self.optimizer is None:
                point = heavy_ball.run(field, initial_point=point, step_sizes=step_sizes).point
                directions = point.T.reshape(self._shape)
            else:
                next(step_sizes)  # This sets the temperature for the whole stage.
                problem = surrogate.problem(effort.starts)
                point = run_stock(
                    self.optimizer, problem, point, _STOCK_EVALUATIONS * effort.steps, self.budget
                )
                directions = surrogate.admit(point.T)
            self._keep(directions)
            self.budget.check()
            if self._is_done:
                return

    def _step_sizes(self, stage: int, hottest: float) -> Iterator[float]:
        """Cool the surrogate for each step of a stage and yield that step's size, while there is time."""
        effort = self.effort
        coldest = min(self._coldest, hottest / 4)
        for step in range(stage * effort.steps, (stage + 1) * effort.steps):
            progress = step / (effort.stages * effort.steps - 1)
            self.surrogate.temperature = hottest * (coldest / hottest) ** progress
            self.surrogate.offset = self._offset * (1 - progress**_FADING)
            yield effort.step_size * self.surrogate.temperature
            if self.budget.remaining < 0:
                return

    @property
    def _is_done(self) -> bool:
        slack = self.surrogate.slack
        if not self.scores.size or (slack and self._solves_per_stage and self.surrogate.sign == -1):
            return False  # A pool of slack points understates a defending slack, so a zero may not be one.
        floor = self.surrogate.objective.floor
        if self.surrogate.coordinates.problems:
            floor = min(floor, 0)  # That of a stack is the sum of its problems' own.
        return bool((self.scores[..., 0] <= floor).all())

    def _random(self) -> Array:
        return unit_rows(self.surrogate.directions.sample(self.effort.starts, self.rng))

    def _fresh_starts(self) -> Array:
        """Return random directions, of which the first leans most away from the mean influence."""
        guess = self.surrogate.first_guess()
        if guess is None:
            return np.broadcast_to(self._random(), self._shape)
        self.consider(guess + 1e-3 * self._random()[:1])
        leans = _LEAN * (1 - np.arange(self.effort.starts) / self.effort.starts)
        leans[0] = 1000
        return self._random() + leans[:, None] * guess

    def _starts_around_the_best(self, heat: float) -> Array:
        """Return directions from near the best to far from it. Half are fresh, to find other basins."""
        count = self.effort.starts
        parents = self.elite[..., np.arange(count) % self.elite.shape[-2], :]
        distances = heat / 2 * (2 / heat) ** (np.arange(count) / count)
        is_near = np.arange(count) < (count + 1) // 2
        return parents * is_near[:, None] + distances[:, None] * self._random()

    def _solve_slack(self, directions: Array) -> None:
        """Let CVXPY add the extreme points of some directions to the pool that all of them draw on."""
        self._solves_due += self._solves_per_stage
        slack = self.surrogate.slack
        if slack is None or self._solves_due < 1:
            return
        chosen = np.vstack([self.elite[:1], directions])[: int(self._solves_due)]
        self._solves_due -= len(chosen)
        costs = slack.costs(self.surrogate.sign * chosen)
        if not self.surrogate.objective.monotone:
            costs = np.vstack([costs, -costs])
        slack.oracle.explore(costs)
        if len(self.elite):
            self.scores = self.surrogate.score(self.elite)

    def _keep(self, directions: Array) -> None:
        scores = np.concatenate([self.surrogate.score(directions), self.scores], axis=-1)
        directions = np.concatenate([directions, self.elite], axis=-2)
        order = scores.argsort(axis=-1, kind="stable")[..., :_ELITE]
        best = (*np.indices(order.shape, sparse=True)[:-1], order)
        self.elite = directions[best]
        self.scores = scores[best]

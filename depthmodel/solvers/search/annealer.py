"""`Annealer`: descend a surrogate from many starts at once, while its temperature falls.

A run consists of one or more *coolings*. In a cooling the temperature falls geometrically from step to step,
and all starts move by the heavy-ball method. A step's length is proportional to the temperature. The steps
are grouped into *stages*. After each stage the directions are scored by the objective itself, and the best
few are remembered. The first cooling starts from random directions. Later ones begin at a lower temperature,
and half of their starts are perturbations of the best directions so far.

The surrogate of a count also has a *leeway*. It centres each sample's smoothed step a little above zero, so
that a margin just below zero costs little. The leeway falls to 0 during each cooling. A surrogate may supply
a *first guess*, such as the direction opposite to the mean influence, towards which the random starts lean.

If CVXPY takes the slack step, that is too slow to do for every start at every step. The surrogate then picks
each slack from the pool of points that CVXPY has returned, and a few solves before a stage add to that pool.

The same code serves one problem (`annealing.anneal`) and a stack of problems of one shape (`joint_search`).
The schedule is this package's own. ``tests/benchmarks/ablation.py`` measures what its heuristics gain.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from depthmodel.solvers.budget import Budget
from depthmodel.solvers.search.heavy_ball import GradientField, HeavyBall
from depthmodel.solvers.search.pymanopt_optimizers import run_pymanopt_optimizer
from depthmodel.solvers.search.surrogates import Surrogate
from depthmodel.solvers.slack.oracles import CvxpyOracle
from depthmodel.utilities.array_types import Array
from depthmodel.utilities.linear_algebra import unit_rows


@dataclass(frozen=True)
class Effort:
    """The size and the schedule of one annealing run.

    A temperature can be read as an angle in whitened coordinates.

    Attributes
    ----------
    starts : int
        The number of directions that move at once for each problem.
    stages : int
        The number of stages in each cooling. The directions are scored after each stage.
    steps : int
        The number of steps in each stage.
    step_size : float
        The length of a gradient step, as a multiple of the temperature.
    momentum : float
        The share of the previous step that is added to the next.
    final_temperature : float
        The temperature at which a cooling ends, for a count with 50 samples per dimension.
    initial_temperatures : tuple of float
        The temperature at which each cooling begins. There is one cooling for each entry.
    slack_work : float
        The nominal seconds that CVXPY may spend on slack steps.
    max_start_factor : float
        A problem with few samples gets more starts, up to this multiple of `starts`.
    """

    starts: int
    stages: int
    steps: int
    step_size: float
    momentum: float
    final_temperature: float
    initial_temperatures: tuple[float, ...]
    slack_work: float = 0.0
    max_start_factor: float = 3.0


# A cooling from this temperature has random starts. One from a lower temperature restarts around the best
# directions so far.
MAX_TEMPERATURE = 0.6

# The runs for a single problem, by the user's ``effort=``.
EFFORTS = {
    "fast": Effort(
        starts=8,
        stages=2,
        steps=9,
        step_size=0.7,
        momentum=0.3,
        final_temperature=0.004,
        initial_temperatures=(MAX_TEMPERATURE,),
        slack_work=0.15,
    ),
    "normal": Effort(
        starts=18,
        stages=6,
        steps=8,
        step_size=0.4,
        momentum=0.7,
        final_temperature=0.002,
        initial_temperatures=(MAX_TEMPERATURE, 0.3, 0.15, 0.07),
        slack_work=0.6,
    ),
    "thorough": Effort(
        starts=48,
        stages=12,
        steps=10,
        step_size=0.35,
        momentum=0.8,
        final_temperature=0.002,
        initial_temperatures=(MAX_TEMPERATURE, *3 * (0.4, 0.25, 0.15, 0.07)),
        slack_work=4.0,
    ),
}

# In a stack, the many problems already make the matrix products large enough to be efficient. So each problem
# gets few starts, and more steps.
_FAST_BATCH_EFFORT = Effort(
    starts=1,
    stages=12,
    steps=4,
    step_size=0.6,
    momentum=0.6,
    final_temperature=0.006,
    initial_temperatures=(MAX_TEMPERATURE,),
    max_start_factor=6,
)
# The runs for a stack of problems, by the user's ``effort=``.
BATCH_EFFORTS = {
    "fast": _FAST_BATCH_EFFORT,
    "normal": replace(_FAST_BATCH_EFFORT, starts=2, initial_temperatures=(MAX_TEMPERATURE, 0.3, 0.1)),
    "thorough": replace(
        _FAST_BATCH_EFFORT, starts=6, stages=16, initial_temperatures=(MAX_TEMPERATURE, 0.4, 0.25, 0.15, 0.07)
    ),
}

# The final temperature and the leeway are stated for this many samples per dimension. With more samples the
# cells are narrower, so a cooling ends at a lower temperature.
_REFERENCE_SAMPLES_PER_DIMENSION = 50
# However few the samples are, no cooling of a count ends above this temperature.
_MAX_FINAL_TEMPERATURE = 0.02
# An objective other than a count has no cells to resolve, so its coolings all end at this temperature.
_SMOOTH_FINAL_TEMPERATURE = 1e-3
# However low a cooling begins, its temperature falls by at least this factor.
_MIN_COOLING_RATIO = 4

# A cooling begins with this leeway, in multiples of the temperature. `CountSurrogate` explains the leeway.
_INITIAL_LEEWAY = 0.7
# With fewer samples per dimension a larger share of the margins ends near zero. So the leeway grows with this
# power of the number of dimensions per sample.
_LEEWAY_GROWTH_EXPONENT = 0.13
# With a leeway of more temperatures than this, the surrogate would ignore samples that still count.
_MAX_LEEWAY = 1.2
# The leeway is multiplied by ``1 - progress**exponent``, so it lasts for most of a cooling and ends at 0.
_LEEWAY_DECAY_EXPONENT = 4

# The annealer remembers this many of the best directions of each problem, around which it restarts.
_BEST_DIRECTIONS = 4
# A random start is a random unit vector plus a multiple of the first guess. The multiples fall from about
# this value towards 0, so that some starts follow the guess and others ignore it.
_MAX_GUESS_WEIGHT = 1.6
# The first start adds this multiple of the guess, so that it is almost the guess itself.
_FIRST_GUESS_WEIGHT = 1000
# The first guess is scored after a random step of this length, which gives even a zero guess a direction.
_GUESS_PERTURBATION = 1e-3

# A problem with fewer samples than this gets more starts, since they cost little there.
_FEW_SAMPLES = 700
# A problem whose influences have more entries than this gets fewer starts, in inverse proportion to its size.
_MANY_ENTRIES = 2e6
# However large a problem is, it keeps this share of the starts. One whose size calls for a smaller share gets
# at most two coolings instead.
_MIN_START_SHARE = 0.25
# Each run plans at least this many slack solves by CVXPY, however costly they are.
_MIN_SLACK_SOLVES = 6
# An optimizer from pymanopt may evaluate the cost or a derivative this often for each step that it replaces.
_OPTIMIZER_EVALUATIONS_PER_STEP = 10


def effort_for_size(effort: Effort, samples: int, size: int) -> Effort:
    """Adapt an effort to a problem with so many samples, and with `size` coordinates.

    A small problem gets more starts. A large one gets fewer, and a very large one fewer coolings too.
    """
    small_problem_factor = min(max(_FEW_SAMPLES / samples, 1), effort.max_start_factor)
    large_problem_share = min(_MANY_ENTRIES / (samples * size), 1)
    starts = round(effort.starts * small_problem_factor * max(large_problem_share, _MIN_START_SHARE))
    temperatures = effort.initial_temperatures
    if large_problem_share < _MIN_START_SHARE:
        temperatures = temperatures[:2]
    return replace(effort, starts=max(starts, 1), initial_temperatures=temperatures)


class Annealer:
    """Descends a surrogate while its temperature falls, and remembers the best directions that it meets.

    For a stack of problems, every array has a leading axis that numbers the problems. All of them get the
    same random numbers, so what is found for one does not depend on the rest.

    Parameters
    ----------
    surrogate : Surrogate
        The function to descend. The annealer sets its `temperature` and its `leeway`.
    effort : Effort
    rng : numpy.random.Generator
        The source of the starts.
    budget : Budget
        The time limit. Once it has passed, `run` raises `OutOfTime`, and the attributes below stay valid.
    optimizer : pymanopt optimizer, optional
        Takes the place of the heavy-ball method, for a single problem. The temperature then falls only
        between the stages.

    Attributes
    ----------
    best_directions : ndarray of shape (..., k, size)
        The best directions so far in the surrogate's coordinates, the best first.
    scores : ndarray of shape (..., k)
        The objective's value at each of them, as `Surrogate.score` computes it.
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
        self.best_directions: Array = np.zeros((*coordinates.problems, 0, coordinates.size), surrogate.dtype)
        self.scores = np.zeros(self.best_directions.shape[:-1])

        # The scarcity is 1 at the reference number of samples per dimension, and larger with fewer samples.
        samples = surrogate.objective.weights.shape[-1]
        scarcity = _REFERENCE_SAMPLES_PER_DIMENSION * coordinates.dimension / samples
        self._initial_leeway = min(_INITIAL_LEEWAY * scarcity**_LEEWAY_GROWTH_EXPONENT, _MAX_LEEWAY)
        if surrogate.objective.depends_only_on_signs:
            self._final_temperature = min(effort.final_temperature * scarcity**0.5, _MAX_FINAL_TEMPERATURE)
        else:
            self._final_temperature = _SMOOTH_FINAL_TEMPERATURE

        # CVXPY's solves are spread evenly over the stages. Fractions of a solve add up until one is due.
        self._solves_per_stage = 0.0
        self._solves_due = 0.0
        if surrogate.slack and isinstance(surrogate.slack.oracle, CvxpyOracle):
            solves = max(effort.slack_work / surrogate.slack.oracle.solve_work, _MIN_SLACK_SOLVES)
            self._solves_per_stage = solves / (effort.stages * len(effort.initial_temperatures))

    def run(self) -> None:
        """Run each of the effort's coolings in turn, and stop early if no lower score is possible."""
        for temperature in self.effort.initial_temperatures:
            if temperature < MAX_TEMPERATURE and self.scores.size:
                starts = self._starts_around_the_best(temperature)
            else:
                starts = self._random_starts()
            if self._is_done:
                return
            self._cool(self.surrogate.admit(starts), temperature)

    def consider(self, directions: Array) -> None:
        """Make some directions admissible, score them, and remember any that are among the best."""
        self._update_best(self.surrogate.admit(directions))

    def _cool(self, directions: Array, initial_temperature: float) -> None:
        """Run one cooling from some admissible starts."""
        effort = self.effort
        surrogate = self.surrogate
        field = GradientField(surrogate.directions.manifold(effort.starts), surrogate.riemannian_gradient)
        heavy_ball = HeavyBall(effort.momentum)
        for stage in range(effort.stages):
            self._extend_slack_pool(directions)
            step_sizes = self._step_sizes(stage, initial_temperature)
            point = directions.reshape(-1, self._shape[-1]).T  # pymanopt wants one start per column.
            if self.optimizer is None:
                point = heavy_ball.run(field, initial_point=point, step_sizes=step_sizes).point
                directions = point.T.reshape(self._shape)
                if surrogate.directions.projects_roughly:
                    directions = surrogate.admit(directions)
            else:
                next(step_sizes)  # This sets the temperature for the whole stage.
                problem = surrogate.problem(effort.starts)
                evaluations = _OPTIMIZER_EVALUATIONS_PER_STEP * effort.steps
                point = run_pymanopt_optimizer(self.optimizer, problem, point, evaluations, self.budget)
                directions = surrogate.admit(point.T)
            self._update_best(directions)
            self.budget.check()
            if self._is_done:
                return

    def _step_sizes(self, stage: int, initial_temperature: float) -> Iterator[float]:
        """Yield the size of each step of a stage, as long as there is time.

        Just before it yields a size, it sets the surrogate's temperature and leeway for that step.
        """
        effort = self.effort
        final_temperature = min(self._final_temperature, initial_temperature / _MIN_COOLING_RATIO)
        ratio = final_temperature / initial_temperature
        for step in range(stage * effort.steps, (stage + 1) * effort.steps):
            progress = step / (effort.stages * effort.steps - 1)
            self.surrogate.temperature = initial_temperature * ratio**progress
            self.surrogate.leeway = self._initial_leeway * (1 - progress**_LEEWAY_DECAY_EXPONENT)
            yield effort.step_size * self.surrogate.temperature
            if self.budget.remaining < 0:
                return

    @property
    def _is_done(self) -> bool:
        """Whether every problem has reached the least value that its objective can take."""
        if not self.scores.size:
            return False
        if self._solves_per_stage and self.surrogate.sign == -1:
            # The pool may lack the point that defends best, so a score of zero may be below the true count.
            return False
        floor = self.surrogate.objective.floor
        if self.surrogate.coordinates.problems:
            # The floor of a stack is the sum over its problems, so a positive one is too high for each.
            floor = min(floor, 0)
        return bool((self.scores[..., 0] <= floor).all())

    def _random_directions(self) -> Array:
        """Draw one random unit row per start."""
        return unit_rows(self.surrogate.directions.sample(self.effort.starts, self.rng))

    def _random_starts(self) -> Array:
        """Return random starts. If the surrogate has a first guess, they are drawn ever less towards it."""
        guess = self.surrogate.first_guess()
        if guess is None:
            return np.broadcast_to(self._random_directions(), self._shape)
        self.consider(guess + _GUESS_PERTURBATION * self._random_directions()[:1])
        guess_weights = _MAX_GUESS_WEIGHT * (1 - np.arange(self.effort.starts) / self.effort.starts)
        guess_weights[0] = _FIRST_GUESS_WEIGHT
        return self._random_directions() + guess_weights[:, None] * guess

    def _starts_around_the_best(self, temperature: float) -> Array:
        """Return starts of which the first half are ever larger perturbations of the best directions.

        The other half are random, so that they can find other basins.
        """
        count = self.effort.starts
        centres = self.best_directions[..., np.arange(count) % self.best_directions.shape[-2], :]
        # The distances grow geometrically from half the temperature towards 1.
        distances = temperature / 2 * (2 / temperature) ** (np.arange(count) / count)
        is_perturbation = np.arange(count) < (count + 1) // 2
        return centres * is_perturbation[:, None] + distances[:, None] * self._random_directions()

    def _extend_slack_pool(self, directions: Array) -> None:
        """Spend the solves that are due on the slack steps of the best direction and of the first starts.

        The oracle adds the answers to its pool, from which all starts take their slacks.
        """
        self._solves_due += self._solves_per_stage
        slack = self.surrogate.slack
        if slack is None or self._solves_due < 1:
            return
        chosen = np.vstack([self.best_directions[:1], directions])[: int(self._solves_due)]
        self._solves_due -= len(chosen)
        # The sign is -1 for a defending slack, which maximises what it adds to the margins.
        costs = slack.costs(self.surrogate.sign * chosen)
        if not self.surrogate.objective.monotone:
            # The best shift can then lie anywhere between the two extremes, so both are needed.
            costs = np.vstack([costs, -costs])
        slack.oracle.explore(costs)
        if len(self.best_directions):
            # The old scores came from a smaller pool.
            self.scores = self.surrogate.score(self.best_directions)

    def _update_best(self, directions: Array) -> None:
        """Score admissible directions, and merge them into the best so far. On a tie the new one wins."""
        scores = np.concatenate([self.surrogate.score(directions), self.scores], axis=-1)
        directions = np.concatenate([directions, self.best_directions], axis=-2)
        order = scores.argsort(axis=-1, kind="stable")[..., :_BEST_DIRECTIONS]
        problem_indices = np.indices(order.shape, sparse=True)[:-1]
        best = (*problem_indices, order)
        self.best_directions = directions[best]
        self.scores = scores[best]

"""Anneal a population of directions, alternating with the slack step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers import ConjugateGradient

from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import unit_rows
from depthmodel.solvers.frames import DenseFrame
from depthmodel.solvers.meter import Meter
from depthmodel.solvers.search.landscapes import CountLandscape, Landscape, SmoothLandscape
from depthmodel.solvers.search.polish import along_circles, with_one_fewer
from depthmodel.solvers.search.spheres import Momentum
from depthmodel.solvers.search.stock import run_stock
from depthmodel.solvers.slack.oracles import CvxpyOracle


@dataclass(frozen=True)
class Effort:
    """How much a search does.

    Attributes
    ----------
    starts, stages, steps : int
        Directions per round, temperatures per round, and optimizer steps per temperature.
    stride, momentum : float
        The length of a step, in temperatures, and the share of the last step that it keeps.
    coldest : float
        The last temperature for 50 samples per dimension.
    reheats : tuple of float
        The first temperature of each round after the first.
    polishes : int
        Rounds of exact searches along great circles.
    solve_budget, proof_budget : float
        Nominal seconds for CVXPY's slack steps, and for the proof that ``method="auto"`` tries.
    """

    starts: int
    stages: int
    steps: int
    stride: float
    momentum: float
    coldest: float
    reheats: tuple[float, ...]
    polishes: int
    solve_budget: float
    proof_budget: float


EFFORTS = {
    "fast": Effort(10, 5, 5, 0.6, 0.55, 0.004, (), 0, 0.15, 0.1),
    "normal": Effort(18, 8, 6, 0.4, 0.75, 0.002, (0.3, 0.15, 0.07), 4, 0.6, 1.0),
    "thorough": Effort(48, 12, 10, 0.35, 0.8, 0.002, 3 * (0.4, 0.25, 0.15, 0.07), 20, 4.0, 10.0),
}
_HOTTEST = 0.6
_OFFSET = 0.9
_ELITE = 4


class Annealer:
    """Searches one landscape. `elite` always holds the best directions so far, the best first."""

    def __init__(
        self,
        landscape: Landscape,
        effort: Effort,
        rng: np.random.Generator,
        meter: Meter,
        optimizer: Any = None,
    ) -> None:
        self.landscape, self.effort, self.rng, self.meter, self.optimizer = (
            landscape,
            effort,
            rng,
            meter,
            optimizer,
        )
        frame, count = landscape.frame, len(landscape.weights)
        self.elite, self.scores = np.zeros((0, frame.size), dtype=landscape.dtype), np.zeros(0)
        is_smooth = isinstance(landscape, SmoothLandscape)
        self._coldest = 1e-3 if is_smooth else effort.coldest * (50 * frame.dimension / count) ** 0.55
        self._floor = landscape.form.phi.infimum * landscape.form.total
        # On small problems more starts cost nothing, and on large ones they find the same basin.
        entries = count * frame.size
        factor = np.clip(700 / count, 1, 3) * max(min(2e6 / entries, 2 if landscape.slack else 1), 0.25)
        self._starts = max(int(effort.starts * factor), 2)
        # In more dimensions a direction takes more steps to settle.
        stretch = min(frame.size / 25, 2) if effort.reheats and entries < 2e6 else 1
        self._steps = round(effort.steps * max(stretch, 1))
        self._reheats = effort.reheats[: 1 if entries > 10**7 else None]
        oracle = landscape.slack.oracle if landscape.slack else None
        self._solves_per_stage = 0.0
        if isinstance(oracle, CvxpyOracle):
            stages = effort.stages * (1 + len(self._reheats))
            self._solves_per_stage = max(effort.solve_budget / oracle.solve_work, 6) / stages
        self._solves_due = 0.0

    def run(self, warm: Array | None = None) -> None:
        """Anneal from random starts, then reheat around the best, then polish."""
        if warm is not None:
            self._keep(self.landscape.admit(warm))
        self.cool(self._random(self._starts), _HOTTEST)
        for temperature in self._reheats:
            if self._is_done:
                return
            self.cool(self._around_elite(temperature), temperature)
        self._polish()

    def cool(self, directions: Array, hottest: float) -> None:
        """Lower the temperature in stages, after each of which the best fifth replace the worst."""
        directions = self.landscape.admit(directions)
        coldest = float(min(self._coldest, hottest / 4, 0.02))
        for stage in range(self.effort.stages):
            progress = stage / (self.effort.stages - 1)
            temperature = hottest * (coldest / hottest) ** progress
            self.landscape.offset = _OFFSET * (1 - progress**5)
            self._solve_slack(directions)
            directions = self._step(directions, temperature)
            order = self._keep(directions)
            self.meter.check()
            if self._is_done:
                return
            directions, fifth = directions[order], len(order) // 5
            if fifth:
                jitter = unit_rows(self._random(fifth)) * temperature
                directions[-fifth:] = self.landscape.admit(directions[:fifth] + jitter)

    @property
    def _is_done(self) -> bool:
        # A pool of slack points understates a defending slack, so there a zero may not be one.
        trusted = self.landscape.sign == 1 or not self._solves_per_stage
        return trusted and self.scores[0] <= self._floor

    def _random(self, count: int) -> Array:
        frame = self.landscape.frame
        directions = self.rng.normal(size=(count, frame.size))
        # A projection's frame has coordinates that lift to nothing, and they must not take up norm.
        return directions if frame.size == frame.dimension else frame.lower(frame.lift(directions))

    def _around_elite(self, temperature: float) -> Array:
        count = self._starts
        parents = self.elite[np.arange(count) % min(len(self.elite), 3)]
        distances = np.geomspace(0.5 * temperature, 1.0, count)
        distances[count // 2 :] = 100  # Half start afresh, in case the best lie in the wrong basin.
        return parents + distances[:, None] * unit_rows(self._random(count))

    def _step(self, directions: Array, temperature: float) -> Array:
        self.landscape.temperature = temperature
        problem = self.landscape.problem(len(directions), with_hessian=self.optimizer is not None)
        if self.optimizer is None:
            return (
                Momentum(self.effort.stride * temperature, self._steps, self.effort.momentum)
                .run(problem, initial_point=directions.T)
                .point.T
            )
        point = run_stock(self.optimizer, problem, directions.T, 10 * self.effort.steps, self.meter)
        return self.landscape.admit(point.T)

    def _solve_slack(self, directions: Array) -> None:
        """Let CVXPY add the extreme points of some directions to the pool that all of them draw on."""
        self._solves_due += self._solves_per_stage
        if (slack := self.landscape.slack) is None or self._solves_due < 1:
            return
        chosen = np.vstack([self.elite[:1], directions])[: int(self._solves_due)]
        self._solves_due -= len(chosen)
        costs = slack.costs(self.landscape.sign * chosen)
        slack.oracle.explore(costs if self.landscape.form.phi.monotone else np.vstack([costs, -costs]))
        if len(self.elite):
            self.scores = self.landscape.score(self.elite)

    def _keep(self, directions: Array) -> Array:
        """Admit directions to the elite, and return their order from best to worst."""
        scores = self.landscape.score(directions)
        pooled = np.concatenate([scores, self.scores])
        best = pooled.argsort(kind="stable")[:_ELITE]
        self.elite, self.scores = np.concatenate([directions, self.elite])[best], pooled[best]
        return scores.argsort(kind="stable")

    def _polish(self) -> None:
        landscape, frame = self.landscape, self.landscape.frame
        if isinstance(landscape, SmoothLandscape):
            landscape.temperature = 1e-6
            for direction in self.elite[:2]:
                point = run_stock(
                    ConjugateGradient(), landscape.problem(1), direction[:, None], 150, self.meter
                )
                self._keep(point.T)
        elif isinstance(landscape, CountLandscape) and isinstance(frame, DenseFrame) and self.effort.polishes:
            self._polish_count(landscape, len(landscape.weights), frame.size)

    def _polish_count(self, landscape: CountLandscape, count: int, size: int) -> None:
        """Search the cells nearby. With many samples per dimension, annealing has already done so."""
        for turn in range(
            self.effort.polishes * (3 if size <= 8 else 1) if count <= 600 and size <= 30 else 0
        ):
            if self._is_done:
                return
            self.meter.check()
            direction, circles = self.elite[turn % 2].astype(float), min(12_000 // count, 64)
            self._keep(landscape.admit(along_circles(landscape, direction, circles, self.rng)))
        while count <= min(8 * size, 1000) and not self._is_done:
            self.meter.check()
            before = self.scores[0]
            if (better := with_one_fewer(landscape, self.elite[0].astype(float))) is not None:
                self._keep(landscape.admit(better[None]))
            if self.scores[0] >= before:
                return

"""One climb: propose what the known witnesses allow, solve it, and learn its witness."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from depthmodel.analysis.maximising import proposals, ties
from depthmodel.analysis.maximising.model import LinearModel, flattened
from depthmodel.analysis.maximising.probes import Probe, declared
from depthmodel.analysis.running import Notion, solved
from depthmodel.inputs.arrays import Array
from depthmodel.inputs.settings import Settings
from depthmodel.linear_algebra import unit_rows
from depthmodel.solvers.meter import OutOfTime
from depthmodel.spaces import Space

_MOST_TRIES = {"fast": 150, "normal": 500, "thorough": 3000}


@dataclass(frozen=True, eq=False)
class Found:
    """A candidate and the least count that is known for it."""

    count: float
    candidate: Any


@dataclass(frozen=True, eq=False)
class Terrain:
    """What all climbs share. `deadline` is on the clock of ``time.time``."""

    notion: Notion
    space: Space
    settings: Settings
    start: Any
    deadline: float

    def settings_for(self, method: str, effort: str) -> Settings:
        """Return the settings of one solve, within the time that is left."""
        return replace(
            self.settings, method=method, effort=effort, time_limit=max(self.deadline - time.time(), 0)
        )


class Climb:
    """Climbs from one candidate. `found` lists each improvement, and `witnesses` grows as it goes."""

    def __init__(
        self,
        terrain: Terrain,
        best: Found,
        witnesses: Array,
        seed: list[int],
        tick: Callable[[], Any] | None = None,
    ) -> None:
        self._tick = tick
        self.terrain, self.witnesses, self.rng = terrain, witnesses, np.random.default_rng(seed)
        self.best, self.found, self.solves = best, list[Found](), 0
        self._known = len(witnesses)

    def run(self, jumps: int) -> tuple[list[Found], Array, int]:
        """Return the improvements, the new witnesses and the number of solves."""
        with contextlib.suppress(OutOfTime), np.errstate(all="ignore"):
            self._probe = Probe(self.terrain.notion, self.best.candidate, self.terrain.settings)
            self._gain = (1e-9 if self._probe.form.is_counting else 1e-4) * self._probe.form.total
            self._ascend(self._probe, self.best.count, 1.0)
            if len(self._probe.form.space.cone):
                self._wander(min(10 * jumps, 40))
            for _ in range(jumps):
                self._jump()
        return self.found, self.witnesses[self._known :], self.solves

    def _model(self, probe: Probe) -> LinearModel | None:
        self._check_time()
        terrain = self.terrain
        if not terrain.space.chart(probe.candidate).dimension:
            return None
        model = LinearModel(probe, terrain.notion, terrain.space, terrain.settings)
        return model if model.dimension else None

    def _check_time(self) -> None:
        if self._tick:
            self._tick()
        if time.time() > self.terrain.deadline:
            raise OutOfTime

    def _ascend(self, probe: Probe, count: float, patience_factor: float) -> None:
        radius, tries = 0.5, 0
        sidesteps = 0 if self.terrain.settings.effort == "fast" or patience_factor < 1 else 2
        while (model := self._model(probe)) is not None:
            witnesses = probe.tightest(self.witnesses, 40 + 6 * model.dimension)
            model.add(witnesses)
            families = ties.families(model)
            patience = int(patience_factor * (12 + 2 * model.dimension))
            level = None
            for attempt in range(patience):
                self._check_time()
                if (tries := tries + 1) > _MOST_TRIES[self.terrain.settings.effort]:
                    return
                count = min(count, model.counts(np.zeros((1, model.dimension)))[0])
                if probe is self._probe and count < self.best.count:
                    self.best = Found(count, probe.candidate)
                trial = self._propose(model, families, count, radius, attempt)
                if trial is not None:
                    reached, witness = self._measure(trial, count)
                    if reached > count + self._gain:
                        probe, count, radius = trial, reached, min(2 * radius, 4.0)
                        break
                    level = trial if reached >= count else level
                    model.add(witness[None])
                radius = max(0.75 * radius, 1 / len(model.influences))
            else:
                if level is None or not sidesteps:
                    return
                # The model is only good near its base, so look again from a candidate that is as deep.
                probe, radius, sidesteps = level, 0.2, sidesteps - 1

    def _propose(
        self, model: LinearModel, families: list[ties.Ties], count: float, radius: float, attempt: int
    ) -> Probe | None:
        """Return the candidate that the model rates highest, if it rates any above `count`."""
        rng, form, origin = self.rng, model.base.form, np.zeros(model.dimension)
        if attempt == 0:
            refitted = proposals.refit(model)
            if model.counts(refitted[None])[0] > count + self._gain:
                return model.probe(refitted)
        batch = int(np.clip(1e5 // len(model.influences), 30, 400))
        steps = [proposals.scattered(model, origin, radius, batch // 2, rng)]
        centre = origin
        if form.is_counting:
            level = count + self._gain + rng.random() ** 3 * min(radius, 0.3) * max(form.total / 2 - count, 0)
            step = proposals.cutting_plane(model, level, radius / model.dimension**0.5)
            if step is not None:
                centre = step if rng.random() < 0.6 else origin
                steps += [
                    np.outer([1, 0.5, 0.25], step),
                    proposals.scattered(model, step, radius / 10, batch // 4, rng),
                ]
        stacked = np.vstack(steps)
        makers: list[Callable[[], Probe | None]] = [partial(model.probe, step) for step in stacked]
        for family in families:
            chosen, tied = family.draw(centre, batch, rng)
            allowed = (tied @ model.walls[0].T <= model.walls[1] + 1e-9).all(axis=1)
            allowed &= np.linalg.norm(tied, axis=1) <= (
                radius if attempt % 3 else 1e6 if model.chart.is_flat else 2
            )
            stacked = np.vstack([stacked, tied[allowed]])
            makers += [partial(family.reach, *pair) for pair in zip(chosen[allowed], tied[allowed])]
        counts = model.counts(stacked, count + self._gain)
        best = np.lexsort((np.linalg.norm(stacked, axis=1), -counts))[0]
        return makers[best]() if counts[best] > count + self._gain else None

    def _measure(self, probe: Probe, to_beat: float) -> tuple[float, Array]:
        """Bound a candidate's count, working only as long as it could still beat `to_beat`."""
        terrain, witness = self.terrain, probe.tightest(self.witnesses, 1)[0]
        count = float(probe.counts(witness[None])[0])
        if not terrain.space.keeps(probe.candidate, terrain.start):
            return -np.inf, witness
        is_small = probe.form.space.dimension <= 4 and terrain.settings.method != "alternating"
        stages = [("alternating", "fast"), ("auto" if is_small else "alternating", "normal")]
        stages = stages[: 1 if terrain.settings.effort == "fast" and not is_small else 2]
        for stage, (method, effort) in enumerate(stages[is_small and probe.form.space.dimension <= 2 :]):
            if count <= (max(to_beat, self.best.count) if stage else to_beat) + self._gain:
                break
            result = solved(probe.problem, terrain.settings_for(method, effort), [witness])
            if result.stopped:
                raise OutOfTime
            count, witness, self.solves = result.count, result.direction, self.solves + 1
            self.witnesses = np.vstack([self.witnesses, witness])
        if count > self.best.count + self._gain:
            self.best, self._probe = Found(count, probe.candidate), probe
            self.found.append(self.best)
        return count, witness

    def _wander(self, steps: int) -> None:
        """Try random steps until they stop helping. The model cannot see a cone that turns."""
        probe = self._probe
        left = patience = steps * min(self.terrain.space.chart(probe.candidate).dimension, 10)
        while left:
            before = self.best.count
            self._check_time()
            chart = self.terrain.space.chart(probe.candidate)
            length = (np.linalg.norm(flattened(probe.candidate)) or 1) * 10 ** self.rng.uniform(-2, 0.7)
            candidate = chart.move(length * unit_rows(self.rng.normal(size=chart.dimension)))
            if trial := declared(
                self.terrain.notion, self.terrain.space.admit(candidate), self.terrain.settings
            ):
                count, _ = self._measure(trial, self.best.count - 2 * self._gain)
                probe = trial if count >= self.best.count else probe
            left = patience if self.best.count > before else left - 1

    def _jump(self) -> None:
        """Move to another piece of the space, such as another support, and climb if it looks as good."""
        terrain, best = self.terrain, self._probe
        candidate = terrain.space.jump(best.candidate, self.rng, _pull(best))
        if candidate is None or (probe := declared(terrain.notion, candidate, terrain.settings)) is None:
            return
        for _ in range(2):
            if (model := self._model(probe)) is not None:
                probe = model.probe(proposals.refit(model)) or probe
        threshold = self.best.count - np.sqrt(self.best.count * best.form.total / len(best.form.weights))
        count, _ = self._measure(probe, threshold)
        if count > threshold + self._gain:
            self._ascend(probe, count, 0.3)


def _pull(probe: Probe) -> Array | None:
    """Return a sign statistic per entry of an array candidate, whose direction comes first."""
    candidate, influences = probe.candidate, probe.form.influences
    if (
        not isinstance(candidate, np.ndarray)
        or candidate.size > influences.size
        or influences.is_better_factored
    ):
        return None
    signs = np.sign(influences.dense()[:, : candidate.size])
    return -signs.sum(axis=0) / np.sqrt(np.abs(signs).sum(axis=0) + 1)

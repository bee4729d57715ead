"""The search: alternate the slack step and the direction step, and let the judge check the best."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from depthmodel.compiler.canonical import CanonicalForm
from depthmodel.inputs.arrays import Array
from depthmodel.linear_algebra import row_norms, unit_rows
from depthmodel.phi import Indicator
from depthmodel.solvers.frames import DenseFrame, Frame
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.preconditioning import choose_frame, tempered_frame
from depthmodel.solvers.search.annealing import EFFORTS, Annealer, Effort
from depthmodel.solvers.search.landscapes import landscape_of
from depthmodel.solvers.slack.oracles import Oracle
from depthmodel.solvers.slack.per_sample import PerSampleStep

_MAX_RESTARTS = 3
# A frame in which a slack has squeezed the influences this thin hides the directions that avoid the slack.
_SQUEEZED = 1e-2


@dataclass
class Search:
    """One search of a plan."""

    plan: Plan
    judge: Judge
    effort: Effort
    rng: np.random.Generator
    optimizer: Any = None
    has_annealed: bool = False

    def run(self) -> None:
        """Improve the judge's witness."""
        plan = self.plan
        self.judge.stage = "search"
        if isinstance(plan.slack_step, PerSampleStep):
            return self._alternate_per_sample(plan.slack_step)
        if plan.form.is_counting and plan.form.tie != 1:
            for direction in plan.null_directions():
                self.judge.offer(direction)
        if plan.defends and plan.untouched is not None:
            # Against a defending slack the best direction often lies where it cannot act: on a kink.
            self._anneal(plan.centred, plan.untouched, None, self.effort)
        if not plan.form.is_counting:
            signs = replace(plan.centred, phi=Indicator())
            self._anneal(signs, choose_frame(signs, None, plan.meter.remaining), None, EFFORTS["fast"])
        for _ in range(_MAX_RESTARTS):
            form, frame = plan.search_space()
            if frame is not None and not self.judge.is_closed:
                self._anneal(form, frame, plan.oracle, self.effort)
                if plan.defends and form.is_counting and plan.squeeze < _SQUEEZED:
                    self._anneal(
                        form, choose_frame(form, None, plan.meter.remaining), plan.oracle, self.effort
                    )
                plan.meter.check()
                if not form.is_counting and (tempered := tempered_frame(form, frame)):
                    self._anneal(form, tempered, plan.oracle, self.effort)
            if not plan.is_outdated:
                break

    def _anneal(
        self, form: CanonicalForm, frame: Frame, oracle: Oracle | None, effort: Effort, offers: int = 4
    ) -> None:
        if frame.size <= 1:
            for direction in frame.lift(np.array([[1.0], [-1.0]])) if frame.size else ():
                self.judge.offer(direction)
            return
        annealer = Annealer(
            landscape_of(form, frame, oracle), effort, self.rng, self.plan.meter, self.optimizer
        )
        self.has_annealed = True
        try:
            annealer.run(self._best_in(frame))
        finally:
            # Also when time has run out. The next best only matter if a score was not the true count.
            for direction, score in zip(annealer.elite[:offers], annealer.scores):
                count = self._offer(frame.lift(direction[None].astype(float))[0], form)
                if count <= score + 1e-9 * form.total or self.plan.meter.remaining < 0:
                    break

    def _offer(self, direction: Array, form: CanonicalForm) -> float:
        """Offer a direction. The rays known of a curved cone allow too much, so also try further inside."""
        count = self.judge.offer(direction)
        for share in (0.03, 0.1, 0.3, 1, 3) if self.plan.is_curved_and_unbounded else ():
            if count < form.total:
                break
            count = self.judge.offer(unit_rows(direction) + share * unit_rows(form.space.interior))
        return count

    def _best_in(self, frame: Frame) -> Array | None:
        if self.judge.best is None or not isinstance(frame, DenseFrame):
            return None
        scale = self.plan.form.space.scale
        coordinates = np.linalg.lstsq((frame.basis / scale).T, unit_rows(self.judge.best.direction / scale))[
            0
        ]
        return coordinates[None] if coordinates.any() else None

    def _alternate_per_sample(self, step: PerSampleStep) -> None:
        """Alternate, and escape the margins that the slack holds just below zero by screening."""
        plan, judge = self.plan, self.judge
        form, frame = plan.search_space()
        assert frame is not None
        judge.keep(judge.witness(form.space.any_direction()))
        self._anneal(form, frame, None, self.effort, offers=1)
        patience = failures = 1 + len(self.effort.reheats) // (1 if form.is_counting else 2)
        while failures and not judge.is_closed and step.work < 10 * self.effort.solve_budget:
            before = judge.count
            assert judge.best is not None and judge.best.slack is not None
            fixed = plan.fixed_at(judge.best.slack.point)
            self._anneal(
                fixed, choose_frame(fixed, None, plan.meter.remaining), None, EFFORTS["fast"], offers=1
            )
            for direction in self._screened(form, frame) if form.is_counting else ():
                plan.meter.check()
                judge.offer(direction)
            failures = patience if judge.count < before - 1e-5 * form.total else failures - 1

    def _screened(self, form: CanonicalForm, frame: Frame) -> list[Array]:
        """Return the directions that would do best if the slack cut margins as it does at the witness."""
        best, space = self.judge.best, form.space
        assert best is not None
        count = int(np.clip(4e5 // form.influences.count, 50, 2000))
        trials = space.project(self.rng.normal(size=(count, space.size)) * space.scale)
        if frame.size:
            trials[::2] = frame.lift(self.rng.normal(size=(len(trials[::2]), frame.size)))
        trials = unit_rows(best.direction + np.geomspace(0.01, 10, count)[:, None] * unit_rows(trials))
        trials = trials[(trials @ space.cone.T >= 0).all(axis=1)]
        if not len(trials):
            return []
        start = form.influences.margins(unit_rows(best.direction)[None])[0]
        cuts = np.maximum(start - best.tally.margins / row_norms(best.direction), 0) * (start >= 0)
        margins = np.maximum(form.influences.margins(trials), 0) / (cuts.max() or 1)
        cuts = cuts / (cuts.max() or 1)
        margins.sort(axis=1)
        chosen = set()
        # The three models: a budget on the sum of the cuts, on their squares, and on each alone.
        for used, budget in (
            (margins.cumsum(axis=1), cuts.sum()),
            ((margins**2).cumsum(axis=1), cuts @ cuts),
            (margins, 1),
        ):
            flipped = (used <= budget).sum(axis=1)
            following = used[np.arange(len(used)), np.minimum(flipped, used.shape[1] - 1)]
            order = np.lexsort((following, -flipped))
            chosen |= {order[0], self.rng.choice(order[: max(len(order) // 20, 1)])}
        return [trials[index] for index in sorted(chosen)]

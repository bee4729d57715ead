"""What each ``method`` does, in what order."""

import contextlib
import math

import numpy as np

from depthmodel.errors import NotProvableError, SolverError
from depthmodel.inputs.settings import Settings
from depthmodel.solvers.alternation import Search
from depthmodel.solvers.judge import Judge
from depthmodel.solvers.meter import OutOfTime, OutOfWork
from depthmodel.solvers.plan import Plan
from depthmodel.solvers.proofs.line import settle_on_a_line
from depthmodel.solvers.proofs.proof import Proof, check_provable
from depthmodel.solvers.search.annealing import EFFORTS, Effort
from depthmodel.solvers.slack.per_sample import PerSampleStep
from depthmodel.solvers.structure import UNBOUNDED, structural_zero

# Without a time limit, a proof that is expected to take more nominal seconds is refused.
_LONGEST_PROOF = 20_000


class Strategy:
    """One solve. Afterwards the judge has a witness, and `warning`, `stopped` and `notes` say how it went."""

    def __init__(self, plan: Plan, judge: Judge, settings: Settings) -> None:
        self.plan, self.judge = plan, judge
        self.method, self.optimizer, self.wants_bound = settings.method, settings.optimizer, settings.bound
        self.effort, self.rng = EFFORTS[settings.effort], np.random.default_rng(settings.seed)
        self.warning: str | None = None
        self.stopped: str | None = None
        self.notes: list[str] = []
        self.has_annealed = False

    def run(self) -> None:
        """Solve until the work is done, the time is up, or the user interrupts."""
        judge = self.judge
        try:
            # Some BLAS kernels raise spurious flags, and the judge accepts no NaN in any case.
            with np.errstate(all="ignore"):
                self._solve()
        except OutOfTime:
            self.stopped = "time_limit"
        except KeyboardInterrupt:
            if judge.best is None:
                raise
            self.stopped = "interrupted"
        except NotProvableError as error:
            raise NotProvableError(
                f'method="exact" cannot prove this depth: {error}. Use method="auto" for an upper bound, '
                "with bound=True for a proven lower bound where there is one."
            ) from None
        if judge.best is None:
            judge.keep(judge.witness(self.plan.form.space.any_direction()))
        if judge.is_closed:
            self.notes.clear()
        if judge.best and judge.best.slack and judge.best.slack.unbounded and not self.plan.defends:
            self.warning = UNBOUNDED

    def _solve(self) -> None:
        plan, judge = self.plan, self.judge
        if self.method == "exact":
            check_provable(plan.form)
        judge.stage = "structure"
        self.warning = structural_zero(plan, judge)
        if judge.is_closed:
            return
        frame = plan.search_space()[1]
        size = frame.size if frame else 0
        if (
            size <= 1
            and not isinstance(plan.slack_step, PerSampleStep)
            and (plan.form.phi.monotone or not plan.oracle)
        ):
            settle_on_a_line(plan, judge)
        if judge.is_closed:
            return
        if self.method == "exact":
            return self._prove(size)
        provable = self.method == "auto" and self._is_provable()
        # In few dimensions a proof needs only a rough witness, and usually makes the search needless.
        if provable and size <= 5:
            self._search(EFFORTS["fast"], size > 2 or self.optimizer is not None)
            self._try_proof(self.effort.proof_budget)
            self._search(self.effort, size <= 2 or self.effort is not EFFORTS["fast"])
        else:
            self._search(self.effort)
            if provable or self.wants_bound:
                self._try_proof(self.effort.proof_budget)

    def _prove(self, size: int) -> None:
        self._search(EFFORTS["fast"] if size <= 5 else self.effort, size > 2)
        limited = math.isfinite(self.plan.meter.time_limit)
        try:
            if not self.judge.is_closed:
                Proof(
                    self.plan, self.judge, 1e12 if limited else _LONGEST_PROOF, limited or self.wants_bound
                ).run()
        except NotProvableError as error:
            if not limited and not self.wants_bound:
                raise
            self.notes.append(f"not proven: {error}")

    def _is_provable(self) -> bool:
        with contextlib.suppress(NotProvableError):
            check_provable(self.plan.form)
            return True
        return False

    def _search(self, effort: Effort, is_needed: bool = True) -> None:
        if is_needed and not self.judge.is_closed:
            search = Search(self.plan, self.judge, effort, self.rng, self.optimizer)
            try:
                search.run()
            finally:
                self.has_annealed |= search.has_annealed

    def _try_proof(self, budget: float) -> None:
        if self.judge.is_closed:
            return
        meter = self.plan.meter
        meter.budget = meter.work + budget * (10 if self.wants_bound else 1)
        try:
            Proof(self.plan, self.judge, 10 * budget, self.wants_bound).run()
        except (NotProvableError, SolverError) as error:
            self.notes.append(f"not proven: {error}")
        except OutOfWork:
            self.notes.append('not proven within the work that "auto" allows; try method="exact"')
        meter.budget = math.inf

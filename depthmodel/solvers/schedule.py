"""Run the listed methods, or a user's own: which of them, in what order, and for how much work."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from depthmodel.errors import InputError, NotProvableError, SolverError
from depthmodel.inputs.options import one_of
from depthmodel.solvers.budget import OutOfTime, OutOfWork
from depthmodel.solvers.method import Method, refusal_of, unhandled
from depthmodel.solvers.methods import DIRECT_SWEEP, METHODS, summed
from depthmodel.solvers.task import Task
from depthmodel.solvers.zero_depth import UNBOUNDED, has_ties

# All work is in nominal seconds.
_AUTO_WORK = {"fast": 0.1, "normal": 1.0, "thorough": 10.0}  # What "auto" gives the proofs together.
_FIRST_ROUND = 0.04  # Each proof gets this much in the first round, and twice as much in each further one.
_OPTIMISM = (
    10  # A cost is only an order of magnitude, so a proof starts if it costs up to so many allowances.
)
_TIED_SHARE = 0.2  # Ties can make a proof far cheaper than its cost, so then it gets this share anyway.
_HOPELESS = 200  # If every cost is even so many times too high, the share is only that of the first round.
_BOUND_FACTOR = 10  # With bound=True the proofs get this many times the work.
_LONGEST_PROOF = 20_000  # Without a time limit, "exact" refuses a proof that costs more.
_FEW_DIMENSIONS = 5  # Up to here a proof needs only a rough witness, and usually makes the search needless.


class Schedule:
    """One solve. Afterwards the task has a witness, and `stopped`, `notes` and `account` say how it went."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.incumbent = task.incumbent
        self.settings = task.settings
        self.stopped: str | None = None
        self.notes: list[str] = []
        self.account: dict[str, str] = {}
        self._reasons: dict[str, str] = {}  # Why each proof that was tried did not close the gap.
        self._ended: set[Method] = set()  # More work would not help these.

    def run(self) -> None:
        """Solve until the work is done, the time is up, or the user interrupts."""
        task, incumbent, method = self.task, self.incumbent, self.settings.method
        if step := task.declared.step:
            step.has_witness = lambda: incumbent.best is not None
        try:
            # Some BLAS kernels raise spurious flags, and the incumbent accepts no NaN in any case.
            with np.errstate(all="ignore"):
                if isinstance(method, str):
                    self._run_listed(method)
                else:
                    self._run_chosen(method)
        except OutOfTime:
            self.stopped = "time_limit"
        except KeyboardInterrupt:
            if incumbent.best is None:
                raise
            self.stopped = "interrupted"
        finally:
            if step:
                step.has_witness = lambda: False  # Later steps must be whole, and a cycle would hold memory.
        if incumbent.best is None:
            incumbent.method = "an arbitrary choice, since no method had offered one"
            incumbent.keep(incumbent.witness(task.declared.form.space.any_direction()))
        if task.claimed > task.declared.form.objective.floor:
            self._challenge(method)
        if incumbent.is_solved:
            self.notes.clear()
        if incumbent.is_unbounded and not task.declared.defends:
            task.warning = UNBOUNDED

    def _run_listed(self, mode: str) -> None:
        """Do what "auto" does. Under "exact", then go on without its limit."""
        task, settings = self.task, self.settings
        if mode != "alternating" and settings.optimizer is None and not refusal_of(DIRECT_SWEEP, task):
            self._advance(DIRECT_SWEEP, DIRECT_SWEEP.steps(task), math.inf)
            self._reasons.clear()  # Where it gives up, the other proofs have more to say.
        self._run_all("structure")
        if task.is_solved:
            return
        work = _AUTO_WORK[settings.effort]
        allowed = work * _BOUND_FACTOR if settings.bound else work
        has_proofs = not all(unhandled(method, task) for method in _listed("proof"))
        if mode == "alternating" or not has_proofs:
            self._run_all("search")
            if settings.bound:
                self._prove(allowed, _OPTIMISM * work)
        else:
            has_searched = self._search_for_a_target()
            self._prove(allowed, _OPTIMISM * work)
            if not has_searched:
                self._run_all("search")
        if mode == "exact" and has_proofs:
            self._prove(math.inf, _LONGEST_PROOF if math.isinf(task.budget.time_limit) else math.inf)
        if task.is_solved or not (mode == "exact" or settings.bound or (has_proofs and mode == "auto")):
            return
        reasons = "; ".join(summed(self._reasons or self._refusals()))
        if mode == "exact" and not (has_proofs and settings.wants_bound):
            raise NotProvableError(
                f'method="exact" cannot prove this depth: {reasons}. Use method="auto" for an upper bound, '
                "with bound=True for a proven lower bound where there is one."
            )
        self.notes.append(f"not proven: {reasons}")

    def _search_for_a_target(self) -> bool:
        """Search as much as the proofs need, and tell whether that was the whole search."""
        task, settings = self.task, self.settings
        if any(method.finds_witness and not refusal_of(method, task) for method in _listed("proof")):
            return False
        dimension = task.reduced.coordinates.size
        if dimension <= 2 and settings.optimizer is None:
            return False  # A proof on the circle costs less than any search.
        is_rough = dimension <= _FEW_DIMENSIONS and settings.effort != "fast"
        if is_rough:
            task.effort = "fast"
        self._run_all("search")
        task.effort = settings.effort
        return not is_rough

    def _run_all(self, role: str) -> None:
        for method in _listed(role):
            if not self.task.is_solved and refusal_of(method, self.task) is None:
                self.task.credit_to(method.name, method.role)
                method.run(self.task)

    def _prove(self, allowed: float, highest_cost: float) -> None:
        """Give so much work to the proofs and the bounds that apply, and are not too costly."""
        task = self.task
        if task.is_solved:
            return
        listed = [method for method in _listed("proof") + _listed("bound") if method not in self._ended]
        costs = {method: method.cost(task) for method in listed if refusal_of(method, task) is None}
        for method in costs:
            if method.role == "proof":
                size = task.reduced.coordinates.size
                self._reasons[method.name] = f"a proof in {size} dimensions at this depth would take too long"
        limits = {method: math.inf for method, cost in costs.items() if cost < highest_cost}
        too_costly = [method for method, cost in costs.items() if highest_cost <= cost < math.inf]
        if too_costly and allowed < math.inf and has_ties(task.reduced):
            is_hopeless = min(costs.values()) > _HOPELESS * highest_cost
            limits |= dict.fromkeys(too_costly, allowed * (_FIRST_ROUND if is_hopeless else _TIED_SHARE))
        with task.budget.allowing(allowed):
            self._take_turns({method: limits[method] for method in sorted(limits, key=costs.__getitem__)})

    def _take_turns(self, limits: dict[Method, float]) -> None:
        """Run some proofs in rounds of doubling work, each up to its limit, until one closes the gap."""
        task, budget = self.task, self.task.budget
        running = {method: method.steps(task) for method in limits}
        work = _FIRST_ROUND
        while running:
            for method in list(running):
                left = min(limits[method], budget.work_left)
                is_last_turn = len(running) == 1 or 2 * work >= left
                work_before = budget.work
                try:
                    with budget.allowing(left if is_last_turn else 2 * work):
                        has_more = self._advance(method, running[method], work)
                except OutOfWork:
                    # One of its steps was too long for this round, so it starts anew in the next.
                    running[method] = method.steps(task)
                    has_more = not is_last_turn
                if task.is_solved:
                    return
                limits[method] -= budget.work - work_before
                if not has_more:
                    del running[method]
            work *= 2

    def _advance(self, method: Method, steps: Iterator[None], work: float) -> bool:
        """Go on with a proof for about so much work. Tell whether it has more to do, and note why."""
        task = self.task
        task.credit_to(method.name, method.role)
        enough = task.budget.work + work
        reason = 'the proof needs more work than it was allowed; try method="exact"'
        try:
            for _ in steps:
                if task.budget.work >= enough or task.is_solved:
                    return True
            reason = "its bound is below the best count"
            self._ended.add(method)
        except NotProvableError as error:
            reason = str(error)
            self._ended.add(method)
        except SolverError as error:
            if self.settings.method == "exact" and math.isinf(task.budget.work_limit):
                raise
            reason = str(error)
        finally:
            if method.role == "proof" or method is self.settings.method:
                self._reasons[method.name] = reason
        return False

    def _refusals(self) -> dict[str, str]:
        """Return why no proof applies. Those for other kinds of problem are left out, if some are left."""
        task, proofs = self.task, _listed("proof")
        if not all(unhandled(method, task) for method in proofs):
            proofs = [method for method in proofs if method.speciality in (None, *task.features)]
        return {method.name: reason for method in proofs if (reason := refusal_of(method, task))}

    def _run_chosen(self, method: object) -> None:
        task = self.task
        if not isinstance(method, Method):
            raise InputError(f"method={method!r} is unknown. Pass an instance of a dm.Method, as in Mine().")
        if method not in METHODS:
            one_of(method.role, f"{method.name}.role", ("search", "proof"))
        if not task.dimension:
            self.account["method"] = f"{method.name} was not run, since no dimension is left to search"
            return self._run_all("structure")
        if reason := refusal_of(method, task):
            missing = sorted(task.features - set(method.handles))
            remedy = f", or add {missing} to its handles if it covers that" if unhandled(method, task) else ""
            error = NotProvableError if method.role == "proof" else InputError
            raise error(f'{method.name} refuses this problem: {reason}. Use method="auto"{remedy}.')
        with task.trusting(method in METHODS):
            if method.role in ("bound", "proof"):
                self._advance(method, Method.steps(method, task), math.inf)
                self.notes += [f"not proven: {reason}" for reason in self._reasons.values()]
            else:
                task.credit_to(method.name, method.role)
                method.run(task)
        if self.incumbent.best is not None:
            return
        if method.role == "search" and method not in METHODS:
            raise InputError(f"{method.name} offered no admissible direction. Have its run call task.offer.")
        self._run_all("search")  # A bound alone has no witness.

    def _challenge(self, method: Method) -> None:
        """Try to refute the bound that a user's proof has claimed. No verifier can check one."""
        task, began = self.task, self.task.budget.elapsed
        rival = Task(task.declared, replace(self.settings, method="auto", verbose=False))
        rival.incumbent.keep(self.incumbent.best)
        (check := Schedule(rival)).run()
        if rival.count < task.claimed - self.incumbent.count_rounding:
            raise NotProvableError(
                f"{method.name} claims that no count is below {task.claimed:.10g}, but a direction has the "
                f"count {rival.count:.10g}. Mend the proof, or have it refuse this problem."
            )
        verdict = "our own methods did not refute it, so it rests on that proof alone"
        if rival.incumbent.lower >= task.claimed - self.incumbent.count_rounding:
            verdict = "our own proof confirms it"
        elif check.stopped:
            verdict = "it is not used, since the solve was stopped before our own methods had tested it"
            self.incumbent.lower = min(rival.incumbent.lower, self.incumbent.count)
        self.account["bound"] = f"claimed by {method.name} within {began:.3g} s; {verdict}"


def _listed(role: str) -> list[Method]:
    return [method for method in METHODS if method.role == role]

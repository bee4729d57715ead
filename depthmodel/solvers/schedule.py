"""Decide which methods run in a solve, in which order, and for how much work.

Under ``method="auto"`` the order is as follows. A small problem is swept by angle at once. The special
cases with depth 0 come next, and a count that falls into separate blocks is solved block by block. Then a
search finds a good witness, which lets branch and bound discard more. Last, the proofs that apply take turns.
Nobody knows in advance which of them will finish first, so each gets the same work in a round, and that work
doubles from round to round. The total is then within a constant factor of what the best proof needs alone.
An offset, a convex constraint or a defending slack per sample then gets the bound of its relaxation.
Every stage ends as soon as the two bounds meet.

``method="exact"`` does the same, and then goes on with the rounds without a limit. A `Method` that a user
passes runs alone, and any bound that it claims is checked against the built-in methods.

``method="alternating"`` leaves out the first sweep and the rounds of proofs. With ``bound=True`` those rounds
run in any case, and with more work.

All amounts of work in this module are in nominal seconds; see ``budget.py``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from depthmodel.errors import InputError, NotProvableError, SolverError
from depthmodel.inputs.options import one_of
from depthmodel.solvers.blocks import blocks_of
from depthmodel.solvers.budget import OutOfTime, OutOfWork
from depthmodel.solvers.method import Method, description_of, refusal_of, unhandled
from depthmodel.solvers.methods import DIRECT_SWEEP, METHODS, listed
from depthmodel.solvers.relaxation import has_relaxation, prove_by_relaxation
from depthmodel.solvers.subproblem import Subproblem, cached_on_problem
from depthmodel.solvers.task import Task
from depthmodel.solvers.unproven import NOT_PROVEN, remedy, why_no_proof_applies
from depthmodel.solvers.zero_depth import UNBOUNDED

# At each effort, "auto" gives the proofs together this much work.
_AUTO_WORK = {"fast": 0.1, "normal": 1.0, "thorough": 10.0}
# With bound=True the proofs get this many times the work of "auto".
_BOUND_WORK_FACTOR = 10
# Each proof gets this much work in the first round, which is enough for most small problems.
_FIRST_ROUND_WORK = 0.04
# A proof's estimated cost is only an order of magnitude. So it starts if that is within this many times the
# work of "auto".
_COST_ESTIMATE_FACTOR = 10
# Without a time limit, "exact" refuses a proof whose estimated cost is above this, which is about five hours.
_MAX_EXACT_WORK = 20_000
# Without a time limit, "exact" gives relaxations this much work, since their number can grow exponentially.
_MAX_RELAXATION_WORK = 60
# On discrete data a proof can be far cheaper than its estimate, so it gets this share of the work anyway.
_DISCRETE_DATA_SHARE = 0.2
# That share falls to `_SMALL_SHARE` if every estimate is over this many times the highest cost that starts.
_FAR_TOO_COSTLY_FACTOR = 200
_SMALL_SHARE = 0.04  # This share of the work is one round at the normal effort.
# In up to this many dimensions a proof usually finishes, so only a fast search runs before it.
_MAX_DIMENSIONS_FOR_FAST_SEARCH = 5
# About this many samples are looked at to tell whether the data are discrete.
_DISCRETE_TEST_SAMPLES = 64
# A coordinate of the influences is discrete if at least this share of its values repeat another.
_MIN_REPEATED_SHARE = 0.5


class Schedule:
    """The run of the methods on one task. After `run`, the task's incumbent has a witness.

    The proofs get `work_share` of the usual work. It is below 1 for one block of a larger task.

    Attributes
    ----------
    stopped : {None, "time_limit", "interrupted"}
        Why the run ended early.
    notes : list of str
        Why the depth is not proven, if a proof was asked for.
    account : dict
        What became of a method that the user passed, for the printed result.
    """

    def __init__(self, task: Task, work_share: float = 1.0) -> None:
        self.task = task
        self._work_share = work_share
        self.incumbent = task.incumbent
        self.settings = task.settings
        self.stopped: str | None = None
        self.notes: list[str] = []
        self.account: dict[str, str] = {}
        self._reasons: dict[Method, str] = {}  # This says why each proof that applies has not succeeded.
        self._finished: set[Method] = set()  # More work would not help these methods.

    def run(self) -> None:
        """Solve until the work is done, the time is up, or the user interrupts."""
        task = self.task
        incumbent = self.incumbent
        method = self.settings.method
        slack_step = task.declared.step
        if slack_step:
            # Once there is a witness, a slack step may give up when the time limit passes.
            slack_step.has_witness = lambda: incumbent.best is not None
        try:
            # Some BLAS kernels raise spurious flags, and the incumbent accepts no NaN in any case.
            with np.errstate(all="ignore"):
                if isinstance(method, str):
                    self._run_built_in_methods(method)
                else:
                    self._run_chosen_method(method)
        except OutOfTime:
            self.stopped = "time_limit"
        except KeyboardInterrupt:
            if incumbent.best is None:
                raise
            self.stopped = "interrupted"
        finally:
            if slack_step:
                # Later slack steps must run to their end, and a reference cycle would hold memory.
                slack_step.has_witness = lambda: False
        if incumbent.best is None:
            incumbent.method = "an arbitrary choice, since no method had offered one"
            incumbent.keep(incumbent.witness(task.declared.form.space.any_direction()))
        # `claimed` is the highest bound from a user's proof, and `floor` is the trivial bound of any count.
        if task.claimed > task.declared.form.objective.floor:
            self._check_claimed_bound(method)
        if incumbent.is_solved:
            self.notes.clear()
        if incumbent.is_unbounded and not task.declared.defends:
            task.warning = UNBOUNDED

    def _run_built_in_methods(self, mode: str) -> None:
        """Run the methods in the order of the module's docstring. The `mode` is the user's ``method=``."""
        task = self.task
        settings = self.settings
        if mode != "alternating" and settings.optimizer is None and not refusal_of(DIRECT_SWEEP, task):
            self._advance(DIRECT_SWEEP, DIRECT_SWEEP.steps(task), math.inf)
            self._reasons.clear()  # Where this sweep gives up, the other proofs have more to say.
        self._run_all("structure")
        if task.is_solved or self._solve_by_blocks():
            return

        allowed_work = self._work_share * _AUTO_WORK[settings.effort]
        max_cost = _COST_ESTIMATE_FACTOR * allowed_work
        if settings.bound:
            allowed_work *= _BOUND_WORK_FACTOR
        has_proofs = not all(unhandled(method, task) for method in listed("proof"))
        if mode == "alternating" or not has_proofs:
            self._run_all("search")
            if settings.bound:
                self._prove(allowed_work, max_cost)
        else:
            has_searched_fully = self._search_before_proofs()
            self._prove(allowed_work, max_cost)
            if not has_searched_fully:
                self._run_all("search")
        if mode == "exact" and has_proofs:
            has_time_limit = math.isfinite(task.budget.time_limit)
            self._prove(math.inf, math.inf if has_time_limit else _MAX_EXACT_WORK)

        if task.is_solved or (mode == "alternating" and not settings.bound):
            return
        if has_relaxation(task):
            if mode == "exact":
                allowed_work = math.inf if math.isfinite(task.budget.time_limit) else _MAX_RELAXATION_WORK
            prove_by_relaxation(task, self._solve_part, allowed_work)
            if task.is_solved:
                return
        reason, needs_more_work = self._main_reason()
        if mode == "exact" and not (has_proofs and settings.wants_bound):
            raise NotProvableError(
                f'method="exact" cannot prove this depth: {reason}. Use method="auto" for an upper bound, '
                "with bound=True for a proven lower bound where there is one."
            )
        self.notes.append(f"{NOT_PROVEN}{reason}. {remedy(task, needs_more_work)}")

    def _solve_by_blocks(self) -> bool:
        """Solve each block of the count on its own, and tell whether that has left nothing else to try."""
        task = self.task
        blocks = blocks_of(task)
        if blocks is None:
            return False
        if math.isfinite(task.budget.time_limit):
            self._run_all("search")  # The time may run out before the last block has had a search.
        blocks.start_from_best()
        notes = []
        for part in blocks.tasks:
            schedule = Schedule(part, work_share=1 / len(blocks.tasks))
            schedule.run()
            notes += schedule.notes
            self.stopped = schedule.stopped
            if self.stopped:
                break
        role = "proof" if any(part.incumbent.prover for part in blocks.tasks) else "search"
        task.credit_to(f"a separate solve for each of {len(blocks.tasks)} blocks of coordinates", role)
        blocks.report()
        self.notes += notes[:1]
        # Together the blocks' directions can have a tie by rounding, and so miss the sum of their counts.
        return task.is_solved or not all(part.is_solved for part in blocks.tasks)

    def _solve_part(self, part: Task) -> None:
        """Solve another task within the time limit of this one."""
        schedule = Schedule(part, self._work_share)
        schedule.run()
        if schedule.stopped == "interrupted":
            raise KeyboardInterrupt
        self.task.budget.check()

    def _search_before_proofs(self) -> bool:
        """Search as much as the proofs need, and tell whether that was the whole search."""
        task = self.task
        settings = self.settings
        if any(method.finds_witness and not refusal_of(method, task) for method in listed("proof")):
            return False
        dimension = task.reduced.coordinates.size
        if dimension <= 2 and settings.optimizer is None:
            return False  # A proof on the circle costs less than any search.
        is_shortened = dimension <= _MAX_DIMENSIONS_FOR_FAST_SEARCH and settings.effort != "fast"
        if is_shortened:
            task.effort = "fast"
        self._run_all("search")
        task.effort = settings.effort
        return not is_shortened

    def _run_all(self, role: str) -> None:
        """Run each built-in method of a role that applies, until the bounds meet."""
        for method in listed(role):
            if not self.task.is_solved and refusal_of(method, self.task) is None:
                self.task.credit_to(description_of(method), method.role)
                method.run(self.task)

    def _prove(self, allowed_work: float, max_cost: float) -> None:
        """Share `allowed_work` among the proofs and bounds that apply and cost less than `max_cost`."""
        task = self.task
        if task.is_solved:
            return
        methods = [method for method in listed("proof") + listed("bound") if method not in self._finished]
        costs = {method: method.cost(task) for method in methods if refusal_of(method, task) is None}
        for method in costs:
            if method.role == "proof":
                size = task.reduced.coordinates.size
                self._reasons[method] = f"a proof in {size} dimensions at this depth would take too long"
        work_limits = {method: math.inf for method, cost in costs.items() if cost < max_cost}
        too_costly = [method for method, cost in costs.items() if max_cost <= cost < math.inf]
        if too_costly and allowed_work < math.inf and _has_discrete_coordinate(task.reduced):
            share = _DISCRETE_DATA_SHARE
            if min(costs.values()) > _FAR_TOO_COSTLY_FACTOR * max_cost:
                share = _SMALL_SHARE
            work_limits |= dict.fromkeys(too_costly, allowed_work * share)
        cheapest_first = sorted(work_limits, key=costs.__getitem__)
        with task.budget.allowing(allowed_work):
            self._take_turns({method: work_limits[method] for method in cheapest_first})

    def _take_turns(self, work_limits: dict[Method, float]) -> None:
        """Run some proofs in rounds of doubling work, each up to its limit, until the bounds meet."""
        task = self.task
        budget = task.budget
        running = {method: method.steps(task) for method in work_limits}
        round_work = _FIRST_ROUND_WORK
        while running:
            for method in list(running):
                work_left = min(work_limits[method], budget.work_left)
                is_last_turn = len(running) == 1 or 2 * round_work >= work_left
                work_before = budget.work
                try:
                    with budget.allowing(work_left if is_last_turn else 2 * round_work):
                        has_more = self._advance(method, running[method], round_work)
                except OutOfWork:
                    # One step of this proof was too long for this round, so it starts anew in the next.
                    running[method] = method.steps(task)
                    has_more = not is_last_turn
                if task.is_solved:
                    return
                work_limits[method] -= budget.work - work_before
                if not has_more:
                    del running[method]
            round_work *= 2

    def _advance(self, method: Method, steps: Iterator[None], work: float) -> bool:
        """Go on with a proof for about this much work, and tell whether it has more to do."""
        task = self.task
        task.credit_to(description_of(method), method.role)
        end_of_turn = task.budget.work + work
        reason = "the proof needs more work than it was allowed"
        try:
            for _ in steps:
                if task.budget.work >= end_of_turn or task.is_solved:
                    return True
            reason = "the proof ended at a bound below the best count"
            self._finished.add(method)
        except NotProvableError as error:
            reason = str(error)
            self._finished.add(method)
        except SolverError as error:
            if self.settings.method == "exact" and math.isinf(task.budget.work_limit):
                raise
            reason = str(error).rstrip(".")
        finally:
            if method.role == "proof" or method is self.settings.method:
                self._reasons[method] = reason
        return False

    def _main_reason(self) -> tuple[str, bool]:
        """Return the one reason why the depth is not proven, and whether more work could prove it."""
        if not self._reasons:
            return why_no_proof_applies(self.task), False
        unfinished = [method for method in self._reasons if method not in self._finished]
        if not unfinished:
            return list(self._reasons.values())[-1], False
        method = unfinished[0]
        return self._reasons[method], method.cost(self.task) < _MAX_EXACT_WORK

    def _run_chosen_method(self, method: object) -> None:
        """Run the one `Method` that the user has passed."""
        task = self.task
        if not isinstance(method, Method):
            raise InputError(f"method={method!r} is unknown. Pass an instance of a dm.Method, as in Mine().")
        is_built_in = method in METHODS
        if not is_built_in:
            one_of(method.role, f"{method.name}.role", ("search", "proof"))
        if not task.dimension:
            self.account["method"] = f"{method.name} was not run, since no dimension is left to search"
            self._run_all("structure")
            return
        _check_that_it_applies(method, task)
        with task.trusting(is_built_in):
            if method.role in ("bound", "proof"):
                # The base class's steps call `run`, which a user's subclass of one of our proofs overrides.
                self._advance(method, Method.steps(method, task), math.inf)
                self.notes.append(f'{NOT_PROVEN}{self._reasons[method]}. Try method="auto".')
            else:
                task.credit_to(description_of(method), method.role)
                method.run(task)
        if self.incumbent.best is not None:
            return
        if method.role == "search" and not is_built_in:
            raise InputError(f"{method.name} offered no admissible direction. Have its run call task.offer.")
        self._run_all("search")  # The method gave only a bound, so a witness is still needed.

    def _check_claimed_bound(self, method: Method) -> None:
        """Try to refute the bound of a user's proof by solving again, since no verifier can check a bound."""
        task = self.task
        seconds = task.budget.elapsed
        second_task = Task(task.declared, replace(self.settings, method="auto", verbose=False))
        second_task.incumbent.keep(self.incumbent.best)
        second_run = Schedule(second_task)
        second_run.run()
        claimed = task.claimed - self.incumbent.count_rounding
        if second_task.count < claimed:
            raise NotProvableError(
                f"{method.name} claims that no count is below {task.claimed:.10g}, but a direction has the "
                f"count {second_task.count:.10g}. Mend the proof, or have it refuse this problem."
            )
        if second_task.incumbent.lower >= claimed:
            verdict = "our own proof confirms it"
        elif second_run.stopped:
            verdict = "it is not used, since the solve was stopped before our own methods had tested it"
            self.incumbent.lower = min(second_task.incumbent.lower, self.incumbent.count)
        else:
            verdict = "our own methods did not refute it, so it rests on that proof alone"
        self.account["bound"] = f"claimed by {method.name} within {seconds:.3g} s; {verdict}"


def _check_that_it_applies(method: Method, task: Task) -> None:
    """Raise an error with the reason if a method that the user has passed refuses the task."""
    reason = refusal_of(method, task)
    if not reason:
        return
    advice = 'Use method="auto"'
    if unhandled(method, task):
        missing = sorted(task.features - set(method.handles))
        advice += f", or add {missing} to its handles if it covers that"
    error = NotProvableError if method.role == "proof" else InputError
    raise error(f"{method.name} refuses this problem: {reason}. {advice}.")


@cached_on_problem
def _has_discrete_coordinate(problem: Subproblem) -> bool:
    """Tell whether some coordinate of the influences takes few values, which makes ties likely."""
    if problem.coordinates.basis is None:
        return False
    influences = problem.form.influences
    stride = 1 + influences.count // _DISCRETE_TEST_SAMPLES
    rows = np.sort(influences.dense(slice(None, None, stride)), axis=0)
    repeats = (rows[1:] == rows[:-1]).sum(axis=0)
    is_discrete = (repeats >= _MIN_REPEATED_SHARE * len(rows)) & rows.any(axis=0)
    return bool(is_discrete.any())

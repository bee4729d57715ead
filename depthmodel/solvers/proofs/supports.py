"""The proof for a sparse direction, which tries every support.

The *support* of a direction is the set of its nonzero entries. A direction with at most k nonzeros among d
entries lies in one of ``comb(d, k)`` coordinate subspaces, and the least count is the least over these. Each
subspace gives a problem without that limit, which one of the other proofs solves. Such a proof can stop as
soon as its bound reaches the best count found on any support. See "Sparse directions" on the manual's page
"The mathematics".
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.language.geometry.limits import SparsityLimit
from depthmodel.language.geometry.subspaces import Support
from depthmodel.language.geometry.tangent import TangentSpace
from depthmodel.solvers.method import Method, built_in, refusal_of
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task

# The nominal seconds to set up the problem on one support, whatever its size.
_SETUP_WORK = 8e-4
# The nominal seconds that each entry of the influences adds to setting up one support.
_SETUP_WORK_PER_ENTRY = 3e-9
# With a slack, setting up one support takes this many times as long.
_SLACK_WORK_FACTOR = 4
# The number of supports is capped at this in estimates of work, which keeps a hopeless estimate finite.
_MAX_ESTIMATED_SUPPORTS = 1e30


class EachSupport(Method):
    """Proves the problem on each support, by trying the `inner` methods in turn until one succeeds."""

    description = "a separate proof for each choice of nonzero entries"
    role = "proof"
    speciality = SparsityLimit.feature

    def __init__(self, inner: list[Method]) -> None:
        self._inner = inner
        self.handles = {SparsityLimit.feature}.union(*(method.handles for method in inner))

    def refusal(self, task: Task) -> str | None:
        """Require a sparse direction, and a proof that applies on its supports."""
        if SparsityLimit.feature not in task.features:
            return "its direction is not sparse"
        part = _task_on_first_support(task)
        if not self._applicable_methods(part):
            return (
                f"each choice of its nonzero entries leaves a problem in "
                f"{part.declared.form.space.dimension} dimensions to which no proof applies"
            )
        return None

    def cost(self, task: Task) -> float:
        """Estimate the work, taking the first support as typical."""
        part = _task_on_first_support(task)
        return _total_setup_work(task) + _count_supports(task) * self._applicable_methods(part)[0].cost(part)

    @built_in
    def run(self, task: Task) -> None:
        """Prove a bound on every support, and report the least of those bounds."""
        # A bound needs every support. So the work of setting them all up is counted first, which stops the
        # proof at once if the budget cannot cover it.
        task.budget.spend(_total_setup_work(task))
        least_bound = math.inf
        for subspaces in itertools.product(*_subspaces_by_block(task)):
            task.budget.check()
            part = _task_on_subspaces(task, list(subspaces))
            try:
                self._prove_part(part)
            finally:
                if part.incumbent.best is not None and part.count < task.count:
                    task.offer(part.incumbent.best.direction, flat=True)
            least_bound = min(least_bound, part.incumbent.lower)
            if task.is_solved:
                return
        task.prove(least_bound)
        if not task.is_solved:
            raise NotProvableError("no proof succeeded for some choices of its nonzero entries")

    def _prove_part(self, part: Task) -> None:
        for method in self._inner:
            if not part.is_solved and refusal_of(method, part) is None:
                with contextlib.suppress(NotProvableError):
                    method.run(part)

    def _applicable_methods(self, part: Task) -> list[Method]:
        return [method for method in self._inner if refusal_of(method, part) is None]


def _task_on_subspaces(task: Task, subspaces: list[TangentSpace]) -> Task:
    """Return the task with a subspace in place of each of its directions that has a limit."""
    declared = task.declared
    if declared.oracle:
        # A proof bounds the count under a defending slack by means of a few feasible slacks, which the oracle
        # keeps. Those that earlier bounds used were chosen for other directions.
        declared.oracle.defending_points.clear()
    form = replace(declared.form, space=declared.form.space.within(subspaces))
    part = Task(Subproblem(form, declared.step, declared.budget), replace(task.settings, verbose=False))
    part.rng = task.rng
    part.incumbent.stage = task.incumbent.stage  # This is the role of the running method.
    # The best witness so far need not lie on this support. It only sets the count that a bound must reach.
    part.incumbent.keep(task.incumbent.best)
    return part


def _task_on_first_support(task: Task) -> Task:
    return _task_on_subspaces(task, [next(iter(subspaces)) for subspaces in _subspaces_by_block(task)])


def _subspaces_by_block(task: Task) -> Iterator[Iterable[TangentSpace]]:
    """Yield, for each of the problem's directions that has a limit, the subspaces that it can lie in."""
    return (_subspaces(tangent) for _, tangent in task.declared.form.space.blocks if tangent.limit)


def _subspaces(tangent: TangentSpace) -> Iterable[TangentSpace]:
    """Return the supports of a sparse direction. A direction with a limit on its rank is left as it is."""
    if not isinstance(tangent.limit, SparsityLimit):
        return [tangent]
    choices = itertools.combinations(range(tangent.layout.size), tangent.limit.count)
    return (Support(tangent, np.array(positions)) for positions in choices)


def _count_supports(task: Task) -> float:
    """Return the number of ways to choose a support for each sparse direction, up to a cap."""
    count = 1
    for entries, limit in task.declared.form.space.limits:
        if isinstance(limit, SparsityLimit):
            count *= math.comb(entries.stop - entries.start, limit.count)
    return min(count, _MAX_ESTIMATED_SUPPORTS)


def _total_setup_work(task: Task) -> float:
    """Return the nominal seconds to set up the problems on all supports, before any proof."""
    form = task.declared.form
    work_per_support = _SETUP_WORK + _SETUP_WORK_PER_ENTRY * form.influences.count * form.space.size
    work = _count_supports(task) * work_per_support
    if form.slack:
        work *= _SLACK_WORK_FACTOR
    return work

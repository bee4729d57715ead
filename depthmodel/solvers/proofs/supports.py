"""A sparse direction lies on one of finitely many supports, each of which is a problem without that limit."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.language.geometry.limits import Sparse
from depthmodel.language.geometry.subspaces import Support
from depthmodel.language.geometry.tangent import TangentSpace
from depthmodel.solvers.method import Method, built_in, refusal_of
from depthmodel.solvers.subproblem import Subproblem
from depthmodel.solvers.task import Task

# Nominal seconds to set up one support, before its proof: in any case, for each entry, and with a slack.
_PART_WORK, _WORK_PER_ENTRY, _SLACK_FACTOR = 8e-4, 3e-9, 4
_MAX_COUNTED = 1e30  # Keeps a hopeless estimate finite.


class EachSupport(Method):
    """Has the first of the `inner` methods that applies prove each support, up to the best count so far."""

    role, speciality = "proof", Sparse.feature

    def __init__(self, inner: list[Method]) -> None:
        self._inner = inner
        self.handles = {Sparse.feature}.union(*(method.handles for method in inner))

    def refusal(self, task: Task) -> str | None:
        """Require a sparse direction, and a proof for its supports."""
        if Sparse.feature not in task.features:
            return "its direction is not sparse"
        part = _on_first_supports(task)
        if not self._methods(part):
            return f"no proof serves a support of {part.declared.form.space.dimension} dimensions here"
        return None

    def cost(self, task: Task) -> float:
        """Take the first support as typical."""
        part = _on_first_supports(task)
        return _set_up_work(task) + _count(task) * self._methods(part)[0].cost(part)

    @built_in
    def run(self, task: Task) -> None:
        """Prove every support. The work of setting them up is spent first, since less proves nothing."""
        task.budget.spend(_set_up_work(task))
        lower = math.inf
        for subspaces in itertools.product(*_supports_by_block(task)):
            task.budget.check()
            part = _on_supports(task, list(subspaces))
            try:
                self._prove(part)
            finally:
                _offer_best(part, task)
            lower = min(lower, part.incumbent.lower)
            if task.is_solved:
                return
        task.prove(lower)
        if not task.is_solved:
            raise NotProvableError("on some of its supports no proof closed")

    def _prove(self, part: Task) -> None:
        for method in self._inner:
            if not part.is_solved and refusal_of(method, part) is None:
                with contextlib.suppress(NotProvableError):
                    method.run(part)

    def _methods(self, part: Task) -> list[Method]:
        return [method for method in self._inner if refusal_of(method, part) is None]


def _on_supports(task: Task, subspaces: list[TangentSpace]) -> Task:
    """Return the task with a subspace in place of each limited block of its direction."""
    declared = task.declared
    if declared.oracle:
        declared.oracle.defences.clear()  # They were chosen for other directions.
    form = replace(declared.form, space=declared.form.space.within(subspaces))
    part = Task(Subproblem(form, declared.step, declared.budget), replace(task.settings, verbose=False))
    part.rng = task.rng
    part.incumbent.stage = task.incumbent.stage
    part.incumbent.keep(task.incumbent.best)  # It is not on this support, and serves only as a target.
    return part


def _on_first_supports(task: Task) -> Task:
    return _on_supports(task, [next(iter(supports)) for supports in _supports_by_block(task)])


def _offer_best(part: Task, task: Task) -> None:
    """Offer a part's best direction to the whole, with any reason why its depth is 0."""
    if part.incumbent.best is not None and part.count < task.count:
        task.offer(part.incumbent.best.direction, flat=True)
        if part.warning and task.is_solved:
            task.warning = part.warning


def _supports_by_block(task: Task) -> Iterator[Iterable[TangentSpace]]:
    return (_supports(tangent) for _, tangent in task.declared.form.space.blocks if tangent.limit)


def _supports(tangent: TangentSpace) -> Iterable[TangentSpace]:
    if not isinstance(tangent.limit, Sparse):
        return [tangent]
    choices = itertools.combinations(range(tangent.layout.size), tangent.limit.count)
    return (Support(tangent, np.array(positions)) for positions in choices)


def _count(task: Task) -> float:
    limits = [(where, limit) for where, limit in task.declared.form.space.limits if isinstance(limit, Sparse)]
    counts = [math.comb(where.stop - where.start, limit.count) for where, limit in limits]
    return min(math.prod(counts), _MAX_COUNTED)


def _set_up_work(task: Task) -> float:
    form = task.declared.form
    work = _PART_WORK + _WORK_PER_ENTRY * form.influences.count * form.space.size
    return _count(task) * work * (_SLACK_FACTOR if form.slack else 1)

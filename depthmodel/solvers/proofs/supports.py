"""A sparse direction lies on one of finitely many supports, each of which is a problem without that limit."""

import contextlib
import itertools
import math
from collections.abc import Iterable

import numpy as np

from depthmodel.errors import NotProvableError
from depthmodel.geometry.limits import Sparse
from depthmodel.geometry.subspaces import Support
from depthmodel.geometry.tangent import TangentSpace
from depthmodel.solvers.method import Method, built_in, refusal_of
from depthmodel.solvers.parts import hand_up, limited_spaces, part_of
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
        part = self._first_part(task)
        if not self._methods(part):
            return f"no proof serves a support of {part.declared.form.space.dimension} dimensions here"
        return None

    def cost(self, task: Task) -> float:
        """Take the first support as typical."""
        part = self._first_part(task)
        return _set_up_work(task) + _count(task) * self._methods(part)[0].cost(part)

    @built_in
    def run(self, task: Task) -> None:
        """Prove every support. The work of setting them up is spent first, since less proves nothing."""
        task.budget.spend(_set_up_work(task))
        lower = math.inf
        for subspaces in itertools.product(*(_supports(tangent) for _, tangent in limited_spaces(task))):
            task.budget.check()
            part = self._part(task, list(subspaces))
            try:
                self._prove(part)
            finally:
                hand_up(part, task)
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

    def _part(self, task: Task, subspaces: list[TangentSpace]) -> Task:
        part = part_of(task, subspaces)
        part.incumbent.keep(task.incumbent.best)  # It is not on this support, and serves only as a target.
        return part

    def _first_part(self, task: Task) -> Task:
        return self._part(task, [next(iter(_supports(tangent))) for _, tangent in limited_spaces(task)])

    def _methods(self, part: Task) -> list[Method]:
        return [method for method in self._inner if refusal_of(method, part) is None]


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
